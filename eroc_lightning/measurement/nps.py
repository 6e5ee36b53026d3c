"""The noise power spectrum (NPS) behind a table or an array. No torch.

A measured NPS is the mean periodogram of small regions. It differs from the spectrum in three
ways: it is noisy, removing each region's trend empties its lowest frequencies, and the regions'
edges leak power into its valleys. For each way of measuring that the user has not ruled out, we
fit the smooth spectrum that would give these values. Each that fits is a `Reading`, and the caller
works its figure out under them all.

Frequencies are in cycles a pixel, in the order of an array's axes: ([z,] y, x).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from eroc_lightning.errors import SettingError, require_choice, require_count
from eroc_lightning.measurement.centring import mirrored, uncentred
from eroc_lightning.measurement.periodogram import (
    TRENDS,
    Periodogram,
    Protocol,
    along,
    ladder,
    ring_response,
)
from eroc_lightning.measurement.radial import RadialCurve
from eroc_lightning.measurement.smooth import Curve, Fit, Problem

Spectrum = Callable[[Sequence[np.ndarray]], np.ndarray]
"""Gives the power at the frequencies along each axis, which broadcast together."""
_AGREE = 0.03  # figures agree if they differ by less than this share
_NOISELESS = 3e-3  # one value's relative error after averaging 10⁵ regions
_RULED_OUT = 14.0  # the excess of χ² that rules a reading out
_SURPRISE = 6.0  # what χ² pays for padding that nobody stated, or for a wrong value at zero
_SIDES = (128, 96, 64, 48, 32, 24, 16)  # where the search for the side of padded regions starts
_KNOTS = 0.5**0.5 * np.linspace(0, 1, 48) ** 1.8


@dataclass(frozen=True)
class Stated:
    """What the user says of a measurement, as in `CorrelatedNoise`. None is unknown."""

    region: int | None = None
    trend: int | None = None
    padding: int | None = None
    centred: bool | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        require_choice((None, True, False), centred=self.centred)
        for name, value in vars(self).items():
            if value is None or name == "centred":
                continue
            is_side = name == "padding" or (name == "region" and value != 0)
            require_count(8 if is_side else 0, **{name: value})
            if is_side and value > 4096:
                raise SettingError(name, f"is {value}; the limit is 4096 pixels")
            if self.region == 0 and name != "region":
                raise SettingError(name, "is for a measured spectrum, and this one is exact")
        require_choice(tuple(range(len(TRENDS))), trend=self.trend or 0)
        if self.padding and self.padding < (self.region or 0):
            raise SettingError("padding", "is less than the region; give the side after padding")

    def over(self, header: dict[str, int]) -> "Stated":
        """These settings, with what they leave open taken from a file's `header`. A header that
        no measurement could have is about something else, as in "Phantom 3, region = 2"."""
        header = {name: n for name, n in header.items() if (name, n) != ("padding", 0)}
        try:
            Stated(**header)  # type: ignore[arg-type]
        except SettingError:
            return self
        given = {name: value for name, value in vars(self).items() if value is not None}
        overruled = self != Stated() and 0 in (self.region, header.get("region"))
        return self if overruled else Stated(**{**header, **given})


class Reading(NamedTuple):
    """A `spectrum`, and the `protocol` that would give the data from it. None is exact."""

    spectrum: Spectrum
    protocol: Protocol | None

    def __str__(self) -> str:
        if self.protocol is None:
            return "exact"
        sides, trend, *_ = self.protocol
        if lost := self.protocol.lost:
            return f"smoothed, and continued to zero frequency from {lost:.2g} cycles a pixel"
        if trend is None:
            return "smoothed, with its value at zero frequency taken from the rest"
        size = " × ".join(map(str, sides))
        return f"measured on regions of {size} pixels, each less its {TRENDS[trend]}"


class Doubt(NamedTuple):
    """A `figure`, its range over the readings, the `settings` that decide it, and `advice`."""

    figure: float
    low: float
    high: float
    settings: list[str]
    advice: str


def read(
    given: RadialCurve | np.ndarray, stated: Stated, prefix: str
) -> tuple[list[Reading], list[str]]:
    """The readings that the data allow, the likeliest first; and notes on that one.

    `given` is a table in cycles a pixel, or a 2-D or 3-D array, centred or not. In the notes, the
    names of settings start with `prefix`.
    """
    if isinstance(given, RadialCurve):
        data: _Table | _Array = _Table(given, stated)
        notes: list[str] = []
    else:
        power, notes = uncentred(np.asarray(given, float), stated.centred, f"{prefix}centred")
        data = _Array(power, stated)
    found = _readings(data, stated)
    if protocol := found[0].protocol:
        note = f"The noise spectrum was read as {found[0]}."
        if protocol.trend is not None:
            note += " It was corrected for that, most of all near zero frequency."
        if protocol.trend is not None and protocol.sides[-1] < 48:
            note += " Regions so small say little of those frequencies: a wide signal's d′ may be"
            note += " off by a tenth or more."
        if None in (stated.region, stated.trend):
            note += f" {_how_to_state(prefix)}"
        notes.append(note)
    elif len(found) > 1:  # which only the value at zero brings about
        notes.append(
            "The noise spectrum's value at zero frequency is at odds with the rest, and was used "
            "as it is. It can decide the result of an observer that does not prewhiten; check it."
        )
    return found, notes


def doubt(
    readings: Sequence[Reading], figures: Sequence[float], stated: Stated, prefix: str
) -> Doubt | None:
    """None if the `figures`, one for each reading, agree with the first."""
    low, high = min(figures), max(figures)
    if max(high - figures[0], figures[0] - low) <= _AGREE * figures[0]:
        return None
    settings = [prefix + name for name in ("region", "trend") if getattr(stated, name) is None]
    if stated.region == 0:
        settings = []
        advice = "Its value at zero frequency decides that, and is at odds with the rest; check it."
    elif settings:
        advice = _how_to_state(prefix)
    else:
        advice = "Its lowest frequencies decide that; measure it on more regions, or larger ones."
    ends = [str(readings[list(figures).index(end)]) for end in (low, high)]
    if ends[0] != ends[1]:
        advice = f"The low end reads it as {ends[0]}, and the high end as {ends[1]}. {advice}"
    # The margin allows for each fit's own error.
    return Doubt(figures[0], low * (1 - _AGREE), high * (1 + _AGREE), settings, advice)


def of_periodogram(power: np.ndarray, protocol: Protocol, error: float) -> list[Reading]:
    """The readings of our own measurement, in the order of `fft2`, whose values have that error."""
    data = _Array(power, Stated())
    data.error = error
    return _allowed(_candidates(data, protocol))


def _how_to_state(prefix: str) -> str:
    return (
        f"To state how it was made, set {prefix}region (its regions' side in pixels, or 0 if it is "
        f"exact) and {prefix}trend."
    )


class _Candidate(NamedTuple):
    cost: float
    fit: Fit
    reading: Reading


def _readings(data: "_Table | _Array", stated: Stated) -> list[Reading]:
    """The one rule. A measurement shows itself by its noise, or by what it lost near zero."""
    candidates, exact = [], []
    measured = stated.region != 0 and stated != Stated()
    if isinstance(data, _Table) and len(data.f) < (2 if measured else 8):  # too few rows to fit
        exact, (expected, smoothed) = [Reading(data.exact(None), None)], data.continued()
        return _by_zero(data, stated, expected, exact, smoothed)
    if not measured:
        candidates = _candidates(data, Protocol(data.shape))
        _, fit, smoothed = min(candidates, key=lambda own: own.cost)
        noiseless = data.error < _NOISELESS
        if noiseless or stated.region == 0:
            exact = [Reading(data.exact(fit.curve), None)]
        if stated.region == 0 or (noiseless and (data.zero > 0.1 * data.first or fit.misfit < 1)):
            return _by_zero(data, stated, data.at_zero(fit.curve), exact, smoothed)
        # Other ways of removing a trend also empty the first few rows, but none fills them.
        lost = _candidates(data, Protocol(data.shape, lost=3.5 / data.shape[-1]))
        candidates += [own for own in lost if data.first < 1.1 * data.at_first(own.fit.curve)]
    return _allowed(candidates + _measured(data, stated)) + exact


def _by_zero(
    data: "_Table | _Array", stated: Stated, expected: float, exact: list[Reading], other: Reading
) -> list[Reading]:
    """The `exact` reading, and the `other` too if the value at zero is not the `expected` one."""
    if abs(data.zero - expected) <= 0.1 * data.first:
        return exact
    emptied = stated.region is None and data.zero < expected / 2
    return [other, *exact] if emptied else [*exact, other]


def _measured(data: "_Table | _Array", stated: Stated) -> list[_Candidate]:
    """Tries each trend on each likely side. Then it tries the sides next to the best, while the
    data leave them open and they fit better."""
    trends = range(len(TRENDS)) if stated.trend is None else [stated.trend]
    untried = [Protocol(sides, trend, data.by_slice) for sides in data.sides for trend in trends]
    tried: dict[Protocol, list[_Candidate]] = {}
    while untried:
        tried |= {protocol: _candidates(data, protocol) for protocol in untried}
        best = min(tried, key=lambda protocol: min(own.cost for own in tried[protocol]))
        near = [round(best.sides[-1] * factor) for factor in (0.94, 1.06)]
        protocols = [best._replace(sides=(*best.sides[:-2], n, n)) for n in near if n in data.open]
        untried = [protocol for protocol in protocols if protocol not in tried]
    return [candidate for own in tried.values() for candidate in own]


def _candidates(data: "_Table | _Array", protocol: Protocol) -> list[_Candidate]:
    """A fit with no ramp, one with CT's, and in a volume one with a ramp along all three axes."""
    problem, spectrum = data.problem(protocol)
    found = []
    for ramp in (0, *range(2, len(data.shape) + 1)):
        fit = Fit(problem, ramp)
        expected = data.at_zero(fit.curve) if protocol == Protocol(data.shape) else 0
        stray = data.has_zero and abs(data.zero - expected) > 0.2 * data.first
        padded = protocol.trend is not None and protocol.sides != data.sides[0]
        reading = Reading(spectrum(fit), protocol)
        found.append(_Candidate(fit.cost + _SURPRISE * (int(stray) + padded), fit, reading))
    return found


