"""Stationary Gaussian noise, from its power spectrum or from repeated scans."""

import copy
import math
from itertools import product
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates, uniform_filter
from torch import Tensor

from eroc_lightning.errors import (
    InputError,
    SettingError,
    require_choice,
    require_count,
    require_positive,
)
from eroc_lightning.measurement import nps
from eroc_lightning.measurement.covariance import Covariance, Periodic, Region, correlated_draw
from eroc_lightning.measurement.fourier import RadialTable, frequencies, mirrored
from eroc_lightning.measurement.noise import Noise
from eroc_lightning.measurement.system import System
from eroc_lightning.storage import Stack

_FLOOR = 1e-7  # of the peak; below it, the rounding of float32 images would count as signal
_LARGEST_REGION = 144**5  # rows² · columns³, which is what inverting its covariance costs
_UNSIZED = (
    "The noise spectrum is read in value² · mm{}, and pixels were taken as 1 mm; set "
    "task.system.pixel_size."
)
_SLICE_BY_SLICE = (
    "The noise spectrum is that of one slice, so the slices' noises are independent. If they are "
    "not, give a 3-D spectrum."
)
_RAMP_IN_FIRST_BIN = 0.38  # the mean distance from the centre of a unit square


class CorrelatedNoise(Noise):
    """Gaussian noise with a given noise power spectrum (NPS).

    Each image's noise is cut from a large field, as a region is cut from a scan. A measured
    spectrum is first corrected for how it was measured.

    In a volume, a 3-D array is a spectrum in value² · mm³, centred on all axes and taken as exact.
    Anything else describes one slice, and slices are independent. The noise of a volume of several
    slices wraps around its edges.

    Args:
        spectrum: A 2-D array in value² · mm², whose mean divided by a pixel's area is the variance;
            or a `RadialTable` in value² · unit²; or repeated scans (N, H′, W′) of one object.
        std: Scales the spectrum so that a pixel has this standard deviation.
        region: The side, in pixels, of the regions on which it was measured; 0 takes it as exact.
            By default that is judged from the values.
        trend: The order, from 0 to 3, of the polynomial that was removed from each region. By
            default that too is judged from the values.
    """

    eigenvalues: Tensor
    """The spectrum (H, W) at the data's own frequencies, in the order of `fft2`."""
    _field: Tensor
    _covariance: Covariance
    _notes: list[str]
    _fingerprint: Tensor | None = None
    _ready_for: tuple[Any, ...] | None = None

    def __init__(
        self,
        spectrum: ArrayLike | RadialTable | Stack,
        std: float | None = None,
        region: int | None = None,
        trend: int | None = None,
    ) -> None:
        scans = len(getattr(spectrum, "shape", ())) == 3
        self._given: Any = (
            spectrum if scans or isinstance(spectrum, RadialTable) else np.asarray(spectrum, float)
        )
        if std is not None:
            require_positive(std=std)
        if region is not None:
            require_count(8 if region else 0, region=region)
            if scans or region > 1024:
                raise SettingError("region", "is for a table or a 2-D spectrum, and up to 1024")
        if trend is not None:
            require_count(0, trend=trend)
            require_choice((0, 1, 2, 3), trend=trend)
            if scans or region == 0:
                raise SettingError("trend", "is for a table or a 2-D spectrum that was measured")
        self.std, self.region, self.trend = std, region, trend

    def on(self, system: System, shape: tuple[int, ...]) -> "CorrelatedNoise":
        if len(shape) != 2 and shape != system.shape:
            raise InputError(f"noise=correlated needs 2-D data, and the operator gives {shape}")
        if self._ready_for == (system.pixel_size, system.spacings, shape):
            return self
        bound, plane, deep = copy.copy(self), shape[-2:], math.prod(shape[:-2]) > 1
        bound._ready_for = system.pixel_size, system.spacings, shape
        cut_out = not deep and plane[0] ** 2 * plane[1] ** 3 <= _LARGEST_REGION
        if system.is_volume and len(getattr(self._given, "shape", ())) > 2:
            periodic, notes = _of_volume(self._given, shape)
            field, area, cut_out = periodic, system.voxel, False
            notes += [_UNSIZED.format("³")] * (system.pixel_size is None and self.std is None)
            bound._fingerprint = periodic / area
        else:
            found, area, notes = self._fitted(system, plane)
            periodic = _periodic(found, plane).expand(shape)
            field = _field(found, plane) if cut_out else periodic
            notes += [*found.notes, *[_SLICE_BY_SLICE] * deep]
            bound._fingerprint = _fingerprint(self._given, system.millimetres, plane)
        scale = 1 / area if self.std is None else self.std**2 / field.mean().item()
        bound._field, bound.eigenvalues, bound._notes = field * scale, periodic * scale, notes
        bound._covariance = Region(bound._field, plane) if cut_out else Periodic(bound._field)
        return bound

    def _fitted(self, system: System, shape: tuple[int, ...]) -> tuple[nps.Nps, float, list[str]]:
        """The spectrum, a pixel's area in its units, and notes on those units."""
        given, size = self._given, system.millimetres
        if isinstance(given, RadialTable):
            table, pixel = given.unpadded(), given.pixel(size)
            table.on(shape, size)  # refuses a table that misses the pixels' frequencies
            found = nps.from_table(table.frequency * pixel, table.values, self.region, self.trend)
            return found, pixel**2, table.notes(system.pixel_size)
        if len(given.shape) == 3:
            return nps.from_scans(given, shape), 1.0, []
        if given.ndim != 2 or (given.shape != shape and min(given.shape) < 16):
            raise SettingError(
                "spectrum", f"is {given.shape}; give a 2-D spectrum of {shape}, or 16 × 16 or more"
            )
        assumed = _UNSIZED.format("²")
        unsure = system.pixel_size is None and self.std is None
        return nps.from_array(given, self.region, self.trend), size**2, [assumed] * unsure

    def identity(self) -> dict[str, Any]:
        parts = {name: getattr(self, name) for name in ("std", "region", "trend")}
        parts = {"eigenvalues": self._fingerprint} | parts
        return {"class": type(self).__name__} | {n: v for n, v in parts.items() if v is not None}

    def notes(self) -> list[str]:
        return self._notes

    def apply(self, clean: Tensor, rng: np.random.Generator) -> Tensor:
        return clean + correlated_draw(self._field, tuple(clean.shape), rng)

    def as_covariance(self) -> Covariance:
        return self._covariance

    def as_gaussian(self) -> Tensor:
        return self.eigenvalues

    def log_likelihood(self, images: Tensor, clean: Tensor) -> Tensor:
        error = images - clean
        return (error * self._covariance.solve(error)).sum((-2, -1)) / -2

    def variance(self, clean: Tensor) -> Tensor:
        return torch.full_like(clean, self._covariance.variance)

    def __str__(self) -> str:
        return f"correlated noise (σ = {math.sqrt(self._covariance.variance):.4g})"


