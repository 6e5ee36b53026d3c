"""The processes of a distributed run: who starts them, and which one this is."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from eroc_lightning.errors import InputError

_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
_SET_BY_LIGHTNING = (
    "LOCAL_RANK",
    "NODE_RANK",
    "WORLD_SIZE",
    "MASTER_ADDR",
    "MASTER_PORT",
    "OMP_NUM_THREADS",
)


def is_first_process(distributed: bool) -> bool:
    """The first process alone tests the observers and writes results."""
    ranks = (os.environ.get(name, "0") for name in _RANK_VARIABLES)
    return not distributed or all(rank == "0" for rank in ranks)


def managed_by_slurm() -> bool:
    """Whether this is a SLURM job in which torchrun has not taken over."""
    return "SLURM_NTASKS" in os.environ and "TORCHELASTIC_RUN_ID" not in os.environ


def srun_tasks() -> int:
    """How many copies of this command SLURM started.

    SLURM_NTASKS is only what was reserved: a batch script or a shell runs once, whatever it says.
    """
    env = os.environ
    in_step = any(name in env for name in ("SLURM_STEP_ID", "SLURM_STEPID", "SLURM_STEP_NUM_TASKS"))
    in_shell = env.get("SLURM_JOB_NAME") in ("bash", "interactive")
    if not managed_by_slurm() or not in_step or in_shell:
        return 1
    return int(env.get("SLURM_STEP_NUM_TASKS", env["SLURM_NTASKS"]))


def require_matching_tasks(devices: int, nodes: int) -> None:
    """Refuse a distributed run that would wait for ever for processes that nobody starts."""
    tasks = srun_tasks()
    if tasks > 1:
        found = int(os.environ.get("SLURM_NNODES", nodes))
        matching = (tasks, found) == (devices * nodes, nodes)
    else:
        found, matching = 1, nodes == 1 or not managed_by_slurm() or "NODE_RANK" in os.environ
    if not matching:
        raise InputError(
            f"devices is {devices} on {nodes} node(s), but SLURM started {tasks} task(s) on "
            f"{found}; start the command with srun --nodes={nodes} --ntasks-per-node={devices}"
        )


@contextmanager
def own_process_group() -> Iterator[None]:
    """Forget the DDP processes that a run started, since they end with it.

    Lightning would otherwise take them to be still there for the next run in this process.
    """
    before = {name: os.environ[name] for name in _SET_BY_LIGHTNING if name in os.environ}
    yield
    if "LOCAL_RANK" in os.environ and "LOCAL_RANK" not in before:
        from torch import distributed

        if distributed.is_initialized():
            distributed.destroy_process_group()
        for name in _SET_BY_LIGHTNING:
            os.environ.pop(name, None)
        os.environ.update(before)
