import gzip
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK
import tifffile
from image_files import STACK, holds, refusal

from eroc_lightning import open_stack
from eroc_lightning.images import stacks

NIFTI_SAMPLES = Path(nibabel.__file__).parent / "tests" / "data"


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
            assert "volumes" in open_stack(path).notes[0]
            assert holds(f"{path}:1", expected[1])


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
    assert "vox_offset" in Path("a.mhd").read_text()
    assert holds("a.mhd")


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
    assert sideways.pixel_size is None
    assert "0.7 mm wide and 2 mm high" in sideways.notes[0]


def write_volume(name, volume, spacing, **options):
    """With `spacing` along the array's own axes, (z, y, x)."""
    image = SimpleITK.GetImageFromArray(volume)
    image.SetSpacing(spacing[::-1])
    image.SetDirection(options.get("direction", np.eye(3)).ravel().tolist())
    SimpleITK.WriteImage(image, name)


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nrrd", "a.mha"])
@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize(("apart", "pixel"), [(5, [0.8, 0.8]), (0.5, [0.9, 0.9]), (4, [1, 1.2])])
def test_the_headers_voxels_show_which_axis_holds_the_slices(name, axis, apart, pixel):
    stored = np.moveaxis(STACK, 0, axis)
    write_volume(name, stored, [*pixel[:axis], apart, *pixel[axis:]])
    assert holds(name)
    assert (f"task.axis={axis}" in str(open_stack(name).notes)) == (axis > 0)
    assert open_stack(name, volumes=True).aspect == pytest.approx(apart / pixel[1])
    assert holds(name, stored, axis=0)


@pytest.mark.parametrize("name", ["a.nii", "a.nrrd", "a.mha"])
def test_cubic_voxels_are_cut_as_stored_and_a_note_gives_the_axial_slices(name):
    write_volume(name, STACK, [1, 1, 1], direction=np.eye(3)[[1, 2, 0]])
    assert holds(name)
    assert "head to foot, set task.axis=2" in open_stack(name).notes[0]


def test_a_nifti_header_may_state_its_slices_axis():
    image = nibabel.Nifti1Image(STACK.transpose(0, 2, 1), np.eye(4))
    image.header.set_dim_info(slice=0)
    image.to_filename("a.nii")
    assert holds("a.nii")
