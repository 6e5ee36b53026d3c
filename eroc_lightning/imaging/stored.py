"""The user's own images: as backgrounds for a simulated signal, or as finished cases."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import InputError, SettingError, is_number, require_count
from eroc_lightning.imaging.backgrounds import Background
from eroc_lightning.imaging.identity import describe
from eroc_lightning.imaging.signals import Signal
from eroc_lightning.imaging.system import System
from eroc_lightning.imaging.task import Cases, Task
from eroc_lightning.storage import Stack, content_key

SPLITS = ("train", "validation", "test")
DEFAULT_FOLDS = 5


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


class StackTask(Task):
    """Finished absent (M, H, W) and present (N, H, W) images, with true `theta` (N, D).

    `signal` describes what the observers should expect. Observers that learn are
    cross-validated over `folds` runs of consecutive images; networks, and `folds` = 1, use one
    split by `shares`. Cases are numbered through the absent stack, then the present one.
    """

    def __init__(
        self,
        absent: Stack,
        present: Stack,
        signal: Signal,
        system: System | None = None,
        theta: np.ndarray | None = None,
        folds: int | None = None,
        shares: tuple[float, ...] = (0.5, 0.1, 0.4),
        process: Callable[..., Any] | None = None,
        cells: Mapping[str, int | None] | None = None,
    ) -> None:
        self.stacks, self.signal, self.fold_count = (absent, present), signal, folds
        self.system = system or System(absent.shape[1:])  # type: ignore[arg-type]
        self.process, self.cells = process, cells or {}  # type: ignore[assignment]
        if not tuple(absent.shape[1:]) == tuple(present.shape[1:]) == self.system.shape:
            raise InputError(
                f"task.absent has images {absent.shape[1:]}, task.present {present.shape[1:]} and "
                f"task.system.shape is {self.system.shape}; they must be equal (see task.roi)"
            )
        if folds is not None:
            require_count(1, folds=folds)
        self.theta = self._checked_truth(theta)
        self.parts = [divide(len(stack), shares) for stack in self.stacks]
        self._validate()

    def _checked_truth(self, theta: np.ndarray | None) -> Tensor:
        shape = (len(self.stacks[1]), len(self.signal.names))
        theta = np.empty((shape[0], 0)) if theta is None else np.asarray(theta, dtype=float)
        if theta.shape[-1] == 0:
            return torch.full(shape, torch.nan)
        if theta.shape != shape or not np.isfinite(theta).all():
            raise SettingError(
                "theta",
                f"has shape {theta.shape} or gaps; give {', '.join(self.signal.names)} for each "
                f"of the {shape[0]} present images",
            )
        if problem := self.signal.implausible(theta):
            raise SettingError("theta", f"{problem}; count pixels from the corner of any task.roi")
        return torch.from_numpy(theta).float()

    @property
    def knows_truth(self) -> bool:
        return not self.theta.isnan().any()

    def folds(self, holdout: bool) -> list[Task]:
        if holdout and (self.fold_count or 1) > 1:
            raise InputError("task.folds would train every network once a fold; set it to 1")
        count = min(self.fold_count or DEFAULT_FOLDS, *map(len, self.stacks))
        if holdout or count == 1 == self.fold_count:
            return [self]
        tasks: list[Task] = []
        for fold in range(count):
            task, everything = copy.copy(self), [np.arange(len(stack)) for stack in self.stacks]
            tests = [np.array_split(indices, count)[fold] for indices in everything]
            task.parts = [
                {"train": np.setdiff1d(indices, test), "validation": test[:0], "test": test}
                for indices, test in zip(everything, tests, strict=True)
            ]
            tasks.append(task)
        return tasks

    def _read(self, present: bool, index: np.ndarray) -> Cases:
        # Double precision, so that a large constant offset costs no digits.
        images = torch.from_numpy(np.asarray(self.stacks[present][index], dtype=np.float64))
        theta = (
            self.theta[index]
            if present
            else torch.full((len(index), self.theta.shape[1]), torch.nan)
        )
        return Cases(self.processed(images), torch.full((len(index),), present), theta)

    def draw(self, absent: int, present: int, rng: np.random.Generator, split: str) -> Cases:
        first = self._read(False, rng.choice(self.parts[0][split], absent))
        second = self._read(True, rng.choice(self.parts[1][split], present))
        return Cases.join([first, second])

    def cases(self, split: str, present: bool, count: int, seed: int) -> Iterator[Cases]:
        index = self.parts[present][split][: None if split == "test" else count]
        for block in np.split(index, np.cumsum(self.block_sizes(len(index)))[:-1].astype(int)):
            yield self._read(present, block)

    def available(self, split: str, present: bool) -> float:
        return len(self.parts[present][split])

    def case_numbers(self, count: int) -> np.ndarray:
        return np.r_[self.parts[0]["test"], len(self.stacks[0]) + self.parts[1]["test"]]

    def noise_level(self) -> float:
        """From differences of neighbouring pixels, which cancel a smooth background."""
        image = np.asarray(self.stacks[0][np.arange(1)], dtype=np.float64)
        return float(np.diff(image).std() / math.sqrt(2)) or 1.0

    def notes(self, cases: int) -> list[str]:
        values = self.signal.parameters.items()
        expected = ", ".join(
            f"{n} {'random' if n in self.signal.names else p.mean}" for n, p in values
        )
        total = sum(map(len, self.stacks))
        notes = [f"The observers expected a {type(self.signal).__name__} with {expected}."]
        if cases < total:
            notes.append(f"{cases} of the {total} images were tested; the rest served to train.")
        return notes + self._amplitude_notes()

    def _amplitude_notes(self) -> list[str]:
        """Compare the expected signal's strength with a least-squares fit to the images."""
        count = min(200, *map(len, self.stacks), max(8, 2**23 // self.system.pixels))
        if count < 3 or not self.knows_truth:
            return []
        absent, present = (
            torch.from_numpy(np.asarray(s[np.arange(count)], float)) for s in self.stacks
        )
        signals = self.signal.render(self.system, self.theta[:count].double())
        ratios = ((present - absent) * signals).sum((1, 2)) / signals.square().sum((1, 2)).mean()
        ratio, margin = ratios.mean().item(), 3 * ratios.std().item() / math.sqrt(count)
        if ratio + margin >= 0.5 and ratio - margin <= 2:
            return []
        harm = "misleads observers that scan" if self.signal.names else "matters only in its sign"
        return [
            f"The images' signal is about {ratio:.3g} times the expected one. Check task.signal: "
            f"a wrong amplitude {harm}, and a wrong place or width lowers the areas."
        ]

    def identity(self) -> dict[str, Any]:
        parts = {name: describe(getattr(self, name)) for name in ("system", "signal", "process")}
        sizes = [[len(part[split]) for split in SPLITS] for part in self.parts]
        absent, present = map(fingerprint, self.stacks)
        truth = describe(self.theta.nan_to_num())
        return parts | {"absent": absent, "present": present, "theta": truth, "shares": sizes}
