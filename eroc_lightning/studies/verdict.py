"""What a study shows: the answer, what contradicts it, and how to say both. No torch."""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.display.text import (
    Results,
    Rows,
    difference_rows,
    interval,
    level,
    number,
    observer_rows,
    printable,
    remarks,
    table,
)

_FALSE_ALARMS = 0.003
_LEAST_GAP = 0.002
NARROW = 0.01
"""With a bracket no wider than this, the ideal area is said to be known."""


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


def is_sound(bracket: Mapping[str, Any]) -> bool:
    return all(check["passed"] for check in bracket["calibration"].values())


def bounds(results: Results) -> list[str]:
    """The observers that may be called the bound: none, if a bracket leaves that in doubt."""
    bracket = results.get("bracket")
    if bracket and bracket["gap"]["value"] > NARROW:
        return []
    return [name for name, entry in results["observers"].items() if is_bound(entry)]


def answer(
    results: Results, ceiling: Mapping[str, Any] | None = None, staged: bool = False
) -> dict[str, Any]:
    """The bound; or else the range from the best observer to a ceiling; or that observer alone.

    Each observer's entry has a `family`. `ceiling` is an entry to use if none is among them.
    `staged` says whether the task has a stage.
    """
    observers = results["observers"]
    real = {name: entry for name, entry in observers.items() if entry["family"] != "ceiling"}
    sound, ideal = [name for name, entry in real.items() if is_bound(entry)], bounds(results)
    rejected = [n for n, entry in real.items() if entry["family"] == "bound" and not sound]
    best = sound[0] if sound else max(real, key=lambda n: real[n]["aeroc"], default=None)
    listed = next((e for e in observers.values() if e["family"] == "ceiling"), None)
    unlisted, ceiling = ceiling["warnings"] if ceiling else [], listed or ceiling
    found: dict[str, Any] = {"kind": "bound" if ideal else "bracket" if ceiling else "lower limit"}
    if best is None:
        found["kind"] = "upper limit"
    else:
        found |= {"observer": best, "aeroc": real[best]["aeroc"], "ci": real[best]["ci"]}
    if ceiling:
        found["ceiling"] = {key: ceiling[key] for key in ("aeroc", "se", "ci")} | {
            "warnings": unlisted
        }
    used = [real[best]] if best else []
    used += [listed] if listed and not ideal else []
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
    for own in (given.in_case_order() for given in ratings.values()):
        if own.group is None and not in_order:
            continue
        group = np.arange(len(own.case)) if own.group is None else own.group
        classes = [(_scores(own.rating[c]), group[c]) for c in (~own.present, own.present)]
        scores, groups = map(np.concatenate, zip(*classes, strict=True))
        index = np.unique(groups, return_inverse=True)[1]
        means = _scores(np.bincount(index, scores) / np.bincount(index))
        neighbours = max(neighbours, _significant(means[1:] * means[:-1]))
        (absent, first), (present, second) = classes
        if in_order and len(absent) == len(present):
            partners = max(partners, _significant((absent * present)[first != second]))
    grouped = any(own.group is not None for own in ratings.values())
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


_CALIBRATION = {"probability": "mean of Λ/(1+Λ)", "utility": "mean U, against that earned"}
_OF_RAW_DATA = (
    "The bound is that of the raw data, before the stage. A stage can only lose information, so "
    "its images may allow less."
)


def opening(results: Results) -> list[str]:
    """Empty for the results of releases that did not record them."""
    if "answer" not in results:
        return []
    found = results["answer"]
    if "checked" not in found:  # an earlier release's answer is read as a new one would be
        staged = any(entry.get("reads") == "images" for entry in results["observers"].values())
        found = answer(results, found.get("ceiling"), staged)
    bracket = results.get("bracket")
    # An exact bound among the observers says the same on all the cases, or has failed.
    if (
        bracket
        and is_sound(bracket)
        and not (bracket["exact"] and found["rejected"] + bounds(results))
    ):
        return [results["task"], *_bracketed(results, bracket), *[_OF_RAW_DATA] * found["staged"]]
    ceiling = found.get("ceiling", {}).get("aeroc")
    above = f"{number(ceiling, '.3f')} (a ceiling: the observer is told the true background)"
    if found["kind"] == "upper limit":
        claim = f"The bound is at most {above}."
    else:
        limits = f"{level(results)} {interval(found['ci'], '.3f')}"
        own = f"{found['aeroc']:.3f} ({found['observer']}; {limits})"
        none = "No exact bound was computed. It"
        if found["rejected"]:
            none = f"No bound was found: {' and '.join(found['rejected'])} failed. The ideal area"
        claim = {
            "bound": f"The bound is an AEROC of {own}.",
            "bracket": f"{none} lies between {own} and {above}.",
            "lower limit": f"{none} is at least that of the best observer, {own}.",
        }[found["kind"]]
    verdict = "Its checks passed." if found["checked"] else "No check applies to it."
    if not found["passed"]:
        verdict = f"{'' if found['rejected'] else 'ITS '}CHECKS FAILED; see the warnings."
    return [results["task"], f"{claim} {verdict}", *[_OF_RAW_DATA] * found["staged"]]


