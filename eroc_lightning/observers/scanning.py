"""Linear observers that scan a template over θ, and the simplest: the matched filters."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import InputError, SettingError, require_non_negative, require_positive
from eroc_lightning.identity import is_ours
from eroc_lightning.inference.grid import Grid
from eroc_lightning.inference.hypotheses import joined
from eroc_lightning.inference.peaks import peak
from eroc_lightning.inference.spectrum import COSINE
from eroc_lightning.inference.templates import Templates, unit_signals
from eroc_lightning.measurement.axes import inner
from eroc_lightning.observers.base import Bench, Observation, Observer
from eroc_lightning.seeds import stream
from eroc_lightning.tasks.base import Task

MAX_TEMPLATE_PIXELS = 2**27
MAX_UNFORMED_PIXELS = 2**33
_FORMED_PIXELS = 2**25


def most_training_images(task: Task) -> int:
    """Of one class, since they are all held in memory."""
    return max(64, 2**26 // task.system.pixels)


def _at_nodes(task: Task) -> Iterator[Tensor]:
    return unit_signals(task.signal, task.system, task.grid.nodes)


@dataclass(frozen=True)
class Unformed:
    """Filters w = `scale` · F·s for the signals s at a grid's nodes, too many to hold in memory.

    F is linear and symmetric, so wᵀg = sᵀ(F·g): an image is filtered once, and then meets the
    separable templates.
    """

    task: Task
    weigh: Callable[[Tensor], Tensor] = torch.clone
    scale: float = 1.0

    def __mul__(self, scale: float) -> "Unformed":
        other = replace(self, scale=self.scale * scale)
        vars(other)["_products"] = self._products
        return other

    @cached_property
    def _products(self) -> Tensor:
        """sᵀF·s and |F·s|², a block of signals at a time: (2, M)."""
        blocks = []
        for signals in chain(*map(_at_nodes, self.task.detections)):
            filters = self.weigh(signals)
            blocks.append(torch.stack([inner(filters, signals), inner(filters, filters)]))
        return torch.cat(blocks, 1).double()

    @property
    def energy(self) -> Tensor:
        return self._products[0] * self.scale

    @property
    def norms(self) -> Tensor:
        return self._products[1].sqrt() * abs(self.scale)

    def responses(self, images: Tensor) -> Tensor:
        tasks, found = self.task.detections, []
        templates = [Templates.at(t.signal, t.system, t.grid.nodes).double() for t in tasks]
        for block in images.split(max(1, 2**22 // self.task.system.pixels)):
            filtered = self.weigh(block).double()
            found.append(joined([own.correlate(filtered).flatten(1) for own in templates]))
        return torch.cat(found) * self.scale


Bank = Any
"""Signals or filters, one for each node: a Tensor (M, H, W), or Unformed."""


def weighed(signals: Bank, weigh: Callable[[Tensor], Tensor]) -> Bank:
    return replace(signals, weigh=weigh) if isinstance(signals, Unformed) else weigh(signals)


def _energies(filters: Bank, signals: Bank) -> Tensor:
    return filters.energy if isinstance(filters, Unformed) else inner(filters, signals)


def _responses(filters: Bank, images: Tensor) -> Tensor:
    if isinstance(filters, Unformed):
        return filters.responses(images)
    return images.flatten(1) @ filters.flatten(1).T


class Design(NamedTuple):
    """The `mean` absent image (H, W), and `filters` w (M, H, W).

    `energy` (M) is the mean response to the unit-amplitude signal, by default wᵀs, and `jitter`
    (M) the standard deviation of the observer's internal noise in each response.
    """

    mean: Tensor
    filters: Bank
    energy: Tensor | None = None
    jitter: Tensor | None = None


class Sample(NamedTuple):
    """Training images: their `mean` (H, W), `deviations` (N, H, W), `source` (N) and θ (N, D)."""

    mean: Tensor
    deviations: Tensor
    source: Tensor
    theta: Tensor


class ScanningObserver(Observer):
    """t(θ) = A·wᵀ(g − ḡ) − A²·wᵀs / 2 + log p(θ). The rating is max t, and θ̂ its place.

    A subclass chooses the filter w for each unit-amplitude signal s, scaled so that
    Var(wᵀg) = wᵀs. Then t is a Gaussian log-likelihood ratio, comparable across θ.

    A rival is scanned in the same way, and its own max t is subtracted. Where neither has a
    random parameter there is nothing to scan, and the one template is their difference.
    """

    family = "linear"
    one_filter = False
    """Whether every w is one symmetric linear map of its s, so that none need be formed."""

    def __init__(self, lab: Bench) -> None:
        super().__init__(lab)
        self.grid = self.task.grid
        shape, places = self.task.image_shape, self.task.hypotheses.places
        # A stage, or a correction from finished images, would change each signal in its own way.
        plain = self.task.offer("acquisition") is not None and not self.task.transforms
        spared = self.one_filter and is_ours(type(self)) and plain and self.scans
        pixels = places * math.prod(shape)
        self.unformed = spared and pixels > _FORMED_PIXELS
        if pixels > (limit := MAX_UNFORMED_PIXELS if spared else MAX_TEMPLATE_PIXELS):
            raise InputError(
                f"would need {places:,} templates of {shape} pixels, over the limit of "
                f"{limit:,} pixels in all; lower task.cells.* or crop the images"
            )
        self._rng = stream(lab.seed, "internal noise", int(self.task.case_numbers(1)[0]))

    @property
    def scans(self) -> bool:
        """Whether it has more than one template to try."""
        return any(signal.names for signal in self.task.signals)

    @abstractmethod
    def design(self, signals: Bank) -> Design:
        """For the signals (M, H, W) as they appear in the images, followed by any rivals."""

    def _bank(self, signals_of: Callable[[Task], Tensor]) -> Tensor:
        """From the unit-amplitude signals of each of the task's `detections`."""
        tasks = self.task.detections
        banks = [signals_of(task) for task in tasks]
        if self.scans or len(tasks) == 1:
            return joined(banks, 0)
        ours, theirs = (task.signal.typical_amplitude for task in tasks)
        return banks[0] - banks[1] * (theirs / ours)

    def nominal_signals(self) -> Tensor:
        return self._bank(lambda task: torch.cat(list(_at_nodes(task))))

    def _seen_signals(self) -> Bank:
        if self.unformed:
            return Unformed(self.task)
        return self._bank(lambda t: t.expected(torch.cat(list(_at_nodes(t))), self.lab.seed))

    def fit(self) -> None:
        # Measuring them through a stage is slow, so observers share them then.
        shared, name = self.task.transforms, "signals" if self.scans else "signal"
        signals = self.lab.shared(name, self._seen_signals) if shared else self._seen_signals()
        mean, filters, energy, self.jitter = Design(*self.design(signals))
        self.mean = mean.double()
        self.filters = filters if self.unformed else filters.flatten(1).double()
        energy = _energies(filters, signals) if energy is None else energy
        parts = self._by_grid(energy.double().flatten())
        self.energies = [part.view(grid.shape[1:]) for grid, part in parts]
        self.energy = self.energies[0]

    def _by_grid(self, values: Tensor) -> Iterator[tuple[Grid, Tensor]]:
        """The signal's grid and then any rival's, each with its own rows of `values` (M, ...)."""
        grids = self.task.hypotheses.grids if self.scans else [self.grid]
        return zip(grids, values.split([grid.places for grid in grids]), strict=True)

    def responses(self, images: Tensor) -> Tensor:
        """wᵀ(g − ḡ), with any internal noise: (N, M)."""
        responses = _responses(self.filters, images - self.mean)
        if self.jitter is None:
            return responses
        # Noise seen through the filters is shared by neighbouring cells, however fine the grid.
        white = torch.from_numpy(self._rng.standard_normal(tuple(images.shape)))
        norms = self.filters.norms if self.unformed else self.filters.norm(dim=1)
        return responses + _responses(self.filters, white) * (self.jitter / norms.clamp(min=1e-300))

    def rate(self, images: Tensor) -> Observation:
        responses, signal = self.responses(images), self.task.signal
        if self.scans:
            each = zip(self.task.signals, self._by_grid(responses.T), self.energies, strict=True)
            (best, estimate), *rival = (
                peak(own, grid.nodes, block.T.unflatten(1, energy.shape), energy)
                for own, (grid, block), energy in each
            )
            return Observation(best - rival[0][0] if rival else best, estimate)
        # In standard deviations from the absent mean, so that folds can be pooled.
        rating = responses[:, 0] / self.energy.flatten().clamp(min=1e-300).sqrt()
        return Observation(rating * np.sign(signal.typical_amplitude), torch.empty(len(images), 0))

    def diagnose(self, observation: Observation) -> dict[str, Any]:
        system = self.task.system
        coarse: dict[str, Tensor] = {}
        for signal, grid in zip(self.task.signals, self.task.hypotheses.grids, strict=True):
            along = signal.extents(system, signal.widths(system).least)
            extents = dict(zip(system.axes, along, strict=True))
            extents |= {"width": along[-1]} if signal.width_alone else {}
            steps = zip(grid.names, grid.steps, strict=True)
            coarse |= {n: s for n, s in steps if n in extents and s > 1.2 * max(extents[n], 0.5)}
        warning = (
            f"the grid's cells along {' and '.join(coarse)} are wider than the signal, so the scan "
            "can miss it. Raise task.cells.*."
        )
        return {"warnings": [warning] if coarse else []}

    def training_images(self, count: int, present: bool = False) -> Sample:
        """Up to `count` training images of one class. A scan learns from images with no rival."""
        task = self.task.detections[0] if self.scans else self.task
        count = min(count, most_training_images(task))
        blocks = [
            (block.images, block.origin.group, block.theta)
            for block in task.cases("train", present, count, self.lab.seed)
        ]
        images, group, theta = zip(*blocks, strict=True)
        stack = torch.cat(images)
        mean = stack.mean(0, dtype=torch.float64)
        source = torch.arange(len(stack)) if group[0] is None else torch.cat(group)
        return Sample(mean, stack.sub_(mean.to(stack.dtype)).float(), source, torch.cat(theta))

    def require_images(self, needed: int, found: float, remedy: str = "") -> None:
        if found < needed:
            raise InputError(
                f"has too few images to train on: {found}, where it needs {needed}{remedy}"
            )


