"""Flips and transposes, as they act on images and on maps over θ."""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from eroc_lightning.identity import describe
from eroc_lightning.objects.priors import Fixed, Normal, Uniform
from eroc_lightning.objects.signals import DiskSignal, GaussianSignal, Signal


class Symmetry(NamedTuple):
    """Acts on the last two axes, (y, x)."""

    transpose: bool = False
    flip_y: bool = False
    flip_x: bool = False

    def _flip(self, maps: Tensor) -> Tensor:
        axes = [axis for axis, flip in ((-2, self.flip_y), (-1, self.flip_x)) if flip]
        return maps.flip(axes) if axes else maps

    def apply(self, maps: Tensor) -> Tensor:
        return self._flip(maps.mT if self.transpose else maps)

    def undo(self, maps: Tensor) -> Tensor:
        return self._flip(maps).mT if self.transpose else self._flip(maps)

    def undo_theta(self, theta: Tensor, names: tuple[str, ...], size: Mapping[str, int]) -> Tensor:
        """θ (N, D) found in the transformed image, in the original's coordinates."""
        values = dict(zip(names, theta.unbind(1), strict=True))
        for name, flip in (("y", self.flip_y), ("x", self.flip_x)):
            if flip and name in values:
                values[name] = size[name] - values[name]
        if self.transpose and "x" in values:
            values["x"], values["y"] = values["y"], values["x"]
        return torch.stack(list(values.values()), 1) if values else theta


def image_symmetries(shape: tuple[int, int]) -> list[Symmetry]:
    transposes = (False, True) if shape[0] == shape[1] else (False,)
    return [Symmetry(*flags) for flags in product(transposes, (False, True), (False, True))]


def signal_symmetries(signal: Signal, shape: tuple[int, int]) -> list[Symmetry]:
    """Those symmetries of the image that leave the signal and its prior unchanged."""
    x, y = signal.parameters["x"], signal.parameters["y"]
    if {type(signal), type(x), type(y)} - {GaussianSignal, DiskSignal, Fixed, Uniform, Normal}:
        return [Symmetry()]
    return [
        symmetry
        for symmetry in image_symmetries(shape)
        if (not symmetry.flip_y or y.mean == shape[0] / 2)
        and (not symmetry.flip_x or x.mean == shape[1] / 2)
        and (not symmetry.transpose or describe(x) == describe(y))
    ]
