"""Volumes, against closed forms, brute force, and the 2-D results that one slice must give."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from helpers import draw, tiny_lab
from scipy.ndimage import gaussian_filter
from scipy.stats import poisson

import eroc_lightning as eroc
from eroc_lightning.analysis.utility import ArrayUtility
from eroc_lightning.identity import describe
from eroc_lightning.inference import exact
from eroc_lightning.learning.layers import from_patches, to_patches
from eroc_lightning.observers import scanning
from eroc_lightning.seeds import stream

SHAPE = (7, 10, 13)
CENTRE = (6.2, 4.9, 3.4)
THICK = eroc.System(SHAPE, pixel_size=0.5, slice_spacing=0.75)
ANYWHERE = eroc.Uniform(4, 9), eroc.Uniform(3, 7), eroc.Uniform(2, 5)
CELLS = {"x": 5, "y": 4, "z": 3}
WHITE, KNOWN, NO_THETA = eroc.GaussianNoise(1), eroc.KnownBackground(), torch.empty(1, 0)


def lab_of(signal, background=KNOWN, noise=WHITE, system=THICK, **more):
    task = eroc.SimulatedTask(system, signal, background, noise, **more)
    return eroc.Lab(task, eroc.UnitUtility())


def offsets(parts=1):
    """(z, y, x) from CENTRE, in pixels, at `parts` points along each side of a voxel."""
    along = [(np.arange(n * parts) + 0.5) / parts for n in SHAPE]
    return np.ix_(*((a - c) * s for a, c, s in zip(along, CENTRE[::-1], (1.5, 1, 1), strict=True)))


def spot(amplitude=0.5, width=1.4):
    return amplitude * np.exp(-sum(d**2 for d in offsets()) / (2 * width**2))


def spectrum(shape=SHAPE):
    """Its correlations reach further along z than across, and its variance is about 1."""
    fz, fy, fx = np.ix_(*map(np.fft.fftfreq, shape))
    return 0.4 + 5 * np.exp(-(fx**2 + fy**2) / 0.1 - fz**2 / 0.03)


def noise_of(name):
    """A noise, and its covariance's eigenvalues."""
    if name == "white":
        return WHITE, np.ones(SHAPE)
    if name == "slices":
        plane = spectrum()[0]
        return eroc.CorrelatedNoise(np.fft.fftshift(plane) / 4, region=0), plane + np.zeros(SHAPE)
    return eroc.CorrelatedNoise(np.fft.fftshift(spectrum()) * 0.5 * 0.5 * 0.75), spectrum()


def d_prime(filter_, signal, power):
    """Of a linear filter, from the definition."""
    spread = (np.abs(np.fft.fftn(filter_, norm="ortho")) ** 2 * power).sum()
    return (filter_ * signal).sum() / math.sqrt(spread)


def test_a_gaussian_is_round_in_millimetres():
    found = eroc.GaussianSignal(0.5, 1.4, CENTRE).render(THICK, NO_THETA)[0]
    assert found.numpy() == pytest.approx(spot(), abs=1e-6)


def test_the_blur_along_z_can_be_its_own():
    system = eroc.System(SHAPE, slice_spacing=1.5, slice_width=0.8)
    z, y, x = offsets()
    deep = 1.4**2 + (0.8 * 1.5) ** 2
    blurred = 1.4 / deep**0.5 * np.exp(-(x**2 + y**2) / (2 * 1.4**2) - z**2 / (2 * deep))
    found = eroc.GaussianSignal(1, 1.4, CENTRE).render(system, NO_THETA)[0]
    assert found.numpy() == pytest.approx(blurred, abs=1e-6)


