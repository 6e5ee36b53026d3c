"""The user's own images as backgrounds."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import InputError, SettingError
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.backgrounds import Background
from eroc_lightning.objects.splits import divide, group_numbers
from eroc_lightning.storage import Stack, content_key


def fingerprint(stack: Stack) -> str:
    """A digest of the images, whatever their file's format; of a sample, if they are many."""
    count = max(32, 2**24 // math.prod(stack.shape[1:]))
    index = np.unique(np.linspace(0, len(stack) - 1, count).astype(int))
    return content_key(list(stack.shape), np.asarray(stack[index], dtype=np.float64))


class StoredBackground(Background):
    """Backgrounds from a stack (N, H′, W′), cropped at random to the system's shape.

    Whole images are divided between training, validation and test before any cropping.
    `groups` says which share a patient: the length of a run, or a name for each image.
    """

    def __init__(
        self, images: Stack, shares: tuple[float, ...] = (0.6, 0.1, 0.3), groups: Any = None
    ) -> None:
        self.images, self.groups = images, group_numbers(groups, (len(images),))
        parts = divide(self.groups.max(initial=-1) + 1, shares).items()
        self.parts = {name: np.flatnonzero(np.isin(self.groups, part)) for name, part in parts}
        self.notes = list(getattr(images, "notes", []))
        self.indices = np.arange(len(images))
        if len(self.parts["train"]) == 0:
            raise SettingError(
                "images",
                f"holds {len(set(self.groups))} backgrounds or patients, too few to give training, "
                "validation and test their own; supply more",
            )

    def identity(self) -> dict[str, Any]:
        own = {"images": fingerprint(self.images), "parts": [len(p) for p in self.parts.values()]}
        grouped = self.groups[-1] + 1 < len(self.groups)
        return own | ({"groups": self.groups} if grouped else {})

    def __str__(self) -> str:
        return f"{len(self.images)} stored backgrounds"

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
        return len(np.unique(self.groups[self.indices]))

    def sample(self, count: int, system: System, rng: np.random.Generator) -> Tensor:
        return self.sample_with_groups(count, system, rng)[0]

    def sample_with_groups(
        self, count: int, system: System, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """Crops (count, H, W), and the patient or source image of each (count)."""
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
        return torch.from_numpy(crops), torch.from_numpy(self.groups[chosen])
