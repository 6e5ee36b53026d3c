"""torch.compile where it works, and eager torch where it does not."""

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
_failures: list[str] = []


@functools.cache
def compiler_works(device: torch.device) -> bool:
    notify("Compiling the sampler. The first time, this takes a minute or two.")
    try:
        with warnings.catch_warnings(action="ignore"):
            torch.compile(lambda x: x + 1)(torch.zeros(2, device=device))
    except Exception as error:
        _give_up(error)
        return False
    return True


def _give_up(error: Exception) -> None:
    if not _failures:
        notify(
            f"torch.compile failed ({type(error).__name__}), so the chains run in eager torch, "
            "several times slower. A recent C++ compiler speeds them up."
        )
    _failures.append(type(error).__name__)


@functools.cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, compiled on first use. Once any kernel fails to compile, all run eagerly.

    A failed call is repeated, so `function` must leave its arguments as they are.
    """

    @functools.cache
    def kernel() -> Callable[..., Any]:
        # Every size is dynamic, so that one compilation serves all chunks and tasks.
        lazy = torch.compile(function, dynamic=True, options=_OPTIONS)
        return torch._dynamo.config.patch(specialize_float=True)(lazy)

    def call(*arguments: Any, **options: Any) -> Any:
        if _failures:
            return function(*arguments, **options)
        try:
            return kernel()(*arguments, **options)
        except Exception as error:
            result = function(*arguments, **options)  # if this raises, the compiler is not at fault
            _give_up(error)
            return result

    return call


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
