"""Design problems whose d′ has a closed form, written in NumPy alone, and their tasks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from helpers import frequency, image_of
from scipy.optimize import brentq, differential_evolution

import eroc_lightning as eroc
from eroc_lightning.studies.design_search import DesignSearch, Trial
from eroc_lightning.studies.scoring import rate
from eroc_lightning.thresholds.search import Range


def blurred(width, sigma):
    """A system that counts more as it blurs more."""
    system, signal = eroc.System((16, 16), width, width), eroc.GaussianSignal(2, 1.5, (8, 8))
    noise = eroc.GaussianNoise(sigma * width**0.5)
    return eroc.SimulatedTask(system, signal, eroc.KnownBackground(), noise)


def d_prime_of_blurred(width, sigma):
    variance, offsets = 1.5**2 + width**2, np.arange(16) - 7.5
    norm = 2 * width * 1.5**2 / variance * np.exp(-(offsets**2) / variance).sum()
    return norm / (sigma * width**0.5)


def scanned(times, location=None):
    side, operator = len(times), eroc.ScanTime(len(times))
    operator.logits.data = torch.tensor(np.log(times)).float()
    signal = eroc.GaussianSignal(14, 1, location or (side / 2, side / 2))
    parts = eroc.PowerLawBackground(4, 10), eroc.GaussianNoise(10)
    return eroc.SimulatedTask(eroc.System((side, side)), signal, *parts, operator=operator)


def _spectra(side):
    """|S|² and the background's power P, with zero frequency first."""
    signal = image_of(eroc.GaussianSignal(14, 1, (side / 2, side / 2)), side)
    power = np.maximum(frequency(side) * side, 1) ** -4.0
    return abs(np.fft.fft2(signal, norm="ortho")) ** 2, power * 100 / power.mean()


def d_prime_of_scanned(times):
    """d′² = Σ |S|²·t / (σ² + t·P), with t averaged over the columns k and −k."""
    (signal, power), t = _spectra(len(times)), np.fft.ifftshift(times / np.mean(times))
    t = (t + np.roll(t[::-1], 1)) / 2
    return np.sqrt((signal * t / (100 + t * power)).sum())


def water_filling(side):
    """The times at which every column in use gains alike from more time."""
    (signal, power), tried = _spectra(side), np.geomspace(1e-6, side, 2000)
    gains = (signal * 100 / (100 + tried[:, None, None] * power) ** 2).sum(1)

    def times(gain):
        return np.array([np.interp(-gain, -column, tried) for column in gains.T])

    return np.fft.fftshift(times(brentq(lambda gain: times(gain).mean() - 1, 1e-9, gains.max())))


def bands(low, middle, high):
    """Times for three bands of 16 columns, against 1 for the rest."""
    band = np.digitize(abs(np.arange(16) - 8), [2, 4, 6])
    return np.array([low, middle, high, 1.0])[band]


def in_a_valley(gain, count):
    """Noise that is least along a narrow, slanting valley, at a gain of 3 and a count of 6."""
    along, across = np.log(gain * count / 18), np.log(2 * gain / count)
    return 1.5 * (1 + 0.1 * along**2 + 0.8 * across**2)


class Problem(NamedTuple):
    ranges: dict[str, Range]
    task: Callable
    d_prime: Callable

    def best_d_prime(self):
        ends, whole = zip(*((own.ends, own.whole) for own in self.ranges.values()), strict=True)
        found = differential_evolution(lambda x: -self.d_prime(*x), ends, integrality=whole, rng=0)
        return -found.fun

    def search(self, seed, test_size=1000):
        """As `search=design` would, from the low end of each range, but with no folders."""

        def measure(designs, size, fresh):
            own = seed if fresh else 1000 * (seed + 1)
            labs = (eroc.Lab(self.task(*d.values()), eroc.UnitUtility(), own) for d in designs)
            return [Trial(rate(lab, eroc.Analytic, size)) for lab in labs]

        start = {name: own.ends[0] for name, own in self.ranges.items()}
        return DesignSearch(self.ranges, start, measure, round(0.3 * test_size)).run(test_size, 0.9)


PROBLEMS = {
    "blur": Problem(
        {"width": Range((0.5, 8))}, lambda w: blurred(w, 2.5), lambda w: d_prime_of_blurred(w, 2.5)
    ),
    "three bands": Problem(
        dict.fromkeys(("low", "middle", "high"), Range((0.1, 30))),
        lambda *x: scanned(bands(*x)),
        lambda *x: d_prime_of_scanned(bands(*x)),
    ),
    "blur and a valley": Problem(
        {"width": Range((0.5, 8)), "gain": Range((0.5, 10)), "count": Range((1, 12), whole=True)},
        lambda w, *x: blurred(w, in_a_valley(*x)),
        lambda w, *x: d_prime_of_blurred(w, in_a_valley(*x)),
    ),
}
