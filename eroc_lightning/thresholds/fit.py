"""A smooth curve through areas measured along a setting, and where it crosses a level.

Each area becomes a height z, which for an ROC area is d′/√2. A known signal in Gaussian noise
gives a straight line of log z against the log of amplitude, noise or dose, so the curve is a
smoothing spline on those axes: straight where the points allow it, and bent where they do not.

The curve is nearly linear in the heights, so their covariance gives its standard error at every
setting. To that we add the error of its shape, for the true curve may bend where no point shows
it. The interval holds the settings at which the curve is within t such errors of the level
(Fieller's argument). Nothing is computed outside the settings that were measured.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from eroc_lightning.analysis.areas import share_correct
from eroc_lightning.analysis.student import satterthwaite

_STEPS = 32  # of the curve, from one setting to the next
_BENDS = 2.0 * 3.0 ** np.arange(7)  # by how much the slope may wander over the range, tried in turn
_MISFITS = (2.5, 3.2, 4, 4, 4, 4, 4)  # standard errors by which each may miss a point
_SEEN_BEND = 0.5  # between two points, this share of the curve's bend counts as its error
# A true curve strays sideways from a power law by about _STRAY over each _STRAY_LENGTH.
# Both are in the log of the setting, and come from the errors on curves that have closed forms.
_STRAY, _STRAY_LENGTH = 1.15, 2.0
_STRAY_OF_AEROC = 1.7  # its floor and its ceiling are unknown, so it bends at both ends
_NEGLIGIBLE = 0.01  # in height
_LAST_CASE = 0.1  # an area within this share of one case of the top may be any higher
_FALSE_TURNS = 0.01
_ANGLES = np.linspace(0, 2 * np.pi, 360, endpoint=False)


class Axis:
    """Settings as places: logarithms if they have one sign, and nearly so if they include zero.

    Zero then stands for a setting `beyond` times smaller than the least of the others.
    """

    def __init__(self, settings: np.ndarray, beyond: float = 4) -> None:
        self.has_ratios = bool(settings.min() >= 0 or settings.max() <= 0)
        self.sign = -1.0 if self.has_ratios and settings.min() < 0 else 1.0
        self.logarithmic = self.has_ratios and bool(settings.all())
        self._unit = abs(settings[settings != 0]).min(initial=np.inf) * 2 / beyond

    def place(self, setting: Any) -> Any:
        if self.logarithmic:
            return np.log(self.sign * setting)
        return np.arcsinh(self.sign * setting / self._unit) if self.has_ratios else setting

    def setting(self, place: Any) -> Any:
        if self.logarithmic:
            return self.sign * np.exp(place)
        return self.sign * self._unit * np.sinh(place).clip(min=0) if self.has_ratios else place

    def limits(self, places: Sequence[float]) -> list[float | None]:
        """The interval of settings, with None for an open side."""
        limits = [float(self.setting(p)) if math.isfinite(p) else None for p in places]
        return limits[:: int(self.sign)]


@dataclass(frozen=True)
class Scale:
    """Areas from `low` to `top` as heights from 0 up: area = low + (top − low) · (2Φ(z) − 1)."""

    low: float = 0.5
    top: float = 1.0

    @property
    def is_roc(self) -> bool:
        """Whether `low` is chance, so that a height is d′/√2."""
        return self.low > 0

    def height(self, area: np.ndarray | float) -> np.ndarray:
        return ndtri(np.clip((1 + (area - self.low) / (self.top - self.low)) / 2, 1e-9, 1))

    def area(self, height: np.ndarray) -> np.ndarray:
        return self.low + (self.top - self.low) * (2 * ndtr(height) - 1)

    def slope(self, height: np.ndarray) -> np.ndarray:
        return (self.top - self.low) * math.sqrt(2 / math.pi) * np.exp(-(height**2) / 2)


class ShareScale(Scale):
    """Shares of right answers among three or more alternatives, as the heights d′/√2."""

    def __init__(self, alternatives: int) -> None:
        super().__init__(low=1 / alternatives)
        self._heights = np.linspace(-3, 7, 1001)
        self._shares = np.array([share_correct(z * 2**0.5, alternatives) for z in self._heights])

    def height(self, area: np.ndarray | float) -> Any:
        return np.interp(area, self._shares, self._heights)

    def area(self, height: np.ndarray) -> np.ndarray:
        return np.interp(height, self._heights, self._shares, right=1)

    def slope(self, height: np.ndarray) -> np.ndarray:
        return np.interp(height, self._heights, np.gradient(self._shares, self._heights))


@dataclass(frozen=True)
class Measured:
    """P values, with their covariances (P, P) over `readers` and over `cases`.

    Each part has its degrees of freedom (P). `count` (P) is the number of independent cases in
    each value's smaller class. If the covariances are only `guessed`, no interval may be given.
    """

    value: np.ndarray
    readers: np.ndarray
    cases: np.ndarray
    count: np.ndarray
    readers_df: np.ndarray
    cases_df: np.ndarray
    guessed: bool = False

    def error(self, weights: np.ndarray) -> np.ndarray:
        """The standard errors of weighted sums (..., P), as in a reader study."""
        return np.sqrt(sum(self._parts(weights)) + 1e-24)

    def df(self, weights: np.ndarray) -> np.ndarray:
        """The degrees of freedom of those errors."""
        dfs = []
        for matrix, df in ((self.readers, self.readers_df), (self.cases, self.cases_df)):
            own = weights**2 * abs(matrix.diagonal()) + 1e-200
            dfs.append(own.sum(-1) / (own @ (1 / df) + 1e-300))
        return satterthwaite(self._parts(weights), dfs).clip(max=1e9)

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
    """The smooth curve through the points `which` (K) of `heights`, at their `settings` (K).

    These are in the order of their `places` on the `axis`, and two or more must differ. The curve
    is known on a `grid` (G) of places, as `z` (G). `weights` (G, P) say how it follows each
    height, and `shape_error` (G) is the standard error that it would have were the points exact.
    """

    def __init__(self, heights: Heights, which: np.ndarray, settings: np.ndarray) -> None:
        # At chance, a setting of zero is the end of a power law. Otherwise it is one more setting.
        self.axis = Axis(settings, 32 if heights.limit[which[settings == 0]].any() else 4)
        self.heights, self.which, self.places = heights, which, self.axis.place(settings)
        self._own = np.eye(len(heights.z))[which]
        for bend, misfit in zip(_BENDS, _MISFITS, strict=True):
            fitted, follows, active = self._smoothed(bend)
            misses = abs(heights.z[which] - fitted) * active
            errors = heights.measured.error(self._own - follows)
            if (misses <= np.maximum(misfit * errors, _NEGLIGIBLE)).all():
                break
        knots, first = np.unique(self.places, return_index=True)
        steps = np.arange((len(knots) - 1) * _STEPS + 1) / _STEPS
        self.grid = np.interp(steps, np.arange(len(knots)), knots)
        # This interpolation never overshoots, so it makes no crossing that the points lack.
        nudges = 1e-3 * np.c_[np.zeros(len(knots)), np.eye(len(knots)), -np.eye(len(knots))]
        logs = PchipInterpolator(knots, np.log(fitted[first, None]) + nudges)(self.grid)
        up, down = np.split(logs[:, 1:], 2, 1)
        self.z = np.exp(logs[:, 0])
        self.weights = self.z[:, None] * ((up - down) / 2e-3 / fitted[first]) @ follows[first]
        seen = self._seen_bend(knots, first, np.log(fitted[first]), active[first])
        self.shape_error = self.z * np.hypot(seen, self._unseen_bend(knots, np.log(fitted[first])))

    def _seen_bend(
        self, knots: np.ndarray, first: np.ndarray, logs: np.ndarray, active: np.ndarray
    ) -> np.ndarray:
        """The error of log z (G) where the points, which have `logs`, show a bend or a limit."""
        own, chord = self.which[first], np.interp(self.grid, knots, logs)
        # Past a limit, the curve may lie anywhere from the limit to where its trend leads.
        past = np.interp(self.grid, knots, abs(logs - np.log(self.heights.z[own])) * ~active)
        # And it may leave chance anywhere between a point at chance and the next.
        at_chance = np.interp(self.grid, knots, self.heights.limit[own] < 0)
        rise = np.r_[abs(np.diff(logs)).repeat(_STEPS), 0] * at_chance * (1 - at_chance)
        return _SEEN_BEND * np.linalg.norm([np.log(self.z) - chord, past / 2, rise], axis=0)

    def _unseen_bend(self, knots: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """The error of log z (G) from bends that the points miss, however straight they lie.

        Let the true curve stray by a Gaussian process g, whose correlation is k. The fit follows
        it as w'g(points), so it misses g(x) with the variance w'Kw − 2w'k(x) + 1. That vanishes at
        a precise point, and is tiny between close ones.
        """
        # A steep curve bends sooner. Settings with both signs have no scale but that steepness.
        steepness = np.ptp(logs) / np.ptp(knots)
        stretch = max(steepness, 1 if self.axis.has_ratios else 1e-12)

        def alike(places: np.ndarray) -> np.ndarray:
            apart = np.subtract.outer(places, self.places) * stretch / _STRAY_LENGTH
            return np.exp(-(apart**2) / 2)

        w = self.weights[:, self.which] * self.z[np.searchsorted(self.grid, self.places)]
        w /= w.sum(1, keepdims=True)
        variance = ((w @ alike(self.places) - 2 * alike(self.grid)) * w).sum(1) + 1
        slopes = abs(np.diff(logs) / np.diff(knots)) / stretch
        stray = _STRAY if self.heights.scale.is_roc else _STRAY_OF_AEROC
        return stray * np.r_[slopes.repeat(_STEPS), slopes[-1]] * np.sqrt(variance.clip(min=0))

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

    `places` are all the crossings. A place beyond the curve's ends is ±∞. Where no crossing shows
    the curve's direction, `rises` can give it.
    """

    def __init__(
        self, curve: Curve, level: float, point: int | None = None, rises: bool | None = None
    ) -> None:
        self.curve, heights = curve, curve.heights

        def unit(index: int | None) -> np.ndarray:
            return (np.arange(len(heights.z)) == index).astype(float)

        self._weights = curve.weights - unit(point)
        self._error = np.hypot(heights.for_curves.error(self._weights), curve.shape_error)
        self._gap = (curve.z - level) / self._error
        for index, place in zip(curve.which, curve.places, strict=True):
            if limit := heights.limit[index]:  # at its own setting, such a point is good evidence
                error = heights.measured.error(unit(index) - unit(point))
                node, own = np.searchsorted(curve.grid, place), (heights.z[index] - level) / error
                if limit * own > limit * self._gap[node] > 0:
                    self._gap[node] = own
        self.excess = excess = np.log(curve.z / level)
        self.above = excess >= 0
        steps = np.flatnonzero(np.diff(self.above))
        share = excess[steps] / (excess[steps] - excess[steps + 1])
        self.places = curve.grid[steps] + share * np.diff(curve.grid)[steps]
        if len(self.places) % 2:
            rises = bool(self.above[-1])
        self.rises = curve.rises if rises is None else rises

    @property
    def place(self) -> float | None:
        """The crossing; or the middle one, if noise makes an odd number."""
        return float(np.median(self.places)) if len(self.places) % 2 else None

    @property
    def nearest(self) -> float:
        """The crossing, or else the place at which the curve comes nearest to the level."""
        nearest = float(self.curve.grid[abs(self._gap).argmin()])
        return nearest if self.place is None else self.place

    @property
    def is_unseen(self) -> bool:
        """Whether the curve's shape makes most of the variance there, and the points little."""
        return bool(self.curve.heights.for_curves.error(self.contrast) < 0.5)

    def is_ruled_out(self, confidence: float) -> bool:
        """Whether the curve differs from the level by more than chance all along."""
        return bool(not len(self.places) and abs(self._gap).min() > self.quantile(confidence))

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
