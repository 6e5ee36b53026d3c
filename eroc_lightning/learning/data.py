"""The LightningDataModule, its IterableDataset of simulated batches, and their DataLoader."""

import itertools
import math
import shutil
import signal
import sys
import traceback
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
import torch.nn.functional as F
from pytorch_lightning import LightningDataModule
from torch import Tensor, distributed
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from eroc_lightning.errors import InputError, require_count
from eroc_lightning.identity import is_ours
from eroc_lightning.learning.lanes import one_ahead
from eroc_lightning.learning.recipes import Recipe
from eroc_lightning.learning.settings import Training
from eroc_lightning.legacy.identity import cache_file
from eroc_lightning.measurement.axes import image_axes
from eroc_lightning.objects.backgrounds import Background
from eroc_lightning.progress import notify, progress
from eroc_lightning.seeds import stream
from eroc_lightning.storage import DiskArray, content_key, read_cached
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.cases import Cases
from eroc_lightning.tasks.simulated import SimulatedTask

POOL_FORMAT = 1
_COARSE_SIDE = 8
_LEAST_WEIGHT = 0.05
_STOPS = (signal.SIGINT, signal.SIGTERM)


class TaskData(LightningDataModule):
    """A task's images, for a model that you train in a Trainer of your own.

    A batch has `images` (N, H, W), `present` (N) and `theta` (N, D; NaN where absent), with the
    absent cases first. It also has the `raw` data, and if the task is simulated, `noiseless`: what
    `images` would be with no noise. Training batches never end, so give the Trainer `max_steps`.
    None of them holds a validation or a test image, so a `StackTask` needs `folds=1`.

    Args:
        task: Where the images come from.
        batch_size: The images of each class in a batch.
        seed: Fixes all the batches.
        validation_size: The images of each class that `val_dataloader` gives.
        workers: Processes that draw the training batches; 0 for none.

    Example:
        >>> import eroc_lightning as eroc
        >>> data = eroc.TaskData(eroc.load_lab("task=lumpy").task, batch_size=2)
        >>> batch = next(iter(data.train_dataloader()))
        >>> tuple(batch.noiseless.shape), batch.present.tolist()
        ((4, 64, 64), [False, False, True, True])
    """

    def __init__(
        self,
        task: Task,
        batch_size: int,
        seed: int = 0,
        validation_size: int = 500,
        workers: int = 0,
    ) -> None:
        super().__init__()
        require_count(1, batch_size=batch_size, validation_size=validation_size)
        require_count(0, seed=seed, workers=workers)
        self.task, self.batch_size, self.seed = task, batch_size, seed
        self.validation_size, self.validation_seed, self.workers = validation_size, seed, workers
        stage = getattr(task.process, "function", None)
        stage = getattr(stage, "func", stage)
        if workers and ("jax" in sys.modules or stage and not is_ours(stage)):
            notify("Batches are drawn with no workers, as your code may not survive their fork.")
            self.workers = 0

    def draw(self, rng: np.random.Generator) -> Cases:
        return self.completed(self.task.draw(self.batch_size, self.batch_size, rng, "train"))

    def completed(self, cases: Cases) -> Cases:
        """With their `raw` and `noiseless` forms."""
        task, origin, present = self.task, cases.origin, cases.present
        if not (acquisition := task.offer("acquisition")):
            return cases._replace(images=cases.images.float(), raw=origin.raw.float())
        scenes = cast(Tensor, origin.background).clone()
        if present.any():
            scenes[present] += task.signal.render(task.system, cases.theta[present])
        if task.rival and origin.rival is not None and not present.all():
            scenes[~present] += task.rival.render(task.system, origin.rival[~present])
        return cases._replace(raw=origin.raw, noiseless=task.processed(acquisition.forward(scenes)))

    def train_dataloader(self) -> "Loader":
        if len(self.task.folds(holdout=False)) > 1:
            raise InputError(
                "this task tests every image, and would test those that your model trained on; "
                "set task.folds=1, both here and in the study that judges the model"
            )
        return Loader(Batches(self), self.workers)

    def validation_cases(self) -> Cases:
        size, seed = self.validation_size, self.validation_seed
        classes = (self.task.cases("validation", c, size, seed) for c in (False, True))
        return Cases.join([self.completed(block) for blocks in classes for block in blocks])

    def val_dataloader(self) -> DataLoader:
        """Each batch holds both classes, as a loss such as d′ needs."""
        cases = self.validation_cases()
        classes = [torch.where(cases.present == own)[0] for own in (False, True)]
        count = math.ceil(min(map(len, classes)) / self.batch_size)
        shares = zip(*(rows.tensor_split(count) for rows in classes), strict=True)
        batches: Any = [cases.take(torch.cat(rows)) for rows in shares]
        return DataLoader(batches, batch_size=None)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"trainer": None, "loaders": []}  # a worker needs only to draw


