"""Features used together."""

from functools import partial

import numpy as np
import pytest
import torch
from helpers import draw
from scipy.ndimage import gaussian_filter
from scipy.stats import ncx2

import eroc_lightning as eroc
from benchmarks.invariants import Draw, examine
from eroc_lightning.inference.grid import Grid
from eroc_lightning.mcmc.lumps.lattice import Lattice


def surface_coil(side, x, y, reach=0.15):
    rows, columns = (np.indices((side, side)) + 0.5) / side
    return (1 + ((columns - x) ** 2 + (rows - y) ** 2) / reach**2)[None] ** -1.5


def task_of(side=16, signal=None, background=None, noise=None, **parts):
    signal = signal or eroc.GaussianSignal(1, 1.5, (side / 2, side / 2))
    background, noise = background or eroc.KnownBackground(), noise or eroc.GaussianNoise(1)
    return eroc.SimulatedTask(eroc.System((side, side)), signal, background, noise, **parts)


def real_part(data):
    return np.fft.ifft2(np.fft.ifftshift(data[0]), norm="ortho").real


@pytest.mark.parametrize("seed", [0, 1, 3, 5, 10, 12, 13])
def test_invariants_hold_for_random_combinations(seed):
    assert examine(Draw.random(seed), 200) == ([], True)


@pytest.mark.parametrize(
    ("process", "shift"),
    [(None, 0), (real_part, 0), (lambda data: real_part(data)[:, 3:], -3)],
)
def test_shading_is_not_taken_for_a_shift(process, shift):
    signal, coil = eroc.GaussianSignal(1, 1, (10, 8)), surface_coil(32, 0.7, 0.6, 0.2)
    geometry = task_of(32, signal, operator=eroc.Mri(coils=coil), process=process).geometry
    assert (geometry.scale, geometry.shift) == ((1, 1), (0, shift))


@pytest.mark.parametrize(
    "parts",
    [
        {"operator": eroc.Mri(acceleration=3, coils=surface_coil(16, 1, 0.3, 0.6))},
        {"operator": eroc.Mri(acceleration=2), "process": eroc.ZeroFilled()},
        {"operator": eroc.Ct(6)},
        {"process": lambda image: 3 * gaussian_filter(image, 0.6) + 100},
        {"noise": eroc.CorrelatedNoise(eroc.RadialTable([0, 0.3, 0.7], [0.1, 2, 1], "pixel"))},
    ],
)
def test_hotelling_is_ideal_wherever_nothing_is_lost(parts):
    task = task_of(background=eroc.PowerLawBackground(3, 3, 10), **parts)
    lab, cases = eroc.Lab(task, eroc.UnitUtility()), draw(task, 40)
    ideal = eroc.Analytic(lab)
    standard = (ideal(cases.origin.raw).log_lambda + ideal.energy / 2) / ideal.energy**0.5
    assert torch.allclose(eroc.CenteredSlo(lab)(cases.images).rating, standard, atol=0.01)


def test_the_lattice_and_the_grid_follow_the_best_seen_place():
    def sizes(x, y):
        signal = eroc.GaussianSignal(40, 1.5, eroc.Uniform(1, 15))
        lumps, operator = eroc.LumpyBackground(1.5, 10, 3), eroc.Mri(coils=surface_coil(16, x, y))
        task = task_of(16, signal, lumps, eroc.GaussianNoise(0.4), operator=operator)
        return Lattice.resolving(lumps, task.acquisition).shape, task.grid.size

    first, *others = (sizes(*at) for at in [(1.05, 0.25), (-0.05, 0.25), (0.75, 1.05)])
    assert others == [first, first]
    assert first[0][0] > 60
    assert first[1] > 4 * 24**2


@pytest.mark.parametrize("radius", [0.2, 0.5, 1.2])
def test_a_narrow_utility_has_its_closed_form_on_a_coarse_grid(radius):
    signal = eroc.GaussianSignal(1, 2, eroc.Uniform(0, 24))
    grid, centre = Grid(signal, {"x": 24, "y": 24}), torch.tensor([[9.9, 14.2], [5.5, 5.1]])
    posterior = ((grid.centres - centre[:, None]).square().sum(2) / -2).softmax(1)
    hit, bell = eroc.HitUtility(radius), eroc.GaussianUtility(radius)
    for utility, right in ((hit, ncx2.cdf(radius**2, 2, 0)), (bell, radius**2 / (1 + radius**2))):
        estimate = utility.best_estimate(posterior, grid)
        assert (estimate - centre).abs().max() < 0.2
        assert utility.expected(estimate, posterior, grid) == pytest.approx([right] * 2, rel=0.04)


def test_a_patch_is_blurred_before_it_is_cut():
    offsets = np.arange(21) - 10
    patch, system = np.exp(-(offsets[:, None] ** 2 + offsets**2) / 8), eroc.System((16, 16), 1, 2)
    signals = eroc.PatchSignal(patch, 1, (1, 15)), eroc.GaussianSignal(1, 2, (1, 15))
    assert torch.allclose(*(s.render(system, torch.empty(1, 0)) for s in signals), atol=2e-3)


def test_chains_find_a_dark_signal_that_a_lump_fills_in():
    signal, noise = eroc.GaussianSignal(-4, 2.5, eroc.Uniform(3, 9)), eroc.PoissonNoise(0.5, 4.05)
    parts = eroc.System((12, 14)), signal, eroc.LumpyBackground(1.5, 6, 2), noise
    task = eroc.SimulatedTask(*parts, cells={"x": 5, "y": 5})
    images = task.draw(40, 0, np.random.default_rng(0), "test").images
    # Importance sampling from the prior, with no signal as the first cell.
    signals = torch.cat([torch.zeros(1, 12, 14), signal.render(task.system, task.grid.centres)])
    backgrounds = task.backgrounds(6000, np.random.default_rng(1), "train")
    rates = noise.counts(backgrounds[:, None] + signals).flatten(2)
    fits = rates.log() @ noise.counts(images).flatten(1).T - rates.sum(2, keepdim=True)
    absent, present = fits[:, 0], fits[:, 1:].logsumexp(1) - np.log(25)
    right = present.logsumexp(0) - absent.logsumexp(0)
    sure = torch.stack([f.softmax(0).square().sum(0) < 1 / 20 for f in (absent, present)]).all(0)
    lab = eroc.Lab(task, eroc.UnitUtility(), sampler=eroc.Sampler(sweeps=300, retries=0))
    errors = (eroc.Mcmc(lab)(images).log_lambda - right)[sure]
    assert len(errors) >= 8
    assert errors.abs().max() < 1
    assert errors.mean().abs() < 0.25


def test_a_variant_is_the_task_built_anew():
    changes = {"noise": eroc.GaussianNoise(7), "operator": eroc.Ct(5)}
    for change in (changes, {"process": partial(np.delete, obj=0, axis=0)}):
        varied, fresh = task_of().variant(**change), task_of(**change)
        assert torch.equal(draw(varied, 2).images, draw(fresh, 2).images)
        assert varied.image_shape == fresh.image_shape
