"""The figures of docs/thresholds.md. Name the parts to run, or none for all of them."""

import math
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

import eroc_lightning as eroc
from eroc_lightning.analysis.areas import placements, share_correct
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.cli.main import main
from eroc_lightning.studies.scoring import Panel, observe
from eroc_lightning.thresholds.estimate import find, ratios, thresholds_of
from eroc_lightning.thresholds.fit import Measured, Scale
from eroc_lightning.thresholds.points import Point, Question, Trials, of_study
from eroc_lightning.thresholds.search import Search, conclude, spread

RATIO, LEVEL = 0.6, 1.5
SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "straight": lambda dose: 1.25 * np.sqrt(dose),
    "bent": lambda dose: (0.45 / dose + 0.13) ** -0.5,
}
"""d′ of the reference against dose. Anatomical noise holds the bent one under 2.8."""
READER_SD, INTERACTION_SD = 0.2, 0.07


class Design(NamedTuple):
    """Two modalities at doses from 0.25 to 6, of which the new one needs RATIO of the dose."""

    paired: bool
    points: int
    cases: int
    readers: int
    shape: str

    @property
    def doses(self) -> np.ndarray:
        return np.geomspace(0.25, 6, self.points)

    @property
    def d_prime(self) -> np.ndarray:
        return SHAPES[self.shape](np.r_[self.doses, self.doses / RATIO])

    def ratings(self, rng: np.random.Generator) -> np.ndarray:
        """(class, point, reader, case), in Roe and Metz's model. Mean AUCs are Φ(d′/√2)."""
        cells, readers = 2 * self.points, self.readers

        def noise(*sizes: int) -> np.ndarray:
            return rng.standard_normal((2, *sizes, self.cases), np.float32)

        of_case = noise(cells, 1)
        of_case = 0.8 * noise(1, 1) + 0.6 * of_case if self.paired else of_case
        shift = self.d_prime[:, None]
        if readers > 1:
            of_case = 0.8 * of_case + 0.6 * noise(cells, readers)
            shift = shift * math.sqrt(1 + (READER_SD**2 + INTERACTION_SD**2) / 2)
            shift = shift + rng.normal(0, READER_SD, readers)
            shift = shift + rng.normal(0, INTERACTION_SD, (cells, readers))
        of_case[1] += shift[..., None]
        return of_case

    def measure(self, ratings: np.ndarray) -> Measured:
        """What `points.measure` gives, for all the readers and points at once."""
        n, (_, cells, readers, _) = self.cases, ratings.shape
        order = np.concatenate(ratings, -1).argsort(-1)
        present = order >= n
        others = np.where(present, (~present).cumsum(-1), n - present.cumsum(-1)) / n
        placements = np.empty(order.shape)
        np.put_along_axis(placements, order, others, -1)
        areas = placements.mean(-1)
        centred = placements - areas[..., None]
        products = centred.sum(1) @ centred.sum(1).T
        if readers > 1:
            products -= centred.reshape(cells, -1) @ centred.reshape(cells, -1).T
        cases = products / (n * (n - 1) * max(readers * (readers - 1), 1))
        return Measured(
            areas.mean(1),
            np.cov(areas) / readers if readers > 1 else np.zeros((cells, cells)),
            cases if self.paired else np.diag(cases.diagonal()),
            np.full(cells, n),
            np.full(cells, readers - 1 or math.inf),
            np.full(cells, 2 * n - 2.0),
        )

    def threshold(self, d_prime: float) -> float:
        return brentq(lambda dose: SHAPES[self.shape](dose) - d_prime, 0.01, 100)

    def intervals(self, areas: Measured) -> list[tuple[float, list[float | None]]]:
        """The truth and its interval: for a threshold, a ratio, and a ratio with no level."""
        points = [Point({"modality": m}, dose, {}) for m in ("old", "new") for dose in self.doses]
        at_level, matched = (
            thresholds_of(points, Question("dose", level, "d_prime", "old"), areas, Scale())
            for level in (LEVEL, None)
        )
        return [
            (self.threshold(LEVEL), at_level[0].ci),
            (RATIO, ratios(at_level)[0]["ci"]),
            (RATIO, ratios(matched)[0]["ci"]),
        ]


DESIGNS = [Design(*each) for each in product((True, False), (3, 8), (50, 1000), (1, 5), SHAPES)]


