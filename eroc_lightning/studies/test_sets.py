"""Test sets: read from the user's .npz, or drawn from a task and kept on disk."""

import math
import shutil
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch

from eroc_lightning.errors import InputError, SettingError, require_memory
from eroc_lightning.images.arrays import npz_shapes
from eroc_lightning.images.stacks import reading
from eroc_lightning.objects.splits import group_numbers
from eroc_lightning.progress import progress
from eroc_lightning.seeds import stream
from eroc_lightning.storage import DiskArray, Stack, content_key
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.cases import Cases

_BYTES_A_CASE = 200  # at the least: its truth, and one observer's answers


@dataclass(frozen=True)
class Derived:
    """A stack that is computed, a block at a time, when it is indexed. It may be a part of a
    `whole` of so many cases."""

    shape: tuple[int, ...]
    compute: Callable[[Any], np.ndarray]
    whole: int | None = None

    @classmethod
    def part(cls, stack: Stack, rows: np.ndarray, whole: int | None = None) -> "Derived":
        return cls((len(rows), *stack.shape[1:]), lambda index: stack[rows[index]], whole)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.compute(index)


@dataclass(frozen=True)
class TestSet:
    """`images` (N, H, W), `present` (N), `theta` (N, D), and each case's number and `group` (N).

    `others` holds the "raw" data and their noiseless "background", where they are needed. A
    simulated set was `drawn` with so many cases of each class, and may have its `first` few of each
    rated before the rest.
    """

    images: Stack
    present: np.ndarray
    theta: np.ndarray
    case: np.ndarray
    group: np.ndarray | None = None
    others: dict[str, Stack] = field(default_factory=dict)
    drawn: int = 0
    first: int = 0
    rated: dict[int, Any] = field(default_factory=dict, init=False)
    """What each observer, by its `id`, has made of these cases."""

    @cached_property
    def blocks(self) -> list["TestSet"]:
        """The first cases and the rest, or else all the cases together."""
        if self.first in (0, self.present.sum()):
            return [self]
        number = np.where(self.present, self.present.cumsum(), (~self.present).cumsum())
        early = number <= self.first
        return [self._part(np.flatnonzero(early), self.first), self._part(np.flatnonzero(~early))]

    def _part(self, rows: np.ndarray, first: int = 0) -> "TestSet":
        stacks = self.others | {"images": self.images}
        own: Any = {name: Derived.part(s, rows, len(self.case)) for name, s in stacks.items()}
        truth = self.present[rows], self.theta[rows], self.case[rows]
        group = None if self.group is None else self.group[rows]
        return TestSet(own.pop("images"), *truth, group, own, self.drawn, first)

    @cached_property
    def digest(self) -> str:
        raw = self.others.get("raw", self.images)
        blocks = (np.asarray(raw[i : i + 64]) for i in range(0, len(self.case), 64))
        return content_key(self.case, [content_key(block) for block in blocks])

    def view(self, reads: str, task: Task) -> Stack:
        """What an observer `reads` under its own task, which may lack the study's stage."""
        raw = self.others.get("raw", self.images)
        if reads == "raw and background":
            mean, shape = self.others["background"], (len(raw), 2, *raw.shape[1:])
            return Derived(shape, lambda i: np.stack([raw[i], mean[i]], 1))
        if reads == "raw":
            return raw
        if task.process or raw is self.images:
            return self.images
        shape = (len(raw), *task.image_shape)
        return Derived(shape, lambda i: task.processed(torch.as_tensor(raw[i])).numpy())


def _require_room(task: Task, size: int, others: int, path: Path | None) -> None:
    values = math.prod(task.image_shape) + others * math.prod(task.raw_shape)
    images = 2 * size * values * 4  # bytes, of both classes in float32
    require_memory(2 * size * _BYTES_A_CASE + (0 if path else images), test_size=size)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        for earlier in path.parent.glob(f"{path.stem}-*.npy"):  # drawn before a stop
            earlier.unlink()
        if 0 < (free := shutil.disk_usage(path.parent).free) < images:  # 0: it may not know
            need = f"{images / 1e9:,.1f} GB in {path.parent}, which has {free / 1e9:,.1f} free"
            raise SettingError("test_size", f"is {size}, which needs {need}; lower it")


