"""What all chains share: their random numbers and their results."""

import math
from enum import IntEnum
from typing import NamedTuple

import torch
from scipy.special import pdtrik
from torch import Tensor

from eroc_lightning.seeds import stream
from eroc_lightning.storage import content_key


class Kind(IntEnum):
    """The kinds of move whose acceptance is counted. Results store their order and their names."""

    SHIFT = 0
    BIRTH = 1
    DEATH = 2
    PAIR_SHIFT = 3
    SPLIT = 4
    MERGE = 5
    SWAP = 6  # between the rungs of parallel tempering
    SIGNAL = 7
    EXCHANGE = 8  # of the signal's place for a lump's
    CONVERSION = 9  # between a signal and a lump
    GRADIENT = 10  # Hamiltonian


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
    log_lik: Tensor | None = None
    """The log-likelihood (N, J, draws), where the chains keep it."""
    odds_error: Tensor | None = None
    """How far (N) the tuned log odds of H1 were from those that the draws call for."""


class Checks(NamedTuple):
    """Diagnostics of each image (N), the worst over log Λ(g | b) and θ. Their order is stored."""

    r_hat: Tensor
    ess: Tensor
    log_lambda_error: Tensor
    worst_check: Tensor
    """The largest of the convergence checks, each over its limit."""
    full: Tensor
    retries: Tensor
    variance: Tensor
    """The Monte Carlo variance of the image's term in the area."""

    @property
    def failed(self) -> Tensor:
        return ~(self.worst_check <= 1)  # NaN fails too


class Sampled(NamedTuple):
    """Fields of Draws with their checks, and the time saved if they came from the cache."""

    mass: Tensor
    log_present: Tensor
    log_absent: Tensor
    moves: Tensor
    checks: Checks
    reused_seconds: Tensor = torch.zeros(())

    def pooled(self, without: int | None = None) -> tuple[Tensor, Tensor]:
        return pooled(self, without)


def pooled(found: Draws | Sampled, without: int | None = None) -> tuple[Tensor, Tensor]:
    """log Λ (N) and p(θ | g, H1) (N, cells) from all chains, or from all but one."""
    kept = [j for j in range(found.mass.shape[1]) if j != without]
    log_lambda = found.log_present[:, kept].logsumexp(1) - found.log_absent[:, kept].logsumexp(1)
    mass = found.mass[:, kept].sum(1)
    posterior = mass / mass.sum(1, keepdim=True)
    return log_lambda, posterior.where(posterior > 1e-20, 0)


class Random(NamedTuple):
    """Random numbers on a device."""

    generator: torch.Generator | None
    device: torch.device

    @classmethod
    def for_chunk(cls, seed: int, purpose: str, data: Tensor, device: torch.device) -> "Random":
        """They depend on the seed and the images, and not on which worker has the chunk."""
        number = stream(seed, purpose, content_key(data.numpy())).integers(2**63)
        return cls(torch.Generator(device).manual_seed(int(number)), device)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, device=self.device)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, device=self.device)


def lump_capacity(mean_count: float) -> int:
    """Slots for all but a millionth of the Poisson prior."""
    return max(4, math.ceil(pdtrik(1 - 1e-6, mean_count)))
