import math
from functools import partial

import numpy as np
import pytest
import torch
from helpers import bke, draw, lumpy, tiny_lab
from scipy.stats import norm

import eroc_lightning as eroc
from eroc_lightning.observers.cho import FAMILIES
from eroc_lightning.seeds import stream

pytestmark = pytest.mark.usefixtures("no_report")

LINEAR = {"npw": eroc.Npw, "npwe": eroc.Npwe, "cho": eroc.Cho}
ALL = LINEAR | {
    "slo": partial(eroc.Slo, samples=200),
    "slo_centered": partial(eroc.CenteredSlo, samples=200),
    "mcmc": eroc.Mcmc,
    "hybrid": eroc.Hybrid,
    "sub_ideal": eroc.SubIdeal,
    "posterior": eroc.Posterior,
}
SHORT = eroc.Sampler(chains=2, burn_in=6, sweeps=4, retries=0)


def study(task, utility, observers, size=1000, **settings):
    return eroc.Study(tiny_lab(task, utility, **settings), observers, size).run()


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
    results = study(lumpy(location=(16, 12)), eroc.UnitUtility(), ALL, 40, sampler=SHORT)
    assert all(
        o["aeroc"] == o["auc"] > 0.5 for name, o in results["observers"].items() if name != "slo"
    )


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


def test_the_slo_is_the_printed_formula():
    task = lumpy((10, 12), location=eroc.Uniform(3, 7))
    images, lab = draw(task, 5).images.flatten(1).double(), eroc.Lab(task, eroc.L1Utility())
    b = task.backgrounds(500, stream(0, "covariance", 0), "train").flatten(1).double()
    inverse = (b.T.cov() + 320**2 * torch.eye(120)).inverse()
    fine = torch.cartesian_prod(*[torch.linspace(3, 7, 161)] * 2)
    means = b.mean(0) + task.signal.render(task.system, fine).flatten(1)
    scores = images @ inverse @ means.T - (means @ inverse * means).sum(1) / 2
    found = eroc.Slo(lab, samples=500)(images.view(-1, 10, 12))
    assert (found.rating - scores.amax(1)).std() < 1e-3  # equal up to a constant
    assert (found.estimate - fine[scores.argmax(1)]).abs().max() < 0.05


@pytest.mark.parametrize("channels", [None, *FAMILIES])
def test_npw_and_cho_match_their_closed_form_d_prime_in_white_noise(channels):
    signal = eroc.DiskSignal(0.25, 3, (13, 11))
    task = eroc.SimulatedTask(
        eroc.System((24, 28)), signal, eroc.KnownBackground(5), eroc.GaussianNoise(1)
    )
    lab = eroc.Lab(task, eroc.UnitUtility())
    observer = eroc.Cho(lab, channels) if channels else eroc.Npw(lab)
    s = signal.render(task.system, torch.empty(1, 0)).flatten().double()
    basis = (
        observer.channels(torch.tensor([11.0]), torch.tensor([13.0]))[0].double()
        if channels
        else s[None]
    )
    d_prime = (s @ torch.linalg.pinv(basis) @ basis @ s).sqrt().item()
    cases = draw(task, 5000)
    (entry,) = eroc.score(observer(cases.images).rating, cases.present)["observers"].values()
    assert d_prime > 0.7 * s.norm()
    assert entry["auc"] == pytest.approx(norm.cdf(d_prime / math.sqrt(2)), abs=3.5 * entry["se"])


def test_inserting_into_saved_lumpy_backgrounds_agrees_with_the_lumpy_task():
    task, observers = (
        lumpy(),
        {"cho": eroc.Cho, "slo_centered": partial(eroc.CenteredSlo, samples=3000)},
    )
    saved = eroc.StoredBackground(task.backgrounds(10_000, stream(9), "train").numpy())
    inserted = eroc.SimulatedTask(task.system, task.signal, saved, task.noise)
    first, second = (study(t, eroc.L1Utility(), observers)["observers"] for t in (task, inserted))
    for a, b in zip(first.values(), second.values(), strict=True):
        assert abs(a["aeroc"] - b["aeroc"]) < 3 * math.hypot(a["se"], b["se"])


def stack_task(cases, task, offset=0.0, **settings):
    absent, present = np.split(cases.images.double().numpy() + offset, 2)
    return eroc.StackTask(
        absent, present, task.signal, task.system, cases.theta[cases.present].numpy(), **settings
    )


@pytest.mark.parametrize("location", [(16, 12), eroc.Uniform(8, 16)])
def test_a_constant_offset_changes_no_area(location):
    task = lumpy(location=location)
    cases, observers = (
        draw(task, 120),
        LINEAR | {"slo": eroc.Slo, "slo_centered": eroc.CenteredSlo, "posterior": eroc.Posterior},
    )
    plain, shifted = (
        study(stack_task(cases, task, c), eroc.UnitUtility(), observers) for c in (0, -32768e3)
    )
    for name in observers:
        assert plain["observers"][name]["aeroc"] == pytest.approx(
            shifted["observers"][name]["aeroc"], abs=1e-9
        )
    assert plain["observers"]["npw"]["absent"] == 48


