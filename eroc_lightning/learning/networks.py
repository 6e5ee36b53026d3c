"""What training and the observers expect of a network, and the paper's own."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eroc_lightning.inference.grid import Grid
from eroc_lightning.learning.settings import Architecture
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.cases import Cases
from eroc_lightning.utilities import Utility

Losses = dict[str, Tensor]
Blocks = dict[str, list[tuple[nn.Module, float]]]


class Parts(NamedTuple):
    """What a network is built from. Its learned layers compute in the type `half`, if any."""

    task: Task
    grid: Grid
    architecture: Architecture
    utility: Utility
    half: torch.dtype | None = None


class Prediction(NamedTuple):
    """log Λ (N) and θ̂ (N, D); from a posterior, also U (N) and its cross-entropy (N)."""

    log_lambda: Tensor
    estimate: Tensor
    expected_utility: Tensor | None = None
    cross_entropy: Tensor | None = None


class Network(nn.Module, ABC):
    """Maps images (N, H, W) to log Λ(g) and to knowledge of θ.

    A multi-task network's `forward` gives log Λ (N) and θ̂ (N, D).
    """

    def __init__(self, parts: Parts) -> None:
        super().__init__()
        self.architecture, self.precision = parts.architecture, parts.half

    @abstractmethod
    def calibrate(self, task: Task, seed: int) -> None:
        """Measure the fixed input scaling on training images, once, before training."""

    @abstractmethod
    def blocks(self) -> Blocks:
        """For each step, the blocks that it moves, each with its share of the learning rate."""

    def detection_losses(self, cases: Cases) -> Losses:
        """`detection` is the binary cross-entropy, and `objective` is what the step minimises."""
        loss = detection_loss(self(cases.images)[0], cases.present)
        return {"detection": loss, "objective": loss}

    def validated(self, cases: Cases, utility: Utility) -> Prediction:
        return Prediction(*self(cases.images))

    def predict(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """As `forward`, with whatever more is worth its cost at test time."""
        return self(images)

    def predict_all(self, images: Tensor) -> tuple[Any, dict[nn.Module, Tensor]]:
        """What `predict` gives, and what that of any network inside this one would give."""
        return self.predict(images), {}

    def probe(self) -> Tensor:
        """What any code of the user's makes of a fixed image, to tell if that code has changed."""
        return torch.empty(0)

    def warnings(self, task: Task) -> list[str]:
        return []

    def autocast(self, like: Tensor) -> torch.autocast:
        """For the learned layers alone: filters, likelihoods and θ̂ need all their digits."""
        device, wanted = "cuda" if like.is_cuda else "cpu", self.precision is not None
        return torch.autocast(device, self.precision, wanted, cache_enabled=False)


def detection_loss(log_lambda: Tensor, present: Tensor) -> Tensor:
    """Binary cross-entropy. With balanced classes, the best logit is log Λ."""
    return F.binary_cross_entropy_with_logits(log_lambda, present.to(log_lambda.dtype))


class Standardised(Network):
    """A network that reads images of mean 0 and variance 1, and finds θ in units of its prior."""

    image_scale: Tensor
    theta_scale: Tensor

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        moments = [[p.mean, p.std] for p in parts.task.signal.priors.values()]
        self.register_buffer("theta_scale", torch.tensor(moments).view(-1, 2).T, persistent=False)
        self.register_buffer("image_scale", torch.tensor([0.0, 1.0]))
        grid = parts.grid
        self.circles = {grid.names.index(name): grid.periods[name] for name in grid.closed}

    def calibrate(self, task: Task, seed: int) -> None:
        images = torch.cat(list(task.examples(256, seed)))
        self.image_scale = torch.stack([images.mean(), images.std()]).float()

    def standardised(self, images: Tensor) -> Tensor:
        """(N, H, W) → (N, 1, H, W)."""
        mean, std = self.image_scale
        return ((images - mean) / std).to(mean.dtype)[:, None]

    def in_units(self, standard: Tensor) -> Tensor:
        """θ̂ (N, D), from its distance to the prior's mean in standard deviations.

        No one number goes round a circle without a jump. So each of the `circles` may have one more
        column, and is then the direction of the two.
        """
        mean, std = self.theta_scale
        estimate, across = mean + std * standard[:, : len(std)], standard[:, len(std) :].T
        for (column, period), other in zip(self.circles.items(), across, strict=False):
            turns = standard[:, column].atan2(other + 0.01) / math.tau
            estimate[:, column] = mean[column] + period * turns
        return estimate


class PaperNetwork(Standardised):
    """Blocks of 5 × 5 convolutions with leaky ReLUs; each head max-pools, then is linear."""

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        channels, (rows, columns) = self.architecture.channels, parts.task.system.shape

        def block(inputs: int, layers: int) -> list[nn.Module]:
            sizes = [inputs] + [channels] * (layers - 1)
            convolutions = (nn.Conv2d(size, channels, 5, padding=2) for size in sizes)
            return [nn.Sequential(layer, nn.LeakyReLU(inplace=True)) for layer in convolutions]

        def head(outputs: int) -> list[nn.Module]:
            features = channels * (rows // 2) * (columns // 2)
            return [nn.MaxPool2d(2), nn.Flatten(), nn.Linear(features, max(outputs, 1))]

        self.shared = nn.Sequential(*block(1, self.architecture.shared_layers))
        self.detection = nn.Sequential(*head(1))
        estimation = block(channels, self.architecture.estimation_layers)
        self.estimation = nn.Sequential(
            *estimation, *head(len(parts.grid.names) + len(self.circles))
        )

    def blocks(self) -> Blocks:
        heads = {"estimation": self.estimation, "detection": self.detection}
        return {step: [(nn.Sequential(self.shared, head), 1)] for step, head in heads.items()}

    def _through(self, images: Tensor, *heads: nn.Module) -> list[Tensor]:
        with self.autocast(images):
            features = self.shared(self.standardised(images))
            return [head(features).to(self.image_scale.dtype) for head in heads]

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        logit, estimate = self._through(images, self.detection, self.estimation)
        return logit[:, 0], self.in_units(estimate)

    def detection_losses(self, cases: Cases) -> Losses:
        loss = detection_loss(self._through(cases.images, self.detection)[0][:, 0], cases.present)
        return {"detection": loss, "objective": loss}
