"""The walk: a batch of Markov chains over backgrounds and signals, on some images.

A walk is a `state`, a way to `init` it, and the `moves` of one sweep. It owns its state and its
images, so any number of walks can run at once. The signal is a `cell` of the hypotheses: a node of
θ's grid under H1, and under H0 "no signal" or a node of the rival's grid.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from eroc_lightning.inference.hypotheses import Hypotheses
from eroc_lightning.mcmc.chains import Kind, Random
from eroc_lightning.mcmc.signal import SignalDraw, SignalProposal, gibbs_draw
from eroc_lightning.measurement.acquisition import Acquisition
from eroc_lightning.tasks.base import Task

_VALUES_IN_CACHE = 2**20
Kernel = Callable[[], Any]
"""A Markov kernel: it moves the walk's state in place, and is reversible for the target."""


class Stage(Enum):
    """What a sweep is for, which decides its moves."""

    ANNEALING = auto()  # while β rises to 1, in the first round
    COLD = auto()  # at β = 1, after annealing
    TEMPERED = auto()  # on the rungs of parallel tempering
    ALONE = auto()  # one long chain from the truth, with no rungs to help it between modes


class Target(NamedTuple):
    """What the first C chains aim at: p(b, θ) · p(g | b, θ)^`beta`, at prior `log_odds` for H1.

    Both are (C). Annealed chains have a `bias` (C) too, from 0 to 1, towards a fuller background.
    Proposals may adapt only while `tuning`. `tally` (2, kinds) counts accepted and proposed moves.
    """

    beta: Tensor
    log_odds: Tensor
    bias: Tensor | None = None
    tuning: bool = False
    tally: Tensor | None = None

    def part(self, chains: slice) -> "Target":
        return self._replace(beta=self.beta[chains], log_odds=self.log_odds[chains])

    def record(self, kind: Kind, accept: Tensor, among: Tensor | None = None) -> None:
        if self.tally is not None:
            among = torch.ones_like(accept) if among is None else among
            self.tally[:, kind] += torch.stack([(accept & among).sum(), among.sum()])


