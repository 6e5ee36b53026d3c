"""Threads that each take a whole share of a batch, on a CPU."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Lanes:
    """One lane is the calling thread; two run side by side.

    A compact network is hundreds of small operations. torch's own threads meet after each one,
    which gains little and stalls on a busy machine; lanes meet once a batch. There are at most
    two, so that the order in which their gradients are added cannot change the sum.
    """

    def __init__(self, two: bool = False) -> None:
        self.count = 1 + two
        self._pool = ThreadPoolExecutor(2, "eroc-lane") if two else None

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        return list((self._pool.map if self._pool else map)(function, items))

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)


def one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """The items, none of which is None, each made while the one before is in use."""
    with ThreadPoolExecutor(1, "eroc-draw") as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item
