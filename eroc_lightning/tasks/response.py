"""What an operator and a stage do to a signal: where they put it, and how they change it.

A random or quantising stage makes each pair noisy. So every measurement is made in two halves,
and keeps of its fine detail only what the halves agree on.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.inference.spectrum import COSINE, cosine_bases
from eroc_lightning.measurement.axes import image_axes, outer, transformed
from eroc_lightning.measurement.system import System, bell
from eroc_lightning.objects.signals import Signal
from eroc_lightning.seeds import stream

Responses = Callable[[Tensor, np.random.Generator], Tensor]
_SPOT_PAIRS = 16
_PAIRS = 2048
_PIXELS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Geometry:
    """Along each axis (y, x), the system's p lies at `scale` · p + `shift` in the image."""

    system_shape: tuple[int, ...]
    image_shape: tuple[int, ...]
    scale: tuple[float, ...]
    shift: tuple[float, ...]

    @classmethod
    def resizing(cls, system_shape: tuple[int, ...], image_shape: tuple[int, ...]) -> "Geometry":
        scale = tuple(new / old for old, new in zip(system_shape, image_shape, strict=True))
        return cls(system_shape, image_shape, scale, (0.0,) * len(scale))

    @classmethod
    def measured(
        cls, responses: Responses, signal: Signal, system: System, shape: tuple[int, ...]
    ) -> "Geometry":
        """Follow two spots through the stage, to tell a crop or a flip from a resizing."""
        sides = torch.tensor(system.shape)
        reach, zoom = sides / 12, torch.tensor(shape) / sides
        variance = max(1.5, 1.5 / zoom.min().item()) ** 2
        margin = (reach + 3 * variance**0.5).minimum(sides / 2)  # an edge would cut a spot
        centre = torch.tensor([signal.parameters[name].mean for name in system.axes])
        centre = centre.clamp(margin, sides - margin)
        spots = torch.stack([centre - reach, centre + reach])

        def seen(spread: float) -> Tensor:
            probes = outer([bell(system.offsets(a, at), spread) for a, at in enumerate(spots.T)])
            probes = probes * signal.typical_amplitude * system.height
            change = responses(torch.cat([probes] * _SPOT_PAIRS), stream(0, "geometry"))
            size = change.unflatten(0, (_SPOT_PAIRS, 2)).mean(0).abs()
            return (
                (size / size.amax(image_axes(size), True) - 0.3).nan_to_num().clamp(min=0).float()
            )

        weight, narrower = seen(variance), seen(variance / 3)
        scale, shift = [], []
        for axis, ratio in enumerate(zoom.tolist()):
            along = torch.stack([weight, narrower]).movedim(2 + axis, 2).flatten(3).sum(3)
            wide, narrow = along @ (torch.arange(shape[axis]) + 0.5) / along.sum(2).clamp(min=1e-9)
            # Shading pulls a spot by its variance times the slope, and a point not at all.
            found = narrow + (narrow - wide) / 2
            slope = ((found[1] - found[0]) / (2 * reach[axis])).item()
            usual = min((ratio, 1.0, -ratio, -1.0), key=lambda usual: abs(usual - slope))
            slope = usual if abs(usual - slope) < 0.1 * abs(usual) else slope
            visible = abs(slope) > 0.01  # if the spots are lost, assume a plain resizing
            scale.append(slope if visible else ratio)
            offset = (found.mean() - slope * centre[axis]).item()
            whole = round(offset) if abs(offset - round(offset)) < 0.15 else offset
            shift.append(float(whole) if visible else 0.0)
        moved = cls(system.shape, shape, tuple(scale), tuple(shift))
        plain = cls.resizing(system.shape, shape)

        def likeness(geometry: "Geometry") -> float:
            spreads = enumerate(variance * scale**2 for scale in geometry.scale)
            expected = outer([bell(geometry.offsets(a, spots[:, a]), v) for a, v in spreads])
            return torch.cosine_similarity(expected.flatten(), weight.flatten(), 0).item()

        # In a noisy stage the spots can be lost, and then the images are taken to stay in place.
        return moved if likeness(moved) > max(0.7, likeness(plain) + 0.01) else plain

    @property
    def zoom(self) -> float:
        """Within a slice."""
        return abs(math.prod(self.scale[-2:])) ** 0.5

    def offsets(self, axis: int, centre: Tensor) -> Tensor:
        """Its pixel centres along an axis, less a system position: (...) → (..., pixels)."""
        place = self.scale[axis] * centre + self.shift[axis]
        return torch.arange(self.image_shape[axis]) + 0.5 - place[..., None]

    def _resampling(self, axis: int, images: Tensor, back: bool) -> Tensor:
        sizes = self.system_shape[axis], self.image_shape[axis]
        spans = math.isclose(self.scale[axis] * sizes[0], sizes[1], rel_tol=1e-5)
        if spans and not self.shift[axis]:
            # A plain resizing keeps the cosine coefficients, and so makes up no fine detail.
            bases = cosine_bases(sizes if back else sizes[::-1])
            new, old = (basis[: min(sizes)].to(images) for basis in bases)
            return new.T @ old * math.sqrt(new.shape[1] / old.shape[1])
        distance = self.offsets(axis, torch.arange(self.system_shape[axis]) + 0.5)
        weights = (1 - distance.abs() / max(1, abs(self.scale[axis]))).clamp(min=0).to(images)
        weights = weights if back else weights.T
        return weights / weights.sum(1, keepdim=True).clamp(min=1e-6)

    def _resampled(self, images: Tensor, back: bool) -> Tensor:
        if self.system_shape == self.image_shape:
            return images
        axes = range(len(self.scale))
        return transformed(images, [self._resampling(axis, images, back) for axis in axes])

    def to_image(self, images: Tensor) -> Tensor:
        return self._resampled(images, back=False)

    def to_system(self, images: Tensor) -> Tensor:
        return self._resampled(images, back=True)


def _pairs(pixels: int, most: int) -> int:
    return max(8, min(most, 2**24 // pixels))


def _measure(responses: Responses, signals: Tensor, rounds: int, *path: int | str) -> Tensor:
    """The mean response of each signal (M, H, W) over some rounds, as cosine coefficients."""
    size, total = max(1, _PIXELS_AT_ONCE // signals[0].numel()), None
    for number, index in enumerate(torch.arange(len(signals)).repeat(rounds).split(size)):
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
