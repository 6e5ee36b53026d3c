"""What identifies a stored result, so that it is reused only where it belongs."""

from typing import TYPE_CHECKING, Any

from eroc_lightning.identity import describe, differences, identify, with_hidden
from eroc_lightning.learning.checkpoints import Checkpoint, comparable
from eroc_lightning.observers.base import Observer
from eroc_lightning.storage import content_key
from eroc_lightning.studies.test_sets import TestSet
from eroc_lightning.utilities import L1Utility, QuadraticUtility, Utility

if TYPE_CHECKING:
    from eroc_lightning.studies.lab import Lab

Provenance = dict[str, Any]
_RATINGS_FORMAT = 3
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


def provenance(lab: "Lab") -> Provenance:
    """The `task`, `utility` and `protocol` from which a lab's results come.

    A network serves any lab with its task, and resumes in one with all three. A lab takes this
    when it is made, before use can fill a counter or a cache in one of the user's parts.
    """
    protocol = {
        "seed": lab.seed,
        "network": lab.architecture,
        "cells": {name: count for name, count in lab.task.cells.items() if count},
        **{name: getattr(lab.training, name) for name in _OF_TRAINING},
    }
    return {
        "task": identify(lab.task),
        "utility": describe(lab.utility),
        "protocol": describe(protocol),
    }


def ratings_key(lab: "Lab", name: str, observer: Observer, test: TestSet) -> str:
    """A digest of the lab's provenance, and of all else on which these ratings depend."""
    more = {"sampler": lab.sampler, "seed": lab.seed, "mm": lab.task.system.millimetres}
    weights = {kind: lab.checkpoints[kind].get("state_dict") for kind in sorted(lab.checkpoints)}
    own, known = [observer, observer.resolved_settings(), weights], [lab, lab.task, lab.utility]
    identity = with_hidden(lab.networks.provenance | describe(more), own, known)
    return content_key(_RATINGS_FORMAT, name, identity, test.digest)


def suits_utility(checkpoint: Checkpoint, origin: Provenance, utility: Utility) -> bool:
    """Whether a network serves the `utility` that `origin` describes."""
    ours, theirs = (comparable(side["utility"], checkpoint) for side in (origin, checkpoint))
    # ε only scales these two losses, which leaves the best estimate as it is.
    if type(utility) in (QuadraticUtility, L1Utility) and isinstance(theirs, dict):
        ours, theirs = (side | {"epsilon": None} for side in (ours, theirs))
    return checkpoint["kind"] == "posterior" or ours == theirs


def other_settings(checkpoint: Checkpoint, origin: Provenance, utility: Utility) -> list[str]:
    """The settings in which a network's training differs from the one that `origin` asks for."""
    ours, theirs = origin["protocol"], checkpoint["protocol"]
    if isinstance(theirs, list):  # formats 1 and 2 record only these
        recorded = [ours[name] for name in ("seed", "network", *_OF_TRAINING[:4])]
        changes = ["protocol"] * (recorded != theirs)
    else:
        changes = [c.removeprefix("protocol.") for c in differences(ours, theirs, "protocol")]
    return changes + ["utility"] * (not suits_utility(checkpoint, origin, utility))
