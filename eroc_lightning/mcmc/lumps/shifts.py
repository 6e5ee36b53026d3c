"""Random-walk proposals for one lump or two, drawn for a whole run of steps at once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from eroc_lightning.mcmc.chains import Random
from eroc_lightning.mcmc.lumps.lattice import Lattice
from eroc_lightning.mcmc.lumps.target import State
from eroc_lightning.measurement.system import COLUMNS, ROWS

_BOX_IN_WIDTHS = 3.2
_JUMPS = 512


class Shifts(NamedTuple):
    """Each step adds `offsets` to the nodes in `slots`, both (steps, C, lumps), in the chains
    where that is `possible` (C). With `boxes` (nodes), no lump may leave its box.

    A jump past an edge wraps round, which keeps it symmetric.
    """

    slots: Tensor
    offsets: Tensor
    possible: Tensor
    boxes: Tensor | None = None


def box_of(nodes: Tensor, boxes: Tensor) -> Tensor:
    return boxes.index_select(0, nodes.flatten()).view_as(nodes)


class Shifter:
    """Proposes shifts that suit each chain's power, from 1 down to the `hottest`."""

    def __init__(self, lattice: Lattice, hottest: float, random: Random) -> None:
        self.lattice, self.hottest, self.random = lattice, hottest, random
        self.single, self.double = self._bank(1.1, 3.2), self._bank(1.0, 4.0)
        self.tilings = [self._tiling(k / 3) for k in range(3)]

    def _bank(self, least: float, most: float) -> Tensor:
        """Jumps (powers, _JUMPS), from `least` to `most` times a lone lump's deviation at the
        powers 2^(−k/2). Each jump's opposite is there too, so a random one is symmetric."""
        lattice, index = self.lattice, torch.arange(_JUMPS // 2) + 0.5
        widening = 2 ** (torch.arange(2 - 2 * math.log2(self.hottest))[:, None] / 4)
        size = lattice.deviation * least * (most / least) ** (index / len(index)) * widening
        size = (size.clamp(max=1.5 * lattice.width) / lattice.spacing(ROWS)).clamp(min=0.75)
        angle = index * math.pi * (3 - math.sqrt(5))
        down, across = ((size * part).round().long() for part in (angle.sin(), angle.cos()))
        jumps = down * lattice.shape[COLUMNS] + across
        return torch.cat([jumps, -jumps], 1).to(self.random.device)

    def _tiling(self, shift: float) -> Tensor:
        """The number of each node's box, for boxes moved diagonally by a share of their side."""
        side = _BOX_IN_WIDTHS * self.lattice.width
        row, column = ((self.lattice.centres(a) / side + shift).int() for a in (ROWS, COLUMNS))
        return (row[:, None] * (column[-1] + 1) + column).flatten().to(self.random.device)

    def _offsets(self, steps: int, beta: Tensor, bank: Tensor) -> Tensor:
        row = (beta.log2() * -2).round_().clamp_(0, len(bank) - 1).long() * _JUMPS
        index = (self.random.uniform(steps, len(beta)) * _JUMPS).long().add_(row)
        return bank.view(-1).index_select(0, index.view(-1)).view_as(index)

    def one(self, state: State, steps: int, beta: Tensor) -> Shifts:
        slots = (self.random.uniform(steps, len(beta)) * state.lumps).long()
        offsets = self._offsets(steps, beta, self.single)
        return Shifts(slots[..., None], offsets[..., None], state.lumps > 0)

    def two(self, state: State, steps: int, beta: Tensor) -> Shifts:
        """Two neighbours move oppositely, which hardly changes their sum.

        They share a box and stay in it, so every move can be proposed in reverse. The boxes lie
        elsewhere in the next sweep.
        """
        self.tilings = self.tilings[1:] + self.tilings[:1]
        key = box_of(state.nodes, self.tilings[0]) + self.random.uniform(*state.nodes.shape) / 2
        key, order = key.where(state.alive, math.inf).sort(1)
        together = (key[:, 1:].floor() == key[:, :-1].floor()) & state.alive[:, 1:]
        ranks = together.cumsum(1)
        chosen = (self.random.uniform(len(beta), steps) * ranks[:, -1:]).long()
        first = torch.searchsorted(ranks, chosen, right=True).clamp_(max=ranks.shape[1] - 1)
        slots = torch.stack([order.gather(1, first).T, order.gather(1, first + 1).T], 2)
        offsets = self._offsets(steps, beta, self.double)
        return Shifts(slots, torch.stack([offsets, -offsets], 2), ranks[:, -1] > 0, self.tilings[0])
