"""Credible intervals of θ's parameters, from a posterior over a grid."""

from collections.abc import Mapping

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from eroc_lightning.inference.grid import Grid

_PARTS = 4  # of a cell


def credible_limits(
    posterior: Tensor, grid: Grid, level: float, periods: Mapping[str, float]
) -> Tensor:
    """Each parameter's central interval, which holds the share `level` of its marginal posterior:
    (N, cells) → (N, D, 2). Where a parameter wraps, the limits may lie beyond its prior's."""
    limits = torch.empty(len(posterior), len(grid.names), 2, dtype=torch.float64)
    for i, name in enumerate(grid.names):
        values, cell = grid.centres[:, i].unique(return_inverse=True)
        marginal = posterior.new_zeros(len(posterior), len(values)).index_add_(1, cell, posterior)
        step = float(grid.steps[i])
        closed = bool(np.isclose(step * len(values), periods.get(name) or 0))
        blocks = grid.blocks(marginal.detach().cpu().double())
        cells = np.concatenate([_central(mass.numpy(), level, closed) for (mass,) in blocks])
        limits[:, i] = float(values[0]) + step * torch.from_numpy(cells)
    return limits


def _central(mass: np.ndarray, level: float, closed: bool) -> np.ndarray:
    """Limits (N, 2), in cells from the first one's centre. A `closed` axis is a whole circle."""
    count = mass.shape[1]
    turn = mass.argmax(1)[:, None] - count // 2 if closed else np.zeros((1, 1), int)
    mass = np.take_along_axis(mass, (np.arange(count) + turn) % count, 1)
    # A density that was flat within each cell would make the intervals too wide.
    parts = (np.arange(count * _PARTS) + 0.5) / _PARTS - 0.5
    smooth = PchipInterpolator(np.arange(count), np.log(np.fmax(mass, 1e-12)), axis=1)
    fine = np.exp(smooth(parts))
    fine /= fine.sum(1, keepdims=True)
    below = fine.cumsum(1) - fine
    shares = (1 - level) / 2, (1 + level) / 2
    ends = [((share - below) / fine).clip(0, 1).sum(1) for share in shares]
    return np.stack(ends, 1) / _PARTS - 0.5 + turn
