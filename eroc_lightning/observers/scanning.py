"""Linear observers that scan a template over θ."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import InputError
from eroc_lightning.inference.peaks import peak
from eroc_lightning.inference.templates import unit_signals
from eroc_lightning.observers.base import Observation, Observer
from eroc_lightning.observers.lab import Lab
from eroc_lightning.seeds import stream

MAX_TEMPLATE_PIXELS = 2**27


class Design(NamedTuple):
    """The `mean` absent image (H, W), and `filters` w (M, H, W).

    `energy` (M) is the mean response to the unit-amplitude signal, by default wᵀs, and `jitter`
    (M) the standard deviation of the observer's internal noise in each response.
    """

    mean: Tensor
    filters: Tensor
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
    """

    family = "linear"

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        self.grid, shape = self.task.grid, self.task.image_shape
        if self.grid.places * shape[0] * shape[1] > MAX_TEMPLATE_PIXELS:
            raise InputError(
                f"would need {self.grid.places:,} templates of {shape} pixels, over the limit of "
                f"{MAX_TEMPLATE_PIXELS:,} pixels in all; lower task.cells.* or crop the images"
            )
        self._rng = stream(lab.seed, "internal noise", int(self.task.case_numbers(1)[0]))

    @abstractmethod
    def design(self, signals: Tensor) -> Design:
        """For the signals (M, H, W) as they appear in the images."""

    def nominal_signals(self) -> Tensor:
        return torch.cat(list(unit_signals(self.task.signal, self.task.system, self.grid.nodes)))

    def fit(self) -> None:
        task, lab = self.task, self.lab
        if task.transforms:  # measuring them is slow, so observers share them
            signals = lab.shared("signals", lambda: task.expected(self.nominal_signals(), lab.seed))
        else:
            signals = task.expected(self.nominal_signals(), lab.seed)
        mean, filters, energy, self.jitter = Design(*self.design(signals))
        self.mean, self.filters = mean.double(), filters.flatten(1).double()
        energy = (filters * signals).sum((1, 2)) if energy is None else energy
        self.energy = energy.double().view(self.grid.shape[1:])

    def responses(self, images: Tensor) -> Tensor:
        """wᵀ(g − ḡ), with any internal noise: (N, M)."""
        responses = (images - self.mean).flatten(1) @ self.filters.T
        if self.jitter is None:
            return responses
        # Noise seen through the filters is shared by neighbouring cells, however fine the grid.
        white = torch.from_numpy(self._rng.standard_normal((len(images), self.filters.shape[1])))
        size = self.jitter / self.filters.norm(dim=1).clamp(min=1e-300)
        return responses + white @ self.filters.T * size

    def rate(self, images: Tensor) -> Observation:
        responses, signal = self.responses(images), self.task.signal
        if self.grid.names:
            correlation = responses.unflatten(1, self.energy.shape)
            return Observation(*peak(signal, self.grid.nodes, correlation, self.energy))
        # In standard deviations from the absent mean, so that folds can be pooled.
        rating = responses[:, 0] / self.energy.flatten().clamp(min=1e-300).sqrt()
        return Observation(rating * np.sign(signal.typical_amplitude), torch.empty(len(images), 0))

    def diagnose(self, observation: Observation) -> dict[str, Any]:
        signal, steps = self.task.signal, dict(zip(self.grid.names, self.grid.steps, strict=True))
        narrowest = signal.parameters["width"].bounds[0]
        extent = max(signal.extent(self.task.system, narrowest), 0.5)
        coarse = [name for name in ("x", "y", "width") if steps.get(name, 0) > 1.2 * extent]
        warning = (
            f"the grid's cells along {' and '.join(coarse)} are wider than the signal, so the scan "
            "can miss it. Raise task.cells.*."
        )
        return {"warnings": [warning] * bool(coarse)}

    def training_images(self, count: int, present: bool = False) -> Sample:
        """Up to `count` training images of one class."""
        count = min(count, max(64, 2**26 // self.task.system.pixels))
        blocks = [
            (block.images, block.origin.group, block.theta)
            for block in self.task.cases("train", present, count, self.lab.seed)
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
