"""The values of a DICOM file's frames, and a pydicom plugin that decodes every kind of JPEG.

pydicom's own plugins for lossless and 12-bit JPEG need further packages, one under the GPL.
"""

import functools
import math
from pathlib import Path
from typing import Any

import numpy as np

from eroc_lightning.images.sources import (
    Unreadable,
    grey,
    library,
    reason,
    require_length,
    require_small,
)

_NAME = "imagecodecs"
_JPEG = "1.2.840.10008.1.2.4."
_CODECS = {
    **{_JPEG + ending: "jpeg" for ending in ("50", "51", "57", "70")},
    **{_JPEG + ending: "jpegls" for ending in ("80", "81")},
    **{_JPEG + ending: "jpeg2k" for ending in ("90", "91", "201", "202", "203")},
}
KEYWORDS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")


class Stored:
    """Where a file's pixel data lie and how they are encoded, to read one frame at a time.

    pydicom's `pixel_array(path, index=...)` would parse the header again for every frame.
    """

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
    """From stored values to the modality's, by a table or by a slope and an intercept.

    pydicom's `apply_modality_lut` would ignore a slope that comes without an intercept.
    """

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


@functools.cache
def decoder(syntax: Any) -> Any:
    """pydicom's `as_array` for a transfer syntax."""
    try:
        found = library("pydicom.pixels").get_decoder(syntax)
    except NotImplementedError:
        raise Unreadable(
            f"its compression, {syntax.name}, is not supported; export it without"
        ) from None
    if syntax not in _CODECS:
        return found.as_array
    library(_NAME)
    if _NAME not in found.available_plugins:
        found.add_plugin(_NAME, (__name__, decode_frame.__name__))
    return functools.partial(found.as_array, decoding_plugin=_NAME)


def is_available(syntax: str) -> bool:
    """pydicom asks this of a plugin's module."""
    return syntax in _CODECS


def decode_frame(content: bytes, runner: Any) -> bytes:
    codec = _CODECS[runner.transfer_syntax]
    decode = getattr(library(_NAME), f"{codec}_decode")
    if codec == "jpeg" and runner.samples_per_pixel == 3:
        # With one colour space on both sides, libjpeg gives the samples as they are stored.
        pixels = _without_chroma(decode(content, colorspace="RGB", outcolorspace="RGB"), runner)
    else:
        pixels = decode(content)
    if runner.samples_per_pixel > 1:  # a codec interleaves samples, whatever the header says
        runner.set_option("planar_configuration", 0)
    runner.set_option("bits_allocated", 8 * pixels.itemsize)
    if codec == "jpeg" and runner.pixel_representation:  # JPEG has no sign; pydicom adds none
        unused = 8 * pixels.itemsize - min(runner.bits_stored, 8 * pixels.itemsize)
        pixels = (pixels << unused).view(f"i{pixels.itemsize}") >> unused
    return pixels.tobytes()


def _without_chroma(pixels: np.ndarray, runner: Any) -> np.ndarray:
    """Three equal samples (H, W, 3) for a grey image, whether it is stored as RGB or as YBR.

    Headers and JPEG's own markers often disagree on which it is, so the samples decide.
    """
    runner.set_option("photometric_interpretation", "RGB")
    neutral = 2 ** (runner.bits_stored - 1)
    if np.abs(pixels[..., 1:].astype(int) - neutral).max() <= 1:  # encoders round either way
        return pixels[..., :1].repeat(3, -1)
    return pixels