def made_up_search(d_prime: Callable[[float], float], rng: np.random.Generator) -> dict[str, Any]:
    """A search from 0.1 to 10 for d′ = LEVEL, on Gaussian ratings."""
    search, points = Search(Question("x", LEVEL, "d_prime"), (0.1, 10)), list[Point]()
    while step := search.next(points):
        x, size = step
        present = np.arange(2 * size) >= size
        ratings = Ratings.of(rng.standard_normal(2 * size) + d_prime(x) * present, present)
        points.append(Point({"observer": ""}, x, of_study(ratings), test_size=size))
    return conclude(points, search.question)["thresholds"][0]


def holds(truth: float, limits: list[float | None]) -> bool:
    return (limits[0] or 0) <= truth <= (limits[1] or math.inf)


def coverage(trials: int = 100) -> None:
    """How often 90% intervals hold the truth. An open side holds it."""
    print("paired points cases readers shape: threshold, ratio, ratio with no level")
    for number, design in enumerate(DESIGNS):
        rng = np.random.default_rng([7, number])
        studies = (design.intervals(design.measure(design.ratings(rng))) for _ in range(trials))
        held = np.mean([[holds(*pair) for pair in study] for study in studies], 0)
        print(*design, *(f"{share:.3f}" for share in held), flush=True)


def searches(trials: int = 60) -> None:
    """The same for the search, whose points depend on the earlier ones."""
    curves: dict[str, Callable[[float], float]] = {
        "proportional": lambda x: 2.3 * x,
        "falling": lambda x: 0.3 / x,
        "S-shaped": lambda x: 2 * x**2.5 / (1 + x**1.5),
        "levelling off": lambda x: 2.2 * x / (x + 1),
    }
    for name, d_prime in curves.items():
        rng = np.random.default_rng(7)
        truth = brentq(lambda x, curve=d_prime: curve(x) - LEVEL, 0.1, 10)
        found = [made_up_search(d_prime, rng) for _ in range(trials)]
        print(
            f"{name}: covers {np.mean([holds(truth, entry['ci']) for entry in found]):.3f}, with "
            f"{np.mean([entry['images'] for entry in found]):.0f} images and a median "
            f"±{np.median([spread(entry['value'], entry['ci']) for entry in found]):.1%}"
        )


