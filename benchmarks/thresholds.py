"""The figures of docs/thresholds.md. Name the parts to run, or none for all of them."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.thresholds.estimate import Analysis
from eroc_lightning.thresholds.fit import Measured, Scale
from eroc_lightning.thresholds.points import Point, Question, of_study
from eroc_lightning.thresholds.search import Search, conclude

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
            Analysis(points, Question("dose", level, "d_prime", "old"), areas, Scale())
            for level in (LEVEL, None)
        )
        return [
            (self.threshold(LEVEL), at_level.series[0].entry()["ci"]),
            (RATIO, at_level.ratios()[0]["ci"]),
            (RATIO, matched.ratios()[0]["ci"]),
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