def draw_test_set(
    task: Task, size: int, seed: int, path: Path | None = None, others: Collection[str] = ()
) -> TestSet:
    """`size` cases of each class, or the task's own. The images stay at `path`, or in memory."""
    names = ("images", *others)
    if task.offer("acquisition"):  # finished images are as many as they are
        _require_room(task, size, len(others), path)
    case = task.case_numbers(size)
    # Filled in place: small tensors kept from every block would pin the heap, and it would grow.
    present, group = np.empty(len(case), bool), np.empty(len(case), np.int64)
    theta, done = np.empty((len(case), len(task.signal.names))), 0
    paths = {name: path.with_stem(f"{path.stem}-{name}") for name in names} if path else {}
    held: dict[str, list[np.ndarray]] = {name: [] for name in names if name not in paths}

    def part(cases: Cases, name: str) -> torch.Tensor:
        if name == "background":
            return task.offer("acquisition").forward(cases.origin.background)
        return cases.images if name == "images" else cases.origin.raw

    with ExitStack() as files, progress("test images", total=len(case)) as bar:
        writers = {name: parts.append for name, parts in held.items()} | {
            n: files.enter_context(DiskArray.writing(p, len(case))) for n, p in paths.items()
        }
        for cases in chain(*(task.cases("test", c, size, seed) for c in (False, True))):
            for name, write in writers.items():
                write(part(cases, name).numpy())
            rows = slice(done, done := done + len(cases.images))
            present[rows], theta[rows] = cases.present.numpy(), cases.theta.numpy()
            if (own := cases.origin.group) is not None:
                group[rows] = own.numpy()
            bar.update(len(cases.images))
    stacks: dict[str, Stack] = {name: DiskArray(file) for name, file in paths.items()}
    stacks |= {name: np.concatenate(parts) for name, parts in held.items()}
    groups = None if own is None else group
    return TestSet(stacks.pop("images"), present, theta, case, groups, stacks, size)


def read_test_set(path: Path, task: Task, seed: int = 0) -> TestSet:
    """Read and check the raw `images`, `present`, `theta` and any `group`, then process them."""

    def refuse(problem: str) -> InputError:
        return InputError(f"test_set {path}: {problem}")

    if not path.is_file():
        raise refuse("no such file; give an .npz with images, present and theta")
    names, acquisition = task.signal.names, task.offer("acquisition")
    is_complex = acquisition and acquisition.is_complex
    with reading(path):
        shapes = npz_shapes(path)
        key = "data" if "data" in shapes and "images" not in shapes else "images"
        needed = {key, "present", "theta"} if names else {key, "present"}
        if missing := needed - set(shapes):
            raise refuse(f"lacks {', '.join(sorted(missing))}; save images, present and theta")
        with np.load(path, allow_pickle=False) as file:
            raw, present = file[key], file["present"].squeeze()
            theta = file["theta"] if names else np.empty((present.size, 0))
            group = file["group"].squeeze() if "group" in shapes else None
    if is_complex and raw.dtype.kind != "c":
        raise refuse("images must hold the operator's raw data, which are complex")
    if {"f" if is_complex else raw.dtype.kind, present.dtype.kind, theta.dtype.kind} - set("biuf"):
        raise refuse("images, present and theta must hold real numbers")
    if raw.shape[1:] != task.raw_shape:
        raise refuse(
            f"images is {raw.shape}, but the task needs (N, {str(task.raw_shape)[1:]}; "
            "change task.system.shape or the file"
        )
    count, theta = len(raw), theta[:, None] if theta.ndim == 1 else theta
    if present.shape != (count,) or not np.isin(present, (0, 1)).all() or len(set(present)) < 2:
        raise refuse(f"present must hold {count} values of 0 or 1, with both classes")
    present = present.astype(bool)
    if theta.shape != (count, len(names)) or not np.isfinite(theta[present]).all():
        raise refuse(
            f"theta is {theta.shape} or has gaps; give ({count}, {len(names)}) with "
            f"{', '.join(names)} for every present image"
        )
    if group is not None and group.shape != (count,):
        raise refuse(f"group must hold {count} names")
    for index, image in enumerate(raw):
        if not np.isfinite(image).all():
            raise refuse(f"image {index} has NaN or infinite pixels; repair or remove it")
    if problem := task.signal.implausible(theta[present]):
        raise refuse(f"theta {problem}; order its columns as {', '.join(names)}")
    images, others = raw, {}
    if task.transforms:
        others["raw"] = raw = raw.astype(np.complex64 if is_complex else np.float32, copy=False)
        seeds = stream(seed, "stage").integers(2**32, size=count)
        blocks = (slice(start, start + 64) for start in range(0, count, 64))
        images = torch.cat(
            [task.processed(torch.from_numpy(raw[b]), seeds[b]) for b in blocks]
        ).numpy()
    theta = np.where(present[:, None], theta, np.nan)
    group = None if group is None else group_numbers(group, (count,))
    return TestSet(images, present, theta, np.arange(count), group, others)
