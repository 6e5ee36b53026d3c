"""The places that a lump may take.

A sum over nodes no further apart than a lump's posterior width equals the integral over the
image to many digits, so lumps live on a lattice, and all that a lump does can be tabulated.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from eroc_lightning.measurement.acquisition import Acquisition
from eroc_lightning.measurement.system import COLUMNS, ROWS, System
from eroc_lightning.objects.backgrounds import LumpyBackground

_SPACING_IN_DEVIATIONS = 1.2
_FINE_VARIANCE = 0.35  # of a change in the log-likelihood; a lump adds spacing² / (6·deviation²)
_PROBES = 13


@dataclass(frozen=True)
class Lattice:
    """Nodes at the centres of `shape` (rows, columns) equal boxes, numbered row by row.

    `width` is a lump's, as imaged; `snr` its d′, and `deviation` that of a lone lump's centre.
    """

    background: LumpyBackground
    system: System
    shape: tuple[int, int]
    width: float
    snr: float
    deviation: float

    @classmethod
    def resolving(
        cls, background: LumpyBackground, acquisition: Acquisition, fine: bool = False
    ) -> "Lattice":
        """On a `fine` one, moving the lumps within their boxes hardly changes the likelihood."""
        system = acquisition.system
        width = math.hypot(background.width, system.width)
        # Coils and other operators see some places better than others, so all are tried.
        along = (
            torch.linspace(0, side, min(_PROBES, 2 * math.ceil(side / width) + 1))
            for side in system.shape
        )
        (y, x), nudge = torch.cartesian_prod(*along).double().T, 1e-3

        def lumps(x: Tensor, y: Tensor) -> Tensor:
            return background.render(system, x[:, None], y[:, None], torch.ones(len(x), 1))

        def information(changes: Tensor) -> float:
            if acquisition.gaussian:
                return (changes * acquisition.normal(changes)).sum((1, 2)).max().item()
            variance = acquisition.noise.variance(acquisition.forward(lumps(x, y)))
            return (acquisition.forward(changes).square() / variance).flatten(1).sum(1).max().item()

        slopes = (
            (moved - lumps(x, y)) / nudge for moved in (lumps(x + nudge, y), lumps(x, y + nudge))
        )
        deviation = (max(map(information, slopes)) + width**-2) ** -0.5
        apart = math.sqrt(_FINE_VARIANCE * 6 / background.mean_count) if fine else math.inf
        spacing = min(min(apart, _SPACING_IN_DEVIATIONS) * deviation, width / 3)
        rows, columns = (max(2, math.ceil(side / spacing)) for side in system.shape)
        snr = information(lumps(x, y)) ** 0.5
        return cls(background, system, (rows, columns), width, snr, deviation)

    @property
    def size(self) -> int:
        return self.shape[ROWS] * self.shape[COLUMNS]

    def spacing(self, axis: int) -> float:
        return self.system.shape[axis] / self.shape[axis]

    def centres(self, axis: int) -> Tensor:
        return (torch.arange(self.shape[axis]).double() + 0.5) * self.spacing(axis)

    def profiles(self, axis: int) -> Tensor:
        """One axis of the image of a lump at each node along it: (nodes, pixels)."""
        return self.background.profile(self.system, axis, self.centres(axis))

    def split(self, node: Tensor) -> tuple[Tensor, Tensor]:
        """Each node's row and column."""
        row = node.div(self.shape[COLUMNS], rounding_mode="trunc")
        return row, node - row * self.shape[COLUMNS]

    def within(self, node: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """Places x and y (...) in the nodes' boxes (...), from uniform numbers (2, ...)."""
        (row, column), (x, y) = self.split(node), uniform
        return (column + x) * self.spacing(COLUMNS), (row + y) * self.spacing(ROWS)

    def nearest(self, x: Tensor, y: Tensor) -> Tensor:
        row, column = (
            (place / self.spacing(axis)).long().clamp(0, self.shape[axis] - 1)
            for axis, place in ((ROWS, y), (COLUMNS, x))
        )
        return row * self.shape[COLUMNS] + column
