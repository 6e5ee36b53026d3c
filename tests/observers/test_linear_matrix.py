"""Every linear observer against its closed-form d′, in three noises and on three kinds of task."""

import math

import numpy as np
import pytest
import torch
from helpers import PeriodicNoise, filtered, frequency, image_of, tiny_lab
from scipy.stats import norm

import eroc_lightning as eroc

pytestmark = pytest.mark.usefixtures("no_report")

SIDE, COUNT = 24, 2000
F = frequency(SIDE)
SPECTRA = {
    "white": np.ones_like(F),
    "ramp": F + 0.005,
    "band-pass": F * np.exp(-((F / 0.2) ** 2)) + 0.002,
}
LINEAR = {
    "npw": eroc.Npw,
    "npwe": eroc.Npwe,
    "cho": eroc.Cho,
    "slo": lambda lab: eroc.Slo(lab, samples=COUNT),
    "slo_centered": lambda lab: eroc.CenteredSlo(lab, samples=COUNT),
}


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
    stage = (lambda image: filtered(image, gaussian(blur))) if blur else None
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
    observers = {n: LINEAR[n] for n in LINEAR if n != "slo" or kind == "simulated"}
    results = eroc.Study(lab, observers, COUNT).run()
    exact = closed_forms(lab, filtered(s, gaussian(blur)), power * gaussian(blur) ** 2)
    for name, entry in results["observers"].items():
        # The Hotelling observer may lose 5% of d′ to its 576 × 576 covariance.
        least = norm.cdf(exact[name] * (0.95 if "slo" in name else 1) / math.sqrt(2))
        most = norm.cdf(exact[name] / math.sqrt(2))
        assert least - 3.5 * entry["se"] < entry["auc"] < most + 3.5 * entry["se"], name
    assert not results["warnings"]


@pytest.mark.parametrize("kind", ["simulated", "finished", "unstated"])
def test_a_change_of_units_changes_no_area(kind):
    def areas(unit):
        amplitude = eroc.Uniform(3 * unit, 6 * unit) if kind != "unstated" else 4 * unit
        signal = eroc.GaussianSignal(amplitude, 1.5, eroc.Uniform(5, 11))
        task = eroc.SimulatedTask(
            eroc.System((16, 16)),
            signal,
            eroc.PowerLawBackground(2, 2 * unit, 10 * unit),
            eroc.GaussianNoise(2 * unit),
            cells={"x": 8, "y": 8} | ({} if kind == "unstated" else {"amplitude": 4}),
        )
        observers = LINEAR | {"posterior": eroc.Posterior, "sub_ideal": eroc.SubIdeal}
        if kind == "simulated":
            observers |= {"mcmc": eroc.Mcmc, "ceiling": eroc.Ceiling, "hybrid": eroc.Hybrid}
        else:
            cases = task.draw(200, 200, np.random.default_rng(0), "test")
            stated = (
                signal
                if kind == "finished"
                else eroc.GaussianSignal(None, 1.5, eroc.Uniform(5, 11))
            )
            theta = cases.theta[200:].numpy()
            task = eroc.StackTask(
                *cases.images.view(2, -1, 16, 16).numpy(), stated, theta=theta, cells=task.cells
            )
        scales = {"amplitude": unit} if kind != "unstated" else None
        lab = tiny_lab(task, eroc.GaussianUtility(2, scales=scales), 3)
        return {
            n: e["aeroc"] for n, e in eroc.Study(lab, observers, 100).run()["observers"].items()
        }

    plain = areas(1)
    assert min(plain.values()) > 0.3
    for unit in (1000, 0.001):
        assert areas(unit) == pytest.approx(plain, abs=1e-3)


class ScalesItsBatch(torch.nn.Module):
    def forward(self, x):
        return (x - x.min()) / (x.max() - x.min())


class Remembers(torch.nn.Module):
    seen = 0

    def forward(self, x):
        self.seen += 1
        return x + self.seen


class Dropout(torch.nn.Module):
    def forward(self, x):
        return x * (torch.rand_like(x) > 0.1)


def with_own_generator():
    rng = np.random.default_rng()
    return lambda image: image + rng.normal(size=image.shape)


STAGES = {
    "batch": ScalesItsBatch,
    "memory": Remembers,
    "dropout": Dropout,
    "own generator": with_own_generator,
    "global generator": lambda: lambda image: image + np.random.normal(size=image.shape),
    "quantiser": lambda: lambda image: np.round(image / 2) * 2,
    "halving": lambda: lambda image: image[::2, ::2],
}


def staged(amplitude, stage, location=(8, 8)):
    signal = eroc.GaussianSignal(amplitude, 2, location)
    return eroc.SimulatedTask(
        eroc.System((16, 16)), signal, eroc.KnownBackground(10), eroc.GaussianNoise(1), stage
    )


@pytest.mark.parametrize("stage", STAGES)
def test_with_no_signal_every_observer_guesses_under_any_stage(stage):
    observers = {"npw": eroc.Npw, "npwe": eroc.Npwe, "posterior": eroc.Posterior, "mcmc": eroc.Mcmc}
    observers |= {
        "cho": lambda lab: eroc.Cho(lab, samples=200),
        "slo": lambda lab: eroc.Slo(lab, 200),
    }
    if stage != "batch":  # the slowest observer, and no other stage treats it differently
        del observers["posterior"]
    lab = tiny_lab(staged(1e-6, STAGES[stage]()), eroc.UnitUtility(), 2)
    results = eroc.Study(lab, observers, 400).run()
    for name, entry in results["observers"].items():
        assert abs(entry["auc"] - 0.5) <= 3.5 * entry["se"] + 1e-9, name
    assert not results["warnings"]


@pytest.mark.parametrize("stage", ["dropout", "own generator", "global generator"])
def test_a_random_stage_follows_the_seed_and_leaves_the_generators_alone(stage):
    before = np.random.get_state()[1].copy(), torch.get_rng_state()
    first, again, other = (next(staged(1, STAGES[stage]()).examples(3, seed)) for seed in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert (before[0] == np.random.get_state()[1]).all() and before[1].equal(torch.get_rng_state())


def unseeded(image):
    return image + np.random.default_rng().normal(size=image.shape)


@pytest.mark.parametrize("location", [(8, 8), eroc.Uniform(6, 10)])
@pytest.mark.parametrize("stage", [unseeded, with_own_generator(), STAGES["quantiser"]()])
def test_a_noisy_stage_leaves_the_template_clean(stage, location):
    task = staged(0.5, stage, location)
    signals = eroc.Npw(eroc.Lab(task, eroc.UnitUtility())).nominal_signals()
    assert (task.expected(signals, 0) - signals).norm() < 0.2 * signals.norm()
    assert bool(task.warnings()) is (stage is unseeded)
