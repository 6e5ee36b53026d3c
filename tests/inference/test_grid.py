import pytest
from helpers import draw, lumpy, tiny_lab

import eroc_lightning as eroc


def test_a_grid_too_large_is_refused_with_the_remedy():
    task = lumpy()
    task.cells = {"x": 1000, "y": 1000}
    with pytest.raises(eroc.InputError, match="lower task.cells"):
        _ = task.grid


def test_a_grid_that_is_not_square_is_never_transposed():
    task = lumpy((32, 32), location=eroc.Uniform(6, 14))
    task.cells = {"x": 4, "y": 6}
    found = eroc.Posterior(tiny_lab(task, eroc.L1Utility(), 1))(draw(task, 1).images, [0])
    assert found.posterior.shape == (1, 1, 1, 6, 4)
