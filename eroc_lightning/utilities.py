"""Utilities u(θ̂, θ), and the estimate that maximises one under a posterior."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from eroc_lightning.errors import InputError, require_positive
from eroc_lightning.inference.grid import Grid

_CANDIDATES = 2048
_REFINEMENTS = 12
_ELEMENTS_AT_ONCE = 2**21


class Utility(ABC):
    """The worth of an estimate. A subclass needs only `__call__`, written in torch."""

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

    def surrogate(self, estimate: Tensor, truth: Tensor) -> Tensor:
        """What training maximises. Override it where u has no useful gradient."""
        return self(estimate, truth)

    def over_cells(self, estimate: Tensor, grid: Grid) -> Tensor:
        """u(θ̂, θ) in each cell: (N, D) → (N, cells)."""
        return self(estimate[:, None], grid.centres)

    def expected(self, estimate: Tensor, posterior: Tensor, grid: Grid) -> Tensor:
        """U = Σ p(θ | g) · u(θ̂, θ): (N, D), (N, cells) → (N)."""
        size = max(1, _ELEMENTS_AT_ONCE // grid.size)
        blocks = zip(estimate.split(size), posterior.split(size), strict=True)
        return torch.cat([(self.over_cells(e, grid) * p).sum(1) for e, p in blocks])

    def best_estimate(self, posterior: Tensor, grid: Grid) -> Tensor:
        """argmax U: (N, cells) → (N, D).

        A scan of the grid finds the global peak, and a compass search, which needs no
        gradient, refines it below the cell size.
        """
        strides = _strides(grid)
        every = tuple(slice(stride // 2, None, stride) for stride in strides)
        candidates = grid.centres.view(*grid.shape, -1)[every].flatten(0, -2)
        blocks = candidates.split(max(1, _ELEMENTS_AT_ONCE // grid.size))
        scan = torch.cat([posterior @ self.over_cells(b, grid).to(posterior).T for b in blocks], 1)
        value, index = scan.max(1)
        best = candidates[index]

        def consider(other: Tensor) -> Tensor:
            nonlocal best, value
            worth = self.expected(other, posterior, grid)
            better = worth > value + 1e-7 * value.abs()
            best, value = other.where(better[:, None], best), worth.where(better, value)
            return better

        consider(grid.centres[posterior.argmax(1)])  # a narrow peak can fall between candidates
        reach = torch.full_like(value, max(strides) / 2)
        for _ in range(_REFINEMENTS):
            axes = torch.cat([grid.steps.diag(), -grid.steps.diag()])
            moved = torch.stack([consider(best + reach[:, None] * axis) for axis in axes]).any(0)
            reach = reach * torch.where(moved, 0.8, 0.4)
        return best


def _strides(grid: Grid) -> list[int]:
    """Strides along the grid's axes that leave at most _CANDIDATES cells."""
    strides, counts = [1] * len(grid.shape), torch.tensor(grid.shape)
    while (left := counts / torch.tensor(strides)).prod() > _CANDIDATES:
        strides[int(left.argmax())] += 1
    return strides


def _squared_error(estimate: Tensor, truth: Tensor) -> Tensor:
    return _summed(torch.square, estimate, truth)


def _summed(function: Callable[[Tensor], Tensor], estimate: Tensor, truth: Tensor) -> Tensor:
    """Σ_d f(θ̂_d − θ_d). A loop, because torch is slow to reduce over a short last axis."""
    terms = (function(estimate[..., d] - truth[..., d]) for d in range(truth.shape[-1]))
    return sum(terms, torch.zeros_like(estimate.sum(-1) + truth.sum(-1)))


@dataclass(frozen=True)
class GaussianUtility(Utility):
    """u = exp(−|θ̂ − θ|² / 2σ²)."""

    sigma: float = 3.0

    def __post_init__(self) -> None:
        require_positive(sigma=self.sigma)

    def __call__(self, estimate: Tensor, truth: Tensor) -> Tensor:
        return (_squared_error(estimate, truth) / (-2 * self.sigma**2)).clamp(min=-60).exp()


@dataclass(frozen=True)
class QuadraticUtility(Utility):
    """u = 1 − |θ̂ − θ|² / ε. The best estimate is the posterior mean."""

    epsilon: float = 200.0

    def __post_init__(self) -> None:
        require_positive(epsilon=self.epsilon)

    def __call__(self, estimate: Tensor, truth: Tensor) -> Tensor:
        return 1 - _squared_error(estimate, truth) / self.epsilon

    def best_estimate(self, posterior: Tensor, grid: Grid) -> Tensor:
        return posterior @ grid.centres


@dataclass(frozen=True)
class L1Utility(Utility):
    """u = 1 − |θ̂ − θ|₁ / ε. The best estimate is the posterior median of each parameter."""

    epsilon: float = 20.0

    def __post_init__(self) -> None:
        require_positive(epsilon=self.epsilon)

    def __call__(self, estimate: Tensor, truth: Tensor) -> Tensor:
        return 1 - _summed(torch.abs, estimate, truth) / self.epsilon

    def best_estimate(self, posterior: Tensor, grid: Grid) -> Tensor:
        cells = []
        for name in grid.names:
            mass = grid.marginal(posterior, name)
            below = mass.cumsum(1) - mass
            cells.append(((0.5 - below) / mass.clamp(min=1e-30)).clamp(0, 1).sum(1))
        return grid.centres[0] + (torch.stack(cells, 1) - 0.5) * grid.steps


@dataclass(frozen=True)
class HitUtility(Utility):
    """u = 1 if |θ̂ − θ| ≤ radius, else 0. For a location this gives the LROC curve."""

    radius: float = 5.0

    def __post_init__(self) -> None:
        require_positive(radius=self.radius)

    def __call__(self, estimate: Tensor, truth: Tensor) -> Tensor:
        return (_squared_error(estimate, truth) <= self.radius**2).to(estimate.dtype)

    def surrogate(self, estimate: Tensor, truth: Tensor) -> Tensor:
        """1 / (1 + |θ̂ − θ|² / radius²): ½ at the radius, with a slope everywhere."""
        return 1 / (1 + _squared_error(estimate, truth) / self.radius**2)

    def over_cells(self, estimate: Tensor, grid: Grid) -> Tensor:
        # The share of each cell inside the radius. A hard edge would let the search overstate U.
        squared = _squared_error(estimate[:, None], grid.centres) + 1e-12
        scaled = _squared_error(estimate[:, None] * grid.steps, grid.centres * grid.steps)
        depth = ((scaled + 1e-12 * grid.steps.square().mean()) / squared).sqrt()
        return (0.5 + (self.radius - squared.sqrt()) / depth).clamp(0, 1)


@dataclass(frozen=True)
class UnitUtility(Utility):
    """u = 1, which gives the ROC curve. Estimates are posterior means."""

    def __call__(self, estimate: Tensor, truth: Tensor) -> Tensor:
        return torch.ones_like(estimate.sum(-1) + truth.sum(-1))

    def check(self, names: tuple[str, ...]) -> None:
        pass

    def surrogate(self, estimate: Tensor, truth: Tensor) -> Tensor:
        """−|θ̂ − θ|²."""
        return -_squared_error(estimate, truth)

    def expected(self, estimate: Tensor, posterior: Tensor, grid: Grid) -> Tensor:
        return posterior.new_ones(len(posterior))

    def best_estimate(self, posterior: Tensor, grid: Grid) -> Tensor:
        return posterior @ grid.centres
