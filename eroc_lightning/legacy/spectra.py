"""The rough spectrum by which stored checkpoints know a correlated noise.

They hold its digest, so this arithmetic must never change. Nothing is simulated from it.
"""

import math
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy.ndimage import map_coordinates, uniform_filter
from torch import Tensor

from eroc_lightning.measurement.fourier import RadialTable, frequencies, mirrored
from eroc_lightning.measurement.system import System


def fingerprint(given: Any, system: System, shape: tuple[int, ...]) -> Tensor:
    """Of a table, a 2-D or 3-D spectrum or scans, for data of this shape."""
    size = system.millimetres
    if isinstance(given, RadialTable):
        power = given.on(shape[-2:], size) / given.pixel(size) ** 2
    elif len(given.shape) == 2:
        power = torch.fft.ifftshift(torch.from_numpy(given)) / size**2
    elif system.is_volume:
        return _of_volume(given, shape) / system.voxel
    else:
        power = _of_scans(given, shape)
    return (power + mirrored(power)) / 2


def _of_volume(given: Any, shape: tuple[int, ...]) -> Tensor:
    power = torch.fft.ifftshift(torch.tensor(np.asarray(given[:], float)))
    around = (power[:, [0, 0, 1, -1], [1, -1, 0, 0]]).mean(1)
    empty = power[:, 0, 0] <= 1e-3 * around
    power[empty, 0, 0] = 0.38 * around[empty]
    if empty[0] and len(power) > 1:
        power[0, 0, 0] = power[1, 0, 0].minimum(around[0])
    axes = (np.arange(size) * own / size for size, own in zip(shape, power.shape, strict=True))
    places = np.meshgrid(*axes, indexing="ij")
    power = torch.from_numpy(map_coordinates(power.numpy(), places, order=1, mode="grid-wrap"))
    power = power.clamp(min=1e-7 * power.max().item())
    return (power + mirrored(power)) / 2


def _of_scans(scans: Any, shape: tuple[int, ...]) -> Tensor:
    count = min(len(scans), max(2, 2**26 // math.prod(scans.shape[1:])))
    noise = torch.from_numpy(np.array(scans[np.arange(count)], dtype=np.float64))
    noise -= noise.mean(0)
    starts = (range(n % size // 2, n - size + 1, size) for n, size in zip(noise.shape[1:], shape))  # noqa: B905
    tiles = [noise[:, y : y + shape[0], x : x + shape[1]] for y, x in product(*starts)]
    averages = len(tiles) * (count - 1)
    squares = (torch.fft.fft2(tile, norm="ortho").abs().square().sum(0) for tile in tiles)
    power = torch.as_tensor(sum(squares) / averages)
    ring = (frequencies(shape) * 2 * max(shape)).round().long().flatten()
    size = ring.bincount().clamp(min=1)
    profile = (ring.bincount(power.flatten()) / size)[ring].view_as(power)
    side = math.ceil(math.sqrt(200 / averages)) // 2 * 2 + 1
    direction = uniform_filter((power / profile).numpy(), side, mode="wrap")
    freedom = size[ring].view_as(power) * averages
    return profile * torch.from_numpy(direction) * freedom / (freedom - 2)