@pytest.mark.parametrize(("radius", "blur"), [(1.2, 0), (3.7, 0), (2.5, 0.6)])
def test_a_sphere_holds_the_share_of_each_voxel_that_it_covers(radius, blur):
    inside = 1.0 * (sum(d**2 for d in offsets(11)) < radius**2)
    if blur:
        share = gaussian_filter(inside, np.array([1 / 1.5, 1, 1]) * 11 * blur)[5::11, 5::11, 5::11]
    else:
        share = inside.reshape(7, 11, 10, 11, 13, 11).mean((1, 3, 5))
    system = eroc.System(SHAPE, 3, blur, slice_spacing=1.5)
    found = eroc.DiskSignal(2, radius, CENTRE).render(system, NO_THETA)[0].numpy() / 6
    assert np.linalg.norm(found - share) < 0.015 * np.linalg.norm(share)
    assert found.sum() * 1.5 == pytest.approx(4 / 3 * math.pi * radius**3, rel=0.005)


def test_a_patch_lands_voxel_for_voxel():
    patch, expected = np.random.default_rng(0).random((3, 4, 5)), np.zeros(SHAPE)
    expected[1:4, 3:7, 6:11] = 2 * patch
    found = eroc.PatchSignal(patch, 2, (8.5, 5, 2.5)).render(THICK, NO_THETA)[0]
    assert found.numpy() == pytest.approx(expected, abs=1e-5)


def test_a_patch_of_many_terms_has_its_energy():
    patch = np.random.default_rng(0).random((17, 18, 19))
    signal, system = eroc.PatchSignal(patch, 0.1, (9.5, 9, 8.5)), eroc.System(patch.shape)
    ratio = eroc.Mcmc(lab_of(signal, system=system))(torch.zeros(1, *patch.shape)).log_lambda
    assert ratio.item() == pytest.approx(-np.square(0.1 * patch).sum() / 2, rel=1e-4)


def test_backgrounds_are_round_in_millimetres():
    x, y, z = (torch.tensor([[c]]) for c in CENTRE)
    lump = eroc.LumpyBackground(1, 0.5, 1.4).render(THICK, x, y, z, torch.ones(1, 1))[0]
    assert lump.numpy() == pytest.approx(spot(), abs=1e-6)
    _, _, depths, _ = eroc.LumpyBackground().sample_lumps(200, THICK, stream(0))
    assert 6.9 < depths.max() <= 7
    system = eroc.System((8, 16, 16), slice_spacing=2)
    power = eroc.PowerLawBackground(3).as_gaussian(system)[1]
    assert power[2, 0, 0] == pytest.approx(power[0, 0, 2]) == pytest.approx(power[0, 1, 0] / 8)


@pytest.mark.parametrize("name", ["white", "volume", "slices"])
def test_observers_of_a_known_signal_have_their_closed_forms(name):
    noise, power = noise_of(name)
    lab, signal = lab_of(eroc.GaussianSignal(0.5, 1.4, CENTRE), noise=noise), spot()
    best = (np.abs(np.fft.fftn(signal, norm="ortho")) ** 2 / power).sum()
    close = 0.02 if name == "slices" else 1e-5  # there, zero frequency stands for its whole bin
    log_lambda = eroc.Mcmc(lab)(torch.from_numpy(np.stack([0 * signal, signal]))).log_lambda
    assert log_lambda.tolist() == pytest.approx([-best / 2, best / 2], rel=close)
    absent = eroc.Mcmc(lab)(draw(lab.task, 1000).images[:1000]).log_lambda
    assert absent.var() == pytest.approx(best, rel=3 * math.sqrt(2 / 1000))

    def reached(make):
        (observer := make(lab)).fit()
        return d_prime(observer.filters.view(SHAPE).numpy(), signal, power)

    assert reached(eroc.CenteredSlo) == pytest.approx(math.sqrt(best), rel=close)
    assert reached(eroc.Npw) == pytest.approx(d_prime(signal, signal, power), rel=1e-5)
    z, y, x = offsets()
    across = (x**2 + y**2) / 1.4**2
    slices = [np.arange(7)[:, None, None] == k for k in range(1, 6)]
    for form, radius, masks in (
        ("volumetric", across + z**2 / 1.4**2, [1]),
        ("multi_slice", across, slices),
    ):
        laguerre = (np.polynomial.Laguerre.basis(j)(radius) * np.exp(-radius / 2) for j in range(3))
        channels = np.stack([channel * mask for channel in laguerre for mask in masks])
        spectra = np.fft.fftn(channels, axes=(1, 2, 3), norm="ortho").reshape(len(channels), -1)
        covariance = (spectra * power.ravel() @ spectra.conj().T).real
        seen = np.tensordot(channels, signal, 3)
        hotelling = math.sqrt(seen @ np.linalg.solve(covariance, seen))
        found = reached(partial(eroc.Cho, count=3, form=form, samples=1000))
        assert 0.985 * hotelling < found < 1.0001 * hotelling


