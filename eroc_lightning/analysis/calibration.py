"""Checks that an observer's Λ and U mean what they claim, and the Monte Carlo error of an area."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from eroc_lightning.analysis.areas import placements
from eroc_lightning.analysis.comparison import critical_value
from eroc_lightning.analysis.ratings import Ratings

STANDARD_ERRORS_ALLOWED = 3


def calibration(ratings: Ratings, utility_variance: np.ndarray | None = None) -> dict[str, Any]:
    """Two identities that hold for a true Λ and U, where the observer gives them.

    `probability`: the mean of Λ / (1 + Λ), with the classes weighted equally, is ½.
    `utility`: over present images, the mean of U(g) is the mean utility earned.

    A sample with few or no misses understates its own variance, so a check takes the variance
    that the observer's claims imply, if that is larger. For a utility of 0 or 1 it is U·(1 − U),
    and for any other the observer's `utility_variance` (N), Var[u | g, H1].
    """
    checks, present = {}, ratings.present
    if min(present.sum(), (~present).sum()) < 2:
        return {}
    if (log_lambda := ratings.columns.get("log_lambda")) is not None:
        chance = np.exp(-np.logaddexp(0, -log_lambda))
        classes = chance[present], chance[~present]
        errors = np.where(present, *((chance - c.mean()) / len(c) / 2 for c in classes))
        mean = sum(c.mean() for c in classes) / 2
        implied = _implied_variance(*classes)
        checks["probability"] = _check(mean, 0.5, errors, implied, ratings.group)
    if (expected := ratings.columns.get("expected_utility")) is not None:
        claimed, earned = expected[present], ratings.utility[present]
        errors = (claimed - earned - (claimed - earned).mean()) / len(claimed)
        implied = 0.0 if utility_variance is None else utility_variance[present].mean()
        if np.isin(earned, (0, 1)).all():
            implied = max(implied, (claimed * (1 - claimed)).mean())
        group = None if ratings.group is None else ratings.group[present]
        checks["utility"] = _check(
            claimed.mean(), earned.mean(), errors, implied / len(claimed), group
        )
    return {name: check for name, check in checks.items() if check}


def _implied_variance(present: np.ndarray, absent: np.ndarray) -> float:
    """The variance of the classes' mean p = Λ / (1 + Λ), if Λ is true.

    Then E₀ f = 2·E[(1 − p)·f] and E₁ f = 2·E[p·f], where E weights the classes equally. So every
    doubtful image counts for both classes, whichever it happens to be in.
    """
    p = np.concatenate([present, absent])
    weight = np.concatenate([np.full(len(c), 1 / len(c)) for c in (present, absent)])
    # If p is calibrated, this sums to its mean over absent cases, and to that of 1 − p over
    # present ones.
    doubt = weight * p * (1 - p)
    given_absent, given_present = (max(doubt @ q - doubt.sum() ** 2, 0) for q in (p, 1 - p))
    return (given_absent / len(absent) + given_present / len(present)) / 4


def _check(
    mean: float, target: float, errors: np.ndarray, implied: float, group: np.ndarray | None
) -> dict[str, Any]:
    """`errors` are the cases' centred shares of the mean. Those of a group count as one."""
    allowed = float(STANDARD_ERRORS_ALLOWED)
    if group is not None:
        errors = np.bincount(np.unique(group, return_inverse=True)[1], errors)
        if len(errors) < 2:
            return {}
        allowed = critical_value(math.erf(allowed / math.sqrt(2)), len(errors) - 1)
    se = math.sqrt(max((errors**2).sum() * len(errors) / (len(errors) - 1), implied))
    passed = abs(mean - target) <= allowed * se + 1e-4
    return {"mean": float(mean), "target": float(target), "se": se, "passed": bool(passed)}


def monte_carlo_error(full: Ratings, replicates: Sequence[Ratings]) -> float:
    """The standard deviation of the area over reruns of the chains on the same images.

    Each replicate leaves one chain out. Images have their own chains, so the variance is the
    sum over images of the jackknife variance of each one's share of the area.
    """
    absent, present, utility = full.by_class()
    shares = []
    for own_absent, own_present, own_utility in (r.by_class() for r in replicates):
        a = placements(own_absent, present, utility)[0]
        b = placements(absent, own_present, own_utility)[1]
        shares.append(np.concatenate([a / len(a), b / len(b)]))
    return math.sqrt((len(replicates) - 1) * np.var(shares, axis=0).sum())
