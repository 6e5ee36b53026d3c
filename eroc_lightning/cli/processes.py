"""The processes of one command: how many threads each may use, and how they end together."""

import math
import os
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from eroc_lightning.storage import has_ended, process_name

_THREADS = "EROC_THREADS"  # the command's OMP_NUM_THREADS, which launchers change in their workers
_COMMAND = "EROC_COMMAND"  # the name of the command's own process
_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUP = Path("/proc/self/cgroup")
_SECONDS_TO_SAVE = 5


def processors() -> int:
    """How many this process may use, within its affinity mask and any container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([count or 1, *_quotas()])


def _quotas() -> Iterator[int]:
    """Linux's limits, in processors. A limit on a control group holds for those inside it."""
    own = Path()
    with suppress(OSError):
        own = Path(_OWN_CGROUP.read_text("utf-8").partition("0::/")[2].strip())
    version_1 = [_CGROUPS / "cpu" / f"cpu.cfs_{name}_us" for name in ("quota", "period")]
    version_2 = [[_CGROUPS / group / "cpu.max"] for group in (own, *own.parents)]
    for files in (version_1, *version_2):
        with suppress(OSError, ValueError):  # there is no such file, or the quota is "max"
            quota, period = map(int, " ".join(file.read_text("utf-8") for file in files).split())
            if quota > 0:
                yield math.ceil(quota / period)


def default_threads(launcher: Mapping[str, Any] | None = None) -> int:
    """All that a job may use. Launchers on one computer agree on it, and so give the same sums.

    A job that has processors reserved for it is not bound by the shell that submitted it.
    """
    reserved = launcher.get("cpus_per_task") if launcher else None
    limits = [str(reserved), os.environ.get("SLURM_CPUS_PER_TASK", "")]
    if not reserved and not is_slurm(launcher):
        limits.append(os.environ.get(_THREADS, ""))
    return min([processors(), *(int(n) for n in limits if n.isdigit() and int(n) > 0)])


def is_slurm(launcher: Mapping[str, Any] | None) -> bool:
    return launcher is not None and "Slurm" in launcher["_target_"]


@contextmanager
def environment(variables: Mapping[str, str | None]) -> Iterator[None]:
    """Set these variables for a while. None removes one."""

    def apply(values: Mapping[str, str | None]) -> None:
        for name, value in values.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value

    before = {name: os.environ.get(name) for name in variables}
    apply(variables)
    try:
        yield
    finally:
        apply(before)


@contextmanager
def as_command() -> Iterator[None]:
    """Prepare this process, and those that it starts, before torch is imported."""
    end_with_command()  # DDP starts its other processes by repeating the command
    usual = {
        _THREADS: os.environ.get("OMP_NUM_THREADS", ""),
        "TORCH_CPP_LOG_LEVEL": "ERROR",  # DDP's advice is not for users
    }
    if "OMP_WAIT_POLICY" not in os.environ:
        # Idle OpenMP threads spin for milliseconds by default, on cores that another run's
        # threads are waiting for.
        usual["GOMP_SPINCOUNT"] = "500"
    unset = {name: value for name, value in usual.items() if name not in os.environ}
    with environment(unset | {_COMMAND: process_name()}):
        yield


@cache
def end_with_command() -> None:
    """If a command started this process, end it when that one ends, even by SIGKILL."""
    command = os.environ.get(_COMMAND)
    if command not in (None, process_name()):
        threading.Thread(target=_watch, args=[command], daemon=True).start()


def _watch(command: str) -> None:
    while not has_ended(command):
        time.sleep(0.2)
    deadline = time.monotonic() + _SECONDS_TO_SAVE
    while time.monotonic() < deadline:  # training saves on the first, and a later one ends it
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(0.2)
    os._exit(128 + signal.SIGTERM)  # submitit's jobs ignore the signal


def tie_joblib_workers() -> None:
    """Let joblib's workers end with the command too, even those that never get a job."""
    from joblib import parallel

    tied = partial(parallel.LokyBackend, initializer=end_with_command)
    parallel.register_parallel_backend("loky", tied)
