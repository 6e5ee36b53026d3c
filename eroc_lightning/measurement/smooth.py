"""The smooth spectrum that best explains a measurement. Frequencies are in cycles a pixel.

    S(f) = floor + kernel(f) · (pedestal + ramp · |f| · streaks(angle of f))

That is white or low-pass noise, or CT's, under any reconstruction kernel. The logs of the kernel
and of the streaks are sums of smooth shapes, of which the data keep only those that they need.
This form is what lets a spectrum be continued to zero frequency, where nothing was measured.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

FLOOR = 1e-7  # of the peak; below it, the rounding of float32 images would count as signal
_ABSENT = -9.0  # the log of a term's size, beside the data's mean, if the data do not ask for it
_DROPPED = 1e6  # the precision of the prior at which a weight is dropped
_SPARSITY = 4.0  # a shape stays if it lowers χ² by about this much
_OUTLIER = 3.0  # past so many standard errors, a miss costs in proportion and not by its square


class Problem(NamedTuple):
    """Measured `values` (N), and how to set a spectrum beside them."""

    values: np.ndarray
    nodes: Sequence[np.ndarray]
    """Where the spectrum is needed: radii, or frequencies along ([z,] y, x) that broadcast."""
    measure: Callable[[np.ndarray], np.ndarray]
    """Gives what is measured on average in spectra at the nodes: (C, *nodes) → (C, N)."""
    roughly: Callable[[np.ndarray], np.ndarray]
    """The same at less cost, which is good enough for slopes."""
    whiten: Callable[[np.ndarray], np.ndarray]
    """Makes errors in log values independent, with unit variance: (C, N) → (C, N)."""
    log_determinant: float
    """Of the covariance of those errors."""


class Curve(NamedTuple):
    """The spectrum above. Its ramp runs along the last `ramp` axes, or it has none."""

    ramp: int
    weights: np.ndarray
    scale: float

    def __call__(self, f: Sequence[np.ndarray]) -> np.ndarray:
        logs = _starts(f, self.ramp)
        for weight, (reach, shape) in zip(self.weights, _shapes(f), strict=True):
            for term in np.flatnonzero(reach) if weight else ():
                logs[term] += weight * shape
        return self.scale * np.exp(logs.clip(-40, 20)).sum(0)


class Fit:
    """Fits a `curve` with all the shapes, and drops those that the data do not need, by MacKay's
    automatic relevance determination. Each weight has a normal prior about zero.

    `cost` is −2 log of the curve's evidence, `misses` (N) are log(measured / expected), and
    `misfit` is χ² for each value.
    """

    def __init__(self, problem: Problem, ramp: int) -> None:
        self._problem, self._scale = problem, float(problem.values.mean())
        starts = _starts(problem.nodes, ramp)
        self._grid, self._starts = starts.shape[1:], starts.reshape(3, -1)
        reach, shapes = zip(*_shapes(problem.nodes), strict=True)
        self._reach = np.array(reach, np.float32)
        self._shapes = np.array([np.broadcast_to(s, self._grid).ravel() for s in shapes], "float32")
        weights, precision = np.zeros(len(reach)), np.ones(len(reach))
        least = np.log(problem.values.min() / self._scale + FLOOR)
        weights[:3] = np.array([least - 1, -2 if ramp else 0, 0 if ramp else _ABSENT]) - _ABSENT
        precision[:3] = 1 / 36  # the three terms' sizes are never dropped
        precision[~self._reach[:, : 3 if ramp else 2].any(1)] = _DROPPED
        for steps in (20, 5, 5, 5):
            weights, normal, pull = self._descend(weights, precision, steps)
            active, linear = np.flatnonzero(precision < _DROPPED), weights.copy()
            for _ in range(8):  # on the problem made linear
                covariance = np.linalg.inv(normal + np.diag(precision[active]))
                linear[active] = covariance @ pull
                determined = 1 - precision[active] * covariance.diagonal()
                wanted = _SPARSITY * determined.clip(min=1e-9) / (linear[active] ** 2 + 1e-30)
                precision[active[active > 2]] = wanted[active > 2].clip(0.05, _DROPPED)
            both = (own * (precision < _DROPPED) for own in (linear, weights))
            weights = min(both, key=lambda own: self._loss(own, precision)[0])
        weights, normal, _ = self._descend(weights, precision, 8)
        prior = precision[precision < _DROPPED]
        occam = np.linalg.slogdet(np.eye(len(prior)) + normal / prior)[1] + 2 * len(prior)
        self.curve = Curve(ramp, weights, self._scale)
        loss, self.misses, _ = self._loss(weights, precision)
        self.cost = loss + occam + problem.log_determinant
        self.misfit = (loss - precision @ weights**2) / len(self.misses)

    def _descend(
        self, weights: np.ndarray, precision: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Levenberg-Marquardt steps. Also gives JᵀJ and Jᵀy for the problem made linear there."""
        active, damping, problem = precision < _DROPPED, 1.0, self._problem
        loss, misses, terms = self._loss(weights, precision)
        for _ in range(steps):
            slopes = np.vstack([terms.sum(0), self._shapes[active] * (self._reach[active] @ terms)])
            measured = problem.roughly(slopes.reshape(-1, *self._grid))
            jacobian = problem.whiten((measured[1:] / (abs(measured[0]) + FLOOR)).clip(-100, 100))
            scores, start, before = problem.whiten(misses), weights[active], loss
            weighted = jacobian / np.hypot(1, scores / _OUTLIER)
            normal, downhill = weighted @ jacobian.T, weighted @ scores
            for _ in range(8):
                trial, stiffness = weights.copy(), normal + np.diag(precision[active] + damping)
                trial[active] += np.linalg.solve(stiffness, downhill - precision[active] * start)
                if (tried := self._loss(trial, precision))[0] < loss:
                    weights, (loss, misses, terms), damping = trial, tried, damping / 5
                    break
                damping = 8 * damping + 1
            if before - loss < 0.1 + 1e-3 * loss:
                break
        return weights, normal, downhill + normal @ start

    def _loss(
        self, weights: np.ndarray, precision: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """χ² of the data and the prior; the misses; and the three terms at the nodes (3, nodes)."""
        logs = self._starts + (self._reach.T * weights).astype(np.float32) @ self._shapes
        terms = np.exp(logs.clip(-40, 20))
        expected = self._problem.measure(terms.sum(0).reshape(1, *self._grid))[0]
        misses = np.log((self._problem.values / self._scale + FLOOR) / (expected.clip(0) + FLOOR))
        losses = 2 * _OUTLIER**2 * (np.hypot(1, self._problem.whiten(misses) / _OUTLIER) - 1)
        return losses.sum() + precision @ weights**2, misses, terms.astype(np.float32)


def _starts(f: Sequence[np.ndarray], ramp: int) -> np.ndarray:
    """The logs of the floor, the pedestal and the ramp, before any shape is added."""
    logs = np.full((3, *np.broadcast_shapes(*(own.shape for own in f))), _ABSENT)
    logs[2] += np.log(8 * reduce(np.hypot, f[-ramp:]) + 1e-12) if ramp else -np.inf
    return logs


def _shapes(f: Sequence[np.ndarray]) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """The shapes that may be added to those three logs, each with the terms that it reaches."""
    floor, pedestal, ramp, kernel = (1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 1, 1)
    r = reduce(np.hypot, f[-2:])
    yield from ((term, np.ones(1)) for term in (floor, pedestal, ramp))
    yield from ((kernel, 40 * (2 * r) ** n / n**2) for n in (2, 4, 6))
    yield from ((kernel, 2 * r), (floor, 4 * r**2), (ramp, 0.2 * np.log(r + 0.002)))
    for width in (0.04, 0.08, 0.16, 0.32):
        yield kernel, 3 * width * np.log1p((r / width) ** 2)
    for middle in np.geomspace(0.07, 0.6, 7):
        yield kernel, 0.3 * np.exp(-5 * np.log(r / middle + 1e-9) ** 2)
    if len(f) > 1:
        turn, wave = ((f[-1] + 1j * f[-2]) / (r + 1e-12)) ** 2, np.ones(1)
        for n in range(1, 9):
            wave = wave * turn
            yield from ((ramp, part / n) for part in (wave.real, wave.imag))
            if n <= 2:
                yield from ((kernel, 20 * r**2 * part / n**2) for part in (wave.real, wave.imag))
    if len(f) > 2:
        z, every = f[0], (1, 1, 1)
        yield from ((term, 10 * (2 * z) ** n / n) for term in (every, kernel) for n in (2, 4))
        yield from ((kernel, 10 * z * other) for other in (f[1], f[2], z * r**2))
        for width in (0.08, 0.2):
            yield every, 0.3 * np.log1p((z / width) ** 2)
            yield kernel, 0.3 * np.log1p((z**2 + r**2) / width**2)
