"""The power spectrum of images, in the cosine basis or a periodic one.

The DCT nearly diagonalises the covariance of a stationary image without wrapping its edges.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
import torch.nn.functional as F
from scipy.fft import dct
from torch import Tensor

from eroc_lightning.measurement.fourier import frequencies

_FLOOR = 1e-8  # of the mean power; below it lies rounding, which no observer should amplify


@cache
def _cosines(size: int) -> Tensor:
    with torch.inference_mode(False):
        return torch.from_numpy(dct(np.eye(size), axis=0, norm="ortho"))


def cosine_bases(shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Orthonormal matrices (H, H) and (W, W): an image's coefficients are rows · g · columnsᵀ."""
    return _cosines(shape[0]).float(), _cosines(shape[1]).float()


@dataclass(frozen=True)
class Basis:
    """A real orthonormal transform of images (..., H, W): the DCT, or Hartley's if `periodic`."""

    periodic: bool = False

    def forward(self, images: Tensor) -> Tensor:
        if self.periodic:
            transform = torch.fft.fft2(images, norm="ortho")
            return transform.real - transform.imag
        rows, columns = (_cosines(size).to(images) for size in images.shape[-2:])
        return rows @ (images @ columns.T)

    def inverse(self, coefficients: Tensor) -> Tensor:
        if self.periodic:
            return self.forward(coefficients)
        rows, columns = (_cosines(size).to(coefficients) for size in coefficients.shape[-2:])
        return rows.T @ (coefficients @ columns)

    def filtered(self, images: Tensor, gain: Tensor) -> Tensor:
        return self.inverse(self.forward(images) * gain.to(images))

    def frequencies(self, shape: tuple[int, ...]) -> Tensor:
        """|f| of each coefficient, in cycles a pixel: (H, W)."""
        if self.periodic:
            return frequencies(shape)
        along_y, along_x = (torch.arange(size).double() / (2 * size) for size in shape)
        return along_y[:, None].hypot(along_x)

    def smoothed(self, values: Tensor, side: int) -> Tensor:
        """The mean of values (H, W) over squares of neighbouring frequencies."""
        centred = torch.fft.fftshift(values) if self.periodic else values
        mean = F.avg_pool2d(centred[None], side, 1, side // 2, count_include_pad=False)[0]
        return torch.fft.ifftshift(mean) if self.periodic else mean


COSINE = Basis()


@dataclass(frozen=True)
class Spectrum:
    """The variance `power` (H, W) of each coefficient in a basis."""

    basis: Basis
    power: Tensor

    @classmethod
    def of(cls, deviations: Tensor, held_out: Tensor) -> "Spectrum":
        """Fit images (N, H, W) of zero mean, in the way that best predicts the `held_out` (N)."""
        best = None
        for basis in (COSINE, Basis(periodic=True)):
            squares = basis.forward(deviations).square()
            fitted, tested = (squares[part].mean(0).double() for part in (~held_out, held_out))
            floor = _FLOOR * fitted.mean().item() or 1.0
            for side in (1, 3, 7):
                power = basis.smoothed(fitted, side) + floor
                loss = (power.log() + tested / power).sum().item()
                if best is None or loss < best[0]:
                    best = loss, cls(basis, power)
        assert best is not None
        return best[1]

    @property
    def floor(self) -> float:
        return _FLOOR * self.power.mean().item()

    def whitened(self, images: Tensor) -> Tensor:
        """Coefficients of unit variance."""
        return self.basis.forward(images) * self.power.rsqrt().to(images)


def last_fifth(source: Tensor) -> Tensor:
    """Which images (N) to hold out: those of the last sources, so that none has a twin left in."""
    distinct = source.unique()
    return source >= distinct[len(distinct) - max(1, len(distinct) // 5)]


def mean_and_power(blocks: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """The mean image in float64, and the variance of each cosine coefficient: (H, W) each."""
    seen, origin, total, squares = 0, None, torch.zeros(()), torch.zeros(())
    for block in blocks:
        origin = block[0].double() if origin is None else origin  # offsets must cost no precision
        coefficients = COSINE.forward(block - origin)
        seen, total = seen + len(block), total + coefficients.sum(0)
        squares = squares + coefficients.square().sum(0)
    assert origin is not None
    power = (squares - total.square() / seen) / (seen - 1)
    power = power.clamp(min=1e-9 * power.max().item() + 1e-30)
    if seen < 500:  # too few images to trust single coefficients
        power = COSINE.smoothed(power.log(), 3).exp()
    return COSINE.inverse(total / seen) + origin, power.float()
