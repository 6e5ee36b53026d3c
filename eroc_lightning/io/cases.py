"""Test sets: read from the user's .npz, or drawn from a task and kept on disk."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from eroc_lightning.errors import InputError
from eroc_lightning.io.arrays import npz_shapes
from eroc_lightning.io.stacks import reading
from eroc_lightning.progress import progress
from eroc_lightning.storage import DiskArray, Stack, content_key
from eroc_lightning.tasks.base import Task


@dataclass(frozen=True)
class TestSet:
    """`images` (N, H, W), `present` (N), `theta` (N, D) and each case's number (N)."""

    images: Stack
    present: np.ndarray
    theta: np.ndarray
    case: np.ndarray

    @cached_property
    def digest(self) -> str:
        blocks = (np.asarray(self.images[i : i + 64]) for i in range(0, len(self.case), 64))
        return content_key(self.case, [content_key(block) for block in blocks])


def draw_test_set(task: Task, size: int, seed: int, path: Path) -> TestSet:
    """`size` cases of each class, or the task's own. The images stay at `path`, not in memory."""
    case, present, theta = task.case_numbers(size), [], []

    def blocks() -> Iterator[np.ndarray]:
        with progress("test images", total=len(case)) as bar:
            for cases in (
                b for label in (False, True) for b in task.cases("test", label, size, seed)
            ):
                present.append(cases.present.numpy())
                theta.append(cases.theta.double().numpy())
                bar.update(len(cases.images))
                yield cases.images.numpy()

    images = DiskArray.write(path, len(case), blocks())
    return TestSet(images, np.concatenate(present), np.concatenate(theta), case)


def read_test_set(path: Path, task: Task) -> TestSet:
    """Read and check `images`, `present` and `theta`, and apply the task's processing."""

    def refuse(problem: str) -> InputError:
        return InputError(f"test_set {path}: {problem}")

    if not path.is_file():
        raise refuse("no such file; give an .npz with images, present and theta")
    names = task.signal.names
    with reading(path):
        shapes = npz_shapes(path)
        if missing := {"images", "present", *["theta"] * bool(names)} - set(shapes):
            raise refuse(f"lacks {', '.join(sorted(missing))}; save images, present and theta")
        with np.load(path, allow_pickle=False) as file:
            images, present = file["images"], file["present"].squeeze()
            theta = file["theta"] if names else np.empty((present.size, 0))
    if {images.dtype.kind, present.dtype.kind, theta.dtype.kind} - set("biuf"):
        raise refuse("images, present and theta must hold real numbers")
    if images.shape[1:] != task.system.shape:
        raise refuse(
            f"images is {images.shape}, but the task needs (N, {str(task.system.shape)[1:]}; "
            "change task.system.shape or the file"
        )
    count, theta = len(images), theta[:, None] if theta.ndim == 1 else theta
    if present.shape != (count,) or not np.isin(present, (0, 1)).all() or len(set(present)) < 2:
        raise refuse(f"present must hold {count} values of 0 or 1, with both classes")
    present = present.astype(bool)
    if theta.shape != (count, len(names)) or not np.isfinite(theta[present]).all():
        raise refuse(
            f"theta is {theta.shape} or has gaps; give ({count}, {len(names)}) with "
            f"{', '.join(names)} for every present image"
        )
    for index, image in enumerate(images):
        if not np.isfinite(image).all():
            raise refuse(f"image {index} has NaN or infinite pixels; repair or remove it")
    if problem := task.signal.implausible(theta[present]):
        raise refuse(f"theta {problem}; order its columns as {', '.join(names)}")
    if task.process:
        images = task.process(torch.from_numpy(images.astype(np.float32))).numpy()
    return TestSet(images, present, np.where(present[:, None], theta, np.nan), np.arange(count))
