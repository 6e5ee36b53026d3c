"""Areas of several observers, with their covariance, intervals and differences."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eroc_lightning.analysis.areas import area, bounded_interval, d_prime_of
from eroc_lightning.analysis.covariance import (
    Areas,
    area_between_groups,
    design_effect_of_ranks,
    estimate,
)
from eroc_lightning.analysis.estimation import estimation, variance_of_u
from eroc_lightning.analysis.ratings import Ratings, numbers
from eroc_lightning.analysis.student import ROUNDING, contrast, critical_value, finite, interval
from eroc_lightning.errors import InputError, require_positive


def score(
    rating: ArrayLike | Mapping[str, ArrayLike],
    present: ArrayLike,
    utility: ArrayLike | Mapping[str, ArrayLike] | None = None,
    confidence: float = 0.9,
    group: ArrayLike | None = None,
    estimate: Mapping[str, Any] | None = None,
    truth: Mapping[str, ArrayLike] | None = None,
    period: Mapping[str, float] | None = None,
) -> dict[str, Any]:
    """The area under the EROC curve, with its interval, for one observer or several.

    Args:
        rating: For each case (N), a number that is higher when a signal seems more likely. For
            several observers of the same cases, a dictionary of such arrays by name.
        present: Whether each case holds a signal (N).
        utility: What each present case's estimate was worth (N), or a dictionary like `rating`.
            Entries for absent cases are ignored. Without it, this is ROC analysis.
        confidence: Of the intervals.
        group: Each case's patient (N), if patients give several cases.
        estimate: By parameter, each case's estimate (N); for several observers, a dictionary of
            those by name. With `truth`, it gives each observer's `estimation`: bias and RMSE.
        truth: By parameter, each case's true value (N). Entries for absent cases are ignored.
        period: Of each parameter that wraps around, as an angle does.

    Returns:
        A dictionary laid out as results.json is. Under `observers`, each name has its `aeroc`,
        `se`, `ci`, `auc` and `d_prime`, and `differences` compares each pair.

    Example:
        The present case is rated higher in three of the four pairs. In two of those three, its
        estimate is worth only a half.

        >>> import eroc_lightning as eroc
        >>> found = eroc.score({"ann": [1, 3, 2, 4]}, [0, 0, 1, 1], {"ann": [0, 0, 1, 0.5]})
        >>> ann = found["observers"]["ann"]
        >>> ann["auc"], ann["aeroc"]
        (0.75, 0.5)
    """
    by_name = rating if isinstance(rating, Mapping) else {"observer": rating}
    worth = utility if isinstance(utility, Mapping) else dict.fromkeys(by_name, utility)
    if set(worth) != set(by_name):
        raise InputError(f"utility names {list(worth)} and rating {list(by_name)}; make them equal")
    tables = {n: Ratings.of(r, present, worth[n], name=n, group=group) for n, r in by_name.items()}
    estimate = {} if estimate is None else estimate
    by_observer = isinstance(rating, Mapping) and isinstance(estimate, Mapping)
    for name, own in (estimate if by_observer else {"observer": estimate}).items():
        if name not in tables or not isinstance(own, Mapping):
            raise InputError(
                'estimate must be a dictionary by parameter, such as {"x": x}; if rating has '
                "names, give one such dictionary for each name"
            )
        tables[name] = _with_estimates(
            tables[name], name, own, {} if truth is None else truth, period or {}
        )
    return compare(tables, confidence)


def _with_estimates(
    table: Ratings, name: str, estimate: Mapping, truth: Mapping, period: Mapping
) -> Ratings:
    if not isinstance(truth, Mapping):
        raise InputError('truth must be a dictionary by parameter, such as {"x": x}')
    if unknown := [str(parameter) for parameter in (*estimate, *period) if parameter not in truth]:
        raise InputError(f"truth lacks {', '.join(unknown)}; give each parameter's true values")
    require_positive(**{f"period of {parameter}": size for parameter, size in period.items()})
    count = len(table.case)
    period = {parameter: np.full(count, size) for parameter, size in period.items()}
    kinds = {"estimate": estimate, "true": truth, "period": period}
    given = {f"{kind}_{p}": values for kind, own in kinds.items() for p, values in own.items()}
    return replace(table, columns={c: numbers(v, c, name, count) for c, v in given.items()})


def compare(ratings: Mapping[str, Ratings], confidence: float = 0.9) -> dict[str, Any]:
    """Areas, and their covariance over cases, or over groups where the ratings have them.

    Two observers are paired through the cases that both rated. A figure that cannot be computed
    is None, and `notes` says why.
    """
    critical_value(confidence)
    if not ratings:
        lists = ("covariance", "differences", "notes")
        return {"confidence": confidence, "observers": {}} | {key: [] for key in lists}
    return summarise(ratings, estimate(ratings), confidence)


def summarise(
    ratings: Mapping[str, Ratings], areas: Areas, confidence: float, in_pairs: bool = True
) -> dict[str, Any]:
    """What `compare` returns, from areas that are already estimated."""
    names, observers = list(ratings), {}
    concerned: dict[str, list[str]] = {}
    for i, (name, table) in enumerate(ratings.items()):
        observers[name] = _observer(table, areas, i, confidence)
        observers[name]["estimation"] = estimation(table, confidence)
        if spread := variance_of_u(table, confidence):
            observers[name]["variance_of_u"] = spread
        for remark in _remarks(observers[name], areas.effective[i]):
            concerned.setdefault(remark, []).append(name)
    notes = [f"{listed(own)}: {remark}" for remark, own in concerned.items()]
    if from_lambda := [n for n, entry in observers.items() if entry["auc_from"] == "log_lambda"]:
        notes.append(
            f"For {', '.join(from_lambda)}, AUC and d' are those of the likelihood ratio Λ, which "
            "is the rating to use for detection alone."
        )
    if groups := [entry["groups"] for entry in observers.values() if "groups" in entry]:
        count = f"up to {max(groups)}" if len(set(groups)) > 1 else groups[0]
        notes.append(
            f"Cases are clustered: the variance is over groups, of which there are {count}."
        )
    if (areas.shared == 0).any():
        notes.append("Observers that rated different cases are treated as independent, not paired.")
    if ((areas.shared > 0) & (areas.shared < areas.shared.diagonal())).any():
        notes.append(
            "Not everyone rated every case. Each area uses all of its observer's cases, and "
            "observers are paired through those they share."
        )
    pairs, covariance = combinations(range(len(names)), 2), areas.covariance
    if not in_pairs:
        pairs, covariance = combinations((), 2), covariance[:0]
        notes.append("With so many readers, their differences and covariance are not listed.")
    return {
        "confidence": confidence,
        "observers": observers,
        "covariance": [list(map(finite, row)) for row in covariance.tolist()],
        "differences": [
            {"a": names[i], "b": names[j], **_difference(areas, i, j, confidence)} for i, j in pairs
        ],
        "notes": notes,
    }


def _observer(table: Ratings, areas: Areas, i: int, confidence: float) -> dict[str, Any]:
    value, variance, df = map(float, (areas.value[i], areas.covariance[i, i], areas.df[i]))
    auc = area(table.for_detection().rating, table.present)
    worth = table.utility[table.present]
    counts = np.array([len(table.present) - len(worth), len(worth)])
    entry = {
        "aeroc": value,
        **interval(value, variance, confidence, df),
        "auc": auc,
        "auc_from": "log_lambda" if "log_lambda" in table.columns else "rating",
        "d_prime": d_prime_of(auc) if 0 < auc < 1 else None,
        "absent": int(counts[0]),
        "present": int(counts[1]),
    }
    z = critical_value(confidence, df)
    if math.isinf(df):
        z += (z**3 + z) / (4 * max(counts.sum() - 2, 1))  # Student's t, to first order
    else:
        effect = variance / float(areas.independent[i]) if entry["se"] else None
        entry |= {"groups": int(areas.shared[i, i]), "df": df, "design_effect": effect}
        # The independent cases that these are worth: no fewer than the groups, nor more than all.
        worst = max(effect, design_effect_of_ranks(table)) if effect else math.inf
        counts = (counts / worst).clip(areas.effective[i], counts)
    if entry["se"] is None:
        return entry
    centres = [value]
    if not math.isinf(df) and (between := area_between_groups(table)) is not None:
        # A group of both classes moves the area through its square, whose tail is heavier.
        centres, z = [value, between], critical_value(confidence, max(df / 2, 1))
    if worth.min() >= 0 and worth.max() <= 1:
        settings = entry["se"] ** 2, float(z), float(counts.min()), worth.min() == 1
        limits = [limit for centre in centres for limit in bounded_interval(centre, *settings)]
        entry["ci"] = [min(limits), max(limits)]
    elif len(centres) > 1:
        entry["ci"] = [min(centres) - z * entry["se"], max(centres) + z * entry["se"]]
    return entry


def two_alternatives(table: Ratings, confidence: float = 0.9) -> dict[str, Any]:
    """The share `correct` that an observer would get in 2AFC trials, with its `se` and `ci`.

    A trial shows one case of each class, and the observer picks the one that it rates higher, by Λ
    if it has one. So the share is the AUC, whatever the utility.
    """
    detection = table.for_detection()
    entry = _observer(detection, estimate({"": detection}), 0, confidence)
    return {"correct": entry["auc"], "se": entry["se"], "ci": entry["ci"]}


def _remarks(entry: Mapping[str, Any], effective: np.ndarray) -> list[str]:
    grouped, remarks = "groups" in entry, []
    units, enough = ("groups", "10 groups of equal size") if grouped else ("cases", "20 cases")
    if entry["se"] is None:
        remarks.append(f"too few {units} for a variance, which needs two of each class.")
    elif entry["se"] == 0:
        steady = f"ratings or utilities that never vary{' between groups' if grouped else ''}"
        remarks.append(
            f"the standard error is zero because of "
            f"{'perfect separation' if entry['auc'] in (0, 1) else steady}; it does not mean that "
            "the area is certain."
        )
    elif effective.min() < (10 if grouped else 20):
        remarks.append(f"with under {enough} in a class, the interval is rough.")
    m, n = entry["absent"], entry["present"]
    by_chance = math.sqrt((m + n + 1) / (12 * m * n) * (entry.get("design_effect") or 1))
    if entry["auc"] < 0.5 - 2 * by_chance:
        remarks.append(
            "the AUC is well under 0.5, so the scale or the truth may be reversed; a higher rating "
            "must mean that a signal is more likely."
        )
    return remarks


def _difference(areas: Areas, i: int, j: int, confidence: float) -> dict[str, Any]:
    covariance, df = areas.covariance, float(min(areas.df[i], areas.df[j]))
    variance = covariance[i, i] + covariance[j, j] - 2 * covariance[i, j]
    if variance < ROUNDING * covariance[i, i]:
        variance = 0.0
    entry = contrast(float(areas.value[i] - areas.value[j]), variance, confidence, df)
    return entry | {"paired": bool(areas.shared[i, j])} | ({"df": df} if df < math.inf else {})


def band_factor(entry: Mapping[str, Any], confidence: float) -> float:
    """What multiplies a curve's pointwise standard error, for one entry of `observers`.

    That error is for independent cases, so clusters widen it as they widen the area's.
    """
    widening = math.sqrt(entry.get("design_effect") or 1)
    return critical_value(confidence, entry.get("df") or math.inf) * widening


def listed(names: Sequence[str], most: int = 4) -> str:
    more = f" and {len(names) - most + 1} others"
    return ", ".join(names) if len(names) <= most else ", ".join(names[: most - 1]) + more
