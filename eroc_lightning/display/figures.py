"""The figures of a run, and the style that all figures share."""

import base64
import io
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from eroc_lightning.analysis.areas import curve_with_error, weight_below
from eroc_lightning.analysis.comparison import band_factor
from eroc_lightning.analysis.estimation import estimates
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.display.text import Results, label, printable, with_unit
from eroc_lightning.storage import atomic

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
"""Okabe and Ito's, which colour-blind readers can tell apart."""
_DASHES = ("-", "--", "-.", ":")
_GRID_AXES = ("amplitude", "width", "z", "y", "x")
_STYLE: Any = {
    "font.size": 9,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # a $ in a user's name stays a $
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|constrained_layout")
        yield


def line_styles() -> Iterator[dict[str, Any]]:
    return ({"color": c, "linestyle": d} for c, d in zip(cycle(COLOURS), cycle(_DASHES)))


def legend(axes: Any, lines: list[Any], labels: list[str], **options: Any) -> None:
    texts = axes.legend(lines, ["x"] * len(lines), **options).get_texts()
    for text, words in zip(texts, labels, strict=True):
        text.set_text(printable(words))  # set afterwards, or a leading _ would hide the entry


def publish(figure: Figure, stem: Path | None, png: bool = False) -> str:
    """Save it at any `stem` as PDF, and as PNG if asked. Returns the PNG in base 64, for a page."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150)
    if stem:
        figure.set_layout_engine("none")  # laying it out again would take as long as drawing it
        with atomic(stem.with_suffix(".pdf")) as partial:
            figure.savefig(partial)
    if stem and png:
        with atomic(stem.with_suffix(".png")) as partial:
            partial.write_bytes(buffer.getvalue())
    return base64.b64encode(buffer.getvalue()).decode()


def eroc_figure(ratings: Mapping[str, Ratings], results: Results) -> Figure:
    """EROC curves with pointwise bands at the results' confidence."""
    figure, lines = Figure((6.2, 3.8)), []
    axes = figure.add_subplot(xlabel="False-positive fraction", xlim=(-0.005, 1))
    axes.set_ylabel("Expected utility of true positives")
    for (name, table), style in zip(ratings.items(), line_styles(), strict=False):
        z = band_factor(results["observers"][name], results["confidence"])
        x, y, se = curve_with_error(*table.by_class())
        axes.fill_between(x, y - z * se, y + z * se, color=style["color"], alpha=0.12, linewidth=0)
        lines += axes.plot(np.r_[0, x], np.r_[0, y], linewidth=1.3, **style)
    labels = [
        f"{label(name[:24], entry)}  {entry['aeroc']:.3f}"
        for name, entry in results["observers"].items()
    ]
    legend(figure, lines, labels, title="AEROC", loc="outside right center")
    return figure


def estimates_figure(ratings: Mapping[str, Ratings]) -> Figure:
    """A row for each parameter: the estimate against the truth, and its error against the rating.

    Dots are some of the cases. Lines join the mean estimate, or the RMSE, in ten bins of them all.
    """
    found = {name: estimates(table) for name, table in ratings.items()}
    units = {parameter: own.unit for each in found.values() for parameter, own in each.items()}
    figure, lines = Figure((8.5, 0.3 + 2.7 * len(units))), {}
    grid = figure.subplots(len(units), 2, squeeze=False)
    for (parameter, unit), (left, right) in zip(units.items(), grid, strict=True):
        title = printable(with_unit(parameter, unit))
        left.set(xlabel=f"True {title}", ylabel="Estimate")
        right.set(xlabel="Rating, as a percentile of the present cases", ylabel="Size of the error")
        for (name, each), style in zip(found.items(), line_styles(), strict=False):
            if not (own := each.get(parameter)):
                continue
            rating = ratings[name].rating[own.rows]
            percentile = weight_below(rating, np.full(len(rating), 100 / len(rating)), rating)
            # An estimate that wraps is drawn at the turn that lies nearest to the truth.
            lines[name] = _binned(left, own.truth, own.truth + own.error, 1, style)
            _binned(right, percentile, abs(own.error), 2, style)
            ends = own.truth.min(), own.truth.max()
        left.plot(ends, ends, color="black", linewidth=0.6)
    legend(figure, list(lines.values()), [name[:24] for name in lines], loc="outside right center")
    return figure


def _binned(axes: Any, x: np.ndarray, y: np.ndarray, power: int, style: dict[str, Any]) -> Any:
    dots = slice(None, None, len(x) // 300 + 1)
    axes.plot(x[dots], y[dots], ".", color=style["color"], markersize=2, alpha=0.3)
    which = np.unique(np.searchsorted(np.sort(x), x) * 10 // len(x), return_inverse=True)[1]
    centres, means = (np.bincount(which, own) / np.bincount(which) for own in (x, y**power))
    return axes.plot(centres, means ** (1 / power), linewidth=1.5, zorder=3, **style)[0]


def bracket_figure(bracket: Mapping[str, Any]) -> Figure:
    """The two limits as the chains that start at the truth grow, and the gap between them."""
    seconds, lower, upper = (
        np.array([point[key] for point in bracket["history"]])
        for key in ("seconds", "lower", "upper")
    )
    figure = Figure((8.5, 3))
    along = {"xscale": "log", "xlabel": "Nominal seconds for each chain"}
    limits, gap = figure.subplots(1, 2, subplot_kw=along)
    limits.fill_between(seconds, lower, upper, color=COLOURS[0], alpha=0.12, linewidth=0)
    lines = limits.plot(seconds, upper, ".-", color=COLOURS[0])
    lines += limits.plot(seconds, lower, ".-", color=COLOURS[1])
    legend(limits, lines, ["upper limit", f"lower limit ({bracket['observer'][:24]})"])
    gap.plot(seconds, (upper - lower).clip(min=1e-5), ".-", color=COLOURS[-1])
    gap.set(yscale="log", ylabel="Gap between the limits")
    limits.set_ylabel("AEROC")
    for axis in (limits.xaxis, gap.xaxis, gap.yaxis):  # no TeX, which the style turns off
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    return figure


def training_figure(training: Mapping[str, Any]) -> Figure:
    """A network that builds on another is drawn on from that one's last mini-batch."""
    figure = Figure((8.5, 2.5))
    panels = {
        "AEROC": ("posterior_aeroc", "aeroc"),
        "Cross-entropy": ("detection_loss",),
        "Estimation loss": ("estimation_loss",),
    }
    if training.get("posterior", {}).get("history") == training.get("multitask", {}).get("history"):
        training = {kind: r for kind, r in training.items() if kind != "posterior"}  # one training
    for axes, (title, metrics) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for (kind, record), style in zip(training.items(), line_styles(), strict=False):
            start, history = record.get("steps_before", 0), record["history"]
            # The untrained network's point would flatten the rest.
            history = history[1:] if len(history) > 4 and history[0]["step"] == 0 else history
            points = [[start + e["step"], next(e[m] for m in metrics if m in e)] for e in history]
            axes.plot(*np.reshape(points, (-1, 2)).T, marker=".", label=kind, **style)
        axes.set(xlabel="Mini-batches", title=title)
    axes.legend()
    return figure


def planes(image: np.ndarray, through: np.ndarray) -> dict[str, np.ndarray]:
    """An image, or the three planes of a volume through a point (x, y, z).

    Each is named by the coordinates that run across it and down it.
    """
    if image.ndim == 2:
        return {"xy": image}
    z, y, x = np.clip(through[::-1].astype(int), 0, np.subtract(image.shape, 1))
    return {"xy": image[z], "xz": image[:, y], "yz": image[:, :, x]}


def samples_figure(samples: Mapping[str, np.ndarray], observers: list[str]) -> Figure:
    """A column for each image: the image, then the posterior of each observer that has one.

    A volume is shown as three planes through its signal, and its posteriors as seen along z.
    """
    names, images = samples["names"].tolist(), samples["images"]
    shown = [i for i in range(len(observers)) if f"posterior_{i}" in samples and names][:3]
    others = [name for name in names if not ({"x", "y"} <= set(names) and name in ("x", "y"))]
    located = len(others) < len(names)
    panels = [(i, "") for i in shown if located] + [(0, name) for name in others if shown]
    cuts = 3 if images.ndim == 4 else 1
    figure = Figure((2.1 * len(images), 2.1 * (cuts + len(panels))))
    grid = figure.subplots(cuts + len(panels), len(images), squeeze=False)
    for case, column in enumerate(grid.T):
        _sample(column[:cuts], samples, case, shown[0] if shown else 0)
        for axes, (observer, name) in zip(column[cuts:], panels, strict=True):
            if name:
                _marginal(axes, samples, case, name, {i: observers[i] for i in shown})
                continue
            (left, right), (upper, lower) = samples["bounds"][:2]
            mass = samples[f"posterior_{observer}"][case]
            mass = mass.sum(tuple(range(mass.ndim - 2)))
            axes.imshow(np.sqrt(mass), cmap="magma", extent=(left, right, lower, upper))
            axes.set(xticks=[], yticks=[], ylabel="" if case else printable(observers[observer]))
            _mark(axes, samples["theta"][case, :2], samples[f"estimate_{observer}"][case, :2])
    return figure


def _sample(column: Any, samples: Mapping[str, np.ndarray], case: int, observer: int) -> None:
    """One image, or a volume's planes in one grey scale and in their true proportions."""
    image, names, deep = samples["images"][case], samples["names"].tolist(), "centres" in samples
    centre = samples["centres"][case] if deep else np.full(3, np.nan)
    truth, estimate = (
        dict(zip("xyz", centre, strict=True)) | dict(zip(names, samples[key][case], strict=True))
        for key in ("theta", f"estimate_{observer}")
    )
    cuts = planes(image, centre)
    scale = {"vmin": min(map(np.min, cuts.values())), "vmax": max(map(np.max, cuts.values()))}
    for axes, (pair, plane) in zip(column, cuts.items(), strict=True):
        aspect = float(samples["slice_spacing"]) if "z" in pair else 1.0
        extent = (0, plane.shape[1], plane.shape[0], 0)
        axes.imshow(plane, cmap="gray", extent=extent, aspect=aspect, **scale)
        axes.set(xticks=[], yticks=[])
        if deep:
            axes.set(xlabel=pair[0], ylabel=pair[1])
        if deep or set(pair) <= set(names):
            estimated = [estimate[n] for n in pair] if set(pair) & set(names) else []
            _mark(axes, [truth[n] for n in pair], estimated)


def _mark(axes: Any, truth: Any, estimate: Any) -> None:
    axes.plot(*truth, "o", color="#00e676", fillstyle="none", markersize=11)
    if len(estimate):
        axes.plot(*estimate, "+", color="#00b0ff", markersize=9)


def _marginal(
    axes: Any, samples: Mapping[str, np.ndarray], case: int, name: str, observers: dict[int, str]
) -> None:
    column, lines = samples["names"].tolist().index(name), []
    for observer, style in zip(observers, line_styles(), strict=False):
        mass = samples[f"posterior_{observer}"][case]
        order = [axis for axis in _GRID_AXES if axis != "z" or mass.ndim == len(_GRID_AXES)]
        order = samples["axes"].tolist() if "axes" in samples else order
        mass = mass.sum(tuple(i for i, axis in enumerate(order) if axis != name))
        low, high = samples["bounds"][column]
        edges = np.linspace(low, high, len(mass) + 1)
        lines += axes.plot((edges[1:] + edges[:-1]) / 2, mass / np.diff(edges), **style)
        estimate = samples[f"estimate_{observer}"][case, column]
        axes.plot(estimate, 0, "+", color=style["color"], markersize=9)
    axes.axvline(samples["theta"][case, column], color="black", linewidth=0.8)
    axes.set(xlabel=name, yticks=[])
    if case == 0:
        legend(axes, lines, list(observers.values()), fontsize=7)
