import pytest
import torch
from helpers import bke, draw, lumpy
from hypothesis import given
from hypothesis import strategies as st

import eroc_lightning as eroc
from eroc_lightning.inference.hypotheses import Hypotheses

LOCATED = Hypotheses(lumpy().grid)


def test_bayes_rule_over_the_cells_gives_the_closed_form():
    task = bke((16, 16))
    images, hypotheses = draw(task, 5).images, Hypotheses(task.grid)
    signals = task.signal.render(task.system, task.grid.centres).double()
    means = torch.cat([signals, torch.zeros(1, 16, 16)])
    weights = hypotheses.log_prior - (images[:, None] - means).square().sum((2, 3)) / (2 * 40**2)
    exact = eroc.Analytic(eroc.Lab(task, eroc.UnitUtility()))(images)
    assert torch.allclose(hypotheses.log_lambda(weights), exact.log_lambda, atol=1e-2)
    mean = hypotheses.posterior(weights) @ task.grid.centres.double()
    assert torch.allclose(mean, exact.estimate.double(), atol=1e-2)


@given(st.floats(-1e3, 1e3))
def test_an_image_that_tells_nothing_leaves_the_prior_at_even_odds(shared):
    weights = LOCATED.log_prior.double() + shared
    assert LOCATED.log_lambda(weights).item() == pytest.approx(0, abs=1e-5)
    assert torch.allclose(LOCATED.posterior(weights).float(), LOCATED.grid.log_prior.exp())


@pytest.mark.parametrize("task", [lumpy(), bke(amplitude=9)], ids=["located", "known"])
def test_a_case_lies_in_a_cell_of_its_class_and_no_signal_is_last(task):
    cases, hypotheses = draw(task, 20), Hypotheses(task.grid)
    cells = hypotheses.locate(cases.present, cases.theta)
    assert (cells < task.grid.size).equal(cases.present)
    assert (cells[:20] == hypotheses.size - 1).all()
    assert ((task.grid.centres[cells[20:]] - cases.theta[20:]).abs() <= task.grid.steps / 2).all()
