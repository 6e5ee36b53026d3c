"""Volumes in one file (NIfTI, MetaImage, NRRD): cut into slices, never reoriented."""

import gzip
import math
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eroc_lightning.images.sources import (
    MILLIMETRES,
    Mapped,
    Source,
    Unreadable,
    from_array,
    library,
    require_no_key,
    require_small,
)

_READ_VOLUME_WHOLE = 2**28
_NIFTI_UNITS = {1: "m", 2: "mm", 3: "micron"}
_STORED = ("last", "middle", "first")  # z, y and x, as a header lists them


def volume(path: Path, key: str | None, axis: int | None) -> Source:
    is_nifti = path.name.lower().endswith((".nii", ".nii.gz"))
    return (_nifti if is_nifti else _through_itk)(path, key, axis)


class _Voxels(NamedTuple):
    """What a header says of the stored axes (z, y, x).

    `spacing` is in units of `unit` mm, if that is known. `upright` is the axis that runs from head
    to foot, and `sliced` the one along which the scanner took its slices, if it is stated.
    """

    spacing: tuple[float, ...]
    unit: float | None
    upright: int
    sliced: int | None = None

    def slice_axis(self, shape: tuple[int, ...]) -> int | None:
        """The stated one; or else the one that leaves square pixels, or is far the coarsest."""
        if 1 in shape:
            return shape.index(1)
        if self.sliced is not None or not all(side > 0 for side in self.spacing):
            return self.sliced
        for axis, own in enumerate(self.spacing):
            fine, coarse = sorted(self.spacing[:axis] + self.spacing[axis + 1 :])
            square = math.isclose(fine, coarse, rel_tol=1e-3)
            if own >= 2 * coarse or (square and not math.isclose(own, coarse, rel_tol=0.01)):
                return axis
        return None

    def choose_axis(self, shape: tuple[int, ...], given: int | None) -> tuple[int, list[str]]:
        """The axis to cut along, with a note if the user may have expected another."""
        if given is not None:
            return given, []
        if axis := self.slice_axis(shape):
            sides = " × ".join(f"{side:g}" for side in self.spacing)
            return axis, [
                f"its header puts the slices along its {_STORED[axis]} axis, with voxels of {sides}"
                f" in (z, y, x), so it was read with task.axis={axis}; task.axis=0 takes the last."
            ]
        if axis is None and self.upright:
            return 0, [
                "its header does not show which axis holds the slices, so it was cut along the "
                f"last; for slices from head to foot, set task.axis={self.upright}."
            ]
        return 0, []


def _upright(directions: Any) -> int:
    """From a matrix whose columns are the directions of x, y and z, with height in its last row."""
    if min(directions.shape) < 3:
        return 0
    cosines = directions[2, :3] / np.linalg.norm(directions[:3, :3], axis=0)
    return int(np.nan_to_num(np.abs(cosines[::-1])).argmax())


