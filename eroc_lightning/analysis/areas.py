"""The nonparametric area under the EROC curve (Wunderlich and Goossens), in O(N log N).

With absent ratings t0 (m), present ratings t1 (n) and utilities u (n),
ψ(i, j) = u_j · (1[t1_j > t0_i] + ½ · 1[t1_j = t0_i]), and the area is the mean of ψ.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np


def area(rating: np.ndarray, present: np.ndarray, utility: np.ndarray | None = None) -> float:
    """The AEROC of ratings (N) with labels (N) and utilities (N); the AUC without utilities."""
    worth = np.ones(present.sum()) if utility is None else utility[present]
    return float(placements(rating[~present], rating[present], worth)[1].mean())


def placements(
    absent: np.ndarray, present: np.ndarray, utility: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The row means a (m) and column means b (n) of ψ. Each averages to the area."""
    a = weight_below(-present, utility, -absent) / len(present)
    b = utility * weight_below(absent, np.ones(len(absent)), present) / len(absent)
    return a, b


def weight_below(ratings: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The total weight of the ratings below each value, with ties counted as half."""
    order = np.argsort(ratings)
    ranked, total = ratings[order], np.concatenate([[0], np.cumsum(weights[order])])
    left, right = (np.searchsorted(ranked, values, side) for side in ("left", "right"))
    return (total[left] + total[right]) / 2


def d_prime_of(auc: float, alternatives: int = 2) -> float:
    """The separation, in standard deviations, of two equal Gaussians that have this AUC.

    With more `alternatives`, `auc` is the share of correct trials, as `share_correct` gives it.
    """
    if alternatives == 2:
        return math.sqrt(2) * NormalDist().inv_cdf(auc)
    from scipy.optimize import brentq

    return float(brentq(lambda d: share_correct(d, alternatives) - auc, -20, 20))


def share_correct(d_prime: float, alternatives: int = 2) -> float:
    """How often the signal is picked out of M alternatives: ∫ φ(x − d′) · Φ(x)^(M−1) dx."""
    from scipy.special import log_ndtr

    x = np.linspace(-10, 10, 1001)
    weight = np.exp(-(x**2) / 2)
    return float((weight * np.exp((alternatives - 1) * log_ndtr(x + d_prime))).sum() / weight.sum())


def auc_of(d_prime: float) -> float:
    return NormalDist().cdf(d_prime / math.sqrt(2))


def bounded_interval(
    area: float, variance: float, z: float, fewer: float, plain_roc: bool
) -> list[float]:
    """The score interval {A: (area − A)² ≤ z² · V(A)}, where V(A) is the variance if A were true.

    The measured variance vanishes as the area nears 0 or 1, so V carries it to A along a model
    M: V(A) = max(variance · M(A) / M(area), variance + M(A) − M(area)). For an ROC area M is
    Hanley and McNeil's, made symmetric; with utilities it is binomial, the largest possible.
    With many cases this is the normal interval. `fewer` counts the independent cases of the
    smaller class.
    """

    def model(a: float) -> float:
        shape = (1 - a) / (2 - a) + a / (1 + a) if plain_roc else 1
        return a * (1 - a) * (1 + (fewer - 1) * shape) / fewer**2

    area = min(max(area, 0.0), 1.0)
    own = model(area)

    def holds(a: float) -> bool:
        scaled = variance * model(a) / own if own > 0 else 0.0
        return abs(area - a) <= z * math.sqrt(max(scaled, variance + model(a) - own))

    def limit(outside: float) -> float:
        inside = area  # bisection, since SciPy takes longer to import than a table to score
        for _ in range(50):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if holds(middle) else (inside, middle)
        return inside

    return [limit(0.0), limit(1.0)]


def curve(
    absent: np.ndarray, present: np.ndarray, utility: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Thresholds τ from +∞ down, with P(t0 ≥ τ) and E[u · 1(t1 ≥ τ)] at each.

    Straight lines between these points enclose exactly the area.
    """
    levels, level = np.unique(-np.concatenate([absent, present]), return_inverse=True)
    false = np.bincount(level[: len(absent)], minlength=len(levels)).cumsum() / len(absent)
    true = np.bincount(level[len(absent) :], utility, len(levels)).cumsum() / len(present)
    return np.r_[np.inf, -levels], np.r_[0, false], np.r_[0, true]


def curve_with_error(
    absent: np.ndarray, present: np.ndarray, utility: np.ndarray, points: int = 201
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The curve at fixed false-positive fractions x, with its pointwise standard error.

    The variance is that of the mean utility at a fixed threshold, plus the square of the
    change in height over one binomial standard error of x.
    """
    _, false, true = curve(absent, present, utility)
    squares = curve(absent, present, utility**2)[2]
    x = np.linspace(0, 1, points) ** 2  # denser where the curve is steep
    y = np.interp(x, false, true)
    shift = np.sqrt(x * (1 - x) / len(absent))
    horizontal = (np.interp(x + shift, false, true) - np.interp(x - shift, false, true)) / 2
    vertical = (np.interp(x, false, squares) - y**2).clip(min=0) / len(present)
    return x, y, np.sqrt(vertical + horizontal**2)


def mean_curve(curves: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """The mean height of curves (x, y) at each x. It encloses exactly their mean area."""
    x = np.unique(np.concatenate([own for own, _ in curves]))
    # Where a curve is vertical, interpolation gives the end that it meets last.
    leaving = sum(np.interp(x, own, y) for own, y in curves)
    arriving = sum(np.interp(-x, -own[::-1], y[::-1]) for own, y in curves)
    return x.repeat(2), np.column_stack([arriving, leaving]).ravel() / len(curves)


def ideal_rating(log_lambda: np.ndarray, expected_utility: np.ndarray) -> np.ndarray:
    """asinh(Λ · U) in float64, without forming Λ: it neither overflows nor ties."""
    with np.errstate(divide="ignore"):
        log_size = log_lambda + np.log(np.abs(expected_utility, dtype=np.float64))
    # Below e⁻⁶⁰⁰, T would underflow; a slower, still increasing decay keeps such ratings apart.
    log_size = np.where(log_size < -600, -600 - np.log1p(np.abs(log_size + 600)), log_size)
    size = np.where(log_size > 30, log_size + np.log(2), np.arcsinh(np.exp(log_size.clip(max=30))))
    return np.sign(expected_utility) * size
