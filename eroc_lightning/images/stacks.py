"""Image stacks in any supported format, behind one lazy interface."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from eroc_lightning.errors import InputError, SettingError, require_choice, require_count
from eroc_lightning.images import folders
from eroc_lightning.images.dicom.headers import is_dicom
from eroc_lightning.images.dicom.series import dicom_file
from eroc_lightning.images.formats import READERS, named_for
from eroc_lightning.images.sources import (
    ArrayReader,
    Reader,
    Source,
    Spacing,
    Unreadable,
    in_volumes,
    joined,
    quietly,
    real,
    reason,
    require_small,
)
from eroc_lightning.images.volumes import volume
from eroc_lightning.progress import notify

Volumes = bool | int | None
MAX_IMAGE_PIXELS = 8192 * 8192
MAX_STACK_PIXELS = 2**36
_KEEP_IN_MEMORY_PIXELS = 2**25


def open_stack(
    path: str | Path,
    roi: Sequence[int] | None = None,
    axis: int | None = None,
    volumes: Volumes = None,
) -> "ImageStack":
    """Open a file or a folder of images, and print what was assumed or left out.

    Args:
        path: A file, a folder, or FILE:NAME for one array of several. NumPy, MATLAB, HDF5, BART,
            TIFF, PNG, DICOM, NIfTI, MetaImage and NRRD are read.
        roi: The region to keep, in pixels: (x, y, width, height). In volumes it may be (x, y, z,
            width, height, depth).
        axis: The axis that counts the images, from 0, if the format or the header misleads.
        volumes: What a case is. True takes each volume whole, a number takes each run of that many
            slices, and False takes slices. By default a case is a slice, except in a 4-D array, a
            folder of volume files, or a folder of many similar DICOM series.

    Returns:
        A stack (N, H, W) or (N, slices, H, W), which is indexed like an array and read as needed.
        It has `notes`, its `order` in words, and its `pixel_size` in mm if the file states one.
    """
    stack = ImageStack(*locate(path), axis, roi, volumes)
    for note in stack.notes:
        notify(note)
    return stack


def locate(path: str | Path) -> tuple[Path, str | None]:
    """Split FILE:NAME, as text: a Windows path would turn the slashes of NAME around."""
    text = os.fspath(path)
    drive = re.match(r"(\\\\[?.]\\)?[A-Za-z]:[\\/]", text)
    colons = [i for i in range(drive.end() if drive else 1, len(text)) if text[i] == ":"]
    for end in (len(text), *reversed(colons)):
        if os.path.exists(file := Path(text[:end]).expanduser()):
            return file, text[end + 1 :] or None
    if os.path.exists(file := Path(f"{text}.cfl").expanduser()):  # as BART names its files
        return file, None
    raise InputError(f"{text} does not exist; check the path")


def reader_for(path: Path) -> Reader:
    if path.is_dir():
        return folders.folder
    for reader in READERS:
        if named_for(reader, [path.name]):
            return reader
    if path.name.upper() == "DICOMDIR":
        raise InputError(f"{path} is only an index of DICOM files; name the folder that holds it")
    if is_dicom(path):
        return dicom_file
    known = ", ".join(suffix for suffixes in READERS.values() for suffix in suffixes)
    raise InputError(f"{path} is not a known image format; use {known} or a folder")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Libraries fail in many ways on a bad file; the user gets one line that names it."""
    try:
        with quietly():
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"cannot read {path}: {reason(error)}") from None


def _cases(path: Path, key: str | None, axis: int | None, volumes: Volumes) -> Source:
    """The file's images or its volumes, as `open_stack` says."""
    reader, whole = reader_for(path), volumes if isinstance(volumes, bool | None) else None
    source = folders.folder(path, key, axis, whole) if path.is_dir() else reader(path, key, axis)
    if len(source.shape) == 4:
        if volumes is not True and volumes not in (None, source.shape[1]):
            raise Unreadable(f"it holds volumes of {source.shape[1]} slices; remove task.volumes")
        return source
    depth = source.depth or source.shape[0]
    if volumes or source.by_volume:
        return in_volumes(source, depth if isinstance(volumes, bool | None) else volumes)
    if reader is volume and 1 < depth < source.shape[0]:
        return source.noting(
            f"its {source.shape[0] // depth} volumes were read one after another, {depth} images "
            "from each; FILE:0 picks the first, and task.volumes=true takes them whole."
        )
    return source


