"""What every reader of images returns, and the rules that the readers share."""

import importlib
import logging
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

MAX_WHOLE_BYTES = 2**31
"""The limit for formats that can only be read whole: .npz, .mat before 7.3, compressed volumes."""
Spacing = tuple[float, ...] | None
MILLIMETRES = {"m": 1e3, "meter": 1e3, "cm": 10.0, "mm": 1.0, "nm": 1e-6} | dict.fromkeys(
    ("micron", "microns", "um", "µm", "\\u00B5m"), 1e-3
)
_ROUNDING = 1e-6
_LOGGERS = ("pydicom", "tifffile", "imagecodecs", "nibabel", "PIL", "h5py")
Found = tuple[Any, list[str]]
"""Anything that slices like an array, with its axes as they were saved, and notes on it."""


class Source(NamedTuple):
    """A stack's shape (N, H, W), and a way to read one image.

    `order` says how the images are ordered, and `origin` where one of them comes from. `spacing`
    is that of rows and columns in mm. Each of `notes` is a sentence to follow the file's name.

    `aspect` is the distance between slices over a pixel's width. Where the images are the slices
    of several volumes, each has `depth` of them. Volumes that are the cases have the shape
    (N, slices, H, W), or else are `by_volume`: given as slices, for `in_volumes` to join.
    """

    shape: tuple[int, ...]
    read: Callable[[int], np.ndarray]
    order: str = "as stored"
    notes: tuple[str, ...] = ()
    spacing: Spacing = None
    origin: Callable[[int], str] | None = None
    aspect: float | None = None
    depth: int | None = None
    by_volume: bool = False

    def noting(self, *notes: str) -> "Source":
        return self._replace(notes=(*notes, *self.notes))


def in_volumes(slices: Source, depth: int) -> Source:
    """Each run of `depth` slices as one volume. No run spans two of the stored volumes."""
    own, origin = slices.depth or slices.shape[0], slices.origin
    (each, left), sources = divmod(own, depth), slices.shape[0] // max(own, 1)
    if each == 0:
        raise Unreadable(f"its {own} slices make no volume of {depth}; lower task.volumes")

    def first(index: int) -> int:
        return index // each * own + index % each * depth

    note = f"the last {left} of {own} slices fill no volume, and were left out."
    return slices._replace(
        shape=(sources * each, depth, *slices.shape[1:]),
        read=lambda i: np.stack([slices.read(first(i) + z) for z in range(depth)]),
        origin=origin and (lambda i: origin(first(i))),
    ).noting(*[note] * (left > 0))


def shared_voxels(sources: Iterable[Source]) -> tuple[Spacing, float | None, list[str]]:
    """The `spacing` and `aspect` of several volumes, or a note that they have none in common."""
    (spacing, aspect), *others = ((source.spacing, source.aspect) for source in sources)

    def sizes(spacing: Spacing, aspect: float | None) -> list[float]:
        return [*(spacing or (0, 0)), aspect or 0]

    if all(np.allclose(sizes(*other), sizes(spacing, aspect), rtol=0.01) for other in others):
        return spacing, aspect, []
    note = (
        "its volumes differ in the size of their voxels, which were all taken as alike; resample "
        "them, or set task.system.pixel_size and .slice_spacing."
    )
    return None, None, [note]


class Unreadable(ValueError):
    """A reader's own refusal, which names the cause."""


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise Unreadable(f"it needs {name}; install eroc_lightning's images extra") from None


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back libraries' warnings and logs. A reader says what matters in notes of its own."""
    loggers = {log: log.propagate for log in map(logging.getLogger, _LOGGERS)}
    sink = logging.NullHandler()  # a record that finds no handler is printed
    for log in loggers:
        log.propagate = False
        log.addHandler(sink)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for log, propagated in loggers.items():
            log.propagate = propagated
            log.removeHandler(sink)


def reason(error: Exception) -> str:
    """The last line of a library's complaint, which is the one that names the cause."""
    if isinstance(error, EOFError):
        return "it is truncated; copy it again"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return (str(error).strip().splitlines() or [type(error).__name__])[-1].strip()


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Say which of a folder's files is at fault."""
    try:
        yield
    except Exception as error:
        raise Unreadable(f"{name}: {reason(error)}") from None


