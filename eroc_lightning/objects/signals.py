"""Signals, as sums of terms with a factor for each axis: s(θ) = A · Σ_r f_r(y) ⊗ f_r(x).

The factors depend on the signal's shape: all its parameters but its place and amplitude.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d
from torch import Tensor
from torch.special import ndtr

from eroc_lightning.errors import InputError, SettingError
from eroc_lightning.identity import is_ours
from eroc_lightning.measurement.axes import (
    COORDINATES,
    DIMENSIONS,
    combinations,
    sum_of_products,
    transformed,
)
from eroc_lightning.measurement.system import System, bell
from eroc_lightning.objects.priors import Circular, Fixed, Normal, Prior, Uniform, parameter
from eroc_lightning.units import unit_of, wrapped

MAX_SIDE = 256  # of a patch
MAX_VOLUME_SIDE = 64
_SPHERE_ERROR = 0.004  # of its image's norm
_LEAST_BLUR = 0.3
_LOBES = 4  # of Lanczos's kernel
_LONGEST_LINE = 200  # in widths
_LARGEST_DISK = 100  # a radius, in sides of the image
_LEAST_MAGNIFICATION = 1e-3  # of a patch
_HALF_TURN = 180.0


class Widths(NamedTuple):
    """Over a signal's prior."""

    least: float
    typical: float
    most: float


