"""Volumes in one file (NIfTI, MetaImage, NRRD, DICOM): slices as stored, never reoriented."""

import gzip
import math
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from eroc_lightning.images.dicom.series import dicom_file
from eroc_lightning.images.sources import (
    MILLIMETRES,
    Mapped,
    Source,
    Spacing,
    Unreadable,
    from_array,
    library,
    require_no_key,
    require_small,
)

_READ_VOLUME_WHOLE = 2**28
_NIFTI_UNITS = {1: "m", 2: "mm", 3: "micron"}


def volume(path: Path, key: str | None, axis: int | None) -> Source:
    name = path.name.lower()
    if name.endswith(".dcm"):
        return dicom_file(path, key, axis)
    return (_nifti if name.endswith((".nii", ".nii.gz")) else _through_itk)(path, key, axis)


def _slices(array: Any, key: str | None, axis: int | None, spacing: Spacing) -> Source:
    """From (volumes, z, y, x). `key` picks a volume, and `axis` counts among z, y and x."""
    count = array.shape[0]
    if count == 1:
        require_no_key(key)
    elif key is not None and not (key.isdecimal() and int(key) < count):
        raise Unreadable(f"it has no volume {key}; name one from FILE:0 to FILE:{count - 1}")
    chosen = range(count) if key is None else [int(key)]
    volumes = [from_array(_Volume(array, number), axis or 0, spacing) for number in chosen]
    each, *pixels = volumes[0].shape
    order = f"as stored, along {'zyx'[axis or 0]}"
    if len(volumes) == 1:
        return volumes[0]._replace(order=order)
    return Source(
        (count * each, *pixels),
        lambda i: volumes[i // each].read(i % each),
        f"volume by volume, {order}",
        (),
        volumes[0].spacing,
        lambda i: f"volume {i // each}, slice {i % each}",
        volumes[0].aspect,
        each,
    )


def _measured(source: Source, unit: float | None) -> Source:
    """With no unit, a header still gives the voxels' proportions."""
    return source if unit else source._replace(spacing=None)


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
    unit = MILLIMETRES.get(_NIFTI_UNITS.get(int(header["xyzt_units"]) % 8, ""))
    # Through text, float32's 0.7 becomes 0.7.
    spacing = tuple((unit or 1) * abs(float(str(side))) for side in header["pixdim"][3:0:-1])
    stored = _measured(_slices(array, key, axis, spacing), unit)
    slope, intercept = header.get_slope_inter()
    if slope is None:
        return stored
    return stored._replace(read=lambda i: stored.read(i) * np.float64(slope) + intercept)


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
    spacing = tuple((unit or 1) * side for side in (*reader.GetSpacing(), 1)[2::-1])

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
    if total > _READ_VOLUME_WHOLE and len(size) == 3 and not (axis or is_nrrd):
        require_no_key(key)
        return Source(size[::-1], one_slice, "as stored, along z", aspect=spacing[0] / spacing[2])
    require_small(total)
    return _measured(_slices(pixels().reshape(shape), key, axis, spacing), unit)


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
