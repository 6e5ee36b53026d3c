"""The user's own images as backgrounds: crops that lie within tissue."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import (
    InputError,
    SettingError,
    is_number,
    require_choice,
    require_count,
    require_finite,
    require_memory,
)
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.backgrounds import Background
from eroc_lightning.objects.splits import divide, group_numbers
from eroc_lightning.seeds import stream
from eroc_lightning.storage import Stack, content_key

_KEPT_PIXELS = 2**26
_MOST_CORNERS = 4096  # kept for each image, which bounds the memory


def fingerprint(stack: Stack) -> str:
    """A digest of the images, whatever their file's format; of a sample, if they are many."""
    count = max(32, 2**24 // math.prod(stack.shape[1:]))
    index = np.unique(np.linspace(0, len(stack) - 1, count).astype(int))
    images = (np.asarray(stack[index[i : i + 1]], dtype=np.float64) for i in range(len(index)))
    return content_key(list(stack.shape), images)


def _window(corner: np.ndarray, shape: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(map(slice, corner, corner + shape))


def _turn_at_random(crops: np.ndarray, rng: np.random.Generator) -> None:
    """Flip each of (N, H, W) in place along any axis, and transpose it if it is square."""
    *flips, transposed = rng.random((crops.ndim, len(crops))) < 0.5
    for axis, flipped in enumerate(flips, 1):
        crops[flipped] = np.flip(crops[flipped], axis)
    if crops.shape[-2] == crops.shape[-1]:
        crops[transposed] = crops[transposed].swapaxes(-2, -1)


def _shift_at_random(crops: np.ndarray, rng: np.random.Generator) -> None:
    """Move each of (N, H, W) in place by up to an eighth of its size, mirrored at the edges."""
    reach = np.array(crops.shape[1:]) // 8
    padded = np.pad(crops, [(size, size) for size in (0, *reach)], "reflect")
    corners = rng.integers(2 * reach + 1, size=(len(crops), len(reach)))
    for crop, wide, corner in zip(crops, padded, corners, strict=True):
        crop[:] = wide[_window(corner, crop.shape)]


class StoredBackground(Background):
    """Your own images as backgrounds, cropped at random to the system's shape.

    Whole images are divided between training, validation and test before any cropping.

    Args:
        images: A stack or an array (N, H′, W′), no smaller than the system's shape.
        shares: Of the images or groups, in order, for training, validation and test.
        groups: Which images share a patient: the length of each run of them, or a name for each
            (N).
        mask: Non-zero where there is tissue: an image for each background, or one for all.
        threshold: The value above which a pixel is tissue.
        coverage: The share of a crop that must be tissue.
        training_crops: Train on only this many fixed crops.
        symmetric: Flip and transpose training crops at random, and shift them if they are fixed.
            Networks then average over the flips.
    """

    def __init__(
        self,
        images: Stack,
        shares: tuple[float, ...] = (0.6, 0.1, 0.3),
        groups: Any = None,
        mask: Stack | None = None,
        threshold: float | None = None,
        coverage: float = 0.95,
        training_crops: int | None = None,
        symmetric: bool = False,
    ) -> None:
        require_choice((True, False), symmetric=symmetric)
        if training_crops is not None:
            require_count(2, training_crops=training_crops)
            require_memory(100 * training_crops, training_crops=training_crops)  # their places
        anywhere = mask is None and threshold is None
        self.tissue = None if anywhere else Tissue(images, mask, threshold, coverage)
        self.training_crops, self.symmetric, self.part = training_crops, symmetric, ""
        self._read: dict[int, np.ndarray] = {}
        self.images, self.groups = images, group_numbers(groups, (len(images),))
        parts = divide(self.groups.max(initial=-1) + 1, shares).items()
        self.parts = {name: np.flatnonzero(np.isin(self.groups, part)) for name, part in parts}
        self.notes = list(getattr(images, "notes", []))
        self.indices = np.arange(len(images))
        if len(self.parts["train"]) == 0:
            slabs = ", or cut a volume into slabs of K slices with task.volumes=K"
            volumes = len(images.shape) == 4
            raise SettingError(
                "images",
                f"holds {len(set(self.groups))} backgrounds or patients, too few to give training, "
                f"validation and test their own; supply more{slabs if volumes else ''}",
            )

    def identity(self) -> dict[str, Any]:
        own = {"images": fingerprint(self.images), "parts": [len(p) for p in self.parts.values()]}
        grouped = self.groups[-1] + 1 < len(self.groups)
        chosen: dict[str, Any] = {
            "groups": self.groups if grouped else None,
            "training_crops": self.training_crops,
            "symmetric": self.symmetric or None,
        }
        if tissue := self.tissue:
            chosen["mask"] = None if tissue.mask is None else fingerprint(tissue.mask)
            chosen |= {"threshold": tissue.threshold, "coverage": tissue.coverage}
        return own | {name: value for name, value in chosen.items() if value is not None}

    def __str__(self) -> str:
        return f"{len(self.images)} stored backgrounds"

    def check(self, system: System) -> None:
        if len(system.shape) != len(self.images.shape[1:]):
            raise InputError(
                f"task.system.shape is {system.shape}, but each background is "
                f"{self.images.shape[1:]}; give as many sides (see task.volumes)"
            )
        if np.greater(system.shape, self.images.shape[1:]).any():
            raise InputError(
                f"task.system.shape {system.shape} exceeds the backgrounds' "
                f"{self.images.shape[1:]}; make it smaller"
            )
        for name, part in self.parts.items() if self.tissue else ():
            if not self._room(system)[part].any():
                raise InputError(
                    f"no {system.shape} crop of the {name} images lies within tissue; lower "
                    "task.background.threshold or .coverage, or change .mask or .shares"
                )

    def split(self, name: str) -> "StoredBackground":
        part = copy.copy(self)
        part.indices, part.part = self.parts[name], name
        return part

    def distinct(self, system: System) -> float:
        used = self.indices[self._room(system)[self.indices] > 0]
        if self._scarce:
            used = self._place(self._fixed_draws(system), system)[0]
        return len(np.unique(self.groups[used]))

    def sample(self, count: int, system: System, rng: np.random.Generator) -> Tensor:
        return self.sample_with_groups(count, system, rng)[0]

    def sample_with_groups(
        self, count: int, system: System, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """Crops (count, H, W), and the patient or source image of each (count)."""
        axes, crops = len(system.shape), np.empty((count, *system.shape), np.float32)
        if self._scarce:
            draws = self._fixed_draws(system)
            chosen, corners = self._place(draws[rng.integers(len(draws), size=count)], system)
        elif self.tissue:
            chosen, corners = self._place(rng.random((count, 1 + axes)), system)
        else:
            corners = rng.integers(self._play(system), size=(count, axes))
            chosen = rng.choice(self.indices, count)
        for index in np.unique(chosen).tolist():  # a large image may have to be read, so only once
            image = self._image(index)
            for row in np.flatnonzero(chosen == index):
                crops[row] = image[_window(corners[row], system.shape)]
        if self.symmetric and self.part == "train":
            _turn_at_random(crops, rng)
            if self._scarce or self._play(system).prod() == 1:
                _shift_at_random(crops, rng)
        return torch.from_numpy(crops), torch.from_numpy(self.groups[chosen])

    @property
    def _scarce(self) -> bool:
        return self.part == "train" and self.training_crops is not None

    def _fixed_draws(self, system: System) -> np.ndarray:
        """The same for every seed, and a smaller set is part of a larger one."""
        return stream(0, "training crops").random((self.training_crops or 0, 1 + len(system.shape)))

    def _play(self, system: System) -> np.ndarray:
        """How many places a crop's corner can take along each axis."""
        return np.subtract(self.images.shape[1:], system.shape) + 1

    def _room(self, system: System) -> np.ndarray:
        """How many crops each image has."""
        if self.tissue is None:
            return np.full(len(self.images), self._play(system).prod())
        return np.array([corners.total for corners in self.tissue.corners(system.shape)])

    def _place(self, draws: np.ndarray, system: System) -> tuple[np.ndarray, np.ndarray]:
        """Images (N) and corners (N, axes), evenly over all crops, from uniforms (N, 1 + axes)."""
        total = self._room(system)[self.indices].cumsum()
        chosen = self.indices[total.searchsorted(draws[:, 0] * total[-1], side="right")]
        if self.tissue is None:
            return chosen, (draws[:, 1:] * self._play(system)).astype(int)
        allowed = [self.tissue.corners(system.shape)[index].sample for index in chosen]
        corners = [own[int(u * len(own))] for own, u in zip(allowed, draws[:, 1], strict=True)]
        return chosen, np.array(corners)

    def _image(self, index: int) -> np.ndarray:
        """Images stay in memory while there is room, since a crop needs little of one."""
        if index in self._read:
            return self._read[index]
        image = np.asarray(self.images[index], np.float32)
        if len(self._read) * image.size < _KEPT_PIXELS:
            self._read[index] = image
        return image


class Corners(NamedTuple):
    """Top-left corners (M, axes) that stand for all `total` of an image's allowed ones."""

    sample: np.ndarray
    total: int


class Tissue:
    """Pixels above `threshold` and non-zero in `mask`; a crop needs the share `coverage` of them.

    The mask has an image for each of the stack's, or one for all.
    """

    def __init__(
        self, images: Stack, mask: Stack | None, threshold: float | None, coverage: float
    ) -> None:
        if threshold is not None:
            require_finite(threshold=threshold)
        if not (is_number(coverage) and 0 < coverage <= 1):
            raise SettingError("coverage", f"is {coverage!r}; give a share above 0 and up to 1")
        if mask is not None and tuple(mask.shape) not in (images.shape, (1, *images.shape[1:])):
            raise SettingError(
                "mask",
                f"has shape {tuple(mask.shape)}; give the backgrounds' {tuple(images.shape)}, or "
                "one such image",
            )
        self.images, self.mask, self.threshold, self.coverage = images, mask, threshold, coverage
        self._found: dict[tuple[int, ...], list[Corners]] = {}

    def corners(self, shape: tuple[int, ...]) -> list[Corners]:
        """For each image, where a crop of this shape may lie."""
        if shape not in self._found:
            self._found[shape] = [self._scan(i, shape) for i in range(len(self.images))]
        return self._found[shape]

    def _scan(self, index: int, shape: tuple[int, ...]) -> Corners:
        inside = np.ones(self.images.shape[1:], bool)
        if self.threshold is not None:
            inside &= np.asarray(self.images[index]) > self.threshold
        if self.mask is not None:
            inside &= np.asarray(self.mask[index % len(self.mask)]) != 0
        for size in shape:  # each pass counts along the first axis, and leaves it last
            sums = np.insert(inside.cumsum(0), 0, 0, axis=0)
            inside = np.moveaxis(sums[size:] - sums[:-size], 0, -1)
        allowed = np.argwhere(inside / math.prod(shape) >= self.coverage).astype(np.int32)
        kept = np.random.default_rng(index).permutation(len(allowed))[:_MOST_CORNERS]
        return Corners(allowed[kept], len(allowed))
