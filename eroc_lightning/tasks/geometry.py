"""Where the system's pixels lie in the image that a stage or an operator gives."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.inference.spectrum import cosine_bases
from eroc_lightning.measurement.system import System, bell
from eroc_lightning.objects.signals import Signal
from eroc_lightning.seeds import stream

Responses = Callable[[Tensor, np.random.Generator], Tensor]
_PAIRS = 16


@dataclass(frozen=True)
class Geometry:
    """Along each axis (y, x), the system's p lies at `scale` · p + `shift` in the image."""

    system_shape: tuple[int, ...]
    image_shape: tuple[int, ...]
    scale: tuple[float, ...] = (1.0, 1.0)
    shift: tuple[float, ...] = (0.0, 0.0)

    @classmethod
    def measured(
        cls, responses: Responses, signal: Signal, system: System, shape: tuple[int, ...]
    ) -> "Geometry":
        """Follow two spots through the stage, to tell a crop or a flip from a resizing."""
        sides = torch.tensor(system.shape)
        reach, zoom = sides / 12, torch.tensor(shape) / sides
        variance = max(1.5, 1.5 / zoom.min().item()) ** 2
        margin = (reach + 3 * variance**0.5).minimum(sides / 2)  # an edge would cut a spot
        centre = torch.tensor([signal.parameters[name].mean for name in "yx"])
        centre = centre.clamp(margin, sides - margin)
        spots = torch.stack([centre - reach, centre + reach])

        def seen(spread: float) -> Tensor:
            rows, columns = (bell(system.offsets(axis, spots[:, axis]), spread) for axis in (0, 1))
            probes = rows[:, :, None] * columns[:, None] * signal.typical_amplitude * system.height
            change = responses(probes.repeat(_PAIRS, 1, 1), stream(0, "geometry"))
            size = change.unflatten(0, (_PAIRS, 2)).mean(0).abs()
            return (size / size.amax((1, 2), keepdim=True) - 0.3).nan_to_num().clamp(min=0).float()

        weight, narrower = seen(variance), seen(variance / 3)
        scale, shift = [], []
        for axis, ratio in enumerate(zoom.tolist()):
            along = torch.stack([weight, narrower]).sum(3 - axis)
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
        plain = cls(
            system.shape, shape, tuple(b / a for a, b in zip(system.shape, shape, strict=True))
        )

        def likeness(geometry: "Geometry") -> float:
            spread = (variance * scale**2 for scale in geometry.scale)
            y, x = (bell(geometry.offsets(a, spots[:, a]), v) for a, v in enumerate(spread))
            return torch.cosine_similarity(
                (y[:, :, None] * x[:, None]).flatten(), weight.flatten(), 0
            ).item()

        # In a noisy stage the spots can be lost, and then the images are taken to stay in place.
        return moved if likeness(moved) > max(0.7, likeness(plain) + 0.01) else plain

    @property
    def zoom(self) -> float:
        return math.sqrt(abs(math.prod(self.scale)))

    def offsets(self, axis: int, centre: Tensor) -> Tensor:
        """Its pixel centres along an axis, less a system position: (...) → (..., pixels)."""
        place = self.scale[axis] * centre + self.shift[axis]
        return torch.arange(self.image_shape[axis]) + 0.5 - place[..., None]

    def _resampling(self, axis: int, images: Tensor, back: bool) -> Tensor:
        sizes = self.system_shape[axis], self.image_shape[axis]
        if (
            math.isclose(self.scale[axis] * sizes[0], sizes[1], rel_tol=1e-5)
            and not self.shift[axis]
        ):
            # A plain resizing keeps the cosine coefficients, and so makes up no fine detail.
            new, old = (
                basis[: min(sizes)].to(images)
                for basis in cosine_bases(sizes if back else sizes[::-1])
            )
            return new.T @ old * math.sqrt(new.shape[1] / old.shape[1])
        distance = self.offsets(axis, torch.arange(self.system_shape[axis]) + 0.5)
        weights = (1 - distance.abs() / max(1, abs(self.scale[axis]))).clamp(min=0).to(images)
        weights = weights if back else weights.T
        return weights / weights.sum(1, keepdim=True).clamp(min=1e-6)

    def _resampled(self, images: Tensor, back: bool) -> Tensor:
        if self.system_shape == self.image_shape:
            return images
        return self._resampling(0, images, back) @ images @ self._resampling(1, images, back).T

    def to_image(self, images: Tensor) -> Tensor:
        return self._resampled(images, back=False)

    def to_system(self, images: Tensor) -> Tensor:
        return self._resampled(images, back=True)
