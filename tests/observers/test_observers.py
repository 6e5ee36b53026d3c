from functools import partial

import numpy as np
import pytest
import torch
from helpers import draw, lumpy, tiny_lab
from small_studies import LINEAR, tiny_study

import eroc_lightning as eroc

pytestmark = pytest.mark.usefixtures("short_brackets", "no_report")

SIDE, COUNT = 24, 2000
EVERY_LINEAR = {
    "npw": eroc.Npw,
    "npwe": eroc.Npwe,
    "cho": eroc.Cho,
    "slo": lambda lab: eroc.Slo(lab, samples=COUNT),
    "slo_centered": lambda lab: eroc.CenteredSlo(lab, samples=COUNT),
}
ALL = LINEAR | {
    "slo": partial(eroc.Slo, samples=200),
    "slo_centered": partial(eroc.CenteredSlo, samples=200),
    "mcmc": eroc.Mcmc,
    "hybrid": eroc.Hybrid,
    "sub_ideal": eroc.SubIdeal,
    "posterior": eroc.Posterior,
}
SHORT = eroc.Sampler(chains=2, burn_in=6, sweeps=4, retries=0)


@pytest.mark.parametrize("kind", ["simulated", "finished", "unstated"])
def test_a_change_of_units_changes_no_area(kind):
    def areas(unit):
        amplitude = eroc.Uniform(3 * unit, 6 * unit) if kind != "unstated" else 4 * unit
        signal = eroc.GaussianSignal(amplitude, 1.5, eroc.Uniform(5, 11))
        task = eroc.SimulatedTask(
            eroc.System((16, 16)),
            signal,
            eroc.PowerLawBackground(2, 2 * unit, 10 * unit),
            eroc.GaussianNoise(2 * unit),
            cells={"x": 8, "y": 8} | ({} if kind == "unstated" else {"amplitude": 4}),
        )
        observers = EVERY_LINEAR | {"posterior": eroc.Posterior, "sub_ideal": eroc.SubIdeal}
        if kind == "simulated":
            observers |= {"mcmc": eroc.Mcmc, "ceiling": eroc.Ceiling, "hybrid": eroc.Hybrid}
        else:
            cases = task.draw(200, 200, np.random.default_rng(0), "test")
            stated = (
                signal
                if kind == "finished"
                else eroc.GaussianSignal(None, 1.5, eroc.Uniform(5, 11))
            )
            theta = cases.theta[200:].numpy()
            task = eroc.StackTask(
                *cases.images.view(2, -1, 16, 16).numpy(), stated, theta=theta, cells=task.cells
            )
        scales = {"amplitude": unit} if kind != "unstated" else None
        lab = tiny_lab(task, eroc.GaussianUtility(2, scales=scales), 3)
        return {
            n: e["aeroc"] for n, e in eroc.Study(lab, observers, 100).run()["observers"].items()
        }

    plain = areas(1)
    assert min(plain.values()) > 0.3
    for unit in (1000, 0.001):
        assert areas(unit) == pytest.approx(plain, abs=1e-3)


@pytest.mark.parametrize("kind", [eroc.GaussianSignal, eroc.DiskSignal])
def test_every_observer_finds_all_four_parameters_of_a_clear_signal(kind):
    signal = kind(
        eroc.Uniform(4, 8), eroc.Uniform(2, 4), (eroc.Uniform(12, 20), eroc.Uniform(6, 12))
    )
    cells = {"x": 8, "y": 6, "amplitude": 4, "width": 4}
    task = eroc.SimulatedTask(
        eroc.System((20, 28), 1, 0.7),
        signal,
        eroc.KnownBackground(3),
        eroc.GaussianNoise(1.5),
        cells=cells,
    )
    lab, cases = tiny_lab(task, eroc.GaussianUtility(2)), draw(task, 20)
    for name, make in ALL.items():
        found = make(lab)(cases.images.numpy())
        error = (found.estimate - cases.theta)[20:].abs().mean(0)
        assert (error < torch.tensor([0.6, 0.6, 1.3, 0.6])).all(), name
        assert name == "slo" or found.rating[20:].min() > found.rating[:20].median(), name


def test_every_observer_handles_a_fully_known_signal():
    results = tiny_study(lumpy(location=(16, 12)), eroc.UnitUtility(), ALL, 40, sampler=SHORT)
    assert all(
        o["aeroc"] == o["auc"] > 0.5 for name, o in results["observers"].items() if name != "slo"
    )
