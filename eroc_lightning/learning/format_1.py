"""The compact networks' layers in checkpoints of format 1, which still rate and resume."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eroc_lightning.inference.grid import Grid
from eroc_lightning.learning.compact import PosteriorNetwork, log_softmax, softmax
from eroc_lightning.learning.layers import SAMPLES_PER_PATCH, Conv, Head, reduced_precision
from eroc_lightning.learning.networks import MultiTask
from eroc_lightning.learning.settings import Architecture
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.symmetry import Symmetry


class Residual(nn.Module):
    """One layer: x + Conv1×1(SiLU(Conv3×3(x)))."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.spread = Conv(channels, channels, 3)
        self.mix = Conv(channels, channels, 1, gain=0.3)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.mix(F.silu(self.spread(features)))


class ResidualPosterior(PosteriorNetwork):
    """Full 3 × 3 convolutions, averaged over the flips alone."""

    plain_training = True

    def build(self, symmetries: list[Symmetry]) -> None:
        channels, layers = self.architecture.channels, self.architecture.shared_layers
        stem = Conv(self.front.channels * SAMPLES_PER_PATCH**2, channels, 3)
        self.trunk = nn.Sequential(stem, *(Residual(channels) for _ in range(layers)))
        self.head, self.symmetries = Head(channels, 4, self.front), symmetries[:4]


class ResidualMultiTask(MultiTask):
    """The Estimation Conv block sharpens and reweights the posterior, and θ̂ is its mean."""

    shared: ResidualPosterior

    def __init__(self, task: Task, grid: Grid, architecture: Architecture) -> None:
        super().__init__(task, grid, architecture)
        self.shared = ResidualPosterior(task, grid, architecture)
        self.estimation = nn.Sequential(
            *(Residual(architecture.channels) for _ in range(architecture.estimation_layers)),
            Head(architecture.channels, 2, self.shared.front),
        )
        self.size = dict(zip("yx", task.system.shape, strict=True))

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        logits, _, features = self.shared(images)
        with reduced_precision(images.device, self.architecture.bfloat16):
            maps = self.estimation(features)
        sharpness, bias = maps[:, 0].mean((1, 2, 3)), self.shared.to_grid(maps[:, 1])
        tilted = log_softmax(logits) * sharpness.clamp(-2, 2).exp()[:, None]
        tilted = (tilted.unflatten(1, self.grid.shape) + bias[:, None]).flatten(1)
        return self.shared.log_lambda(logits), softmax(tilted) @ self.grid.centres

    def predict(self, images: Tensor) -> tuple[Tensor, Tensor]:
        log_lambdas, estimates = [], []
        for symmetry in self.shared.symmetries:
            log_lambda, estimate = self(symmetry.apply(images))
            log_lambdas.append(log_lambda)
            estimates.append(symmetry.undo_theta(estimate, self.grid.names, self.size))
        return torch.stack(log_lambdas).mean(0), torch.stack(estimates).mean(0)
