"""Signals with parameters of their own: their images, their templates and their refusals."""

import re

import numpy as np
import pytest
import torch
from helpers import draw, tiny_lab
from scipy import stats

import eroc_lightning as eroc
from eroc_lightning.identity import describe
from eroc_lightning.inference.grid import Grid
from eroc_lightning.inference.templates import Templates, unit_signals
from eroc_lightning.readers.files import read_truth
from eroc_lightning.tasks.symmetry import Symmetry

HALF_TURN, PLACE = eroc.Circular(0, 180), eroc.Uniform(7, 13)
THICK = {"pixel_size": 1, "slice_spacing": 2}


def spot(x, y, z, width):
    return torch.exp(-(x**2 + y**2 + z**2) / (2 * width**2))


def hard(x, y, angle, long=5.0):
    cos, sin = angle.deg2rad().cos(), angle.deg2rad().sin()
    return ((x * cos + y * sin) / long) ** 2 + ((y * cos - x * sin) / 2) ** 2 < 1


def task_of(signal, shape=(20, 20), blur=0.5, noise=None, **parts):
    parts = {"background": eroc.KnownBackground(2), "noise": noise or eroc.GaussianNoise(1)} | parts
    return eroc.SimulatedTask(eroc.System(shape, 1, blur), signal, **parts)


@pytest.mark.parametrize(
    "system",
    [
        eroc.System((18, 24), 40),
        eroc.System((18, 24), 40, 0.5),
        eroc.System((18, 24), 3, 3.87),
        eroc.System((1, 18, 24), 3, 1),
        eroc.System((8, 14, 16), 3, 0.7, **THICK),
        eroc.System((8, 14, 16), 3, 0, slice_width=0.4, **THICK),
    ],
)
def test_a_gaussian_profile_is_the_gaussian_signal(system):
    parts = {"amplitude": eroc.Normal(3, 1), "width": eroc.Uniform(1, 2), "location": (PLACE, 8)}
    ours, exact = eroc.CustomSignal(spot, **parts), eroc.GaussianSignal(**parts)
    ours, exact = ours.within(system), exact.within(system)
    theta = exact.sample(5, np.random.default_rng(0))
    right = exact.render(system, theta)
    assert ours.names == exact.names
    assert (ours.render(system, theta) - right).norm() < 1e-3 * right.norm()
    assert ours.extents(system, ours.widths(system).least) == pytest.approx(
        exact.extents(system, 1), rel=0.15
    )


def test_a_sharp_edge_is_sampled_with_no_blur_and_integrated_under_one():
    signal, theta = eroc.CustomSignal(hard, 3, (9.3, 10.1), angle=HALF_TURN), torch.tensor([[30.0]])

    def at(r):
        return 3.0 * hard(r - 9.3, r[:, None] - 10.1, theta[0]).numpy()

    pixels, fine = torch.arange(20) + 0.5, torch.arange(0.01, 20, 0.02)
    assert np.array_equal(signal.render(eroc.System((20, 20)), theta)[0], at(pixels))
    prf = stats.norm.pdf(pixels[:, None], fine, 0.5) * 0.02
    right, found = prf @ at(fine) @ prf.T, signal.render(eroc.System((20, 20), 1, 0.5), theta)[0]
    assert np.linalg.norm(found.numpy() - right) < 0.005 * np.linalg.norm(right)


