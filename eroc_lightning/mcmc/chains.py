"""What the two samplers share: their result, and the walk over lumps."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from scipy.stats import poisson
from torch import Tensor

from eroc_lightning.mcmc.moves import KINDS, NORMALS, UNIFORMS, Field, Lumps
from eroc_lightning.mcmc.overlaps import lump_snr, lump_width
from eroc_lightning.objects.backgrounds import LumpyBackground
from eroc_lightning.progress import progress
from eroc_lightning.tasks.simulated import SimulatedTask

MOVES = (*KINDS, "swap", "signal")
_CAPACITY_TAIL = 1e-6


def sweeping(stage: str, sweeps: int) -> Iterable[int]:
    """range(sweeps), with a second bar on a terminal, since a chunk can take a minute."""
    return progress(f"  {stage}", range(sweeps), leave=False, disable=None)


class Draws(NamedTuple):
    """What J independent chains on each of N images found.

    Summed over any subset of the chains, `mass` (N, J, cells) is proportional to p(θ | g, H1),
    and Λ = Σ exp `log_present` / Σ exp `log_absent`, both (N, J). `traces` (N, Q, J, draws) are
    the quantities to diagnose; `log_lambda_error` and `full` are (N), the latter the share of
    draws in which the lumps filled every slot. `moves` (2, kinds) counts accepted and proposed.
    """

    mass: Tensor
    log_present: Tensor
    log_absent: Tensor
    traces: Tensor
    log_lambda_error: Tensor
    full: Tensor
    moves: Tensor


class LumpWalk:
    """The scales, annealing schedule, start and random numbers of a walk over lumps."""

    def __init__(
        self, task: SimulatedTask, generator: torch.Generator | None, device: torch.device
    ) -> None:
        assert isinstance(task.background, LumpyBackground)
        self.background, self.generator, self.device = task.background, generator, device
        self.width = lump_width(task.background, task.system)
        self.snr = lump_snr(task.background, task.system, task.noise_level())
        mean = task.background.mean_count
        self.capacity = max(4, int(poisson.isf(_CAPACITY_TAIL, mean)))
        values = (*reversed(task.system.shape), mean, self.width)
        self.field = Field(*(self.scalar(value) for value in values))

    def scalar(self, value: float) -> Tensor:
        return torch.full((), float(value), device=self.device)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, device=self.device)

    def numbers(self, chains: int, normals: int = NORMALS) -> tuple[Tensor, Tensor]:
        """The random numbers of one step: uniform[0] decides acceptance, the rest propose."""
        normal = torch.randn(normals, chains, generator=self.generator, device=self.device)
        return self.uniform(UNIFORMS, chains), normal

    def blind_start(self, chains: int) -> Lumps:
        """No lumps. Births fill the image while the likelihood is still tempered."""
        x, y = torch.zeros(2, self.capacity, chains, device=self.device)
        return Lumps(x.clone(), y.clone(), torch.zeros(chains, device=self.device))

    def annealing(self, fraction: float) -> float:
        """The likelihood's power β, from where a lump is barely felt (fraction 0) up to 1."""
        return min(1.0, 4 / self.snr**2) ** (1 - min(fraction, 1.0))

    def step_size(self, beta: Tensor) -> Tensor:
        """The standard deviation of a lone lump's centre at power β, up to a lump's width."""
        return (self.width * math.sqrt(2) / self.snr * beta.rsqrt()).clamp(max=self.width)
