import math

import numpy as np
import pytest
import torch
from helpers import draw, filtered, frequency, image_of, lumpy
from scipy.stats import norm
from small_studies import entry, near

import eroc_lightning as eroc
from eroc_lightning.seeds import stream

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("band", [False, True])
def test_the_hotelling_observer_converges_in_ct_noise(band, periodic):
    rng, side = np.random.default_rng(1), 24 if periodic else 48
    f, signal = frequency(side), eroc.GaussianSignal(1.0, 2.5, (12, 12))
    spectrum, s = f * np.exp(-((f / 0.25) ** 2) * band) + 0.005, image_of(signal, 24)
    y, x = np.indices((24, 24)).reshape(2, -1)
    covariance = np.fft.ifft2(spectrum).real[y[:, None] - y, x[:, None] - x]
    scale = np.sqrt(s.ravel() @ np.linalg.solve(covariance, s.ravel())) / 2  # the true d′ is 2
    noise = (
        scale * filtered(rng.normal(size=(2, 2000, side, side)), np.sqrt(spectrum))[..., :24, :24]
    )
    assert entry(eroc.StackTask(noise[0], noise[1] + s, signal), eroc.CenteredSlo)["d_prime"] > 1.8


def test_the_hotelling_observer_on_stored_noisy_backgrounds():
    stored = eroc.StoredBackground(np.random.default_rng(0).normal(size=(1000, 24, 24)))
    signal = eroc.GaussianSignal(np.pi**-0.5, 2, (12, 12))
    task = eroc.SimulatedTask(eroc.System((24, 24)), signal, stored, eroc.GaussianNoise(0.01))
    assert near(entry(task, eroc.CenteredSlo, None, 150), norm.cdf(math.sqrt(2)))


def test_the_slo_is_the_printed_formula():
    task = lumpy((10, 12), location=eroc.Uniform(3, 7))
    images, lab = draw(task, 5).images.flatten(1).double(), eroc.Lab(task, eroc.L1Utility())
    b = task.backgrounds(500, stream(0, "covariance", 0), "train").flatten(1).double()
    inverse = (b.T.cov() + 320**2 * torch.eye(120)).inverse()
    fine = torch.cartesian_prod(*[torch.linspace(3, 7, 161)] * 2)
    means = b.mean(0) + task.signal.render(task.system, fine).flatten(1)
    scores = images @ inverse @ means.T - (means @ inverse * means).sum(1) / 2
    found = eroc.Slo(lab, samples=500)(images.view(-1, 10, 12))
    assert (found.rating - scores.amax(1)).std() < 1e-3  # equal up to a constant
    assert (found.estimate - fine[scores.argmax(1)]).abs().max() < 0.05
