"""Lumps in noise that is not Gaussian, by the likelihood of the data themselves."""

import numpy as np
import scipy.linalg
import torch
import torch.nn.functional as F
from torch import Tensor

from eroc_lightning.inference.templates import unit_signals
from eroc_lightning.mcmc.lumps.lattice import Lattice
from eroc_lightning.mcmc.lumps.table import Tabulated
from eroc_lightning.mcmc.lumps.target import Slope, State
from eroc_lightning.offers import offered
from eroc_lightning.seeds import stream
from eroc_lightning.tasks.simulated import SimulatedTask

_ERROR = 0.05  # in the log-likelihood of a whole image
_SNAPSHOTS = 96
_VALUES_AT_ONCE = 2**19


class Direct(Tabulated):
    """The cache is the noiseless data, and the noise gives their log-likelihood. Any noise."""

    most_cells = 16  # each costs as much as a step

    def __init__(self, task: SimulatedTask, lattice: Lattice) -> None:
        super().__init__()
        self.acquisition, grid = task.acquisition, task.grid

        def rows_of(rows: Tensor, columns: Tensor) -> Tensor:
            images = (rows[:, None, :, None] * columns[:, None]).flatten(0, 1)
            return self.rows(self.acquisition.forward(images.float()))

        blocks = unit_signals(task.signal, task.system, grid.nodes)
        signals = torch.cat([self.rows(self.acquisition.forward(block)) for block in blocks])
        self.tabulate(lattice, rows_of, signals, grid.nodes["amplitude"])
        self.table.masked_fill_(self.table.abs() < 1e-12 * self.table.abs().max(), 0)

    @property
    def step_cost(self) -> float:
        return 1.6e-9 * (self.dimension + 80)

    def rows(self, clean: Tensor) -> Tensor:
        return clean.flatten(1)

    def load(self, data: Tensor) -> None:
        self.data = data.float()
        self.own = self.data.new_zeros(1, len(self.place)).expand(len(data), -1)

    def empty(self, image: Tensor) -> Tensor:
        return self.table.new_zeros(len(image), self.dimension)

    def fit(self, cache: Tensor, image: Tensor) -> Tensor:
        """(C, K, D), (C) → (C, K)."""
        clean = cache.unflatten(2, self.acquisition.shape)
        return self.acquisition.log_likelihood(self.data[image, None], clean)

    def changed(
        self, state: State, nodes: Tensor, signs: Tensor, cell: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        cache = self.summed(state, nodes, signs, cell)
        return cache, self.fit(cache[:, None], state.image)[:, 0]

    def ratios(self, state: State, cells: Tensor | None = None) -> Tensor:
        if cells is None:
            cells = torch.arange(len(self.place) - 1, device=state.cell.device).expand(
                len(state.cell), -1
            )
        base, found = self.without_signal(state)[:, None], []
        for some in cells.split(max(1, _VALUES_AT_ONCE // base.numel()), 1):
            rows = self.table.index_select(0, self.place[some].flatten()).unflatten(0, some.shape)
            found.append(self.fit(rows.mul_(self.amplitude[some, None]).add_(base), state.image))
        return torch.cat(found, 1) - self.fit(base, state.image)


class PoissonNodes(Direct):
    """Σ counts · log rate − Σ rate, with the smooth log rate interpolated from a few data.

    Those lie on chosen rows and columns, as few as keep the error within tolerance on draws from
    the task. The cache holds the noiseless data there, and last the excess of their sum.
    """

    from_rows: Tensor
    from_columns: Tensor

    def __init__(self, task: SimulatedTask, lattice: Lattice) -> None:
        self.exposure, self.floor = offered(task.noise, "as_poisson", "apply")()  # type: ignore[misc]
        (self.rows_at, from_rows), (self.columns_at, from_columns) = self._interpolation(task)
        super().__init__(task, lattice)
        self.keep(from_rows=from_rows, from_columns=from_columns)
        if task.acquisition.operator is None:  # the chosen pixels, and last the sum of them all
            self.bases = [
                F.pad(torch.eye(pixels)[chosen], (0, 0, 0, 1), value=1)
                for pixels, chosen in zip(
                    task.system.shape, (self.rows_at, self.columns_at), strict=True
                )
            ]
            self.slope_cost = 6e-9 * (self.dimension + 80)

    def _interpolation(self, task: SimulatedTask) -> list[tuple[Tensor, Tensor]]:
        """For each axis, the chosen indices (K) and the matrix (data, K) that fills in the rest."""
        rng = stream(0, "snapshots")
        images = task.backgrounds(2 * _SNAPSHOTS, rng, "train")
        images += task.signal.render(task.system, task.signal.sample(len(images), rng))
        rates = (task.acquisition.forward(images).double() + self.floor).clamp(
            min=1e-3 * self.floor
        )
        fitted, tested = rates.log().split(_SNAPSHOTS)
        lines = fitted.mT.flatten(0, 1), fitted.flatten(0, 1)
        parts = [torch.linalg.svd(along, full_matrices=False)[1:] for along in lines]
        counts = rates[_SNAPSHOTS:] * self.exposure
        for exponent in range(8, 49):
            chosen = [
                _nodes(vectors[values > values[0] * 10 ** (-exponent / 4)].T)
                for values, vectors in parts
            ]
            (rows, from_rows), (columns, from_columns) = chosen
            error = tested - from_rows @ tested[:, rows][:, :, columns] @ from_columns.T
            variance = (counts * error.square()).sum((1, 2)).mean() + (counts * error).sum(
                (1, 2)
            ).var()
            if variance < _ERROR**2:
                break
        return chosen

    def rows(self, clean: Tensor) -> Tensor:
        chosen = clean[:, self.rows_at][:, :, self.columns_at].flatten(1) / self.floor
        return torch.cat([chosen, clean.sum((1, 2))[:, None] * self.exposure], 1)

    def load(self, data: Tensor) -> None:
        super().load(data)
        counts = (self.data + self.floor) * self.exposure
        self.weights = (self.from_rows.T @ counts @ self.from_columns).flatten(1)
        # Logs are taken about the mean rate, which keeps the sums small enough for float32.
        self.scale = self.floor * self.exposure / counts.mean((1, 2)).clamp(min=1e-6)
        self.total = self.data.sum((1, 2)) * self.exposure

    def empty(self, image: Tensor) -> Tensor:
        return F.pad(-self.total[image, None], (self.dimension - 1, 0))

    def fit(self, cache: Tensor, image: Tensor) -> Tensor:
        scale = self.scale[image, None, None]
        logs = torch.addcmul(scale - 1, cache[..., :-1], scale).clamp_(min=1e-7 - 1).log1p_()
        weighted = logs.mul_(self.weights.index_select(0, image)[:, None]).sum(2)
        return weighted - cache[..., -1]

    def slope(self, state: State, cell: Tensor) -> Slope:
        def framed(nodes: Tensor, value: float) -> Tensor:
            return F.pad(nodes.unflatten(1, (len(self.rows_at), -1)), (0, 1, 0, 1), value=value)

        weights = framed(self.weights[state.image], 0)
        before, after = (
            framed(self.signal(c)[:, :-1] + 1, 1) * self.floor for c in (state.cell, cell)
        )

        def at(background: Tensor, faded: float) -> Tensor:
            rate = background.add_(before.lerp(after, faded)).clamp_(min=1e-3 * self.floor)
            field = torch.div(weights, rate, out=rate)
            field[:, -1, -1] = -self.exposure
            return field

        return at


def _nodes(basis: Tensor) -> tuple[Tensor, Tensor]:
    """Where to sample the span of a basis (n, K), by pivoted QR, and how to fill in the rest."""
    pivots = scipy.linalg.qr(basis.T.numpy(), pivoting=True, mode="r")[1]
    chosen = torch.from_numpy(np.sort(pivots[: basis.shape[1]])).long()
    return chosen, basis @ basis[chosen].inverse()