def _allowed(candidates: list[_Candidate]) -> list[Reading]:
    """The best first, and those that it does not rule out. A poor best rules out less."""
    best, *_ = ranked = sorted(candidates, key=lambda own: own.cost)
    limit = best.cost + _RULED_OUT * max(1.0, float(best.fit.misfit))
    return [own.reading for own in ranked if own.cost <= limit]


class _Table:
    """Values against radial frequency. Measured ones are means over rings of a square array.

    Like an `_Array`, it has that array's `shape`, and the relative `error` of one of its values.
    `sides` are the likely sides of the regions, the likeliest first, and those in `open` are
    possible too. `zero` is the value at zero frequency, and `first` the next.
    """

    by_slice = False

    def __init__(self, table: RadialCurve, stated: Stated) -> None:
        self.table, step = table, math.ceil((table.frequency < 0.7).sum() / 400) or 1
        self.rows, values = table.frequency[::step], table.values[::step]
        self.has_zero = self.rows[0] < 0.75 * (self.rows[1] - self.rows[0])
        _require_noise(table.values[table.frequency > 0])
        self.used = np.flatnonzero(self.rows < 0.7)[int(self.has_zero) :]
        self.f, self.values = self.rows[self.used], values[self.used]
        self.zero = max(values[0], 0) if self.has_zero else float(table(np.zeros(1))[0])
        self.first = values[int(self.has_zero)]
        n = stated.padding or max(
            min(round(1 / table.spacing(0.5) / step), 4096), stated.region or 8, 8
        )
        self.shape, self.open = (n, n), range(n if stated.region else max(16, n // 16), n)
        padded = [side for side in dict.fromkeys([n // 2, *_SIDES]) if side in self.open]
        self.sides = [(side, side) for side in (stated.region or n, *padded)]
        # Padding hides the noise from neighbouring rows, but not from rows further apart, and it
        # never leaves a table as smooth as a formula does.
        self.error = min(self._error(n // max(1, n // 24)), 20 * self._error(n))

    def _error(self, side: int) -> float:
        """The relative error of one value of the array, judged from rows that share none."""
        stride = max(1, round(self.shape[0] / side))
        return _roughness(self.values[::stride], _ring_size(self.f[::stride], side) ** 0.5)

    def at_zero(self, curve: Curve) -> float:
        return curve([self.rows[:1] if self.has_zero else np.zeros(1)]).item()

    def at_first(self, curve: Curve) -> float:
        return curve([self.f[:1]]).item()

    def continued(self) -> tuple[float, Reading]:
        """The value at zero, held between the next row and the line through the next two; and the
        table with that value."""
        rows, values = self.table.frequency, self.table.values.copy()
        if not self.has_zero or len(self.values) < 2:
            return self.zero, Reading(self.exact(None), None)
        values[0] = np.median([self.zero, self.first, max(2 * self.first - self.values[1], 0)])
        return values[0], Reading(partial(_radial, RadialCurve(rows, values)), Protocol(self.shape))

    def exact(self, _: Curve | None) -> Spectrum:
        return partial(_radial, self.table)

    def problem(self, protocol: Protocol) -> tuple[Problem, Callable[[Fit], Spectrum]]:
        """The rows under this protocol, and the spectrum that a fit to them gives."""
        f, n, side, end = self.f, self.shape[0], protocol.sides[0], self.rows[-1]
        if protocol.trend is None:
            knots, response = f, np.eye(len(f))
        else:
            rows = tuple(self.rows[: self.used[-1] + 2])
            knots, response = _KNOTS, ring_response(protocol, n, rows, tuple(_KNOTS))[:, self.used]
        noise = self._error(side) / _ring_size(f, side) ** 0.5
        kept = response.sum(0) * (f > protocol.lost)
        # Rows closer than one over the regions' side share their errors.
        covariance = np.outer(noise, noise) * np.sinc(side * (f[:, None] - f)) ** 2
        slack = _slack(f, kept) ** 2 * np.maximum(1, np.maximum(n / 64, f * n / 8))
        root = np.linalg.cholesky(covariance + np.diag(slack))
        inverse = np.linalg.inv(root)

        def spectrum(fit: Fit) -> Spectrum:
            at = np.union1d(min(end, 0.71) * np.linspace(0, 1, 400) ** 2, f)
            detail = np.interp(at, f, _beyond_noise(fit.misses, noise, kept))
            return partial(_radial, RadialCurve(at, fit.curve([at]) * np.exp(detail)))

        return Problem(
            self.values * np.exp(noise**2 / 2),  # so that their logs are unbiased
            [knots.clip(max=end)],
            lambda spectra: spectra @ response,
            lambda spectra: spectra @ response,
            lambda errors: errors @ inverse.T,
            2 * np.log(root.diagonal()).sum(),
        ), spectrum


class _Array:
    """Values on the grid of a Fourier transform, in its order: ([D,] H, W)."""

    has_zero = True

    def __init__(self, power: np.ndarray, stated: Stated) -> None:
        # A ramp filter, or each slice's mean, empties zero frequency in every plane of a volume.
        power[..., 0, 0] = np.fmax(power[..., 0, 0], 0)
        uneven, varying = (np.abs(power - other).sum() for other in (mirrored(power), power.mean()))
        if uneven > (0.25 * power.sum() if power.ndim == 2 else 0.1 * varying + 1e-6 * power.sum()):
            raise SettingError(
                "spectrum",
                "is not symmetric about its centre; centre it on every axis (fftshift). In a "
                "volume, a 3-D array is a spectrum and not repeated scans",
            )
        planes = power.reshape(-1, *power.shape[-2:])
        _require_noise(planes.reshape(len(planes), -1)[:, 1:])
        if stated.padding not in (None, max(power.shape[-2:])):
            raise SettingError("padding", f"is {stated.padding}, but the array is {power.shape}")
        self.power, self.shape = (power + mirrored(power)) / 2, power.shape
        self.zero, self.first = planes[0, 0, 0], min(planes[0, 0, 1], planes[0, 1, 0])
        self.by_slice = power.ndim == 3 and power[:, 0, 0].sum() < 0.01 * power[:, 0, 1].sum()
        *depth, rows, columns = sides = self._unpadded()
        self.sides = [(*depth, stated.region, stated.region) if stated.region else sides]
        unknown = not stated.region and sides[-2:] == self.shape[-2:] and rows == columns
        self.open = range(max(16, rows // 2) if unknown else rows, rows)
        if (side := rows * 3 // 4) in self.open:
            self.sides.append((*depth, side, side))
        self.strides = [
            max(1, round(n / side)) for n, side in zip(self.shape, self.sides[0], strict=True)
        ]
        apart = self.power[tuple(slice(None, None, stride) for stride in self.strides)]
        self.error = _roughness(np.fft.fftshift(apart), 1.0)

    def _unpadded(self) -> tuple[int, ...]:
        """The regions' sides. No two of their pixels are a side apart, so if they were padded to
        twice that or more, the covariance ends there abruptly."""
        lags, sides = np.fft.ifftn(self.power).real ** 2, []
        for axis, n in enumerate(self.shape):
            size = np.sqrt(np.moveaxis(lags, axis, 0).reshape(n, -1).mean(1))[: n // 2 + 1]
            beyond = np.maximum.accumulate(size[::-1])[::-1] + 1e-7 * size[0]
            ends = np.flatnonzero(beyond[1:] < 0.1 * size[:-1]) + 1
            sides.append(int(max(ends[ends >= 16], default=n)))
        return tuple(sides)

    def at_zero(self, curve: Curve) -> float:
        return curve([np.zeros(1)] * len(self.shape)).item()

    def at_first(self, curve: Curve) -> float:
        return curve([*[np.zeros(1)] * (len(self.shape) - 1), np.ones(1) / self.shape[-1]]).item()

    def exact(self, curve: Curve) -> Spectrum:
        """Through every value. Between them it bends as the curve does, and so keeps the narrow
        valleys that meet at zero frequency."""
        bins = [np.fft.fftfreq(n) for n in self.shape]
        smooth, added = curve(np.ix_(*bins)), np.zeros(self.shape)
        ratio = self.power / smooth
        ratio[..., 0, 0] = 1  # a ramp is 0 there, so no factor would do
        added[..., 0, 0] = (self.power - smooth)[..., 0, 0]
        axes = [np.fft.fftshift(axis) for axis in bins]
        return partial(_detailed, curve, axes, np.fft.fftshift(ratio), np.fft.fftshift(added))

    def problem(self, protocol: Protocol) -> tuple[Problem, Callable[[Fit], Spectrum]]:
        """Means over bands of neighbouring values, and the spectrum that a fit to them gives."""
        bins = [np.fft.fftfreq(n) for n in self.shape]
        growth = 0.15 if len(bins) == 2 else 0.3
        bands = [_bands(n, step, growth) for n, step in zip(self.shape, self.strides, strict=True)]
        centres = [band @ k for band, k in zip(bands, bins, strict=True)]
        periodogram, f = Periodogram(protocol, bins, bands, growth), np.ix_(*centres)
        shares = [(band > 0).sum(1) / step for band, step in zip(bands, self.strides, strict=True)]
        count: np.ndarray = reduce(np.multiply.outer, shares)  # of independent values in each band
        noise = self.error / np.sqrt(count.clip(min=1))
        used = np.broadcast_to(np.hypot(*f[-2:]) > 1e-9, noise.shape)
        kept = periodogram(np.ones((1, *map(len, periodogram.nodes))))[0]
        radius: np.ndarray = reduce(np.hypot, f)
        kept *= used & (radius > protocol.lost)
        # A value and its mirror image are one, so each counts half.
        error = np.sqrt(2 * (noise**2 + 4 * _slack(radius, kept) ** 2))[used]

        def spectrum(fit: Fit) -> Spectrum:
            misses = np.zeros(noise.shape)
            misses[used] = fit.misses
            return partial(
                _detailed, fit.curve, centres, np.exp(_beyond_noise(misses, noise, kept)), 0 * kept
            )

        return Problem(
            (along(self.power[None], bands)[0] * np.exp(noise**2 / 2))[used],
            np.ix_(*periodogram.nodes),
            lambda spectra: periodogram(spectra)[:, used],
            lambda spectra: along(spectra, periodogram.leak)[:, used],
            lambda errors: errors / error,
            np.log(error).sum(),
        ), spectrum


def _require_noise(power: np.ndarray) -> None:
    if not (np.isfinite(power) & (power > 0)).all():
        raise SettingError(
            "spectrum",
            "has zero, negative or missing values away from zero frequency; a frequency without "
            "noise would make detection perfect, so give each one its floor",
        )


def _roughness(values: np.ndarray, weight: np.ndarray | float) -> float:
    """The values' relative error times `weight`, from differences that a smooth curve cancels."""
    if min(values.shape[-2:]) < 8:
        return 0.0
    rest, order = np.stack([values, np.log(values.clip(min=1e-300))]), 6 if values.ndim == 1 else 4
    for axis in range(1, rest.ndim)[-2:]:
        rest = np.diff(rest, order, axis) / math.sqrt(math.comb(2 * order, order))
    middle: tuple[Any, ...] = (..., *[slice(order // 2, -order // 2)] * min(2, values.ndim))
    # A ramp is smoother than its log, and a steep fall is not.
    least = np.minimum(np.abs(rest[0]) / values[middle].clip(min=1e-300), np.abs(rest[1]))
    return 1.483 * float(np.median(least * np.broadcast_to(weight, values.shape)[middle]))


def _slack(f: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """How far a smooth curve may miss a log value, where the trend leaves `kept` of white noise.

    Only the low frequencies are continued to zero, so the high ones must not bend them."""
    return 0.002 + 0.03 * f + 0.02 * np.log(kept.clip(1e-4, 1)) ** 2


def _beyond_noise(misses: np.ndarray, noise: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The part of these log ratios that stands out of their noise, such as a grid's peak."""
    excess = ndimage.uniform_filter((misses / (noise + 1e-9)) ** 2, 3) / 3
    return misses * (1 - 1 / np.maximum(excess, 1)) * kept.clip(0, 1) ** 4


def _ring_size(f: np.ndarray, side: int) -> np.ndarray:
    """How many independent values lie in a ring. Past the Nyquist limit only its corners do."""
    return (side * f * (math.pi - 4 * np.arccos(0.5 / f.clip(min=0.5)))).clip(min=1)


def _bands(n: int, stride: int, growth: float) -> np.ndarray:
    """Averages (bands, n) over neighbouring bins: `stride` of them, and more far from zero."""
    k = np.fft.fftfreq(n, stride / n)
    band = np.sign(k) * np.searchsorted(ladder(n, growth), np.abs(k) - 0.5 - 1e-6)
    member = np.unique(band)[:, None] == band
    return member / member.sum(1, keepdims=True)


def _radial(table: RadialCurve, f: Sequence[np.ndarray]) -> np.ndarray:
    return table(np.hypot(*f[-2:])).clip(min=0)


def _detailed(
    curve: Curve,
    axes: list[np.ndarray],
    factor: np.ndarray,
    added: np.ndarray,
    f: Sequence[np.ndarray],
) -> np.ndarray:
    """curve · factor + added. Those two are given on a grid with these `axes`, which wraps."""
    f = f[-len(axes) :]
    wrapped = (np.r_[axis[-1] - 1, axis, axis[0] + 1] for axis in axes)
    places = [
        np.interp(own, at, np.arange(len(at)) - 1) for own, at in zip(f, wrapped, strict=True)
    ]
    factor, added = (
        ndimage.map_coordinates(own, np.broadcast_arrays(*places), order=1, mode="grid-wrap")
        for own in (factor, added)
    )
    power = curve(f) * factor
    return np.maximum(power + added, 0.01 * power)
