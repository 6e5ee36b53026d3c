"""The reader of MATLAB files, whose images may lie inside structs and cell arrays."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from eroc_lightning.images.sources import (
    MAX_WHOLE_BYTES,
    ArrayReader,
    Found,
    Source,
    axis_note,
    choose,
    from_array,
    joined,
    left_out,
    library,
    require_length,
    require_no_axis,
    require_small,
)

_COMPRESSED = 15


class _Reversed:
    """MATLAB 7.3 stores its axes in reverse order."""

    def __init__(self, dataset: Any) -> None:
        self.dataset, self.shape = dataset, dataset.shape[::-1]

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        return self.dataset[index[::-1]].T


class _Cells:
    """Images of one size, each in a cell, as an array H × W × N."""

    def __init__(self, name: str, images: list[Any]) -> None:
        self.name, self.images, self.shape = name, images, (*images[0].shape, len(images))

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        if isinstance(index[2], slice):
            return np.stack([joined(image[index[:2]]) for image in self.images[index[2]]], -1)
        return self.images[index[2]][index[:2]]


def _find(path: Path, key: str | None) -> Found:
    """FILE:data.images names a field, and FILE:data.2 a cell."""
    from scipy.io.matlab import matfile_version

    key = key and key.strip("/").replace("/", ".")
    version = matfile_version(str(path))[0]
    if version == 2:
        variables = _from_hdf5(library("h5py").File(path, "r"))
    else:
        variables = _load(path, key, version)
    arrays = dict(pair for name, node in variables.items() for pair in _arrays(name, node))
    plain = {name: a for name, a in arrays.items() if a is variables.get(name)}
    if key is None and any(len(array.shape) >= 3 for array in plain.values()):
        passed, arrays = [n for n in arrays if n not in plain and len(arrays[n].shape) > 2], plain
    else:
        passed = []
        if inside := {n: a for n, a in arrays.items() if n.startswith(f"{key}.")}:
            key, arrays = None, inside
    name, notes = choose({name: array.shape for name, array in arrays.items()}, key)
    return arrays[name], notes + left_out("stacks inside structs and cells", passed)


def _cut(array: Any, axis: int | None) -> Source:
    """Stacks are usually H × W × N, but one may look more like N × H × W."""
    if isinstance(array, _Cells):
        require_no_axis(None if axis == 2 else axis)
        return from_array(array, 2)._replace(order=f"by the elements of {array.name}")
    shape, axes = array.shape, [a for a, size in enumerate(array.shape) if size != 1]
    if axis is None and len(axes) == 3:
        n, h, w = (shape[a] for a in axes)
        with_channel = len(shape) == 4 and (shape[1] == 1 or (shape[3] == 1 and not n == h != w))
        if n != h == w or with_channel:
            return from_array(array, axes[0]).noting(axis_note(shape, f"{n} images", axes[-1]))
    return from_array(array, axis, usual=-1)


matlab = ArrayReader(_find, _cut)


def _arrays(name: str, node: Any) -> Iterator[tuple[str, Any]]:
    """The numeric arrays in a tree of dictionaries (structs) and lists (cells)."""
    if isinstance(node, dict):
        for field, value in node.items():
            yield from _arrays(f"{name}.{field}", value)
    elif isinstance(node, list):
        shapes = {getattr(item, "shape", ()) for item in node}
        if len(shapes) == 1 and len(shape := shapes.pop()) == 2 and min(shape) > 1:
            yield name, _Cells(name, node)
        else:
            yield from _arrays(name, dict(enumerate(node, 1)))
    elif node is not None:
        yield name, node


def _load(path: Path, key: str | None, version: int) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    sizes = _unpacked_sizes(path) if version == 1 else None
    listed = whosmat(str(path))
    names = [name for name, _, _ in listed]
    stacks = [n for n, shape, kind in listed if len(shape) > 2 and kind not in ("cell", "struct")]
    if (named := (key or "").partition(".")[0]) in names:
        wanted = [named]
    elif len(stacks) > 1:  # refuse from the headers
        wanted = [choose({name: shape for name, shape, _ in listed}, key)[0]]
    else:
        wanted = names
    if sizes:
        needed = {name: size for name, size in zip(names, sizes, strict=False) if name in wanted}
        if stacks and sum(needed.values()) > MAX_WHOLE_BYTES and named not in names:
            wanted = stacks
        require_small(sum(needed[name] for name in wanted))
    content = loadmat(str(path), variable_names=wanted)
    return {name: _from_scipy(content[name]) for name in wanted if name[:2] != "__"}


def _unpacked_sizes(path: Path) -> list[int]:
    """The bytes of each variable, from its tag, since a struct's shape says nothing of them."""
    sizes = []
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(128)[126:] == b"IM" else ">II")
        while len(start := file.read(tag.size)) == tag.size:
            kind, size = tag.unpack(start)
            require_length(path, end := file.tell() + size)
            if kind == _COMPRESSED:
                size = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))[1]
            sizes.append(size)
            file.seek(end)
    return sizes


def _from_scipy(value: Any) -> Any:
    if type(value) is not np.ndarray or value.dtype.kind in "SU":
        return None  # text, sparse matrices, objects and functions
    if not value.dtype.hasobject:
        return value
    elements = value.ravel("F")  # as MATLAB counts them
    if value.dtype.names:
        fields = {field: list(map(_from_scipy, elements[field])) for field in value.dtype.names}
        return {field: items[0] if len(items) == 1 else items for field, items in fields.items()}
    return list(map(_from_scipy, elements))


def _from_hdf5(item: Any) -> Any:
    h5py = library("h5py")
    if isinstance(item, h5py.Group):
        return {name: _from_hdf5(item.get(name)) for name in item if not name.startswith("#")}
    if item is None or item.attrs.get("MATLAB_class") == b"char" or "MATLAB_empty" in item.attrs:
        return None
    if h5py.check_ref_dtype(item.dtype):
        return [_from_hdf5(item.file[reference]) for reference in item[()].flat]
    return _Reversed(item)
