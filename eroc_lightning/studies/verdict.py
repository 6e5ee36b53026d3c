"""What a study shows: the answer, what contradicts it, and how to say both. No torch."""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.display.text import (
    Results,
    Rows,
    brief_estimation,
    difference_rows,
    interval,
    level,
    number,
    observer_rows,
    paragraphs,
    remarks,
    sentences,
    table,
)
from eroc_lightning.legacy.answers import stored_answer

_FALSE_ALARMS = 0.003
_LEAST_GAP = 0.002
NARROW = 0.01
"""With a bracket no wider than this, the ideal area is said to be known."""
FEWEST_REAL_IMAGES = 20
"""With fewer, the realism check could miss a large difference, and so does not pass."""
SAME_POWER = 0.05
"""Spectra that lie this near each other count as the same."""
_CALIBRATION = {"probability": "mean of Λ/(1+Λ)", "utility": "mean U, against that earned"}
_RESULTS = {True: "passed", False: "FAILED", None: ""}
_OF_RAW_DATA = (
    "The bound is that of the raw data, before the stage. A stage can only lose information, so "
    "its images may allow less."
)


class Check(NamedTuple):
    """A row of the table of checks. A figure that is only reported has no `passed`."""

    name: str
    found: str
    expected: str = ""
    passed: bool | None = None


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
    z = (difference["ci"][1] - difference["difference"]) / (difference["se"] or math.inf)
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


def _of_family(results: Results, family: str) -> list[str]:
    return [name for name, entry in results["observers"].items() if entry.get("family") == family]


def _real(results: Results) -> list[str]:
    """The observers that see only the image."""
    return [name for name in results["observers"] if name not in _of_family(results, "ceiling")]


def _unchallenged(results: Results) -> list[str]:
    """The observers that are meant to be ideal, and have no warning that says otherwise."""
    return [n for n in _of_family(results, "bound") if not results["observers"][n]["warnings"]]


def is_sound(bracket: Mapping[str, Any]) -> bool:
    return all(check["passed"] for check in bracket["calibration"].values())


def _is_wide(results: Results) -> bool:
    return "bracket" in results and results["bracket"]["gap"]["value"] > NARROW


def bounds(results: Results) -> list[str]:
    """The observers that may be called the bound: none, if a bracket leaves that in doubt."""
    return [] if _is_wide(results) else _unchallenged(results)


def wide_bracket(results: Results) -> list[str]:
    """A sentence, if the bracket is too wide for an ideal observer to be called the bound."""
    ideal = _of_family(results, "bound")
    if not (ideal and _is_wide(results)):
        return []
    bracket = results["bracket"]
    return [
        f"The bracket's limits are {bracket['gap']['value']:.3f} apart, so the area of {ideal[0]} "
        f"is only a lower limit on the bound. {_how_to_narrow(bracket)}"
    ]


def _how_to_narrow(bracket: Mapping[str, Any]) -> str:
    easier = "" if "pilot" in bracket else f" With bracket.gap={NARROW}, the run chooses for you."
    return f"To narrow them: {', and '.join(bracket['advice'])}.{easier}"


def answer(
    results: Results,
    ceiling: Mapping[str, Any] | None = None,
    staged: bool = False,
    generated: bool = False,
) -> dict[str, Any]:
    """The bound; or else the range from the best observer to a ceiling; or that observer alone.

    `ceiling` is an entry to use if none is among the observers. `staged` says whether the task has
    a stage, and `generated` whether its backgrounds come from a generator.
    """
    observers, ideal = results["observers"], _unchallenged(results)
    rejected = [] if ideal else _of_family(results, "bound")
    highest = max(_real(results), key=lambda name: observers[name]["aeroc"], default=None)
    best, listed = ideal[0] if ideal else highest, _of_family(results, "ceiling")[:1]
    found: dict[str, Any] = {"kind": "upper limit"}
    if best is not None:
        kind = "bound" if bounds(results) else "bracket" if listed or ceiling else "lower limit"
        found = {"kind": kind, "observer": best} | {k: observers[best][k] for k in ("aeroc", "ci")}
    if top := observers[listed[0]] if listed else ceiling:
        found["ceiling"] = {key: top[key] for key in ("aeroc", "se", "ci")}
        found["ceiling"]["warnings"] = ceiling["warnings"] if ceiling else []

    used = [name for name in (best, *([] if bounds(results) else listed)) if name is not None]
    checks = [check for name in used for check in _observer_checks(results, name)]
    others = [check for name in rejected for check in _observer_checks(results, name)]
    others += _bracket_checks(results) + _realism_checks(results.get("realism"))
    return found | {
        "passed": all(check.passed is not False for check in checks + others),
        "checked": any(check.passed is not None for check in checks),
        "warned": any([rejected, results["warnings"], *(observers[n]["warnings"] for n in used)]),
        "rejected": rejected,
        "staged": staged,
        "generated": generated,
    }


