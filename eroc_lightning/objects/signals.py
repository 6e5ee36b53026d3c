"""Signals, as sums of terms with a factor for each axis: s(θ) = A · Σ_r f_r(y, w) ⊗ f_r(x, w)."""

import copy
import math
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Any, Self

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d
from torch import Tensor
from torch.special import ndtr

from eroc_lightning.errors import InputError, SettingError, require_finite, require_positive
from eroc_lightning.measurement.axes import COORDINATES, DIMENSIONS, sum_of_products, transformed
from eroc_lightning.measurement.system import System, bell
from eroc_lightning.objects.priors import Fixed, Normal, Prior, parameter
from eroc_lightning.units import unit_of

MAX_SIDE = 256  # of a patch
MAX_VOLUME_SIDE = 64
_SPHERE_ERROR = 0.004  # of its image's norm
_LEAST_BLUR = 0.3
_LOBES = 4  # of Lanczos's kernel
_LONGEST_LINE = 200  # in widths
_LARGEST_DISK = 100  # a radius, in sides of the image
_LEAST_MAGNIFICATION = 1e-3  # of a patch


class Signal(ABC):
    """A signal whose parameters are each fixed or random. The random ones make up θ.

    θ is ordered x, y, z, amplitude, width. `location` is (x, y), (x, y, z), or one prior for all.
    In a volume, (x, y) lies halfway through the slices. In finished images the amplitude may be
    None, and is then estimated from training images.
    """

    _one_prior = False
    _assumed_z = False

    def __init__(self, amplitude: Any, width: Any, location: Any) -> None:
        listed = isinstance(location, list | tuple) and len(location) in DIMENSIONS
        self._one_prior = not listed or isinstance(location[0], str)
        centre = (location, location) if self._one_prior else location
        self._stated = amplitude is not None
        self.parameters = {
            **{n: parameter("location", c) for n, c in zip(COORDINATES, centre, strict=False)},
            "amplitude": parameter("amplitude", amplitude if self._stated else 1),
            "width": parameter("width", width),
        }
        if self.parameters["width"].bounds[0] <= 0:
            raise SettingError("width", f"is {width!r}, which reaches 0; keep all widths positive")

    def within(self, system: System) -> Self:
        """This signal, with a coordinate for each of the system's axes."""
        if len(self.axes) > len(system.axes):
            raise SettingError(
                "location",
                f"has a z, but the images are {system.shape}; give [x,y], or make them volumes "
                "with task.system.shape=[slices,rows,columns]",
            )
        if self.axes == system.axes:
            return self
        placed, (x, y, *rest) = copy.copy(self), self.parameters.items()
        slices = system.shape[0]
        shared = self._one_prior and slices > 1
        placed.parameters = dict([x, y, ("z", x[1] if shared else Fixed(slices / 2)), *rest])
        placed._assumed_z = slices > 1 and not shared
        return placed

    def notes(self) -> list[str]:
        """What was assumed of it."""
        if not self._assumed_z:
            return []
        z = self.parameters["z"].mean
        return [f"its location gives no z, so it lies halfway through the slices, at z = {z:g}."]

    @property
    def states_amplitude(self) -> bool:
        return self._stated

    @property
    def is_nothing(self) -> bool:
        return self.parameters["amplitude"].bounds == (0, 0)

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

    @property
    def periods(self) -> dict[str, float]:
        """Of those parameters of θ that wrap around."""
        return {name: prior.period for name, prior in self.priors.items() if prior.period}

    @property
    def units(self) -> dict[str, str]:
        """Of each parameter of θ: "pixels", "slices", "degrees", or "" if it is not known."""
        return {name: unit_of(name) for name in self.names}

    def __str__(self) -> str:
        random = ", ".join(self.names).replace(", ".join(self.axes[::-1]), "location")
        kind = type(self).__name__.removesuffix("Signal")
        kind = "Spherical" if kind == "Disk" and "z" in self.axes else kind
        kind = kind if kind == "Gaussian" else kind.lower()
        return f"a {kind} signal of unknown {random}" if random else f"a known {kind} signal"

    def settings(self) -> str:
        """Its parameters in words, with the range of each random one."""
        words = {
            name: f"{p.mean:g} ± {p.std:g}"
            if isinstance(p, Normal)
            else " to ".join(f"{end:g}" for end in dict.fromkeys(p.bounds))
            for name, p in self.parameters.items()
        }
        words |= {} if self._stated else {"amplitude": "unstated"}
        return ", ".join(f"{name} {value}" for name, value in words.items())

    def typical(self, system: System) -> Tensor:
        """Its image (H, W) at its mean place and width, and its typical amplitude."""
        values = {n: torch.tensor([p.mean]) for n, p in self.parameters.items()}
        values["amplitude"] = torch.tensor([self.typical_amplitude])
        return self.image(system, **values)[0]

    @abstractmethod
    def factor(self, system: System, axis: int, centre: Tensor, width: Tensor) -> Tensor:
        """The terms along one axis, at unit amplitude: (...), (...) → (..., terms, pixels)."""

    def extent(self, system: System, width: float) -> float:
        """The standard deviation, in pixels, of the image of a signal of this width."""
        return math.hypot(width, system.width)

    def extents(self, system: System, width: float) -> tuple[float, ...]:
        """The same along each axis, in that axis's own samples."""
        extent = self.extent(system, width)
        unblurred = math.sqrt(max(extent**2 - system.width**2, 0)) / system.spacings[0]
        return (math.hypot(unblurred, system.blurs[0]), extent, extent)[-len(system.shape) :]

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
        if missing := set(system.axes) - set(centre):
            raise InputError(f"the signal's location has no {missing.pop()}; give (x, y, z)")
        *leading, last = (
            self.factor(system, axis, centre[name], width) for axis, name in enumerate(system.axes)
        )
        return sum_of_products(leading, last, amplitude[:, None, None])