class Npw(ScanningObserver):
    """The non-prewhitening matched filter: its template is the signal itself, w = s.

    With θ fixed it needs no training. To scan over θ, it learns the mean image and a scale.

    Args:
        lab: The task and the utility.
        internal_noise: The variance that is added to its response wᵀg, over that which it has
            already.
    """

    one_filter = True

    def __init__(self, lab: Bench, internal_noise: float = 0.0) -> None:
        super().__init__(lab)
        require_non_negative(internal_noise=internal_noise)
        self.internal_noise = internal_noise
        if self.scans or internal_noise:
            self.require_images(2, self.task.available("train", False))

    def resolved_settings(self) -> dict[str, Any]:
        return {"internal_noise": self.internal_noise}

    def shape(self, signals: Tensor) -> Tensor:
        return signals

    def design(self, signals: Bank) -> Design:
        if not self.scans and not self.internal_noise:
            return self._untrained(signals)
        filters, sample = weighed(signals, self.shape), self.training_images(2000)
        variance = _responses(filters, sample.deviations).double().var(0).mean()
        ratio = _energies(filters, signals).mean() / (variance * (1 + self.internal_noise))
        scale = ratio.nan_to_num(1, 1, 1).item()
        jitter = (self.internal_noise * variance).sqrt() * scale if self.internal_noise else None
        return Design(sample.mean, filters * scale, jitter=jitter)

    def _untrained(self, signals: Tensor) -> Design:
        """A unit filter, so that folds can be pooled whether or not they corrected the signal."""
        expects, fitted = self.task.offer("nominal"), self.task.offer("fitted")
        nominal = self._unit(expects(self.nominal_signals()) if expects else signals)
        if fitted is None or not fitted.changes_template:
            return Design(torch.zeros(signals.shape[1:]), nominal, torch.ones(1))
        # This mean makes the filter give absent images the rating that the nominal one does.
        filters, mean = self._unit(signals), self.training_images(2000).mean
        return Design(mean - filters[0] * (nominal * mean).sum(), filters, torch.ones(1))

    def _unit(self, signals: Tensor) -> Tensor:
        filters = self.shape(signals).double()
        return filters / filters.norm().clamp(min=1e-300)


