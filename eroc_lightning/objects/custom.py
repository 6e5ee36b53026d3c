"""Signals that are given by a function of the offsets from their centre, and of any parameters.

Along an axis with no blur, the function is sampled at the pixels' centres. Along one with a blur,
it is sampled on a finer lattice, which moves with the signal, and summed under that blur.
"""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from eroc_lightning.errors import SettingError
from eroc_lightning.identity import is_ours
from eroc_lightning.measurement.axes import COORDINATES, image_axes, inner, transformed
from eroc_lightning.measurement.system import System, bell
from eroc_lightning.objects.priors import Prior, Uniform, parameter
from eroc_lightning.objects.signals import Signal, Widths, angle_of, main_terms

_NEGLIGIBLE = 1e-5  # of the peak
_LEAST_BLUR = 0.1  # in pixels
_LATTICE_ERROR = 0.003  # of an image's norm
_TERMS_ERROR = 0.0005
_FINEST = {2: 2**16, 3: 2**18}  # points of a lattice, for a sharp edge in an image and a volume
_MOST_TERMS = 600
_MOST_TURNS = 8
_MOST_VALUES = 2**26
_VALUES_AT_ONCE = 2**21

Shapes = Mapping[str, Tensor]
"""By name, the values (N) of the parameters that are neither place nor amplitude."""


class _Survey(NamedTuple):
    """A profile in a system. For each axis: its `reach` in pixels, and the `lattice` (points) of
    a blurred one. In a volume, its `depth` is its image's least standard deviation, in slices."""

    reach: list[float]
    lattice: list[np.ndarray | None]
    depth: float
    widths: Widths


