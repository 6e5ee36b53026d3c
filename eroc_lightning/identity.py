"""Descriptions of a task's parts, by which stored results are matched to it.

A description holds names and public attributes. The user's own objects also get a digest of
what else they do: their closures, default arguments, globals, slots, private attributes and code.
"""

import copyreg
import dis
import functools
import inspect
import logging
import random
import site
import sys
import sysconfig
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from numbers import Number, Real
from pathlib import Path, PurePath
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import torch

from eroc_lightning.moved import released_name
from eroc_lightning.storage import content_key


def describe(value: Any, depth: int = 8) -> Any:
    """JSON-like data that is equal for equal settings, whatever the process or the machine.

    An object stands for its class's name and public attributes, or for what its `identity()`
    returns. Arrays and weights stand for a digest of their values. Where that is not all, as with
    a closure or a user's class, the result is {"public": that, "hidden": digests of the rest}.
    """
    untold: list[Any] = []
    return with_hidden(_public(value, depth, untold), untold)


def identify(task: Any) -> dict[str, Any]:
    """A task's `identity()`, with the code and attributes of any subclass of the user's."""
    return with_hidden(task.identity(), [] if is_ours(type(task)) else [task])


def with_hidden(public: Any, untold: list[Any], known: Collection[Any] = ()) -> Any:
    """A description, with the `Contents` of the objects of which it does not tell all."""
    if not untold:
        return public
    contents = Contents(*known)
    # Digests of digests keep the code of an inner description apart from its values.
    inner = [part["hidden"] for part in untold if _has_hidden(part)]
    values = contents.digest([part for part in untold if not _has_hidden(part)])
    hidden = {
        "values": content_key(values, [digests["values"] for digests in inner]),
        "code": content_key(contents.code, [digests["code"] for digests in inner]),
    }
    return {"public": public, "hidden": hidden}


def _has_hidden(value: Any) -> bool:
    return isinstance(value, dict) and value.keys() == {"public", "hidden"}


def keeping(description: Any, digests: Collection[str] = ()) -> Any:
    """The description with only these hidden `digests`, of "values" and "code"."""
    if _has_hidden(description):
        public, hidden = keeping(description["public"], digests), description["hidden"]
        return {"public": public, "hidden": {n: hidden[n] for n in digests}} if digests else public
    if isinstance(description, dict):
        return {name: keeping(part, digests) for name, part in description.items()}
    if isinstance(description, list):
        return [keeping(part, digests) for part in description]
    return description


def _public(value: Any, depth: int, untold: list[Any]) -> Any:
    """All that checkpoints of formats 1 and 2 know. What it does not do justice joins `untold`."""

    def inner(part: Any) -> Any:
        return _public(part, depth - 1, untold)

    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, Real):
        return float(value)
    if isinstance(value, str | Path):
        return str(value)
    if isinstance(value, np.ndarray | torch.Tensor):
        if value.ndim > 1 and value.shape[-1] == 1:  # a column has the digest of a row
            untold.append(tuple(value.shape))
        return array_key(value)
    if _has_hidden(value):
        untold.append(value)
        return _public(value["public"], depth, untold)
    if inspect.ismethod(value) and depth > 0:
        return [value.__name__, inner(value.__self__)]
    named = inspect.isroutine(value) or inspect.isclass(value)
    container = type(value) in (list, tuple, dict, functools.partial)
    if depth == 0 or not (container or is_ours(value if named else type(value))):
        untold.append(value)
    if named:
        return f"{released_name(getattr(value, '__module__', ''))}.{value.__qualname__}"
    if depth == 0:
        return type(value).__name__
    if untold and untold[-1] is value:
        untold = []  # its contents hold those of its parts
    if isinstance(value, list | tuple):
        return [inner(part) for part in value]
    if isinstance(value, dict):
        return {str(name): inner(part) for name, part in value.items()}
    if isinstance(value, functools.partial):
        return inner([value.func, value.args, value.keywords])
    if isinstance(value, torch.nn.Module):
        return inner([repr(value), content_key(inner(value.state_dict()))])
    if callable(getattr(value, "identity", None)):
        return inner(value.identity())
    public = {name: part for name, part in getattr(value, "__dict__", {}).items() if name[0] != "_"}
    return {"class": type(value).__name__, **inner(public)}


def describe_whole(value: Any) -> Any:
    """As `describe`, whose public part knows a torch module by its layers and weights alone, as
    the first checkpoints did; this adds the public attributes of the module and those inside it."""
    if not isinstance(value, torch.nn.Module):
        return describe(value)
    attributes = [
        {name: part for name, part in vars(module).items() if name[0] != "_" and name != "training"}
        for module in value.modules()
    ]
    return with_hidden(_public([value, attributes], 8, []), [value])


