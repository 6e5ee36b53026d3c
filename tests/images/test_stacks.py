import pickle

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io
import SimpleITK
import tifffile

import eroc_lightning as eroc
from eroc_lightning.images import stacks, volumes

STACK = np.random.default_rng(0).integers(-1000, 1000, (11, 24, 32)).astype(np.int16)


def hdf5(path, stack):
    with h5py.File(path, "w") as file:
        file["scan/images"], file["spacing"] = stack, [1, 1]


def matlab_73(path, stack):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["images"] = stack.transpose(0, 2, 1)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def itk(path, stack, compress=False):
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(stack), str(path), compress)


def tiff_folder(path, stack):
    path.mkdir()
    for number, image in enumerate(stack, 1):
        tifffile.imwrite(path / f"slice{number}.tif", image)


def dicom(path, stack):
    """File names run against slice order, and each slice has its own rescaling."""
    path.mkdir()
    series = pydicom.uid.generate_uid()
    for z, image in enumerate(stack):
        data = pydicom.Dataset()
        data.SOPClassUID, data.SeriesInstanceUID = pydicom.uid.CTImageStorage, series
        data.ImagePositionPatient, data.ImageOrientationPatient = [0, 0, z], [1, 0, 0, 0, 1, 0]
        data.RescaleSlope, data.RescaleIntercept = 0.5, -1024 - z
        data.set_pixel_data((2 * (image + 1024 + z)).astype(np.uint16), "MONOCHROME2", 16)
        data.save_as(path / f"{99 - z}.dcm", enforce_file_format=True)


def patterned_mhd(path, stack):
    for number, image in enumerate(stack, 1):
        image.tofile(path.with_name(f"slice_{number:03}.raw"))
    path.write_text(
        "ObjectType = Image\nNDims = 3\nDimSize = 32 24 11\nElementType = MET_SHORT\n"
        "ElementByteOrderMSB = False\nElementDataFile = slice_%03d.raw 1 11 1\n"
    )


WRITERS = {
    "a.npy": np.save,
    "a.npz": lambda path, stack: np.savez(path, images=stack),
    "a.h5": hdf5,
    "a.mat": lambda path, stack: scipy.io.savemat(path, {"images": stack.transpose(1, 2, 0)}),
    "v73.mat": matlab_73,
    "a.tif": tifffile.imwrite,
    "tiffs": tiff_folder,
    "dicom": dicom,
    "a.nii": itk,
    "a.nii.gz": itk,
    "two.nii": lambda path, stack: nibabel.Nifti2Image(stack.T, np.eye(4)).to_filename(path),
    "a.mha": itk,
    "packed.mha": lambda path, stack: itk(path, stack, compress=True),
    "a.nrrd": itk,
    "packed.nrrd": lambda path, stack: itk(path, stack, compress=True),
    "lzw.tif": lambda path, stack: tifffile.imwrite(path, stack, compression="lzw"),
    "one-directory.tif": lambda path, stack: tifffile.imwrite(
        path, stack, imagej=True, truncate=True, byteorder=">"
    ),
    "a.mhd": itk,
    "pattern.mhd": patterned_mhd,
}


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_images(tmp_path, monkeypatch, name, lazy):
    if lazy:
        monkeypatch.setattr(stacks, "_KEEP_IN_MEMORY_PIXELS", 0)
        monkeypatch.setattr(volumes, "_READ_VOLUME_WHOLE", 0)
    (folder := tmp_path / "données brutes").mkdir()
    WRITERS[name](folder / name, STACK)
    assert np.array_equal(eroc.open_stack(folder / name)[:], STACK)
    region = eroc.open_stack(folder / name, roi=[4, 2, 10, 6])
    region = pickle.loads(pickle.dumps(region))  # as a data-loading worker receives it
    assert np.array_equal(region[np.array([7, 1, 7])], STACK[[7, 1, 7], 2:8, 4:14])


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_refused_by_name_and_cause(tmp_path, name):
    WRITERS[name](tmp_path / name, STACK)
    files = sorted(path for path in tmp_path.rglob("*") if path.is_file() and path.suffix != ".mhd")
    victim = files[len(files) // 2]
    victim.write_bytes(victim.read_bytes()[: victim.stat().st_size * 3 // 4])
    with pytest.raises(eroc.InputError, match=f"{name}.*truncated"):
        eroc.open_stack(tmp_path / name)


@pytest.mark.parametrize("writer", [dicom, tiff_folder])
def test_mixed_shapes_are_refused(tmp_path, writer):
    writer(tmp_path / "mixed", [STACK[0], STACK[1, :10]])
    with pytest.raises(eroc.InputError, match="mixed shapes"):
        eroc.open_stack(tmp_path / "mixed")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (np.array([[[{}]]], dtype=object), "never unpickled"),
        (np.where(np.arange(11)[:, None, None] == 4, np.nan, STACK), "image 4 .* NaN"),
        (STACK[..., None].repeat(3, -1), "give grey images"),
        (STACK * 1j, "save real numbers"),
    ],
)
@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_unusable_arrays_are_refused(tmp_path, name, content, message):
    WRITERS[name](tmp_path / name, content)
    with pytest.raises(eroc.InputError, match=message):
        eroc.open_stack(tmp_path / name)


def test_files_past_the_limits_are_refused_from_their_headers(tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("images", (10, 10**5, 10**5), "f4", chunks=(1, 64, 64))
    (tmp_path / "huge.mhd").write_text(
        "ObjectType = Image\nNDims = 3\nDimSize = 99999 99999 9\nElementType = "
        "MET_SHORT\nElementDataFile = x.raw\n"
    )
    for name in ("huge.h5", "huge.mhd"):
        with pytest.raises(eroc.InputError, match="over the limit"):
            eroc.open_stack(tmp_path / name)


def test_one_array_of_several_is_chosen_by_name(tmp_path):
    np.savez(tmp_path / "two.npz", absent=STACK, present=STACK + 1)
    with pytest.raises(eroc.InputError, match="FILE:NAME"):
        eroc.open_stack(tmp_path / "two.npz")
    assert np.array_equal(eroc.open_stack(f"{tmp_path}/two.npz:present")[:], STACK + 1)
