"""Chains over lumps and a signal: the moves of one sweep, and the kernels that make them.

Random walks shift lumps, reversible jumps change their number, and a Hamiltonian move shifts them
all at once. moves.py has the proposals, and likelihood.py the `State` and what a change gains.
`Ladder.sweep` runs the moves, and ends with a Gibbs draw of the signal.

Every sweep shifts single lumps, and pairs of them. "A / B" are moves of odd / even sweeps:

    stage                 reversible jumps, in order                  the signal's own move
    ANNEALING, TEMPERED   birth, split, exchange / convert            random walk / independence
    COLD                  birth, convert / split; none if `_FROZEN`   none
    ALONE                 birth, split, convert, exchange             Gibbs, then Hamiltonian

A birth may be a death instead, and a split a merge. A dark signal also has `cancel` jumps.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from eroc_lightning.inference.hypotheses import Hypotheses, joined
from eroc_lightning.mcmc.chains import Kind, Random, lump_capacity
from eroc_lightning.mcmc.lumps.likelihood import Likelihood, State
from eroc_lightning.mcmc.lumps.moves import (
    LEAPFROG_STEPS,
    TILINGS,
    Hamiltonian,
    Proposal,
    RandomWalk,
    Shifts,
    SignalJumps,
    birth_or_death,
    split_or_merge,
)
from eroc_lightning.mcmc.metropolis import accepted, gain_needed
from eroc_lightning.mcmc.walk import Kernel, Stage, Target, Walk, blocks, part_of

_HOTTEST_ENERGY = 18.0  # β times a lump's d′², at which lumps come and go freely
_FROZEN = 0.1  # if that takes a lower β than this, no birth or death is accepted at β = 1
_LUMP_BIAS = 3.0  # the most log odds for each lump; annealing alone tends to end with too few
_SIGNAL_BIAS = 15.0  # log odds for the largest signal, while annealing
# Shifts of one lump, shifts of a pair, and passes through the jumps in a sweep: a number, and
# more for each expected lump. Rungs do best with short sweeps, since those give them more swaps.
_STEPS = {
    Stage.ANNEALING: ((6, 1.5), (4, 1.0), (1, 0.5)),
    Stage.COLD: ((3, 1.8), (1, 1.2), (1, 0)),
    Stage.TEMPERED: ((4, 0.5), (2, 0.6), (1, 0.1)),
    Stage.ALONE: ((3, 1.0), (3, 1.2), (1, 0)),
}
_STEPS_ALONE_WITH_HAMILTONIAN = (2, 0.4), (0, 0), (1, 0)


class LumpWalk(Walk):
    """Chains on the likelihood's images. Blind ones start with no lumps, under H0."""

    state: State

    def __init__(
        self, likelihood: Likelihood, hypotheses: Hypotheses, image: Tensor, random: Random
    ) -> None:
        super().__init__(hypotheses, len(likelihood.signal_term), random)
        self.likelihood, self.lattice = likelihood, (lattice := likelihood.lattice)
        self.mean_count, self.sweeps, self.adapted = lattice.background.mean_count, 0, 0
        self.hottest = min(1.0, _HOTTEST_ENERGY / lattice.snr**2)
        self.degrees_of_freedom = 2 * self.mean_count + 2
        self.signal_bias = _SIGNAL_BIAS * _relative_volume(hypotheses)

        self.random_walk = RandomWalk(lattice, self.hottest, random)
        self.jumps = [SignalJumps(lattice, span, self.proposal) for span in hypotheses.spans]
        self.hamiltonian = likelihood.bases and Hamiltonian(lattice, likelihood.bases, random)

        self.by_candidates = hypotheses.filled > likelihood.most_cells
        self.values_per_draw = max(hypotheses.filled // 2, likelihood.dimension)
        self.full_batch = 400_000 // (likelihood.dimension + 60)
        gradients = (LEAPFROG_STEPS + 3) * likelihood.gradient_cost
        self.cold_rung_cost = gradients * (0.5 + self.mean_count / 20)
        self.adapt_cost = hypotheses.filled * likelihood.cell_cost
        self.start(image)

    def moves(self, target: Target, stage: Stage) -> list[Kernel]:
        """Each call is a new sweep. Some moves take turns, from one sweep to the next."""
        self.sweeps += 1
        odd, (singles, pairs, passes) = self.sweeps % 2 == 1, self.steps(stage)

        def kernels(*proposals: Callable[[State], Proposal]) -> list[Kernel]:
            return [partial(self.metropolis_hastings, target, each) for each in proposals]

        def shifts(propose: Callable[..., Shifts], **settings: int) -> list[Kernel]:
            return [partial(self.shift, target, partial(propose, beta=target.beta, **settings))]

        # Random walks.
        shift = shifts(self.random_walk.singles, steps=singles)
        shift_pairs = partial(shifts, self.random_walk.pairs)
        # Reversible jumps: among the lumps, and between a lump and the signal.
        birth = kernels(partial(birth_or_death, self.lattice, self.random))
        split = kernels(partial(split_or_merge, self.lattice, self.random))
        convert = kernels(*(jumps.convert for jumps in self.jumps))
        exchange = kernels(*(jumps.exchange for jumps in self.jumps))
        cancel = kernels(*(jumps.cancel for jumps in self.jumps if jumps.dark)) * 3

        if stage is Stage.ALONE:  # one sweep holds all that the other stages take in turns
            moves = (birth + split + convert + exchange) * passes + cancel + shift
            for tiling in range(TILINGS if pairs else 0):
                moves += shift_pairs(steps=pairs // TILINGS, tiling=tiling)
            return [*moves, partial(self.draw_signal, target), partial(self.cold_rung_move, target)]
        moves = shift + shift_pairs(steps=pairs, tiling=self.sweeps % TILINGS)
        if stage is Stage.COLD:
            # A birth seldom lands on a lump that was taken for a signal, so these convert too.
            return moves + (birth + (convert if odd else split)) * passes + cancel
        moves += (birth + split) * passes + cancel + (exchange if odd else convert)
        # Below β = 1 Gibbs draws are mostly left out, so the signal has moves of its own.
        return moves + kernels(self._step_signal if odd else self._redraw_signal)

    def steps(self, stage: Stage) -> tuple[int, int, int]:
        """A sweep's shifts of one lump, shifts of a pair, and passes through the jumps."""
        table = _STEPS[stage]
        if stage is Stage.ALONE and self.hamiltonian:
            table = _STEPS_ALONE_WITH_HAMILTONIAN
        singles, pairs, passes = (round(fixed + each * self.mean_count) for fixed, each in table)
        frozen = stage is Stage.COLD and self.hottest < _FROZEN
        return singles, pairs, 0 if frozen else passes

    def shift(self, target: Target, propose: Callable[[State], Shifts]) -> None:
        """A run of random-walk Metropolis steps, whose random numbers are all drawn first."""
        shifts = propose(self.state)
        steps, chains, lumps = shifts.slots.shape  # each step moves one lump, or two
        needed = gain_needed(self.random.uniform(steps, chains), 0, target.beta)
        needed = needed.where(shifts.possible, math.inf)
        for part in blocks(target.beta, self.likelihood.dimension):
            state = part_of(self.state, part)
            signs = needed.new_ones(len(state.cell), 2 * lumps)
            signs[:, :lumps] = -1  # the lumps leave their old nodes, and join the new
            own = shifts.slots[:, part], shifts.offsets[:, part], needed[:, part]
            for slot, offset, least in zip(*own, strict=True):
                old = state.nodes.gather(1, slot)
                new = (old + offset).remainder_(self.lattice.size)
                nodes = torch.cat([old, new], 1)
                cache, log_lik = self.likelihood.changed(state, nodes, signs)
                accept = log_lik - state.log_lik > least
                if shifts.tiles is not None:
                    tiles = shifts.tiles.take(nodes)
                    accept &= (tiles[:, :lumps] == tiles[:, lumps:]).all(1)
                _keep(state, cache, log_lik, accept)
                state.nodes.scatter_(1, slot, new.where(accept[:, None], old))
            target.record(shifts.kind, accept, shifts.possible[part])

    def metropolis_hastings(self, target: Target, propose: Callable[[State], Proposal]) -> None:
        """One step that may add, remove or move lumps, and move the signal."""
        state, proposal = self.state, propose(self.state)
        accept = self._decide(state, proposal, target)
        for slot, node in proposal.writes:
            slot = slot.clamp(0, state.slots - 1)[:, None]
            old = state.nodes.gather(1, slot)
            state.nodes.scatter_(1, slot, node[:, None].where(accept[:, None], old))
        if proposal.growth is not None:
            state.lumps.add_(proposal.growth * accept)

    def cold_rung_move(self, target: Target) -> None:
        """The Hamiltonian move of all the lumps, while the signal goes to another cell."""
        if not self.hamiltonian:
            return
        for part in blocks(target.beta, 16 * self.likelihood.dimension):
            state = part_of(self.state, part)
            cell, for_cell = self.proposal.independent(state.cell, state.image)
            gradient = self.likelihood.gradient(state, cell)
            new, for_lumps = self.hamiltonian(state, gradient, target.beta[part])
            old, signs = (p[:, : new.shape[1]] for p in (state.nodes, state.alive.float()))
            change = torch.cat([old, new], 1), torch.cat([-signs, signs], 1)
            proposal = Proposal(Kind.GRADIENT, *change, for_cell + for_lumps, cell=cell)
            accept = self._decide(state, proposal, target.part(part))
            old.copy_(new.where(accept[:, None], old))

    def _decide(self, state: State, proposal: Proposal, target: Target) -> Tensor:
        """The Metropolis-Hastings test (C). It updates the likelihood and the signal of the chains
        that accept, and leaves their `nodes` and `lumps` to the caller."""
        cell, growth, log_hastings = proposal.cell, proposal.growth, proposal.log_hastings
        cache, log_lik = self.likelihood.changed(state, proposal.nodes, proposal.signs, cell)
        gain = log_lik - state.log_lik
        if cell is not None:
            term = self.likelihood.signal_term
            gain = gain + term[state.image, cell] - term[state.image, state.cell]
            log_hastings = self.with_signal_prior(log_hastings, state.cell, cell, target)
        if target.bias is not None and cell is not None:
            log_hastings = log_hastings + self.signal_bias[cell] - self.signal_bias[state.cell]
        if target.bias is not None and growth is not None:
            log_hastings = log_hastings + _LUMP_BIAS * target.bias * growth
        accept = accepted(self.random.uniform(len(gain)), target.beta * gain + log_hastings)
        _keep(state, cache, log_lik, accept)
        if cell is not None:
            torch.where(accept, cell, state.cell, out=state.cell)
        if growth is not None and proposal.reverse is not None:
            target.record(proposal.kind, accept, growth > 0)
            target.record(proposal.reverse, accept, growth < 0)
        else:
            target.record(proposal.kind, accept)
        return accept

    def _step_signal(self, state: State) -> Proposal:
        cell = self.proposal.random_walk(state.cell)
        return Proposal(Kind.SIGNAL, *state.no_lumps, torch.zeros_like(state.log_lik), cell=cell)

    def _redraw_signal(self, state: State) -> Proposal:
        cell, log_hastings = self.proposal.independent(state.cell, state.image)
        return Proposal(Kind.SIGNAL, *state.no_lumps, log_hastings, cell=cell)

    def log_ratios(self, state: State, cells: Tensor | None = None) -> Tensor:
        return self.likelihood.log_ratios(state, cells)

    def put_signal(self, state: State, cell: Tensor) -> None:
        state.cache[:], state.log_lik[:] = self.likelihood.changed(state, *state.no_lumps, cell)
        state.cell.copy_(cell)

    def adapt(self, cold: int, chains: int) -> None:
        self.adapted += 1
        # Where the whole grid is dear, an image's chains take turns.
        some = slice(self.adapted % chains, cold, chains) if self.by_candidates else slice(cold)
        state = part_of(self.state, some)
        self.proposal.adapt(self.log_ratios(state), state.image)

    def init(self, image: Tensor, latents: Tensor | None, cell: Tensor) -> State:
        """`latents` (C, lumps, 2) are centres (x, y), followed by NaN."""
        count, slots = torch.zeros_like(image), lump_capacity(self.mean_count)
        nodes = image.new_zeros(len(image), slots)
        if latents is not None:
            given = latents[:, :slots]
            nodes[:, : given.shape[1]] = self.lattice.nearest(*given.nan_to_num().unbind(2))
            count = given[..., 0].isfinite().sum(1)
        return self.state_at(nodes, count, cell, image)

    def state_at(self, nodes: Tensor, count: Tensor, cell: Tensor, image: Tensor) -> State:
        """With its cache computed afresh."""
        cache, none = self.likelihood.empty(image), torch.full_like(cell, self.hypotheses.filled)
        bare = State(nodes, torch.zeros_like(count), none, image, cache, cache[:, 0])
        signs = bare._replace(lumps=count).alive.float()
        return State(nodes, count, cell, image, *self.likelihood.changed(bare, nodes, signs, cell))

    def select(self, chains: Tensor, afresh: bool = False) -> None:
        super().select(chains)
        if afresh:  # rounding errors pile up in the cache
            self.state = self.state_at(*self.state[:4])

    @property
    def log_likelihood(self) -> Tensor:
        return self.state.log_lik + self.likelihood.signal_term[self.state.image, self.state.cell]

    def backgrounds(self) -> Tensor:
        lattice, used = self.lattice, self.state.used
        nodes = self.state.nodes[:, :used]
        x, y = lattice.within(nodes, self.random.uniform(2, *nodes.shape))
        return lattice.background.render(lattice.system, x, y, self.state.alive[:, :used])

    def holds(self, latents: Tensor) -> Tensor:
        return latents[..., 0].isfinite().sum(1) <= self.state.slots

    def full(self, cold: int) -> Tensor:
        return self.state.lumps[:cold] == self.state.slots

    def sweep_cost(self, stage: Stage) -> float:
        """Each move is counted in shifts of one lump."""
        singles, pairs, passes = self.steps(stage)
        steps = singles + 1.7 * pairs + 5 * passes + 7.5 * sum(jumps.dark for jumps in self.jumps)
        steps += 0 if stage is Stage.COLD else 7  # the moves of the signal
        steps += 4 if stage is Stage.TEMPERED else 25  # its Gibbs draw, which hot rungs leave out
        return steps * (self.likelihood.value_cost * (self.likelihood.dimension + 80))


def _keep(state: State, cache: Tensor, log_lik: Tensor, accept: Tensor) -> None:
    """Write the new `cache` and `log_lik` into the chains that `accept`."""
    state.cache.lerp_(cache, accept.to(cache.dtype)[:, None])
    torch.where(accept, log_lik, state.log_lik, out=state.log_lik)


def _relative_volume(hypotheses: Hypotheses) -> Tensor:
    """|amplitude| · width² as a share of its class's greatest, less 1: (size). 0 for no signal.

    A chain that must hold a signal would sooner hold a faint one than take a lump's place.
    """
    shares = []
    for grid in hypotheses.grids:
        widths = grid.shapes.get("width", torch.ones(grid.shape[1]))
        volume = torch.outer(grid.nodes["amplitude"].abs(), widths.square()).flatten()
        share = volume / volume.max().clamp(min=1e-30)
        shares.append(share.repeat_interleave(grid.size // len(volume)))
    return hypotheses.with_no_signal(joined(shares) - 1).to(hypotheses.grid.log_prior)
