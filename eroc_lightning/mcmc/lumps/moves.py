"""Proposals that change the number of lumps, or trade a lump for the signal, for C chains at once.

Each is a pure function of the state and of uniform numbers, and never branches on a value.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from eroc_lightning.inference.grid import Grid
from eroc_lightning.mcmc.lumps.lattice import Lattice
from eroc_lightning.mcmc.lumps.target import State
from eroc_lightning.measurement.system import COLUMNS, ROWS


class Move(NamedTuple):
    """Adds `signs` (C, P) times the lumps at `nodes` (C, P), and moves the signal to `cell`.

    `log_odds` (C) is the lumps' prior ratio times q(back) / q(forth). `writes` are the
    (slot, node) that record the change, and `growth` (C) is that in the count.
    """

    nodes: Tensor
    signs: Tensor
    log_odds: Tensor
    writes: tuple[tuple[Tensor, Tensor], ...] = ()
    growth: Tensor | None = None
    cell: Tensor | None = None


def _at(state: State, slot: Tensor) -> Tensor:
    return state.nodes.gather(1, slot.clamp(0, state.nodes.shape[1] - 1)[:, None])[:, 0]


def _signs(*parts: Tensor) -> Tensor:
    return torch.stack(parts, 1).float()


def birth_or_death(state: State, lattice: Lattice, uniform: Tensor) -> Move:
    """Add a lump anywhere, with the odds N̄ / (n + 1), or remove one."""
    n, birth = state.lumps, uniform[0] < 0.5
    slot, growth = (uniform[1] * n).long(), 2 * birth.long() - 1
    new = (uniform[1] * lattice.shape[ROWS]).long() * lattice.shape[COLUMNS]
    node = (new + (uniform[2] * lattice.shape[COLUMNS]).long()).where(birth, _at(state, slot))
    possible = (n < state.nodes.shape[1]).where(birth, n > 0)
    log_odds = growth * (lattice.background.mean_count / (n + birth).clamp(min=1)).log()
    write = n.where(birth, slot), node.where(birth, _at(state, n - 1))
    return Move(
        node[:, None], _signs(growth), log_odds.where(possible, -math.inf), (write,), growth
    )


def split_or_merge(state: State, lattice: Lattice, uniform: Tensor, normal: Tensor) -> Move:
    """Split a lump into two that are t apart, about its place plus δ; or merge two.

    The density of δ cancels, which leaves the odds N̄ / (nodes · (n + 1) · q(t)) for a split.
    """
    n, split = state.lumps, uniform[0] < 0.5
    first, second = (uniform[1] * n).long(), (uniform[2] * (n - 1)).long()
    second = second + (second >= first)
    old = _at(state, first), _at(state, second)
    inside, log_q, new = (
        torch.ones_like(split),
        torch.zeros_like(uniform[0]),
        [torch.zeros_like(n)] * 2,
    )
    for axis, (a, b) in enumerate(zip(*map(lattice.split, old), strict=True)):
        width, size = lattice.width / lattice.spacing(axis), lattice.shape[axis]
        apart = (1.2 * width * normal[axis]).round().long().where(split, a - b)
        delta, half = (0.4 * width * normal[2 + axis]).round().long(), apart >> 1
        low = a - half - delta
        places = (low + apart).where(split, b + half + delta), low.where(split, b)
        inside = (
            inside & (places[0].minimum(places[1]) >= 0) & (places[0].maximum(places[1]) < size)
        )
        new = [node * size + place for node, place in zip(new, places, strict=True)]
        variance = (1.2 * width) ** 2 + 1 / 12  # rounding widens the normal law a little
        log_q = log_q - apart.square() / (2 * variance) - math.log(2 * math.pi * variance) / 2
    possible = inside & ((n > 0) & (n < state.nodes.shape[1])).where(split, n > 1)
    growth, one = 2 * split.long() - 1, torch.ones_like(n)
    density = lattice.background.mean_count / lattice.size
    log_odds = growth * ((density / (n + split).clamp(min=1)).log() - log_q)
    # A merged lump takes the lower slot, and the last lump fills the higher one.
    writes = (
        (first.where(split, first.minimum(second)), new[0]),
        (n.where(split, first.maximum(second)), new[1].where(split, _at(state, n - 1))),
    )
    nodes = torch.stack([old[0], new[0], new[1].where(split, old[1])], 1) * possible[:, None]
    return Move(
        nodes, _signs(-one, one, growth), log_odds.where(possible, -math.inf), writes, growth
    )


class _Kernel(nn.Module):
    """Draws a column of a matrix of weights for each of some rows, and knows each row's sum."""

    cumulative: Tensor
    log_sum: Tensor
    log_share: Tensor

    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        self.columns, total = weights.shape[1], weights.sum(1, keepdim=True)
        shares = (weights.cumsum(1) / total).clamp(max=1) + torch.arange(len(weights))[:, None]
        self.register_buffer("cumulative", shares.flatten(), persistent=False)
        self.register_buffer("log_sum", total[:, 0].log().float(), persistent=False)
        self.register_buffer("log_share", (weights / total).log().float(), persistent=False)

    def draw(self, row: Tensor, uniform: Tensor) -> Tensor:
        found = torch.searchsorted(self.cumulative, row + uniform.double(), right=True)
        return (found - row * self.columns).clamp(0, self.columns - 1)


