"""Which process of a distributed run this is, before Lightning has started."""

import os

_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")


def is_first_process(distributed: bool) -> bool:
    """The first process alone tests the observers and writes results."""
    ranks = (os.environ.get(name, "0") for name in _RANK_VARIABLES)
    return not distributed or all(rank == "0" for rank in ranks)