class GaussianSignal(Signal):
    """A Gaussian spot: f(r) = A · exp(−|r − r_s|² / 2w²), before the system's gain and blur.

    Each argument is a number or a prior. The random ones make up θ, in the order x, y, z,
    amplitude, width.

    Args:
        amplitude: The peak A; negative for a dark signal. For finished images it may be None, and
            is then estimated.
        width: The standard deviation w, in pixels.
        location: The centre r_s: (x, y) in pixels, (x, y, z) with z in slices, or one prior for
            all. The first pixel's centre is (0.5, 0.5).

    Example:
        >>> import eroc_lightning as eroc
        >>> eroc.GaussianSignal(eroc.Normal(9, 4), width=2, location=eroc.Uniform(16, 48)).names
        ('x', 'y', 'amplitude')
    """

    def factor(self, system: System, axis: int, centre: Tensor, width: Tensor) -> Tensor:
        return system.gaussian(axis, centre, width)[..., None, :]


class RowSignal(Signal):
    """f(r) ∝ Σ_k c_k · exp(−|r − r_s − t_k·u|² / 2w²): Gaussians in a row, with the peak A.

    They have the `weights` c, at `offsets` t from the location that are symmetric about it. The
    direction u is `angle` degrees from the x axis towards the y axis, and lies within a slice.
    """

    def __init__(self, amplitude: Any, width: Any, location: Any, angle: float = 0.0) -> None:
        super().__init__(amplitude, width, location)
        require_finite(angle=angle)
        self.angle = angle

    @property
    @abstractmethod
    def row(self) -> tuple[np.ndarray, np.ndarray]:
        """The `offsets` in pixels, and the `weights`."""

    def settings(self) -> str:
        sizes = (n for n in ("separation", "length", "angle") if hasattr(self, n))
        return ", ".join([super().settings(), *(f"{n} {getattr(self, n):g}" for n in sizes)])

    @property
    def along(self) -> str | None:
        """The axis that it is parallel to, if any."""
        return {0: "x", 90: "y"}.get(self.angle % 180)  # type: ignore[call-overload]

    def factor(self, system: System, axis: int, centre: Tensor, width: Tensor) -> Tensor:
        name, width, turn = system.axes[axis], width[..., None], math.radians(self.angle)
        if self.along not in (None, name):  # parallel to an axis, the whole row is one term
            return system.gaussian(axis, centre[..., None], width)
        offsets, weights = (torch.from_numpy(part).to(centre) for part in self.row)
        step = {"x": math.cos(turn), "y": math.sin(turn), "z": 0}[name]
        terms = system.gaussian(axis, centre[..., None] + step * offsets, width)
        if name != (self.along or "x"):
            return terms
        tried = offsets[-1] * torch.linspace(0, 1, 65 if len(offsets) == 2 else 1).to(centre)
        peak = (bell(tried[:, None] - offsets, width[..., None] ** 2) @ weights).amax(-1, True)
        terms = terms * (weights / peak)[..., None]
        return terms.sum(-2, keepdim=True) if self.along else terms


