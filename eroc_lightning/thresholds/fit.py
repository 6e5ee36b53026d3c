"""A smooth curve through areas measured along a setting, and where it crosses a level.

Each area becomes a height z, which for an ROC area is d′/√2. A known signal in Gaussian noise
gives a straight line of log z against the log of amplitude, noise or dose, so the curve is a
smoothing spline on those axes: straight where the points allow it, and bent where they do not.

The curve is nearly linear in the heights, so their covariance gives its standard error at every
setting. The interval holds the settings at which it is within t such errors of the level
(Fieller's argument). Nothing is computed outside the settings that were measured.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr, ndtri, stdtr, stdtrit

_STEPS = 32  # of the curve, from one setting to the next
_BENDS = 2.0 * 3.0 ** np.arange(7)  # by how much the slope may wander over the range, tried in turn
_MISFITS = (2.5, 3.2, 4, 4, 4, 4, 4)  # standard errors by which each may miss a point
_DOUBT = 0.5  # between two points, this share of the curve's bend counts as its error
_NEGLIGIBLE = 0.01  # in height
_LAST_CASE = 0.1  # an area within this share of one case of the top may be any higher
_FALSE_TURNS = 0.01
_ANGLES = np.linspace(0, 2 * np.pi, 360, endpoint=False)


@dataclass(frozen=True)
class Scale:
    """Areas from `low` to `top` as heights from 0 up: area = low + (top − low) · (2Φ(z) − 1)."""

    low: float = 0.5
    top: float = 1.0

    def height(self, area: np.ndarray | float) -> np.ndarray:
        return ndtri(np.clip((1 + (area - self.low) / (self.top - self.low)) / 2, 1e-9, 1))

    def area(self, height: np.ndarray) -> np.ndarray:
        return self.low + (self.top - self.low) * (2 * ndtr(height) - 1)

    def slope(self, height: np.ndarray) -> np.ndarray:
        return (self.top - self.low) * math.sqrt(2 / math.pi) * np.exp(-(height**2) / 2)


@dataclass(frozen=True)
class Measured:
    """P values, with their covariances (P, P) over `readers` and over `cases`.

    Each part has its degrees of freedom (P). `count` (P) is the number of independent cases in
    each value's smaller class.
    """

    value: np.ndarray
    readers: np.ndarray
    cases: np.ndarray
    count: np.ndarray
    readers_df: np.ndarray
    cases_df: np.ndarray

    def error(self, weights: np.ndarray) -> np.ndarray:
        """The standard errors of weighted sums (..., P), as in a reader study."""
        return np.sqrt(sum(self._parts(weights)) + 1e-24)

    def df(self, weights: np.ndarray) -> np.ndarray:
        """Satterthwaite's degrees of freedom for those errors."""
        variance, noise = self.error(weights) ** 2, np.zeros(weights.shape[:-1])
        kinds = (self.readers, self.readers_df), (self.cases, self.cases_df)
        for part, (matrix, df) in zip(self._parts(weights), kinds, strict=True):
            own = weights**2 * abs(matrix.diagonal())
            noise += (part / variance) ** 2 * (own @ (1 / df)) / (own.sum(-1) + 1e-300)
        return 1 / noise.clip(min=1e-9)

    def margin(self, weights: np.ndarray, confidence: float) -> np.ndarray:
        """Half the width of those sums' intervals."""
        return stdtrit(self.df(weights), (1 + confidence) / 2) * self.error(weights)

    def _parts(self, weights: np.ndarray) -> list[np.ndarray]:
        return [((weights @ m) * weights).sum(-1).clip(min=0) for m in (self.readers, self.cases)]

    def widened(self, variance: np.ndarray) -> Self:
        """With an independent variance (P) added to each value."""
        return replace(self, cases=self.cases + np.diag(variance))


