import copy

import torch
from hypothesis import given
from hypothesis import strategies as st

from eroc_lightning.learning.optimizers import Muon, orthogonalise

COEFFICIENTS = (3.4445, -4.775, 2.0315)


@given(rows=st.integers(1, 64), columns=st.integers(1, 200), decades=st.integers(0, 6))
def test_orthogonalising_maps_each_singular_value_by_the_quintic(rows, columns, decades):
    noise = torch.randn(rows, columns, generator=torch.Generator().manual_seed(0)).double()
    u, values, v = torch.linalg.svd(noise, full_matrices=False)
    values = torch.logspace(0, -decades, len(values)).double()
    found = orthogonalise((u * values @ v).float()[None], COEFFICIENTS, 4, 1e-7)[0]
    values = values / values.norm()
    for _ in range(4):
        values = sum(c * values**power for c, power in zip(COEFFICIENTS, (1, 3, 5), strict=True))
    assert (found - u * values @ v).abs().max() < 3e-3  # under one rounding in bfloat16


def test_muon_goes_on_from_the_state_of_torchs_own():
    torch.manual_seed(0)
    theirs = [torch.randn(shape, requires_grad=True) for shape in [(8, 24), (8, 24), (24, 8)]]
    released = torch.optim.Muon(theirs, 0.1, weight_decay=0.03, momentum=0.9, ns_steps=4)
    for _ in range(4):
        start, state = [m.detach().clone() for m in theirs], copy.deepcopy(released.state_dict())
        for matrix in theirs:
            matrix.grad = torch.randn_like(matrix)
        released.step()
    ours = [matrix.clone().requires_grad_() for matrix in start]
    for matrix, other in zip(ours, theirs, strict=True):
        matrix.grad = other.grad
    (resumed := Muon(ours)).load_state_dict(state)
    resumed.step()
    for matrix, other, before in zip(ours, theirs, start, strict=True):
        assert (matrix - other).norm() < 0.05 * (other - before).norm()
