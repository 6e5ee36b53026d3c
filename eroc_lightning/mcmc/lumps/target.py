"""All that the chains know of a task: their state, a change to it, and its log-likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

Slope = Callable[[Tensor, float], Tensor]
"""The log-likelihood's gradient in the background (C, K, K′), both in a target's `bases`, when
that share of a change in the signal is done."""


class State(NamedTuple):
    """C chains. The first `lumps` (C) of `nodes` (C, slots) are in use, and `cell` (C) is the
    signal's on the grid, or one past the last for none. `image` (C) says whose chain it is.
    `cache` (C, D) is the target's own, and `fit` (C) the part of log p(g | b, θ) that it gives.
    """

    nodes: Tensor
    lumps: Tensor
    cell: Tensor
    image: Tensor
    cache: Tensor
    fit: Tensor

    @property
    def alive(self) -> Tensor:
        return torch.arange(self.nodes.shape[1], device=self.nodes.device) < self.lumps[:, None]

    def select(self, chains: Tensor) -> "State":
        return State(*(part.index_select(0, chains) for part in self))

    def part(self, chains: slice) -> "State":
        """A view of some of the chains."""
        return State(*(part[chains] for part in self))


class Target(nn.Module, ABC):
    """log p(g | b, θ) = `fit` + `own`[image, cell], for the images that `load` was given."""

    own: Tensor
    """(N, cells + 1): what depends on the signal alone."""
    dimension: int
    """The length of a chain's cache, which sets the cost of a step."""
    most_cells = 2**30
    """Over a larger grid, θ is chosen among a few candidates, not summed over."""
    bases: list[Tensor] | None = None
    """Functions (K, pixels) along the rows and the columns, if the target has a `slope`."""
    slope_cost = 0.0
    """About the seconds that one chain's gradient takes."""

    @property
    def step_cost(self) -> float:
        """About the seconds that one chain's step takes, in a full batch on two cores."""
        return 7e-10 * (self.dimension + 80)

    @abstractmethod
    def load(self, data: Tensor) -> None:
        """Take the raw data (N, ...)."""

    @abstractmethod
    def empty(self, image: Tensor) -> Tensor:
        """The cache (C, D) of chains with no lump and no signal."""

    @abstractmethod
    def changed(
        self, state: State, nodes: Tensor, signs: Tensor, cell: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The cache and the fit after adding `signs` (C, P) times the lumps at `nodes` (C, P),
        and after moving the signal to `cell` (C) if that is given."""

    @abstractmethod
    def ratios(self, state: State, cells: Tensor | None = None) -> Tensor:
        """log Λ(g | θ, b) for every cell (C, cells), or for the given `cells` (C, K)."""

    def slope(self, state: State, cell: Tensor) -> Slope:
        """For a signal on its way from the state's cell to `cell` (C)."""
        raise NotImplementedError

    def keep(self, **tensors: Any) -> None:
        for name, tensor in tensors.items():
            wide = tensor is not None and tensor.is_floating_point()
            value = tensor.float().contiguous() if wide else tensor
            self.register_buffer(name, value, persistent=False)


def cell_parts(amplitudes: Tensor, places: int) -> tuple[Tensor, Tensor]:
    """The place and the amplitude of each cell, and then of no signal: (cells + 1) each."""
    place = torch.cat([torch.arange(places).repeat(len(amplitudes)), torch.zeros(1).long()])
    return place, torch.cat([amplitudes.repeat_interleave(places), amplitudes.new_zeros(1)])
