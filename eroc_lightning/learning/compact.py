"""Compact networks that correct a matched filter, with dense supervision from the simulator."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eroc_lightning.inference.gaussian import GaussianRatio
from eroc_lightning.inference.grid import Grid
from eroc_lightning.inference.templates import log_ratio
from eroc_lightning.learning.front import SAMPLES_PER_PATCH, MatchedFilters
from eroc_lightning.learning.layers import Conv, Head, Residual, ToGrid, reduced_precision
from eroc_lightning.learning.networks import MultiTask, Network, detection_loss
from eroc_lightning.learning.settings import Architecture
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.cases import Cases
from eroc_lightning.tasks.simulated import SimulatedTask

_DENSE_WEIGHT = 30.0
_MOST_VIEWS = 4  # the flips; adding the transposes would double the time of rating


class Output(NamedTuple):
    """`logits` (N, cells) are log Λ(g | θ) + log p(θ).

    `cleaned` (N, widths, h, w) predicts the matched filter's response to the image less its
    true background, in units of its noise. `features` is (N, channels, h / 4, w / 4).
    """

    logits: Tensor
    cleaned: Tensor
    features: Tensor


def _log_softmax(logits: Tensor) -> Tensor:
    # The floor keeps denormal numbers, which are very slow, out of the backward pass.
    peak = logits.detach().amax(1, keepdim=True)
    shifted = logits - peak
    return shifted - shifted.clamp(min=-40).logsumexp(1, keepdim=True)


class PosteriorNetwork(Network):
    """log Λ(g | θ) = A·(c·(1 + α) + √e·β) − A²·e·(1 + γ) / 2.

    c and e are the prewhitened matched filter and its energy. The maps α, β and γ come from
    residual convolutions over patches of the image, and start at 0.
    """

    amplitudes: Tensor
    response_noise: Tensor

    def __init__(self, task: Task, grid: Grid, architecture: Architecture) -> None:
        super().__init__(task, grid, architecture)
        self.front = front = MatchedFilters(task, grid)
        channels = architecture.channels
        self.trunk = nn.Sequential(
            Conv(front.channels * SAMPLES_PER_PATCH**2, channels, 3),
            *(Residual(channels) for _ in range(architecture.shared_layers)),
        )
        self.head, self.to_grid = Head(channels, 4, front), ToGrid(front, grid)
        self.filter_gain = nn.Parameter(torch.full((front.widths, 1, 1), 0.5))
        self.cleaning_gain = nn.Parameter(torch.tensor(0.0))
        square = grid.shape[-1] == grid.shape[-2]
        self.symmetries = [s for s in task.symmetries() if square or not s.transpose][:_MOST_VIEWS]
        self.register_buffer("amplitudes", grid.nodes["amplitude"], persistent=False)
        self.register_buffer("response_noise", torch.ones(front.widths, 1, 1))
        self.teacher: GaussianRatio | None = None
        if isinstance(task, SimulatedTask) and task.acquisition.gaussian:
            self.teacher = GaussianRatio(task.signal, grid, task.acquisition).float()

    def calibrate(self, task: Task, seed: int) -> None:
        self.front.calibrate(task, seed)
        residual = next(task.cases("train", True, 64, seed)).residual
        if residual is not None:
            self.response_noise = self.front.plain.correlate(residual).std((0, 2, 3))[:, None, None]

    def forward(self, images: Tensor) -> Output:
        maps, correlation = self.front(images)
        patches = F.pixel_unshuffle(maps, SAMPLES_PER_PATCH)
        with reduced_precision(images.device, self.architecture.bfloat16):
            features = self.trunk(patches.contiguous(memory_format=torch.channels_last))
            corrections = self.head(features)
        cleaning, alpha, beta, gamma = self.to_grid(corrections).unbind(1)
        energy, beta = self.front.energy, beta + self.cleaning_gain * cleaning
        correlation = correlation * (1 + alpha) + energy.sqrt() * beta
        logits = log_ratio(self.amplitudes, correlation, energy * (1 + gamma))
        cleaned = corrections[:, 0] + self.filter_gain * maps[:, : self.front.widths]
        return Output(logits + self.grid.log_prior, cleaned, features)

    def predict(self, images: Tensor) -> Tensor:
        """The logits (N, cells), averaged over the task's symmetries."""
        views = (
            symmetry.undo(self(symmetry.apply(images)).logits.unflatten(1, self.grid.shape))
            for symmetry in self.symmetries
        )
        return torch.stack(list(views)).mean(0).flatten(1)

    def _labels(self, cases: Cases) -> Tensor:
        """A distribution over {absent} ∪ {cells} whose mean, given g, is the posterior.

        The true class is one. The posterior given the true background is another, with far
        less variance, and in Gaussian noise it costs one matched filter.
        """
        if self.teacher is not None and cases.residual is not None:
            return _log_softmax(F.pad(self.teacher(cases.residual), (1, 0))).clamp(min=-40).exp()
        label = (1 + self.grid.locate(cases.theta.nan_to_num())) * cases.present
        return (label[:, None] == torch.arange(1 + self.grid.size, device=label.device)).float()

    def detection_losses(self, cases: Cases) -> dict[str, Tensor]:
        output = self(cases.images)
        log_posterior = _log_softmax(F.pad(output.logits, (1, 0)))
        losses = {
            "detection": detection_loss(output.logits.detach().logsumexp(1), cases.present),
            "posterior": -(self._labels(cases) * log_posterior).sum(1).mean(),
        }
        objective = losses["posterior"]
        if cases.residual is not None:
            target = self.front.plain.correlate(cases.residual) / self.response_noise
            losses["background"] = F.mse_loss(output.cleaned, target)
            objective = objective + _DENSE_WEIGHT * losses["background"]
        return losses | {"objective": objective}


