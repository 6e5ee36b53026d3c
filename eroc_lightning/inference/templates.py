"""The signal at every node of a grid, and the log-likelihood ratios that follow."""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor, nn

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

    def in_frequency(self) -> "Templates":
        """Their unitary Fourier transforms."""
        return Templates(*(torch.fft.fft(part, norm="ortho") for part in (self.rows, self.columns)))

    def correlate(self, images: Tensor) -> Tensor:
        """⟨s, g⟩: (N, H, W) → (N, V, Y, X)."""
        if self.rows.shape[2] == 1:  # with a single row, it is cheaper to sum the terms first
            whole = torch.einsum("vrh,vrxw->vxhw", self.rows[:, :, 0], self.columns)
            return torch.einsum("nhw,vxhw->nvx", images, whole)[:, :, None]
        half = torch.einsum("nhw,vrxw->vnxrh", images, self.columns)
        return torch.einsum("vnxrh,vryh->nvyx", half, self.rows)

    def energy(self, weight: Tensor) -> Tensor:
        """Σ weight · |s|², for a weight (H, W): (V, Y, X)."""
        terms = (
            torch.einsum(
                "vryw,vrxw->vyx",
                (self.rows * self.rows[:, r, None].conj()) @ weight.to(self.rows),
                self.columns * self.columns[:, r, None].conj(),
            )
            for r in range(self.rows.shape[1])
        )
        return sum(terms, torch.zeros(())).real


def log_ratio(amplitude: Tensor, correlation: Tensor, energy: Tensor) -> Tensor:
    """A·c − A²·e / 2 on the grid: (A), (N, V, Y, X), (V, Y, X) or (N, V, Y, X) → (N, cells)."""
    scale = amplitude[:, None, None, None]
    return torch.addcmul(
        -scale.square() / 2 * energy.unsqueeze(-4), scale, correlation[:, None]
    ).flatten(1)


def unit_signals(signal: Signal, system: System, nodes: Mapping[str, Tensor]) -> Iterator[Tensor]:
    """Blocks (M, H, W) of the unit-amplitude signals at the nodes, in the order (V, Y, X)."""
    places = torch.cartesian_prod(nodes["width"], nodes["y"], nodes["x"])
    for block in places.split(max(16, 2**19 // system.pixels)):
        width, y, x = block.T
        yield signal.image(system, x, y, torch.ones_like(x), width)
