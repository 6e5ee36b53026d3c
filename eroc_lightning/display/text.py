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
    renamed = entry.get("family") == "ceiling" and "ceiling" not in name
    return f"{name} (ceiling)" if renamed else name


def share(entry: Results) -> str:
    kept = entry.get("share_of_bound")
    return f"{kept['value']:.3f} ({interval(kept['ci'], '.3f')})" if kept else ""


def observer_rows(results: Results) -> Rows:
    def cells(name: str, entry: Results) -> dict[str, str]:
        short = entry.get("shortfall")
        return {
            "observer": label(name, entry),
            "AEROC": number(entry["aeroc"]),
            "SE": number(entry["se"]),
            level(results): interval(entry["ci"]),
            "AUC=2AFC": number(entry["auc"]),
            "d'": number(entry["d_prime"], ".2f"),
            "seconds": number(entry["seconds"], ".1f") if "seconds" in entry else "",
            "within this of ideal": f"{short['at_most']:.4f} ± {short['se']:.4f}" if short else "",
            "share of the bound": share(entry),
        }

    rows = [cells(name, entry) for name, entry in results["observers"].items()]
    headings = [heading for heading in rows[0] if any(row[heading] for row in rows)]
    return [headings, *([row[heading] for heading in headings] for row in rows)]


def two_alternative_rows(results: Results) -> Rows:
    rows = [["observer", "correct", "SE", level(results)]]
    for name, entry in results["observers"].items():
        correct, se, ci = (entry["2afc"][key] for key in ("correct", "se", "ci"))
        rows.append([label(name, entry), number(correct), number(se), interval(ci)])
    return rows


def estimation_rows(results: Results) -> Rows:
    """A row for each observer and parameter, with intervals; or none at all."""
    rows = []
    for name, entry in results["observers"].items():
        for parameter, own in entry.get("estimation", {}).items():
            row = [label(name, entry), with_unit(parameter, own["unit"]), str(own["cases"])]
            for key, pattern in (("bias", "+.3g"), ("rmse", ".3g"), ("coverage", ".1%")):
                found = own.get(key)
                row.append(number(found["value"], pattern) if found else "")
                row.append(interval(found["ci"], pattern) if found else "")
            rows.append(row)
    header = ["observer", "parameter", "present cases"]
    header += [word for name in ("bias", "RMSE", "coverage") for word in (name, level(results))]
    width = None if any(row[-1] for row in rows) else -2
    return [row[:width] for row in (header, *rows)] if rows else []


def brief_estimation(results: Results) -> str:
    """One line for each observer, with no intervals."""
    cells: dict[str, dict[str, str]] = {}
    for name, entry in results["observers"].items():
        for parameter, own in entry.get("estimation", {}).items():
            row = cells.setdefault(name, {"estimates of": label(name, entry)})
            row[f"bias of {with_unit(parameter, own['unit'])}"] = f"{own['bias']['value']:+.3g}"
            row[f"RMSE of {parameter}"] = f"{own['rmse']['value']:.3g}"
    headings = list(dict.fromkeys(heading for row in cells.values() for heading in row))
    rows = [headings, *([row.get(heading, "") for heading in headings] for row in cells.values())]
    return f"{table(rows)}\n{estimated_over(results)}" if cells else ""


def estimated_over(results: Results) -> str:
    lacking = (
        (entry["present"] - own["cases"], entry["present"])
        for entry in results["observers"].values()
        for own in entry.get("estimation", {}).values()
    )
    blank, present = max(lacking, default=(0, 0))
    if not blank:
        return "Errors are over all the signal-present cases, detected or not."
    return (
        f"Errors leave out the cases with no estimate, up to {blank} of {present}. If those are "
        "the missed ones, the rest flatter the observer."
    )


def with_unit(parameter: str, unit: str | None) -> str:
    return f"{parameter} ({unit})" if unit else parameter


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


def estimation(results: Results) -> str:
    rows = estimation_rows(results)
    return f"{table(rows)}\n{estimated_over(results)}" if rows else ""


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