@pytest.mark.parametrize(
    ("signal", "system"),
    [
        (eroc.CustomSignal(hard, 1, PLACE, angle=HALF_TURN), eroc.System((18, 20))),
        (eroc.CustomSignal(hard, 1, PLACE, angle=HALF_TURN), eroc.System((18, 20), 2, 0.5)),
        (eroc.CustomSignal(lambda x, y: 1 / (1 + x**2 + y**2), 1, PLACE), eroc.System((18, 20))),
        (eroc.EllipseSignal(1, 1, PLACE, PLACE, HALF_TURN), eroc.System((16, 14, 16), **THICK)),
        (eroc.LineSignal(1, 1, PLACE, eroc.Uniform(2, 8), HALF_TURN), eroc.System((18, 20))),
        (eroc.DoubletSignal(1, 1, PLACE, eroc.Uniform(0, 8), 90), eroc.System((18, 20), 1, 1)),
    ],
)
def test_templates_are_the_signals_at_the_nodes(signal, system):
    signal = signal.within(system)
    grid = Grid(signal, dict.fromkeys(signal.names, 3) | {"x": 7, "y": 5})
    images = torch.randn(6, *system.shape, generator=torch.Generator().manual_seed(0))
    signals = torch.cat(list(unit_signals(signal, system, grid.nodes))).flatten(1)
    right = images.flatten(1) @ signals.T
    found = Templates.at(signal, system, grid.nodes).correlate(images).flatten(1)
    assert (found - right).norm() < 2e-3 * right.norm()


@pytest.mark.parametrize("kind", [eroc.LineSignal, eroc.DoubletSignal])
def test_a_row_with_random_parameters_is_the_row_with_fixed_ones(kind):
    system, random = eroc.System((20, 20), 2, 0.5), (eroc.Uniform(2, 9), eroc.Uniform(0, 360))
    signal = kind(3, 1.2, (9, 10), *random)
    fixed = kind(3, 1.2, (9, 10), 7.5, 130).render(system, torch.empty(1, 0))
    assert torch.allclose(signal.render(system, torch.tensor([[7.5, 130]])), fixed, atol=2e-3)
    assert signal.periods == {"angle": 180}


def streak(x, y, width, aspect, angle):
    """An ellipse under a blur of 0.5, from its covariance matrix."""
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    long, short = width**2 * aspect + 0.25, width**2 / aspect + 0.25
    squared = (x * cos + y * sin) ** 2 / long + (y * cos - x * sin) ** 2 / short
    return width**2 / np.sqrt(long * short) * np.exp(-squared / 2)


@pytest.mark.parametrize("poisson", [False, True])
@pytest.mark.parametrize(
    ("aspect", "angle"),
    [(3, eroc.Uniform(20, 110)), (3, HALF_TURN), (eroc.Uniform(1.5, 4), HALF_TURN)],
)
def test_the_likelihood_ratio_is_that_of_brute_force(aspect, angle, poisson):
    signal = eroc.EllipseSignal(1.5, 1.3, eroc.Uniform(4, 8), aspect, angle)
    task = task_of(signal, (12, 12), noise=eroc.PoissonNoise(3, 1) if poisson else None)
    images = draw(task, 20).images
    points = stats.qmc.Sobol(4, seed=0).random(2**15).T[..., None, None]
    ends = np.array([signal.parameters[name].bounds for name in ("x", "y", "aspect", "angle")])
    x, y, *shape = (low + (high - low) * u for (low, high), u in zip(ends, points, strict=True))
    pixels, data = np.arange(12) + 0.5, images.flatten(1).double().numpy()
    s = 1.5 * streak(pixels - x, pixels[:, None] - y, 1.3, *shape).reshape(len(x), -1)
    if poisson:
        logs = 3 * ((data + 1) @ np.log1p(s / 3).T - s.sum(1))
    else:
        logs = (data - 2) @ s.T - (s**2).sum(1) / 2
    right = torch.from_numpy(logs).logsumexp(1) - np.log(len(s))
    error = eroc.Mcmc(eroc.Lab(task, eroc.UnitUtility()))(images).log_lambda - right
    print(f"rms {error.square().mean().sqrt():.4f} of {right.std():.1f}", task.grid.cells)
    assert right.std() > 2
    assert error.square().mean().sqrt() < 0.03


