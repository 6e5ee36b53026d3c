from pathlib import Path

import imagecodecs
import tifffile
from image_files import STACK, holds, refusal
from PIL import Image

from eroc_lightning import open_stack


def test_imagej_hyperstacks_calibration_and_thumbnails():
    options = {"imagej": True, "truncate": True}
    tifffile.imwrite("a.tif", STACK.reshape(3, 4, 6, 8), metadata={"axes": "TZYX"}, **options)
    assert holds("a.tif")
    assert "3 × 4" in open_stack("a.tif").notes[0]
    tifffile.imwrite("signed.tif", STACK, metadata={"cf": 0, "c0": -32768, "c1": 1}, **options)
    assert holds("signed.tif", STACK - 32768.0)
    Image.fromarray(STACK[0]).save("lzw.tif", compression="tiff_lzw")
    tifffile.imwrite("lzw.tif", STACK[0, ::2, ::2], append=True, subfiletype=1)
    assert holds("lzw.tif", STACK[:1])
    assert "thumbnails: page 2" in open_stack("lzw.tif").notes[0]


def png_folder(name, images=STACK):
    Path(name).mkdir(parents=True)
    for number, image in enumerate(images, 1):
        Image.fromarray(image).save(f"{name}/{number}.png")


def test_png_folders():
    png_folder("export/a")
    assert holds("export/a")
    assert holds("export")
    assert holds("export/a/3.png", STACK[2:3])
    assert open_stack("export/a").notes == []
    Image.fromarray(STACK[0]).save("export/a/mask.png")
    assert "mask.png" in open_stack("export/a").notes[0]
    assert holds("export/a:[0-9]*")
    png_folder("export/b")
    assert "several folders (a, b)" in refusal("export")
    Path("export/b/5.png").write_bytes(Path("export/b/5.png").read_bytes()[:-30])
    assert "5.png: it is truncated" in refusal("export/b")


def test_grey_saved_as_rgb_keeps_its_16_bits_and_colour_is_refused():
    rgb = STACK[0, ..., None].repeat(3, -1)
    Path("grey.png").write_bytes(imagecodecs.png_encode(rgb))
    tifffile.imwrite("grey.tif", rgb, photometric="rgb")
    assert holds("grey.png", STACK[:1])
    assert holds("grey.tif", STACK[:1])
    rgb[0, 0, 1] += 1
    Path("colour.png").write_bytes(imagecodecs.png_encode(rgb))
    assert "has colour" in refusal("colour.png")
