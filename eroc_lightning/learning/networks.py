"""What the training loop and the observers expect of a network, and the paper's own."""

from abc import ABC, abstractmethod
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eroc_lightning.inference.grid import Grid
from eroc_lightning.inference.hypotheses import Hypotheses
from eroc_lightning.learning.settings import Architecture
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.cases import Cases


class Network(nn.Module, ABC):
    """Maps images (N, H, W) to log Λ(g) and to knowledge of θ."""

    micro_batch: int | None = None
    """Gradients are summed over pieces of at most this many images, to bound memory."""
    plain_training = True
    """Whether it trains on batches as they come, to the last step, with no averaged weights."""
    as_in_paper = False
    """Whether it is the paper's network, which trains by plain Adam and reads no grid."""
    most_steps: int | None = None
    """The most mini-batches that it needs, if it starts from trained weights."""

    def __init__(self, task: Task, grid: Grid, architecture: Architecture) -> None:
        super().__init__()
        self.grid, self.hypotheses, self.architecture = grid, Hypotheses(grid), architecture

    @abstractmethod
    def calibrate(self, task: Task, seed: int) -> None:
        """Measure the fixed input scaling on training images, once, before training."""

    @abstractmethod
    def detection_losses(self, cases: Cases) -> dict[str, Tensor]:
        """`detection` is the binary cross-entropy, and `objective` is what the step minimises."""


class MultiTask(Network):
    """A `shared` block that detects, and an `estimation` block on top of it.

    Calibration and detection are left to the shared block, where that is a network itself.
    """

    shared: Any
    estimation: nn.Module

    def calibrate(self, task: Task, seed: int) -> None:
        self.shared.calibrate(task, seed)

    def detection_losses(self, cases: Cases) -> dict[str, Tensor]:
        return self.shared.detection_losses(cases)

    @abstractmethod
    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """log Λ (N) and θ̂ (N, D)."""

    def predict(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """The same, with whatever more is worth its cost at test time."""
        return self(images)


def detection_loss(log_lambda: Tensor, present: Tensor) -> Tensor:
    """Binary cross-entropy. With balanced classes, the best logit is log Λ."""
    return F.binary_cross_entropy_with_logits(log_lambda, present.to(log_lambda.dtype))


class PaperNetwork(MultiTask):
    """Blocks of 5 × 5 convolutions with leaky ReLUs; each head max-pools, then is linear.

    The paper leaves units open. Images are standardised, and θ̂ is in units of its prior.
    """

    micro_batch, as_in_paper = 50, True
    image_scale: Tensor
    theta_scale: Tensor

    def __init__(self, task: Task, grid: Grid, architecture: Architecture) -> None:
        super().__init__(task, grid, architecture)
        channels, (rows, columns) = architecture.channels, task.system.shape

        def block(inputs: int, layers: int) -> list[nn.Module]:
            sizes = [inputs] + [channels] * (layers - 1)
            convolutions = (nn.Conv2d(size, channels, 5, padding=2) for size in sizes)
            return [nn.Sequential(layer, nn.LeakyReLU(inplace=True)) for layer in convolutions]

        def head(outputs: int) -> list[nn.Module]:
            features = channels * (rows // 2) * (columns // 2)
            return [nn.MaxPool2d(2), nn.Flatten(), nn.Linear(features, max(outputs, 1))]

        self.shared = nn.Sequential(*block(1, architecture.shared_layers))
        self.detection = nn.Sequential(*head(1))
        estimation = block(channels, architecture.estimation_layers)
        self.estimation = nn.Sequential(*estimation, *head(len(grid.names)))
        moments = [[p.mean, p.std] for p in task.signal.priors.values()]
        self.register_buffer("theta_scale", torch.tensor(moments).view(-1, 2).T, persistent=False)
        self.register_buffer("image_scale", torch.tensor([0.0, 1.0]))

    def calibrate(self, task: Task, seed: int) -> None:
        images = torch.cat(list(task.examples(256, seed)))
        self.image_scale = torch.stack([images.mean(), images.std()]).float()

    def _features(self, images: Tensor) -> Tensor:
        mean, std = self.image_scale
        return self.shared(((images - mean) / std).float()[:, None])

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        features, (mean, std) = self._features(images), self.theta_scale
        return self.detection(features)[:, 0], mean + std * self.estimation(features)[:, : len(std)]

    def detection_losses(self, cases: Cases) -> dict[str, Tensor]:
        loss = detection_loss(self.detection(self._features(cases.images))[:, 0], cases.present)
        return {"detection": loss, "objective": loss}
