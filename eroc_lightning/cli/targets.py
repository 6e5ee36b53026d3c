"""Calls what a setting names, and names that setting in any complaint.

Hydra's `instantiate` would wrap our errors in its own, and give a wrong setting's name no list of
the right ones.
"""

import inspect
from collections.abc import Callable
from typing import Any

from hydra.utils import get_object

from eroc_lightning.errors import InputError, SettingError

Config = dict[str, Any]


def call(path: str, function: Callable[..., Any], /, **settings: Any) -> Any:
    """Call with the settings under `path`, and name that path in any complaint."""
    require_accepted(path, function, settings, complete=True)
    try:
        return function(**settings)
    except SettingError as error:
        raise InputError(f"{path}.{error}") from None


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


def target_of(path: str, node: Any) -> tuple[Any, Config]:
    """What a node's `_target_` names, and the node's other settings. A bare name has none."""
    node = {"_target_": node} if isinstance(node, str) else node
    if not isinstance(node, dict) or "_target_" not in node:
        raise InputError(f"{path} is {node!r}; it needs a _target_ that names a class or function")
    settings = dict(node)
    name = settings.pop("_target_")
    try:
        return get_object(name), settings
    except ImportError as error:
        raise InputError(
            f"{path}: cannot import {name} ({error.__cause__ or 'not a dotted name'}); check the "
            "name, and run from the folder that holds its module"
        ) from None


def instance(path: str, node: Any) -> Any:
    function, settings = target_of(path, node)
    return call(path, function, **settings)
