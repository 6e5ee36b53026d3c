"""A pydicom plugin that decodes every kind of JPEG with imagecodecs.

pydicom's own plugins for lossless and 12-bit JPEG need further packages, one under the GPL.
"""

import functools
from typing import Any

import numpy as np

from eroc_lightning.io.sources import Unreadable, library

_NAME = "imagecodecs"
_JPEG = "1.2.840.10008.1.2.4."
_CODECS = {
    **{_JPEG + ending: "jpeg" for ending in ("50", "51", "57", "70")},
    **{_JPEG + ending: "jpegls" for ending in ("80", "81")},
    **{_JPEG + ending: "jpeg2k" for ending in ("90", "91", "201", "202", "203")},
}


def is_available(syntax: str) -> bool:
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
