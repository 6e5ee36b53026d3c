"""The compact networks' layers in checkpoints of format 1, which still rate and resume."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eroc_lightning.learning.compact import PosteriorNetwork, log_softmax, softmax
from eroc_lightning.learning.layers import SAMPLES_PER_PATCH, Conv, Head
from eroc_lightning.learning.networks import Blocks, Losses, Network, Parts
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.cases import Cases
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

    def build(self, symmetries: list[Symmetry]) -> None:
        channels, layers = self.architecture.channels, self.architecture.shared_layers
        stem = Conv(self.front.channels * SAMPLES_PER_PATCH**2, channels, 3)
        self.trunk = nn.Sequential(stem, *(Residual(channels) for _ in range(layers)))
        self.head, self.symmetries = Head(channels, 4, self.front), symmetries[:4]


class ResidualMultiTask(Network):
    """The Estimation Conv block sharpens and reweights the posterior, and θ̂ is its mean."""

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self.grid, self.shared = parts.grid, ResidualPosterior(parts)
        architecture = parts.architecture
        self.estimation = nn.Sequential(
            *(Residual(architecture.channels) for _ in range(architecture.estimation_layers)),
            Head(architecture.channels, 2, self.shared.front),
        )
        self.size = dict(zip("yx", parts.task.system.shape, strict=True))

    def calibrate(self, task: Task, seed: int) -> None:
        self.shared.calibrate(task, seed)

    def blocks(self) -> Blocks:
        estimation = [(self.estimation, 1 / 10), (self.shared, 1 / 300)]
        return {"estimation": estimation, "detection": [(self.shared, 1)]}

    def detection_losses(self, cases: Cases) -> Losses:
        return self.shared.detection_losses(cases)

    def warnings(self, task: Task) -> list[str]:
        return self.shared.warnings(task)

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        logits, _, features = self.shared(images)
        with self.autocast(images):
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
