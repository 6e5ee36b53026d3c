"""Compact networks that correct a matched filter, with dense supervision from the simulator."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eroc_lightning.inference.exact import GaussianRatio
from eroc_lightning.inference.hypotheses import Hypotheses, joined
from eroc_lightning.inference.templates import log_ratio
from eroc_lightning.learning.layers import (
    Conv,
    Filtered,
    Head,
    MatchedFilters,
    ToGrid,
    channel_deviations,
    gated_layers,
    to_patches,
)
from eroc_lightning.learning.networks import (
    Blocks,
    Losses,
    Network,
    Parts,
    Prediction,
    detection_loss,
)
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.cases import Cases
from eroc_lightning.tasks.symmetry import Symmetry
from eroc_lightning.units import wrapped
from eroc_lightning.utilities import Utility

_DENSE_WEIGHT = 30.0
# Shares of the learning rate. One utility for each image is a noisy signal, so the estimation
# step only nudges the shared block.
_GENTLE, _NUDGE = 0.02, 1 / 300
_PLAIN_D_PRIME = 3.0  # past it, a rivalled signal's corrections are scaled down


class Output(NamedTuple):
    """`logits` (N, cells) are log Λ(g | θ) + log p(θ).

    `cleaned` (N, shapes, h, w) predicts the matched filter's response to the image less its
    true background, in units of its noise. `features` is (N, channels, h / 4, w / 4).
    """

    logits: Tensor
    cleaned: Tensor
    features: Tensor


def log_softmax(logits: Tensor) -> Tensor:
    # The floor keeps denormal numbers, which are very slow, out of the backward pass.
    peak = logits.detach().amax(1, keepdim=True)
    shifted = logits - peak
    return shifted - shifted.clamp(min=-40).logsumexp(1, keepdim=True)


def log_sum_exp(logits: Tensor) -> Tensor:
    """(N, cells) → (N, 1), with the same floor."""
    peak = logits.detach().amax(1, keepdim=True)
    return peak + (logits - peak).clamp(min=-40).logsumexp(1, keepdim=True)


def softmax(logits: Tensor) -> Tensor:
    return log_softmax(logits).clamp(min=-40).exp()


class PosteriorNetwork(Network):
    """log Λ(g | θ) = A·(c·(1 + α) + √e·β) − A²·e·(1 + γ) / 2.

    c and e are the prewhitened matched filter and its energy. The maps α, β and γ come from
    gated convolutions over patches of the image, and start at 0.

    A `rival` is scored in the same way, and the log of its sum is subtracted. So H0 stays one cell.
    """

    amplitudes: Tensor
    response_noise: Tensor
    side = 0
    """Which of the task's `signals` it scores."""

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        task, grid = parts.task, parts.grid
        self.grid, self.hypotheses = grid, Hypotheses(grid)
        signal, rival = task.signals[self.side], None if self.side else task.rival_grid
        self.front = front = MatchedFilters(task, grid, signal)
        self.rival = None if rival is None else RivalScores(parts._replace(grid=rival))
        self.rivalled_amplitude = abs(signal.typical_amplitude) if task.rival else None
        square = grid.shape[-1] == grid.shape[-2]
        self.build([s for s in task.symmetries() if square or not s.transpose])
        self.to_grid = ToGrid(front, grid)
        each_shape = (front.shapes, *[1] * len(front.patch))
        self.filter_gain = nn.Parameter(torch.full(each_shape, 0.5))
        self.cleaning_gain = nn.Parameter(torch.tensor(0.0))
        self.register_buffer("amplitudes", grid.nodes["amplitude"], persistent=False)
        self.register_buffer("response_noise", torch.ones(each_shape))
        self.teacher: GaussianRatio | None = None
        if (acquisition := task.offer("acquisition")) and acquisition.gaussian:
            self.teacher = GaussianRatio(signal, grid, acquisition).float()

    def build(self, symmetries: list[Symmetry]) -> None:
        """Make the trunk and the head, and choose the symmetries to average over."""
        channels, layers = self.architecture.channels, self.architecture.shared_layers
        patch, kernel = self.front.patch, self.front.kernel
        maps = sum(own.front.channels for own in self.sides)
        stem = Conv(maps * math.prod(patch), channels, (1,) * len(patch))
        self.trunk = nn.Sequential(stem, *gated_layers(channels, layers, kernel))
        self.head, self.symmetries = Head(channels, 4, self.front, gain=3), symmetries

    @property
    def sides(self) -> list["PosteriorNetwork"]:
        return [self] if self.rival is None else [self, self.rival]

    def calibrate(self, task: Task, seed: int) -> None:
        for own, alone in zip(self.sides, task.detections, strict=True):
            own.front.calibrate(alone, seed)
            residual = next(alone.cases("train", True, 64, seed)).residual
            if residual is not None:
                noise = channel_deviations(own.front.plain.correlate(residual))
                own.response_noise = noise.clamp(min=1e-30)  # a shape may vanish at a prior's end

    def blocks(self) -> Blocks:
        return {"detection": [(self, 1)]}

    def warnings(self, task: Task) -> list[str]:
        return task.grid_warnings(self.grid)

    def forward(self, images: Tensor) -> Output:
        return _against_rival(*self._outputs(images))

    def _outputs(self, images: Tensor) -> list[Output]:
        """Of the signal and any rival, each against no signal."""
        filtered = [own.front(images) for own in self.sides]
        patches = to_patches(joined([part.maps for part in filtered], 1), self.front.patch)
        with self.autocast(images):
            features = self.trunk(patches)
        return [own._read(part, features) for own, part in zip(self.sides, filtered, strict=True)]

    def _read(self, filtered: Filtered, features: Tensor) -> Output:
        maps, correlation = filtered
        with self.autocast(maps):
            corrections = self.head(features)
        cleaning, alpha, beta, gamma = self.to_grid(corrections).unbind(1)
        energy, beta = self.front.energy, beta + self.cleaning_gain * cleaning
        if self.rivalled_amplitude:
            # Two obvious signals have large logits, of which only the small difference counts.
            damping = (_PLAIN_D_PRIME / (self.rivalled_amplitude * energy.mean().sqrt())).clamp(
                max=1
            )
            alpha, beta, gamma = alpha * damping**2, beta * damping, gamma * damping**2
        correlation = correlation * (1 + alpha) + energy.sqrt() * beta
        logits = log_ratio(self.amplitudes, correlation, energy * (1 + gamma))
        cleaned = corrections[:, 0] + self.filter_gain * maps[:, : self.front.shapes]
        return Output(logits + self.grid.log_prior, cleaned, features)

    def averaged(self, logits_of: Callable[[Tensor], Tensor], images: Tensor) -> Tensor:
        """Maps over θ (..., N, cells), averaged over the symmetries."""
        views = (
            symmetry.undo(logits_of(symmetry.apply(images)).unflatten(-1, self.grid.shape))
            for symmetry in self.symmetries
        )
        return torch.stack(list(views)).mean(0).flatten(-len(self.grid.shape))

    def predict(self, images: Tensor) -> Tensor:  # type: ignore[override]
        """The logits (N, cells)."""
        return self.averaged(lambda view: self(view).logits, images)

    def log_lambda(self, logits: Tensor) -> Tensor:
        """log Λ (N), from the logits (N, cells)."""
        return self.hypotheses.log_lambda(self.hypotheses.with_no_signal(logits))

    def _labels(self, cases: Cases) -> Tensor:
        """A distribution over the hypotheses whose mean, given g, is the posterior.

        The true class is one. The posterior given the true background is another, with far
        less variance, and in Gaussian noise it costs one matched filter.
        """
        hypotheses = self.hypotheses
        if self.teacher is not None and cases.residual is not None:
            logits = self.teacher(cases.residual)
            if self.rival is not None and self.rival.teacher is not None:
                logits = logits - self.rival.teacher(cases.residual).logsumexp(1, keepdim=True)
            return softmax(hypotheses.with_no_signal(logits))
        cell = hypotheses.locate(cases.present, cases.theta)
        return (cell[:, None] == torch.arange(hypotheses.size, device=cell.device)).float()

    def cross_entropy(self, logits: Tensor, cases: Cases) -> Tensor:
        """Of each case (N), over the hypotheses."""
        return -(self._labels(cases) * log_softmax(self.hypotheses.with_no_signal(logits))).sum(1)

    def validated(self, cases: Cases, utility: Utility) -> Prediction:
        logits = self(cases.images).logits
        estimate = utility.quick_estimate(softmax(logits), self.grid)
        return self.judged(logits, estimate, cases, utility)

    def judged(self, logits: Tensor, estimate: Tensor, cases: Cases, u: Utility) -> Prediction:
        """With U of the `estimate` and the cross-entropy, by these logits (N, cells)."""
        expected, loss = u.expected(estimate, softmax(logits), self.grid), self.cross_entropy
        return Prediction(self.log_lambda(logits), estimate, expected, loss(logits, cases))

    def detection_losses(self, cases: Cases) -> Losses:
        """The objective is the cross-entropy of `_labels`, over "no signal" and every θ, plus the
        weighted squared error of the `cleaned` maps. The binary `detection` loss is only logged."""
        outputs = self._outputs(cases.images)
        output = _against_rival(*outputs)
        losses = {
            "detection": detection_loss(self.log_lambda(output.logits.detach()), cases.present),
            "posterior": self.cross_entropy(output.logits, cases).mean(),
        }
        objective = losses["posterior"]
        if cases.residual is not None:
            targets = [
                s.front.plain.correlate(cases.residual) / s.response_noise for s in self.sides
            ]
            cleaned = joined([own.cleaned for own in outputs], 1)
            losses["background"] = F.mse_loss(cleaned, joined(targets, 1))
            objective = objective + _DENSE_WEIGHT * losses["background"]
        return losses | {"objective": objective}


