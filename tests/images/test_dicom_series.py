"""Which images of a DICOM export are read, and in what order."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from dicom_files import read, save, series
from hypothesis import given, settings
from hypothesis import strategies as st
from image_files import refusal
from PIL import Image
from pydicom import uid

from eroc_lightning import InputError, open_stack
from eroc_lightning.images import stacks
from eroc_lightning.images.dicom.pixels import Stored

CORONAL = [1, 0, 0, 0, 0, -1]


def test_order_against_the_instance_numbers_and_a_gap_are_stated(tmp_path):
    for i in range(6):
        save(tmp_path / f"IM{i + 1}.dcm", i, z=-i, InstanceNumber=i + 1)
    values, notes = read(tmp_path)
    assert values == [5, 4, 3, 2, 1, 0]
    assert "reverse" in notes
    assert "missing" not in notes
    (tmp_path / "IM3.dcm").unlink()
    assert "IM4.dcm and IM2.dcm are 2 mm apart" in read(tmp_path)[1]


HEADERS = [
    lambda i: {"z": i / 2},
    lambda i: {"InstanceNumber": i + 1},
    lambda i: {"z": i // 3, "InstanceNumber": i + 1},
    lambda i: {"z": i % 4, "InstanceNumber": i % 4 + 1, "AcquisitionNumber": i // 4 + 1},
    lambda i: {"z": i % 4, "TemporalPositionIdentifier": i // 4 + 1},
    lambda i: {"z": 0, "InstanceNumber": 1, "AcquisitionTime": f"1200{i:02}"},
    lambda i: {"SeriesInstanceUID": f"1.2.{99 - i}", "SeriesNumber": i + 1},
]


@pytest.mark.parametrize("header", HEADERS)
@settings(max_examples=3)
@given(names=st.permutations(range(12)))
def test_names_never_decide_an_order_that_the_headers_give(header, names):
    with tempfile.TemporaryDirectory() as folder:
        for i, name in enumerate(names):
            save(Path(folder, f"IM{name}"), i, **header(i))
        values, notes = read(folder)
    assert values == list(range(12))
    assert "names" not in notes


@pytest.mark.parametrize("own_series", [False, True])
def test_without_headers_to_go_by_the_numbers_in_names_decide_with_a_note(tmp_path, own_series):
    for i in range(12):
        save(tmp_path / f"IM{i}", i, SeriesInstanceUID=f"1.2.{1 + i * own_series}")
    values, notes = read(tmp_path)
    assert values == list(range(12))
    assert "do not settle the order" in notes


STRAYS = {
    "localizers": lambda path: save(path, 3000, z=0, ImageType=["DERIVED", "X", "LOCALIZER"]),
    "another plane": lambda path: save(path, 3000, z=0, ImageOrientationPatient=CORONAL),
    "copies": lambda path: shutil.copy(path.with_name("IM2"), path),
    "no image": lambda path: save(
        path, None, SOPClassUID=uid.XRayRadiationDoseSRStorage, SeriesInstanceUID="1.2.4"
    ),
    "screen captures": lambda path: save(
        path, np.ones((9, 9)), SOPClassUID=uid.SecondaryCaptureImageStorage, SeriesInstanceUID="1.4"
    ),
    "other files": lambda path: Image.new("L", (8, 8)).save(f"{path}.tif"),
    "subfolders": lambda path: series(path, start=50),
}


@pytest.mark.parametrize("kind", STRAYS)
def test_what_does_not_belong_is_left_out_with_a_note(tmp_path, kind):
    series(tmp_path)
    STRAYS[kind](tmp_path / "stray")
    values, notes = read(tmp_path)
    assert values == list(range(6))
    assert f"{kind}: stray" in notes
    assert read(f"{tmp_path}:1.2.3")[0] == values


def test_noiseless_repeats_and_a_reused_uid_are_not_copies(tmp_path):
    for i in range(3):
        save(tmp_path / "equal" / f"{i}.dcm", 7)
        save(tmp_path / "reused" / f"{i}.dcm", i, z=0, InstanceNumber=1, SOPInstanceUID="1.5")
    assert read(tmp_path / "equal")[0] == [7] * 3
    assert read(tmp_path / "reused")[0] == [0, 1, 2]


def test_a_second_echo_is_put_to_the_user(tmp_path):
    series(tmp_path, 3, EchoTime=10)
    series(tmp_path, 3, start=20, name="E", EchoTime="80.0")
    assert "differ in EchoTime" in refusal(tmp_path)
    assert read(f"{tmp_path}:EchoTime=80")[0] == [20, 21, 22]
    assert read(f"{tmp_path}:1.2.3+EchoTime=10.0")[0] == [0, 1, 2]
    assert len(read(f"{tmp_path}:all")[0]) == 6
    assert "EchoTime is 30; it has 80, 10" in refusal(f"{tmp_path}:EchoTime=30")
    assert "not a DICOM keyword" in refusal(f"{tmp_path}:Echo=30")


def test_series_in_subfolders_are_found_and_a_uid_is_obeyed_or_refused(tmp_path):
    series(tmp_path / "ST1" / "SE1", 3, SeriesNumber=2)
    Image.new("L", (8, 8)).save(tmp_path / "logo.png")
    assert read(tmp_path)[0] == [0, 1, 2]
    assert "9.9.9; it has 1.2.3" in refusal(f"{tmp_path}:9.9.9")
    assert "9.9.9; it has 1.2.3" in refusal(f"{tmp_path}/ST1/SE1/IM1:9.9.9")
    series(tmp_path / "ST1" / "SE2", 2, start=10, SeriesInstanceUID="1.2.4", SeriesNumber=1)
    assert "2 DICOM series: 1.2.3 (SeriesNumber=2, ST1/SE1, 3 images)" in refusal(tmp_path)
    assert read(f"{tmp_path}:1.2.4")[0] == read(f"{tmp_path}:SeriesNumber=1")[0] == [10, 11]
    assert read(f"{tmp_path}:all")[0] == read(f"{tmp_path}:1.2.3+1.2.4")[0] == [10, 11, 0, 1, 2]
    with pytest.raises(InputError, match="task.axis=2 cannot apply"):
        open_stack(f"{tmp_path}:all", axis=2)


def test_a_slice_cut_anywhere_is_refused_and_never_dropped(tmp_path):
    series(tmp_path, 3)
    content = (tmp_path / "IM2").read_bytes()
    for length in range(0, len(content), 13):
        (tmp_path / "IM2").write_bytes(content[:length])
        assert "IM2: " in (message := refusal(tmp_path)), length
        assert "truncated" in message, length


def test_opening_a_large_folder_decodes_one_image(tmp_path, monkeypatch):
    series(tmp_path, 20)
    decoded, frame = [], Stored.frame
    monkeypatch.setattr(stacks, "_KEEP_IN_MEMORY_PIXELS", 0)
    monkeypatch.setattr(Stored, "frame", lambda s, i: decoded.append(s.path.name) or frame(s, i))
    assert open_stack(tmp_path)[4][0, 0] == 4
    assert decoded == ["IM20", "IM5"]


def test_planes_are_put_to_the_user_unless_each_image_has_its_own(tmp_path):
    series(tmp_path / "two", 3)
    series(tmp_path / "two", 3, start=10, name="X", ImageOrientationPatient=CORONAL)
    assert "differ in Plane" in refusal(tmp_path / "two")
    assert read(f"{tmp_path}/two:Plane=2")[0] == [10, 11, 12]
    for i in range(6):
        turned = {"ImageOrientationPatient": [*np.round([np.cos(i), np.sin(i)], 6), 0, 0, 0, -1]}
        save(tmp_path / "rotation" / f"{9 - i}.dcm", i, z=0, InstanceNumber=i, **turned)
    values, notes = read(tmp_path / "rotation")
    assert values == list(range(6))
    assert "plane of its own" in notes
