"""The figures of a reader study, and of its planning."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eroc_lightning.display.figures import COLOURS, legend, line_styles
from eroc_lightning.display.text import Results, level, printable


def curves_figure(curves: Mapping[str, tuple[np.ndarray, np.ndarray]], results: Results) -> Figure:
    """Each modality's curve, averaged over its readers."""
    figure, lines = Figure((6.2, 3.8)), []
    axes = figure.add_subplot(xlabel="False-positive fraction", xlim=(-0.005, 1))
    axes.set_ylabel("Expected utility of true positives, mean of readers")
    for (x, y), style in zip(curves.values(), line_styles(), strict=False):
        lines += axes.plot(x, y, linewidth=1.3, **style)
    labels = [f"{name[:24]}  {results['modalities'][name]['aeroc']:.3f}" for name in curves]
    legend(figure, lines, labels, title="AEROC", loc="outside right center")
    return figure


def areas_figure(results: Results) -> Figure:
    """A line for each reader across the modalities, and beside it each mean with its interval."""
    modalities = list(results["modalities"].values())
    readers = list(dict.fromkeys(reader for entry in modalities for reader in entry["readers"]))
    figure, lines = Figure((min(3.6 + 0.9 * len(modalities), 14), 3.8)), []
    key, title = ("correct", "Share correct") if "alternatives" in results else ("aeroc", "AEROC")
    axes = figure.add_subplot(ylabel=title, xlim=(-0.5, len(modalities) - 0.4))
    axes.set_xticks(range(len(modalities)), [printable(n[:16]) for n in results["modalities"]])
    named = len(readers) <= 12
    for reader, style in zip(readers, line_styles(), strict=False):
        areas = [entry["readers"].get(reader, np.nan) for entry in modalities]
        look = style if named else {"color": COLOURS[0], "alpha": 0.4}
        lines += axes.plot(areas, marker="o", markersize=3.5, linewidth=0.8, **look)
    for position, entry in enumerate(modalities):
        mean = axes.plot(position + 0.15, entry[key], "s", color="black")
        if entry["ci"]:
            axes.vlines(position + 0.15, *entry["ci"], color="black")
    labels = [reader[:24] for reader in readers] if named else ["a reader"]
    summary = f"mean, {level(results)}"
    legend(figure, lines[: len(labels)] + mean, [*labels, summary], loc="outside right center")
    return figure


def power_figure(plan: Mapping[str, Any]) -> Figure:
    figure = Figure((5, 3.4))
    readers = f", with {plan['readers']} readers" if plan["readers"] else ""
    axes = figure.add_subplot(xlabel=f"Cases{readers}", ylabel="Power", ylim=(0, 1.01))
    axes.plot(*np.transpose([[p["cases"], p["power"]] for p in plan["power_curve"]]), COLOURS[0])
    if plan["wanted_power"]:
        axes.axhline(plan["wanted_power"], color=COLOURS[-1], linewidth=0.6, linestyle=":")
    if plan["cases"]:
        point = plan["cases"], plan["power"]
        axes.plot(*point, "o", color=COLOURS[1])
        axes.annotate(f"{point[0]} cases", point, (6, -12), textcoords="offset points")
    axes.set_xlim(left=0)
    return figure
