"""Between the nodes of a grid: the peak of a linear observer's score, and a finer posterior."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.inference.grid import Grid
from eroc_lightning.objects.priors import Fixed, Normal, Prior, Uniform
from eroc_lightning.objects.signals import Signal

_STENCIL = 4
_ZOOMS = 4
_WINDOW = 7
_MOST_FINE_CELLS = 2**14


def _best_amplitude(prior: Prior | Fixed, c: Tensor, e: Tensor) -> tuple[Tensor, Tensor]:
    """max over A of A·c − A²·e / 2 + log p(A), and the A that gives it."""
    if isinstance(prior, Fixed):
        return prior.mean * c - prior.mean**2 * e / 2, torch.full_like(c, prior.mean)

    def worth(amplitude: Tensor) -> Tensor:
        return amplitude * c - amplitude.square() * e / 2 + prior.log_density(amplitude)

    best = (c / e.clamp(min=1e-300)).clamp(*prior.bounds)
    if type(prior) is Normal:
        best = (c + prior.mean / prior.std**2) / (e + prior.std**-2)
    elif type(prior) is not Uniform:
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


def _interpolated(maps: Tensor, positions: list[Tensor], closed: list[bool]) -> Tensor:
    """Maps (N, ...) at every combination of fractional indices (N, P) along each axis, of which
    the `closed` ones are circles."""
    for position, circle in zip(positions, closed, strict=True):
        size = maps.shape[1]  # each pass takes the first axis, and leaves it last
        count = min(_STENCIL, size)
        first = (position.mean(1) - (count - 1) / 2).round()
        first = first if circle else first.clamp(0, size - count)
        nodes = (first.long()[:, None] + torch.arange(count)) % size
        near = maps[torch.arange(len(maps))[:, None], nodes]
        maps = torch.einsum("npk,nk...->n...p", _lagrange(position - first[:, None], count), near)
    return maps


def peak(
    signal: Signal, nodes: Mapping[str, Tensor], correlation: Tensor, energy: Tensor
) -> tuple[Tensor, Tensor]:
    """max t (N) and θ̂ (N, D), from c (N, V, Y, X) and e (V, Y, X) at the nodes.

    The amplitude has a closed form. The other parameters zoom in from the best node, on cubics
    through c / √e and log e, which vary more gently than t does.
    """
    count, rows = len(correlation), torch.arange(len(correlation))
    axes = (*signal.shape_names, *signal.axes)
    sizes, closed = [len(nodes[name]) for name in axes], [name in signal.closed for name in axes]
    correlation, energy = correlation.reshape(count, *sizes), energy.reshape(sizes)
    energy = energy.clamp(min=1e-12 * energy.max().item() + 1e-300).expand_as(correlation)
    standard, log_energy = correlation * energy.rsqrt(), energy.log()
    positions = [torch.arange(len(nodes[name])).double().expand(count, -1) for name in axes]
    c, e = correlation, energy
    for zoom in range(_ZOOMS + 1):
        score, amplitude = _best_amplitude(signal.parameters["amplitude"], c, e)
        values = {}
        for name, position in zip(axes, positions, strict=True):
            prior = signal.parameters[name]
            low, high = prior.bounds
            if name in signal.closed:
                position = (position + 0.5) % len(nodes[name]) - 0.5
            value = low + (position + 0.5) * (high - low) / len(nodes[name])
            values[name] = value.clamp(low, high)
            if isinstance(prior, Prior):
                along = (-1 if other == name else 1 for other in axes)
                score = score + prior.log_density(values[name]).view(count, *along)
        best, cell = score.flatten(1).max(1)
        index = torch.unravel_index(cell, score.shape[1:])
        found = {name: values[name][rows, i] for name, i in zip(axes, index, strict=True)}
        found["amplitude"] = amplitude.flatten(1)[rows, cell]
        if zoom == _ZOOMS or not set(axes) & set(signal.names):
            break
        reach = torch.linspace(-1, 1, 7).double() * 0.75 / 3**zoom
        for axis, name in enumerate(axes):
            if name in signal.names:
                near = positions[axis][rows, index[axis], None] + reach
                positions[axis] = near if closed[axis] else near.clamp(-0.5, sizes[axis] - 0.5)
        e = _interpolated(log_energy, positions, closed).exp()
        c = _interpolated(standard, positions, closed) * e.sqrt()
    estimate = [found[name] for name in signal.names]
    return best, torch.stack(estimate, 1).float() if estimate else torch.empty(count, 0)


def magnified(
    posterior: Tensor, grid: Grid, near: Tensor, factors: list[int]
) -> tuple[Tensor, Tensor, Grid]:
    """Cut each cell around the estimates `near` (N, D) into `factors` (D) parts along each axis.

    Returns the posterior (N, cells) without those cells, their parts' masses (N, parts), and the
    parts. Cubics through the log posterior, which is close to a parabola, share out the mass.
    """
    spans = [min(_WINDOW, grid.cells[name]) for name in grid.names]
    while math.prod(spans) * math.prod(factors) > _MOST_FINE_CELLS and max(factors) > 1:
        factors = [max(1, min(factor, max(factors) - 1)) for factor in factors]
    count, order = len(posterior), [grid.names.index(n) for n in grid.axes if n in grid.names]
    sizes = near.new_tensor([grid.cells[name] for name in grid.names])
    first = ((grid.within(near) - grid.centres[0]) / grid.steps).round() - sizes.new_tensor(
        spans
    ) // 2
    first, closed = first.nan_to_num(), near.new_tensor([n in grid.closed for n in grid.names])
    first = first.where(closed > 0, first.clamp(min=0).minimum(sizes - sizes.new_tensor(spans)))
    cells = near.new_zeros(count, 1, dtype=torch.long)
    for d in order:
        along = (first[:, d, None] + torch.arange(spans[d]).to(first)).remainder(sizes[d]).long()
        cells = (cells[:, :, None] * int(sizes[d]) + along[:, None]).flatten(1)
    window = posterior.gather(1, cells)
    peak = window.amax(1, keepdim=True).clamp(min=1e-30)
    fine, places = (window / peak).clamp(min=1e-6).log().view(count, *(spans[d] for d in order)), []
    for d in order:  # each pass takes the first axis, and leaves it last
        places.append((torch.arange(spans[d] * factors[d]).to(fine) + 0.5) / factors[d] - 0.5)
        stencil = min(_STENCIL, spans[d])
        start = (places[-1].floor() - 1).clamp(0, spans[d] - stencil)
        nodes = start.long()[:, None] + torch.arange(stencil, device=near.device)
        weights = fine.new_zeros(len(start), spans[d])
        weights.scatter_(1, nodes, _lagrange(places[-1] - start, stencil))
        fine = fine.movedim(1, -1) @ weights.T
    mass = fine.flatten(1).clamp(max=1).softmax(1) * window.sum(1, keepdim=True)
    offsets = torch.cartesian_prod(*places).view(-1, len(order))[:, np.argsort(order)]
    centres = grid.centres[0] + (first[:, None] + offsets.to(first)) * grid.steps
    counts = dict(zip(grid.names, np.multiply(spans, factors).tolist(), strict=True))
    steps = grid.steps / grid.steps.new_tensor(factors)
    parts = grid.placed(grid.within(centres), steps, tuple(counts.get(n, 1) for n in grid.axes))
    return posterior.scatter(1, cells, 0), mass, parts
