"""Tasks: what there is to detect and estimate, and where the images come from."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import InputError, SettingError, settings_under
from eroc_lightning.identity import describe
from eroc_lightning.inference.grid import Grid
from eroc_lightning.inference.hypotheses import Hypotheses
from eroc_lightning.measurement.processing import Processing
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.backgrounds import images_in_a_block
from eroc_lightning.objects.signals import Signal
from eroc_lightning.seeds import stream
from eroc_lightning.tasks.cases import Cases
from eroc_lightning.tasks.response import Geometry, mean_response, stage_gain
from eroc_lightning.tasks.symmetry import Symmetry

_COARSEST_GRID = 2.5
_SHOWN = 5  # values of a parameter


class Task(ABC):
    """A detection-estimation task. H0: g = H·b + n. H1: g = H·(b + s(θ)) + n.

    With a `rival` signal r, H0 is g = H·(b + r(φ)) + n. Its parameters φ are never estimated.
    Observers read images of `image_shape`, which are g after any processing.
    """

    system: System
    signal: Signal
    rival: Signal | None = None
    process: Processing | None
    cells: Mapping[str, int | None]
    image_shape: tuple[int, ...]
    _resampling: Geometry | None = None

    def offer(self, name: str) -> Any:
        """What only some tasks have, or None.

        A task that simulates its images offers its "acquisition", and its background as
        "gaussian", "lumps" or "latent" if that describes it. One of finished images offers the
        "nominal" signal that the user expects, and the "fitted" one that its images show.
        """
        return None

    @property
    def signals(self) -> list[Signal]:
        """The signal, then any rival."""
        return [self.signal] if self.rival is None else [self.signal, self.rival]

    @property
    def named_signals(self) -> dict[str, Signal]:
        return dict(zip(("signal", "rival"), self.signals, strict=False))

    @property
    def detections(self) -> list[Self]:
        """For each of the `signals`, the task of telling it from nothing."""
        if self.rival is None:
            return [self]
        kept = {"rival": None, "rival_grid": None, "geometry": self.geometry}
        pairs = zip(self.signals, self.hypotheses.grids, strict=True)
        return [Task.variant(self, signal=signal, grid=grid, **kept) for signal, grid in pairs]

    @cached_property
    def mean_rival(self) -> Tensor:
        """The mean of r(φ) over its prior, (H, W); zero if there is no rival."""
        rival, system = self.rival, self.system
        if rival is None:
            return torch.zeros(system.shape)
        count = min(4096, max(64, 2**24 // system.pixels)) if rival.names else 1
        blocks = rival.sample(count, stream(0, "mean rival")).split(self.block_sizes(count))
        return torch.stack([rival.render(system, block).sum(0) for block in blocks]).sum(0) / count

    @property
    def knows_truth(self) -> bool:
        """Whether every present case comes with its θ."""
        return True

    @property
    def raw_shape(self) -> tuple[int, ...]:
        return self.system.shape

    @property
    def transforms(self) -> bool:
        """Whether something between the object and the observer changes the signal."""
        return self.process is not None

    @property
    def may_move(self) -> bool:
        """Whether the observer's image may be shifted, flipped or resized."""
        return self.transforms

    @abstractmethod
    def draw(self, absent: int, present: int, rng: np.random.Generator, split: str) -> Cases:
        """Absent cases, then present ones, from the "train", "validation" or "test" split."""

    @abstractmethod
    def responses(self, signals: Tensor, rng: np.random.Generator) -> Tensor:
        """How signals (N, H, W) change N absent training images, with the noise held fixed."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """What must match for a trained network to belong to this task, setting by setting."""

    @abstractmethod
    def noise_level(self) -> float:
        """A typical datum's noise, as a standard deviation."""

    @abstractmethod
    def information(self, changes: Tensor) -> Tensor:
        """At most what d′² small changes (N, H, W) have: (N). It sets the grid's resolution."""

    def cases(self, split: str, present: bool, count: int, seed: int) -> Iterator[Cases]:
        """Blocks of `count` distinct cases of one class, or of as many as the split has."""
        for index, size in enumerate(self.block_sizes(count)):
            rng = stream(seed, "cases", split, present, index)
            yield self.draw(0 if present else size, size if present else 0, rng, split)

    def examples(self, count: int, seed: int, present: bool = False) -> Iterator[Tensor]:
        """Blocks of training images, from which observers learn the task's statistics."""
        return (block.images for block in self.cases("train", present, count, seed))

    def expected(self, signals: Tensor, seed: int) -> Tensor:
        """The mean change in the observer's image for each unit-amplitude signal (M, H, W)."""
        if not self.transforms:
            return signals
        return mean_response(self.responses, signals, self.signal, self.geometry, seed)

    def transfer(self, seed: int) -> Tensor:
        """The mean gain with which each cosine coefficient of the signal reaches the observer."""
        if not self.transforms:
            return torch.ones(self.image_shape)
        return stage_gain(self.responses, self.signal, self.system, self.geometry, seed)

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
        signals = self.named_signals.items()
        notes = [f"task.{name}: {note}" for name, signal in signals for note in signal.notes()]
        if self.rival is None:
            return notes
        notes.append(f"The absent images hold the rival, with {self.rival.settings()}.")
        if describe(self.rival) == describe(self.signal):
            notes.append("The rival equals the signal, so observers must guess; set task.rival.*.")
        return notes

    def shown(self) -> dict[str, np.ndarray]:
        """Arrays for a reader to check: a typical "signal" and "rival" if there is a rival, their
        images "across" the prior of each random parameter of their shapes, and any measured parts
        of the system as the study uses them."""
        shown: dict[str, np.ndarray] = {}
        rows = {}
        for role, own in self.named_signals.items():
            shown |= {role: own.typical(self.system).numpy()} if self.rival else {}
            for name, prior in own.priors.items():
                if name in own.shape_names:
                    values = prior.mean + prior.std * 3**0.5 * torch.linspace(-1, 1, _SHOWN)
                    values = values.clamp(*prior.bounds)
                    images = [
                        own.typical_with(self.system, {name: v}).numpy() for v in values.tolist()
                    ]
                    rows[name if role == "signal" else f"{role} {name}"] = values.numpy(), images
        if rows:
            every, pictures = (np.array(part) for part in zip(*rows.values(), strict=True))
            shown |= {"across": pictures, "across_names": np.array([*rows]), "across_values": every}
        return shown

    def warnings(self) -> list[str]:
        """What may make every observer's result wrong."""
        if self.process is None or self.process.repeatable:
            return []
        return [
            "task.process gave two results for one image and one seed, so it has randomness or "
            "memory of its own. If it remembers earlier images, the areas are not valid."
        ]

    def grid_warnings(self, grid: Grid, rival_grid: Grid | None = None) -> list[str]:
        """If the signal's `grid` is too coarse, or the rival's, which by default is the task's."""
        pairs = zip(self.signals, (grid, rival_grid or self.rival_grid or grid), strict=False)
        coarseness = max(g.coarseness(s, self.system, self._least_information) for s, g in pairs)
        if not coarseness > _COARSEST_GRID:
            return []
        return [
            f"the grid's cells are up to {coarseness:.1f} posterior standard deviations wide, so "
            "log Λ and θ̂ are approximate. Raise task.cells.*."
        ]

    def _least_information(self, changes: Tensor) -> Tensor:
        return self.information(changes)

    def block_sizes(self, count: int) -> list[int]:
        size = images_in_a_block(self.system)
        return [min(size, count - start) for start in range(0, count, size)]

    def processed(
        self,
        raw: Tensor | None = None,
        seeds: np.ndarray | None = None,
        *,
        images: Tensor | None = None,
    ) -> Tensor:
        """What observers read of raw data (N, ...), which may also be given as `images`.

        A random stage takes a seed for each case.
        """
        if (raw := images if raw is None else raw) is None:
            raise TypeError("processed() needs the raw data")
        images = self.process(raw, seeds) if self.process else self._as_images(raw)
        return self._resampling.to_system(images) if self._resampling else images

    def _as_images(self, raw: Tensor) -> Tensor:
        return raw

    def variant(self, **changes: Any) -> Self:
        """A copy with other attributes, which keeps nothing computed from the old ones."""
        other = copy.copy(self)
        for name in list(vars(other)):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(other, name)
        vars(other).update(changes)
        return other

    def unprocessed(self) -> Self:
        return self.variant(process=None, image_shape=self.system.shape, _resampling=None)

    @cached_property
    def aligned(self) -> Self:
        """The task with its images resampled onto the system's pixels, as networks read them."""
        if self.image_shape == self.system.shape:
            return self
        shape = self.system.shape
        grids = {"grid": self.grid, "rival_grid": self.rival_grid}
        return self.variant(_resampling=self.geometry, image_shape=shape, **grids)

    def symmetries(self) -> list[Symmetry]:
        """Transformations that leave the whole task unchanged, the identity first."""
        return [Symmetry()]

    @cached_property
    def geometry(self) -> Geometry:
        if not self.may_move:
            return Geometry.resizing(self.system.shape, self.image_shape)
        return Geometry.measured(self.responses, self.signal, self.system, self.image_shape)

    @property
    def signal_extent(self) -> float:
        """The standard deviation of a typical signal, in pixels of the observer's image."""
        width = self.signal.widths(self.system).typical
        return self.signal.extent(self.system, width) * self.geometry.zoom

    @cached_property
    def grid(self) -> Grid:
        return self._grid_of(self.signal, self.rival)

    @cached_property
    def rival_grid(self) -> Grid | None:
        try:
            return None if self.rival is None else self._grid_of(self.rival, self.signal)
        except InputError as error:
            raise InputError(f"task.rival: {error}") from None

    @property
    def hypotheses(self) -> Hypotheses:
        return Hypotheses(self.grid, self.rival_grid)

    def _grid_of(self, signal: Signal, other: Signal | None) -> Grid:
        """`cells` serves both signals, so it may name what is random in the `other` alone."""
        theirs = set(other.names if other else ()) - set(signal.names)
        chosen = {name: count for name, count in self.cells.items() if name not in theirs}
        return Grid.resolving(signal, self.system, self.information, chosen)

    def _placed(self, signal: Signal) -> Signal:
        signal = signal.within(self.system)
        for name, size in zip(self.system.axes, self.system.shape, strict=True):
            centre = signal.parameters[name].mean
            if not 0 <= centre <= size:
                order = ", ".join(self.system.axes[::-1])
                raise SettingError(
                    "location",
                    f"has {name} around {centre:g}, outside the image (0 to {size}); give "
                    f"({order}) in pixels from the top-left corner",
                )
        return signal

    def _sought(self) -> str:
        """What there is to find, in words."""
        sought = f"{self.signal} ({self.signal.settings()})"
        return f"{sought} rather than its rival ({self.rival})" if self.rival else sought

    def _validate(self) -> None:
        if self.signal.is_nothing:
            raise InputError("task.signal.amplitude is 0, which leaves nothing to detect; raise it")
        with settings_under("task.signal."):
            self.signal = self._placed(self.signal)
        if self.rival is not None:
            if not isinstance(self.rival, Signal):
                raise InputError(f"task.rival is {self.rival!r}; give a signal, or None")
            with settings_under("task.rival."):
                self.rival = None if self.rival.is_nothing else self._placed(self.rival)
        self.image_shape = self.system.shape
        if self.process is not None:
            given: Any = self.process
            self.process = Processing(given.function if isinstance(given, Processing) else given)
            self.process.expect(len(self.system.shape))
