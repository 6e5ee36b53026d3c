"""H0 holds a rival signal: closed forms, brute force, and what is refused."""

import math

import numpy as np
import pytest
import torch
from helpers import PeriodicNoise, draw, frequency, image_of, load, lumpy, tiny_lab
from scipy import stats
from small_studies import flat

import eroc_lightning as eroc
from eroc_lightning.cli.main import main
from eroc_lightning.identity import describe
from eroc_lightning.seeds import stream
from eroc_lightning.studies.scoring import rate

pytestmark = pytest.mark.usefixtures("short_brackets")

ONE = eroc.UnitUtility()
DOUBLET, LINE = eroc.DoubletSignal(3.5, 1.2, (8, 8), 4), eroc.LineSignal(3, 1.2, (8, 8), 6)
PLACE = eroc.Uniform(5, 11)


def auc_of(task, observer, size=1000):
    ratings = rate(eroc.Lab(task, ONE), observer, size)
    absent, present = (ratings.rating[ratings.present == c] for c in (False, True))
    return stats.mannwhitneyu(present, absent).statistic / len(absent) / len(present)


def auc_at(d_prime):
    """Within three standard errors, for 1000 + 1000 images."""
    return pytest.approx(stats.norm.cdf(d_prime / math.sqrt(2)), abs=0.033)


@pytest.mark.parametrize("angle", [0, 90, 30])
def test_doublets_and_lines_are_rows_of_gaussians_with_the_stated_peak(angle):
    y, x = np.mgrid[:24, :24] + 0.5

    def row(offsets, x, y):
        along = offsets[:, None, None] * np.exp(1j * np.radians(angle))
        return np.exp(-(abs(x - 11 + 1j * (y - 12.5) - along) ** 2) / (2 * 1.75**2)).sum(0)

    on_it = np.linspace(0, 5, 500)[None] * np.exp(1j * np.radians(angle)) + 11 + 12.5j
    for signal, offsets in (
        (eroc.DoubletSignal(0.7, 1.75, (11, 12.5), 4, angle), np.array([-2, 2])),
        (eroc.LineSignal(0.7, 1.75, (11, 12.5), 9, angle), np.arange(-4.49, 4.5, 0.02)),
    ):
        expected = 0.7 * row(offsets, x, y) / row(offsets, on_it.real, on_it.imag).max()
        assert np.allclose(image_of(signal, 24), expected, atol=1e-4)


def test_known_signals_give_the_d_prime_of_their_difference():
    power, difference = 0.3 + 4 * frequency(16), image_of(DOUBLET, 16) - image_of(LINE, 16)
    background = eroc.PowerLawBackground(3, 2, 10)
    task = eroc.SimulatedTask(
        eroc.System((16, 16)), DOUBLET, background, PeriodicNoise(power), rival=LINE
    )
    power = power + background.as_gaussian(task.system)[1].numpy()
    energy = abs(np.fft.fft2(difference)) ** 2 / 256
    best = math.sqrt((energy / power).sum())
    means = torch.from_numpy(10 + np.stack([image_of(DOUBLET, 16), image_of(LINE, 16)]))
    for observer in (eroc.Analytic, eroc.Mcmc):  # at the classes' means, log Λ is ± d′² / 2
        found = observer(eroc.Lab(task, ONE))(means).log_lambda
        assert found.tolist() == pytest.approx([best**2 / 2, -(best**2) / 2], rel=1e-3)
    hotelling = eroc.CenteredSlo(eroc.Lab(task, ONE))(means).rating
    assert hotelling[0] - hotelling[1] == pytest.approx(best, rel=1e-3)
    assert auc_of(task, eroc.Mcmc) == auc_at(best)
    assert auc_of(task, eroc.Npw) == auc_at(energy.sum() / math.sqrt((energy * power).sum()))
    assert auc_of(task, eroc.Ceiling) == auc_at(
        math.sqrt((energy / task.noise.power.numpy()).sum())
    )


def test_cho_gives_the_d_prime_of_the_difference_in_its_channels():
    signal, rival = eroc.GaussianSignal(1, 1.5, (8, 8)), eroc.GaussianSignal(0.4, 3, (8, 8))
    d_prime = np.linalg.norm(image_of(signal, 16) - image_of(rival, 16))
    assert auc_of(flat(signal, side=16, rival=rival), eroc.Cho) == auc_at(d_prime)


