"""What a measurement of a noise spectrum gives on average. Frequencies are in cycles a pixel."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

TRENDS = ("mean", "plane", "second-order trend", "third-order trend")


class Protocol(NamedTuple):
    """Regions with these `sides`, cut from a larger field. Each is less a polynomial of the order
    `trend`, of its own in each slice if `by_slice`, and then under a Tukey window with that
    `taper`. With no trend, it stands for the spectrum's own values on a grid of those sides, which
    say nothing up to the frequency `lost`."""

    sides: tuple[int, ...]
    trend: int | None = None
    by_slice: bool = False
    taper: float = 0.0
    lost: float = 0.0


class Periodogram:
    """The mean periodogram under a protocol, at the frequencies `bins`, averaged over `bands`.

    A wave of frequency f has the amplitude D(k, f) − Σ p(k)·p(f) in bin k, where D is the
    transform of the region's window and each p that of an orthonormal polynomial of the trend.
    Every term is a product over the axes, so its square takes one small matrix for each axis.
    The spectrum is needed only at `nodes`, whose spacing is `growth` times their frequency.
    """

    def __init__(
        self, protocol: Protocol, bins: list[np.ndarray], bands: list[np.ndarray], growth: float
    ) -> None:
        each = zip(protocol.sides, bins, bands, strict=True)
        axes = [_axis(protocol, side, k, band, growth) for side, k, band in each]
        self.nodes, self.leak, self.cross, self.gather, self.scatter = map(
            list, zip(*axes, strict=True)
        )
        if protocol.by_slice:  # then nothing is removed along z
            self.cross[0], self.gather[0] = self.leak[0][None], self.leak[0]
            self.scatter[0] = np.eye(len(self.leak[0]))
        counts, highest = [len(own) for own in self.cross], protocol.trend
        orders = product(*map(range, counts))
        self.terms = [own for own in orders if highest is not None and sum(own) <= highest]
        self.pairs = np.zeros(np.square(counts))
        for first, second in product(self.terms, repeat=2):
            self.pairs[tuple(np.multiply(first, counts) + second)] = 1

    def __call__(self, spectra: np.ndarray) -> np.ndarray:
        """(C, *nodes) → (C, *bands)."""
        power = along(spectra, self.leak)
        for term in self.terms:
            power -= 2 * along(spectra, [own[i] for own, i in zip(self.cross, term, strict=True)])
        return power + along(along(spectra, self.gather) * self.pairs, self.scatter)


def _axis(
    protocol: Protocol, side: int, k: np.ndarray, band: np.ndarray, growth: float
) -> tuple[np.ndarray, ...]:
    """The nodes, and the matrices for D², for D·p(k)·p(f), and for pairs of p(f) and of p(k)."""
    count = side if protocol.trend is None else 3 * side  # the side of the field
    f, x = np.fft.fftfreq(count), np.arange(side) - (side - 1) / 2
    steps = ladder(count // 2, growth)
    nodes = np.r_[-steps[:0:-1], steps] / count
    spread = CubicSpline(nodes, np.eye(len(nodes)))(f) / count
    # About the region's middle, cos + sin serves as exp(i·), and keeps everything real.
    to_bins, waves = (2**0.5 * np.cos(math.tau * np.outer(own, x) - math.pi / 4) for own in (k, f))
    to_bins *= tukey(side, protocol.taper)
    trends = np.linalg.qr(np.vander(x / side, (protocol.trend or 0) + 1, increasing=True))[0]
    direct, p_k, p_f = to_bins @ waves.T, (to_bins @ trends).T, (waves @ trends).T
    cross = ((band * p_k[:, None]) @ direct * p_f[:, None]) @ spread
    gather = (p_f[:, None] * p_f).reshape(-1, count) @ spread
    scatter = band @ (p_k[:, None] * p_k).reshape(-1, len(k)).T
    return nodes, band @ direct**2 @ spread, cross, gather, scatter


@lru_cache(maxsize=256)
def ring_response(
    protocol: Protocol, n: int, rows: tuple[float, ...], knots: tuple[float, ...]
) -> np.ndarray:
    """What the `rows` of a radial table measure of a spectrum's value at each knot: (knots, rows).

    Each of the periodogram's n × n values counts for the row that is nearest to it.
    """
    steps = ladder(n // 2, 1 / 24)
    width = np.gradient(np.r_[-1, steps, steps[-1] + 1])[1:-1] * np.where(steps % (n / 2), 2, 1)
    k, edges = steps / n, np.add(rows, np.r_[rows[1:], 2 * rows[-1] - rows[-2]]) / 2
    ring = np.searchsorted(edges, np.hypot(k[:, None], k).ravel() + 0.02 / n)
    member = (ring[:, None] == np.arange(len(rows))) * np.outer(width, width).reshape(-1, 1)
    held = member.any(0)
    periodogram = Periodogram(protocol, [k, k], [np.eye(len(k))] * 2, 0.2)
    radius = np.hypot(*np.ix_(*periodogram.nodes))
    measured = periodogram(np.stack([np.interp(radius, knots, hat) for hat in np.eye(len(knots))]))
    means = measured.reshape(len(knots), -1) @ (member[:, held] / member[:, held].sum(0))
    return np.stack([np.interp(rows, np.array(rows)[held], own) for own in means])


def tukey(side: int, taper: float) -> np.ndarray:
    """A window of unit norm, whose slopes take this share of its side."""
    inward = np.minimum(np.arange(side), np.arange(side)[::-1]) + 1
    window = np.sin(math.pi / 2 * np.minimum(1, inward / max(1, taper * side / 2))) ** 2
    return window / np.linalg.norm(window)


def ladder(last: int, growth: float) -> np.ndarray:
    """Whole numbers from 0 to `last`: all of the small ones, and then ever fewer."""
    steps = [0]
    while steps[-1] < last:
        steps.append(min(last, steps[-1] + max(1, round(growth * steps[-1]))))
    return np.array(steps)


def along(values: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Apply a matrix (new, old) along each axis but the first."""
    shape = (len(values), *(len(matrix) for matrix in matrices))
    *leading, last = (matrix.astype(values.dtype) for matrix in matrices)
    for axis, matrix in enumerate(leading, 1):
        values = matrix @ values.reshape(math.prod(shape[:axis]), matrix.shape[1], -1)
    return (values.reshape(-1, last.shape[1]) @ last.T).reshape(shape)
