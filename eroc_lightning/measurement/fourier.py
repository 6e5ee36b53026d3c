"""Frequencies, periodic filters, and curves measured against radial frequency."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import InputError, require_choice

MILLIMETRES = {"mm": 1.0, "cm": 10.0}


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
class RadialTable:
    """A measured curve against spatial frequency, such as an MTF or a noise power spectrum.

    Args:
        frequency: Distinct frequencies from 0 up (F), in cycles for each `unit`.
        values: The curve at each (F). It is interpolated between them, and the last value holds
            beyond.
        unit: "mm", "cm" or "pixel". The first two are converted by the system's `pixel_size`.
    """

    frequency: np.ndarray
    values: np.ndarray
    unit: str = "mm"

    def __post_init__(self) -> None:
        require_choice((*MILLIMETRES, "pixel"), unit=self.unit)
        frequency, values = (np.asarray(a, dtype=float) for a in (self.frequency, self.values))
        if frequency.ndim != 1 or frequency.shape != values.shape or len(values) < 2:
            raise InputError("the table needs two or more frequencies, each with one value")
        order = np.argsort(frequency)
        finite = np.isfinite([frequency, values]).all()
        if not finite or frequency.min() < 0 or (np.diff(frequency[order]) == 0).any():
            raise InputError("the table needs finite values, at distinct frequencies from 0 up")
        object.__setattr__(self, "frequency", frequency[order])
        object.__setattr__(self, "values", values[order])

    def pixel(self, pixel_size: float) -> float:
        """A pixel's side in the table's unit."""
        return pixel_size / MILLIMETRES[self.unit] if self.unit in MILLIMETRES else 1.0

    def unpadded(self) -> "RadialTable":
        """Without the zeros that fill the end of an exported table."""
        end = max(2, len(np.trim_zeros(self.values, "b")))
        return RadialTable(self.frequency[:end], self.values[:end], self.unit)

    def notes(self, pixel_size: float | None) -> list[str]:
        assumed = pixel_size is None and self.unit in MILLIMETRES
        return [
            f"A table is in cycles/{self.unit}, and pixels were taken as 1 mm; set "
            "task.system.pixel_size."
        ] * assumed

    def on(self, shape: tuple[int, ...], pixel_size: float) -> Tensor:
        """Interpolated at `frequencies(shape)`. The last value holds beyond the table's end."""
        own = self.frequency * self.pixel(pixel_size)
        if own[0] > max(0.03, 2 / min(shape)):
            raise InputError(
                f"the table starts at {self.frequency[0]:g} cycles/{self.unit}, above much of a "
                "signal's power; extend it towards zero frequency"
            )
        if own[-1] < 0.47 and abs(self.values[-1]) > 0.02 * np.abs(self.values).max():
            raise InputError(
                f"the table ends at {self.frequency[-1]:g} cycles/{self.unit}, short of the "
                f"pixels' limit of {0.5 / self.pixel(pixel_size):g}; extend it, or check "
                "task.system.pixel_size"
            )
        return torch.from_numpy(np.interp(frequencies(shape).numpy(), own, self.values))
