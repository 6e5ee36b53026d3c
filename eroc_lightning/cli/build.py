"""Turns a resolved configuration into the library's plain objects."""

import difflib
import functools
import inspect
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from hydra.utils import get_object
from omegaconf import OmegaConf

from eroc_lightning.cli import parts as files
from eroc_lightning.errors import InputError, SettingError
from eroc_lightning.io.score_tables import read_truth
from eroc_lightning.io.stacks import open_stack
from eroc_lightning.learning.settings import Architecture, Training
from eroc_lightning.mcmc.sampler import Sampler
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.crops import StoredBackground
from eroc_lightning.observers.base import on_raw
from eroc_lightning.observers.lab import Lab
from eroc_lightning.study import Study
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.finished import StackTask
from eroc_lightning.tasks.simulated import SimulatedTask

Config = dict[str, Any]


def _call(path: str, function: Callable[..., Any], /, **settings: Any) -> Any:
    """Call with the settings under `path`, and name that path in any complaint."""
    _require_accepted(path, function, settings, complete=True)
    try:
        return function(**settings)
    except SettingError as error:
        raise InputError(f"{path}.{error}") from None


def _require_accepted(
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


def _target(path: str, node: Any) -> tuple[Any, Config]:
    """What a node's `_target_` names, and the node's other settings."""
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


def _instance(path: str, node: Any) -> Any:
    function, settings = _target(path, node)
    return _call(path, function, **settings)


def _process(node: Any) -> Callable[..., Any] | None:
    """A class is instantiated with the settings; a function gets them after the image."""
    if node is None:
        return None
    target, settings = _target(
        "task.process", {"_target_": node} if isinstance(node, str) else node
    )
    if inspect.isclass(target):
        return _call("task.process", target, **settings)
    _require_accepted("task.process", target, settings, complete=False)
    return functools.partial(target, **settings) if settings else target


def _operator(node: Any) -> Any:
    """A class or a function is called with the settings; an object is taken as it is."""
    if node is None:
        return None
    target, settings = _target(
        "task.operator", {"_target_": node} if isinstance(node, str) else node
    )
    ready = hasattr(target, "A") and not inspect.isclass(target) and not settings
    return target if ready or not callable(target) else _call("task.operator", target, **settings)


def _stack(name: str, path: Any, roi: Any, axis: Any) -> Any:
    if path is None:
        raise InputError(f"{name} is not set; name an image stack, as in {name}=stack.npy")
    try:
        return open_stack(str(path), roi, axis)
    except SettingError as error:
        raise InputError(f"task.{error}") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _chain(
    system: Config, signal: Config, process: Any, cells: Config, stack: Any = None
) -> Config:
    """What all tasks have. A null shape or pixel size is the stack's; a location, its centre."""
    own = {"shape": stack.shape[1:], "pixel_size": stack.pixel_size} if stack else {}
    own = {name: value for name, value in own.items() if system.get(name) is None}
    built = _call("task.system", System, **system | own)
    if "location" in signal and signal["location"] is None:
        signal = signal | {"location": [size / 2 for size in reversed(built.shape)]}
    return {
        "system": built,
        "signal": _instance("task.signal", signal),
        "process": _process(process),
        "cells": cells,
    }


def simulated(
    system: Config,
    signal: Config,
    process: Any,
    cells: Config,
    background: Config,
    noise: Config,
    operator: Any = None,
) -> Task:
    parts = _chain(system, signal, process, cells)
    return SimulatedTask(
        background=_instance("task.background", background),
        noise=_instance("task.noise", noise),
        operator=_operator(operator),
        **parts,
    )


def inserted(
    system: Config,
    signal: Config,
    process: Any,
    cells: Config,
    background: Config,
    noise: Config,
    roi: Any,
    axis: Any,
    operator: Any = None,
    groups: Any = None,
) -> Task:
    images = _stack("task.background.images", background.get("images"), roi, axis)
    try:
        given = {"images": images, "groups": files.groups(groups)}
        stored = _call("task.background", StoredBackground, **background | given)
    except InputError as error:
        raise InputError(re.sub(r"^(task.background.)?groups", "task.groups", str(error))) from None
    parts = _chain(system, signal, process, cells, images) | {"operator": _operator(operator)}
    return SimulatedTask(background=stored, noise=_instance("task.noise", noise), **parts)


def finished(
    system: Config, signal: Config, process: Any, cells: Config,
    absent: Any, present: Any, theta: Any, roi: Any, axis: Any, folds: Any, shares: Any,
    operator: Any = None, groups: Any = None,
) -> Task:  # fmt: skip
    if operator is not None:
        raise InputError(
            "operator needs a simulated task; finished images have been through theirs"
        )
    stacks = _stack("task.absent", absent, roi, axis), _stack("task.present", present, roi, axis)
    parts = _chain(system, signal, process, cells, stacks[0])
    if theta is not None:
        if not parts["signal"].names:
            raise InputError(
                "task.theta is given, but no signal parameter is random; give task.signal.* a prior"
            )
        theta = read_truth(Path(str(theta)).expanduser(), parts["signal"].names)
    return StackTask(
        *stacks, theta=theta, folds=folds, shares=shares, groups=files.groups(groups), **parts
    )


def build_lab(config: Config, folder: Path | None) -> Lab:
    paths = {name: _path(config[name]) for name in ("checkpoint", "cache", "chain_cache")}
    return Lab(
        task=_instance("task", config["task"]),
        utility=_instance("utility", config["utility"]),
        seed=config["seed"],
        architecture=_call("network", Architecture, **config["network"]),
        training=_call("training", Training, **config["training"], trainer=config["trainer"]),
        sampler=_call("sampler", Sampler, **config["sampler"]),
        folder=folder,
        **paths,
    )


def _path(value: Any) -> Path | None:
    return None if value is None else Path(str(value))


def _observer(name: str, config: Config, folders: Sequence[Path]) -> Callable[..., Any]:
    """A built-in observer, or the one in observer/NAME.yaml under a --config-dir."""
    added = {file.stem: file for folder in folders for file in folder.glob("observer/*.yaml")}
    known = [*config["observer"], *added]
    if name not in known and name.removesuffix("_raw") in known:
        return on_raw(_observer(name.removesuffix("_raw"), config, folders))
    if name not in known:
        close = difflib.get_close_matches(name, known, 1)
        hint = f" (did you mean {close[0]}?)" if close else ""
        raise InputError(f"observers: {name} is unknown{hint}; choose from {', '.join(known)}")
    own: Any = (
        OmegaConf.to_container(OmegaConf.load(added[name]), resolve=True) if name in added else {}
    )
    config["observer"][name] = own | config["observer"].get(name, {})  # recorded with the results
    target, settings = _target(f"observer.{name}", config["observer"][name])
    _require_accepted(f"observer.{name}", target, settings, complete=False)
    return functools.partial(target, **settings)


def build_study(config: Config, folder: Path | None, config_folders: Sequence[Path] = ()) -> Study:
    names = config["observers"] if isinstance(config["observers"], list) else [config["observers"]]
    observers = {str(name): _observer(str(name), config, config_folders) for name in names}
    settings = config["test_size"], _path(config["test_set"]), config["confidence"]
    return Study(build_lab(config, folder), observers, *settings)
