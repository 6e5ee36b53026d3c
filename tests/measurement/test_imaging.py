import math

import numpy as np
import pytest
import torch
from helpers import bke, draw, lumpy
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import eroc_lightning as eroc
from eroc_lightning.inference.exact import GaussianRatio
from eroc_lightning.inference.spectrum import cosine_bases
from eroc_lightning.seeds import stream

EVERYTHING = {
    "amplitude": eroc.Uniform(3, 9),
    "width": eroc.Uniform(1.5, 3),
    "location": eroc.Uniform(8, 16),
}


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


@pytest.mark.parametrize("kind", [eroc.GaussianSignal, eroc.DiskSignal])
def test_the_map_over_the_grid_equals_the_likelihood_of_each_cell(kind):
    plain, cells = lumpy(), {"x": 3, "y": 4, "amplitude": 2, "width": 5}
    task = eroc.SimulatedTask(
        plain.system, kind(**EVERYTHING), plain.background, plain.noise, cells=cells
    )
    residual, grid = draw(task, 1).residual, task.grid
    signals = task.signal.render(task.system, grid.centres)
    direct = task.noise.log_likelihood(residual[:, None], signals)
    direct -= task.noise.log_likelihood(residual, 0 * residual)[:, None]
    logits = GaussianRatio(task.signal, task.grid, task.acquisition).float()(residual)
    assert torch.allclose(logits, direct - math.log(120), atol=2e-3)
    assert grid.locate(grid.centres + 0.4 * grid.steps).tolist() == list(range(120))


def test_a_grid_too_large_is_refused_with_the_remedy():
    task = lumpy()
    task.cells = {"x": 1000, "y": 1000}
    with pytest.raises(eroc.InputError, match="lower task.cells"):
        _ = task.grid


def test_fast_clustered_backgrounds_match_the_direct_sum():
    background, system = (
        eroc.ClusteredLumpyBackground(mean_clusters=15, spread=6),
        eroc.System((24, 32)),
    )
    radius = torch.fft.fftfreq(24)[:, None].hypot(torch.fft.fftfreq(32))

    def statistics(images, group):
        power = torch.fft.fft2(images).abs().square()
        rings = [power[:, (radius > f) & (radius <= f + 0.1)].mean(1) for f in np.arange(7) / 10]
        values = torch.stack([images.mean((1, 2)), images.var((1, 2)), *rings], 1)
        values = values.view(-1, group, 9).mean(1)  # images that share kernels count as one
        return values.mean(0), values.std(0) / math.sqrt(len(values))

    fast, fast_se = statistics(background.sample(1600, system, stream(0)), 16)
    direct, direct_se = statistics(background.sample_direct(800, system, stream(1)), 1)
    assert ((fast - direct).abs() < 4 * fast_se.hypot(direct_se)).all()


def test_the_blob_follows_the_ellipse():
    phi, r = torch.tensor(0.9), 3.0
    length = 10 / (4 * phi.cos() ** 2 + 25 * phi.sin() ** 2).sqrt()
    blob = eroc.ClusteredLumpyBackground().blob(
        r * (phi + 0.4).cos(), r * (phi + 0.4).sin(), torch.tensor(0.4)
    )
    assert blob.item() == pytest.approx(math.exp(-2.1 * r**0.5 / length))


def test_poisson_noise_has_the_stated_moments_and_likelihood():
    noise, clean = eroc.PoissonNoise(0.5, 4), torch.full((1, 200, 200), 6.0)
    image = noise.apply(clean, stream(0))
    assert image.mean().item() == pytest.approx(6, abs=4 * math.sqrt(20 / 40000))
    assert image.var().item() == pytest.approx(noise.variance(clean).mean().item(), rel=0.03)
    counts = ((image + 4) / 2).round().numpy()
    expected = (stats.poisson.logpmf(counts, 5.5) - stats.poisson.logpmf(counts, 5)).sum()
    ratio = noise.log_likelihood(image, clean + 1) - noise.log_likelihood(image, clean)
    assert ratio.item() == pytest.approx(expected, abs=0.05)


@given(st.integers(0, 7), st.integers(0, 100))
def test_a_symmetry_moves_the_signal_and_theta_alike(index, seed):
    task = lumpy((24, 24), **EVERYTHING)
    symmetry, theta = task.symmetries()[index], task.signal.sample(2, stream(seed))
    original = task.signal.render(
        task.system, symmetry.undo_theta(theta, task.signal.names, {"x": 24, "y": 24})
    )
    assert torch.allclose(
        symmetry.apply(original), task.signal.render(task.system, theta), atol=1e-2
    )
    assert torch.equal(symmetry.undo(symmetry.apply(original)), original)


def test_only_true_symmetries_are_used():
    assert [
        len(t.symmetries()) for t in (bke(), bke((32, 48)), lumpy(), bke(location=(10, 12)))
    ] == [8, 4, 2, 1]


def test_splits_never_overlap_and_systems_share_their_draws():
    task = lumpy()
    blocks = [next(task.cases(s, True, 20, 0)) for s in ("train", "validation", "test")]
    assert len(torch.cat([block.theta for block in blocks]).unique(dim=0)) == 60
    quiet, loud = draw(lumpy(sigma=10), 3), draw(lumpy(sigma=20), 3)
    assert torch.equal(quiet.theta[3:], loud.theta[3:])
    assert torch.allclose(2 * quiet.residual[:3], loud.residual[:3], atol=1e-3)


def test_stored_backgrounds_are_split_before_cropping():
    stored = eroc.StoredBackground(np.arange(20.0)[:, None, None] * np.ones((16, 16)))
    seen = [
        set(stored.split(name).sample(300, eroc.System((4, 6)), stream(0)).unique().tolist())
        for name in ("train", "validation", "test")
    ]
    assert sum(map(len, seen)) == len(set().union(*seen)) == 20


def test_the_measured_transfer_is_that_of_a_linear_filter():
    task = lumpy()
    task = eroc.SimulatedTask(
        task.system, task.signal, task.background, task.noise, lambda g: g / 2
    )
    rows, columns = cosine_bases(task.system.shape)
    signal = rows @ task.signal.render(task.system, torch.tensor([[11.0, 12]])) @ columns.T
    assert (task.transfer(0) * signal - signal / 2).norm() < 1e-3 * signal.norm()
