"""How the first three releases described a task, so that what they stored is still recognised.

Their description has names and public attributes. From the third, a part that these do not show
whole is {"public": those, "hidden": a digest of its other "values", and one of its "code"}.
Nothing here may change: tests/test_identity.py holds it to what that release computed.
"""

import copyreg
import functools
import inspect
import sys
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from numbers import Number, Real
from pathlib import Path, PurePath
from types import FunctionType
from typing import Any

import numpy as np
import torch

from eroc_lightning import identity as today
from eroc_lightning.identity import array_key, instructions, is_ours, is_users
from eroc_lightning.legacy.names import released_name
from eroc_lightning.storage import content_key
from eroc_lightning.tasks.base import Task

_PARTS = ("system", "signal", "rival", "background", "noise", "process", "theta", "groups")


def cache_file(folder: Path, name: Callable[[Callable[[Any], Any]], str]) -> Path:
    """The file called `name(describe)`: a release's if that exists, or else today's."""
    released = folder / name(describe)
    return released if released.exists() else folder / name(today.describe)


class Translator:
    """Puts today's descriptions of a task and a utility into an old checkpoint of the same ones.

    It takes them when it is made, before use can fill a counter or a cache in a part.
    """

    def __init__(self, **parts: Any) -> None:
        self.pairs = {name: (describe(part), today.describe(part)) for name, part in parts.items()}

    def __call__(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        """Code is compared only under the `python` that compiled it. With none, no digests are."""
        python, new = checkpoint["python"], dict(checkpoint)
        digests = ["values"] if python else []
        if python == sys.implementation.cache_tag:
            digests.append("code")
        after = keeping(new.pop("task_after", None), digests)
        for name, (released, current) in self.pairs.items():
            stored, released = keeping(new[name], digests), keeping(released, digests)
            new[name] = current if after == released else _translated(stored, released, current)
        return new | {"python": python and sys.implementation.cache_tag}


def _translated(stored: Any, released: Any, current: Any) -> Any:
    """Only the places that differ keep their old form, so that a refusal names just those."""
    if stored == released:
        return current
    if _has_hidden(stored) or _has_hidden(released):
        return {"class": "other code or values"}
    if not all(isinstance(side, dict) for side in (stored, released, current)):
        return stored
    return {n: _translated(part, released.get(n), current.get(n)) for n, part in stored.items()}


def describe(value: Any) -> Any:
    if isinstance(value, Task):
        return _with_hidden(_identity(value), [] if is_ours(type(value)) else [value])
    untold: list[Any] = []
    return _with_hidden(_public(value, 8, untold), untold)


def _describe_whole(value: Any) -> Any:
    """An operator or a generator also had the public attributes of each torch module inside it."""
    if not isinstance(value, torch.nn.Module):
        return describe(value)
    attributes = [
        {name: part for name, part in vars(module).items() if name[0] != "_" and name != "training"}
        for module in value.modules()
    ]
    return _with_hidden(_public([value, attributes], 8, []), [value])


def _identity(value: Any) -> Any:
    """What `identity()` returns, with the old form of any descriptions that it holds."""
    stated = value.identity()
    if not isinstance(stated, dict):
        return stated
    stated = dict(stated)
    for name in stated.keys() & {*_PARTS, "operator", "generator"}:
        part = getattr(value, name, None)
        part = part.nan_to_num() if name == "theta" and torch.is_tensor(part) else part
        if isinstance(stated[name], dict | list | str) and stated[name] == today.describe(part):
            stated[name] = describe(part) if name in _PARTS else _describe_whole(part)
    return stated


def _with_hidden(public: Any, untold: list[Any]) -> Any:
    """A description, with the `Contents` of the objects of which it does not tell all."""
    if not untold:
        return public
    contents = Contents()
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
    """The public attributes of `value`. Parts that these do not show whole join `untold`."""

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
        return inner(_identity(value))
    public = {name: part for name, part in getattr(value, "__dict__", {}).items() if name[0] != "_"}
    return {"class": type(value).__name__, **inner(public)}


class Contents:
    """Walks objects. `digest` gives their values, and `code` gathers the user's code on the way."""

    def __init__(self) -> None:
        self.code: list[str] = []
        self._seen: dict[int, tuple[str, Any]] = {}

    def digest(self, value: Any, depth: int = 40) -> str:
        if value is None or isinstance(value, Number | np.generic | str | bytes | PurePath):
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
        if isinstance(value, today.NO_SETTINGS):
            return []
        if isinstance(value, np.ndarray | torch.Tensor):
            values = value.tolist() if value.dtype == object else array_key(value)
            return [tuple(value.shape), values]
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
            return [value.__name__, *map(today.written_members, filter(is_users, value.__mro__))]
        if (function := today.function_of(value)) is not value:
            return [function]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, torch.nn.Module) or any(map(is_ours, kind.__mro__)) or is_users(kind):
            return _of_instance(value)
        return today.pickled_state(value)

    def _of_function(self, function: FunctionType) -> list[Any]:
        cells = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # it has no value yet
                cells.append(cell.cell_contents)
        if not is_users(function):
            return [function.__name__, cells]
        steps = list(instructions(function.__code__))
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


def _names(member: Any) -> set[str]:
    for wrapper in ("fget", "func", "__func__"):
        member = getattr(member, wrapper, member)
    return today.names_in(member) if isinstance(member, FunctionType) else set()


def _of_instance(value: Any) -> list[Any]:
    """Its class and attributes, less the caches and the bookkeeping of a library's base class."""
    kind, identity = type(value), getattr(value, "identity", None)
    if inspect.ismethod(identity) and is_users(identity.__func__):
        return [_identity(value)]  # the user has said what counts
    own = list(filter(is_users, kind.__mro__))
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
    parts = [kind, attributes, _identity(value) if stated else None]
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
