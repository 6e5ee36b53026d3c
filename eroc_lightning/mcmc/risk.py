"""How far each image's Monte Carlo error can move the area, judged without its truth.

An image is present with chance p = Λ / (1 + Λ). If absent, it adds to the area the utility of the
present images that outrank it; if present, its own utility times the share of absent images that
it outranks. Weighted by p, the images themselves stand in for both classes.
"""

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.analysis.areas import ideal_rating
from eroc_lightning.inference.grid import Grid
from eroc_lightning.mcmc.chains import Sampled
from eroc_lightning.utilities import Utility

_STAND_INS = torch.linspace(-7, 7, 57).double()  # log Λ of some more images, for small batches
_AT_ONCE = 2**21


class Risk:
    """Keeps the latest log Λ and U of N images, as the population in which each one ranks."""

    def __init__(self, utility: Utility, grid: Grid, images: int) -> None:
        self.utility, self.grid = utility, grid
        self.log_lambda, self.expected = torch.zeros(2, images).double()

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
        self.log_lambda[images], self.expected[images], _ = answers[0]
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