class CustomSignal(Signal):
    """A signal of any shape: f(r) = A · profile(x, y, **parameters), before gain and blur.

    θ is x, y, z, amplitude, and then the random parameters in their order.

    Args:
        profile: Gives the object at unit amplitude. x and y are offsets from its centre, in pixels,
            and in a volume it takes z too. Every argument is a tensor, and they broadcast.
        amplitude: A number or a prior.
        location: Its centre, as for `GaussianSignal`.
        **parameters: Each is a number or a prior. `Circular` is the prior of one that wraps.

    Example:
        >>> import torch
        >>> import eroc_lightning as eroc
        >>> def ring(x, y, radius):
        ...     return torch.exp(-((torch.hypot(x, y) - radius) ** 2))
        >>> eroc.CustomSignal(ring, 2, eroc.Uniform(16, 48), radius=eroc.Uniform(2, 6)).names
        ('x', 'y', 'radius')
    """

    width_alone = False
    _notes: Sequence[str] = ()

    def __init__(
        self, profile: Callable[..., Any], amplitude: Any, location: Any, **parameters: Any
    ) -> None:
        super().__init__(amplitude, 1, location)
        del self.parameters["width"]
        if not callable(profile):
            raise SettingError("profile", f"is {profile!r}; give a function of x and y")
        own = {name: parameter(name, value) for name, value in parameters.items()}
        taken = [*COORDINATES, "amplitude", "system"]
        if same := own.keys() & taken:
            raise SettingError(min(same), "is a name that is taken; give that parameter another")
        for name in (name for name, value in own.items() if isinstance(value, Prior)):
            if name.casefold() in taken:  # it heads a table's column, which has no letter case
                raise SettingError(name, "is a name that is taken, but for its letter case")
            taken.append(name.casefold())
        self.parameters |= own
        self.profile, self.order = profile, list(parameters)  # the order is part of its identity
        self._takes_z = "z" in inspect.signature(getattr(profile, "forward", profile)).parameters

    def within(self, system: System) -> Self:
        """A faulty profile shows here, before any work."""
        placed = super().within(system)
        _survey(placed, system)
        placed._notes = [
            f"its {name} gives the same shape every {period:g}. If it wraps around, say so with "
            f"[circular,{prior.bounds[0]:g},{prior.bounds[0] + period:g}], or its errors will not."
            for name, prior in placed.priors.items()
            if name in self.order and isinstance(prior, Uniform) and not is_ours(self.profile)
            if (period := placed._period(system, name)) not in (None, prior.period)
        ]
        return placed

    def _period(self, system: System, name: str) -> float | None:
        """The shortest, of a parameter whose prior holds a whole number of them."""

        def repeats(start: float, period: float) -> bool:
            shapes = {n: torch.full((3,), self.parameters[n].mean) for n in self.order}
            shapes[name] = start + torch.tensor([0, period, period / math.e])
            first, last, between = self.overview(system, shapes)[1].flatten(1).expand(3, -1)
            return bool((first - last).norm() < 1e-3 * (first - between).norm())

        low, high = self.parameters[name].bounds
        if not repeats(low, high - low):
            return None
        shorter = ((high - low) / turns for turns in range(_MOST_TURNS, 1, -1))
        return next((p for p in shorter if repeats(low + p / math.e, p)), high - low)

    def notes(self) -> list[str]:
        return [*super().notes(), *self._notes]

    def widths(self, system: System) -> Widths:
        """Those of Gaussians whose images are as sharp as its own."""
        return _survey(self, system).widths

    def extents(self, system: System, width: float) -> tuple[float, ...]:
        extents = super().extents(system, width)
        return (_survey(self, system).depth, *extents[1:]) if system.is_deep else extents

    def nudge(self, name: str, values: Tensor) -> Tensor:
        """Wide enough for a sharp edge to cross some samples, and towards the prior's middle."""
        prior = self.priors[name]
        return torch.where(values > prior.mean, -0.05, 0.05).to(values) * prior.std

    def overview(self, system: System, shapes: Shapes | None = None) -> tuple[Tensor, Tensor]:
        """Offsets (K) that crowd towards the centre, and the profile (N, K, K) at them, by default
        for the `probes` and some shapes from the prior."""
        count = 64 if system.is_deep else 192
        steps = (2 * torch.arange(count) + 1 - count) / count
        offsets = (steps * math.asinh(_field(system) + 4 * system.width)).sinh()
        return offsets, self._around(system, offsets, shapes or self._tried())

    def specks(self, system: System) -> tuple[Tensor, Tensor]:
        """The same for a few shapes, at every half pixel. The `overview` may miss a far speck."""
        most = 1 if is_ours(self.profile) else 48 if system.is_deep else 256  # ours have none
        count = min(2 * math.ceil(_field(system)), most)
        offsets = torch.arange(-count, count) / 2 + 0.25  # a profile may be 0/0 at its centre
        return offsets, self._around(system, offsets, {n: v[-3:] for n, v in self._tried().items()})

    def _around(self, system: System, offsets: Tensor, shapes: Shapes) -> Tensor:
        points = [offsets if side > 1 else torch.zeros(1) for side in system.shape]
        return self._table(system, [p[None] for p in points], shapes)

    def _tried(self) -> Shapes:
        drawn = self.unpack(self.sample(6, np.random.default_rng(0)))
        return {name: torch.cat([own.float(), drawn[name]]) for name, own in self.probes().items()}

    def _table(self, system: System, points: Sequence[Tensor], shapes: Shapes) -> Tensor:
        """The profile (N or 1, *K) at all combinations of `points` (N or 1, K) along the axes."""
        if math.prod(along.shape[1] for along in points) > _MOST_VALUES:
            raise _too_fine()
        ones = [1] * len(points)
        spread = (p.unflatten(1, [*ones[:a], -1, *ones[a + 1 :]]) for a, p in enumerate(points))
        x, y, *z = torch.broadcast_tensors(*spread)[::-1]
        given = {name: values.clone().view(-1, *ones) for name, values in shapes.items()}
        if system.is_deep or self._takes_z:
            given["z"] = z[0] if z else x.new_zeros(())
        try:
            table = torch.as_tensor(self.profile(x, y, **given)).detach()
        except Exception as error:
            called = f"profile({', '.join(['x', 'y', *given])})"
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            raise SettingError(
                "profile", f"failed with {cause}; it is called as {called}"
            ) from error
        full = torch.broadcast_shapes(x.shape, *(values.shape for values in given.values()))
        if table.shape not in (full, x.shape) or table.is_complex():
            problem = f"gave {table.dtype} of shape {tuple(table.shape)}"
            raise SettingError("profile", f"{problem}; give a real value at each of {tuple(full)}")
        table = table.to(x)
        if table.is_cpu and not table.sum().isfinite():  # elsewhere, asking would stall the device
            at = (~table.expand(full).isfinite()).nonzero()[0].unbind()
            where = (f"{n}={v.expand(full)[at]:.3g}" for n, v in ({"x": x, "y": y} | given).items())
            raise SettingError(
                "profile",
                f"is NaN or infinite at {', '.join(where)}; mend it there, or narrow a prior",
            )
        return F.hardshrink(table, 1e-20)  # denormals are slow

    def _sampled(
        self, system: System, lattice: Sequence[Any], offsets: Sequence[Tensor], shapes: Shapes
    ) -> Tensor:
        """Unit-amplitude images (N or 1, *M), at `offsets` (N or 1, M) in pixels along the axes."""
        pairs = zip(lattice, offsets, strict=True)
        points = [at if own is None else at.new_tensor(own[None]) for own, at in pairs]
        table = self._table(system, points, shapes)
        for axis, own in enumerate(lattice):  # each pass takes the first axis, and leaves it last
            table = table.movedim(1, -1)
            if own is not None:
                blur = system.blurs[axis] * system.spacings[axis]
                weights = bell(offsets[axis][:, None] - points[axis][..., None], blur**2)
                weights = F.hardshrink(weights, 1e-8) * ((own[1] - own[0]) / blur / math.tau**0.5)
                table = (table.flatten(1, -2) @ weights).unflatten(1, table.shape[1:-1])
        return table * system.height

    def _images(
        self, system: System, lattice: Sequence[Any], centres: Sequence[Tensor], shapes: Shapes
    ) -> Tensor:
        """Unit-amplitude images (N, H, W), with their `centres` (N) along each axis."""
        sides = (
            side if own is None else len(own)
            for side, own in zip(system.shape, lattice, strict=True)
        )
        size, images = max(1, _VALUES_AT_ONCE // 4 // math.prod(sides)), []
        for block in (slice(start, start + size) for start in range(0, len(centres[0]) or 1, size)):
            offsets = [_offsets(system, axis, at[block]) for axis, at in enumerate(centres)]
            own = {name: _once(values[block]) for name, values in shapes.items()}
            images.append(self._sampled(system, lattice, offsets, own))
        return torch.cat(images)

    def image(
        self,
        system: System,
        x: Tensor,
        y: Tensor,
        amplitude: Tensor,
        width: Any = None,
        **more: Tensor,
    ) -> Tensor:
        centres, shapes = self._centres_and_shapes(system, x=x, y=y, width=width, **more)
        images = self._images(system, _survey(self, system).lattice, centres, shapes)
        return images * amplitude.view(-1, *[1] * len(centres))

    def factor(self, system: System, axis: int, centre: Tensor, width: Tensor) -> Tensor:
        raise NotImplementedError("a profile's terms are found for all axes at once, by `factors`")

    def factors(self, system: System, nodes: Mapping[str, Tensor]) -> list[Tensor]:
        """One table of each shape, at every node's offsets, is split by its singular vectors."""
        reach, lattice, *_ = _survey(self, system)
        offsets = [_offsets(system, a, nodes[n].double()) for a, n in enumerate(system.axes)]
        near, points = [], []
        for axis, along in enumerate(offsets):
            values, order = along.flatten().sort()
            kept = values.abs() <= reach[axis] + 1 + 5 * system.blurs[axis] * system.spacings[axis]
            near.append(order[kept])
            points.append(values[kept])
        shapes = {name: values.double() for name, values in self.shapes(nodes).items()}
        count = max(map(len, shapes.values()), default=1)
        sides = (
            max(len(p), 0 if own is None else len(own))
            for p, own in zip(points, lattice, strict=True)
        )
        room = min(_MOST_TERMS, _MOST_VALUES // (count * sum(at.numel() for at in offsets)))
        terms: list[list[Tensor]] = []
        for block in torch.arange(count).split(max(1, _VALUES_AT_ONCE // math.prod(sides))):
            some = {name: values[block] for name, values in shapes.items()}
            table = partial(self._sampled, system, lattice, shapes=some)
            bases, cores = _compressed(table, points, [max(1, len(at) // 2) for at in offsets])
            for core in cores.expand(len(block), *cores.shape[1:]):
                parts = map(torch.from_numpy, main_terms(core.numpy() + 1e-100, _TERMS_ERROR))
                terms.append([part @ q.T for part, q in zip(parts, bases, strict=True)])
                if len(terms[-1][0]) > room:
                    raise _too_fine()
        factors, most = [], max(len(own[0]) for own in terms)
        for axis, along in enumerate(offsets):
            factor = nodes["x"].new_zeros(count, most, along.numel())
            for row, own in zip(factor, terms, strict=True):
                row[: len(own[axis]), near[axis]] = F.hardshrink(own[axis], 1e-12).to(row)
            factors.append(factor.unflatten(2, along.shape))
        return factors


def _too_fine() -> SettingError:
    return SettingError(
        "profile",
        "has too much fine detail to hold at every place and shape; lower task.cells.*, narrow a "
        "prior, soften its edge, or give task.system.width a blur",
    )


def _field(system: System) -> float:
    """The longest side, in pixels."""
    return max(side * spacing for side, spacing in zip(system.shape, system.spacings, strict=True))


def _offsets(system: System, axis: int, centre: Tensor) -> Tensor:
    """In pixels, (N) → (N, samples). A volume of one slice cuts through the signal's centre."""
    if system.shape[axis] == 1:
        return torch.zeros_like(centre)[:, None]
    return system.offsets(axis, centre) * system.spacings[axis]


def _once(values: Tensor) -> Tensor:
    """One value for all, if they are equal: then one table serves all the images."""
    return values[:1] if values.is_cpu and (values == values[:1]).all() else values


def _compressed(
    table: Callable[[list[Tensor]], Tensor], points: list[Tensor], strides: list[int]
) -> tuple[list[Tensor], Tensor]:
    """Orthonormal functions (points, K) along each axis, and the `table`'s coefficients (N, *K).

    The whole table can be huge. So the fit takes points that are `strides` apart, and those
    between them test it. The strides halve until it passes.
    """

    def at(parts: Sequence[slice]) -> Tensor:
        return table([along[None, part] for along, part in zip(points, parts, strict=True)])

    fitted, bases = [slice(0, None, stride) for stride in strides], []
    for axis in range(len(points)):
        lines = at([*fitted[:axis], slice(None), *fitted[axis + 1 :]]).movedim(1 + axis, 0)
        vectors, values, _ = torch.linalg.svd(lines.flatten(1), full_matrices=False)
        bases.append(vectors[:, values >= 3e-6 * values[0]])
    cores = transformed(
        at(fitted), [q[part].pinverse() for q, part in zip(bases, fitted, strict=True)]
    )
    tested = [slice(stride // 2, None, stride) for stride in strides]
    error = (right := at(tested)) - transformed(
        cores, [q[part] for q, part in zip(bases, tested, strict=True)]
    )
    if max(strides) == 1 or (inner(error, error) <= _TERMS_ERROR**2 * inner(right, right)).all():
        return bases, cores
    return _compressed(table, points, [max(1, stride // 2) for stride in strides])


@lru_cache(maxsize=16)
def _survey(signal: CustomSignal, system: System) -> _Survey:
    offsets, tables = signal.overview(system)
    if not tables.any():
        raise SettingError("profile", "is 0 everywhere; its x and y are offsets in pixels")
    _require_pointwise(signal, system, offsets, tables)
    # It may turn within a slice, and may go on to the next point of the overview.
    seen = _seen(offsets, tables) * (offsets[-1] / offsets[-2]) ** 1.5
    *z, y, x = torch.cat([seen, _seen(*signal.specks(system)) + 0.5]).T
    ends = [*(own.abs().max().item() for own in z), *[y.hypot(x).max().item() + 0.1] * 2]
    sides = zip(system.shape, system.blurs, system.spacings, strict=True)
    reach = [
        min(end, (n + 4 * blur) * spacing)
        for end, (n, blur, spacing) in zip(ends, sides, strict=True)
    ]
    lattice, images = _coarsest_lattice(signal, system, reach)
    # Neighbouring samples of a Gaussian have the correlation exp(−1 / 4σ²).
    images = images.double()[inner(images, images) > 0]
    changes = [images.diff(dim=axis) for axis in image_axes(images)]
    falls = torch.stack([inner(own, own) for own in changes]) / (2 * inner(images, images))
    depth, plane = -0.25 / (-torch.stack([falls[0], falls[-2:].mean(0)]).clamp(1e-5, 0.999)).log1p()
    widths = (plane - system.width**2).clamp(min=0.01).sqrt().tolist() or [0.1]
    least = min(depth.sqrt().tolist(), default=0.1)
    return _Survey(reach, lattice, least, Widths(*np.percentile(widths, [0, 50, 100]).tolist()))


def _seen(offsets: Tensor, tables: Tensor) -> Tensor:
    """The sizes (points, axes) of the offsets at which some shape is not negligible."""
    seen = (tables.abs() > _NEGLIGIBLE * tables.abs().amax(image_axes(tables), True)).any(0)
    return offsets[seen.nonzero()].abs()


def _require_pointwise(
    signal: CustomSignal, system: System, offsets: Tensor, tables: Tensor
) -> None:
    """One value from the overview's flank must be the same when it is asked for alone."""
    size = tables.abs()
    flank = (size - size.max() / 2).abs().where(size > 0, math.inf).argmin()
    shape, *place = torch.unravel_index(flank, tables.shape)
    points = [offsets[at].view(1, 1) * (n > 1) for at, n in zip(place, system.shape, strict=True)]
    alone = signal._table(system, points, {n: v[shape, None] for n, v in signal._tried().items()})
    if (alone - tables.flatten()[flank]).abs() > 1e-3 * size.max():
        raise SettingError(
            "profile",
            "gives a point another value alone than among others; scale it by a formula, not by "
            "its .max() or .sum(), and draw no random numbers in it",
        )


def _coarsest_lattice(
    signal: CustomSignal, system: System, reach: list[float]
) -> tuple[list[Any], Tensor]:
    """The first whose images (N, H, W) of some shapes are those of the finest; and those images."""
    shapes, counts = signal._tried(), []
    for side, blur, spacing, end in zip(
        system.shape, system.blurs, system.spacings, reach, strict=True
    ):
        blurred = side > 1 and blur * spacing >= _LEAST_BLUR
        counts.append(max(16, 1.6 * end / (blur * spacing)) if blurred else 0)
    count = max(map(len, shapes.values()), default=1)
    centres = [torch.full((count,), side // 2 + 0.3) for side in system.shape]

    def refined(factor: float) -> tuple[list[Any], Tensor]:
        sizes = (math.ceil(factor * own) for own in counts)
        each = [
            ((2 * np.arange(n) + 1) / n - 1) * r if n else None
            for n, r in zip(sizes, reach, strict=True)
        ]
        return each, signal._images(system, each, centres, shapes)

    used = [own for own in counts if own]
    room = _FINEST[2 + system.is_deep] / math.prod(used)
    finest, right = refined(most := max(1.5, room ** (1 / (2 + system.is_deep))))
    for factor in 1.5 ** np.arange(math.log(most, 1.5)):
        lattice, images = refined(factor)
        if (inner(images - right, images - right) <= _LATTICE_ERROR**2 * inner(right, right)).all():
            return lattice, images
    return finest, right


class EllipseSignal(CustomSignal):
    """A Gaussian spot that is drawn out along one direction, and keeps its area.

    Its standard deviation is w·√aspect along that direction, w / √aspect across it, and w along z.
    Each argument is a number or a prior.

    Args:
        amplitude: Its peak.
        width: The mean standard deviation w, in pixels.
        location: Its centre, as for `GaussianSignal`.
        aspect: Its length over its breadth.
        angle: Of its length, in degrees from the x axis towards the y axis. It wraps at 180.
    """

    _in_degrees = True

    def __init__(
        self, amplitude: Any, width: Any, location: Any, aspect: Any = 2, angle: Any = 0.0
    ) -> None:
        shape = {"width": width, "aspect": aspect, "angle": angle_of(angle)}
        super().__init__(_ellipse, amplitude, location, **shape)
        for name in ("width", "aspect"):
            if self.parameters[name].bounds[0] <= 0:
                raise SettingError(name, f"is {shape[name]!r}, which reaches 0; keep it positive")


def _ellipse(
    x: Tensor, y: Tensor, z: Tensor, width: Tensor, aspect: Tensor, angle: Tensor
) -> Tensor:
    cos, sin = angle.deg2rad().cos(), angle.deg2rad().sin()
    squared = (x * cos + y * sin).square() / aspect + (y * cos - x * sin).square() * aspect
    return ((squared + z.square()) / (-2 * width.square())).clamp(min=-36).exp()
