"""What all chains share: their random numbers and their results."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from scipy.stats import poisson
from torch import Tensor

from eroc_lightning.chunks import paced
from eroc_lightning.seeds import stream
from eroc_lightning.storage import content_key

MOVES = (
    "shift",
    "birth",
    "death",
    "pair_shift",
    "split",
    "merge",
    "swap",
    "signal",
    "exchange",
    "conversion",
    "gradient",
)


def sweeping(stage: str, sweeps: int) -> Iterable[int]:
    """`chunks.paced`, under the name that released programs know."""
    return paced(sweeps)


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
    fits: Tensor | None = None
    """The log-likelihood (N, J, draws), where the chains keep it."""
    mistuning: Tensor | None = None
    """How far (N) tuned log odds of H1 were from those that the draws call for."""


class Checks(NamedTuple):
    """Per-image diagnostics (N), the worst over log Λ(g | b) and θ. `doubt` over 1 fails.

    `risk` is the Monte Carlo variance of the image's contribution to the area.
    """

    r_hat: Tensor
    ess: Tensor
    log_lambda_error: Tensor
    doubt: Tensor
    full: Tensor
    retries: Tensor
    risk: Tensor


class Sampled(NamedTuple):
    """Fields of Draws with their checks, and the time saved if they came from the cache."""

    mass: Tensor
    log_present: Tensor
    log_absent: Tensor
    moves: Tensor
    checks: Checks
    reused_seconds: Tensor = torch.zeros(())

    def pooled(self, without: int | None = None) -> tuple[Tensor, Tensor]:
        """log Λ (N) and p(θ | g, H1) (N, cells) from all chains, or from all but one."""
        chains = [j for j in range(self.mass.shape[1]) if j != without]
        mass = self.mass[:, chains].sum(1)
        log_lambda, posterior = self.log_present[:, chains].logsumexp(1), mass / mass.sum(1, True)
        return log_lambda - self.log_absent[:, chains].logsumexp(1), posterior.where(
            posterior > 1e-20, 0
        )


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
    return max(4, int(poisson.isf(1e-6, mean_count)))