class DoubletSignal(RowSignal):
    """Two equal Gaussian spots, side by side.

    Args:
        amplitude: The peak of their sum: a number or a prior.
        width: Each one's standard deviation, in pixels: a number or a prior.
        location: Their midpoint, as for `GaussianSignal`.
        separation: The distance between them, in pixels.
        angle: Of the line that joins them, in degrees from the x axis towards the y axis.
    """

    def __init__(
        self, amplitude: Any, width: Any, location: Any, separation: float = 6, angle: float = 0.0
    ) -> None:
        super().__init__(amplitude, width, location, angle)
        require_positive(separation=separation)
        self.separation = separation

    @property
    def row(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([-0.5, 0.5]) * self.separation, np.ones(2)


class LineSignal(RowSignal):
    """A short straight line, blurred by a Gaussian.

    Args:
        amplitude: Its peak: a number or a prior.
        width: The blur's standard deviation, in pixels: a number or a prior.
        location: Its midpoint, as for `GaussianSignal`.
        length: In pixels.
        angle: In degrees, from the x axis towards the y axis.
    """

    def __init__(
        self, amplitude: Any, width: Any, location: Any, length: float = 9, angle: float = 0.0
    ) -> None:
        super().__init__(amplitude, width, location, angle)
        require_positive(length=length)
        self.length, widths = length, length / self.parameters["width"].bounds[0]
        if widths > _LONGEST_LINE:
            raise SettingError("length", f"is {length}; the limit is {_LONGEST_LINE} widths")
        self._nodes = np.polynomial.legendre.leggauss(5 + math.ceil(1.3 * widths))

    @property
    def row(self) -> tuple[np.ndarray, np.ndarray]:
        return self._nodes[0] * self.length / 2, self._nodes[1]


class DiskSignal(Signal):
    """A uniform disk, or in a volume a sphere.

    With no blur, a pixel holds the share of it that the signal covers. A blur below 0.3 pixels,
    which sampling cannot resolve, counts as none. A disk is summed over horizontal strips of equal
    angle.

    Args:
        amplitude: Its value, before the system's gain: a number or a prior.
        width: Its radius in pixels: a number or a prior.
        location: Its centre, as for `GaussianSignal`.
    """

    def within(self, system: System) -> Self:
        if (largest := self.parameters["width"].bounds[1]) > _LARGEST_DISK * max(system.shape):
            limit = f"{_LARGEST_DISK} times the image's side"
            raise SettingError("width", f"reaches {largest:g}; the limit is {limit}")
        return super().within(system)

    def extent(self, system: System, width: float) -> float:
        return math.hypot(width / math.sqrt(5 if _is_deep(system) else 4), system.width)

    def factor(self, system: System, axis: int, centre: Tensor, width: Tensor) -> Tensor:
        blurs = tuple(blur if blur >= _LEAST_BLUR else 0.0 for blur in system.blurs)
        blur, largest = blurs[axis], self.parameters["width"].bounds[1]
        if _is_deep(system):
            terms = _sphere(tuple(largest / s for s in system.spacings), blurs)[axis].to(width)
            shells = _shells(
                system.offsets(axis, centre), width / system.spacings[axis], terms.shape[1], blur
            )
            return math.sqrt(system.gain(axis)) * terms @ shells
        strips = 8 + math.ceil(3 * largest / (blurs[-1] or 0.5))
        if system.is_depth(axis):
            return centre.new_ones(*centre.shape, strips, 1)
        step = math.pi / strips
        angle = (torch.arange(strips, dtype=width.dtype, device=width.device)[:, None] + 0.5) * step
        radius = width[..., None, None]
        offset = system.offsets(axis, centre)[..., None, :]
        half_chord = radius * angle.sin()
        if system.axes[axis] == "x":
            return _slab(offset, -half_chord, half_chord, blur)
        if blur:  # the midpoint rule in angle converges exponentially on this smooth integrand
            weight = system.height * step * half_chord / (blur * math.sqrt(2 * math.pi))
            return weight * bell(offset - radius * angle.cos(), blur**2)
        low, high = radius * (angle + step / 2).cos(), radius * (angle - step / 2).cos()
        return system.height * _slab(offset, low, high, 0.0)


def _is_deep(system: System) -> bool:
    return system.is_volume and system.shape[0] > 1


def _shells(offset: Tensor, radius: Tensor, count: int, blur: float) -> Tensor:
    """The images (..., count, pixels) of even steps in distance from a centre, up to the radius."""
    edges = radius[..., None, None] * torch.linspace(0, 1, count + 1).to(radius)[:, None]
    return _slab(offset[..., None, :], -edges, edges, blur).diff(dim=-2)


@lru_cache(maxsize=4)
def _sphere(radii: tuple[float, ...], blurs: tuple[float, ...]) -> list[Tensor]:
    """A sphere as separable terms: for each axis, the weights (terms, steps) of its `_shells`.

    A table of the sphere would need hundreds of terms. Most of them describe its sharp edge,
    which the voxels smooth away, so we find the terms of the table as the voxels see it.
    """
    steps = min(96, max(32, math.ceil(8 * max(radii))))
    middles = (torch.arange(steps, dtype=torch.float64) + 0.5) / steps
    distance = torch.cartesian_prod(middles, middles, middles).norm(dim=1).view(1, *[steps] * 3)
    table, roots = (0.5 + (1 - distance) * steps).clamp(0, 1), []
    for radius, blur in zip(radii, blurs, strict=True):
        offsets = torch.linspace(0, radius + 3 * blur + 0.5, 4 * steps, dtype=torch.float64)
        seen = _shells(offsets, torch.tensor(radius).double(), steps, blur)
        values, vectors = torch.linalg.eigh(seen @ seen.T)
        roots.append((vectors * (values + 1e-6 * values[-1]).sqrt()).T)
    *factors, sizes = _separated(transformed(table, roots)[0].numpy())
    order = np.argsort(sizes)
    kept = order[np.square(sizes[order]).cumsum() > _SPHERE_ERROR**2 * np.square(sizes).sum()]
    pairs = zip(factors, roots, strict=True)
    return [torch.linalg.solve(root, torch.from_numpy(own[kept]).T).T for own, root in pairs]


def _separated(array: np.ndarray) -> list[np.ndarray]:
    """Orthogonal terms that sum to the array: a factor (terms, size) for each axis, then the
    terms' norms, which the first factor carries. Those under 10⁻⁵ of the largest are left out."""
    left, values, right = np.linalg.svd(array.reshape(len(array), -1), full_matrices=False)
    kept = values > 1e-5 * values[0]
    first, values, right = (left.T * values[:, None])[kept], values[kept], right[kept]
    if array.ndim == 2:
        return [first, right, values]
    rest = [_separated(row.reshape(array.shape[1:])) for row in right]
    owner = np.repeat(np.arange(len(rest)), [len(part[-1]) for part in rest])
    second, *later, shares = map(np.concatenate, zip(*rest, strict=True))
    sizes = values[owner] * shares
    terms = first[owner] * shares[:, None], second / shares[:, None], *later, sizes
    return [part[sizes > 1e-5 * sizes.max()] for part in terms]


def _slab(offset: Tensor, low: Tensor, high: Tensor, blur: float) -> Tensor:
    """The indicator of [low, high] seen through a Gaussian blur, or else through a unit pixel."""
    if blur:
        return ndtr((high - offset) / blur) - ndtr((low - offset) / blur)
    return (high - offset).clamp(-0.5, 0.5) - (low - offset).clamp(-0.5, 0.5)


class PatchSignal(Signal):
    """A signal with the shape of an image of your own.

    The patch is split by its singular vectors into terms that are separable in x and y. Those are
    interpolated between pixels by Lanczos's kernel, and then pass the system's blur.

    Args:
        patch: The image (h, w), up to 256 a side. In a volume it is (slices, h, w), up to 64 a
            side, on the system's own voxels.
        amplitude: Multiplies the patch, as the system's `height` does: a number or a prior.
        location: Where its centre lies, as for `GaussianSignal`.
        width: Its magnification: a number or a prior.
    """

    def __init__(self, patch: ArrayLike, amplitude: Any, location: Any, width: Any = 1) -> None:
        super().__init__(amplitude, width, location)
        if self.parameters["width"].bounds[0] < _LEAST_MAGNIFICATION:
            raise SettingError("width", f"is {width!r}; keep it above {_LEAST_MAGNIFICATION}")
        self.patch = np.asarray(patch, dtype=np.float64)
        longest = {2: MAX_SIDE, 3: MAX_VOLUME_SIDE}.get(self.patch.ndim)
        if longest is None or max(self.patch.shape) > longest:
            raise SettingError(
                "patch",
                f"has shape {self.patch.shape}; give one image, up to {MAX_SIDE} a side, or one "
                f"volume, up to {MAX_VOLUME_SIDE}",
            )
        if not np.isfinite(self.patch).all() or not self.patch.any():
            raise SettingError("patch", "must be finite, and not all 0")
        flat = self.patch.shape[:-2] == (1,)  # then a plane needs only its last two factors
        factors = _separated(self.patch[0] if flat else self.patch)[:-1]
        factors = [np.ones((len(factors[0]), 1)), *factors] if flat else factors
        self._terms = [torch.from_numpy(factor) for factor in factors]
        padded = np.pad(self.patch, 1)
        energy = np.square(padded).sum()
        slopes = [np.square(np.diff(padded, axis=axis)).sum() for axis in range(padded.ndim)]
        self._extent = math.sqrt(energy / sum(slopes[-2:]))  # a Gaussian's would be its σ
        self._depth = math.sqrt(energy / (2 * slopes[0]))

    def within(self, system: System) -> Self:
        if self.patch.ndim != 2 + _is_deep(system) and self.patch.shape[:-2] != (1,):
            wanted = "a volume (slices, rows, columns)" if _is_deep(system) else "one image"
            shapes = f"has shape {self.patch.shape}, and the task's images {system.shape}"
            raise SettingError("image", f"{shapes}; give {wanted}")
        return super().within(system)

    def extents(self, system: System, width: float) -> tuple[float, ...]:
        depth = math.hypot(width * self._depth, system.blurs[0])
        return (depth, *super().extents(system, width)[-2:])[-len(system.shape) :]

    def extent(self, system: System, width: float) -> float:
        return math.hypot(width * self._extent, system.width)

    def factor(self, system: System, axis: int, centre: Tensor, width: Tensor) -> Tensor:
        if system.shape[axis] == 1:
            return centre.new_ones(*centre.shape, len(self._terms[0]), 1)
        # What lies just outside the image is blurred into it, so the patch is cut last.
        terms, blur = self._terms[axis - len(system.shape)].to(centre), system.blurs[axis]
        margin = math.ceil(4 * blur)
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
        profiles = (total / weights).mT * system.gain(axis) ** 0.5
        if blur == 0:
            return profiles
        matrix = gaussian_filter1d(np.eye(len(pixels)), blur, mode="constant")
        return profiles @ torch.from_numpy(matrix[:, margin:-margin]).to(profiles)