Rater = Callable[[float, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Ratings and utilities at a setting, from two normals for each class and case (2, 2, N)."""
_CLASS = np.array([[0], [1]])


def _shifted(d_prime: Callable[[float], float], worth: float = 1) -> Rater:
    return lambda x, noise: (noise[0] + d_prime(x) * _CLASS, np.full(noise[0].shape, worth))


def _amplitude_unknown(x: float, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ideal observer of task=bke, where x = 1 is a sigma of 56."""
    variance, amplitude = 62 * x**2, (9 + 4 * noise[1]) * _CLASS
    t = amplitude + math.sqrt(variance) * noise[0]
    estimate = (16 * t + 9 * variance) / (16 + variance)
    return abs(t + 9 * variance / 16), np.exp(-((estimate - amplitude) ** 2) / 18)


def _place_unknown(x: float, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """LROC: the highest of 100 places, one of which may hold the signal."""
    own, others = noise[0] + 2.7 * math.sqrt(x) * _CLASS, ndtri(ndtr(noise[1]) ** (1 / 99))
    return np.maximum(own, others), 1.0 * (own > others)


RATERS = {
    "AUC, a power law": _shifted(lambda x: 1.5 * x**0.5),
    "AUC, dose with a floor": _shifted(SHAPES["bent"]),
    "AUC, noise with a floor": _shifted(lambda x: 3 / math.sqrt(1 + 3 * x**2)),
    "AUC, S-shaped": _shifted(lambda x: 1.7 * (x**2 / (1 + x**2)) ** 0.5 * (1 + x) ** 0.3),
    "AEROC of task=bke": _amplitude_unknown,
    "LROC": _place_unknown,
    "AEROC, a fixed utility": _shifted(lambda x: 1.5 * x, worth=0.7),
}
SPACINGS = ((2, 5), (3, 10), (3, 5), (3, 2.5), (5, 2), (8, 1.4))
"""How many points, and the factor from each to the next."""


def bends(trials: int = 100, cases: int = 2000) -> None:
    """Coverage of a threshold / of a ratio, and the median width in log units, on bent curves.

    Each curve reaches its level at x = 1, which falls anywhere among the points, and a copy that
    rates the same cases does so at RATIO.
    """
    print("points, factor:", *SPACINGS)
    present = np.arange(2 * cases) >= cases
    for number, (name, rater) in enumerate(RATERS.items()):
        rng, cells = np.random.default_rng([7, number]), []
        many, worth = rater(1, rng.standard_normal((2, 2, 10**6)))
        level = placements(many[0], many[1], worth[1])[1].mean()
        for count, factor in SPACINGS:
            held, widths = [], []
            for _ in range(trials):
                noise, points = rng.standard_normal((2, 2, cases)), []
                settings = factor ** (np.arange(count) - rng.uniform(0.1, 0.9) * (count - 1))
                for (modality, gain), x in product({"old": 1, "new": 1 / RATIO}.items(), settings):
                    own = 0.8 * noise + 0.6 * rng.standard_normal(noise.shape)
                    rating, worth = (part.ravel() for part in rater(gain * x, own))
                    ratings = {"": Ratings.of(rating, present, worth)}
                    points.append(Point({"modality": modality}, x, ratings))
                found = find(points, Question("x", level, reference="old"))
                low, high = limits = found["thresholds"][0]["ci"]
                held.append([holds(1, limits), holds(RATIO, found["ratios"][0]["ci"])])
                widths.append(math.log(high / low) if low and high else math.inf)
            cells.append("{:.2f}/{:.2f} {:.2f}".format(*np.mean(held, 0), np.median(widths)))
        print(f"{name:24}", " | ".join(cells), flush=True)


def choices(trials: int = 150) -> None:
    """Coverage from forced choice, where d′ = contrast / 4 and readers differ in their gain."""
    for alternatives, readers, count in product((2, 4), (1, 5), (30, 300)):
        rng, held = np.random.default_rng(7), []
        spread_of_gain = 0.15 if readers > 1 else 0
        gains = 1 + spread_of_gain * ndtri((np.arange(50) + 0.5) / 50)
        level = float(np.mean([share_correct(LEVEL * gain, alternatives) for gain in gains]))
        for _ in range(trials):
            points, gain = [], rng.normal(1, spread_of_gain, (readers, 1))
            for contrast in (1, 2, 3, 5, 8, 12):
                seen = 0.6 * rng.standard_normal((alternatives, 1, count))
                seen = seen + 0.8 * rng.standard_normal((alternatives, readers, count))
                correct = 1.0 * (seen[0] + gain * contrast / 4 > seen[1:].max(0))
                case = contrast * count + np.arange(count)
                own = {str(r): Trials(row, case, alternatives) for r, row in enumerate(correct)}
                points.append(Point({"modality": ""}, contrast, own))
            found = find(points, Question("contrast", level, "correct"))
            held.append(holds(4 * LEVEL, found["thresholds"][0]["ci"]))
        print(f"{alternatives}AFC, {readers} readers, {count} trials: {np.mean(held):.3f}")


def _lab(background: Any, noise: Any, amplitude: float, width: float, side: int) -> eroc.Lab:
    signal = eroc.GaussianSignal(amplitude, width, (side / 2, side / 2))
    task = eroc.SimulatedTask(eroc.System((side, side)), signal, background, noise)
    return eroc.Lab(task, eroc.UnitUtility())


def _spot(width: float, side: int) -> np.ndarray:
    profile = np.exp(-((np.arange(side) + 0.5 - side / 2) ** 2) / (2 * width**2))
    return np.outer(profile, profile)


def _searched(lab_at: Callable[[float], eroc.Lab], observer: Any, *ends: float) -> dict[str, Any]:
    found = eroc.search_threshold(lab_at, observer, LEVEL, ends, "d_prime", 0.02, 60_000)
    return found["thresholds"][0]


def closed_forms() -> None:
    """A known spot on a flat background, where d′ = A·|s| / σ."""
    flat, spot = eroc.KnownBackground(), _spot(2, 16)
    norm, counts = np.linalg.norm(spot), (spot**2 * (100 + spot / 2)).sum()
    cases = {
        "amplitude": (lambda a: _lab(flat, eroc.GaussianNoise(10), a, 2, 16), LEVEL * 10 / norm),
        "noise": (lambda s: _lab(flat, eroc.GaussianNoise(s), 3, 2, 16), 3 * norm / LEVEL),
        "dose": (
            lambda dose: _lab(flat, eroc.PoissonNoise(dose, 100), 1, 2, 16),
            LEVEL**2 * counts / norm**4,
        ),
    }
    for name, (lab_at, exact) in cases.items():
        found = _searched(lab_at, eroc.Npw, 1, 100)
        print(f"{name}: {found['value']:.4g} {np.round(found['ci'], 3)}, exactly {exact:.4g}")


def contrast_detail() -> None:
    """The slope of log threshold against log width, beside that from d′² = Σ|S|² / NPS."""
    widths, side = (1.5, 3, 6), 64
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side, 1 / side)] * 2)).clip(min=1)
    for beta in (1, 2, 3):
        parts = eroc.PowerLawBackground(beta, 100), eroc.GaussianNoise(1)
        power = radius**-beta * 100**2 / (radius**-beta).mean() + 1
        spectra = (abs(np.fft.fft2(_spot(width, side), norm="ortho")) ** 2 for width in widths)
        exact = [LEVEL / math.sqrt((spectrum / power).sum()) for spectrum in spectra]
        found = [
            _searched(partial(_lab, *parts, width=width, side=side), eroc.Analytic, 10, 1000)[
                "value"
            ]
            for width in widths
        ]
        slopes = (np.polyfit(np.log(widths), np.log(values), 1)[0] for values in (found, exact))
        print("β = {}: slope {:.3f}, exactly {:.3f}".format(beta, *slopes), end="; ")
        print(f"thresholds over the exact ones {np.round(np.divide(found, exact), 3)}")