def require_small(size: int) -> None:
    if size > MAX_WHOLE_BYTES:
        raise Unreadable(
            f"it unpacks to {size / 2**30:.1f} GB, over the limit of {MAX_WHOLE_BYTES >> 30} GB "
            "for a file that is read whole; save it as .npy or HDF5"
        )


def require_length(path: Path, size: int) -> None:
    if (found := path.stat().st_size) < size:
        raise Unreadable(f"it is truncated, with {found:,} of {size:,} bytes; copy it again")


def require_no_key(key: str | None) -> None:
    if key is not None:
        raise Unreadable(f"it has no parts to choose from; remove :{key}")


def require_no_axis(axis: int | None) -> None:
    if axis:
        raise Unreadable(f"its images are separate, so task.axis={axis} cannot apply; remove it")


def same_shape(shapes: Mapping[str, tuple[int, ...]], remedy: str) -> tuple[int, ...]:
    first, shape = next(iter(shapes.items()))
    for name, other in shapes.items():
        if other != shape:
            raise Unreadable(
                f"its images have mixed shapes: {first} is {shape} and {name} is {other}; {remedy}"
            )
    return shape


def by_numbers(name: object) -> list[Any]:
    """A key that sorts IM2 before IM10."""
    return [int(p) if i % 2 else p for i, p in enumerate(re.split(r"(\d+)", str(name)))]


def some(names: Iterable[object], most: int = 3) -> str:
    listed = list(dict.fromkeys(map(str, names)))
    rest = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + rest


def left_out(what: str, names: Iterable[object]) -> list[str]:
    """A note on these, if there are any."""
    return [f"left out {what}: {listed}."] if (listed := some(names)) else []


def choose(shapes: dict[str, tuple[int, ...]], key: str | None) -> tuple[str, list[str]]:
    """The array named `key`, or else the only stack, with a note on the images that it passes."""
    if key in shapes:
        return key, []
    if not shapes:
        raise Unreadable("it holds no array of numbers; save the images as one")
    if key is not None:
        raise Unreadable(f"it has no array {key}; name one of {some(shapes, 8)} as FILE:NAME")
    images = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) > 1]
    stacks = [name for name in shapes if len(shapes[name]) >= 3] or images or list(shapes)
    if len(stacks) > 1:
        raise Unreadable(f"it holds {some(stacks, 8)}; name one as FILE:NAME")
    return stacks[0], left_out(f"arrays other than {stacks[0]}", sorted({*images} - {*stacks}))


def grey(image: np.ndarray) -> np.ndarray:
    """(H, W) from (H, W, samples), if a grey image was merely saved with RGB or alpha."""
    if image.ndim == 2:
        return image
    colours = image[..., : 3 if image.shape[2] > 2 else 1]
    opaque = np.iinfo(image.dtype).max if image.dtype.kind == "u" else 1
    if (colours != image[..., :1]).any() or (image[..., colours.shape[2] :] != opaque).any():
        raise Unreadable("it has colour or transparent pixels; give grey images")
    return image[..., 0]


def joined(values: np.ndarray) -> np.ndarray:
    """Complex numbers from the pairs of fields in which MATLAB and ISMRMRD store them."""
    fields = {name.lower(): name for name in values.dtype.names or ()}
    for parts in (("real", "imag"), ("re", "im"), ("r", "i")):
        if set(fields) == set(parts):
            return values[fields[parts[0]]] + 1j * values[fields[parts[1]]]
    return values


def real(values: np.ndarray) -> np.ndarray:
    """Real numbers that were saved as complex ones, as BART saves all. Others are refused."""
    if values.dtype.kind != "c":
        return values
    if not np.abs(values.imag).max() <= _ROUNDING * np.abs(values.real).max():
        raise Unreadable("it has an imaginary part; save real numbers, such as the magnitude")
    return values.real


