"""The processing stage: a denoiser or reconstruction between the detector and the observer.

A user's stage may be random or remember what it saw, so it is seeded and copied for each case.
"""

import copy
import functools
import inspect
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor, nn

from eroc_lightning.errors import InputError
from eroc_lightning.identity import GENERATORS


class Reconstruction(ABC):
    """A built-in stage. It knows the operator, and takes whole batches without mixing them."""

    @property
    @abstractmethod
    def linear(self) -> bool: ...

    @abstractmethod
    def __call__(self, data: Tensor, operator: Any) -> Tensor:
        """Raw data (N, ...) → images (N, H, W)."""

    def on(self, operator: Any, noise: Any, data: Tensor) -> Self:
        """This stage, ready for data such as these (N, ...); or InputError if they do not suit."""
        return self


@dataclass
class Processing:
    """Applies the user's callable to one case at a time, and checks what comes back.

    A torch module gets a float32 batch of one, (1, 1, H, W), in evaluation mode; any other
    callable gets a NumPy array (H, W). Each case has its own seed, and a stage that remembers
    earlier cases is copied for each, so a result never depends on its neighbours.
    """

    function: Callable[..., Any]

    def __post_init__(self) -> None:
        self._operator: Any = None
        self._shape: tuple[int, ...] | None = None
        self._remembers, self._repeatable, self._axes = False, True, 2

    def expect(self, axes: int) -> None:
        """Say how many axes its images have: 3 if they are volumes, (slices, H, W)."""
        self._axes = axes

    @property
    def linear(self) -> bool:
        return isinstance(self.function, Reconstruction) and self.function.linear

    @property
    def repeatable(self) -> bool:
        return self._repeatable

    def examine(self, data: Tensor, operator: Any = None, noise: Any = None) -> tuple[int, ...]:
        """Try the stage on two cases (2, ...). Returns the shape of its images."""
        if isinstance(self.function, Reconstruction):
            self.function = self.function.on(operator, noise, data)
        self._operator, given = operator, self.function

        def repeats() -> bool:
            first, _, again = self(torch.stack([data[0], 3 * data[1], data[0]]), [0, 1, 0])
            return bool((first - again).abs().max() <= 1e-5 * (first.max() - first.min()))

        try:
            self.function = fresh_copy(given)  # the trial must leave no trace in the stage
        except Exception:
            self._repeatable = repeats()
        else:
            self._remembers = not repeats()
            self.function = given
            self._repeatable = not self._remembers or repeats()
        assert self._shape is not None
        return self._shape

    def __call__(self, data: Tensor, seeds: Sequence[int] | np.ndarray | None = None) -> Tensor:
        """Raw data (N, ...) → images (N, H′, W′)."""
        if len(data) == 0:
            return data.real.new_empty(0, *self._shape or data.shape[1:])
        if isinstance(self.function, Reconstruction):
            images = self.function(data, self._operator)
        else:
            images = self._each(data, range(len(data)) if seeds is None else seeds)
        shape = tuple(images.shape[1:])
        if len(shape) != self._axes or min(shape[-2:]) < 2 or shape != (self._shape or shape):
            raise InputError(
                f"task.process turned data {tuple(data.shape[1:])} into {shape}; return one "
                f"{self._axes}-D image, of the same shape for every case"
            )
        if images.is_complex() or not images.isfinite().all():
            raise InputError("task.process gave complex or non-finite pixels; return real ones")
        self._shape = shape
        return images.detach().to(data.real.dtype)

    def _each(self, data: Tensor, seeds: Sequence[int] | np.ndarray) -> Tensor:
        randomness, images = Randomness(self.function), []
        if isinstance(self.function, nn.Module):
            self.function.eval()
        try:
            with randomness.borrowed(), torch.no_grad():
                for case, seed in zip(data, seeds, strict=True):
                    randomness.seed(int(seed))
                    function = fresh_copy(self.function) if self._remembers else self.function
                    images.append(_one(function, case, self._axes))
            return torch.stack(images)
        except Exception as error:
            raise InputError(
                f"task.process failed with {type(error).__name__}: {error}; a function gets one "
                f"NumPy array {tuple(data.shape[1:])}, and a torch module a batch of one"
            ) from error

    def __str__(self) -> str:
        function = getattr(self.function, "func", self.function)
        if isinstance(function, Reconstruction):
            return str(function)
        return getattr(function, "__name__", type(function).__name__)


def _one(function: Callable[..., Any], case: Tensor, axes: int) -> Tensor:
    if not isinstance(function, nn.Module):
        return torch.from_numpy(np.array(function(case.numpy().copy()), order="C"))
    device = next(function.parameters(), case).device
    single = torch.complex64 if case.is_complex() else torch.float32
    batch = (case[None] if case.ndim > axes else case[None, None]).to(device, single, copy=True)
    result = function(batch)
    return result.squeeze((0, 1)[: result.ndim - axes]).cpu()


def smooth(image: np.ndarray, sigma: float) -> np.ndarray:
    """A Gaussian filter, `sigma` pixels wide: the simplest denoiser."""
    return gaussian_filter(image, sigma)


def _held(value: Any, depth: int = 6) -> Iterator[Any]:
    """The random generators that a callable can reach."""
    parts: Any = ()
    if isinstance(value, GENERATORS):
        yield value
    elif isinstance(value, functools.partial):
        parts = value.func, value.args, value.keywords
    elif inspect.ismethod(value):
        parts = value.__self__, value.__func__
    elif inspect.isfunction(value):
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        cells = [inspect.getclosurevars(value).nonlocals] if value.__closure__ else []
        parts = [*cells, value.__defaults__, *(n for n in named if isinstance(n, GENERATORS))]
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
        shared = [random, np.random, torch.default_generator, *cuda]
        self.generators: list[Any] = [*shared, *own.values()]

    def seed(self, seed: int) -> None:
        for index, generator in enumerate(self.generators):
            own = (seed + index) % 2**32
            if hasattr(generator, "manual_seed"):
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
