"""The paper's purely supervised observer."""

import torch
from torch import Tensor

from eroc_lightning.observers.base import Observation
from eroc_lightning.observers.learned import Learned


class SubIdeal(Learned):
    """The multi-task network alone: the rating is its log Λ, which ignores U(g)."""

    network_kind = "multitask"

    def log_lambda_and_estimate(self, images: Tensor) -> tuple[Tensor, Tensor]:
        log_lambda, estimate = (torch.cat(p).cpu() for p in zip(*self.predict(images), strict=True))
        return log_lambda.double(), estimate

    def rate(self, images: Tensor) -> Observation:
        log_lambda, estimate = self.log_lambda_and_estimate(images)
        return Observation(log_lambda, estimate, log_lambda)
