"""Metropolis-Hastings steps over lumps and a signal, on any target."""

import math
from functools import partial

import torch
from torch import Tensor

from eroc_lightning.inference.grid import Grid
from eroc_lightning.mcmc.chains import MOVES, Random, lump_capacity
from eroc_lightning.mcmc.ladder import Walk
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
from eroc_lightning.mcmc.signal import Proposal, SignalDraw, bulk, conditional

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
}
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
        self.shifter, self.turn = Shifter(lattice, self.hottest, random), False
        self.glider = Glider(lattice, target.bases, random) if target.bases else None
        self.glide_cost = (LEAPFROGS + 3) * target.slope_cost * (0.5 + self.lumps / 20)
        self.full_batch = 400_000 // (target.dimension + 60)
        self.adapted = 0
        self.cancellations = 3 * bool((grid.nodes["amplitude"] < 0).double().mean() > 0.2)
        self.freedom = 2 * self.lumps + 2
        self.log_prior = torch.nn.functional.pad(grid.log_prior, (0, 1))
        self.boldness = _BOLDNESS * bulk(grid)
        self.proposal = Proposal(grid, len(target.own))
        self.moves = torch.zeros(2, len(MOVES), dtype=torch.long, device=image.device)
        none = torch.zeros_like(image)
        nodes = image.new_zeros(len(image), lump_capacity(self.lumps))
        self.place(nodes, none, none + grid.size, image)

    def place(self, nodes: Tensor, count: Tensor, cell: Tensor, image: Tensor) -> None:
        """Set the state, and compute its cache afresh."""
        cache, none = self.target.empty(image), torch.full_like(cell, self.grid.size)
        bare = State(nodes, torch.zeros_like(count), none, image, cache, cache[:, 0])
        signs = bare._replace(lumps=count).alive.float()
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
        return self.state.lumps[:cold] == self.state.nodes.shape[1]

    def _commit(self, state: State, cache: Tensor, fit: Tensor, accept: Tensor) -> None:
        state.cache.lerp_(cache, accept.to(cache.dtype)[:, None])
        torch.where(accept, fit, state.fit, out=state.fit)

    def _decide(self, state: State, move: Move, beta: Tensor, log_odds: Tensor) -> Tensor:
        """Which chains accept. Their cache, fit and signal change, and as yet not their lumps."""
        own = self.target.own
        cache, fit = self.target.changed(state, move.nodes, move.signs, move.cell)
        gain, odds = fit - state.fit, move.log_odds
        if move.cell is not None:
            gain = gain + own[state.image, move.cell] - own[state.image, state.cell]
            turn = (move.cell < self.grid.size).float() - (state.cell < self.grid.size).float()
            odds = odds + self.log_prior[move.cell] - self.log_prior[state.cell] + turn * log_odds
            if self.lean is not None:
                odds = odds + self.boldness[move.cell] - self.boldness[state.cell]
        if move.growth is not None and self.lean is not None:
            odds = odds + _MOST_LEAN * self.lean * move.growth
        accept = self.random.uniform(len(beta)).log() < beta * gain + odds
        self._commit(state, cache, fit, accept)
        if move.cell is not None:
            torch.where(accept, move.cell, state.cell, out=state.cell)
        return accept

    def _try(self, kind: str, move: Move, beta: Tensor, log_odds: Tensor) -> None:
        state, accept = self.state, self._decide(self.state, move, beta, log_odds)
        for slot, node in move.writes:
            slot = slot.clamp(0, state.nodes.shape[1] - 1)[:, None]
            state.nodes.scatter_(
                1, slot, node[:, None].where(accept[:, None], state.nodes.gather(1, slot))
            )
        if move.growth is not None:
            state.lumps.add_(move.growth * accept)
        if self.counting and move.growth is not None and kind in _REVERSES:
            self.count(kind, accept, move.growth > 0)
            self.count(_REVERSES[kind], accept, move.growth < 0)
        else:
            self.count(kind, accept)

    def _shift(self, kind: str, shifts: Shifts, beta: Tensor) -> None:
        steps, chains, lumps = shifts.slots.shape
        # How far each step may lower the fit and still be accepted.
        slack = (self.random.uniform(steps, chains).log_() / -beta).where(
            shifts.possible, -math.inf
        )
        for part in self._blocks(chains, self.target.dimension):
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
            self.count(kind, accept, shifts.possible[part])

    def glide(self, beta: Tensor, log_odds: Tensor) -> None:
        if self.glider is None:
            return
        for part in self._blocks(len(beta), 16 * self.target.dimension):
            state = self.state.part(part)
            cell, odds = self.proposal.jump(state.cell, state.image, self.random)
            new, ratio = self.glider(state, self.target.slope(state, cell), beta[part])
            old, signs = (p[:, : new.shape[1]] for p in (state.nodes, state.alive.float()))
            both = torch.cat([old, new], 1), torch.cat([-signs, signs], 1)
            move = Move(*both, odds + ratio, cell=cell)
            accept = self._decide(state, move, beta[part], log_odds[part])
            old.copy_(new.where(accept[:, None], old))
            self.count("gradient", accept)

    def _blocks(self, chains: int, values: int) -> list[slice]:
        """Runs of chains whose `values` each fit in a processor's cache together."""
        count = max(1, round(chains * values / _VALUES_IN_CACHE)) if self.state.fit.is_cpu else 1
        size = -(-chains // count)
        return [slice(start, min(start + size, chains)) for start in range(0, chains, size)]

    def steps(self, stage: str) -> list[int]:
        ones, twos, jumps = (round(fixed + each * self.lumps) for fixed, each in _STEPS[stage])
        frozen = stage == "cold" and self.hottest < _FROZEN
        return [ones, twos, 0 if frozen else jumps]

    def sweep_cost(self, stage: str) -> float:
        ones, twos, jumps = self.steps(stage)
        steps = (
            ones + 1.7 * twos + 5 * jumps + 2.5 * self.cancellations + (7 if stage != "cold" else 0)
        )
        return (steps + (25 if stage != "tempered" else 4)) * self.target.step_cost

    def move(self, beta: Tensor, log_odds: Tensor, stage: str) -> None:
        state, random, chains = self.state, self.random, len(beta)
        ones, twos, jumps = self.steps(stage)
        attempt = partial(self._try, beta=beta, log_odds=log_odds)
        self._shift("shift", self.shifter.one(state, ones, beta), beta)
        self._shift("pair_shift", self.shifter.two(state, twos, beta), beta)
        self.turn = not self.turn
        for _ in range(jumps):
            attempt("birth", birth_or_death(state, self.lattice, random.uniform(3, chains)))
            if stage == "cold" and self.turn:  # a birth seldom lands on a lump taken for a signal
                attempt("conversion", self.trades(state, random.uniform(6, chains), exchange=False))
            else:
                numbers = random.uniform(3, chains), random.normal(4, chains)
                attempt("split", split_or_merge(state, self.lattice, *numbers))
        for _ in range(self.cancellations):
            attempt("conversion", self.trades.cancel(state, random.uniform(4, chains)))
        if stage != "cold":
            trade = self.trades(state, random.uniform(6, chains), exchange=self.turn)
            attempt("exchange" if self.turn else "conversion", trade)
            step = self.proposal.nudge if self.turn else self.proposal.jump
            cell, odds = step(state.cell, state.image, random)
            attempt("signal", Move(state.nodes[:, :0], state.cache[:, :0], odds, cell=cell))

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
        if self._by_candidates:
            cells, log_weights = self.proposal.candidates(
                state.cell, state.image, _CANDIDATES, self.random
            )
            ratios = self.target.ratios(state, cells)
        else:
            cells, log_weights, ratios = None, self.grid.log_prior, self.target.ratios(state)
        if self.lean is not None:
            log_weights = log_weights + self.boldness[slice(-1) if cells is None else cells]
        logits = ratios.add_(log_weights) if power == 1 else ratios.mul_(power).add_(log_weights)
        found = conditional(logits, cells, log_odds, self.grid, self.random, mass)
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
        return self.grid.size > self.target.most_cells
