"""Intervals and tests from Student's t. SciPy is loaded only for finite degrees of freedom."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from eroc_lightning.errors import SettingError, is_number

ROUNDING = 1e-12


def critical_value(confidence: float, df: float = math.inf) -> float:
    if not is_number(confidence) or not 0 < confidence < 1:
        raise SettingError("confidence", f"is {confidence!r}; give a fraction such as 0.9 or 0.95")
    if math.isinf(df):
        return NormalDist().inv_cdf((1 + confidence) / 2)
    from scipy.special import stdtrit

    return float(stdtrit(df, (1 + confidence) / 2))


def upper_tail(t: float, df: float = math.inf) -> float:
    """P(T > t)."""
    if math.isinf(df):
        return math.erfc(t / math.sqrt(2)) / 2
    from scipy.special import stdtr

    return float(stdtr(df, -t))


def satterthwaite(variances: Sequence[Any], dfs: Sequence[Any]) -> Any:
    """The degrees of freedom of a sum of variances, (Σv)² / Σ(v²/df). Each may be an array."""
    noise = sum(variance**2 / df for variance, df in zip(variances, dfs, strict=True))
    with np.errstate(all="ignore"):
        df = np.square(sum(variances)) / noise
    return np.where(df < 1 / ROUNDING, df, np.inf)


def interval(value: float, variance: float, confidence: float, df: float) -> dict[str, Any]:
    """`se` and `ci`, which are None if the variance is NaN."""
    if math.isnan(variance):
        return {"se": None, "ci": None}
    se = math.sqrt(variance) if variance > (ROUNDING * value) ** 2 else 0.0
    half = critical_value(confidence, df) * se
    return {"se": se, "ci": [value - half, value + half]}


def contrast(difference: float, variance: float, confidence: float, df: float) -> dict[str, Any]:
    """`difference`, `se`, `ci` and a two-sided `p`. With no variance, only equal areas have a p."""
    entry = {"difference": difference, **interval(difference, variance, confidence, df)}
    if not (se := entry["se"]):
        return entry | {"p": 1.0 if se == 0 and abs(difference) < ROUNDING else None}
    return entry | {"p": 2 * upper_tail(abs(difference) / se, df)}


def finite(value: float) -> float | None:
    """For JSON, which has neither NaN nor infinity."""
    return float(value) if math.isfinite(value) else None