class Heights:
    """Measured areas as heights. `curves` lists the points of each curve.

    A point at chance shows only that its height is at most about one standard error, and a
    perfect one only that its height is large. `limit` is −1 and +1 for these, and otherwise 0.
    """

    def __init__(self, areas: Measured, scale: Scale, curves: Sequence[np.ndarray]) -> None:
        self.scale, self.count = scale, areas.count
        highest = scale.top - 2 * (scale.top - scale.low) * _LAST_CASE / areas.count
        z = scale.height(np.minimum(areas.value, highest))
        slopes = np.outer(*[scale.slope(z.clip(min=0))] * 2)
        plain = replace(areas, readers=areas.readers / slopes, cases=areas.cases / slopes)
        excess = plain.error(np.eye(len(z))) ** 2 * areas.count / (1 + z**2 / 2)
        usable, self._excess = (areas.value < highest) & (excess > 1e-9), np.ones(len(z))
        for own in (own for own in curves if usable[own].any()):
            self._excess[own] = np.median(excess[own][usable[own]])
        least = np.sqrt(self._excess / areas.count)
        self.limit = np.where(areas.value >= highest, 1, -1 * (z < least))
        self.z = np.where(self.limit < 0, least, z)
        self.measured = plain.widened(abs(self.limit) * self.usual_variance(self.z))
        """With the errors of the points themselves."""
        self.for_curves = plain.widened(abs(self.limit) * self.z**2)
        """A limit says little about the curve beside it, so here it is uncertain by its size."""

    def usual_variance(self, z: np.ndarray, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        """What the binormal model expects. Measured variances would favour lucky points."""
        return self._excess[which] * (1 + z**2 / 2) / self.count[which]


class Curve:
    """The smooth curve through the points `which` (K) of `heights`, at rising `places` (K).

    It is known on a `grid` (G) of places, as `z` (G). `weights` (G, P) say how it follows each
    height, and `doubt` (G) is the standard error of its shape between the points. Two or
    more of the places must differ.
    """

    def __init__(self, heights: Heights, which: np.ndarray, places: np.ndarray) -> None:
        self.heights, self.which, self.places = heights, which, places
        self._own = np.eye(len(heights.z))[which]
        for bend, misfit in zip(_BENDS, _MISFITS, strict=True):
            fitted, follows, active = self._smoothed(bend)
            misses = abs(heights.z[which] - fitted) * active
            errors = heights.measured.error(self._own - follows)
            if (misses <= np.maximum(misfit * errors, _NEGLIGIBLE)).all():
                break
        knots, first = np.unique(places, return_index=True)
        steps = np.arange((len(knots) - 1) * _STEPS + 1) / _STEPS
        self.grid = np.interp(steps, np.arange(len(knots)), knots)
        # This interpolation never overshoots, so it makes no crossing that the points lack.
        nudges = 1e-3 * np.c_[np.zeros(len(knots)), np.eye(len(knots)), -np.eye(len(knots))]
        logs = PchipInterpolator(knots, np.log(fitted[first, None]) + nudges)(self.grid)
        up, down = np.split(logs[:, 1:], 2, 1)
        self.z = np.exp(logs[:, 0])
        self.weights = self.z[:, None] * ((up - down) / 2e-3 / fitted[first]) @ follows[first]
        self.doubt = self.z * self._doubt(knots, first, np.log(fitted[first]), active[first])

    def _doubt(
        self, knots: np.ndarray, first: np.ndarray, logs: np.ndarray, active: np.ndarray
    ) -> np.ndarray:
        """What the points leave unknown of log z between them, which have `logs` (K)."""
        own, chord = self.which[first], np.interp(self.grid, knots, logs)
        # Past a limit, the curve may lie anywhere from the limit to where its trend leads.
        past = np.interp(self.grid, knots, abs(logs - np.log(self.heights.z[own])) * ~active)
        # And it may leave chance anywhere between a point at chance and the next.
        at_chance = np.interp(self.grid, knots, self.heights.limit[own] < 0)
        rise = np.r_[abs(np.diff(logs)).repeat(_STEPS), 0] * at_chance * (1 - at_chance)
        return _DOUBT * np.linalg.norm([np.log(self.z) - chord, past / 2, rise], axis=0)

    def _smoothed(self, bend: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fitted heights (K), their weights (K, P), and which points constrain them (K)."""
        z, limit = self.heights.z[self.which], self.heights.limit[self.which]
        u = (self.places - self.places[0]) / np.ptp(self.places)
        low, high = np.minimum.outer(u, u), np.maximum.outer(u, u)
        # Any straight line, plus a slope that wanders: the prior whose mean is a cubic spline.
        prior = 1e4 * (1 + np.outer(u, u)) + bend**2 * low**2 * (3 * high - low) / 6
        fitted = z
        for _ in range(8):  # Fisher scoring, since it is z and not its log that is near normal
            active = limit * (fitted - z) <= 0
            at = np.where(limit == 0, fitted, z)
            noise = self.heights.usual_variance(at, self.which) / at**2 * np.where(active, 1, 1000)
            smoother = np.linalg.solve(prior + np.diag(noise), prior).T
            fitted = np.exp((smoother @ (np.log(at) + (z / at - 1).clip(max=1))).clip(-9, 4))
        return fitted, (fitted[:, None] * smoother / at) @ self._own, active

    @property
    def rises(self) -> bool:
        return bool(self.z[-1] > self.z[0])

    def moves(self, confidence: float) -> bool:
        """Whether its ends differ by more than chance, on the curve or at the points."""
        weights = np.stack([self.weights[-1] - self.weights[0], self._own[-1] - self._own[0]])
        change = np.array([self.z[-1] - self.z[0], weights[1] @ self.heights.z])
        return bool((abs(change) > self.heights.measured.margin(weights, confidence)).any())

    @cached_property
    def turns(self) -> bool:
        """Whether the points both rise and fall by more than chance."""
        start, end = np.nonzero(np.less.outer(self.places, self.places))
        weights, measured = self._own[end] - self._own[start], self.heights.measured
        rise = weights @ self.heights.z
        chance = stdtr(measured.df(weights), -abs(rise) / measured.error(weights))
        real = rise[(chance < _FALSE_TURNS / len(rise)) & (abs(rise) > 2 * _NEGLIGIBLE)]
        return bool((real > 0).any() and (real < 0).any())

    def levels_off(self, confidence: float) -> bool:
        """Whether the last step towards its best end is surely under half as steep as the rest."""
        order = np.arange(len(self.places))[:: 1 if self.rises else -1]
        away = abs(self.places[order] - self.places[order[-1]])
        first, before, last = order[0], order[away >= 0.1 * away[0]][-1], order[-1]
        if self.places[before] == self.places[first] or self.heights.limit[self.which[last]]:
            return False
        z, span = self.heights.z[self.which], abs(np.diff(self.places[[first, before, last]]))
        margin = self.heights.measured.margin(self._own[last] - self._own[before], confidence)
        steepest = (z[last] - z[before] + margin) / z[before] / span[1]
        return bool(steepest < 0.5 * math.log(z[before] / z[first]) / span[0])


class Crossing:
    """Where a curve meets the height `level`. If that is a measured point's, `point` is its index.

    `places` are all the crossings. A place beyond the curve's ends is ±∞.
    """

    def __init__(self, curve: Curve, level: float, point: int | None = None) -> None:
        self.curve, heights = curve, curve.heights
        of_level = np.arange(len(heights.z)) == point
        self._weights = curve.weights - of_level
        self._error = np.hypot(heights.for_curves.error(self._weights), curve.doubt)
        self._gap = (curve.z - level) / self._error
        for index, place in zip(curve.which, curve.places, strict=True):
            if limit := heights.limit[index]:  # at its own setting, such a point is good evidence
                error = heights.measured.error(
                    (np.arange(len(heights.z)) == index) - 1.0 * of_level
                )
                node, own = np.searchsorted(curve.grid, place), (heights.z[index] - level) / error
                if limit * own > limit * self._gap[node] > 0:
                    self._gap[node] = own
        self.excess = excess = np.log(curve.z / level)
        self.above = excess >= 0
        steps = np.flatnonzero(np.diff(self.above))
        share = excess[steps] / (excess[steps] - excess[steps + 1])
        self.places = curve.grid[steps] + share * np.diff(curve.grid)[steps]

    @property
    def place(self) -> float | None:
        """The crossing; or the middle one, if noise makes an odd number."""
        return float(np.median(self.places)) if len(self.places) % 2 else None

    @property
    def nearest(self) -> float:
        """The crossing, or else the place at which the curve comes nearest to the level."""
        nearest = float(self.curve.grid[abs(self._gap).argmin()])
        return nearest if self.place is None else self.place

    def is_ruled_out(self, confidence: float) -> bool:
        """Whether the curve differs from the level by more than chance all along."""
        return bool(not len(self.places) and abs(self._gap).min() > self.quantile(confidence))

    @cached_property
    def rises(self) -> bool:
        return bool(self.above[-1]) if len(self.places) % 2 else self.curve.rises

    @cached_property
    def contrast(self) -> np.ndarray:
        """The weights (P) of the curve's gap from the level where that is least, over its error.

        They are signed so that an error above zero moves the crossing down.
        """
        nearest = abs(self._gap).argmin()
        return self._weights[nearest] * (1 if self.rises else -1) / self._error[nearest]

    def quantile(self, confidence: float, less: np.ndarray | float = 0.0) -> float:
        """Student's t for its error, or for the difference from another's `contrast`."""
        df = self.curve.heights.for_curves.df(self.contrast - less)
        return float(stdtrit(df, (1 + confidence) / 2))

    def shifted(self, errors: np.ndarray) -> np.ndarray:
        """The places, going out from the crossing, at which the gap is first so many errors."""
        grid, gap = self.curve.grid, self._gap * (1 if self.rises else -1)
        left, right = gap[: (gap >= 0).argmax() if gap.max() >= 0 else len(gap)], gap[::-1]
        right = right[: (right < 0).argmax() if gap.min() < 0 else len(gap)][::-1]
        between = np.zeros(len(gap) - len(left) - len(right))
        rising = np.r_[
            np.minimum.accumulate(left[::-1])[::-1], between, np.maximum.accumulate(right)
        ]
        return np.interp(errors, rising, grid, left=-np.inf, right=np.inf)

    def interval(self, confidence: float) -> tuple[float, float]:
        """Of a crossing that is surely beyond an end, only that end is known."""
        t, grid = self.quantile(confidence), self.curve.grid
        low, high = self.shifted(np.array([-t, t]))
        return float(min(low, grid[-1])), float(max(high, grid[0]))


def correlation(a: Crossing, b: Crossing) -> float:
    """Of the errors in two crossings."""
    measured = a.curve.heights.for_curves
    own = measured.error(np.stack([a.contrast, b.contrast, a.contrast - b.contrast])) ** 2
    return 1.0 if a is b else float(np.clip((own[0] + own[1] - own[2]) / 2, -1, 1))


def joint_places(a: Crossing, b: Crossing, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """The places of `a` and of `b`, around their joint confidence ellipse.

    The extremes over it of a function of both, such as their ratio, are that function's interval.
    """
    t, lag = a.quantile(confidence, less=b.contrast), math.acos(correlation(a, b))
    return a.shifted(t * np.cos(_ANGLES)), b.shifted(t * np.cos(_ANGLES - lag))
