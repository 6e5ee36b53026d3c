"""The scanning linear observer of Whitaker, Clarkson and Barrett."""

from dataclasses import replace

import torch
from torch import Tensor

from eroc_lightning.errors import InputError, require_count
from eroc_lightning.observers.base import Observation
from eroc_lightning.observers.lab import Lab
from eroc_lightning.observers.scanning import ScanningObserver
from eroc_lightning.progress import progress
from eroc_lightning.seeds import stream
from eroc_lightning.tasks.simulated import SimulatedTask

MAX_PIXELS = 96 * 96


class CenteredSlo(ScanningObserver):
    """w = K⁻¹s, applied to g − b̄: the Hotelling observer, scanned over θ.

    K is the covariance of `samples` noiseless backgrounds plus the noise's. Where images are
    processed or not simulated, it is their own covariance, shrunk towards white noise.
    """

    def __init__(self, lab: Lab, samples: int = 8000) -> None:
        super().__init__(lab)
        require_count(2, samples=samples)
        self.samples = samples
        if self.task.system.pixels > MAX_PIXELS:
            raise InputError(
                f"inverts a covariance over all pixels, and {self.task.system.shape} is over its "
                f"limit of {MAX_PIXELS} (cho has none; task.roi or task.system.shape crops)"
            )
        self.require_images(50, self.task.available("train", False))

    def design(self, signals: Tensor) -> tuple[Tensor, Tensor]:
        mean, factor = self.statistics()
        return mean, torch.cholesky_solve(signals.flatten(1).double().T, factor).T.reshape(
            signals.shape
        )

    def statistics(self) -> tuple[Tensor, Tensor]:
        """b̄ (H, W) and the Cholesky factor of K."""
        return self.lab.shared(f"covariance of {self.samples}", self._measure)

    def _measure(self) -> tuple[Tensor, Tensor]:
        task = self.task
        if isinstance(task, SimulatedTask) and not task.process:
            sizes = enumerate(progress("covariance", task.block_sizes(self.samples)))
            blocks = (
                task.backgrounds(n, stream(self.lab.seed, "covariance", i), "train")
                for i, n in sizes
            )
            images = torch.cat(list(blocks))
            mean = images.mean(0, dtype=torch.float64)
            covariance = _covariance(images.sub_(mean.float()))
            covariance.diagonal().add_(task.noise.variance(mean).flatten())
        else:
            mean, deviations = self.training_images(self.samples)
            covariance = _shrunk(_covariance(deviations), len(deviations))
        return mean, torch.linalg.cholesky(covariance)


class Slo(CenteredSlo):
    """As the paper prints it: ḡ(θ)ᵀK⁻¹g − ḡ(θ)ᵀK⁻¹ḡ(θ) / 2 + log p(θ), with ḡ = b̄ + s(θ).

    That is the centred form plus b̄ᵀK⁻¹(g − b̄) and a constant. The term is free of θ, and only
    adds noise. Finished images have no natural zero, so there b̄ counts from its own mean.
    """

    def fit(self) -> None:
        super().fit()
        level = 0 if isinstance(self.task, SimulatedTask) else self.mean.mean()
        background = (self.mean - level).reshape(-1, 1)
        self.background_filter = torch.cholesky_solve(background, self.statistics()[1])[:, 0]

    def rate(self, images: Tensor) -> Observation:
        centred = super().rate(images)
        extra = (images - self.mean).flatten(1) @ self.background_filter
        return replace(centred, rating=centred.rating + extra)


def _covariance(deviations: Tensor) -> Tensor:
    pixels = deviations[0].numel()
    total = torch.zeros(pixels, pixels, dtype=torch.float64)
    for block in deviations.flatten(1).split(1024):
        if block.any():  # a known background has nothing to add
            total.addmm_(block.double().T, block.double())
    return total.div_(len(deviations) - 1)


def _shrunk(covariance: Tensor, count: int) -> Tensor:
    """Shrinkage of the eigenvalues that `count` images cannot resolve.

    The leading components, those above the Marchenko-Pastur edge of the rest, are kept; all the
    others are replaced by their mean, as for a smooth background in white noise.
    """
    values, vectors = torch.linalg.eigh(covariance)
    edge, floor = (1 + (len(values) / (count - 1)) ** 0.5) ** 2, values.mean()
    most = min(count, len(values)) // 2
    for _ in range(50):
        kept = min(int((values > edge * floor).sum()), most)
        floor = values[: len(values) - kept].mean()
    values[: len(values) - kept] = floor.clamp(min=1e-10 * values[-1] + 1e-30)
    return vectors * values @ vectors.T
