"""The task of the user's finished images, where nothing is simulated."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import InputError, SettingError, require_count
from eroc_lightning.identity import describe
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.crops import SPLITS, divide, fingerprint
from eroc_lightning.objects.signals import Signal
from eroc_lightning.storage import Stack
from eroc_lightning.tasks.base import Cases, Task

DEFAULT_FOLDS = 5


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
