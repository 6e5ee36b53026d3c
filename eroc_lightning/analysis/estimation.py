"""How good an observer's estimates are: their bias, their RMSE, and how often its credible
intervals hold the truth. Every signal-present case counts, whether or not it was detected."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from eroc_lightning.analysis.areas import bounded_interval, weight_below
from eroc_lightning.analysis.covariance import estimate_means
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.analysis.student import ROUNDING, critical_value, interval
from eroc_lightning.units import wrapped

LEVEL, SLICE = "credible_level", "pixels_per_slice"
ABOUT_A_PARAMETER = ("credible_low_", "credible_high_", "period_", "mm_per_pixel_")
"""With a parameter's name, the columns that may go with its estimate_P and true_P."""


class Estimates(NamedTuple):
    """One parameter's `truth` and `error` (n), for the present cases at `rows` that have both."""

    rows: np.ndarray
    truth: np.ndarray
    error: np.ndarray
    unit: str | None


def estimates(table: Ratings) -> dict[str, Estimates]:
    """By parameter, in mm where the table says how many a pixel has."""
    columns, found = table.columns, {}
    for name in (c.removeprefix("estimate_") for c in columns if c.startswith("estimate_")):
        truth = columns.get(f"true_{name}", np.full(len(table.case), np.nan))
        error = shortest(columns[f"estimate_{name}"] - truth, columns.get(f"period_{name}"))
        mm = columns.get(f"mm_per_pixel_{name}")
        if mm is not None:
            truth, error = truth * mm, error * mm
        if len(rows := np.flatnonzero(table.present & (abs(error) < 1e100))):
            found[name] = Estimates(rows, truth[rows], error[rows], None if mm is None else "mm")
    return found


def shortest(error: np.ndarray, period: np.ndarray | None) -> np.ndarray:
    """Errors (N) the shorter way round, for the cases whose `period` (N) is not blank."""
    if period is None:
        return error
    with np.errstate(all="ignore"):
        return np.where(period > 0, wrapped(error, period), error)


def estimation(table: Ratings, confidence: float) -> dict[str, Any]:
    """An observer's `estimation` in results.json. Variances are over groups, if there are any."""
    found = {}
    for name, own in estimates(table).items():
        sampled = table.case if table.group is None else table.group
        group = np.unique(sampled[own.rows], return_inverse=True)[1]
        found[name] = {
            "cases": len(own.rows),
            "unit": own.unit,
            "bias": _mean(own.error, group, confidence),
            "rmse": _root_mean(own.error**2, group, confidence),
        }
        columns = {column: values[own.rows] for column, values in table.columns.items()}
        if (misses := _misses(columns, name)) is not None:
            levels = np.unique(columns.get(LEVEL, np.nan))
            nominal = float(levels[0]) if len(levels) == 1 and levels[0] > 0 else None
            found[name]["coverage"] = _coverage(misses, group, confidence) | {"nominal": nominal}
    return found


def variance_of_u(table: Ratings, confidence: float) -> dict[str, Any] | None:
    """Of U(g) over the images of both classes. Where it is small, Λ·U ranks them as Λ does."""
    expected = table.columns.get("expected_utility")
    if expected is None or not (abs(expected) < 1e50).all():
        return None
    squares = (expected - expected.mean()) ** 2 * len(expected) / (len(expected) - 1)
    found = _mean(squares, table.case if table.group is None else table.group, confidence)
    return found | {"ci": found["ci"] and np.maximum(found["ci"], 0).tolist()}


def _misses(columns: Mapping[str, np.ndarray], name: str) -> np.ndarray | None:
    """How far each truth lies outside its credible interval; None unless every case has one."""
    low, high = (columns.get(f"credible_{end}_{name}") for end in ("low", "high"))
    if low is None or high is None or not np.isfinite([low, high]).all():
        return None
    truth = columns[f"true_{name}"]
    period = columns.get(f"period_{name}")
    if period is not None:  # an interval may run from 170° on to 10°
        high = np.where(high < low, high + period, high)
    return abs(shortest(truth - (low + high) / 2, period)) - (high - low) / 2 * (1 + ROUNDING)


def _mean(values: np.ndarray, group: np.ndarray, confidence: float) -> dict[str, Any]:
    mean = estimate_means([values], [group])
    value, df = float(mean.value[0]), max(mean.effective[0, 0] - 1, 1)
    return {"value": value, **interval(value, mean.covariance[0, 0], confidence, df)}


def _coverage(misses: np.ndarray, group: np.ndarray, confidence: float) -> dict[str, Any]:
    """Wilson's interval, on as many independent cases as these are worth.

    Few intervals miss, so a sample may not show that a patient's miss together. The ranks of the
    `misses` show it in every sample, so they give half of the design effect.
    """
    held, ranks = 1.0 * (misses <= 0), weight_below(misses, np.ones(len(misses)), misses)
    found, means = _mean(held, group, confidence), estimate_means([held, ranks], [group] * 2)
    if found["se"] is None:
        return found
    varies, groups = means.independent > 0, means.effective[0, 0]
    effects = means.covariance.diagonal()[varies] / means.independent[varies]
    count = len(held) / np.clip(effects.mean() if varies.any() else np.inf, 1, len(held) / groups)
    z = critical_value(confidence, means.df[0])
    return found | {
        "ci": bounded_interval(found["value"], found["se"] ** 2, z, float(count), False)
    }


def _root_mean(squares: np.ndarray, group: np.ndarray, confidence: float) -> dict[str, Any]:
    """The interval is the jackknife's, of the logarithm. A few large errors can make up most of
    the sum, so its degrees of freedom follow from the kurtosis."""
    value, sizes = math.sqrt(squares.mean()), np.bincount(group)
    if len(sizes) == 1:
        return {"value": value, "se": None, "ci": None}
    left = (squares.sum() - np.bincount(group, squares)) / (len(squares) - sizes)
    logs = np.log(np.maximum(left, max(1e-4 * value**2, 1e-300))) / 2
    terms = (logs - logs.mean()) ** 2
    variance = (len(sizes) - 1) * terms.mean()
    df = min(len(sizes) - 1, 2 * len(sizes) * terms.mean() ** 2 / (terms.var() or 1e-300))
    reach = math.exp(min(critical_value(confidence, max(df, 1)) * math.sqrt(variance), 50))
    return {"value": value, "se": value * math.sqrt(variance), "ci": [value / reach, value * reach]}
