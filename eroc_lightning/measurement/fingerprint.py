"""The array by whose digest checkpoints know a noise spectrum.

Stored checkpoints hold that digest, so this arithmetic must never change. It is a rough estimate
of the spectrum, and nothing else uses it.
"""

import math
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy.ndimage import uniform_filter
from torch import Tensor

from eroc_lightning.measurement.fourier import RadialTable, frequencies, mirrored


def fingerprint(given: Any, pixel_size: float, shape: tuple[int, ...]) -> Tensor:
    if isinstance(given, RadialTable):
        power = given.on(shape, pixel_size) / given.pixel(pixel_size) ** 2
    elif len(given.shape) == 3:
        power = _of_scans(given, shape)
    else:
        power = torch.fft.ifftshift(torch.from_numpy(given)) / pixel_size**2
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