class RivalScores(PosteriorNetwork):
    """The rival's matched filters and head. They share the trunk of the signal's network."""

    side = 1

    def build(self, symmetries: list[Symmetry]) -> None:
        self.head = Head(self.architecture.channels, 4, self.front, gain=3)


def _against_rival(own: Output, rival: Output | None = None) -> Output:
    if rival is None:
        return own
    log_sum = log_sum_exp(rival.logits)
    return own._replace(logits=own.logits - log_sum)


class CompactMultiTask(Network):
    """The posterior network as the Shared Conv block, with log Λ its log-sum-exp.

    θ̂ is the utility's best estimate under that posterior, plus a correction that starts at 0:
    the shift in the mean of θ when the Estimation Conv block reweights the posterior.
    """

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self.grid, self.shared = parts.grid, PosteriorNetwork(parts)
        front, channels = self.shared.front, self.architecture.channels
        self.estimation = nn.Sequential(
            *gated_layers(channels, self.architecture.estimation_layers, front.kernel),
            Head(channels, 1, front),
        )
        self.utility = parts.utility.following()

    def calibrate(self, task: Task, seed: int) -> None:
        self.shared.calibrate(task, seed)

    def blocks(self) -> Blocks:
        """While the posterior is being learnt, only its last layer is worth the time to nudge."""
        estimation = [(self.estimation, _GENTLE), (self.shared.trunk[-2:], _NUDGE)]
        return {"estimation": estimation, "detection": [(self.shared, 1)]}

    def detection_losses(self, cases: Cases) -> Losses:
        return self.shared.detection_losses(cases)

    def warnings(self, task: Task) -> list[str]:
        return self.shared.warnings(task)

    def _logits(self, images: Tensor) -> Tensor:
        """As they are, and reweighted: (2, N, cells)."""
        logits, _, features = self.shared(images)
        with self.autocast(images):
            maps = self.estimation(features)
        reweighted = logits.unflatten(1, self.grid.shape) + self.shared.to_grid(maps)
        return torch.stack([logits, reweighted.flatten(1)])

    def _decide(self, logits: Tensor, reweighted: Tensor, *, final: bool = False) -> Any:
        """log Λ and θ̂. Only a `final` answer is worth the full search for the best estimate."""
        posterior, utility = softmax(logits), self.utility(logits)
        search = utility.best_estimate if final else utility.quick_estimate
        estimate = search(posterior.detach(), self.grid)
        change = softmax(reweighted) - posterior
        shift = change @ self.grid.centres
        for name, period in self.grid.periods.items():  # its mean is taken about the estimate
            column, nodes = self.grid.names.index(name), self.grid.nodes[name].to(change)
            offsets = wrapped(nodes - estimate[:, column, None], period)
            shift[:, column] = (self.grid.marginal(change, name) * offsets).sum(1)
        return self.shared.log_lambda(logits), estimate + shift

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        return self._decide(*self._logits(images))

    def validated(self, cases: Cases, utility: Utility) -> Prediction:
        logits, reweighted = self._logits(cases.images)
        return self.shared.judged(logits, self._decide(logits, reweighted)[1], cases, utility)

    def predict(self, images: Tensor) -> tuple[Tensor, Tensor]:
        return self.predict_all(images)[0]

    def predict_all(self, images: Tensor) -> tuple[Any, dict[nn.Module, Tensor]]:
        logits, reweighted = self.shared.averaged(self._logits, images)
        return self._decide(logits, reweighted, final=True), {self.shared: logits}


class RefinedMultiTask(CompactMultiTask):
    """The same, from a shared block that is already trained, and so only needs fitting to u."""

    validated = Network.validated

    def blocks(self) -> Blocks:
        estimation = [(self.estimation, _GENTLE), (self.shared, _GENTLE * _NUDGE)]
        return {"estimation": estimation, "detection": [(self.shared, _GENTLE)]}
