"""Arrays, volumes and pictures as other programs save them."""

import gzip
import tempfile
from pathlib import Path

import h5py
import imagecodecs
import nibabel
import numpy as np
import pytest
import SimpleITK
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.io import savemat

from eroc_lightning import InputError, open_stack
from eroc_lightning.cli.compose import compose, quoted
from eroc_lightning.images import sources, stacks

STACK = np.random.default_rng(0).integers(0, 60000, (12, 6, 8)).astype(np.uint16)
IN_MATLAB = STACK.transpose(1, 2, 0)
NIFTI_SAMPLES = Path(nibabel.__file__).parent / "tests" / "data"


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def holds(path, expected=STACK, **options):
    return np.array_equal(open_stack(path, **options)[:], expected)


def refusal(path, **options):
    with pytest.raises(InputError) as caught:
        open_stack(path, **options)
    return str(caught.value)


@given(axis=st.integers(0, 2), extra=st.integers(0, 3), fortran=st.booleans())
def test_the_axis_is_obeyed_wherever_a_singleton_axis_lies(axis, extra, fortran):
    array = np.expand_dims(np.moveaxis(STACK, 0, axis), extra)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "a.npy"), np.asfortranarray(array) if fortran else array)
        assert holds(path, axis=axis + (extra <= axis))
        assert f"task.axis={extra}" in refusal(path, axis=extra)


def test_a_guessed_axis_is_noted(capsys):
    np.save("a.npy", np.zeros((16, 16, 40, 1)))
    (note,) = open_stack("a.npy").notes
    assert note.startswith("a.npy: ") and "task.axis=2" in note and note in capsys.readouterr().err
    assert open_stack("a.npy", axis=2).notes == []


def test_a_name_or_an_axis_that_cannot_apply_is_refused():
    np.save("a.npy", STACK)
    np.savez("a.npz", images=STACK)
    tifffile.imwrite("a.tif", STACK)
    nibabel.Nifti1Image(STACK.T, None).to_filename("a.nii")
    for name in ("a.npy", "a.npz", "a.tif", "a.nii", "."):
        assert "other" in refusal(f"{name}:other")
    assert "task.axis=1" in refusal("a.tif", axis=1) and "task.axis=3" in refusal("a.npy", axis=3)
    assert holds("a.nii", STACK.transpose(2, 0, 1), axis=2)


@pytest.mark.parametrize("path", sorted(NIFTI_SAMPLES.glob("*.nii*")), ids=lambda path: path.name)
def test_nifti_samples_equal_nibabels_values_or_are_refused_by_cause(path):
    expected = nibabel.load(path).get_fdata().T
    if "dconn" in path.name:
        assert "vector" in refusal(path)
    elif np.isnan(expected).any():
        assert "NaN" in refusal(path)
    else:
        assert holds(path, expected.reshape(-1, *expected.shape[-2:]))
        if expected.ndim == 4:
            assert "volumes" in open_stack(path).notes[0] and holds(f"{path}:1", expected[1])


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_nifti_keeps_what_is_not_finite(value):
    images = STACK.astype("f4")
    images[1, 0, 0] = value
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(images), "a.nii")
    assert "image 1 (from 0) has NaN" in refusal("a.nii")


@pytest.mark.parametrize(("codes", "value"), [((0, 2), 0.3), ((1, 0), 5), ((1, 1), np.nan)])
def test_nifti_loads_whatever_its_affine(codes, value):
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(STACK), "a.nii")
    with open("a.nii", "r+b") as file:
        file.seek(252)
        file.write(np.array(codes, "<i2").tobytes() + np.full(18, value, "<f4").tobytes())
    assert holds("a.nii")


def test_a_packed_nifti_is_unpacked_once(monkeypatch):
    nibabel.Nifti1Image(STACK.T, None).to_filename("a.nii.gz")
    monkeypatch.setattr(stacks, "_KEEP_IN_MEMORY_PIXELS", 0)
    stack = open_stack("a.nii.gz")
    monkeypatch.delattr(gzip, "open")
    assert np.array_equal(stack[[9, 2]], STACK[[9, 2]])


def test_metaimage_converted_from_nifti():
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(STACK), "a.nii")
    SimpleITK.WriteImage(SimpleITK.ReadImage("a.nii"), "a.mhd")
    assert "vox_offset" in Path("a.mhd").read_text() and holds("a.mhd")


def test_the_pixel_size_needs_units_and_square_pixels():
    image = nibabel.Nifti1Image(STACK.T, np.diag([700, 700, 2000, 1]))
    image.to_filename("unknown.nii")
    image.header.set_xyzt_units("micron")
    image.to_filename("a.nii")
    tifffile.imwrite("a.tif", STACK, imagej=True, resolution=(4, 4), metadata={"unit": "mm"})
    tifffile.imwrite("screen.tif", STACK, resolution=(72, 72))
    Path("a.nrrd").write_bytes(
        b"NRRD0004\ntype: uint16\ndimension: 3\nsizes: 8 6 12\nspacings: 0.05 0.05 1\n"
        b'units: "cm" "cm" "cm"\nendian: little\nencoding: raw\n\n' + STACK.tobytes()
    )
    sizes = {"a.nii": 0.7, "unknown.nii": None, "a.tif": 0.25, "screen.tif": None, "a.nrrd": 0.5}
    assert {name: open_stack(name).pixel_size for name in sizes} == pytest.approx(sizes)
    sideways = open_stack("a.nii", axis=2)
    assert sideways.pixel_size is None and "0.7 mm wide and 2 mm high" in sideways.notes[0]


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
    assert holds("a.mat") and holds(f"a.mat:{name}")


