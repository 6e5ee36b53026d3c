"""Tasks: what there is to detect and estimate, and where the images come from."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import InputError
from eroc_lightning.imaging.backgrounds import Background
from eroc_lightning.imaging.grid import Grid
from eroc_lightning.imaging.identity import describe
from eroc_lightning.imaging.noise import Noise
from eroc_lightning.imaging.processing import Processing
from eroc_lightning.imaging.seeds import stream
from eroc_lightning.imaging.signals import Signal
from eroc_lightning.imaging.symmetry import Symmetry, signal_symmetries
from eroc_lightning.imaging.system import System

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


@dataclass(eq=False)
class SimulatedTask(Task):
    """A task whose images are simulated: background, signal, noise, then any processing."""

    system: System
    signal: Signal
    background: Background
    noise: Noise
    process: Processing | Callable[..., Any] | None = None  # type: ignore[assignment]
    cells: Mapping[str, int | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.background.check(self.system)
        self._validate()

    def backgrounds(self, count: int, rng: np.random.Generator, split: str) -> Tensor:
        images = torch.as_tensor(self.background.split(split).sample(count, self.system, rng))
        if images.shape != (count, *self.system.shape) or not images.sum().isfinite():
            raise InputError(
                f"task.background gave {tuple(images.shape)} images or non-finite pixels; its "
                f"sample() must return finite values of shape {(count, *self.system.shape)}"
            )
        return images.float()

    def draw(self, absent: int, present: int, rng: np.random.Generator, split: str) -> Cases:
        # A stream each, so that systems compared under one seed share whatever they can.
        for_background, for_signal, for_noise = rng.spawn(3)
        backgrounds = self.backgrounds(absent + present, for_background, split)
        return self.measure(backgrounds, self.signal.sample(present, for_signal), for_noise)

    def measure(self, backgrounds: Tensor, theta: Tensor, rng: np.random.Generator) -> Cases:
        """Add signals θ (n, D) to the last n of the backgrounds (N, H, W), then noise."""
        absent = len(backgrounds) - len(theta)
        clean = backgrounds.clone()
        clean[absent:] += self.signal.render(self.system, theta)
        raw = self.noise.apply(clean, rng)
        truth = torch.cat([theta.new_full((absent, theta.shape[1]), torch.nan), theta])
        residual = raw - backgrounds
        return Cases(self.processed(raw), torch.arange(len(raw)) >= absent, truth, residual)

    def noise_level(self) -> float:
        sample = self.backgrounds(16, stream(0, "noise level"), "train")
        self.noise.apply(sample, stream(0, "noise level"))  # refuses a mean that it cannot have
        return self.noise.variance(sample).median().sqrt().item()

    def symmetries(self) -> list[Symmetry]:
        if self.background.symmetric and not self.process:
            return signal_symmetries(self.signal, self.system.shape)
        return super().symmetries()

    def notes(self, cases: int) -> list[str]:
        distinct = self.background.split("test").distinct(self.system)
        if distinct >= cases:
            return []
        return [
            f"The {cases} test cases reuse about {distinct:.0f} distinct backgrounds, so the "
            "intervals leave out much of the variation between backgrounds."
        ]

    def identity(self) -> dict[str, Any]:
        parts = ("system", "signal", "background", "noise", "process")
        return {part: describe(getattr(self, part)) for part in parts}