class Trades(nn.Module):
    """Moves between the signal and a lump near it, which each can otherwise hide for good.

    One kernel k(node, place) proposes in both directions, so only its sums enter the odds.
    """

    def __init__(self, lattice: Lattice, grid: Grid) -> None:
        super().__init__()
        self.lattice, self.shape, self.none = lattice, grid.shape, grid.size
        kernels = []
        for axis, name in ((ROWS, "y"), (COLUMNS, "x")):
            step = grid.nodes[name].diff().sum().item() / max(1, len(grid.nodes[name]) - 1)
            reach = 2 * lattice.deviation + step / 2
            distance = (lattice.centres(axis)[:, None] - grid.nodes[name]) / reach
            kernels.append(
                (-distance.square() / 2).exp() + 0.03 * (-distance.square() / 18).exp() + 1e-9
            )
        self.to_place = nn.ModuleList(map(_Kernel, kernels))
        self.to_node = nn.ModuleList(_Kernel(kernel.T) for kernel in kernels)

    @staticmethod
    def _cross(
        kernels: nn.ModuleList, back: nn.ModuleList, rows: tuple[Tensor, Tensor], uniform: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Where each of (y, x) goes, numbered row by row, and log q(back) / q(forth)."""
        flat, log_odds = torch.zeros_like(rows[0]), torch.zeros_like(uniform[0])
        for forth, reverse, row, number in zip(kernels, back, rows, uniform, strict=True):
            found = forth.draw(row, number)  # type: ignore[operator]
            flat = flat * forth.columns + found  # type: ignore[operator]
            log_odds = log_odds + forth.log_sum[row] - reverse.log_sum[found]  # type: ignore[index]
        return flat, log_odds

    def cancel(self, state: State, uniform: Tensor) -> Move:
        """Add a dark signal with a lump that fills it in, or remove both.

        The pair hardly changes the image, whereas either half alone would be refused.
        """
        (ys, xs), n, absent = self.shape[2:], state.lumps, state.cell == self.none
        slot = (uniform[0] * n).long()
        cell = (uniform[1] * self.none).long().where(absent, state.cell)
        where = cell // xs % ys, cell % xs
        node = self._cross(self.to_node, self.to_place, where, uniform[2:4])[0]
        node, growth = node.where(absent, _at(state, slot)), 2 * absent.long() - 1
        steps = zip(self.to_node, where, self.lattice.split(node), strict=True)
        log_q = sum(kernel.log_share[place, at] for kernel, place, at in steps)  # type: ignore[index, misc]
        density = self.lattice.background.mean_count * self.none / self.lattice.size
        log_odds = growth * ((density / (n + absent).clamp(min=1)).log() - log_q)
        possible = (n < state.nodes.shape[1]).where(absent, n > 0)
        write = n.where(absent, slot), node.where(absent, _at(state, n - 1))
        log_odds, cell = log_odds.where(possible, -math.inf), cell.where(absent, self.none)
        return Move(node[:, None], _signs(growth), log_odds, (write,), growth, cell)

    def forward(self, state: State, uniform: Tensor, exchange: bool) -> Move:
        """Exchange the places of the signal and a lump; or else turn one into the other."""
        (ys, xs), n, present = self.shape[2:], state.lumps, state.cell < self.none
        slot, kinds = (uniform[0] * n).long(), self.none // (ys * xs)
        lump = _at(state, slot)
        place, taken = self._cross(
            self.to_place, self.to_node, self.lattice.split(lump), uniform[1:3]
        )
        where = state.cell // xs % ys, state.cell % xs
        node, given = self._cross(self.to_node, self.to_place, where, uniform[3:5])
        if exchange:
            cell = (state.cell // (ys * xs) * (ys * xs) + place).where(present, state.cell)
            log_odds, one = (taken + given).where(present & (n > 0), -math.inf), torch.ones_like(n)
            return Move(
                torch.stack([lump, node], 1),
                _signs(-one, one),
                log_odds,
                ((slot, node),),
                None,
                cell,
            )
        growth = 2 * present.long() - 1
        cell = ((uniform[5] * kinds).long() * (ys * xs) + place).where(~present, self.none)
        density = self.lattice.background.mean_count / (self.lattice.size * kinds)
        log_odds = growth * (density / (n + present).clamp(min=1)).log() + given.where(
            present, taken
        )
        possible = (n < state.nodes.shape[1]).where(present, n > 0)
        write = n.where(present, slot), node.where(present, _at(state, n - 1))
        changed = node.where(present, lump)[:, None]
        return Move(
            changed, _signs(growth), log_odds.where(possible, -math.inf), (write,), growth, cell
        )
