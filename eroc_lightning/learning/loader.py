"""A DataLoader whose workers leave SIGTERM and SIGINT to the process that trains."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch.utils.data import DataLoader, Dataset

from eroc_lightning.learning.lanes import one_ahead

_STOPS = (signal.SIGINT, signal.SIGTERM)


class Loader(DataLoader):
    """Schedulers signal every process of a job, and a worker's death raises an error in the
    training process, before it can save. So workers ignore the signals, and `close` ends them.
    With no workers, a thread may draw one batch `ahead`.
    """

    def __init__(self, batches: Dataset, workers: int, ahead: bool = False) -> None:
        super().__init__(batches, batch_size=None, num_workers=workers, worker_init_fn=_ignore)
        self.started: list[Any] = []
        self.ahead = ahead and not workers

    def __iter__(self) -> Any:
        with _held_back():  # a new worker inherits this, until it ignores them
            batches = super().__iter__()
            self.started.append(one_ahead(batches) if self.ahead else batches)
        return self.started[-1]

    def close(self) -> None:
        for iterator in self.started:
            if self.num_workers:
                iterator._shutdown_workers()
            elif self.ahead:
                iterator.close()
        self.started.clear()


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
