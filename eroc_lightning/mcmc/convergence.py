"""Whether an image's chains have converged, and whether it matters to the area if they have not."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from eroc_lightning.analysis.areas import ideal_rating
from eroc_lightning.inference.grid import Grid
from eroc_lightning.mcmc.chains import Checks, Draws, Sampled, pooled
from eroc_lightning.mcmc.diagnostics import effective_size, in_families, r_hat
from eroc_lightning.utilities import Utility

_R_HAT_LIMIT = 1.1
_LOG_LAMBDA_TOLERANCE = 0.25
_LOG_LIK_R_HAT_LIMIT = 1.5
_ODDS_ERROR_LIMIT = 4.0
_SETTLED = 0.025  # an image whose term in the area, of order 1, is known this well needs no more
_STAND_INS = torch.linspace(-7, 7, 57).double()  # log Λ of some more images, for small batches
_AT_ONCE = 2**21


def checked(draws: Draws, level: int, images: Tensor, terms: "AreaTerms") -> Sampled:
    """The draws of round `level` on these `images` (indices), with their checks.

    Each check is divided by its limit, so that it fails above 1.
    """
    r_hats = r_hat(in_families(draws.traces, draws.mass.shape[1])).amax(1)
    variance, error = terms.update(images, draws).to(r_hats), draws.log_lambda_error
    # Far out in the tails, only the relative error of log Λ can change an image's rank.
    tolerance = _LOG_LAMBDA_TOLERANCE * (terms.log_lambda[images].abs() / 10).clamp(min=1)
    worst = torch.maximum((r_hats - 1) / (_R_HAT_LIMIT - 1), error / tolerance)
    if draws.log_lik is not None:
        # A failure is forgiven if it hardly moves the area. But if the chains' log-likelihoods
        # differ, they have not converged, even when their answers agree.
        unequal = (r_hat(draws.log_lik) - 1) / (_LOG_LIK_R_HAT_LIMIT - 1)
        at_stake = variance.sqrt().maximum(terms.range_over_lambdas(images, draws) / 4)
        at_stake = at_stake.maximum(terms.loss_under_one_posterior(images, draws) / 8)
        worst = worst.minimum(unequal.maximum(at_stake / _SETTLED))
    if draws.odds_error is not None:  # chains kept to one hypothesis agree, and prove nothing
        worst = worst.maximum(draws.odds_error / _ODDS_ERROR_LIMIT)
    ess, retries = effective_size(draws.traces).amin(1), torch.full_like(r_hats, level)
    checks = Checks(r_hats, ess, error, worst, draws.full, retries, variance)
    return Sampled(draws.mass, draws.log_present, draws.log_absent, draws.moves, checks)


class AreaTerms:
    """Each image's term in the area, and its Monte Carlo error, from the latest log Λ and U.

    An image is present with chance p = Λ / (1 + Λ). If absent, its term is the utility of the
    present images that outrank it. If present, it is its own utility times the share of absent
    images that it outranks. Weighted by p, the images themselves stand in for both classes.
    """

    def __init__(self, utility: Utility, grid: Grid, images: int) -> None:
        self.utility, self.grid = utility, grid
        self.log_lambda, self.expected = torch.zeros(2, images).double()
        self.estimate = torch.zeros(images, len(grid.names))

    def update(self, images: Tensor, draws: Draws) -> Tensor:
        """The variance (n) of these images' terms, by a jackknife over their chains."""
        utility, grid, chains = self.utility, self.grid, draws.mass.shape[1]

        def answer(log_lambda: Tensor, posterior: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            estimate = utility.best_estimate(posterior, grid)
            return log_lambda, utility.expected(estimate, posterior, grid).double(), estimate

        log_lambda, posterior = pooled(draws)
        self.log_lambda[images], self.expected[images], estimate = answer(log_lambda, posterior)
        self.estimate[images] = estimate.float()
        replicates = [answer(*pooled(draws, without)) for without in range(chains)]
        below, above = zip(*(self._placements(*each[:2]) for each in replicates), strict=True)
        if_present = []
        for part in torch.arange(len(images)).split(max(1, _AT_ONCE // grid.size)):
            terms = [
                utility.over_cells(estimate[part], grid) * share[part, None].float()
                for (*_, estimate), share in zip(replicates, below, strict=True)
            ]
            mean = sum(terms) / chains
            squares = sum((term - mean).square() for term in terms)
            if_present.append((squares * posterior[part]).sum(1) / chains)
        chance, if_absent = log_lambda.sigmoid(), torch.stack(above).var(0, correction=0)
        return (chains - 1) * (chance * torch.cat(if_present) + (1 - chance) * if_absent)

    def range_over_lambdas(self, images: Tensor, draws: Draws) -> Tensor:
        """The range (n) of an image's term, if each chain's Λ were taken alone."""
        least, most = (draws.log_present - draws.log_absent).aminmax(dim=1)
        expected = self.expected[images]
        ends = self._placements(least, expected), self._placements(most, expected)
        below, above = ((high - low).abs() for low, high in zip(*ends, strict=True))
        return torch.maximum(below * expected.abs() * most.sigmoid(), above * (-least).sigmoid())

    def loss_under_one_posterior(self, images: Tensor, draws: Draws) -> Tensor:
        """The most (n) that the term would fall, if one chain's posterior of θ were right.

        The jackknife can miss this, since one chain in a mode of its own does not move a median.
        """
        log_lambda, expected = self.log_lambda[images], self.expected[images]
        own = (F.normalize(mass, 1, eps=1e-30) for mass in draws.mass.unbind(1))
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
