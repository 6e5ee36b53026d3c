"""Thresholds in words, as a table, and as CSV."""

from pathlib import Path
from typing import Any

from eroc_lightning.display import text
from eroc_lightning.display.text import Results, Rows
from eroc_lightning.tables.columns import write_csv
from eroc_lightning.thresholds.points import MEASURES

Entry = dict[str, Any]
_WARNED = " IT HAS WARNINGS."


def _figure(value: float, digits: int = 3) -> str:
    """To so many digits, with no exponent for a number such as 1250."""
    return f"{float(f'{value:.{digits}g}'):g}"


def _digits(value: float | None, limits: list[float | None], least: int) -> int:
    """Enough to tell a value and its limits apart."""
    figures = {figure for figure in (value, *limits) if figure is not None}
    enough = (n for n in range(least, 7) if len({_figure(f, n) for f in figures}) == len(figures))
    return next(enough, least)


def _limits(limits: list[float | None], digits: int = 3) -> str:
    low, high = (limit if limit is None else _figure(limit, digits) for limit in limits)
    if low and high:
        return f"{low} to {high}"
    return f"at least {low}" if low else f"at most {high}" if high else "n/a"


def _estimate(value: float, limits: list[float | None], least: int) -> tuple[str, str]:
    digits = _digits(value, limits, least)
    words = _limits(limits, digits)
    if limits == [None, None]:
        words = "no interval"
    elif None in limits:
        words += f"; the interval is open {'below' if limits[0] is None else 'above'}"
    return _figure(value, digits), words


def _threshold(entry: Entry, results: Results) -> str:
    name, along, status, ci = entry["name"], results["along"], entry["status"], entry["ci"]
    measure = MEASURES[results["measure"]]
    goal = f"{measure} {text.number(entry['level'], '.4g')}"
    span = f"{along} from {entry['range'][0]:g} to {entry['range'][1]:g}"
    if status == "found":
        value, limits = _estimate(entry["value"], ci, 3)
        verb = "reaches" if entry["rises"] else "falls to"
        words = f"{name} {verb} {goal} at {along}={value} ({limits})."
        if entry["shape"] == "not monotone":
            words += " Its curve is not monotone, but crosses once."
        return words
    if status in ("exceeded", "not reached"):
        side = "stays above" if status == "exceeded" else "does not reach"
        words = f"{name} {side} {goal} for {span}."
        if entry["shape"] == "not monotone":
            return f"{words} Its curve is not monotone."
        if entry["shape"] == "flat":
            words += " It shows no clear change over that range."
        if entry["shape"] == "levels off" and status == "not reached":
            words += " Its curve levels off, so it may never do so."
        if ci == [None, None]:
            return f"{words} The data set no limit on the threshold."
        return f"{words} The threshold, if there is one, is {_limits(ci)}."
    known = "" if ci == [None, None] else f" (the threshold is {_limits(ci)})"
    return {
        "reference": f"{name} sets the level: {goal} at {along}={entry['value'] or 0:g}.",
        "reference perfect": f"{name} has no level to reach: the reference is perfect on these "
        "cases, so its true performance is unknown. Add cases, or match it at another setting.",
        "reference at chance": f"{name} has no level to reach: these cases cannot tell the "
        "reference from chance. Add cases, or match it at another setting.",
        "one point": f"{name} was measured at only one {along}, so it has no threshold.",
        "not monotone": f"{name} is not monotone, so it has no single threshold. It crosses {goal} "
        f"near {along}={' and '.join(map(_figure, entry['crossings']))}.",
        "unresolved": f"{name} cannot be told from {goal} well enough to place a crossing, for "
        f"{span}{known}. Add cases, or widen the range.",
    }[status]


