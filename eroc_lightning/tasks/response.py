"""The signal as a stage passes it on average, measured on pairs of images with and without it.

A random or quantising stage makes each pair noisy. So every measurement is made in two halves,
and keeps of its fine detail only what the halves agree on.
"""

import torch
from torch import Tensor

from eroc_lightning.inference.spectrum import COSINE
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.signals import Signal
from eroc_lightning.seeds import stream
from eroc_lightning.tasks.geometry import Geometry, Responses

_PAIRS = 2048
_PIXELS_AT_ONCE = 2**20


def _pairs(pixels: int, most: int) -> int:
    return max(8, min(most, 2**24 // pixels))


def _measure(responses: Responses, signals: Tensor, rounds: int, *path: int | str) -> Tensor:
    """The mean response of each signal (M, H, W) over some rounds, as cosine coefficients."""
    size, total = max(1, _PIXELS_AT_ONCE // signals[0].numel()), None
    for number, index in enumerate(
        (torch.arange(rounds * len(signals)) % len(signals)).split(size)
    ):
        change = responses(signals[index], stream(*path, number)).float()  # type: ignore[arg-type]
        total = change.new_zeros(len(signals), *change.shape[1:]) if total is None else total
        total.index_add_(0, index, change)
    assert total is not None
    return COSINE.forward(total / rounds)


def _agreed(first: Tensor, second: Tensor, model: Tensor) -> Tensor:
    """The halves' mean (M, H, W), drawn towards a model at the frequencies where it is noisy."""
    excess = (first + second) / 2 - model
    noise = COSINE.smoothed(((first - second) / 2).square().mean(0), 7)
    found = COSINE.smoothed(excess.square().mean(0), 7)
    return model + excess * (1 - 1.5 * noise / found).nan_to_num(0, 0, 0).clamp(min=0)


def _gain(nominal: Tensor, passed: Tensor, side: int) -> Tensor:
    """The regression of one set of coefficients on another, pooled over neighbours: (H, W)."""
    cross, energy = (COSINE.smoothed((nominal * v).sum(0), side) for v in (passed, nominal))
    return cross / (energy + 1e-6 * energy.max())


def mean_response(
    responses: Responses, signals: Tensor, signal: Signal, geometry: Geometry, seed: int
) -> Tensor:
    """Unit-amplitude signals (M, H, W) → (M, H′, W′), measured at a typical amplitude."""
    amplitude = signal.typical_amplitude
    signals = signals * amplitude
    first, second = (_measure(responses, signals, 1, seed, "response", half) for half in (0, 1))
    if not (first - second).norm() < 1e-3 * first.norm():  # not a linear stage
        if (rounds := _pairs(signals[0].numel(), _PAIRS) // len(signals)) > 1:
            first, second = (_measure(responses, signals, rounds, seed, "more", h) for h in (0, 1))
        nominal = COSINE.forward(geometry.to_image(signals))
        first = second = _agreed(first, second, nominal * _gain(nominal, (first + second) / 2, 7))
    return COSINE.inverse(first + second) / (2 * amplitude)


def stage_gain(
    responses: Responses, signal: Signal, system: System, geometry: Geometry, seed: int
) -> Tensor:
    """The mean gain (H′, W′) with which a stage passes each cosine coefficient of the signal."""
    nominal, passed = [], []
    for half in (0, 1):
        theta = signal.sample(_pairs(system.pixels, 256), stream(seed, "transfer", half))
        signals = signal.render(system, theta)
        nominal.append(COSINE.forward(geometry.to_image(signals)))
        passed.append(_measure(responses, signals, 1, seed, "gain", half))
    first, second = (_gain(*half, 1)[None] for half in zip(nominal, passed, strict=True))
    return _agreed(first, second, _gain(torch.cat(nominal), torch.cat(passed), 7))[0]
