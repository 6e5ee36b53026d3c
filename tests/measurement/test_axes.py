"""A third axis is data to the code that serves two."""

import math

import numpy as np
import pytest
import torch
from helpers import draw
from hypothesis import given
from hypothesis import strategies as st
from scipy.fft import dctn
from scipy.ndimage import uniform_filter

import eroc_lightning as eroc
from eroc_lightning.inference.spectrum import COSINE
from eroc_lightning.inference.templates import Templates
from eroc_lightning.measurement.fourier import convolved, frequencies, mirrored
from eroc_lightning.objects.crops import Tissue
from eroc_lightning.tasks.symmetry import signal_symmetries

SHAPE = (7, 8, 9)
ANYWHERE = eroc.Uniform(3, 6), eroc.Uniform(3, 5), eroc.Uniform(2, 4)
shapes = st.lists(st.integers(2, 5), min_size=2, max_size=3).map(tuple)


@given(shapes, st.lists(st.integers(1, 3), min_size=3, max_size=3))
def test_templates_give_the_sums_over_whole_images(shape, nodes):
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(2, 3, n, size)) for n, size in zip(nodes, shape, strict=False)]
    rule = {2: "vrya,vrxb->vyxab", 3: "vrza,vryb,vrxc->vzyxabc"}[len(shape)]
    whole, images = np.einsum(rule, *factors), rng.normal(size=(4, *shape))
    templates, pixels = Templates(*map(torch.from_numpy, factors)), range(-len(shape), 0)
    found = templates.correlate(torch.from_numpy(images)).numpy()
    assert found == pytest.approx(np.tensordot(images, whole, (pixels, pixels)))
    energy = templates.energy(torch.from_numpy(images[0])).numpy()
    assert energy == pytest.approx(np.tensordot(whole**2, images[0], len(shape)))


@given(shapes)
def test_transforms_equal_scipys(shape):
    images, axes = np.random.default_rng(0).normal(size=(2, *shape)), range(1, len(shape) + 1)
    ours, spectra = torch.from_numpy(images), np.fft.fftn(images, axes=axes)
    assert COSINE.forward(ours).numpy() == pytest.approx(dctn(images, axes=axes, norm="ortho"))
    assert torch.allclose(COSINE.inverse(COSINE.forward(ours)), ours)
    total, count = (uniform_filter(a, 7, mode="constant") for a in (images[0], np.ones(shape)))
    assert COSINE.smoothed(ours[0], 7).numpy() == pytest.approx(total / count)
    radius = np.sqrt(sum(f**2 for f in np.ix_(*map(np.fft.fftfreq, shape))))
    filtered = np.fft.ifftn(spectra * radius, axes=axes).real
    assert convolved(ours, frequencies(shape)).numpy() == pytest.approx(filtered)
    assert mirrored(torch.from_numpy(spectra[0])).numpy() == pytest.approx(spectra[0].conj())


def test_a_gaussian_in_a_volume_has_its_closed_form():
    z, y, x = np.indices(SHAPE) + 0.5
    squared, variance = (x - 5.2) ** 2 + (y - 3.1) ** 2 + (z - 2.4) ** 2, 1.5**2 + 0.8**2
    exact = 2 * 3 * (1.5**2 / variance) ** 1.5 * np.exp(-squared / (2 * variance))
    signal = eroc.GaussianSignal(2, 1.5, (5.2, 3.1, 2.4))
    found = signal.render(eroc.System(SHAPE, 3, 0.8), torch.empty(1, 0))[0]
    assert found.numpy() == pytest.approx(exact, abs=1e-5)


def volume_lab(amplitude):
    signal = eroc.GaussianSignal(amplitude, 1.2, ANYWHERE)
    parts = eroc.PowerLawBackground(2, 1), eroc.GaussianNoise(1)
    task = eroc.SimulatedTask(eroc.System(SHAPE), signal, *parts, cells={"x": 6, "y": 5, "z": 4})
    return eroc.Lab(task, eroc.GaussianUtility(0.3))


def test_the_bound_in_a_volume_equals_dense_brute_force():
    lab = volume_lab(2)
    task, images = lab.task, draw(lab.task, 2).images
    lags = np.fft.ifftn(task.background.as_gaussian(task.system)[1].numpy()).real
    covariance = lags[tuple(i[:, None] - i for i in np.indices(SHAPE).reshape(3, -1))]
    s = task.signal.render(task.system, task.grid.centres.double()).flatten(1)
    w = torch.linalg.solve(torch.from_numpy(covariance + np.eye(len(covariance))), s.T)
    exact = (images.flatten(1).double() @ w - (s * w.T).sum(1) / 2).logsumexp(1) - math.log(120)
    assert torch.allclose(eroc.Mcmc(lab)(images).log_lambda, exact, atol=1e-4)


@pytest.mark.parametrize("make", [eroc.Mcmc, eroc.Npw, eroc.Npwe, eroc.CenteredSlo])
def test_observers_find_a_clear_signal_in_a_volume(make):
    lab = volume_lab(40)
    cases = draw(lab.task, 10)
    assert (make(lab)(cases.images).estimate - cases.theta)[10:].abs().max() < 0.35


def test_symmetries_of_a_volume_move_the_signal_and_theta_alike():
    system, across = eroc.System((6, 8, 8)), eroc.Uniform(2, 6)
    signal = eroc.GaussianSignal(1, 1, (across, across, eroc.Uniform(2, 4)))
    theta, size = signal.sample(2, np.random.default_rng(0)), {"x": 8, "y": 8, "z": 6}
    assert len(symmetries := signal_symmetries(signal, system)) == 16
    for symmetry in symmetries:
        original = signal.render(system, symmetry.undo_theta(theta, signal.names, size))
        assert torch.allclose(symmetry.apply(original), signal.render(system, theta), atol=1e-5)


def test_crops_of_a_volume_lie_within_its_tissue():
    images = np.zeros((5, *SHAPE))
    images[:, 1:4, 2:5, 3:8] = 1
    corners = Tissue(images, None, 0.5, 1).corners((2, 3, 4))[0].sample
    assert sorted(corners.tolist()) == [[1, 2, 3], [1, 2, 4], [2, 2, 3], [2, 2, 4]]
    background = eroc.StoredBackground(images, threshold=0.5, coverage=1)
    assert background.sample(20, eroc.System((2, 3, 4)), np.random.default_rng(0)).all()
