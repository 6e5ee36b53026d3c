import torch
from helpers import bke, lumpy
from hypothesis import given
from hypothesis import strategies as st
from small_studies import EVERYTHING

from eroc_lightning.seeds import stream


@given(st.integers(0, 7), st.integers(0, 100))
def test_a_symmetry_moves_the_signal_and_theta_alike(index, seed):
    task = lumpy((24, 24), **EVERYTHING)
    symmetry, theta = task.symmetries()[index], task.signal.sample(2, stream(seed))
    original = task.signal.render(
        task.system, symmetry.undo_theta(theta, task.signal.names, {"x": 24, "y": 24})
    )
    assert torch.allclose(
        symmetry.apply(original), task.signal.render(task.system, theta), atol=1e-2
    )
    assert torch.equal(symmetry.undo(symmetry.apply(original)), original)


def test_only_true_symmetries_are_used():
    assert [
        len(t.symmetries()) for t in (bke(), bke((32, 48)), lumpy(), bke(location=(10, 12)))
    ] == [8, 4, 2, 1]
