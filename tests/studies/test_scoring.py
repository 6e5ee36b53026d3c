import csv

import numpy as np
import pytest
from helpers import bke, draw, lumpy, tiny_lab
from scipy.stats import norm

import eroc_lightning as eroc
from eroc_lightning.studies.scoring import rate

pytestmark = pytest.mark.usefixtures("short_brackets")


def finished():
    task = lumpy(location=(16, 12))
    absent, present = draw(task, 40).images.numpy().reshape(2, 40, 24, 32)
    return eroc.StackTask(absent, present, task.signal, task.system)


def staged():
    return lumpy().variant(process=np.abs)


@pytest.mark.parametrize(
    ("task", "observer"),
    [
        (lumpy, eroc.Posterior),
        (lumpy, eroc.Ceiling),
        (staged, eroc.on_raw(eroc.Npw)),
        (finished, eroc.Npw),
    ],
)
def test_rate_gives_a_studys_ratings(no_report, task, observer):
    utility = eroc.L1Utility() if task().signal.names else eroc.UnitUtility()
    lab = tiny_lab(task(), utility, 2, seed=3)
    eroc.Study(lab, {"only": observer}, 8).run()
    rows = list(csv.DictReader((lab.path / "ratings.csv").read_text().splitlines()))
    ratings = rate(tiny_lab(task(), utility, 2, seed=3), observer, 8)
    assert ratings.rating.tolist() == [float(row["rating"]) for row in rows]
    assert ratings.by_class()[2].tolist() == [float(r["utility"]) for r in rows if r["utility"]]


def test_a_loop_over_tasks_follows_the_closed_form_and_writes_nothing(tmp_path):
    for amplitude in (3, 6):
        task = bke((16, 16), amplitude=amplitude)
        found = rate(eroc.Lab(task, eroc.UnitUtility(), folder=tmp_path), eroc.Npw, 1000)
        absent, present, _ = found.by_class()
        d_prime = task.signal.render(task.system, draw(task, 1).theta[1:]).norm().item() / 40
        # The standard error is under 0.013.
        assert (present > absent[:, None]).mean() == pytest.approx(
            norm.cdf(d_prime / 2**0.5), abs=0.039
        )
    assert not any(tmp_path.iterdir())


def test_an_observers_warnings_are_not_lost(capsys):
    rate(eroc.Lab(lumpy().variant(cells={"x": 2, "y": 2}), eroc.UnitUtility()), eroc.Ceiling, 8)
    assert "Raise task.cells" in capsys.readouterr().err
