"""Lumps in white noise with no operator, by their overlaps in pairs.

log p(g | b) = ⟨g, b⟩ − ⟨b, b⟩ / 2 in units of the noise, and an overlap is a product of one
number for each axis. A step costs in proportion to the lumps, however large the image is.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from eroc_lightning.inference.gaussian import GaussianRatio
from eroc_lightning.inference.templates import log_ratio
from eroc_lightning.mcmc.lumps.lattice import Lattice
from eroc_lightning.mcmc.lumps.target import State, Target, cell_parts
from eroc_lightning.measurement.system import COLUMNS, ROWS
from eroc_lightning.tasks.simulated import SimulatedTask


class Pairs(Target):
    """The cache holds the lumps' own log-likelihood, and their overlap with the signal."""

    along_y: Tensor
    along_x: Tensor
    between_y: Tensor
    between_x: Tensor
    signal_y: Tensor
    signal_x: Tensor
    place: Tensor
    amplitude: Tensor

    def __init__(self, task: SimulatedTask, lattice: Lattice) -> None:
        super().__init__()
        self.lattice, self.sigma, self.dimension = lattice, task.acquisition.variance**0.5, 256
        self.ratio = GaussianRatio(task.signal, task.grid, task.acquisition)
        rows, columns = lattice.profiles(ROWS) / self.sigma, lattice.profiles(COLUMNS)
        seen = self.ratio.templates.in_basis(rows / self.sigma, columns)
        place, amplitude = cell_parts(self.ratio.amplitudes, task.grid.places)
        self.keep(along_y=rows, along_x=columns, place=place, amplitude=amplitude)
        self.keep(between_y=rows @ rows.T, between_x=columns @ columns.T)
        # (nodes, widths, grid nodes, terms) for each axis
        self.keep(signal_y=seen.rows.permute(3, 0, 2, 1), signal_x=seen.columns.permute(3, 0, 2, 1))
        for name in ("between_y", "between_x", "signal_y", "signal_x"):
            table = getattr(self, name)
            table.masked_fill_(table.abs() < 1e-12 * table.abs().max(), 0)  # no slow denormals

    def load(self, data: Tensor) -> None:
        self.with_lump = (self.along_y @ (data.float() / self.sigma) @ self.along_x.T).flatten(1)
        own = log_ratio(
            self.ratio.amplitudes, self.ratio.correlate(data.double()), self.ratio.energy
        )
        self.own = F.pad(own, (0, 1)).float()

    def empty(self, image: Tensor) -> Tensor:
        return self.own.new_zeros(len(image), 2)

    def changed(
        self, state: State, nodes: Tensor, signs: Tensor, cell: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        row, column = self.lattice.split(torch.cat([nodes, state.nodes], 1))
        (rows, columns), new, alive = self.lattice.shape, slice(nodes.shape[1]), state.alive
        overlaps = self.between_y.take(row[:, new, None] * rows + row[:, None])
        overlaps *= self.between_x.take(column[:, new, None] * columns + column[:, None])
        against = (overlaps * torch.cat([signs / 2, alive], 1)[:, None]).sum(2)
        own = state.cache[:, 0] + (
            signs * (self.with_lump[state.image[:, None], nodes] - against)
        ).sum(1)
        if cell is None:
            overlap = state.cache[:, 1] + self._with_signal(
                state.cell, row[:, new], column[:, new], signs
            )
        else:
            overlap = self._with_signal(cell, row, column, torch.cat([signs, alive], 1))
        return torch.stack([own, overlap], 1), own - overlap

    def _with_signal(self, cell: Tensor, row: Tensor, column: Tensor, signs: Tensor) -> Tensor:
        shape = *self.signal_y.shape[1:3], self.signal_x.shape[2]
        place = self.place[cell, None]
        width, y, x = place // (shape[1] * shape[2]), place // shape[2] % shape[1], place % shape[2]
        terms = self.signal_y[row, width, y] * self.signal_x[column, width, x]
        return (terms.sum(2) * signs).sum(1) * self.amplitude[cell]

    def ratios(self, state: State, cells: Tensor | None = None) -> Tensor:
        row, column = self.lattice.split(state.nodes)
        rows = self.signal_y[row] * state.alive[..., None, None, None]
        overlap = torch.einsum("csvyr,csvxr->cvyx", rows, self.signal_x[column]).flatten(1)
        amplitudes = self.amplitude[: -1 : overlap.shape[1], None]
        return self.own[state.image, :-1] - (amplitudes * overlap[:, None]).flatten(1)