class ImageStack:
    """Images (N, H, W) or volumes (N, slices, H, W), read when they are indexed, or at once if
    they are few.

    `order` says how the images are ordered, and `notes` what was left out or assumed.
    `pixel_size` is in mm, if the file states one and the pixels are square. Volumes may have an
    `aspect`: the distance between their slices, over a pixel's width.
    """

    def __init__(
        self,
        path: Path,
        key: str | None,
        axis: int | None,
        roi: Sequence[int] | None,
        volumes: Volumes = None,
    ) -> None:
        require_choice((None, 0, 1, 2, 3), axis=axis)
        if not isinstance(volumes, bool | None):
            require_count(1, volumes=volumes)
        self.path, self._options = path, (key, axis, volumes)
        self._opened: dict[int, Source] = {}
        source = self._source()
        shape, self.order = source.shape, source.order
        if len(shape) not in (3, 4) or 0 in shape or min(shape[-2:]) < 2:
            raise InputError(f"{path} has shape {shape}; give grey images (N, H, W)")
        if math.prod(shape[-2:]) > MAX_IMAGE_PIXELS or math.prod(shape) > MAX_STACK_PIXELS:
            raise InputError(
                f"{path} has shape {shape}, over the limit of 8192² pixels an image or 2³⁶ in all; "
                "crop or split it"
            )
        self.pixel_size, remarks = _pixel_size(source.spacing)
        known = len(shape) == 4 and source.aspect and 0 < source.aspect < math.inf
        self.aspect = round(source.aspect, 6) if known and source.aspect else None
        name = f"{path}:{key}" if key else path
        self.notes: list[str] = [f"{name}: {note}" for note in (*source.notes, *remarks)]
        self._region = _region(roi, shape)
        self.shape: tuple[int, ...] = (shape[0], *self._read(shape[0] - 1).shape)
        self._memory: np.ndarray | None = None
        if math.prod(self.shape) <= _KEEP_IN_MEMORY_PIXELS:
            self._memory = self[:]

    def _source(self) -> Source:
        """Each process opens the file for itself, since workers cannot share a handle."""
        if os.getpid() not in self._opened:
            with reading(self.path):
                self._opened[os.getpid()] = _cases(self.path, *self._options)
        return self._opened[os.getpid()]

    @property
    def slice_spacing(self) -> float | None:
        """In mm, with pixels of 1 mm if their size is unknown."""
        return self.aspect and self.aspect * (self.pixel_size or 1.0)

    def origin(self, index: int) -> str | None:
        """The file or volume from which an image comes, if the stack has several."""
        origin = self._source().origin
        return origin(index) if origin else None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_opened": {}}

    def _read(self, index: int) -> np.ndarray:
        with reading(self.path):
            image = real(joined(np.asarray(self._source().read(index))[self._region]))
        if image.dtype.kind not in "biuf":
            raise InputError(f"{self.path} holds {image.dtype} values; save real numbers")
        if not np.isfinite(image).all():
            raise InputError(
                f"{self.path}: image {index} (from 0) has NaN or infinite pixels; repair it, or "
                "crop with task.roi"
            )
        return image.astype(np.float64)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        if self._memory is not None:
            return self._memory[index].copy()
        chosen = np.arange(len(self))[index]
        images = np.empty((chosen.size, *self.shape[1:]))
        for row, number in enumerate(chosen.flat):
            images[row] = self._read(int(number))
        return images if chosen.ndim else images[0]


def _pixel_size(spacing: Spacing) -> tuple[float | None, list[str]]:
    if not spacing or not all(0 < side < math.inf for side in spacing):
        return None, []
    height, width = spacing
    if math.isclose(height, width, rel_tol=1e-4):
        return width, []
    return None, [f"its pixels are not square: {width:g} mm wide and {height:g} mm high."]


def _region(roi: Sequence[int] | None, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """An index into one image or volume."""
    sides = shape[:0:-1]
    if roi is None:
        return (...,)
    listed = isinstance(roi, list | tuple) and len(roi) in (4, 2 * len(sides))
    if listed and all(isinstance(value, int) for value in roi):
        spans = list(
            zip(roi[: len(roi) // 2], roi[len(roi) // 2 :], sides, (2, 2, 1), strict=False)
        )
        if all(start >= 0 and least <= size <= side - start for start, size, side, least in spans):
            return (..., *(slice(start, start + size) for start, size, _, _ in reversed(spans)))
    forms = "[x,y,width,height]" + (" or [x,y,z,width,height,depth]" if len(sides) == 3 else "")
    raise SettingError(
        "roi", f"is {roi}; give whole {forms} within {' × '.join(map(str, sides))} pixels"
    )


def as_saved(name: str) -> np.ndarray:
    """A whole array of any shape, complex or not. Pictures and volumes come as (N, H, W)."""
    path, key = locate(name)
    if not isinstance(reader := reader_for(path), ArrayReader):
        return open_stack(name, axis=0, volumes=False)[:]
    with reading(path):
        array, notes = reader.find(path, key)
        require_small(8 * math.prod(array.shape))
        values = joined(np.asarray(array[(slice(None),) * len(array.shape)]))
    if values.dtype.kind not in "biufc":
        raise InputError(f"{path} holds {values.dtype} values; save numbers")
    for note in notes:
        notify(f"{name}: {note}")
    return values
