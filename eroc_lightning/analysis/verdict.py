"""Reads a study's comparison: the answer, each observer's share of it, and what contradicts it."""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from eroc_lightning.analysis.ratings import Ratings

Results = dict[str, Any]
_FALSE_ALARMS = 0.003
_LEAST_GAP = 0.002


def paired(results: Results, a: str, b: str) -> dict[str, Any]:
    """The entry of `differences` for a − b, whichever way round it is stored."""
    for entry in results["differences"]:
        if (entry["a"], entry["b"]) == (a, b):
            return entry
        if (entry["b"], entry["a"]) == (a, b):
            limits = entry["ci"] and [-limit for limit in reversed(entry["ci"])]
            return entry | {"a": a, "b": b, "difference": -entry["difference"], "ci": limits}
    raise KeyError((a, b))


def share(results: Results, name: str, whole: str) -> dict[str, Any] | None:
    """The ratio r of two areas, with Var r = (V_aa − 2r·V_ab + r²·V_bb) / b²."""
    observers, covariance = results["observers"], results["covariance"]
    i, j = (list(observers).index(n) for n in (name, whole))
    part, total = observers[name], observers[whole]
    if part["se"] is None or total["se"] is None or total["aeroc"] <= 4 * total["se"]:
        return None
    ratio = part["aeroc"] / total["aeroc"]
    variance = covariance[i][i] - 2 * ratio * covariance[i][j] + ratio**2 * covariance[j][j]
    se, difference = math.sqrt(max(variance, 0)) / total["aeroc"], paired(results, name, whole)
    # The difference's interval has the right quantile, also where cases are clustered.
    z = (
        (difference["ci"][1] - difference["difference"]) / difference["se"]
        if difference["se"]
        else 0
    )
    return {"value": ratio, "se": se, "ci": [ratio - z * se, ratio + z * se]}


def beaten(results: Results, name: str, rivals: list[str]) -> list[str]:
    """The rivals whose area is above this observer's by more than chance allows."""
    z = NormalDist().inv_cdf(1 - _FALSE_ALARMS / max(len(rivals), 1))
    gaps = {rival: paired(results, rival, name) for rival in rivals}
    return [
        rival
        for rival, gap in gaps.items()
        if gap["se"] is not None and gap["difference"] > max(z * gap["se"], _LEAST_GAP)
    ]


def is_bound(entry: Mapping[str, Any]) -> bool:
    """Whether an observer is meant to be ideal, and no check or rival has said otherwise."""
    return entry.get("family") == "bound" and not entry.get("warnings")


def answer(
    results: Results, ceiling: Mapping[str, Any] | None = None, staged: bool = False
) -> dict[str, Any]:
    """The bound; or else the bracket from the best observer to a ceiling; or that observer alone.

    Each observer's entry has a `family`. `ceiling` is an entry to use if none is among them.
    `staged` says whether the task has a stage.
    """
    observers = results["observers"]
    real = {name: entry for name, entry in observers.items() if entry["family"] != "ceiling"}
    bounds = [name for name, entry in real.items() if is_bound(entry)]
    rejected = [n for n, entry in real.items() if entry["family"] == "bound" and not bounds]
    best = bounds[0] if bounds else max(real, key=lambda n: real[n]["aeroc"], default=None)
    listed = next((e for e in observers.values() if e["family"] == "ceiling"), None)
    unlisted, ceiling = ceiling["warnings"] if ceiling else [], listed or ceiling
    found: dict[str, Any] = {"kind": "bound" if bounds else "bracket" if ceiling else "lower limit"}
    if best is None:
        found["kind"] = "upper limit"
    else:
        found |= {"observer": best, "aeroc": real[best]["aeroc"], "ci": real[best]["ci"]}
    if ceiling:
        found["ceiling"] = {key: ceiling[key] for key in ("aeroc", "se", "ci")} | {
            "warnings": unlisted
        }
    used = [real[best]] if best else []
    used += [listed] if listed and not bounds else []
    failed = rejected or results["warnings"] or any(entry["warnings"] for entry in used)
    return found | {
        "passed": not failed,
        "checked": any(e.get("calibration") or "r_hat" in e.get("diagnostics", {}) for e in used),
        "rejected": rejected,
        "staged": staged,
    }


def dependence(ratings: Mapping[str, Ratings], in_order: bool = True) -> list[str]:
    """Warnings if cases or groups that are taken to be independent have correlated ratings.

    Cases that were drawn at random are not `in_order`, but their groups still are.
    """
    neighbours, partners = 0.0, 0.0
    for table in (table.in_case_order() for table in ratings.values()):
        if table.group is None and not in_order:
            continue
        group = np.arange(len(table.case)) if table.group is None else table.group
        classes = [(_scores(table.rating[c]), group[c]) for c in (~table.present, table.present)]
        scores, groups = map(np.concatenate, zip(*classes, strict=True))
        index = np.unique(groups, return_inverse=True)[1]
        means = _scores(np.bincount(index, scores) / np.bincount(index))
        neighbours = max(neighbours, _significant(means[1:] * means[:-1]))
        (absent, first), (present, second) = classes
        if in_order and len(absent) == len(present):
            partners = max(partners, _significant((absent * present)[first != second]))
    grouped = any(table.group is not None for table in ratings.values())
    return [
        f"Neighbouring {'groups' if grouped else 'images'}' ratings are correlated (r = "
        f"{neighbours:.2f}), so the intervals are too narrow. Say which images share a patient or "
        "a scan with task.groups."
    ] * (neighbours > 0) + [
        f"Absent and present images of the same number have correlated ratings (r = {partners:.2f})"
        ": they share their noise or background. Give each pair one name in a task.groups table."
    ] * (partners > 0)


def _scores(rating: np.ndarray) -> np.ndarray:
    """Ranks of zero mean and unit variance, with ties equal."""
    ranked = np.sort(rating)
    ranks = np.searchsorted(ranked, rating) + np.searchsorted(ranked, rating, "right")
    return (ranks - ranks.mean()) / (ranks.std() or 1)


def _significant(products: np.ndarray) -> float:
    """The correlation, if it is both real and large enough to matter; else 0."""
    r = products.mean() if len(products) else 0.0
    return float(r) if r > max(0.1, 3.2 / math.sqrt(max(len(products), 1))) else 0.0
