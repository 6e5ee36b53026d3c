"""The channelized Hotelling observer."""

import torch
from torch import Tensor

from eroc_lightning.errors import require_choice, require_count, require_positive
from eroc_lightning.measurement.system import COLUMNS, ROWS
from eroc_lightning.observers.channels import FAMILIES
from eroc_lightning.observers.lab import Lab
from eroc_lightning.observers.scanning import ScanningObserver


class Cho(ScanningObserver):
    """w = U·K⁻¹·Uᵀs, with channels U centred on each location and K the covariance of Uᵀg.

    K comes from up to `samples` absent images, and as many present ones when θ is fixed.
    """

    def __init__(
        self,
        lab: Lab,
        channels: str = "laguerre_gauss",
        count: int | None = None,
        scale: float | None = None,
        samples: int = 2000,
    ) -> None:
        super().__init__(lab)
        require_choice(tuple(FAMILIES), channels=channels)
        signal, (self.family, default) = self.task.signal, FAMILIES[channels]
        extent = signal.extent(self.task.system, signal.parameters["width"].mean)
        self.count = default if count is None else count
        self.scale, self.samples = extent if scale is None else scale, samples
        require_count(1, count=self.count, samples=samples)
        require_positive(scale=self.scale)
        self.size = len(self.family(torch.zeros(1, 1), torch.zeros(1, 1), self.scale, self.count))
        self.classes = (False,) if self.grid.names else (False, True)
        found = sum(min(samples, self.task.available("train", c)) for c in self.classes)
        self.require_images(
            self.size + 4, found, f" for {self.size} channels (see observer.cho.count)"
        )

    def channels(self, y: Tensor, x: Tensor) -> Tensor:
        """Centres (L), (L) → (L, channels, pixels)."""
        dy, dx = self.task.system.offsets(ROWS, y), self.task.system.offsets(COLUMNS, x)
        return self.family(dx[:, None], dy[:, :, None], self.scale, self.count).flatten(2)

    def design(self, signals: Tensor) -> tuple[Tensor, Tensor]:
        means, parts = zip(
            *(self.training_images(self.samples, c) for c in self.classes), strict=True
        )
        deviations = torch.cat(parts).flatten(1)
        places = torch.cartesian_prod(self.grid.nodes["y"], self.grid.nodes["x"])
        by_place = signals.view(-1, len(places), deviations.shape[1]).permute(1, 2, 0)
        size, filters = max(1, 2**22 // (self.size * deviations.shape[1])), []
        for centres, expected in zip(places.split(size), by_place.split(size), strict=True):
            channels = self.channels(*centres.T)
            outputs = (channels @ deviations.T).double()
            covariance = outputs @ outputs.mT / (len(deviations) - len(self.classes))
            inverse = torch.linalg.pinv(covariance, hermitian=True, rtol=1e-9)
            filters.append((inverse @ (channels @ expected).double()).float().mT @ channels)
        return means[0], torch.cat(filters).transpose(0, 1).reshape(signals.shape)
