"""Non-prewhitening matched filters."""

import torch
from torch import Tensor

from eroc_lightning.errors import require_positive
from eroc_lightning.observers.lab import Lab
from eroc_lightning.observers.scanning import ScanningObserver, filtered


class Npw(ScanningObserver):
    """w = s. With θ fixed it needs no training; to scan, it learns the mean image and one scale."""

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        if self.grid.names:
            self.require_images(2, self.task.available("train", False))

    def shape(self, signals: Tensor) -> Tensor:
        return signals

    def design(self, signals: Tensor) -> tuple[Tensor, Tensor]:
        filters = self.shape(signals)
        if not self.grid.names:
            return torch.zeros(self.task.system.shape), filters
        mean, deviations = self.training_images(2000)
        variance = (deviations.flatten(1) @ filters.flatten(1).T).var(0).mean()
        return mean, filters * (filters * signals).sum((1, 2)).mean() / variance.clamp(min=1e-30)


class Npwe(Npw):
    """w = E²s, with the eye filter E(f) = f^n · exp(−c·f²) peaking at `peak` cycles a pixel."""

    def __init__(self, lab: Lab, peak: float = 0.1, exponent: float = 1.3) -> None:
        super().__init__(lab)
        require_positive(peak=peak, exponent=exponent)
        self.peak, self.exponent = peak, exponent

    def shape(self, signals: Tensor) -> Tensor:
        along_y, along_x = (torch.arange(size) / (2 * size) for size in self.task.system.shape)
        f = along_y[:, None].hypot(along_x) / self.peak
        eye = f**self.exponent * (self.exponent / 2 * (1 - f**2)).clamp(min=-20).exp()
        return filtered(signals, eye**2)
