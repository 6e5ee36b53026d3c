"""Whether CUDA can be trusted, what to call a device, and how the user's parts follow it."""

import copy
import functools
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from eroc_lightning.progress import notify

_OF_ANY_MODULE = frozenset(vars(nn.Module()))


@functools.cache
def kernel_failure() -> str | None:
    """Why no kernel runs. torch lists a GPU even if it is full, or too old for this build."""
    try:
        with warnings.catch_warnings(action="ignore"):
            rank = int(os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_LOCALID") or 0)
            own = torch.device("cuda", rank % max(1, torch.cuda.device_count()))
            ones = torch.ones(1, 1, 4, 4, device=own)
            torch.nn.functional.conv2d(ones @ ones, ones).item()  # cuBLAS and cuDNN too
    except Exception as error:
        return (str(error).strip().splitlines() or [type(error).__name__])[0]
    return None


def best_device() -> torch.device:
    if not torch.cuda.is_available():
        return torch.device("cpu")
    if failure := kernel_failure():
        _announce_fallback(failure)
    return torch.device("cpu" if failure else "cuda")


@functools.cache
def _announce_fallback(failure: str) -> None:
    notify(f"torch lists a GPU but cannot compute on it ({failure}), so this run uses the CPU.")


def device_name(device: torch.device) -> str:
    """Such as "cuda (NVIDIA A100)" or "cpu (AVX2, 2 threads)"."""
    if device.type == "cuda":
        return f"cuda ({torch.cuda.get_device_name(device)})"
    threads = torch.get_num_threads()
    instructions = torch.backends.cpu.get_cpu_capability()
    return f"cpu ({instructions}, {threads} thread{'s' * (threads > 1)})"


def moved(part: Any, device: torch.device) -> Any:
    """A copy of the part, with the tensors and modules among its attributes on the device."""

    def there(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(there, value))
        if type(value) is dict:
            return {name: there(each) for name, each in value.items()}
        if isinstance(value, nn.Module):
            return moved(value, device)
        return value.to(device) if isinstance(value, Tensor) else value

    if not isinstance(part, nn.Module):
        part = copy.copy(part)
        vars(part).update(there(vars(part)))
        return part
    part = copy.deepcopy(part).to(device)
    for layer in part.modules():  # `to` passes over a tensor that is no parameter or buffer
        vars(layer).update({n: there(v) for n, v in vars(layer).items() if n not in _OF_ANY_MODULE})
    return part


class Following:
    """Gives a part for each tensor: itself on the CPU, and one copy on each other device."""

    def __init__(self, part: Any, move: Callable[[Any, torch.device], Any] = moved) -> None:
        self.part, self.move, self._copies = part, move, dict[torch.device, Any]()

    def __call__(self, like: Tensor) -> Any:
        if like.is_cpu:
            return self.part
        if like.device not in self._copies:
            with torch.inference_mode(False):  # or no later gradient could pass through the copy
                self._copies[like.device] = self.move(self.part, like.device)
        return self._copies[like.device]


@contextmanager
def without_tf32() -> Iterator[None]:
    """A GPU may multiply float32 numbers with 10 bits (TF32), which can move log Λ by 1."""
    cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
    kernels: Any = cudnn.conv, cudnn.rnn, matmul  # type: ignore[attr-defined]
    before = [each.fp32_precision for each in kernels]

    def use(precisions: list[str]) -> None:
        # torch has an old and a new switch, and refuses to go on if they differ.
        cudnn.allow_tf32 = precisions[0] == "tf32"
        if before[2] == "tf32":
            matmul.allow_tf32 = precisions[2] == "tf32"
        for each, precision in zip(kernels, precisions, strict=True):
            each.fp32_precision = precision

    use(["ieee"] * len(kernels))
    try:
        yield
    finally:
        use(before)
