"""The spectrum and the covariance of images, estimated from a sample of them.

The DCT nearly diagonalises the covariance of a stationary image without wrapping its edges.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
import torch.nn.functional as F
from scipy.fft import dct
from scipy.optimize import isotonic_regression
from torch import Tensor

from eroc_lightning.measurement.axes import image_axes, transformed
from eroc_lightning.measurement.fourier import frequencies

_FLOOR = 1e-8  # of the mean power; below it lies rounding, which no observer should amplify


@cache
def _cosines(size: int) -> Tensor:
    with torch.inference_mode(False):
        return torch.from_numpy(dct(np.eye(size), axis=0, norm="ortho"))


def cosine_bases(shape: tuple[int, ...]) -> tuple[Tensor, ...]:
    """An orthonormal matrix for each axis: an image's coefficients are rows · g · columnsᵀ."""
    return tuple(_cosines(size).float() for size in shape)


@dataclass(frozen=True)
class Basis:
    """A real orthonormal transform of images (N, H, W): the DCT, or Hartley's if `periodic`."""

    periodic: bool = False

    def forward(self, images: Tensor) -> Tensor:
        if self.periodic:
            transform = torch.fft.fftn(images, dim=image_axes(images), norm="ortho")
            return transform.real - transform.imag
        return transformed(images, [_cosines(size).to(images) for size in images.shape[1:]])

    def inverse(self, coefficients: Tensor) -> Tensor:
        if self.periodic:
            return self.forward(coefficients)
        bases = [_cosines(size).to(coefficients).T for size in coefficients.shape[1:]]
        return transformed(coefficients, bases)

    def filtered(self, images: Tensor, gain: Tensor) -> Tensor:
        return self.inverse(self.forward(images) * gain.to(images))

    def frequencies(self, shape: tuple[int, ...]) -> Tensor:
        """|f| of each coefficient, in cycles a pixel: (H, W)."""
        if self.periodic:
            return frequencies(shape)
        return frequencies(shape, lambda size, dtype: torch.arange(size, dtype=dtype) / (2 * size))

    def smoothed(self, values: Tensor, side: int) -> Tensor:
        """The mean of values (H, W) over squares of neighbouring frequencies."""
        mean = torch.fft.fftshift(values) if self.periodic else values
        for _ in values.shape:  # each pass takes the first axis, and leaves it last
            lines = F.avg_pool1d(mean.flatten(1).T, side, 1, side // 2, count_include_pad=False)
            mean = lines.unflatten(0, mean.shape[1:])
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
        fits = []
        for basis in (COSINE, Basis(periodic=True)):
            squares = basis.forward(deviations).square()
            fitted, tested = (squares[part].mean(0).double() for part in (~held_out, held_out))
            floor = _FLOOR * fitted.mean().item() or 1.0
            for side in (1, 3, 7):
                power = basis.smoothed(fitted, side) + floor
                fits.append(((power.log() + tested / power).sum().item(), cls(basis, power)))
        return min(fits, key=lambda fit: fit[0])[1]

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
    return COSINE.inverse(total[None] / seen)[0] + origin, power.float()


class ShrunkCovariance:
    """The sample covariance, shrunk towards the stationary spectrum as held-out images advise.

    Four fifths of the images give the spectrum, and the eigenvectors of the images that it
    whitens. The rest give the variance along each eigenvector, made monotone. Where the sample
    only shows its own noise these are all 1, and K is the spectrum; with enough images K tends
    to the true covariance, stationary or not.
    """

    def __init__(self, deviations: Tensor, source: Tensor) -> None:
        held_out = last_fifth(source)
        self.spectrum = Spectrum.of(deviations, held_out)
        white = self.spectrum.whitened(deviations).flatten(1)
        white = white.double() if min(white.shape) <= 2048 else white
        fitted, tested = white[~held_out], white[held_out]
        few = len(fitted) < fitted.shape[1]
        values, vectors = torch.linalg.eigh(fitted @ fitted.T if few else fitted.T @ fitted)
        resolved = values > 100 * torch.finfo(values.dtype).eps * values[-1]
        vectors = vectors[:, resolved]
        self.vectors = fitted.T @ (vectors * values[resolved].rsqrt()) if few else vectors

        along = tested @ self.vectors
        others = tested.shape[1] - along.shape[1]
        rest = (tested - along @ self.vectors.T).square().mean(0).sum()[None] / max(others, 1)
        variances = torch.cat([rest, along.square().mean(0)]).double().numpy()
        weights = [max(others, 1e-9)] + [1.0] * along.shape[1]
        monotone = torch.from_numpy(isotonic_regression(variances, weights=weights).x)
        # The spectrum's floor stands for white noise, so it bounds these variances too.
        floor = self.spectrum.floor / self.spectrum.power.flatten()
        least = torch.cat([floor.max()[None], floor @ self.vectors.double().square()])
        self.variances = monotone + least
        self.variances[0] = self.variances[0] if others else self.variances[1]

    def solve(self, signals: Tensor, least: float = 0.0) -> tuple[Tensor, Tensor]:
        """Filters w = K⁻¹s (M, H, W), and Var(wᵀg) (M).

        No direction counts as quieter than `least` times what the spectrum gives it.
        """
        white = self.spectrum.whitened(signals.to(self.vectors)).flatten(1)
        gain = 1 / self.variances.clamp(min=least).to(white)
        along = white @ self.vectors
        rest = white - along @ self.vectors.T
        solved = rest * gain[0] + (along * gain[1:]) @ self.vectors.T
        squares = torch.cat([rest.square().sum(1, keepdim=True), along.square()], 1)
        coefficients = solved.view(signals.shape) * self.spectrum.power.rsqrt().to(white)
        variance = squares @ (gain.square() * self.variances.to(white))
        return self.spectrum.basis.inverse(coefficients), variance

    def cautious(self, signals: Tensor, sums: Tensor, counts: Tensor) -> Callable[[Tensor], Tensor]:
        """s → K⁻¹s for signals that are estimates, whose errors a quiet direction would amplify.

        Present images show how far such frequencies and directions can be trusted: `sums`
        (M, H, W) adds up, less the absent mean, the `counts` (M) that hold each of the `signals`.
        """
        basis, power = self.spectrum.basis, self.spectrum.power
        cross = (basis.forward(signals) * basis.forward(sums)).sum(0)
        energy = (basis.forward(signals).square() * counts.view(-1, *[1] * power.ndim)).sum(0)

        def by_spectrum(ridge: float) -> float:
            gain = 1 / (power + ridge)
            return abs(((cross * gain).sum() / (energy * gain**2 * power).sum().sqrt()).item())

        ridges = [0.0, *(power.mean().item() * 10 ** (k / 2) for k in range(-14, -1))]
        damping = power / (power + _first_near_best(ridges, by_spectrum))

        def by_directions(least: float) -> float:
            filters, variance = self.solve(basis.filtered(signals, damping), least)
            return abs(((filters * sums).sum() / (variance * counts).sum().sqrt()).item())

        least = _first_near_best([0.0, 0.03, 1.0], by_directions)
        return lambda s: self.solve(basis.filtered(s, damping), least)[0]


def _first_near_best(choices: list[float], worth: Callable[[float], float]) -> float:
    values = [worth(choice) for choice in choices]
    return next((c for c, v in zip(choices, values, strict=True) if v >= 0.99 * max(values)), 0.0)
