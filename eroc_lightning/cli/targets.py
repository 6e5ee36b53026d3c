"""Calls what a setting names, and names that setting in any complaint.

Hydra's `instantiate` builds whatever is nested in a part's settings. The part itself is called
here, so that a wrong setting's name gets a list of the right ones.
"""

import functools
import inspect
import os
import sys
from collections.abc import Callable
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate

from eroc_lightning.errors import InputError, settings_under

Config = dict[str, Any]
_HYDRAS = ("_target_", "_partial_", "_recursive_", "_convert_", "_args_")


def call(path: str, function: Callable[..., Any], /, **settings: Any) -> Any:
    """Call with the settings under `path`, and name that path in any complaint."""
    require_accepted(path, function, settings, complete=True)
    with settings_under(f"{path}."):
        return function(**settings)


def require_accepted(
    path: str, function: Callable[..., Any], settings: Config, complete: bool
) -> None:
    try:
        signature = inspect.signature(function)
    except ValueError:  # compiled functions may not say what they take
        return
    try:
        (signature.bind if complete else signature.bind_partial)(**settings)
    except TypeError as error:
        raise InputError(f"{path}: {error}; it takes {', '.join(signature.parameters)}") from None


def named(path: str, node: Any) -> tuple[Any, Config]:
    """What a node's `_target_` names, and the node's other settings. A bare name has none."""
    node = {"_target_": node} if isinstance(node, str) else node
    if not isinstance(node, dict) or not node.get("_target_"):
        raise InputError(f"{path} is {node!r}; it needs a _target_ that names a class or function")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # for the user's own modules, as under python -m
    try:
        target = get_object(node["_target_"])
    except ImportError as error:
        raise InputError(
            f"{path}: cannot import {node['_target_']} ({error.__cause__ or 'not a dotted name'}); "
            "check the name, and run from the folder that holds its module"
        ) from None
    target = functools.partial(target, *node["_args_"]) if "_args_" in node else target
    return target, {name: value for name, value in node.items() if name not in _HYDRAS}


def target_of(path: str, node: Any) -> tuple[Any, Config]:
    """The same, with every `_target_` among those settings built."""
    target, settings = named(path, node)
    nested = isinstance(node, dict) and node.get("_recursive_", True)
    return target, _built(path, settings) if nested else settings


def _built(path: str, value: Any) -> Any:
    if isinstance(value, list):
        return [_built(path, part) for part in value]
    if not isinstance(value, dict):
        return value
    if "_target_" not in value:
        return {name: _built(f"{path}.{name}", part) for name, part in value.items()}
    try:
        return instantiate(value, _convert_="all")
    except InstantiationException as error:
        raise InputError(f"{path}: {error.__cause__ or error}") from None


def instance(path: str, node: Any) -> Any:
    function, settings = target_of(path, node)
    return call(path, function, **settings)


class Maker(functools.partial):
    """A `_partial_` whose nested parts are built anew at each call, so that no two share them."""

    def __call__(self, /, *arguments: Any, **settings: Any) -> Any:
        own = _built(getattr(self.func, "__name__", ""), self.keywords)
        return self.func(*self.args, *arguments, **own | settings)


def maker(path: str, node: Any) -> Maker:
    """What a node names, to be called later, and perhaps with more arguments."""
    target, settings = named(path, node)
    if not callable(target):
        raise InputError(f"{path}: {node} is not a class or a function")
    require_accepted(path, target, settings, complete=False)
    return Maker(target, **settings)
