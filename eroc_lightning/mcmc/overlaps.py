"""Inner products of lumps, which give the Gaussian log-likelihood without touching a pixel.

In units of the noise, log p(g | b) = ⟨g, b⟩ − ⟨b, b⟩ / 2 + const, and b is a sum of lumps.
⟨g, lump⟩ is a cubic spline in the lump's centre, and ⟨lump, lump⟩ has a closed form.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from eroc_lightning.mcmc.compiling import decay, erf
from eroc_lightning.mcmc.moves import Field, Lumps, Move
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.backgrounds import LumpyBackground

NARROWEST_LUMP = 1.3
"""Below this imaged width in pixels, sums over pixels depart from the closed form."""
_TOLERANCE = 0.01


def spline_weights(position: Tensor) -> tuple[Tensor, Tensor]:
    """The four knots around each position, and their weights: (...) → (4, ...) each."""
    offset = torch.arange(4, dtype=torch.int32, device=position.device).view(
        4, *[1] * position.ndim
    )
    first = position.floor()
    distance = (position - first + 1 - offset).abs()
    outer, inner = 2 - distance, (1 - distance).clamp(min=0)
    return first.int() + offset, (outer**3 - 4 * inner**3) * (1 / 6)


def spline_basis(background: LumpyBackground, system: System, axis: int, spacing: float) -> Tensor:
    """Coefficients (knots, pixels) of the spline closest to a lump's profile along an axis."""
    knots = int(system.shape[axis] / spacing) + 5
    position = torch.linspace(0, knots - 3.001, 8 * knots, dtype=torch.float64)
    around, weights = spline_weights(position)
    design = position.new_zeros(len(position), knots).scatter_(1, around.T.long(), weights.T)
    profiles = background.profile(system, axis, position * spacing)
    return torch.linalg.solve(design.T @ design, design.T @ profiles).float()


def knot_spacing(width: float, snr: float) -> float:
    """A spacing h whose spline error, about SNR² · (h / w)⁴ / 1000, is within tolerance."""
    return width * min(0.5, (1000 * _TOLERANCE / snr**2) ** 0.25)


class Overlaps(NamedTuple):
    """What a chain's likelihood needs.

    `tables` (T, knots_y, knots_x) holds spline coefficients of ⟨g, lump⟩, and `table` (C) says
    which one each chain reads. `energy` is ⟨lump, lump⟩ far from any edge.
    """

    field: Field
    energy: Tensor
    falloff: Tensor
    edge: Tensor
    spacing: Tensor
    tables: Tensor
    table: Tensor

    def with_image(self, x: Tensor, y: Tensor) -> Tensor:
        """⟨g, lump⟩: (..., C) → (..., C)."""
        zero = torch.zeros_like(self.spacing)
        column, along_x = spline_weights(x.clamp(zero, self.field.size_x) / self.spacing)
        row, along_y = spline_weights(y.clamp(zero, self.field.size_y) / self.spacing)
        _, rows, columns = self.tables.shape
        index = ((self.table * rows + row) * columns)[:, None] + column
        return (self.tables.view(-1)[index] * along_y[:, None] * along_x).sum((0, 1))

    def between(self, x: Tensor, y: Tensor, other_x: Tensor, other_y: Tensor) -> Tensor:
        """⟨lump, lump′⟩ = energy · exp(−d² / 4w²) · the share of their product in the image."""
        squared = (x - other_x).square() + (y - other_y).square()
        product = decay(squared * self.falloff)
        for twice, size in ((x + other_x, self.field.size_x), (y + other_y, self.field.size_y)):
            product = product * (erf(twice * self.edge) + erf((2 * size - twice) * self.edge))
        return product * (self.energy * 0.25)

    def gain(self, lumps: Lumps, move: Move) -> Tensor:
        """Δ log p = ⟨g, d⟩ − ⟨b, d⟩ − ⟨d, d⟩ / 2 for the move's change d: (C)."""
        x, y, sign = (torch.stack(parts) for parts in zip(*move.points, strict=True))
        x_, y_ = x[:, None], y[:, None]
        with_lumps = (self.between(x_, y_, lumps.x, lumps.y) * lumps.alive).sum(1)
        with_itself = (self.between(x_, y_, x, y) * sign).sum(1)
        return (sign * (self.with_image(x, y) - with_lumps - with_itself / 2)).sum(0)

    def log_likelihood(self, lumps: Lumps) -> Tensor:
        """⟨g, b⟩ − ⟨b, b⟩ / 2: (C)."""
        pairs = self.between(lumps.x[:, None], lumps.y[:, None], lumps.x, lumps.y)
        own = self.with_image(lumps.x, lumps.y) - (pairs * lumps.alive).sum(1) / 2
        return (own * lumps.alive).sum(0)


def lump_width(background: LumpyBackground, system: System) -> float:
    return math.hypot(background.width, system.width)


def lump_snr(background: LumpyBackground, system: System, noise_level: float) -> float:
    """|lump| / σ, far from any edge."""
    width = lump_width(background, system)
    peak = background.amplitude * system.height * background.width**2 / width**2
    return peak * width * math.sqrt(math.pi) / noise_level
