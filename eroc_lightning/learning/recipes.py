"""Each design of network, with how it trains unless the settings say otherwise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch.optim import Optimizer

from eroc_lightning.errors import InputError
from eroc_lightning.learning.adapter import Adapter
from eroc_lightning.learning.compact import CompactMultiTask, PosteriorNetwork, RefinedMultiTask
from eroc_lightning.learning.networks import Network, PaperNetwork, Parts
from eroc_lightning.learning.optimizers import MuonAndAdam
from eroc_lightning.learning.settings import Training


@dataclass(frozen=True)
class Recipe:
    """A network and its training. A field left out is as in the paper: plain Adam, to the end."""

    network: Callable[[Parts], Network]
    estimation: Callable[..., Optimizer] = torch.optim.Adam
    detection: Callable[..., Optimizer] = torch.optim.Adam
    schedule: str = "constant"
    gradient_clip_val: float = 0
    gradient_clip_algorithm: str = "norm"
    average: bool = False
    loss: str = "detection_loss"
    """The validation figure by which the best weights are chosen, and training stops."""
    stops_early: bool = False
    hard_cases: bool = False
    """Whether to draw twice the cases, and keep those on which a network errs most."""
    estimation_share: float = 1
    """How many of a batch's last images the estimation step reads, in units of `batch_size`."""
    micro_batch: int | None = None
    """Gradients are summed over pieces of at most this many images, to bound memory."""
    lanes: bool = False
    """Whether the halves of a batch may train on two threads."""
    bfloat16: bool = False
    """Whether `Architecture.bfloat16` applies."""
    most_steps: int | None = None
    user_supplied: bool = False
    """Whether the network or its optimizer is the user's, for which our rates were not tuned."""

    def under(self, training: Training) -> "Recipe":
        """With whatever the settings choose."""
        chosen: dict[str, Any] = training.choices()
        if chosen.pop("precision", None) == "64-true" and self.bfloat16:
            raise InputError("trainer.precision is 64, which compact networks lack; set it to 32")
        if optimizer := chosen.pop("optimizer", None):
            chosen |= {"estimation": optimizer, "detection": optimizer, "user_supplied": True}
        return replace(self, **chosen)


_DEFAULT = Recipe(
    CompactMultiTask,
    estimation=partial(torch.optim.Adam, fused=True),
    detection=MuonAndAdam,
    schedule="decay",
    gradient_clip_val=1,
    average=True,
    loss="posterior_loss",
    stops_early=True,
    hard_cases=True,
    estimation_share=1 / 8,  # a posterior teaches far more than one utility for each image does
    lanes=True,
    bfloat16=True,
)
RECIPES = {
    "compact": _DEFAULT,
    "posterior": replace(_DEFAULT, network=PosteriorNetwork),
    # A trained posterior network is only fitted to a utility.
    "refined": replace(
        _DEFAULT,
        network=RefinedMultiTask,
        loss="detection_loss",
        stops_early=False,
        hard_cases=False,
        estimation_share=1,
        most_steps=100,
    ),
    "paper": Recipe(PaperNetwork, micro_batch=50),
    # Batch norm must see both classes in both steps, as it will in a test.
    "module": Recipe(Adapter, schedule="decay", estimation_share=2, user_supplied=True),
}
