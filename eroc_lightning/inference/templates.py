"""The signal at every node of a grid, and the log-likelihood ratios that follow."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from eroc_lightning.inference.grid import Grid
from eroc_lightning.measurement.system import COLUMNS, ROWS, System
from eroc_lightning.objects.signals import Signal


class Templates(nn.Module):
    """Unit-amplitude signals at widths (V), rows y (Y) and columns x (X), in separable form.

    `rows` is (V, terms, Y, H) and `columns` is (V, terms, X, W).
    """

    rows: Tensor
    columns: Tensor

    def __init__(self, rows: Tensor, columns: Tensor) -> None:
        super().__init__()
        self.register_buffer("rows", rows.contiguous(), persistent=False)
        self.register_buffer("columns", columns.contiguous(), persistent=False)

    @classmethod
    def at(cls, signal: Signal, system: System, nodes: Mapping[str, Tensor]) -> "Templates":
        def along(axis: int, centres: Tensor) -> Tensor:
            width, centre = torch.meshgrid(nodes["width"], centres, indexing="ij")
            return signal.factor(system, axis, centre, width).transpose(1, 2)

        return cls(along(ROWS, nodes["y"]), along(COLUMNS, nodes["x"]))

    def in_basis(self, rows: Tensor, columns: Tensor) -> "Templates":
        """The templates' coefficients on separable functions (H', H) and (W', W)."""
        return Templates(self.rows @ rows.T, self.columns @ columns.T)

    def correlate(self, images: Tensor) -> Tensor:
        """⟨s, g⟩: (N, H, W) → (N, V, Y, X)."""
        if self.rows.shape[2] == 1:  # with a single row, it is cheaper to sum the terms first
            whole = torch.einsum("vrh,vrxw->vxhw", self.rows[:, :, 0], self.columns)
            return torch.einsum("nhw,vxhw->nvx", images, whole)[:, :, None]
        half = torch.einsum("nhw,vrxw->vnxrh", images, self.columns)
        return torch.einsum("vnxrh,vryh->nvyx", half, self.rows)

    def energy(self, weight: Tensor) -> Tensor:
        """Σ weight · s², for a weight (H, W): (V, Y, X)."""
        terms = (
            torch.einsum(
                "vryw,vrxw->vyx",
                (self.rows * self.rows[:, r, None]) @ weight,
                self.columns * self.columns[:, r, None],
            )
            for r in range(self.rows.shape[1])
        )
        return torch.stack(list(terms)).sum(0)


def log_ratio(amplitude: Tensor, correlation: Tensor, energy: Tensor) -> Tensor:
    """A·c − A²·e / 2 on the grid: (A), (N, V, Y, X), (V, Y, X) or (N, V, Y, X) → (N, cells)."""
    scale = amplitude[:, None, None, None]
    return torch.addcmul(
        -scale.square() / 2 * energy.unsqueeze(-4), scale, correlation[:, None]
    ).flatten(1)


class KnownBackgroundRatio(nn.Module):
    """log Λ(g | θ, b) + log p(θ) = (⟨s, g − b⟩ − |s|² / 2) / σ² + log p(θ), in Gaussian noise."""

    energy: Tensor
    amplitudes: Tensor
    log_prior: Tensor

    def __init__(self, signal: Signal, system: System, grid: Grid, sigma: float) -> None:
        super().__init__()
        self.templates, self.precision = Templates.at(signal, system, grid.nodes), sigma**-2
        energy = self.templates.energy(torch.full(system.shape, self.precision))
        self.register_buffer("energy", energy, persistent=False)
        self.register_buffer("amplitudes", grid.nodes["amplitude"], persistent=False)
        self.register_buffer("log_prior", grid.log_prior, persistent=False)

    def correlate(self, images: Tensor) -> Tensor:
        return self.templates.correlate(images) * self.precision

    def from_correlation(self, correlation: Tensor) -> Tensor:
        return log_ratio(self.amplitudes, correlation, self.energy).add_(self.log_prior)

    def forward(self, residual: Tensor) -> Tensor:
        """g − b: (N, H, W) → (N, cells)."""
        return self.from_correlation(self.correlate(residual))
