"""Whether CUDA can be trusted, and what to call a device."""

import functools
import os
import warnings

import torch

from eroc_lightning.progress import notify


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
