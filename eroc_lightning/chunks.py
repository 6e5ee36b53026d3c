"""Work that comes in chunks: shared among the cores, under one bar that forecasts its end.

Chains and compact networks are thousands of small operations, which torch's own threads hardly
speed up. So each core takes a whole chunk and computes it with one thread. A chunk's result then
does not depend on how many cores there are.
"""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import NamedTuple, TypeVar

import torch

from eroc_lightning.progress import progress

Result = TypeVar("Result")
_FEWEST_TO_SHARE = 200


def even_sizes(count: int, most: int) -> list[int]:
    """Sizes of equal chunks that hold `count` items: an even number, unless the items are few."""
    chunks = math.ceil(count / most)
    chunks += chunks % 2 if count >= _FEWEST_TO_SHARE and chunks < count else 0
    return [(count + index) // chunks for index in reversed(range(chunks))]


class Stage:
    """The bar of one stage of a study. Its forecast is the time so far, over the share done."""

    def __init__(self, label: str, total: int, workers: int) -> None:
        self.bar = progress(label, total=total, smoothing=0, miniters=0)
        self.done: dict[object, float] = {}
        self.workers, self.stopped, self._lock = workers, False, threading.Lock()

    def run(self, size: int, work: Callable[[], Result]) -> Result:
        span = _Span(self, object(), size, 0.0, 1.0)
        with _within(span):
            result = work()
        self.reach(span, 1.0)
        return result

    def reach(self, span: "_Span", share: float) -> None:
        if self.stopped:  # only the main thread hears Ctrl-C
            raise CancelledError
        with self._lock:
            self.done[span.chunk] = span.size * span.at(share)
            self.bar.n = min(sum(self.done.values()), self.bar.total)
            self.bar.update(0)


class _Span(NamedTuple):
    """The part of a `chunk` of `size` items that is under way, as shares of its work."""

    stage: Stage
    chunk: object
    size: int
    start: float
    end: float

    def at(self, share: float) -> float:
        return self.start + share * (self.end - self.start)


_current: ContextVar[_Span | None] = ContextVar("span", default=None)


@contextmanager
def _within(span: _Span | None) -> Iterator[None]:
    token = _current.set(span)
    try:
        yield
    finally:
        _current.reset(token)


@contextmanager
def spanning(start: float, end: float) -> Iterator[None]:
    """The work inside lies between these shares, from 0 to 1, of the work around it."""
    span = _current.get()
    with _within(span and span._replace(start=span.at(start), end=span.at(end))):
        yield


def paced(steps: int) -> Iterator[int]:
    """range(steps), for equal steps that fill the present span. Each moves the stage's bar."""
    for step in range(steps):
        yield step
        if span := _current.get():
            span.stage.reach(span, (step + 1) / steps)


def reused() -> None:
    """Say that this chunk came from a file, so that it does not flatter the forecast."""
    if span := _current.get():
        span.stage.bar.initial += span.size


def at_once() -> int:
    """How many chunks of this stage run at the same time."""
    return span.stage.workers if (span := _current.get()) else 1


def in_chunks(
    label: str,
    total: int,
    chunks: Iterable[tuple[int, Callable[[], Result]]],
    keep: Callable[[Result], None],
    side_by_side: bool,
) -> None:
    """Run each chunk, a size and its work, and hand the results to `keep` in order.

    Chunks are made and kept in the calling thread, and only one more than the cores at a time.
    """
    threads = torch.get_num_threads()
    stage = Stage(label, total, threads if side_by_side else 1)
    with stage.bar:
        if stage.workers == 1:
            for chunk in chunks:
                keep(stage.run(*chunk))
            return
        torch.set_num_threads(1)
        pool = ThreadPoolExecutor(threads, "eroc-chunk", torch.set_num_threads, (1,))
        running: deque[Future[Result]] = deque()
        try:
            for size, work in chunks:
                running.append(pool.submit(partial(stage.run, size, work)))
                if len(running) > threads:
                    keep(running.popleft().result())
            while running:
                keep(running.popleft().result())
        finally:
            stage.stopped = True
            pool.shutdown(cancel_futures=True)
            torch.set_num_threads(threads)
