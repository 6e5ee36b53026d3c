import math

import numpy as np
import pytest
import torch
from helpers import PeriodicNoise, draw, filtered, frequency, image_of, lumpy
from small_studies import EVERYTHING
from small_systems import OPERATORS, SHAPE, as_real, dense

import eroc_lightning as eroc
from eroc_lightning.inference.exact import ExactWeights, GaussianRatio
from eroc_lightning.measurement.acquisition import Acquisition

pytestmark = pytest.mark.usefixtures("short_brackets", "no_report")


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


def circulant(power):
    return torch.from_numpy(filtered(np.eye(power.size).reshape(-1, *power.shape), power)).flatten(
        1
    )


@pytest.mark.parametrize("textured", [False, True])
@pytest.mark.parametrize("name", [None, *OPERATORS, "mtf, correlated", "ct, correlated"])
def test_the_bound_and_the_ceiling_equal_dense_brute_force(name, textured, monkeypatch):
    system, operator = eroc.System(SHAPE, 1, 0.5), OPERATORS.get(str(name).split(",")[0])
    noise, shape = (
        eroc.GaussianNoise(1.5),
        Acquisition(system, operator, eroc.GaussianNoise(1)).shape,
    )
    if correlated := "correlated" in str(name):
        power = 1 + 9 * np.hypot(np.fft.fftfreq(shape[0])[:, None], 2 * np.fft.fftfreq(shape[1]))
        noise = eroc.CorrelatedNoise(np.fft.fftshift(power))
    if name == "coils":  # this one solves for each image, as a large problem does
        monkeypatch.setattr("eroc_lightning.inference.exact._FILTER_PIXELS", 0)
    signal = eroc.DiskSignal(eroc.Uniform(0.3, 1), eroc.Uniform(1.5, 2.5), eroc.Uniform(4, 8))
    background = eroc.PowerLawBackground(2.5, 2, 5) if textured else eroc.KnownBackground(5)
    cells = {"x": 4, "y": 3, "width": 2, "amplitude": 2}
    task = eroc.SimulatedTask(system, signal, background, noise, cells=cells, operator=operator)
    lab, origin = eroc.Lab(task, eroc.UnitUtility()), draw(task, 3).origin
    h, g = dense(task.acquisition), as_real(origin.raw).double()
    k = 1.5**2 * torch.eye(len(h)).double()
    if correlated:
        y, x = np.divmod(np.arange(len(h)), shape[1])
        lags = torch.fft.ifft2(task.acquisition.covariance.field).real
        k = lags[y[:, None] - y, x[:, None] - x]
    s = signal.render(system, task.grid.centres.double()).flatten(1) @ h.T

    def log_lambda(covariance, mean):
        w = torch.linalg.solve(covariance, s.T)
        return ((g - mean.flatten(1).double() @ h.T) @ w - (s * w.T).sum(1) / 2).logsumexp(
            1
        ) - math.log(48)

    texture = h @ circulant(background.as_gaussian(system)[1].numpy()) @ h.T if textured else 0
    exact = log_lambda(k + texture, torch.full((1, *SHAPE), 5.0))
    assert torch.allclose(eroc.Mcmc(lab)(origin.raw).log_lambda, exact, atol=2e-3)
    pairs = torch.stack([origin.raw, task.acquisition.forward(origin.background)], 1)
    assert torch.allclose(
        eroc.Ceiling(lab)(pairs).log_lambda, log_lambda(k, origin.background), atol=2e-3
    )


@pytest.mark.parametrize("kind", ["mri", "correlated", "power law"])
def test_d_prime_has_its_closed_form(kind):
    f, signal = frequency(32), eroc.GaussianSignal(1.0, 1.5, (16, 16))
    mask, energy = (
        np.random.default_rng(0).random((32, 32)) < 0.4,
        abs(np.fft.fft2(image_of(signal, 32), norm="ortho")) ** 2,
    )
    texture = np.maximum(f, 1 / 32) ** -3.0
    parts, noise_only, total = {
        "mri": ({"operator": eroc.Mri(mask)}, np.fft.ifftshift(mask), None),
        "correlated": (
            {"noise": PeriodicNoise(30 * f + 1)},
            1 / (30 * f + 1),
            None,
        ),
        "power law": (
            {"background": eroc.PowerLawBackground(3, 0.5)},
            1,
            1 / (1 + texture / texture.mean() / 4),
        ),
    }[kind]
    parts = {"background": eroc.KnownBackground(3), "noise": eroc.GaussianNoise(1)} | parts
    lab = eroc.Lab(eroc.SimulatedTask(eroc.System((32, 32)), signal, **parts), eroc.UnitUtility())
    observers = {"mcmc": eroc.Mcmc, "analytic": eroc.Analytic, "ceiling": eroc.Ceiling}
    for name, found in eroc.Study(lab, observers, 3000).run()["observers"].items():
        weight = noise_only if total is None or name == "ceiling" else total
        auc = (1 + math.erf(math.sqrt((energy * weight).sum()) / 2)) / 2
        assert found["auc"] == pytest.approx(auc, abs=3.5 * found["se"])
        assert not found["warnings"]


@pytest.mark.parametrize("beta", [1.0, 3.0])
def test_burgess_contrast_detail_slope(beta):
    def threshold(width):
        signal = eroc.GaussianSignal(1, width, (128, 128))
        parts = eroc.PowerLawBackground(beta, 1), eroc.GaussianNoise(1e-3)
        task = eroc.SimulatedTask(eroc.System((256, 256)), signal, *parts)
        observer, blank = eroc.Mcmc(eroc.Lab(task, eroc.UnitUtility())), torch.zeros(1, 256, 256)
        return (-2 * observer(blank).log_lambda.item()) ** -0.5  # log Λ(0) = −d′² / 2

    assert math.log(threshold(8) / threshold(2), 4) == pytest.approx((beta - 2) / 2, abs=0.02)


@pytest.mark.parametrize("noise", [eroc.PoissonNoise(2, 1), eroc.TransmissionNoise(30, 0.05)])
def test_counting_noise_on_a_known_background_has_a_true_likelihood_ratio(noise):
    signal = eroc.GaussianSignal(0.9, 1.2, eroc.Uniform(4, 8))
    task = eroc.SimulatedTask(
        eroc.System(SHAPE),
        signal,
        eroc.KnownBackground(2),
        noise,
        operator=eroc.Ct(4),
        cells={"x": 6, "y": 6},
    )
    absent = draw(task, 4000).origin.raw[:4000]
    mean = task.acquisition.forward(torch.full((1, *SHAPE), 2.0))
    ratio = ExactWeights([signal], task.hypotheses, task.acquisition)(absent, mean).exp().sum(1)
    assert ratio.std() > 0.3
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / math.sqrt(4000)
