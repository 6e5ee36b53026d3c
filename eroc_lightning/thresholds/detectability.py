"""The detectability index of AAPM's report TG-233, from a measured TTF and NPS.

With W the task's Fourier transform, T the TTF and E the eye filter, and integrals over the plane,

    d′ = ∬W²T²E² / √(∬W²T²E⁴·NPS)    without prewhitening, where E = 1 for `npw`
    d′² = ∬W²T² / NPS                with it.

Frequencies are in cycles/mm. The curves are used as they were measured, with straight lines
between their rows. Only prewhitening, which divides by the NPS, fills a dip at zero frequency.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates
from scipy.special import gamma, jv

from eroc_lightning.display.text import Results, Rows
from eroc_lightning.errors import (
    InputError,
    SettingError,
    is_number,
    require_choice,
    require_positive,
)

OBSERVERS = ("npw", "npwe", "prewhitening")
PROFILES = {"flat": 0.0, "parabolic": 1.0, "nodule": 1.5, "gaussian": None}
"""The n of C·(1 − r²/R²)ⁿ inside the radius R. A Gaussian's diameter is its FWHM."""
MAX_INDICES = 5000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_EYE_EXPONENT = 1.3  # as in the observer npwe
_NO_NOISE = (
    "has zero, negative or missing values away from zero frequency; a frequency without noise "
    "would make detection perfect, so give each one its floor"
)

Table = tuple[ArrayLike, ArrayLike]
"""Frequencies (N) in cycles/mm, and a value (N) at each."""


@dataclass(frozen=True)
class _Radial:
    """A curve. From a 2-D spectrum it holds each ring's mean, and its `harmonic` mean too."""

    frequency: np.ndarray
    values: np.ndarray
    step: float
    """The finest detail in frequency that the measurement may resolve."""
    harmonic: np.ndarray | None = None

    @classmethod
    def of(cls, setting: str, name: str, table: Table) -> "_Radial":
        f, values = (np.asarray(part, float) for part in table)
        sound = f.ndim == 1 and f.shape == values.shape and np.isfinite([f, values]).all()
        if not sound or len(f) < 2 or f.min() < 0 or len(set(f)) < len(f):
            raise SettingError(
                setting,
                f"{name} needs two or more finite values, at distinct frequencies from 0 up",
            )
        f, values = f[f.argsort()], values[f.argsort()]
        if setting == "ttf" and (values.min() < -0.2 or not 0.5 <= values[0] <= 1.5):
            raise SettingError(
                "ttf",
                f"{name} starts at {values[0]:g} or is negative; scale it to 1 at zero frequency",
            )
        if setting == "nps":
            end = max(2, len(np.trim_zeros(values, "b")))  # exports are padded with zeros
            f, values = f[:end], values[:end].clip(min=np.where(f[:end] > 0, -np.inf, 0))
            if (values[f > 0] <= 0).any():
                raise SettingError("nps", f"{name} {_NO_NOISE}")
        return cls(f, values, float(np.median(np.diff(f))))

    @classmethod
    def of_array(cls, name: str, power: np.ndarray, pixel_size: float | None) -> "_Radial":
        """From a centred spectrum (H, W), with straight lines between its values."""
        if pixel_size is None:
            raise SettingError("pixel_size", f"is not set, and the 2-D spectrum {name} needs it")
        centre, sides = np.array(power.shape) // 2, np.array(power.shape)
        if sides.min() < 16 or sides.max() > 2048:
            raise SettingError("nps", f"{name} is {power.shape}; give 16 to 2048 values a side")
        power = power.copy()
        power[tuple(centre)] = max(0, power[tuple(centre)])
        if not np.isfinite(power).all() or (power <= 0).sum() > (power[tuple(centre)] == 0):
            raise SettingError("nps", f"{name} {_NO_NOISE}")
        radius = np.linspace(0, math.sqrt(0.5), 3 * min(sides.max(), 512))[:-1, None]
        # Each ring's eight arcs that lie within the pixels' square. Symmetry leaves four.
        first = np.arccos(0.5 / np.maximum(radius, 0.5))
        arc = first + (math.pi / 4 - first) * (np.arange(128) + 0.5) / 128
        angle = np.hstack([arc, math.pi / 2 - arc, math.pi / 2 + arc, math.pi - arc])
        places = radius * np.stack([np.sin(angle), np.cos(angle)]) * sides[:, None, None]
        rings = map_coordinates(power, places + centre[:, None, None], order=1, mode="grid-wrap")
        harmonic = 1 / (1 / rings.clip(min=1e-300)).mean(1)
        step = 2 / (sides.min() * pixel_size)  # regions are often padded to twice their side
        return cls(radius[:, 0] / pixel_size, rings.mean(1), step, harmonic)

    def __call__(self, at: np.ndarray) -> np.ndarray:
        """The first two rows' line continues down to zero, and the last value holds."""
        f, values = self.frequency, self.values
        start = values[0] - f[0] * (values[1] - values[0]) / (f[1] - f[0])
        return np.interp(at, np.r_[-1e-300, f], np.r_[np.clip(start, 0, 2 * values[0]), values])

    def for_dividing(self, at: np.ndarray) -> np.ndarray:
        return self(at) if self.harmonic is None else np.interp(at, self.frequency, self.harmonic)

    def without_dip(self, at: np.ndarray) -> np.ndarray:
        """A power law through the first steps, if a spectrum dips below it there; and else 0.

        Removing each region's mean empties the first row, and removing its trend about two more.
        """
        edge = 2.2 * self.step
        zero, first, near, far = self.for_dividing(np.array([0, self.step, edge, 2 * edge]))
        power = float(np.clip(math.log2(far / near), 0, 2))
        if first < 0.7 * near / 2.2**power:
            return (at < edge) * near * (at / edge) ** min(power, 1)
        return (at < self.step) * first * (power < 0.3 and zero < 0.5 * first)


