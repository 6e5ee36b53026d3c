"""The Muon optimizer in float32. torch's own uses bfloat16, which most processors emulate."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor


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
    def step(self, closure: Any = None) -> None:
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

    def _direction(self, matrix: Any, momentum: float) -> Tensor:
        state = self.state[matrix]
        if "momentum_buffer" not in state:
            state["momentum_buffer"] = torch.zeros_like(matrix)
        return matrix.grad.lerp(state["momentum_buffer"].lerp_(matrix.grad, 1 - momentum), momentum)
