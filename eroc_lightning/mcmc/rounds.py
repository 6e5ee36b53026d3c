"""Runs chains in rounds, each longer than the last, on the images that can still move the area."""

import time
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.mcmc.chains import Checks, Sampled
from eroc_lightning.mcmc.convergence import AreaTerms, checked
from eroc_lightning.mcmc.schedules import FEW_IMAGES, Forecast, Schedule


class Stop(NamedTuple):
    """The rounds aim at this mean Monte Carlo `variance` of an image's term in the area. They end
    sooner after so much `work`, so many `rounds` past the first, or the monotonic `deadline`."""

    variance: float
    work: float
    rounds: int
    deadline: float


def in_rounds(schedule: Schedule, terms: AreaTerms, stop: Stop) -> Sampled:
    """Each image keeps the result of its last round alone, so no round rests on a lucky stop."""
    images, start = torch.arange(len(terms.log_lambda)), time.monotonic()
    forecast, spent = Forecast(schedule, len(images), stop.rounds), len(images) * schedule.cost(0)
    with forecast.round(0, len(images), stop.work - spent):
        result = checked(schedule.run(0, images), 0, images, terms)
    for level in range(1, stop.rounds + 1):
        pace = (time.monotonic() - start) / spent
        left = min(stop.work - spent, (stop.deadline - time.monotonic()) / pace)
        affordable = int(np.clip(left / schedule.cost(level), 0, len(images)))
        kept = _worth_more(result.checks, images, stop.variance)[:affordable]
        if len(kept) == 0:
            break
        images, spent = images[kept], spent + len(kept) * schedule.cost(level)
        with forecast.round(level, len(images), stop.work - spent):
            again = checked(schedule.run(level, kept), level, images, terms)
        # The posterior's three tensors and the checks are replaced, and the moves add up.
        for old, new in zip(result[:3] + result.checks, again[:3] + again.checks, strict=True):
            old[images] = new
        result.moves.add_(again.moves)
    return result


def _worth_more(checks: Checks, images: Tensor, variance: float) -> Tensor:
    """Which of the images to go on with, the most urgent first: all that failed their checks, and
    as many more as should bring the mean variance within its limit."""
    own, failed = checks.variance[images], checks.failed[images]
    order = (own + failed * (1 + own.max())).argsort(descending=True)
    excess = checks.variance.sum() - variance * len(checks.variance)
    if excess <= 0 and checks.failed.double().mean() <= FEW_IMAGES:
        return order[:0]
    # A round has about four times the samples of the last. A margin spares one more round.
    needed = int((0.6 * own[order].cumsum(0) < excess).sum()) + 1 if excess > 0 else 0
    useful = int((own > variance / 8).sum())
    return order[: max(min(needed, useful), int(failed.sum()))]