def test_matlab_73_structs_and_cells():
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["data/images"] = IN_MATLAB.T
        images = [file.create_dataset(f"#refs#/{i}", data=m.T) for i, m in enumerate(STACK + 1)]
        file["list"] = np.array([[image.ref] for image in images], h5py.ref_dtype)
    with open("a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert "data.images, list" in refusal("a.mat")
    assert holds("a.mat:data.images") and holds("a.mat:data/images")
    assert holds("a.mat:list", STACK + 1)


def test_the_size_limit_sees_inside_a_packed_struct(monkeypatch):
    savemat("a.mat", {"data": {"images": np.zeros((64, 64, 9))}}, do_compression=True)
    monkeypatch.setattr(sources, "MAX_WHOLE_BYTES", 10_000)
    assert "over the limit" in refusal("a.mat")


def test_hdf5_links_are_followed_and_missing_data_is_named():
    with h5py.File("frames.h5", "w") as file:
        file["raw"], file["alias"], file["loop"] = STACK, h5py.SoftLink("/raw"), h5py.SoftLink("/")
    with h5py.File("master.h5", "w") as file:
        file["entry/data"], file["spacing"] = h5py.ExternalLink("frames.h5", "/raw"), [1, 1]
    with h5py.File("virtual.h5", "w") as file:
        layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
        layout[:] = h5py.VirtualSource("frames.h5", "raw", STACK.shape)
        file.create_virtual_dataset("data", layout)
    names = ["frames.h5", "frames.h5:alias", "master.h5", "master.h5:/entry/data", "virtual.h5"]
    assert all(map(holds, names))
    Path("frames.h5").unlink()
    assert all("frames.h5, which is missing" in refusal(name) for name in names[2:])


def test_imagej_hyperstacks_calibration_and_thumbnails():
    options = {"imagej": True, "truncate": True}
    tifffile.imwrite("a.tif", STACK.reshape(3, 4, 6, 8), metadata={"axes": "TZYX"}, **options)
    assert holds("a.tif") and "3 × 4" in open_stack("a.tif").notes[0]
    tifffile.imwrite("signed.tif", STACK, metadata={"cf": 0, "c0": -32768, "c1": 1}, **options)
    assert holds("signed.tif", STACK - 32768.0)
    Image.fromarray(STACK[0]).save("lzw.tif", compression="tiff_lzw")
    tifffile.imwrite("lzw.tif", STACK[0, ::2, ::2], append=True, subfiletype=1)
    assert holds("lzw.tif", STACK[:1]) and "thumbnails: page 2" in open_stack("lzw.tif").notes[0]


def png_folder(name, images=STACK):
    Path(name).mkdir(parents=True)
    for number, image in enumerate(images, 1):
        Image.fromarray(image).save(f"{name}/{number}.png")


def test_png_folders():
    png_folder("export/a")
    assert holds("export/a") and holds("export") and holds("export/a/3.png", STACK[2:3])
    assert open_stack("export/a").notes == []
    Image.fromarray(STACK[0]).save("export/a/mask.png")
    assert "mask.png" in open_stack("export/a").notes[0] and holds("export/a:[0-9]*")
    png_folder("export/b")
    assert "several folders (a, b)" in refusal("export")
    Path("export/b/5.png").write_bytes(Path("export/b/5.png").read_bytes()[:-30])
    assert "5.png: it is truncated" in refusal("export/b")


def test_grey_saved_as_rgb_keeps_its_16_bits_and_colour_is_refused():
    rgb = STACK[0, ..., None].repeat(3, -1)
    Path("grey.png").write_bytes(imagecodecs.png_encode(rgb))
    tifffile.imwrite("grey.tif", rgb, photometric="rgb")
    assert holds("grey.png", STACK[:1]) and holds("grey.tif", STACK[:1])
    rgb[0, 0, 1] += 1
    Path("colour.png").write_bytes(imagecodecs.png_encode(rgb))
    assert "has colour" in refusal("colour.png")


@pytest.mark.parametrize("file", [r"C:\scans\a.h5", r"\\server\share\a.h5", r"\\?\C:\a.h5"])
def test_windows_paths_survive_the_command_line_and_a_name(file, monkeypatch):
    typed = f"{file}:scan/images"
    setting = quoted(quoted(f"task.absent={typed}"))  # resuming quotes it again
    assert compose(["task=images", setting]).task.absent == typed
    monkeypatch.setattr("os.path.exists", lambda path: str(path) in (file, "C"))
    assert stacks.locate(typed) == (Path(file), "scan/images")
    assert "does not exist" in refusal(r"C:\missing.npy")


def test_the_released_module_still_reads():
    from eroc_lightning.io.scans import tiff, volume

    tifffile.imwrite("a.tif", STACK)
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(STACK), "a.mha")
    for source in (tiff(Path("a.tif"), None, None), volume(Path("a.mha"), None, None)):
        assert np.array_equal(source.read(3), STACK[3])
