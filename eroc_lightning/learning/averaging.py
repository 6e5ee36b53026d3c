"""A running mean of a network's weights, which removes much of the optimizer's noise."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

_REMEMBERED_SHARE = 0.05


class Average:
    """Remembers about the last twentieth of the mini-batches, however many there have been."""

    def __init__(self, network: nn.Module, means: list[Tensor] | None = None) -> None:
        self.weights = [weight.data for weight in network.parameters()]
        self.means = [
            m.to(w, copy=True) for m, w in zip(means or self.weights, self.weights, strict=True)
        ]

    def update(self, done: int) -> None:
        torch._foreach_lerp_(self.means, self.weights, 1 / (1 + _REMEMBERED_SHARE * done))

    def apply(self) -> None:
        torch._foreach_copy_(self.weights, self.means)

    @contextmanager
    def applied(self) -> Iterator[None]:
        own = [weight.clone() for weight in self.weights]
        self.apply()
        try:
            yield
        finally:
            torch._foreach_copy_(self.weights, own)