def task_function(f: np.ndarray, diameter: float, profile: str) -> np.ndarray:
    """W(f) in mm², for a peak contrast of 1."""
    if (n := PROFILES[profile]) is None:
        variance = diameter**2 / (8 * math.log(2))
        return 2 * math.pi * variance * np.exp(-2 * math.pi**2 * variance * f**2)
    x = math.pi * diameter * f
    return math.pi * diameter**2 / 4 * gamma(n + 1) * (2 / x) ** (n + 1) * jv(n + 1, x)


def _plane(edges: np.ndarray, step: float, pixel_size: float | None) -> tuple[np.ndarray, ...]:
    """Radii, and the area that each stands for, between `edges` that lie at most a step apart."""
    # Finer steps near zero follow a spectrum that starts low and rises steeply.
    edges = np.union1d(edges, np.r_[np.arange(0, edges[-1], step), step * 0.5 ** np.arange(12)])
    half = np.diff(edges)[:, None] / 2
    f = (edges[:-1, None] + half * (1 + _NODES)).ravel()
    angle = 2 * math.pi
    if pixel_size:  # beyond the Nyquist limit, only a ring's corners lie in the pixels' square
        angle = angle - 8 * np.arccos(np.minimum(1, 0.5 / pixel_size / f))
    return f, angle * f * (half * _WEIGHTS).ravel()


