"""The values of a DICOM file's frames, in the modality's units."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from eroc_lightning.io.dicom.decoders import decoder
from eroc_lightning.io.sources import (
    Unreadable,
    grey,
    library,
    reason,
    require_length,
    require_small,
)

KEYWORDS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")


class Stored:
    """Where a file's pixel data lie and how they are encoded, to read one frame at a time."""

    def __init__(self, path: Path, data: Any) -> None:
        self.path, self.syntax = path, data.file_meta.TransferSyntaxUID
        keyword = next(keyword for keyword in KEYWORDS if keyword in data)
        element = data.get_item(keyword, keep_deferred=True)
        self.options = library("pydicom.pixels").as_pixel_options(
            data, pixel_keyword=keyword, pixel_vr=element.VR
        )
        self.offset, self.count = element.value_tell, int(self.options["number_of_frames"])
        self.length = element.length

    def require_whole(self) -> None:
        names = ("rows", "columns", "bits_allocated")
        if not all(self.options.get(name) for name in names):
            raise Unreadable("its header does not give the size of its image")
        size = self.count * math.prod(self.options[name] for name in names) // 8
        decoder(self.syntax)
        if self.syntax.is_encapsulated:
            return
        if self.length < size:
            raise Unreadable(f"it is truncated, with {self.length:,} of {size:,} bytes of pixels")
        if self.syntax.is_deflated:
            require_small(size)
        else:
            require_length(self.path, self.offset + size)

    def frame(self, index: int) -> np.ndarray:
        decode = decoder(self.syntax)
        try:
            if self.syntax.is_deflated:
                return grey(decode(library("pydicom").dcmread(self.path), index=index)[0])
            with self.path.open("rb") as file:
                file.seek(self.offset)
                return grey(decode(file, index=index, **self.options)[0])
        except RuntimeError as error:
            raise Unreadable(f"its {self.syntax.name} data are damaged ({reason(error)})") from None


class Scale:
    """From stored values to the modality's, by a table or by a slope and an intercept."""

    def __init__(self, holder: Any) -> None:
        self.table = holder if holder.get("ModalityLUTSequence") else None
        self.slope = _number(holder, "RescaleSlope", 1)
        self.intercept = _number(holder, "RescaleIntercept", 0)

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        if self.table is not None:  # int64, since the table's first value is subtracted
            return library("pydicom.pixels").apply_modality_lut(stored.astype(np.int64), self.table)
        if self.slope == 0:
            raise Unreadable("its RescaleSlope is 0, which would erase the image; correct it")
        return stored.astype(np.float64) * self.slope + self.intercept


def _number(holder: Any, keyword: str, default: float) -> float:
    value = holder.get(keyword)
    return default if value in (None, "") else float(value)
