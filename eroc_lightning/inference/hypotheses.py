"""The hypotheses that an ideal observer weighs against one another."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from eroc_lightning.inference.grid import Grid


class Span(NamedTuple):
    """The cells of one signal's `grid`, which the hypotheses number from `first`."""

    grid: Grid
    first: int

    @property
    def cells(self) -> slice:
        return slice(self.first, self.first + self.grid.size)

    def holds(self, cell: Tensor) -> Tensor:
        before_end = cell < self.cells.stop
        return before_end & (cell >= self.first) if self.first else before_end

    def local(self, cell: Tensor) -> Tensor:
        """The grid's own number for each cell; any valid one for those that it does not hold."""
        return (cell - self.first) % self.grid.size


class Hypotheses:
    """`size` cells, each with its class. First come those of the `grid`, which are H1. Then come
    H0's: those of the `rival` signal's grid, or else a single one for "no signal".

    A cell's weight is its prior mass times the likelihood of the image, up to any factor that
    all the cells share. Then Λ = Σ over H1 / Σ over H0, and p(θ | g, H1) is H1's weights scaled
    to sum to 1. Weights are given as logarithms, (..., size). Tensors are on the grid's device.

    `spans` are the classes that hold a signal, and `filled` counts their cells. Likelihoods are
    worked out for those, relative to "no signal". So tables over the cells give it the row
    `filled`, even where a rival makes it no hypothesis.
    """

    def __init__(self, grid: Grid, rival: Grid | None = None) -> None:
        self.grid, self.rival = grid, rival
        self.grids = [grid] if rival is None else [grid, rival]
        self.spans = [Span(own, k * grid.size) for k, own in enumerate(self.grids)]
        self.filled = sum(own.size for own in self.grids)
        self.places = sum(own.places for own in self.grids)
        self.size = self.filled + (rival is None)

    def on(self, device: torch.device) -> "Hypotheses":
        return Hypotheses(*(grid.on(device) for grid in self.grids))

    @property
    def cells(self) -> dict[str, int]:
        """How many lie along each random parameter. The rival's are named "rival.x", and so on."""
        theirs = {} if self.rival is None else self.rival.cells
        return self.grid.cells | {f"rival.{name}": count for name, count in theirs.items()}

    @property
    def log_prior(self) -> Tensor:
        """Of each cell (size), at odds of 1:1: the masses of each class sum to 1."""
        return self.with_no_signal(joined([grid.log_prior for grid in self.grids]))

    def with_no_signal(self, log_ratios: Tensor) -> Tensor:
        """(..., size) from logarithms (..., filled) that are relative to "no signal"."""
        return F.pad(log_ratios, (0, self.size - self.filled))

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Views of the part of `values` (..., size) that is H1's, and of H0's."""
        return values[..., : self.grid.size], values[..., self.grid.size :]

    def against_absent(self, log_ratios: Tensor) -> Tensor:
        """log Λ(g | θ) + log p(θ) (..., cells), from logarithms (..., filled) that are relative to
        "no signal". It is H1's weights over the sum of H0's."""
        if self.rival is None:
            return log_ratios
        present, absent = self.split(log_ratios)
        return present - absent.logsumexp(-1, keepdim=True)

    def log_lambda(self, log_weights: Tensor) -> Tensor:
        """log Λ (...)."""
        present, absent = self.split(log_weights)
        return present.logsumexp(-1) - absent.logsumexp(-1)

    def posterior(self, log_weights: Tensor) -> Tensor:
        """p(θ | g, H1) on the grid, (..., cells)."""
        return self.split(log_weights)[0].softmax(-1)

    def locate(self, present: Tensor, theta: Tensor, rival: Tensor | None = None) -> Tensor:
        """The true cell (...) of cases with these classes (...), θ (..., D; NaN if absent) and
        parameters of any `rival` (..., D′; NaN if present)."""
        absent: Tensor | int = self.grid.size
        if self.rival is not None:
            assert rival is not None
            absent = absent + self.rival.locate(rival.nan_to_num())
        return self.grid.locate(theta.nan_to_num()).where(present, absent)


def joined(parts: Sequence[Tensor], axis: int = -1) -> Tensor:
    """Each span's values, end to end. A lone part is not copied."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), axis)
