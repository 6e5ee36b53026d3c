"""Chooses which designs to measure, and on how many images, to find the one with the best area.

Scouts spread over the ranges on few images. From the best of them SciPy's COBYQA climbs on more.
The points of a stage share their images, so the area is nearly a smooth function of the settings.
The highest of many noisy areas is too high, so the winner is measured again on fresh images.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc

from eroc_lightning.analysis.areas import area
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.errors import InputError, is_number, require_count
from eroc_lightning.studies.designs import against, verdict, written
from eroc_lightning.thresholds.search import Range

Design = dict[str, Any]
_FIRST_STEP, _LAST_STEP, _EDGE = 0.15, 0.01, 0.05  # as shares of a range


class Trial(NamedTuple):
    """What a `job` gave: its `ratings`, or None and the cause among its `warnings`."""

    ratings: Ratings | None
    warnings: Sequence[str] = ()
    job: str = ""

    @property
    def area(self) -> float:
        own = self.ratings
        return -np.inf if own is None else area(own.rating, own.present, own.utility)


def half(ratings: Ratings, second: bool) -> Ratings:
    """Of cases that cannot be drawn anew. A patient stays whole, and each half has both classes."""
    units = ratings.case if ratings.group is None else ratings.group
    unit = np.unique(units, return_inverse=True)[1]
    share_present = np.bincount(unit, ratings.present) / np.bincount(unit)
    rank = share_present.argsort(kind="stable").argsort()
    return ratings.take(np.flatnonzero(rank[unit] % 2 == second))


class _Spent(Exception):
    """The optimiser has had all its points."""


@dataclass
class DesignSearch:
    """Over some settings' `ranges`, against their values at the `start`.

    `measure(designs, size, fresh)` tries designs on `size` images of each class: always the same
    ones, or else `fresh` ones. The climb has at most `points` designs, with `images` for each.
    """

    ranges: Mapping[str, Range]
    start: Design
    measure: Callable[[list[Design], int, bool], list[Trial]]
    images: int
    points: int | None = None
    tried: dict[int, dict[tuple[float, ...], Trial]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        count = len(self.ranges)
        self.points = count**2 + 5 * count + 1 if self.points is None else self.points
        require_count(8, images=self.images)
        require_count(1, points=self.points)
        self.few = max(self.images // 4, min(self.images, 32))

    def run(self, test_size: int, confidence: float) -> dict[str, Any]:
        """What design.json holds. `test_size` is that of the fresh images."""
        self._scout()
        self._climb(list(range(len(self.ranges))))
        real = [i for i, own in enumerate(self.ranges.values()) if not own.whole]
        self._try_neighbours()
        if 0 < len(real) < len(self.ranges):  # now with no rounding to mislead the optimiser
            self._climb(real)
        winner = self._winner
        self._areas([winner], self.few)  # so that the scouts too are paired with it
        best = self._design(winner)
        final, start = self.measure([best, self.start], test_size, True)
        if final.ratings is None:
            raise InputError(f"the best design, {written(best)}, failed: {final.warnings[0]}")
        points = self._compared(winner, confidence)
        warnings = [f"the best design: {line}" for line in final.warnings]
        warnings += [f"the starting design: {line}" for line in start.warnings]
        warnings += [f"job {p['job']} failed: {p['failure']}" for p in points if "failure" in p]
        latest = {tuple(point["settings"].values()): point for point in points}
        shares = zip(self.ranges, self._shares(winner), strict=True)
        return verdict((best, final.ratings), (self.start, start.ratings), confidence) | {
            "job": final.job,
            "ranges": {name: list(own.ends) for name, own in self.ranges.items()},
            "edge": [name for name, share in shares if not _EDGE < share < 1 - _EDGE],
            "ties": [p["settings"] for key, p in latest.items() if key != winner and p.get("tied")],
            "points": points,
            "warnings": warnings,
        }

    def _scout(self) -> None:
        """The best few scouts get all the images, as one of them may have been lucky."""
        count = len(self.ranges)
        spread = qmc.LatinHypercube(count, scramble=False, optimization="random-cd", rng=0)
        scouts = [self._point(shares) for shares in spread.random(6 * count)]
        starts = zip(self.ranges.values(), self.start.values(), strict=True)
        if all(is_number(value) and own.ends[0] <= value <= own.ends[1] for own, value in starts):
            scouts.append(tuple(self.start.values()))
        areas = dict(zip(scouts, self._areas(scouts, self.few), strict=True))
        ranked = sorted(areas, key=areas.__getitem__, reverse=True)
        if areas[ranked[0]] == -np.inf:
            raise InputError(f"every design failed: {self.tried[self.few][ranked[0]].warnings[0]}")
        self._floor = min(value for value in areas.values() if value > -np.inf)
        self._areas(ranked[: count + 1], self.images)

    def _climb(self, free: list[int]) -> None:
        """Along the `free` settings. A design that fails counts as the worst scout."""
        shares, tried = self._shares(self._winner), self.tried[self.images]
        most = len(tried) - 1 + (self.points or 0) * len(free) // len(self.ranges)

        def shortfall(moved: np.ndarray) -> float:
            shares[free] = moved
            if (point := self._point(shares)) not in tried and len(tried) >= most:
                raise _Spent
            (found,) = self._areas([point], self.images)
            return -found if found > -np.inf else -self._floor

        steps = {"initial_tr_radius": _FIRST_STEP, "final_tr_radius": _LAST_STEP}
        with suppress(_Spent):
            bounds = [(0, 1)] * len(free)
            minimize(shortfall, shares[free], method="COBYQA", bounds=bounds, options=steps)

    def _try_neighbours(self) -> None:
        """Rounding hides small steps from the optimiser, so whole settings go on by ones."""
        ranges, last = list(self.ranges.values()), None
        while (winner := self._winner) != last:
            near = [
                (*winner[:i], own.rounded(winner[i] + step), *winner[i + 1 :])
                for i, own in enumerate(ranges)
                for step in (-1, 1)
                if own.whole
            ]
            self._areas(near, self.images)
            last = winner

    def _compared(self, winner: tuple[float, ...], confidence: float) -> list[dict[str, Any]]:
        """Each point against the winner, on the same images. Any of the others might have won in
        its place, so each one-sided test has an equal part of the chance of error (Bonferroni)."""
        found = []
        for size, trials in sorted(self.tried.items()):
            best = trials[winner].ratings
            for point, trial in trials.items():
                entry = {"settings": self._design(point), "images": size, "job": trial.job}
                if trial.ratings is None or best is None:
                    found.append(entry | {"failure": (trial.warnings or ["no pair"])[0]})
                    continue
                gap = against(best, trial.ratings, confidence)
                level = (1 - confidence) / max(1, len(trials) - 1)
                told = gap["difference"] > 0 and gap["p"] is not None and gap["p"] / 2 < level
                entry["images"] = int(trial.ratings.present.sum())  # the user's are as they are
                entry |= {"aeroc": trial.area, "below_best": gap["difference"], "se": gap["se"]}
                found.append(entry | {"tied": not told, "warnings": list(trial.warnings)})
        return found

    def _areas(self, points: list[tuple[float, ...]], size: int) -> list[float]:
        tried = self.tried.setdefault(size, {})
        if new := [point for point in dict.fromkeys(points) if point not in tried]:
            trials = self.measure(list(map(self._design, new)), size, False)
            tried.update(zip(new, trials, strict=True))
        return [tried[point].area for point in points]

    @property
    def _winner(self) -> tuple[float, ...]:
        tried = self.tried[self.images]
        return max(tried, key=lambda point: tried[point].area)

    def _design(self, point: tuple[float, ...]) -> Design:
        return dict(zip(self.ranges, point, strict=True))

    def _point(self, shares: np.ndarray) -> tuple[float, ...]:
        return tuple(own.at(share) for own, share in zip(self.ranges.values(), shares, strict=True))

    def _shares(self, point: tuple[float, ...]) -> np.ndarray:
        return np.array([own.share(x) for own, x in zip(self.ranges.values(), point, strict=True)])
