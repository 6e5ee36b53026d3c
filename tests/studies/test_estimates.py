import csv
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import bke
from small_studies import flat

import eroc_lightning as eroc
from eroc_lightning.inference.credible import credible_limits
from eroc_lightning.inference.grid import Grid
from eroc_lightning.studies.verdict import run_for_terminal

NO_BRACKET = eroc.Bracket(0)


def test_the_ideal_estimates_of_an_amplitude_follow_the_closed_form(no_report):
    task, observers = bke((16, 16)), {"analytic": eroc.Analytic, "mcmc": eroc.Mcmc, "npw": eroc.Npw}
    energy = task.signal.render(task.system, torch.ones(1, 1)).square().sum().item() / 40**2
    lab = eroc.Lab(task, eroc.QuadraticUtility())
    results = eroc.Study(lab, observers, 2000, confidence=0.8, bracket=NO_BRACKET).run()
    found = {name: own["estimation"]["amplitude"] for name, own in results["observers"].items()}
    for name in ("analytic", "mcmc"):
        for key, exact in {"bias": 0, "rmse": (1 / 16 + energy) ** -0.5, "coverage": 0.8}.items():
            assert found[name][key]["value"] == pytest.approx(exact, abs=3 * found[name][key]["se"])
        assert found[name]["coverage"]["nominal"] == 0.8
        assert results["observers"][name]["variance_of_u"]["value"] < 1e-8
    assert "coverage" not in found["npw"]


def test_a_grid_of_one_cell_to_a_deviation_gives_the_limits_of_a_gaussian():
    grid = Grid(eroc.GaussianSignal(eroc.Uniform(0, 20), 1, (4, 4)), {"amplitude": 20})
    means = torch.linspace(9, 10, 5)[:, None]
    posterior = (-((grid.centres.T - means) ** 2) / 2).softmax(1)
    limits = credible_limits(posterior, grid, 0.9, {})[:, 0] - means
    assert limits.flatten().tolist() == pytest.approx([-1.645, 1.645] * 5, abs=0.025)
    # On a circle, the same posterior may lie across the ends.
    around = credible_limits(posterior.roll(-9, 1), grid, 0.9, {"amplitude": 20})[:, 0] - means + 9
    assert torch.allclose(around, limits, atol=1e-4)


def test_lengths_are_in_mm_and_the_table_of_ratings_gives_the_same(blank_figures):
    task = flat(eroc.GaussianSignal(eroc.Uniform(1, 2), 1.5, (eroc.Uniform(4, 8), 6)), side=12)
    lab = eroc.Lab(replace(task, system=eroc.System((12, 12), pixel_size=0.5)), eroc.L1Utility())
    results = eroc.Study(lab, {"mcmc": eroc.Mcmc}, 50, bracket=NO_BRACKET).run()
    entry = results["observers"]["mcmc"]
    rows = list(csv.DictReader((lab.path / "ratings.csv").read_text().splitlines()))
    for name, scale, unit in (("x", 0.5, "mm"), ("amplitude", 1, None)):
        errors = [float(r[f"estimate_{name}"]) - float(r[f"true_{name}"]) for r in rows[50:]]
        assert entry["estimation"][name]["bias"]["value"] == pytest.approx(scale * np.mean(errors))
        assert entry["estimation"][name]["unit"] == unit
    expected = [float(row["expected_utility"]) for row in rows]
    assert entry["variance_of_u"]["value"] == pytest.approx(np.var(expected, ddof=1))
    again = eroc.score_study(eroc.read_study(lab.path / "ratings.csv")[0])["observers"]["mcmc"]
    assert again["estimation"] == entry["estimation"]
    assert "bias of x (mm)" in run_for_terminal(results)
    assert (lab.path / "estimates.pdf").exists()
