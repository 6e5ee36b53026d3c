"""The scanning linear observer of Whitaker, Clarkson and Barrett, and the covariance it needs."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import InputError, require_count, require_memory
from eroc_lightning.inference.exact import Precision, conjugate_gradients
from eroc_lightning.inference.spectrum import ShrunkCovariance
from eroc_lightning.measurement.axes import inner, outer, transformed, unit_images
from eroc_lightning.measurement.fourier import convolved
from eroc_lightning.observers.base import Bench, Observation
from eroc_lightning.observers.scanning import Bank, Design, ScanningObserver, weighed
from eroc_lightning.progress import progress
from eroc_lightning.seeds import stream
from eroc_lightning.tasks.simulated import SimulatedTask

MAX_PIXELS = 96 * 96
"""For a covariance that is a matrix over all pixels."""
_MOST_DATA_TIMES_PIXELS = 2**27
_LOSS_ALLOWED = 0.05

Linear = Callable[[Tensor], Tensor]


class Statistics(NamedTuple):
    """The `mean` image (H, W) with no signal, and `solve`, which takes signals s (M, H, W) to K⁻¹s.

    With a mean `background`, it takes them as objects, before any operator or stage.
    """

    mean: Tensor
    solve: Linear
    background: Tensor | None = None


def modelled(task: SimulatedTask, samples: int, seed: int) -> Statistics | None:
    """None if the stage is not linear, or the matrix is too large or cannot be resolved."""
    acquisition, gaussian = task.acquisition, task.offer("gaussian")
    if gaussian is not None and task.process is None:
        background, power = gaussian
        clean = acquisition.forward(background[None])
        absent = acquisition.forward(background[None] + task.mean_rival)
        precision = Precision(acquisition, power)

        def solve(signals: Tensor) -> Tensor:
            filters = precision.filters(signals.double())
            if acquisition.gives_images:
                return acquisition.weighted(acquisition.forward(filters), absent)
            return filters / acquisition.variance

        if acquisition.gaussian or (acquisition.gives_images and power is None):
            mean = clean if acquisition.gives_images else task.processed(clean)
            return Statistics(mean[0], solve, background)
    deep = math.prod(task.system.shape[:-2]) > 1  # planes keep the sampled K of published results
    if deep and not task.transforms and (lumps := task.offer("lumps")):
        return _of_lumps(task, *lumps.moments(task.system))
    pixels, data = math.prod(task.image_shape), math.prod(acquisition.shape)
    if pixels > MAX_PIXELS or data * pixels > _MOST_DATA_TIMES_PIXELS:
        return None
    stage = _linear_part(task)
    return None if stage is None else _as_matrix(task, stage, samples, seed)


def _of_lumps(task: SimulatedTask, mean: Tensor, factors: list[Tensor]) -> Statistics:
    """K is the Kronecker product of the `factors`, plus the noise's. No matrix spans the image."""
    noise, variance = task.acquisition.covariance, task.noise.variance(mean[None] + task.mean_rival)
    values, vectors = zip(*map(torch.linalg.eigh, factors), strict=True)
    gain, rows = 1 / (outer(values).clamp(min=0) + variance.mean()), [v.T for v in vectors]

    def in_white_noise(images: Tensor) -> Tensor:
        return transformed(transformed(images, rows) * gain, vectors)

    def times(images: Tensor) -> Tensor:
        return transformed(images, factors) + (noise.times(images) if noise else images * variance)

    def solve(images: Tensor) -> Tensor:
        if task.acquisition.white:
            return in_white_noise(images.double())
        return conjugate_gradients(times, in_white_noise, images.double())

    return Statistics(mean, solve, mean)


def _linear_part(task: SimulatedTask) -> Linear | None:
    """How a change in the raw data changes the image, if that is the same for all data."""
    if task.linear:
        return task.processed
    raw = task.draw(3, 3, stream(0, "superposition"), "train").origin.raw
    size = raw.abs().max()

    def stage(change: Tensor) -> Tensor:
        # Scaled to the data's size, so that an offset costs no precision.
        scale = size / change.abs().max().clamp(min=1e-30)
        return (task.processed((change * scale).to(raw.dtype)) - offset) / scale

    images = task.processed(raw, np.arange(10, 16))
    change = images[3:] - images[:3]
    try:
        with warnings.catch_warnings(action="ignore"):
            offset = task.processed(torch.zeros_like(raw[:1]))
            error = stage(raw[3:] - raw[:3]) - change
    except InputError:  # a linear stage would take any data
        return None
    return stage if error.norm() < 1e-4 * change.norm() else None


