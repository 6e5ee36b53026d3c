"""The built-in utilities, which are functions of the errors θ̂ − θ."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from eroc_lightning.analysis.utility import (
    PARAMETERS,
    check_units,
    error_weights,
    unit_notes,
    worth,
)
from eroc_lightning.errors import InputError, require_positive
from eroc_lightning.inference.grid import Grid
from eroc_lightning.objects.signals import Signal
from eroc_lightning.units import wrapped
from eroc_lightning.utilities.base import Utility


@dataclass(frozen=True, kw_only=True)
class OfErrors(Utility):
    """Scores the errors in `parameters`, by default all of θ, each over its entry in `scales`.

    The error of a parameter that wraps around is taken the short way.
    """

    parameters: Sequence[str] | None = field(default=None, hash=False)
    scales: Mapping[str, float] | None = field(default=None, hash=False)
    prefers_location = False
    _positive: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        check_units(self.parameters, self.scales)
        require_positive(**{name: getattr(self, name) for name in self._positive})

    @property
    def weights(self) -> tuple[float, ...] | None:
        """What each error is multiplied by, once `over` has matched the names to θ."""
        return vars(self).get("_weights")

    def _weighted(self, weights: tuple[float, ...], theta: Signal | Grid | None = None) -> Self:
        """With these weights, and the periods of any new `theta`, by column."""
        bound = copy.copy(self)
        vars(bound)["_weights"] = weights
        if theta is not None:
            vars(bound)["_periods"] = {theta.names.index(n): p for n, p in theta.periods.items()}
        return bound

    def over(self, signal: Signal) -> Self:
        names, location = signal.names, self.prefers_location
        return self._weighted(error_weights(names, self.parameters, self.scales, location), signal)

    def spaced(self, names: tuple[str, ...], spacing: float) -> Self:
        """An error in z counts in pixels, as the others do, unless z has a scale of its own."""
        if not self.weights or "z" not in names or (self.scales or {}).get("z"):
            return self
        pairs = zip(names, self.weights, strict=True)
        return self._weighted(tuple(w * spacing if name == "z" else w for name, w in pairs))

    def _settings(self) -> dict[str, Any]:
        given = vars(self) | {"scales": {n: s for n, s in (self.scales or {}).items() if s} or None}
        return {name: v for name, v in given.items() if name[0] != "_" and v is not None}

    def identity(self) -> dict[str, Any]:
        return {"class": type(self).__name__, **self._settings()}

    def notes(self, names: tuple[str, ...]) -> list[str]:
        weights, scaled = self.weights or [1.0] * len(names), "scales" in self._settings()
        return unit_notes(names, weights, scaled, "utility.scales.* or utility.parameters")

    def __str__(self) -> str:
        settings = ", ".join(f"{name} {value}" for name, value in self._settings().items())
        return f"{type(self).__name__.removesuffix('Utility').lower()} ({settings})"

    def _summed(
        self,
        function: Callable[[Tensor], Tensor],
        estimate: Tensor,
        truth: Tensor,
        stretch: Tensor | None = None,
    ) -> Tensor:
        """Σ_d f(weight_d · stretch_d · (θ̂_d − θ_d)). A loop, as torch is slow over a short axis."""
        if self.weights is None and {"parameters", "scales"} & set(self._settings()):
            raise InputError("the utility names parameters; call it as lab.utility, which knows θ")
        periods, terms = vars(self).get("_periods", {}), []
        if stretch is not None:
            estimate, truth = estimate * stretch, truth * stretch
            periods = {d: period * stretch[d] for d, period in periods.items()}
        for d, w in enumerate(self.weights or [1.0] * truth.shape[-1]):
            if w:
                error = estimate[..., d] * w - truth[..., d] * w
                terms.append(function(wrapped(error, periods[d] * w) if d in periods else error))
        return sum(terms[1:], terms[0]) if terms else estimate.sum(-1) + truth.sum(-1)

    def _squared_error(self, estimate: Tensor, truth: Tensor) -> Tensor:
        return self._summed(torch.square, estimate, truth)

    def _scored(self, grid: Grid) -> tuple[Self, list[int], Grid] | None:
        """The utility and the grid without the parameters that are not scored, if there are any."""
        if not self.weights or all(self.weights):
            return None
        columns = [d for d, weight in enumerate(self.weights) if weight]
        part = grid.over(tuple(grid.names[d] for d in columns))
        return self._weighted(tuple(self.weights[d] for d in columns), part), columns, part

    def expected(self, estimate: Tensor, posterior: Tensor, grid: Grid) -> Tensor:
        if (scored := self._scored(grid)) is None:
            return super().expected(estimate, posterior, grid)
        reduced, columns, part = scored
        return reduced.expected(estimate[:, columns], grid.marginal(posterior, *part.names), part)

    def best_estimate(self, posterior: Tensor, grid: Grid) -> Tensor:
        return self._of_scored(Utility.best_estimate, posterior, grid)

    def quick_estimate(self, posterior: Tensor, grid: Grid) -> Tensor:
        if type(self).best_estimate is not OfErrors.best_estimate:  # it has a closed form
            return self.best_estimate(posterior, grid)
        return self._of_scored(Utility.quick_estimate, posterior, grid)

    def _of_scored(self, search: Callable[..., Tensor], posterior: Tensor, grid: Grid) -> Tensor:
        """A parameter that is not scored gets its posterior mean."""
        if (scored := self._scored(grid)) is None:
            return search(self, posterior, grid)
        (reduced, columns, part), estimate = scored, grid.mean(posterior)
        estimate[:, columns] = search(reduced, grid.marginal(posterior, *part.names), part)
        return estimate


@dataclass(frozen=True)
class GaussianUtility(OfErrors):
    """A worth that falls smoothly from 1 to 0: u = exp(−|θ̂ − θ|² / 2σ²).

    Args:
        sigma: The error at which the worth is 0.61, in θ's units.
        parameters: The names of those to score, such as ["x", "y"]; by default all of θ.
        scales: By name, what each parameter's error is first divided by.
    """

    sigma: float = PARAMETERS["gaussian"][1]
    _positive = ("sigma",)

    def __call__(self, estimate: Tensor, truth: Tensor) -> Tensor:
        return worth("gaussian", self._squared_error(estimate, truth), self.sigma, torch)


@dataclass(frozen=True)
class QuadraticUtility(OfErrors):
    """A worth that falls with the squared error: u = 1 − |θ̂ − θ|² / ε.

    It is negative for large errors. The best estimate is the posterior's mean.

    Args:
        epsilon: The squared error at which the worth is 0, in θ's units squared.
        parameters: The names of those to score, such as ["x", "y"]; by default all of θ.
        scales: By name, what each parameter's error is first divided by.
    """

    epsilon: float = PARAMETERS["quadratic"][1]
    _positive = ("epsilon",)

    def __call__(self, estimate: Tensor, truth: Tensor) -> Tensor:
        return worth("quadratic", self._squared_error(estimate, truth), self.epsilon, torch)

    def best_estimate(self, posterior: Tensor, grid: Grid) -> Tensor:
        return grid.mean(posterior)


@dataclass(frozen=True)
class L1Utility(OfErrors):
    """A worth that falls with the sum of the errors' sizes: u = 1 − |θ̂ − θ|₁ / ε.

    It is negative for large errors. The best estimate is the posterior's median of each parameter.

    Args:
        epsilon: The summed error at which the worth is 0, in θ's units.
        parameters: The names of those to score, such as ["x", "y"]; by default all of θ.
        scales: By name, what each parameter's error is first divided by.

    Example:
        >>> import torch
        >>> import eroc_lightning as eroc
        >>> eroc.L1Utility(epsilon=20)(torch.tensor([[30.0, 30.0]]), torch.tensor([[32.0, 27.0]]))
        tensor([0.7500])
    """

    epsilon: float = PARAMETERS["l1"][1]
    _positive = ("epsilon",)

    def __call__(self, estimate: Tensor, truth: Tensor) -> Tensor:
        return worth("l1", self._summed(torch.abs, estimate, truth), self.epsilon, torch)

    def best_estimate(self, posterior: Tensor, grid: Grid) -> Tensor:
        cells = []
        for name in grid.names:
            mass = grid.marginal(posterior, name)
            below = mass.cumsum(1) - mass
            cells.append(((0.5 - below) / mass.clamp(min=1e-30)).clamp(0, 1).sum(1))
        median = grid.centres[0] + (torch.stack(cells, 1) - 0.5) * grid.steps
        for name, period in grid.periods.items():  # it lies in the cell of the best node
            mass, d = grid.marginal(posterior, name), grid.names.index(name)
            node = grid.central_node(mass, name, 1)
            side = (
                wrapped(grid.nodes[name].to(mass) - node[:, None], period) / grid.steps[d]
            ).round()
            own = (mass * (side == 0)).sum(1).clamp(min=1e-30)
            median[:, d] = (
                node + ((mass * side.sign()).sum(1) / own).clamp(-1, 1) * grid.steps[d] / 2
            )
        return median


@dataclass(frozen=True)
class HitUtility(OfErrors):
    """A worth of 1 if |θ̂ − θ| ≤ radius, and else 0. For a location, this gives the LROC curve.

    Args:
        radius: The largest error that counts as a hit, in pixels for a location.
        parameters: The names of those to score. By default the location alone, if it is random, and
            else all of θ.
        scales: By name, what each parameter's error is first divided by.
    """

    radius: float = PARAMETERS["hit"][1]
    prefers_location = True
    _positive = ("radius",)

    def __call__(self, estimate: Tensor, truth: Tensor) -> Tensor:
        return worth("hit", self._squared_error(estimate, truth), self.radius, torch).to(estimate)

    def surrogate(self, estimate: Tensor, truth: Tensor) -> Tensor:
        """1 / (1 + |θ̂ − θ|² / radius²): ½ at the radius, with a slope everywhere."""
        return 1 / (1 + self._squared_error(estimate, truth) / self.radius**2)

    def over_cells(self, estimate: Tensor, grid: Grid) -> Tensor:
        # The share of each cell inside the radius. A hard edge would let the search overstate U.
        steps, tiny = grid.steps * grid.steps.new_tensor(self.weights or 1), 1e-12 * self.radius**2
        squared = self._squared_error(estimate[:, None], grid.centres) + tiny
        scaled = self._summed(torch.square, estimate[:, None], grid.centres, steps)
        depth = ((scaled + tiny * steps.square().mean()) / squared).sqrt()
        return (0.5 + (self.radius - squared.sqrt()) / depth).clamp(0, 1)


@dataclass(frozen=True)
class UnitUtility(OfErrors):
    """A worth of 1 for any estimate, which gives the ROC curve. Estimates are posterior means.

    Args:
        parameters: Has no effect, since no error is scored.
        scales: The same.
    """

    def __call__(self, estimate: Tensor, truth: Tensor) -> Tensor:
        return torch.ones_like(estimate.sum(-1) + truth.sum(-1))

    def check(self, names: tuple[str, ...]) -> None:
        pass

    def over(self, signal: Signal) -> Self:
        return self._weighted(tuple(1 / prior.std for prior in signal.priors.values()), signal)

    def notes(self, names: tuple[str, ...]) -> list[str]:
        return []

    def __str__(self) -> str:
        return "1, so the area is that of the ROC curve"

    def surrogate(self, estimate: Tensor, truth: Tensor) -> Tensor:
        """−|θ̂ − θ|², in units of the prior."""
        return -self._squared_error(estimate, truth)

    def expected(self, estimate: Tensor, posterior: Tensor, grid: Grid) -> Tensor:
        return posterior.new_ones(len(posterior))

    def best_estimate(self, posterior: Tensor, grid: Grid) -> Tensor:
        return grid.mean(posterior)