def opening(results: Results) -> list[str]:
    """The task and the answer, in words. The bracket leads, where it has more to say."""
    if not (stored := stored_answer(results)):
        return []
    found = answer(results, stored.get("ceiling"), stored["staged"])
    realism = results.get("realism")
    if bracket := _leading_bracket(results):
        (claim, *more), top = _by_bracket(results, bracket)
        verdict = _verdict(found | {"checked": True})
        if not found["passed"] and (not realism or realism["passed"]):
            verdict = "The bracket passed its checks, but an observer did not; see the warnings."
    else:
        (claim, *more), top = _by_observers(results, found)
        verdict = _verdict(found)
    if stored["generated"]:
        claim = f"For the generator's images, and not for real ones: {claim[0].lower()}{claim[1:]}"
        more = [_of_the_model(realism), *more]
    lines = [results["task"], f"{claim} {verdict}", *more, *_above(results, top)]
    return [*lines, _OF_RAW_DATA] if found["staged"] else lines


def first_answer(results: Results, images: int) -> list[str]:
    """In brief, from a first block of so many `images` of each class, and with its warnings."""
    size = bracket["size"] if (bracket := _leading_bracket(results)) else images
    lines = [f"From the first {size} + {size} images: {opening(results)[1]}"]
    if results["answer"]["staged"]:
        lines.append(_OF_RAW_DATA)
    own = (
        f"{n}: {line}" for n, entry in results["observers"].items() for line in entry["warnings"]
    )
    return lines + [f"Warning: {line}" for line in (*results["warnings"], *own)]


def _leading_bracket(results: Results) -> Mapping[str, Any] | None:
    """An exact bound among the observers says the same on all the cases, or has failed."""
    bracket = results.get("bracket")
    if bracket and is_sound(bracket) and not (bracket["exact"] and _of_family(results, "bound")):
        return bracket
    return None


def _of_the_model(realism: Mapping[str, Any] | None) -> str:
    whose = "bound is the model's, and not the real stack's, which may be higher or lower."
    if realism is None:
        return f"The {whose} To compare their images, set task.background.reference."
    if realism["passed"]:
        return f"The realism check passed, on {realism['images']} real images. Even so, the {whose}"
    return f"THE REALISM CHECK FAILED. The {whose}"


def unrealistic(realism: Mapping[str, Any]) -> list[str]:
    """A warning, if the realism check failed."""
    failed = [
        f"{check.name} ({check.found})" for check in _realism_checks(realism) if not check.passed
    ]
    if not failed:
        return []
    return [
        f"The generator fails the realism check on: {'; '.join(failed)}. These results are the "
        "model's, and not the real stack's. For a lower limit on that, use task=inserted."
    ]


class _Top(NamedTuple):
    """The highest area that an answer allows, and what it calls that."""

    name: str
    aeroc: float
    se: float | None


def _by_observers(results: Results, found: Mapping[str, Any]) -> tuple[list[str], _Top | None]:
    top, above = None, ""
    if ceiling := found.get("ceiling"):
        top = _Top("the ceiling", ceiling["aeroc"], ceiling["se"])
        above = f"{top.aeroc:.3f} (a ceiling: the observer is told the true background)"
    if found["kind"] == "upper limit":
        return [f"The bound is at most {above}."], top
    limits = f"{level(results)} {interval(found['ci'], '.3f')}"
    own = f"{found['aeroc']:.3f} ({found['observer']}; {limits})"
    if found["kind"] == "bound":
        se = results["observers"][found["observer"]]["se"]
        return [f"The bound is an AEROC of {own}."], _Top("the bound", found["aeroc"], se)
    none = "No exact bound was computed. It"
    if rejected := " and ".join(found["rejected"]):
        none = f"No bound was found: {rejected} got a warning. The ideal area"
    if found["kind"] == "bracket":
        return [f"{none} lies between {own} and {above}."], top
    return [f"{none} is at least that of the best observer, {own}."], None


