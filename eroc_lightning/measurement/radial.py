"""Curves measured against radial frequency, and the checks that they must pass. No torch."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from eroc_lightning.errors import InputError, SettingError, require_choice

MILLIMETRES = {"mm": 1.0, "cm": 10.0}


@dataclass(frozen=True)
class RadialCurve:
    """`values` (F) at each `frequency` (F), which counts cycles for each `unit`."""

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

    def __call__(self, at: np.ndarray) -> np.ndarray:
        """Straight lines between the rows. The first continues to zero; the last value holds."""
        f, values = self.frequency, self.values
        start = values[0] - f[0] * (values[1] - values[0]) / (f[1] - f[0])
        start = np.clip(start, 0, 2 * max(values[0], 0))
        return np.interp(at, np.r_[-1e-300, f], np.r_[start, values])

    def spacing(self, end: float = np.inf) -> float:
        """Of the rows up to `end`, on the whole: they may stand at their rings' mean radii."""
        inside = self.frequency[: max(2, (self.frequency <= end).sum())]
        return float(np.polyfit(np.arange(len(inside)), inside, 1)[0])

    def pixel(self, pixel_size: float) -> float:
        """A pixel's side in the table's unit."""
        return pixel_size / MILLIMETRES[self.unit] if self.unit in MILLIMETRES else 1.0

    def per_pixel(self, pixel_size: float) -> Self:
        """The same values, against cycles a pixel."""
        return replace(self, frequency=self.frequency * self.pixel(pixel_size), unit="pixel")

    def unpadded(self) -> Self:
        """Without the zeros that fill the end of an exported table."""
        end = max(2, len(np.trim_zeros(self.values, "b")))
        return replace(self, frequency=self.frequency[:end], values=self.values[:end])

    def require_gain(self) -> None:
        """Refuse what is no MTF."""
        if self.values.min() < -0.2 or not 0.5 <= self.values[0] <= 1.5:
            raise SettingError(
                "table",
                f"starts at {self.values[0]:g} or is negative; scale it to 1 at zero frequency",
            )

    def require_reach(self, pixel_size: float, setting: str) -> None:
        """Refuse a curve that ends short of the Nyquist limit, unless it has died away."""
        last, limit = self.frequency[-1], 0.5 / self.pixel(pixel_size)
        # An FFT's last frequency lies one bin short of the limit, or 1.5 if its length is odd.
        spacing = min(last - self.frequency[-2], limit / 6)
        short = limit - last > max(0.06 * limit, 1.51 * spacing)
        if short and abs(self.values[-1]) > 0.02 * np.abs(self.values).max():
            raise InputError(
                f"the table ends at {last:g} cycles/{self.unit}, short of the pixels' limit of "
                f"{limit:g}; extend it, or check {setting}"
            )