def differences(ours: Any, theirs: Any, path: str) -> list[str]:
    """The places where two descriptions differ, each as "path (theirs, not ours)"."""
    if ours != theirs and (_has_hidden(ours) or _has_hidden(theirs)):
        ours, theirs = (side["public"] if _has_hidden(side) else side for side in (ours, theirs))
        return differences(ours, theirs, path) or [
            f"{path} (other code, or other private or enclosed values)"
        ]
    if isinstance(ours, dict) and isinstance(theirs, dict):
        if ours.get("class") != theirs.get("class"):
            return differences(ours.get("class"), theirs.get("class"), path)
        names = dict.fromkeys([*ours, *theirs])
        return [d for n in names for d in differences(ours.get(n), theirs.get(n), f"{path}.{n}")]
    return [] if ours == theirs else [f"{path} ({theirs}, not {ours})".replace(".parameters", "")]


_DEEPEST = 40
_SPECIAL = ("__init__", "__post_init__", "__call__", "__getitem__", "__matmul__")
_PLAIN = (type(None), Number, np.generic, str, bytes, PurePath)
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)
# Generators are seeded anew for each case, and a logger leads to all the others.
_NO_SETTINGS = (*GENERATORS, torch.device, logging.Logger)
_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())


def is_ours(definition: Any) -> bool:
    return str(getattr(definition, "__module__", "")).partition(".")[0] == __package__


def is_users(definition: Any) -> bool:
    """Whether a module, class or function is neither ours, nor Python's, nor a library's."""
    if isinstance(definition, FunctionType):  # a decorator may have given it another's module
        space = definition.__globals__
    elif inspect.ismodule(definition):
        space = vars(definition)
    else:
        module = sys.modules.get(definition.__module__)
        space = vars(module) if module else {"__name__": definition.__module__}
    package, file = str(space.get("__name__")).partition(".")[0], space.get("__file__")
    if package == __package__:
        return False
    if not file:  # a notebook, or a module built into Python
        return package not in {*sys.stdlib_module_names, "torch"}
    return not any(map(Path(file).is_relative_to, _LIBRARIES))


def array_key(array: np.ndarray | torch.Tensor) -> str:
    """A digest of the values alone."""
    if isinstance(array, torch.Tensor):
        wide = torch.complex128 if array.is_complex() else torch.float64
        array = array.detach().cpu().to_dense().to(wide).resolve_conj().numpy()
    return content_key(array)


class Contents:
    """Walks objects. `digest` gives their values, and `code` gathers the user's code on the way.

    The two are kept apart because compiled code differs between versions of Python. The `known`
    objects are accounted for elsewhere, and are not entered.
    """

    def __init__(self, *known: Any) -> None:
        self.code: list[str] = []
        # Holding each object keeps its id from being used again.
        self._seen = {id(part): ("known", part) for part in known}

    def digest(self, value: Any, depth: int = _DEEPEST) -> str:
        if isinstance(value, _PLAIN):
            if isinstance(value, int) and abs(value) < 2**53:
                value = float(value)  # a setting may be typed either way
            return repr(str(value)) if isinstance(value, str) else str(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = "itself", value
            try:
                held = self._parts(value) if depth else []
            except Exception:  # at worst this holds an address, and then it matches nothing
                held = [repr(value)]
            parts = [self.digest(part, depth - 1) for part in held]
            if isinstance(value, set | frozenset):
                parts.sort()
            self._seen[id(value)] = content_key(type(value).__name__, parts), value
        return self._seen[id(value)][0]

    def _parts(self, value: Any) -> list[Any]:
        kind = type(value)
        if isinstance(value, _NO_SETTINGS):
            return []
        if isinstance(value, np.ndarray | torch.Tensor):
            return [
                tuple(value.shape),
                value.tolist() if value.dtype == object else array_key(value),
            ]
        if kind in (list, tuple, set, frozenset):
            return list(value)
        if kind is dict:
            return list(value.items())
        if inspect.ismodule(value):
            return [value.__name__]
        if inspect.ismethod(value):
            return [value.__func__, value.__self__]
        if isinstance(value, FunctionType):
            return self._of_function(value)
        if inspect.isclass(value):
            return [value.__name__, *map(_members, _users_classes(value))]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, functools.cached_property):
            return [value.func]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, torch.nn.Module) or any(map(is_ours, kind.__mro__)) or is_users(kind):
            return _of_instance(value)
        return _of_foreign(value)

    def _of_function(self, function: FunctionType) -> list[Any]:
        cells = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # it has no value yet
                cells.append(cell.cell_contents)
        if not is_users(function):
            return [function.__name__, cells]
        steps = list(_steps(function.__code__))
        self.code.append(content_key(steps))
        read = {name for action, name in steps if action in ("LOAD_GLOBAL", "LOAD_NAME")}
        used = {name: function.__globals__.get(name) for name in sorted(read)}
        attributes = sorted(_names(function))
        through_modules = [
            {name: vars(module)[name] for name in attributes if name in vars(module)}
            for module in (*used.values(), *cells)
            if inspect.ismodule(module) and is_users(module)
        ]
        found = {name: part for name, part in used.items() if part is not None}
        defaults = function.__defaults__, function.__kwdefaults__
        return [len(self.code), cells, defaults, found, through_modules, vars(function)]


