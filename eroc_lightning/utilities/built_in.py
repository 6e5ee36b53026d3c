"""The built-in utilities, which are functions of the errors θ̂ − θ."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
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
from eroc_lightning.identity import is_ours
from eroc_lightning.inference.grid import Grid
from eroc_lightning.objects.signals import Signal
from eroc_lightning.units import wrapped
from eroc_lightning.utilities.base import Utility


def _squared(errors: Iterable[Tensor]) -> Tensor:
    return reduce(torch.add, map(torch.square, errors))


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

    def __call__(self, estimate: Tensor, truth: Tensor) -> Tensor:
        return self._of(self._errors(estimate, truth))

    def over_cells(self, estimate: Tensor, grid: Grid) -> Tensor:
        if not (grid.names and is_ours(type(self))):  # a subclass may have a formula of its own
            return super().over_cells(estimate, grid)
        return self._of(self._errors_on(estimate, grid)).flatten(1)

    def _of(self, errors: list[Tensor]) -> Tensor:
        """u, from each parameter's weighted error. They broadcast."""
        raise NotImplementedError

    def _error(self, column: int, estimate: Tensor, truth: Tensor) -> Tensor:
        """The weighted error of one parameter, from that parameter's values alone."""
        if self.weights is None and {"parameters", "scales"} & set(self._settings()):
            raise InputError("the utility names parameters; call it as lab.utility, which knows θ")
        weight = self.weights[column] if self.weights else 1.0
        period = vars(self).get("_periods", {}).get(column, 0) * weight
        return wrapped(estimate * weight - truth * weight, period or None)

    def _errors(self, estimate: Tensor, truth: Tensor) -> list[Tensor]:
        """Of the scored parameters, or else 0. A list, as torch is slow over a short axis."""
        scored = (d for d, weight in enumerate(self.weights or [1] * truth.shape[-1]) if weight)
        errors = [self._error(d, estimate[..., d], truth[..., d]) for d in scored]
        return errors or [estimate.sum(-1) + truth.sum(-1)]

    def _errors_on(self, estimate: Tensor, grid: Grid) -> list[Tensor]:
        """The errors of estimates (N, D) at each parameter's nodes. Each has an axis of its own,
        so together they cover the cells (N, ...), for far less work than an error in every cell."""
        lines, errors = grid.lines(), {}
        for d, nodes in lines.items():
            sides = [-1 if other == d else 1 for other in lines]
            errors[d] = self._error(d, estimate[:, d, None], nodes).unflatten(1, sides)
        return [errors[d] for d in sorted(errors)]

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

    def _of(self, errors: list[Tensor]) -> Tensor:
        return worth("gaussian", _squared(errors), self.sigma, torch)

    def _weighed(self, estimate: Tensor, mass: Tensor, grid: Grid) -> Tensor:
        """u is a product of one bell for each parameter, so a sum can take one axis at a time."""
        if len(grid.names) == 1 or not is_ours(type(self)):
            return super()._weighed(estimate, mass, grid)
        for d, nodes in grid.lines().items():
            bell = self._of([self._error(d, estimate[:, d, None], nodes)]).to(mass)
            mass = (bell[:, None] @ mass.unflatten(1, (nodes.shape[1], -1)))[:, 0]
        return mass[:, 0]

    def _worth_of_each(self, candidates: Tensor, posterior: Tensor, grid: Grid) -> Tensor:
        if len(grid.names) == 1 or not is_ours(type(self)):
            return super()._worth_of_each(candidates, posterior, grid)
        for d, nodes in grid.lines().items():  # each pass takes the first axis, and leaves it last
            tried = candidates[..., d].movedim(grid.axes.index(grid.names[d]), 0).flatten(1)[:, 0]
            bell = self._of([self._error(d, tried, nodes.T)]).to(posterior)
            posterior = (posterior.unflatten(1, (len(bell), -1)).mT @ bell).flatten(1)
        return posterior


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

    def _of(self, errors: list[Tensor]) -> Tensor:
        return worth("quadratic", _squared(errors), self.epsilon, torch)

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

    def _of(self, errors: list[Tensor]) -> Tensor:
        return worth("l1", reduce(torch.add, map(torch.abs, errors)), self.epsilon, torch)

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

    def _of(self, errors: list[Tensor]) -> Tensor:
        return worth("hit", _squared(errors), self.radius, torch)

    def surrogate(self, estimate: Tensor, truth: Tensor) -> Tensor:
        """1 / (1 + |θ̂ − θ|² / radius²): ½ at the radius, with a slope everywhere."""
        return 1 / (1 + _squared(self._errors(estimate, truth)) / self.radius**2)

    def over_cells(self, estimate: Tensor, grid: Grid) -> Tensor:
        # The share of each cell inside the radius. A hard edge would let the search overstate U.
        steps, tiny = grid.steps * grid.steps.new_tensor(self.weights or 1), 1e-12 * self.radius**2
        errors = self._errors_on(estimate, grid)
        squared = _squared(errors).flatten(1) + tiny
        scaled = _squared(map(torch.mul, errors, steps)).flatten(1)
        depth = ((scaled + tiny * steps.square().mean()) / squared).sqrt()
        return (0.5 + (self.radius - squared.sqrt()) / depth).clamp(0, 1)


@dataclass(frozen=True)
class UnitUtility(OfErrors):
    """A worth of 1 for any estimate, which gives the ROC curve. Estimates are posterior means.

    Args:
        parameters: Has no effect, since no error is scored.
        scales: The same.
    """

    def _of(self, errors: list[Tensor]) -> Tensor:
        return torch.ones_like(_squared(errors))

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
        return -_squared(self._errors(estimate, truth))

    def expected(self, estimate: Tensor, posterior: Tensor, grid: Grid) -> Tensor:
        return posterior.new_ones(len(posterior))

    def best_estimate(self, posterior: Tensor, grid: Grid) -> Tensor:
        return grid.mean(posterior)
