from dataclasses import replace

import numpy as np
import pytest
import torch
from design_problems import d_prime_of_scanned, scanned, water_filling
from helpers import PeriodicNoise, draw, frequency, load, tiny_lab
from torch import nn

import eroc_lightning as eroc
from eroc_lightning.cli.main import main
from eroc_lightning.measurement.operators import unsoundness

pytestmark = pytest.mark.usefixtures("short_brackets", "no_report", "blank_figures")
QUIET = {"trainer": {"logger": False}, "training": {"batch_size": 32}}


def d_prime(task):
    return task.information(task.signal.typical(task.system)[None].double()).sqrt().item()


class Rows(nn.Module):
    """Shares an exposure among the rows."""

    def __init__(self):
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(8, 1))

    def A(self, images):
        return images * (8 * self.logits.softmax(0)).sqrt()

    A_adjoint = A


class OurRows(Rows, eroc.Operator):
    gives_images = True


class Detached(Rows):
    def A(self, images):
        return super().A(images).detach()

    A_adjoint = A


def spot(operator, noise=None, **more):
    parts = eroc.GaussianSignal(1, 0.8, (4, 2.5)), eroc.KnownBackground(50)
    noise = noise or eroc.GaussianNoise(1)
    return eroc.SimulatedTask(eroc.System((8, 8)), *parts, noise, operator=operator, **more)


def test_scan_time_is_sound_and_has_its_closed_form():
    times = np.random.default_rng(0).uniform(0.1, 3, 16)
    task = scanned(times)
    assert unsoundness(task.operator, task.system) == ""
    assert d_prime(task) == pytest.approx(d_prime_of_scanned(times), rel=1e-5)
    images = torch.rand(2, 16, 16)
    assert torch.allclose(
        eroc.ZeroFilled()(task.operator.A(images), task.operator), images, 0, 1e-4
    )


def test_it_nears_water_filling_and_neither_lab_keeps_anything_of_the_old_system():
    lab = tiny_lab(scanned(np.ones(12)), eroc.UnitUtility(), **QUIET)
    eroc.Mcmc(lab)(draw(lab.task, 2).origin.raw)
    even, best = d_prime(lab.task), d_prime_of_scanned(water_filling(12))
    learned = eroc.learn_design(lab, steps=60, learning_rate=0.1)
    found = d_prime_of_scanned(lab.task.operator.times.detach().numpy())
    assert found > even + 0.7 * (best - even)
    raw = draw(learned.task, 2).origin.raw
    anew = eroc.Lab(scanned(learned.task.operator.times.detach().numpy()), lab.utility)
    for own in (lab, learned):
        assert d_prime(own.task) == pytest.approx(found, rel=1e-5)
        assert torch.allclose(*(eroc.Mcmc(x)(raw).log_lambda for x in (own, anew)), atol=1e-3)


@pytest.mark.parametrize(
    ("kind", "noise"), [(Rows, None), (OurRows, PeriodicNoise(0.5 + frequency(8)))]
)
def test_a_users_module_learns_where_the_signal_lies(kind, noise):
    rows = kind()
    task = spot(rows, noise, process=np.abs)
    lab = eroc.learn_design(tiny_lab(task, eroc.UnitUtility(), **QUIET), 30, 0.2)
    assert rows.logits.argmax() == 2
    results = eroc.Study(lab, {"npw": eroc.Npw, "ideal": eroc.Analytic}, 200).run()
    before = eroc.Study(eroc.Lab(spot(kind(), noise), lab.utility), {"a": eroc.Analytic}, 200).run()
    design = results["design"]
    assert design["aeroc"] == results["observers"]["ideal"]["aeroc"]
    assert design["start"]["aeroc"] == before["observers"]["a"]["aeroc"]
    assert design["gain"]["ci"][0] > 0


@pytest.mark.parametrize(
    ("task", "words"),
    [
        (spot(Rows(), eroc.PoissonNoise(1, 1)), "Poisson noise .* no gradient"),
        (spot(eroc.Mri()), "no torch parameters"),
        (spot(Detached()), "gives its parameters no gradient"),
    ],
)
def test_what_has_no_gradient_is_refused(task, words):
    with pytest.raises(eroc.InputError, match=words):
        eroc.learn_design(tiny_lab(replace(task), eroc.UnitUtility(), **QUIET))


def test_a_run_learns_once_and_its_design_serves_again(tmp_path, monkeypatch):
    small = [
        "experiment=scan_time",
        "task.system.shape=[8,8]",
        "task.signal.location=[uniform,3,5]",
    ]
    small += ["test_size=50", "design.steps=3", "bracket.size=0"]

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(eroc.Study, "run", stop)
        assert main([*small, f"hydra.run.dir={tmp_path}"]) == 130
    monkeypatch.setattr("eroc_lightning.learning.design.fit_design", stop)
    assert main(["resume", str(tmp_path)]) == 0
    times = load(tmp_path / "design.json")["best"]["times"]
    assert np.ptp(times) > 0
    given = eroc.load_lab(*small, f"design.weights={tmp_path / 'design.pt'}")
    for lab in (eroc.load_run(tmp_path), given):
        assert lab.task.operator.times.tolist() == times
    start = eroc.load_run(tmp_path, "design.weights=null", "design.learn=false", "checkpoint=null")
    assert np.ptp(start.task.operator.times.tolist()) == 0
    assert main(["report", str(tmp_path)]) == 0
    assert "with the learned design" in (tmp_path / "report.html").read_text("utf-8")


def test_learning_follows_the_trainings_seed_and_pool_and_leaves_the_old_lab_usable():
    def losses(**training):
        task = scanned(np.ones(12))
        lab = tiny_lab(task, eroc.UnitUtility(), 2, {"logger": False}, training)
        before = lab.network("posterior")
        found = eroc.learn_design(lab, steps=2).learned.losses
        assert lab.network("posterior") is not before
        return tuple(found)

    assert len({losses(), losses(seed=1), losses(pool=2)}) == 3
