"""Readers of array files: NumPy, HDF5 and MATLAB. Each gives a Source of images."""

import importlib
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eroc_lightning.progress import notify

MAX_WHOLE_BYTES = 2**31
"""The limit for formats that can only be read whole: .npz, .mat before 7.3, compressed volumes."""


class Source(NamedTuple):
    """A stack's shape (N, H, W), and a way to read one image."""

    shape: tuple[int, ...]
    read: Callable[[int], np.ndarray]


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ValueError(f"it needs {name}; install eroc_lightning's images extra") from None


def require_small(size: int) -> None:
    if size > MAX_WHOLE_BYTES:
        raise ValueError(
            f"it unpacks to {size / 2**30:.1f} GB, over the limit of {MAX_WHOLE_BYTES >> 30} GB "
            "for "
            "a file that is read whole; save it as .npy or HDF5"
        )


def _choose(shapes: dict[str, tuple[int, ...]], key: str | None) -> str:
    """The array named `key`, or else the only stack."""
    stacks = [name for name, shape in shapes.items() if len(shape) >= 3] or list(shapes)
    if key in shapes or (key is None and len(stacks) == 1):
        return key or stacks[0]
    raise ValueError(f"it holds {', '.join(shapes) or 'no array'}; name one as FILE:NAME")


def from_array(array: Any, axis: int | None) -> Source:
    """Images along `axis`, by default the first, of anything that slices like an array."""
    shape = tuple(array.shape)
    if len(shape) == 4 and 1 in (shape[1], shape[3]):
        pixels = shape[2:] if shape[1] == 1 else shape[1:3]
        return Source((shape[0], *pixels), lambda i: array[i].reshape(pixels))
    if len(shape) != 3:
        return Source((1, *shape) if len(shape) == 2 else shape, lambda i: array[()])
    if axis is None and shape[0] == shape[1] != shape[2]:
        notify(
            f"Reading {shape} as {shape[0]} images; if the last axis counts them, set task.axis=2."
        )
    along = axis or 0
    rest = shape[:along] + shape[along + 1 :]
    return Source((shape[along], *rest), lambda i: array[(slice(None),) * along + (i,)])


def npy(path: Path, key: str | None, axis: int | None) -> Source:
    class Mapped:
        shape = np.lib.format.open_memmap(path, mode="r").shape

        def __getitem__(self, index: Any) -> np.ndarray:
            return np.array(np.lib.format.open_memmap(path, mode="r")[index])

    return from_array(Mapped(), axis)


def npz_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    """The arrays' shapes from their headers alone, after checking their size."""
    shapes, total = {}, 0
    with zipfile.ZipFile(path) as archive:
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as member:
                old = np.lib.format.read_magic(member) == (1, 0)
                read = (
                    np.lib.format.read_array_header_1_0
                    if old
                    else np.lib.format.read_array_header_2_0
                )
                shape, _, dtype = read(member)
            shapes[name.removesuffix(".npy")], total = (
                shape,
                total + math.prod(shape) * dtype.itemsize,
            )
    require_small(total)
    return shapes


def npz(path: Path, key: str | None, axis: int | None) -> Source:
    name = _choose(npz_shapes(path), key)
    with np.load(path, allow_pickle=False) as archive:
        return from_array(archive[name], axis)


def _dataset(path: Path, key: str | None) -> Any:
    h5py, shapes = library("h5py"), {}
    file = h5py.File(path, "r")
    file.visititems(
        lambda n, item: shapes.update({n: item.shape} if isinstance(item, h5py.Dataset) else {})
    )
    return file[_choose(shapes, key and key.lstrip("/"))]


def hdf5(path: Path, key: str | None, axis: int | None) -> Source:
    return from_array(_dataset(path, key), axis)


def matlab(path: Path, key: str | None, axis: int | None) -> Source:
    """MATLAB stacks are usually H × W × N; one whose last two sides alone agree is N × H × W."""
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import matfile_version

    array: Any
    if matfile_version(str(path))[0] == 2:
        array = _Reversed(_dataset(path, key))
    else:
        shapes = {name: shape for name, shape, _ in whosmat(str(path))}
        name = _choose(shapes, key)
        require_small(8 * math.prod(shapes[name]))
        array = loadmat(str(path), variable_names=[name])[name]
    if axis is None and len(shape := array.shape) == 3:
        axis = 0 if shape[0] != shape[1] == shape[2] else 2
        if shape[0] != shape[1] != shape[2]:
            notify(
                f"Reading {path.name} as {shape[2]} images; if the first axis counts them, set "
                "task.axis=0."
            )
    return from_array(array, axis)


class _Reversed:
    """MATLAB 7.3 stores its axes in reverse order."""

    def __init__(self, dataset: Any) -> None:
        self.dataset, self.shape = dataset, dataset.shape[::-1]

    def __getitem__(self, index: Any) -> np.ndarray:
        index = index if isinstance(index, tuple) else (index,)
        return self.dataset[(..., *index[::-1])].T


def reason(error: Exception) -> str:
    """The last line of a library's complaint, which is the one that names the cause."""
    return (str(error).strip().splitlines() or [type(error).__name__])[-1]
