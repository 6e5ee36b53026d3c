"""Describes a task or a part, so that a stored result is reused only for the one that made it.

There is one rule: a thing is known by its name and by all that it holds.

- An object holds its attributes, or else whatever its `identity()` method returns.
- A function that the user wrote holds its code, its default arguments and the outer variables that
  it reads. A class holds its methods and constants. Installed code is known by its name alone.
- Caches and random generators do not count.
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
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from numbers import Number, Real
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch

from eroc_lightning.storage import content_key

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)
# Generators are seeded anew for each case, and a logger leads to all the others.
NO_SETTINGS = (*GENERATORS, torch.device, logging.Logger)
_CODE = "__code__"
_SPECIAL_METHODS = ("__init__", "__post_init__", "__call__", "__getitem__", "__matmul__")
_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())


def describe(value: Any, known: Collection[Any] = ()) -> Any:
    """JSON-like data that is equal for equal settings, whatever the process or the machine.

    Our own parts are spelled out. Of any other, only numbers are: the rest become digests, which
    keeps the description small and the user's texts out of it. The `known` objects are not entered.
    """
    seen = {id(part): ("known", part) for part in known}  # to hold an object keeps its id its own

    def described(part: Any) -> Any:
        if part is None or isinstance(part, bool):
            return part
        if isinstance(part, Real) and abs(part) < 2**53:  # type: ignore[operator]
            return float(part)  # a setting may be typed as 2 or as 2.0
        if isinstance(part, Number | np.generic | str | bytes | PurePath):
            return str(part)
        if id(part) not in seen:
            seen[id(part)] = "itself", part
            try:
                seen[id(part)] = _compound(part, described), part
            except Exception:  # at worst this holds an address, and then it matches nothing
                seen[id(part)] = content_key(repr(part)), part
        return seen[id(part)][0]

    return described(value)


def differences(ours: Any, theirs: Any, path: str) -> list[str]:
    """The places where two descriptions differ, each as "path (theirs, not ours)"."""
    if not (isinstance(ours, dict) and isinstance(theirs, dict)):
        return [] if ours == theirs else [f"{path} ({theirs}, not {ours})"]
    if ours.get("class") != theirs.get("class"):
        return differences(ours.get("class"), theirs.get("class"), path)
    found = []
    for name in (name for name in ours | theirs if name != _CODE):
        inner = path if name == "parameters" else f"{path}.{name}"  # as a signal's are set
        found += differences(ours.get(name), theirs.get(name), inner)
    return found if found or ours.get(_CODE) == theirs.get(_CODE) else [f"{path} (other code)"]


def without_code(description: Any) -> Any:
    """As much of a description as is the same under every version of Python."""
    if isinstance(description, dict):
        return {name: without_code(part) for name, part in description.items() if name != _CODE}
    return list(map(without_code, description)) if isinstance(description, list) else description


def _compound(value: Any, described: Callable[[Any], Any]) -> Any:
    """The description of anything that has parts, given the function that describes those."""
    kind, stated = type(value), _identity_method(value)
    if isinstance(value, np.ndarray | torch.Tensor):
        values = described(value.tolist()) if value.dtype == object else array_key(value)
        return f"{values} of shape {tuple(value.shape)}"
    if isinstance(value, functools.partial):
        return described({"function": value.func, "args": value.args, "keywords": value.keywords})
    if inspect.ismethod(value):
        return described({"function": value.__func__, "self": value.__self__})
    if isinstance(value, list | tuple) and not is_users(kind):
        return [described(part) for part in value]
    if isinstance(value, dict) and not is_users(kind):
        return {str(described(name)): described(part) for name, part in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(map(described, value), key=repr)
    if stated and (is_ours(kind) or not is_ours(stated)):
        return described(stated())
    held = {name: described(part) for name, part in _held(value).items()}
    if is_ours(kind):
        return {"class": kind.__name__} | held
    if not held:
        return _name(value)
    digests = {name: _digest(part) for name, part in held.items()}
    return digests | {"class": _name(value), _CODE: content_key(repr(held))}


def _digest(description: Any) -> Any:
    is_number = description is None or isinstance(description, bool | float)
    return description if is_number else content_key(repr(without_code(description)))


def _is_local(kind: type) -> bool:
    """Whether a class is ours or the user's, or derives from one that is."""
    return any(is_ours(base) or is_users(base) for base in kind.__mro__)


def _identity_method(value: Any) -> Any:
    """A library's method of that name, or a class method, means something else."""
    method = getattr(value, "identity", None) if _is_local(type(value)) else None
    return method if inspect.ismethod(method) and method.__self__ is value else None


def _name(value: Any) -> str:
    """With its package, but not its module: code may move, as from a notebook to a file."""
    if isinstance(value, ModuleType):
        return value.__name__
    named = value if isinstance(value, type | FunctionType) else type(value)
    package = str(named.__module__).partition(".")[0]
    return named.__name__ if is_users(named) else f"{package}.{named.__name__}"