@pytest.mark.parametrize("noise", [WHITE, eroc.PoissonNoise(1, 0.1), noise_of("volume")[0]])
def test_the_hotelling_filter_of_a_lumpy_volume_whitens_its_images(noise):
    """If w = K⁻¹s, then Cov(g, wᵀg) = s."""
    lab = lab_of(eroc.GaussianSignal(1, 1.4, CENTRE), eroc.LumpyBackground(4, 3, 2.5), noise)
    (observer := eroc.CenteredSlo(lab)).fit()
    images = lab.task.draw(4000, 0, stream(0), "test").images.double()
    assert ((images.mean(0) - observer.mean) / images.std(0)).abs().max() < 4.5 / 4000**0.5
    products = (images - observer.mean) * observer.responses(images)[..., None, None]
    errors = (products.mean(0) - torch.from_numpy(spot(1))) / products.std(0)
    assert errors.abs().max() < 4.5 / 4000**0.5


def test_a_spectrum_of_another_size_is_resampled_and_a_removed_mean_is_filled():
    given = np.fft.fftshift(spectrum((24, 32, 32))) * THICK.voxel
    given[12, 16, 16] = 0
    noise = eroc.CorrelatedNoise(given).on(THICK, SHAPE)
    assert noise.as_gaussian().numpy() == pytest.approx(spectrum(), rel=0.06)
    assert "zero frequency" in " ".join(noise.notes())


@pytest.mark.parametrize("many", [math.inf, 0])
def test_the_bound_in_poisson_noise_equals_brute_force(monkeypatch, many):
    monkeypatch.setattr(exact, "_MANY_LOGARITHMS", many)
    parts = eroc.KnownBackground(2), eroc.PoissonNoise(3, 1)
    lab = lab_of(eroc.DiskSignal(-1, 1.5, ANYWHERE), *parts, cells=CELLS)
    images = draw(lab.task, 2).images
    counts = (3 * (images + 1)).round().numpy()[:, None]
    rates = 3 * (3 + lab.task.signal.render(THICK, lab.task.grid.centres).double().numpy())
    ratios = np.exp((poisson.logpmf(counts, rates) - poisson.logpmf(counts, 9)).sum((2, 3, 4)))
    found = eroc.Mcmc(lab)(images).log_lambda
    assert found.numpy() == pytest.approx(np.log(ratios.mean(1)), abs=2e-3)


@pytest.mark.parametrize("make", [partial(eroc.Npwe, internal_noise=0.5), eroc.Slo])
def test_filters_that_are_never_formed_give_the_same_ratings(monkeypatch, make):
    parts = eroc.GaussianSignal(2, 1.4, ANYWHERE), eroc.PowerLawBackground(2, 1, 1)
    lab = lab_of(*parts, cells=CELLS)
    formed = make(lab)(images := draw(lab.task, 3).images)
    monkeypatch.setattr(scanning, "_FORMED_PIXELS", 0)
    unformed = (observer := make(lab))(images)
    assert isinstance(observer.filters, scanning.Unformed)
    assert torch.allclose(unformed.rating, formed.rating, atol=1e-4)
    assert torch.allclose(unformed.estimate, formed.estimate, atol=0.01)


@pytest.mark.parametrize("form", ["volumetric", "multi_slice"])
def test_channels_find_a_clear_signal(form):
    signal = eroc.GaussianSignal(30, eroc.Uniform(1.3, 1.5), ANYWHERE)
    lab = lab_of(signal, cells={"x": 6, "y": 5, "z": 5, "width": 2})
    cases = draw(lab.task, 8)
    found = eroc.Cho(lab, form=form, count=3)(cases.images).estimate
    assert (found - cases.theta)[8:].abs().max() < 0.5