def _slices(array: Any, key: str | None, axis: int | None, voxels: _Voxels) -> Source:
    """From (volumes, z, y, x). `key` picks a volume, and `axis` counts among z, y and x."""
    count = array.shape[0]
    if count == 1:
        require_no_key(key)
    elif key is not None and not (key.isdecimal() and int(key) < count):
        raise Unreadable(f"it has no volume {key}; name one from FILE:0 to FILE:{count - 1}")
    axis, notes = voxels.choose_axis(array.shape[1:], axis)
    # With no unit, a header still gives the voxels' proportions.
    spacing = [(voxels.unit or 1) * side for side in voxels.spacing]
    chosen = range(count) if key is None else [int(key)]
    volumes = [from_array(_Volume(array, number), axis, spacing) for number in chosen]
    source = volumes[0]._replace(order=f"as stored, along {'zyx'[axis]}").noting(*notes)
    if not voxels.unit:
        source = source._replace(spacing=None)
    if len(volumes) == 1:
        return source
    each, *pixels = source.shape
    return source._replace(
        shape=(count * each, *pixels),
        read=lambda i: volumes[i // each].read(i % each),
        order=f"volume by volume, {source.order}",
        origin=lambda i: f"volume {i // each}, slice {i % each}",
        depth=each,
    )


class _Volume:
    def __init__(self, array: Any, number: int) -> None:
        self.array, self.number, self.shape = array, number, array.shape[1:]

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        return self.array[(self.number, *index)]


def _four_axes(size: tuple[int, ...]) -> tuple[int, ...]:
    """(volumes, z, y, x) from a header's (x, y, ...)."""
    if math.prod(size[4:]) != 1:
        raise Unreadable(f"its size {size} is that of vector pixels; give grey images")
    return (*size, 1, 1, 1)[3::-1]


def _nifti(path: Path, key: str | None, axis: int | None) -> Source:
    """Only the header is nibabel's to read: loading an image can fail on its affine."""
    nibabel, packed = library("nibabel"), path.suffix.lower() == ".gz"
    with gzip.open(path) if packed else path.open("rb") as file:
        start = file.read(nibabel.Nifti2Header.sizeof_hdr)
        kinds = (nibabel.Nifti2Header, nibabel.Nifti1Header)
        kind = next((kind for kind in kinds if kind.may_contain_header(start)), None)
        if kind is None:
            raise Unreadable("it has no NIfTI header; check its format")
        header = kind(start[: kind.sizeof_hdr], check=False)
        shape, dtype = _four_axes(header.get_data_shape()), header.get_data_dtype()
        if dtype.names:
            raise Unreadable("it has colour pixels; give grey images")
        offset = max(header.get_data_offset(), kind.single_vox_offset)
        array: Any
        if packed:  # unpacked once, since gzip cannot jump to a slice
            require_small(size := math.prod(shape) * dtype.itemsize)
            file.seek(offset)
            if len(content := file.read(size)) < size:
                raise EOFError
            file.read(1)  # reaching the end verifies the checksum
            array = np.frombuffer(content, dtype).reshape(shape)
        else:
            array = Mapped(path, dtype, offset, shape)
    stored = _slices(array, key, axis, _nifti_voxels(header))
    slope, intercept = header.get_slope_inter()
    if slope is None:
        return stored
    return stored._replace(read=lambda i: stored.read(i) * np.float64(slope) + intercept)


def _nifti_voxels(header: Any) -> _Voxels:
    # Through text, float32's 0.7 becomes 0.7.
    spacing = tuple(abs(float(str(side))) for side in header["pixdim"][3:0:-1])
    unit = MILLIMETRES.get(_NIFTI_UNITS.get(int(header["xyzt_units"]) % 8, ""))
    upright, sliced = 0, header.get_dim_info()[2]
    with suppress(Exception):  # the pixels can be read without an orientation
        upright = _upright(header.get_best_affine())
    return _Voxels(spacing, unit, upright, None if sliced is None else 2 - sliced)


def _through_itk(path: Path, key: str | None, axis: int | None) -> Source:
    """MetaImage and NRRD."""
    itk, is_nrrd = library("SimpleITK"), path.suffix.lower() in (".nrrd", ".nhdr")
    itk.ProcessObject.SetGlobalWarningDisplay(False)
    reader = itk.ImageFileReader()
    reader.SetImageIO("NrrdImageIO" if is_nrrd else "MetaImageIO")
    reader.SetFileName(str(path))
    try:
        with _without_stderr():
            reader.ReadImageInformation()
    except RuntimeError:
        raise Unreadable("its header is damaged, or names a missing data file") from None
    if reader.GetNumberOfComponents() != 1:
        raise Unreadable("it has colour or vector pixels; give grey images")
    size, shape = reader.GetSize(), _four_axes(reader.GetSize())
    unit = _nrrd_unit(path) if is_nrrd else None  # a MetaImage header names no unit
    directions = np.reshape(reader.GetDirection(), (len(size), -1))
    voxels = _Voxels((*reader.GetSpacing(), 1)[2::-1], unit, _upright(directions))

    def pixels() -> np.ndarray:
        try:
            with _without_stderr():
                return itk.GetArrayFromImage(reader.Execute())
        except RuntimeError:
            raise Unreadable(
                "its pixel data are missing, truncated or damaged; check the files that its header "
                "names"
            ) from None

    def one_slice(index: int) -> np.ndarray:
        reader.SetExtractIndex([0, 0, index])
        reader.SetExtractSize([*size[:2], 1])
        return pixels()[0]

    total = math.prod(size) * itk.GetArrayFromImage(itk.Image([1, 1], reader.GetPixelID())).itemsize
    along, notes = voxels.choose_axis(shape[1:], axis)
    if total > _READ_VOLUME_WHOLE and len(size) == 3 and not (along or is_nrrd):
        require_no_key(key)
        aspect = voxels.spacing[0] / voxels.spacing[2]
        return Source(size[::-1], one_slice, "as stored, along z", tuple(notes), aspect=aspect)
    require_small(total)
    return _slices(pixels().reshape(shape), key, axis, voxels)


@contextmanager
def _without_stderr() -> Iterator[None]:
    """ITK's MetaImage code prints its complaints from C++, past Python's own streams."""
    with ExitStack() as restore, open(os.devnull, "wb") as sink:
        with suppress(OSError):  # a windowed program has no standard error
            restore.callback(os.close, saved := os.dup(2))
            restore.callback(os.dup2, saved, 2)
            os.dup2(sink.fileno(), 2)
        yield


def _nrrd_unit(path: Path) -> float | None:
    with path.open("rb") as file:
        header = re.split(rb"\r?\n\r?\n", file.read(2**16))[0].decode(errors="replace")
    line = re.search(r"^(space )?units:(.*)", header, re.MULTILINE)
    units = set(re.findall(r'"([^"]*)"', line[2])[:3]) if line else set()
    return MILLIMETRES.get(units.pop()) if len(units) == 1 else None
