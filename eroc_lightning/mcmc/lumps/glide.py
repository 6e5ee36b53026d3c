"""Hamiltonian proposals for all the lumps at once, while the signal fades from one cell to another.

Crowded lumps can hide much of a signal, but only by moving together, which steps of one or two
seldom find. Under a slow fade they give way by themselves. The forces only shape a proposal,
which the target then accepts or not.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from eroc_lightning.mcmc.chains import Random
from eroc_lightning.mcmc.lumps.lattice import Lattice
from eroc_lightning.mcmc.lumps.target import Slope, State
from eroc_lightning.measurement.system import COLUMNS, ROWS

LEAPFROGS = 16
_STEP = 0.9  # in deviations of a lone lump
_ROWS_PER_BOX = 16


class Glider:
    """Places (2, C, slots) are in units of the lattice's boxes, rows first.

    Past an edge they continue in the lattice's mirror image, so a lump bounces at no cost.
    """

    def __init__(self, lattice: Lattice, bases: list[Tensor], random: Random) -> None:
        self.lattice, self.random = lattice, random
        self.size = torch.tensor(lattice.shape, device=random.device).float()[:, None, None]
        self.tables = [self._table(axis, bases[axis]) for axis in (ROWS, COLUMNS)]
        covered = 2 * math.pi * lattice.width**2 / math.prod(lattice.system.shape)
        stiffness = 1 + lattice.background.mean_count * covered  # overlapping lumps push together
        self.step = _STEP * lattice.deviation / lattice.spacing(ROWS) / math.sqrt(stiffness)

    def _table(self, axis: int, basis: Tensor) -> tuple[Tensor, Tensor]:
        """A lump's profile in the basis, and its derivative, along the axis and back: (rows, K)
        each. The first row is for an empty slot."""
        lattice = self.lattice
        ends = torch.arange(lattice.shape[axis] * _ROWS_PER_BOX + 1).double() / _ROWS_PER_BOX
        profiles = lattice.background.profile(lattice.system, axis, ends * lattice.spacing(axis))
        profiles = profiles @ basis.to(profiles).T
        profiles[profiles.abs() < 1e-7 * profiles.abs().max()] = 0  # no slow denormals
        value, change = (profiles[1:] + profiles[:-1]) / 2, profiles.diff(dim=0) * _ROWS_PER_BOX
        both = torch.cat([value, value.flip(0)]), torch.cat([change, -change.flip(0)])
        values, changes = (F.pad(p, (0, 0, 1, 0)).float().to(self.random.device) for p in both)
        return values, changes

    def _gradient(self, place: Tensor, alive: Tensor, slope: Slope, faded: float) -> Tensor:
        """Of the log-likelihood in the places."""
        rows = place.remainder(2 * self.size).mul_(_ROWS_PER_BOX).ceil_().clamp_(min=1)
        (y, dy), (x, dx) = (
            [F.embedding(index, table) for table in tables]
            for index, tables in zip(rows.mul_(alive).long(), self.tables, strict=True)
        )
        field = slope(y.mT @ x, faded)
        pulls = dy.mul_(x @ field.mT), dx.mul_(y @ field)
        return torch.stack([pull @ pull.new_ones(pull.shape[2]) for pull in pulls])

    def _tilt(self, box: Tensor, alive: Tensor, slope: Slope, faded: float, beta: Tensor) -> Tensor:
        """t for a density ∝ exp(t·e) of the place e within a box. It follows the target,
        so that stepping off the lattice and back on adds little to the energy."""
        tilt = (beta * self._gradient(box + 0.5, alive, slope, faded)).clamp_(-8, 8)
        return tilt.where(tilt.abs() > 0.01, 0.01)

    def __call__(self, state: State, slope: Slope, beta: Tensor) -> tuple[Tensor, Tensor]:
        """New nodes (C, enough slots for every chain), and log q(back) / q(forth) (C)."""
        # Elsewhere, reading the count would stall the device for longer than empty slots take.
        used = max(1, int(state.lumps.max())) if beta.is_cpu else None
        beta, random = beta[:, None], self.random
        alive = state.alive[:, :used].float()
        box = torch.stack(self.lattice.split(state.nodes[:, :used])).float()
        tilt = self._tilt(box, alive, slope, 0, beta)
        within = (random.uniform(*box.shape) * tilt.expm1()).log1p_() / tilt
        momentum = random.normal(*box.shape)
        forth = _log_density(tilt, within, momentum)

        step = self.step * (0.6 + 0.8 * random.uniform(*beta.shape)) / beta.sqrt()
        place, kick = box + within - step / 2 * momentum, step * beta
        for leap in range(LEAPFROGS):
            time = (leap + 0.5) / LEAPFROGS
            place.addcmul_(step, momentum)
            momentum.addcmul_(kick, self._gradient(place, alive, slope, time**2 * (3 - 2 * time)))
        place = (place + step / 2 * momentum).nan_to_num_().remainder_(2 * self.size)

        place = place.minimum(2 * self.size - place)
        box = place.floor().minimum(self.size - 1)
        back = _log_density(self._tilt(box, alive, slope, 1, beta), place - box, momentum)
        nodes = box[ROWS].long() * self.lattice.shape[COLUMNS] + box[COLUMNS].long()
        return nodes, ((back - forth) * alive).sum((0, 2))


def _log_density(tilt: Tensor, within: Tensor, momentum: Tensor) -> Tensor:
    """Of a place `within` its box, from 0 to 1, and of its momentum."""
    return tilt * within + (tilt / tilt.expm1()).log() - momentum.square() / 2
