"""The background interface, and the backgrounds that have a density."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import (
    require_finite,
    require_memory,
    require_non_negative,
    require_positive,
    settings_under,
)
from eroc_lightning.measurement.axes import outer, sum_of_products
from eroc_lightning.measurement.fourier import convolved, frequencies
from eroc_lightning.measurement.system import System


def images_in_a_block(system: System) -> int:
    """How many a task draws at once."""
    return max(1, 2**20 // system.pixels)


class Background(ABC):
    """A random noiseless background. To write your own, subclass this and give `sample`.

    In a volume, every (H, W) below is (slices, H, W). Set `symmetric = True` if flips and
    transposes leave the distribution unchanged, so that networks may use them.

    The ideal observer needs more than samples. A background has a bound if it also has one of these
    methods:

    - `as_gaussian(system)` returns two tensors (H, W): the mean image, and the power spectrum about
      it. The spectrum is in the order of `fft2`, and its mean is a pixel's variance. For a known
      background it is None.
    - `as_lumps(system)` returns the LumpyBackground that it is.
    - `as_clusters(system)` returns the ClusteredLumpyBackground that it is.
    - `as_latent(system)` returns a differentiable map from `size` normal latents to images.

    Example:
        A uniform level that varies from image to image is Gaussian, with all its power at zero
        frequency.

        >>> import torch
        >>> import eroc_lightning as eroc
        >>> class Level(eroc.Background):
        ...     def sample(self, count, system, rng):
        ...         return torch.tensor(rng.normal(size=(count, 1, 1))).expand(-1, *system.shape)
        ...
        ...     def as_gaussian(self, system):
        ...         mean, power = torch.zeros(2, *system.shape).double()
        ...         power[0, 0] = system.pixels
        ...         return mean, power
        >>> signal = eroc.GaussianSignal(amplitude=1, width=2, location=(8, 8))
        >>> task = eroc.SimulatedTask(eroc.System((16, 16)), signal, Level(), eroc.GaussianNoise(1))
        >>> eroc.Mcmc(eroc.Lab(task, eroc.UnitUtility())).method
        'exact'
    """

    symmetric = False
    """Whether flips and transposes leave the distribution unchanged."""

    @abstractmethod
    def sample(self, count: int, system: System, rng: np.random.Generator) -> Tensor:
        """Background images (count, H, W), drawn with `rng` alone."""

    def check(self, system: System) -> None:  # noqa: B027
        """Raise InputError if the background cannot be imaged by this system."""

    def split(self, name: str) -> "Background":
        """The part that serves "train", "validation" or "test". Only finite sets have parts."""
        return self

    def distinct(self, system: System) -> float:
        """How many independent images there are to draw from."""
        return math.inf

    def __str__(self) -> str:
        return type(self).__name__


@dataclass(frozen=True)
class KnownBackground(Background):
    """The same uniform level in every image: the background is known exactly (BKE).

    Args:
        level: The value of each pixel.
    """

    level: float = 0.0
    symmetric = True

    def __post_init__(self) -> None:
        require_finite(level=self.level)

    def sample(self, count: int, system: System, rng: np.random.Generator) -> Tensor:
        return torch.full((count, *system.shape), float(self.level))

    def as_gaussian(self, system: System) -> tuple[Tensor, None]:
        return torch.full(system.shape, float(self.level), dtype=torch.float64), None

    def __str__(self) -> str:
        return "a known background"


@dataclass(frozen=True)
class PowerLawBackground(Background):
    """A cloudy Gaussian texture, whose power falls with the frequency f as |f|^−β.

    It wraps around the edges, and the system's blur and gain do not apply to it. Zero frequency has
    the power of the lowest other one. With none, an image's mean level would be known, and would
    give away any large signal.

    Args:
        beta: The exponent β. It is about 3 in mammograms, and 0 gives white noise.
        std: A pixel's standard deviation.
        mean: A pixel's mean.
    """

    beta: float = 3.0
    std: float = 1.0
    mean: float = 0.0
    symmetric = True

    def __post_init__(self) -> None:
        require_non_negative(beta=self.beta)
        require_positive(std=self.std)
        require_finite(mean=self.mean)

    def as_gaussian(self, system: System) -> tuple[Tensor, Tensor]:
        longest = np.multiply(system.shape, system.spacings).max()
        cycles = frequencies(system.shape, spacings=system.spacings) * longest
        power = cycles.clamp(min=1) ** -self.beta
        mean = torch.full(system.shape, float(self.mean), dtype=torch.float64)
        return mean, power * (self.std**2 / power.mean())

    def sample(self, count: int, system: System, rng: np.random.Generator) -> Tensor:
        white = torch.from_numpy(rng.standard_normal((count, *system.shape), dtype=np.float32))
        return convolved(white, self.as_gaussian(system)[1].sqrt()) + self.mean

    def __str__(self) -> str:
        return f"a power-law background (β = {self.beta:g})"


@dataclass(frozen=True)
class LumpyBackground(Background):
    """A random number of Gaussian lumps, at places r_n that are uniform over the image.

    Before the system's gain and blur, it is f(r) = Σ_n a · exp(−|r − r_n|² / 2w²).

    Args:
        mean_count: The mean number of lumps in an image. The number has a Poisson distribution.
        amplitude: A lump's peak, a.
        width: A lump's standard deviation w, in pixels.
    """

    mean_count: float = 5.0
    amplitude: float = 10.0
    width: float = 7.0
    symmetric = True

    def __post_init__(self) -> None:
        require_positive(mean_count=self.mean_count, amplitude=self.amplitude, width=self.width)

    def check(self, system: System) -> None:
        """Each lump of a block of images is held as a profile along each axis, a few times over."""
        with settings_under("task.background."):
            size = 12 * sum(system.shape) * self.mean_count * images_in_a_block(system)
            require_memory(size, mean_count=self.mean_count)

    def sample_lumps(
        self, count: int, system: System, rng: np.random.Generator
    ) -> tuple[Tensor, ...]:
        """Centres x, y and any z, then which slots hold a lump: (count, slots) each."""
        lumps = rng.poisson(self.mean_count, count)
        slots = int(lumps.max(initial=1))
        shares = torch.from_numpy(rng.random((len(system.shape), count, slots), dtype=np.float32))
        centres = (share * size for share, size in zip(shares, system.shape[::-1], strict=True))
        alive = torch.from_numpy(np.arange(slots) < lumps[:, None])
        return *centres, alive

    def profile(self, system: System, axis: int, centre: Tensor) -> Tensor:
        """One axis of a lump's image: (...) → (..., pixels)."""
        share = 1 if system.is_depth(axis) else math.sqrt(self.amplitude)
        return share * system.gaussian(axis, centre, self.width)

    def render(self, system: System, x: Tensor, y: Tensor, alive: Tensor, *more: Tensor) -> Tensor:
        """What `sample_lumps` gives, (N, slots) each → (N, H, W)."""
        *z, alive = alive, *more  # in a volume, z comes before `alive`
        *leading, last = (self.profile(system, axis, c) for axis, c in enumerate((*z, y, x)))
        return sum_of_products(leading, last, alive[..., None])

    def sample(self, count: int, system: System, rng: np.random.Generator) -> Tensor:
        return self.render(system, *self.sample_lumps(count, system, rng))

    def moments(self, system: System) -> tuple[Tensor, list[Tensor]]:
        """The mean image, and a matrix for each axis: their Kronecker product is the covariance.

        For a Poisson number of lumps, these are `mean_count` times the mean of one lump's image
        and of its outer product with itself (Campbell's theorem).
        """
        means, products = [], []
        for axis, size in enumerate(system.shape):
            count = size * math.ceil(8 * max(1, system.spacings[axis] / self.width))
            profiles = self.profile(
                system, axis, (torch.arange(count).double() + 0.5) * size / count
            )
            means.append(profiles.mean(0))
            products.append(profiles.T @ profiles / count)
        return self.mean_count * outer(means), [self.mean_count * products[0], *products[1:]]

    def draw_latents(self, count: int, system: System, rng: np.random.Generator) -> Tensor:
        """What `sample` draws: centres (count, slots, 2) as (x, y), and NaN in empty slots."""
        *centres, alive = self.sample_lumps(count, system, rng)
        return torch.stack(centres, 2).where(alive[..., None], torch.nan)

    def from_latents(self, latents: Tensor, system: System) -> Tensor:
        return self.render(system, *latents.nan_to_num().unbind(2), latents[..., 0].isfinite())

    def as_lumps(self, system: System) -> "LumpyBackground":
        return self

    def __str__(self) -> str:
        return f"a lumpy background ({self.mean_count:g} lumps)"
