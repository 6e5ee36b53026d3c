"""The likelihood ratio with no chain: a known background in any noise, or a Gaussian one."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor, nn

from eroc_lightning.devices import without_tf32
from eroc_lightning.errors import InputError
from eroc_lightning.inference.grid import Grid
from eroc_lightning.inference.hypotheses import Hypotheses, joined
from eroc_lightning.inference.templates import Templates, log_ratio, unit_signals
from eroc_lightning.measurement.acquisition import Acquisition
from eroc_lightning.measurement.axes import image_axes, inner, unit_images
from eroc_lightning.measurement.fourier import convolved
from eroc_lightning.objects.signals import Signal
from eroc_lightning.offers import offered

_TOLERANCE = 1e-6
_MOST_ITERATIONS = 3000
_FEW_DATA = 4096
_FILTER_PIXELS = 2**25
_VALUES_AT_ONCE = 2**18
_MANY_LOGARITHMS = 2**24  # for each image


class Precision:
    """P = Hᵀ(K + H·C·Hᵀ)⁻¹H = (I + G·C)⁻¹G, for a background of spectrum C (H, W), or none.

    Where G is diagonal in frequency, so is P. Otherwise K + H·C·Hᵀ is inverted directly if it is
    stationary or small, and failing that, conjugate gradients stand in for the inverse.
    """

    def __init__(self, acquisition: Acquisition, power: Tensor | None = None) -> None:
        self.acquisition, self.normal = acquisition, acquisition.spectrum()
        self.power = None if power is None else power.clamp(min=1e-14 * power.max().item())
        self.iterative = self.normal is None and power is not None

    @property
    def spectrum(self) -> Tensor | None:
        if self.normal is None or self.power is None:
            return self.normal
        return self.normal / (1 + self.normal * self.power)

    @cached_property
    def _rough(self) -> Tensor:
        """The nearest periodic operator to G, as a preconditioner."""
        generator = torch.Generator().manual_seed(0)
        probes = torch.randn(32, *self.acquisition.system.shape, generator=generator).double()
        both = probes, self.acquisition.normal(probes)
        before, after = (torch.fft.fftn(images, dim=image_axes(images)) for images in both)
        return ((before.conj() * after).real.sum(0) / before.abs().square().sum(0)).abs()

    @cached_property
    def _inverse(self) -> Callable[[Tensor], Tensor] | None:
        """g → (K + H·C·Hᵀ)⁻¹g, if that is the better way."""
        acquisition, noise, power = self.acquisition, self.acquisition.covariance, self.power
        if not self.iterative or acquisition.is_complex:
            return None
        assert power is not None
        assert noise is not None
        if acquisition.gives_images and (gain := acquisition.gain()) is not None:
            return noise.plus(gain * power).solve
        # Conjugate gradients are slowest when the data are few, or each step must invert K.
        count = math.prod(acquisition.shape)
        if count > _FEW_DATA or (acquisition.white and count >= acquisition.system.pixels):
            return None
        rows = [
            acquisition.forward(convolved(acquisition.adjoint(block), power)) + noise.times(block)
            for block in unit_images(acquisition.shape, max(1, 2**19 // acquisition.system.pixels))
        ]
        factor = torch.linalg.cholesky(torch.cat(rows).flatten(1))
        return lambda g: torch.cholesky_solve(g.flatten(1).T, factor.to(g)).T.reshape(g.shape)

    def _through_data(self, images: Tensor) -> Tensor:
        """P · images, by that inverse."""
        assert self._inverse is not None
        return self.acquisition.adjoint(self._inverse(self.acquisition.forward(images)))

    def _solve(self, images: Tensor) -> Tensor:
        """(C⁻¹ + G)⁻¹ · images."""
        assert self.power is not None
        inverse = 1 / self.power
        if self.normal is not None:
            return convolved(images, 1 / (inverse + self.normal))
        return conjugate_gradients(
            lambda x: convolved(x, inverse) + self.acquisition.normal(x),
            lambda x: convolved(x, 1 / (inverse + self._rough)),
            images,
        )

    def whitened(self, statistic: Tensor) -> Tensor:
        """(I + G·C)⁻¹z, whose product with a signal is the prewhitened matched filter."""
        if self.power is None:
            return statistic
        if self._inverse is not None:
            return statistic - self._through_data(convolved(statistic, self.power))
        return convolved(self._solve(statistic), 1 / self.power)

    def filters(self, signals: Tensor) -> Tensor:
        """(I + C·G)⁻¹s, whose product with z is the same."""
        if self.power is None:
            return signals
        if self._inverse is not None:
            return signals - convolved(self._through_data(signals), self.power)
        return self._solve(convolved(signals, 1 / self.power))

    def energy(self, signals: Tensor) -> Tensor:
        """⟨s, P·s⟩, which is d′²: (N, H, W) → (N)."""
        if self._inverse is not None:
            return inner(signals, self._through_data(signals))
        return inner(self.filters(signals), self.acquisition.normal(signals))


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor], precondition: Callable[[Tensor], Tensor], target: Tensor
) -> Tensor:
    """A whole batch at once, on its own device. SciPy's `cg` takes one vector, on the CPU."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return inner(a, b, keepdim=True).clamp(min=1e-300)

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
                energies.append(inner(filters, acquisition.normal(signals)))
                if keep:
                    kept.append(filters.flatten(1))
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

    def forward(self, backprojected: Tensor) -> Tensor:
        correlation = self.correlate(backprojected)
        return log_ratio(self.amplitudes, correlation, self.energy).add_(self.log_prior)


