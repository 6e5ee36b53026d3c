"""The continuous-to-discrete imaging system."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from eroc_lightning.errors import (
    SettingError,
    require_count,
    require_non_negative,
    require_positive,
)
from eroc_lightning.measurement.axes import COORDINATES, DIMENSIONS

MAX_PIXELS = 2048 * 2048
ROWS, COLUMNS = 0, 1


def bell(offset: Tensor, variance: Tensor | float) -> Tensor:
    """exp(−offset² / 2·variance), cut at e⁻³⁶ so that products never become slow denormals."""
    return (offset.square() / (-2 * variance)).clamp(min=-36).exp()


@dataclass(frozen=True)
class System:
    """Pixel m sees the object through h_m(r) = h / (2πw²) · exp(−|r − r_m|² / 2w²).

    `shape` is (rows, columns), and pixel i is centred at i + ½. Width 0 means no blur.
    `pixel_size` is in mm, and serves what is given in physical units: tables, spectra, the eye.
    """

    shape: tuple[int, int] = (64, 64)
    height: float = 1.0
    width: float = 0.0
    pixel_size: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.shape, list | tuple) or len(self.shape) not in DIMENSIONS:
            raise SettingError("shape", f"is {self.shape!r}; give [rows,columns]")
        for size in self.shape:
            require_count(2, shape=size)
        if self.pixels > MAX_PIXELS:
            raise SettingError("shape", f"is {self.shape}; the limit is {MAX_PIXELS} pixels")
        require_positive(height=self.height)
        require_non_negative(width=self.width)
        require_positive(pixel_size=self.millimetres)
        object.__setattr__(self, "shape", tuple(self.shape))

    def identity(self) -> dict[str, object]:
        """Without the pixel size, which reaches the images only through the other parts."""
        return {"class": "System", "shape": self.shape, "height": self.height, "width": self.width}

    @property
    def millimetres(self) -> float:
        return 1.0 if self.pixel_size is None else self.pixel_size

    @property
    def axes(self) -> tuple[str, ...]:
        """The coordinate that runs along each axis: ("y", "x")."""
        return COORDINATES[: len(self.shape)][::-1]

    @property
    def pixels(self) -> int:
        return math.prod(self.shape)

    def offsets(self, axis: int, centre: Tensor) -> Tensor:
        """Pixel centres along an axis, less `centre`: (...) → (..., pixels)."""
        pixels = torch.arange(self.shape[axis], dtype=centre.dtype, device=centre.device)
        return pixels + 0.5 - centre[..., None]

    def gaussian(self, axis: int, centre: Tensor, width: Tensor | float) -> Tensor:
        """One axis of the image of a unit Gaussian of width v: (...) → (..., pixels).

        Two axes multiply to h·v² / (v² + w²) · exp(−|r_m − r|² / 2(v² + w²)).
        """
        own = width[..., None] ** 2 if isinstance(width, Tensor) else width**2
        variance, height = own + self.width**2, self.height ** (2 / len(self.shape))
        return (height * own / variance) ** 0.5 * bell(self.offsets(axis, centre), variance)
