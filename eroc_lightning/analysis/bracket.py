"""Areas scored by each image's posterior in place of its truth, and the two limits that follow.

With the classes equally likely, let q = P(H0 | g) and m = E[1(H1)·u(θ̂, θ) | g]. For two
independent images, an observer with ratings t has

    AEROC = 4·E[m_i·q_j·(1[t_i > t_j] + ½·1[t_i = t_j])].

This is largest if each θ̂ maximises m and the images are ranked by m / q.
"""

import math
from typing import NamedTuple

import numpy as np

from eroc_lightning.analysis.areas import weight_below


class Scored(NamedTuple):
    """Each case's `share` (N) of an area, or of a difference of areas, and its class (N)."""

    share: np.ndarray
    present: np.ndarray

    @property
    def value(self) -> float:
        return float(sum(c.mean() for c in self._classes()) / 2)

    @property
    def se(self) -> float:
        return math.sqrt(sum(c.var(ddof=1) / len(c) for c in self._classes()))

    @property
    def df(self) -> float:
        """Satterthwaite's degrees of freedom for `se`: fewer if a few cases make most of it."""
        doubt = 0.0  # the variance of se²
        for c in self._classes():
            of_squares = max(np.var((c - c.mean()) ** 2), 2 * c.var(ddof=1) ** 2)
            doubt += of_squares / (len(c) ** 2 * (len(c) - 1))
        return 2 * self.se**4 / doubt if doubt else math.inf

    def less(self, other: "Scored") -> "Scored":
        """The paired difference."""
        return Scored(self.share - other.share, self.present)

    def _classes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.share[~self.present], self.share[self.present]


def scored(rating: np.ndarray, m: np.ndarray, q: np.ndarray, present: np.ndarray) -> Scored:
    """The area of these ratings, over all pairs of distinct cases. All are (N).

    `present` serves only to weight the classes equally. Each needs at least two cases.
    """
    share = np.zeros(len(rating))
    for own in (~present, present):
        wins = m * weight_below(rating[own], q[own], rating)
        losses = q * weight_below(-rating[own], m[own], -rating)
        share += (wins + losses - own * m * q) / (own.sum() - own)
    return Scored(share, present)


def best_possible(m: np.ndarray, q: np.ndarray, present: np.ndarray) -> Scored:
    """2·E[max(m_i·q_j, m_j·q_i)], where m (N) is that of each image's best estimate."""
    return scored(np.arctan2(m, q), m, q, present)
