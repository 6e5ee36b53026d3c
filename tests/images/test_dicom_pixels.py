"""DICOM pixel values, against pydicom and GDCM."""

import gzip
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK
from dicom_files import item, read, save
from image_files import refusal
from pydicom import Dataset
from pydicom.pixels import apply_modality_lut

from eroc_lightning import open_stack

SAMPLES = Path(pydicom.__file__).parent / "data" / "test_files"
MORE_SAMPLES = Path(nibabel.__file__).parent / "nicom" / "tests" / "data"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # pydicom's, of its own samples


REFUSED = {
    "MR_truncated.dcm": "truncated",
    "badVR.dcm": "NumberOfFrames",
    "meta_missing_tsyntax.dcm": "size of its image",
    "nested_priv_SQ.dcm": "size of its image",
    "JPEG2000-embedded-sequence-delimiter.dcm": "damaged",
}
# pydicom needs further packages for these, so GDCM, inside SimpleITK, is the reference.
FOR_GDCM = ("JPEGLS", "jpeg_ls", "JPGExtended", "JPEG-lossy")


@pytest.mark.parametrize(
    "path",
    sorted([*SAMPLES.glob("*.dcm"), *MORE_SAMPLES.glob("*.dcm*")]),
    ids=lambda path: path.name,
)
def test_samples_equal_pydicoms_values_or_are_refused_by_cause(path, tmp_path):
    if path.suffix == ".gz":
        content, path = gzip.decompress(path.read_bytes()), tmp_path / path.stem
        path.write_bytes(content)
    data = pydicom.dcmread(path, force=True)
    if path.name in REFUSED:
        assert REFUSED[path.name] in refusal(path)
    elif "PixelData" not in data:
        assert any(cause in refusal(path) for cause in ("no image", "no pixel data"))
    elif not data.PhotometricInterpretation.startswith("MONOCHROME"):
        assert "colour" in refusal(path)
    elif any(word in path.name for word in FOR_GDCM):
        expected = SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(str(path)))
        assert np.array_equal(open_stack(path)[:], expected)
    else:
        expected = apply_modality_lut(data.pixel_array, data)
        if "PerFrameFunctionalGroupsSequence" in data and data.Modality == "MR":
            scale = data.PerFrameFunctionalGroupsSequence[0].PixelValueTransformationSequence[0]
            expected = apply_modality_lut(data.pixel_array, scale)
        assert np.array_equal(open_stack(path)[:].squeeze(), expected)


@pytest.mark.parametrize("compressor", ["JPEG", "JPEG2000"])
@pytest.mark.parametrize("dtype", ["i2", "u2", "u1"])
def test_losslessly_compressed_frames_keep_their_values(tmp_path, compressor, dtype):
    limits = np.iinfo(dtype)
    frames = np.random.default_rng(0).integers(limits.min, limits.max, (3, 64, 64)) // 16
    image = SimpleITK.GetImageFromArray(frames.astype(dtype.replace("i", "u")))
    SimpleITK.WriteImage(image, str(tmp_path / "a.dcm"), True, compressor=compressor)
    data = pydicom.dcmread(tmp_path / "a.dcm")
    data.PixelRepresentation = int(dtype == "i2")  # SimpleITK writes only unsigned frames
    data.save_as(tmp_path / "a.dcm")
    assert data.file_meta.TransferSyntaxUID.is_compressed
    assert np.array_equal(open_stack(tmp_path / "a.dcm")[:], frames)
    content = (tmp_path / "a.dcm").read_bytes()
    (tmp_path / "a.dcm").write_bytes(content[:-200])
    assert "truncated" in refusal(tmp_path / "a.dcm")


def test_each_frame_has_its_own_slope_and_intercept(tmp_path):
    scales = [item(RescaleSlope=i + 1, RescaleIntercept=-i) for i in range(4)]
    groups = [item(PixelValueTransformationSequence=[scale]) for scale in scales]
    frames = np.full((4, 8, 8), 100)
    save(tmp_path / "IM0001", frames, PerFrameFunctionalGroupsSequence=groups)
    assert read(tmp_path / "IM0001") == ([100, 199, 298, 397], "")
    save(tmp_path / "a.IMA", frames, SharedFunctionalGroupsSequence=groups[1:2])
    assert read(tmp_path / "a.IMA")[0] == [199] * 4


def test_a_modality_table_is_applied(tmp_path):
    table = Dataset()
    table.add_new("LUTDescriptor", "US", [3, 10, 16])
    table.add_new("LUTData", "OW", np.array([500, 700, 60000], "<u2").tobytes())
    frames = np.array([0, 10, 11, 12, 99])[:, None, None].repeat(8, 1).repeat(8, 2)
    save(tmp_path / "a.dcm", frames, ModalityLUTSequence=[table])
    assert read(tmp_path / "a.dcm")[0] == [500, 500, 700, 60000, 60000]


@pytest.mark.parametrize(("keyword", "size"), [("FloatPixelData", 4), ("DoubleFloatPixelData", 8)])
def test_float_pixels(tmp_path, keyword, size):
    tags = {keyword: np.full((8, 8), 0.25, f"f{size}").tobytes(), "BitsAllocated": 8 * size}
    tags |= {"Rows": 8, "Columns": 8, "SamplesPerPixel": 1}
    save(tmp_path / "map.dcm", None, PhotometricInterpretation="MONOCHROME2", **tags)
    assert read(tmp_path / "map.dcm")[0] == [0.25]


def test_monochrome1_keeps_its_values_and_says_so(tmp_path):
    save(tmp_path / "raw.dcm", 1000, grey="MONOCHROME1", ImagerPixelSpacing=[0.07, 0.07])
    values, notes = read(tmp_path / "raw.dcm")
    assert values == [1000]
    assert "raw.dcm: it is MONOCHROME1" in notes
    assert open_stack(tmp_path / "raw.dcm").pixel_size == 0.07
