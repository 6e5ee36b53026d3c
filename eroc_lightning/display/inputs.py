"""Pictures of what was read: a system's measured parts, a table's curves, or a stack's images."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eroc_lightning.display.figures import legend, line_styles, planes
from eroc_lightning.display.text import printable

_MOST_COILS = 8
_ACROSS = 4
_TILE_PIXELS = 512


def system_caption(shown: Mapping[str, np.ndarray]) -> str:
    return (
        f"The noise in each raw value has a standard deviation of {shown['noise_std']:.4g}. Pixels "
        f"are {shown['pixel_size']:g} mm wide. Zero frequency is in the middle of each map."
    )


def rival_figure(shown: Mapping[str, np.ndarray]) -> Figure:
    """The signal, its rival and their difference, close up. Of a volume, one slice."""
    signal, rival = shown["signal"], shown["rival"]
    if signal.ndim == 3:
        depth = np.abs(signal - rival if (signal != rival).any() else signal).max((1, 2)).argmax()
        signal, rival = signal[depth], rival[depth]
    both = np.stack([signal, rival])
    left, right, bottom, top = _box_about(both)
    figure, most = Figure((10, 2.6), layout="compressed"), np.abs(signal - rival).max() or 1
    grey = {"cmap": "gray", "vmin": both.min(), "vmax": both.max()}
    panels = {
        "Signal (H1)": (signal, grey),
        "Rival (H0)": (rival, grey),
        "Signal less rival": (signal - rival, {"cmap": "RdBu_r", "vmin": -most, "vmax": most}),
    }
    row = figure.subplots(1, 3, sharex=True, sharey=True)
    row[0].locator_params(integer=True)
    for axes, (title, (image, scale)) in zip(row, panels.items(), strict=True):
        _map(axes, image[top:bottom, left:right], title, extent=(left, right, bottom, top), **scale)
    return figure


def priors_figure(shown: Mapping[str, np.ndarray]) -> Figure:
    """A row for each random parameter of a shape, close up. Of a volume, the fullest slice."""
    images = shown["across"]
    if images.ndim == 5:
        images = images[:, :, np.square(images).sum((0, 1, 3, 4)).argmax()]
    left, right, bottom, top = box = _box_about(np.concatenate(images))
    figure = Figure((1.7 * images.shape[1], 1.8 * len(images) + 0.3), layout="compressed")
    panels = figure.subplots(*images.shape[:2], sharex=True, sharey=True, squeeze=False)
    grey = {"cmap": "gray", "vmin": images.min(), "vmax": images.max(), "extent": box}
    for (row, column), axes in np.ndenumerate(panels):
        axes.imshow(images[row, column, top:bottom, left:right], interpolation="nearest", **grey)
        name, value = shown["across_names"][row], shown["across_values"][row, column]
        axes.set_title(printable(f"{name} {round(float(value), 4):.3g}"), fontsize=9)
    return figure


def _box_about(images: np.ndarray) -> tuple[int, int, int, int]:
    """The left, right, bottom and top of all that shows in images (N, H, W)."""
    _, rows, columns = np.nonzero(abs(images) >= 0.01 * abs(images).max((1, 2), keepdims=True))
    return columns.min(), columns.max() + 1, rows.max() + 1, rows.min()


def system_figure(shown: Mapping[str, np.ndarray]) -> Figure:
    """The noise spectrum, the MTF, the mask and the coils: those that `Task.shown` gives."""
    coils = shown.get("coils", np.zeros(0))
    count = sum(n for part, n in {"spectrum": 2, "mtf": 1, "mask": 1}.items() if part in shown)
    count += 2 * min(len(coils), _MOST_COILS)
    across, down = min(count, _ACROSS), -(-count // _ACROSS)
    figure = Figure((max(4, 2.6 * across) + 1, 2.4 * down + 0.3))
    panels = (figure.add_subplot(down, across, place + 1) for place in range(count))
    limit = 0.5 / float(shown["pixel_size"])
    if "spectrum" in shown:
        spectrum, deep = _middle_slice(shown["spectrum"]), shown["spectrum"].ndim == 3
        unit = "mm³, at f_z = 0" if deep else "mm²"
        _along_axes(next(panels), spectrum, limit, f"Noise spectrum (value² · {unit})")
        extent = (-limit, limit, limit, -limit)
        _map(next(panels), spectrum, "Noise spectrum in 2-D", extent=extent, vmin=0)
    if "mtf" in shown:
        _along_axes(next(panels), shown["mtf"], limit, "MTF")
    if "mask" in shown:
        title = f"Mask (white: the {shown['mask'].mean():.0%} kept)"
        _map(next(panels), shown["mask"].astype(float), title, cmap="gray", vmin=0, vmax=1)
    for number, coil in enumerate(coils[:_MOST_COILS], 1):
        name, most = f"Coil {number} of {len(coils)}", np.abs(coils).max()
        _map(next(panels), np.abs(coil), f"{name}: magnitude", vmin=0, vmax=most)
        turn = {"cmap": "twilight", "vmin": -np.pi, "vmax": np.pi}
        _map(next(panels), np.angle(coil), f"{name}: phase", **turn)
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


def curves_figure(curves: Mapping[str, tuple[np.ndarray, np.ndarray]], along: str) -> Figure:
    """A table's curves, each as its frequencies and values."""
    figure = Figure((7, 3.8))
    axes = figure.add_subplot(xlabel=along)
    styled = zip(curves.values(), line_styles(), strict=False)
    lines = [axes.plot(*curve, marker=".", **style)[0] for curve, style in styled]
    legend(figure, lines, [name[:32] for name in curves], loc="outside right center")
    return figure


