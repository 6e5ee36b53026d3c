from functools import partial

import numpy as np
import pytest
import torch
from helpers import filtered, frequency, image_of
from small_studies import entry, near, patients, study

import eroc_lightning as eroc
from eroc_lightning.tasks.fitted import MovedBack

pytestmark = pytest.mark.usefixtures("no_report")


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
    assert near(results["observers"]["cho"], 0.95)
    assert results["observers"]["slo"]["auc"] > 0.94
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


@pytest.mark.parametrize(("stated", "true"), [(1, 0.02), (None, 0.02), (None, -0.02)])
def test_images_in_small_units_give_their_own_amplitude(stated, true):
    rng, where = np.random.default_rng(0), eroc.Uniform(8, 24)
    real = eroc.GaussianSignal(true, 2, where)
    signals = real.render(eroc.System((32, 32)), real.sample(300, rng)).numpy()
    absent, present = rng.normal(0, 0.02, (2, 300, 32, 32))
    task = eroc.StackTask(absent, present + signals, eroc.GaussianSignal(stated, 2, where))
    assert near(entry(task, eroc.Cho), 0.94)


@pytest.mark.parametrize("groups", [None, 10])
def test_what_a_patients_slices_share_is_not_taken_for_the_signal(groups):
    signal = eroc.GaussianSignal(0.4, 2, (6, 6))
    for seed in range(10):
        absent, present = patients(np.random.default_rng(seed))
        task = eroc.StackTask(absent, present + image_of(signal, 12), signal, groups=groups)
        assert not any(fold.fitted.changes_template for fold in task.folds(holdout=False))


def misplaced(shape, true, stated, width=0.8, count=400, sign=1):
    """Stacks in white noise, and the d′ of 2.5 that their signal has."""
    system, rng = eroc.System(shape), np.random.default_rng(0)
    spot = eroc.GaussianSignal(sign, width, true).typical(system).numpy()
    absent, present = rng.normal(size=(2, count, *shape))
    scale = 2.5 / np.linalg.norm(spot)
    amplitude = eroc.Normal(scale, 0.01) if stated == "random amplitude" else None
    centre = [side / 2 for side in shape[::-1]]
    signal = eroc.GaussianSignal(amplitude, width, centre)
    return eroc.StackTask(absent, present + scale * spot, signal)


@pytest.mark.parametrize(
    ("shape", "true", "stated", "sign"),
    [
        ((16, 16), (8.5, 8.5), "", 1),
        ((16, 20), (14.2, 5), "", -1),
        ((16, 16), (9, 6.5), "random amplitude", 1),
        ((8, 12, 12), (6.5, 6.5, 6.5), "", 1),
    ],
)
def test_every_linear_observer_looks_where_the_signal_was_found(shape, true, stated, sign):
    task, observers = misplaced(shape, true, stated, sign=sign), {"npw": eroc.Npw, "cho": eroc.Cho}
    if len(shape) == 3:
        observers["slices"] = partial(eroc.Cho, form="multi_slice", count=2, slices=3)
    assert task.fitted.shift == pytest.approx(np.subtract(true[::-1], np.divide(shape, 2)), abs=0.2)
    results = study(task, observers)
    assert min(found["d_prime"] for found in results["observers"].values()) > 2.25
    assert f"moved by {true[0] - shape[-1] / 2:+.1f} in x" in str(results["notes"])


@pytest.mark.parametrize("amplitude", [0.02, 0.3, 1])
def test_a_signal_that_lies_about_its_stated_place_is_not_moved(amplitude):
    stated = eroc.GaussianSignal(amplitude, 1, (8, 8))
    for seed, true in enumerate([stated, eroc.DoubletSignal(amplitude, 1, (8, 8))] * 5):
        absent, present = np.random.default_rng(seed).normal(size=(2, 200, 16, 16))
        assert not eroc.StackTask(absent, present + image_of(true, 16), stated).fitted.shift


def test_a_network_gets_the_signal_at_its_stated_place_unless_it_was_trained_without():
    task = misplaced((16, 20), (14.2, 5), "", width=1.5)
    true = eroc.GaussianSignal(1, 1.5, (14.2, 5)).typical(task.system)[None]
    layer = MovedBack.of(task)
    assert torch.allclose(layer(true)[0], task.signal.typical(task.system), atol=0.1)
    layer.load_state_dict({})
    assert torch.allclose(layer(true), true, atol=1e-6)