class ExactWeights:
    """log Λ(g | θ) + log p(θ) of each of the `signals` against none, on the hypotheses' cells.

    The data with no signal have the mean ḡ. In Gaussian noise, `power` may give the spectrum of a
    Gaussian background about that mean.
    """

    def __init__(
        self,
        signals: Sequence[Signal],
        hypotheses: Hypotheses,
        acquisition: Acquisition,
        power: Tensor | None = None,
    ) -> None:
        self.hypotheses, self.acquisition = hypotheses, acquisition
        self.pairs = list(zip(signals, hypotheses.grids, strict=True))
        if acquisition.gaussian:
            self.ratios = [GaussianRatio(*pair, acquisition, power) for pair in self.pairs]

    @without_tf32()
    def __call__(self, data: Tensor, mean: Tensor) -> Tensor:
        """g (N, ...) and ḡ (N or 1, ...) → (N, filled cells), in float64 on the data's device."""
        if not self.acquisition.gaussian:
            data, mean = data.float(), mean.to(data.device, torch.float32)
            return joined([self._in_any_noise(*pair, data, mean) for pair in self.pairs])
        wide = torch.complex128 if data.is_complex() else torch.float64
        backprojected = self.acquisition.backprojected(data.to(wide) - mean.to(data.device, wide))
        return joined([ratio.to(data.device)(backprojected) for ratio in self.ratios])

    def against_absent(self, data: Tensor, mean: Tensor) -> Tensor:
        """The same for H1's cells alone, relative to H0: their sum is Λ."""
        return self.hypotheses.against_absent(self(data, mean))

    def _in_any_noise(self, signal: Signal, grid: Grid, data: Tensor, mean: Tensor) -> Tensor:
        """From the noise's own likelihood, a block of cells at a time."""
        acquisition, values = self.acquisition, math.prod(self.acquisition.shape)

        def signals(at_once: int) -> Iterator[Tensor]:
            for theta in grid.centres.to(data.device).split(max(1, at_once // values)):
                yield acquisition.forward(signal.render(acquisition.system, theta))

        poisson = offered(acquisition.noise, "as_poisson", "apply")
        if poisson and len(mean) == 1 and grid.size * values > _MANY_LOGARITHMS:
            ratios = _of_counts(signals(2**22), data, mean, *poisson())
        else:
            likelihood, mean = acquisition.log_likelihood, mean.expand_as(data)
            blocks = [
                torch.stack([likelihood(g, b + block) for g, b in zip(data, mean, strict=True)])
                for block in signals(_VALUES_AT_ONCE)
            ]
            ratios = torch.cat(blocks, 1).double() - likelihood(data, mean)[:, None]
        return ratios + grid.log_prior.to(data.device)


def _of_counts(
    signals: Iterator[Tensor], data: Tensor, mean: Tensor, exposure: float, floor: float
) -> Tensor:
    """log Λ = exposure · Σ (g + floor)·log(1 + s / r) − s, for r = ḡ + floor. One ḡ serves all the
    images, so the logarithms do too, and a matrix product does the rest."""
    rate, blocks = (mean + floor).flatten(1), []
    excess = (data - mean).flatten(1)  # about ḡ, so that the sums stay small in float32
    for block in (block.flatten(1) for block in signals):
        block = block.where(block.abs() > 1e-12 * rate, 0)  # denormals are slow
        logs = (block / rate).clamp(min=1e-7 - 1).log1p()
        blocks.append(excess @ logs.T + (rate * logs - block).sum(1, dtype=torch.float64))
    return exposure * torch.cat(blocks, 1)
