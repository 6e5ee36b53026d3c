"""The noise power spectrum behind a measurement of it.

A measurement is the mean periodogram of small regions, and differs from the spectrum in three
ways. It is noisy. Removing each region's mean or trend empties the lowest frequencies. And the
regions' edges leak power into the spectrum's dips. So we look for the smooth spectrum that, when
measured in the same way, gives what was measured. Frequencies here are in cycles a pixel.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from itertools import product

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebvander
from scipy import fft
from scipy.interpolate import CubicSpline
from scipy.ndimage import map_coordinates, uniform_filter
from scipy.signal.windows import tukey

from eroc_lightning.errors import SettingError
from eroc_lightning.measurement.centring import is_cornered
from eroc_lightning.measurement.fourier import frequencies, mirrored
from eroc_lightning.storage import Stack

_FEWEST_AVERAGES = 5
_MOST_SCAN_PIXELS = 2**26
_TILE = 256
_SPOILED_BINS = 2.2  # how far from zero frequency a second-order trend reaches
_WIDEST_DIP = 0.05
_DIP = 0.8
_NEAR = 0.16  # the frequencies to which the harmonics of angle are fitted
_KNOTS = 0.5**0.5 * np.linspace(0, 1, 32) ** 1.5  # the frequencies at which a profile is fitted
_ROUNDS = 10
_PRICE = 6.0  # by how much χ² must fall to earn one more parameter
_TRENDS = ("mean", "plane", "second-order trend", "third-order trend")
_TREND_RARITY = (0, 2, 1, 2)  # what a guess of each trend costs, in parameters
_PADDING_RARITY = 2  # and a guess that the regions were padded with zeros
_PERIODIC_RARITY = 4  # or that they did not leak
_FLAT_RARITY = 3  # or that noise which rises from zero frequency is no ramp


@lru_cache(maxsize=4)
def _radii(shape: tuple[int, ...]) -> np.ndarray:
    return frequencies(shape).numpy()


def _mirrored(values: np.ndarray) -> np.ndarray:
    return mirrored(torch.from_numpy(values)).numpy()


@lru_cache(maxsize=3)
def _harmonics(shape: tuple[int, ...]) -> np.ndarray:
    """The sine and cosine of twice and four times the angle, times 1, |f| and f²: (H, W, 12).

    |f| stops at _NEAR."""
    f = np.fft.fftfreq(shape[1]) + 1j * np.fft.fftfreq(shape[0])[:, None]
    turn = (f / np.maximum(abs(f), 1e-12)).astype(np.complex64)
    size = np.minimum(abs(f), _NEAR).astype(np.float32)
    waves = [part for wave in (turn**2, turn**4) for part in (wave.real, wave.imag)]
    return np.stack([wave * size**power for wave in waves for power in range(3)], 2)


@dataclass(frozen=True)
class Nps:
    """S(f) = `profile`(|f|) · exp(`angular` · harmonics) · `direction`(f).

    The profile is given at the radii `frequency`. The harmonics follow a broad dependence on
    angle right down to zero frequency. `direction` maps the rest, in the order of `fft2`.
    """

    frequency: np.ndarray
    profile: np.ndarray
    direction: np.ndarray | None = None
    angular: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def on(self, shape: tuple[int, ...]) -> np.ndarray:
        """S at the frequencies of an image of this shape, in the order of `fft2`."""
        power = np.interp(_radii(shape), self.frequency, self.profile)
        if self.angular is not None:
            power *= np.exp(_harmonics(shape) @ self.angular.astype(np.float32))
        if self.direction is not None:
            sides = zip(shape, self.direction.shape, strict=True)
            places = np.meshgrid(*(np.arange(n) * own / n for n, own in sides), indexing="ij")
            power *= map_coordinates(self.direction, places, order=1, mode="grid-wrap")
        return (power + _mirrored(power)) / 2

    def noted(self, *notes: str) -> "Nps":
        return replace(self, notes=(*self.notes, *notes))


@dataclass(frozen=True, eq=False)
class Protocol:
    """How regions were measured: less a polynomial of some `order`, then under a `window` (h, w).

    Regions cut from a larger field leak. Those that were simulated as periodic do not.
    """

    window: np.ndarray
    order: int
    leaks: bool = True

    @property
    def side(self) -> int:
        """The regions' longer side, without any zeros that pad the window."""
        return int(np.max(self.window.nonzero())) + 1

    @cached_property
    def _trends(self) -> tuple[np.ndarray, np.ndarray]:
        """Polynomials (K, h, w), and the weights (K, h, w) that give a region's share of each."""
        y, x = (np.linspace(-1, 1, side) for side in self.window.shape)
        powers = [(i, j) for i in range(self.order + 1) for j in range(self.order + 1 - i)]
        trends = np.stack([np.outer(y**i, x**j) for i, j in powers])
        gram = np.einsum("ihw,jhw->ij", trends * self.window, trends)
        return trends, np.tensordot(np.linalg.inv(gram), trends * self.window, 1)

    @cached_property
    def _transforms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The window's overlap with itself at each lag of a larger field, the weights' transforms
        on that field, and those of the windowed polynomials."""
        times = (4 if len(self.window) <= 64 else 2) if self.leaks else 1
        fine, (trends, weights) = np.multiply(times, self.window.shape), self._trends
        overlap = fft.irfft2(np.abs(fft.rfft2(self.window, fine)) ** 2, fine)
        return overlap, fft.rfft2(weights, fine), fft.fft2(trends * self.window)

    def periodogram(self, nps: Nps) -> np.ndarray:
        """What is measured on average in this noise: (h, w), in the order of `fft2`."""
        (rows, columns), (overlap, weights, removed) = self.window.shape, self._transforms
        fine = overlap.shape
        half = nps.on(fine)[:, : fine[1] // 2 + 1]
        lags = (fft.irfft2(half, fine) * overlap).reshape(-1, rows, fine[1] // columns, columns)
        spread = fft.irfft(fft.ifft(weights * half, axis=1)[:, :rows], fine[1])[..., :columns]
        among = np.tensordot(np.einsum("ihw,jhw->ij", self._trends[1], spread), removed, 1)
        shared = fft.fft2(spread * self.window)
        power = fft.fft2(lags.sum((0, 2))) + (removed.conj() * (among - 2 * shared)).sum(0)
        return np.maximum(power.real, 1e-12 * power.real.max()) / np.square(self.window).sum()


def from_table(
    frequency: np.ndarray, values: np.ndarray, region: int | None, trend: int | None
) -> Nps:
    """A radial table. Unless `region` or `trend` says otherwise, a ragged one was measured on
    regions whose side is one over its spacing, and a smooth one is the spectrum itself."""
    require_noise(values[frequency > 0])
    given, spacing = Nps(frequency, values), float(np.median(np.diff(frequency)))
    if region == 0:
        return given
    ragged, cut = _raggedness(values[1:], (4,)), _spoiled(given, spacing)
    own_bins = cut <= 1.5 * _SPOILED_BINS * spacing and 16 <= 1 / spacing <= _TILE
    stated = region is not None or trend is not None
    if not stated and not (ragged > 3e-4 and own_bins):
        return _repaired(given, cut)
    if region is None and not own_bins:
        raise SettingError("region", "cannot be told from this table; set it beside the trend")
    bins, rings, power = _in_rings(given, spacing, region or 0)

    def error(side: int) -> float:
        """Of one frequency's value. Rows closer than one over the side share their errors."""
        stride = max(1, round(bins / side))
        ragged = max(_raggedness(values[stride::stride], (4,)), 1e-3)
        return ragged * len(rings) / math.sqrt(min(side, bins))

    # Regions that were padded to twice their side leave a table that is still ragged.
    sides = [region] if region else [bins, bins // 2] if bins >= 48 else [bins]
    protocol = _likeliest(power, error(sides[0]), sides, trend, stated, rings)
    return _corrected(power, error(protocol.side), protocol, rings)


def _in_rings(table: Nps, spacing: float, region: int) -> tuple[int, np.ndarray, np.ndarray]:
    """The table's rows in one cycle a pixel; and for each frequency (h, w) its ring and value.

    Rows may stand at their rings' mean radii, which are not evenly spaced, so we take the count
    that keeps in step with them best.
    """
    frequency = table.frequency
    counts = range(round(0.9 / spacing), round(1.1 / spacing) + 1)
    even = frequency[(frequency > _SPOILED_BINS * spacing) & (frequency <= 0.5)]
    beats = np.exp(2j * np.pi * np.outer(counts, even)).sum(1)
    bins, beat = counts[abs(beats).argmax()], beats[abs(beats).argmax()]
    start = 0.0 if beat.real < 0 else 0.5  # a ring runs between whole radii, or is centred on one
    side = max(region, min(bins, _TILE))
    rings, rows = (np.floor(f * bins + start + 1e-9) for f in (_radii((side, side)), frequency))
    power = np.interp(rings, rows, table.profile)
    return bins, np.where(rings <= rows[-1], rings, 0).astype(int), power


def from_array(given: np.ndarray, region: int | None, trend: int | None) -> Nps:
    """A 2-D spectrum. Unless `region` or `trend` says otherwise, a ragged one was measured on
    regions of its own size, and a smooth one is the spectrum itself."""
    power, notes = _about_zero(given)
    ragged, exact = _raggedness(np.fft.fftshift(power), (4, 4)), _through(power)
    if region == 0:
        return exact.noted(*notes)
    region = region or _unpadded_side(power)
    stated = region is not None or trend is not None
    if not stated and ragged < 3e-3:
        # Means over rings are ragged if the spectrum has a direction, but its axes are not.
        axes = [Nps(np.fft.rfftfreq(len(a)), a[: len(a) // 2 + 1]) for a in (power[0], power[:, 0])]
        cut = min(_spoiled(profile, 1 / min(power.shape)) for profile in (exact, *axes))
        return _repaired(_through(power, cut), cut).noted(*notes)
    side = region or max(power.shape)
    if region is not None:  # keep the fewest frequencies that still tell all about such a region
        whole = [n for n in range(side, min(power.shape) + 1) if math.gcd(*power.shape) % n == 0]
        power = exact.on((min(whole, default=side),) * 2)
    # Padded values share their errors with their neighbours.
    error = max(_raggedness(np.fft.fftshift(power), (2, 2)), 1e-3) * max(power.shape) / side
    protocol = _likeliest(power, error, [side], trend, stated)
    return _corrected(power, error, protocol).noted(*notes)


def _unpadded_side(power: np.ndarray) -> int | None:
    """The side of regions that were padded with zeros to twice that or more, if they were.

    No two of their pixels are that far apart, so the covariance ends there abruptly.
    """
    lags = np.abs(fft.ifft2(power).real)[: len(power) // 2 + 1].mean(1)
    beyond = np.maximum.accumulate(lags[::-1])[::-1] + 1e-7 * lags[0]
    side = int(np.flatnonzero(beyond[1:] < 0.1 * lags[:-1]).max(initial=0)) + 1
    return side if side >= 16 else None


def from_scans(scans: Stack, shape: tuple[int, ...]) -> Nps:
    """Repeated scans (N, H′, W′) of one object, less their mean scan and each one's own level."""
    count = min(len(scans), max(2, _MOST_SCAN_PIXELS // math.prod(scans.shape[1:])))
    if count < 2 or np.less(scans.shape[1:], shape).any():
        raise SettingError(
            "spectrum", f"holds scans {tuple(scans.shape)}; give two or more, of at least {shape}"
        )
    if (count - 1) * math.prod(scans.shape[1:]) < _FEWEST_AVERAGES * math.prod(shape):
        raise SettingError(
            "spectrum",
            f"holds {count} scans, too few to measure the lowest frequencies; give more, or larger",
        )
    noise = np.array(scans[np.arange(count)], dtype=np.float64)
    noise -= noise.mean(0)
    parts = [math.ceil(side / _TILE) for side in noise.shape[1:]]
    rows, columns = (side // n for side, n in zip(noise.shape[1:], parts, strict=True))
    window = np.outer(*(tukey(side + 2, 0.25)[1:-1] for side in (rows, columns)))
    power = np.zeros(window.shape)
    for scan, row, column in product(range(count), *map(range, parts)):
        tile = noise[scan, row * rows :, column * columns :][:rows, :columns]
        power += np.abs(np.fft.fft2((tile - np.average(tile, weights=window)) * window)) ** 2
    averages = math.prod(parts) * (count - 1)
    require_noise(power.flatten()[1:])
    power /= averages * np.square(window).sum()
    return _fitted(power, averages**-0.5, Protocol(window, 0))[1].noted(
        f"The noise spectrum was measured on {len(scans)} scans, less their mean scan and each "
        "one's own offset. The intervals leave out its error."
    )


def require_noise(power: np.ndarray) -> None:
    if not (np.isfinite(power) & (power > 0)).all():
        raise SettingError(
            "spectrum",
            "has zero, negative or missing values away from zero frequency; a frequency without "
            "noise would make detection perfect, so give each one its floor",
        )


def _about_zero(given: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The spectrum in the order of `fft2`, whether or not it came centred, and any note."""
    cornered = is_cornered(given)
    power = given.copy() if cornered else np.fft.ifftshift(given)
    power[0, 0] = power[0, 0] if power[0, 0] > 0 else 0
    require_noise(power.flatten()[1:])
    if np.abs(power - _mirrored(power)).sum() > 0.25 * power.sum():
        raise SettingError(
            "spectrum", "is not symmetric about [rows // 2, columns // 2]; centre it (fftshift)"
        )
    power, radius = (power + _mirrored(power)) / 2, _radii(power.shape)
    if cornered:
        return power, ["The noise spectrum was not centred, so fftshift was applied to it."]
    rising = power[radius > 0.55].mean() > 2 * power[(radius > 0) & (radius < 0.3)].mean()
    return power, [
        "The noise spectrum is highest in its corners. It was read as centred; if zero frequency "
        "is in its corner, apply fftshift."
    ] * bool(rising)


def _raggedness(values: np.ndarray, orders: tuple[int, ...]) -> float:
    """The relative error of single values, from differences that any smooth curve would cancel."""
    rest = np.log(np.maximum(values, 1e-300))
    for axis, order in enumerate(orders):
        rest = np.diff(rest, order, axis) / math.sqrt(math.comb(2 * order, order))
    return 1.483 * float(np.median(np.abs(rest))) if rest.size >= 6 else 0.0


def _means(rings: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """The size of each ring but ring 0, and each array's mean over it."""
    size = np.bincount(rings.ravel())
    held = np.flatnonzero(size[1:]) + 1
    return [size[held], *(np.bincount(rings.ravel(), v.ravel())[held] / size[held] for v in arrays)]


def _thin_rings(shape: tuple[int, ...]) -> np.ndarray:
    return np.rint(_radii(shape) * 4 * max(shape)).astype(int)


def _through(power: np.ndarray, lowest: float = 0.0) -> Nps:
    """The spectrum that passes through these values, from the `lowest` frequency up."""
    radius = _radii(power.shape)
    used = radius >= lowest
    _, frequency, profile = _means((_thin_rings(power.shape) + 1) * used, radius, power)
    radial = np.interp(radius, frequency, profile)
    direction = np.divide(power, radial, out=np.ones_like(power), where=used & (radial > 0))
    return Nps(frequency, profile, direction)


class _Curves:
    """C candidates for a profile that is known at the frequencies `f`.

    Each is a start (a + f)^p times exp(a level), where the level is an even polynomial of up to K
    terms. That is flat noise, CT's ramp or a high-pass filter for p of 0, 1 or 2, under any smooth
    kernel, which is what lets it be continued to zero frequency. The first candidate is flat.
    """

    def __init__(self, f: np.ndarray) -> None:
        self.f, self.most = f, max(1, min(20, len(f) - 1, 3 + len(f) // 2))
        starts = [(0, 1.0), *product((1, 2), (1e-9, *np.geomspace(0.01, 10, 40) * f[0]))]
        self.p, self.a = np.array(starts).T[..., None]

    def starts(self, at: np.ndarray) -> np.ndarray:
        return (self.a + np.minimum(at, self.f[-1])) ** self.p

    def terms(self, at: np.ndarray) -> np.ndarray:
        return chebvander(2 * np.minimum(at / self.f[-1], 1) ** 2 - 1, self.most - 1)

    def through(
        self, values: np.ndarray, error: np.ndarray, at: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """The levels (C, len(at)) that follow values of that relative error, and the best one."""
        levels = np.log(values / self.starts(self.f))
        weights, best, _ = self._simplest(self.terms(self.f) / error[:, None], levels / error)
        limits = levels.min(1, keepdims=True) - 2, levels.max(1, keepdims=True) + 2
        return np.clip(weights @ self.terms(at).T, *limits), best

    def step(
        self, levels: np.ndarray, response: np.ndarray, values: np.ndarray, error: np.ndarray
    ) -> tuple[np.ndarray, int, float]:
        """The `levels` (C, knots) after one Gauss-Newton step towards a profile for which
        `response` @ profile(_KNOTS) = `values`; the best one; and its number of parameters."""
        terms = self.terms(_KNOTS)
        shares = response * (self.starts(_KNOTS) * np.exp(levels))[:, None]
        foretold = shares.sum(2)
        shares /= (foretold * error)[..., None]
        # These rows damp the step where the measurement says little.
        rows = np.hstack([shares, np.tile(0.3 * np.eye(len(_KNOTS)), (len(levels), 1, 1))])
        target = np.einsum("crk,ck->cr", rows, levels)
        target[:, : len(values)] += np.log(values / foretold) / error
        rises = levels[0].max() > levels[0, 0] + math.log(2)
        weights, best, count = self._simplest(rows @ terms, target, _FLAT_RARITY * rises)
        return np.clip(weights @ terms.T, levels - 1, levels + 1), best, count

    def _simplest(
        self, design: np.ndarray, target: np.ndarray, flat_rarity: int = 0
    ) -> tuple[np.ndarray, int, float]:
        """Least squares of `design` ([C,] N, K) to `target` (C, N), with as few terms as earn their
        price: the weights (C, K), the best candidate, and its number of parameters."""
        design = np.broadcast_to(design, (*target.shape, self.most))
        triangle = np.asarray(np.linalg.qr(np.dstack([design, target]), "r"))[:, : self.most]
        along, index = triangle[..., -1], np.arange(self.most)
        counts = index + 1 + np.where(self.p > 0, self.p + 1, flat_rarity)
        cost = np.square(target).sum(1)[:, None] - np.square(along).cumsum(1) + _PRICE * counts
        along = along * (index <= cost.argmin(1)[:, None])
        weights = np.linalg.solve(triangle[..., :-1], along[..., None])[..., 0]
        return weights, int(cost.min(1).argmin()), counts.flat[cost.argmin()]


def _continued(nps: Nps, cut: float, at: np.ndarray) -> np.ndarray:
    """The profile `at` low frequencies, foretold from its values just above `cut`."""
    above = np.flatnonzero(nps.frequency >= cut)
    chosen = above[: max(5, int((nps.frequency[above] <= 3.5 * cut).sum()))]
    curves, error = _Curves(nps.frequency[chosen]), np.full(len(chosen), 0.003 * len(chosen) ** 0.5)
    levels, best = curves.through(nps.profile[chosen], error, at)
    return curves.starts(at)[best] * np.exp(levels[best])


def _spoiled(nps: Nps, spacing: float) -> float:
    """The frequency below which the profile dips under the trend of the rest, or else 0."""

    def dips(at: float, cut: float) -> bool:
        if nps.frequency[0] > 1.01 * at or (nps.frequency >= cut).sum() < 2:
            return False
        if nps.frequency[0] == 0 and (np.diff(nps.profile[nps.frequency <= 2 * cut]) < 0).all():
            return False  # it peaks at zero frequency, so no mean was removed
        found = np.interp(at, nps.frequency, nps.profile)
        return bool(found < _DIP * _continued(nps, cut, np.array([at]))[0])

    # A table may be finer than the regions behind it, so wider dips are looked for too.
    wider = max(0, math.floor(math.log(_WIDEST_DIP / (_SPOILED_BINS * spacing), 1.3)))
    cuts = (_SPOILED_BINS * spacing * 1.3**step for step in range(wider, -1, -1))
    cut = next((cut for cut in cuts if spacing < 0.07 and dips(cut / _SPOILED_BINS, cut)), 0.0)
    return cut or (spacing / 2 if dips(0, spacing / 2) else 0.0)


def _repaired(nps: Nps, cut: float) -> Nps:
    """With its profile continued below `cut`, or below its first frequency, down to zero."""
    kept = nps.frequency >= cut
    if (first := nps.frequency[kept][0]) == 0:
        return nps
    low = np.linspace(0, first, 6, endpoint=False)
    profile = np.concatenate([_continued(nps, first, low), nps.profile[kept]])
    note = (
        f"Near zero frequency (below {cut:.2g} cycles a pixel) the noise spectrum dips, as it does "
        "when each region's mean or trend is removed. That part was continued from the higher "
        "frequencies. If the dip is real, set task.noise.region=0."
    )
    frequency = np.concatenate([low, nps.frequency[kept]])
    return replace(nps, frequency=frequency, profile=profile).noted(*[note] * (cut > 0))


def _likeliest(
    power: np.ndarray,
    error: float,
    sides: list[int],
    trend: int | None,
    surely_cut: bool,
    rings: np.ndarray | None = None,
) -> Protocol:
    """The protocol that explains the measurement best, on regions of one of these `sides`."""

    @cache
    def cost(protocol: Protocol) -> float:
        padding = _PRICE * _PADDING_RARITY * (protocol.side != sides[0])
        return _fitted(power, error, protocol, rings, finest=5)[0] + padding

    windows = [1.0 * (np.indices(power.shape).max(0) < side) for side in sides]
    orders = range(len(_TRENDS)) if trend is None else [trend]
    best = min((Protocol(window, order) for window in windows for order in orders), key=cost)
    return best if surely_cut else min(best, replace(best, leaks=False), key=cost)


def _corrected(
    power: np.ndarray, error: float, protocol: Protocol, rings: np.ndarray | None = None
) -> Nps:
    rows, columns = np.minimum(power.shape, protocol.side)
    doubt = " Regions so small say little of those frequencies: a wide signal's d′ may be off by "
    doubt += "a tenth or more."
    return _fitted(power, error, protocol, rings)[1].noted(
        f"The noise spectrum looks measured on regions of {rows} × {columns} pixels, each less "
        f"its {_TRENDS[protocol.order]}. It was corrected for that, most of all near zero "
        f"frequency.{doubt * (protocol.side < 48)} To state how it was measured, set "
        "task.noise.region (0 for an exact spectrum) and task.noise.trend."
    )


def _fitted(
    power: np.ndarray,
    error: float,
    protocol: Protocol,
    rings: np.ndarray | None = None,
    finest: int = 1,
) -> tuple[float, Nps]:
    """The smooth spectrum that gives the periodogram `power` (h, w), and the cost of that fit.

    Each value has the relative `error`. With `rings` (h, w), only their means were given.
    What depends on direction is averaged over squares of at least `finest` frequencies a side.
    """
    radius, pooled = _radii(power.shape), rings is not None
    rings = _thin_rings(power.shape) if rings is None else rings
    size, f, measured = _means(rings, radius, power)
    spread = error * np.sqrt(2 / size)  # a value and its mirror image are one
    trusted = np.where(f * min(*power.shape, protocol.side) > _SPOILED_BINS, spread, spread + 1)
    hats = (Nps(_KNOTS, hat) for hat in np.eye(len(_KNOTS)))
    response = np.stack([_means(rings, protocol.periodogram(hat))[1] for hat in hats], 1)
    curves, count, tried = _Curves(f), 0.0, []
    levels, best = curves.through(measured, trusted, _KNOTS)
    nps = Nps(np.linspace(0, 0.5**0.25, 400) ** 2, np.ones(400))
    for done in range(_ROUNDS):
        level = CubicSpline(_KNOTS, levels[best])(nps.frequency)
        nps = replace(nps, profile=curves.starts(nps.frequency)[best] * np.exp(level))
        expected = protocol.periodogram(nps)
        short = measured / _means(rings, expected)[1]
        short *= np.exp(np.minimum(spread, 1) ** 2 / 2)  # so that its log is unbiased
        ratio = np.where(rings > 0, power / expected, 1)
        misses = np.log(short) / spread if pooled else np.log(ratio[rings > 0]) / error
        tried.append((np.square(np.log(short) / spread).sum() + _PRICE * count, misses, count, nps))
        if not pooled:
            ratio /= np.interp(radius, f, _means(rings, ratio)[1])
            if done < _ROUNDS // 2:
                nps = replace(nps, angular=_angular(ratio, nps.angular, error))
            elif done < _ROUNDS // 2 + 2:  # more rounds would sharpen the noise
                nps = replace(nps, direction=_direction(ratio, nps.direction, error, finest))
        wanted = response @ (curves.starts(_KNOTS) * np.exp(levels))[best] * short
        levels, best, count = curves.step(levels, response, wanted, spread)
    _, misses, count, nps = min(tried[-2:], key=lambda fit: fit[0])  # two fits may take turns
    misfit, independent = np.square(misses).mean(), len(misses) / (1 if pooled else 2)
    # An unusual way of measuring must fit clearly better to be believed. A 2-D spectrum has so many
    # values that a poorly fitting model can gain that much by accident, so there we ask for more.
    rarity = _TREND_RARITY[protocol.order] + _PERIODIC_RARITY * (not protocol.leaks)
    rarity *= 1 if pooled else max(1, misfit) ** 2
    # This is χ² up to a misfit of 1. Past that it grows slowly, since `error` may just be too low.
    deviance = independent * (misfit if misfit < 1 else 1 + math.log(misfit))
    # A dependence on direction can mimic the leak from the regions' edges, so it is charged for
    # its parameters (Akaike's rule).
    freedom = 0 if nps.direction is None else independent / finest**2
    return deviance + _PRICE * (count + rarity) + 2 * freedom, nps


def _angular(ratio: np.ndarray, before: np.ndarray | None, error: float) -> np.ndarray | None:
    """The harmonics' weights `before`, plus those of `ratio`: as few as earn their price."""
    near = (_radii(ratio.shape) > 0) & (_radii(ratio.shape) < _NEAR)
    every = _harmonics(ratio.shape)[near].astype(float)
    rest = ratio[near] - 1 if error > 0.3 else np.log(ratio[near])  # a noisy log is biased
    rest = rest + (0 if before is None else every @ before)
    best, least = None, np.square(rest).sum() / (2 * error**2)
    for chosen in ([0, 3], [0, 3, 6, 9], [2, 5], [0, 1, 2, 3, 4, 5], range(12)):
        weights = np.zeros(12)
        weights[chosen] = np.linalg.lstsq(every[:, chosen], rest)[0]
        cost = np.square(rest - every @ weights).sum() / (2 * error**2) + _PRICE * len(chosen)
        best, least = (weights, cost) if cost < least else (best, least)
    return best


def _direction(
    ratio: np.ndarray, before: np.ndarray | None, error: float, finest: int
) -> np.ndarray | None:
    """The map `before` times `ratio`, smoothed as far as lowers its error (Mallows' rule)."""
    rough = ratio if before is None else ratio * before
    rough[0, 0] = (rough[0, 1] + rough[1, 0]) / 2
    best, least = None, np.square(np.log(rough)).mean() - 0.1 * error**2
    for side in (side for side in (17, 9, 5, 3, 1) if side >= finest):
        smooth = uniform_filter(rough, side, mode="wrap")
        risk = np.square(np.log(rough / smooth)).mean() + 3 * (error / side) ** 2
        best, least = (smooth, risk) if risk < least else (best, least)
    return best
