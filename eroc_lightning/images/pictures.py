"""Readers of TIFF and PNG files."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from eroc_lightning.images.sources import (
    MILLIMETRES,
    Mapped,
    Source,
    Spacing,
    Unreadable,
    from_array,
    grey,
    left_out,
    library,
    require_length,
    require_no_axis,
    require_no_key,
    require_small,
    same_shape,
)

_WHITE_IS_ZERO, _CENTIMETRE = 0, 3


def png(path: Path, key: str | None, axis: int | None) -> Source:
    """Pillow reads the header. It would cut 16-bit RGB to 8 bits, so libpng reads the pixels."""
    require_no_key(key)
    require_no_axis(axis)
    try:
        with library("PIL.PngImagePlugin").PngImageFile(path) as image:
            shape, frames = image.size[::-1], image.n_frames
            image.verify()
    except (SyntaxError, OSError) as error:
        raise Unreadable(f"it is truncated, damaged or not a PNG ({error})") from None
    if frames > 1:
        raise Unreadable("it is an animation; save a file for each image")
    decode = library("imagecodecs").png_decode
    return Source((1, *shape), lambda _: grey(decode(path.read_bytes())), "a single image")


def tiff(path: Path, key: str | None, axis: int | None) -> Source:
    require_no_key(key)
    require_no_axis(axis)
    tifffile = library("tifffile")
    with _refusing_damage(tifffile.logger()), tifffile.TiffFile(path) as file:
        return _pages(path, file)


def _pages(path: Path, file: Any) -> Source:
    def read(index: int) -> np.ndarray:
        file.filehandle.open()  # no file stays open between reads
        with file:
            return grey(full[index].asarray())

    pages = [page.aspage() for page in file.pages]
    series, imagej = file.series[0], file.imagej_metadata or {}
    if "C" in series.axes and len(series.shape) > 3:
        raise Unreadable("it has several channels; save one channel as a stack")
    full = [page for page in pages if not page.is_reduced] or pages
    notes = left_out("thumbnails", sorted({f"page {p.index + 1}" for p in {*pages} - {*full}}))
    first = full[0]
    shape = same_shape({f"page {p.index + 1}": p.shape for p in full}, "save them apart")
    ends = (sum(part) for p in full for part in zip(p.dataoffsets, p.databytecounts, strict=True))
    require_length(path, max(ends))
    if len(pages) == 1 and len(series.shape) > 2 and not series.axes.endswith("S"):
        source = _one_directory(path, file, series)
    elif len(shape) == 2 or first.axes.endswith("S"):
        source = Source((len(full), *shape[:2]), read, "by page")
    else:
        raise Unreadable(f"each page has the shape {shape}; give grey images, one to a page")
    if source.shape[0] < imagej.get("images", 0):
        raise Unreadable(f"it is truncated, with fewer than its {imagej['images']} images")
    if len(sides := series.shape[: series.axes.index("Y")]) > 1:
        notes.append(f"its {' × '.join(map(str, sides))} images were read as one stack.")
        source = source._replace(depth=sides[-1])
    if imagej.get("spacing") and "XResolution" in first.tags:
        source = source._replace(aspect=abs(imagej["spacing"]) * first.resolution[0])
    if first.photometric == _WHITE_IS_ZERO:
        notes.append("it is shown with 0 as white; the stored values were read, not inverted.")
    return _calibrated(source, imagej)._replace(spacing=_spacing(first, imagej)).noting(*notes)


@contextmanager
def _refusing_damage(logger: Any) -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and goes on with those before the break."""
    complaints: list[str] = []

    def record(entry: Any) -> bool:
        if entry.levelname == "ERROR":
            complaints.append(entry.getMessage())
        return False

    logger.addFilter(record)
    try:
        yield
    finally:
        logger.removeFilter(record)
        if complaints:
            raise Unreadable(f"it is truncated or damaged: {complaints[0]}") from None


def _one_directory(path: Path, file: Any, series: Any) -> Source:
    """Images that follow one another under one header, as ImageJ saves stacks over 4 GB."""
    shape = (math.prod(series.shape[:-2]), *series.shape[-2:])
    if series.dataoffset is None:
        require_small(series.nbytes)
        source = from_array(series.asarray().reshape(shape), 0)
    else:
        dtype = series.dtype.newbyteorder(file.byteorder)
        source = from_array(Mapped(path, dtype, series.dataoffset, shape), 0)
    if "S" in series.axes:
        return source.noting(f"its {shape[0]} colour planes were read as {shape[0]} images.")
    return source


def _calibrated(source: Source, imagej: dict[str, Any]) -> Source:
    """ImageJ stores signed and rescaled values as unsigned ones and a straight line."""
    if "cf" not in imagej:
        return source
    if imagej["cf"] != 0:
        return source.noting("its ImageJ calibration is not a straight line, and was not applied.")
    intercept, slope = np.float64(imagej["c0"]), np.float64(imagej["c1"])
    return source._replace(read=lambda i: source.read(i) * slope + intercept)


def _spacing(page: Any, imagej: dict[str, Any]) -> Spacing:
    """Dots per inch are left alone: they are usually a screen's or a printer's."""
    unit = MILLIMETRES.get(imagej.get("unit", "cm" if page.resolutionunit == _CENTIMETRE else ""))
    if not unit or "XResolution" not in page.tags or not all(page.resolution):
        return None
    return tuple(unit / count for count in page.resolution[::-1])
