"""Checkpoints: tensors and plain containers, written atomically and read without unpickling."""

import sys
import zipfile
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from eroc_lightning.errors import InputError
from eroc_lightning.identity import describe, differences, identify, keeping
from eroc_lightning.inference.grid import Grid
from eroc_lightning.learning.compact import CompactMultiTask, PosteriorNetwork
from eroc_lightning.learning.format_1 import ResidualMultiTask, ResidualPosterior
from eroc_lightning.learning.networks import Network, PaperNetwork
from eroc_lightning.learning.settings import Architecture
from eroc_lightning.storage import atomic, require_format
from eroc_lightning.tasks.base import Task
from eroc_lightning.utilities import UnitUtility, Utility

CHECKPOINT_FORMAT = 3
FILE_NAMES = {"multitask": "last.ckpt", "posterior": "posterior.ckpt"}
Checkpoint = dict[str, Any]
_REFINING_STEPS = 100


def new_checkpoint(
    kind: str, task: Task, utility: Utility, architecture: Architecture
) -> Checkpoint:
    """The record of a network that is yet to be trained."""
    return {
        "format": CHECKPOINT_FORMAT,
        "kind": kind,
        "python": sys.implementation.cache_tag,
        "task": identify(task),
        "utility": describe(utility),
        "architecture": asdict(architecture),
        "cells": task.hypotheses.cells,
        "steps_done": 0,
        "finished": False,
        "seconds": 0.0,
        "history": [],
    }


def build_network(checkpoint: Checkpoint, task: Task, utility: Utility | None = None) -> Network:
    """The network that a checkpoint describes, with its weights if it has any.

    A compact multi-task network starts from the `utility`'s best estimate, or else the mean.
    """
    architecture, first = Architecture(**checkpoint["architecture"]), checkpoint["format"] == 1
    if task.rival:
        cells = {name: checkpoint["cells"][f"rival.{name}"] for name in task.rival.names}
        task = task.variant(rival_grid=Grid(task.rival, cells))
    parts = task, Grid(task.signal, checkpoint["cells"]), architecture
    network: Network
    if checkpoint["kind"] == "posterior":
        network = ResidualPosterior(*parts) if first else PosteriorNetwork(*parts)
    elif architecture.kind == "paper":
        network = PaperNetwork(*parts)
    elif first:
        network = ResidualMultiTask(*parts)
    else:
        network = CompactMultiTask(*parts, utility or UnitUtility())
        network.most_steps = _REFINING_STEPS if "steps_before" in checkpoint else None
    if "state_dict" in checkpoint:
        network.load_state_dict(checkpoint["state_dict"])
    return network


def shared_block(multitask: Checkpoint) -> Checkpoint | None:
    """The checkpoint of the posterior network inside a multi-task one, if that has one."""
    if multitask["format"] == 1 or multitask["architecture"]["kind"] != "compact":
        return None
    weights = multitask["state_dict"].items()
    own = {n.removeprefix("shared."): w for n, w in weights if n.startswith("shared.")}
    of_the_whole = ("optimizer_states", "average", "best", "steps_before")
    block = {key: value for key, value in multitask.items() if key not in of_the_whole}
    steps = multitask["steps_done"] + multitask.get("steps_before", 0)
    return block | {"kind": "posterior", "state_dict": own, "steps_done": steps}


def save_checkpoint(checkpoint: Checkpoint, path: Path) -> None:
    with atomic(path) as partial:
        torch.save(checkpoint, partial)


def holds_earlier_format(folder: Path) -> bool:
    """Whether a lab's folder has a checkpoint of format 1 or 2. A damaged one is refused later."""
    for path in (*folder.glob("checkpoints/*.ckpt"), *folder.glob("raw/checkpoints/*.ckpt")):
        with suppress(Exception):
            if torch.load(path, map_location="meta", weights_only=True)["format"] < 3:
                return True
    return False


def comparable(description: Any, checkpoint: Checkpoint) -> Any:
    """As much of a description as can be held against this checkpoint's.

    Formats 1 and 2 recorded nothing hidden, and another Python compiles the same code otherwise.
    """
    if "python" not in checkpoint:
        return keeping(description)
    same = checkpoint["python"] == sys.implementation.cache_tag
    return keeping(description, ("values", "code") if same else ("values",))


def load_checkpoint(path: Path, task: Task, identity: dict[str, Any] | None = None) -> Checkpoint:
    """Read a checkpoint, and refuse it unless it was trained on this task.

    `identity` is the task's, if it was taken earlier.
    """
    if not path.is_file():
        raise InputError(f"checkpoint {path} is not a file; name a .ckpt in a run's checkpoints/")
    try:
        if not zipfile.is_zipfile(path):
            raise ValueError("not an archive of tensors")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version, trained_on = int(checkpoint["format"]), dict(checkpoint["task"])
    except Exception:
        raise InputError(
            f"checkpoint {path} is damaged or was not written by eroc_lightning; "
            "name a .ckpt in a run's checkpoints/"
        ) from None
    require_format(path, version, CHECKPOINT_FORMAT)
    ours = comparable(identity or identify(task), checkpoint)
    changes = differences(ours, comparable(trained_on, checkpoint), "task")
    if changes and ours != comparable(checkpoint.get("task_after"), checkpoint):
        raise InputError(
            f"checkpoint {path} was trained on another task: {', '.join(changes[:3])}; "
            "repeat that run's task settings, or drop checkpoint= to train anew"
        )
    return checkpoint
