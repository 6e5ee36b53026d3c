import tempfile
from pathlib import Path

import h5py
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from image_files import STACK, holds, refusal

from eroc_lightning import open_stack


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
    assert note.startswith("a.npy: ")
    assert "task.axis=2" in note
    assert note in capsys.readouterr().err
    assert open_stack("a.npy", axis=2).notes == []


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
