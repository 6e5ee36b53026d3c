"""Turns a resolved configuration into the library's plain objects."""

import difflib
import functools
import inspect
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from eroc_lightning.cli import parts as files
from eroc_lightning.cli.compose import built_in_observers
from eroc_lightning.cli.targets import (
    Config,
    call,
    instance,
    maker,
    named,
    require_accepted,
    target_of,
)
from eroc_lightning.errors import InputError, SettingError, require_choice, settings_under
from eroc_lightning.images.stacks import open_stack
from eroc_lightning.learning.settings import Architecture, Training, UsualRate
from eroc_lightning.mcmc.sampler import Sampler
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.crops import StoredBackground
from eroc_lightning.objects.custom import CustomSignal
from eroc_lightning.observers.base import on_raw
from eroc_lightning.progress import notify
from eroc_lightning.readers.files import read_truth
from eroc_lightning.studies.bracket import Bracket
from eroc_lightning.studies.lab import Lab
from eroc_lightning.studies.learned_design import check_learnable, learn_design, with_own_operator
from eroc_lightning.studies.study import Study
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.finished import StackTask
from eroc_lightning.tasks.simulated import SimulatedTask

_USUAL_LOGGER = "pytorch_lightning.loggers.TensorBoardLogger"


def _process(node: Any) -> Callable[..., Any] | None:
    """A class is instantiated with the settings; a function gets them after the image."""
    if node is None:
        return None
    target, settings = target_of("task.process", node)
    if inspect.isclass(target):
        return call("task.process", target, **settings)
    require_accepted("task.process", target, settings, complete=False)
    return functools.partial(target, **settings) if settings else target


def _operator(node: Any) -> Any:
    """A class or a function is called with the settings; an object is taken as it is."""
    if node is None:
        return None
    target, settings = target_of("task.operator", node)
    ready = hasattr(target, "A") and not inspect.isclass(target) and not settings
    return target if ready or not callable(target) else call("task.operator", target, **settings)


def _reading(system: Config, roi: Any, axis: Any, volumes: Any) -> Config:
    """How to read a task's stacks. A shape says whether the cases are volumes."""
    shape = system.get("shape")
    if volumes is None and isinstance(shape, list) and len(shape) == 3:
        volumes = True
    return {"roi": roi, "axis": axis, "volumes": volumes}


def _stack(name: str, path: Any, **reading: Any) -> Any:
    if path is None:
        raise InputError(f"{name} is not set; name an image stack, as in {name}=stack.npy")
    try:
        # Its images are read as they are needed, perhaps from another working folder.
        return open_stack(os.path.join(os.getcwd(), os.path.expanduser(str(path))), **reading)
    except SettingError as error:
        raise InputError(f"task.{error}") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def custom_signal(profile: Any, amplitude: Any, location: Any, **parameters: Any) -> CustomSignal:
    """The `profile` is a function or its dotted name. It need not take the task's width."""
    if profile is None:
        raise SettingError("profile", "is not set; name a function, such as mine.streak")
    profile = named("profile", profile)[0] if isinstance(profile, str) else profile
    parameters = {name: value for name, value in parameters.items() if value is not None}
    if "width" in parameters and callable(profile):
        try:
            require_accepted("profile", profile, {"width": 1}, complete=False)
        except InputError:
            notify(f"The profile takes no width, so width={parameters.pop('width')} is not used.")
    return CustomSignal(profile, amplitude, location, **parameters)


def _rival(rival: Any, signal: Config) -> Any:
    """Where its amplitude, width or location is null or missing, it has the signal's."""
    if rival is None:
        return None
    if not isinstance(rival, dict) or "_target_" not in rival:
        raise InputError("task.rival has no shape; choose one, as in rival=gaussian")
    target, settings = target_of("task.rival", rival)
    shared = {"amplitude", "width", "location"} & signal.keys()
    shared &= inspect.signature(target).parameters.keys() | settings.keys()
    taken = {name: signal[name] for name in shared if settings.get(name) is None}
    return call("task.rival", target, **settings | taken)