class _Scanner:
    """One TTF and one NPS, and the frequencies over which both are known."""

    def __init__(
        self, ttf: _Radial, nps: _Radial, pixel_size: float | None, std: float | None, fills: bool
    ) -> None:
        self.fills = fills
        self.ttf, self.nps, self.pixel_size, self.gain = ttf, nps, pixel_size, 1.0
        self.known = min(ttf.frequency[-1], nps.frequency[-1])
        self.end = math.sqrt(0.5) / pixel_size if pixel_size else self.known
        for name, own in (("ttf", ttf), ("nps", nps)) if pixel_size else ():
            limit = self.end / math.sqrt(2)
            if own.frequency[-1] < 0.94 * limit and abs(own.values[-1]) > 0.02 * own.values.max():
                raise SettingError(
                    name,
                    f"ends at {own.frequency[-1]:g} cycles/mm, short of the pixels' limit of "
                    f"{limit:g}; extend it, or check the pixel size",
                )
        if std:
            f, area = self.plane(math.inf, self.end if pixel_size else nps.frequency[-1])
            self.gain = std**2 / (area @ nps(f))

    def plane(self, step: float, end: float) -> tuple[np.ndarray, ...]:
        edges = np.r_[0, self.ttf.frequency, self.nps.frequency, end]
        edges = np.r_[edges, 0.5 / self.pixel_size] if self.pixel_size else edges
        return _plane(edges[edges <= end], min(step, end / 200), self.pixel_size)

    def indices(self, diameter: float, profile: str, peak: float) -> tuple[list[float], list[str]]:
        """Each observer's d′ for a contrast of 1, and the doubts that concern them."""
        if diameter * self.end > 1e4:
            raise SettingError(
                "diameter", f"is {diameter:g}, far too large for these curves; give mm"
            )
        f, area = self.plane(min(0.2 / diameter, peak / 4 + self.end / 1e4), self.end)
        task, noise = task_function(f, diameter, profile) ** 2, self.gain * self.nps(f)
        power = area * task * self.ttf(f) ** 2
        ratio = f / peak
        eye = (ratio**_EYE_EXPONENT * np.exp(_EYE_EXPONENT / 2 * (1 - ratio**2).clip(min=-30))) ** 2
        found = [power @ e / math.sqrt(power @ (e**2 * noise)) for e in (np.ones_like(f), eye)]
        divisor, doubts = self.gain * self.nps.for_dividing(f), []
        filled = np.maximum(divisor, self.gain * self.nps.without_dip(f) * self.fills)
        if power @ (1 / filled) < 0.99 * power @ (1 / divisor):
            doubts.append(
                "the NPS dips near zero frequency, as it does when each region's mean or trend is "
                "removed. For prewhitening, that part was continued from the higher frequencies. "
                "If the dip is real, give --as-measured."
            )
        found.append(math.sqrt(power @ (1 / filled)))
        return found, doubts + self._doubts(f, power, filled, diameter)

    def _doubts(
        self, f: np.ndarray, power: np.ndarray, noise: np.ndarray, diameter: float
    ) -> list[str]:
        start, doubts = max(self.ttf.frequency[0], self.nps.frequency[0]), []
        if (below := power[f < start].sum() / power.sum()) > 0.5:
            raise InputError(
                f"a table starts at {start:g} cycles/mm, above most of the power of a {diameter:g} "
                "mm lesion; extend it towards zero frequency"
            )
        if below > 0.05:
            doubts.append(f"over 5% of the signal's power lies below the first row, at {start:g}.")
        weight = power / noise
        if not self.pixel_size and weight[f > 0.9 * self.end].sum() > 0.01 * weight.sum():
            doubts.append(
                f"the signal has not died away at {self.end:g} cycles/mm, where the shorter table "
                "ends and the integrals stop. Give the pixel size, or longer tables."
            )
        return doubts


