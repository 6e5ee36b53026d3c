"""How weights are updated: the Muon optimizer, and a running mean of the weights."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import get_ema_multi_avg_fn

_REMEMBERED_SHARE = 0.05


def muon_and_adam(network: nn.Module, rate: float) -> list[torch.optim.Optimizer]:
    """Muon for a compact network's convolutions, and Adam for its heads and biases."""
    matrices = [p for name, p in network.named_parameters() if name.endswith("matrix")]
    others = [p for name, p in network.named_parameters() if not name.endswith("matrix")]
    return [
        Muon(matrices, rate, weight_decay=0.03, momentum=0.9, ns_steps=4),
        torch.optim.Adam(others, rate, betas=(0.9, 0.99), fused=True),
    ]


def orthogonalise(
    matrices: Tensor, coefficients: tuple[float, float, float], steps: int, eps: float
) -> Tensor:
    """Push the singular values of (N, rows, columns) towards 1, by Newton–Schulz steps.

    A step is X ← P·X, with P = a + b·G + c·G² and G = X·Xᵀ. It turns G into P·G·P, so the steps
    need only the small square G, and X is multiplied once, by the product of the Ps.
    """
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT, coefficients, steps, eps).mT
    a, b, c = coefficients
    x = matrices / torch.linalg.matrix_norm(matrices, keepdim=True).clamp(min=eps)
    gram, product = x @ x.mT, None
    for left in reversed(range(steps)):
        factor = torch.baddbmm(gram, gram, gram, beta=b, alpha=c)
        factor.diagonal(dim1=1, dim2=2).add_(a)
        product = factor if product is None else factor @ product
        if left:
            gram = factor @ gram @ factor
    return x if product is None else product @ x


class Muon(torch.optim.Muon):
    """torch's Nesterov update and its state, with matrices of one shape taken together."""

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            alike = defaultdict(list)
            for matrix in group["params"]:
                if matrix.grad is not None:
                    alike[matrix.shape].append(matrix)
            for (rows, columns), matrices in alike.items():
                directions = torch.stack([self._direction(m, group["momentum"]) for m in matrices])
                updates = orthogonalise(
                    directions, group["ns_coefficients"], group["ns_steps"], group["eps"]
                )
                rate = group["lr"] * max(1, rows / columns) ** 0.5
                for matrix, update in zip(matrices, updates, strict=True):
                    matrix.mul_(1 - group["lr"] * group["weight_decay"]).sub_(update, alpha=rate)
        return loss

    def _direction(self, matrix: Any, momentum: float) -> Tensor:
        state = self.state[matrix]
        if "momentum_buffer" not in state:
            state["momentum_buffer"] = torch.zeros_like(matrix)
        return matrix.grad.lerp(state["momentum_buffer"].lerp_(matrix.grad, 1 - momentum), momentum)


class Average:
    """Remembers about the last twentieth of the mini-batches, however many there have been.

    torch's AveragedModel would copy the whole network, and with it the user's utility.
    """

    def __init__(self, network: nn.Module, means: list[Tensor] | None = None) -> None:
        self.weights = [weight.data for weight in network.parameters()]
        self.means = [
            m.to(w, copy=True) for m, w in zip(means or self.weights, self.weights, strict=True)
        ]

    def update(self, done: int) -> None:
        decay = 1 - 1 / (1 + _REMEMBERED_SHARE * done)
        get_ema_multi_avg_fn(decay)(self.means, self.weights, None)

    def apply(self, values: list[Tensor] | None = None) -> None:
        """Give the network the means, or other `values`."""
        for weight, value in zip(self.weights, values or self.means, strict=True):
            weight.copy_(value)

    @contextmanager
    def applied(self) -> Iterator[None]:
        own = [weight.clone() for weight in self.weights]
        self.apply()
        try:
            yield
        finally:
            self.apply(own)
