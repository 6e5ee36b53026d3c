"""Signals, as sums of terms with a factor for each axis: s(θ) = A · Σ_r f_r(y, w) ⊗ f_r(x, w)."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d
from torch import Tensor
from torch.special import ndtr

from eroc_lightning.errors import SettingError
from eroc_lightning.measurement.axes import COORDINATES, DIMENSIONS, outer
from eroc_lightning.measurement.system import COLUMNS, System, bell
from eroc_lightning.objects.priors import Prior, parameter

MAX_SIDE = 256  # of a patch
_LOBES = 4  # of Lanczos's kernel


class Signal(ABC):
    """A signal whose parameters are each fixed or random. The random ones make up θ.

    θ is ordered x, y, amplitude, width. `location` is (x, y), or one prior for both. In
    finished images the amplitude may be None, and is then estimated from training images.
    """

    def __init__(self, amplitude: Any, width: Any, location: Any) -> None:
        listed = isinstance(location, list | tuple) and len(location) in DIMENSIONS
        centre = location if listed and not isinstance(location[0], str) else (location, location)
        self._stated = amplitude is not None
        self.parameters = {
            **{n: parameter("location", c) for n, c in zip(COORDINATES, centre, strict=False)},
            "amplitude": parameter("amplitude", amplitude if self._stated else 1),
            "width": parameter("width", width),
        }
        if self.parameters["width"].bounds[0] <= 0:
            raise SettingError("width", f"is {width!r}, which reaches 0; keep all widths positive")
        if self.parameters["amplitude"].bounds == (0, 0):
            raise SettingError("amplitude", "is 0, which leaves nothing to detect; raise it")

    @property
    def states_amplitude(self) -> bool:
        return self._stated

    @property
    def typical_amplitude(self) -> float:
        prior = self.parameters["amplitude"]
        return math.copysign(math.hypot(prior.mean, getattr(prior, "std", 0)), prior.mean)

    @property
    def axes(self) -> tuple[str, ...]:
        """The coordinates of its location, in the order of an image's axes."""
        return tuple(name for name in reversed(COORDINATES) if name in self.parameters)

    @property
    def priors(self) -> dict[str, Prior]:
        return {name: p for name, p in self.parameters.items() if isinstance(p, Prior)}

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.priors)

    def __str__(self) -> str:
        random = ", ".join(self.names).replace(", ".join(self.axes[::-1]), "location")
        kind = type(self).__name__.removesuffix("Signal")
        kind = kind if kind == "Gaussian" else kind.lower()
        return f"a {kind} signal of unknown {random}" if random else f"a known {kind} signal"

    @abstractmethod
    def factor(self, system: System, axis: int, centre: Tensor, width: Tensor) -> Tensor:
        """The terms along one axis, at unit amplitude: (...), (...) → (..., terms, pixels)."""

    def extent(self, system: System, width: float) -> float:
        """The standard deviation, in pixels, of the image of a signal of this width."""
        return math.hypot(width, system.width)

    def sample(self, count: int, rng: np.random.Generator) -> Tensor:
        """θ from its prior: (count, D)."""
        theta = np.empty((count, len(self.names)))
        for column, prior in enumerate(self.priors.values()):
            theta[:, column] = prior.sample(count, rng)
        return torch.from_numpy(theta).float()

    def log_prior(self, theta: Tensor) -> Tensor:
        """log p(θ): (..., D) → (...)."""
        terms = (p.log_density(theta[..., i]) for i, p in enumerate(self.priors.values()))
        return sum(terms, theta.new_zeros(theta.shape[:-1]))

    def implausible(self, theta: np.ndarray) -> str:
        """Why true values (N, D) cannot have come from the prior, or "" if they may have."""
        for (name, prior), values in zip(self.priors.items(), theta.T, strict=True):
            low, high = prior.bounds
            if np.mean((values < low) | (values > high)) > 0.25:
                return f"has many {name} values outside task.signal's prior, {low:g} to {high:g}"
        return ""

    def unpack(self, theta: Tensor) -> dict[str, Tensor]:
        """All parameters, fixed ones included: (..., D) → name → (...)."""
        values = {n: theta.new_full(theta.shape[:-1], p.mean) for n, p in self.parameters.items()}
        return values | dict(zip(self.names, theta.unbind(-1), strict=True))

    def render(self, system: System, theta: Tensor) -> Tensor:
        """s(θ): (N, D) → (N, H, W)."""
        return self.image(system, **self.unpack(theta))

    def image(
        self, system: System, x: Tensor, y: Tensor, amplitude: Tensor, width: Tensor, **more: Tensor
    ) -> Tensor:
        """s for parameters (N) each, with any `more` coordinates by name → (N, H, W)."""
        centre = {"x": x, "y": y} | more
        *leading, last = (
            self.factor(system, axis, centre[name], width) for axis, name in enumerate(system.axes)
        )
        terms = outer(leading).flatten(2) * amplitude[:, None, None]
        return (terms.mT @ last).unflatten(1, system.shape[:-1])