def from_array(
    array: Any, axis: int | None, spacing: Sequence[float] | None = None, usual: int = 0
) -> Source:
    """Images along `axis` of anything that slices like an array. Axes of length 1 are dropped.

    Without `axis`, the first of three axes counts the images, or the last if `usual` is −1. An
    array of four axes holds volumes.
    """
    shape, notes = tuple(array.shape), []
    axes = [a for a, size in enumerate(shape) if size != 1]
    sizes = [shape[a] for a in axes]
    if len(axes) == 4:
        return _of_volumes(array, axes, axis, usual)
    if axis is None and len(axes) == 3:
        if usual == 0 and len(shape) > 3 and shape[1] > 1 and shape[-1] in (3, 4):
            raise Unreadable(f"its shape {shape} is that of colour; give grey images (N, H, W)")
        axis, other = axes[usual], axes[-1 - usual]
        if (sizes[0] == sizes[1] != sizes[2]) if usual == 0 else sizes[0] != sizes[1]:
            notes.append(
                f"its shape {shape} was read as {shape[axis]} images; if axis {other} counts "
                f"them, set task.axis={other}."
            )
    elif len(shape) == 2 and axis in (0, 2):  # one image has no axis that counts
        axis = None
    sides = [a for a in axes if a != axis]
    if len(sides) != 2 or (axis or 0) >= len(shape):
        along = "" if axis is None else f", which is no stack along task.axis={axis}"
        raise Unreadable(f"it has shape {shape}{along}; give grey images (N, H, W)")

    def read(index: int) -> np.ndarray:
        place = (
            index if a == axis else slice(None) if a in sides else 0 for a in range(len(shape))
        )
        return array[tuple(place)]

    return Source(
        (1 if axis is None else shape[axis], *(shape[a] for a in sides)),
        read,
        "a single image" if axis is None else f"along axis {axis} of {shape}",
        tuple(notes),
        tuple(spacing[a] for a in sides) if spacing else None,
        aspect=spacing[axis] / spacing[sides[1]]
        if spacing and axis is not None and all(spacing)
        else None,
        depth=1 if len(shape) == 4 and axis == 0 else None,
    )


def _of_volumes(array: Any, axes: list[int], axis: int | None, usual: int) -> Source:
    """(N, slices, H, W), or H × W × slices × N where the last axis is the `usual` one to count."""
    shape, guessed = tuple(array.shape), axis is None
    if guessed and usual == 0 and shape[axes[-1]] in (3, 4):
        raise Unreadable(
            f"its shape {shape} is that of colour; give grey images (N, H, W), or grey volumes "
            "(N, slices, H, W)"
        )
    axis = axes[usual] if axis is None else axis
    if axis not in axes:
        raise Unreadable(f"it has shape {shape}, which holds no volumes along task.axis={axis}")
    slices_axis = 2 if usual and axis == axes[-1] else 0
    sides = [shape[a] for a in axes if a != axis]
    sides.insert(0, sides.pop(slices_axis))

    def read(index: int) -> np.ndarray:
        place = (index if a == axis else slice(None) if a in axes else 0 for a in range(len(shape)))
        return np.moveaxis(array[tuple(place)], slices_axis, 0)

    other = axes[-1 - usual]
    note = (
        f"its shape {shape} was read as {shape[axis]} volumes of {sides[0]} slices; if axis "
        f"{other} counts them, set task.axis={other}."
    )
    doubtful = guessed and (usual != 0 or sides[1] != sides[2] or sides[0] in (3, 4))
    return Source((shape[axis], *sides), read, f"along axis {axis} of {shape}", (note,) * doubtful)


@dataclass
class Mapped:
    """Raw values in a file, mapped anew for each read so that pages never pile up in memory."""

    path: Path
    dtype: np.dtype
    offset: int
    shape: tuple[int, ...]
    order: Any = "C"

    def __post_init__(self) -> None:
        require_length(self.path, self.offset + math.prod(self.shape) * self.dtype.itemsize)

    def __getitem__(self, index: Any) -> np.ndarray:
        mapped = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)
        return np.array(mapped[index])
