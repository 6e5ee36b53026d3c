"""torch.compile where a compiler exists, and eager torch where none does."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from eroc_lightning.progress import notify

_OPTIONS: dict[str, Any] = {
    "assert_indirect_indexing": False,
    "size_asserts": False,
    "cpp.enable_floating_point_contract_flag": "fast",
    "cpp.enable_loop_tail_vec": False,
    # Keep the long chain of arithmetic for a pair of lumps in registers.
    "realize_opcount_threshold": 300,
    "realize_reads_threshold": 12,
    "realize_acc_reads_threshold": 30,
}
_ERF = (0.0705230784, 0.0422820123, 0.0092705272, 0.0001520143, 0.0002765672, 0.0000430638)
_EXP = tuple(1 / (16**k * math.factorial(k)) for k in range(1, 6))


@functools.cache
def compiler_works(device: torch.device) -> bool:
    notify("Compiling the sampler. The first time, this takes a minute or two.")
    try:
        with warnings.catch_warnings(action="ignore"):
            torch.compile(lambda x: x + 1)(torch.zeros(2, device=device))
    except Exception as error:
        notify(
            f"torch.compile is unavailable ({type(error).__name__}), so the chains run in eager "
            "torch, several times slower. Installing a C++ compiler speeds them up."
        )
        return False
    return True


@functools.cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Every size is dynamic, so that one compilation serves all chunks and tasks."""
    kernel = torch.compile(function, dynamic=True, options=_OPTIONS)
    return torch._dynamo.config.patch(specialize_float=True)(kernel)


def _inverse_power(x: Tensor, coefficients: tuple[float, ...]) -> Tensor:
    """(1 + Σ a_k·x^k)⁻¹⁶. Compiled, it is inlined, while exp and erf are slow library calls."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2::-1]:
        total = (total + coefficient) * x
    total = 1 + total
    for _ in range(4):
        total = total * total
    return 1 / total


def decay(x: Tensor) -> Tensor:
    """exp(−x) for x ≥ 0, to 10⁻⁶."""
    x = x.clamp(max=30)
    return _inverse_power(x, _EXP) if torch.compiler.is_compiling() else x.neg().exp()


def erf(x: Tensor) -> Tensor:
    """erf(x) for x ≥ 0, to 2·10⁻⁶ (Abramowitz and Stegun 7.1.28)."""
    if torch.compiler.is_compiling():
        return 1 - _inverse_power(x.abs(), _ERF)
    return x.erf()
