"""The hypotheses that an ideal observer weighs against one another."""

import torch
import torch.nn.functional as F
from torch import Tensor

from eroc_lightning.inference.grid import Grid


class Hypotheses:
    """`size` cells, each with its class: first the grid's, which are H1, then H0's "no signal".

    A cell's weight is its prior mass times the likelihood of the image, up to any factor that
    all the cells share. Then Λ = Σ over H1 / Σ over H0, and p(θ | g, H1) is H1's weights scaled
    to sum to 1. Weights are given as logarithms, (..., size). Tensors are on the grid's device.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, self.size = grid, grid.size + 1

    @property
    def present(self) -> Tensor:
        """Whether each cell (size) belongs to H1."""
        return torch.arange(self.size, device=self.grid.log_prior.device) < self.grid.size

    @property
    def log_prior(self) -> Tensor:
        """Of each cell (size), at odds of 1:1: the masses of each class sum to 1."""
        return self.with_no_signal(self.grid.log_prior)

    def with_no_signal(self, log_ratios: Tensor) -> Tensor:
        """(..., size) from logarithms on the grid (..., cells) that are relative to "no signal"."""
        return F.pad(log_ratios, (0, 1))

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Views of the part of `values` (..., size) that is H1's, and of H0's."""
        return values[..., : self.grid.size], values[..., self.grid.size :]

    def log_lambda(self, log_weights: Tensor) -> Tensor:
        """log Λ (...)."""
        present, absent = self.split(log_weights)
        return present.logsumexp(-1) - absent.logsumexp(-1)

    def posterior(self, log_weights: Tensor) -> Tensor:
        """p(θ | g, H1) on the grid, (..., cells)."""
        return self.split(log_weights)[0].softmax(-1)

    def locate(self, present: Tensor, theta: Tensor) -> Tensor:
        """The true cell (...) of cases with these classes (...) and θ (..., D; NaN if absent)."""
        return self.grid.locate(theta.nan_to_num()).where(present, self.grid.size)