class CompactMultiTask(MultiTask):
    """The posterior network as the Shared Conv block, with log Λ its log-sum-exp.

    The Estimation Conv block reweights its map over θ, and θ̂ is the weighted mean.
    """

    shared: PosteriorNetwork

    def __init__(self, task: Task, grid: Grid, architecture: Architecture) -> None:
        super().__init__(task, grid, architecture)
        self.shared = PosteriorNetwork(task, grid, architecture)
        self.estimation = nn.Sequential(
            *(Residual(architecture.channels) for _ in range(architecture.estimation_layers)),
            Head(architecture.channels, 2, self.shared.front),
        )
        self.size = dict(zip("yx", task.system.shape, strict=True))

    def calibrate(self, task: Task, seed: int) -> None:
        self.shared.calibrate(task, seed)

    def detection_losses(self, cases: Cases) -> dict[str, Tensor]:
        return self.shared.detection_losses(cases)

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        logits, _, features = self.shared(images)
        with reduced_precision(images.device, self.architecture.bfloat16):
            maps = self.estimation(features)
        sharpness, bias = maps[:, 0].mean((1, 2, 3)), self.shared.to_grid(maps[:, 1])
        tilted = _log_softmax(logits) * sharpness.clamp(-2, 2).exp()[:, None]
        tilted = (tilted.unflatten(1, self.grid.shape) + bias[:, None]).flatten(1)
        return logits.logsumexp(1), _log_softmax(tilted).clamp(min=-40).exp() @ self.grid.centres

    def predict(self, images: Tensor) -> tuple[Tensor, Tensor]:
        log_lambdas, estimates = [], []
        for symmetry in self.shared.symmetries:
            log_lambda, estimate = self(symmetry.apply(images))
            log_lambdas.append(log_lambda)
            estimates.append(symmetry.undo_theta(estimate, self.grid.names, self.size))
        return torch.stack(log_lambdas).mean(0), torch.stack(estimates).mean(0)