def contact_sheet(
    tiles: Iterable[tuple[str, np.ndarray]],
    mean: np.ndarray,
    caption: str,
    window: Sequence[float] | None = None,
) -> Figure:
    """The tiles share one window of grey, so that an odd one stands out."""
    step = math.ceil(max(mean.shape) / _TILE_PIXELS)
    small = [(title, _middle_slice(image)[::step, ::step].copy()) for title, image in tiles]
    low, high = window or _window(np.stack([image for _, image in small]))
    figure = Figure((16, 8))
    halves = figure.add_gridspec(1, 2)
    left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    across = math.ceil(math.sqrt(len(small)))
    for place, (title, image) in enumerate(small, 1):
        axes = left.add_subplot(math.ceil(len(small) / across), across, place)
        axes.imshow(image, cmap="gray", vmin=low, vmax=high)
        axes.set_title(title, fontsize=8)
        axes.set_axis_off()
    # The middle sets the grey scale, since the air around an object would hide a faint signal.
    middle = mean[tuple(slice(side // 4, side - side // 4) for side in mean.shape)]
    low, high = _window(middle if np.ptp(middle) else mean)
    # A volume is cut where it stands out most, which in a difference of means is the signal.
    outlier = np.unravel_index(np.abs(mean - np.median(mean)).argmax(), mean.shape)
    cuts = planes(mean, np.array(outlier[::-1]) + 0.5)
    side = math.ceil(math.sqrt(len(cuts)))
    for place, (pair, plane) in enumerate(cuts.items(), 1):
        axes = right.add_subplot(side, side, place)
        extent = (0, plane.shape[1], plane.shape[0], 0)  # the first pixel's centre is (0.5, 0.5)
        shown = axes.imshow(plane, cmap="gray", vmin=low, vmax=high, extent=extent)
        axes.set(title=caption if place == 1 else "", xlabel=pair[0], ylabel=pair[1])
        axes.minorticks_on()
    right.colorbar(shown, ax=axes, shrink=0.7)
    return figure


def _middle_slice(image: np.ndarray) -> np.ndarray:
    return image[len(image) // 2] if image.ndim == 3 else image


def _window(values: np.ndarray) -> tuple[float, float]:
    low, high = np.percentile(values, [0.1, 99.9])
    return (low, high) if low < high else (values.min(), values.max())
