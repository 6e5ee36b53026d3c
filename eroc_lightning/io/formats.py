"""One reader for each image format. Each gives a shape (N, H, W) and a way to read one image."""

import gzip
import importlib
import math
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eroc_lightning.errors import InputError
from eroc_lightning.progress import notify

MAX_WHOLE_BYTES = 2**31
"""The limit for formats that can only be read whole: .npz, .mat before 7.3, compressed volumes."""
_READ_VOLUME_WHOLE = 2**28


class Source(NamedTuple):
    shape: tuple[int, ...]
    read: Callable[[int], np.ndarray]


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ValueError(f'it needs {name}, from the "images" extra of eroc_lightning') from None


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


def _from_array(array: Any, axis: int | None) -> Source:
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

    return _from_array(Mapped(), axis)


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
        return _from_array(archive[name], axis)


def _dataset(path: Path, key: str | None) -> Any:
    h5py, shapes = _library("h5py"), {}
    file = h5py.File(path, "r")
    file.visititems(
        lambda n, item: shapes.update({n: item.shape} if isinstance(item, h5py.Dataset) else {})
    )
    return file[_choose(shapes, key and key.lstrip("/"))]


def hdf5(path: Path, key: str | None, axis: int | None) -> Source:
    return _from_array(_dataset(path, key), axis)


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
    return _from_array(array, axis)


class _Reversed:
    """MATLAB 7.3 stores its axes in reverse order."""

    def __init__(self, dataset: Any) -> None:
        self.dataset, self.shape = dataset, dataset.shape[::-1]

    def __getitem__(self, index: Any) -> np.ndarray:
        index = index if isinstance(index, tuple) else (index,)
        return self.dataset[(..., *index[::-1])].T


def _same_shapes(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    first, shape = next(iter(shapes.items()))
    for name, other in shapes.items():
        if other != shape:
            raise ValueError(
                f"its images have mixed shapes: {first} is {shape} and {name} is {other}"
            )
    return shape


def tiff(path: Path, key: str | None, axis: int | None) -> Source:
    tifffile, complaints = _library("tifffile"), []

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
        return _from_array(series.asarray(), 0)
    return Source((len(file.pages), *shape), lambda i: file.pages[i].asarray())


def _itk() -> Any:
    itk = _library("SimpleITK")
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
        return _from_array(itk.GetArrayFromImage(reader.Execute()), axis or 0)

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
    return _from_array(itk.GetArrayFromImage(image), 0)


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


def reason(error: Exception) -> str:
    """The last line of a library's complaint, which is the one that names the cause."""
    return (str(error).strip().splitlines() or [type(error).__name__])[-1]


READERS = {
    ".npy": npy,
    ".npz": npz,
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), hdf5),
    ".mat": matlab,
    **dict.fromkeys((".tif", ".tiff"), tiff),
    **dict.fromkeys((".nii", ".nii.gz", ".mhd", ".mha", ".dcm"), volume),
}


def reader_for(path: Path) -> Callable[[Path, str | None, int | None], Source]:
    if path.is_dir():
        return folder
    for suffix, reader in READERS.items():
        if path.name.lower().endswith(suffix):
            return reader
    raise InputError(
        f"{path} is not a known image format; use {', '.join(READERS)} or a DICOM folder"
    )
