from functools import partial

import numpy as np
import pytest
import torch
from helpers import draw, image_of, lumpy
from small_studies import LINEAR, patients, study, tiny_study

import eroc_lightning as eroc

pytestmark = pytest.mark.usefixtures("no_report")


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
    assert "Neighbouring images" in plain["warnings"][0]
    assert not grouped["warnings"]
    assert grouped["observers"]["npw"]["se"] > 2.5 * plain["observers"]["npw"]["se"]
    noise = np.random.default_rng(1).normal(size=(100, 12, 12))
    shared = study(
        eroc.StackTask(noise, noise[::-1] + image_of(signal, 12), signal), {"npw": eroc.Npw}
    )
    assert "share their noise" in shared["warnings"][0]
    assert shared["answer"]["warned"]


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
        tiny_study(stack_task(cases, task, c), eroc.UnitUtility(), observers) for c in (0, -32768e3)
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
        tiny_study(stack_task(draw(task, 10), task), eroc.UnitUtility(), {"x": make})


def test_cross_validated_areas_do_not_depend_on_the_images_units():
    task = lumpy((16, 16), location=(8, 8), amplitude=10)
    cases, observers = draw(task, 80), LINEAR | {"slo_centered": eroc.CenteredSlo}
    plain, scaled = (
        tiny_study(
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
    assert "times the expected one" in str(scaled["notes"])
    assert "times" not in str(plain["notes"])


def test_true_values_outside_the_prior_are_refused():
    task = lumpy()
    cases = draw(task, 10)
    with pytest.raises(eroc.InputError, match="theta has many x values outside"):
        stack_task(cases._replace(theta=cases.theta + 50), task)


@pytest.mark.parametrize("stage", [np.transpose, lambda image: np.roll(image, 4, 0)])
def test_templates_follow_a_stage_that_turns_or_shifts_the_images(stage):
    signal = eroc.LineSignal(3, 1, (10, 13), 6, eroc.Uniform(0, 180))
    system, noise = eroc.System((24, 24)), eroc.GaussianNoise(1)
    simulated = eroc.SimulatedTask(system, signal, eroc.KnownBackground(), noise)
    cases = simulated.draw(40, 40, np.random.default_rng(0), "test")
    absent, present = cases.images.numpy().reshape(2, 40, 24, 24)
    task = eroc.StackTask(absent, present, signal, theta=cases.theta[40:].numpy(), process=stage)
    shown = signal.render(system, cases.theta[-1:])
    assert np.allclose(task.nominal(shown)[0], stage(shown[0].numpy()), atol=1e-3)
