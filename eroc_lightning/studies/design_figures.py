"""The figures of a design that was searched for or learned."""

import numpy as np
from matplotlib.figure import Figure

from eroc_lightning.display.figures import COLOURS
from eroc_lightning.display.text import Results, printable

_MOST_PANELS, _LOSS_POINTS = 3, 30


def search_figure(design: Results) -> Figure:
    """A panel for each setting. A stage's luck is common to its points, so it cancels in these."""
    names, points = design["ranges"], [p for p in design["points"] if "failure" not in p]
    figure = Figure((2.6 + 2.6 * len(names), 3.2))
    panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for axes, (name, (low, high)) in zip(panels, names.items(), strict=True):
        for size, colour in zip(sorted({p["images"] for p in points})[::-1], COLOURS, strict=False):
            own = [p for p in points if p["images"] == size]
            x, y, se = np.array([[p["settings"][name], p["below_best"], p["se"]] for p in own]).T
            errors = np.nan_to_num(se.astype(float))
            axes.errorbar(x, -y, errors, fmt="o", ms=3, lw=0.8, c=colour, label=f"{size} images")
        axes.axvline(design["best"][name], color=COLOURS[-1], linestyle="--", label="best")
        axes.set(xlabel=printable(name), xscale="log" if 0 < 20 * low <= high else "linear")
        axes.xaxis.set_major_formatter("{x:g}")  # the usual labels need math text
    panels[0].set_ylabel("AEROC, less the best design's")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def learned_figure(design: Results) -> Figure:
    """The loss, then the first few of the operator's values: a curve before and after, or a map."""
    names, losses = list(design["best"])[:_MOST_PANELS], np.array(design["losses"])
    figure = Figure((3.4 * (1 + len(names)), 2.8))
    first, *panels = figure.subplots(1, 1 + len(names), squeeze=False)[0]
    blocks = np.array_split(np.arange(len(losses)), min(len(losses), _LOSS_POINTS))
    first.plot([b[-1] + 1 for b in blocks], [losses[b].mean() for b in blocks], ".-", c=COLOURS[0])
    first.set(xlabel="Mini-batches", title="The guide's cross-entropy")
    for axes, name in zip(panels, names, strict=True):
        before, after = (np.squeeze(d[name]) for d in (design["start"]["settings"], design["best"]))
        axes.set_title(printable(name))
        if after.ndim == 2:
            figure.colorbar(axes.imshow(after), shrink=0.8)
            continue
        axes.plot(before.ravel(), ".--", color=COLOURS[-1], label="start")
        axes.plot(after.ravel(), ".-", color=COLOURS[1], label="learned")
        axes.legend()
    return figure
