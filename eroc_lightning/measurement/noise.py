"""The noise interface, and noise that is independent from datum to datum."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import InputError, require_positive
from eroc_lightning.measurement.system import System


class Noise(ABC):
    """p(g | ḡ), where ḡ is the noiseless image. Images are (..., H, W).

    Gaussian noise also offers `as_gaussian()`: its variance as one number if it is white, or else
    its spectrum (H, W) in the order of `fft2`. That makes exact and fast observers possible.
    """

    @abstractmethod
    def apply(self, clean: Tensor, rng: np.random.Generator) -> Tensor: ...

    @abstractmethod
    def log_likelihood(self, images: Tensor, clean: Tensor) -> Tensor:
        """log p(g | ḡ), up to a term in g alone: (...)."""

    @abstractmethod
    def variance(self, clean: Tensor) -> Tensor:
        """Var(g | ḡ), pixel by pixel."""

    def on(self, system: System, shape: tuple[int, ...]) -> "Noise":
        """This noise, ready for the system's raw data of this shape."""
        return self

    def notes(self) -> list[str]:
        """What a reader of results should know of it."""
        return []

    def shifted(
        self, data: Tensor, clean: Tensor, change: Tensor, rng: np.random.Generator
    ) -> Tensor:
        """A draw for ḡ + change that shares all the noise it can with `data`, a draw for ḡ."""
        return data + change

    def __str__(self) -> str:
        return type(self).__name__


@dataclass(frozen=True)
class GaussianNoise(Noise):
    """White Gaussian noise, added to each value of the noiseless data ḡ: g = ḡ + N(0, σ²).

    Args:
        sigma: Its standard deviation, in the data's units. In complex data, it is that of the real
            part and of the imaginary part.
    """

    sigma: float

    def __post_init__(self) -> None:
        require_positive(sigma=self.sigma)

    def apply(self, clean: Tensor, rng: np.random.Generator) -> Tensor:
        shape = (1 + clean.is_complex(), *clean.shape)
        white = torch.from_numpy(rng.standard_normal(shape, dtype=np.float32))
        return clean.add(torch.complex(*white) if len(white) == 2 else white[0], alpha=self.sigma)

    def as_gaussian(self) -> Tensor:
        return torch.tensor(self.sigma, dtype=torch.float64).square()

    def __str__(self) -> str:
        return f"white noise (σ = {self.sigma:g})"

    def log_likelihood(self, images: Tensor, clean: Tensor) -> Tensor:
        return (images - clean).square_().sum((-2, -1)) / (-2 * self.sigma**2)

    def variance(self, clean: Tensor) -> Tensor:
        return torch.full_like(clean.real, self.sigma**2)


@dataclass(frozen=True)
class PoissonNoise(Noise):
    """The noise of counting emitted photons, as in PET and SPECT.

    The counts are scaled back so that their mean is the noiseless data ḡ:

        g = Poisson(exposure · (ḡ + floor)) / exposure − floor.

    Args:
        exposure: The mean count for each unit of the data.
        floor: A uniform level under the data, such as scatter, in the data's units. It must be
            positive, or one count on an empty background would prove that a signal is there.
    """

    exposure: float
    floor: float

    def __post_init__(self) -> None:
        require_positive(exposure=self.exposure, floor=self.floor)

    def as_poisson(self) -> tuple[float, float]:
        """Offers the chains its form, by which they need few of the data."""
        return self.exposure, self.floor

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
        ratio = ((clean + self.floor) * (self.exposure / scale)).clamp_(min=1e-20)
        terms = ratio.log().mul_(counts).addcmul_(ratio.sub_(1), scale, value=-1)
        return terms.sum((-2, -1))

    def shifted(
        self, data: Tensor, clean: Tensor, change: Tensor, rng: np.random.Generator
    ) -> Tensor:
        # Counts are added or thinned, so that the data stay whole counts.
        counts = self.counts(data).round().clamp(min=0).long().numpy()
        lost = (-change / (clean + self.floor)).nan_to_num().clamp(0, 1).numpy()
        more = rng.poisson(self.exposure * change.clamp(min=0).numpy()) - rng.binomial(counts, lost)
        return data + torch.from_numpy(more).to(data) / self.exposure

    def __str__(self) -> str:
        return f"Poisson noise ({self.exposure:g} counts a unit)"

    def variance(self, clean: Tensor) -> Tensor:
        return self.counts(clean) / self.exposure**2


@dataclass(frozen=True)
class TransmissionNoise(Noise):
    """The noise of counting the photons that pass through an object, as in X-ray CT.

    With ḡ a noiseless line integral, the count is Poisson(dose · exp(−μ·ḡ)), and the data are g =
    −log(count / dose) / μ. A count of zero is taken as ½.

    Args:
        dose: The mean number of photons that enter along each ray.
        attenuation: μ, for one unit of the image over one pixel's length.
    """

    dose: float
    attenuation: float

    def __post_init__(self) -> None:
        require_positive(dose=self.dose, attenuation=self.attenuation)

    def _rate(self, clean: Tensor) -> Tensor:
        return self.dose * (-self.attenuation * clean).exp()

    def apply(self, clean: Tensor, rng: np.random.Generator) -> Tensor:
        rate = self._rate(clean.double())
        if rate.max() > 1e15 or rate.median() < 1e-3:
            raise InputError(
                f"line integrals from {clean.min():.4g} to {clean.max():.4g} let no photon through,"
                " or multiply them; lower task.noise.attenuation"
            )
        counts = torch.from_numpy(rng.poisson(rate.numpy())).double().clamp(min=0.5)
        return ((counts / self.dose).log() / -self.attenuation).float()

    def log_likelihood(self, images: Tensor, clean: Tensor) -> Tensor:
        # About the observed counts, so that the terms stay small enough for float32.
        scale, excess = self._rate(images), (images - clean) * self.attenuation
        return (excess * scale.where(scale > 0.75, 0) - excess.expm1() * scale).sum((-2, -1))

    def variance(self, clean: Tensor) -> Tensor:
        return 1 / (self.attenuation**2 * self._rate(clean))

    def __str__(self) -> str:
        return f"transmission noise ({self.dose:g} photons a ray)"
