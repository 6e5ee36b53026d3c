"""Work that comes in chunks: shared among the cores, under one bar that forecasts its end.

Chains and compact networks are thousands of small operations, which torch's own threads hardly
speed up. So each core takes a whole chunk and computes it with one thread. A chunk's result then
does not depend on how many cores there are.

A worker is a thread, or a forked process. Threads share what they learn, but take turns at Python's
interpreter, which costs chains up to half of the gain. Only Linux can safely fork.
"""

import math
import multiprocessing
import pickle
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any, Literal, NamedTuple

import torch

from eroc_lightning.errors import InputError
from eroc_lightning.progress import progress

Workers = Literal["threads", "processes"] | None
Work = Callable[[], Any]
_FEWEST_TO_SHARE = 200


def even_sizes(count: int, most: int) -> list[int]:
    """Sizes of equal chunks that hold `count` items: an even number, unless the items are few."""
    chunks = math.ceil(count / most)
    chunks += chunks % 2 if count >= _FEWEST_TO_SHARE and chunks < count else 0
    return [(count + index) // chunks for index in reversed(range(chunks))]


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums then have the same last digits on any number of cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class _Span(NamedTuple):
    """The part of a chunk that is under way, as shares of its work, and whom to `tell` of it."""

    tell: Callable[[str, Any], None]
    at_once: float
    start: float = 0.0
    end: float = 1.0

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
    """range(steps), for equal steps that fill the present span, and move the bar."""
    for step in range(steps):
        yield step
        if span := _current.get():
            span.tell("share", span.at((step + 1) / steps))


def reused() -> None:
    """Say that this chunk came from a file, so that it does not flatter the forecast."""
    if span := _current.get():
        span.tell("reused", None)


def at_once() -> float:
    """How many chunks of this stage run at the same time, on average."""
    return span.at_once if (span := _current.get()) else 1


class _Stage:
    """Hears from the chunks. Its bar's forecast is the time so far, over the share that is done."""

    def __init__(self, label: str, sizes: list[int], keep: Callable[[Any], None]) -> None:
        self.sizes, self.keep = sizes, keep
        self.bar = progress(label, total=sum(sizes), smoothing=0, miniters=0)
        self.shares: dict[int, float] = {}
        self.results: dict[int, Any] = {}
        self.kept = 0

    def hear(self, index: int, news: str, value: Any) -> None:
        if news == "error":
            raise value
        size = self.sizes[index]
        if news == "reused":
            self.bar.initial = getattr(self.bar, "initial", 0) + size  # a disabled bar has none
            return
        done = size * (value if news == "share" else 1)
        self.bar.n = min(self.bar.n + done - self.shares.get(index, 0), self.bar.total)
        self.shares[index] = done
        self.bar.update(0)
        if news == "result":
            self.results[index] = value
            while self.kept in self.results:
                self.keep(self.results.pop(self.kept))
                self.kept += 1


def in_chunks(
    label: str,
    sizes: list[int],
    chunks: Iterable[Work],
    keep: Callable[[Any], None],
    workers: Workers,
) -> None:
    """Run the `chunks`, which hold `sizes` items, and hand their results to `keep` in order.

    Chunks are made and kept in the calling thread, as they are needed. With no `workers` they run
    there too, on all of torch's threads.
    """
    stage, cores = _Stage(label, sizes, keep), torch.get_num_threads() if workers else 1
    with stage.bar:
        if cores == 1:
            for index, work in enumerate(chunks):
                with _within(_Span(partial(stage.hear, index), 1)):
                    result = work()
                stage.hear(index, "result", result)
        else:
            with one_thread():
                _share(stage, chunks, cores, fork=workers == "processes" and _can_fork())


def _can_fork() -> bool:
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def _share(stage: _Stage, chunks: Iterable[Work], cores: int, fork: bool) -> None:
    running: dict[Any, tuple[Any, int]] = {}
    together = len(stage.sizes) / math.ceil(len(stage.sizes) / cores)

    def listen() -> None:
        for line in wait(list(running)):
            try:
                news, value = pickle.loads(line.recv_bytes())  # type: ignore[union-attr]
            except EOFError:
                raise OSError("a worker was killed, perhaps for memory; try threads=1") from None
            stage.hear(running[line][1], news, value)
            if news == "result":
                end(line)

    def end(line: Any) -> None:
        line.close()  # a worker that still runs stops at its next word
        running.pop(line)[0].join()

    try:
        for index, work in enumerate(chunks):
            while len(running) == cores:
                listen()
            line, mouth = multiprocessing.Pipe(duplex=False)
            worker = _start(partial(_serve, work, mouth, together), [line, *running], fork)
            running[line] = worker, index
            if fork:
                mouth.close()
        while running:
            listen()
    finally:
        for line in list(running):
            if fork:
                running[line][0].kill()
            end(line)


def _start(serve: Callable[[], None], lines: list[Connection], fork: bool) -> Any:
    def in_a_process() -> None:
        for number in (signal.SIGINT, signal.SIGTERM):  # the parent hears them, and stops it
            signal.signal(number, signal.SIG_IGN)
        for line in lines:  # or it would not notice the parent's death
            line.close()
        serve()

    worker: Any = threading.Thread(target=serve, name="eroc-chunk")
    if fork:
        worker = multiprocessing.get_context("fork").Process(None, in_a_process, "eroc-chunk")
    # Python warns of torch's idle threads, which a worker with one thread never waits for.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        worker.start()
    return worker


def _serve(work: Work, mouth: Connection, together: float) -> None:
    def tell(news: str, value: Any) -> None:
        mouth.send_bytes(pickle.dumps((news, value)))

    torch.set_num_threads(1)
    with mouth, suppress(BrokenPipeError), _within(_Span(tell, together)):
        try:
            tell("result", work())
        except BaseException as error:
            tell("error", _portable(error))


def _portable(error: BaseException) -> BaseException:
    """The error with its traceback as a note, or one like it if it cannot be sent."""
    where = "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(error, InputError):
        error.add_note(f"In a worker:\n{where}")
    return error
