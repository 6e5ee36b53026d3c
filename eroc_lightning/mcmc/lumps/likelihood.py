"""The log-likelihood of lumps and a signal, in four forms that each make a step cheap somewhere.

`Features` serves Gaussian noise, and `Pairs` white noise on large images. `PoissonNodes` serves
Poisson noise, and `Direct` any other. `lump_target` chooses among them.
Each keeps a `cache` for every chain, from which a change of a few lumps is cheap to score.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.linalg
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eroc_lightning.errors import InputError
from eroc_lightning.inference.exact import GaussianRatio
from eroc_lightning.inference.hypotheses import Hypotheses, Span, joined
from eroc_lightning.inference.templates import Templates, log_ratio, unit_signals
from eroc_lightning.mcmc.lumps.lattice import Lattice
from eroc_lightning.measurement.acquisition import Acquisition
from eroc_lightning.measurement.system import COLUMNS, ROWS
from eroc_lightning.offers import offered
from eroc_lightning.seeds import stream
from eroc_lightning.tasks.simulated import SimulatedTask

DIRECT_VALUES = 2**26
"""A table of up to this many values has a row for every node."""
_MOST_VALUES = 2**28
_SPLINE_ERROR = 0.01  # in noise deviations
_ERROR = 0.02  # of a lump's or a signal's features, in noise deviations
_MOST_FUNCTIONS = 6400
_ALIGNMENT = 16
_LOG_LIK_ERROR = 0.05  # in the log-likelihood of a whole image
_SNAPSHOTS = 96
_VALUES_AT_ONCE = 2**19
_MOST_FUNCTIONS_IN_WHITE_NOISE = 1000  # beyond this, overlaps in pairs are cheaper

Gradient = Callable[[Tensor, float], Tensor]
"""The log-likelihood's gradient in the background (C, K, K′), both in the likelihood's `bases`,
when that share of a change in the signal is done."""


class State(NamedTuple):
    """C chains. Each has some slots for lumps, and the first `lumps` (C) of its `nodes` (C, slots)
    are in use. `cell` (C) is one of the hypotheses, and `image` (C) says whose chain it is.
    `cache` (C, D) is the likelihood's own, and `log_lik` (C) the part of log p(g | b, θ) it gives.
    """

    nodes: Tensor
    lumps: Tensor
    cell: Tensor
    image: Tensor
    cache: Tensor
    log_lik: Tensor

    @property
    def slots(self) -> int:
        return self.nodes.shape[1]

    @property
    def alive(self) -> Tensor:
        return torch.arange(self.slots, device=self.nodes.device) < self.lumps[:, None]

    @property
    def used(self) -> int | None:
        """Enough slots for every chain. Off the CPU, reading that would stall the device."""
        return max(1, int(self.lumps.max())) if self.lumps.is_cpu else None

    @property
    def no_lumps(self) -> tuple[Tensor, Tensor]:
        """The nodes and signs of a change to the signal alone."""
        return self.nodes[:, :0], self.cache[:, :0]

    def node_in(self, slot: Tensor) -> Tensor:
        return self.nodes.gather(1, slot.clamp(0, self.slots - 1)[:, None])[:, 0]


class Likelihood(ABC):
    """log p(g | b, θ) = `log_lik` + `signal_term`[image, cell], for the images given to `of`."""

    lattice: Lattice
    signal_term: Tensor
    """(N, filled cells + 1): what depends on the signal alone."""
    dimension: int
    """The length of a chain's cache, which sets the cost of a step."""
    most_cells = 2**30
    """Over a larger grid, θ is chosen among a few candidates, not summed over."""
    bases: list[Tensor] | None = None
    """Functions (K, pixels) along the rows and the columns, if it has a `gradient`."""
    value_cost, gradient_cost, cell_cost = 7e-10, 0.0, 0.0
    """About the seconds that one chain takes in a full batch on two cores: for each value of its
    cache in a step, for a gradient, and for each cell of `log_ratios` if that is slow."""

    def to(self, device: torch.device) -> Self:
        for name, part in vars(self).items():
            if isinstance(part, Tensor | nn.Module):
                setattr(self, name, part.to(device))
        return self

    def of(self, data: Tensor) -> Self:
        """A copy for the raw data (N, ...). It shares the tables, which are large."""
        other = copy.copy(self)
        other.load(data)
        return other

    @abstractmethod
    def load(self, data: Tensor) -> None: ...

    @abstractmethod
    def empty(self, image: Tensor) -> Tensor:
        """The cache (C, D) of chains with no lump and no signal."""

    @abstractmethod
    def changed(
        self, state: State, nodes: Tensor, signs: Tensor, cell: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The cache and `log_lik` after adding `signs` (C, P) times the lumps at `nodes` (C, P),
        and after moving the signal to `cell` (C) if that is given."""

    @abstractmethod
    def log_ratios(self, state: State, cells: Tensor | None = None) -> Tensor:
        """log p(g | b, cell) / p(g | b) for every filled cell (C, cells), or for `cells` (C, K)."""

    def gradient(self, state: State, cell: Tensor) -> Gradient:
        """For a signal on its way from the state's cell to `cell` (C)."""
        raise NotImplementedError


def lump_target(task: SimulatedTask, lattice: Lattice) -> Likelihood:
    """The likelihood in the chains' target, in the form that is cheapest for this task."""
    acquisition = task.acquisition
    if not acquisition.gaussian:
        smooth = offered(task.noise, "as_poisson", "apply") and len(acquisition.shape) == 2
        return (PoissonNodes if smooth else Direct)(task, lattice)
    if acquisition.plain:
        (rows, _), (columns, _) = separable_basis(lattice, acquisition)
        if len(rows) * len(columns) > _MOST_FUNCTIONS_IN_WHITE_NOISE:
            return Pairs(task, lattice)
    return Features(task, lattice)


def _single(table: Tensor) -> Tensor:
    return table.float().contiguous()


def cell_parts(hypotheses: Hypotheses) -> tuple[Tensor, Tensor]:
    """The place and the amplitude of each filled cell, and then of no signal: (cells + 1) each.

    Places are numbered as `placed_signals` gives them.
    """
    places, amplitudes, first = [], [], 0
    for grid in hypotheses.grids:
        places.append(torch.arange(first, first := first + grid.places).repeat(grid.shape[0]))
        amplitudes.append(grid.nodes["amplitude"].repeat_interleave(grid.places))
    return F.pad(joined(places), (0, 1)), F.pad(joined(amplitudes), (0, 1))


def placed_signals(task: SimulatedTask, dtype: torch.dtype = torch.float32) -> Iterator[Tensor]:
    """Blocks (M, H, W) of unit-amplitude signals at the grid's places, then at any rival's."""
    for signal, grid in zip(task.signals, task.hypotheses.grids, strict=True):
        nodes = {name: values.to(dtype) for name, values in grid.nodes.items()}
        yield from unit_signals(signal, task.system, nodes)


def _matched_filters(task: SimulatedTask) -> Any:
    """A `GaussianRatio` for each span."""
    pairs = zip(task.signals, task.hypotheses.grids, strict=True)
    return nn.ModuleList(GaussianRatio(signal, grid, task.acquisition) for signal, grid in pairs)


def _spline(lattice: Lattice, axis: int) -> tuple[Tensor, Tensor, Tensor]:
    """Cubic B-splines for a lump's profile: each node's knots and weights (nodes, 4), and the
    profile (knots, pixels) that each knot stands for."""
    spacing = lattice.width * min(0.5, (300 * _SPLINE_ERROR / lattice.snr) ** 0.25)
    position = lattice.centres(axis)[:, None] / spacing
    knots = position.floor().long() + torch.arange(4)
    distance = (position + 1 - knots).abs()
    weights = ((2 - distance) ** 3 - 4 * (1 - distance).clamp(min=0) ** 3) / 6
    design = weights.new_zeros(len(weights), int(knots.max()) + 1).scatter_(1, knots, weights)
    return knots, _single(weights), torch.linalg.pinv(design) @ lattice.profiles(axis)


class Tabulated(Likelihood):
    """The cache is linear in the image: a start, plus a row of a table for each lump or signal.

    Where a row for every node would be too much, lumps are splines through fewer rows.
    """

    def tabulate(
        self,
        lattice: Lattice,
        rows_of: Callable[[Tensor, Tensor], Tensor],
        signals: Tensor,
        hypotheses: Hypotheses,
    ) -> None:
        """`rows_of` takes profiles (Y, H) and (X, W) to the rows (Y · X, D) of their products.
        `signals` (places, D) are the rows of the unit-amplitude signals."""
        self.lattice, self.dimension = lattice, signals.shape[1]
        profiles = [lattice.profiles(axis) for axis in (ROWS, COLUMNS)]
        self.by_splines = lattice.size * self.dimension > DIRECT_VALUES
        if self.by_splines:
            knots_y, self.weights_y, profiles[ROWS] = _spline(lattice, ROWS)
            self.knots_x, self.weights_x, profiles[COLUMNS] = _spline(lattice, COLUMNS)
            self.knots_y = knots_y * len(profiles[COLUMNS])
        lumps = len(profiles[ROWS]) * len(profiles[COLUMNS])
        if (lumps + len(signals)) * self.dimension > _MOST_VALUES:
            raise InputError(
                "would need too large a table of lumps; use a smaller task.system.shape, or "
                "sampler.kind=plain"
            )
        table = torch.empty(lumps + len(signals), self.dimension)
        lines = table[:lumps].split(4 * len(profiles[COLUMNS]))
        for some, rows in zip(profiles[ROWS].split(4), lines, strict=True):
            rows.copy_(rows_of(some, profiles[COLUMNS]))
        table[lumps:] = signals
        place, amplitude = cell_parts(hypotheses)
        self.table, self.place, self.amplitude = table, place + lumps, amplitude.float()

    def summed(self, state: State, nodes: Tensor, signs: Tensor, cell: Tensor | None) -> Tensor:
        """The cache after a change: (C, D)."""
        if self.by_splines:
            row, column = self.lattice.split(nodes)
            nodes = (self.knots_y[row][..., None] + self.knots_x[column][..., None, :]).flatten(1)
            along_y = self.weights_y[row] * signs[..., None]
            signs = (along_y[..., None] * self.weights_x[column][..., None, :]).flatten(1)
        if cell is not None:
            places = self.place[torch.stack([state.cell, cell], 1)]
            weights = torch.stack([-self.amplitude[state.cell], self.amplitude[cell]], 1)
            nodes, signs = torch.cat([nodes, places], 1), torch.cat([signs, weights], 1)
        change = F.embedding_bag(nodes, self.table, per_sample_weights=signs, mode="sum")
        return change.add_(state.cache)

    def signal(self, cell: Tensor) -> Tensor:
        """What a signal adds to the cache: (C) → (C, D)."""
        return self.table.index_select(0, self.place[cell]).mul_(self.amplitude[cell, None])

    def without_signal(self, state: State) -> Tensor:
        return self.signal(state.cell).neg_().add_(state.cache)


def separable_basis(lattice: Lattice, acquisition: Acquisition) -> list[tuple[Tensor, Tensor]]:
    """For each axis, orthonormal functions (K, pixels) and their RMS weights in a lump (K)."""
    profiles = [lattice.profiles(axis) for axis in (ROWS, COLUMNS)]
    parts = [torch.linalg.svd(p / len(p) ** 0.5, full_matrices=False)[1:] for p in profiles]
    some = [p[torch.linspace(0, len(p) - 1, 6).round().long()] for p in profiles]
    lumps = (some[0][:, None, :, None] * some[1][:, None]).flatten(0, 1)
    for exponent in range(4, 25):
        kept = [values > values[0] * 10 ** (-exponent / 2) for values, _ in parts]
        basis = [(vectors[k], values[k]) for (values, vectors), k in zip(parts, kept, strict=True)]
        rows, columns = (vectors.T @ vectors for vectors, _ in basis)
        error = lumps - rows @ lumps @ columns
        if (error * acquisition.normal(error)).sum((1, 2)).mean() < _ERROR**2 / 2:
            break
    return basis


def _enough(energies: Tensor, allowed: float) -> int:
    """How many of these falling energies leave out no more than is allowed."""
    needed = int((energies.flip(0).cumsum(0) > allowed).sum())
    nonzero = int((energies > 1e-12 * energies[0]).sum())
    return max(1, min(math.ceil(needed / _ALIGNMENT) * _ALIGNMENT, nonzero))


class Features(Tabulated):
    """The cache is Σ φ − y, the features of the fitted image less those of the data.

    Lumps are smooth, so their images span a small space. In a basis of it that is orthonormal
    under G = HᵀK⁻¹H, log p(g | b) = −|y − Σ φ(lump)|² / 2 + const, whatever the operator and the
    noise. A signal has features too, and its part outside that space leaves the lumps alone.
    """

    most_cells = 2500

    def __init__(self, task: SimulatedTask, lattice: Lattice) -> None:
        self.acquisition = acquisition = task.acquisition
        (along_y, y_weights), (along_x, x_weights) = separable_basis(lattice, acquisition)
        weights = torch.outer(y_weights, x_weights).flatten()
        if len(weights) > _MOST_FUNCTIONS:
            raise InputError(
                f"would need {len(weights):,} functions to describe these lumps, over the limit of "
                f"{_MOST_FUNCTIONS:,}; use a smaller task.system.shape, or sampler.kind=plain"
            )

        def coefficients(images: Tensor) -> Tensor:
            return (along_y @ acquisition.normal(images) @ along_x.T).flatten(1)

        if acquisition.plain:
            values, order = (weights.square() / acquisition.variance).sort()
            vectors = torch.eye(len(order)).double()[:, order]
        else:
            gram = torch.cat([coefficients(row[:, None] * along_x[:, None]) for row in along_y])
            values, vectors = torch.linalg.eigh(gram * weights * weights[:, None])
        count = _enough(values.flip(0).clamp(min=0), _ERROR**2 / 2)
        roots, vectors = values[-count:].sqrt(), vectors[:, -count:]
        of_lumps = vectors * roots / weights[:, None]
        to_features = vectors / roots * weights[:, None]

        blocks = placed_signals(task, torch.float64)
        signals = torch.cat([coefficients(block) @ to_features for block in blocks])
        self.places = [grid.places for grid in task.hypotheses.grids]
        # Turn the features so that the first few hold the signals, which makes their sums cheap.
        unit = task.signal.typical_amplitude
        moments = [
            own.T @ own / len(own) * (signal.typical_amplitude / unit) ** 2
            for signal, own in zip(task.signals, signals.split(self.places), strict=True)
        ]
        energies, turn = (part.flip(-1) for part in torch.linalg.eigh(sum(moments)))
        self.shared = _enough(energies.clamp(min=1e-300), (2.5 * _ERROR / unit) ** 2)
        signals = F.pad(signals @ turn[:, : self.shared], (0, count - self.shared))
        of_lumps = (of_lumps @ turn).view(len(along_y), len(along_x), count)

        def rows_of(rows: Tensor, columns: Tensor) -> Tensor:
            half = torch.einsum("yi,ijd->yjd", rows @ along_y.T, of_lumps)
            return (columns @ along_x.T @ half).flatten(0, 1)

        self.tabulate(lattice, rows_of, signals, task.hypotheses)
        self.filters, self.spans = _matched_filters(task), task.hypotheses.spans
        self.to_features = _single(to_features @ turn)
        self.of_lumps = _single(of_lumps.flatten(0, 1))
        self.along_y, self.along_x = _single(along_y), _single(along_x)
        self.coupling = _single(-signals[:, : self.shared].T)
        self.energy = _single(signals.square().sum(1))
        self.bases, self.gradient_cost = [along_y, along_x], 1.2e-6 + 2.5e-11 * of_lumps.numel()

    def load(self, data: Tensor) -> None:
        wide = data.to(torch.complex128 if data.is_complex() else torch.float64)
        backprojected = self.acquisition.backprojected(wide)
        coefficients = self.along_y.double() @ backprojected @ self.along_x.T.double()
        features = coefficients.flatten(1) @ self.to_features.double() / self.acquisition.variance
        inside = features[:, : self.shared] @ self.coupling.double()
        alone, own = [], []
        each = self.filters, inside.split(self.places, 1), self.energy.split(self.places)
        for ratio, overlap, shared in zip(*each, strict=True):
            outside = ratio.correlate(backprojected).flatten(1) + overlap
            alone.append(log_ratio(ratio.amplitudes, outside, ratio.energy.flatten()).float())
            own.append(log_ratio(ratio.amplitudes, outside, ratio.energy.flatten() - shared))
        self.start, self.alone = -features.float(), joined(alone)
        self.signal_term = F.pad(joined(own), (0, 1)).float()

    def empty(self, image: Tensor) -> Tensor:
        return self.start[image]

    def changed(
        self, state: State, nodes: Tensor, signs: Tensor, cell: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        cache = self.summed(state, nodes, signs, cell)
        return cache, torch.linalg.vector_norm(cache, dim=1).square_().mul_(-0.5)

    def gradient(self, state: State, cell: Tensor) -> Gradient:
        before, after = (self.signal(c) + self.empty(state.image) for c in (state.cell, cell))

        if self.acquisition.plain:  # the functions are orthogonal, and need no change of basis
            first, last = (-cache @ self.of_lumps.T for cache in (before, after))
            stiffness = -self.of_lumps.square().sum(1).view(len(self.along_y), -1)
            first, last = (pull.unflatten(1, stiffness.shape) for pull in (first, last))
            return lambda background, faded: first.lerp(last, faded).addcmul_(background, stiffness)

        def at(background: Tensor, faded: float) -> Tensor:
            cache = before.lerp(after, faded)
            misfit = cache.addmm_(background.flatten(1), self.of_lumps, beta=-1, alpha=-1)
            return (misfit @ self.of_lumps.T).view_as(background)

        return at

    def log_ratios(self, state: State, cells: Tensor | None = None) -> Tensor:
        residual = self.without_signal(state)[:, : self.shared]
        if cells is not None:
            rows = self.table[:, : self.shared].index_select(0, self.place[cells].flatten())
            overlap = (rows.unflatten(0, cells.shape) * residual[:, None]).sum(2)
            return self.alone[state.image[:, None], cells] - overlap * self.amplitude[cells]
        alone = self.alone.index_select(0, state.image)
        for span, coupling in zip(self.spans, self.coupling.split(self.places, 1), strict=True):
            own, amplitudes = alone[:, span.cells], _amplitudes(self.amplitude, span)
            if len(amplitudes) == 1:
                own.addmm_(residual * amplitudes, coupling)
            else:
                by_amplitude = own.unflatten(1, (len(amplitudes), -1))
                by_amplitude.addcmul_(amplitudes, (residual @ coupling)[:, None])
        return alone


def _amplitudes(of_cells: Tensor, span: Span) -> Tensor:
    """The distinct amplitudes (A, 1) of one span, from that of every cell."""
    return of_cells[span.cells][:: span.grid.places, None]


class _Overlaps(nn.Module):
    """⟨lump, signal⟩ for the signals of one span, from a table (nodes, shapes, grid nodes, terms)
    for each axis. Any other cell has the `amplitude` 0."""

    def __init__(self, seen: Templates, span: Span, amplitude: Tensor) -> None:
        super().__init__()
        self.span, cells = span, torch.arange(len(amplitude))
        tables = (_flushed(factor.permute(3, 0, 2, 1)) for factor in seen.factors)
        self.along_y, self.along_x = map(nn.Buffer, tables)
        self.place = nn.Buffer(span.local(cells) % span.grid.places)
        self.amplitude = nn.Buffer(amplitude * span.holds(cells))

    def at(self, cell: Tensor, row: Tensor, column: Tensor, signs: Tensor) -> Tensor:
        """Of each chain's `cell` (C) with `signs` times the lumps at (`row`, `column`), (C, P)."""
        shape = *self.along_y.shape[1:3], self.along_x.shape[2]
        place = self.place[cell, None]
        form, y, x = place // (shape[1] * shape[2]), place // shape[2] % shape[1], place % shape[2]
        terms = self.along_y[row, form, y] * self.along_x[column, form, x]
        return (terms.sum(2) * signs).sum(1) * self.amplitude[cell]

    def everywhere(self, row: Tensor, column: Tensor, alive: Tensor) -> Tensor:
        """The same for all the span's cells: (C, cells)."""
        rows = self.along_y[row] * alive[..., None, None, None]
        overlap = torch.einsum("csvyr,csvxr->cvyx", rows, self.along_x[column]).flatten(1)
        return (_amplitudes(self.amplitude, self.span) * overlap[:, None]).flatten(1)


def _flushed(table: Tensor) -> Tensor:
    """In single precision, with no slow denormals."""
    table = _single(table)
    return table.masked_fill_(table.abs() < 1e-12 * table.abs().max(), 0)


class Pairs(Likelihood):
    """The cache holds the lumps' own log-likelihood, and their overlap with the signal.

    log p(g | b) = ⟨g, b⟩ − ⟨b, b⟩ / 2 in units of the noise, and an overlap is a product of one
    number for each axis. A step costs in proportion to the lumps, however large the image is.
    """

    def __init__(self, task: SimulatedTask, lattice: Lattice) -> None:
        self.lattice, self.sigma, self.dimension = lattice, task.acquisition.variance**0.5, 256
        self.filters, amplitude = _matched_filters(task), cell_parts(task.hypotheses)[1]
        rows, columns = lattice.profiles(ROWS) / self.sigma, lattice.profiles(COLUMNS)
        self.overlaps: Any = nn.ModuleList(
            _Overlaps(ratio.templates.in_basis(rows / self.sigma, columns), span, amplitude)
            for ratio, span in zip(self.filters, task.hypotheses.spans, strict=True)
        )
        self.along_y, self.along_x = _single(rows), _single(columns)
        self.between_y, self.between_x = _flushed(rows @ rows.T), _flushed(columns @ columns.T)

    def load(self, data: Tensor) -> None:
        self.with_lump = (self.along_y @ (data.float() / self.sigma) @ self.along_x.T).flatten(1)
        own = [log_ratio(f.amplitudes, f.correlate(data.double()), f.energy) for f in self.filters]
        self.signal_term = F.pad(joined(own), (0, 1)).float()

    def empty(self, image: Tensor) -> Tensor:
        return self.signal_term.new_zeros(len(image), 2)

    def changed(
        self, state: State, nodes: Tensor, signs: Tensor, cell: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        row, column = self.lattice.split(torch.cat([nodes, state.nodes], 1))
        (rows, columns), new, alive = self.lattice.shape, slice(nodes.shape[1]), state.alive
        overlaps = self.between_y.take(row[:, new, None] * rows + row[:, None])
        overlaps *= self.between_x.take(column[:, new, None] * columns + column[:, None])
        against = (overlaps * torch.cat([signs / 2, alive], 1)[:, None]).sum(2)
        gain = (signs * (self.with_lump[state.image[:, None], nodes] - against)).sum(1)
        own = state.cache[:, 0] + gain
        if cell is None:
            added = self._with_signal(state.cell, row[:, new], column[:, new], signs)
            overlap = state.cache[:, 1] + added
        else:
            overlap = self._with_signal(cell, row, column, torch.cat([signs, alive], 1))
        return torch.stack([own, overlap], 1), own - overlap

    def _with_signal(self, cell: Tensor, row: Tensor, column: Tensor, signs: Tensor) -> Tensor:
        return reduce(torch.add, (own.at(cell, row, column, signs) for own in self.overlaps))

    def log_ratios(self, state: State, cells: Tensor | None = None) -> Tensor:
        lumps = *self.lattice.split(state.nodes), state.alive
        overlap = joined([own.everywhere(*lumps) for own in self.overlaps])
        return self.signal_term[state.image, :-1] - overlap


class Direct(Tabulated):
    """The cache is the noiseless data, and the noise gives their log-likelihood. Any noise."""

    most_cells = 16  # each costs as much as a step
    value_cost = 1.6e-9

    def __init__(self, task: SimulatedTask, lattice: Lattice) -> None:
        self.acquisition = task.acquisition

        def rows_of(rows: Tensor, columns: Tensor) -> Tensor:
            images = (rows[:, None, :, None] * columns[:, None]).flatten(0, 1)
            return self.rows(self.acquisition.forward(images.float()))

        blocks = placed_signals(task)
        signals = torch.cat([self.rows(self.acquisition.forward(block)) for block in blocks])
        self.tabulate(lattice, rows_of, signals, task.hypotheses)
        self.table = _flushed(self.table)
        self.cell_cost = self.value_cost * (self.dimension + 80)

    def rows(self, clean: Tensor) -> Tensor:
        return clean.flatten(1)

    def load(self, data: Tensor) -> None:
        self.data = data.float()
        self.signal_term = self.data.new_zeros(1, len(self.place)).expand(len(data), -1)

    def empty(self, image: Tensor) -> Tensor:
        return self.table.new_zeros(len(image), self.dimension)

    def log_lik(self, cache: Tensor, image: Tensor) -> Tensor:
        """(C, K, D), (C) → (C, K)."""
        clean = cache.unflatten(2, self.acquisition.shape)
        return self.acquisition.log_likelihood(self.data[image, None], clean)

    def changed(
        self, state: State, nodes: Tensor, signs: Tensor, cell: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        cache = self.summed(state, nodes, signs, cell)
        return cache, self.log_lik(cache[:, None], state.image)[:, 0]

    def log_ratios(self, state: State, cells: Tensor | None = None) -> Tensor:
        if cells is None:
            cells = torch.arange(len(self.place) - 1, device=state.cell.device)
            cells = cells.expand(len(state.cell), -1)
        base, found = self.without_signal(state)[:, None], []
        for some in cells.split(max(1, _VALUES_AT_ONCE // base.numel()), 1):
            rows = self.table.index_select(0, self.place[some].flatten()).unflatten(0, some.shape)
            rows.mul_(self.amplitude[some, None]).add_(base)
            found.append(self.log_lik(rows, state.image))
        return torch.cat(found, 1) - self.log_lik(base, state.image)


class PoissonNodes(Direct):
    """Σ counts · log rate − Σ rate, with the smooth log rate interpolated from a few data.

    Those lie on chosen rows and columns, as few as keep the error within tolerance on draws from
    the task. The cache holds the noiseless data there, and last the excess of their sum.
    """

    def __init__(self, task: SimulatedTask, lattice: Lattice) -> None:
        self.exposure, self.floor = offered(task.noise, "as_poisson", "apply")()  # type: ignore[misc]
        (self.rows_at, from_rows), (self.columns_at, from_columns) = self._interpolation(task)
        super().__init__(task, lattice)
        self.from_rows, self.from_columns = _single(from_rows), _single(from_columns)
        if task.acquisition.operator is None:  # the chosen pixels, and last the sum of them all
            axes = zip(task.system.shape, (self.rows_at, self.columns_at), strict=True)
            self.bases = [F.pad(torch.eye(n)[chosen], (0, 0, 0, 1), value=1) for n, chosen in axes]
            self.gradient_cost = 6e-9 * (self.dimension + 80)

    def _interpolation(self, task: SimulatedTask) -> list[tuple[Tensor, Tensor]]:
        """For each axis, the chosen indices (K) and the matrix (data, K) that fills in the rest."""
        rng = stream(0, "snapshots")
        images = task.backgrounds(2 * _SNAPSHOTS, rng, "train")
        for turn, signal in enumerate(task.signals):
            own = images[turn :: len(task.signals)]
            own += signal.render(task.system, signal.sample(len(own), rng))
        rates = task.acquisition.forward(images).double() + self.floor
        rates = rates.clamp(min=1e-3 * self.floor)
        fitted, tested = rates.log().split(_SNAPSHOTS)
        lines = fitted.mT.flatten(0, 1), fitted.flatten(0, 1)
        parts = [torch.linalg.svd(along, full_matrices=False)[1:] for along in lines]
        counts = rates[_SNAPSHOTS:] * self.exposure
        for exponent in range(8, 49):
            least = 10 ** (-exponent / 4)
            chosen = [_nodes(vectors[values > values[0] * least].T) for values, vectors in parts]
            (rows, from_rows), (columns, from_columns) = chosen
            error = tested - from_rows @ tested[:, rows][:, :, columns] @ from_columns.T
            from_noise = (counts * error.square()).sum((1, 2)).mean()
            if from_noise + (counts * error).sum((1, 2)).var() < _LOG_LIK_ERROR**2:
                break
        return chosen

    def rows(self, clean: Tensor) -> Tensor:
        chosen = clean[:, self.rows_at][:, :, self.columns_at].flatten(1) / self.floor
        return torch.cat([chosen, clean.sum((1, 2))[:, None] * self.exposure], 1)

    def load(self, data: Tensor) -> None:
        super().load(data)
        counts = (self.data + self.floor) * self.exposure
        self.weights = (self.from_rows.T @ counts @ self.from_columns).flatten(1)
        # Logs are taken about the mean rate, which keeps the sums small enough for float32.
        self.scale = self.floor * self.exposure / counts.mean((1, 2)).clamp(min=1e-6)
        self.total = self.data.sum((1, 2)) * self.exposure

    def empty(self, image: Tensor) -> Tensor:
        return F.pad(-self.total[image, None], (self.dimension - 1, 0))

    def log_lik(self, cache: Tensor, image: Tensor) -> Tensor:
        scale = self.scale[image, None, None]
        logs = torch.addcmul(scale - 1, cache[..., :-1], scale).clamp_(min=1e-7 - 1).log1p_()
        weighted = logs.mul_(self.weights.index_select(0, image)[:, None]).sum(2)
        return weighted - cache[..., -1]

    def gradient(self, state: State, cell: Tensor) -> Gradient:
        def framed(nodes: Tensor, value: float) -> Tensor:
            return F.pad(nodes.unflatten(1, (len(self.rows_at), -1)), (0, 1, 0, 1), value=value)

        weights = framed(self.weights[state.image], 0)
        signals = (self.signal(c)[:, :-1] for c in (state.cell, cell))
        before, after = (framed(signal + 1, 1) * self.floor for signal in signals)

        def at(background: Tensor, faded: float) -> Tensor:
            rate = background.add_(before.lerp(after, faded)).clamp_(min=1e-3 * self.floor)
            field = torch.div(weights, rate, out=rate)
            field[:, -1, -1] = -self.exposure
            return field

        return at


def _nodes(basis: Tensor) -> tuple[Tensor, Tensor]:
    """Where to sample the span of a basis (n, K), by pivoted QR, and how to fill in the rest."""
    pivots = scipy.linalg.qr(basis.T.numpy(), pivoting=True, mode="r")[1]
    chosen = torch.from_numpy(np.sort(pivots[: basis.shape[1]])).long()
    return chosen, basis @ basis[chosen].inverse()
