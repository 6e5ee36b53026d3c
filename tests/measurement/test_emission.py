import numpy as np
import pytest
import torch
from helpers import draw, tiny_lab
from hypothesis import given, settings
from hypothesis import strategies as st

import eroc_lightning as eroc
from eroc_lightning.observers.base import on_raw

pytestmark = pytest.mark.usefixtures("short_brackets")

SHAPE = 13, 18


def emission(process, views=10, floor=3.0, exposure=2.0, **parts):
    defaults = {
        "system": eroc.System(SHAPE),
        "signal": eroc.GaussianSignal(3, 1.2, (11, 5)),
        "background": eroc.KnownBackground(1),
        "noise": eroc.PoissonNoise(exposure, floor),
        "operator": eroc.Ct(views),
    }
    return eroc.SimulatedTask(process=process, **defaults | parts)


def dense_em(matrix, counts, randoms, iterations, subsets):
    """The textbook's, in counts, from a matrix (views, detectors, pixels)."""
    image = np.full(matrix.shape[2], (counts - randoms).clip(min=0).sum() / matrix.sum())
    for step in range(iterations * subsets):
        rows, seen = matrix[step % subsets :: subsets], counts[step % subsets :: subsets]
        image *= np.einsum("vdp,vd->p", rows, seen / (rows @ image + randoms)) / rows.sum((0, 1))
    return image


@pytest.mark.parametrize(("iterations", "subsets"), [(1, 1), (40, 1), (3, 4), (2, 10)])
def test_it_equals_a_dense_textbook_em(iterations, subsets):
    task = emission(eroc.Osem(iterations, subsets))
    pixels = torch.eye(np.prod(SHAPE), dtype=torch.float64).view(-1, *SHAPE)
    matrix = 2.0 * task.operator.A(pixels).permute(1, 2, 0).numpy()
    cases = draw(task, 20)
    for i in (0, 39):
        counts = task.noise.counts(cases.origin.raw[i]).round().double().numpy()
        theirs = dense_em(matrix, counts, 6.0, iterations, subsets).reshape(SHAPE)
        assert np.abs(cases.images[i].numpy() - theirs).max() < 1e-4 * theirs.max()


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(1, 20), st.sampled_from([1e-9, 0.1, 30]), st.sampled_from([0.02, 1, 1000]))
def test_one_subset_keeps_the_counts_and_never_lowers_the_likelihood(views, floor, exposure):
    task = emission(eroc.Osem(1, 1), views, floor, exposure)
    ct, raw = task.operator, draw(task, 2).origin.raw.double()
    stages = (eroc.Osem(k, 1).on(ct, task.noise, raw) for k in range(1, 10))
    fits = torch.stack([ct.A(stage(raw, ct)) for stage in stages])
    counts = task.noise.counts(raw).round()
    likelihood = torch.distributions.Poisson(task.noise.counts(fits)).log_prob(counts).sum((2, 3))
    assert (likelihood.diff(dim=0) > -1e-6).all()
    assert (likelihood[-1] >= likelihood[0]).all()
    # Each ray's counts are divided between the object and the floor, as the last fit has them.
    own = (counts * fits[:-1] / (fits[:-1] + floor)).sum((2, 3))
    assert torch.allclose(exposure * fits[1:].sum((2, 3)), own, rtol=1e-5, atol=1e-4)
    if floor < 1e-6:
        assert torch.allclose(exposure * fits.sum((2, 3)), counts.sum((1, 2)), 1e-5, 1e-4)


def test_noiseless_data_give_back_the_object_in_its_own_units():
    task = emission(eroc.Osem(200, 6), views=36)
    truth = 1 + task.signal.render(task.system, torch.empty(1, 0))
    assert (task.processed(task.operator.A(truth)) - truth).abs().max() < 0.03


def test_the_filter_has_its_width_and_keeps_the_total():
    parts = {"system": eroc.System((31, 31)), "views": 45, "floor": 1e-6}
    point = torch.zeros(1, 31, 31)
    point[0, 15, 15] = 1
    task = emission(eroc.Osem(30, 5, filter=6), **parts)
    image = task.processed(task.operator.A(point))[0].numpy()
    assert image.sum() == pytest.approx(1, abs=0.01)
    assert [image[15, 18], image[12, 15]] == pytest.approx([image.max() / 2] * 2, rel=0.01)


def test_no_counts_give_an_empty_image_and_cases_do_not_mix():
    task = emission(eroc.Osem(20, 10), exposure=0.01)
    raw = draw(task, 20).origin.raw
    raw[0] = -task.noise.floor
    images = task.processed(raw)
    assert images[0].max() < 1e-20
    assert images.min() >= 0
    assert torch.allclose(images[35], task.processed(raw[35:36])[0], rtol=1e-3, atol=1e-6)


def test_another_noise_brings_its_own_floor():
    stage = eroc.Osem()
    first, second = emission(stage, floor=3), emission(stage, floor=50)
    raw = draw(second, 1).origin.raw
    assert torch.equal(first.variant(noise=second.noise).processed(raw), second.processed(raw))
    assert not torch.allclose(first.processed(raw), second.processed(raw), rtol=0.01)


@pytest.mark.parametrize(
    ("own", "parts", "message"),
    [
        ({}, {"operator": None}, "operator=ct noise=poisson"),
        ({}, {"noise": eroc.GaussianNoise(1)}, "use noise=poisson"),
        ({}, {"noise": eroc.TransmissionNoise(1000, 0.01)}, "or process=fbp"),
        ({}, {"background": eroc.KnownBackground(-3), "floor": 100}, "negative activity"),
        ({"subsets": 11}, {}, "at most task.operator.views, which is 10"),
        ({"iterations": 0}, {}, "iterations is 0"),
        ({"subsets": 2.5}, {}, "subsets is 2.5"),
        ({"filter": "hann"}, {}, "full width at half maximum"),
        ({"filter": 1e9}, {}, "wider than the image"),
    ],
)
def test_what_makes_no_sense_is_refused(own, parts, message):
    with pytest.raises(eroc.InputError, match=message):
        emission(eroc.Osem(**own), **parts)


def test_observers_read_its_images_and_stay_under_the_bound(no_report):
    task = emission(eroc.Osem(2, 2), signal=eroc.GaussianSignal(0.4, 1.2, (11, 5)))
    observers = {"mcmc": eroc.Mcmc, "cho": eroc.Cho, "npw": eroc.Npw, "raw": on_raw(eroc.Npw)}
    found = eroc.Study(tiny_lab(task, eroc.UnitUtility()), observers, 400).run()["observers"]
    signal = task.signal.render(task.system, torch.empty(1, 0))
    mean = task.operator.A(1 + signal / 2)
    d_prime = (task.operator.A(signal).square() / task.noise.variance(mean)).sum().sqrt()
    assert found["mcmc"]["d_prime"] == pytest.approx(d_prime.item(), abs=0.3)
    assert [entry["reads"] for entry in found.values()] == ["raw", "images", "images", "raw"]
    assert 0.95 < found["cho"]["share_of_bound"]["value"] < 1.02