def _bracketed(results: Results, bracket: Mapping[str, Any]) -> list[str]:
    """The answer in words, with the bracket's width kept apart from the sampling error."""
    lower, upper, gap = bracket["lower"], bracket["upper"], bracket["gap"]
    limits = f"{level(results)} {interval([lower['ci'][0], upper['ci'][1]], '.3f')}"
    sample = f"{bracket['size']} + {bracket['size']} images"
    between = (
        f"between {lower['aeroc']:.3f} ({bracket['observer']}) and {upper['aeroc']:.3f} (chains "
        "that start at the truth)"
    )
    middle = f"The bound is an AEROC of {(lower['aeroc'] + upper['aeroc']) / 2:.3f}"
    verdict = "CHECKS FAILED; see the warnings." if results["warnings"] else "Its checks passed."
    if bracket["exact"]:
        return [f"{middle} (exact, on {sample}; {limits}). {verdict}"]
    if gap["value"] <= NARROW:
        return [
            f"{middle} ({limits}). {verdict}",
            f"It is known to within {max(gap['value'], 1e-4):.4f} ± {gap['se']:.4f}, whether or "
            f"not any chain has converged: it lies {between}. The rest of the interval is the "
            f"sampling error of {sample}.",
        ]
    return [
        f"The ideal observer's AEROC lies {between}. {verdict}",
        f"These limits are {gap['value']:.3f} ± {gap['se']:.3f} apart, too far to take either for "
        f"the ideal area. With the sampling error of {sample}, they give a {limits}.",
        f"To narrow them: {', and '.join(bracket['advice'])}.",
    ]


def check_rows(results: Results) -> Rows:
    """One row for each check on each observer, or none at all."""
    rows: Rows = []
    checked = list(results["observers"].items())
    if (bracket := results.get("bracket")) and not (bracket["exact"] and bounds(results)):
        checked.append(("the bracket", bracket))
    for name, entry in checked:
        rows += ([name, *row] for row in _checks(entry, level(results)))
    return [["observer", "check", "found", "expected", "result"], *rows] if rows else []


def _checks(entry: dict[str, Any], confidence: str) -> Rows:
    found, rows = entry.get("diagnostics", {}), []
    if found.get("sampler") == "exact":
        rows.append(["integral over θ", "exact, no chain", "", ""])
    if "r_hat" in found:
        share, error = found["unconverged_share"], found["monte_carlo_error"]
        r_hat, ess, tolerance = found["r_hat"], found["ess"], found.get("tolerance")
        rows += [
            ["images unconverged", f"{share:.1%}", "at most 2%", _result(share <= 0.02)],
            [
                "Monte Carlo error of the area",
                f"{error:.4f}",
                f"about {tolerance:.4f}" if tolerance else "",
                "",
            ],
            [
                "R-hat: median, 99th percentile",
                f"{r_hat['median']:.3f}, {r_hat['p99']:.3g}",
                "near 1",
                "",
            ],
            ["effective samples: median, least", f"{ess['median']:.0f}, {ess['min']:.0f}", "", ""],
        ]
    if exact := found.get("exact_d_prime"):
        limits = f"{exact['estimate']:.2f} ({interval(exact['ci'], '.2f')})"
        rows.append([f"fully trained d', exact {confidence}", limits, "", ""])
    for check, result in entry.get("calibration", {}).items():
        mean = f"{result['mean']:.4f} ± {result['se']:.4f}"
        rows.append(
            [_CALIBRATION[check], mean, f"{result['target']:.4f}", _result(result["passed"])]
        )
    return rows


def _result(passed: bool) -> str:
    return "passed" if passed else "FAILED"


def run_for_terminal(results: Results) -> str:
    """The answer, the areas, and whatever needs attention. The report has the rest."""
    best, entries = results.get("answer", {}).get("observer"), results["observers"]
    # A shortfall already sets an observer against the best there can be.
    others = [n for n, e in entries.items() if best and n != best and "shortfall" not in e]
    against = results | {"differences": [paired(results, name, best) for name in others]}
    checks = check_rows(results)
    failed = [row for row in checks if row[-1] == _result(False)]
    tables = (
        observer_rows(results),
        others and difference_rows(against),
        failed and checks[:1] + failed,
    )
    blocks = [
        "\n".join(map(printable, opening(results))),
        *(table(t) for t in tables if t),
        remarks(results),
    ]
    return "\n\n".join(filter(None, blocks))
