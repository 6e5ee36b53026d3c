"""One stack from DICOM files."""

import math
from pathlib import Path

import numpy as np

from eroc_lightning.io.dicom.choice import PLANE, Choice, grouped
from eroc_lightning.io.dicom.headers import Frame, frames_of
from eroc_lightning.io.dicom.order import ordered
from eroc_lightning.io.sources import (
    Source,
    Spacing,
    Unreadable,
    from_array,
    left_out,
    naming,
    require_small,
    same_shape,
    some,
)

_REMARKS = {
    "it is MONOCHROME1: its values were not inverted, so what a viewer shows as bright is low, "
    "and a bright signal has a negative amplitude.": (
        lambda frame: frame["PhotometricInterpretation"] == "MONOCHROME1"
    ),
    "it is a mosaic, and each tiled frame was read as one image.": (
        lambda frame: "MOSAIC" in frame["ImageType"]
    ),
    "its values are as stored, before DoseGridScaling.": lambda frame: frame["DoseGridScaling"],
    "its RealWorldValueMapping was not applied.": (
        lambda frame: frame["RealWorldValueSlope"] not in ("", "1")
    ),
    "it has been through lossy compression, which changes the noise.": (
        lambda frame: frame["LossyImageCompression"] == "01"
    ),
}


class NoImages(Unreadable):
    """These files hold nothing of what was asked for, though others may."""


def dicom_file(path: Path, key: str | None, axis: int | None) -> Source:
    source = read(path.parent, [path.name], key)
    if not axis:
        return source
    require_small(8 * math.prod(source.shape))
    volume = np.stack([source.read(index) for index in range(source.shape[0])])
    return from_array(volume, axis).noting(*source.notes)


def read(folder: Path, names: list[str], key: str | None) -> Source:
    choice, frames, reports = Choice(key), [], []
    also = [keyword for keyword in choice.values if keyword != PLANE]
    for name in names:
        with naming(name):
            found = frames_of(folder / name, name, also)
        frames += found
        reports += [] if found else [name]
    if not frames:
        raise NoImages(f"it holds DICOM objects with no image ({some(reports)}), such as reports")
    frames, problem = choice.matching(frames)
    if not frames:
        raise NoImages(problem)
    frames, notes = choice.one_stack(frames)
    for first, *_ in grouped(frames, lambda frame: frame.name):
        with naming(first.name):
            first.stored.require_whole()
            if first["PhotometricInterpretation"] == "PALETTE COLOR":
                raise Unreadable("it has colour pixels; give grey images")
    frames, order, remarks = ordered(frames)
    shapes = {str(frame): (int(frame["Rows"]), int(frame["Columns"])) for frame in frames}
    shape = same_shape(shapes, f"choose by ending the path with :Rows={frames[0]['Rows']}")
    notes += left_out("DICOM objects with no image", reports) + remarks
    notes += [remark for remark, applies in _REMARKS.items() if any(map(applies, frames))]
    spacings = {_spacing(frame) for frame in frames}
    if len(spacings) > 1:
        notes.append("its images differ in pixel size.")
    return Source(
        (len(frames), *shape),
        lambda i: frames[i].read(),
        order,
        tuple(notes),
        spacings.pop() if len(spacings) == 1 else None,
        lambda i: str(frames[i]),
    )


def _spacing(frame: Frame) -> Spacing:
    sides = frame.numbers("PixelSpacing") or frame.numbers("ImagerPixelSpacing")
    return tuple(round(side, 6) for side in sides) if len(sides) == 2 else None