class GaussianSignal(Signal):
    """f(r) = A · exp(−|r − r_s|² / 2w²)."""

    def factor(self, system: System, axis: int, centre: Tensor, width: Tensor) -> Tensor:
        return system.gaussian(axis, centre, width)[..., None, :]


class DiskSignal(Signal):
    """f(r) = A inside radius w, summed over horizontal strips of equal angle.

    With no blur, a pixel holds the share of its area that the disk covers. A blur below
    0.3 pixels, which sampling cannot resolve, counts as none.
    """

    def extent(self, system: System, width: float) -> float:
        return math.hypot(width / 2, system.width)

    def factor(self, system: System, axis: int, centre: Tensor, width: Tensor) -> Tensor:
        blur = system.width if system.width >= 0.3 else 0.0
        largest = self.parameters["width"].bounds[1]
        strips = 8 + math.ceil(3 * largest / (blur or 0.5))
        step = math.pi / strips
        angle = (torch.arange(strips, dtype=width.dtype, device=width.device)[:, None] + 0.5) * step
        radius = width[..., None, None]
        offset = system.offsets(axis, centre)[..., None, :]
        half_chord = radius * angle.sin()
        if axis == COLUMNS:
            return _slab(offset, -half_chord, half_chord, blur)
        if blur:  # the midpoint rule in angle converges exponentially on this smooth integrand
            weight = system.height * step * half_chord / (blur * math.sqrt(2 * math.pi))
            return weight * bell(offset - radius * angle.cos(), blur**2)
        low, high = radius * (angle + step / 2).cos(), radius * (angle - step / 2).cos()
        return system.height * _slab(offset, low, high, 0.0)


def _slab(offset: Tensor, low: Tensor, high: Tensor, blur: float) -> Tensor:
    """The indicator of [low, high] seen through a Gaussian blur, or else through a unit pixel."""
    if blur:
        return ndtr((high - offset) / blur) - ndtr((low - offset) / blur)
    return (high - offset).clamp(-0.5, 0.5) - (low - offset).clamp(-0.5, 0.5)


class PatchSignal(Signal):
    """s = A · height · `patch` (h, w), centred on the location and magnified by `width`.

    Its singular vectors are the separable terms. Between pixels they are interpolated by
    Lanczos's kernel, and then they pass the system's blur.
    """

    def __init__(self, patch: ArrayLike, amplitude: Any, location: Any, width: Any = 1) -> None:
        super().__init__(amplitude, width, location)
        self.patch = np.asarray(patch, dtype=np.float64)
        if self.patch.ndim != 2 or max(self.patch.shape) > MAX_SIDE:
            raise SettingError(
                "patch", f"has shape {self.patch.shape}; give one image, up to {MAX_SIDE} a side"
            )
        if not np.isfinite(self.patch).all() or not self.patch.any():
            raise SettingError("patch", "must be finite, and not all 0")
        left, values, right = np.linalg.svd(self.patch, full_matrices=False)
        kept = values > 1e-5 * values[0]
        self._terms = [torch.from_numpy(t[kept]) for t in (left.T * values[:, None], right)]
        padded = np.pad(self.patch, 1)
        slope = sum(np.square(np.diff(padded, axis=axis)).sum() for axis in (0, 1))
        self._extent = math.sqrt(np.square(padded).sum() / slope)  # a Gaussian's would be its σ

    def extent(self, system: System, width: float) -> float:
        return math.hypot(width * self._extent, system.width)

    def factor(self, system: System, axis: int, centre: Tensor, width: Tensor) -> Tensor:
        # What lies just outside the image is blurred into it, so the patch is cut last.
        terms, margin = self._terms[axis].to(centre), math.ceil(4 * system.width)
        pixels = torch.arange(-margin, system.shape[axis] + margin).to(centre) + 0.5
        place = (pixels - centre[..., None]) / width[..., None] + (terms.shape[1] - 1) / 2
        # A patch that is made smaller needs a wider kernel, or its fine detail would alias.
        narrowing = width.clamp(max=1)[..., None]
        reach = math.ceil(_LOBES / min(1, self.parameters["width"].bounds[0]))
        padded, total, weights = F.pad(terms, (1, 1)).T, place.new_zeros(()), place.new_zeros(())
        for tap in (place.floor() + step for step in range(1 - reach, reach + 1)):
            distance = ((place - tap) * narrowing).clamp(-_LOBES, _LOBES)
            weight = (torch.sinc(distance) * torch.sinc(distance / _LOBES))[..., None]
            total = total + padded[(tap + 1).clamp(0, len(padded) - 1).long()] * weight
            weights = weights + weight
        profiles = (total / weights).mT * system.height ** (1 / len(system.shape))
        if system.width == 0:
            return profiles
        blur = gaussian_filter1d(np.eye(len(pixels)), system.width, mode="constant")
        return profiles @ torch.from_numpy(blur[:, margin:-margin]).to(profiles)