class Walk(ABC):
    """C chains. `state` is a named tuple of tensors (C, ...), among them the signal's `cell`,
    `log_lik`, and `image`, which says whose chain it is."""

    state: Any
    hottest: float
    """The β at which a chain forgets its background."""
    degrees_of_freedom: float
    """About how many numbers the data fix, which spaces the rungs of parallel tempering."""
    full_batch: int
    """How many chains make a step's arithmetic outweigh its overhead."""
    adapts = True
    """Whether `adapt` changes anything."""
    adapt_cost = 0.0
    """About the seconds that `adapt` takes for one image, where that is more than a sweep."""
    cold_rung_cost = 0.0
    """About the seconds that one chain's `cold_rung_move` takes."""
    by_candidates = False
    """Whether the Gibbs draw chooses among a few cells, since weighing them all would be slow."""
    values_per_draw = 0
    """How many numbers one chain's Gibbs draw holds, if it gains from running in `blocks`."""

    def __init__(self, hypotheses: Hypotheses, images: int, random: Random) -> None:
        self.hypotheses, self.grid, self.random = hypotheses, hypotheses.grid, random
        self.log_prior = hypotheses.log_prior
        self.proposal = SignalProposal(hypotheses, images, random)
        self.signal_bias = torch.zeros_like(self.log_prior)
        """What annealing adds to each cell's log prior."""

    @abstractmethod
    def init(self, image: Tensor, latents: Tensor | None, cell: Tensor) -> Any:
        """The state of a chain on each `image` (C): blind, or at the background's `latents`."""

    @abstractmethod
    def moves(self, target: Target, stage: Stage) -> list[Kernel]:
        """The moves of one sweep, in order. They may be used again and again."""

    @abstractmethod
    def log_ratios(self, state: Any, cells: Tensor | None = None) -> Tensor:
        """log p(g | b, cell) / p(g | b) for every filled cell (C, cells), or for `cells` (C, K)."""

    @abstractmethod
    def put_signal(self, state: Any, cell: Tensor) -> None:
        """Move these chains' signals to `cell` (C), in place."""

    @abstractmethod
    def backgrounds(self) -> Tensor:
        """Images (C, H, W) of the chains' backgrounds, as the simulator would render them.

        Where a state stands for a box of latents, they are drawn uniformly within it.
        """

    @abstractmethod
    def sweep_cost(self, stage: Stage) -> float:
        """About the seconds that one chain's sweep takes in a full batch, less `cold_rung_move`."""

    def start(
        self, image: Tensor, latents: Tensor | None = None, cell: Tensor | None = None
    ) -> None:
        """With no `cell` (C), the chains begin in H0's first."""
        cell = torch.full_like(image, self.grid.size) if cell is None else cell.clone()
        self.state = self.init(image, latents, cell)

    def step(self, target: Target, stage: Stage) -> None:
        for move in self.moves(target, stage):
            move()

    def cold_rung_move(self, target: Target) -> None:  # noqa: B027
        """A move that goes far, but costs too much for every rung of parallel tempering."""

    def draw_signal(self, target: Target, mass: Tensor | None = None) -> SignalDraw:
        """The Gibbs draw of the hypothesis and θ, given the background.

        It adds p(H1, θ | g, b) to any `mass` (C, cells): a Rao-Blackwellised posterior.
        """
        found = []
        for part in blocks(target.beta, self.values_per_draw):
            state, cells = part_of(self.state, part), None
            log_weights = self.log_prior[: self.hypotheses.filled]
            if self.by_candidates:
                cells, log_weights = self.proposal.candidates(state.cell, state.image)
            logits = self.log_ratios(state, cells)
            if target.bias is not None:  # only annealed chains draw at a β below 1
                logits.mul_(target.beta[part, None])
                among = slice(self.hypotheses.filled) if cells is None else cells
                log_weights = log_weights + self.signal_bias[among]
            logits.add_(log_weights)
            log_odds, own = target.log_odds[part], None if mass is None else mass[part]
            found.append(gibbs_draw(logits, cells, log_odds, self.hypotheses, self.random, own))
            self.put_signal(state, found[-1].cell)
        return SignalDraw(*map(torch.cat, zip(*found, strict=True)))

    def adapt(self, cold: int, chains: int) -> None:
        """Tune the proposals to the first `cold` chains, of which each image has `chains`."""
        if self.adapts:
            state = part_of(self.state, slice(cold))
            self.proposal.adapt(self.log_ratios(state), state.image)

    def with_signal_prior(
        self, log_hastings: Tensor, old: Tensor, new: Tensor, target: Target
    ) -> Tensor:
        """Add the log prior ratio of a signal that goes from the `old` cell to the `new`."""
        into_h1 = (new < self.grid.size).float() - (old < self.grid.size).float()
        return log_hastings + self.log_prior[new] - self.log_prior[old] + into_h1 * target.log_odds

    def select(self, chains: Tensor, afresh: bool = False) -> None:
        """Go on with these chains, in this order; `afresh` if they begin a new round."""
        self.state = self.state._make(part.index_select(0, chains) for part in self.state)

    @property
    def present(self) -> Tensor:
        return self.state.cell < self.grid.size

    @property
    def log_likelihood(self) -> Tensor:
        return self.state.log_lik

    def holds(self, latents: Tensor) -> Tensor:
        """Whether the state has room for each of the latents (C, ...)."""
        return latents.new_ones(len(latents), dtype=torch.bool)

    def full(self, cold: int) -> Tensor:
        """Which of the first chains have run out of room."""
        return torch.zeros_like(self.present[:cold])

    def rendered(self, task: Task, cell: Tensor, theta: Sequence[Tensor]) -> Tensor:
        """Images (C, H, W) of what the cells (C) hold, at the parameters (C, D) for their span."""
        images = (
            signal.render(task.system, own).mul_(span.holds(cell)[:, None, None])
            for signal, span, own in zip(task.signals, self.hypotheses.spans, theta, strict=True)
        )
        return reduce(Tensor.add_, images)


def part_of(state: Any, chains: slice) -> Any:
    """A view of some of the chains."""
    return state._make(part[chains] for part in state)


def blocks(chains: Tensor, values: int) -> list[slice]:
    """Runs of the `chains` (C, ...) whose `values` each fit in a processor's cache together."""
    count = max(1, round(len(chains) * values / _VALUES_IN_CACHE)) if chains.is_cpu else 1
    size = math.ceil(len(chains) / count)
    return [slice(start, min(start + size, len(chains))) for start in range(0, len(chains), size)]


def likelihood_cost(acquisition: Acquisition) -> float:
    """About the seconds that the likelihood of one whole image takes."""
    passes = 1 if acquisition.white else 33 if acquisition.gaussian else 3
    passes += 0 if acquisition.operator is None else 10
    return 1e-9 * acquisition.system.pixels * passes
