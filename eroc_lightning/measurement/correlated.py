"""Stationary Gaussian noise, from its power spectrum or from repeated scans."""

import copy
import math
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from eroc_lightning.errors import InputError, SettingError, require_positive
from eroc_lightning.legacy.spectra import fingerprint
from eroc_lightning.measurement import nps
from eroc_lightning.measurement.centring import slices_first
from eroc_lightning.measurement.covariance import Covariance, Periodic, Region, correlated_draw
from eroc_lightning.measurement.fourier import RadialTable, mirrored
from eroc_lightning.measurement.noise import Noise
from eroc_lightning.measurement.periodogram import Protocol, tukey
from eroc_lightning.measurement.smooth import FLOOR
from eroc_lightning.measurement.system import System
from eroc_lightning.storage import Stack

_LARGEST_REGION = 144**5  # rows² · columns³, which is what inverting its covariance costs
_FEWEST_AVERAGES = 5
_MOST_SCAN_PIXELS = 2**26
_TILE, _TAPER = 256, 0.25  # the side of the regions that scans are cut into, and their window's
_PREFIX = "task.noise."


class CorrelatedNoise(Noise):
    """Gaussian noise with a given noise power spectrum (NPS).

    Each image's noise is cut from a large field, as a region is cut from a scan. A measured
    spectrum is first corrected for how it was measured. What `region`, `trend` and `padding` leave
    open is judged from the values, and a study warns if that changes its signal's d′.

    In a volume, a 3-D array is a spectrum in value² · mm³. Anything else describes one slice, and
    slices are independent. The noise of a volume of several slices wraps around its edges.

    Args:
        spectrum: A 2-D array in value² · mm², whose mean divided by a pixel's area is the variance;
            or a `RadialTable` in value² · unit²; or repeated scans (N, H′, W′) of one object.
        std: Scales the spectrum so that a pixel has this standard deviation.
        region: The side, in pixels, of the regions on which it was measured; 0 takes it as exact.
        trend: The order, from 0 to 3, of the polynomial that was removed from each region.
        padding: The side to which each region was padded with zeros.
        centred: Whether an array has zero frequency in its middle. By default that is guessed.
    """

    eigenvalues: Tensor
    """The spectrum (H, W) at the data's own frequencies, in the order of `fft2`."""
    _field: Tensor
    _covariance: Covariance
    _notes: list[str]
    _readings: list[nps.Reading]
    _area: float
    _fingerprint: Tensor | None = None
    _ready_for: tuple[Any, ...] | None = None

    def __init__(
        self,
        spectrum: ArrayLike | RadialTable | Stack,
        std: float | None = None,
        region: int | None = None,
        trend: int | None = None,
        padding: int | None = None,
        centred: bool | None = None,
    ) -> None:
        scans = len(getattr(spectrum, "shape", ())) == 3
        self._given: Any = (
            spectrum if scans or isinstance(spectrum, RadialTable) else np.asarray(spectrum, float)
        )
        if std is not None:
            require_positive(std=std)
        self.std, self.region, self.trend, self.padding = std, region, trend, padding
        self._stated = nps.Stated(region, trend, padding, centred)

    def on(self, system: System, shape: tuple[int, ...]) -> "CorrelatedNoise":
        if len(shape) != 2 and shape != system.shape:
            raise InputError(f"noise=correlated needs 2-D data, and the operator gives {shape}")
        if self._ready_for == (system.pixel_size, system.spacings, shape):
            return self
        bound = copy.copy(self)
        bound._ready_for = system.pixel_size, system.spacings, shape
        bound._readings, bound._notes, bound._area = self._read(system, shape)
        bound._fingerprint = fingerprint(self._given, system, shape)
        return bound._as(bound._readings[0], shape)

    def _read(
        self, system: System, shape: tuple[int, ...]
    ) -> tuple[list[nps.Reading], list[str], float]:
        """The readings, notes on them, and a pixel's area or a voxel's volume in their units."""
        given, size, axes = self._given, system.millimetres, 2
        if isinstance(given, RadialTable):
            table, area = given.unpadded(), given.pixel(size) ** 2
            table.on(shape[-2:], size)  # refuses a table that misses the pixels' frequencies
            readings, notes = nps.read(table.per_pixel(size), self._stated, _PREFIX)
            notes = table.notes(system.pixel_size) + notes
        elif len(given.shape) == 3 and not system.is_volume:
            readings, area = _of_scans(given, shape, self._stated), 1.0
            notes = [
                f"The noise spectrum was measured on {len(given)} scans, less their mean scan and "
                "each one's own offset. The intervals leave out its error."
            ]
        else:
            axes = 3 if system.is_volume and len(given.shape) > 2 else 2
            sides, least = tuple(given.shape), 16 if axes == 2 else 8
            if len(sides) != axes or (sides != shape[-axes:] and min(sides) < least):
                raise SettingError(
                    "spectrum",
                    f"is {sides}; give a {axes}-D spectrum of {shape[-axes:]}, or {least} or more "
                    "values a side",
                )
            power = np.asarray(given[0] if sides[0] == 1 else given[:])
            power, turned = slices_first(power) if shape[-1] == shape[-2] else (power, [])
            readings, notes = nps.read(power, self._stated, _PREFIX)
            notes += turned
            area = size**2 if axes == 2 else system.voxel
            if system.pixel_size is None and self.std is None:
                unit = "mm²" if axes == 2 else "mm³"
                notes.insert(
                    0,
                    f"The noise spectrum is read in value² · {unit}, and pixels were taken as 1 "
                    "mm; set task.system.pixel_size.",
                )
        if axes == 2 and math.prod(shape[:-2]) > 1:
            notes.append(
                "The noise spectrum is that of one slice, so the slices' noises are independent. "
                "If they are not, give a 3-D spectrum."
            )
        return readings, notes, area

    def _as(self, reading: nps.Reading, shape: tuple[int, ...]) -> "CorrelatedNoise":
        """A copy that has the spectrum of this reading."""
        other, plane, periodic = copy.copy(self), shape[-2:], _periodic(reading.spectrum, shape)
        cut_out = math.prod(shape[:-2]) == 1 and plane[0] ** 2 * plane[1] ** 3 <= _LARGEST_REGION
        field = _field(reading.spectrum, plane) if cut_out else periodic
        scale = 1 / self._area if self.std is None else self.std**2 / field.mean().item()
        other._field, other.eigenvalues = field * scale, periodic * scale
        other._covariance = Region(other._field, plane) if cut_out else Periodic(other._field)
        return other

    def doubt(self, d_prime: Callable[[Noise], float], signal: Tensor) -> nps.Doubt | None:
        """The range of `d_prime` over the readings, if they disagree on it.

        Inverting a covariance is slow, so it is done only for the readings under which the
        `signal`'s data (*shape) would be seen worst and best in periodic noise.
        """
        if len(self._readings) == 1:
            return None
        shape, power = tuple(signal.shape), torch.fft.fftn(signal).abs().square()
        spectra = (_periodic(reading.spectrum, shape) for reading in self._readings)
        seen = np.array([(power / own).sum() * (own.mean() if self.std else 1) for own in spectra])
        ends = 0, int(seen.argmin()), int(seen.argmax())
        chosen = [self._readings[i] for i in dict.fromkeys(ends)]
        figures = [d_prime(self), *(d_prime(self._as(own, shape)) for own in chosen[1:])]
        return nps.doubt(chosen, figures, self._stated, _PREFIX)

    def identity(self) -> dict[str, Any]:
        parts = {"eigenvalues": self._fingerprint, "std": self.std} | vars(self._stated)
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


