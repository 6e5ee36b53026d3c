"""Metropolis-Hastings steps over lumps and a signal, on any target."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from eroc_lightning.inference.hypotheses import Hypotheses
from eroc_lightning.mcmc.chains import Random, lump_capacity
from eroc_lightning.mcmc.lumps.lattice import Lattice
from eroc_lightning.mcmc.lumps.likelihood import State, Target
from eroc_lightning.mcmc.lumps.moves import (
    LEAPFROGS,
    Glider,
    Move,
    Shifter,
    Shifts,
    Trades,
    birth_or_death,
    box_of,
    split_or_merge,
)
from eroc_lightning.mcmc.signal import CANDIDATES, Proposal, SignalDraw, bulk, conditional
from eroc_lightning.mcmc.walk import Conditions, Walk, blocks

_MELTED = 18.0  # a lump's d′² at the hottest power
_FROZEN = 0.1  # if they melt only below this power, cold lumps are never born and never die
_MOST_LEAN = 3.0  # log odds for each lump; annealing alone tends to end with too few
_BOLDNESS = 15.0  # log odds for the bulkiest signal, while annealing
_REVERSES = {"birth": "death", "split": "merge"}
# Shifts of one lump, shifts of two, and rounds of jumps in a sweep: a number, and more for each
# expected lump. Rungs do best with short sweeps, since those give them more swaps.
_STEPS = {
    "annealing": ((6, 1.5), (4, 1.0), (1, 0.5)),
    "cold": ((3, 1.8), (1, 1.2), (1, 0)),
    "tempered": ((4, 0.5), (2, 0.6), (1, 0.1)),
    "alone": ((3, 1.0), (3, 1.2), (1, 0)),
    "gliding alone": ((2, 0.4), (0, 0), (1, 0)),
}


class LumpWalk(Walk):
    """Chains on the target's images. Blind ones start with no lumps, under H0."""

    state: State

    def __init__(
        self,
        target: Target,
        lattice: Lattice,
        hypotheses: Hypotheses,
        image: Tensor,
        random: Random,
    ) -> None:
        self.target, self.lattice, self.random = target, lattice, random
        self.hypotheses = hypotheses
        self.trades = [Trades(lattice, span).to(image.device) for span in hypotheses.spans]
        self.lumps = lattice.background.mean_count
        self.hottest = min(1.0, _MELTED / lattice.snr**2)
        self.shifter = Shifter(lattice, self.hottest, random)
        self.glider = Glider(lattice, target.bases, random) if target.bases else None
        self.glide_cost = (LEAPFROGS + 3) * target.slope_cost * (0.5 + self.lumps / 20)
        self.full_batch = 400_000 // (target.dimension + 60)
        self.sweeps = self.adapted = 0
        dark = [
            t for t in self.trades if (t.span.grid.nodes["amplitude"] < 0).double().mean() > 0.2
        ]
        self.cancellations = 3 * dark
        self.freedom = 2 * self.lumps + 2
        self.log_prior = hypotheses.log_prior
        self.boldness = _BOLDNESS * bulk(hypotheses)
        self.proposal = Proposal(hypotheses, len(target.own))
        self.start(image)

    def start(
        self, image: Tensor, latents: Tensor | None = None, cell: Tensor | None = None
    ) -> None:
        """`latents` (C, lumps, 2) are centres (x, y), followed by NaN."""
        count, slots = torch.zeros_like(image), lump_capacity(self.lumps)
        nodes = image.new_zeros(len(image), slots)
        if latents is not None:
            given = latents[:, :slots]
            nodes[:, : given.shape[1]] = self.lattice.nearest(*given.nan_to_num().unbind(2))
            count = given[..., 0].isfinite().sum(1)
        cell = torch.full_like(image, self.grid.size) if cell is None else cell.clone()
        self.place(nodes, count, cell, image)

    def holds(self, latents: Tensor) -> Tensor:
        return latents[..., 0].isfinite().sum(1) <= self.state.nodes.shape[1]

    def place(self, nodes: Tensor, count: Tensor, cell: Tensor, image: Tensor) -> None:
        """Set the state, and compute its cache afresh."""
        cache, none = self.target.empty(image), torch.full_like(cell, self.hypotheses.filled)
        bare = State(nodes, torch.zeros_like(count), none, image, cache, cache[:, 0])
        signs = bare._replace(lumps=count).alive.float()
        self.state = State(
            nodes, count, cell, image, *self.target.changed(bare, nodes, signs, cell)
        )

    def select(self, chains: Tensor, afresh: bool = False) -> None:
        super().select(chains)
        if afresh:  # rounding errors pile up in the cache
            self.place(*self.state[:4])

    @property
    def log_likelihood(self) -> Tensor:
        return self.state.fit + self.target.own[self.state.image, self.state.cell]

    def backgrounds(self) -> Tensor:
        lattice, used = self.lattice, self.state.used
        nodes = self.state.nodes[:, :used]
        x, y = lattice.within(nodes, self.random.uniform(2, *nodes.shape))
        return lattice.background.render(lattice.system, x, y, self.state.alive[:, :used])

    def full(self, cold: int) -> Tensor:
        return self.state.lumps[:cold] == self.state.nodes.shape[1]

    def _commit(self, state: State, cache: Tensor, fit: Tensor, accept: Tensor) -> None:
        state.cache.lerp_(cache, accept.to(cache.dtype)[:, None])
        torch.where(accept, fit, state.fit, out=state.fit)

    def _decide(self, state: State, move: Move, at: Conditions) -> Tensor:
        """Which chains accept. Their cache, fit and signal change, and as yet not their lumps."""
        own = self.target.own
        cache, fit = self.target.changed(state, move.nodes, move.signs, move.cell)
        gain, odds = fit - state.fit, move.log_odds
        if move.cell is not None:
            gain = gain + own[state.image, move.cell] - own[state.image, state.cell]
            turn = (move.cell < self.grid.size).float() - (state.cell < self.grid.size).float()
            odds = odds + self.log_prior[move.cell] - self.log_prior[state.cell]
            odds = odds + turn * at.log_odds
            if at.lean is not None:
                odds = odds + self.boldness[move.cell] - self.boldness[state.cell]
        if move.growth is not None and at.lean is not None:
            odds = odds + _MOST_LEAN * at.lean * move.growth
        accept = self.random.uniform(len(gain)).log() < at.beta * gain + odds
        self._commit(state, cache, fit, accept)
        if move.cell is not None:
            torch.where(accept, move.cell, state.cell, out=state.cell)
        return accept

    def _try(self, at: Conditions, kind: str, propose: Callable[[State], Move]) -> None:
        state, move = self.state, propose(self.state)
        accept = self._decide(state, move, at)
        for slot, node in move.writes:
            slot = slot.clamp(0, state.nodes.shape[1] - 1)[:, None]
            state.nodes.scatter_(
                1, slot, node[:, None].where(accept[:, None], state.nodes.gather(1, slot))
            )
        if move.growth is not None:
            state.lumps.add_(move.growth * accept)
        if at.tally is not None and move.growth is not None and kind in _REVERSES:
            at.record(kind, accept, move.growth > 0)
            at.record(_REVERSES[kind], accept, move.growth < 0)
        else:
            at.record(kind, accept)

    def _trade(self, trades: Trades, kind: str, state: State) -> Move:
        """An "exchange", a "conversion" or a "cancellation", for the signal of these `trades`."""
        span, chains = trades.span, len(state.cell)
        if kind == "exchange":
            return trades(state, self.random.uniform(6, chains), None)
        propose, count = (trades, 6) if kind == "conversion" else (trades.cancel, 4)
        if self.hypotheses.rival is None:
            return propose(state, self.random.uniform(count, chains), self.hypotheses.filled)
        uniform, leaves = self.random.uniform(count + 1, chains), span.holds(state.cell)
        other = self.proposal.draw(span.first > 0, state.image, uniform[-1])
        move = propose(state, uniform[:-1], other)
        log_q = self.proposal.log_shares[state.image, other.where(leaves, state.cell)]
        return move._replace(log_odds=move.log_odds + (-log_q).where(leaves, log_q))

    def _shift(self, at: Conditions, kind: str, propose: Callable[[State], Shifts]) -> None:
        shifts = propose(self.state)
        steps, chains, lumps = shifts.slots.shape
        # How far each step may lower the fit and still be accepted.
        slack = (self.random.uniform(steps, chains).log_() / -at.beta).where(
            shifts.possible, -math.inf
        )
        for part in blocks(at.beta, self.target.dimension):
            state = self.state.part(part)
            signs = slack.new_ones(len(state.fit), 2 * lumps)
            signs[:, :lumps] = -1
            own = shifts.slots[:, part], shifts.offsets[:, part], slack[:, part]
            for slot, offset, allowed in zip(*own, strict=True):
                old = state.nodes.gather(1, slot)
                new = (old + offset).remainder_(self.lattice.size)
                nodes = torch.cat([old, new], 1)
                cache, fit = self.target.changed(state, nodes, signs)
                accept = state.fit - fit < allowed
                if shifts.boxes is not None:
                    boxes = box_of(nodes, shifts.boxes)
                    accept &= (boxes[:, :lumps] == boxes[:, lumps:]).all(1)
                self._commit(state, cache, fit, accept)
                state.nodes.scatter_(1, slot, new.where(accept[:, None], old))
            at.record(kind, accept, shifts.possible[part])

    def glide(self, at: Conditions) -> None:
        if self.glider is None:
            return
        for part in blocks(at.beta, 16 * self.target.dimension):
            state = self.state.part(part)
            cell, odds = self.proposal.jump(state.cell, state.image, self.random)
            new, ratio = self.glider(state, self.target.slope(state, cell), at.beta[part])
            old, signs = (p[:, : new.shape[1]] for p in (state.nodes, state.alive.float()))
            both = torch.cat([old, new], 1), torch.cat([-signs, signs], 1)
            move = Move(*both, odds + ratio, cell=cell)
            accept = self._decide(state, move, at.part(part))
            old.copy_(new.where(accept[:, None], old))
            at.record("gradient", accept)

    def steps(self, stage: str) -> list[int]:
        stage = "gliding alone" if stage == "alone" and self.glider else stage
        ones, twos, jumps = (round(fixed + each * self.lumps) for fixed, each in _STEPS[stage])
        frozen = stage == "cold" and self.hottest < _FROZEN
        return [ones, twos, 0 if frozen else jumps]

    def sweep_cost(self, stage: str) -> float:
        ones, twos, jumps = self.steps(stage)
        steps = ones + 1.7 * twos + 5 * jumps + 2.5 * len(self.cancellations)
        steps += 7 if stage != "cold" else 0
        return (steps + (25 if stage != "tempered" else 4)) * self.target.step_cost

    def moves(self, at: Conditions) -> list[Callable[[], Any]]:
        self.sweeps += 1
        lattice, turn = self.lattice, self.sweeps % 2 == 1
        ones, twos, jumps = self.steps(at.stage)
        shift, attempt = partial(partial, self._shift, at), partial(partial, self._try, at)

        def uniform(count: int) -> Tensor:
            return self.random.uniform(count, len(at.beta))

        def split(state: State) -> Move:
            return split_or_merge(state, lattice, uniform(3), self.random.normal(4, len(at.beta)))

        def signal(state: State) -> Move:
            step = self.proposal.nudge if turn else self.proposal.jump
            cell, odds = step(state.cell, state.image, self.random)
            return Move(state.nodes[:, :0], state.cache[:, :0], odds, cell=cell)

        birth = attempt("birth", lambda state: birth_or_death(state, lattice, uniform(3)))
        conversions, exchanges = (
            [attempt(kind, partial(self._trade, trades, kind)) for trades in self.trades]
            for kind in ("conversion", "exchange")
        )
        cancellations = [
            attempt("conversion", partial(self._trade, trades, "cancellation"))
            for trades in self.cancellations
        ]

        def pairs(steps: int, tiling: int) -> Callable[[], Any]:
            return shift(
                "pair_shift", partial(self.shifter.two, steps=steps, beta=at.beta, sweep=tiling)
            )

        single = shift("shift", partial(self.shifter.one, steps=ones, beta=at.beta))
        if at.stage == "alone":  # one sweep holds all that the other stages take in turns
            trading = [birth, attempt("split", split), *conversions, *exchanges] * jumps
            far = [pairs(twos // 3, tiling) for tiling in range(3) if twos]
            far += [partial(self.draw_signal, at), partial(self.glide, at)]
            return [*trading, *cancellations, single, *far]
        moves: list[Callable[[], Any]] = [single, pairs(twos, self.sweeps)]
        # A birth seldom lands on a lump that was taken for a signal, so cold chains convert too.
        cold = at.stage == "cold"
        moves += [birth, *(conversions if cold and turn else [attempt("split", split)])] * jumps
        moves += cancellations
        if cold:
            return moves
        return [*moves, *(exchanges if turn else conversions), attempt("signal", signal)]

    def draw_signal(self, at: Conditions, mass: Tensor | None = None) -> SignalDraw:
        parts = blocks(at.beta, max(self.hypotheses.filled // 2, self.target.dimension))
        found = (
            self._draw_signal(self.state.part(p), at.part(p), None if mass is None else mass[p])
            for p in parts
        )
        return SignalDraw(*map(torch.cat, zip(*found, strict=True)))

    def _draw_signal(self, state: State, at: Conditions, mass: Tensor | None) -> SignalDraw:
        filled = slice(self.hypotheses.filled)
        if self._by_candidates:
            cells, log_weights = self.proposal.candidates(
                state.cell, state.image, CANDIDATES, self.random
            )
            ratios = self.target.ratios(state, cells)
        else:
            cells, log_weights, ratios = None, self.log_prior[filled], self.target.ratios(state)
        if at.lean is not None:
            ratios.mul_(at.beta[:, None])
            log_weights = log_weights + self.boldness[filled if cells is None else cells]
        found = conditional(
            ratios.add_(log_weights), cells, at.log_odds, self.hypotheses, self.random, mass
        )
        cache, fit = self.target.changed(state, state.nodes[:, :0], state.cache[:, :0], found.cell)
        for old, new in ((state.cache, cache), (state.fit, fit), (state.cell, found.cell)):
            old.copy_(new)
        return found

    def adapt(self, cold: int, chains: int) -> None:
        self.adapted += 1
        # Where the whole grid is dear, an image's chains take turns.
        some = slice(self.adapted % chains, cold, chains) if self._by_candidates else slice(cold)
        state = self.state.part(some)
        self.proposal.adapt(self.target.ratios(state), state.image)

    @property
    def _by_candidates(self) -> bool:
        return self.hypotheses.filled > self.target.most_cells
