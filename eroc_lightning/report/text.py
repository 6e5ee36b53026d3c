"""Results as rows of text and plain sentences, for the terminal and for the page."""

from collections.abc import Sequence
from typing import Any

Results = dict[str, Any]
Rows = list[list[str]]


def number(value: float | None, pattern: str = ".4f") -> str:
    return "n/a" if value is None else format(value, pattern)


def p_value(p: float | None) -> str:
    return "<1e-10" if p is not None and p < 1e-10 else number(p, ".2g")


def interval(bounds: Sequence[float] | None) -> str:
    return "n/a" if bounds is None else f"{bounds[0]:.4f} to {bounds[1]:.4f}"


def _level(results: Results) -> str:
    return f"{100 * results['confidence']:g}% interval"


def observer_rows(results: Results) -> Rows:
    timed = any("seconds" in entry for entry in results["observers"].values())
    rows = [["observer", "AEROC", "SE", _level(results), "AUC", "d'", *["seconds"] * timed]]
    for name, entry in results["observers"].items():
        figures = [number(entry["aeroc"]), number(entry["se"]), interval(entry["ci"])]
        figures += [number(entry["auc"]), number(entry["d_prime"], ".2f")]
        rows.append([name, *figures, *[number(entry.get("seconds"), ".1f")] * timed])
    return rows


def difference_rows(results: Results) -> Rows:
    rows = [["difference", "AEROC", "SE", _level(results), "p"]]
    for entry in results["differences"]:
        name = f"{entry['a']} - {entry['b']}" + ("" if entry["paired"] else " (unpaired)")
        figures = [number(entry["difference"], "+.4f"), number(entry["se"]), interval(entry["ci"])]
        rows.append([name, *figures, p_value(entry["p"])])
    return rows


def findings(results: Results) -> list[str]:
    """Each observer's diagnostics and calibration."""
    lines = []
    for name, entry in results["observers"].items():
        found = entry.get("diagnostics", {})
        if found.get("sampler") == "exact":
            lines.append(
                f"{name}: the background is known, so θ was integrated on a grid with no chain."
            )
        if "r_hat" in found:
            rates = ", ".join(f"{move} {rate:.2g}" for move, rate in found["acceptance"].items())
            lines += [
                f"{name}: chains did not converge on {found['unconverged_share']:.1%} of images "
                "and "
                f"leave a Monte Carlo error of {found['monte_carlo_error']:.4f} in the AEROC.",
                f"{name}: R-hat has median {found['r_hat']['median']:.3f} and maximum "
                f"{found['r_hat']['max']:.3g}; effective samples have median "
                f"{found['ess']['median']:.0f} and minimum {found['ess']['min']:.0f}.",
                f"{name}: acceptance rates are {rates}.",
            ]
        for check, result in entry.get("calibration", {}).items():
            claim, truth = _CHECKS[check]
            lines.append(
                f"{name}: {claim} averages {result['mean']:.4f} ± {result['se']:.4f}, against "
                f"{result['target']:.4f} {truth}: {'passes' if result['passed'] else 'FAILS'}."
            )
    return lines


_CHECKS = {
    "probability": ("Λ/(1+Λ)", "for a true Λ"),
    "utility": ("the expected utility U", "earned"),
}


def warnings(results: Results) -> list[str]:
    return [
        f"{n}: {w}" for n, entry in results["observers"].items() for w in entry.get("warnings", [])
    ]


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


def for_terminal(results: Results) -> str:
    """The least important first, so that the table and the warnings stay on the screen."""
    remarks = [f"Note: {note}" for note in results["notes"]]
    remarks += [f"Warning: {warning}" for warning in warnings(results)]
    blocks = [
        "\n".join(map(printable, findings(results))),
        table(difference_rows(results)) if results["differences"] else "",
        table(observer_rows(results)),
        "\n".join(map(printable, remarks)),
    ]
    return "\n\n".join(filter(None, blocks))
