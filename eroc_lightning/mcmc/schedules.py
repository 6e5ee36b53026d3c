"""What each round does, for tempered walks and for the paper's plain chains."""

import os
from collections.abc import Callable

from torch import Tensor

from eroc_lightning.mcmc.chains import Draws
from eroc_lightning.mcmc.ladder import Ladder
from eroc_lightning.mcmc.plain import PlainChains
from eroc_lightning.mcmc.rounds import Schedule


def _K(n, d):
    return float(os.environ.get("K_" + n, d))


class Tempering(Schedule):
    """Annealed chains, then the same for longer, then ladders of rungs for longer and longer.

    A walk that needs its rungs from the start has them in every round.
    """

    def __init__(self, ladder: Ladder, burn_in: int, sweeps: int) -> None:
        self.ladder, self.burn_in, self.sweeps = ladder, burn_in, sweeps
        self.first_tempered = int(_K("FIRST", 0 if ladder.walk.needs_rungs else 1))
        self.rungs = len(ladder.tempered_powers())

    def _length(self, level: int) -> int:
        tempered = level - self.first_tempered
        return 4**level if tempered < 0 else 3**tempered

    def cost(self, level: int) -> float:
        rungs = self.rungs if level >= self.first_tempered else 1
        sweeps = (self.sweeps + self.burn_in / 3) * self._length(level) * rungs
        return (
            self.ladder.families
            * self.ladder.walk.sweep_cost
            * (sweeps + self.burn_in * (level == 0))
        )

    def run(self, level: int, kept: Tensor) -> Draws:
        ladder, cooling = self.ladder, 2 * self.burn_in // 3
        if level == 0:
            ladder.anneal(cooling)
        tempered, length, copies = level >= self.first_tempered, self._length(level), 1
        if level > 0:
            # A small batch is no faster than a full one, so it takes more chains, and fewer sweeps.
            chains = len(kept) * ladder.families * (self.rungs if tempered else 1)
            copies = max(1, min(ladder.walk.full_batch // chains, 4 * length))
            length = max(length / copies, length**0.4)
        ladder.narrow(kept.to(ladder.beta.device), tempered, copies)
        ladder.tune(round((self.burn_in - cooling) * length))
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
        chains.burn_in(self.burn_in * 3**level)
        return chains.collect(self.sweeps * 3**level)