def _steps(code: CodeType) -> Iterator[tuple[str, str]]:
    """The instructions, which leave out comments, docstrings, line numbers and the file's name."""
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _steps(step.argval)
        elif isinstance(step.argval, frozenset):
            yield step.opname, str(sorted(map(repr, step.argval)))
        elif step.opname != "NOP":
            yield step.opname, (repr if "CONST" in step.opname else str)(step.argval)


def _names(definition: Any) -> set[str]:
    """The names and strings that a function or property mentions."""
    for wrapper in ("fget", "func", "__func__"):
        definition = getattr(definition, wrapper, definition)
    if not isinstance(definition, FunctionType):
        return set()
    return {name.strip("'") for _, name in _steps(inspect.unwrap(definition).__code__)}


def _users_classes(kind: type) -> list[type]:
    return [base for base in kind.__mro__ if is_users(base)]


def _members(kind: type) -> dict[str, Any]:
    """A class's methods and constants, without those that Python or a dataclass adds."""

    def written(name: str, member: Any) -> bool:
        if name.startswith(("__", "_abc_")):
            return name in _SPECIAL and not (name == "__init__" and is_dataclass(kind))
        return isinstance(member, property) or not inspect.isdatadescriptor(member)

    return {name: member for name, member in sorted(vars(kind).items()) if written(name, member)}


def _of_instance(value: Any) -> list[Any]:
    """Its class and attributes, less the caches and the bookkeeping of a library's base class."""
    kind, identity = type(value), getattr(value, "identity", None)
    if inspect.ismethod(identity) and is_users(identity.__func__):
        return [identity()]  # the user has said what counts
    own = _users_classes(kind)
    slots = copyreg._slotnames(kind)  # type: ignore[attr-defined]
    held = {n: getattr(value, n, None) for n in slots} | getattr(value, "__dict__", {})
    mentioned = {n for base in own for member in vars(base).values() for n in _names(member)}
    inherits = any(
        base not in own and base.__module__ not in ("builtins", "abc") for base in kind.__mro__
    )
    stated = inspect.ismethod(identity) and is_ours(identity)
    attributes = {
        name: part
        for name, part in sorted(held.items())
        if (name in mentioned or not inherits or not (name[0] == "_" or stated))
        and not isinstance(getattr(kind, name, None), functools.cached_property)
    }
    parts = [kind, attributes, identity() if stated and identity else None]
    if isinstance(value, torch.nn.Module):
        # Hooks change what a module computes, and torch has no public list of them.
        hooks = [*value._forward_pre_hooks.values(), *value._forward_hooks.values()]
        weights = [*value.named_parameters(recurse=False), *value.named_buffers(recurse=False)]
        if isinstance(value, torch.jit.ScriptModule):
            parts.append(getattr(value, "code", None))
        if kind.__module__.startswith("torch."):  # its repr outlasts torch's versions better
            attributes.clear()
        attributes.pop("training", None)
        parts += [value.extra_repr(), list(value.named_children()), weights, hooks]
    elif isinstance(value, Mapping | list | tuple):
        parts.append(list(value.items() if isinstance(value, Mapping) else value))
    return parts


def _of_foreign(value: Any) -> list[Any]:
    """A library's object, as it would be pickled; or by its attributes, if it cannot be."""
    if inspect.isfunction(wrapped := getattr(value, "__wrapped__", None)):
        return [wrapped]
    try:
        reducer: Any = copyreg.dispatch_table.get(type(value))
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:
        return [{n: part for n, part in getattr(value, "__dict__", {}).items() if n[0] != "_"}]
    if isinstance(reduced, str):
        return [reduced]
    return [*reduced[1:3], *(list(items or ()) for items in reduced[3:5])]
