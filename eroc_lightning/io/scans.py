"""Readers of image files: TIFF, DICOM, NIfTI and MetaImage. Each gives a Source of images."""

import gzip
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from eroc_lightning.io.arrays import Source, from_array, library, reason, require_small

_READ_VOLUME_WHOLE = 2**28


def _same_shapes(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    first, shape = next(iter(shapes.items()))
    for name, other in shapes.items():
        if other != shape:
            raise ValueError(
                f"its images have mixed shapes: {first} is {shape} and {name} is {other}"
            )
    return shape


def tiff(path: Path, key: str | None, axis: int | None) -> Source:
    tifffile, complaints = library("tifffile"), []

    def record(entry: Any) -> bool:
        complaints.extend([entry.getMessage()] if entry.levelname == "ERROR" else [])
        return False

    tifffile.logger().addFilter(record)  # it only logs a broken chain of pages
    try:
        file = tifffile.TiffFile(path)
        shape = _same_shapes({f"page {i + 1}": page.shape for i, page in enumerate(file.pages)})
        series = file.series[0]
    finally:
        tifffile.logger().removeFilter(record)
    if complaints:
        raise ValueError(f"it is truncated or damaged: {complaints[0]}")
    if axis or ("C" in series.axes and len(series.shape) > 3):
        raise ValueError("task.axis is set, or it has several channels; save one page an image")
    if len(file.pages) == 1 and len(series.shape) == 3 and not series.axes.endswith("S"):
        require_small(series.nbytes)  # several images stored as planes of one page
        return from_array(series.asarray(), 0)
    return Source((len(file.pages), *shape), lambda i: file.pages[i].asarray())


def _itk() -> Any:
    itk = library("SimpleITK")
    itk.ProcessObject.SetGlobalWarningDisplay(False)
    return itk


def volume(path: Path, key: str | None, axis: int | None) -> Source:
    """NIfTI, MetaImage and single DICOM files, in stored order, with the header's rescaling."""
    itk = _itk()
    reader = itk.ImageFileReader()
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    size = reader.GetSize()
    if reader.GetNumberOfComponents() != 1:
        raise ValueError("it has colour or vector pixels; convert them to one grey value")
    one_pixel = itk.GetArrayFromImage(itk.Image([1, 1], reader.GetPixelID()))
    total = math.prod(size) * one_pixel.itemsize
    if path.suffix.lower() in (".gz", ".dcm") or len(size) != 3 or axis:
        require_small(total)
        streamed = False
    else:
        streamed = total > _READ_VOLUME_WHOLE
    if reader.HasMetaDataKey("vox_offset"):
        _require_whole_nifti(path, reader)
    if not streamed:
        return from_array(itk.GetArrayFromImage(reader.Execute()), axis or 0)

    def read(index: int) -> np.ndarray:
        reader.SetExtractIndex([0, 0, index])
        reader.SetExtractSize([*size[:2], 1])
        return itk.GetArrayFromImage(reader.Execute())[0]

    return Source(size[::-1], read)


def _require_whole_nifti(path: Path, reader: Any) -> None:
    """ITK fills a short NIfTI file with zeros."""
    bits, offset = (int(float(reader.GetMetaData(name))) for name in ("bitpix", "vox_offset"))
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        file.seek(offset + math.prod(reader.GetSize()) * bits // 8 - 1)
        if not file.read(1):
            raise ValueError("it is truncated")


def folder(path: Path, key: str | None, axis: int | None) -> Source:
    """A DICOM series in slice order, or one TIFF for each image in the order of their names."""
    files = [f for f in path.iterdir() if f.is_file() and f.name[0] != "." and f.name != "DICOMDIR"]
    if tiffs := [f for f in files if f.suffix.lower() in (".tif", ".tiff")]:
        tiffs.sort(
            key=lambda f: [p.zfill(20) if p.isdigit() else p for p in re.split(r"(\d+)", f.name)]
        )
        return _one_image_each(tiffs, tiff)
    if not (slices := {f for f in files if _is_dicom(f)}):
        raise ValueError("the folder holds no DICOM or TIFF images; name a file instead")
    reader = _itk().ImageSeriesReader
    series = reader.GetGDCMSeriesIDs(str(path))
    if len(series) > 1 and key not in series:
        raise ValueError(
            f"it holds {len(series)} DICOM series; name one as FOLDER:UID, such as {series[0]}"
        )
    names = {
        uid: [path / Path(n).name for n in reader.GetGDCMSeriesFileNames(str(path), uid)]
        for uid in series
    }
    if lost := slices.difference(*names.values()):
        raise ValueError(f"{min(lost).name} is truncated or is not an image")
    return _one_image_each(names[key if key in series else series[0]], _dicom_slice)


def _is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in (".dcm", ".ima") or file.read(132)[128:] == b"DICM"


def _dicom_slice(path: Path, key: None, axis: None) -> Source:
    itk = _itk()
    image = itk.ReadImage(str(path), imageIO="GDCMImageIO")
    # GDCM pads short pixel data in silence. Raw data follow their tag and their length.
    length = image.GetNumberOfPixels() * int(image.GetMetaData("0028|0100")) // 8
    tag = rb"\xe0\x7f\x10\x00(O[WB]\x00\x00)?" + re.escape(length.to_bytes(4, "little"))
    found = re.search(tag, content := path.read_bytes())
    if found and found.end() + length > len(content):
        raise ValueError("it is truncated")
    return from_array(itk.GetArrayFromImage(image), 0)


def _one_image_each(files: list[Path], reader: Callable[..., Source]) -> Source:
    shapes = {}
    for file in files:
        try:
            shapes[file.name] = reader(file, None, None).shape
        except Exception as error:
            raise ValueError(f"{file.name}: {reason(error)}") from None
    count, *pixels = _same_shapes(shapes)
    return Source(
        (len(files) * count, *pixels),
        lambda i: reader(files[i // count], None, None).read(i % count),
    )