def _ratio(entry: Entry, results: Results) -> str:
    noun = results["along"].rpartition(".")[2]
    name, reference, ci = entry["name"], entry["reference"], entry["ci"]
    verb = "allows" if entry["rises"] is False else "needs"
    if entry["ratio"] is not None:
        value, limits = _estimate(entry["ratio"], ci, 2)
        amount = f"{value} {'of' if entry['ratio'] <= 1 else 'times'} the {noun} ({limits})"
        return f"{name} {verb} {amount}, compared with {reference}."
    if entry["status"] == "limit":
        return (
            f"{name} {verb} {_limits(ci, 2)} times the {noun}, compared with {reference}. The data "
            "give no single ratio."
        )
    reason = {
        "reference flat": f"these cases do not show that {reference} changes steadily with the "
        f"{noun}, so it may do as well at any other",
        "opposed": "one curve rises and the other falls",
        "no scale": "its values include zero, or have both signs",
        "unresolved": "the thresholds are not known well enough",
    }[entry["status"]]
    return f"There is no ratio of {noun} between {name} and {reference}: {reason}."


def sentences(results: Results) -> list[str]:
    """The answer: each threshold, each ratio, and each slope."""
    return [
        tell(entry, results) + ("" if entry["passed"] else _WARNED)
        for kind, tell in (("thresholds", _threshold), ("ratios", _ratio), ("slopes", _slope))
        for entry in results[kind]
    ]


def _slope(entry: Entry, _: Results) -> str:
    if not entry["straight"]:
        return f"For {entry['name']}, the threshold follows no single power of {entry['against']}."
    limits = "no interval" if None in entry["ci"] else text.interval(entry["ci"], ".2f")
    return (
        f"For {entry['name']}, the threshold goes as {entry['against']} to the power "
        f"{entry['slope']:.2f} ({limits})."
    )


def caption(results: Results) -> str:
    return (
        f"Ranges are {text.level(results)}s, so a limit on its own holds with "
        f"{50 + 50 * results['confidence']:g}% confidence. Nothing is extrapolated."
    )


def warnings(results: Results) -> list[str]:
    return [f"{e['name']}, {line}" for e in results["thresholds"] for line in e["warnings"]]


def rows(results: Results) -> Rows:
    """The points behind the curves."""
    measure = MEASURES[results["measure"]]
    table = [["curve", results["along"], measure, text.level(results), "independent cases"]]
    for entry in results["thresholds"]:
        for point in entry["points"]:
            value, cases = text.number(point["value"], ".3f"), text.number(point["cases"], "d")
            limits = _limits([limit and round(limit, 3) for limit in point["ci"]], 4)
            cases += "" if point["passed"] else " (has warnings)"
            table.append([entry["name"], f"{point['at']:g}", value, limits, cases])
    return table


def answer(results: Results) -> str:
    """The least important first, so that the answer and the warnings stay on the screen."""
    return text.paragraphs(
        text.sentences([caption(results), *results["notes"]], "Note: "),
        text.sentences(sentences(results)),
        text.sentences(warnings(results), "Warning: "),
    )


def for_terminal(results: Results) -> str:
    return text.paragraphs(text.table(rows(results)), answer(results))


def write_table(path: Path, results: Results) -> None:
    """A row for each curve: its threshold, then its ratio to the reference."""
    entries, ratios = results["thresholds"], {entry["name"]: entry for entry in results["ratios"]}
    labels = [key for key in ("observer", "modality") if key in entries[0]]
    settings = list(entries[0]["settings"])
    sized = ["width_mm"] if any("width_mm" in entry for entry in entries) else []
    header = [*labels, *settings, *sized, "along", "measure", "level", "threshold", "ci_low"]
    header += ["ci_high", "status", "shape", "reference", "ratio", "ratio_low", "ratio_high"]

    def row(entry: Entry) -> list[Any]:
        ratio = ratios.get(entry["name"], {"ci": [None, None]})
        cells = [entry[key] for key in labels] + [typed(entry["settings"][k]) for k in settings]
        cells += [*map(entry.get, sized), results["along"], results["measure"], entry["level"]]
        cells += [entry["value"], *entry["ci"], entry["status"], entry["shape"]]
        cells += [ratio.get("reference"), ratio.get("ratio"), *ratio["ci"]]
        return [*cells, entry["passed"] and ratio.get("passed", True), _threshold(entry, results)]

    write_csv(path, [*header, "passed", "statement"], map(row, entries))


def typed(value: str) -> float | str:
    """A setting's value as a number, if it is one."""
    for kind in (int, float):
        try:
            return kind(value)
        except ValueError:
            pass
    return value
