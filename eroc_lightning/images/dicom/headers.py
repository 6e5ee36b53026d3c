"""What a DICOM file's header says of each of its frames. No pixel is read."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from eroc_lightning.images.dicom.pixels import KEYWORDS, Scale, Stored
from eroc_lightning.images.sources import Unreadable, library, naming, quietly

# An enhanced multi-frame file keeps these attributes in functional groups, some under other names.
_IN_GROUPS = {
    "ImagePositionPatient": ("PlanePositionSequence", "ImagePositionPatient"),
    "ImageOrientationPatient": ("PlaneOrientationSequence", "ImageOrientationPatient"),
    "PixelSpacing": ("PixelMeasuresSequence", "PixelSpacing"),
    "EchoTime": ("MREchoSequence", "EffectiveEchoTime"),
    "DiffusionBValue": ("MRDiffusionSequence", "DiffusionBValue"),
    "ComplexImageComponent": ("MRImageFrameTypeSequence", "ComplexImageComponent"),
    "RealWorldValueSlope": ("RealWorldValueMappingSequence", "RealWorldValueSlope"),
}
KINDS = ("SOPClassUID", "ImageType", "PhotometricInterpretation", "ComplexImageComponent")
"""Images that differ in one of these are never one stack, unless the user says so."""
CONTRASTS = (
    "EchoNumbers",
    "EchoTime",
    "InversionTime",
    "DiffusionBValue",
    "ConvolutionKernel",
    "KVP",
    "ViewPosition",
)
"""Nor are images of one place that differ in one of these."""
_KEPT = (
    *_IN_GROUPS,
    *KINDS,
    *CONTRASTS,
    *("SOPInstanceUID", "SeriesInstanceUID", "SeriesNumber", "SeriesDescription"),
    *("InstanceNumber", "AcquisitionNumber", "TemporalPositionIdentifier"),
    *("AcquisitionDate", "AcquisitionTime", "ImagerPixelSpacing", "Rows", "Columns"),
    *("DoseGridScaling", "LossyImageCompression"),
)


@dataclass(eq=False)
class Frame:
    """One image. `tags` holds text, with several values parted by backslashes as in DICOM."""

    name: str
    index: int
    tags: dict[str, str]
    stored: Stored
    scale: Scale

    def __getitem__(self, keyword: str) -> str:
        return self.tags.get(keyword, "")

    def __str__(self) -> str:
        return self.name + (f" frame {self.index + 1}" if self.stored.count > 1 else "")

    def numbers(self, keyword: str) -> tuple[float, ...]:
        try:
            return tuple(map(float, self[keyword].split("\\")))
        except ValueError:
            return ()

    def read(self) -> np.ndarray:
        with naming(self.name):
            return self.scale(self.stored.frame(self.index))


def is_dicom(path: Path) -> bool:
    """By its name, its mark, or the first tag of an old file that has no preamble.

    pydicom's `is_dicom` knows only the mark, and a folder of TIFF files must not need pydicom.
    """
    if path.suffix.lower() in (".dcm", ".ima", ".dicom"):
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(132)
    bare = start[:2] in (b"\x02\x00", b"\x08\x00") and b"1.2.840.10008." in start
    return start[128:] == b"DICM" or bare


def frames_of(path: Path, name: str, also: Sequence[str] = ()) -> list[Frame]:
    """No frames for a report or a plan. `also` names further attributes to keep."""
    with quietly():  # of values that break the standard
        data = _header(path)
        if not any(keyword in data for keyword in KEYWORDS):
            if not _needs_no_pixels(data):
                raise Unreadable("it has no pixel data: it is truncated, or is not a DICOM image")
            return []
        if not str(data.get("NumberOfFrames") or 1).isdecimal():
            raise Unreadable(f"its NumberOfFrames is {data.NumberOfFrames!r}; correct it")
        stored, scale = Stored(path, data), Scale(data)
        if stored.count > path.stat().st_size:
            raise Unreadable(f"it is truncated, with fewer than its {stored.count:,} frames")
        tags = {
            keyword: _text(data[keyword].value) for keyword in (*_KEPT, *also) if keyword in data
        }
        if mappings := data.get("RealWorldValueMappingSequence"):
            tags["RealWorldValueSlope"] = _text(mappings[0].get("RealWorldValueSlope"))
        for shared in data.get("SharedFunctionalGroupsSequence") or []:
            tags, scale = _within(shared, tags, scale)
        own = [_within(g, tags, scale) for g in data.get("PerFrameFunctionalGroupsSequence") or []]
        if own and len(own) < stored.count:
            raise Unreadable(f"its header describes {len(own)} of its {stored.count} frames")
    own = own[: stored.count] or [(tags, scale)] * stored.count
    return [Frame(name, index, tags, stored, scale) for index, (tags, scale) in enumerate(own)]


def _header(path: Path) -> Any:
    pydicom = library("pydicom")
    try:
        data = pydicom.dcmread(path, defer_size=4096, force=True)
    except (PermissionError, FileNotFoundError):
        raise
    except Exception as error:
        raise Unreadable(f"its DICOM header is truncated or damaged ({error})") from None
    if not data.file_meta.get("TransferSyntaxUID"):
        implicit, little = data.original_encoding
        explicit = pydicom.uid.ExplicitVRLittleEndian if little else pydicom.uid.ExplicitVRBigEndian
        data.file_meta.TransferSyntaxUID = (
            pydicom.uid.ImplicitVRLittleEndian if implicit else explicit
        )
    return data


def _needs_no_pixels(data: Any) -> bool:
    """Whether this is a report, a plan or an index, and not the first part of an image."""
    if "DirectoryRecordSequence" in data or "SpectroscopyData" in data:
        return True
    named = data.get("SOPClassUID") and "SeriesInstanceUID" in data
    return bool(named) and "Image Storage" not in data.SOPClassUID.name and "Rows" not in data


def _within(groups: Any, tags: dict[str, str], scale: Scale) -> tuple[dict[str, str], Scale]:
    """The tags and the scale, as these functional groups override them."""
    tags = dict(tags)
    for keyword, (sequence, inner) in _IN_GROUPS.items():
        if (items := groups.get(sequence)) and inner in items[0]:
            tags[keyword] = _text(items[0][inner].value)
    items = groups.get("PixelValueTransformationSequence")
    return tags, Scale(items[0]) if items else scale


def _text(value: Any) -> str:
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return "\\".join(map(_text, value))
    if isinstance(value, int | float):  # 30, 30.0 and 3E1 are one value
        return f"{float(value):.12g}"
    return "" if value is None else str(value).strip()