def _of_scans(scans: Stack, shape: tuple[int, ...], stated: nps.Stated) -> list[nps.Reading]:
    """Repeated scans (N, H′, W′) of one object, less their mean scan and each one's own level."""
    for name, value in vars(stated).items():
        if value is not None:
            raise SettingError(name, "is for a table or a spectrum, and not for scans")
    count = min(len(scans), max(2, _MOST_SCAN_PIXELS // math.prod(scans.shape[1:])))
    if count < 2 or np.less(scans.shape[1:], shape).any():
        raise SettingError(
            "spectrum", f"holds scans {tuple(scans.shape)}; give two or more, of at least {shape}"
        )
    if (count - 1) * math.prod(scans.shape[1:]) < _FEWEST_AVERAGES * math.prod(shape):
        raise SettingError(
            "spectrum",
            f"holds {count} scans, too few to measure the lowest frequencies; give more, or larger",
        )
    noise = np.array(scans[np.arange(count)], dtype=np.float64)
    noise -= noise.mean(0)
    parts = [math.ceil(side / _TILE) for side in noise.shape[1:]]
    rows, columns = (side // n for side, n in zip(noise.shape[1:], parts, strict=True))
    window, power = np.outer(tukey(rows, _TAPER), tukey(columns, _TAPER)), np.zeros((rows, columns))
    for scan, row, column in product(range(count), *map(range, parts)):
        tile = noise[scan, row * rows :, column * columns :][:rows, :columns]
        power += np.abs(np.fft.fft2((tile - tile.mean()) * window)) ** 2
    averages, protocol = math.prod(parts) * (count - 1), Protocol(power.shape, 0, taper=_TAPER)
    return nps.of_periodogram(power / averages, protocol, averages**-0.5)


def _sampled(spectrum: nps.Spectrum, shape: tuple[int, ...]) -> Tensor:
    """At the frequencies of `fftn`."""
    power = spectrum([np.zeros(1), *np.ix_(*map(np.fft.fftfreq, shape))])
    floored = torch.from_numpy(power.clip(min=FLOOR * power.max())).expand(shape)
    return (floored + mirrored(floored)).contiguous() / 2


def _periodic(spectrum: nps.Spectrum, shape: tuple[int, ...]) -> Tensor:
    """The spectrum of noise that wraps around the image's edges.

    Zero frequency stands for its whole bin, though a ramp is empty there. So it has at least ¾ of
    the bin's mean, which for a ramp is the harmonic mean, and so gives the right d′.
    """
    power, steps = _sampled(spectrum, shape), (np.arange(8) - 3.5) / 8
    along_z = np.fft.fftfreq(math.prod(shape[:-2]))
    inside = spectrum(np.ix_(along_z, steps / shape[-2], steps / shape[-1])).mean((1, 2))
    at_zero = power.view(-1, *shape[-2:])[:, 0, 0]
    at_zero.clamp_(min=torch.from_numpy(0.75 * inside))
    return power


def _field(spectrum: nps.Spectrum, shape: tuple[int, ...]) -> Tensor:
    """The spectrum of the smallest periodic field from which the noise can be cut."""
    fine = _sampled(spectrum, tuple(side * max(4, math.ceil(256 / side)) for side in shape))
    lags = torch.fft.ifft2(fine).real
    for times in (2, 4):
        rows, columns = (
            torch.fft.fftfreq(times * n, 1 / (times * n)).round().long() for n in shape
        )
        power = torch.fft.fft2(lags[rows][:, columns]).real
        if power.min() >= 0:  # then the shorter field has the same covariance within the image
            return power
    return fine
