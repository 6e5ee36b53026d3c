import numpy as np
import pytest
import torch
from helpers import image_of
from scipy import stats
from small_studies import HALF_MM

import eroc_lightning as eroc


def through_the_prf(system, f, step=0.02):
    """∫ f(r)·h_m(r) dr by the midpoint rule."""
    r = np.arange(-15, 35, step) + step / 2
    rows, columns = (
        stats.norm.pdf(np.arange(n)[:, None] + 0.5, r, system.width) if system.width
        else (np.floor(r) == np.arange(n)[:, None]) * 1.0
        for n in system.shape
    )  # fmt: skip
    return system.height * rows @ f(r[None, :], r[:, None]) @ columns.T * step**2


@pytest.mark.parametrize("blur", [0.5, 3.87])
def test_gaussian_signals_and_lumps_equal_numerical_integration(blur):
    system = eroc.System((14, 20), 16, blur)
    expected = through_the_prf(
        system, lambda x, y: 6 * np.exp(-((x - 12.3) ** 2 + (y - 5.1) ** 2) / 8)
    )
    signal = eroc.GaussianSignal(6, 2, (12.3, 5.1)).render(system, torch.empty(1, 0))
    centre = torch.tensor([[12.3]]), torch.tensor([[5.1]]), torch.tensor([[True]])
    for image in (signal, eroc.LumpyBackground(1, 6, 2).render(system, *centre)):
        assert image[0].numpy() == pytest.approx(expected, abs=1e-5 * expected.max())


@pytest.mark.parametrize(("blur", "tolerance"), [(0, 0.03), (0.5, 2e-3), (3, 2e-3)])
def test_disks_equal_numerical_integration(blur, tolerance):
    system = eroc.System((14, 20), 2, blur)
    expected = through_the_prf(system, lambda x, y: 3.0 * (np.hypot(x - 12.3, y - 6.1) < 4.2))
    image = eroc.DiskSignal(3, 4.2, (12.3, 6.1)).render(system, torch.empty(1, 0))[0]
    assert image.numpy() == pytest.approx(expected, abs=tolerance * expected.max())


def test_a_patch_of_a_gaussian_is_that_gaussian_anywhere():
    patch = image_of(eroc.GaussianSignal(1, 2, (10.5, 10.5)), 21)
    system, theta = (
        eroc.System((32, 40), 3, 1.2),
        torch.tensor([[17.3, 14.8, 1.0], [20.5, 16.5, 1.4]]),
    )
    ours = eroc.PatchSignal(patch, 5, eroc.Uniform(9, 22), eroc.Uniform(1, 2)).render(system, theta)
    exact = eroc.GaussianSignal(5, eroc.Uniform(2, 4), eroc.Uniform(9, 22))
    assert torch.allclose(ours, exact.render(system, theta * torch.tensor([1, 1, 2])), atol=0.05)


def test_a_patch_that_is_made_smaller_keeps_its_integral_everywhere():
    patch = image_of(eroc.DiskSignal(1, 2, (16.5, 16.5)), 33)
    signal = eroc.PatchSignal(patch, 1, eroc.Uniform(10, 14), 0.25)
    totals = signal.render(HALF_MM, signal.sample(20, np.random.default_rng(0))).sum((1, 2))
    assert totals.numpy() == pytest.approx(patch.sum() / 16, rel=0.01)