def test_cross_validation_tests_every_image_once_and_never_trains_on_it():
    task = lumpy(location=(16, 12))
    folds = stack_task(draw(task, 12), task).folds(holdout=False)
    assert sorted(np.concatenate([fold.case_numbers(0) for fold in folds])) == list(range(24))
    for fold in folds:
        used = [
            b.images
            for s in ("train", "test")
            for c in (False, True)
            for b in fold.cases(s, c, 99, 0)
        ]
        assert len(torch.cat(used)) == len(torch.cat(used).unique(dim=0)) == 24


@pytest.mark.parametrize("make", [eroc.Posterior, eroc.Slo, partial(eroc.Cho, channels="gabor")])
def test_too_few_images_is_said_plainly(make):
    task = lumpy(location=(16, 12))
    with pytest.raises(eroc.InputError, match="too few images"):
        study(stack_task(draw(task, 10), task), eroc.UnitUtility(), {"x": make})


def test_processing_reaches_the_observers_and_hides_the_likelihood():
    raw = lumpy(location=(16, 12))
    flip = torch.nn.Conv2d(1, 1, 1, bias=False)
    torch.nn.init.constant_(flip.weight, -2.0)
    task = eroc.SimulatedTask(raw.system, raw.signal, raw.background, raw.noise, flip)
    assert torch.equal(draw(task, 2).images, -2 * draw(raw, 2).images)
    before, after = (study(t, eroc.UnitUtility(), LINEAR, 200)["observers"] for t in (raw, task))
    assert [o["aeroc"] for o in before.values()] == pytest.approx(
        [o["aeroc"] for o in after.values()], abs=2e-3
    )
    with pytest.raises(eroc.InputError, match="hybrid needs the likelihood of the raw image"):
        study(task, eroc.UnitUtility(), {"hybrid": eroc.Hybrid})


def test_a_users_lopsided_utility_moves_the_ideal_estimate_to_a_quantile():
    class Lopsided(eroc.Utility):
        def __call__(self, estimate, truth):
            error = (estimate - truth).sum(-1)
            return 1 - torch.maximum(0.1 * error, -0.9 * error)

    task = bke()
    images = draw(task, 10).images
    exact = eroc.Analytic(eroc.Lab(task, eroc.QuadraticUtility(1)))(images)
    quantile = exact.estimate[:, 0] + norm.ppf(0.9) * (1 - exact.expected_utility).sqrt()
    found = eroc.Mcmc(eroc.Lab(task, Lopsided()))(images).estimate[:, 0]
    assert (found - quantile).abs().max() < 0.55 * task.grid.steps[0]


def test_cross_validated_areas_do_not_depend_on_the_images_units():
    task = lumpy((16, 16), location=(8, 8), amplitude=10)
    cases, observers = draw(task, 80), LINEAR | {"slo_centered": eroc.CenteredSlo}
    plain, scaled = (
        study(
            stack_task(cases._replace(images=cases.images.double() * k), task, c),
            eroc.UnitUtility(),
            observers,
        )
        for k, c in ((1, 0), (2**-14, 7))
    )
    for name in observers:
        assert plain["observers"][name]["auc"] == pytest.approx(
            scaled["observers"][name]["auc"], abs=1e-3
        )
    assert "times the expected one" in str(scaled["notes"]) and "times" not in str(plain["notes"])


def test_true_values_outside_the_prior_are_refused():
    task = lumpy()
    cases = draw(task, 10)
    with pytest.raises(eroc.InputError, match="theta has many x values outside"):
        stack_task(cases._replace(theta=cases.theta + 50), task)


def test_a_grid_that_is_not_square_is_never_transposed():
    task = lumpy((32, 32), location=eroc.Uniform(6, 14))
    task.cells = {"x": 4, "y": 6}
    found = eroc.Posterior(tiny_lab(task, eroc.L1Utility(), 1))(draw(task, 1).images, [0])
    assert found.posterior.shape == (1, 1, 1, 6, 4)


def test_a_resumed_study_rates_changed_images_afresh(tmp_path):
    class Interrupting(eroc.Npw):
        def fit(self):
            raise KeyboardInterrupt

    task, path = lumpy(location=(16, 12)), tmp_path / "test.npz"
    cases, lab = draw(task, 20), eroc.Lab(task, eroc.UnitUtility())
    np.savez(path, images=cases.images, present=cases.present)
    with pytest.raises(KeyboardInterrupt):
        eroc.Study(lab, {"npw": eroc.Npw, "stop": Interrupting}, test_set=path).run()
    np.savez(path, images=cases.images - 1e5 * cases.present[:, None, None], present=cases.present)
    assert eroc.Study(lab, {"npw": eroc.Npw}, test_set=path).run()["observers"]["npw"]["auc"] == 0
