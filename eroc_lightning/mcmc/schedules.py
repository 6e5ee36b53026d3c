"""What each round does with the chains, what that costs, and how far along the work is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from itertools import accumulate, pairwise

from torch import Tensor

from eroc_lightning.chunks import spanning
from eroc_lightning.mcmc.chains import Draws
from eroc_lightning.mcmc.ladder import Ladder
from eroc_lightning.mcmc.plain import PlainChains
from eroc_lightning.mcmc.walk import Stage

FEW_IMAGES = 0.01
"""A round on this share of the images is not worth its time, which is almost that for many."""
_FIRST_TEMPERED = 1.5  # its length, in first rounds
_GROWTH = 3
_USUALLY_GOING_ON = 0.3  # of the images, after the first round
_SURELY_GOING_ON = 0.06  # a round on fewer of them is often spared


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


class Tempering(Schedule):
    """Annealed chains first, then parallel tempering, three times as long in each round."""

    def __init__(self, ladder: Ladder, burn_in: int, sweeps: int) -> None:
        self.ladder, self.sweeps, self.rungs = ladder, sweeps, len(ladder.tempered_powers())
        self.cooling, self.tuning = 2 * burn_in // 3, burn_in - 2 * burn_in // 3

    def run(self, level: int, kept: Tensor) -> Draws:
        ladder, (copies, length) = self.ladder, self._copies_and_length(level, len(kept))
        cost = ladder.walk.sweep_cost
        first_work = self.cooling * cost(Stage.ANNEALING) / cost(Stage.COLD) if level == 0 else 0
        starting, tuning, collecting = phases(first_work, self.tuning, self.sweeps)
        with starting:
            if level == 0:
                ladder.anneal(self.cooling)
            else:
                ladder.narrow(kept.to(ladder.beta.device), copies)
        with tuning:
            ladder.tune(round(self.tuning * length))
        with collecting:
            return ladder.collect(round(self.sweeps * length))

    def _length(self, level: int) -> float:
        return _FIRST_TEMPERED * _GROWTH ** (level - 1) if level else 1

    def _copies_and_length(self, level: int, images: int) -> tuple[int, float]:
        """Copies of each chain, and their length. A small batch is no faster than a full one, so
        after the first round it takes more chains and fewer sweeps."""
        length, chains = self._length(level), images * self.ladder.families * self.rungs
        most = round(4 * length) if level else 1
        copies = max(1, min(self.ladder.walk.full_batch // chains, most))
        return copies, max(length / copies, length**0.4)

    def cost(self, level: int) -> float:
        walk, sweeps = self.ladder.walk, (self.tuning + self.sweeps) * self._length(level)
        if level == 0:
            cooling = self.cooling * walk.sweep_cost(Stage.ANNEALING)
            return self.ladder.families * (cooling + sweeps * walk.sweep_cost(Stage.COLD))
        each = self.rungs * walk.sweep_cost(Stage.TEMPERED) + walk.cold_rung_cost
        return self.ladder.families * sweeps * each

    def work(self, level: int, images: int) -> float:
        waste = math.prod(self._copies_and_length(level, images)) / self._length(level)
        return waste * super().work(level, images)


class Restarting(Schedule):
    """New chains in each round, three times as long as the last. A first round costs 1."""

    def __init__(
        self, make: Callable[[Tensor], PlainChains], data: Tensor, burn_in: int, sweeps: int
    ) -> None:
        self.make, self.data, self.burn_in, self.sweeps = make, data, burn_in, sweeps

    def run(self, level: int, kept: Tensor) -> Draws:
        self.data = self.data[kept.to(self.data.device)]
        chains, (burning_in, collecting) = self.make(self.data), phases(self.burn_in, self.sweeps)
        with burning_in:
            chains.burn_in(self.burn_in * _GROWTH**level)
        with collecting:
            return chains.collect(self.sweeps * _GROWTH**level)

    def cost(self, level: int) -> float:
        return _GROWTH**level


def phases(*work: float) -> list[AbstractContextManager[None]]:
    """For each phase of a job, a span of the progress bar in proportion to its work."""
    ends = [end / sum(work) for end in accumulate(work, initial=0.0)]
    return [spanning(start, end) for start, end in pairwise(ends)]


class Forecast:
    """Guesses each round's share of the work on so many `images`, for the progress bar alone."""

    def __init__(self, schedule: Schedule, images: int, rounds: int) -> None:
        self.schedule, self.images, self.rounds = schedule, images, rounds
        self.done, self.last = 0.0, images

    def round(self, level: int, images: int, budget: float) -> AbstractContextManager[None]:
        """The span of a round on these `images`, which leaves this `budget`.

        A longer round settles more of its images, so the share that goes on is squared each time.
        """
        going_on = (images / self.last) ** 2 if level else _USUALLY_GOING_ON
        now, to_come, kept = self.schedule.work(level, images), 0.0, float(images)
        for later in range(level + 1, self.rounds + 1):
            cost = self.schedule.cost(later)
            kept, going_on = min(kept * going_on, budget / cost), going_on**2
            if kept < max(1, FEW_IMAGES * self.images):
                break
            chance = min(1, kept / (_SURELY_GOING_ON * self.images))
            to_come += chance * self.schedule.work(later, round(kept))
            budget -= kept * cost
        span = phases(self.done, now, to_come)[1]
        self.done, self.last = self.done + now, images
        return span
