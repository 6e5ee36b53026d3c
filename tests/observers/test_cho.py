import math
from functools import partial

import numpy as np
import pytest
import torch
from helpers import (
    draw,
    frequency,
    image_of,
)
from scipy.stats import norm
from small_studies import entry, flat, known

import eroc_lightning as eroc
from eroc_lightning.observers.cho import FAMILIES

pytestmark = pytest.mark.usefixtures("short_brackets", "no_report")


def test_few_images_for_each_channel_are_reported_with_the_exact_d_prime():
    rng, signal = np.random.default_rng(0), eroc.GaussianSignal(0.41, 2, (12, 12))
    absent, present = rng.normal(size=(2, 20, 24, 24))
    task = eroc.StackTask(absent, present + image_of(signal, 24), signal)
    found = entry(task, partial(eroc.Cho, channels="gabor"))
    low, high = found["diagnostics"]["exact_d_prime"]["auc_ci"]
    assert "bias its area down" in found["warnings"][0]
    assert low < 0.85 < high
    assert not entry(flat(signal, side=24), eroc.Cho)["warnings"]


@pytest.mark.parametrize(
    ("name", "first", "alpha", "q"), [("sparse_dog", 0.015, 2, 2), ("dense_dog", 0.005, 1.4, 1.67)]
)
def test_the_published_dog_channels_have_their_spectra(name, first, alpha, q):
    cho = eroc.Cho(known(eroc.GaussianSignal(1, 2, (16, 16))), name)
    channels = cho.channels(torch.tensor([16.5]), torch.tensor([12.5]))[0].view(-1, 32, 32)
    assert len(channels) == {"sparse_dog": 3, "dense_dog": 10}[name]
    for j, channel in enumerate(channels.roll((-16, -12), (1, 2)), 1):
        sigma, f = first * alpha**j, frequency(32)
        wanted = np.exp(-(f**2) / (2 * (q * sigma) ** 2)) - np.exp(-(f**2) / (2 * sigma**2))
        assert np.fft.fft2(channel) * sigma == pytest.approx(wanted, abs=1e-5)


def test_the_published_gabor_channels_pass_their_octaves():
    lab = known(eroc.GaussianSignal(1, 2, (128, 128)), system=eroc.System((256, 256)))
    channels = eroc.Cho(lab, "gabor_octaves").channels(*torch.full((2, 1), 128.0))[0]
    assert len(channels) == 40
    for octave, low in enumerate((4, 8, 16, 32)):
        gain = abs(np.fft.fft2(channels[10 * octave].view(256, 256)))[0]
        assert gain[[low, 2 * low]] / gain.max() == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("stage", [np.flipud, lambda g: np.roll(g, 5, 1), np.transpose])
def test_channels_follow_a_stage_that_moves_the_image_or_say_that_they_cannot(stage):
    lost = stage is np.transpose
    signal = eroc.GaussianSignal(0.75, 1.5, eroc.Uniform(3, 21) if lost else (15, 6))
    parts = eroc.KnownBackground(), eroc.GaussianNoise(1), stage, dict.fromkeys(signal.names, 8)
    lab = eroc.Lab(eroc.SimulatedTask(eroc.System((24, 24)), signal, *parts), eroc.UnitUtility())
    cho = eroc.Study(lab, {"cho": eroc.Cho}, 400).run()["observers"]["cho"]
    assert ("its channels hold" in str(cho["warnings"])) is lost
    assert lost or cho["auc"] > 0.89


@pytest.mark.parametrize("channels", [None, *FAMILIES])
def test_npw_and_cho_match_their_closed_form_d_prime_in_white_noise(channels):
    signal = eroc.DiskSignal(0.25, 3, (13, 11))
    task = eroc.SimulatedTask(
        eroc.System((24, 28)), signal, eroc.KnownBackground(5), eroc.GaussianNoise(1)
    )
    lab = eroc.Lab(task, eroc.UnitUtility())
    observer = eroc.Cho(lab, channels) if channels else eroc.Npw(lab)
    s = signal.render(task.system, torch.empty(1, 0)).flatten().double()
    basis = (
        observer.channels(torch.tensor([11.0]), torch.tensor([13.0]))[0].double()
        if channels
        else s[None]
    )
    d_prime = (s @ torch.linalg.pinv(basis) @ basis @ s).sqrt().item()
    cases = draw(task, 5000)
    (entry,) = eroc.score(observer(cases.images).rating, cases.present)["observers"].values()
    assert d_prime > 0.7 * s.norm()
    assert entry["auc"] == pytest.approx(norm.cdf(d_prime / math.sqrt(2)), abs=3.5 * entry["se"])
