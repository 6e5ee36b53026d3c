"""Every linear observer against its closed-form d′, in three noises and on three kinds of task."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from helpers import PeriodicNoise, draw, filtered, frequency, image_of
from scipy.stats import norm
from small_studies import known

import eroc_lightning as eroc

pytestmark = pytest.mark.usefixtures("short_brackets", "no_report")

SIDE, COUNT = 24, 2000
F = frequency(SIDE)
SPECTRA = {
    "white": np.ones_like(F),
    "ramp": F + 0.005,
    "band-pass": F * np.exp(-((F / 0.2) ** 2)) + 0.002,
}
EVERY_LINEAR = {
    "npw": eroc.Npw,
    "npwe": eroc.Npwe,
    "cho": eroc.Cho,
    "slo": lambda lab: eroc.Slo(lab, samples=COUNT),
    "slo_centered": lambda lab: eroc.CenteredSlo(lab, samples=COUNT),
}


@pytest.mark.parametrize(
    "make", [eroc.Npw, eroc.Npwe, lambda lab, **more: eroc.Cho(lab, count=1, **more)]
)
def test_internal_noise_divides_d_prime_by_its_closed_form(make):
    lab = known(eroc.GaussianSignal(0.8, 2, (16, 16)))
    images = draw(lab.task, 3000).images

    def d_prime(ratio):
        absent, present = make(lab, internal_noise=ratio)(images).rating.view(2, -1)
        return (present.mean() - absent.mean()) / absent.std()

    assert d_prime(3) / d_prime(0) == pytest.approx(0.5, abs=0.04)


def test_the_eye_peaks_at_its_cycles_a_degree():
    npwe = eroc.Npwe(known(eroc.GaussianSignal(1, 2, (16, 16))), distance=600, cycles_per_degree=3)
    pixels_a_degree = 600 * math.tan(math.radians(1)) / 0.5
    assert npwe.resolved_settings()["peak"] == pytest.approx(3 / pixels_a_degree, rel=1e-3)


def gaussian(blur):
    return np.exp(-2 * (np.pi * F * blur) ** 2)


def make_task(kind, power, blur, rng, unit=1.0):
    signal, system = eroc.GaussianSignal(unit, 1.5, (12, 12)), eroc.System((SIDE, SIDE))
    noise = unit * filtered(rng.normal(size=(2, COUNT, SIDE, SIDE)), np.sqrt(power))
    if kind == "finished":  # the blur is in the images, and nobody states it
        s = image_of(signal, SIDE)
        return eroc.StackTask(
            *(filtered(x, gaussian(blur)) for x in (noise[0], noise[1] + s)), signal
        )
    stage = partial(filtered, gain=gaussian(blur)) if blur else None
    if kind == "inserted":
        stored = eroc.StoredBackground(np.concatenate(noise), (0.5, 0.01, 0.49))
        return eroc.SimulatedTask(system, signal, stored, eroc.GaussianNoise(1e-3 * unit), stage)
    coloured = PeriodicNoise(power * unit**2)
    return eroc.SimulatedTask(system, signal, eroc.KnownBackground(), coloured, stage)


def closed_forms(lab, s, power):
    def d_prime(w):
        return (w * s).sum() / np.sqrt((w * filtered(w, power)).sum())

    u = eroc.Cho(lab).channels(torch.tensor([12.0]), torch.tensor([12.0]))[0].double().numpy()
    k = u @ filtered(u.reshape(-1, SIDE, SIDE), power).reshape(len(u), -1).T
    hotelling = math.sqrt((s * filtered(s, 1 / power)).sum())
    return {
        "npw": d_prime(s),
        "npwe": d_prime(eroc.Npwe(lab).shape(torch.from_numpy(s)[None])[0].numpy()),
        "cho": math.sqrt(u @ s.ravel() @ np.linalg.solve(k, u @ s.ravel())),
        "slo": hotelling,  # the mean background is 0
        "slo_centered": hotelling,
    }


@pytest.mark.parametrize("kind", ["simulated", "inserted", "finished"])
@pytest.mark.parametrize("blur", [0, 1])
@pytest.mark.parametrize("noise", SPECTRA)
def test_linear_observers_reach_their_closed_form(kind, blur, noise):
    s = image_of(eroc.GaussianSignal(1, 1.5, (12, 12)), SIDE)
    power = SPECTRA[noise] * (s * filtered(s, 1 / SPECTRA[noise])).sum() / 4  # the ideal d′ is 2
    lab = eroc.Lab(make_task(kind, power, blur, np.random.default_rng(0)), eroc.UnitUtility())
    observers = {n: EVERY_LINEAR[n] for n in EVERY_LINEAR if n != "slo" or kind == "simulated"}
    results = eroc.Study(lab, observers, COUNT).run()
    exact = closed_forms(lab, filtered(s, gaussian(blur)), power * gaussian(blur) ** 2)
    for name, entry in results["observers"].items():
        # The Hotelling observer may lose 5% of d′ to its 576 × 576 covariance.
        least = norm.cdf(exact[name] * (0.95 if "slo" in name else 1) / math.sqrt(2))
        most = norm.cdf(exact[name] / math.sqrt(2))
        assert least - 3.5 * entry["se"] < entry["auc"] < most + 3.5 * entry["se"], name
    assert not results["warnings"]
