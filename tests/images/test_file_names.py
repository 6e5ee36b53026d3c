"""How a path and the name after its colon find a reader."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from image_files import STACK, holds, refusal

from eroc_lightning.cli.compose import compose, quoted
from eroc_lightning.images import stacks


def test_a_name_or_an_axis_that_cannot_apply_is_refused():
    np.save("a.npy", STACK)
    np.savez("a.npz", images=STACK)
    tifffile.imwrite("a.tif", STACK)
    nibabel.Nifti1Image(STACK.T, None).to_filename("a.nii")
    for name in ("a.npy", "a.npz", "a.tif", "a.nii", "."):
        assert "other" in refusal(f"{name}:other")
    assert "task.axis=1" in refusal("a.tif", axis=1)
    assert "task.axis=3" in refusal("a.npy", axis=3)
    assert holds("a.nii", STACK.transpose(2, 0, 1), axis=2)


@pytest.mark.parametrize("file", [r"C:\scans\a.h5", r"\\server\share\a.h5", r"\\?\C:\a.h5"])
def test_windows_paths_survive_the_command_line_and_a_name(file, monkeypatch):
    typed = f"{file}:scan/images"
    setting = quoted(quoted(f"task.absent={typed}"))  # resuming quotes it again
    assert compose(["task=images", setting]).task.absent == typed
    monkeypatch.setattr("os.path.exists", lambda path: str(path) in (file, "C"))
    assert stacks.locate(typed) == (Path(file), "scan/images")
    assert "does not exist" in refusal(r"C:\missing.npy")
