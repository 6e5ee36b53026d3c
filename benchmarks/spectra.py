"""Random noise spectra, given exactly or as a clinic would measure them, against the right d′.

A study is set beside a dense calculation for a region of a large field, and `detectability` beside
a sum over a fine grid. With the protocol stated, a figure misses if it is off by over 5%. With it
unstated, a figure misses if it is off by that much, and no range is given that holds the right one.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

import eroc_lightning as eroc

Spectrum = Callable[[np.ndarray], np.ndarray]
"""Of the frequency f_x + i·f_y, in cycles a pixel."""
FIELD, SIDE, DEPTH = 512, 64, 8
KINDS = ("white", "ramp", "low-pass", "streaked")
SPECTRA = {
    "white": lambda f: 100 + 0 * abs(f),
    "ramp": lambda f: 100 * (0.005 + abs(f)) * np.exp(-8 * abs(f) ** 2),
    "bare ramp": lambda f: 100 * abs(f) * np.exp(-12 * abs(f) ** 2),
    "low-pass": lambda f: 20 + 400 * np.exp(-((abs(f) / 0.15) ** 2)),
    "Hann": lambda f: 0.3 + 100 * abs(f) * np.cos(np.pi * np.minimum(abs(f), 0.5)) ** 4,
}


def random_spectrum(kind: str, rng: np.random.Generator) -> Spectrum:
    """Only the Gaussian kernel is among the shapes that are fitted, and no streak is."""
    width, floor = rng.uniform(0.15, 0.35), 10 ** rng.uniform(-3, -1.5)
    kernel = (
        lambda r: np.exp(-((r / width) ** 2)),
        lambda r: np.cos(np.pi * np.minimum(r / width / 5, 0.5)) ** 4,
        lambda r: (1 + (r / width) ** 2) ** -3,
    )[rng.integers(3)]
    pedestal = rng.choice([0, 0.005, 0.02])
    turns, tilt, sharpness = rng.integers(1, 3), rng.uniform(0, np.pi), rng.choice([2, 4, 8])

    def streaks(f: np.ndarray) -> np.ndarray:
        return 0.05 + np.cos(turns * (np.angle(f) - tilt)) ** sharpness

    return {
        "white": SPECTRA["white"],
        "ramp": lambda f: floor + 10 * (pedestal + abs(f)) * kernel(abs(f)),
        "low-pass": lambda f: 3 * floor + kernel(1.5 * abs(f)),
        "streaked": lambda f: 0.01 + floor + 10 * abs(f) * kernel(abs(f)) * streaks(f),
    }[kind]


def plane(side: int) -> np.ndarray:
    return np.fft.fftfreq(side) + 1j * np.fft.fftfreq(side)[:, None]


def radii(side: int) -> np.ndarray:
    return abs(plane(side))


def regions(spectrum: Spectrum, side: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Regions (count, side, side) cut from fields of FIELD pixels a side."""
    each = FIELD // side
    white = rng.standard_normal((-(-count // each**2), FIELD, FIELD), np.float32)
    gain = np.sqrt(spectrum(plane(FIELD)), dtype=np.float32)[:, : FIELD // 2 + 1]
    fields = fft.irfft2(fft.rfft2(white) * gain)[:, : each * side, : each * side]
    return fields.reshape(-1, each, side, each, side).swapaxes(2, 3).reshape(-1, side, side)[:count]


def periodogram(images: np.ndarray, order: int, padded_to: int | None = None) -> np.ndarray:
    """The centred mean periodogram of images or volumes, each less a polynomial of this order."""
    shape = images.shape[1:]
    places = np.indices(shape).reshape(len(shape), -1).T / shape - 0.5
    powers = [own for own in np.ndindex(*[order + 1] * len(shape)) if sum(own) <= order]
    basis = np.linalg.qr(np.stack([(places**own).prod(1) for own in powers], 1))[0]
    flat, basis = images.reshape(len(images), -1), basis.astype(images.dtype)
    rest = (flat - flat @ basis @ basis.T).reshape(images.shape)
    sides = (*shape[:-2], *[padded_to or shape[-1]] * 2)
    blocks = np.array_split(rest, len(rest) // 16 + 1)
    power = sum((abs(fft.fftn(block, sides)) ** 2).sum(0, dtype=float) for block in blocks)
    return np.fft.fftshift(power) / rest.size


def rings(centred: np.ndarray, nominal: bool = False, middle: float = 0.0) -> eroc.RadialTable:
    """Means over rings about the radii k + `middle`, listed at those or at their mean radii."""
    side = len(centred)
    radius = np.fft.fftshift(radii(side)).ravel()
    ring = np.floor(radius * side + 0.5 - middle + 1e-9).astype(int)
    mean, values = (np.bincount(ring, v) / np.bincount(ring) for v in (radius, centred.ravel()))
    frequency = (np.arange(len(values)) + middle) / side if nominal else mean
    return eroc.RadialTable(frequency, values, "pixel")


class Draw(NamedTuple):
    """Noise of that `spectrum`, as it is `given`. In a volume, neighbouring slices have the
    correlation `link`, and others none. They are as far apart as the signal is wide."""

    kind: str
    form: str
    spectrum: Spectrum
    link: float
    given: Any
    protocol: dict[str, int]
    width: float


def draw(seed: int, region: int = SIDE, count: int = 1000) -> Draw:
    rng, kind = np.random.default_rng(seed), KINDS[seed % 4]
    spectrum, link = random_spectrum(kind, rng), 0.0
    form = rng.choice(
        ["table", "2-D", "3-D"], p=[0, 0.85, 0.15] if seed % 4 == 3 else [0.55, 0.35, 0.1]
    )
    trend, times = int(rng.integers(4)), rng.choice([1, 1.5, 2, 4][: 3 if form == "3-D" else 4])
    protocol = {"region": region, "trend": trend, "padding": int(times * region)}
    if form == "3-D":
        link = rng.uniform(0, 0.35)
    if rng.random() < 0.25:
        protocol, given = {"region": 0}, np.fft.fftshift(spectrum(plane(region)))
        if form == "table":
            f = np.arange(0, 0.72, 1 / rng.choice([32, 64, 200]))
            given = eroc.RadialTable(f, spectrum(f), "pixel")
        elif form == "3-D":
            along = 1 + 2 * link * np.cos(2 * np.pi * np.fft.fftshift(np.fft.fftfreq(DEPTH)))
            given = along[:, None, None] * given
    elif form == "3-D":
        cut = regions(spectrum, region, count // 4 * (DEPTH + 1), rng)
        cut, angle = (
            cut.reshape(DEPTH + 1, -1, region, region).swapaxes(0, 1),
            np.arcsin(2 * link) / 2,
        )
        volumes = cut[:, 1:] * float(np.cos(angle)) + cut[:, :-1] * float(np.sin(angle))
        given = periodogram(volumes, trend, protocol["padding"])
    else:
        given = periodogram(regions(spectrum, region, count, rng), trend, protocol["padding"])
        if form == "table":
            given = rings(given, *[(True, 0), (False, 0), (True, 0.5)][rng.integers(3)])
    width = rng.uniform(1.5, 4)
    given = given * width if form == "3-D" else given
    return Draw(kind, str(form), spectrum, link, given, protocol, width)


def dense_d_prime(spectrum: Spectrum, side: int, width: float) -> float:
    """√(sᵀK⁻¹s), where K is the field's covariance between the region's pixels."""
    offset = np.arange(side) + 0.5 - side / 2
    signal = np.exp(-(offset[:, None] ** 2 + offset**2) / (2 * width**2)).ravel()
    near = np.fft.fftfreq(2 * side, 1 / (2 * side)).round().astype(int)
    lags = fft.rfft2(fft.ifft2(spectrum(plane(FIELD))).real[near[:, None], near])

    def times(image: np.ndarray) -> np.ndarray:
        whole = fft.rfft2(image.reshape(side, side), (2 * side,) * 2) * lags
        return fft.irfft2(whole)[:side, :side].ravel()

    return np.sqrt(signal @ cg(LinearOperator((side**2,) * 2, times), signal, rtol=1e-3)[0])


def plane_d_prime(spectrum: Spectrum, width: float) -> float:
    """The same in an endless image."""
    f = (np.arange(1000)[:, None] + 0.5) / 2000
    inverse = (1 / spectrum(f * np.exp(1j * np.pi * np.arange(64) / 64))).mean(1, keepdims=True)
    signal = 2 * np.pi * width**2 * np.exp(-2 * (np.pi * width * f) ** 2)
    return np.sqrt((signal**2 * inverse * 2 * np.pi * f).sum() / 2000)


def task_of(noise: eroc.CorrelatedNoise, shape: Sequence[int], width: float) -> eroc.SimulatedTask:
    """A volume's slices are `width` pixels apart."""
    system = eroc.System(
        tuple(shape), pixel_size=1, slice_spacing=width if len(shape) > 2 else None
    )
    signal = eroc.GaussianSignal(1, width, tuple(side / 2 for side in shape[::-1]))
    return eroc.SimulatedTask(system, signal, eroc.KnownBackground(), noise)


def bound_d_prime(task: eroc.SimulatedTask) -> float:
    return eroc.Analytic(eroc.Lab(task, eroc.UnitUtility())).energy ** 0.5


class Outcome(NamedTuple):
    """A figure's relative `error`, and those of the ends of any range beside it."""

    error: float
    range: tuple[float, float] | None

    def misses(self, stated: bool) -> bool:
        held = not stated and self.range is not None and self.range[0] <= 0 <= self.range[1]
        return abs(self.error) > 0.05 and not held


def in_a_study(own: Draw, stated: bool) -> Outcome:
    right, shape = dense_d_prime(own.spectrum, SIDE, own.width), (SIDE, SIDE)
    if own.form == "3-D":  # the covariance and the signal are both products of a plane's and z's
        z = np.exp(-((np.arange(DEPTH) + 0.5 - DEPTH / 2) ** 2) / 2)
        links = np.eye(DEPTH) + own.link * (np.eye(DEPTH, k=1) + np.eye(DEPTH, k=-1))
        right, shape = right * np.sqrt(z @ np.linalg.solve(links, z)), (DEPTH, *shape)
    noise = eroc.CorrelatedNoise(own.given, **own.protocol if stated else {})
    task = task_of(noise, shape, own.width)
    doubt = task.spectrum_doubt
    ends = doubt and (doubt.low / right - 1, doubt.high / right - 1)
    return Outcome(bound_d_prime(task) / right - 1, ends)


def in_detectability(own: Draw, stated: bool) -> Outcome:
    right, given = plane_d_prime(own.spectrum, own.width), own.given
    found = eroc.detectability(
        ([0, 1], [1, 1]),
        (given.frequency, given.values) if own.form == "table" else given,
        diameter=own.width * np.sqrt(8 * np.log(2)),
        contrast=1,
        profile="gaussian",
        pixel_size=1,
        slice_spacing=own.width if own.form == "3-D" else None,
        **own.protocol if stated else {},
    )
    ends = [found.get(f"prewhitening_{end}") for end in ("low", "high")]
    ends = ends[0] and tuple(end / right - 1 for end in ends)
    return Outcome(found["prewhitening"] / right - 1, ends)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200, help="half with the protocol stated")
    parser.add_argument("--region", type=int, default=SIDE, help="the side of measured regions")
    parser.add_argument("--regions", type=int, default=1000, help="a quarter as many in a volume")
    parser.add_argument("--seed", type=int, default=0, help="of the first draw")
    options = parser.parse_args()
    tally = defaultdict(list)
    for seed in range(options.seed, options.seed + options.draws):
        own, stated = draw(seed, options.region, options.regions), seed % 8 < 4
        for place in in_a_study, in_detectability:
            tally[place.__name__, stated].append(outcome := place(own, stated))
            if outcome.misses(stated):
                facts = f"{own.kind} {own.form} {own.protocol}, width {own.width:.1f}"
                print(f"{seed}: {facts}, {stated=}, {place.__name__}: {outcome}", flush=True)
    for (place, stated), outcomes in tally.items():
        errors = [abs(outcome.error) for outcome in outcomes]
        print(
            f"{place}, {stated=}: {sum(outcome.misses(stated) for outcome in outcomes)} of "
            f"{len(outcomes)} miss; {sum(bool(outcome.range) for outcome in outcomes)} give a "
            f"range; median error {np.median(errors):.1%}, largest {max(errors):.1%}"
        )


if __name__ == "__main__":
    main()
