"""The cache of finished chunks: the results of blind chains, and the bracket's paths.

A chunk is an .npz file. It holds some tensors in order, and last the seconds that they took.
"""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.chunks import at_once, reused
from eroc_lightning.storage import atomic, read_cached
from eroc_lightning.tasks.base import Task

Shape = tuple[int | str, ...]
"""A name stands for any length, which is the same wherever that name appears."""


def key_parts(task: Task, seed: int, describe: Callable[[Any], Any]) -> tuple[Any, ...]:
    """What every chunk depends on. Chains read the raw data, so a later stage does not count."""
    return describe(task) | {"process": None}, task.hypotheses.cells, seed


def cached(
    path: Path | None, shapes: Sequence[Shape], make: Callable[[], Sequence[Tensor]]
) -> tuple[Sequence[Tensor], float]:
    """The tensors in `path`, and the seconds that this saves. If the file is missing, damaged or
    not of these `shapes`, they come from `make` and are stored there."""
    if path and (found := read_cached(path, partial(_read, shapes=[*shapes, ()]))):
        reused()
        return found[:-1], float(found[-1])
    start, tensors = time.perf_counter(), make()
    if path:
        seconds = (time.perf_counter() - start) / at_once()
        with atomic(path) as name:
            np.savez(name, *(tensor.numpy() for tensor in tensors), seconds)
    return tensors, 0.0


def _read(path: Path, shapes: Sequence[Shape]) -> list[Tensor]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        tensors = [torch.from_numpy(arrays[f"arr_{index}"]) for index in range(len(arrays))]
    lengths: dict[str, int] = {}
    for tensor, shape in zip(tensors, shapes, strict=True):
        for found, wanted in zip(tensor.shape, shape, strict=True):
            if found != (lengths.setdefault(wanted, found) if isinstance(wanted, str) else wanted):
                raise ValueError(f"an array has the shape {tuple(tensor.shape)}, not {shape}")
    return tensors
