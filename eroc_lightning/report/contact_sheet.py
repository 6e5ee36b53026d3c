"""A sheet of a stack's images, beside their mean on the axes of task.signal.location."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from eroc_lightning.storage import atomic

_TILE_PIXELS = 512


def save_contact_sheet(
    path: Path,
    tiles: Iterable[tuple[str, np.ndarray]],
    mean: np.ndarray,
    caption: str,
    window: Sequence[float] | None = None,
) -> None:
    """The tiles share one window of grey, so that an odd one stands out."""
    step = math.ceil(max(mean.shape) / _TILE_PIXELS)
    small = [(title, image[::step, ::step].copy()) for title, image in tiles]
    low, high = window or _window(np.stack([image for _, image in small]))
    figure = Figure(figsize=(16, 8), dpi=110, layout="constrained")
    halves = figure.add_gridspec(1, 2)
    left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    across = math.ceil(math.sqrt(len(small)))
    for place, (title, image) in enumerate(small, 1):
        axes = left.add_subplot(math.ceil(len(small) / across), across, place)
        axes.imshow(image, cmap="gray", vmin=low, vmax=high)
        axes.set_title(title, fontsize=8, parse_math=False)
        axes.set_axis_off()
    # The middle sets the grey scale, since the air around an object would hide a faint signal.
    middle = mean[tuple(slice(side // 4, side - side // 4) for side in mean.shape)]
    axes, (low, high) = right.add_subplot(), _window(middle if np.ptp(middle) else mean)
    extent = (0, mean.shape[1], mean.shape[0], 0)  # the first pixel's centre is (0.5, 0.5)
    shown = axes.imshow(mean, cmap="gray", vmin=low, vmax=high, extent=extent)
    axes.set(title=caption, xlabel="x", ylabel="y")
    axes.minorticks_on()
    right.colorbar(shown, ax=axes, shrink=0.7)
    with atomic(path) as partial:
        figure.savefig(partial)


def _window(values: np.ndarray) -> tuple[float, float]:
    low, high = np.percentile(values, [0.1, 99.9])
    return (low, high) if low < high else (values.min(), values.max())
