"""The walk: a batch of Markov chains over backgrounds and signals, on some images.

A walk is a `state`, a way to `start` it, and the `moves` of one sweep. It owns its state and its
images, so any number of walks can run at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from eroc_lightning.inference.grid import Grid
from eroc_lightning.inference.hypotheses import Hypotheses
from eroc_lightning.mcmc.chains import MOVES, Random
from eroc_lightning.mcmc.signal import Proposal, SignalDraw
from eroc_lightning.measurement.acquisition import Acquisition
from eroc_lightning.tasks.base import Task

_VALUES_IN_CACHE = 2**20


class Conditions(NamedTuple):
    """What the first C chains aim at in one sweep: p(b, θ) · p(g | b, θ)^`beta`, at `log_odds`
    for H1 before the data. Both are (C).

    `stage` is "annealing", "cold", "tempered" or "alone", which is a long run with no ladder
    and no restarts to help it between modes. While annealing, `lean` (C) says how far, from 0
    to 1, each chain favours a fuller background. Proposals may change only while `tuning`.
    `tally` (2, kinds of move) counts those that are accepted and proposed.
    """

    beta: Tensor
    log_odds: Tensor
    stage: str = "cold"
    lean: Tensor | None = None
    tuning: bool = False
    tally: Tensor | None = None

    def part(self, chains: slice) -> "Conditions":
        return self._replace(beta=self.beta[chains], log_odds=self.log_odds[chains])

    def record(self, kind: str, accept: Tensor, among: Tensor | None = None) -> None:
        if self.tally is not None:
            among = torch.ones_like(accept) if among is None else among
            self.tally[:, MOVES.index(kind)] += torch.stack([(accept & among).sum(), among.sum()])


class Walk(ABC):
    """C chains. `state` is a named tuple of tensors (C, ...), among them `image`, which says
    whose chain it is, and `cell`, which is one of the `hypotheses`."""

    state: Any
    hypotheses: Hypotheses
    proposal: Proposal
    random: Random
    hottest: float
    """The power of the likelihood at which a chain forgets its background."""
    freedom: float
    """About how many numbers the data fix, which spaces the rungs of a ladder."""
    learns = True
    """Whether `adapt` changes anything."""
    glide_cost = 0.0
    """About the seconds that one chain's `glide` takes."""
    full_batch: int
    """How many chains make a step's arithmetic outweigh its overhead."""

    @abstractmethod
    def start(
        self, image: Tensor, latents: Tensor | None = None, cell: Tensor | None = None
    ) -> None:
        """Begin a chain on each `image` (C): blind, or at the background's `latents` (C, ...).

        With no `cell` (C), it begins in H0's first.
        """

    @abstractmethod
    def moves(self, at: Conditions) -> list[Callable[[], Any]]:
        """The moves of one sweep. Each is reversible, and they may be used again and again."""

    @abstractmethod
    def backgrounds(self) -> Tensor:
        """Images (C, H, W) of the chains' backgrounds, as the simulator would render them.

        Where a state stands for a box of latents, they are drawn uniformly within it.
        """

    @abstractmethod
    def draw_signal(self, at: Conditions, mass: Tensor | None = None) -> SignalDraw:
        """Draw the hypothesis and θ given the background; add p(H1, θ | g, b) to any `mass`."""

    @abstractmethod
    def adapt(self, cold: int, chains: int) -> None:
        """Tune the proposals to the first `cold` chains, of which each image has `chains`."""

    @abstractmethod
    def sweep_cost(self, stage: str) -> float:
        """About the seconds that one chain's sweep takes in a full batch, less any glide."""

    def holds(self, latents: Tensor) -> Tensor:
        """Whether the state has room for each of the latents (C, ...)."""
        return latents.new_ones(len(latents), dtype=torch.bool)

    def rendered(self, task: Task, cell: Tensor, theta: Sequence[Tensor]) -> Tensor:
        """Images (C, H, W) of what the cells (C) hold, at the parameters (C, D) for their span."""
        images = (
            signal.render(task.system, own).mul_(span.holds(cell)[:, None, None])
            for signal, span, own in zip(task.signals, self.hypotheses.spans, theta, strict=True)
        )
        return reduce(Tensor.add_, images)

    def step(self, at: Conditions) -> None:
        for move in self.moves(at):
            move()

    def glide(self, at: Conditions) -> None:  # noqa: B027
        """A dear, far-reaching move."""

    @property
    def grid(self) -> Grid:
        """That of θ."""
        return self.hypotheses.grid

    @property
    def present(self) -> Tensor:
        return self.state.cell < self.grid.size

    @property
    def log_likelihood(self) -> Tensor:
        return self.state.fit

    def select(self, chains: Tensor, afresh: bool = False) -> None:
        """Go on with these chains, in this order; `afresh` if they begin a new round."""
        self.state = self.state._make(part.index_select(0, chains) for part in self.state)

    def full(self, cold: int) -> Tensor:
        """Which of the first chains have run out of room."""
        return torch.zeros_like(self.present[:cold])


def blocks(chains: Tensor, values: int) -> list[slice]:
    """Runs of the `chains` (C, ...) whose `values` each fit in a processor's cache together."""
    count = max(1, round(len(chains) * values / _VALUES_IN_CACHE)) if chains.is_cpu else 1
    size = -(-len(chains) // count)
    return [slice(start, min(start + size, len(chains))) for start in range(0, len(chains), size)]


def likelihood_cost(acquisition: Acquisition) -> float:
    """About the seconds that the likelihood of one whole image takes."""
    passes = 1 + 2 * (not acquisition.white) + 10 * (acquisition.operator is not None)
    return (
        1e-9
        * acquisition.system.pixels
        * (passes + 30 * (acquisition.gaussian > acquisition.white))
    )


def chosen(accept: Tensor, new: Any, old: Any) -> Any:
    """The new state in the chains that `accept` (C), and the old one in the others."""
    pairs = zip(new, old, strict=True)
    return new._make(a.where(accept.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs)