def _floored(power: np.ndarray) -> Tensor:
    return torch.from_numpy(power).clamp(min=_FLOOR * power.max())


def _field(found: nps.Nps, shape: tuple[int, ...]) -> Tensor:
    """The spectrum of the smallest periodic field from which the noise can be cut."""
    fine = _floored(found.on(tuple(side * max(4, math.ceil(256 / side)) for side in shape)))
    lags = torch.fft.ifft2(fine).real
    for times in (2, 4):
        rows, columns = (
            torch.fft.fftfreq(times * n, 1 / (times * n)).round().long() for n in shape
        )
        power = torch.fft.fft2(lags[rows][:, columns]).real
        if power.min() >= 0:  # then the shorter field has the same covariance within the image
            return power
    return fine


def _periodic(found: nps.Nps, shape: tuple[int, ...]) -> Tensor:
    """The spectrum at the image's frequencies. Zero frequency stands for its whole bin."""
    power, steps = found.on(shape), (np.arange(8) - 3.5) / 8
    inside = np.hypot(steps[:, None] / shape[0], steps / shape[1])
    power[0, 0] = np.interp(inside, found.frequency, found.profile).mean()
    return _floored(power)


def _of_volume(given: Any, shape: tuple[int, ...]) -> tuple[Tensor, list[str]]:
    """A centred 3-D spectrum at the volume's own frequencies, in the order of `fftn`."""
    sides = tuple(given.shape)
    if len(sides) != 3 or (sides != shape and min(sides) < 8):
        raise SettingError(
            "spectrum", f"is {sides}; give a 3-D spectrum of {shape}, or 8 × 8 × 8 or more"
        )
    power = torch.fft.ifftshift(torch.tensor(np.asarray(given[:], float)))
    uneven, varying = ((power - other).abs().sum() for other in (mirrored(power), power.mean()))
    if not uneven <= 0.1 * varying + 1e-6 * power.abs().sum():
        raise SettingError(
            "spectrum",
            "is not symmetric about its centre. In a volume, a 3-D array is a spectrum and not "
            "repeated scans; centre it on all three axes (fftshift)",
        )
    notes = [
        "The 3-D noise spectrum was taken as exact. If it was measured, it is not corrected for "
        "its own noise or for any trend that was removed."
    ]
    # A ramp filter leaves no power at f_x = f_y = 0, and removing the mean none at the origin.
    around = (power[:, [0, 0, 1, -1], [1, -1, 0, 0]]).mean(1)
    if (empty := power[:, 0, 0] <= 1e-3 * around).any():
        power[empty, 0, 0] = _RAMP_IN_FIRST_BIN * around[empty]
        if empty[0] and len(power) > 1:
            power[0, 0, 0] = power[1, 0, 0].minimum(around[0])
        notes.append("Its empty values at zero frequency were filled from their neighbours.")
    nps.require_noise(power.numpy())
    radius = frequencies(sides)
    if power[radius > 0.6].mean() > 2 * power[radius < 0.3].mean():
        notes.append(
            "The noise spectrum is highest in its corners. It was read as centred; if zero "
            "frequency is in its corner, apply fftshift."
        )
    axes = (np.arange(size) * own / size for size, own in zip(shape, sides, strict=True))
    places = np.meshgrid(*axes, indexing="ij")
    power = _floored(map_coordinates(power.numpy(), places, order=1, mode="grid-wrap"))
    return (power + mirrored(power)) / 2, notes


