import pytest
import torch
from helpers import bke, draw
from small_studies import study

import eroc_lightning as eroc
from eroc_lightning.analysis.comparison import compare
from eroc_lightning.readers.files import read_ratings

pytestmark = pytest.mark.usefixtures("short_brackets", "no_report")


def test_the_ideal_observers_auc_is_that_of_lambda_whatever_the_utility(tmp_path):
    results = study(bke(), {"it": eroc.Analytic}, eroc.QuadraticUtility(4), 2000, folder=tmp_path)
    scored = compare(read_ratings(tmp_path / "ratings.csv")[0])
    for found in (results["observers"]["it"], scored["observers"]["it"]):
        assert found["auc"] == pytest.approx(0.8436, abs=0.02)
        assert found["auc_from"] == "log_lambda"


def test_the_analytic_observer_orders_images_as_the_papers_statistic_does():
    task = bke()
    images = draw(task, 100).images.double()
    reference = task.signal.render(task.system, torch.ones(1, 1).double()).flatten()
    c = images.flatten(1) @ reference
    found = eroc.Analytic(eroc.Lab(task, eroc.GaussianUtility(3)))(images)
    assert torch.equal(found.rating.argsort(), (9 * c + 16 / (2 * 1600) * c**2).argsort())
    assert torch.allclose(
        found.estimate[:, 0], (16 * c + 1600 * 9) / (1600 + 16 * reference @ reference)
    )
