"""The head of a run's report: the task, the answer, and the checks behind it."""

from typing import Any

from eroc_lightning.analysis.verdict import answer, paired
from eroc_lightning.report.text import (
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


def check_rows(results: Results) -> Rows:
    """One row for each check on each observer, or none at all."""
    rows: Rows = []
    for name, entry in results["observers"].items():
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
    """The answer, the areas, each observer against the best, the checks, and any remarks."""
    best = results.get("answer", {}).get("observer")
    others = [name for name in results["observers"] if best and name != best]
    against = results | {"differences": [paired(results, name, best) for name in others]}
    tables = observer_rows(results), difference_rows(against) if others else [], check_rows(results)
    blocks = [
        "\n".join(map(printable, opening(results))),
        *(table(t) for t in tables if t),
        remarks(results),
    ]
    return "\n\n".join(filter(None, blocks))
