"""Sound observers pass their checks, and the answer claims no more than the run showed."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from helpers import bke, lumpy
from scipy.stats import binom

import eroc_lightning as eroc
from eroc_lightning.analysis.calibration import calibration
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.cli.main import main
from eroc_lightning.measurement.processing import smooth
from eroc_lightning.storage import write_json
from eroc_lightning.studies import sweeps
from eroc_lightning.studies.verdict import answer, opening

pytestmark = pytest.mark.usefixtures("short_brackets", "no_report")


def failures(runs, d_prime, misses, shift=0.0, claimed=None, loss=None, size=500):
    """How often each check fails, for log Λ of a known signal and a utility with rare misses."""
    rng, present = np.random.default_rng(0), np.arange(2 * size) >= size
    failed = {"probability": 0, "utility": 0}
    claim = np.full(2 * size, misses if claimed is None else claimed)
    for _ in range(runs):
        log_lambda = d_prime * rng.normal(d_prime * present) - d_prime**2 / 2 + shift
        earned = 1 - (loss or 1) * (rng.uniform(size=2 * size) < misses)
        columns = {"log_lambda": log_lambda, "expected_utility": 1 - (loss or 1) * claim}
        earned = earned + (1e-6 * rng.normal(size=2 * size) if loss else 0)
        ratings = replace(Ratings.of(log_lambda, present, earned), columns=columns)
        variance = loss and loss**2 * claim * (1 - claim)
        for name, check in calibration(ratings, variance).items():
            failed[name] += not check["passed"]
    return failed


@pytest.mark.parametrize(
    ("d_prime", "misses", "loss"), [(1, 0.3, None), (5, 0.002, None), (6, 0.006, 8)]
)
def test_a_sound_observer_fails_no_more_often_than_three_standard_errors_allow(
    d_prime, misses, loss
):
    assert max(failures(1000, d_prime, misses, loss=loss).values()) <= binom.isf(1e-3, 1000, 0.0027)


@pytest.mark.parametrize(
    ("d_prime", "shift", "misses", "claimed"),
    [(1, 0.3, 0.3, 0.18), (4, 2, 0.05, 0.001), (4, -2, 0.001, 0.05)],
)
def test_a_miscalibrated_observer_is_caught(d_prime, shift, misses, claimed):
    assert min(failures(100, d_prime, misses, shift, claimed).values()) >= 90


def test_an_observer_states_the_variance_of_its_utility():
    lab = eroc.Lab(bke((16, 16)), eroc.QuadraticUtility(10))
    cases = lab.task.draw(0, 50, np.random.default_rng(0), "test")
    loss = 1 - eroc.Analytic(lab).expected_utility  # times χ² with one degree of freedom
    variance = eroc.Mcmc(lab)(cases.images).utility_variance
    assert variance.median() == pytest.approx(2 * loss**2, rel=0.05)


def study(task, observers, size=100, bracket=None):
    lab = eroc.Lab(task, eroc.UnitUtility())
    results = eroc.Study(lab, observers, size, bracket=eroc.Bracket(bracket)).run()
    return results, " ".join(opening(results)[1:])


def test_checks_are_said_to_pass_only_if_there_were_some():
    assert "No check applies" in study(bke((16, 16)), {"npw": eroc.Npw}, bracket=0)[1]
    results, text = study(bke((16, 16)), {"analytic": eroc.Analytic, "npw": eroc.Npw})
    assert text.startswith("The bound is")
    assert opening(results)[1].endswith("Its checks passed.")
    for key in ("checked", "rejected", "staged", "warned"):  # as the second release stored it
        del results["answer"][key]
    assert " ".join(opening(results)[1:]) == text


@pytest.mark.parametrize("observers", [{"npw": eroc.Npw}, {"ideal": eroc.Analytic}])
@pytest.mark.parametrize("bracket", [0, 50])
@pytest.mark.parametrize("own", [False, True])
def test_a_warning_is_no_failed_check(observers, bracket, own):
    results = study(bke((16, 16)), observers, bracket=bracket)[0]
    (entry,) = results["observers"].values()
    (entry if own else results)["warnings"].append("Something may be wrong.")
    assert answer(results)["passed"]
    assert answer(results)["warned"]
    assert opening(results)[1].endswith(", but see the warnings.")


def test_a_sound_bracket_does_not_say_that_a_failed_observer_passed():
    results = study(bke((16, 16)), {"npw": eroc.Npw}, bracket=50)[0]
    failed = {"mean": 0.9, "target": 0.5, "se": 0.01, "passed": False}
    results["observers"]["npw"]["calibration"] = {"probability": failed}
    assert "The bracket passed its checks, but an observer did not" in opening(results)[1]


@pytest.mark.parametrize(
    ("observers", "bracket", "top"),
    [({}, 100, "the bound"), ({"ideal": eroc.Analytic}, 0, "the bound"), ({}, 0, "the ceiling")],
)
def test_a_row_above_the_answer_is_explained(observers, bracket, top):
    results = study(bke((16, 16)), observers | {"npw": eroc.Npw}, bracket=bracket)[0]
    stated = max(map(float, re.findall(r"(0\.\d+) \(", opening(results)[1])))

    def said(excess):
        results["observers"]["npw"]["aeroc"] = stated + excess
        return " ".join(opening(results)[2:])

    assert said(-0.01) == ""
    assert f"npw lies above {top} by chance" in said(0.01)
    assert f"npw lies above {top} by more than sampling error" in said(0.2)


class Plain(eroc.Observer):
    def rate(self, images):
        return eroc.Observation(images.sum((1, 2)), torch.zeros(len(images), 2))


def test_a_ceiling_that_nobody_asked_for_gets_a_grid_that_serves():
    task = replace(lumpy(sigma=150), cells={"x": 4, "y": 4})
    asked = study(task, {"ceiling": eroc.Ceiling}, 40)[0]
    assert "cells" in str(asked["observers"]["ceiling"]["warnings"])
    found = study(task, {"plain": Plain}, 40)[0]["answer"]
    assert found["passed"]
    assert found["kind"] == "bracket"
    assert not found["ceiling"]["warnings"]


def test_a_ceiling_that_nobody_asked_for_is_dropped_if_no_grid_serves():
    results, text = study(lumpy(sigma=1), {"npw": eroc.Npw}, 20, bracket=0)
    assert results["answer"]["passed"]
    assert results["answer"]["kind"] == "lower limit"
    assert "FAILED" not in text
    assert "No upper limit" in str(results["notes"])


class Overconfident(eroc.Analytic):
    def rate(self, images):
        seen = super().rate(images)
        return replace(seen, log_lambda=seen.log_lambda + 3)


class Blind(eroc.Analytic):
    def rate(self, images):
        return eroc.Observation(images[:, 0, 0], torch.zeros(len(images), 1))


@pytest.mark.parametrize("unsound", [Overconfident, Blind])
def test_a_bound_that_fails_or_is_beaten_is_not_called_the_bound(unsound):
    results, text = study(bke((16, 16)), {"ideal": unsound, "npw": eroc.Npw})
    found, entries = results["answer"], results["observers"]
    assert found["kind"] == "lower limit"
    assert not found["passed"]
    assert found["aeroc"] == max(entry["aeroc"] for entry in entries.values())
    assert "The bound is" not in text
    assert "The ideal area is at least" in text
    assert entries["npw"]["share_of_bound"] is None
    second = study(bke((16, 16)), {"first": unsound, "second": eroc.Analytic})[0]["answer"]
    assert (second["kind"], second["observer"]) == ("bound", "second")


def test_after_a_stage_the_bound_is_said_to_be_the_raw_datas():
    staged = replace(bke((16, 16)), process=partial(smooth, sigma=2))
    assert "raw data" in study(staged, {"analytic": eroc.Analytic})[1]
    assert "raw data" not in study(bke((16, 16)), {"analytic": eroc.Analytic})[1]


@pytest.mark.usefixtures("blank_figures")
def test_a_sweep_says_why_a_sparser_equispaced_mask_does_better(tmp_path, capsys):
    settings = ["task=bke", "task.system.shape=[16,16]", "task.signal.location=[8,8]"]
    settings += ["operator=mri", "task.operator.centre=0", "utility=one", "observers=[analytic]"]
    # Five columns of sixteen miss the centre of k-space, and four hold it.
    settings += ["task.operator.acceleration=3.2,4", "test_size=100"]
    assert main(["-m", *settings, f"hydra.sweep.dir={tmp_path}"]) == 0
    assert "job 1: An area is higher here" in capsys.readouterr().out
    assert (tmp_path / "summary.csv").read_text("utf-8").count("not nested") == 1


@pytest.mark.parametrize(("gap", "legend"), [(0.005, "ideal (bound)"), (0.05, "ideal")])
def test_a_sweep_calls_an_observer_the_bound_only_if_every_bracket_is_narrow(tmp_path, gap, legend):
    for job, width in enumerate([0.001, gap]):
        lab = eroc.Lab(bke((16, 16)), eroc.UnitUtility(), folder=tmp_path / str(job))
        results = eroc.Study(lab, {"ideal": eroc.Analytic}, 20).run()
        results["bracket"] |= {"gap": {"value": width, "se": 0}, "advice": ["wait"]}
        write_json(lab.path / "results.json", results)
        write_json(lab.path / "job.json", {"sweep": 1, "job": job, "overrides": [f"seed={job}"]})
    write_json(tmp_path / "sweep.json", {"id": 1, "arguments": [], "cwd": "."})
    summary = sweeps.summarise(tmp_path)
    assert sweeps.summary_figure(summary).legends[0].get_texts()[0].get_text() == legend
    assert ("job 1: The bracket's limits" in str(sweeps.summary_remarks(summary))) == (gap > 0.01)


def test_a_sweep_in_which_no_job_began_has_an_empty_plot():
    (axes,) = sweeps.summary_figure(sweeps.Summary([], [])).axes
    assert not axes.lines
