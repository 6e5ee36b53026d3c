"""Tasks: what there is to detect and estimate, and where the images come from."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import InputError
from eroc_lightning.inference.grid import Grid
from eroc_lightning.measurement.processing import Processing
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.signals import Signal
from eroc_lightning.seeds import stream
from eroc_lightning.tasks.symmetry import Symmetry

_PIXELS_PER_BLOCK = 2**20


class Cases(NamedTuple):
    """Images (N, H, W), `present` (N) and `theta` (N, D; NaN where absent).

    A simulator also knows `residual` (N, H, W): the image before processing, less its true
    background. It supervises training and is never shown to an observer.
    """

    images: Tensor
    present: Tensor
    theta: Tensor
    residual: Tensor | None = None

    @classmethod
    def join(cls, blocks: Sequence["Cases"]) -> "Cases":
        """All the blocks' cases, without their residuals."""
        images, present, theta, _ = zip(*blocks, strict=True)
        return cls(torch.cat(images), torch.cat(present), torch.cat(theta))

    def split(self, size: int) -> list["Cases"]:
        pieces = (part.split(size) for part in self if part is not None)
        return [Cases(*piece) for piece in zip(*pieces, strict=True)]


class Task(ABC):
    """A detection-estimation task. H0: g = b + n. H1: g = b + s(θ) + n."""

    system: System
    signal: Signal
    process: Processing | None
    cells: Mapping[str, int | None]

    @property
    def knows_truth(self) -> bool:
        """Whether every present case comes with its θ."""
        return True

    @abstractmethod
    def draw(self, absent: int, present: int, rng: np.random.Generator, split: str) -> Cases:
        """Absent cases, then present ones, from the "train", "validation" or "test" split."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """What must match for a trained network to belong to this task, setting by setting."""

    @abstractmethod
    def noise_level(self) -> float:
        """A typical pixel's noise, as a standard deviation. It sets the grid's resolution."""

    def cases(self, split: str, present: bool, count: int, seed: int) -> Iterator[Cases]:
        """Blocks of `count` distinct cases of one class, or of as many as the split has."""
        for index, size in enumerate(self.block_sizes(count)):
            rng = stream(seed, "cases", split, present, index)
            yield self.draw(0 if present else size, size if present else 0, rng, split)

    def examples(self, count: int, seed: int, present: bool = False) -> Iterator[Tensor]:
        """Blocks of training images, from which observers learn the task's statistics."""
        return (block.images for block in self.cases("train", present, count, seed))

    def available(self, split: str, present: bool) -> float:
        """How many distinct cases of one class the split has."""
        return math.inf

    def case_numbers(self, count: int) -> np.ndarray:
        """The names of the test cases, absent then present, when `count` of each are asked for."""
        return np.arange(2 * count)

    def folds(self, holdout: bool) -> list["Task"]:
        """Variants whose test splits together make the test set; one only, if `holdout`."""
        return [self]

    def notes(self, cases: int) -> list[str]:
        """What a reader of results on this many test cases should know."""
        return []

    def block_sizes(self, count: int) -> list[int]:
        size = max(1, _PIXELS_PER_BLOCK // self.system.pixels)
        return [min(size, count - start) for start in range(0, count, size)]

    def processed(self, images: Tensor) -> Tensor:
        return self.process(images) if self.process else images

    def unprocessed(self) -> "Task":
        plain = copy.copy(self)
        plain.process = None
        return plain

    def symmetries(self) -> list[Symmetry]:
        """Transformations that leave the whole task unchanged, the identity first."""
        return [Symmetry()]

    @cached_property
    def grid(self) -> Grid:
        return Grid.resolving(self.signal, self.system, self.noise_level(), self.cells)

    def _validate(self) -> None:
        for name, size in zip("yx", self.system.shape, strict=True):
            centre = self.signal.parameters[name].mean
            if not 0 <= centre <= size:
                raise InputError(
                    f"task.signal.location has {name} around {centre:g}, outside the image "
                    f"(0 to {size}); give (x, y) in pixels from the top-left corner"
                )
        if self.process is not None and not isinstance(self.process, Processing):
            self.process = Processing(self.process)
