"""A reader study's results, and a planned study's size, for the terminal."""

import math
from typing import Any

from eroc_lightning.display import text
from eroc_lightning.display.text import Results, Rows, number, p_value, sentences, table


def study_for_terminal(results: Results) -> str:
    """Modalities if there are any, or else observers; then the verdicts on non-inferiority."""
    if "alternatives" in results:
        estimates, tables, measure = "", _shares(results), "share"
    else:
        tables = _modalities(results) if "modalities" in results else text.for_terminal(results)
        estimates, measure = text.estimation(results), "area"
    verdicts = (_verdict(test, measure) for test in results.get("non_inferiority", []))
    return text.paragraphs(estimates, tables, sentences(verdicts))


def _modalities(results: Results) -> str:
    level = text.level(results)
    areas = [["modality", "readers", "AEROC", "SE", "df", level, "AUC"]]
    for name, entry in results["modalities"].items():
        figures = [number(entry["aeroc"]), *_spread(entry), number(entry["auc"])]
        areas.append([name, str(len(entry["readers"])), *figures])
    return _with_comparisons(results, areas, "AEROC")


def _shares(results: Results) -> str:
    level, count = text.level(results), results["alternatives"]
    rows = [["modality", "readers", "trials", "correct", "SE", "df", level, "d'", level, "as 2AFC"]]
    for name, entry in results["modalities"].items():
        low, high = entry["d_prime_ci"] or (None, None)
        ends = [-math.inf if low is None else low, math.inf if high is None else high]
        row = [name, str(len(entry["readers"])), str(entry["trials"]), number(entry["correct"])]
        limits = text.interval(entry["ci"] and ends, ".2f")
        row += [*_spread(entry), number(entry["d_prime"], ".2f"), limits]
        rows.append([*row, number(entry["auc"])])
    if count == 2:
        rows = [row[:-1] for row in rows]
    title = f"Forced choice among {count} alternatives. Guessing gets {1 / count:.3g} correct."
    return text.paragraphs(title, _with_comparisons(results, rows, "correct"))


def _with_comparisons(results: Results, areas: Rows, measure: str) -> str:
    differences = [["difference", measure, "SE", "df", text.level(results), "p"]]
    for entry in results["modality_differences"]:
        figures = [number(entry["difference"], "+.4f"), *_spread(entry), p_value(entry["p"])]
        differences.append([f"{entry['a']} - {entry['b']}", *figures])
    return text.paragraphs(
        table(_reader_rows(results, measure)),
        _components(results["variance_components"]),
        table(areas),
        table(differences) if differences[1:] else "",
        sentences([_global_test(results["global_test"])]) if differences[2:] else "",
        sentences(results["notes"], "Note: "),
    )


def _spread(entry: dict[str, Any]) -> list[str]:
    return [number(entry["se"]), number(entry["df"], ".1f"), text.interval(entry["ci"])]


def _reader_rows(results: Results, measure: str) -> Rows:
    panels = [entry["readers"] for entry in results["modalities"].values()]
    readers = dict.fromkeys(reader for panel in panels for reader in panel)
    rows = [[r, *(number(panel[r]) if r in panel else "" for panel in panels)] for r in readers]
    title = f"{'share' if measure == 'correct' else measure} of reader"
    return [[title, *results["modalities"]], *rows]


def _components(components: dict[str, float | None] | None) -> str:
    known = [f"{name} {size:.3g}" for name, size in (components or {}).items() if size is not None]
    return f"Variance components: {', '.join(known)}." if known else ""


def _global_test(test: dict[str, Any] | None) -> str:
    if not test or test["f"] is None:
        return ""
    first, second = test["df"]
    return (
        f"Test that {', '.join(test['modalities'])} are all equal: "
        f"F({first}, {f'{second:.1f}' if second else '∞'}) = {test['f']:.2f}, "
        f"p {p_value(test['p'])}. The p of each pair is not corrected for multiplicity."
    )


def _verdict(test: dict[str, Any], measure: str) -> str:
    new, reference, margin = test["new"], test["reference"], test["margin"]
    if test["non_inferior"] is None:
        return f"Whether {new} is non-inferior to {reference} cannot be tested without a variance."
    verdict, loss = ("is", "is") if test["non_inferior"] else ("is not shown to be", "cannot be")
    return (
        f"{new} {verdict} non-inferior to {reference}: that its {measure} is lower by {margin:g} "
        f"or more {loss} ruled out. The difference {new} - {reference} is "
        f"{test['difference']:+.4f}, with lower limit {test['lower']:+.4f} (one-sided p "
        f"{p_value(test['p'])}, at level {test['alpha']:g})."
    )


def size_for_terminal(plan: dict[str, Any]) -> str:
    curve = [[str(point["cases"]), f"{point['power']:.3f}"] for point in plan["power_curve"][::2]]
    panels = [[str(row["readers"]), number(row["cases"], "d")] for row in plan["by_readers"]]
    return text.paragraphs(
        table([["cases", "power"], *curve]),
        table([["readers", f"cases for {plan['wanted_power']:g}"], *panels]) if panels else "",
        sentences([_pilot(plan["pilot"]), _goal(plan), _answer(plan)]),
        sentences(plan["notes"], "Note: "),
    )


def _pilot(pilot: dict[str, Any]) -> str:
    readers = f"{pilot['readers']} readers and " if pilot["readers"] > 1 else ""
    return (
        f"In the pilot, with {readers}{pilot['cases']} cases, {pilot['a']} - {pilot['b']} is "
        f"{pilot['difference']:+.4f}. The plan takes its SE as {pilot['se']:.4f}, with no source "
        "of variance counted below 0."
    )


def _goal(plan: dict[str, Any]) -> str:
    a, b, level = plan["pilot"]["a"], plan["pilot"]["b"], f"at level {plan['alpha']:g}"
    if plan["margin"] is None:
        return f"The test is two-sided {level}, for a true difference of {abs(plan['effect']):g}."
    return (
        f"The test is one-sided {level}, that {b} is non-inferior to {a} by a margin of "
        f"{plan['margin']:g}, when {b} - {a} is truly {plan['effect']:g}."
    )


def _answer(plan: dict[str, Any]) -> str:
    if plan["cases"] is None:
        return ""
    readers = f"{plan['readers']} readers and " if plan["readers"] else ""
    groups = f", in {plan['groups']} groups" if plan["groups"] else ""
    return (
        f"{readers}{plan['cases']} cases ({plan['absent']} absent and {plan['present']} present"
        f"{groups}) give a power of {plan['power']:.3f}."
    )