def detectability(
    ttf: Table | Mapping[str, Table],
    nps: Table | np.ndarray | Mapping[str, Table | np.ndarray],
    diameter: float | Sequence[float],
    contrast: float | Sequence[float],
    profile: str = "flat",
    pixel_size: float | None = None,
    std: float | None = None,
    distance: float = 500.0,
    magnification: float = 1.0,
    cycles_per_degree: float = 4.0,
    as_measured: bool = False,
) -> dict[str, Any]:
    """The detectability index d′ of AAPM TG-233, from a measured TTF and NPS.

    Args:
        ttf: Frequencies in cycles/mm and the TTF at each, or several such by name.
        nps: The same for the NPS, in value² · mm². It may also be a 2-D array, with zero
            frequency at [rows // 2, columns // 2]. If the TTFs and the NPS have the same names,
            they are paired by name. Otherwise each goes with each.
        diameter: Of the lesion in mm, or several.
        contrast: Its peak, in the images' units, or several.
        profile: "flat", "parabolic", "nodule" or "gaussian".
        pixel_size: In mm. The integrals then cover the frequencies that such pixels hold. Without
            it, they end with the shorter table.
        std: Scales the NPS so that a pixel has this standard deviation.
        distance: From which the display is viewed, in mm.
        magnification: A length on the display over that in the object.
        cycles_per_degree: At which the eye filter peaks.
        as_measured: Leave any dip of the NPS at zero frequency unfilled, even for prewhitening.

    Returns:
        What `eroc detectability --json` prints. Its `indices` hold `npw`, `npwe` and `prewhitening`
        for each lesion and each pair of curves. If there is only one, they are top-level keys too.

    Example:
        >>> import numpy as np
        >>> import eroc_lightning as eroc
        >>> f = np.linspace(0, 1, 50)
        >>> ttf, nps = (f, np.exp(-4 * f**2)), (f, np.full(50, 100.0))
        >>> round(eroc.detectability(ttf, nps, diameter=5, contrast=10)["npw"], 2)
        3.96
    """
    diameters, contrasts = (np.ravel(each).tolist() for each in (diameter, contrast))
    viewing = {"distance": distance, "magnification": magnification}
    viewing["cycles_per_degree"] = cycles_per_degree
    given = {"pixel_size": pixel_size, "std": std}
    require_choice(tuple(PROFILES), profile=profile)
    require_positive(**viewing, **{key: value for key, value in given.items() if value is not None})
    for size in diameters or [None]:
        require_positive(diameter=size)
    if not contrasts or not all(is_number(each) and each for each in contrasts):
        raise SettingError("contrast", f"is {contrast!r}; give finite numbers other than 0")
    ttfs, spectra = _named("ttf", ttf, None), _named("nps", nps, pixel_size)
    pairs = [(n, n) for n in ttfs] if set(ttfs) == set(spectra) else list(product(ttfs, spectra))
    if len(pairs) * len(diameters) * len(contrasts) > MAX_INDICES:
        raise InputError(f"that is over {MAX_INDICES} combinations, the limit; ask for fewer")
    peak = cycles_per_degree * math.degrees(magnification / distance)
    rows: list[dict[str, Any]] = []
    doubted: dict[str, dict[str, None]] = {}
    for names in pairs:
        scanner = _Scanner(ttfs[names[0]], spectra[names[1]], pixel_size, std, not as_measured)
        for size in diameters:
            found, doubts = scanner.indices(size, profile, peak)
            for doubt in doubts:
                doubted.setdefault(doubt, {})[f"{size:g}"] = None
            rows += (
                {"ttf": names[0], "nps": names[1], "diameter": size, "contrast": each}
                | {name: abs(each) * float(d) for name, d in zip(OBSERVERS, found, strict=True)}
                for each in contrasts
            )
    notes = [f"At {', '.join(sizes)} mm, {doubt}" for doubt, sizes in doubted.items()]
    only = {name: rows[0][name] for name in OBSERVERS if len(rows) == 1}
    return only | {"indices": rows, "profile": profile, **given, **viewing, "notes": notes}


def _named(setting: str, given: Any, pixel_size: float | None) -> dict[str, _Radial]:
    def radial(name: str, curve: Any) -> _Radial:
        if len(curve) == 2:
            return _Radial.of(setting, name, curve)
        if setting == "nps" and np.ndim(curve) == 2 and len(curve[0]) > 2:
            return _Radial.of_array(name, np.asarray(curve, float), pixel_size)
        raise SettingError(setting, f"{name} must be a pair: the frequencies, and the values")

    named = given if isinstance(given, Mapping) else {setting: given}
    return {name: radial(name, curve) for name, curve in named.items()}


def index_rows(results: Results) -> Rows:
    rows = [["TTF", "NPS", "diameter (mm)", "contrast", *OBSERVERS]]
    return rows + [
        [row["ttf"], row["nps"], f"{row['diameter']:g}", f"{row['contrast']:g}"]
        + [f"{row[name]:#.4g}".rstrip(".") for name in OBSERVERS]
        for row in results["indices"]
    ]


def index_caption(results: Results) -> str:
    return (
        f"Each figure is a d' for a {results['profile']} lesion. For npwe the display magnifies by "
        f"{results['magnification']:g} and is viewed from {results['distance']:g} mm, "
        f"and the eye's response peaks at {results['cycles_per_degree']:g} cycles a degree."
    )
