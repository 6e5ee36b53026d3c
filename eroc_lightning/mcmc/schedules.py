"""What each round does, for tempered walks and for the paper's plain chains."""

from collections.abc import Callable

from torch import Tensor

from eroc_lightning.mcmc.chains import Draws
from eroc_lightning.mcmc.ladder import Ladder
from eroc_lightning.mcmc.plain import PlainChains
from eroc_lightning.mcmc.rounds import Schedule

_FIRST_TEMPERED = 1.5
_GROWTH = 3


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

    def run(self, level: int, kept: Tensor) -> Draws:
        ladder, length = self.ladder, self._length(level)
        if level == 0:
            ladder.anneal(self.cooling)
        else:
            # A small batch is no faster than a full one, so it takes more chains and fewer sweeps.
            chains = len(kept) * ladder.families * self.rungs
            copies = max(1, min(ladder.walk.full_batch // chains, round(4 * length)))
            length = max(length / copies, length**0.4)
            ladder.narrow(kept.to(ladder.beta.device), copies)
        ladder.tune(round(self.tuning * length))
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
