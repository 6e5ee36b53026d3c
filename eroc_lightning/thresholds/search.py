"""Chooses where to measure next, and on how many images, to find a threshold.

Small scouting points at the range's ends and between them locate the crossing. Larger ones then
go to either end of its interval in turn, until that is narrow enough. Each point has new images,
so none is wasted as the points grow.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eroc_lightning.errors import SettingError, is_number, require_count, require_positive
from eroc_lightning.thresholds.estimate import Threshold, find, thresholds_of
from eroc_lightning.thresholds.fit import Axis, Crossing
from eroc_lightning.thresholds.points import Point, Question, measure

SEEDS = 1000
"""Point k of a search under the seed s has the seed SEEDS · s + k."""
_NEAR = 0.25  # a large point is put where the height is within about this share of the level
_FEWEST_SCOUTS, _MOST_SCOUTS, _MOST_POINTS = 5, 8, 16


class Range:
    """The values between two `ends` that a search may give a setting, which may be `whole`."""

    def __init__(self, ends: Any, whole: bool = False, name: str = "range") -> None:
        pair = ends if isinstance(ends, list | tuple) else ()
        if len(pair) != 2 or not all(map(is_number, pair)) or pair[0] >= pair[1]:
            raise SettingError(name, f"is {ends!r}; give [low,high], as in [0.5,50]")
        if whole and math.ceil(pair[0]) < math.floor(pair[1]):
            pair = math.ceil(pair[0]), math.floor(pair[1])
        self.ends, self.whole, self.axis = tuple(pair), whole, Axis(np.array(ends, float))
        self._low, self._high = self.axis.place(np.array(ends, float))

    def at(self, share: float) -> float:
        """The value this far along the range, whose scale is logarithmic if it has one sign."""
        return self.rounded(self.axis.setting(self._low + share * (self._high - self._low)))

    def share(self, setting: float) -> float:
        return float((self.axis.place(setting) - self._low) / (self._high - self._low))

    def rounded(self, setting: float) -> float:
        """To four digits of the range, or of the setting, so that a job's command is legible."""
        low, high = self.ends
        size = min(abs(setting), high - low) or high - low
        digits = None if self.whole else 3 - math.floor(math.log10(size))
        return min(max(round(float(setting), digits), low), high)


@dataclass(frozen=True)
class Search:
    """For the threshold within `range`, until its interval is within ±`precision` of it.

    `images` is the most that one curve may use, counting one class. If `whole`, the setting takes
    only whole numbers.
    """

    question: Question
    range: Sequence[float]
    precision: float = 0.05
    images: int = 4000
    whole: bool = False

    def __post_init__(self) -> None:
        Range(self.range)
        if self.question.level is None:
            raise SettingError("level", "is not set, and a search needs one")
        require_positive(precision=self.precision)
        if self.precision >= 1:
            raise SettingError("precision", f"is {self.precision}; give a share, such as 0.05")
        require_count(128, images=self.images)

    def next(self, points: Sequence[Point]) -> tuple[float, int] | None:
        """The setting and test size of one curve's next point, or None if the search is over."""
        values, scout = Range(self.range, self.whole), max(16, min(self.images // 64, 128))
        spent = sum(point.test_size for point in points)
        if len(points) < 2:
            return self.range[len(points)], scout
        if len(points) == 2:
            return values.at(0.5), scout
        if spent + scout > self.images or len(points) == _MOST_POINTS:
            return None
        found = _threshold(trusted(points, self.question), self.question)
        assert found.crossing
        crossing, axis = found.crossing, found.crossing.curve.axis
        places = np.unique(crossing.curve.places)
        nearest, width, aimless = crossing.nearest, np.ptp(places), not len(crossing.places)
        far = abs(places - nearest).min() > width / 16 or found.series.shape == "not monotone"
        if len(points) < (_MOST_SCOUTS if far else _FEWEST_SCOUTS):
            gap = np.diff(places).argmax() if aimless else np.searchsorted(places[1:-1], nearest)
            low, high = places[gap : gap + 2]
            reach = 0 if aimless else (high - low) / 4
            place = np.clip(nearest, (low + high) / 2 - reach, (low + high) / 2 + reach)
            return values.rounded(axis.setting(place)), scout
        short = spread(found.value, found.ci) / self.precision
        hopeless = crossing.is_ruled_out(self.question.confidence)
        if short <= 1 or hopeless or found.status == "not monotone":
            return None
        place = nearest if aimless else self._flank(crossing, points)
        size = spent * np.clip(1.1 * short**2 - 1, 0.25, 1)
        return values.rounded(axis.setting(place)), min(max(int(size), scout), self.images - spent)

    def _flank(self, crossing: Crossing, points: Sequence[Point]) -> float:
        """The end of the interval on the side that has had fewer images."""
        curve, middle = crossing.curve, crossing.nearest
        near = np.r_[middle, curve.grid[abs(crossing.excess) < _NEAR]]
        low, high = np.clip(crossing.interval(self.question.confidence), near.min(), near.max())
        lean = sum(p.test_size * np.sign(curve.axis.place(p.at) - middle) for p in points)
        return float((low if lean > 0 else high) - middle) * 0.8 + middle


def spread(value: float | None, ci: Sequence[Any]) -> float:
    """How far a threshold's interval reaches from it, as a share of it."""
    if not value or None in ci:
        return math.inf
    return max(abs(limit / value - 1) for limit in ci)


def _threshold(points: Sequence[Point], question: Question) -> Threshold:
    alone = replace(question, reference=None)
    return thresholds_of(points, alone, *measure(points, alone))[0]


def trusted(points: Sequence[Point], question: Question) -> list[Point]:
    """One curve's points, less any scouts that failed a check and that the answer does not need."""
    scout = min(point.test_size for point in points)
    kept = [point for point in points if not point.warnings or point.test_size > scout]
    if len(kept) == len(points) or len({point.at for point in kept}) < 3:
        return list(points)
    found = _threshold(kept, question)
    return kept if spread(found.value, found.ci) < math.inf else list(points)


def conclude(
    points: Sequence[Point], question: Question, precision: float | None = None
) -> dict[str, Any]:
    """What threshold.json holds after a search. `precision` is the one that it was asked for."""
    curves: dict[tuple[str, ...], list[Point]] = {}
    for point in (point for point in points if point.ratings):
        curves.setdefault(tuple(point.labels.values()), []).append(point)
    kept = [point for own in curves.values() for point in trusted(own, question)]
    results = find(kept + [point for point in points if not point.ratings], question)
    for entry, own in zip(results["thresholds"], curves.values(), strict=True):
        entry["images"] = sum(point.test_size for point in own)
        if left := [f"{p.at:g}" for p in own if not any(p is other for other in kept)]:
            results["notes"].append(
                f"{entry['name']}: the small scouting points at {question.along}={', '.join(left)} "
                "failed their checks. The others enclose the threshold, so those were left out."
            )
        if precision and entry["value"] and spread(entry["value"], entry["ci"]) > precision:
            results["notes"].append(
                f"{entry['name']}: the search ended after {entry['images']} images of each class, "
                f"short of ±{100 * precision:g}%. Raise threshold.images for a narrower interval."
            )
    return results