def _as_matrix(task: SimulatedTask, stage: Linear, samples: int, seed: int) -> Statistics | None:
    acquisition = task.acquisition

    def passed(objects: Tensor) -> Tensor:
        return stage(acquisition.forward(objects)).double()

    background, deviations, drawn = _background(task, samples, seed)
    clean = acquisition.forward(background[None])
    covariance = _noise(task, stage, acquisition.forward(background[None] + task.mean_rival))
    probes = torch.zeros(0, *task.image_shape)
    for block in deviations:
        images = passed(block)
        _add_lower_triangle(covariance, images.flatten(1))
        probes = probes if len(probes) else images[:64]
    single = torch.complex64 if clean.is_complex() else torch.float32
    mean = task.processed(clean if task.linear else clean.to(single))[0].double()
    if task.transforms:  # which may leave directions that hold rounding alone
        diagonal = covariance.diagonal()
        diagonal += 1e-9 * diagonal.mean() + 1e-12 * mean.square().mean()
    factor, failed = torch.linalg.cholesky_ex(covariance)

    def solve(images: Tensor) -> Tensor:
        return torch.cholesky_solve(images.flatten(1).T, factor).T.reshape(images.shape)

    if drawn and not failed:
        # bᵀK⁻¹b averages the number of directions that rise above the noise. That number over
        # the count of distinct backgrounds is about the share of d′² that sampling loses.
        directions = inner(solve(probes), probes).mean() * (drawn - 1)
        distinct = min(drawn, task.background.split("train").distinct(task.system))
        failed = directions > _LOSS_ALLOWED * distinct
    return None if failed else Statistics(mean, lambda s: solve(passed(s.double())), background)


def _add_lower_triangle(total: Tensor, rows: Tensor, band: int = 512) -> None:
    """Add as much of rowsᵀ·rows as Cholesky's factorisation reads, which is half of the work."""
    for start in range(0, len(total), band):
        end = start + band
        total[start:end, :end].addmm_(rows[:, start:end].T, rows[:, :end])


def _background(
    task: SimulatedTask, samples: int, seed: int
) -> tuple[Tensor, Iterator[Tensor], int]:
    """Its mean, images whose outer products sum to its covariance, and how many were drawn."""
    if (gaussian := task.offer("gaussian")) is not None:
        mean, power = gaussian
        units = () if power is None else unit_images(task.system.shape)
        return mean, (convolved(block, power.sqrt()) for block in units), 0
    sizes = enumerate(progress("covariance", task.block_sizes(samples)))
    images = torch.cat(
        [task.backgrounds(n, stream(seed, "covariance", i), "train") for i, n in sizes]
    )
    mean = images.mean(0, dtype=torch.float64)
    return mean, ((block - mean) / (samples - 1) ** 0.5 for block in images.split(1024)), samples


def _noise(task: SimulatedTask, stage: Linear, clean: Tensor) -> Tensor:
    """R·K·Rᵀ (pixels, pixels), for the stage R and the noise's covariance K at these data."""
    acquisition = task.acquisition
    correlated = None if acquisition.white else acquisition.covariance
    variance = task.noise.variance(clean).flatten()
    units = unit_images(acquisition.shape)
    if not task.transforms:
        if correlated is None:
            return variance.diag()
        return torch.cat([correlated.times(block).flatten(1) for block in units])
    if correlated is not None:
        columns = torch.cat([stage(block).flatten(1) for block in units]).double()
        return correlated.times(columns.T.unflatten(1, acquisition.shape)).flatten(1) @ columns
    if acquisition.is_complex:  # what is not sampled has no noise
        variance = variance * (acquisition.noisy(clean, stream(0)) != 0).flatten()
    total = variance.new_zeros(pixels := math.prod(task.image_shape), pixels)
    for block in units:
        scaled = block * variance.sqrt().view(acquisition.shape)
        if len(scaled := scaled[scaled.flatten(1).any(1)]):
            both = torch.cat([scaled, 1j * scaled]) if acquisition.is_complex else scaled
            images = stage(both).flatten(1).double()
            total.addmm_(images.T, images)
    return total


