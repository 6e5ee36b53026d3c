"""Split R-hat and effective sample size, batched. Traces are (..., chains, draws).

The definitions are those of Stan and ArviZ (Vehtari et al. 2021) without rank normalisation,
because the quantities traced here are averaged as they are.
"""

import math

import torch
from torch import Tensor


def _halves(trace: Tensor) -> Tensor:
    half = trace.shape[-1] // 2
    return torch.cat([trace[..., :half], trace[..., -half:]], -2).double()


def _variances(halves: Tensor) -> tuple[Tensor, Tensor]:
    """The mean variance within chains, and the pooled estimate of the posterior's variance."""
    draws = halves.shape[-1]
    within = halves.var(-1).mean(-1)
    return within, within * (draws - 1) / draws + halves.mean(-1).var(-1)


def in_families(trace: Tensor, families: int) -> Tensor:
    """Interleaves the copies of a chain: (..., families · copies, draws) → (..., families, all).

    Only the families began apart, and only their pooled draws are reported. Among the copies,
    R-hat would measure the length of each, however many there were (Margossian et al. 2024).
    """
    return trace.unflatten(-2, (families, -1)).mT.flatten(-2)


def r_hat(trace: Tensor) -> Tensor:
    """√(pooled / within variance); 1 for a constant trace."""
    within, pooled = _variances(_halves(trace))
    return ((pooled + 1e-20) / (within + 1e-20)).sqrt()


def effective_size(trace: Tensor) -> Tensor:
    """chains · draws / τ, with the autocorrelation time τ from Geyer's monotone sequence."""
    halves = _halves(trace)
    chains, draws = halves.shape[-2:]
    within, pooled = _variances(halves)
    spectrum = torch.fft.rfft(halves - halves.mean(-1, keepdim=True), 2 * draws)
    autocovariance = torch.fft.irfft(spectrum.abs().square().mean(-2))[..., :draws] / draws
    correlation = 1 - (within[..., None] - autocovariance) / (pooled[..., None] + 1e-300)
    correlation[..., 0] = 1
    pairs = correlation[..., : draws // 2 * 2].unflatten(-1, (-1, 2)).sum(-1)
    time = 2 * pairs.cummin(-1).values.clamp(min=0).sum(-1) - 1
    size = chains * draws / time.clamp(min=1 / math.log10(chains * draws))
    return size.where(pooled > 0, chains * draws)