class TrainingData(TaskData):
    """What a lab's networks train on: any pool, any hard cases, and only what they read."""

    def __init__(
        self, task: Task, training: Training, recipe: Recipe, seed: int, cache: Path
    ) -> None:
        size, workers = training.batch_size, training.workers
        super().__init__(task, size, seed, training.validation_size, workers)
        self.seed = seed if training.seed is None else training.seed
        self.training, self.loaders = training, list[Loader]()
        self.source: Task | Pool = task
        self.seen = task
        """The task, as far as training may know it."""
        if training.pool:  # the lab has refused a pool for any other task
            self.source = Pool(
                cast(SimulatedTask, task), training.pool, training.augment, seed, cache
            )
            self.seen = Task.variant(task, background=self.source, geometry=task.geometry)
        # A Gaussian background has no hard cases, and a stage may cost more than the network.
        varied = task.offer("acquisition") and not (task.offer("gaussian") or task.process)
        self.selective = recipe.hard_cases and bool(varied)
        # A user's stage stays on the main thread, as it may not be made for another.
        spare = torch.get_num_threads() > training.devices and not task.process
        self.on_gpu = training.device.type == "cuda"
        self.ahead = spare and (recipe.lanes or self.on_gpu)

    def draw(self, rng: np.random.Generator) -> Cases:
        size = 2 * self.batch_size if self.selective else self.batch_size
        cases = self.source.draw(size, size, rng, "train")
        return busiest_half(cases, rng) if self.selective else cases

    def completed(self, cases: Cases) -> Cases:
        return cases

    def train_dataloader(self) -> "Loader":
        self.loaders.append(Loader(Batches(self), self.workers, self.ahead, shielded=True))
        # A copy from pinned memory waits for no kernel.
        self.loaders[-1].pin_memory = self.on_gpu and torch.accelerator.is_available()
        return self.loaders[-1]

    def val_dataloader(self) -> DataLoader:
        return DataLoader(cast(Any, [self.validation_cases()]), batch_size=None)

    def transfer_batch_to_device(self, batch: Cases, device: torch.device, index: int) -> Cases:
        """The validation cases come all at once, so they are moved a block at a time."""
        training = self.trainer and self.trainer.training
        return super().transfer_batch_to_device(batch, device, index) if training else batch

    def close(self) -> None:
        for loader in self.loaders:
            loader.close()


@dataclass(eq=False)
class Batches(IterableDataset):
    """The endless batches of some `data`, from number `start` on.

    A batch depends only on (seed, rank, number), so workers, ranks and resumed runs never
    repeat one another.
    """

    data: TaskData
    start: int = 0
    rank: int = 0

    def __iter__(self) -> Iterator[Cases]:
        worker = get_worker_info()
        first, step = (worker.id, worker.num_workers) if worker else (0, 1)
        for number in itertools.count(self.start + first, step):
            yield self.data.draw(stream(self.data.seed, "train", self.rank, number))


