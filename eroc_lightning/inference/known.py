"""log Λ(g | θ, b) on the grid, for a background that is given, in any noise."""

import math

import torch
from torch import Tensor

from eroc_lightning.inference.gaussian import GaussianRatio
from eroc_lightning.inference.grid import Grid
from eroc_lightning.measurement.acquisition import Acquisition
from eroc_lightning.objects.signals import Signal

_VALUES_AT_ONCE = 2**18


class ExactRatio:
    """log Λ(g | θ) + log p(θ), given the mean data ḡ under H0, with no chain.

    `power` is the spectrum of a Gaussian background about that mean, in Gaussian noise.
    """

    def __init__(
        self, signal: Signal, grid: Grid, acquisition: Acquisition, power: Tensor | None = None
    ) -> None:
        self.signal, self.grid, self.acquisition = signal, grid, acquisition
        self.gaussian = None
        if acquisition.gaussian:
            self.gaussian = GaussianRatio(signal, grid, acquisition, power)

    def __call__(self, data: Tensor, mean: Tensor) -> Tensor:
        """g (N, ...) and ḡ (N or 1, ...) → (N, cells), in float64 on the data's device."""
        if self.gaussian is not None:
            wide = torch.complex128 if data.is_complex() else torch.float64
            residual = data.to(wide) - mean.to(data.device, wide)
            return self.gaussian.to(data.device)(self.acquisition.backprojected(residual))
        acquisition, data = self.acquisition, data.float()
        mean = mean.to(data).expand_as(data)
        size = max(1, _VALUES_AT_ONCE // math.prod(acquisition.shape))
        blocks = []
        for theta in self.grid.centres.to(data.device).split(size):
            signals = acquisition.forward(self.signal.render(acquisition.system, theta))
            pairs = zip(data, mean, strict=True)
            blocks.append(
                torch.stack([acquisition.log_likelihood(g, b + signals) for g, b in pairs])
            )
        ratios = torch.cat(blocks, 1).double() - acquisition.log_likelihood(data, mean)[:, None]
        return ratios + self.grid.log_prior.to(data.device)