@pytest.mark.parametrize("observer", [eroc.Npw, eroc.Cho, eroc.CenteredSlo])
def test_a_scan_weighs_a_rival_that_lies_elsewhere(observer):
    signal = eroc.GaussianSignal(eroc.Normal(0.4, 1e-3), 1.5, (4, 8))
    rival = eroc.GaussianSignal(0.4, 1.5, (12, 8))
    d_prime = np.linalg.norm(image_of(rival, 16)) * math.sqrt(2)
    assert auc_of(flat(signal, side=16, rival=rival), observer) == auc_at(d_prime)


@pytest.mark.parametrize("noise", [eroc.GaussianNoise(1.5), eroc.PoissonNoise(2, 1)])
def test_random_rivals_match_brute_force(noise):
    signal = eroc.DoubletSignal(3, 1.2, (PLACE, 8), 4)
    rival = eroc.LineSignal(eroc.Uniform(1, 4), 1.2, (8, PLACE), 6, 20)
    system = eroc.System((16, 16))
    task = eroc.SimulatedTask(system, signal, eroc.KnownBackground(2), noise, rival=rival)
    cases, logs = draw(task, 4), []
    middles = (torch.arange(80) + 0.5) / 80
    nodes = 5 + 6 * middles[:, None], torch.cartesian_prod(5 + 6 * middles, 1 + 3 * middles)
    for own, theta in zip((signal, rival), nodes, strict=True):
        clean = 2 + own.render(system, theta.double())
        logs.append(torch.stack([noise.log_likelihood(g, clean) for g in cases.images.double()]))
    log_lambda = logs[0].logsumexp(1) - logs[1].logsumexp(1) + math.log(80)
    lab, pairs = eroc.Lab(task, eroc.QuadraticUtility(9)), (cases.images, cases.origin.background)
    for found in (eroc.Mcmc(lab)(cases.images), eroc.Ceiling(lab)(torch.stack(pairs, 1))):
        assert torch.allclose(found.log_lambda, log_lambda, atol=0.05)
        assert torch.allclose(
            found.estimate.double(), logs[0].softmax(1) @ nodes[0].double(), 0, 0.02
        )


def test_the_closed_form_takes_a_normal_amplitude_in_both():
    signal, rival = (eroc.GaussianSignal(eroc.Normal(1, 0.5), w, (8, 8)) for w in (1, 2))
    lab = eroc.Lab(flat(signal, side=16, rival=rival), eroc.GaussianUtility(1))
    images = draw(lab.task, 4).images
    units = (image_of(eroc.GaussianSignal(1, w, (8, 8)), 16).flatten() for w in (1, 2))
    ours, theirs = (
        stats.multivariate_normal(s, np.eye(256) + np.outer(s, s) / 4).logpdf(images.flatten(1))
        for s in units
    )
    for observer in (eroc.Analytic, eroc.Mcmc):
        assert np.allclose(observer(lab)(images).log_lambda, ours - theirs, atol=1e-3)


def test_a_rival_of_zero_amplitude_is_no_rival():
    plain = lumpy()
    nothing, real = (plain.variant(rival=eroc.GaussianSignal(a, 3, PLACE)) for a in (0, 2))
    assert describe(nothing) == describe(plain) != describe(real)
    assert torch.equal(draw(nothing, 3).images, draw(plain, 3).images)
    # A real one changes the absent images by itself alone, so that studies stay paired.
    cases = draw(real, 3)
    added = cases.images - draw(plain, 3).images
    assert torch.allclose(
        added[:3], real.rival.render(real.system, cases.origin.rival[:3]), 0, 1e-3
    )
    assert not added[3:].any()


@pytest.mark.parametrize("location", [(8, 8), PLACE])
@pytest.mark.parametrize(
    "observer", [eroc.Mcmc, eroc.Ceiling, eroc.Npwe, eroc.Cho, eroc.CenteredSlo]
)
def test_a_rival_equal_to_the_signal_leaves_a_guess(observer, location):
    signal = eroc.GaussianSignal(3, 1.5, location)
    task = flat(signal, side=16, rival=signal)
    assert auc_of(task, observer, 300) == pytest.approx(0.5, abs=0.07)
    assert any("must guess" in note for note in task.notes(0))


