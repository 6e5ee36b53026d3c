"""Checkpoints: tensors and plain containers, written atomically and read without unpickling."""

import sys
import zipfile
from pathlib import Path
from typing import Any

import torch

from eroc_lightning.errors import InputError
from eroc_lightning.identity import describe, differences, without_code
from eroc_lightning.inference.grid import Grid
from eroc_lightning.learning.layers import has_bfloat16
from eroc_lightning.learning.networks import Network, Parts
from eroc_lightning.learning.recipes import RECIPES, Recipe
from eroc_lightning.learning.settings import Architecture
from eroc_lightning.legacy.checkpoints import OLD_RECIPES, upgraded
from eroc_lightning.legacy.identity import Translator
from eroc_lightning.measurement.processing import Randomness
from eroc_lightning.seeds import stream
from eroc_lightning.storage import atomic, require_format
from eroc_lightning.tasks.base import Task
from eroc_lightning.utilities import UnitUtility, Utility

CHECKPOINT_FORMAT = 4
FILE_NAMES = {"multitask": "last.ckpt", "posterior": "posterior.ckpt"}
Checkpoint = dict[str, Any]
_ORIGIN = ("format", "python", "task", "task_after", "utility", "protocol", "seed")
_OF_ANY_BLOCK = (*_ORIGIN, "architecture", "cells", "finished", "seconds", "history", "stalled")
_OF_THE_WHOLE = ("kind", "design", "steps_done", "steps_before", "average", "best")


def new_checkpoint(
    kind: str, task: Task, utility: Utility, architecture: Architecture, seed: int = 0
) -> Checkpoint:
    """The record of a network that is yet to be trained."""
    return {
        "format": CHECKPOINT_FORMAT,
        "kind": kind,
        "design": "posterior" if kind == "posterior" else architecture.design,
        "python": sys.implementation.cache_tag,
        "task": describe(task),
        "utility": describe(utility),
        "architecture": vars(architecture) | {"module": architecture.module_name},
        "cells": task.hypotheses.cells,
        "seed": seed,
        "steps_done": 0,
        "finished": False,
        "seconds": 0.0,
        "history": [],
    }


def record_of(checkpoint: Checkpoint) -> Checkpoint:
    """Without the weights, or anything else that Lightning saves."""
    return {key: checkpoint[key] for key in (*_OF_ANY_BLOCK, *_OF_THE_WHOLE) if key in checkpoint}


def recipe_of(checkpoint: Checkpoint) -> Recipe:
    return (RECIPES | OLD_RECIPES)[checkpoint["design"]]


def build_network(
    checkpoint: Checkpoint,
    task: Task,
    utility: Utility | None = None,
    module: Any = None,
    half: torch.dtype | None = None,
    device: torch.device | None = None,
) -> Network:
    """The network that a checkpoint describes, with its weights if it has any.

    A checkpoint only names the user's `module`. A compact network starts from the `utility`'s best
    estimate, or else the mean. It may use bfloat16 if the `device` that it is meant for has that.
    """
    recipe = recipe_of(checkpoint)
    architecture = Architecture(**checkpoint["architecture"] | {"module": module})
    if device and recipe.bfloat16 and architecture.bfloat16 and has_bfloat16(device):
        half = torch.bfloat16
    if task.rival:
        cells = {name: checkpoint["cells"][f"rival.{name}"] for name in task.rival.names}
        task = task.variant(rival_grid=Grid(task.rival, cells))
    grid, randomness = Grid(task.signal, checkpoint["cells"]), Randomness(module)
    # A module may hold random tensors that it does not save, so every build has the same seed.
    with randomness.borrowed():
        randomness.seed(seed := int(stream(checkpoint["seed"], "weights").integers(2**63)))
        torch.default_generator.manual_seed(seed)
        network = recipe.network(Parts(task, grid, architecture, utility or UnitUtility(), half))
    if "state_dict" in checkpoint:
        try:
            network.load_state_dict(checkpoint["state_dict"])
        except RuntimeError as error:
            raise InputError(f"the checkpoint's weights do not fit the network: {error}") from None
    if (before := checkpoint.get("probe")) is not None:
        now = network.probe()
        if now.shape != before.shape or (now - before).norm() > 0.01 * before.norm():
            raise InputError(
                "network.module no longer computes what it did when the checkpoint's weights were "
                "trained; restore its code and its arguments. If they are unchanged, it keeps "
                "state outside its state_dict: make that a buffer, and train anew"
            )
    return network


def shared_block(multitask: Checkpoint) -> Checkpoint | None:
    """The checkpoint of the posterior network inside a multi-task one, if that has one."""
    if multitask["design"] not in ("compact", "refined"):
        return None
    weights = multitask["state_dict"].items()
    own = {n.removeprefix("shared."): w for n, w in weights if n.startswith("shared.")}
    block = {key: multitask[key] for key in _OF_ANY_BLOCK if key in multitask}
    block |= {"kind": "posterior", "design": "posterior", "state_dict": own}
    return block | {"steps_done": multitask["steps_done"] + multitask.get("steps_before", 0)}


def saved_networks(folder: Path) -> list[Path]:
    """A run's own checkpoints, the posterior network's last. A user's callback may write others."""
    paths = (folder / "checkpoints" / name for name in FILE_NAMES.values())
    return [path for path in paths if path.exists()]


def save_checkpoint(checkpoint: Checkpoint, path: Path) -> None:
    with atomic(path) as partial:
        torch.save(checkpoint, partial)


def comparable(description: Any, checkpoint: Checkpoint) -> Any:
    """The description less its code, if this checkpoint's was compiled by another Python."""
    same = checkpoint["python"] == sys.implementation.cache_tag
    return description if same else without_code(description)


def load_checkpoint(
    path: Path, task: Task, identity: Any = None, translator: Translator | None = None
) -> Checkpoint:
    """Read a checkpoint, and refuse it unless it was trained on this task.

    `identity` and `translator` describe the task, if they were made before it was used.
    """
    if not path.is_file():
        raise InputError(f"checkpoint {path} is not a file; name a .ckpt in a run's checkpoints/")
    try:
        if not zipfile.is_zipfile(path):
            raise ValueError("not an archive of tensors")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version, checkpoint["task"] = int(checkpoint["format"]), dict(checkpoint["task"])
    except Exception:
        raise InputError(
            f"checkpoint {path} is damaged or was not written by eroc_lightning; name a .ckpt in "
            "a run's checkpoints/, or delete this one to train again"
        ) from None
    require_format(path, version, CHECKPOINT_FORMAT)
    checkpoint = upgraded(checkpoint, task, translator) | {"format": CHECKPOINT_FORMAT}
    ours = comparable(identity or describe(task), checkpoint)
    changes = differences(ours, comparable(checkpoint["task"], checkpoint), "task")
    if changes and ours != comparable(checkpoint.get("task_after"), checkpoint):
        raise InputError(
            f"checkpoint {path} was trained on another task: {', '.join(changes[:3])}; "
            "repeat that run's task settings, or set checkpoint=null to train anew"
        )
    return checkpoint
