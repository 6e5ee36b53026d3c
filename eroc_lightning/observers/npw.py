"""Non-prewhitening matched filters."""

import math
from typing import Any

import torch
from torch import Tensor

from eroc_lightning.errors import SettingError, require_non_negative, require_positive
from eroc_lightning.inference.spectrum import COSINE
from eroc_lightning.observers.lab import Lab
from eroc_lightning.observers.scanning import Design, ScanningObserver
from eroc_lightning.tasks.finished import StackTask


class Npw(ScanningObserver):
    """w = s. With θ fixed it needs no training; to scan, it learns the mean image and a scale.

    `internal_noise` is the variance added to wᵀg, over the variance that it has already.
    """

    def __init__(self, lab: Lab, internal_noise: float = 0.0) -> None:
        super().__init__(lab)
        require_non_negative(internal_noise=internal_noise)
        self.internal_noise = internal_noise
        if self.grid.names or internal_noise:
            self.require_images(2, self.task.available("train", False))

    def resolved_settings(self) -> dict[str, Any]:
        return {"internal_noise": self.internal_noise}

    def shape(self, signals: Tensor) -> Tensor:
        return signals

    def design(self, signals: Tensor) -> Design:
        if not self.grid.names and not self.internal_noise:
            return self._untrained(signals)
        filters, sample = self.shape(signals), self.training_images(2000)
        variance = (sample.deviations.flatten(1) @ filters.flatten(1).T).double().var(0).mean()
        ratio = (filters * signals).sum((1, 2)).mean() / (variance * (1 + self.internal_noise))
        scale = ratio.nan_to_num(1, 1, 1).item()
        jitter = (self.internal_noise * variance).sqrt() * scale if self.internal_noise else None
        return Design(sample.mean, filters * scale, jitter=jitter)

    def _untrained(self, signals: Tensor) -> Design:
        """A unit filter, so that folds can be pooled whether or not they corrected the signal."""
        task, mean = self.task, torch.zeros(signals.shape[1:])
        if not isinstance(task, StackTask):
            return Design(mean, self._unit(signals), torch.ones(1))
        nominal = self._unit(task.nominal(self.nominal_signals()))
        if task.fitted is None or not task.fitted.changes_template:
            return Design(mean, nominal, torch.ones(1))
        # This mean makes the filter give absent images the rating that the nominal one does.
        filters, mean = self._unit(signals), self.training_images(2000).mean
        return Design(mean - filters[0] * (nominal * mean).sum(), filters, torch.ones(1))

    def _unit(self, signals: Tensor) -> Tensor:
        filters = self.shape(signals).double()
        return filters / filters.norm().clamp(min=1e-300)


class Npwe(Npw):
    """w = E²s, with the eye filter E(f) = f^n · exp(−c·f²) peaking at `peak` cycles a pixel.

    With a viewing `distance` in mm, it peaks at `cycles_per_degree` instead, for pixels shown
    at `magnification` times task.system.pixel_size.
    """

    def __init__(
        self,
        lab: Lab,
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
        return (
            super().resolved_settings()
            | {"peak": self.peak, "exponent": self.exponent}
            | self.viewing
        )

    def shape(self, signals: Tensor) -> Tensor:
        f = COSINE.frequencies(tuple(signals.shape[1:])) / self.peak
        eye = f**self.exponent * (self.exponent / 2 * (1 - f**2)).clamp(min=-20).exp()
        return COSINE.filtered(signals, eye**2)
