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
_GREY = "grey images (N, H, W), or grey volumes (N, slices, H, W)"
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


Reader = Callable[[Path, str | None, int | None], Source]
"""It takes a file, the NAME in FILE:NAME, and the axis that the user says counts the images."""


def in_volumes(slices: Source, depth: int) -> Source:
    """Each run of `depth` slices as one volume. No run spans two of the stored volumes."""
    own, origin = slices.depth or slices.shape[0], slices.origin
    (each, left), sources = divmod(own, depth), slices.shape[0] // max(own, 1)
    if each == 0:
        raise Unreadable(f"its {own} slices make no volume of {depth}; lower task.volumes")

    def first(index: int) -> int:
        return index // each * own + index % each * depth

    if left:
        note = f"the last {left} of {own} slices fill no volume, and were left out."
        slices = slices.noting(note)
    return slices._replace(
        shape=(sources * each, depth, *slices.shape[1:]),
        read=lambda i: np.stack([slices.read(first(i) + z) for z in range(depth)]),
        origin=origin and (lambda i: origin(first(i))),
    )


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
    """Images, or volumes, along `axis` of anything that slices like an array.

    Axes of length 1 are dropped. Without `axis`, the array is (N, H, W) or (N, slices, H, W); or,
    if the `usual` axis is −1, H × W × N or H × W × slices × N.
    """
    shape, notes = tuple(array.shape), list[str]()
    axes = [a for a, size in enumerate(shape) if size != 1]
    if axis is None and len(axes) in (3, 4):
        axis, notes = axes[usual], _doubts(shape, axes, usual)
    elif len(shape) == 2 and axis in (0, 2):  # one image has no axis that counts
        axis = None
    sides = [a for a in axes if a != axis]
    if len(sides) != (3 if len(axes) == 4 else 2) or (axis or 0) >= len(shape):
        along = "" if axis is None else f", which is no stack along task.axis={axis}"
        raise Unreadable(f"it has shape {shape}{along}; give {_GREY}")
    first = 2 if len(sides) == 3 and usual and axis == axes[-1] else 0  # a volume's slices
    sides.insert(0, sides.pop(first))

    def read(index: int) -> np.ndarray:
        place = (index if a == axis else slice(None) if a in axes else 0 for a in range(len(shape)))
        return np.moveaxis(array[tuple(place)], first, 0)

    source = Source(
        (1 if axis is None else shape[axis], *(shape[a] for a in sides)),
        read,
        "a single image" if axis is None else f"along axis {axis} of {shape}",
        tuple(notes),
        depth=1 if len(shape) == 4 and axis == 0 else None,  # (N, 1, H, W) may be thin volumes
    )
    if not spacing or axis is None:
        return source
    aspect = spacing[axis] / spacing[sides[1]] if all(spacing) else None
    return source._replace(spacing=tuple(spacing[a] for a in sides), aspect=aspect)


def _doubts(shape: tuple[int, ...], axes: list[int], usual: int) -> list[str]:
    """A note if the shape suggests that the `usual` one of these `axes` does not count cases."""
    sizes, count = [shape[a] for a in axes], shape[axes[usual]]
    if len(axes) == 3:
        colour, cases = len(shape) > 3 and shape[1] > 1 and shape[-1] in (3, 4), "images"
        doubtful = sizes[0] != sizes[1] if usual else sizes[0] == sizes[1] != sizes[2]
    else:
        colour, cases = sizes[-1] in (3, 4), f"volumes of {sizes[2 if usual else 1]} slices"
        doubtful = usual != 0 or sizes[2] != sizes[3] or sizes[1] in (3, 4)
    if colour and not usual:
        raise Unreadable(f"its shape {shape} is that of colour; give {_GREY}")
    return [axis_note(shape, f"{count} {cases}", axes[-1 - usual])] if doubtful else []


def axis_note(shape: tuple[int, ...], taken: str, other: int) -> str:
    advice = f"if axis {other} counts them, set task.axis={other}"
    return f"its shape {shape} was read as {taken}; {advice}."


@dataclass(frozen=True)
class ArrayReader:
    """The `Reader` of a format of arrays: `find` one in a file, then `cut` it along an axis."""

    find: Callable[[Path, str | None], Found]
    cut: Callable[[Any, int | None], Source] = from_array

    def __call__(self, path: Path, key: str | None, axis: int | None) -> Source:
        array, notes = self.find(path, key)
        return self.cut(array, axis).noting(*notes)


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
