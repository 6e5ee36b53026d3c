"""Pictures of a system's measured parts, as a study uses them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eroc_lightning.report.figures import legend, line_styles

_MOST_COILS = 8
_ACROSS = 4


def system_caption(shown: Mapping[str, np.ndarray]) -> str:
    return (
        f"The noise in one raw datum has a standard deviation of {shown['noise_std']:.4g}. Pixels "
        f"are {shown['pixel_size']:g} mm wide. Zero frequency is in the middle of each map."
    )


def system_figure(shown: Mapping[str, np.ndarray]) -> Figure:
    """The noise spectrum, the MTF, the mask and the coils: those that `Task.shown` gives."""
    coils = shown.get("coils", np.zeros(0))
    count = 2 * ("spectrum" in shown) + ("mtf" in shown) + ("mask" in shown)
    count += 2 * min(len(coils), _MOST_COILS)
    across, down = min(count, _ACROSS), -(-count // _ACROSS)
    figure = Figure((max(4, 2.6 * across) + 1, 2.4 * down + 0.3))
    panels = (figure.add_subplot(down, across, place + 1) for place in range(count))
    limit = 0.5 / float(shown["pixel_size"])
    if "spectrum" in shown:
        _along_axes(next(panels), shown["spectrum"], limit, "Noise spectrum (value² · mm²)")
        extent = (-limit, limit, limit, -limit)
        _map(next(panels), shown["spectrum"], "The same, in 2-D", extent=extent, vmin=0)
    if "mtf" in shown:
        _along_axes(next(panels), shown["mtf"], limit, "MTF")
    if "mask" in shown:
        title = f"Mask ({shown['mask'].mean():.0%} of k-space)"
        _map(next(panels), shown["mask"].astype(float), title, cmap="gray", vmin=0, vmax=1)
    for number, coil in enumerate(coils[:_MOST_COILS], 1):
        name = f"Coil {number} of {len(coils)}"
        _map(next(panels), np.abs(coil), f"{name}: size", vmin=0, vmax=np.abs(coils).max())
        _map(next(panels), np.angle(coil), "Its phase", cmap="twilight", vmin=-np.pi, vmax=np.pi)
    return figure


def curves_figure(curves: Mapping[str, tuple[np.ndarray, np.ndarray]], along: str) -> Figure:
    """A table's curves, each as its frequencies and values."""
    figure = Figure((7, 3.8))
    axes = figure.add_subplot(xlabel=along)
    styled = zip(curves.values(), line_styles(), strict=False)
    lines = [axes.plot(*curve, marker=".", **style)[0] for curve, style in styled]
    legend(figure, lines, [name[:32] for name in curves], loc="outside right center")
    return figure


def _along_axes(axes: Any, centred: np.ndarray, limit: float, title: str) -> None:
    row, column = (side // 2 for side in centred.shape)
    cuts = {"along x": centred[row, column::-1], "along y": centred[row::-1, column]}
    for (name, cut), side, style in zip(
        cuts.items(), centred.shape[::-1], line_styles(), strict=False
    ):
        axes.plot(np.arange(len(cut)) * 2 * limit / side, cut, label=name, **style)
    axes.set(title=title, xlabel="Frequency (cycles/mm)", ylim=(min(0, centred.min()), None))
    axes.legend()


def _map(axes: Any, values: np.ndarray, title: str, **options: Any) -> None:
    axes.figure.colorbar(axes.imshow(values, interpolation="nearest", **options), shrink=0.8)
    axes.set_title(title)
