"""Threads that each take a whole share of a batch, on a CPU."""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch
from torch import Tensor

from eroc_lightning.learning.networks import Losses
from eroc_lightning.tasks.cases import Cases

Item = TypeVar("Item")
Result = TypeVar("Result")


class Lanes:
    """One lane is the calling thread; two run side by side.

    A compact network is hundreds of small operations. torch's own threads meet after each one,
    which gains little and stalls on a busy machine; lanes meet once a batch. There are at most
    two, so that the order in which their gradients are added cannot change the sum.
    """

    def __init__(self, two: bool = False) -> None:
        self._pool = ThreadPoolExecutor(2, "eroc-lane") if two else None

    def __deepcopy__(self, memo: Any) -> "Lanes":
        return self  # a callback may copy the LightningModule

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        return list((self._pool.map if self._pool else map)(function, items))

    def mean(
        self, losses_of: Callable[[Cases], Losses], weights: list[Any], cases: Cases
    ) -> Losses:
        """`losses_of(cases)`. The lanes also find its `objective`'s gradient, ready for use."""
        if not self._pool:
            return losses_of(cases)
        weights = [weight for weight in weights if weight.requires_grad]

        def part(half: Cases) -> tuple[Losses, tuple[Tensor | None, ...]]:
            share = len(half.images) / len(cases.images)
            own = {name: share * loss for name, loss in losses_of(half).items()}
            if not own["objective"].requires_grad:  # the utility may have no gradient
                return own, (None,) * len(weights)
            return own, torch.autograd.grad(own["objective"], weights, allow_unused=True)

        halves = self.map(part, cases.split(math.ceil(len(cases.images) / 2)))
        losses: Any = {name: sum(own[name].detach() for own, _ in halves) for name in halves[0][0]}
        gradients = list(zip(*(gradient for _, gradient in halves), strict=True))
        return losses | {"objective": _Known.apply(losses["objective"], gradients, *weights)}

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)


class _Known(torch.autograd.Function):
    """A loss whose gradient for each of the `weights` is the sum of some known parts."""

    @staticmethod
    def forward(context: Any, loss: Tensor, parts: list[Any], *weights: Tensor) -> Tensor:
        context.parts = parts
        return loss.clone()

    @staticmethod
    def backward(context: Any, scale: Tensor) -> Any:
        sums = (None if p[0] is None else scale * sum(p[1:], p[0]) for p in context.parts)
        return None, None, *sums


def one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """The items, none of which is None, each made while the one before is in use."""
    with ThreadPoolExecutor(1, "eroc-draw") as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item
