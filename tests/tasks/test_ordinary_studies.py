"""Studies a step away from the paper's, each with a value that is known independently."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from helpers import bke, draw, filtered, frequency, image_of, tiny_lab
from scipy.stats import norm

import eroc_lightning as eroc
from eroc_lightning.analysis.comparison import compare
from eroc_lightning.analysis.hotelling import exact_d_prime
from eroc_lightning.inference.peaks import peak
from eroc_lightning.inference.templates import unit_signals
from eroc_lightning.readers.files import read_ratings

pytestmark = pytest.mark.usefixtures("no_report")


def study(task, observers, utility=None, size=1000, **settings):
    return eroc.Study(
        eroc.Lab(task, utility or eroc.UnitUtility(), **settings), observers, size
    ).run()


def entry(task, make, *arguments):
    return study(task, {"it": make}, *arguments)["observers"]["it"]


def flat(signal, sigma=1.0, side=32, **more):
    system = eroc.System((side, side))
    return eroc.SimulatedTask(
        system, signal, eroc.KnownBackground(), eroc.GaussianNoise(sigma), **more
    )


def near(found, value, key="auc"):
    return abs(found[key] - value) < 3 * found["se"] + 0.005


def test_the_ideal_observers_auc_is_that_of_lambda_whatever_the_utility(tmp_path):
    results = study(bke(), {"it": eroc.Analytic}, eroc.QuadraticUtility(4), 2000, folder=tmp_path)
    scored = compare(read_ratings(tmp_path / "ratings.csv")[0])
    for found in (results["observers"]["it"], scored["observers"]["it"]):
        assert found["auc"] == pytest.approx(0.8436, abs=0.02) and found["auc_from"] == "log_lambda"


def smoothed_stacks(location, known=True, count=400):
    rng, f = np.random.default_rng(0), frequency(48)
    blur, signal = np.exp(-2 * (np.pi * f * 2) ** 2), eroc.DiskSignal(1.0, 4, location)
    absent, present = 11 * filtered(rng.normal(size=(2, count, 48, 48)), blur * np.sqrt(f + 0.01))
    theta = signal.sample(count, rng)
    signals = filtered(signal.render(eroc.System((48, 48)), theta).numpy(), blur)
    cells = dict.fromkeys(signal.names, 8)
    return eroc.StackTask(
        absent, present + signals, signal, theta=theta if known else None, cells=cells
    )


def test_a_smooth_kernel_costs_the_cho_nothing_and_is_reported():
    results = study(smoothed_stacks((24, 24)), {"cho": eroc.Cho, "slo": eroc.CenteredSlo})
    assert near(results["observers"]["cho"], 0.95) and results["observers"]["slo"]["auc"] > 0.94
    assert "blurred by 2 pixels" in str(results["notes"])


@pytest.mark.parametrize("known", [True, False])
def test_a_smooth_kernel_is_found_where_the_location_is_random(known):
    task = smoothed_stacks(eroc.Uniform(20, 28), known)
    assert task.variant(parts=task.folds(False)[0].parts).fitted.blur == pytest.approx(2, rel=0.25)
    assert entry(task, eroc.Cho)["auc"] > 0.82


def test_a_misplaced_signal_is_found_by_the_hotelling_observer():
    rng, true = np.random.default_rng(0), eroc.GaussianSignal(0.8, 1.5, (10, 7))
    absent, present = rng.normal(size=(2, 1000, 16, 16))
    task = eroc.StackTask(
        absent, present + image_of(true, 16), eroc.GaussianSignal(0.8, 1.5, (8, 8))
    )
    results = study(task, {"slo": eroc.CenteredSlo})
    assert results["observers"]["slo"]["d_prime"] > 0.88 * np.linalg.norm(image_of(true, 16))
    assert "another shape or place" in str(results["notes"])


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("band", [False, True])
def test_the_hotelling_observer_converges_in_ct_noise(band, periodic):
    rng, side = np.random.default_rng(1), 24 if periodic else 48
    f, signal = frequency(side), eroc.GaussianSignal(1.0, 2.5, (12, 12))
    spectrum, s = f * np.exp(-((f / 0.25) ** 2) * band) + 0.005, image_of(signal, 24)
    y, x = np.indices((24, 24)).reshape(2, -1)
    covariance = np.fft.ifft2(spectrum).real[y[:, None] - y, x[:, None] - x]
    scale = np.sqrt(s.ravel() @ np.linalg.solve(covariance, s.ravel())) / 2  # the true d′ is 2
    noise = (
        scale * filtered(rng.normal(size=(2, 2000, side, side)), np.sqrt(spectrum))[..., :24, :24]
    )
    assert entry(eroc.StackTask(noise[0], noise[1] + s, signal), eroc.CenteredSlo)["d_prime"] > 1.8


def test_the_hotelling_observer_on_stored_noisy_backgrounds():
    stored = eroc.StoredBackground(np.random.default_rng(0).normal(size=(1000, 24, 24)))
    signal = eroc.GaussianSignal(np.pi**-0.5, 2, (12, 12))
    task = eroc.SimulatedTask(eroc.System((24, 24)), signal, stored, eroc.GaussianNoise(0.01))
    assert near(entry(task, eroc.CenteredSlo, None, 150), norm.cdf(math.sqrt(2)))


def test_an_observer_that_should_be_best_is_told_when_it_is_not():
    class Blunt(eroc.CenteredSlo):
        def design(self, signals):
            return super().design(signals.roll(3, -1))

    task = flat(eroc.GaussianSignal(0.5, 2, (8, 8)), side=16)
    found = study(task, {"blunt": Blunt, "sound": eroc.CenteredSlo, "npw": eroc.Npw})["observers"]
    assert (
        "beaten by sound, npw" in found["blunt"]["warnings"][0] and not found["sound"]["warnings"]
    )


def test_few_images_for_each_channel_are_reported_with_the_exact_d_prime():
    rng, signal = np.random.default_rng(0), eroc.GaussianSignal(0.41, 2, (12, 12))
    absent, present = rng.normal(size=(2, 20, 24, 24))
    task = eroc.StackTask(absent, present + image_of(signal, 24), signal)
    found = entry(task, partial(eroc.Cho, channels="gabor"))
    low, high = found["diagnostics"]["exact_d_prime"]["auc_ci"]
    assert "bias its area down" in found["warnings"][0] and low < 0.85 < high
    assert not entry(flat(signal, side=24), eroc.Cho)["warnings"]


def test_the_exact_interval_covers_at_its_level():
    rng, present = np.random.default_rng(0), np.arange(35) >= 20
    shift = np.outer(present, [1.5, 0, 0, 0, 0, 0])
    limits = np.array([exact_d_prime(rng.normal(shift), present, 0.9)["ci"] for _ in range(1000)])
    assert (limits[:, 0] > 1.5).mean() == pytest.approx(0.05, abs=0.022)
    assert (limits[:, 1] < 1.5).mean() == pytest.approx(0.05, abs=0.022)


def test_a_hit_is_about_the_location_alone():
    task = flat(eroc.GaussianSignal(eroc.Uniform(20, 60), 2, eroc.Uniform(8, 24)), sigma=30)
    results = study(task, {"npw": eroc.Npw, "mcmc": eroc.Mcmc}, eroc.HitUtility(5), 400)
    assert all(near(found, 0.93, "aeroc") for found in results["observers"].values())
    assert "scores x, y alone" in str(results["notes"]) and results["answer"]["passed"]


def test_utilities_name_their_parameters_and_scales():
    task = flat(eroc.GaussianSignal(eroc.Uniform(20, 60), 2, eroc.Uniform(8, 24)), sigma=30)
    error = torch.tensor([3.0, 4.0, 20.0])
    for settings, value, mixed in [
        ({}, 1 - 27 / 10, True),
        ({"parameters": ["amplitude"]}, -1, False),
        ({"scales": {"amplitude": 10}}, 0.1, False),
    ]:
        utility = eroc.Lab(task, eroc.L1Utility(10, **settings)).utility
        assert utility(error, 0 * error).item() == pytest.approx(value)
        assert ("adds errors" in str(utility.notes(task.signal.names))) is mixed
    with pytest.raises(eroc.InputError, match="utility.parameters names width"):
        eroc.Lab(task, eroc.HitUtility(parameters=["width"]))


def test_a_scaled_utility_keeps_its_closed_form():
    lab = eroc.Lab(bke(), eroc.HitUtility(1, scales={"amplitude": 3}))
    images = draw(lab.task, 3).images
    exact, found = eroc.Analytic(lab)(images), eroc.Mcmc(lab)(images)
    assert torch.allclose(exact.expected_utility, found.expected_utility, atol=2e-3)


def test_a_scan_is_not_limited_by_the_grid():
    signal = eroc.GaussianSignal(eroc.Normal(20, 5), eroc.Uniform(1, 2.5), eroc.Uniform(8, 24))
    lab = tiny_lab(flat(signal, sigma=4), eroc.GaussianUtility(3), 1)
    found = eroc.Study(lab, {"npw": eroc.Npw}, 300).run()["observers"]["npw"]
    assert found["aeroc"] > 0.81 and not found["warnings"]
    learned = eroc.Posterior(
        tiny_lab(flat(signal, side=24, cells=dict.fromkeys(signal.names, 3)), lab.utility, 1)
    )
    assert (
        "cells are up to" in learned.diagnose(learned(draw(learned.task, 1).images))["warnings"][0]
    )


def test_the_peak_of_a_noiseless_signal_is_its_own_theta():
    signal = eroc.GaussianSignal(eroc.Uniform(5, 50), eroc.Uniform(1.5, 3), eroc.Uniform(8, 16))
    task = flat(signal, side=24, cells={"x": 9, "y": 9, "width": 5, "amplitude": 4})
    theta = signal.sample(30, np.random.default_rng(0))
    templates = (
        torch.cat(list(unit_signals(signal, task.system, task.grid.nodes))).flatten(1).double()
    )
    correlation = signal.render(task.system, theta).flatten(1).double() @ templates.T
    energy = templates.square().sum(1).view(5, 9, 9)
    _, estimate = peak(signal, task.grid.nodes, correlation.view(-1, 5, 9, 9), energy)
    assert ((estimate - theta).abs() < 0.16 * task.grid.steps).all()


@pytest.mark.parametrize(("stated", "true"), [(1, 0.02), (None, 0.02), (None, -0.02)])
def test_images_in_small_units_give_their_own_amplitude(stated, true):
    rng, where = np.random.default_rng(0), eroc.Uniform(8, 24)
    real = eroc.GaussianSignal(true, 2, where)
    signals = real.render(eroc.System((32, 32)), real.sample(300, rng)).numpy()
    absent, present = rng.normal(0, 0.02, (2, 300, 32, 32))
    task = eroc.StackTask(absent, present + signals, eroc.GaussianSignal(stated, 2, where))
    assert near(entry(task, eroc.Cho), 0.94)


def patients(rng, count=12, slices=10):
    own = rng.normal(size=(2, count, 1, 12, 12))
    return (own + 0.3 * rng.normal(size=(2, count, slices, 12, 12))).reshape(2, -1, 12, 12)


def test_dependent_cases_are_warned_of_until_they_are_grouped():
    signal, (absent, present) = (
        eroc.GaussianSignal(0.4, 2, (6, 6)),
        patients(np.random.default_rng(0)),
    )
    present = present + image_of(signal, 12)
    plain, grouped = (
        study(eroc.StackTask(absent, present, signal, groups=g), {"npw": eroc.Npw})
        for g in (None, 10)
    )
    assert "Neighbouring images" in plain["warnings"][0] and not grouped["warnings"]
    assert grouped["observers"]["npw"]["se"] > 2.5 * plain["observers"]["npw"]["se"]
    noise = np.random.default_rng(1).normal(size=(100, 12, 12))
    shared = study(
        eroc.StackTask(noise, noise[::-1] + image_of(signal, 12), signal), {"npw": eroc.Npw}
    )
    assert "share their noise" in shared["warnings"][0] and not shared["answer"]["passed"]


@pytest.mark.parametrize("holdout", [False, True])
def test_a_patient_is_never_split(holdout):
    names = np.random.default_rng(0).choice(list("abcdefghijklmnopqrst"), 240)
    names[:10], names[-10:] = "0", "1"  # patients of one class alone
    task = eroc.StackTask(
        *patients(np.random.default_rng(0)), eroc.GaussianSignal(1, 2, (6, 6)), groups=names
    )
    tested = []
    for fold in task.folds(holdout):
        sides = [set(names[np.r_[fold.parts[0][s], 120 + fold.parts[1][s]]]) for s in fold.parts[0]]
        assert sum(map(len, sides)) == 22
        tested += fold.case_numbers(0).tolist()
    assert holdout or sorted(tested) == list(range(240))


def test_crops_are_grouped_by_their_source_image(tmp_path):
    stored = eroc.StoredBackground(np.random.default_rng(0).normal(size=(40, 48, 48)))
    signal = eroc.GaussianSignal(1, 2, (6, 6))
    task = eroc.SimulatedTask(eroc.System((12, 12)), signal, stored, eroc.GaussianNoise(0.1))
    results = study(task, {"npw": eroc.Npw}, size=50, folder=tmp_path)
    assert "about 12 distinct backgrounds" in str(results["notes"])
    assert len(set(read_ratings(tmp_path / "ratings.csv")[0]["npw"].group)) == 12


def test_neighbouring_backgrounds_are_warned_of_until_they_are_grouped():
    images, signal = patients(np.random.default_rng(0), 20)[0], eroc.GaussianSignal(0.4, 2, (6, 6))
    for groups in (None, 10):
        stored = eroc.StoredBackground(images, groups=groups)
        task = eroc.SimulatedTask(eroc.System((12, 12)), signal, stored, eroc.GaussianNoise(0.1))
        assert bool(study(task, {"npw": eroc.Npw}, size=300)["warnings"]) is (groups is None)


@pytest.mark.parametrize("groups", [None, 10])
def test_what_a_patients_slices_share_is_not_taken_for_the_signal(groups):
    signal = eroc.GaussianSignal(0.4, 2, (6, 6))
    for seed in range(10):
        absent, present = patients(np.random.default_rng(seed))
        task = eroc.StackTask(absent, present + image_of(signal, 12), signal, groups=groups)
        assert not any(fold.fitted.changes_template for fold in task.folds(holdout=False))
