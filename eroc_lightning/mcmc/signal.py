"""The Gibbs draw of the hypothesis and θ given the background, and proposals for both.

Cells are numbered as in `Hypotheses`: H1's first, then the rival's or the one for no signal. A span
is the cells of one signal, and a filled cell is any that holds a signal.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from eroc_lightning.inference.grid import Grid
from eroc_lightning.inference.hypotheses import Hypotheses, joined
from eroc_lightning.mcmc.chains import Random

_CANDIDATES = 16  # of each class
_TYPICAL = 512
_FOLLOWED = 0.8  # the share of a proposal that goes to typical cells
_BITS = 1 / math.log(2)  # exp2 is several times as fast as exp on some processors


class SignalDraw(NamedTuple):
    """The drawn `cell` (C), log Λ(g | b) (C), and E[θ | g, b, H1] (C, D)."""

    cell: Tensor
    log_lambda: Tensor
    mean: Tensor


def typical_cells(weights: Tensor, count: int = _TYPICAL) -> Tensor:
    """A short account (N, count) of weights (N, cells): each cell, as often as its share says."""
    total = weights.cumsum(1)
    levels = total[:, -1:] * (torch.arange(count) + 0.5) / count
    return torch.searchsorted(total, levels, out_int32=True)


def _pick(weights: Tensor, uniform: Tensor) -> Tensor:
    """An index in proportion to its weight: (C, n), (C) → (C)."""
    cumulative = weights.cumsum(1)
    found = torch.searchsorted(cumulative, uniform[:, None] * cumulative[:, -1:], right=True)
    return found[:, 0].clamp_(max=weights.shape[1] - 1)


class _Within(NamedTuple):
    """One class: a draw of its grid's `cell` (C), the log of its weights' sum (C), its
    parameters' `mean` (C, D), and scaled weights (C, n) with their `total` (C, 1)."""

    cell: Tensor
    log_sum: Tensor
    mean: Tensor
    weight: Tensor
    total: Tensor


