"""Metropolis-Hastings steps over lumps and a signal, on any target."""

import math

import torch
from torch import Tensor

from eroc_lightning.inference.grid import Grid
from eroc_lightning.mcmc.chains import MOVES, Random, lump_capacity
from eroc_lightning.mcmc.ladder import Walk
from eroc_lightning.mcmc.lumps.lattice import Lattice
from eroc_lightning.mcmc.lumps.moves import Move, Trades, birth_or_death, split_or_merge
from eroc_lightning.mcmc.lumps.target import State, Target
from eroc_lightning.mcmc.signal import Proposal, SignalDraw, conditional

_BOX_IN_WIDTHS = 3.2
_MELTED = 18.0  # a lump's d′² at the hottest power
_REVERSES = {"birth": "death", "split": "merge"}
# Shifts of one lump, shifts of two, and rounds of jumps in a sweep: a number, and more for each
# expected lump. Rungs do best with short sweeps, since those give them more swaps.
_STEPS = {
    "annealing": ((6, 1.5), (4, 1.0), (1, 0.5)),
    "cold": ((6, 1.8), (4, 1.3), (1, 0)),
    "tempered": ((4, 0.5), (2, 0.6), (1, 0.1)),
}
_JUMPS = 512
_CANDIDATES = 16
_VALUES_IN_CACHE = 2**20


