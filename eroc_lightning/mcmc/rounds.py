"""Runs chains in rounds, each longer than the last, on the images that can still move the area."""

import math
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from eroc_lightning.mcmc.chains import Checks, Draws, Sampled
from eroc_lightning.mcmc.diagnostics import effective_size, in_families, r_hat
from eroc_lightning.mcmc.risk import Risk
from eroc_lightning.progress import duration, notify

R_HAT_LIMIT = 1.1
LOG_LAMBDA_TOLERANCE = 0.25
_FIT_R_HAT_LIMIT = 1.5
_MISTUNING_LIMIT = 4.0
_DOUBT_LEFT = 0.01
SETTLED = 0.025
"""An image whose contribution to the area, of order 1, is known this well needs no more."""


class Schedule(ABC):
    """Chains on N images, and what each round does with them."""

    @abstractmethod
    def cost(self, level: int) -> float:
        """The work of that round on one image, in about the seconds that two cores need."""

    @abstractmethod
    def run(self, level: int, kept: Tensor) -> Draws:
        """That round, on those of the last round's images that are `kept` (indices)."""


@dataclass(frozen=True)
class Limits:
    """The mean `variance` of an image's contribution at which to stop; the `work` and the
    `rounds` after the first that may be spent; and a `deadline` on time.monotonic()."""

    variance: float
    work: float
    rounds: int
    deadline: float = math.inf


def forecast(schedule: Schedule, budget: float, images: int, seconds: float | None) -> None:
    least = schedule.cost(0) * images
    most = max(min(budget * images, seconds or math.inf), least)
    if most > 60:
        notify(
            f"Chains on {images} images need about {duration(least)} on two cores, and up to "
            f"{duration(most)} if many stay in doubt (sampler.budget, sampler.max_seconds)."
        )


def in_rounds(schedule: Schedule, risk: Risk, limits: Limits) -> Sampled:
    """Each image keeps the result of its last round alone, so no round rests on a lucky stop."""
    images = torch.arange(len(risk.log_lambda))
    start, spent = time.monotonic(), len(images) * schedule.cost(0)
    result = _checked(schedule.run(0, images), 0, images, risk)
    for level in range(1, limits.rounds + 1):
        pace = (time.monotonic() - start) / spent
        left = min(limits.work - spent, (limits.deadline - time.monotonic()) / pace)
        kept = _worth_more(result.checks, images, limits.variance)[
            : max(0, int(left / schedule.cost(level)))
        ]
        if len(kept) == 0:
            break
        images, spent = images[kept], spent + len(kept) * schedule.cost(level)
        again = _checked(schedule.run(level, kept), level, images, risk)
        for old, new in zip(
            (*result[:3], *result.checks), (*again[:3], *again.checks), strict=True
        ):
            old[images] = new
        result.moves.add_(again.moves)
    return result


def _worth_more(checks: Checks, images: Tensor, variance: float) -> Tensor:
    """Which of the images to go on with, the most urgent first: all that are in doubt, and as
    many more as should bring the mean variance within its limit."""
    risk, doubtful = checks.risk[images], ~(checks.doubt[images] <= 1)
    order = (risk + doubtful * (1 + risk.max())).argsort(descending=True)
    excess = checks.risk.sum() - variance * len(checks.risk)
    # A round has about four times the samples of the last. A margin spares one more round.
    needed = int((0.6 * risk[order].cumsum(0) < excess).sum()) + 1 if excess > 0 else 0
    useful = int((risk > variance / 8).sum())
    if excess <= 0 and (~(checks.doubt <= 1)).double().mean() <= _DOUBT_LEFT:
        return order[:0]  # a round on a few images takes almost as long as one on many
    return order[: max(min(needed, useful), int(doubtful.sum()))]


def _checked(draws: Draws, level: int, images: Tensor, risk: Risk) -> Sampled:
    log_lambda = draws.log_present.logsumexp(1) - draws.log_absent.logsumexp(1)
    worst = r_hat(in_families(draws.traces, draws.mass.shape[1])).amax(1)
    # Far out in the tails, only the relative error of log Λ can change an image's rank.
    tolerance = LOG_LAMBDA_TOLERANCE * (log_lambda.abs() / 10).clamp(min=1)
    doubt = torch.maximum((worst - 1) / (R_HAT_LIMIT - 1), draws.log_lambda_error / tolerance)
    ess, retries = effective_size(draws.traces).amin(1), torch.full_like(worst, level)
    checks = Checks(
        worst, ess, draws.log_lambda_error, doubt, draws.full, retries, torch.zeros_like(worst)
    )
    sampled = Sampled(draws.mass, draws.log_present, draws.log_absent, draws.moves, checks)
    checks.risk.copy_(risk.update(images, sampled))
    if draws.fits is not None:
        # Chains that fit the image unequally are not yet at home, and their agreement means little.
        astray = (r_hat(draws.fits) - 1) / (_FIT_R_HAT_LIMIT - 1)
        matters = (checks.risk.sqrt() / SETTLED).maximum(
            risk.disagreement(images, sampled) / (4 * SETTLED)
        )
        doubt.copy_(doubt.minimum(matters.maximum(astray)))
    if draws.mistuning is not None:  # chains kept to one hypothesis agree, and prove nothing
        doubt.copy_(doubt.maximum(draws.mistuning / _MISTUNING_LIMIT))
    return sampled
