"""Proposals over lumps, for C chains at once: random walks, reversible jumps, Hamiltonian paths.

None changes the state, and none branches on a value: each chain's case is picked by `where`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.special import ndtr

from eroc_lightning.inference.hypotheses import Span
from eroc_lightning.mcmc.chains import Kind, Random
from eroc_lightning.mcmc.lumps.lattice import Lattice
from eroc_lightning.mcmc.lumps.likelihood import Gradient, State
from eroc_lightning.mcmc.metropolis import birth_odds
from eroc_lightning.mcmc.signal import Categorical, SignalProposal
from eroc_lightning.measurement.system import COLUMNS, ROWS

LEAPFROG_STEPS = 16
TILINGS = 3
_STEP_SIZE = 0.9  # in deviations of a lone lump
_ROWS_PER_BOX = 16
_TILE_IN_WIDTHS = 3.2
_OFFSETS = 512


class Shifts(NamedTuple):
    """Each step adds `offsets` to the nodes in `slots`, both (steps, C, lumps), in the chains
    where that is `possible` (C). With `tiles` (nodes), no lump may leave its tile.

    A shift past an edge wraps round, which keeps it symmetric.
    """

    kind: Kind
    slots: Tensor
    offsets: Tensor
    possible: Tensor
    tiles: Tensor | None = None


class RandomWalk:
    """Proposes symmetric shifts whose size suits each chain's β, from 1 down to the `hottest`."""

    def __init__(self, lattice: Lattice, hottest: float, random: Random) -> None:
        self.lattice, self.hottest, self.random = lattice, hottest, random
        self.for_singles, self.for_pairs = self._bank(1.1, 3.2), self._bank(1.0, 4.0)
        self.tilings = [self._tiling(k / TILINGS) for k in range(TILINGS)]

    def _bank(self, least: float, most: float) -> Tensor:
        """Offsets (powers, _OFFSETS), from `least` to `most` times a lone lump's deviation at the
        powers 2^(−k/2). Each one's opposite is there too, so a random one is symmetric."""
        lattice, index = self.lattice, torch.arange(_OFFSETS // 2) + 0.5
        widening = 2 ** (torch.arange(2 - 2 * math.log2(self.hottest))[:, None] / 4)
        size = lattice.deviation * least * (most / least) ** (index / len(index)) * widening
        size = (size.clamp(max=1.5 * lattice.width) / lattice.spacing(ROWS)).clamp(min=0.75)
        angle = index * math.pi * (3 - math.sqrt(5))
        down, across = ((size * part).round().long() for part in (angle.sin(), angle.cos()))
        offsets = down * lattice.shape[COLUMNS] + across
        return torch.cat([offsets, -offsets], 1).to(self.random.device)

    def _tiling(self, shift: float) -> Tensor:
        """The number of each node's tile, for tiles moved diagonally by a share of their side."""
        side = _TILE_IN_WIDTHS * self.lattice.width
        row, column = ((self.lattice.centres(a) / side + shift).int() for a in (ROWS, COLUMNS))
        return (row[:, None] * (column[-1] + 1) + column).flatten().to(self.random.device)

    def _offsets(self, steps: int, beta: Tensor, bank: Tensor) -> Tensor:
        row = (beta.log2() * -2).round_().clamp_(0, len(bank) - 1).long() * _OFFSETS
        index = (self.random.uniform(steps, len(beta)) * _OFFSETS).long().add_(row)
        return bank.view(-1).index_select(0, index.view(-1)).view_as(index)

    def singles(self, state: State, beta: Tensor, steps: int) -> Shifts:
        slots = (self.random.uniform(steps, len(beta)) * state.lumps).long()
        offsets = self._offsets(steps, beta, self.for_singles)
        return Shifts(Kind.SHIFT, slots[..., None], offsets[..., None], state.lumps > 0)

    def pairs(self, state: State, beta: Tensor, steps: int, tiling: int) -> Shifts:
        """Two neighbours move oppositely, which hardly changes their sum.

        They share a tile and stay in it, so every move can be proposed in reverse. Sorted by tile,
        and at random within one, a pair is two lumps in a row.
        """
        tiles = self.tilings[tiling]
        key = tiles.take(state.nodes) + self.random.uniform(*state.nodes.shape) / 2
        key, order = key.where(state.alive, math.inf).sort(1)
        together = (key[:, 1:].floor() == key[:, :-1].floor()) & state.alive[:, 1:]
        ranks = together.cumsum(1)
        chosen = (self.random.uniform(len(beta), steps) * ranks[:, -1:]).long()
        first = torch.searchsorted(ranks, chosen, right=True).clamp_(max=ranks.shape[1] - 1)
        slots = torch.stack([order.gather(1, first).T, order.gather(1, first + 1).T], 2)
        offsets, possible = self._offsets(steps, beta, self.for_pairs), ranks[:, -1] > 0
        return Shifts(Kind.PAIR_SHIFT, slots, torch.stack([offsets, -offsets], 2), possible, tiles)


class Proposal(NamedTuple):
    """Adds `signs` (C, P) times the lumps at `nodes` (C, P), and moves the signal to `cell`.

    `log_hastings` (C) lacks only the signal's prior ratio. `writes` are the (slot, node) that
    record the change, and `growth` (C) is that in the count. Where that falls, the move is counted
    as the `reverse` kind, if it has one.
    """

    kind: Kind
    nodes: Tensor
    signs: Tensor
    log_hastings: Tensor
    writes: tuple[tuple[Tensor, Tensor], ...] = ()
    growth: Tensor | None = None
    cell: Tensor | None = None
    reverse: Kind | None = None


def birth_or_death(lattice: Lattice, random: Random, state: State) -> Proposal:
    """A reversible jump: add a lump anywhere, or remove one."""
    uniform, (rows, columns) = random.uniform(3, len(state.cell)), lattice.shape
    birth, slot = uniform[0] < 0.5, (uniform[1] * state.lumps).long()
    new = (uniform[1] * rows).long() * columns + (uniform[2] * columns).long()
    node = new.where(birth, state.node_in(slot))
    return _add_or_remove(state, birth, slot, node, lattice.background.mean_count)


def _add_or_remove(
    state: State, birth: Tensor, slot: Tensor, node: Tensor, mean: float, log_q: Tensor | float = 0
) -> Proposal:
    """A lump at `node` is born into the first free slot, or dies and leaves its own to the last."""
    n = state.lumps
    growth, log_hastings = birth_odds(birth, n, state.slots, mean, log_q)
    write = n.where(birth, slot), node.where(birth, state.node_in(n - 1))
    change = node[:, None], growth[:, None].float()
    return Proposal(Kind.BIRTH, *change, log_hastings, (write,), growth, reverse=Kind.DEATH)


def split_or_merge(lattice: Lattice, random: Random, state: State) -> Proposal:
    """A reversible jump: split a lump into two that are t apart, about its place plus δ; or merge.

    The density of δ cancels, which leaves the odds of a birth with q = nodes · q(t).
    """
    uniform, normal = random.uniform(3, len(state.cell)), random.normal(4, len(state.cell))
    n, split = state.lumps, uniform[0] < 0.5
    first, second = (uniform[1] * n).long(), (uniform[2] * (n - 1)).long()
    second = second + (second >= first)
    old, new = (state.node_in(first), state.node_in(second)), [torch.zeros_like(n)] * 2
    possible, log_q = (n > 0).where(split, n > 1), torch.zeros_like(uniform[0])
    for axis, (a, b) in enumerate(zip(*map(lattice.split, old), strict=True)):
        width, size = lattice.width / lattice.spacing(axis), lattice.shape[axis]
        apart = (1.2 * width * normal[axis]).round().long().where(split, a - b)
        delta, half = (0.4 * width * normal[2 + axis]).round().long(), apart >> 1
        low = a - half - delta
        places = (low + apart).where(split, b + half + delta), low.where(split, b)
        possible &= (torch.minimum(*places) >= 0) & (torch.maximum(*places) < size)
        new = [node * size + place for node, place in zip(new, places, strict=True)]
        edges = ((side - apart.abs().double()) / (1.2 * width) for side in (0.5, -0.5))
        log_q = log_q + torch.sub(*map(ndtr, edges)).log().float()  # the rounded normal law
    density = lattice.background.mean_count / lattice.size
    growth, log_hastings = birth_odds(split, n, state.slots, density, log_q)
    # A merged lump takes the lower slot, and the last lump fills the higher one.
    writes = (
        (first.where(split, first.minimum(second)), new[0]),
        (n.where(split, first.maximum(second)), new[1].where(split, state.node_in(n - 1))),
    )
    nodes = torch.stack([old[0], new[0], new[1].where(split, old[1])], 1) * possible[:, None]
    signs = torch.stack([-torch.ones_like(n), torch.ones_like(n), growth], 1).float()
    log_hastings = log_hastings.where(possible, -math.inf)
    return Proposal(Kind.SPLIT, nodes, signs, log_hastings, writes, growth, reverse=Kind.MERGE)


class SignalJumps:
    """Jumps between one span's signal and a lump near it, which each can otherwise hide for good.

    A cell is a form (an amplitude and a shape) at a place (y, x). Along each axis, one table of
    weights (nodes, places) proposes in both directions, so only its sums enter the odds.
    """

    def __init__(self, lattice: Lattice, span: Span, proposal: SignalProposal) -> None:
        self.lattice, self.span, self.proposal = lattice, span, proposal
        self.random = random = proposal.random
        grid, tables = span.grid, []
        self.places, self.columns = math.prod(grid.shape[2:]), grid.shape[3]
        self.forms = grid.size // self.places
        self.dark = bool((grid.nodes["amplitude"] < 0).double().mean() > 0.2)  # often negative
        for axis, along in ((ROWS, grid.nodes["y"]), (COLUMNS, grid.nodes["x"])):
            step = along.diff().sum().item() / max(1, len(along) - 1)
            reach = 2 * lattice.deviation + step / 2
            squared = ((lattice.centres(axis)[:, None] - along) / reach).square()
            near, far = (-squared / 2).exp(), (-squared / 18).exp()
            tables.append((near + 0.03 * far + 1e-9).to(random.device))
        self.to_place = [Categorical(table) for table in tables]
        self.to_node = [Categorical(table.T) for table in tables]

    def exchange(self, state: State) -> Proposal:
        """The signal and a lump take each other's places."""
        uniform, own = self.random.uniform(6, len(state.cell)), self.span.local(state.cell)
        present, slot = self.span.holds(state.cell), (uniform[0] * state.lumps).long()
        lump = state.node_in(slot)
        place, taken = _cross(self.to_place, self.to_node, self.lattice.split(lump), uniform[1:3])
        node, given = _cross(self.to_node, self.to_place, self._place(own), uniform[3:5])
        # Half of the time the signal takes a new form, to suit its new place.
        new_form = ((2 * uniform[5] - 1) * self.forms).long()
        form = new_form.where(uniform[5] > 0.5, own // self.places)
        cell = (form * self.places + place + self.span.first).where(present, state.cell)
        log_hastings = (taken + given).where(present & (state.lumps > 0), -math.inf)
        one = torch.ones_like(taken)
        change = torch.stack([lump, node], 1), torch.stack([-one, one], 1)
        return Proposal(Kind.EXCHANGE, *change, log_hastings, ((slot, node),), cell=cell)

    def convert(self, state: State) -> Proposal:
        """The signal turns into a lump, or a lump into the signal."""
        uniform, own = self._uniform(6, state), self.span.local(state.cell)
        present, slot = self.span.holds(state.cell), (uniform[0] * state.lumps).long()
        lump = state.node_in(slot)
        place, taken = _cross(self.to_place, self.to_node, self.lattice.split(lump), uniform[1:3])
        node, given = _cross(self.to_node, self.to_place, self._place(own), uniform[3:5])
        density = self.lattice.background.mean_count / (self.lattice.size * self.forms)
        lumps = _add_or_remove(state, present, slot, node.where(present, lump), density)
        lumps.log_hastings.add_(given.where(present, taken))
        cell = (uniform[5] * self.forms).long() * self.places + place
        return self._switching_class(state, lumps, present, cell, uniform[-1])

    def cancel(self, state: State) -> Proposal:
        """A dark signal comes with a lump that fills it in, or both go.

        The pair hardly changes the image, whereas either half alone would be refused.
        """
        uniform, size = self._uniform(4, state), self.span.grid.size
        present, slot = self.span.holds(state.cell), (uniform[0] * state.lumps).long()
        cell = self.span.local(state.cell).where(present, (uniform[1] * size).long())
        place = self._place(cell)
        new, _ = _cross(self.to_node, self.to_place, place, uniform[2:4])
        node = state.node_in(slot).where(present, new)
        axes = zip(self.to_node, place, self.lattice.split(node), strict=True)
        log_q = sum(q.log_share[start, end] for q, start, end in axes)
        density = self.lattice.background.mean_count * size / self.lattice.size
        lumps = _add_or_remove(state, ~present, slot, node, density, log_q)
        return self._switching_class(state, lumps, present, cell, uniform[-1])

    def _uniform(self, count: int, state: State) -> Tensor:
        """With one more for a cell of the other class, if both have many."""
        return self.random.uniform(count + len(self.proposal.spans) - 1, len(state.cell))

    def _place(self, cell: Tensor) -> tuple[Tensor, Tensor]:
        return cell % self.places // self.columns, cell % self.columns

    def _switching_class(
        self, state: State, lumps: Proposal, present: Tensor, cell: Tensor, uniform: Tensor
    ) -> Proposal:
        """With that change to the `lumps`, the chains where this signal is `present` go to a cell
        of the other class, and the rest take the signal in the grid's `cell`."""
        other = self.proposal.draw(self.span.first > 0, state.image, uniform)
        if self.proposal.hypotheses.rival is not None:
            log_q = self.proposal.log_q[state.image, other.where(present, state.cell)]
            lumps.log_hastings.add_((-log_q).where(present, log_q))
        cell = other.where(present, cell + self.span.first)
        return lumps._replace(kind=Kind.CONVERSION, reverse=None, cell=cell)


def _cross(
    forth: list[Categorical], back: list[Categorical], start: Sequence[Tensor], uniform: Tensor
) -> tuple[Tensor, Tensor]:
    """Where each `start` (y, x) goes, numbered row by row, and log q(back) / q(forth)."""
    flat, log_ratio = torch.zeros_like(start[0]), torch.zeros_like(uniform[0])
    for q, reverse, row, number in zip(forth, back, start, uniform, strict=True):
        found = q.draw(row, number)
        flat = flat * q.columns + found
        log_ratio = log_ratio + q.log_sum[row] - reverse.log_sum[found]
    return flat, log_ratio


class Hamiltonian:
    """Proposes to move all the lumps by leapfrog steps, while the signal fades in or out.

    Crowded lumps can hide much of a signal, but only by moving together, which steps of one or
    two seldom find. Under a slow fade they give way by themselves. The forces only shape a
    proposal, which the Metropolis-Hastings test then accepts or not. Such a move is known as
    nonequilibrium candidate Monte Carlo.

    Places (2, C, slots) are in units of the lattice's boxes, rows first. Past an edge they
    continue in the lattice's mirror image, so a lump bounces at no cost.
    """

    def __init__(self, lattice: Lattice, bases: list[Tensor], random: Random) -> None:
        self.lattice, self.random = lattice, random
        self.size = torch.tensor(lattice.shape, device=random.device).float()[:, None, None]
        self.tables = [self._table(axis, bases[axis]) for axis in (ROWS, COLUMNS)]
        covered = 2 * math.pi * lattice.width**2 / math.prod(lattice.system.shape)
        stiffness = 1 + lattice.background.mean_count * covered  # overlapping lumps push together
        alone = _STEP_SIZE * lattice.deviation / lattice.spacing(ROWS)
        self.step_size = alone / math.sqrt(stiffness)

    def __call__(self, state: State, gradient: Gradient, beta: Tensor) -> tuple[Tensor, Tensor]:
        """New nodes (C, enough slots for every chain), and log q(back) / q(forth) (C)."""
        used, beta, random = state.used, beta[:, None], self.random
        alive = state.alive[:, :used].float()
        box = torch.stack(self.lattice.split(state.nodes[:, :used])).float()
        tilt = self._tilt(box, alive, gradient, 0, beta)
        within = (random.uniform(*box.shape) * tilt.expm1()).log1p_() / tilt
        momentum = random.normal(*box.shape)
        forth = _log_density(tilt, within, momentum)

        step = self.step_size * (0.6 + 0.8 * random.uniform(*beta.shape)) / beta.sqrt()
        place, kick = box + within - step / 2 * momentum, step * beta
        for index in range(LEAPFROG_STEPS):
            time = (index + 0.5) / LEAPFROG_STEPS
            faded = time**2 * (3 - 2 * time)  # the same backwards, which makes the path reversible
            place.addcmul_(step, momentum)
            momentum.addcmul_(kick, self._force(place, alive, gradient, faded))
        place = (place + step / 2 * momentum).nan_to_num_().remainder_(2 * self.size)

        place = place.minimum(2 * self.size - place)
        box = place.floor().minimum(self.size - 1)
        back = _log_density(self._tilt(box, alive, gradient, 1, beta), place - box, momentum)
        nodes = box[ROWS].long() * self.lattice.shape[COLUMNS] + box[COLUMNS].long()
        return nodes, ((back - forth) * alive).sum((0, 2))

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

    def _force(self, place: Tensor, alive: Tensor, gradient: Gradient, faded: float) -> Tensor:
        """The log-likelihood's gradient in the places."""
        rows = place.remainder(2 * self.size).mul_(_ROWS_PER_BOX).ceil_().clamp_(min=1)
        y, x = (
            F.embedding(index, table).view(len(index), 2 * index.shape[1], -1)
            for index, table in zip(rows.mul_(alive).long(), self.tables, strict=True)
        )
        field = gradient(y[:, 1::2].mT @ x[:, ::2], faded)
        pulls = (y @ field).mul_(x) @ x.new_ones(x.shape[2])
        return pulls.unflatten(1, (-1, 2)).movedim(2, 0)

    def _tilt(
        self, box: Tensor, alive: Tensor, gradient: Gradient, faded: float, beta: Tensor
    ) -> Tensor:
        """t for a density ∝ exp(t·e) of the place e within a box. It follows the target,
        so that stepping off the lattice and back on adds little to the energy."""
        tilt = (beta * self._force(box + 0.5, alive, gradient, faded)).clamp_(-8, 8)
        return tilt.where(tilt.abs() > 0.01, 0.01)


def _log_density(tilt: Tensor, within: Tensor, momentum: Tensor) -> Tensor:
    """Of a place `within` its box, from 0 to 1, and of its momentum."""
    return tilt * within + (tilt / tilt.expm1()).log() - momentum.square() / 2
