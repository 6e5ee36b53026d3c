"""Readers of NumPy, HDF5 and BART files."""

import math
import re
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from eroc_lightning.images.sources import (
    ArrayReader,
    Found,
    Mapped,
    Unreadable,
    choose,
    from_array,
    left_out,
    library,
    require_no_key,
    require_small,
)


@ArrayReader
def npy(path: Path, key: str | None) -> Found:
    require_no_key(key)
    with path.open("rb") as file:
        (shape, fortran, dtype), offset = _npy_header(file), file.tell()
    _require_numbers(dtype)
    return Mapped(path, dtype, offset, shape, "F" if fortran else "C"), []


def _require_numbers(dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise Unreadable("it holds Python objects, which are never unpickled; save a numeric array")


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


@ArrayReader
def npz(path: Path, key: str | None) -> Found:
    name, notes = choose(npz_shapes(path), key)
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as member:
        _require_numbers(_npy_header(member)[2])
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False), notes


def npz_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    """The arrays' shapes from their headers alone, after checking their size."""
    if not zipfile.is_zipfile(path):
        raise Unreadable("it is truncated, or is not an .npz archive; save it with numpy.savez")
    shapes, total = {}, 0
    with zipfile.ZipFile(path) as archive:
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as member:
                shape, _, dtype = _npy_header(member)
            shapes[name.removesuffix(".npy")] = shape
            total += math.prod(shape) * dtype.itemsize
    require_small(total)
    return shapes


@ArrayReader
def hdf5(path: Path, key: str | None) -> Found:
    found = dict(_datasets(library("h5py").File(path, "r")))
    key = key and key.replace("\\", "/").lstrip("/")
    broken = {name: link for name, link in found.items() if not hasattr(link, "shape")}
    arrays = {name: item for name, item in found.items() if name not in broken and item.shape}
    if key is None:  # a dataset with several names is still one
        arrays = {name: item for item, name in {d: n for n, d in reversed(arrays.items())}.items()}
    if key in broken or (broken and not key and all(d.ndim < 3 for d in arrays.values())):
        link = broken[name := key or min(broken)]
        target = getattr(link, "filename", link.path)
        raise Unreadable(f"{name} is a link to {target}, which is missing; restore it")
    name, notes = choose({name: item.shape for name, item in arrays.items()}, key)
    _require_sources(arrays[name])
    notes += left_out("links to missing data", [] if key else broken)
    return arrays[name], notes


def _datasets(group: Any, above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Every name of every dataset, following links. A broken link gives the link itself."""
    h5py = library("h5py")
    for name in group:
        item = group.get(name)
        if item is None:
            yield name, group.get(name, getlink=True)
        elif isinstance(item, h5py.Dataset):
            yield name, item
        elif isinstance(item, h5py.Group) and item not in (group, *above):
            yield from ((f"{name}/{n}", d) for n, d in _datasets(item, (group, *above)))


def _require_sources(dataset: Any) -> None:
    """HDF5 fills in a virtual dataset's missing parts in silence."""
    folder = Path(dataset.file.filename).parent
    for part in dataset.virtual_sources() if dataset.is_virtual else []:
        places = (Path(part.file_name), folder / part.file_name, folder / Path(part.file_name).name)
        if "%" not in part.file_name and not any(place.exists() for place in places):
            raise Unreadable(f"its images lie in {part.file_name}, which is missing; restore it")


def _bart(path: Path, key: str | None) -> Found:
    """A .cfl file of complex values in column order, beside a .hdr file that gives its shape."""
    require_no_key(key)
    header, data = path.with_suffix(".hdr"), path.with_suffix(".cfl")
    for part in (header, data):
        if not part.exists():
            raise Unreadable(f"{part.name} is missing; BART's format needs a .cfl and a .hdr")
    if not (line := re.search(rb"# *Dimensions\s+(\d[\d \t]*)", header.read_bytes())):
        raise Unreadable(f"{header.name} has no line '# Dimensions', so it is not BART's")
    shape = [*map(int, line[1].split()), 1]
    while len(shape) > 2 and shape[-1] == 1:  # BART lists 16 axes
        shape.pop()
    array = Mapped(data, np.dtype("<c8"), 0, tuple(shape), "F")
    if data.stat().st_size > 8 * math.prod(shape):
        raise Unreadable(f"it holds more than the {array.shape} values that {header.name} states")
    return array, []


bart = ArrayReader(_bart, partial(from_array, usual=-1))
