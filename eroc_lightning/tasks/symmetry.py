"""Flips and transposes, as they act on images and on maps over θ."""

from collections.abc import Mapping
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from eroc_lightning.identity import describe
from eroc_lightning.measurement.axes import COORDINATES, image_axes
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.custom import CustomSignal, EllipseSignal
from eroc_lightning.objects.priors import Fixed, Normal, Uniform
from eroc_lightning.objects.signals import (
    DiskSignal,
    DoubletSignal,
    GaussianSignal,
    LineSignal,
    Signal,
)

_ROWS = {DoubletSignal, LineSignal}
_KNOWN = {GaussianSignal, DiskSignal, *_ROWS, CustomSignal, EllipseSignal}  # no subclass is
_EVEN = {Fixed, Uniform, Normal}


class Symmetry(NamedTuple):
    """Acts on the last axes, (y, x). A transpose swaps y and x, and comes before the flips."""

    transpose: bool = False
    flip_y: bool = False
    flip_x: bool = False
    flip_z: bool = False

    @property
    def flipped(self) -> list[str]:
        return [name for name in COORDINATES if getattr(self, f"flip_{name}")]

    def _flip(self, maps: Tensor) -> Tensor:
        axes = [-1 - COORDINATES.index(name) for name in self.flipped]
        return maps.flip(axes) if axes else maps

    def apply(self, maps: Tensor) -> Tensor:
        return self._flip(maps.mT if self.transpose else maps)

    def undo(self, maps: Tensor) -> Tensor:
        return self._flip(maps).mT if self.transpose else self._flip(maps)

    def undo_theta(self, theta: Tensor, names: tuple[str, ...], size: Mapping[str, int]) -> Tensor:
        """θ (N, D) found in the transformed image, in the original's coordinates."""
        values = dict(zip(names, theta.unbind(1), strict=True))
        values |= {name: size[name] - values[name] for name in self.flipped if name in values}
        if self.transpose and "x" in values:
            values["x"], values["y"] = values["y"], values["x"]
        return torch.stack(list(values.values()), 1) if values else theta


def signal_symmetries(signal: Signal, system: System) -> list[Symmetry]:
    """Those symmetries of the image that leave the prior of the signal's place unchanged, and
    each one of its shapes."""
    centre, shape = {name: signal.parameters[name] for name in signal.axes}, system.shape
    if type(signal) not in _KNOWN or set(map(type, centre.values())) - _EVEN:
        return [Symmetry()]
    centred = {n for n, size in zip(centre, shape, strict=True) if centre[n].mean == size / 2}
    alike = shape[-2] == shape[-1] and describe(centre["x"]) == describe(centre["y"])
    flips = [(False, True) for size in shape if size > 1]  # one slice has no order
    allowed = [Symmetry(*flags) for flags in product((False, True) if alike else (False,), *flips)]
    if type(signal) in _ROWS:  # a slanted row survives only a half turn
        upright = signal.along is not None  # type: ignore[attr-defined]
        allowed = [s for s in allowed if not s.transpose and (upright or s.flip_x == s.flip_y)]
    allowed = [symmetry for symmetry in allowed if centred.issuperset(symmetry.flipped)]
    return [*_of_profile(signal, system, *allowed)] if isinstance(signal, CustomSignal) else allowed


@lru_cache(maxsize=8)
def _of_profile(signal: CustomSignal, system: System, *tried: Symmetry) -> list[Symmetry]:
    kept = list(tried)
    for _, tables in signal.overview(system), signal.specks(system):
        slack = 1e-4 * tables.abs().amax(image_axes(tables), True)
        kept = [s for s in kept if ((s.apply(tables) - tables).abs() <= slack).all()]
    return kept
