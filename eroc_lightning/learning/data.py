"""The IterableDataset of simulated batches, and the DataLoader that serves it."""

import signal
import traceback
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, Dataset, IterableDataset, get_worker_info

from eroc_lightning.learning.lanes import one_ahead
from eroc_lightning.measurement.axes import image_axes
from eroc_lightning.progress import progress
from eroc_lightning.seeds import stream
from eroc_lightning.storage import DiskArray, content_key
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.cases import Cases
from eroc_lightning.tasks.simulated import SimulatedTask

POOL_FORMAT = 1
_COARSE_SIDE = 8
_LEAST_WEIGHT = 0.05
_STOPS = (signal.SIGINT, signal.SIGTERM)


@dataclass(eq=False)
class Batches(IterableDataset):
    """Batches with the given indices, absent cases first; balanced, unless `selective`.

    A batch depends only on (seed, rank, index), so workers, ranks and resumed runs never
    repeat one another.
    """

    source: "Task | Pool"
    size: int
    seed: int
    rank: int
    indices: range
    selective: bool = False

    def __iter__(self) -> Iterator[Cases]:
        worker, size = get_worker_info(), self.size * (1 + self.selective)
        for index in self.indices[worker.id :: worker.num_workers] if worker else self.indices:
            rng = stream(self.seed, "train", self.rank, index)
            cases = self.source.draw(size, size, rng, "train")
            yield busiest_half(cases, rng) if self.selective else cases


class Pool:
    """`size` absent and `size` present noiseless images, for semi-online learning.

    The backgrounds are cached on disk under a key of their settings. Signals are cheap, so
    they are rendered, and noise is drawn, each time an image is used.
    """

    def __init__(
        self, task: SimulatedTask, size: int, augment: bool, seed: int, cache: Path
    ) -> None:
        self.task, self.size, self.augment = task, size, augment
        self.theta = task.signal.sample(size, stream(seed, "pool", "signals"))
        identity = task.identity()
        # A sample is part of the key, so that a change to the background's code shows too.
        sample = task.backgrounds(2, stream(seed, "pool", "sample"), "train").bfloat16().float()
        key = content_key(identity["system"], identity["background"], size, seed, sample.numpy())
        path = cache / f"pool-{POOL_FORMAT}-{key}.npy"
        if not path.exists():
            blocks = (
                task.backgrounds(count, stream(seed, "pool", index), "train").numpy()
                for index, count in enumerate(
                    progress("drawing the pool", task.block_sizes(2 * size))
                )
            )
            DiskArray.write(path, 2 * size, blocks)
        self.backgrounds = DiskArray(path)

    def draw(self, absent: int, present: int, rng: np.random.Generator, split: str) -> Cases:
        if self.augment:
            symmetries = self.task.symmetries()
            images = self.backgrounds[rng.integers(2 * self.size, size=absent + present)]
            backgrounds = symmetries[rng.integers(len(symmetries))].apply(torch.from_numpy(images))
            theta = self.task.signal.sample(present, rng)
        else:
            index = rng.integers(self.size, size=absent + present)
            theta = self.theta[index[absent:]]
            index[absent:] += self.size
            backgrounds = torch.from_numpy(self.backgrounds[index])
        return self.task.measure(backgrounds.contiguous(), theta, rng)


def busiest_half(cases: Cases, rng: np.random.Generator) -> Cases:
    """Half of the cases, at random, favouring images with much coarse structure.

    A network errs most on those. The choice depends on the images alone, so it leaves
    p(H1, θ | g) as it was, and the loss needs no weights.
    """
    pool = F.adaptive_avg_pool2d if cases.images.ndim == 3 else F.adaptive_avg_pool3d
    structure = pool(cases.images, _COARSE_SIDE).var(image_axes(cases.images))
    count = len(structure)
    weight = (structure.argsort().argsort().numpy() / count) ** 3 + _LEAST_WEIGHT
    chosen = rng.choice(count, count // 2, replace=False, p=weight / weight.sum())
    return cases.take(torch.from_numpy(np.sort(chosen)))


class Loader(DataLoader):
    """Schedulers signal every process of a job, and a worker's death raises an error in the
    training process, before it can save. So workers ignore the signals, and `close` ends them.
    With no workers, a thread may draw one batch `ahead`.
    """

    def __init__(self, batches: Dataset, workers: int, ahead: bool = False) -> None:
        super().__init__(batches, batch_size=None, num_workers=workers, worker_init_fn=_ignore)
        self.started: list[Generator[Cases, None, None]] = []
        self.ahead = ahead and not workers

    def __iter__(self) -> Any:
        self.started.append(self._batches())
        return self.started[-1]

    def _batches(self) -> Generator[Cases, None, None]:
        """torch ends the workers when nothing holds their iterator, so only this may hold it."""
        with _held_back():  # a new worker inherits this, until it ignores them
            batches = super().__iter__()
        try:
            yield from one_ahead(batches) if self.ahead else batches
        except Exception as error:
            del batches
            traceback.clear_frames(error.__traceback__)
            raise

    def close(self) -> None:
        while self.started:
            self.started.pop().close()


def _ignore(worker: int) -> None:
    for number in _STOPS:
        signal.signal(number, signal.SIG_IGN)


@contextmanager
def _held_back() -> Iterator[None]:
    if not hasattr(signal, "pthread_sigmask"):  # Windows
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