def test_flips_must_leave_every_shape_as_it_is():
    def symmetries(signal):
        return task_of(signal).symmetries()

    turning = [Symmetry(), Symmetry(flip_y=True, flip_x=True)]
    assert symmetries(eroc.EllipseSignal(1, 1, PLACE, 2, HALF_TURN)) == turning
    assert symmetries(eroc.LineSignal(1, 1, PLACE, 5, eroc.Uniform(-20, 20))) == turning
    assert len(symmetries(eroc.EllipseSignal(1, 1, PLACE, eroc.Uniform(1, 3), 90))) == 4
    assert len(symmetries(eroc.CustomSignal(spot, 1, PLACE, width=eroc.Uniform(1, 3)))) == 8
    wedge = eroc.CustomSignal(lambda x, y: (y.abs() < x) & (x < 4), 1, PLACE)
    assert symmetries(wedge) == [Symmetry(), Symmetry(flip_y=True)]


@pytest.mark.parametrize(
    ("profile", "words"),
    [
        (lambda x, y, a: (a - 1.5).sqrt() * spot(x, y, 0, 1), "NaN or infinite at x=.*a=1;"),
        (lambda x, y, a: (x * y * a).sum(-1), "of shape"),
        (lambda x, y, a: 1.0, "of shape"),
        (lambda x, y, a: 0 * x, "0 everywhere"),
        (lambda x, y: x, r"TypeError.*called as profile\(x, y, a\)"),
    ],
)
def test_a_faulty_profile_is_refused_when_the_task_is_made(profile, words):
    with pytest.raises(eroc.InputError, match=f"^task.signal.profile .*{words}"):
        task_of(eroc.CustomSignal(profile, 1, PLACE, a=eroc.Uniform(1, 2)))


def test_too_many_parameters_are_refused_with_what_to_narrow():
    many = dict.fromkeys("abcdefgh", eroc.Uniform(1, 2))
    task = task_of(eroc.CustomSignal(lambda x, y, **_: spot(x, y, 0, 1), 1, PLACE, **many))
    with pytest.raises(eroc.InputError, match="'h': 3.*narrow a prior"):
        eroc.Posterior(tiny_lab(task, eroc.L1Utility()))


def test_a_parameter_that_comes_round_without_saying_so_gets_a_note():
    def notes(angle):
        return "".join(task_of(eroc.CustomSignal(hard, 1, PLACE, angle=angle), blur=0).notes(1))

    assert "[circular,0,180]" in notes(eroc.Uniform(0, 180))
    assert not notes(eroc.Uniform(0, 90)) + notes(HALF_TURN)


def test_stored_results_tell_profiles_and_orders_apart():
    def named(profile, **parameters):
        return describe(eroc.CustomSignal(profile, 1, PLACE, **parameters))

    assert named(lambda x, y: x + y) == named(lambda x, y: x + y)
    assert named(lambda x, y: x + y) != named(lambda x, y: x - y)
    assert named(hard, angle=PLACE, long=PLACE) != named(hard, long=PLACE, angle=PLACE)
    assert named(hard, angle=HALF_TURN) != named(hard, angle=eroc.Uniform(0, 180))


@pytest.mark.parametrize("scale", [torch.max, torch.sum, lambda v: 1 + torch.rand_like(v)])
def test_a_profile_whose_values_depend_on_one_another_is_refused(scale):
    def scaled(x, y, width):
        return (values := spot(x, y, 0, width)) / scale(values)

    with pytest.raises(eroc.InputError, match="another value alone"):
        task_of(eroc.CustomSignal(scaled, 1, PLACE, width=eroc.Uniform(1, 3)))


