"""Makes a step's optimizer, and the compact networks' own: Muon, with Adam."""

import inspect
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from eroc_lightning.errors import InputError


def make_optimizer(
    make: Callable[..., Optimizer], blocks: list[tuple[nn.Module, float]], rate: float
) -> Optimizer:
    """Each block moves at its share of the `rate`, or of the `lr` that `make` has of its own."""
    groups: Any = [{"params": list(block.parameters()), "share": share} for block, share in blocks]
    taken = inspect.signature(make).parameters.values()
    takes_rate = any(each.name == "lr" or each.kind is each.VAR_KEYWORD for each in taken)
    own = "lr" in getattr(make, "keywords", ()) or not takes_rate
    weights = [weight for group in groups for weight in group["params"]]
    made = make if own else partial(make, lr=rate)
    try:
        optimizer = made(groups if len(groups) > 1 else weights)
    except (TypeError, ValueError, AttributeError) as error:
        if len(groups) == 1:
            raise InputError(f"optimizer: {error}") from error
        # Some, such as LBFGS, take one group alone. It then moves as gently as any block would.
        together = nn.ModuleList(block for block, _ in blocks), min(share for _, share in blocks)
        return make_optimizer(make, [together], rate)
    for group in optimizer.param_groups:
        group["lr"] = group["peak_lr"] = group["lr"] * group.get("share", groups[0]["share"])
    # In float16 a fused optimizer would unscale the gradients itself, after they were clipped.
    vars(optimizer).pop("_step_supports_amp_scaling", None)
    return optimizer


class MuonAndAdam(Optimizer):
    """Muon for a compact network's convolutions, which are matrices, and Adam for the rest."""

    def __init__(self, weights: list[Tensor], lr: float) -> None:
        matrices, others = [w for w in weights if w.ndim == 2], [w for w in weights if w.ndim != 2]
        self.parts = [
            Muon(matrices, lr, weight_decay=0.03, momentum=0.9, ns_steps=4),
            torch.optim.Adam(others, lr, betas=(0.9, 0.99), fused=True),
        ]
        super().__init__([part.param_groups[0] for part in self.parts], {})

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        for part in self.parts:
            part.step()
        return loss

    def state_dict(self) -> dict[str, Any]:
        return {"parts": [part.state_dict() for part in self.parts]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for part, own in zip(self.parts, state["parts"], strict=True):
            part.load_state_dict(own)
        self.param_groups = [part.param_groups[0] for part in self.parts]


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
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            alike = defaultdict(list)
            for matrix in group["params"]:
                if matrix.grad is not None:
                    alike[matrix.shape].append(matrix)
            for (rows, columns), matrices in alike.items():
                directions = torch.stack(self._directions(matrices, group["momentum"]))
                updates = orthogonalise(
                    directions, group["ns_coefficients"], group["ns_steps"], group["eps"]
                )
                rate = group["lr"] * max(1, rows / columns) ** 0.5
                torch._foreach_mul_(matrices, 1 - group["lr"] * group["weight_decay"])
                torch._foreach_sub_(matrices, updates.unbind(), alpha=rate)

    def _directions(self, matrices: list[Any], momentum: float) -> Any:
        for matrix in (each for each in matrices if not self.state[each]):
            self.state[matrix]["momentum_buffer"] = torch.zeros_like(matrix)
        means = [self.state[matrix]["momentum_buffer"] for matrix in matrices]
        gradients = [matrix.grad for matrix in matrices]
        torch._foreach_lerp_(means, gradients, 1 - momentum)
        return torch._foreach_lerp(gradients, means, momentum)
