"""The scanning linear observer of Whitaker, Clarkson and Barrett."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from eroc_lightning.errors import require_count
from eroc_lightning.inference.covariance import ShrunkCovariance
from eroc_lightning.measurement.fourier import convolved
from eroc_lightning.observers.base import Observation
from eroc_lightning.observers.lab import Lab
from eroc_lightning.observers.scanning import Design, ScanningObserver
from eroc_lightning.progress import progress
from eroc_lightning.seeds import stream
from eroc_lightning.tasks.finished import StackTask
from eroc_lightning.tasks.simulated import SimulatedTask

MAX_PIXELS = 96 * 96
"""For a covariance of noiseless backgrounds, which is a matrix over all pixels."""
_LOSS_ALLOWED = 0.05

Statistics = tuple[Tensor, Callable[[Tensor], Tensor]]
"""The mean absent image (H, W), and the map s → K⁻¹s on (M, H, W)."""


class CenteredSlo(ScanningObserver):
    """w = K⁻¹s, applied to g − b̄: the Hotelling observer, scanned over θ.

    K is exact for a Gaussian background. Otherwise it is the covariance of `samples` noiseless
    backgrounds plus the noise's, if that many resolve it; or else that of the images, shrunk.
    """

    best_of_family = True

    def __init__(self, lab: Lab, samples: int = 8000) -> None:
        super().__init__(lab)
        require_count(2, samples=samples)
        self.samples = samples
        self.require_images(50, self.task.available("train", False))

    def resolved_settings(self) -> dict[str, Any]:
        return {"samples": self.samples}

    def design(self, signals: Tensor) -> Design:
        mean, solve = self.statistics(signals)
        return Design(mean, solve(signals))

    def statistics(self, signals: Tensor) -> Statistics:
        def measure() -> Statistics:
            task, found = self.task, None
            if isinstance(task, SimulatedTask) and not task.transforms:
                found = _exact(task) or self._from_backgrounds(task)
            return found or self._from_images(signals)

        return self.lab.shared(f"covariance of {self.samples}", measure)

    def _from_backgrounds(self, task: SimulatedTask) -> Statistics | None:
        pixels, noise = task.system.pixels, task.acquisition.noise_power
        if pixels > MAX_PIXELS:
            return None
        sizes = enumerate(progress("covariance", task.block_sizes(self.samples)))
        blocks = (
            task.backgrounds(n, stream(self.lab.seed, "covariance", i), "train") for i, n in sizes
        )
        images = torch.cat(list(blocks))
        mean = images.mean(0, dtype=torch.float64)
        deviations = images.sub_(mean.float()).flatten(1)
        covariance = torch.zeros(pixels, pixels, dtype=torch.float64)
        for block in deviations.split(1024):
            covariance.addmm_(block.double().T, block.double(), alpha=1 / (len(images) - 1))
        if noise is None or noise.ndim == 0:
            covariance.diagonal().add_(task.noise.variance(mean).flatten())
        else:
            covariance += convolved(
                torch.eye(pixels).view(-1, *mean.shape).double(), noise
            ).flatten(1)
        factor, failed = torch.linalg.cholesky_ex(covariance)

        def solve(signals: Tensor) -> Tensor:
            return torch.cholesky_solve(signals.flatten(1).double().T, factor).T.reshape(
                signals.shape
            )

        # bᵀK⁻¹b averages the number of directions that rise above the noise. That number over
        # the count of distinct backgrounds is about the share of d′² that sampling loses.
        probes = deviations[:64].view(-1, *mean.shape)
        directions = (solve(probes) * probes).sum((1, 2)).mean()
        distinct = min(len(images), task.background.split("train").distinct(task.system))
        resolved = not failed and directions <= _LOSS_ALLOWED * distinct
        return (mean, solve) if resolved else None

    def _from_images(self, signals: Tensor) -> Statistics:
        task, absent = self.task, self.training_images(self.samples)
        finished = isinstance(task, StackTask)
        exact = isinstance(task, SimulatedTask) and task.linear
        if exact or not task.knows_truth or task.available("train", True) < 2:
            covariance = ShrunkCovariance(absent.deviations, absent.source)
            return absent.mean, lambda s: covariance.solve(s, float(not exact))[0]
        present = self.training_images(self.samples if finished else 500, True)
        both = [absent, present] if finished and not self.grid.names else [absent]
        covariance = ShrunkCovariance(
            torch.cat([part.deviations for part in both]), torch.cat([part.source for part in both])
        )
        place = self.grid.locate(present.theta[:500]) % self.grid.places
        used, which = place.unique(return_inverse=True)
        found = present.deviations[:500] + (present.mean - absent.mean).float()
        sums = torch.zeros_like(signals[used]).index_add_(0, which, found)
        return absent.mean, covariance.cautious(signals[used], sums, which.bincount())


def _exact(task: SimulatedTask) -> Statistics | None:
    gaussian, noise = task.offer("gaussian"), task.acquisition.noise_power
    if gaussian is None or (noise is None and gaussian[1] is not None):
        return None
    mean, power = gaussian
    if noise is None:
        return mean, lambda signals: signals / task.noise.variance(mean)
    total = (noise + (0 if power is None else power)).expand(mean.shape)
    return mean, lambda signals: convolved(signals.double(), 1 / total)


class Slo(CenteredSlo):
    """As the paper prints it: ḡ(θ)ᵀK⁻¹g − ḡ(θ)ᵀK⁻¹ḡ(θ) / 2 + log p(θ), with ḡ = b̄ + s(θ).

    That is the centred form plus b̄ᵀK⁻¹(g − b̄) and a constant. The term is free of θ, and only
    adds noise. Finished images have no natural zero, so there b̄ counts from its own mean.
    """

    best_of_family = False

    def design(self, signals: Tensor) -> Design:
        mean, solve = self.statistics(signals)
        level = 0 if isinstance(self.task, SimulatedTask) else mean.mean()
        self.background_filter = solve((mean - level)[None]).flatten().double()
        return super().design(signals)

    def rate(self, images: Tensor) -> Observation:
        centred = super().rate(images)
        extra = (images - self.mean).flatten(1) @ self.background_filter
        if not self.grid.names:  # the centred rating is then in standard deviations
            unit = self.energy.flatten().sqrt() * abs(self.task.signal.typical_amplitude)
            extra = extra / unit.clamp(min=1e-300)
        return replace(centred, rating=centred.rating + extra)