def _chain(
    system: Config, signal: Config, rival: Any, process: Any, cells: Config, stack: Any = None
) -> Config:
    """What all tasks have. A null shape or pixel size is the stack's; a location, its centre."""
    own = {"shape": stack.shape[1:], "pixel_size": stack.pixel_size} if stack else {}
    own = {name: value for name, value in own.items() if system.get(name) is None}
    built = call("task.system", System, **system | own)
    if stack and stack.aspect and built.is_volume and built.slice_spacing is None:
        built = replace(built, slice_spacing=stack.aspect * built.millimetres)
    if "location" in signal and signal["location"] is None:
        signal = signal | {"location": [size / 2 for size in reversed(built.shape)]}
    return {
        "system": built,
        "signal": call("task.signal", instance("task.signal", signal).within, system=built),
        "rival": _rival(rival, signal),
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
    rival: Any = None,
) -> Task:
    parts = _chain(system, signal, rival, process, cells)
    return SimulatedTask(
        background=instance("task.background", background),
        noise=instance("task.noise", noise),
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
    volumes: Any = None,
    rival: Any = None,
) -> Task:
    reading = _reading(system, roi, axis, volumes)
    images = _stack("task.background.images", background.get("images"), **reading)
    mask = background.get("mask")
    if reading["volumes"] is None and len(images.shape) == 4:
        reading["volumes"] = True  # one mask for all is a 3-D file
    mask = None if mask is None else _stack("task.background.mask", mask, **reading)
    try:
        given = {"images": images, "groups": files.groups(groups), "mask": mask}
        stored = call("task.background", StoredBackground, **background | given)
    except InputError as error:
        raise InputError(re.sub(r"^(task.background.)?groups", "task.groups", str(error))) from None
    parts = _chain(system, signal, rival, process, cells, images)
    parts["operator"] = _operator(operator)
    return SimulatedTask(background=stored, noise=instance("task.noise", noise), **parts)


def finished(
    system: Config, signal: Config, process: Any, cells: Config,
    absent: Any, present: Any, theta: Any, roi: Any, axis: Any, folds: Any, shares: Any,
    operator: Any = None, groups: Any = None, volumes: Any = None, rival: Any = None,
) -> Task:  # fmt: skip
    if operator is not None:
        raise InputError(
            "operator needs a simulated task; finished images have been through theirs"
        )
    reading = _reading(system, roi, axis, volumes)
    stacks = _stack("task.absent", absent, **reading), _stack("task.present", present, **reading)
    if len(stacks[0].shape) == 4 and min(map(len, stacks)) == 1:
        raise InputError(
            "task.absent or task.present holds one volume, which is one case; give a 4-D array or "
            "a folder of volumes, or cut it into runs of K slices with task.volumes=K"
        )
    parts = _chain(system, signal, rival, process, cells, stacks[0])
    if theta is not None:
        if not parts["signal"].names:
            raise InputError(
                "task.theta is given, but no signal parameter is random; give task.signal.* a prior"
            )
        theta = read_truth(Path(str(theta)).expanduser(), parts["signal"].names)
    return StackTask(
        *stacks, theta=theta, folds=folds, shares=shares, groups=files.groups(groups), **parts
    )


def build_architecture(network: Config) -> Architecture:
    if "_target_" in network:
        raise InputError("network._target_: put your network's _target_ under network.module")
    module = network.get("module")
    built = None if module is None else maker("network.module", module)
    return call("network", Architecture, **network | {"module": built})


def depth_settings(cfg: DictConfig) -> dict[str, str]:
    """For the depth of each block that the capacity search can vary, the setting that gives it."""
    settings = {name: f"network.{name}" for name in ("shared_layers", "estimation_layers")}
    if cfg.network.module is None:
        return settings
    network: Any = OmegaConf.to_container(cfg.network, resolve=True)
    typed = str(OmegaConf.to_container(cfg.network))  # its arguments may quote our settings
    taken = build_architecture(network).depth_arguments()
    found = {name: key for name, key in settings.items() if name in taken or f".{name}}}" in typed}
    if "shared_layers" not in found and "depth" not in taken:
        raise InputError("network.module has no depth to search; give it an argument named depth")
    return {"shared_layers": "network.depth"} | found


def _logger(node: Any) -> Any:
    """One logger, or several by name, as in lightning-hydra-template."""
    if not node:
        return False
    if not isinstance(node, dict) or "_target_" in node:
        return maker("logger", node)
    return [maker(f"logger.{name}", part) for name, part in node.items() if part]