class CenteredSlo(ScanningObserver):
    """The best linear observer (Hotelling's), scanned over θ: w = K⁻¹s, applied to g − b̄.

    Where the images are linear in the object and the noise, their covariance K is exact for a
    Gaussian background and for a lumpy volume. Otherwise it uses the covariance of noiseless
    backgrounds, if `samples` of them are enough. Failing that, it is estimated from noisy images.

    Args:
        lab: The task and the utility.
        samples: The most training images from which to estimate K.
    """

    best_of_family = one_filter = True

    def __init__(self, lab: Bench, samples: int = 8000) -> None:
        super().__init__(lab)
        require_count(2, samples=samples)
        drawn = self.task.offer("acquisition") and not self.task.offer("gaussian")
        if drawn and math.prod(self.task.image_shape) <= MAX_PIXELS:  # and held twice, in float32
            require_memory(8 * samples * self.task.system.pixels, samples=samples)
        self.samples = samples
        self.require_images(50, self.task.available("train", False))

    def resolved_settings(self) -> dict[str, Any]:
        return {"samples": self.samples}

    def design(self, signals: Bank) -> Design:
        found = self._statistics(signals)
        as_objects = found.background is not None and self.task.transforms
        objects = self.nominal_signals() if as_objects else signals
        return Design(found.mean, weighed(objects, found.solve))

    def statistics(self, signals: Tensor | None = None) -> tuple[Tensor, Any]:
        """The mean absent image, and s → K⁻¹s; or, with no `signals`, K's Cholesky factor."""
        seen = self._seen_signals() if signals is None else signals
        found = self._from_images(seen) if self.task.transforms else self._statistics(seen)
        if signals is not None:
            return found.mean, found.solve
        units = torch.cat(list(unit_images(found.mean.shape)))
        return found.mean, torch.linalg.cholesky(found.solve(units).flatten(1).double().inverse())

    def _statistics(self, signals: Tensor) -> Statistics:
        def measure() -> Statistics:
            task: Any = self.task
            simulated = task.offer("acquisition")
            found = modelled(task, self.samples, self.lab.seed) if simulated else None
            return found or self._from_images(signals)

        return self.lab.shared(f"covariance of {self.samples}", measure)

    def _from_images(self, signals: Tensor) -> Statistics:
        task, absent = self.task, self.training_images(self.samples)
        finished = task.offer("nominal")
        exact = task.offer("acquisition") and (task.process is None or task.process.linear)
        if exact or not task.knows_truth or task.available("train", True) < 2:
            covariance = ShrunkCovariance(absent.deviations, absent.source)
            return Statistics(absent.mean, lambda s: covariance.solve(s, float(not exact))[0])
        present = self.training_images(self.samples if finished else 500, True)
        both = [absent, present] if finished and not self.scans else [absent]
        covariance = ShrunkCovariance(
            torch.cat([part.deviations for part in both]), torch.cat([part.source for part in both])
        )
        place = self.grid.locate(present.theta[:500]) % self.grid.places
        used, which = place.unique(return_inverse=True)
        found = present.deviations[:500] + (present.mean - absent.mean).float()
        sums = torch.zeros_like(signals[used]).index_add_(0, which, found)
        return Statistics(absent.mean, covariance.cautious(signals[used], sums, which.bincount()))


class Slo(CenteredSlo):
    """The scanning linear observer as the paper prints it.

    It maximises ḡ(θ)ᵀK⁻¹g − ḡ(θ)ᵀK⁻¹ḡ(θ) / 2 + log p(θ), with ḡ = b̄ + s(θ). That is `CenteredSlo`
    plus b̄ᵀK⁻¹(g − b̄) and a constant. The term does not depend on θ, and only adds noise. Finished
    images have no natural zero, so there b̄ counts from its own mean.

    Args:
        lab: The task and the utility.
        samples: The most training images from which to estimate K.
    """

    best_of_family = False

    def design(self, signals: Bank) -> Design:
        mean, solve, background = self._statistics(signals)
        level = 0 if self.task.offer("acquisition") else mean.mean()
        whole = mean - level if background is None else background
        self.background_filter = solve(whole[None]).flatten().double()
        return super().design(signals)

    def rate(self, images: Tensor) -> Observation:
        centred = super().rate(images)
        extra = (images - self.mean).flatten(1) @ self.background_filter
        if not self.scans:  # the centred rating is then in standard deviations
            unit = self.energy.flatten().sqrt() * abs(self.task.signal.typical_amplitude)
            extra = extra / unit.where(unit > 0, 1)
        return replace(centred, rating=centred.rating + extra)
