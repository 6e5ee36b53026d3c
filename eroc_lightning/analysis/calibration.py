"""Checks that an observer's Λ and U mean what they claim, and the Monte Carlo error of an area."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from eroc_lightning.analysis.areas import placements
from eroc_lightning.analysis.ratings import Ratings

STANDARD_ERRORS_ALLOWED = 3


def calibration(ratings: Ratings) -> dict[str, Any]:
    """Two identities that hold for a true Λ and U, where the observer gives them.

    `probability`: the mean of Λ / (1 + Λ), with the classes weighted equally, is ½.
    `utility`: over present images, the mean of U(g) is the mean utility earned.
    """
    checks, present = {}, ratings.present
    if min(present.sum(), (~present).sum()) < 2:
        return {}
    if (log_lambda := ratings.columns.get("log_lambda")) is not None:
        chance = np.exp(-np.logaddexp(0, -log_lambda))
        classes = chance[present], chance[~present]
        se = math.hypot(*map(_standard_error, classes)) / 2
        checks["probability"] = _check(sum(c.mean() for c in classes) / 2, 0.5, se)
    if (expected := ratings.columns.get("expected_utility")) is not None:
        claimed, earned = expected[present], ratings.utility[present]
        checks["utility"] = _check(claimed.mean(), earned.mean(), _standard_error(claimed - earned))
    return checks


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1)) / math.sqrt(len(values))


def _check(mean: float, target: float, se: float) -> dict[str, Any]:
    passed = abs(mean - target) <= STANDARD_ERRORS_ALLOWED * se + 1e-4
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
