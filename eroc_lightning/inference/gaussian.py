"""The exact likelihood ratio for a known or Gaussian background in Gaussian noise."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor, nn

from eroc_lightning.errors import InputError
from eroc_lightning.inference.grid import Grid
from eroc_lightning.inference.templates import Templates, log_ratio, unit_signals
from eroc_lightning.measurement.acquisition import Acquisition
from eroc_lightning.measurement.fourier import convolved
from eroc_lightning.objects.signals import Signal

_TOLERANCE = 1e-6
_MOST_ITERATIONS = 3000
_FEW_DATA = 4096
_FILTER_PIXELS = 2**25


class Precision:
    """P = Hᵀ(K + H·C·Hᵀ)⁻¹H = (I + G·C)⁻¹G, for a background of spectrum C (H, W), or none.

    Where G is not diagonal in frequency, conjugate gradients stand in for the inverse. They
    are slowest when the data are few, and then K + H·C·Hᵀ is small enough to factorise.
    """

    def __init__(self, acquisition: Acquisition, power: Tensor | None = None) -> None:
        self.acquisition, self.normal = acquisition, acquisition.spectrum()
        self.power = None if power is None else power.clamp(min=1e-14 * power.max().item())
        self.iterative = self.normal is None and power is not None
        if self.iterative:  # the nearest periodic operator to G, as a preconditioner
            generator = torch.Generator().manual_seed(0)
            probes = torch.randn(32, *acquisition.system.shape, generator=generator).double()
            before, after = torch.fft.fft2(probes), torch.fft.fft2(acquisition.normal(probes))
            gain = (before.conj() * after).real.sum(0) / before.abs().square().sum(0)
            self._rough = gain.abs()

    @property
    def spectrum(self) -> Tensor | None:
        if self.normal is None or self.power is None:
            return self.normal
        return self.normal / (1 + self.normal * self.power)

    @cached_property
    def _factor(self) -> Tensor | None:
        """The Cholesky factor of K + H·C·Hᵀ, if that is the better way."""
        acquisition, count = self.acquisition, math.prod(self.acquisition.shape)
        few = count <= min(_FEW_DATA, acquisition.system.pixels - 1)
        if not (self.iterative and few and acquisition.white) or acquisition.is_complex:
            return None
        assert self.power is not None
        units = torch.eye(count).double().view(count, *acquisition.shape)
        rows = [
            acquisition.forward(convolved(acquisition.backprojected(block), self.power))
            for block in units.split(max(1, 2**19 // acquisition.system.pixels))
        ]
        return torch.linalg.cholesky(
            torch.cat(rows).flatten(1) + acquisition.variance * units.flatten(1)
        )

    def _through_data(self, images: Tensor) -> Tensor:
        """P · images, by that factor."""
        assert self._factor is not None
        data = self.acquisition.forward(images)
        solved = torch.cholesky_solve(data.flatten(1).T, self._factor.to(data)).T
        return self.acquisition.backprojected(solved.reshape(data.shape))

    def _solve(self, images: Tensor) -> Tensor:
        """(C⁻¹ + G)⁻¹ · images."""
        assert self.power is not None
        inverse = 1 / self.power
        if self.normal is not None:
            return convolved(images, 1 / (inverse + self.normal))
        return _conjugate_gradients(
            lambda x: convolved(x, inverse) + self.acquisition.normal(x),
            lambda x: convolved(x, 1 / (inverse + self._rough)),
            images,
        )

    def whitened(self, statistic: Tensor) -> Tensor:
        """(I + G·C)⁻¹z, whose product with a signal is the prewhitened matched filter."""
        if self.power is None:
            return statistic
        if self._factor is not None:
            return statistic - self._through_data(convolved(statistic, self.power))
        return convolved(self._solve(statistic), 1 / self.power)

    def filters(self, signals: Tensor) -> Tensor:
        """(I + C·G)⁻¹s, whose product with z is the same."""
        if self.power is None:
            return signals
        if self._factor is not None:
            return signals - convolved(self._through_data(signals), self.power)
        return self._solve(convolved(signals, 1 / self.power))

    def energy(self, signals: Tensor) -> Tensor:
        """⟨s, P·s⟩, which is d′²: (N, H, W) → (N)."""
        return (self.filters(signals) * self.acquisition.normal(signals)).sum((1, 2))


def _conjugate_gradients(
    apply: Callable[[Tensor], Tensor], precondition: Callable[[Tensor], Tensor], target: Tensor
) -> Tensor:
    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((1, 2), keepdim=True).clamp(min=1e-300)

    solution, residual = torch.zeros_like(target), target.clone()
    direction = precondition(residual)
    size = first = dot(residual, direction)
    for _ in range(_MOST_ITERATIONS):
        if (size <= (_TOLERANCE**2 * first).clamp(min=1e-300)).all():
            return solution
        image = apply(direction)
        step = size / dot(direction, image)
        solution.addcmul_(step, direction)
        smoothed = precondition(residual.addcmul_(step, image, value=-1))
        size, before = dot(residual, smoothed), size
        direction = smoothed.addcmul_(size / before, direction)
    raise InputError(
        "the exact observer's equations did not converge, since the noise is too weak beside "
        "the background; raise task.noise.sigma"
    )


class GaussianRatio(nn.Module):
    """log Λ(g | θ) + log p(θ) = ⟨s, (I + G·C)⁻¹z⟩ − ⟨s, P·s⟩ / 2 + log p(θ) on the grid.

    It takes the backprojection σ²·z (N, H, W) of the data less their mean, and gives (N, cells).
    """

    energy: Tensor
    amplitudes: Tensor
    log_prior: Tensor
    filters: Tensor | None

    def __init__(
        self, signal: Signal, grid: Grid, acquisition: Acquisition, power: Tensor | None = None
    ) -> None:
        super().__init__()
        system, self.precision = acquisition.system, Precision(acquisition, power)
        nodes = {name: values.double() for name, values in grid.nodes.items()}
        self.templates, self.scale = Templates.at(signal, system, nodes), 1 / acquisition.variance
        kept: list[Tensor] = []
        if acquisition.plain and power is None:
            energy = self.templates.energy(torch.full(system.shape, self.scale).double())
        elif (spectrum := self.precision.spectrum) is not None:
            energy = self.templates.in_frequency().energy(spectrum)
        else:
            # Filters that fit in memory spare a solve for every image.
            keep = self.precision.iterative and grid.places * system.pixels <= _FILTER_PIXELS
            energies = []
            for signals in unit_signals(signal, system, nodes):
                filters = self.precision.filters(signals)
                energies.append((filters * acquisition.normal(signals)).sum((1, 2)))
                kept += [filters.flatten(1)] * keep
            energy = torch.cat(energies).view(grid.shape[1:])
        self.register_buffer("filters", torch.cat(kept) if kept else None, persistent=False)
        self.register_buffer("energy", energy, persistent=False)
        self.register_buffer("amplitudes", nodes["amplitude"], persistent=False)
        self.register_buffer("log_prior", grid.log_prior.double(), persistent=False)

    def correlate(self, backprojected: Tensor) -> Tensor:
        statistic = backprojected * self.scale
        if self.filters is not None:
            return (statistic.flatten(1) @ self.filters.T).unflatten(1, self.energy.shape)
        return self.templates.correlate(self.precision.whitened(statistic))

    def from_correlation(self, correlation: Tensor) -> Tensor:
        return log_ratio(self.amplitudes, correlation, self.energy).add_(self.log_prior)

    def forward(self, backprojected: Tensor) -> Tensor:
        return self.from_correlation(self.correlate(backprojected))
