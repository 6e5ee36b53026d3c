"""Runs chains in rounds, each longer than the last, on the images that can still move the area."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from eroc_lightning.analysis.areas import ideal_rating
from eroc_lightning.chunks import spanning
from eroc_lightning.inference.grid import Grid
from eroc_lightning.mcmc.chains import Checks, Draws, Sampled
from eroc_lightning.mcmc.diagnostics import effective_size, in_families, r_hat
from eroc_lightning.mcmc.ladder import Ladder
from eroc_lightning.mcmc.plain import PlainChains
from eroc_lightning.progress import duration, notify
from eroc_lightning.utilities import Utility

R_HAT_LIMIT = 1.1
LOG_LAMBDA_TOLERANCE = 0.25
_FIT_R_HAT_LIMIT = 1.5
_MISTUNING_LIMIT = 4.0
_DOUBT_LEFT = 0.01
SETTLED = 0.025
"""An image whose contribution to the area, of order 1, is known this well needs no more."""
_FIRST_TEMPERED = 1.5
_GROWTH = 3
_USUALLY_GOING_ON = 0.3  # of the images, after the first round
_SURELY_GOING_ON = 0.06  # a round on fewer of them is often spared
_STAND_INS = torch.linspace(-7, 7, 57).double()  # log Λ of some more images, for small batches
_AT_ONCE = 2**21


class Risk:
    """Keeps the latest log Λ and U of N images, as the population in which each one ranks.

    An image is present with chance p = Λ / (1 + Λ). If absent, it adds to the area the utility of
    the present images that outrank it; if present, its own utility times the share of absent
    images that it outranks. Weighted by p, the images themselves stand in for both classes.
    """

    def __init__(self, utility: Utility, grid: Grid, images: int) -> None:
        self.utility, self.grid = utility, grid
        self.log_lambda, self.expected = torch.zeros(2, images).double()
        self.estimate = torch.zeros(images, len(grid.names))

    def update(self, images: Tensor, sampled: Sampled) -> Tensor:
        """The variance (n) of these images' contributions, by a jackknife over their chains."""
        utility, grid, chains = self.utility, self.grid, sampled.mass.shape[1]
        answers = []
        for without in (None, *range(chains)):
            log_lambda, posterior = sampled.pooled(without)
            estimate = utility.best_estimate(posterior, grid)
            answers.append(
                (log_lambda, utility.expected(estimate, posterior, grid).double(), estimate)
            )
        self.log_lambda[images], self.expected[images] = answers[0][:2]
        self.estimate[images] = answers[0][2].float()
        below, above = zip(*(self._placements(*answer[:2]) for answer in answers[1:]), strict=True)
        chance, posterior = self.log_lambda[images].sigmoid(), sampled.pooled()[1]
        if_present = []
        for part in torch.arange(len(images)).split(max(1, _AT_ONCE // grid.size)):
            worth = [
                utility.over_cells(answer[2][part], grid) * share[part, None].float()
                for answer, share in zip(answers[1:], below, strict=True)
            ]
            mean = sum(worth) / chains
            if_present.append(
                (sum((w - mean).square() for w in worth) * posterior[part]).sum(1) / chains
            )
        if_absent = torch.stack(above).var(0, correction=0)
        return (chains - 1) * (chance * torch.cat(if_present) + (1 - chance) * if_absent)

    def disagreement(self, images: Tensor, sampled: Sampled) -> Tensor:
        """The range (n) of an image's contribution, if each chain's Λ were taken alone."""
        alone, expected = sampled.log_present - sampled.log_absent, self.expected[images]
        ends = [self._placements(end, expected) for end in (alone.amin(1), alone.amax(1))]
        below, above = ((high - low).abs() for low, high in zip(*ends, strict=True))
        return (below * expected.abs() * alone.amax(1).sigmoid()).maximum(
            above * (-alone.amin(1)).sigmoid()
        )

    def dissent(self, images: Tensor, sampled: Sampled) -> Tensor:
        """The most (n) that the contribution would fall, if one chain's posterior were right.

        The jackknife can miss this, since one chain in a mode of its own does not move a median.
        """
        log_lambda, expected = self.log_lambda[images], self.expected[images]
        own = (F.normalize(mass, 1, eps=1e-30) for mass in sampled.mass.unbind(1))
        worths = [self.utility.expected(self.estimate[images], p, self.grid) for p in own]
        loss = expected - torch.stack(worths).amin(0)
        return loss * log_lambda.sigmoid() * self._placements(log_lambda, expected)[0]

    def _placements(self, log_lambda: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
        """The share of absent images below each rating, and the utility of present ones above."""
        everyone = torch.cat([self.log_lambda, _STAND_INS])
        worth = torch.cat([self.expected, self.expected.abs().mean().expand_as(_STAND_INS)])
        ranked = ideal_rating(everyone.numpy(), worth.numpy())
        order, chance = np.argsort(ranked), everyone.sigmoid().numpy()
        rating = ideal_rating(log_lambda.numpy(), expected.numpy())
        absent = np.cumsum((1 - chance)[order]) / (1 - chance).sum()
        present = np.cumsum((chance * worth.numpy())[order]) / chance.sum()
        below, passed = (np.interp(rating, ranked[order], total) for total in (absent, present))
        return torch.from_numpy(below), torch.from_numpy(present[-1] - passed)


class Schedule(ABC):
    """Chains on N images, and what each round does with them."""

    @abstractmethod
    def cost(self, level: int) -> float:
        """The work of that round on one image, in about the seconds that two cores need."""

    def work(self, level: int, images: int) -> float:
        """The same for so many images, with any that a small batch wastes."""
        return images * self.cost(level)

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
    """Say how much work the budget allows. A study's own bar forecasts from measured speed."""
    most = max(min(budget * images, seconds or math.inf), schedule.cost(0) * images)
    notify(f"Chains on {images} images may spend {duration(most)} of nominal work.")


def in_rounds(schedule: Schedule, risk: Risk, limits: Limits) -> Sampled:
    """Each image keeps the result of its last round alone, so no round rests on a lucky stop."""
    images = torch.arange(len(risk.log_lambda))
    start, spent = time.monotonic(), 0.0
    outlook = _Outlook(schedule, len(images), limits)

    def run(level: int, kept: Tensor, going_on: float) -> Draws:
        nonlocal spent
        spent += len(kept) * schedule.cost(level)
        with spanning(*outlook.span(level, len(kept), going_on, limits.work - spent)):
            return schedule.run(level, kept)

    result = _checked(run(0, images, _USUALLY_GOING_ON), 0, images, risk)
    for level in range(1, limits.rounds + 1):
        pace = (time.monotonic() - start) / spent
        left = min(limits.work - spent, (limits.deadline - time.monotonic()) / pace)
        affordable = int(np.clip(left / schedule.cost(level), 0, len(images)))
        kept = _worth_more(result.checks, images, limits.variance)[:affordable]
        if len(kept) == 0:
            break
        images, share = images[kept], len(kept) / len(images)
        again = _checked(run(level, kept, share**2), level, images, risk)
        for old, new in zip(
            (*result[:3], *result.checks), (*again[:3], *again.checks), strict=True
        ):
            old[images] = new
        result.moves.add_(again.moves)
    return result


@dataclass
class _Outlook:
    """A guess at how much of the work on these `images` each round is, for the forecast alone."""

    schedule: Schedule
    images: int
    limits: Limits
    done: float = 0.0

    def span(self, level: int, kept: float, going_on: float, budget: float) -> tuple[float, float]:
        """The shares at which a round on `kept` images starts and ends, with this `budget` left.

        The share `going_on` of them enter the next round. Each round is longer than the one
        before, so it settles more of them: the share is squared each time.
        """
        start = self.done
        self.done = total = start + self.schedule.work(level, round(kept))
        for later in range(level + 1, self.limits.rounds + 1):
            cost = self.schedule.cost(later)
            kept, going_on = min(kept * going_on, budget / cost), going_on**2
            if kept < max(1, _DOUBT_LEFT * self.images):
                break
            chance = min(1, kept / (_SURELY_GOING_ON * self.images))
            total += chance * self.schedule.work(later, round(kept))
            budget -= kept * cost
        return start / total, self.done / total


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
        stakes = [
            checks.risk.sqrt(),
            risk.disagreement(images, sampled) / 4,
            risk.dissent(images, sampled) / 8,
        ]
        matters = torch.stack(stakes).amax(0) / SETTLED
        doubt.copy_(doubt.minimum(matters.maximum(astray)))
    if draws.mistuning is not None:  # chains kept to one hypothesis agree, and prove nothing
        doubt.copy_(doubt.maximum(draws.mistuning / _MISTUNING_LIMIT))
    return sampled


class Tempering(Schedule):
    """Annealed chains first, then ladders of rungs that grow threefold in each round."""

    def __init__(self, ladder: Ladder, burn_in: int, sweeps: int) -> None:
        self.ladder, self.sweeps, self.rungs = ladder, sweeps, len(ladder.tempered_powers())
        self.cooling, self.tuning = 2 * burn_in // 3, burn_in - 2 * burn_in // 3

    def _length(self, level: int) -> float:
        return _FIRST_TEMPERED * _GROWTH ** (level - 1) if level else 1

    def cost(self, level: int) -> float:
        cost, sweeps = (
            self.ladder.walk.sweep_cost,
            (self.tuning + self.sweeps) * self._length(level),
        )
        if level == 0:
            return self.ladder.families * (self.cooling * cost("annealing") + sweeps * cost("cold"))
        each = self.rungs * cost("tempered") + self.ladder.walk.glide_cost
        return self.ladder.families * sweeps * each

    def _filled(self, level: int, images: int) -> tuple[int, float]:
        """Copies of each chain, and their length. A small batch is no faster than a full one, so
        after the first round it takes more chains and fewer sweeps."""
        length, chains = self._length(level), images * self.ladder.families * self.rungs
        most = round(4 * length) if level else 1
        copies = max(1, min(self.ladder.walk.full_batch // chains, most))
        return copies, max(length / copies, length**0.4)

    def work(self, level: int, images: int) -> float:
        waste = math.prod(self._filled(level, images)) / self._length(level)
        return waste * super().work(level, images)

    def run(self, level: int, kept: Tensor) -> Draws:
        ladder, (copies, length) = self.ladder, self._filled(level, len(kept))
        cooled = 0.0
        if level == 0:
            cooled = ladder.families * self.cooling * ladder.walk.sweep_cost("annealing")
            cooled /= self.cost(0)
            with spanning(0, cooled):
                ladder.anneal(self.cooling)
        else:
            ladder.narrow(kept.to(ladder.beta.device), copies)
        tuned = cooled + (1 - cooled) * self.tuning / (self.tuning + self.sweeps)
        with spanning(cooled, tuned):
            ladder.tune(round(self.tuning * length))
        with spanning(tuned, 1):
            return ladder.collect(round(self.sweeps * length))


class Restarting(Schedule):
    """New chains in each round, three times as long as the last."""

    def __init__(
        self, make: Callable[[Tensor], PlainChains], data: Tensor, burn_in: int, sweeps: int
    ) -> None:
        self.make, self.data, self.burn_in, self.sweeps = make, data, burn_in, sweeps

    def cost(self, level: int) -> float:
        return 3.0**level

    def run(self, level: int, kept: Tensor) -> Draws:
        self.data = self.data[kept.to(self.data.device)]
        chains = self.make(self.data)
        burnt = self.burn_in / (self.burn_in + self.sweeps)
        with spanning(0, burnt):
            chains.burn_in(self.burn_in * 3**level)
        with spanning(burnt, 1):
            return chains.collect(self.sweeps * 3**level)