RADIAL = eroc.RadialTable(np.linspace(0, 0.8, 9), np.exp(-np.linspace(0, 2, 9)), "pixel")
PLACE, PATCH = eroc.Uniform(4, 8), np.random.default_rng(1).random((3, 4))


@pytest.mark.parametrize(
    ("signal", "background", "noise", "observers"),
    [
        (
            eroc.GaussianSignal(1, 1.5, PLACE),
            eroc.LumpyBackground(2, 1, 3),
            WHITE,
            [eroc.Posterior, eroc.SubIdeal, partial(eroc.CenteredSlo, samples=500)],
        ),
        (
            eroc.DiskSignal(1, 2, PLACE),
            eroc.PowerLawBackground(),
            eroc.CorrelatedNoise(RADIAL, region=0),
            [
                eroc.Mcmc,
                partial(eroc.Cho, samples=99),
                partial(eroc.Cho, channels="gabor", samples=99),
            ],
        ),
        (eroc.PatchSignal(PATCH, 1, PLACE), KNOWN, eroc.PoissonNoise(2, 1), [eroc.Mcmc, eroc.Npwe]),
    ],
)
def test_a_volume_of_one_slice_gives_the_2d_result(signal, background, noise, observers):
    found = []
    for shape in ((11, 12), (1, 11, 12)):
        system = eroc.System(shape, 2, 0.7)
        task = eroc.SimulatedTask(system, signal, background, noise, cells={"x": 5, "y": 5})
        lab, images = tiny_lab(task, eroc.GaussianUtility(2), 2), draw(task, 3).images
        answers = [make(lab)(images) for make in observers]
        found.append([images.flatten(), *(t for a in answers for t in (a.rating, a.estimate))])
    for plane, volume in zip(*found, strict=True):
        assert torch.allclose(plane, volume, atol=5e-3)


def test_patches_are_those_of_pixel_shuffle():
    maps = torch.randn(2, 3, 8, 12)
    assert torch.equal(to_patches(maps, (4, 4)), torch.nn.functional.pixel_unshuffle(maps, 4))
    deep = torch.randn(2, 3, 4, 8, 12)
    assert torch.equal(from_patches(to_patches(deep, (2, 4, 4)), (2, 4, 4)), deep)


def test_a_network_trains_on_volumes_and_finds_a_clear_signal():
    signal = eroc.GaussianSignal(20, eroc.Uniform(1.3, 1.5), ANYWHERE)
    task = lab_of(signal, eroc.LumpyBackground(2, 1, 3), cells=CELLS | {"width": 2}).task
    cases = draw(task, 6)
    found = eroc.Posterior(tiny_lab(task, eroc.QuadraticUtility(), 2))(cases.images)
    assert (found.estimate - cases.theta)[6:].abs().max() < 0.8


def test_errors_in_z_count_as_distances():
    task = lab_of(eroc.GaussianSignal(1, 1.4, ANYWHERE)).task
    away = torch.tensor([[1.4, 0, 0], [0, 0, 0.9], [0, 0, 1.0]]), torch.zeros(3)
    assert eroc.Lab(task, eroc.HitUtility(1.45)).utility(*away).tolist() == [1, 1, 0]
    assert eroc.Lab(task, eroc.HitUtility(1.45, scales={"z": 1})).utility(*away).all()


def test_a_location_gets_its_z():
    one_prior = lab_of(eroc.GaussianSignal(1, 1, eroc.Uniform(2, 5))).task
    assert one_prior.signal.names == ("x", "y", "z")
    assert not one_prior.notes(0)
    task = lab_of(eroc.GaussianSignal(1, 1, ANYWHERE[:2])).task
    assert task.signal.names == ("x", "y")
    assert "z = 3.5" in task.notes(0)[0]
    assert describe(task) != describe(task.variant(system=eroc.System(SHAPE)))


