"""Lumps in Gaussian noise, through any operator, as vectors of a few hundred features.

Lumps are smooth, so their images span a small space. In a basis of it that is orthonormal under
G = HᵀK⁻¹H, log p(g | b) = −|y − Σ φ(lump)|² / 2 + const, whatever the operator and the noise.
A signal has features too, and its part outside that space does not interact with the lumps.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from eroc_lightning.errors import InputError
from eroc_lightning.inference.gaussian import GaussianRatio
from eroc_lightning.inference.templates import log_ratio, unit_signals
from eroc_lightning.mcmc.lumps.lattice import Lattice
from eroc_lightning.mcmc.lumps.table import Tabulated
from eroc_lightning.mcmc.lumps.target import Slope, State
from eroc_lightning.measurement.acquisition import Acquisition
from eroc_lightning.measurement.system import COLUMNS, ROWS
from eroc_lightning.tasks.simulated import SimulatedTask

_ERROR = 0.02  # of a lump's or a signal's features, in noise deviations
_MOST_FUNCTIONS = 6400
_ALIGNMENT = 16


def separable_basis(lattice: Lattice, acquisition: Acquisition) -> list[tuple[Tensor, Tensor]]:
    """For each axis, orthonormal functions (K, pixels) and their RMS weights in a lump (K)."""
    profiles = [lattice.profiles(axis) for axis in (ROWS, COLUMNS)]
    parts = [torch.linalg.svd(p / len(p) ** 0.5, full_matrices=False)[1:] for p in profiles]
    some = [p[torch.linspace(0, len(p) - 1, 6).round().long()] for p in profiles]
    lumps = (some[0][:, None, :, None] * some[1][:, None]).flatten(0, 1)
    for exponent in range(4, 25):
        kept = [values > values[0] * 10 ** (-exponent / 2) for values, _ in parts]
        basis = [(vectors[k], values[k]) for (values, vectors), k in zip(parts, kept, strict=True)]
        rows, columns = (vectors.T @ vectors for vectors, _ in basis)
        error = lumps - rows @ lumps @ columns
        if (error * acquisition.normal(error)).sum((1, 2)).mean() < _ERROR**2 / 2:
            break
    return basis


def _enough(energies: Tensor, allowed: float) -> int:
    """How many of these falling energies leave out no more than is allowed."""
    needed = int((energies.flip(0).cumsum(0) > allowed).sum())
    return max(
        1, min(-(-needed // _ALIGNMENT) * _ALIGNMENT, int((energies > 1e-12 * energies[0]).sum()))
    )


class Features(Tabulated):
    """The cache is Σ φ − y, the features of the fitted image less those of the data."""

    most_cells = 2500
    to_features: Tensor
    of_lumps: Tensor
    along_y: Tensor
    along_x: Tensor
    coupling: Tensor
    energy: Tensor

    def __init__(self, task: SimulatedTask, lattice: Lattice) -> None:
        super().__init__()
        self.acquisition = acquisition = task.acquisition
        (along_y, y_weights), (along_x, x_weights) = separable_basis(lattice, acquisition)
        weights = torch.outer(y_weights, x_weights).flatten()
        if len(weights) > _MOST_FUNCTIONS:
            raise InputError(
                f"would need {len(weights):,} functions to describe these lumps, over the limit of "
                f"{_MOST_FUNCTIONS:,}; use a smaller task.system.shape, or sampler.kind=plain"
            )

        def coefficients(images: Tensor) -> Tensor:
            return (along_y @ acquisition.normal(images) @ along_x.T).flatten(1)

        if acquisition.plain:
            values, order = (weights.square() / acquisition.variance).sort()
            vectors = torch.eye(len(order)).double()[:, order]
        else:
            gram = torch.cat([coefficients(row[:, None] * along_x[:, None]) for row in along_y])
            values, vectors = torch.linalg.eigh(gram * weights * weights[:, None])
        count = _enough(values.flip(0).clamp(min=0), _ERROR**2 / 2)
        roots, vectors = values[-count:].sqrt(), vectors[:, -count:]
        of_lumps, to_features = (
            vectors * roots / weights[:, None],
            vectors / roots * weights[:, None],
        )

        nodes = {name: values.double() for name, values in task.grid.nodes.items()}
        blocks = unit_signals(task.signal, task.system, nodes)
        signals = torch.cat([coefficients(block) @ to_features for block in blocks])
        # Turn the features so that the first few hold the signals, which makes their sums cheap.
        energies, turn = (
            part.flip(-1) for part in torch.linalg.eigh(signals.T @ signals / len(signals))
        )
        self.shared = _enough(
            energies.clamp(min=1e-300), (2.5 * _ERROR / task.signal.typical_amplitude) ** 2
        )
        signals = F.pad(signals @ turn[:, : self.shared], (0, count - self.shared))
        of_lumps = (of_lumps @ turn).view(len(along_y), len(along_x), count)

        def rows_of(rows: Tensor, columns: Tensor) -> Tensor:
            half = torch.einsum("yi,ijd->yjd", rows @ along_y.T, of_lumps)
            return (columns @ along_x.T @ half).flatten(0, 1)

        self.tabulate(lattice, rows_of, signals, nodes["amplitude"])
        self.ratio = GaussianRatio(task.signal, task.grid, acquisition)
        self.keep(to_features=to_features @ turn, along_y=along_y, along_x=along_x)
        self.keep(coupling=-signals[:, : self.shared].T, energy=signals.square().sum(1))
        self.keep(of_lumps=of_lumps.flatten(0, 1))
        self.bases, self.slope_cost = [along_y, along_x], 1.2e-6 + 2.5e-11 * of_lumps.numel()

    def load(self, data: Tensor) -> None:
        wide = data.to(torch.complex128 if data.is_complex() else torch.float64)
        backprojected = self.acquisition.backprojected(wide)
        coefficients = self.along_y.double() @ backprojected @ self.along_x.T.double()
        features = coefficients.flatten(1) @ self.to_features.double() / self.acquisition.variance
        inside = features[:, : self.shared] @ self.coupling.double()
        outside = self.ratio.correlate(backprojected).flatten(1) + inside
        energy, amplitudes = self.ratio.energy.view(1, 1, -1), self.ratio.amplitudes
        self.start = -features.float()
        self.alone = log_ratio(amplitudes, outside[:, None, None], energy).float()
        own = log_ratio(amplitudes, outside[:, None, None], energy - self.energy)
        self.own = F.pad(own, (0, 1)).float()

    def empty(self, image: Tensor) -> Tensor:
        return self.start[image]

    def changed(
        self, state: State, nodes: Tensor, signs: Tensor, cell: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        cache = self.summed(state, nodes, signs, cell)
        return cache, torch.linalg.vector_norm(cache, dim=1).square_().mul_(-0.5)

    def slope(self, state: State, cell: Tensor) -> Slope:
        before, after = (self.signal(c) + self.empty(state.image) for c in (state.cell, cell))

        def at(background: Tensor, faded: float) -> Tensor:
            cache = before.lerp(after, faded)
            misfit = cache.addmm_(background.flatten(1), self.of_lumps, beta=-1, alpha=-1)
            return (misfit @ self.of_lumps.T).view_as(background)

        return at

    def ratios(self, state: State, cells: Tensor | None = None) -> Tensor:
        residual = self.without_signal(state)[:, : self.shared]
        if cells is not None:
            rows = self.table[:, : self.shared].index_select(0, self.place[cells].flatten())
            overlap = (rows.unflatten(0, cells.shape) * residual[:, None]).sum(2)
            return self.alone[state.image[:, None], cells] - overlap * self.amplitude[cells]
        alone = self.alone.index_select(0, state.image)
        if alone.shape[1] == self.coupling.shape[1]:  # one amplitude
            return alone.addmm_(residual * self.amplitude[0], self.coupling)
        amplitudes = self.amplitude[: -1 : self.coupling.shape[1], None]
        alone.view(len(alone), len(amplitudes), -1).addcmul_(
            amplitudes, (residual @ self.coupling)[:, None]
        )
        return alone