class LumpWalk(Walk):
    """Chains on the target's images. They start with no lumps and no signal."""

    def __init__(
        self, target: Target, lattice: Lattice, grid: Grid, image: Tensor, random: Random
    ) -> None:
        self.target, self.lattice, self.grid, self.random = target, lattice, grid, random
        self.trades = Trades(lattice, grid).to(image.device)
        self.lumps = lattice.background.mean_count
        self.hottest = min(1.0, _MELTED / lattice.snr**2)
        self.tilings = [self._tiling(k / 3).to(image.device) for k in range(3)]
        self.turn = False
        self.full_batch = 400_000 // (target.dimension + 60)
        self.freedom = 2 * self.lumps + 2
        self.log_prior = torch.nn.functional.pad(grid.log_prior, (0, 1))
        self.jumps = (
            self._bank(1.1, 3.2),
            self._bank(1.0, 4),
        )
        self.proposal = Proposal(grid, len(target.own))
        self.moves = torch.zeros(2, len(MOVES), dtype=torch.long, device=image.device)
        nodes, none = (
            image.new_zeros(len(image), lump_capacity(self.lumps)),
            torch.zeros_like(image),
        )
        self.place(nodes, none, none + grid.size, image)

    def place(self, nodes: Tensor, count: Tensor, cell: Tensor, image: Tensor) -> None:
        """Set the state, and compute its cache afresh."""
        cache, none = self.target.empty(image), torch.full_like(cell, self.grid.size)
        bare = State(nodes, torch.zeros_like(count), none, image, cache, cache[:, 0])
        signs = bare._replace(count=count).alive.float()
        self.state = State(
            nodes, count, cell, image, *self.target.changed(bare, nodes, signs, cell)
        )

    def select(self, chains: Tensor, afresh: bool = False) -> None:
        self.state = self.state.select(chains)
        if afresh:  # rounding errors pile up in the cache
            self.place(*self.state[:4])

    @property
    def present(self) -> Tensor:
        return self.state.cell < self.grid.size

    @property
    def log_likelihood(self) -> Tensor:
        return self.state.fit + self.target.own[self.state.image, self.state.cell]

    def full(self, cold: int) -> Tensor:
        return self.state.count[:cold] == self.state.nodes.shape[1]

    def _commit(self, state: State, cache: Tensor, fit: Tensor, accept: Tensor) -> None:
        state.cache.lerp_(cache, accept.to(cache.dtype)[:, None])
        torch.where(accept, fit, state.fit, out=state.fit)

    def _try(self, kind: str, move: Move, beta: Tensor, log_odds: Tensor) -> None:
        state, own = self.state, self.target.own
        cache, fit = self.target.changed(state, move.nodes, move.signs, move.cell)
        gain, odds = fit - state.fit, move.log_odds
        if move.cell is not None:
            gain = gain + own[state.image, move.cell] - own[state.image, state.cell]
            turn = (move.cell < self.grid.size).float() - self.present.float()
            odds = odds + self.log_prior[move.cell] - self.log_prior[state.cell] + turn * log_odds
        accept = self.random.uniform(len(beta)).log() < beta * gain + odds
        self._commit(state, cache, fit, accept)
        for slot, node in move.writes:
            slot = slot.clamp(0, state.nodes.shape[1] - 1)[:, None]
            state.nodes.scatter_(
                1, slot, node[:, None].where(accept[:, None], state.nodes.gather(1, slot))
            )
        if move.growth is not None:
            state.count.add_(move.growth * accept)
        if move.cell is not None:
            torch.where(accept, move.cell, state.cell, out=state.cell)
        if self.counting and move.growth is not None and kind in _REVERSES:
            self.count(kind, accept, move.growth > 0)
            self.count(_REVERSES[kind], accept, move.growth < 0)
        else:
            self.count(kind, accept)

    def _bank(self, least: float, most: float) -> Tensor:
        """Jumps (powers, _JUMPS), from `least` to `most` times a lone lump's deviation at the
        powers 2^(−k/2). Each jump's opposite is there too, so a random one is symmetric."""
        lattice, index = self.lattice, torch.arange(_JUMPS // 2) + 0.5
        widening = 2 ** (torch.arange(2 - 2 * math.log2(self.hottest))[:, None] / 4)
        size = lattice.deviation * least * (most / least) ** (index / len(index)) * widening
        size = (size.clamp(max=1.5 * lattice.width) / lattice.spacing(0)).clamp(min=0.75)
        angle = index * math.pi * (3 - math.sqrt(5))
        jumps = (size * angle.sin()).round().long() * lattice.shape[1] + (
            size * angle.cos()
        ).round().long()
        return torch.cat([jumps, -jumps], 1).to(self.log_prior.device)

    def _offsets(self, steps: int, beta: Tensor, bank: Tensor) -> Tensor:
        row = (beta.log2() * -2).round_().clamp_(0, len(bank) - 1).long() * _JUMPS
        index = (self.random.uniform(steps, len(beta)) * _JUMPS).long().add_(row)
        return bank.view(-1).index_select(0, index.view(-1)).view_as(index)

    def _shift(
        self, kind: str, slots: Tensor, offsets: Tensor, slack: Tensor, box: Tensor | None = None
    ) -> None:
        """Steps that each shift the lumps in `slots` (steps, C, P) by `offsets`, if the fit falls
        by less than `slack` (steps, C). Jumps wrap round the edges, and so stay symmetric."""
        lumps = slots.shape[2]
        for part in self._blocks(len(self.state.count), self.target.dimension):
            state = self.state.part(part)
            signs = slack.new_ones(len(state.count), 2 * lumps)
            signs[:, :lumps] = -1
            for slot, offset, allowed in zip(
                slots[:, part], offsets[:, part], slack[:, part], strict=True
            ):
                old = state.nodes.gather(1, slot)
                new = (old + offset).remainder_(self.lattice.size)
                nodes = torch.cat([old, new], 1)
                cache, fit = self.target.changed(state, nodes, signs)
                accept = state.fit - fit < allowed
                if box is not None:
                    boxes = self._box(nodes, box)
                    accept &= (boxes[:, :lumps] == boxes[:, lumps:]).all(1)
                self._commit(state, cache, fit, accept)
                state.nodes.scatter_(1, slot, new.where(accept[:, None], old))
            self.count(kind, accept)

    def _blocks(self, chains: int, values: int) -> list[slice]:
        """Runs of chains whose `values` each fit in a processor's cache together."""
        count = max(1, round(chains * values / _VALUES_IN_CACHE)) if self.state.fit.is_cpu else 1
        size = -(-chains // count)
        return [slice(start, min(start + size, chains)) for start in range(0, chains, size)]

    def _box(self, nodes: Tensor, boxes: Tensor) -> Tensor:
        return boxes.index_select(0, nodes.flatten()).view_as(nodes)

    def _tiling(self, shift: float) -> Tensor:
        """The number of each node's box, for boxes moved diagonally by a share of their side."""
        row, column = (
            (self.lattice.centres(a) / (_BOX_IN_WIDTHS * self.lattice.width) + shift).int()
            for a in (0, 1)
        )
        return (row[:, None] * (column[-1] + 1) + column).flatten()

    def _slack(self, steps: int, beta: Tensor, possible: Tensor) -> Tensor:
        return (self.random.uniform(steps, len(beta)).log_() / -beta).where(possible, -math.inf)

    def shift_one(self, steps: int, beta: Tensor) -> None:
        """The lumps take turns, from one chosen at random."""
        count = self.state.count
        turn = (
            torch.arange(steps, device=beta.device)[:, None]
            + (self.random.uniform(len(beta)) * count).long()
        )
        slots, offsets = (
            turn % count.clamp(min=1),
            self._offsets(steps, beta, self.jumps[0]),
        )
        self._shift(
            "shift", slots[..., None], offsets[..., None], self._slack(steps, beta, count > 0)
        )

    def shift_two(self, steps: int, beta: Tensor) -> None:
        """Two neighbours move oppositely, which hardly changes their sum.

        They are paired within boxes, which move from sweep to sweep, and may not leave them, so that every move
        can be proposed in reverse.
        """
        state, self.tilings = self.state, self.tilings[1:] + self.tilings[:1]
        key = self._box(state.nodes, self.tilings[0]) + self.random.uniform(*state.nodes.shape) / 2
        key, order = key.where(state.alive, math.inf).sort(1)
        together = (key[:, 1:].floor() == key[:, :-1].floor()) & state.alive[:, 1:]
        ranks = together.cumsum(1)
        chosen = (self.random.uniform(len(beta), steps) * ranks[:, -1:]).long()
        first = torch.searchsorted(ranks, chosen, right=True).clamp_(max=ranks.shape[1] - 1)
        slots = torch.stack([order.gather(1, first).T, order.gather(1, first + 1).T], 2)
        offsets = self._offsets(steps, beta, self.jumps[1])
        slack = self._slack(steps, beta, ranks[:, -1] > 0)
        self._shift(
            "pair_shift", slots, torch.stack([offsets, -offsets], 2), slack, self.tilings[0]
        )

    def _signal_alone(self, cell: Tensor, log_odds: Tensor) -> Move:
        return Move(self.state.nodes[:, :0], self.state.cache[:, :0], log_odds, cell=cell)

    def _steps(self, stage: str) -> list[int]:
        return [round(fixed + each * self.lumps) for fixed, each in _STEPS[stage]]

    def sweep_cost(self, stage: str) -> float:
        ones, twos, jumps = self._steps(stage)
        steps = ones + 1.7 * twos + 5 * jumps + (7 if stage != "cold" else 0)
        return (steps + (25 if stage != "tempered" else 4)) * self.target.step_cost

    def move(self, beta: Tensor, log_odds: Tensor, stage: str) -> None:
        random, lattice, chains = self.random, self.lattice, len(beta)
        ones, twos, jumps = self._steps(stage)
        self.shift_one(ones, beta)
        self.shift_two(twos, beta)
        for _ in range(jumps):
            self._try(
                "birth",
                birth_or_death(self.state, lattice, random.uniform(3, chains)),
                beta,
                log_odds,
            )
            move = split_or_merge(
                self.state, lattice, random.uniform(3, chains), random.normal(4, chains)
            )
            self._try("split", move, beta, log_odds)
        if stage != "cold":
            self.turn = not self.turn
            move = self.trades(self.state, random.uniform(6, chains), exchange=self.turn)
            self._try("exchange" if self.turn else "conversion", move, beta, log_odds)
            step = self.proposal.nudge if self.turn else self.proposal.jump
            found = step(self.state.cell, self.state.image, random)
            self._try("signal", self._signal_alone(*found), beta, log_odds)

    def draw_signal(
        self, cold: int, log_odds: Tensor, power: float, mass: Tensor | None
    ) -> SignalDraw:
        blocks = self._blocks(cold, max(self.grid.size // 2, self.target.dimension))
        found = (
            self._draw_signal(
                self.state.part(p), log_odds[p], power, None if mass is None else mass[p]
            )
            for p in blocks
        )
        return SignalDraw(*map(torch.cat, zip(*found, strict=True)))

    def _draw_signal(
        self, state: State, log_odds: Tensor, power: float, mass: Tensor | None
    ) -> SignalDraw:
        if self.grid.size > self.target.most_cells:
            cells, log_weights = self.proposal.candidates(
                state.cell, state.image, _CANDIDATES, self.random
            )
            ratios = self.target.ratios(state, cells)
        else:
            cells, log_weights, ratios = None, self.grid.log_prior, self.target.ratios(state)
        logits = ratios.add_(log_weights) if power == 1 else ratios.mul_(power).add_(log_weights)
        found = conditional(logits, cells, log_odds, self.grid, self.random, mass)
        cache, fit = self.target.changed(state, state.nodes[:, :0], state.cache[:, :0], found.cell)
        for old, new in ((state.cache, cache), (state.fit, fit), (state.cell, found.cell)):
            old.copy_(new)
        return found

    def adapt(self, cold: int) -> None:
        state = self.state.part(slice(cold))
        self.proposal.adapt(self.target.ratios(state), state.image)
