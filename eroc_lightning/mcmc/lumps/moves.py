"""Proposals over lumps, for C chains at once: shifts, births and deaths, trades and glides.

Each is a pure function of the state and of uniform numbers, and never branches on a value.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.special import ndtr

from eroc_lightning.inference.hypotheses import Span
from eroc_lightning.mcmc.chains import Random
from eroc_lightning.mcmc.lumps.lattice import Lattice
from eroc_lightning.mcmc.lumps.likelihood import Slope, State
from eroc_lightning.measurement.system import COLUMNS, ROWS

_BOX_IN_WIDTHS = 3.2
_JUMPS = 512
LEAPFROGS = 16
_STEP = 0.9  # in deviations of a lone lump
_ROWS_PER_BOX = 16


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

    def two(self, state: State, steps: int, beta: Tensor, sweep: int) -> Shifts:
        """Two neighbours move oppositely, which hardly changes their sum.

        They share a box and stay in it, so every move can be proposed in reverse. The boxes lie
        elsewhere in the next sweep.
        """
        boxes = self.tilings[sweep % len(self.tilings)]
        key = box_of(state.nodes, boxes) + self.random.uniform(*state.nodes.shape) / 2
        key, order = key.where(state.alive, math.inf).sort(1)
        together = (key[:, 1:].floor() == key[:, :-1].floor()) & state.alive[:, 1:]
        ranks = together.cumsum(1)
        chosen = (self.random.uniform(len(beta), steps) * ranks[:, -1:]).long()
        first = torch.searchsorted(ranks, chosen, right=True).clamp_(max=ranks.shape[1] - 1)
        slots = torch.stack([order.gather(1, first).T, order.gather(1, first + 1).T], 2)
        offsets = self._offsets(steps, beta, self.double)
        return Shifts(slots, torch.stack([offsets, -offsets], 2), ranks[:, -1] > 0, boxes)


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
        edges = ((side - apart.abs().double()) / (1.2 * width) for side in (0.5, -0.5))
        log_q = log_q + torch.sub(*map(ndtr, edges)).log().float()  # the rounded normal law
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
    The signal is that of one span. A chain that gives it up goes to a cell of the `other` class
    (C), and the odds of proposing that cell are left to the caller.
    """

    def __init__(self, lattice: Lattice, span: Span) -> None:
        super().__init__()
        grid = span.grid
        self.lattice, self.span, self.shape, self.size = lattice, span, grid.shape, grid.size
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

    def cancel(self, state: State, uniform: Tensor, other: Tensor | int) -> Move:
        """Add a dark signal with a lump that fills it in, or remove both.

        The pair hardly changes the image, whereas either half alone would be refused.
        """
        (ys, xs), n, absent = self.shape[2:], state.lumps, ~self.span.holds(state.cell)
        slot = (uniform[0] * n).long()
        cell = (uniform[1] * self.size).long().where(absent, self.span.local(state.cell))
        where = cell // xs % ys, cell % xs
        node = self._cross(self.to_node, self.to_place, where, uniform[2:4])[0]
        node, growth = node.where(absent, _at(state, slot)), 2 * absent.long() - 1
        steps = zip(self.to_node, where, self.lattice.split(node), strict=True)
        log_q = sum(kernel.log_share[place, at] for kernel, place, at in steps)  # type: ignore[index, misc]
        density = self.lattice.background.mean_count * self.size / self.lattice.size
        log_odds = growth * ((density / (n + absent).clamp(min=1)).log() - log_q)
        possible = (n < state.nodes.shape[1]).where(absent, n > 0)
        write = n.where(absent, slot), node.where(absent, _at(state, n - 1))
        log_odds = log_odds.where(possible, -math.inf)
        cell = (cell + self.span.first).where(absent, other)
        return Move(node[:, None], _signs(growth), log_odds, (write,), growth, cell)

    def forward(self, state: State, uniform: Tensor, other: Tensor | int | None) -> Move:
        """Turn the signal into a lump, or back; with no `other` cell, exchange their places."""
        (ys, xs), n, present = self.shape[2:], state.lumps, self.span.holds(state.cell)
        slot, kinds = (uniform[0] * n).long(), self.size // (ys * xs)
        lump, own, first = _at(state, slot), self.span.local(state.cell), self.span.first
        place, taken = self._cross(
            self.to_place, self.to_node, self.lattice.split(lump), uniform[1:3]
        )
        where = own // xs % ys, own % xs
        node, given = self._cross(self.to_node, self.to_place, where, uniform[3:5])
        if other is None:
            # Half of the time the signal takes a new amplitude and width, to suit its new place.
            kind = ((2 * uniform[5] - 1) * kinds).long().where(uniform[5] > 0.5, own // (ys * xs))
            cell = (kind * (ys * xs) + place + first).where(present, state.cell)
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
        cell = ((uniform[5] * kinds).long() * (ys * xs) + place + first).where(~present, other)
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


class Glider:
    """Moves all the lumps along a Hamiltonian path, while the signal fades in or out.

    Crowded lumps can hide much of a signal, but only by moving together, which steps of one or
    two seldom find. Under a slow fade they give way by themselves. The forces only shape a
    proposal, which the target then accepts or not.

    Places (2, C, slots) are in units of the lattice's boxes, rows first. Past an edge they
    continue in the lattice's mirror image, so a lump bounces at no cost.
    """

    def __init__(self, lattice: Lattice, bases: list[Tensor], random: Random) -> None:
        self.lattice, self.random = lattice, random
        self.size = torch.tensor(lattice.shape, device=random.device).float()[:, None, None]
        self.tables = [self._table(axis, bases[axis]) for axis in (ROWS, COLUMNS)]
        covered = 2 * math.pi * lattice.width**2 / math.prod(lattice.system.shape)
        stiffness = 1 + lattice.background.mean_count * covered  # overlapping lumps push together
        self.step = _STEP * lattice.deviation / lattice.spacing(ROWS) / math.sqrt(stiffness)

    def _table(self, axis: int, basis: Tensor) -> Tensor:
        """A lump's profile in the basis, and its derivative, along the axis and back: (rows, 2K).

        The first row is for an empty slot. The two axes have their halves in opposite orders, so
        that each one's derivative meets the other's profile.
        """
        lattice = self.lattice
        ends = torch.arange(lattice.shape[axis] * _ROWS_PER_BOX + 1).double() / _ROWS_PER_BOX
        profiles = lattice.background.profile(lattice.system, axis, ends * lattice.spacing(axis))
        profiles = profiles @ basis.to(profiles).T
        profiles[profiles.abs() < 1e-7 * profiles.abs().max()] = 0  # no slow denormals
        value, change = (profiles[1:] + profiles[:-1]) / 2, profiles.diff(dim=0) * _ROWS_PER_BOX
        both = torch.cat([value, value.flip(0)]), torch.cat([change, -change.flip(0)])
        table = torch.cat(both[::-1] if axis == ROWS else both, 1)
        return F.pad(table, (0, 0, 1, 0)).float().to(self.random.device)

    def _gradient(self, place: Tensor, alive: Tensor, slope: Slope, faded: float) -> Tensor:
        """Of the log-likelihood in the places."""
        rows = place.remainder(2 * self.size).mul_(_ROWS_PER_BOX).ceil_().clamp_(min=1)
        y, x = (
            F.embedding(index, table).view(len(index), 2 * index.shape[1], -1)
            for index, table in zip(rows.mul_(alive).long(), self.tables, strict=True)
        )
        field = slope(y[:, 1::2].mT @ x[:, ::2], faded)
        pulls = (y @ field).mul_(x) @ x.new_ones(x.shape[2])
        return pulls.unflatten(1, (-1, 2)).movedim(2, 0)

    def _tilt(self, box: Tensor, alive: Tensor, slope: Slope, faded: float, beta: Tensor) -> Tensor:
        """t for a density ∝ exp(t·e) of the place e within a box. It follows the target,
        so that stepping off the lattice and back on adds little to the energy."""
        tilt = (beta * self._gradient(box + 0.5, alive, slope, faded)).clamp_(-8, 8)
        return tilt.where(tilt.abs() > 0.01, 0.01)

    def __call__(self, state: State, slope: Slope, beta: Tensor) -> tuple[Tensor, Tensor]:
        """New nodes (C, enough slots for every chain), and log q(back) / q(forth) (C)."""
        used, beta, random = state.used, beta[:, None], self.random
        alive = state.alive[:, :used].float()
        box = torch.stack(self.lattice.split(state.nodes[:, :used])).float()
        tilt = self._tilt(box, alive, slope, 0, beta)
        within = (random.uniform(*box.shape) * tilt.expm1()).log1p_() / tilt
        momentum = random.normal(*box.shape)
        forth = _log_density(tilt, within, momentum)

        step = self.step * (0.6 + 0.8 * random.uniform(*beta.shape)) / beta.sqrt()
        place, kick = box + within - step / 2 * momentum, step * beta
        for leap in range(LEAPFROGS):
            time = (leap + 0.5) / LEAPFROGS
            place.addcmul_(step, momentum)
            momentum.addcmul_(kick, self._gradient(place, alive, slope, time**2 * (3 - 2 * time)))
        place = (place + step / 2 * momentum).nan_to_num_().remainder_(2 * self.size)

        place = place.minimum(2 * self.size - place)
        box = place.floor().minimum(self.size - 1)
        back = _log_density(self._tilt(box, alive, slope, 1, beta), place - box, momentum)
        nodes = box[ROWS].long() * self.lattice.shape[COLUMNS] + box[COLUMNS].long()
        return nodes, ((back - forth) * alive).sum((0, 2))


def _log_density(tilt: Tensor, within: Tensor, momentum: Tensor) -> Tensor:
    """Of a place `within` its box, from 0 to 1, and of its momentum."""
    return tilt * within + (tilt / tilt.expm1()).log() - momentum.square() / 2
