"""Linear observers that scan a template over θ."""

from abc import abstractmethod

import torch
from torch import Tensor

from eroc_lightning.errors import InputError
from eroc_lightning.inference.templates import log_ratio
from eroc_lightning.observers.base import Observation, Observer
from eroc_lightning.observers.lab import Lab
from eroc_lightning.tasks.spectrum import cosine_bases, transfer

MAX_TEMPLATE_PIXELS = 2**27


class ScanningObserver(Observer):
    """t(θ) = A·wᵀ(g − ḡ) − A²·wᵀs / 2 + log p(θ). The rating is max t, and θ̂ its place.

    A subclass chooses the filter w for each unit-amplitude signal s, scaled so that
    Var(wᵀg) = wᵀs. Then t is a Gaussian log-likelihood ratio, comparable across θ.
    """

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        self.grid, shape = self.task.grid, self.task.system.shape
        templates = self.grid.size // self.grid.shape[0]
        if templates * shape[0] * shape[1] > MAX_TEMPLATE_PIXELS:
            raise InputError(
                f"would need {templates:,} templates of {shape} pixels, over the limit of "
                f"{MAX_TEMPLATE_PIXELS:,} pixels in all; lower task.cells.* or crop the images"
            )

    @abstractmethod
    def design(self, signals: Tensor) -> tuple[Tensor, Tensor]:
        """The mean absent image (H, W), and filters (M, H, W) for signals (M, H, W)."""

    def fit(self) -> None:
        task, nodes = self.task, self.grid.nodes
        places = torch.cartesian_prod(nodes["width"], nodes["y"], nodes["x"]).split(256)
        signals = torch.cat(
            [
                task.signal.image(task.system, x, y, torch.ones_like(x), w)
                for w, y, x in (p.T for p in places)
            ]
        )
        if task.process:
            signals = filtered(signals, transfer(task, self.lab.seed))
        mean, filters = self.design(signals)
        self.mean, self.filters = mean.double(), filters.flatten(1).double()
        self.energy = (filters * signals).sum((1, 2)).double().view(self.grid.shape[1:])
        if not self.grid.names:  # a mere constant then, but one that differs from fold to fold
            self.energy.zero_()

    def rate(self, images: Tensor) -> Observation:
        responses = (images - self.mean).flatten(1) @ self.filters.T
        amplitudes = self.grid.nodes["amplitude"].double()
        scores = log_ratio(amplitudes, responses.unflatten(1, self.energy.shape), self.energy)
        rating, cell = (scores + self.grid.log_prior).max(1)
        return Observation(rating, self.grid.centres[cell])

    def training_images(self, count: int, present: bool = False) -> tuple[Tensor, Tensor]:
        """The mean (H, W) of up to `count` training images, and their deviations (N, H, W)."""
        count = min(count, max(64, 2**26 // self.task.system.pixels))
        images = torch.cat(list(self.task.examples(count, self.lab.seed, present)))
        mean = images.mean(0, dtype=torch.float64)
        return mean, images.sub_(mean.to(images.dtype)).float()

    def require_images(self, needed: int, found: float, remedy: str = "") -> None:
        if found < needed:
            raise InputError(
                f"has too few images to train on: {found}, where it needs {needed}{remedy}"
            )


def filtered(images: Tensor, gain: Tensor) -> Tensor:
    """Images (M, H, W) with their cosine coefficients scaled by a gain (H, W)."""
    rows, columns = cosine_bases((images.shape[1], images.shape[2]))
    return rows.T @ (rows @ images @ columns.T * gain) @ columns
