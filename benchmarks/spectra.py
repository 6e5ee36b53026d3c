"""The bound's d′ in measured noise, over that of a dense calculation for a region of a large field.

Each spectrum is given exactly, and as a clinic would measure it.
"""

import argparse
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

import eroc_lightning as eroc

Spectrum = Callable[[np.ndarray], np.ndarray]
FIELD = 512
SPECTRA = {
    "white": lambda f: 100 + 0 * f,
    "ramp": lambda f: 100 * (0.005 + f) * np.exp(-8 * f**2),
    "bare ramp": lambda f: 100 * f * np.exp(-12 * f**2),
    "low-pass": lambda f: 20 + 400 * np.exp(-((f / 0.15) ** 2)),
    # The curves that we fit can only come close to these.
    "Hann": lambda f: 0.3 + 100 * f * np.cos(np.pi * np.minimum(f, 0.5)) ** 4,
    "cusped": lambda f: 0.02 + 100 * (0.01 + f) * np.exp(-f / 0.12),
    "long-tailed": lambda f: 5 + 300 / (1 + (f / 0.1) ** 2) ** 1.5,
}
WIDTHS = (1.5, 3, 4)


def radii(side: int) -> np.ndarray:
    return np.hypot(*np.meshgrid(np.fft.fftfreq(side), np.fft.fftfreq(side)))


def regions(spectrum: Spectrum, side: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Regions (count, side, side) cut from fields of FIELD pixels a side."""
    each = FIELD // side
    white = rng.normal(size=(-(-count // each**2), FIELD, FIELD))
    gain = np.sqrt(spectrum(radii(FIELD)))[:, : FIELD // 2 + 1]
    fields = np.fft.irfft2(np.fft.rfft2(white) * gain)[:, : each * side, : each * side]
    return fields.reshape(-1, each, side, each, side).swapaxes(2, 3).reshape(-1, side, side)[:count]


def periodogram(images: np.ndarray, order: int, padded_to: int | None = None) -> np.ndarray:
    """The centred mean periodogram, after removing a polynomial of this order from each."""
    y, x = np.indices(images.shape[1:]).reshape(2, -1) / len(images[0]) - 0.5
    trends = [x**i * y**j for i in range(order + 1) for j in range(order + 1 - i)]
    basis = np.linalg.qr(np.stack(trends, 1))[0]
    flat = images.reshape(len(images), -1)
    rest = (flat - flat @ basis @ basis.T).reshape(images.shape)
    power = np.abs(np.fft.fft2(rest, (padded_to or len(rest[0]),) * 2)) ** 2
    return np.fft.fftshift(power.mean(0)) / rest[0].size


def rings(centred: np.ndarray, nominal: bool = False, middle: float = 0.0) -> eroc.RadialTable:
    """Means over rings about the radii k + `middle`, listed at those or at their mean radii."""
    side = len(centred)
    radius = np.fft.fftshift(radii(side)).ravel()
    ring = np.floor(radius * side + 0.5 - middle + 1e-9).astype(int)
    mean, values = (np.bincount(ring, v) / np.bincount(ring) for v in (radius, centred.ravel()))
    frequency = (np.arange(len(values)) + middle) / side if nominal else mean
    return eroc.RadialTable(frequency, values, "pixel")


def inputs(spectrum: Spectrum, side: int, count: int, rng: np.random.Generator) -> dict[str, Any]:
    """The ways in which a user may give this noise."""
    f, cut = np.linspace(0, 0.71, 200), regions(spectrum, side, count, rng)
    measured, detrended = periodogram(cut, 0), periodogram(cut, 2)
    return {
        "exact table": eroc.RadialTable(f, spectrum(f), "pixel"),
        "exact 2-D": np.fft.fftshift(spectrum(radii(side))),
        "measured table": rings(measured, nominal=True),
        "detrended table": rings(detrended),
        "measured 2-D": measured,
        "detrended 2-D": detrended,
        "scans": regions(spectrum, max(side, 128), 50, rng) + rng.normal(0, 5, (50, 1, 1)),
        "small scans": cut,
    }


def dense_d_prime(spectrum: Spectrum, side: int, width: float) -> float:
    """√(sᵀK⁻¹s), where K is the field's covariance between the region's pixels."""
    offset = np.arange(side) + 0.5 - side / 2
    signal = np.exp(-(offset[:, None] ** 2 + offset**2) / (2 * width**2)).ravel()
    power = spectrum(radii(FIELD))
    if side <= 48:
        row, column = np.divmod(np.arange(side**2), side)
        matrix = np.fft.ifft2(power).real[row[:, None] - row, column[:, None] - column]
        return np.sqrt(signal @ np.linalg.solve(matrix, signal))

    def times(image: np.ndarray) -> np.ndarray:
        whole = np.fft.rfft2(image.reshape(side, side), power.shape) * power[:, : FIELD // 2 + 1]
        return np.fft.irfft2(whole)[:side, :side].ravel()

    return np.sqrt(signal @ cg(LinearOperator((side**2,) * 2, times), signal, rtol=1e-4)[0])


def bound_d_primes(noise: eroc.CorrelatedNoise, side: int, widths: Sequence[float]) -> np.ndarray:
    system = eroc.System((side, side), pixel_size=1)
    noise = noise.on(system, system.shape)
    found = []
    for width in widths:
        signal = eroc.GaussianSignal(1, width, (side / 2, side / 2))
        task = eroc.SimulatedTask(system, signal, eroc.KnownBackground(), noise)
        found.append(eroc.Analytic(eroc.Lab(task, eroc.UnitUtility())).energy ** 0.5)
    return np.array(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[24, 32, 64, 128])
    parser.add_argument("--spectra", nargs="+", choices=SPECTRA, default=list(SPECTRA)[:4])
    parser.add_argument("--regions", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng, worst = np.random.default_rng(options.seed), {}
    for name in options.spectra:
        spectrum = SPECTRA[name]
        for side in options.sides:
            right = np.array([dense_d_prime(spectrum, side, width) for width in WIDTHS])
            line = f"{name:12}{side:4}"
            for way, given in inputs(spectrum, side, options.regions, rng).items():
                errors = bound_d_primes(eroc.CorrelatedNoise(given), side, WIDTHS) / right - 1
                error = errors[np.abs(errors).argmax()]
                worst[way] = max(worst.get(way, 0), abs(error))
                line += f"  {way} {error:+.1%}"
            print(line, flush=True)
    print("Largest errors:", ", ".join(f"{way} {error:.1%}" for way, error in worst.items()))


if __name__ == "__main__":
    main()
