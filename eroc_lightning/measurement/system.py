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
    """The pixels of an image, and the gain and Gaussian blur with which they see the object.

    Pixel m, centred at r_m, weighs the object by the point response function

        h_m(r) = h / (2πw²) · exp(−|r − r_m|² / 2w²).

    Pixel i is centred at i + ½. In a volume, z counts slices but widths stay in pixels, so what is
    round is round in mm. A volume of one slice is imaged as its plane would be.

    Args:
        shape: (rows, columns), or (slices, rows, columns) for a volume.
        height: The gain h. A uniform object of value 1 gives pixels of this value.
        width: The blur's standard deviation w, in pixels; 0 for none.
        pixel_size: In mm. It converts what is given in physical units: tables, spectra and the eye
            filter.
        slice_spacing: The distance between slices, in mm; by default the pixel size.
        slice_width: The blur's standard deviation along z, in slices; by default as many mm as
            `width`.
    """

    shape: tuple[int, ...] = (64, 64)
    height: float = 1.0
    width: float = 0.0
    pixel_size: float | None = None
    slice_spacing: float | None = None
    slice_width: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.shape, list | tuple) or len(self.shape) not in DIMENSIONS:
            raise SettingError(
                "shape", f"is {self.shape!r}; give [rows,columns] or [slices,rows,columns]"
            )
        for axis, size in enumerate(self.shape):
            require_count(1 if self.is_depth(axis) else 2, shape=size)
        if self.pixels > MAX_PIXELS:
            raise SettingError("shape", f"is {self.shape}; the limit is {MAX_PIXELS} pixels")
        require_positive(height=self.height)
        require_non_negative(width=self.width)
        if isinstance(self.pixel_size, list | tuple):
            raise SettingError(
                "pixel_size", "is a list; give one side, and set slice_spacing for z"
            )
        require_positive(pixel_size=self.millimetres)
        checks = {"slice_spacing": require_positive, "slice_width": require_non_negative}
        for name, require in checks.items():
            if (value := getattr(self, name)) is not None:
                require(**{name: value})
                if not self.is_volume:
                    raise SettingError(name, "is for volumes; give a shape [slices,rows,columns]")
        object.__setattr__(self, "shape", tuple(self.shape))

    def identity(self) -> dict[str, object]:
        """Without the pixel size, which reaches the images only through the other parts."""
        own = {"class": "System", "shape": self.shape, "height": self.height, "width": self.width}
        depth = {"slice_spacing": self.spacings[0], "slice_width": self.blurs[0]}
        return own | depth if self.is_volume else own

    @property
    def is_volume(self) -> bool:
        return len(self.shape) == 3

    @property
    def is_deep(self) -> bool:
        """Whether it is a volume of more than one slice."""
        return self.is_volume and self.shape[0] > 1

    def is_depth(self, axis: int) -> bool:
        """Whether this axis counts slices."""
        return axis < len(self.shape) - 2

    @property
    def spacings(self) -> tuple[float, ...]:
        """The distance between samples along each axis, in pixels."""
        stated = self.slice_spacing if self.shape[0] > 1 else None
        depth = stated / self.millimetres if stated else 1.0
        return (depth, 1.0, 1.0)[-len(self.shape) :]

    @property
    def voxel(self) -> float:
        """A pixel's area in mm², or a voxel's volume in mm³."""
        return math.prod(self.millimetres * spacing for spacing in self.spacings)

    @property
    def blurs(self) -> tuple[float, ...]:
        """The blur's standard deviation along each axis, in that axis's own samples."""
        depth = self.width / self.spacings[0] if self.slice_width is None else self.slice_width
        return (depth, self.width, self.width)[-len(self.shape) :]

    def gain(self, axis: int) -> float:
        """The square of this axis's share of `height`, which rows and columns divide."""
        return 1.0 if self.is_depth(axis) else self.height

    @property
    def millimetres(self) -> float:
        return 1.0 if self.pixel_size is None else self.pixel_size

    @property
    def axes(self) -> tuple[str, ...]:
        """The coordinate that runs along each axis: ("y", "x"), or ("z", "y", "x")."""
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
        if self.shape[axis] == 1:
            return torch.ones_like(centre)[..., None]
        width = width / self.spacings[axis]
        own = width[..., None] ** 2 if isinstance(width, Tensor) else width**2
        variance, height = own + self.blurs[axis] ** 2, self.gain(axis)
        return (height * own / variance) ** 0.5 * bell(self.offsets(axis, centre), variance)
