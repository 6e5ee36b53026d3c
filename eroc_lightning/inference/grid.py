"""A regular grid over θ."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor, nn

from eroc_lightning.errors import InputError, require_count, settings_under
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.signals import Signal

Information = Callable[[Tensor], Tensor]
"""d′² of each of some small changes (N, H, W) to the noiseless image: (N)."""

MAX_CELLS = 2**17
_COMFORTABLE_CELLS = 2**14
_PIXELS_AT_ONCE = 2**23
_CELLS_AT_ONCE = 2**21
_FEWEST_CELLS_PER_AXIS = {1: 128, 2: 24, 3: 8, 4: 5, 5: 4}


class Grid(nn.Module):
    """Cells over θ, flattened from its `axes` (amplitude, width, any z, y, x).

    A fixed parameter has one cell.
    `centres` is (cells, D) in θ's order, `steps` (D) is a cell's size, and `log_prior` (cells)
    is each cell's prior mass. `places` counts the cells that differ in more than amplitude.
    """

    centres: Tensor
    steps: Tensor
    log_prior: Tensor

    def __init__(self, signal: Signal, cells: Mapping[str, int]) -> None:
        super().__init__()
        self.names, self.axes = signal.names, ("amplitude", "width", *signal.axes)
        self.shape = tuple(cells[name] if name in self.names else 1 for name in self.axes)
        self.size = math.prod(self.shape)
        self.places = self.size // self.shape[0]
        if self.size > MAX_CELLS:
            raise InputError(
                f"the grid over θ needs {self.size:,} cells {dict(cells)}, over the limit of "
                f"{MAX_CELLS:,}; lower task.cells.*, narrow a prior, or fix a signal parameter"
            )
        self.nodes, steps = {}, {}
        for name, count in zip(self.axes, self.shape, strict=True):
            low, high = signal.parameters[name].bounds
            steps[name] = (high - low) / count
            self.nodes[name] = low + (torch.arange(count) + 0.5) * steps[name]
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
        needed, wanted, fewest = _needed(signal, system, information), {}, {}
        narrowest = signal.extents(system, signal.parameters["width"].bounds[0])
        extents = dict(zip(system.axes, narrowest, strict=True))
        for name, prior in signal.priors.items():
            span = prior.bounds[1] - prior.bounds[0]
            fewest[name] = _FEWEST_CELLS_PER_AXIS[len(signal.names)]
            if name in signal.axes:
                fewest[name] = max(fewest[name], math.ceil(span / max(0.6 * extents[name], 0.5)))
            wanted[name] = min(max(needed[name], fewest[name]), 8 * fewest[name])
            if count := chosen.get(name):
                wanted[name] = fewest[name] = count
        while math.prod(wanted.values()) > _COMFORTABLE_CELLS and wanted != fewest:
            wanted = {name: max(0.95 * count, fewest[name]) for name, count in wanted.items()}
        return cls(signal, {name: math.ceil(count - 1e-6) for name, count in wanted.items()})

    def coarseness(self, signal: Signal, system: System, information: Information) -> float:
        """The largest step in posterior standard deviations. Up to 2, sums are good to 1%."""
        needed = _needed(signal, system, information)
        return max((needed[name] / count for name, count in self.cells.items()), default=0)

    @property
    def cells(self) -> dict[str, int]:
        return {name: self.shape[self.axes.index(name)] for name in self.names}

    def on(self, device: torch.device) -> "Grid":
        """A copy on the device; `to` would move the task's own grid."""
        return copy.deepcopy(self).to(device)

    def locate(self, theta: Tensor) -> Tensor:
        """The cell nearest to each θ: (..., D) → (...)."""
        cell = theta.new_zeros(theta.shape[:-1], dtype=torch.long)
        along = ((theta - self.centres[0]) / self.steps).round().long()
        for name, count in zip(self.axes, self.shape, strict=True):
            if name in self.names:
                cell = cell * count + along[..., self.names.index(name)].clamp(0, count - 1)
        return cell

    def over(self, names: tuple[str, ...]) -> "Grid":
        """The grid of some of θ's parameters, for posteriors summed by `marginal`."""
        part, columns = copy.deepcopy(self), [self.names.index(name) for name in names]
        kept = tuple(slice(None) if axis in names else slice(1) for axis in self.axes)
        centres = self.centres.view(*self.shape, -1)[kept]
        part.names, part.shape, part.size = names, centres.shape[:-1], centres[..., 0].numel()
        part.centres, part.steps = centres.flatten(0, -2)[:, columns], self.steps[columns]
        part.log_prior = self.marginal(self.log_prior.exp()[None], *names)[0].log()
        return part

    def placed(self, centres: Tensor, steps: Tensor) -> "Grid":
        """Each image's own cells (N, cells, D) over the same parameters, for a utility to score."""
        other = copy.copy(self)
        # Assigning would change both grids, which share their buffers.
        vars(other).update(centres=centres, steps=steps, size=centres.shape[1])
        return other

    def blocks(self, *parts: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """The rows of these tensors, so few at a time that each can meet every cell in memory."""
        size = max(1, _CELLS_AT_ONCE // self.size)
        return zip(*(part.split(size) for part in parts), strict=True)

    def marginal(self, mass: Tensor, *names: str) -> Tensor:
        """(N, cells) → (N, cells over `names`)."""
        others = [1 + i for i, axis in enumerate(self.axes) if axis not in names]
        return mass.reshape(-1, *self.shape).sum(others).flatten(1) if others else mass


def _needed(signal: Signal, system: System, information: Information) -> dict[str, float]:
    """Each prior's span, in posterior standard deviations."""
    return {
        name: (prior.bounds[1] - prior.bounds[0])
        * _precision(signal, system, name, information) ** 0.5
        for name, prior in signal.priors.items()
    }


def _precision(signal: Signal, system: System, name: str, information: Information) -> float:
    """|∂s/∂θ|² / σ² + 1 / Var θ for a bright signal: the posterior is at most this sharp."""
    # A coil sees some places better than others, so several are tried, at both extreme widths.
    tried = {n: torch.tensor([p.mean]).double() for n, p in signal.parameters.items()}
    for other in set(signal.axes) & set(signal.names):
        tried[other] = torch.linspace(*signal.priors[other].bounds, 5).double()
    tried["width"] = torch.tensor(signal.parameters["width"].bounds).double().unique()
    values = dict(zip(tried, torch.cartesian_prod(*tried.values()).T, strict=True))
    if amplitude := signal.priors.get("amplitude"):
        values["amplitude"] = values["amplitude"].abs() + amplitude.std
    nudge = 1e-3 * signal.priors[name].std
    sharpest = []
    for block in torch.arange(len(values[name])).split(max(1, _PIXELS_AT_ONCE // system.pixels)):
        some = {other: value[block] for other, value in values.items()}
        change = signal.image(system, **some | {name: some[name] + nudge})
        sharpest.append(information((change - signal.image(system, **some)) / nudge).max().item())
    return max(sharpest) + signal.priors[name].std ** -2
