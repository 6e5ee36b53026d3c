"""A regular grid over θ."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor, nn

from eroc_lightning.errors import InputError, require_count, settings_under
from eroc_lightning.measurement.axes import combinations
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.signals import Signal
from eroc_lightning.units import wrapped

Information = Callable[[Tensor], Tensor]
"""d′² of each of some small changes (N, H, W) to the noiseless image: (N)."""

MAX_CELLS = 2**17
_COMFORTABLE_CELLS = 2**14
_COARSEST_STEP = 1.6  # in posterior standard deviations
_PIXELS_AT_ONCE = 2**23
_CELLS_AT_ONCE = 2**21
_FEWEST_CELLS_PER_AXIS = {1: 128, 2: 24, 3: 8, 4: 5, 5: 4}


class Grid(nn.Module):
    """Cells over θ, flattened from its `axes` (amplitude, the shape's parameters, any z, y, x).

    `sizes` counts them along each axis, where a fixed parameter has one. `shape` is the same with
    one axis for all the V shapes: (amplitudes, V, any Z, Y, X).
    `centres` is (cells, D) in θ's order, `steps` (D) is a cell's size, and `log_prior` (cells)
    is each cell's prior mass. `places` counts the cells that differ in more than amplitude.
    """

    centres: Tensor
    steps: Tensor
    log_prior: Tensor

    def __init__(self, signal: Signal, cells: Mapping[str, int]) -> None:
        super().__init__()
        self.names, self.axes = signal.names, ("amplitude", *signal.shape_names, *signal.axes)
        self.sizes = tuple(cells[name] if name in self.names else 1 for name in self.axes)
        self.size, self.periods, self.closed = math.prod(self.sizes), signal.periods, signal.closed
        self.bounds, place = {n: p.bounds for n, p in signal.parameters.items()}, -len(signal.axes)
        self.shape = (self.sizes[0], math.prod(self.sizes[1:place]), *self.sizes[place:])
        self.places = self.size // self.shape[0]
        if self.size > MAX_CELLS:
            raise InputError(
                f"the grid over θ needs {self.size:,} cells {dict(cells)}, over the limit of "
                f"{MAX_CELLS:,}; lower task.cells.*, narrow a prior, or fix a signal parameter"
            )
        self.nodes, steps = {}, {}
        for name, count in zip(self.axes, self.sizes, strict=True):
            low, high = self.bounds[name]
            steps[name] = (high - low) / count
            self.nodes[name] = low + (torch.arange(count) + 0.5) * steps[name]
        self.shapes = signal.shapes(self.nodes)
        mesh = torch.cartesian_prod(*self.nodes.values())
        centres = mesh[:, [self.axes.index(name) for name in self.names]]
        self.register_buffer("centres", centres, persistent=False)
        self.register_buffer("steps", torch.tensor([steps[n] for n in self.names]), False)
        self.register_buffer("log_prior", signal.log_prior(centres).log_softmax(0), False)

    @classmethod
    def resolving(
        cls,
        signal: Signal,
        system: System,
        information: Information,
        chosen: Mapping[str, int | None],
    ) -> "Grid":
        """A grid with about one cell per posterior standard deviation, within a budget.

        `chosen` fixes the number of cells along the axes that it names.
        """
        for name, count in chosen.items():
            if count is None:
                continue
            if name not in signal.names:
                raise InputError(
                    f"task.cells.{name} is {count!r}, but the random parameters are "
                    f"{list(signal.names)}; remove it"
                )
            with settings_under("task.cells."):
                require_count(2, **{name: count})
        fewest = dict.fromkeys(signal.names, _FEWEST_CELLS_PER_AXIS.get(len(signal.names), 3))
        narrowest = signal.extents(system, signal.widths(system).least)
        for name, extent in zip(system.axes, narrowest, strict=True):
            if name in signal.names:
                low, high = signal.priors[name].bounds
                fewest[name] = max(fewest[name], math.ceil((high - low) / max(0.6 * extent, 0.5)))
        fewest |= {name: count for name, count in chosen.items() if count}
        if math.prod(fewest.values()) > MAX_CELLS:
            return cls(signal, fewest)  # which refuses them
        needed = _needed(signal, system, information)

        def resolving(step: float) -> dict[str, float]:
            return {
                name: chosen.get(name) or min(max(needed[name] / step, count), 8 * count)
                for name, count in fewest.items()
            }

        wanted, budget = resolving(1), float(_COMFORTABLE_CELLS)
        if not signal.width_alone:  # more axes need more cells, to keep each as fine
            budget = min(max(budget, math.prod(resolving(_COARSEST_STEP).values())), MAX_CELLS / 2)
        while math.prod(wanted.values()) > budget and wanted != fewest:
            wanted = {name: max(0.95 * count, fewest[name]) for name, count in wanted.items()}
        return cls(signal, {name: math.ceil(count - 1e-6) for name, count in wanted.items()})

    def coarseness(self, signal: Signal, system: System, information: Information) -> float:
        """The largest step in posterior standard deviations. Up to 2, sums are good to 1%."""
        needed = _needed(signal, system, information)
        return max((needed[name] / count for name, count in self.cells.items()), default=0)

    @property
    def cells(self) -> dict[str, int]:
        return {name: self.sizes[self.axes.index(name)] for name in self.names}

    def on(self, device: torch.device) -> "Grid":
        """A copy on the device; `to` would move the task's own grid."""
        return copy.deepcopy(self).to(device)

    def locate(self, theta: Tensor) -> Tensor:
        """The cell nearest to each θ: (..., D) → (...)."""
        cell = theta.new_zeros(theta.shape[:-1], dtype=torch.long)
        along = ((self.within(theta) - self.centres[0]) / self.steps).round().long()
        for name, count in zip(self.axes, self.sizes, strict=True):
            if name in self.names:
                cell = cell * count + along[..., self.names.index(name)].clamp(0, count - 1)
        return cell

    def errors(self, estimate: Tensor, theta: Tensor) -> Tensor:
        """θ̂ − θ (..., D), the short way round."""
        errors = estimate - theta
        if not self.periods:
            return errors
        pairs = zip(self.names, errors.unbind(-1), strict=True)
        return torch.stack([wrapped(error, self.periods.get(name)) for name, error in pairs], -1)

    def within(self, theta: Tensor) -> Tensor:
        """θ (..., D), less any whole periods that part it from a prior of one period or less."""
        for name, period in self.periods.items():
            low, high = self.bounds[name]
            if high - low <= period or name in self.closed:
                theta, column = theta.clone(), self.names.index(name)
                theta[..., column] -= (
                    period * ((theta[..., column] - (low + high) / 2) / period).round()
                )
        return theta

    def mean(self, posterior: Tensor) -> Tensor:
        """The θ̂ (N, D) of least mean squared error, which may wrap, under posteriors (N, cells)."""
        mean = posterior @ self.centres
        for name, period in self.periods.items():
            mass, nodes = self.marginal(posterior, name), self.nodes[name].to(posterior)
            centre = self.central_node(mass, name, 2)
            for _ in range(2):  # a step may bring the farthest cell round to the other side
                centre = centre + (mass * wrapped(nodes - centre[:, None], period)).sum(1)
            mean[:, self.names.index(name)] = centre
        return self.within(mean)

    def central_node(self, mass: Tensor, name: str, power: int) -> Tensor:
        """Of a parameter that wraps, the node (N) of least mean |error|^power under a marginal."""
        nodes = self.nodes[name].to(mass)
        tried = nodes[:: math.ceil(len(nodes) / 2048)]
        costs = wrapped(nodes[:, None] - tried, self.periods[name]).abs() ** power
        return tried[(mass @ costs).argmin(1)]

    def over(self, names: tuple[str, ...]) -> "Grid":
        """The grid of some of θ's parameters, for posteriors summed by `marginal`."""
        part, columns = copy.deepcopy(self), [self.names.index(name) for name in names]
        kept = tuple(slice(None) if axis in names else slice(1) for axis in self.axes)
        centres = self.centres.view(*self.sizes, -1)[kept]
        part.names, part.sizes, part.size = names, centres.shape[:-1], centres[..., 0].numel()
        part.periods = {name: period for name, period in self.periods.items() if name in names}
        del part.shape, part.shapes  # it holds no templates
        part.centres, part.steps = centres.flatten(0, -2)[:, columns], self.steps[columns]
        part.log_prior = self.marginal(self.log_prior.exp()[None], *names)[0].log()
        return part

    def placed(self, centres: Tensor, steps: Tensor, sizes: tuple[int, ...]) -> "Grid":
        """Each image's own cells (N, cells, D) over the same parameters, for a utility to score."""
        other = copy.copy(self)
        # Assigning would change both grids, which share their buffers.
        vars(other).update(centres=centres, steps=steps, size=centres.shape[1], sizes=sizes)
        return other

    def lines(self) -> dict[int, Tensor]:
        """By column of θ, in the order of the axes, that parameter's nodes (1 or N, nodes)."""
        found, stride = {}, self.size
        for name, count in zip(self.axes, self.sizes, strict=True):
            stride //= count
            if name in self.names:
                column = self.names.index(name)
                found[column] = self.centres[..., : count * stride : stride, column].view(-1, count)
        return found

    def blocks(self, *parts: Tensor, each: int = 1) -> Iterator[tuple[Tensor, ...]]:
        """The rows of these tensors, so few at a time that each can meet every cell in memory,
        `each` times over."""
        size = max(1, _CELLS_AT_ONCE // (self.size * each))
        return zip(*(part.split(size) for part in parts), strict=True)

    def marginal(self, mass: Tensor, *names: str) -> Tensor:
        """(N, cells) → (N, cells over `names`)."""
        others = [1 + i for i, axis in enumerate(self.axes) if axis not in names]
        return mass.reshape(-1, *self.sizes).sum(others).flatten(1) if others else mass


def _needed(signal: Signal, system: System, information: Information) -> dict[str, float]:
    """Each prior's span, in posterior standard deviations."""
    return {
        name: (prior.bounds[1] - prior.bounds[0])
        * _precision(signal, system, name, information) ** 0.5
        for name, prior in signal.priors.items()
    }


def _precision(signal: Signal, system: System, name: str, information: Information) -> float:
    """|∂s/∂θ|² / σ² + 1 / Var θ for a bright signal: the posterior is at most this sharp."""
    # A coil sees some places better than others, so several are tried, each in several shapes.
    tried = {
        n: torch.tensor([signal.parameters[n].mean]).double() for n in ("amplitude", *signal.axes)
    }
    for other in set(signal.axes) & set(signal.names):
        tried[other] = torch.linspace(*signal.priors[other].bounds, 5).double()
    places, shapes = combinations(tried), signal.probes()
    count = max(map(len, shapes.values()), default=1)
    values = {other: own.repeat_interleave(count) for other, own in places.items()}
    values |= {other: own.repeat(len(places["x"])) for other, own in shapes.items()}
    if amplitude := signal.priors.get("amplitude"):
        values["amplitude"] = values["amplitude"].abs() + amplitude.std
    sharpest = []
    for block in torch.arange(len(values[name])).split(max(1, _PIXELS_AT_ONCE // system.pixels)):
        some = {other: value[block] for other, value in values.items()}
        nudge = signal.nudge(name, some[name])
        moved = signal.image(system, **some | {name: some[name] + nudge})
        slopes = (moved - signal.image(system, **some)) / nudge.view(-1, *[1] * len(system.shape))
        sharpest.append(information(slopes).max().item())
    return max(sharpest) + signal.priors[name].std ** -2
