"""Channels for the channelized Hotelling observer.

Each family maps pixel offsets (..., H, W) from the signal's centre to (..., channels, H, W).
`scale` is a length in pixels, by default the standard deviation of the signal's image.
"""

import math

import torch
from torch import Tensor


def _decay(x: Tensor) -> Tensor:
    return (-x).clamp(min=-30).exp()


def laguerre_gauss(dx: Tensor, dy: Tensor, scale: float, orders: int) -> Tensor:
    """exp(−πr² / a²) · L_j(2πr² / a²), j < orders, with a = √(2π) · scale."""
    x = ((dx**2 + dy**2) / scale**2).clamp(max=8 * orders + 60)
    previous, current, channels = torch.zeros_like(x), (-x / 2).exp(), []
    for j in range(orders):
        channels.append(current.where(current.abs() > 1e-12, 0))
        previous, current = current, ((2 * j + 1 - x) * current - j * previous) / (j + 1)
    return torch.stack(channels, -3)


def difference_of_gaussians(dx: Tensor, dy: Tensor, scale: float, bands: int) -> Tensor:
    """Abbey and Barrett's dense bands (α = 1.4, Q = 1.67), the finest 0.6 · scale wide."""
    squared = dx**2 + dy**2

    def gaussian(width: float) -> Tensor:
        return _decay(squared / (2 * width**2)) / width**2

    widths = [0.6 * scale * 1.4**j for j in range(bands)]
    return torch.stack([(gaussian(w) - gaussian(1.67 * w)) * w for w in widths], -3)


def gabor(dx: Tensor, dy: Tensor, scale: float, bands: int) -> Tensor:
    """Octave bands down from 1 / (4 · scale) cycles a pixel, each at 4 angles and 2 phases."""
    channels = []
    for frequency in (min(0.25 / scale, 0.3) / 2**j for j in range(bands)):
        envelope = _decay((dx**2 + dy**2) * (frequency / 0.562) ** 2 / 2) * frequency
        for angle in (k * math.pi / 4 for k in range(4)):
            phase = 2 * math.pi * frequency * (dx * math.cos(angle) + dy * math.sin(angle))
            channels += [envelope * phase.cos(), envelope * phase.sin()]
    return torch.stack(channels, -3)


FAMILIES = {
    "laguerre_gauss": (laguerre_gauss, 5),
    "dog": (difference_of_gaussians, 6),
    "gabor": (gabor, 3),
}
"""Each family's function and its default number of orders or bands."""