def _by_bracket(results: Results, bracket: Mapping[str, Any]) -> tuple[list[str], _Top | None]:
    """The bracket's width is kept apart from the sampling error."""
    lower, upper, gap = bracket["lower"], bracket["upper"], bracket["gap"]
    limits = f"{level(results)} {interval([lower['ci'][0], upper['ci'][1]], '.3f')}"
    sample = f"{bracket['size']} + {bracket['size']} images"
    between = (
        f"between {lower['aeroc']:.3f} ({bracket['observer']}) and {upper['aeroc']:.3f} (chains "
        "that start at the truth)"
    )
    if _is_wide(results):
        return [
            f"The ideal observer's AEROC lies {between}, with a {limits}.",
            f"These limits are {gap['value']:.3f} ± {gap['se']:.3f} apart, too far to take either "
            f"for the ideal area. The interval adds the sampling error of {sample}.",
            _how_to_narrow(bracket),
        ], _Top("the upper limit", upper["aeroc"], upper["se"])
    top = _Top("the bound", (lower["aeroc"] + upper["aeroc"]) / 2, upper["se"])
    if bracket["exact"]:
        return [f"The bound is an AEROC of {top.aeroc:.3f} (exact, on {sample}; {limits})."], top
    return [
        f"The bound is an AEROC of {top.aeroc:.3f} ({limits}).",
        f"It is known to within {max(gap['value'], 1e-4):.4f} ± {gap['se']:.4f}, whether or not "
        f"any chain has converged: it lies {between}. The rest of the interval is the sampling "
        f"error of {sample}.",
    ], top


def _verdict(found: Mapping[str, Any]) -> str:
    if not found["passed"]:
        return f"{'' if found['rejected'] else 'ITS '}CHECKS FAILED; see the warnings."
    checks = "Its checks passed" if found["checked"] else "No check applies to it"
    return f"{checks}, but see the warnings." if found["warned"] else f"{checks}."


def _above(results: Results, top: _Top | None) -> list[str]:
    """Why rows of the table are higher than the answer allows."""
    if top is None:
        return []
    z, chance = NormalDist().inv_cdf(1 - _FALSE_ALARMS), {}
    for name in _real(results):
        entry = results["observers"][name]
        if round(entry["aeroc"], 3) > round(top.aeroc, 3):
            spread = math.hypot(entry["se"] or 0, top.se or 0) or math.inf
            chance[name] = entry["aeroc"] - top.aeroc < z * spread
    reasons = {
        True: "by chance: each figure is an estimate, with a sampling error of its own",
        False: "by more than sampling error is likely to cause. Try another seed; if it stays "
        "there, the task does not describe the images",
    }
    return [
        f"The area of {' and of '.join(names)} lies above {top.name} {reason}."
        for lucky, reason in reasons.items()
        if (names := [name for name in chance if chance[name] == lucky])
    ]


def check_rows(results: Results, failed_only: bool = False) -> Rows:
    """One row for each check on each observer and on the bracket, or none at all."""
    checks = [(n, check) for n in results["observers"] for check in _observer_checks(results, n)]
    checks += [("the bracket", check) for check in _bracket_checks(results)]
    checks += [("the generator", check) for check in _realism_checks(results.get("realism"))]
    checks = [(name, check) for name, check in checks if check.passed is False or not failed_only]
    rows = [[name, *check[:3], _RESULTS[check.passed]] for name, check in checks]
    return [["observer", "check", "found", "expected", "result"], *rows] if rows else []


def _bracket_checks(results: Results) -> list[Check]:
    """An exact bound among the observers has had the same checks, on more cases."""
    bracket = results.get("bracket")
    return _calibration(bracket) if bracket and not (bracket["exact"] and bounds(results)) else []