def _held(value: Any) -> dict[str, Any]:
    """What an object, a class or a function holds, by name."""
    if isinstance(value, (ModuleType, *NO_SETTINGS)):
        return {}
    if isinstance(value, FunctionType):
        return _of_function(value)
    if isinstance(value, type):
        return _of_class(value)
    if isinstance(value, torch.nn.Module) or _is_local(type(value)):
        return _of_object(value)
    return {"state": pickled_state(value)}


def _of_function(function: FunctionType) -> dict[str, Any]:
    held = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            held[name] = cell.cell_contents
    if not is_users(function):  # but a library's decorator encloses the user's function
        return held
    steps, outer = list(instructions(function.__code__)), function.__globals__
    read = {name for action, name in steps if action in ("LOAD_GLOBAL", "LOAD_NAME")}
    held |= {name: outer[name] for name in sorted(read & outer.keys())}
    for alias, module in list(held.items()):
        if isinstance(module, ModuleType) and is_users(module):  # it may read `settings.LEVEL`
            used = sorted(names_in(function) & vars(module).keys())
            held |= {f"{alias}.{name}": vars(module)[name] for name in used}
    defaults = function.__defaults__, function.__kwdefaults__
    return held | vars(function) | {"__defaults__": defaults, _CODE: content_key(steps)}


def _of_class(kind: type) -> dict[str, Any]:
    """The methods and constants that the user wrote, in it or in its bases."""
    held = {}
    for base in filter(is_users, kind.__mro__):
        for name, member in written_members(base).items():
            held[f"{base.__name__}.{name}"] = function_of(member)
    return held


def _of_object(value: Any) -> dict[str, Any]:
    """Our classes and torch's keep caches in private attributes. In an object that derives from
    one of those, a private attribute counts only if the user's own methods name it."""
    kind, members, stated = type(value), _of_class(type(value)), _identity_method(value)
    derived = isinstance(value, torch.nn.Module) or any(map(is_ours, kind.__mro__))
    named = set().union(*map(names_in, members.values()))
    slots = copyreg._slotnames(kind)  # type: ignore[attr-defined]
    attributes = {name: getattr(value, name, None) for name in slots}
    held = {}
    for name, part in sorted((attributes | getattr(value, "__dict__", {})).items()):
        counts = not derived or name in named or not (stated or name.startswith("_"))
        if counts and not isinstance(getattr(kind, name, None), functools.cached_property):
            held[name] = part
    if isinstance(value, torch.nn.Module):
        held = _of_layer(value, held)
    elif isinstance(value, Mapping | list | tuple):
        held["__items__"] = list(value.items() if isinstance(value, Mapping) else value)
    return members | held | (stated() if stated else {})


def _of_layer(module: torch.nn.Module, attributes: dict[str, Any]) -> dict[str, Any]:
    attributes.pop("training", None)  # we choose the mode
    if isinstance(module, torch.jit.ScriptModule):
        attributes = {"script": getattr(module, "code", None)}
    return attributes | {
        "__printed__": module.extra_repr(),
        "__layers__": list(module.named_children()),
        "__weights__": [*module.named_parameters("", False), *module.named_buffers("", False)],
        "__hooks__": [*module._forward_pre_hooks.values(), *module._forward_hooks.values()],
    }


def written_members(kind: type) -> dict[str, Any]:
    """A class's methods and constants, without those that Python or a dataclass adds."""

    def written(name: str, member: Any) -> bool:
        if name.startswith(("__", "_abc_")):
            return name in _SPECIAL_METHODS and not (name == "__init__" and is_dataclass(kind))
        return isinstance(member, property) or not inspect.isdatadescriptor(member)

    return {name: member for name, member in sorted(vars(kind).items()) if written(name, member)}


def function_of(member: Any) -> Any:
    """The function behind a property, or behind a static or class method."""
    if isinstance(member, staticmethod | classmethod):
        return member.__func__
    if isinstance(member, functools.cached_property):
        return member.func
    return member.fget if isinstance(member, property) else member


def names_in(member: Any) -> set[str]:
    """The names and strings in a function's code."""
    code = getattr(inspect.unwrap(member), "__code__", None)
    return {name.strip("'") for _, name in instructions(code)} if code else set()


def instructions(code: CodeType) -> Iterator[tuple[str, str]]:
    """What Python runs, which leaves out comments, docstrings, line numbers and the file's name.

    The source would not do: it may be gone, or have been edited since it was imported.
    """
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from instructions(step.argval)
        elif isinstance(step.argval, frozenset):
            yield step.opname, str(sorted(map(repr, step.argval)))
        elif step.opname != "NOP":
            yield step.opname, (repr if "CONST" in step.opname else str)(step.argval)


def pickled_state(value: Any) -> list[Any]:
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


def array_key(array: np.ndarray | torch.Tensor) -> str:
    """A digest of the values alone."""
    if isinstance(array, torch.Tensor):
        wide = torch.complex128 if array.is_complex() else torch.float64
        array = array.detach().cpu().to_dense().to(wide).resolve_conj().numpy()
    return content_key(array)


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
