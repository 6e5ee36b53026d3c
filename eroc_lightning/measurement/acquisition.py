"""g = H·f + n: an operator and a noise, and the likelihood that they give together."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.devices import Following
from eroc_lightning.errors import InputError, SettingError
from eroc_lightning.measurement.covariance import Covariance, Periodic
from eroc_lightning.measurement.noise import Noise
from eroc_lightning.measurement.operators import Operator, OwnOperator, as_input
from eroc_lightning.measurement.system import System
from eroc_lightning.offers import offered


class Acquisition:
    """Takes noiseless images f (N, H, W) to raw data g (N, *shape). With no operator, H = I.

    In Gaussian noise of covariance K, log p(g | f) = ⟨z, f⟩ − ⟨f, G·f⟩ / 2 + const, where
    z = HᵀK⁻¹g is the `statistic` and G = HᵀK⁻¹H the `normal` operator.
    """

    def __init__(self, system: System, operator: Any, noise: Noise) -> None:
        if operator is not None and not isinstance(operator, Operator):
            operator = OwnOperator(operator)
        self.system = system
        self.operator: Operator | None = None if operator is None else operator.on(system)
        self._operator_for = Following(self.operator)
        blank = self.forward(torch.zeros(1, *system.shape))
        self.shape, self.is_complex = tuple(blank.shape[1:]), blank.is_complex()
        try:
            self.noise = noise.on(system, self.shape)
        except SettingError as error:
            raise InputError(f"task.noise.{error}") from None
        self._noise_for = Following(self.noise)
        gaussian, whole = (
            offered(self.noise, f"as_{n}", "apply") for n in ("gaussian", "covariance")
        )
        self.noise_power: Tensor | None = gaussian() if gaussian else None
        """One number for white noise, else its spectrum (H, W). None if it is not Gaussian."""
        self.covariance: Covariance | None = None
        if self.noise_power is not None:
            self.covariance = whole() if whole else Periodic(self.noise_power)
        if self.is_complex and not self.white:
            raise InputError("complex data take white Gaussian noise alone; use noise=gaussian")

    @property
    def gaussian(self) -> bool:
        return self.noise_power is not None

    @property
    def white(self) -> bool:
        return self.noise_power is not None and self.noise_power.ndim == 0

    @property
    def plain(self) -> bool:
        """Whether g is the image itself, in white Gaussian noise."""
        return self.white and self.operator is None

    @property
    def gives_images(self) -> bool:
        return self.operator is None or self.operator.gives_images

    @property
    def variance(self) -> float:
        """Of one datum in Gaussian noise, and otherwise 1."""
        return 1.0 if self.covariance is None else self.covariance.variance

    def forward(self, images: Tensor) -> Tensor:
        if self.operator is None:
            return images
        return as_input(self._operator_for(images).A(images), images)

    def adjoint(self, data: Tensor) -> Tensor:
        if self.operator is None:
            return data
        return as_input(self._operator_for(data).A_adjoint(data), data)

    def noisy(self, clean: Tensor, rng: np.random.Generator) -> Tensor:
        if self.operator is None:
            return self.noise.apply(clean, rng).to(clean.dtype)
        return as_input(self.operator.noisy(clean, self.noise, rng), clean).to(clean.dtype)

    def notes(self) -> list[str]:
        return (self.operator.notes() if self.operator else []) + self.noise.notes()

    def weighted(self, data: Tensor, clean: Tensor) -> Tensor:
        """K⁻¹g; in noise that is not Gaussian, g over the variance at the noiseless data."""
        if self.covariance is None:
            return data / self._noise_for(clean).variance(clean).clamp(min=1e-30)
        return self.covariance.solve(data)

    def score(self, data: Tensor, images: Tensor, added: Tensor) -> tuple[Tensor, Tensor]:
        """log p(g | H·f + added) (N), and its gradient in the images f (N, H, W)."""
        clean = self.forward(images) + added
        slope = self.weighted(data - clean, clean)  # exact in Gaussian and in Poisson noise
        return self.log_likelihood(data, clean), self.adjoint(slope)

    def backprojected(self, data: Tensor) -> Tensor:
        """σ² · HᵀK⁻¹g: (N, H, W). It is g itself in the plain case, and Hᵀg if not Gaussian."""
        if self.covariance is not None and not self.white:
            data = self.covariance.solve(data) * self.variance
        return self.adjoint(data)

    def statistic(self, data: Tensor) -> Tensor:
        return self.backprojected(data) / self.variance

    def normal(self, images: Tensor) -> Tensor:
        return self.statistic(self.forward(images))

    def spectrum(self) -> Tensor | None:
        """G's eigenvalues (H, W), if the Fourier transform diagonalises it."""
        noise, gain = getattr(self.covariance, "spectrum", None), self.gain()
        if gain is None or noise is None or not (self.white or self.gives_images):
            return None
        return gain / noise

    @torch.no_grad()
    def gain(self) -> Tensor | None:
        """HᵀH's eigenvalues (H, W), if the Fourier transform diagonalises it."""
        ones = torch.ones(self.system.shape, dtype=torch.float64)
        return ones if self.operator is None else self.operator.power()

    def log_likelihood(self, data: Tensor, clean: Tensor) -> Tensor:
        """log p(g | ḡ) for data (..., *shape) each, with broadcasting: (...)."""
        if self.is_complex:
            squares = (data - clean).abs().square().flatten(-len(self.shape))
            return squares.sum(-1) / (-2 * self.variance)
        if len(self.shape) != 2:  # a noise sums over two axes
            if self.covariance is not None and not self.white:
                error = data - clean
                return (error * self.covariance.solve(error)).flatten(-len(self.shape)).sum(-1) / -2
            data, clean = (part.flatten(-len(self.shape)).unsqueeze(-2) for part in (data, clean))
        return self._noise_for(clean).log_likelihood(data, clean)
