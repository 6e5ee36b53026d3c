"""Channels for the channelized Hotelling observer.

Each family maps pixel offsets (..., H, W) from the signal's centre to (..., channels, H, W).
`scale` is a length in pixels, by default the standard deviation of the signal's image.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def _decay(x: Tensor) -> Tensor:
    return (-x).clamp(min=-30).exp()


def laguerre_gauss(dx: Tensor, dy: Tensor, scale: float, count: int) -> Tensor:
    """exp(−πr² / a²) · L_j(2πr² / a²), j < count, with a = √(2π) · scale."""
    x = ((dx**2 + dy**2) / scale**2).clamp(max=8 * count + 60)
    previous, current, channels = torch.zeros_like(x), (-x / 2).exp(), []
    for j in range(count):
        channels.append(current.where(current.abs() > 1e-12, 0))
        previous, current = current, ((2 * j + 1 - x) * current - j * previous) / (j + 1)
    return torch.stack(channels, -3)


def difference_of_gaussians(dx: Tensor, dy: Tensor, scale: float, count: int) -> Tensor:
    """Abbey and Barrett's dense bands (α = 1.4, Q = 1.67), the finest 0.6 · scale wide."""
    squared = dx**2 + dy**2

    def gaussian(width: float) -> Tensor:
        return _decay(squared / (2 * width**2)) / width**2

    widths = [0.6 * scale * 1.4**j for j in range(count)]
    return torch.stack([(gaussian(w) - gaussian(1.67 * w)) * w for w in widths], -3)


def gabor(dx: Tensor, dy: Tensor, scale: float, count: int) -> Tensor:
    """Octave bands down from 1 / (4 · scale) cycles a pixel, each at 4 angles and 2 phases."""
    channels = []
    for frequency in (min(0.25 / scale, 0.3) / 2**j for j in range(count)):
        envelope = _decay((dx**2 + dy**2) * (frequency / 0.562) ** 2 / 2) * frequency
        for angle in (k * math.pi / 4 for k in range(4)):
            phase = 2 * math.pi * frequency * (dx * math.cos(angle) + dy * math.sin(angle))
            channels += [envelope * phase.cos(), envelope * phase.sin()]
    return torch.stack(channels, -3)


def published_dog(
    dx: Tensor, dy: Tensor, sigma_0: float, alpha: float, q: float, count: int
) -> Tensor:
    """exp(−f² / 2(Q·σ_j)²) − exp(−f² / 2σ_j²) on the DFT's frequencies, σ_j = σ₀·α^j from j = 1."""

    def gaussian(offsets: Tensor, sigma: float, axis: int) -> Tensor:
        offsets = offsets.movedim(axis, -1).double()
        f = torch.fft.fftfreq(offsets.shape[-1], dtype=torch.float64)
        spectrum = (-(f**2) / (2 * sigma**2) + 2j * math.pi * f * offsets[..., :1]).exp()
        return torch.fft.ifft(spectrum).real.movedim(-1, axis)

    def both(sigma: float) -> Tensor:
        return gaussian(dy, sigma, -2) * gaussian(dx, sigma, -1)

    sigmas = [sigma_0 * alpha**j for j in range(1, count + 1)]
    channels = torch.stack([(both(q * s) - both(s)) / s for s in sigmas], -3)
    return channels.where(channels.abs() > 1e-15, 0).float()


def published_gabor(dx: Tensor, dy: Tensor, lowest: float, octaves: int, angles: int) -> Tensor:
    """Octaves up from `lowest` cycles a pixel, between half maxima, at each angle and 2 phases."""
    channels = []
    for band in (lowest * 2**j for j in range(octaves)):
        envelope = _decay((dx**2 + dy**2) * (math.pi * band) ** 2 / (4 * math.log(2))) * band
        for angle in (2 * math.pi * k / angles for k in range(angles)):
            phase = 2 * math.pi * 1.5 * band * (dx * math.cos(angle) + dy * math.sin(angle))
            channels += [envelope * phase.cos(), envelope * phase.sin()]
    return torch.stack(channels, -3)


PUBLISHED: dict[str, tuple[Callable[..., Tensor], dict[str, Any]]] = {
    "sparse_dog": (published_dog, {"sigma_0": 0.015, "alpha": 2.0, "q": 2.0, "count": 3}),
    "dense_dog": (published_dog, {"sigma_0": 0.005, "alpha": 1.4, "q": 1.67, "count": 10}),
    "gabor_octaves": (published_gabor, {"lowest": 1 / 64, "octaves": 4, "angles": 5}),
}
"""Abbey and Barrett's (2001) and Wunderlich and Noo's (2008) sets, in cycles a pixel."""
FAMILIES: dict[str, tuple[Callable[..., Tensor], int]] = {
    "laguerre_gauss": (laguerre_gauss, 5),
    "dog": (difference_of_gaussians, 6),
    "gabor": (gabor, 3),
}
"""Each family's function and its default number of orders or bands."""
