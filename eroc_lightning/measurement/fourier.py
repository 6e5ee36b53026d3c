"""Frequencies, periodic filters, and curves measured against radial frequency."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import InputError
from eroc_lightning.measurement.radial import MILLIMETRES, RadialCurve


def frequencies(
    shape: tuple[int, ...],
    along: Callable[..., Tensor] = torch.fft.fftfreq,
    spacings: tuple[float, ...] | None = None,
) -> Tensor:
    """|f| in cycles a pixel, from the frequencies `along` each axis; by default those of `fftn`.

    The samples of each axis lie its entry in `spacings` apart, in pixels.
    """
    axes = zip(shape, spacings or [1.0] * len(shape), strict=True)
    each = (along(size, dtype=torch.float64) / spacing for size, spacing in axes)
    return reduce(lambda radius, f: radius[..., None].hypot(f), each)


def mirrored(values: Tensor) -> Tensor:
    """v(−f), for one spectrum v in the order of `fftn`."""
    axes = list(range(values.ndim))
    return values.flip(axes).roll([1] * len(axes), axes)


def convolved(images: Tensor, gain: Tensor) -> Tensor:
    """Real images (..., *shape) through a periodic filter with an even, real gain (*shape)."""
    if images.numel() == 0:
        return images
    shape, half = images.shape[-gain.ndim :], gain[..., : images.shape[-1] // 2 + 1].to(images)
    return torch.fft.irfftn(torch.fft.rfftn(images, shape) * half, shape)


@dataclass(frozen=True)
class RadialTable(RadialCurve):
    """A measured curve against spatial frequency, such as an MTF or a noise power spectrum.

    Args:
        frequency: Distinct frequencies from 0 up (F), in cycles for each `unit`.
        values: The curve at each (F). It is interpolated between them, and the last value holds
            beyond.
        unit: "mm", "cm" or "pixel". The first two are converted by the system's `pixel_size`.
    """

    def notes(self, pixel_size: float | None) -> list[str]:
        if pixel_size is not None or self.unit not in MILLIMETRES:
            return []
        return [
            f"A table is in cycles/{self.unit}, and pixels were taken as 1 mm; set "
            "task.system.pixel_size."
        ]

    def on(self, shape: tuple[int, ...], pixel_size: float) -> Tensor:
        """Interpolated at `frequencies(shape)`. The last value holds beyond the table's end."""
        own = self.frequency * self.pixel(pixel_size)
        if own[0] > max(0.03, 2 / min(shape)):
            raise InputError(
                f"the table starts at {self.frequency[0]:g} cycles/{self.unit}, above much of a "
                "signal's power; extend it towards zero frequency"
            )
        self.require_reach(pixel_size, "task.system.pixel_size")
        return torch.from_numpy(np.interp(frequencies(shape).numpy(), own, self.values))
