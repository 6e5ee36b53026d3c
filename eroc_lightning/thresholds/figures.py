"""The figures of thresholds, and of the detectability index."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from eroc_lightning.display.figures import legend, line_styles
from eroc_lightning.display.text import Results, printable
from eroc_lightning.thresholds.estimate import other_number
from eroc_lightning.thresholds.points import MEASURES

CAPTION = (
    "Points have their intervals. A cross marks one with a warning, and a triangle the least "
    "that a perfect one's d' can be. A diamond with a thick bar is a threshold with its interval, "
    "and an arrow is a side on which it has no limit."
)
_OBSERVERS = {"npw": "NPW", "npwe": "NPW with an eye filter", "prewhitening": "Prewhitening"}


def threshold_figure(results: Results) -> Figure:
    """Each curve against the setting. Beside them, thresholds against any other numeric one."""
    entries, lines = results["thresholds"], []
    against = other_number([entry["settings"] for entry in entries])
    figure = Figure((7.2 + 3.4 * bool(against), 3.9))
    axes, *beside = figure.subplots(1, 1 + bool(against), squeeze=False)[0]
    axes.set(xlabel=printable(results["along"]), ylabel=MEASURES[results["measure"]])
    styles = list(zip(entries, line_styles(), strict=False))
    for entry, style in styles:
        lines.append(_curve(axes, entry, style))
    if results["measure"] == "d_prime":  # beside a perfect point, a curve may run far up
        shown = [y for e in entries for p in e["points"] for y in (*p["ci"], e["level"]) if y]
        axes.set_ylim(top=min(axes.get_ylim()[1], 1.1 * max(shown, default=5)))
    _logarithmic(axes, "x", [end for entry in entries for end in entry["range"]])
    no_level = ("reference perfect", "reference at chance")
    for level in {entry["level"] for entry in entries if entry["status"] not in no_level}:
        axes.axhline(level, color="0.6", linewidth=0.7, zorder=0)
    for entry, style in styles:
        _threshold(axes, entry, entry["level"], style["color"], upright=False)
    if against:
        _detail(beside[0], results, against, [style["color"] for _, style in styles])
    names = [entry["name"].replace("task.signal.", "")[:48] for entry in entries]
    legend(figure, lines[:24], names[:24], loc="outside right center")
    return figure


def _curve(axes: Axes, entry: dict[str, Any], style: dict[str, Any]) -> Any:
    for point in entry["points"]:
        value, (low, high) = point["value"], point["ci"]
        marker = "x" if not point["passed"] else "o" if value is not None else "^"
        # A perfect point has no finite d′, so it stands at its lower limit.
        y = next((y for y in (value, low, high) if y is not None), np.nan)
        axes.plot(
            point["at"], y, marker, color=style["color"], markersize=3 if marker == "o" else 6
        )
        ends = [y if end is None else end for end in (low, high)]
        axes.plot([point["at"]] * 2, ends, color=style["color"], linewidth=0.7, alpha=0.6)
    curve = entry["curve"] or {"at": [], "value": []}
    return axes.plot(curve["at"], np.array(curve["value"], float), linewidth=1.2, **style)[0]


def _threshold(axes: Axes, entry: dict[str, Any], place: float, colour: str, upright: bool) -> None:
    """The value and its interval, along one axis, at a `place` on the other."""

    def draw(values: list[float], marker: str = "", **style: Any) -> None:
        along = [place] * len(values), values
        axes.plot(*along[:: 1 if upright else -1], marker=marker, color=colour, **style)

    if entry["ci"] != [None, None]:
        ends = [
            end if at is None else at for at, end in zip(entry["ci"], entry["range"], strict=True)
        ]
        draw(ends, linewidth=3, alpha=0.5, solid_capstyle="butt")
        for limit, end, arrow in zip(entry["ci"], ends, "v^" if upright else "<>", strict=True):
            if limit is None:
                draw([end], arrow, markersize=6)
    if entry["value"] is not None:
        draw([entry["value"]], "D", markersize=5, markeredgecolor="white")


def _detail(axes: Axes, results: Results, against: str, colours: list[str]) -> None:
    entries = results["thresholds"]
    in_mm = against == "task.signal.width" and all("width_mm" in entry for entry in entries)
    unit = " (mm)" if in_mm else " (pixels)" if against == "task.signal.width" else ""
    axes.set(xlabel=printable(against) + unit, ylabel=f"Threshold {printable(results['along'])}")
    families: dict[tuple[str, ...], list[tuple[float, float]]] = {}
    for entry, colour in zip(entries, colours, strict=True):
        x = entry["width_mm"] if in_mm else float(entry["settings"][against])
        _threshold(axes, entry, x, colour, upright=True)
        rest = [value for key, value in entry["settings"].items() if key != against]
        family = families.setdefault((entry.get("observer") or entry["modality"], *rest), [])
        family.append((x, np.nan if entry["value"] is None else entry["value"]))
    lines = [
        axes.plot(*np.transpose(sorted(own)), color="0.4", linewidth=1, zorder=0, ls=s["linestyle"])
        for own, s in zip(families.values(), line_styles(), strict=False)
    ]
    if len(lines) > 1:
        legend(axes, [line for (line,) in lines], [", ".join(name)[:40] for name in families])
    _logarithmic(axes, "x", [x for own in families.values() for x, _ in own])
    _logarithmic(axes, "y", [end for entry in entries for end in entry["range"]])


def _logarithmic(axes: Axes, name: str, values: list[float]) -> None:
    """Put an axis on a logarithmic scale if its values allow it, with plain numbers."""
    if min(values) <= 0:
        return
    axes.set(**{f"{name}scale": "log"})
    low, high = getattr(axes, f"get_{name}lim")()
    axis = getattr(axes, f"{name}axis")
    steps = (1,) if high > 500 * low else (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 4, 6, 8)
    if high < 2.5 * low:
        axes.set(**{f"{name}scale": "linear"})
        return
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axis.set_minor_formatter(NullFormatter())


def detectability_figure(results: Results) -> Figure:
    """A panel for each observer: d′ against the diameter, or the contrast if that alone varies."""
    rows, units = results["indices"], {"diameter": " (mm)", "contrast": ""}
    along = next((key for key in units if len({row[key] for row in rows}) > 1), "diameter")
    others = [k for k in ("ttf", "nps", *units) if k != along and len({r[k] for r in rows}) > 1]
    series: dict[str, list[dict[str, Any]]] = {}
    for row in sorted(rows, key=lambda row: row[along]):
        words = (f"{key} {row[key]:g}" if key in units else row[key] for key in others)
        series.setdefault(", ".join(dict.fromkeys(words))[:40], []).append(row)
    figure, lines = Figure((8 + 2 * bool(others), 3.2)), []
    panels = figure.subplots(1, len(_OBSERVERS), sharey=True)
    for axes, (observer, title) in zip(panels, _OBSERVERS.items(), strict=True):
        axes.set(title=title, xlabel=along.capitalize() + units[along])
        lines = [
            axes.plot(
                [r[along] for r in own], [r[observer] for r in own], marker="o", ms=3, **style
            )[0]
            for own, style in zip(series.values(), line_styles(), strict=False)
        ]
    for axes in panels:
        _logarithmic(axes, "x", [row[along] for row in rows])
    _logarithmic(panels[0], "y", [row[observer] for row in rows for observer in _OBSERVERS])
    panels[0].set_ylabel("d'")
    if others:
        legend(figure, lines[:20], list(series)[:20], loc="outside right center")
    return figure