class Pool(Background):
    """`size` absent and `size` present noiseless images, for semi-online learning.

    The backgrounds are cached on disk under a key of their settings. Signals are cheap, so
    they are rendered, and noise is drawn, each time an image is used.
    """

    def __init__(
        self, task: SimulatedTask, size: int, augment: bool, seed: int, cache: Path
    ) -> None:
        self.task, self.size, self.augment = task, size, augment
        # A sample is part of the key, so that a change to the background's code shows too.
        sample = task.backgrounds(2, stream(seed, "pool", "sample"), "train").bfloat16().float()

        def name(describe: Callable[[Any], Any]) -> str:
            parts = describe(task.system), describe(task.background), size, seed, sample.numpy()
            return f"pool-{POOL_FORMAT}-{content_key(*parts)}.npy"

        path = cache_file(cache, name)
        if not (backgrounds := read_cached(path, DiskArray)):
            cache.mkdir(parents=True, exist_ok=True)
            if (need := 8 * size * task.system.pixels) > shutil.disk_usage(cache).free:
                raise InputError(f"training.pool needs {need / 1e9:,.0f} GB in {cache}; lower it")
            blocks = (
                task.backgrounds(count, stream(seed, "pool", index), "train").numpy()
                for index, count in enumerate(
                    progress("drawing the pool", task.block_sizes(2 * size))
                )
            )
            backgrounds = DiskArray.write(path, 2 * size, blocks)
        self.backgrounds = backgrounds
        self.theta = task.signal.sample(size, stream(seed, "pool", "signals"))

    def sample(self, count: int, system: Any, rng: np.random.Generator) -> Tensor:
        images = torch.from_numpy(self.backgrounds[rng.integers(2 * self.size, size=count)])
        symmetries = self.task.symmetries() if self.augment else self.task.symmetries()[:1]
        return symmetries[rng.integers(len(symmetries))].apply(images).contiguous()

    def draw(self, absent: int, present: int, rng: np.random.Generator, split: str) -> Cases:
        if self.augment:
            backgrounds = self.sample(absent + present, self.task.system, rng)
            theta = self.task.signal.sample(present, rng)
        else:
            index = rng.integers(self.size, size=absent + present)
            theta = self.theta[index[absent:]]
            index[absent:] += self.size
            backgrounds = torch.from_numpy(self.backgrounds[index])
        return self.task.measure(backgrounds, theta, rng)


def busiest_half(cases: Cases, rng: np.random.Generator) -> Cases:
    """Half of the cases, at random, favouring images with much coarse structure.

    A network errs most on those. The choice depends on the images alone, so it leaves
    p(H1, θ | g) as it was, and the loss needs no weights. The classes are equal only on average.
    """
    pool = F.adaptive_avg_pool2d if cases.images.ndim == 3 else F.adaptive_avg_pool3d
    structure = pool(cases.images, _COARSE_SIDE).var(image_axes(cases.images))
    count = len(structure)
    weight = (structure.argsort().argsort().numpy() / count) ** 3 + _LEAST_WEIGHT
    chosen = rng.choice(count, count // 2, replace=False, p=weight / weight.sum())
    return cases.take(torch.from_numpy(np.sort(chosen)))


class Loader(DataLoader):
    """Each pass goes on from the mini-batch that the Trainer has reached, or from the last served.

    Schedulers signal every process of a job, and a worker's death raises an error in the
    training process, before it can save. So `shielded` workers ignore the signals, and `close` must
    end them. With no workers, a thread may draw one batch `ahead`.
    """

    dataset: Batches

    def __init__(
        self, batches: Batches, workers: int, ahead: bool = False, shielded: bool = False
    ) -> None:
        begin = _ignore if shielded else None
        super().__init__(batches, batch_size=None, num_workers=workers, worker_init_fn=begin)
        self.started: list[Generator[Cases, None, None]] = []
        self.ahead = ahead and not workers

    def __iter__(self) -> Any:
        self.started.append(self._batches())
        return self.started[-1]

    def _batches(self) -> Generator[Cases, None, None]:
        """torch ends the workers when nothing holds their iterator, so only this may hold it."""
        trainer: Any = self.dataset.data.trainer
        if trainer:
            self.dataset.start = trainer.fit_loop.epoch_loop.batch_progress.total.processed
        if distributed.is_available() and distributed.is_initialized():
            self.dataset.rank = distributed.get_rank()
        # A new worker inherits the held signals, until it ignores them.
        with _held_back() if self.worker_init_fn else nullcontext():
            batches = super().__iter__()
        try:
            for batch in one_ahead(batches) if self.ahead else batches:
                self.dataset.start += 1
                yield batch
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
