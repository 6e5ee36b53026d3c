"""What identifies a stored result, so that it is reused only where it belongs."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from eroc_lightning.identity import describe, differences
from eroc_lightning.learning.checkpoints import (
    Checkpoint,
    build_network,
    comparable,
    new_checkpoint,
)
from eroc_lightning.learning.settings import Architecture, Training
from eroc_lightning.mcmc.sampler import Sampler
from eroc_lightning.storage import content_key, default_cache
from eroc_lightning.tasks.base import Task
from eroc_lightning.utilities import L1Utility, QuadraticUtility, Utility

Provenance = dict[str, Any]
_RATINGS_FORMAT = 4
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


@dataclass(eq=False)
class Setup:
    """The settings of a `Lab`, which explains them."""

    task: Task
    utility: Utility
    seed: int = 0
    architecture: Architecture = field(default_factory=Architecture)
    training: Training = field(default_factory=Training)
    sampler: Sampler = field(default_factory=Sampler)
    folder: str | Path | None = None
    checkpoint: str | Path | None = None
    cache: str | Path | None = None
    chain_cache: str | Path | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)

    @property
    def training_seed(self) -> int:
        return self.seed if self.training.seed is None else self.training.seed

    @property
    def pools(self) -> Path:
        return Path(self.cache).expanduser() if self.cache else default_cache()


def provenance(setup: Setup) -> Provenance:
    """The `task`, `utility` and `protocol` from which a lab's results come.

    A network serves any lab with its task, and resumes in one with all three. A lab takes this
    when it is made, before use can fill a counter or a cache in one of the user's parts.
    """
    training = setup.training
    protocol = {
        "seed": setup.seed,
        "cells": {name: count for name, count in setup.task.cells.items() if count},
        **{name: getattr(training, name) for name in _OF_TRAINING},
        **training.choices(),
    }
    if setup.training_seed != setup.seed:
        protocol["training.seed"] = setup.training_seed
    if setup.architecture.module or training.optimizer:
        protocol["own_rate"] = training.rate(own=True)
    protocol = {name: describe(value) for name, value in protocol.items()}
    return {
        "task": describe(setup.task),
        "utility": describe(setup.utility),
        "protocol": protocol | {"network": _architecture(setup)},
    }


def _architecture(setup: Setup) -> Any:
    """A user's module is also known by the layers that it prints.

    Building it here refuses a faulty one before any work.
    """
    described, module = describe(setup.architecture), setup.architecture.module
    if module is None:
        return described
    blank = new_checkpoint("multitask", setup.task, setup.utility, setup.architecture)
    layers = re.sub("0x[0-9a-f]+", "", repr(build_network(blank, setup.task.aligned, None, module)))
    return described | {"layers": content_key(layers)}


def ratings_key(lab: Any, name: str, observer: Any, test: Any) -> str:
    """A digest of a lab's provenance, and of all else on which its ratings of a test set depend."""
    more = {"sampler": lab.sampler, "seed": lab.seed, "mm": lab.task.system.millimetres}
    weights = {kind: lab.checkpoints[kind].get("state_dict") for kind in sorted(lab.checkpoints)}
    own = [more, observer, observer.resolved_settings(), weights]
    described = describe(own, known=[lab, lab.task, lab.utility])
    return content_key(_RATINGS_FORMAT, name, lab.networks.provenance, described, test.digest)


def suits_utility(checkpoint: Checkpoint, origin: Provenance, utility: Utility) -> bool:
    """Whether a network serves the `utility` that `origin` describes."""
    ours, theirs = (comparable(side["utility"], checkpoint) for side in (origin, checkpoint))
    # ε only scales these two losses, which leaves the best estimate as it is.
    if type(utility) in (QuadraticUtility, L1Utility) and isinstance(theirs, dict):
        ours, theirs = (side | {"epsilon": None} for side in (ours, theirs))
    return checkpoint["kind"] == "posterior" or ours == theirs


def other_settings(checkpoint: Checkpoint, origin: Provenance, utility: Utility) -> list[str]:
    """The settings in which a network's training differs from the one that `origin` asks for."""
    ours, theirs = (comparable(side["protocol"], checkpoint) for side in (origin, checkpoint))
    unrecorded = {name: ours[name] for name in (*_OF_TRAINING, "cells")}
    changes = [
        c.removeprefix("protocol.") for c in differences(ours, unrecorded | theirs, "protocol")
    ]
    return changes if suits_utility(checkpoint, origin, utility) else [*changes, "utility"]