@pytest.mark.parametrize("stated", [True, False])
def test_finished_images_give_the_d_prime_of_the_difference(stated):
    signals = [kind(3 if stated else None, 1.2, (8, 8), 5) for kind in (type(DOUBLET), type(LINE))]
    present, absent = (image_of(own, 16) * (1 if stated else 3) for own in signals)
    noise = 7 + 4 * stream(0).normal(size=(2, 1000, 16, 16))
    task = eroc.StackTask(absent + noise[0], present + noise[1], signals[0], rival=signals[1])
    for observer in (eroc.Npw, eroc.CenteredSlo):
        assert auc_of(task, observer) == auc_at(np.linalg.norm(present - absent) / 4)


def test_finished_images_are_scanned_as_simulated_ones_are():
    signal, rival = eroc.DoubletSignal(3, 1, PLACE, 4), eroc.LineSignal(2.5, 1, PLACE, 6)
    simulated = flat(signal, side=16, rival=rival)
    cases = draw(simulated, 1000)
    stacks = (part.numpy() for part in cases.images.split(1000))
    task = eroc.StackTask(*stacks, signal, theta=cases.theta[1000:].numpy(), rival=rival)
    best = auc_of(simulated, eroc.Mcmc)
    assert best > 0.75
    assert auc_of(task, eroc.Npw) == pytest.approx(best, abs=0.05)


def test_the_networks_learn_to_tell_two_obvious_signals_apart(tmp_path):
    place = eroc.Uniform(7, 9), 8
    signal, rival = eroc.DoubletSignal(9, 1.5, place, 3.5), eroc.LineSignal(9.5, 1.5, place, 6)
    task, utility = flat(signal, side=16, rival=rival, cells={"x": 24}), eroc.GaussianUtility(0.2)
    lab = tiny_lab(task, utility, 30, folder=tmp_path)
    images = draw(task, 100).images
    exact = eroc.Mcmc(lab)(images)
    assert exact.log_lambda.std() > 1.5
    for observer in (eroc.Hybrid, eroc.SubIdeal, eroc.Posterior):
        found = observer(lab)(images)
        assert (found.log_lambda - exact.log_lambda).square().mean().sqrt() < 0.6
        assert (found.estimate - exact.estimate)[100:].abs().mean() < 0.05
    # Its checkpoint keeps both grids, and serves no other rival.
    saved = tmp_path / "checkpoints" / "last.ckpt"
    again = eroc.Posterior(eroc.Lab(task.variant(cells={"x": 9}), utility, checkpoint=saved))
    assert torch.allclose(again(images).log_lambda, found.log_lambda, atol=1e-3)
    with pytest.raises(eroc.InputError, match=r"another task: task\.rival"):
        eroc.Posterior(eroc.Lab(task.variant(rival=None), utility, checkpoint=saved))(images)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("+task.rival.width=2", "choose one, as in rival=gaussian"),
        ("rival=gaussian task.rival.width=0", "task.rival.width"),
        ("rival=line task.rival.length=-1", "task.rival.length"),
        ("rival=disk task.rival.location=[99,3]", "task.rival.location has x around 99"),
        ("rival=disk task.rival.location=[9,9,9]", "task.rival.location has a z"),
        ("rival=disk task.rival.width=1e5", "task.rival.width reaches"),
        ("rival=disk task.signal.location=[9,9,9]", "task.signal.location has a z"),
        ("rival=gaussian task.signal.amplitude=0", "task.signal.amplitude is 0"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, cause):
    with pytest.raises(eroc.InputError, match=cause):
        eroc.load_lab("task=bke", *settings.split())


def test_a_rival_takes_what_it_is_not_given_from_the_signal():
    rival = eroc.load_lab("task=lumpy", "rival=gaussian", "task.rival.width=5").task.rival
    assert rival.settings() == "x 16 to 48, y 16 to 48, amplitude 6, width 5"


def test_the_rayleigh_study_and_inspect_show_the_rival(tmp_path, blank_figures, capsys):
    small = ["task.system.shape=[16,24]", "task.signal.location=[12,8]", "test_size=20"]
    settings = ["experiment=rayleigh", *small, "observers=[mcmc]"]
    assert main([*settings, f"hydra.run.dir={tmp_path}/run"]) == 0
    assert "rather than its rival (a known line" in load(tmp_path / "run/results.json")["task"]
    assert "The signal and its rival" in (tmp_path / "run/report.html").read_text("utf-8")
    assert main(["inspect", *settings, "--out", f"{tmp_path}/seen.png"]) == 0
    assert "amplitude 61" in capsys.readouterr().out
    assert (tmp_path / "seen-rival.png").exists()
