"""The user's own images as backgrounds, and their division into splits."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import InputError, SettingError, is_number
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.backgrounds import Background
from eroc_lightning.storage import Stack, content_key

SPLITS = ("train", "validation", "test")


def divide(count: int, shares: tuple[float, ...]) -> dict[str, np.ndarray]:
    """Consecutive runs of indices, since neighbouring slices tend to resemble each other."""
    valid = isinstance(shares, list | tuple) and len(shares) == 3
    if not valid or not all(is_number(s) and s > 0 for s in shares) or abs(sum(shares) - 1) > 1e-6:
        raise SettingError("shares", f"is {shares}; give [train,validation,test], summing to 1")
    validation, test = (max(1, round(count * share)) for share in shares[1:])
    edges = np.maximum([count - validation - test, count - test], 0)
    return dict(zip(SPLITS, np.split(np.arange(count), edges), strict=True))


def fingerprint(stack: Stack) -> str:
    """A digest of the images, whatever their file's format; of a sample, if they are many."""
    count = max(32, 2**24 // math.prod(stack.shape[1:]))
    index = np.unique(np.linspace(0, len(stack) - 1, count).astype(int))
    return content_key(list(stack.shape), np.asarray(stack[index], dtype=np.float64))


class StoredBackground(Background):
    """Backgrounds from a stack (N, H′, W′), cropped at random to the system's shape.

    Whole images are divided between training, validation and test before any cropping.
    """

    def __init__(self, images: Stack, shares: tuple[float, ...] = (0.6, 0.1, 0.3)) -> None:
        self.images, self.parts = images, divide(len(images), shares)
        self.indices = np.arange(len(images))
        if len(self.parts["train"]) == 0:
            raise SettingError(
                "images",
                f"holds {len(images)} backgrounds, too few to give training, validation and test "
                "their own; supply more",
            )

    def identity(self) -> dict[str, Any]:
        return {"images": fingerprint(self.images), "parts": [len(p) for p in self.parts.values()]}

    def check(self, system: System) -> None:
        if np.greater(system.shape, self.images.shape[1:]).any():
            raise InputError(
                f"task.system.shape {system.shape} exceeds the backgrounds' "
                f"{self.images.shape[1:]}; make it smaller"
            )

    def split(self, name: str) -> "StoredBackground":
        part = copy.copy(self)
        part.indices = self.parts[name]
        return part

    def distinct(self, system: System) -> float:
        return len(self.indices) * np.floor_divide(self.images.shape[1:], system.shape).prod()

    def sample(self, count: int, system: System, rng: np.random.Generator) -> Tensor:
        (rows, columns), crops = system.shape, np.empty((count, *system.shape), np.float32)
        corners = rng.integers(
            np.subtract(self.images.shape[1:], system.shape) + 1, size=(count, 2)
        )
        chosen = rng.choice(self.indices, count)
        size = max(1, 2**22 // math.prod(self.images.shape[1:]))
        for start in range(0, count, size):
            for i, image in enumerate(self.images[chosen[start : start + size]], start):
                top, left = corners[i]
                crops[i] = image[top : top + rows, left : left + columns]
        return torch.from_numpy(crops)
