"""One volume for each case, from the files that users have."""

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
from dicom_files import save
from helpers import load
from image_files import holds, refusal
from scipy.io import savemat

import eroc_lightning as eroc
from eroc_lightning import open_stack
from eroc_lightning.cli.build import build_study
from eroc_lightning.cli.compose import compose, resolved
from eroc_lightning.cli.inspect import inspect

CASES = np.random.default_rng(0).integers(0, 9000, (11, 5, 6, 8)).astype(np.uint16)
SLICES = CASES.reshape(-1, 6, 8)


def nifti(path, array, sides=(0.5, 0.5, 2), unit="mm"):
    image = nibabel.Nifti1Image(array.T, np.diag([*sides, 1]))
    image.header.set_xyzt_units(unit)
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(image, path)
    return path


def dicoms(folder, cases, uid=lambda number: f"1.2.{99 - number}"):
    for number, volume in enumerate(cases):
        for z, image in enumerate(volume):
            path, tags = folder / f"case{number}" / f"IM{9 - z}", {"PixelSpacing": [0.5, 0.5]}
            save(path, image, 2 * z, SeriesInstanceUID=uid(number), **tags)
    return folder


def test_arrays_of_four_axes_hold_volumes(tmp_path):
    np.save(tmp_path / "a.npy", CASES)
    np.save(tmp_path / "channel.npy", CASES[:, None])
    np.save(tmp_path / "last.npy", np.moveaxis(CASES, 0, -1))
    savemat(tmp_path / "a.mat", {"scans": CASES.transpose(2, 3, 1, 0)})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["scans"] = CASES
    assert all(holds(tmp_path / name, CASES) for name in ("a.npy", "channel.npy", "a.mat", "a.h5"))
    assert holds(tmp_path / "last.npy", CASES, axis=3)
    assert holds(tmp_path / "a.npy", CASES[:, :, 2:5, 1:7], roi=[1, 2, 6, 3])
    assert holds(tmp_path / "a.npy", CASES[:, 3:5, 2:5, 1:7], roi=[1, 2, 3, 6, 3, 2])
    assert "depth] within 8 × 6 × 5" in refusal(tmp_path / "a.npy", roi=[1, 2, 3, 6, 3, 3])


def test_a_file_of_slices_stays_so_unless_the_user_says(tmp_path):
    one, many = nifti(tmp_path / "one.nii", CASES[0]), nifti(tmp_path / "many.nii.gz", CASES)
    assert holds(one, CASES[0])
    assert holds(one, CASES[:1], volumes=True)
    assert holds(many, SLICES)
    assert holds(many, CASES, volumes=True)
    assert holds(many, CASES[:, :4].reshape(-1, 2, 6, 8), volumes=2)
    assert "last 1 of 5" in open_stack(many, volumes=2).notes[0]
    assert "no volume of 6" in refusal(one, volumes=6)
    tifffile.imwrite(tmp_path / "a.tif", CASES, imagej=True, metadata={"axes": "TZYX"})
    assert holds(tmp_path / "a.tif", CASES, volumes=True)
    np.save(tmp_path / "thin.npy", SLICES[:, None])
    assert holds(tmp_path / "thin.npy", SLICES[:, None], volumes=True)


@pytest.mark.parametrize("name", ["case{}.nii.gz", "sub-{}/scan.nii"])
def test_a_folder_of_nifti_files_holds_volumes(tmp_path, name):
    for number, volume in enumerate(CASES):
        nifti(tmp_path / name.format(number), volume)
    stack = open_stack(tmp_path)
    assert holds(tmp_path, CASES)
    assert (stack.pixel_size, stack.slice_spacing) == (0.5, 2)
    assert holds(tmp_path, SLICES, volumes=False)
    assert holds(tmp_path, CASES.transpose(0, 3, 1, 2), axis=2)
    nifti(tmp_path / name.format(3), CASES[3], (0.5, 0.5, 3))
    assert "differ in the size of their voxels" in open_stack(tmp_path).notes[0]
    nifti(tmp_path / name.format(3), CASES[3, :4])
    assert "mixed shapes" in refusal(tmp_path)


def test_a_header_with_no_unit_still_gives_the_voxels_proportions(tmp_path):
    stack = open_stack(nifti(tmp_path / "a.nii", CASES, unit="unknown"), volumes=True)
    assert (stack.pixel_size, stack.aspect) == (None, 4)


def test_a_folder_of_dicom_series_holds_volumes(tmp_path):
    stack = open_stack(dicoms(tmp_path / "many", CASES))
    assert np.array_equal(stack[:], CASES)
    assert stack.slice_spacing == 2
    assert "task.volumes=true" in refusal(few := dicoms(tmp_path / "few", CASES[:2]))
    assert holds(few, CASES[:2], volumes=True)
    assert holds(dicoms(tmp_path / "one uid", CASES[:3], lambda _: "1.2"), CASES[:3], volumes=True)
    (few / "case1" / "IM9").unlink()
    assert "mixed shapes" in refusal(few, volumes=True)


def test_inspect_says_how_a_file_was_taken(tmp_path, capsys):
    arguments = [str(nifti(tmp_path / "a.nii", CASES)), "--out", str(tmp_path / "a.png")]
    inspect([*arguments, "--volumes", "true"])
    said = " ".join(capsys.readouterr().out.split())
    assert "Volumes 11 Shape 5 slices × 6 rows × 8 columns Taken as each volume is one" in said
    assert "4 pixels apart, 2 mm" in said


def test_finished_volumes_give_the_matched_filters_area_and_a_report(tmp_path):
    system = eroc.System((5, 6, 8), pixel_size=0.5, slice_spacing=1)
    signal = eroc.GaussianSignal(1, 1.5, (4, 3, 2.5))
    spot = signal.render(system, signal.sample(1, np.random.default_rng(0)))[0].numpy()
    noise = np.random.default_rng(1).normal(size=(2, 60, 5, 6, 8))
    absent, present = noise[0], noise[1] + 0.5 * spot
    settings = ["task=images", "task.volumes=true", "task.signal.width=1.5"]
    for name, cases in {"absent": absent, "present": present}.items():
        settings += [f"task.{name}={nifti(tmp_path / f'{name}.nii', cases, (0.5, 0.5, 1))}"]
    study = build_study(resolved(compose(settings)), tmp_path / "run")
    assert study.lab.task.system == system
    study.run()
    wins = np.tensordot(present, spot, 3) > np.tensordot(absent, spot, 3)[:, None]
    found = load(tmp_path / "run" / "results.json")["observers"]["npw"]
    assert found["auc"] == pytest.approx(wins.mean())
    assert "three planes" in (tmp_path / "run" / "report.html").read_text()


def test_a_default_study_of_a_lumpy_volume_takes_the_observers_that_work(tmp_path):
    config = resolved(compose(["task.system.shape=[4,64,64]"]))
    kept = build_study(config, tmp_path, chosen=False).observers
    assert list(kept) == ["sub_ideal", "posterior", "slo", "slo_centered"]
    with pytest.raises(eroc.InputError, match="hybrid needs chains"):
        build_study(config, tmp_path)
