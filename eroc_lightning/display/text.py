"""Results as rows of text and plain sentences, for the terminal and for the page."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

Results = dict[str, Any]
Rows = list[list[str]]


def number(value: float | None, pattern: str = ".4f") -> str:
    return "n/a" if value is None else format(value, pattern)


def p_value(p: float | None) -> str:
    return "<1e-10" if p is not None and p < 1e-10 else number(p, ".2g")


def interval(bounds: Sequence[float] | None, pattern: str = ".4f") -> str:
    return "n/a" if bounds is None else f"{bounds[0]:{pattern}} to {bounds[1]:{pattern}}"


def level(results: Results) -> str:
    return f"{100 * results['confidence']:g}% interval"


def label(name: str, entry: Results) -> str:
    """An observer's name, marked if it is a ceiling under another one."""
    return name + " (ceiling)" * (entry.get("family") == "ceiling" and "ceiling" not in name)


def share(entry: Results) -> str:
    kept = entry.get("share_of_bound")
    return f"{kept['value']:.3f} ({interval(kept['ci'], '.3f')})" if kept else ""


def shortfall(entry: Results) -> str:
    own = entry.get("shortfall")
    return f"{own['at_most']:.4f} ± {own['se']:.4f}" if own else ""


def observer_rows(results: Results) -> Rows:
    timed = any("seconds" in entry for entry in results["observers"].values())
    rows = [["observer", "AEROC", "SE", level(results), "AUC=2AFC", "d'", *["seconds"] * timed]]
    extras = {"within this of ideal": shortfall, "share of the bound": share}
    extras = {
        h: cell for h, cell in extras.items() if any(map(cell, results["observers"].values()))
    }
    rows[0] += extras
    for name, entry in results["observers"].items():
        figures = [number(entry["aeroc"]), number(entry["se"]), interval(entry["ci"])]
        figures += [number(entry["auc"]), number(entry["d_prime"], ".2f")]
        figures += [number(entry.get("seconds"), ".1f")] * timed
        rows.append([label(name, entry), *figures, *(cell(entry) for cell in extras.values())])
    return rows


def two_alternative_rows(results: Results) -> Rows:
    rows = [["observer", "correct", "SE", level(results)]]
    for name, entry in results["observers"].items():
        own = entry["2afc"]
        rows.append([label(name, entry), number(own["correct"]), number(own["se"])])
        rows[-1].append(interval(own["ci"]))
    return rows


def difference_rows(results: Results) -> Rows:
    rows = [["difference", "AEROC", "SE", level(results), "p"]]
    for entry in results["differences"]:
        pair = (label(entry[side], results["observers"][entry[side]]) for side in "ab")
        name = " - ".join(pair) + ("" if entry["paired"] else " (unpaired)")
        figures = [number(entry["difference"], "+.4f"), number(entry["se"]), interval(entry["ci"])]
        rows.append([name, *figures, p_value(entry["p"])])
    return rows


def warnings(results: Results) -> list[str]:
    ceiling = results.get("answer", {}).get("ceiling", {}).get("warnings", [])
    own = ((name, entry.get("warnings", [])) for name, entry in results["observers"].items())
    named = [f"{name}: {line}" for name, lines in [("ceiling", ceiling), *own] for line in lines]
    return results.get("warnings", []) + named


def printable(text: str) -> str:
    """A user's text, without the control characters that would drive a terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def table(rows: Rows) -> str:
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


def sentences(lines: Iterable[str], lead: str = "") -> str:
    return "\n".join(printable(lead + line) for line in lines if line)


def paragraphs(*blocks: str) -> str:
    return "\n\n".join(filter(None, blocks))


def remarks(results: Results) -> str:
    notes = [f"Note: {note}" for note in results["notes"]]
    return sentences(notes + [f"Warning: {warning}" for warning in warnings(results)])


def for_terminal(results: Results) -> str:
    """The least important first, so that the table and the warnings stay on the screen."""
    differences = table(difference_rows(results)) if results["differences"] else ""
    return paragraphs(differences, table(observer_rows(results)), remarks(results))


def training(records: Mapping[str, Any]) -> str:
    """The caption of the training figure, with how much the posterior network still gained."""
    caption = (
        "Measured on validation images. An area that still rises is short of the bound, and "
        "preset=standard or preset=thorough trains for longer; one that is level may be short "
        "of it too."
    )
    record = records.get("posterior", {"history": []})
    areas = {e["step"]: e["posterior_aeroc"] for e in record["history"] if "posterior_aeroc" in e}
    if record.get("stalled"):
        return f"{caption} Validation had stopped improving by mini-batch {max(areas)}."
    if len(areas) < 3:
        return caption
    half, last = min(areas, key=lambda step: abs(step - max(areas) / 2)), max(areas)
    return (
        f"{caption} From mini-batch {half} to {last} it moved by {areas[last] - areas[half]:+.3f}."
    )
