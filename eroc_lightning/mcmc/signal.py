"""Draws of the hypothesis and its parameters, given the background.

Cells are numbered as in `Hypotheses`: H1's first, then the rival's or the one for no signal.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from eroc_lightning.inference.grid import Grid
from eroc_lightning.inference.hypotheses import Hypotheses, Span, joined
from eroc_lightning.mcmc.chains import Random

CANDIDATES = 16
"""Among how many cells of each class the choice is made, where all of them would be dear."""
_TYPICAL = 512
_FOLLOWED = 0.8  # the share of a proposal that goes to typical cells
_BITS = 1 / math.log(2)  # exp2 is several times as fast as exp on some processors


class SignalDraw(NamedTuple):
    """The drawn `cell` (C), log Λ(g | b) (C), and E[θ | g, b, H1] (C, D)."""

    cell: Tensor
    log_lambda: Tensor
    mean: Tensor


def bulk(hypotheses: Hypotheses) -> Tensor:
    """|amplitude| · width² as a share of its class's greatest, less 1: (size). 0 for no signal.

    A chain that must hold a signal would sooner hold a faint one than take a lump's place.
    """
    shares = []
    for grid in hypotheses.grids:
        volume = torch.outer(grid.nodes["amplitude"].abs(), grid.nodes["width"].square()).flatten()
        share = volume / volume.max().clamp(min=1e-30)
        shares.append(share.repeat_interleave(grid.size // len(volume)))
    return hypotheses.with_no_signal(joined(shares) - 1).to(hypotheses.grid.log_prior)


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
        lines, centres = (
            weight.unflatten(1, (-1, columns)),
            grid.centres.unflatten(0, (grid.size // columns, columns)),
        )
        by_line = lines.sum(2)
        line, total = _pick(by_line, uniform[0]), by_line.sum(1, keepdim=True)
        cell = line * columns + _pick(lines[rows, line], uniform[1])
        mean = by_line @ centres[:, 0] + lines.sum(1) @ (centres[0] - centres[0, 0])
    else:
        cell, total = cells[rows, _pick(weight, uniform[0])], weight.sum(1, keepdim=True)
        mean = (weight[..., None] * grid.centres[cells]).sum(1)
    return _Within(cell, (peak + total.log())[:, 0], mean / total, weight, total)


def conditional(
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


class _Shares:
    """q over the cells of one span, for each of N images."""

    def __init__(self, span: Span, images: int) -> None:
        self.span, grid = span, span.grid
        self.shares = grid.log_prior.exp().repeat(images, 1)
        self._index()
        strides = [grid.size // torch.Size(grid.shape[: a + 1]).numel() for a in range(4)]
        steps = [s for s, n in zip(strides, grid.shape, strict=True) if n > 1]
        self.strides = torch.tensor(steps or [0], device=self.shares.device)

    def _index(self) -> None:
        rows = torch.arange(len(self.shares), device=self.shares.device)[:, None]
        total = self.shares.double().cumsum(1)
        self.cumulative, self.total = (total / total[:, -1:] + rows).flatten(), total[:, -1:]

    def adapt(self, ratios: Tensor, image: Tensor) -> None:
        prior = self.span.grid.log_prior
        found = (ratios + prior).softmax(1) + (0.4 * ratios + prior).softmax(1)
        total = torch.zeros_like(self.shares).index_add_(0, image, found)
        fresh = total / total.sum(1, keepdim=True).clamp(min=1e-30)
        self.shares = 0.4 * self.shares + 0.5 * fresh + 0.1 * prior.exp()
        self._index()

    def follow(self, cells: Tensor) -> None:
        each = self.shares.new_full(cells.shape, _FOLLOWED / cells.shape[1])
        self.shares = ((1 - _FOLLOWED) * self.shares).scatter_add_(1, cells.long(), each)
        self._index()

    def draw(self, image: Tensor, uniform: Tensor) -> Tensor:
        size = self.span.grid.size
        found = torch.searchsorted(self.cumulative, image + uniform.double(), right=True)
        return (found - image * size).clamp_(0, size - 1).add_(self.span.first)


class Proposal:
    """q(cell | class) for each of N images. It starts as the prior, and is fixed while chains
    collect. `log_shares` (N, size) is its logarithm."""

    def __init__(self, hypotheses: Hypotheses, images: int) -> None:
        self.hypotheses, self.log_prior = hypotheses, hypotheses.log_prior
        self.classes = [_Shares(span, images) for span in hypotheses.spans]
        self._index()

    def _index(self) -> None:
        logs = [(own.shares / own.total).log().float() for own in self.classes]
        self.log_shares = self.hypotheses.with_no_signal(joined(logs))

    def adapt(self, ratios: Tensor, image: Tensor) -> None:
        """Follow `ratios` (C, filled cells) at some backgrounds, broadened, beside the prior."""
        for own in self.classes:
            own.adapt(ratios[:, own.span.cells], image)
        self._index()

    def follow(self, cells: Tensor) -> None:
        """Aim mostly at these `typical_cells` (N, K) of H1."""
        self.classes[0].follow(cells)
        self._index()

    def draw(self, present: bool, image: Tensor, uniform: Tensor) -> Tensor:
        """A cell (C) of one class."""
        if not present and self.hypotheses.rival is None:
            return torch.full_like(image, self.hypotheses.filled)
        return self.classes[not present].draw(image, uniform)

    def jump(self, cell: Tensor, image: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        """Draw a cell from q, mostly of the other class; and log q(back) / q(forth)."""
        uniform, present = random.uniform(2, len(cell)), cell < self.hypotheses.grid.size
        ours, theirs = (self.draw(side, image, uniform[1]) for side in (True, False))
        new = ours.where(present == (uniform[0] < 0.25), theirs)
        return new, self.log_shares[image, cell] - self.log_shares[image, new]

    def nudge(self, cell: Tensor, image: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        """A symmetric step of a few cells, within the class."""
        new = cell
        for own in self.classes:
            span, normal = own.span, random.normal(len(cell), len(own.strides))
            step = ((normal * 1.5 / len(own.strides) ** 0.5).round().long() * own.strides).sum(1)
            new = (span.local(cell + step) + span.first).where(span.holds(cell), new)
        return new, torch.zeros_like(normal[:, 0])

    def candidates(
        self, cell: Tensor, image: Tensor, count: int, random: Random
    ) -> tuple[Tensor, Tensor]:
        """`count` cells from q for each span, (C, K) in all, and log p / (count · q) for each.

        A signal that is there is one of them, which makes a choice among them exact.
        """
        drawn = []
        for own in self.classes:
            drawn.append(some := own.draw(image[:, None], random.uniform(len(cell), count)))
            some[:, 0] = cell.where(own.span.holds(cell), some[:, 0])
        cells = joined(drawn)
        log_q = self.log_shares[image[:, None], cells]
        return cells, self.log_prior[cells] - log_q - torch.full_like(log_q, count).log()