def _realism_checks(realism: Mapping[str, Any] | None) -> list[Check]:
    if not realism:
        return []
    images, area, spectrum = realism["images"], realism["area"], realism["spectrum"]
    areas = f"{area['generator']['aeroc']:.3f}, {area['reference']['aeroc']:.3f}"
    ratios = " ".join(f"{band['ratio']:.2f}" for band in spectrum["bands"])
    classifier, enough = realism["classifier"], images >= FEWEST_REAL_IMAGES
    return [
        Check("real images or patients", str(images), f"at least {FEWEST_REAL_IMAGES}", enough),
        Check("SLO's AEROC: generated, real", areas, "equal", area["passed"]),
        Check("power over the real, coarse to fine", ratios, "1", spectrum["passed"]),
        Check("AUC of telling them apart", f"{classifier['auc']:.3f}", "0.5", classifier["passed"]),
    ]


def _observer_checks(results: Results, name: str) -> list[Check]:
    entry, checks = results["observers"][name], []
    found = entry.get("diagnostics", {})
    if found.get("sampler") == "exact":
        checks.append(Check("integral over θ", "exact, no chain"))
    if "r_hat" in found:
        unconverged, r_hat, ess = found["unconverged_share"], found["r_hat"], found["ess"]
        aim = f"about {found['tolerance']:.4f}" if found.get("tolerance") else ""
        agreement = f"{r_hat['median']:.3f}, {r_hat['p99']:.3g}"
        checks += [
            Check("images unconverged", f"{unconverged:.1%}", "at most 2%", unconverged <= 0.02),
            Check("Monte Carlo error of the area", f"{found['monte_carlo_error']:.4f}", aim),
            Check("R-hat: median, 99th percentile", agreement, "near 1"),
            Check("effective samples: median, least", f"{ess['median']:.0f}, {ess['min']:.0f}"),
        ]
    if exact := found.get("exact_d_prime"):
        limits = f"{exact['estimate']:.2f} ({interval(exact['ci'], '.2f')})"
        checks.append(Check(f"fully trained d', exact {level(results)}", limits))
    if spread := entry.get("variance_of_u"):
        checks.append(Check("variance of U(g)", f"{spread['value']:.4f} ± {number(spread['se'])}"))
    if entry.get("family") in ("bound", "ceiling"):
        rivals = [rival for rival in _real(results) if rival != name]
        if winners := beaten(results, name, rivals):
            checks.append(Check("significantly beaten by", ", ".join(winners), "none", False))
    return checks + _calibration(entry)


def _calibration(entry: Mapping[str, Any]) -> list[Check]:
    checks = []
    for name, check in entry.get("calibration", {}).items():
        found = f"{check['mean']:.4f} ± {check['se']:.4f}"
        checks.append(Check(_CALIBRATION[name], found, f"{check['target']:.4f}", check["passed"]))
    return checks


def run_for_terminal(results: Results) -> str:
    """The answer, the areas, and whatever needs attention. The report has the rest."""
    best, entries = (stored_answer(results) or {}).get("observer"), results["observers"]
    blocks = [sentences(opening(results)), table(observer_rows(results))]
    # A shortfall already sets an observer against the best there can be.
    if best and (others := [n for n, e in entries.items() if n != best and "shortfall" not in e]):
        against = [paired(results, name, best) for name in others]
        blocks.append(table(difference_rows(results | {"differences": against})))
    blocks.append(brief_estimation(results))
    if failed := check_rows(results, failed_only=True):
        blocks.append(table(failed))
    return paragraphs(*blocks, remarks(results))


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
    found, grouped = [], any(own.group is not None for own in ratings.values())
    if neighbours:
        found.append(
            f"Neighbouring {'groups' if grouped else 'images'}' ratings are correlated (r = "
            f"{neighbours:.2f}), so the intervals are too narrow. Say which images share a patient "
            "or a scan with task.groups."
        )
    if partners:
        found.append(
            "Absent and present images of the same number have correlated ratings (r = "
            f"{partners:.2f}): they share their noise or background. Give each pair one name in a "
            "task.groups table."
        )
    return found


def _scores(rating: np.ndarray) -> np.ndarray:
    """Ranks of zero mean and unit variance, with ties equal."""
    ranked = np.sort(rating)
    ranks = np.searchsorted(ranked, rating) + np.searchsorted(ranked, rating, "right")
    return (ranks - ranks.mean()) / (ranks.std() or 1)


def _significant(products: np.ndarray) -> float:
    """The correlation, if it is both real and large enough to matter; else 0."""
    r = products.mean() if len(products) else 0.0
    return float(r) if r > max(0.1, 3.2 / math.sqrt(max(len(products), 1))) else 0.0
