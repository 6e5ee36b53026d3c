"""The scanning linear observer of Whitaker, Clarkson and Barrett."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from eroc_lightning.errors import require_count
from eroc_lightning.inference.covariance import ShrunkCovariance
from eroc_lightning.observers.base import Observation
from eroc_lightning.observers.hotelling import Statistics, modelled
from eroc_lightning.observers.lab import Lab
from eroc_lightning.observers.scanning import Design, ScanningObserver
from eroc_lightning.tasks.finished import StackTask
from eroc_lightning.tasks.simulated import SimulatedTask


class CenteredSlo(ScanningObserver):
    """w = K⁻¹s, applied to g − b̄: the Hotelling observer, scanned over θ.

    Where the images are linear in the object and the noise, K is exact for a Gaussian
    background, and otherwise has the covariance of `samples` noiseless backgrounds, if that many
    resolve it. Failing that, it is the covariance of the images, shrunk.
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
        found = self._statistics(signals)
        objects = signals if found.background is None else self.nominal_signals()
        return Design(found.mean, found.solve(objects))

    def statistics(self, signals: Tensor | None = None) -> tuple[Tensor, Any]:
        """The mean absent image, and s → K⁻¹s; or, with no `signals`, K's Cholesky factor."""
        seen = (
            self.task.expected(self.nominal_signals(), self.lab.seed)
            if signals is None
            else signals
        )
        found = self._from_images(seen) if self.task.transforms else self._statistics(seen)
        if signals is not None:
            return found.mean, found.solve
        units = torch.eye(found.mean.numel()).double().view(-1, *found.mean.shape)
        return found.mean, torch.linalg.cholesky(found.solve(units).flatten(1).double().inverse())

    def _statistics(self, signals: Tensor) -> Statistics:
        def measure() -> Statistics:
            task = self.task
            simulated = isinstance(task, SimulatedTask)
            found = modelled(task, self.samples, self.lab.seed) if simulated else None  # type: ignore[arg-type]
            return found or self._from_images(signals)

        return self.lab.shared(f"covariance of {self.samples}", measure)

    def _from_images(self, signals: Tensor) -> Statistics:
        task, absent = self.task, self.training_images(self.samples)
        finished = isinstance(task, StackTask)
        exact = isinstance(task, SimulatedTask) and task.linear
        if exact or not task.knows_truth or task.available("train", True) < 2:
            covariance = ShrunkCovariance(absent.deviations, absent.source)
            return Statistics(absent.mean, lambda s: covariance.solve(s, float(not exact))[0])
        present = self.training_images(self.samples if finished else 500, True)
        both = [absent, present] if finished and not self.grid.names else [absent]
        covariance = ShrunkCovariance(
            torch.cat([part.deviations for part in both]), torch.cat([part.source for part in both])
        )
        place = self.grid.locate(present.theta[:500]) % self.grid.places
        used, which = place.unique(return_inverse=True)
        found = present.deviations[:500] + (present.mean - absent.mean).float()
        sums = torch.zeros_like(signals[used]).index_add_(0, which, found)
        return Statistics(absent.mean, covariance.cautious(signals[used], sums, which.bincount()))


class Slo(CenteredSlo):
    """As the paper prints it: ḡ(θ)ᵀK⁻¹g − ḡ(θ)ᵀK⁻¹ḡ(θ) / 2 + log p(θ), with ḡ = b̄ + s(θ).

    That is the centred form plus b̄ᵀK⁻¹(g − b̄) and a constant. The term is free of θ, and only
    adds noise. Finished images have no natural zero, so there b̄ counts from its own mean.
    """

    best_of_family = False

    def design(self, signals: Tensor) -> Design:
        mean, solve, background = self._statistics(signals)
        level = 0 if isinstance(self.task, SimulatedTask) else mean.mean()
        whole = mean - level if background is None else background
        self.background_filter = solve(whole[None]).flatten().double()
        return super().design(signals)

    def rate(self, images: Tensor) -> Observation:
        centred = super().rate(images)
        extra = (images - self.mean).flatten(1) @ self.background_filter
        if not self.grid.names:  # the centred rating is then in standard deviations
            unit = self.energy.flatten().sqrt() * abs(self.task.signal.typical_amplitude)
            extra = extra / unit.clamp(min=1e-300)
        return replace(centred, rating=centred.rating + extra)
