"""Areas of several observers, with their covariance, intervals and differences."""

import math
from collections.abc import Mapping
from itertools import combinations
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eroc_lightning.analysis.areas import area, placements
from eroc_lightning.analysis.intervals import bounded_interval
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.errors import InputError, SettingError, is_number

_ROUNDING = 1e-12


def score(
    rating: ArrayLike | Mapping[str, ArrayLike],
    present: ArrayLike,
    utility: ArrayLike | Mapping[str, ArrayLike] | None = None,
    confidence: float = 0.9,
) -> dict[str, Any]:
    """EROC analysis of ratings (N), or of several observers' ratings of the same cases.

    `rating` and `utility` are arrays, or dictionaries of them by observer. Without `utility`
    this is ROC analysis. The result has the layout of results.json.
    """
    by_name = rating if isinstance(rating, Mapping) else {"observer": rating}
    worth = utility if isinstance(utility, Mapping) else dict.fromkeys(by_name, utility)
    if set(worth) != set(by_name):
        raise InputError(f"utility names {list(worth)} and rating {list(by_name)}; make them equal")
    tables = {n: Ratings.of(r, present, worth[n], name=n) for n, r in by_name.items()}
    return compare(tables, confidence)


def critical_value(confidence: float) -> float:
    if not is_number(confidence) or not 0 < confidence < 1:
        raise SettingError("confidence", f"is {confidence!r}; give a fraction such as 0.9 or 0.95")
    return NormalDist().inv_cdf((1 + confidence) / 2)


def compare(ratings: Mapping[str, Ratings], confidence: float = 0.9) -> dict[str, Any]:
    """Areas, and the covariance Cov(a) / m + Cov(b) / n of their placements.

    Two observers are paired only if they rated exactly the same cases; otherwise their
    covariance is 0. A figure that cannot be computed is None, and `notes` says why.
    """
    z, notes = critical_value(confidence), []
    names = list(ratings)
    tables = [ratings[name].in_case_order() for name in names]
    parts = [placements(*table.by_class()) for table in tables]
    areas = [float(b.mean()) for _, b in parts]
    group = _same_cases(tables, names)
    covariance = np.zeros((len(names), len(names)))
    for first in set(group):
        members = np.flatnonzero(np.equal(group, first))
        for side in (np.stack([parts[i][k] for i in members]) for k in range(2)):
            count = side.shape[1]
            covariance[np.ix_(members, members)] += np.cov(side) / count if count > 1 else np.nan

    observers = {}
    for i, (name, table) in enumerate(zip(names, tables, strict=True)):
        # A rating of Λ·U is the best for the EROC curve, but Λ alone is the best detector.
        source = "log_lambda" if "log_lambda" in table.columns else "rating"
        auc = area(table.columns.get(source, table.rating), table.present)
        observers[name] = entry = {
            "aeroc": areas[i],
            **_interval(areas[i], covariance[i, i], z),
            "auc": auc,
            "auc_from": source,
            "d_prime": math.sqrt(2) * NormalDist().inv_cdf(auc) if 0 < auc < 1 else None,
            "absent": len(parts[i][0]),
            "present": len(parts[i][1]),
        }
        worth = table.utility[table.present]
        bounded = worth.min() >= 0 and worth.max() <= 1
        if bounded and entry["se"] is not None:
            counts = entry["absent"], entry["present"]
            entry["ci"] = bounded_interval(areas[i], entry["se"] ** 2, z, *counts, worth.min() == 1)
        if entry["se"] is None:
            notes.append(f"{name}: too few cases for a variance, which needs two of each class.")
        elif entry["se"] == 0:
            cause = (
                "perfect separation" if auc in (0, 1) else "ratings or utilities that never vary"
            )
            notes.append(
                f"{name}: the standard error is zero because of {cause}; it does not mean that "
                "the area is certain."
            )
        elif min(len(side) for side in parts[i]) < 20:
            notes.append(f"{name}: with under 20 cases in a class, the interval is rough.")
    if from_lambda := [n for n, entry in observers.items() if entry["auc_from"] == "log_lambda"]:
        notes.append(f"AUC and d' come from Λ, not the rating, for {', '.join(from_lambda)}.")
    if len(set(group)) > 1:
        notes.append("Observers that rated different cases are treated as independent, not paired.")

    differences = []
    for i, j in combinations(range(len(names)), 2):
        variance = covariance[i, i] + covariance[j, j] - 2 * covariance[i, j]
        if variance < _ROUNDING * covariance[i, i]:
            variance = 0.0
        entry = {"a": names[i], "b": names[j], "difference": areas[i] - areas[j]}
        entry |= _interval(areas[i] - areas[j], variance, z)
        p = _p_value(areas[i] - areas[j], entry["se"])
        differences.append(entry | {"p": p, "paired": group[i] == group[j]})
    return {
        "confidence": confidence,
        "observers": observers,
        "covariance": [[None if math.isnan(v) else v for v in row] for row in covariance.tolist()],
        "differences": differences,
        "notes": notes,
    }


def _same_cases(tables: list[Ratings], names: list[str]) -> list[int]:
    """For each observer, the first one that rated the same cases."""
    group: list[int] = []
    for i, table in enumerate(tables):
        first = next((j for j in set(group) if np.array_equal(tables[j].case, table.case)), i)
        if (clash := tables[first].present != table.present).any():
            raise InputError(
                f"case {table.case[clash][0]} is present for one of {names[first]} and {names[i]} "
                "and absent for the other; correct the labels, or name different cases apart"
            )
        group.append(first)
    return group


def _interval(value: float, variance: float, z: float) -> dict[str, Any]:
    if math.isnan(variance):
        return {"se": None, "ci": None}
    se = math.sqrt(variance) if variance > (_ROUNDING * value) ** 2 else 0.0
    return {"se": se, "ci": [value - z * se, value + z * se]}


def _p_value(difference: float, se: float | None) -> float | None:
    """Two-sided. With no variance there is no test, unless the areas are equal."""
    if not se:
        return 1.0 if se == 0 and abs(difference) < _ROUNDING else None
    return math.erfc(abs(difference) / (se * math.sqrt(2)))