def index(cases: int = 10_000) -> None:
    """TG-233's index, beside the d′ of simulated observers' ratings."""
    f, pixel, side, diameter, contrast = np.linspace(0, 1.8, 181), 0.4, 48, 5.0, 6.0
    ttf, nps = np.exp(-((f / 0.45) ** 2)), 900 * (f + 0.02) * np.exp(-((f / 0.35) ** 2)) + 0.1
    shapes = {"flat": (eroc.DiskSignal, 2), "gaussian": (eroc.GaussianSignal, 2.3548)}
    for profile, (kind, per_width) in shapes.items():
        task = eroc.SimulatedTask(
            eroc.System((side, side), pixel_size=pixel),
            kind(contrast, diameter / per_width / pixel, (side / 2, side / 2)),
            eroc.KnownBackground(),
            eroc.CorrelatedNoise(eroc.RadialTable(f, nps), region=0),
            operator=eroc.Mtf(eroc.RadialTable(f, ttf)),
        )
        expected = eroc.detectability((f, ttf), (f, nps), diameter, contrast, profile)
        observers = {"npw": eroc.Npw, "npwe": partial(eroc.Npwe, distance=500)}
        panel = Panel(eroc.Lab(task, eroc.UnitUtility()), observers, cases, None)
        tests = panel.test_sets()
        for name, observer in panel.observers.items():
            absent, present, _ = observe(name, observer, tests).ratings.by_class()
            found = (present.mean() - absent.mean()) / math.sqrt((present.var() + absent.var()) / 2)
            error = math.sqrt((2 + found**2 / 4) / cases)
            print(f"{profile} {name}: {expected[name]:.3f}, simulated {found:.3f} ± {error:.3f}")


def lumpy() -> None:
    """The CPU time of a search with chains, over that of one study."""
    study, seconds = ["task=lumpy", "observers=[mcmc]", "threads=1"], []
    search = ["-m", "search=threshold", "threshold.along=task.signal.amplitude"]
    search += ["threshold.level=0.6", "threshold.range=[0.5,50]"]
    for kind, arguments in (("run", study), ("sweep", search + study)):
        with tempfile.TemporaryDirectory() as folder:
            start = time.process_time()
            main([*arguments, f"hydra.{kind}.dir={folder}"])
            seconds.append(time.process_time() - start)
    print(f"The search took {seconds[1] / seconds[0]:.2f} times as long as one study.")


if __name__ == "__main__":
    parts = (coverage, bends, choices, searches, closed_forms, contrast_detail, index, lumpy)
    for part in (part for part in parts if part.__name__ in sys.argv[1:] or not sys.argv[1:]):
        print(f"\n{part.__name__}")
        part()
