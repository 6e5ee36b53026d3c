"""Sums of lumps and signals, each a row of a table."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from eroc_lightning.errors import InputError
from eroc_lightning.mcmc.lumps.lattice import Lattice
from eroc_lightning.mcmc.lumps.target import State, Target, cell_parts
from eroc_lightning.measurement.system import COLUMNS, ROWS

DIRECT_VALUES = 2**26
"""A table of up to this many values has a row for every node."""
_MOST_VALUES = 2**28
_SPLINE_ERROR = 0.01  # in noise deviations


def _spline(lattice: Lattice, axis: int) -> tuple[Tensor, Tensor, Tensor]:
    """Cubic B-splines for a lump's profile: each node's knots and weights (nodes, 4), and the
    profile (knots, pixels) that each knot stands for."""
    spacing = lattice.width * min(0.5, (300 * _SPLINE_ERROR / lattice.snr) ** 0.25)
    position = lattice.centres(axis)[:, None] / spacing
    knots = position.floor().long() + torch.arange(4)
    distance = (position + 1 - knots).abs()
    weights = ((2 - distance) ** 3 - 4 * (1 - distance).clamp(min=0) ** 3) / 6
    design = weights.new_zeros(len(weights), int(knots.max()) + 1).scatter_(1, knots, weights)
    return knots, weights, torch.linalg.pinv(design) @ lattice.profiles(axis)


class Tabulated(Target):
    """A target whose cache is linear in the image: a start, plus a row for each blob.

    Where a row for every node would be too much, lumps are splines through fewer rows.
    """

    table: Tensor
    place: Tensor
    amplitude: Tensor
    knots_y: Tensor | None
    knots_x: Tensor
    weights_y: Tensor
    weights_x: Tensor

    def tabulate(
        self,
        lattice: Lattice,
        rows_of: Callable[[Tensor, Tensor], Tensor],
        signals: Tensor,
        amplitudes: Tensor,
    ) -> None:
        """`rows_of` takes profiles (Y, H) and (X, W) to the rows (Y · X, D) of their products.
        `signals` (places, D) are the rows of the unit-amplitude signals."""
        self.lattice, self.dimension = lattice, signals.shape[1]
        profiles = [lattice.profiles(axis) for axis in (ROWS, COLUMNS)]
        self.keep(knots_y=None)
        if lattice.size * self.dimension > DIRECT_VALUES:
            (y, along_y, profiles[0]), (x, along_x, profiles[1]) = (
                _spline(lattice, a) for a in (0, 1)
            )
            self.keep(knots_y=y * len(profiles[1]), knots_x=x, weights_y=along_y, weights_x=along_x)
        lumps = len(profiles[0]) * len(profiles[1])
        if (lumps + len(signals)) * self.dimension > _MOST_VALUES:
            raise InputError(
                "would need too large a table of lumps; use a smaller task.system.shape, or "
                "sampler.kind=plain"
            )
        table = torch.empty(lumps + len(signals), self.dimension)
        for line, rows in zip(
            profiles[0].split(4), table[:lumps].split(4 * len(profiles[1])), strict=True
        ):
            rows.copy_(rows_of(line, profiles[1]))
        table[lumps:] = signals
        place, amplitude = cell_parts(amplitudes, len(signals))
        self.keep(table=table, place=place + lumps, amplitude=amplitude)

    def summed(self, state: State, nodes: Tensor, signs: Tensor, cell: Tensor | None) -> Tensor:
        """The cache after a change: (C, D)."""
        if self.knots_y is not None:
            row, column = self.lattice.split(nodes)
            nodes = (self.knots_y[row][..., None] + self.knots_x[column][..., None, :]).flatten(1)
            along_y = self.weights_y[row] * signs[..., None]
            signs = (along_y[..., None] * self.weights_x[column][..., None, :]).flatten(1)
        if cell is not None:
            places = self.place[torch.stack([state.cell, cell], 1)]
            weights = torch.stack([-self.amplitude[state.cell], self.amplitude[cell]], 1)
            nodes, signs = torch.cat([nodes, places], 1), torch.cat([signs, weights], 1)
        change = F.embedding_bag(nodes, self.table, per_sample_weights=signs, mode="sum")
        return change.add_(state.cache)

    def signal(self, cell: Tensor) -> Tensor:
        """What a signal adds to the cache: (C) → (C, D)."""
        return self.table.index_select(0, self.place[cell]).mul_(self.amplitude[cell, None])

    def without_signal(self, state: State) -> Tensor:
        return self.signal(state.cell).neg_().add_(state.cache)