def _training(config: Config) -> Training:
    settings, trainer = dict(config["training"]), dict(config["trainer"])
    if settings.pop("usual_rate", False):
        settings["learning_rate"] = UsualRate(settings["learning_rate"])
    optimizer = config.get("optimizer") or {}
    if optimizer := {name: value for name, value in optimizer.items() if value is not None}:
        if "_target_" not in optimizer:
            raise InputError("optimizer.* needs an optimizer; add optimizer=adam, or a _target_")
        settings["optimizer"] = maker("optimizer", optimizer)
    for name in {"logger", "callbacks"} & trainer.keys():
        raise InputError(f"trainer.{name} is a group of its own; use {name}.*")
    callbacks = {f"callbacks.{n}": c for n, c in (config.get("callbacks") or {}).items() if c}
    for path, node in callbacks.items():
        instance(path, node)  # each network gets its own, but a mistake should show now
    trainer["callbacks"] = [maker(*pair) for pair in callbacks.items()]
    if config["logger"] != {"_target_": _USUAL_LOGGER}:  # naming it would import Lightning
        trainer["logger"] = _logger(config["logger"])
    return call("training", Training, **settings, trainer=trainer)


def build_lab(config: Config, folder: Path | None) -> Lab:
    paths = {name: _path(config[name]) for name in ("checkpoint", "cache", "chain_cache")}
    # Our own builders make a task's parts in the order in which they need each other.
    read = target_of if config["task"].get("_recursive_") else named
    build_task, parts = read("task", config["task"])
    task, design = call("task", build_task, **parts), config.get("design") or {}
    if design.get("learn") or design.get("weights"):  # other jobs may name the same object
        task = with_own_operator(task, _path(design.get("weights")))
    return Lab(
        task=task,
        utility=instance("utility", config["utility"]),
        seed=config["seed"],
        architecture=build_architecture(config["network"]),
        training=_training({"logger": {"_target_": _USUAL_LOGGER}} | config),
        sampler=call("sampler", Sampler, **config["sampler"]),
        folder=folder,
        settings=config,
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
    given = config["observer"].get(name, {})
    if name in added and "_target_" not in given:  # a sweep's copy has the built-in files too
        own: Any = OmegaConf.to_container(OmegaConf.load(added[name]), resolve=True)
        config["observer"][name] = own | given  # recorded with the results
    return maker(f"observer.{name}", config["observer"][name])


def _for_module(names: list[str], chosen: bool) -> list[str]:
    """Observers that the user has not `chosen` train the user's network, in place of ours."""
    if not chosen and names in built_in_observers():
        swapped = [name.replace("posterior", "sub_ideal") for name in names]
        mine = list(dict.fromkeys([*swapped, "sub_ideal"]))
        if mine != names:
            notify(f"For network.module, observers=[{','.join(mine)}].")
        return mine
    if not {"sub_ideal", "hybrid"} & {name.removesuffix("_raw") for name in names}:
        notify("network.module serves sub_ideal and hybrid, and neither is among the observers.")
    return names


def _suited(observers: Config, lab: Lab) -> Config:
    """Of a task's default observers, those that work on its volumes."""
    suited = {}
    for name, make in observers.items():
        try:
            make(lab)
        except InputError as error:
            if not isinstance(error, SettingError):  # which the study will name
                notify(f"Left out {name}, which {error}.")
                continue
        suited[name] = make
    return suited or observers


def build_study(
    config: Config, folder: Path | None, config_folders: Sequence[Path] = (), chosen: bool = True
) -> Study:
    """Observers that the user has not `chosen` are left out where a volume rules them out."""
    names = config["observers"] if isinstance(config["observers"], list) else [config["observers"]]
    if config["network"].get("module"):
        names = config["observers"] = _for_module(list(map(str, names)), chosen)
    if (objective := config.get("objective")) is not None and objective not in names:
        names = config["observers"] = [*names, objective]
    observers = {str(name): _observer(str(name), config, config_folders) for name in names}
    settings = config["test_size"], _path(config["test_set"]), config["confidence"]
    lab = build_lab(config, folder)
    if not chosen and lab.task.system.is_volume and lab.task.offer("acquisition"):
        observers = _suited(observers, lab)
    bracket = call("bracket", Bracket, **config.get("bracket", {}))
    if design := _to_learn(config):
        check_learnable(lab, *design)
    return Study(lab, observers, *settings, bracket, objective)


def _to_learn(config: Config) -> tuple[Any, Any] | None:
    design = config.get("design") or {"learn": False}
    with settings_under("design."):
        require_choice((True, False), learn=design["learn"])
    if design["learn"] and config["test_set"]:
        raise InputError("test_set holds another system's images than design.learn finds; drop it")
    return (design["steps"], design["learning_rate"]) if design["learn"] else None


def after_learning(study: Study, config: Config) -> Study:
    """The same study of the learned system, if the settings ask for that."""
    if not (design := _to_learn(config)):
        return study
    lab, settings = learn_design(study.lab, *design, study.lab.path), (study.test_size, None)
    return Study(lab, study.makers, *settings, study.confidence, study.bracket, study.objective)