class Signal(ABC):
    """A signal whose parameters are each fixed or random. The random ones make up θ.

    θ is ordered x, y, z, amplitude, then the shape's parameters. `location` is (x, y), (x, y, z),
    or one prior for all. In a volume, (x, y) lies halfway through the slices. In finished images
    the amplitude may be None, and is then estimated from training images.
    """

    _one_prior = False
    _assumed_z = False
    _in_degrees = False  # whether it has an angle, and is the same after half a turn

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
        notes = []
        if self._assumed_z:
            z = self.parameters["z"].mean
            notes.append(
                f"its location gives no z, so it lies halfway through the slices, at z = {z:g}."
            )
        if self.units.get("angle") and round(np.ptp(self.priors["angle"].bounds), 1) in (3.1, 6.3):
            notes.append("its angle is in degrees, though its prior looks like one in radians.")
        return notes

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
        own = {"angle": _HALF_TURN} if self._in_degrees and "angle" in self.names else {}
        return own | {name: prior.period for name, prior in self.priors.items() if prior.period}

    @property
    def closed(self) -> list[str]:
        """Those whose prior goes exactly once round."""
        spans = {name: prior.bounds[1] - prior.bounds[0] for name, prior in self.priors.items()}
        return [name for name, period in self.periods.items() if math.isclose(spans[name], period)]

    @property
    def units(self) -> dict[str, str]:
        """Of each parameter of θ: "pixels", "slices", "degrees", or "" if it is not known."""
        return {n: unit_of(n) if n != "angle" or self._in_degrees else "" for n in self.names}

    @property
    def shape_names(self) -> tuple[str, ...]:
        return tuple(name for name in self.parameters if name not in (*COORDINATES, "amplitude"))

    @property
    def width_alone(self) -> bool:
        """Whether its shapes differ by a width in pixels, and by nothing else."""
        return self.shape_names == ("width",)

    def shapes(self, nodes: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The V shapes that combine the `nodes` (n) of each parameter: name → (V)."""
        return combinations({name: nodes[name] for name in self.shape_names})

    def probes(self) -> dict[str, Tensor]:
        """Some shapes, at most about a hundred, which span the prior to its ends: name → (V)."""
        random = len(set(self.shape_names) & set(self.names))
        count = 2 if self.width_alone or random > 3 else 3 if random == 3 else 5
        ends = {name: p.bounds for name, p in self.parameters.items()}
        nodes = {name: torch.linspace(*own, count).double().unique() for name, own in ends.items()}
        return {name: own[:: len(own) // 64 | 1] for name, own in self.shapes(nodes).items()}

    def nudge(self, name: str, values: Tensor) -> Tensor:
        """The steps from these values of a parameter, over which to take the image's slope."""
        return torch.full_like(values, 1e-3 * self.priors[name].std)

    def widths(self, system: System) -> Widths:
        width = self.parameters["width"]
        return Widths(width.bounds[0], width.mean, width.bounds[1])

    def __str__(self) -> str:
        random = ", ".join(self.names).replace(", ".join(self.axes[::-1]), "location")
        kind = type(self).__name__.removesuffix("Signal")
        kind = "Spherical" if kind == "Disk" and "z" in self.axes else kind
        kind = {"Gaussian": "Gaussian", "Ellipse": "elliptical"}.get(kind, kind.lower())
        a = "an" if kind[0] in "aeiou" else "a"
        return f"{a} {kind} signal of unknown {random}" if random else f"a known {kind} signal"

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
        """Its image (H, W) at a typical amplitude, and its mean place and shape."""
        return self.typical_with(system, {})

    def typical_with(self, system: System, chosen: Mapping[str, float]) -> Tensor:
        """The same, but for the `chosen` values of some parameters."""
        values = {n: torch.tensor([chosen.get(n, p.mean)]) for n, p in self.parameters.items()}
        values["amplitude"] = torch.tensor([self.typical_amplitude])
        return self.image(system, **values)[0]

    @abstractmethod
    def factor(self, system: System, axis: int, centre: Tensor, width: Tensor) -> Tensor:
        """The terms along one axis, at unit amplitude: (...), (...) → (..., terms, pixels).

        Any other parameters of the shape come by name.
        """

    def factors(self, system: System, nodes: Mapping[str, Tensor]) -> list[Tensor]:
        """For each axis, the terms (V, terms, nodes, pixels) of all the shapes at its nodes."""
        shapes, factors = self.shapes(nodes), []
        for axis, name in enumerate(system.axes):
            centre = nodes[name].expand(len(shapes["width"]), -1)
            own = {other: values[:, None].expand_as(centre) for other, values in shapes.items()}
            terms = self.factor(system, axis, centre, own.pop("width"), **own)
            factors.append(terms.transpose(1, 2))
        return factors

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
            values = (low + high) / 2 + wrapped(values - (low + high) / 2, self.periods.get(name))
            if np.mean((values < low - 1e-9) | (values > high + 1e-9)) > 0.25:
                return f"has many {name} values outside task.signal's prior, {low:g} to {high:g}"
        return ""

    def unpack(self, theta: Tensor) -> dict[str, Tensor]:
        """All parameters, fixed ones included: (..., D) → name → (...)."""
        values = {n: theta.new_full(theta.shape[:-1], p.mean) for n, p in self.parameters.items()}
        return values | dict(zip(self.names, theta.unbind(-1), strict=True))

    def render(self, system: System, theta: Tensor) -> Tensor:
        """s(θ): (N, D) → (N, H, W). The user's code runs on the CPU, with whatever it holds."""
        if not (theta.is_cpu or is_ours(getattr(self, "profile", type(self)))):
            return self.render(system, theta.cpu()).to(theta.device)
        return self.image(system, **self.unpack(theta))

    def image(
        self, system: System, x: Tensor, y: Tensor, amplitude: Tensor, width: Any, **more: Tensor
    ) -> Tensor:
        """s for parameters (N) each, with any `more` by name → (N, H, W)."""
        centres, own = self._centres_and_shapes(system, x=x, y=y, width=width, **more)
        del own["width"]
        *leading, last = (self.factor(system, a, at, width, **own) for a, at in enumerate(centres))
        return sum_of_products(leading, last, amplitude[:, None, None])

    def _centres_and_shapes(
        self, system: System, **values: Tensor
    ) -> tuple[list[Tensor], dict[str, Tensor]]:
        if missing := set(system.axes) - set(values):
            raise InputError(f"the signal's location has no {missing.pop()}; give (x, y, z)")
        return [values[name] for name in system.axes], {n: values[n] for n in self.shape_names}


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


def angle_of(value: Any) -> Prior | Fixed:
    """The angle of a shape that half a turn leaves alone. Whole half turns count as one."""
    angle = parameter("angle", value)
    turns = np.ptp(angle.bounds) / _HALF_TURN
    if type(angle) in (Uniform, Circular) and math.isclose(turns, round(turns)):
        return Circular(angle.bounds[0], angle.bounds[0] + _HALF_TURN)
    if type(angle) is Circular:
        raise SettingError(
            "angle",
            f"wraps after {angle.period:g} degrees, but this shape repeats after 180; give "
            "[circular,0,180], or a uniform prior for fewer",
        )
    return angle


class RowSignal(Signal):
    """f(r) ∝ Σ_k c_k · exp(−|r − r_s − t_k·u|² / 2w²): Gaussians in a row, with the peak A.

    They have the `weights` c, at `offsets` t from the location that are symmetric about it. The
    direction u is `angle` degrees from the x axis towards the y axis, and lies within a slice.
    """

    angle: Any
    _in_degrees = True

    def __init__(
        self, amplitude: Any, width: Any, location: Any, angle: Any = 0.0, **size: Any
    ) -> None:
        """Any `size` and the angle are attributes, and if random they are `parameters` too."""
        super().__init__(amplitude, width, location)
        own = {name: parameter(name, value) for name, value in size.items()}
        for name, p in own.items():
            if p.bounds[0] < 0 or p.mean == 0:
                remedy = "set it to a positive number, or a prior of them"
                raise SettingError(name, f"is {size[name]!r}; {remedy}")
        own["angle"] = angle_of(angle)
        self.parameters |= {n: p for n, p in own.items() if isinstance(p, Prior)}
        vars(self).update({n: p if isinstance(p, Prior) else p.mean for n, p in own.items()})

    def _mean(self, name: str) -> float:
        return self.parameters[name].mean if name in self.parameters else getattr(self, name)

    @property
    @abstractmethod
    def row(self) -> tuple[np.ndarray, np.ndarray]:
        """The `offsets` in pixels, at its mean size, and the `weights`."""

    def settings(self) -> str:
        own = (n for n in ("separation", "length", "angle") if hasattr(self, n))
        fixed = (f"{n} {self._mean(n):g}" for n in own if n not in self.parameters)
        return ", ".join([super().settings(), *fixed])

    @property
    def along(self) -> str | None:
        """The axis that it is parallel to, if any."""
        return None if "angle" in self.names else {0: "x", 90: "y"}.get(self.angle % 180)

    def factor(
        self, system: System, axis: int, centre: Tensor, width: Tensor, **random: Tensor
    ) -> Tensor:
        name, width = system.axes[axis], width[..., None]
        if self.along not in (None, name):  # parallel to an axis, the whole row is one term
            return system.gaussian(axis, centre[..., None], width)
        offsets, weights = (torch.from_numpy(part).to(centre) for part in self.row)
        step: Any
        if "angle" in random:
            turn = random.pop("angle").deg2rad()[..., None]
            step = {"x": turn.cos(), "y": turn.sin(), "z": 0}[name]
        else:
            step = {"x": math.cos, "y": math.sin, "z": lambda _: 0}[name](math.radians(self.angle))
        for size, values in random.items():
            offsets = offsets * values[..., None] / self._mean(size)
        terms = system.gaussian(axis, centre[..., None] + step * offsets, width)
        if name != (self.along or "x"):
            return terms
        tried = offsets[..., -1:] * torch.linspace(0, 1, 65 if len(weights) == 2 else 1).to(centre)
        each = bell(tried[..., None] - offsets[..., None, :], width[..., None] ** 2)
        peak = (each @ weights).amax(-1, True)
        terms = terms * (weights / peak)[..., None]
        return terms.sum(-2, keepdim=True) if self.along else terms


class DoubletSignal(RowSignal):
    """Two equal Gaussian spots, side by side.

    Args:
        amplitude: The peak of their sum: a number or a prior.
        width: Each one's standard deviation, in pixels: a number or a prior.
        location: Their midpoint, as for `GaussianSignal`.
        separation: The distance between them, in pixels: a number or a prior.
        angle: Of the line that joins them, in degrees from the x axis towards the y axis: a number
            or a prior. It wraps at 180.
    """

    separation: Any

    def __init__(
        self, amplitude: Any, width: Any, location: Any, separation: Any = 6, angle: Any = 0.0
    ) -> None:
        super().__init__(amplitude, width, location, angle, separation=separation)

    @property
    def row(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([-0.5, 0.5]) * self._mean("separation"), np.ones(2)


class LineSignal(RowSignal):
    """A short straight line, blurred by a Gaussian.

    Args:
        amplitude: Its peak: a number or a prior.
        width: The blur's standard deviation, in pixels: a number or a prior.
        location: Its midpoint, as for `GaussianSignal`.
        length: In pixels: a number or a prior.
        angle: In degrees, from the x axis towards the y axis: a number or a prior. It wraps at 180.
    """

    length: Any

    def __init__(
        self, amplitude: Any, width: Any, location: Any, length: Any = 9, angle: Any = 0.0
    ) -> None:
        super().__init__(amplitude, width, location, angle, length=length)
        widths = parameter("length", length).bounds[1] / self.parameters["width"].bounds[0]
        if widths > _LONGEST_LINE:
            raise SettingError("length", f"is {length}; the limit is {_LONGEST_LINE} widths")
        self._nodes = np.polynomial.legendre.leggauss(5 + math.ceil(1.3 * widths))

    @property
    def row(self) -> tuple[np.ndarray, np.ndarray]:
        return self._nodes[0] * self._mean("length") / 2, self._nodes[1]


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
        return math.hypot(width / math.sqrt(5 if system.is_deep else 4), system.width)

    def factor(self, system: System, axis: int, centre: Tensor, width: Tensor) -> Tensor:
        blurs = tuple(blur if blur >= _LEAST_BLUR else 0.0 for blur in system.blurs)
        blur, largest = blurs[axis], self.parameters["width"].bounds[1]
        if system.is_deep:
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
    factors = main_terms(transformed(table, roots)[0].numpy(), _SPHERE_ERROR)
    pairs = zip(factors, roots, strict=True)
    return [torch.linalg.solve(root, torch.from_numpy(own).T).T for own, root in pairs]


def main_terms(array: np.ndarray, error: float) -> list[np.ndarray]:
    """The fewest of an array's separable terms that leave out only this share of its norm."""
    *factors, sizes = _separated(array)
    order = np.argsort(sizes)
    kept = order[np.square(sizes[order]).cumsum() > error**2 * np.square(sizes).sum()]
    return [factor[kept] for factor in factors]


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

    @property
    def units(self) -> dict[str, str]:
        """Its width is a magnification."""
        return {name: "" if name == "width" else unit for name, unit in super().units.items()}

    def within(self, system: System) -> Self:
        if self.patch.ndim != 2 + system.is_deep and self.patch.shape[:-2] != (1,):
            wanted = "a volume (slices, rows, columns)" if system.is_deep else "one image"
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
