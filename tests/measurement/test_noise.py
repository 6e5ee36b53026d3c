import math

import numpy as np
import pytest
import torch
from helpers import draw, filtered, frequency
from scipy import stats
from small_studies import known

import eroc_lightning as eroc
from benchmarks.spectra import SPECTRA, bound_d_prime, dense_d_prime, regions, task_of
from eroc_lightning.seeds import stream

POWER = 1 + 20 * frequency(32)


def test_poisson_noise_has_the_stated_moments_and_likelihood():
    noise, clean = eroc.PoissonNoise(0.5, 4), torch.full((1, 200, 200), 6.0)
    image = noise.apply(clean, stream(0))
    assert image.mean().item() == pytest.approx(6, abs=4 * math.sqrt(20 / 40000))
    assert image.var().item() == pytest.approx(noise.variance(clean).mean().item(), rel=0.03)
    counts = ((image + 4) / 2).round().numpy()
    expected = (stats.poisson.logpmf(counts, 5.5) - stats.poisson.logpmf(counts, 5)).sum()
    ratio = noise.log_likelihood(image, clean + 1) - noise.log_likelihood(image, clean)
    assert ratio.item() == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("form", ["array", "mm", "cm", "pixel", "scans"])
def test_every_form_of_a_spectrum_gives_the_same_noise(form):
    f, rng = np.linspace(0, 0.75, 40), np.random.default_rng(0)
    given = {
        "array": np.fft.fftshift(POWER) * 0.25,
        "mm": eroc.RadialTable(f / 0.5, (1 + 20 * f) * 0.25, "mm"),
        "cm": eroc.RadialTable(f / 0.05, (1 + 20 * f) * 0.0025, "cm"),
        "pixel": eroc.RadialTable(f, 1 + 20 * f, "pixel"),
        "scans": filtered(rng.normal(size=(20, 128, 128)), np.sqrt(1 + 20 * frequency(128)))
        + 100 * rng.random((128, 128)),
    }[form]
    task = known(eroc.GaussianSignal(1, 2, (16, 16)), eroc.CorrelatedNoise(given)).task
    found = task.noise.as_gaussian().numpy().flat[1:] / POWER.flat[1:]
    assert found.mean() == pytest.approx(1, abs=0.02)
    assert found.std() < 0.03
    assert draw(task, 200).images[:200].var() == pytest.approx(POWER.mean(), rel=0.02)


@pytest.mark.parametrize("count", [6, 10, 50])
def test_a_spectrum_from_few_scans_keeps_its_dip_at_low_frequencies(count):
    rng, right = np.random.default_rng(0), dense_d_prime(SPECTRA["ramp"], 32, 2)
    noises = (eroc.CorrelatedNoise(regions(SPECTRA["ramp"], 32, count, rng)) for _ in range(8))
    found = [bound_d_prime(task_of(noise, (32, 32), 2)) for noise in noises]
    assert np.mean(found) / right == pytest.approx(1, abs=0.6 / count + 0.02)
