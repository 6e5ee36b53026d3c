"""The utility interface u(θ̂, θ), and the estimate that maximises one under a posterior."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Self

import torch
from torch import Tensor

from eroc_lightning.devices import Following, moved
from eroc_lightning.errors import InputError
from eroc_lightning.inference.grid import Grid
from eroc_lightning.inference.peaks import magnified
from eroc_lightning.objects.signals import Signal

_CANDIDATES = 2048
_REFINEMENTS = 12
_FINEST = 12
_QUICK_STEPS = 9
_TIE = 1e-4  # under a flat top, estimates whose worths differ by less than this share are tied


class Utility(ABC):
    """What an estimate θ̂ is worth, given the truth θ.

    To write your own, subclass this and give `__call__`, in torch. The package finds the best
    estimate under it by itself.

    Example:
        >>> import torch
        >>> import eroc_lightning as eroc
        >>> class Cauchy(eroc.Utility):
        ...     def __call__(self, estimate, truth):
        ...         return 1 / (1 + (estimate - truth).square().sum(-1))
        >>> Cauchy()(torch.tensor([[3.0, 4.0]]), torch.tensor([[3.0, 5.0]]))
        tensor([0.5000])
    """

    @abstractmethod
    def __call__(self, estimate: Tensor, truth: Tensor) -> Tensor:
        """u(θ̂, θ): (..., D), (..., D) → (...), with broadcasting."""

    def check(self, names: tuple[str, ...]) -> None:
        """Raise InputError unless the utility suits a θ with these parameters."""
        if not names:
            raise InputError(
                "utility scores an estimate, but no signal parameter is random; "
                "use utility=one, or give task.signal.* a prior such as [uniform,1,6]"
            )

    def over(self, signal: Signal) -> Self:
        """This utility, ready for the θ of this signal."""
        return self

    def spaced(self, names: tuple[str, ...], spacing: float) -> Self:
        """This utility, for a θ with these `names` whose z counts slices `spacing` pixels apart."""
        return self

    def on(self, device: torch.device) -> Self:
        """This utility, with any tensors that it holds on the device."""
        return moved(self, device)

    def following(self) -> Following:
        return Following(self, type(self).on)

    def notes(self, names: tuple[str, ...]) -> list[str]:
        return []

    def __str__(self) -> str:
        return type(self).__name__

    def surrogate(self, estimate: Tensor, truth: Tensor) -> Tensor:
        """What training maximises. Override it where u has no useful gradient."""
        return self(estimate, truth)

    def over_cells(self, estimate: Tensor, grid: Grid) -> Tensor:
        """u(θ̂, θ) in each cell: (N, D) → (N, cells)."""
        return self(estimate[:, None], grid.centres)

    def expected(self, estimate: Tensor, posterior: Tensor, grid: Grid) -> Tensor:
        """U = Σ p(θ | g) · u(θ̂, θ): (N, D), (N, cells) → (N)."""
        return self._worth(posterior, grid, estimate)(estimate)

    def _worth(self, posterior: Tensor, grid: Grid, near: Tensor) -> Callable[[Tensor], Tensor]:
        """θ̂ → U, on finer cells about the estimates `near` (N, D) if u is narrow beside a cell."""
        if max(factors := self.refinement(grid), default=1) == 1:
            return partial(self._weighed, mass=posterior, grid=grid)
        outside, inside, fine = magnified(posterior, grid, near, factors)

        def worth(estimate: Tensor) -> Tensor:
            sums = [
                self._weighed(e, mass, fine.placed(centres, fine.steps, fine.sizes))
                for e, mass, centres in fine.blocks(estimate, inside, fine.centres)
            ]
            return self._weighed(estimate, outside, grid) + torch.cat(sums)

        return worth

    def _weighed(self, estimate: Tensor, mass: Tensor, grid: Grid) -> Tensor:
        """Σ mass · u(θ̂, θ) over the cells: (N, D), (N, cells) → (N)."""
        blocks = grid.blocks(estimate, mass)
        return torch.cat([(self.over_cells(e, grid) * m).sum(1) for e, m in blocks])

    def refinement(self, grid: Grid) -> list[int]:
        """Into how many parts to cut a cell along each parameter, so that u spans a few of them."""
        distances = grid.steps.new_tensor([2 / parts for parts in range(1, _FINEST)] + [0, 12])
        middle = grid.centres[grid.size // 2]
        farthest = middle.new_tensor([grid.periods.get(name, torch.inf) / 2 for name in grid.names])
        worth = self(
            middle + (distances[:, None, None] * grid.steps.diag()).minimum(farthest), middle
        )
        fallen = worth[-2] - worth[:-2] > 0.5 * (worth[-2] - worth[-1]).abs()
        return (1 + fallen.sum(0)).tolist()

    def best_estimate(self, posterior: Tensor, grid: Grid) -> Tensor:
        """argmax U: (N, cells) → (N, D).

        A scan of the grid finds the global peak, and a compass search, which needs no
        gradient, refines it below the cell size. Where u has a flat top, many estimates tie. Then
        the scan keeps the one nearest the posterior's mean, and the answer is the centre of the
        mass which that one hits, if this ties too.
        """
        candidates, scan = self._scanned(posterior, grid)
        flat, (lowest, highest) = self._flat_axes(grid), scan.aminmax(dim=1)
        slack = _TIE * highest.abs() + 1e-7 * (highest - lowest)  # the top may be 0
        if flat.any():
            errors = grid.errors(candidates, grid.mean(posterior)[:, None]) / grid.steps
            tied = scan >= (highest - slack)[:, None]
            scan = (-errors.square().sum(2)).where(tied, -torch.inf)
        best = candidates[scan.argmax(1)]
        # A narrow peak can fall between candidates.
        peak = grid.centres[posterior.argmax(1)]
        worth_of: Callable[..., Tensor] = partial(self.expected, posterior=posterior, grid=grid)
        best, value = _better(peak, best, worth_of(peak), worth_of(best))
        if max(self.refinement(grid), default=1) > 1:
            worth_of = self._worth(posterior, grid, best)
        best, value = climb(worth_of, best, value, grid.steps, max(_strides(grid)) / 2)
        if not flat.any():
            return grid.within(best)
        centre = self._centre_of_hits(best, posterior, grid).where(flat, best)
        return grid.within(centre.where((worth_of(centre) >= value - slack)[:, None], best))

    def quick_estimate(self, posterior: Tensor, grid: Grid) -> Tensor:
        """Nearly `best_estimate`, for training. After the scan it tries some steps along each axis
        at once, so that it takes few operations and never waits for a GPU."""
        candidates, scan = self._scanned(posterior, grid)
        best, steps = candidates[scan.argmax(1)], grid.steps * max(_strides(grid))
        shares = torch.linspace(-0.5, 0.5, _QUICK_STEPS, device=steps.device)[:, None]
        for axis in steps.diag():
            tried, worths = best[:, None] + shares * axis, []
            for own, mass in grid.blocks(tried, posterior, each=_QUICK_STEPS):
                each = self.over_cells(own.flatten(0, 1), grid).to(mass)
                worths.append(each.unflatten(0, own.shape[:2]) @ mass[..., None])
            best = tried.take_along_dim(torch.cat(worths).argmax(1, keepdim=True), 1)[:, 0]
        return grid.within(best)

    def _scanned(self, posterior: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        """Candidates (K, D) all over the grid, and what each is worth (N, K)."""
        every = tuple(slice(stride // 2, None, stride) for stride in _strides(grid))
        candidates = grid.centres.view(*grid.sizes, -1)[every]
        return candidates.flatten(0, -2), self._worth_of_each(candidates, posterior, grid)

    def _worth_of_each(self, candidates: Tensor, posterior: Tensor, grid: Grid) -> Tensor:
        """U (N, K) of candidates (..., D) that have the grid's axes, and fewer nodes along them."""
        blocks = grid.blocks(candidates.flatten(0, -2))
        worths = (self.over_cells(some, grid).to(posterior) for (some,) in blocks)
        return torch.cat([posterior @ worth.T for worth in worths], 1)

    def _flat_axes(self, grid: Grid) -> Tensor:
        """Along which parameters (D) an error of half a cell, one way or the other, is free."""
        middle = grid.centres[grid.size // 2]
        errors = grid.steps.new_tensor([0, -0.5, 0.5])[:, None, None] * grid.steps.diag()
        worth = self(middle + errors, middle)
        return (worth[1:] == worth[0]).any(0)

    def _centre_of_hits(self, estimate: Tensor, posterior: Tensor, grid: Grid) -> Tensor:
        """The posterior's mean (N, D), with each cell weighted by what the estimate earns there."""
        centres = []
        for own, mass in grid.blocks(estimate, posterior):
            earned = self.over_cells(own, grid).to(mass)
            weight = mass * (earned - earned.amin(1, keepdim=True) + 1e-12)
            total = weight.sum(1, keepdim=True)
            centres.append(grid.mean(weight / total) if grid.periods else grid.mean(weight) / total)
        return torch.cat(centres)


def _better(other: Tensor, best: Tensor, worth: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
    """Whichever estimate (N, D) is worth more, with its worth (N)."""
    better = worth > value + 1e-7 * value.abs()
    return other.where(better[:, None], best), worth.where(better, value)


def climb(
    worth_of: Callable[[Tensor], Tensor], best: Tensor, value: Tensor, steps: Tensor, first: float
) -> tuple[Tensor, Tensor]:
    """A compass search from the estimates `best` (N, D) of worth `value` (N), whose strides
    shrink from `first` times the `steps` (D). Returns both, improved."""
    reach = torch.full_like(value, first)
    for _ in range(_REFINEMENTS):
        before = value
        for axis in torch.cat([steps.diag(), -steps.diag()]):
            other = best + reach[:, None] * axis
            best, value = _better(other, best, worth_of(other), value)
        reach = reach * torch.where(value > before, 0.8, 0.4)
    return best, value


def _strides(grid: Grid) -> list[int]:
    """Strides along the grid's axes that leave at most _CANDIDATES cells."""
    strides, counts = [1] * len(grid.sizes), torch.tensor(grid.sizes)
    while (left := counts / torch.tensor(strides)).prod() > _CANDIDATES:
        strides[int(left.argmax())] += 1
    return strides
