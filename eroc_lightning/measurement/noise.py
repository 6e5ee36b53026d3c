"""Measurement noise, independent from pixel to pixel."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import InputError, require_positive


class Noise(ABC):
    """p(g | ḡ), where ḡ is the noiseless image. Images are (..., H, W)."""

    @abstractmethod
    def apply(self, clean: Tensor, rng: np.random.Generator) -> Tensor: ...

    @abstractmethod
    def log_likelihood(self, images: Tensor, clean: Tensor) -> Tensor:
        """log p(g | ḡ), up to a term in g alone: (...)."""

    @abstractmethod
    def variance(self, clean: Tensor) -> Tensor:
        """Var(g | ḡ), pixel by pixel."""


@dataclass(frozen=True)
class GaussianNoise(Noise):
    """g = ḡ + N(0, σ²)."""

    sigma: float

    def __post_init__(self) -> None:
        require_positive(sigma=self.sigma)

    def apply(self, clean: Tensor, rng: np.random.Generator) -> Tensor:
        white = torch.from_numpy(rng.standard_normal(tuple(clean.shape), dtype=np.float32))
        return clean.add(white, alpha=self.sigma)

    def log_likelihood(self, images: Tensor, clean: Tensor) -> Tensor:
        return (images - clean).square_().sum((-2, -1)) / (-2 * self.sigma**2)

    def variance(self, clean: Tensor) -> Tensor:
        return torch.full_like(clean, self.sigma**2)


@dataclass(frozen=True)
class PoissonNoise(Noise):
    """g = Poisson(exposure · (ḡ + floor)) / exposure − floor, so that E[g] = ḡ.

    `exposure` is counts per image unit. `floor` is a uniform level, such as scatter; without
    it, one count on an empty background would prove that a signal is there.
    """

    exposure: float
    floor: float

    def __post_init__(self) -> None:
        require_positive(exposure=self.exposure, floor=self.floor)

    def counts(self, images: Tensor) -> Tensor:
        return self.exposure * (images + self.floor)

    def apply(self, clean: Tensor, rng: np.random.Generator) -> Tensor:
        rate = self.counts(clean)
        if (rate < 0).any():
            raise InputError(
                f"noise=poisson needs a mean of at least 0, but an image reaches {clean.min():.4g}"
                f" on a floor of {self.floor}; raise task.noise.floor or use noise=gaussian"
            )
        return torch.from_numpy(rng.poisson(rate.numpy())).float() / self.exposure - self.floor

    def log_likelihood(self, images: Tensor, clean: Tensor) -> Tensor:
        # With r = rate / counts, the terms counts·(log r − r + 1) stay small enough for float32.
        counts = self.counts(images)
        scale = counts.clamp(min=1)
        ratio = (clean + self.floor).clamp_(min=1e-20) * (self.exposure / scale)
        terms = ratio.log().mul_(counts).addcmul_(ratio.sub_(1), scale, value=-1)
        return terms.sum((-2, -1))

    def variance(self, clean: Tensor) -> Tensor:
        return self.counts(clean) / self.exposure**2