@pytest.mark.parametrize(
    ("prior", "advice"),
    [
        (eroc.Uniform(0, 180), ["[circular,0,180]"]),
        (eroc.Uniform(-180, 180), ["[circular,-180,0]"]),
        (eroc.Circular(0, 360), ["[circular,0,180]"]),
        (HALF_TURN, []),
        (eroc.Uniform(0, 90), []),
    ],
)
def test_a_note_gives_the_shortest_period_of_a_parameter_that_wraps(prior, advice):
    def streak(x, y, angle):
        cos, sin = angle.deg2rad().cos(), angle.deg2rad().sin()
        return spot((x * cos + y * sin) / 3, y * cos - x * sin, 0, 1)

    notes = task_of(eroc.CustomSignal(streak, 1, PLACE, angle=prior)).signal.notes()
    assert re.findall(r"\[circular.*\]", " ".join(notes)) == advice


def test_a_built_in_angle_wraps_at_half_a_turn_and_counts_degrees():
    with pytest.raises(eroc.InputError, match="repeats after 180"):
        eroc.EllipseSignal(1, 2, PLACE, angle=eroc.Circular(0, 90))
    assert "radians" in eroc.EllipseSignal(1, 2, PLACE, angle=eroc.Uniform(0, np.pi)).notes()[0]


def test_a_far_speck_is_in_the_templates_and_breaks_their_symmetry():
    def cluster(x, y, z):
        return (x**2 + y**2 + z**2 <= 1.1) | ((x - 13) ** 2 + (y - 13) ** 2 + z**2 <= 0.6)

    task = task_of(eroc.CustomSignal(cluster, 1, (16.5, 16.5, 4.5)), (9, 33, 33), blur=0)
    image = task.signal.typical(task.system)
    templates = Templates.at(task.signal, task.system, task.grid.nodes)
    assert (image[4, 29, 29], image.sum()) == (1, 8)
    assert templates.correlate(image[None]).item() == pytest.approx(8, 1e-3)
    assert len(task.symmetries()) == 4


def test_names_are_told_apart_as_a_tables_headings_are(tmp_path):
    with pytest.raises(eroc.InputError, match="r is a name that is taken"):
        eroc.CustomSignal(spot, 1, PLACE, R=eroc.Uniform(1, 2), r=eroc.Uniform(1, 2))
    assert eroc.CustomSignal(spot, 1, PLACE, R=eroc.Uniform(1, 2), r=2).names == ("x", "y", "R")
    (tmp_path / "theta.csv").write_text("index,FWHM\n3,1.5\n2,2.5\n")
    assert read_truth(tmp_path / "theta.csv", ["FWHM", "index"]).tolist() == [[1.5, 3], [2.5, 2]]


def test_a_profile_that_is_undefined_at_its_very_centre_serves_under_a_blur():
    def airy(x, y):
        return (2 * torch.special.bessel_j1(x.hypot(y)) / x.hypot(y)) ** 2

    def mended(x, y):
        return airy(x, y).nan_to_num(1)

    system = eroc.System((16, 16), width=1)
    found, right = (
        eroc.CustomSignal(own, 1, eroc.Uniform(5, 11)).within(system).typical(system)
        for own in (airy, mended)
    )
    torch.testing.assert_close(found, right)


def test_half_a_turn_may_start_anywhere():
    signal = eroc.LineSignal(1, 1, PLACE, angle=eroc.Circular(100.1, 280.1))
    assert signal.periods["angle"] == pytest.approx(180)


@pytest.mark.parametrize(
    ("kind", "size"), [(eroc.LineSignal, "length"), (eroc.DoubletSignal, "separation")]
)
def test_a_rows_size_is_an_attribute_that_can_be_set(kind, size):
    system, changed = eroc.System((16, 16)), kind(1, 2, (8, 8), 3)
    setattr(changed, size, 6)
    made = kind(1, 2, (8, 8), 6)
    torch.testing.assert_close(changed.typical(system), made.typical(system), atol=1e-3, rtol=0)
    assert changed.settings() == made.settings()


def test_a_patchs_magnification_has_no_unit():
    signal = eroc.PatchSignal(np.ones((3, 3)), 1, PLACE, eroc.Uniform(1, 2))
    assert signal.units == {"x": "pixels", "y": "pixels", "width": ""}
