"""What identifies a stored result."""

from typing import Any

from eroc_lightning.identity import describe, is_ours, with_hidden
from eroc_lightning.learning.settings import Architecture, Training
from eroc_lightning.tasks.base import Task
from eroc_lightning.utilities import Utility

_OF_TRAINING = (
    "steps",
    "batch_size",
    "learning_rate",
    "pool",
    "augment",
    "keep_best",
    "patience",
    "validation_size",
    "validate_every",
    "processes",
)


def provenance(
    task: Task, utility: Utility, seed: int, architecture: Architecture, training: Training
) -> dict[str, Any]:
    """The `task`, `utility` and `protocol` of a lab's results. Take it before they are used.

    A network serves any lab with its task, and resumes in one with all three. Stored ratings add
    their observer, the sampler and the images.
    """
    protocol = {
        "seed": seed,
        "network": architecture,
        "cells": {name: count for name, count in task.cells.items() if count},
        **{name: getattr(training, name) for name in _OF_TRAINING},
    }
    return {"task": identify(task), "utility": describe(utility), "protocol": describe(protocol)}


def identify(task: Task) -> dict[str, Any]:
    """The task's identity, with the code and attributes of any subclass of the user's."""
    return with_hidden(task.identity(), [] if is_ours(type(task)) else [task])


def as_list(protocol: dict[str, Any]) -> list[Any]:
    """The part of a protocol that checkpoints of formats 1 and 2 record."""
    return [protocol[name] for name in ("seed", "network", *_OF_TRAINING[:4])]