def _within(logits: Tensor, cells: Tensor | None, grid: Grid, uniform: Tensor) -> _Within:
    peak = logits.amax(1, keepdim=True)
    weight = torch.add(peak * -_BITS, logits, alpha=_BITS, out=logits).clamp_(min=-58).exp2_()
    rows = torch.arange(len(weight), device=weight.device)
    if cells is None:
        # Choosing a line of the grid and then a column avoids a running sum over every cell.
        columns = grid.shape[-1] if grid.shape[-1] > 1 else grid.size
        lines = weight.unflatten(1, (-1, columns))
        centres = grid.centres.unflatten(0, (grid.size // columns, columns))
        by_line = lines.sum(2)
        line, total = _pick(by_line, uniform[0]), by_line.sum(1, keepdim=True)
        cell = line * columns + _pick(lines[rows, line], uniform[1])
        mean = by_line @ centres[:, 0] + lines.sum(1) @ (centres[0] - centres[0, 0])
    else:
        cell, total = cells[rows, _pick(weight, uniform[0])], weight.sum(1, keepdim=True)
        mean = (weight[..., None] * grid.centres[cells]).sum(1)
    return _Within(cell, (peak + total.log())[:, 0], mean / total, weight, total)


def gibbs_draw(
    logits: Tensor,
    cells: Tensor | None,
    log_odds: Tensor,
    hypotheses: Hypotheses,
    random: Random,
    mass: Tensor | None,
) -> SignalDraw:
    """Draw a cell given g and b, under the prior odds, and add p(H1, θ | g, b) to `mass`.

    `logits`, which are overwritten, are the log prior plus the log-likelihood against no signal,
    for every filled cell; or importance weights for the `cells` (C, K), as many of each span.
    """
    uniform, grid = random.uniform(3, len(logits)), hypotheses.grid
    edge = grid.size if cells is None else cells.shape[1] // len(hypotheses.spans)
    ours = None if cells is None else cells[:, :edge]
    present = _within(logits[:, :edge], ours, grid, uniform)
    absent: Tensor | int = grid.size
    log_lambda = present.log_sum
    if hypotheses.rival is not None:  # only one class's draw is kept, so they can share numbers
        theirs = None if cells is None else cells[:, edge:] - grid.size
        rival = _within(logits[:, edge:], theirs, hypotheses.rival, uniform)
        absent, log_lambda = rival.cell + grid.size, log_lambda - rival.log_sum
    chance = (log_lambda + log_odds).clamp(min=-30).sigmoid()
    if mass is not None and ours is None:
        mass.addcmul_(present.weight, chance[:, None] / present.total)
    elif mass is not None and ours is not None:
        mass.scatter_add_(1, ours, present.weight * (chance[:, None] / present.total))
    return SignalDraw(present.cell.where(uniform[2] < chance, absent), log_lambda, present.mean)


class Categorical:
    """A distribution over the columns for each row of weights (rows, columns), with the log of
    each row's sum, `log_sum`, and of each weight's share in it, `log_share`."""

    def __init__(self, weights: Tensor) -> None:
        running, self.columns = weights.double().cumsum(1), weights.shape[1]
        total, rows = running[:, -1:], torch.arange(len(weights), device=weights.device)[:, None]
        self.cumulative = (running / total + rows).flatten()  # so that one search serves all rows
        self.log_sum, self.log_share = total[:, 0].log().float(), (weights / total).log().float()

    def draw(self, row: Tensor, uniform: Tensor) -> Tensor:
        found = torch.searchsorted(self.cumulative, row + uniform.double(), right=True)
        return (found - row * self.columns).clamp_(0, self.columns - 1)


class SignalProposal:
    """q(cell | class) for each of N images. It starts as the prior, and is fixed while chains
    collect. `log_q` (N, size) is its logarithm."""

    def __init__(self, hypotheses: Hypotheses, images: int, random: Random) -> None:
        self.hypotheses, self.log_prior, self.random = hypotheses, hypotheses.log_prior, random
        self.spans, self.neighbours = hypotheses.spans, list(map(_neighbours, hypotheses.grids))
        self._use([span.grid.log_prior.exp().repeat(images, 1) for span in self.spans])

    def _use(self, shares: list[Tensor]) -> None:
        self.shares, self.q = shares, list(map(Categorical, shares))
        self.log_q = self.hypotheses.with_no_signal(joined([q.log_share for q in self.q]))

    def adapt(self, log_ratios: Tensor, image: Tensor) -> None:
        """Move towards the posteriors that `log_ratios` (C, filled cells) give at some backgrounds.

        A broadened copy of them, and some of the prior, keep every cell within reach.
        """
        shares = []
        for span, old in zip(self.spans, self.shares, strict=True):
            own, prior = log_ratios[:, span.cells], span.grid.log_prior
            found = (own + prior).softmax(1) + (0.4 * own + prior).softmax(1)
            total = torch.zeros_like(old).index_add_(0, image, found)
            fresh = total / total.sum(1, keepdim=True).clamp(min=1e-30)
            shares.append(0.4 * old + 0.5 * fresh + 0.1 * prior.exp())
        self._use(shares)

    def follow(self, cells: Tensor) -> None:
        """Aim mostly at these `typical_cells` (N, K) of H1."""
        old, *rival = self.shares
        each = old.new_full(cells.shape, _FOLLOWED / cells.shape[1])
        self._use([((1 - _FOLLOWED) * old).scatter_add_(1, cells.long(), each), *rival])

    def draw(self, present: bool, image: Tensor, uniform: Tensor) -> Tensor:
        """A cell of one class."""
        if present:
            return self.q[0].draw(image, uniform)
        if self.hypotheses.rival is None:
            return torch.full_like(image, self.hypotheses.filled)
        return self.q[1].draw(image, uniform).add_(self.spans[1].first)

    def independent(self, cell: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
        """An independence proposal, mostly of the other class; and log q(back) / q(forth)."""
        uniform, present = self.random.uniform(2, len(cell)), cell < self.hypotheses.grid.size
        ours, theirs = (self.draw(side, image, uniform[1]) for side in (True, False))
        new = ours.where(present == (uniform[0] < 0.25), theirs)
        return new, self.log_q[image, cell] - self.log_q[image, new]

    def random_walk(self, cell: Tensor) -> Tensor:
        """A symmetric step of a few cells, within the class."""
        new = cell
        for span, neighbours in zip(self.spans, self.neighbours, strict=True):
            normal = self.random.normal(len(cell), len(neighbours))
            step = ((normal * 1.5 / len(neighbours) ** 0.5).round().long() * neighbours).sum(1)
            new = (span.local(cell + step) + span.first).where(span.holds(cell), new)
        return new

    def candidates(self, cell: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
        """Some cells from q for each span, (C, K) in all, with their log importance weights.

        The chain's own cell is one of them, which makes a choice among them an exact Gibbs step
        (iterated sampling importance resampling).
        """
        drawn = []
        for span, q in zip(self.spans, self.q, strict=True):
            some = q.draw(image[:, None], self.random.uniform(len(cell), _CANDIDATES)) + span.first
            some[:, 0] = cell.where(span.holds(cell), some[:, 0])
            drawn.append(some)
        cells = joined(drawn)
        log_q = self.log_q[image[:, None], cells]
        return cells, self.log_prior[cells] - log_q - math.log(_CANDIDATES)


def _neighbours(grid: Grid) -> Tensor:
    """What a step along each of θ's axes adds to a cell's number."""
    steps = [math.prod(grid.sizes[axis + 1 :]) for axis, n in enumerate(grid.sizes) if n > 1]
    return torch.tensor(steps or [0], device=grid.log_prior.device)
