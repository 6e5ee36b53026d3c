import h5py
import numpy as np
import pytest
from image_files import STACK, holds, refusal
from scipy.io import savemat

from eroc_lightning.images import sources

IN_MATLAB = STACK.transpose(1, 2, 0)


def cells(images):
    array = np.empty(len(images), object)
    array[:] = list(images)
    return array


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ({"data": {"images": IN_MATLAB, "dose": 1, "who": "me"}}, "data.images"),
        ({"data": cells(STACK), "spacing": [1, 1]}, "data"),
        ({"data": np.array([(image,) for image in STACK], [("image", object)])}, "data.image"),
        ({"data": cells(["title", IN_MATLAB])}, "data.2"),
        ({"data": IN_MATLAB[:, :, None]}, "data"),
        ({"data": STACK[:, None]}, "data"),
    ],
)
def test_matlab_structs_cells_and_singleton_axes(content, name):
    savemat("a.mat", content, do_compression=True)
    assert holds("a.mat")
    assert holds(f"a.mat:{name}")


def test_matlab_73_structs_and_cells():
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["data/images"] = IN_MATLAB.T
        images = [file.create_dataset(f"#refs#/{i}", data=m.T) for i, m in enumerate(STACK + 1)]
        file["list"] = np.array([[image.ref] for image in images], h5py.ref_dtype)
    with open("a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert "data.images, list" in refusal("a.mat")
    assert holds("a.mat:data.images")
    assert holds("a.mat:data/images")
    assert holds("a.mat:list", STACK + 1)


def test_the_size_limit_sees_inside_a_packed_struct(monkeypatch):
    savemat("a.mat", {"data": {"images": np.zeros((64, 64, 9))}}, do_compression=True)
    monkeypatch.setattr(sources, "MAX_WHOLE_BYTES", 10_000)
    assert "over the limit" in refusal("a.mat")