class Npwe(Npw):
    """The non-prewhitening matched filter with a model of the eye, a model of a human reader.

    Its template is w = E²s, with the eye filter E(f) = f^n · exp(−c·f²). In a volume it filters
    each slice.

    Args:
        lab: The task and the utility.
        peak: Where the eye filter peaks, in cycles a pixel.
        exponent: The power n.
        distance: From which the display is viewed, in mm. If given, the next two place the peak.
        cycles_per_degree: Where the filter then peaks.
        magnification: A displayed pixel's size, over the system's `pixel_size`.
        internal_noise: The variance that is added to its response, over that which it has already.
    """

    def __init__(
        self,
        lab: Bench,
        peak: float = 0.1,
        exponent: float = 1.3,
        distance: float | None = None,
        cycles_per_degree: float = 4.0,
        magnification: float = 1.0,
        internal_noise: float = 0.0,
    ) -> None:
        super().__init__(lab, internal_noise)
        require_positive(peak=peak, exponent=exponent)
        require_positive(cycles_per_degree=cycles_per_degree, magnification=magnification)
        self.peak, self.exponent, self.viewing = peak, exponent, {}
        if distance is None:
            if (cycles_per_degree, magnification) != (4, 1):
                raise SettingError("distance", "is not set; degrees need a viewing distance in mm")
            return
        require_positive(distance=distance)
        if peak != 0.1:
            raise SettingError(
                "peak", "is in cycles a pixel; with a distance, set cycles_per_degree"
            )
        shown = self.task.system.millimetres / self.task.geometry.zoom * magnification
        self.peak = cycles_per_degree * math.degrees(shown / distance)
        self.viewing = {"distance": distance, "cycles_per_degree": cycles_per_degree}
        self.viewing |= {"magnification": magnification, "displayed_pixel_size": shown}

    def resolved_settings(self) -> dict[str, Any]:
        own = {"peak": self.peak, "exponent": self.exponent}
        return super().resolved_settings() | own | self.viewing

    def shape(self, signals: Tensor) -> Tensor:
        f = COSINE.frequencies(tuple(signals.shape[-2:])) / self.peak
        eye = f**self.exponent * (self.exponent / 2 * (1 - f**2)).clamp(min=-20).exp()
        return COSINE.filtered(signals, eye**2)
