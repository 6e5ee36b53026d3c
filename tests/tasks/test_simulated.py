import torch
from helpers import draw, lumpy


def test_splits_never_overlap_and_systems_share_their_draws():
    task = lumpy()
    blocks = [next(task.cases(s, True, 20, 0)) for s in ("train", "validation", "test")]
    assert len(torch.cat([block.theta for block in blocks]).unique(dim=0)) == 60
    quiet, loud = draw(lumpy(sigma=10), 3), draw(lumpy(sigma=20), 3)
    assert torch.equal(quiet.theta[3:], loud.theta[3:])
    assert torch.allclose(2 * quiet.residual[:3], loud.residual[:3], atol=1e-3)
