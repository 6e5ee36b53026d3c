"""The peak of t(θ) = A·c − A²·e / 2 + log p(θ), found between the nodes of a grid."""

from collections.abc import Mapping

import torch
from torch import Tensor

from eroc_lightning.objects.priors import Fixed, Normal, Prior, Uniform
from eroc_lightning.objects.signals import Signal

_AXES = ("width", "y", "x")
_STENCIL = 4
_ZOOMS = 4


def _best_amplitude(prior: Prior | Fixed, c: Tensor, e: Tensor) -> tuple[Tensor, Tensor]:
    """max over A of A·c − A²·e / 2 + log p(A), and the A that gives it."""
    if isinstance(prior, Fixed):
        return prior.mean * c - prior.mean**2 * e / 2, torch.full_like(c, prior.mean)

    def worth(amplitude: Tensor) -> Tensor:
        return amplitude * c - amplitude.square() * e / 2 + prior.log_density(amplitude)

    likeliest = (c / e.clamp(min=1e-300)).clamp(*prior.bounds)
    if type(prior) is Normal:
        best = (c + prior.mean / prior.std**2) / (e + prior.std**-2)
    elif type(prior) is Uniform:
        best = likeliest
    else:
        best = likeliest
        for value in torch.linspace(*prior.bounds, 64).tolist():
            other = torch.full_like(c, value)
            best = other.where(worth(other) > worth(best), best)
    return worth(best), best


def _lagrange(position: Tensor, count: int) -> Tensor:
    """Weights (..., count) of polynomial interpolation through nodes 0, 1, ..., count − 1."""
    weights = position.new_ones(*position.shape, count)
    for j in range(count):
        for k in set(range(count)) - {j}:
            weights[..., j] *= (position - k) / (j - k)
    return weights


def _interpolated(maps: Tensor, positions: list[Tensor]) -> Tensor:
    """Maps (N, V, Y, X) at every combination of fractional indices (N, P) along each axis."""
    for position in positions:  # each pass takes the first axis, and leaves it last
        size = maps.shape[1]
        count = min(_STENCIL, size)
        first = (position.mean(1) - (count - 1) / 2).round().clamp(0, size - count)
        nodes = first.long()[:, None] + torch.arange(count)
        near = maps[torch.arange(len(maps))[:, None], nodes]
        maps = torch.einsum("npk,nkab->nabp", _lagrange(position - first[:, None], count), near)
    return maps


def peak(
    signal: Signal, nodes: Mapping[str, Tensor], correlation: Tensor, energy: Tensor
) -> tuple[Tensor, Tensor]:
    """max t (N) and θ̂ (N, D), from c (N, V, Y, X) and e (V, Y, X) at the nodes.

    The amplitude has a closed form. The other parameters zoom in from the best node, on cubics
    through c / √e and log e, which vary more gently than t does.
    """
    count, rows = len(correlation), torch.arange(len(correlation))
    energy = energy.clamp(min=1e-12 * energy.max().item() + 1e-300).expand_as(correlation)
    standard, log_energy = correlation * energy.rsqrt(), energy.log()
    positions = [torch.arange(len(nodes[name])).double().expand(count, -1) for name in _AXES]
    c, e, found = correlation, energy, {}
    for zoom in range(_ZOOMS + 1):
        score, amplitude = _best_amplitude(signal.parameters["amplitude"], c, e)
        values = {}
        for axis, (name, position) in enumerate(zip(_AXES, positions, strict=True)):
            prior = signal.parameters[name]
            low, high = prior.bounds
            values[name] = (low + (position + 0.5) * (high - low) / len(nodes[name])).clamp(
                low, high
            )
            if isinstance(prior, Prior):
                density = prior.log_density(values[name])
                score = score + density.view(count, *(-1 if a == axis else 1 for a in range(3)))
        best, cell = score.flatten(1).max(1)
        index = torch.unravel_index(cell, score.shape[1:])
        found = {name: values[name][rows, i] for name, i in zip(_AXES, index, strict=True)}
        found["amplitude"] = amplitude.flatten(1)[rows, cell]
        if zoom == _ZOOMS or not set(_AXES) & set(signal.names):
            break
        reach = torch.linspace(-1, 1, 7).double() * 0.75 / 3**zoom
        positions = [
            (p[rows, i, None] + reach).clamp(-0.5, len(nodes[n]) - 0.5) if n in signal.names else p
            for n, p, i in zip(_AXES, positions, index, strict=True)
        ]
        e = _interpolated(log_energy, positions).exp()
        c = _interpolated(standard, positions) * e.sqrt()
    estimate = [found[name] for name in signal.names]
    return best, torch.stack(estimate, 1).float() if estimate else torch.empty(count, 0)
