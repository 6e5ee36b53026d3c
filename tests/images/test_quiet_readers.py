"""Files on which libraries remark, and grey JPEG that is stored as colour."""

import io
import logging
import struct
import warnings
import zipfile
import zlib

import numpy as np
import pytest
import SimpleITK
import tifffile
from dicom_files import item
from image_files import refusal
from layouts import save
from PIL import Image
from pydicom import FileMetaDataset, uid
from pydicom.encaps import encapsulate
from scipy.io import savemat

import eroc_lightning as eroc

GREY = np.tile(np.linspace(20, 220, 16).astype("u1"), (16, 1))


@pytest.fixture
def silence(capfd, caplog):
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    logged = [r for r in caplog.get_records("call") if r.levelno >= logging.WARNING]
    assert ([str(w) for w in caught], logged, capfd.readouterr().err) == ([], [], "")


def jpeg_dicom(path, pixels, space, planar=0, **options):
    jpeg = io.BytesIO()
    Image.fromarray(pixels).save(jpeg, "JPEG", quality=100, **options)
    data = item(SOPClassUID=uid.UltrasoundImageStorage, SOPInstanceUID="1.2.3.4", Rows=16)
    data.update({"Columns": 16, "SamplesPerPixel": 3, "PlanarConfiguration": planar})
    data.update({"BitsAllocated": 8, "BitsStored": 8, "HighBit": 7, "PixelRepresentation": 0})
    data.PhotometricInterpretation, data.PixelData = space, encapsulate([jpeg.getvalue()])
    data["PixelData"].VR, data["PixelData"].is_undefined_length = "OB", True
    data.file_meta = FileMetaDataset()
    data.file_meta.TransferSyntaxUID = uid.JPEGBaseline8Bit
    data.save_as(path, enforce_file_format=True)
    return path


@pytest.mark.parametrize("space", ["YBR_FULL_422", "YBR_FULL", "RGB"])
@pytest.mark.parametrize("stored", [{"subsampling": 1}, {"planar": 1}, {"keep_rgb": True}])
def test_grey_jpeg_is_read_whatever_colour_space_is_claimed(tmp_path, silence, space, stored):
    path = jpeg_dicom(tmp_path / "a.dcm", np.dstack([GREY] * 3), space, **stored)
    assert abs(eroc.open_stack(path)[0] - GREY).max() <= 1
    tinted = np.dstack([GREY, GREY, GREY + 12])
    assert "colour" in refusal(jpeg_dicom(tmp_path / "b.dcm", tinted, space, **stored))


def test_a_sheet_with_an_extension_block(tmp_path, silence):
    plain = save(tmp_path / "a.xlsx", [("present", "rating"), (0, 1), (1, 2)], "xlsx")
    block = b'<extLst><ext uri="{00000000-0000-0000-0000-000000000001}"/></extLst></worksheet>'
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</worksheet>", block))
    assert eroc.read_study(tmp_path / "b.xlsx")[0].ratings["observer"].rating.tolist() == [1, 2]


def test_an_array_from_python_2(tmp_path, silence):
    np.save(path := tmp_path / "a.npy", GREY)
    path.write_bytes(path.read_bytes().replace(b"(16, 16), }  ", b"(16L, 16L), }"))
    assert np.array_equal(eroc.open_stack(path)[0], GREY)


def test_a_matlab_variable_that_is_saved_twice(tmp_path, silence):
    savemat(path := tmp_path / "a.mat", {"image": GREY})
    path.write_bytes(path.read_bytes() + path.read_bytes()[128:])
    assert np.array_equal(eroc.open_stack(path)[0], GREY)


def test_a_png_with_a_bad_colour_profile(tmp_path, silence):
    Image.fromarray(GREY).save(path := tmp_path / "a.png")
    chunk, content = b"iCCP" + b"a\0\0" + zlib.compress(b"short"), path.read_bytes()
    chunk = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    path.write_bytes(content[:33] + chunk + content[33:])
    assert np.array_equal(eroc.open_stack(path)[0], GREY)


def test_a_tiff_with_an_unknown_orientation(tmp_path, silence):
    tifffile.imwrite(path := tmp_path / "a.tif", GREY, extratags=[(274, "H", 1, 99, True)])
    assert np.array_equal(eroc.open_stack(path)[0], GREY)


@pytest.mark.parametrize("kept", [30, -40])
@pytest.mark.parametrize("name", ["a.mha", "a.nrrd", "a.nii"])
def test_a_truncated_volume_gets_only_our_refusal(tmp_path, silence, name, kept):
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(np.stack([GREY] * 2)), path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:kept])
    assert name in refusal(path)