class Slabs:
    """A user's operator, which adds the slices in pairs."""

    def A(self, x):
        return x[:, :6:2] + x[:, 1::2]

    def A_adjoint(self, y):
        return torch.cat([y.repeat_interleave(2, 1), 0 * y[:, :1]], 1)


def test_a_users_operator_and_stage_take_volumes():
    signal = eroc.GaussianSignal(0.5, 1.4, CENTRE)
    seen = Slabs().A(torch.from_numpy(spot())[None])
    found = eroc.Mcmc(lab_of(signal, operator=Slabs()))(seen).log_lambda
    assert found.item() == pytest.approx(seen.square().sum().item() / 2, rel=1e-4)
    stage = torch.nn.AvgPool3d((1, 2, 1))
    assert lab_of(signal, process=stage).task.image_shape == (7, 5, 13)


GAUSSIAN = eroc.GaussianSignal(1, 1, CENTRE)
SCANS = np.random.default_rng(0).normal(100, 1, SHAPE)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: eroc.Mcmc(lab_of(GAUSSIAN, eroc.LumpyBackground())), "posterior and ceiling"),
        (lambda: eroc.Sampler("plain").method(lab_of(GAUSSIAN).task), "two-dimensional"),
        (lambda: lab_of(GAUSSIAN, operator=eroc.Ct(4)), "operator of your own"),
        (lambda: lab_of(GAUSSIAN, operator=eroc.Mri()), "two-dimensional"),
        (lambda: lab_of(GAUSSIAN, operator=eroc.Mtf(RADIAL)), "two-dimensional"),
        (lambda: lab_of(GAUSSIAN, eroc.ClusteredLumpyBackground()), "power_law or lumpy"),
        (lambda: lab_of(GAUSSIAN, system=eroc.System((9, 9))), "has a z"),
        (lambda: lab_of(GAUSSIAN, noise=eroc.CorrelatedNoise(SCANS)), "not repeated scans"),
        (lambda: lab_of(GAUSSIAN, process=lambda volume: volume[0]), "one 3-D image"),
        (lambda: lab_of(GAUSSIAN, eroc.StoredBackground(np.zeros((9, 20, 20)))), "task.volumes"),
        (lambda: lab_of(eroc.GaussianSignal(1, 1, (4, 4, 8))), "z around 8"),
        (lambda: lab_of(eroc.PatchSignal(PATCH, 1, CENTRE)), "give a volume"),
        (lambda: eroc.Cho(lab_of(GAUSSIAN), "gabor", form="volumetric"), "use multi_slice"),
        (lambda: eroc.Cho(lab_of(GAUSSIAN), slices=8), "the volume has 7"),
        (lambda: eroc.System((9, 9), slice_spacing=2), "is for volumes"),
        (
            lambda: tiny_lab(
                lab_of(GAUSSIAN).task, eroc.UnitUtility(), architecture=eroc.Architecture("paper")
            ),
            "takes compact",
        ),
    ],
)
def test_what_cannot_work_is_refused(attempt, words):
    with pytest.raises(eroc.InputError, match=words):
        attempt()


def test_score_counts_an_error_in_z_in_pixels_as_the_run_did():
    system = eroc.System((8, 12, 12), slice_spacing=4)
    signal = eroc.GaussianSignal(0.5, 3, (6, 6, eroc.Uniform(2, 6)))
    task = eroc.SimulatedTask(system, signal, eroc.KnownBackground(), eroc.GaussianNoise(1))
    lab = eroc.Lab(task, eroc.GaussianUtility(1))
    eroc.Study(lab, {"mcmc": eroc.Mcmc}, 20).run(report=False)

    def earned(utility):
        return eroc.read_study(lab.path / "ratings.csv", utility)[0].ratings["mcmc"].utility[20:]

    assert earned(ArrayUtility("gaussian", 1)) == pytest.approx(earned(None), abs=1e-6)
    assert earned(ArrayUtility("gaussian", 4, scales={"z": 0.25})) ** 16 == pytest.approx(
        earned(None), abs=1e-6
    )
