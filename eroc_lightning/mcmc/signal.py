"""Draws of the hypothesis and θ, given the background. A cell past the last means no signal."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from eroc_lightning.inference.grid import Grid
from eroc_lightning.mcmc.chains import Random

CANDIDATES = 16
"""Among how many cells θ is chosen, where all of them would be dear."""
_BITS = 1 / math.log(2)  # exp2 is several times as fast as exp on some processors


class SignalDraw(NamedTuple):
    """The drawn `cell` (C), log Λ(g | b) (C), and E[θ | g, b, H1] (C, D)."""

    cell: Tensor
    log_lambda: Tensor
    mean: Tensor


def bulk(grid: Grid) -> Tensor:
    """|amplitude| · width² as a share of the greatest, less 1: (cells + 1), and 0 for no signal.

    A chain that must hold a signal would sooner hold a faint one than take a lump's place.
    """
    volume = torch.outer(grid.nodes["amplitude"].abs(), grid.nodes["width"].square()).flatten()
    share = (volume / volume.max().clamp(min=1e-30)).repeat_interleave(grid.size // len(volume))
    return F.pad(share - 1, (0, 1)).to(grid.log_prior)


def _pick(weights: Tensor, uniform: Tensor) -> Tensor:
    """An index in proportion to its weight: (C, n), (C) → (C)."""
    cumulative = weights.cumsum(1)
    found = torch.searchsorted(cumulative, uniform[:, None] * cumulative[:, -1:], right=True)
    return found[:, 0].clamp_(max=weights.shape[1] - 1)


def conditional(
    logits: Tensor,
    cells: Tensor | None,
    log_odds: Tensor,
    grid: Grid,
    random: Random,
    mass: Tensor | None,
) -> SignalDraw:
    """Draw from p(H, θ | g, b) under the prior odds, and add p(H1, θ | g, b) to `mass`.

    `logits`, which are overwritten, are log Λ(g | θ, b) + log p(θ) for every cell, or importance
    weights for the `cells` (C, K).
    """
    peak, uniform = logits.amax(1, keepdim=True), random.uniform(3, len(logits))
    weight = torch.add(peak * -_BITS, logits, alpha=_BITS, out=logits).clamp_(min=-58).exp2_()
    rows = torch.arange(len(weight), device=weight.device)
    if cells is None:
        # Choosing a line of the grid and then a column avoids a running sum over every cell.
        columns = grid.shape[-1] if grid.shape[-1] > 1 else grid.size
        lines, centres = (
            weight.unflatten(1, (-1, columns)),
            grid.centres.unflatten(0, (-1, columns)),
        )
        by_line = lines.sum(2)
        line, total = _pick(by_line, uniform[0]), by_line.sum(1, keepdim=True)
        cell = line * columns + _pick(lines[rows, line], uniform[1])
        mean = by_line @ centres[:, 0] + lines.sum(1) @ (centres[0] - centres[0, 0])
    else:
        cell, total = cells[rows, _pick(weight, uniform[0])], weight.sum(1, keepdim=True)
        mean = (weight[..., None] * grid.centres[cells]).sum(1)
    log_lambda = (peak + total.log())[:, 0]
    chance = (log_lambda + log_odds).clamp(min=-30).sigmoid()
    if mass is not None and cells is None:
        mass.addcmul_(weight, chance[:, None] / total)
    elif mass is not None and cells is not None:
        mass.scatter_add_(1, cells, weight * (chance[:, None] / total))
    return SignalDraw(cell.where(uniform[2] < chance, grid.size), log_lambda, mean / total)


class Proposal:
    """q(θ) for each of N images. It starts as the prior, and is fixed while chains collect."""

    def __init__(self, grid: Grid, images: int) -> None:
        self.grid = grid
        self.shares = grid.log_prior.exp().repeat(images, 1)
        self._index()
        strides = [grid.size // torch.Size(grid.shape[: a + 1]).numel() for a in range(4)]
        steps = [s for s, n in zip(strides, grid.shape, strict=True) if n > 1]
        self.strides = torch.tensor(steps or [0], device=self.shares.device)

    def _index(self) -> None:
        rows = torch.arange(len(self.shares), device=self.shares.device)[:, None]
        total = self.shares.double().cumsum(1)
        self.cumulative = (total / total[:, -1:] + rows).flatten()
        self.log_shares = F.pad((self.shares / total[:, -1:]).log().float(), (0, 1))

    def adapt(self, ratios: Tensor, image: Tensor) -> None:
        """Follow log Λ(g | θ, b) (C, cells) at some backgrounds, broadened, beside the prior."""
        prior = self.grid.log_prior
        found = (ratios + prior).softmax(1) + (0.4 * ratios + prior).softmax(1)
        total = torch.zeros_like(self.shares).index_add_(0, image, found)
        fresh = total / total.sum(1, keepdim=True).clamp(min=1e-30)
        self.shares = 0.4 * self.shares + 0.5 * fresh + 0.1 * prior.exp()
        self._index()

    def _draw(self, image: Tensor, uniform: Tensor) -> Tensor:
        found = torch.searchsorted(self.cumulative, image + uniform.double(), right=True)
        return (found - image * self.grid.size).clamp_(0, self.grid.size - 1)

    def jump(self, cell: Tensor, image: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        """Add a signal from q or remove it, or else draw it anew; and log q(back) / q(forth)."""
        uniform, present = random.uniform(2, len(cell)), cell < self.grid.size
        stays = present == (uniform[0] < 0.25)
        new = self._draw(image, uniform[1]).where(stays, self.grid.size)
        return new, self.log_shares[image, cell] - self.log_shares[image, new]

    def nudge(self, cell: Tensor, image: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        """A symmetric step of a few cells."""
        normal = random.normal(len(cell), len(self.strides))
        step = ((normal * 1.5 / len(self.strides) ** 0.5).round().long() * self.strides).sum(1)
        new = (cell + step).remainder(self.grid.size).where(cell < self.grid.size, cell)
        return new, torch.zeros_like(normal[:, 0])

    def candidates(
        self, cell: Tensor, image: Tensor, count: int, random: Random
    ) -> tuple[Tensor, Tensor]:
        """Cells (C, count) from q, and log p(θ) / (count · q(θ)) for each.

        A signal that is there is one of them, which makes a choice among them exact.
        """
        cells = self._draw(image[:, None], random.uniform(len(cell), count))
        cells[:, 0] = cell.where(cell < self.grid.size, cells[:, 0])
        log_q = self.log_shares[image[:, None], cells]
        return cells, self.grid.log_prior[cells] - log_q - torch.full_like(log_q, count).log()
