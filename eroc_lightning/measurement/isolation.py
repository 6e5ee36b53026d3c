"""Runs the user's code on one image as if it had never seen another."""

import copy
import functools
import inspect
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)


def _held(value: Any, depth: int = 6) -> Iterator[Any]:
    """The random generators that a callable can reach."""
    parts: Any = ()
    if isinstance(value, _GENERATORS):
        yield value
    elif isinstance(value, functools.partial):
        parts = value.func, value.args, value.keywords
    elif inspect.ismethod(value):
        parts = value.__self__, value.__func__
    elif inspect.isfunction(value):
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        cells = [inspect.getclosurevars(value).nonlocals] if value.__closure__ else []
        parts = [*cells, value.__defaults__, *(n for n in named if isinstance(n, _GENERATORS))]
    elif isinstance(value, dict | list | tuple):
        parts = value.values() if isinstance(value, dict) else value
    elif not inspect.ismodule(value) and not inspect.isclass(value):
        code = getattr(type(value), "forward", type(value).__call__)
        parts = [*getattr(value, "__dict__", {}).values(), code]
    for part in parts if depth else ():
        yield from _held(part, depth - 1)


class Randomness:
    """The global generators of Python, NumPy and torch, and those that the code holds."""

    def __init__(self, code: Any) -> None:
        cuda = torch.cuda.default_generators if torch.cuda.is_initialized() else ()
        own = {id(generator): generator for generator in _held(code)}
        self.generators: list[Any] = [
            random,
            np.random,
            torch.default_generator,
            *cuda,
            *own.values(),
        ]

    def seed(self, seed: int) -> None:
        for index, generator in enumerate(self.generators):
            own = (seed + index) % 2**32
            if isinstance(generator, torch.Generator):
                generator.manual_seed(own)
            elif isinstance(generator, np.random.Generator):
                generator.bit_generator.state = type(generator.bit_generator)(own).state
            else:
                generator.seed(own)

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Leave every generator as it was found."""
        states = [_state(generator) for generator in self.generators]
        try:
            yield
        finally:
            for generator, state in zip(self.generators, states, strict=True):
                if isinstance(generator, np.random.Generator):
                    generator.bit_generator.state = state
                else:
                    (getattr(generator, "setstate", None) or generator.set_state)(state)


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return (getattr(generator, "getstate", None) or generator.get_state)()


def fresh_copy(code: Any) -> Any:
    """A copy that shares a module's weights, which can be large, but none of its state."""
    shared = {id(p): p for p in code.parameters()} if isinstance(code, torch.nn.Module) else {}
    return copy.deepcopy(code, shared)
