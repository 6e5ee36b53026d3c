"""The paper's purely supervised observer."""

import torch
from torch import Tensor

from eroc_lightning.observers.base import Observation
from eroc_lightning.observers.learned import Learned


def joined(blocks: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """log Λ and θ̂, from the multi-task network's predictions for blocks of images."""
    log_lambda, estimate = (torch.cat(part).cpu() for part in zip(*blocks, strict=True))
    return log_lambda.double(), estimate


class SubIdeal(Learned):
    """The multi-task network alone: the rating is its log Λ, which ignores U(g)."""

    network_kind = "multitask"

    def log_lambda_and_estimate(self, images: Tensor) -> tuple[Tensor, Tensor]:
        return joined(self.predict(images))

    def rate(self, images: Tensor) -> Observation:
        log_lambda, estimate = self.log_lambda_and_estimate(images)
        return Observation(log_lambda, estimate, log_lambda)
