"""Stationary Gaussian noise, from its power spectrum or from repeated scans."""

import copy
import math
from itertools import product
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter
from torch import Tensor

from eroc_lightning.errors import InputError, SettingError
from eroc_lightning.measurement.fourier import RadialTable, convolved, frequencies, mirrored
from eroc_lightning.measurement.noise import Noise
from eroc_lightning.measurement.system import System
from eroc_lightning.storage import Stack

_AVERAGES = 200
_FEWEST_AVERAGES = 5
_MOST_SCAN_PIXELS = 2**26


class CorrelatedNoise(Noise):
    """g = ḡ + n, where n is Gaussian and periodic, with the noise power spectrum `spectrum`.

    That is a centred array (H, W) in value² · mm², whose mean over a pixel's area is the
    variance; or a RadialTable in value² · unit²; or repeated scans (N, H′, W′) of one object.
    """

    def __init__(self, spectrum: ArrayLike | RadialTable | Stack) -> None:
        scans = len(getattr(spectrum, "shape", ())) == 3
        self._given: Any = (
            spectrum if scans or isinstance(spectrum, RadialTable) else np.asarray(spectrum, float)
        )

    def on(self, system: System, shape: tuple[int, ...]) -> "CorrelatedNoise":
        given, size = self._given, system.millimetres
        if len(shape) != 2:
            raise InputError(f"noise=correlated needs 2-D data, and the operator gives {shape}")
        if isinstance(given, RadialTable):
            _require_positive(torch.from_numpy(given.values))
            power = given.on(shape, size) / given.pixel(size) ** 2
        elif len(given.shape) == 3:
            power = _measured(given, shape)
        elif given.shape == shape:
            power = torch.fft.ifftshift(torch.from_numpy(given)) / size**2
        else:
            raise SettingError("spectrum", f"is {given.shape}, but the data are {shape}")
        _require_positive(power)
        if (power - mirrored(power)).abs().sum() > 0.25 * power.sum():
            raise SettingError(
                "spectrum", "is not symmetric about [rows // 2, columns // 2]; centre it (fftshift)"
            )
        bound = copy.copy(self)
        bound._notes = given.notes(system.pixel_size) if isinstance(given, RadialTable) else []
        if len(getattr(given, "shape", ())) == 3:
            bound._notes = [
                f"The noise spectrum was measured on {len(given)} scans. The intervals leave out "
                "its error, which is largest at the lowest frequencies."
            ]
        bound.eigenvalues = (power + mirrored(power)) / 2
        return bound

    eigenvalues: Tensor
    _notes: list[str]

    def notes(self) -> list[str]:
        return self._notes

    def apply(self, clean: Tensor, rng: np.random.Generator) -> Tensor:
        white = torch.from_numpy(rng.standard_normal(tuple(clean.shape), dtype=np.float32))
        return clean + convolved(white, self.eigenvalues.sqrt())

    def as_gaussian(self) -> Tensor:
        return self.eigenvalues

    def log_likelihood(self, images: Tensor, clean: Tensor) -> Tensor:
        return convolved(images - clean, self.eigenvalues.rsqrt()).square().sum((-2, -1)) / -2

    def variance(self, clean: Tensor) -> Tensor:
        return torch.full_like(clean, self.eigenvalues.mean().item())

    def __str__(self) -> str:
        return f"correlated noise (σ = {self.eigenvalues.mean().sqrt():.4g})"


def _require_positive(power: Tensor) -> None:
    if not (power.isfinite() & (power > 0)).all():
        raise SettingError(
            "spectrum",
            "has zero, negative or missing values; a frequency without noise would make "
            "detection perfect, so give each one its floor",
        )


def _measured(scans: Stack, shape: tuple[int, ...]) -> Tensor:
    """The mean periodogram of the scans' tiles, less the mean scan, in the order of `fft2`."""
    count = min(len(scans), max(2, _MOST_SCAN_PIXELS // math.prod(scans.shape[1:])))
    if count < 2 or np.less(scans.shape[1:], shape).any():
        raise SettingError(
            "spectrum", f"holds scans {tuple(scans.shape)}; give two or more, of at least {shape}"
        )
    noise = torch.from_numpy(np.array(scans[np.arange(count)], dtype=np.float64))
    noise -= noise.mean(0)
    starts = (range(n % size // 2, n - size + 1, size) for n, size in zip(noise.shape[1:], shape))  # noqa: B905
    tiles = [noise[:, y : y + shape[0], x : x + shape[1]] for y, x in product(*starts)]
    averages = len(tiles) * (count - 1)
    if averages < _FEWEST_AVERAGES:
        raise SettingError(
            "spectrum",
            f"holds {count} scans, too few to measure the lowest frequencies; give more, or larger",
        )
    power = sum(torch.fft.fft2(t, norm="ortho").abs().square().sum(0) for t in tiles) / averages
    return _smoothed(torch.as_tensor(power), averages)


def _smoothed(power: Tensor, averages: int) -> Tensor:
    """A profile over thin rings, times a smooth map of what depends on direction.

    A plain square window would fill in the dip at low frequencies, where signals lie.
    """
    ring = (frequencies(tuple(power.shape)) * 2 * max(power.shape)).round().long().flatten()
    size = ring.bincount().clamp(min=1)
    profile = (ring.bincount(power.flatten()) / size)[ring].view_as(power)
    side = math.ceil(math.sqrt(_AVERAGES / averages)) // 2 * 2 + 1
    direction = uniform_filter((power / profile).numpy(), side, mode="wrap")
    freedom = size[ring].view_as(power) * averages
    return profile * torch.from_numpy(direction) * freedom / (freedom - 2)  # 1 / power is unbiased