def _fingerprint(given: Any, pixel_size: float, shape: tuple[int, ...]) -> Tensor:
    """A rough spectrum (H, W) that serves only to identify the noise.

    Stored checkpoints hold its digest, so this arithmetic must never change.
    """
    if isinstance(given, RadialTable):
        power = given.on(shape, pixel_size) / given.pixel(pixel_size) ** 2
    elif len(given.shape) == 3:
        power = _scans_fingerprint(given, shape)
    else:
        power = torch.fft.ifftshift(torch.from_numpy(given)) / pixel_size**2
    return (power + mirrored(power)) / 2


def _scans_fingerprint(scans: Any, shape: tuple[int, ...]) -> Tensor:
    count = min(len(scans), max(2, 2**26 // math.prod(scans.shape[1:])))
    noise = torch.from_numpy(np.array(scans[np.arange(count)], dtype=np.float64))
    noise -= noise.mean(0)
    starts = (range(n % size // 2, n - size + 1, size) for n, size in zip(noise.shape[1:], shape))  # noqa: B905
    tiles = [noise[:, y : y + shape[0], x : x + shape[1]] for y, x in product(*starts)]
    averages = len(tiles) * (count - 1)
    squares = (torch.fft.fft2(tile, norm="ortho").abs().square().sum(0) for tile in tiles)
    power = torch.as_tensor(sum(squares) / averages)
    ring = (frequencies(shape) * 2 * max(shape)).round().long().flatten()
    size = ring.bincount().clamp(min=1)
    profile = (ring.bincount(power.flatten()) / size)[ring].view_as(power)
    side = math.ceil(math.sqrt(200 / averages)) // 2 * 2 + 1
    direction = uniform_filter((power / profile).numpy(), side, mode="wrap")
    freedom = size[ring].view_as(power) * averages
    return profile * torch.from_numpy(direction) * freedom / (freedom - 2)
