"""The detectability index of AAPM's report TG-233, from a measured TTF and NPS.

With W the task's Fourier transform, T the TTF and E the eye filter, and integrals over the plane,

    d′ = ∬W²T²E² / √(∬W²T²E⁴·NPS)    without prewhitening, where E = 1 for `npw`
    d′² = ∬W²T² / NPS                with it.

Frequencies are in cycles/mm. All three use one NPS, which is read as a study reads it.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gamma, jv

from eroc_lightning.display.text import Results, Rows
from eroc_lightning.errors import (
    InputError,
    SettingError,
    is_number,
    require_choice,
    require_positive,
)
from eroc_lightning.measurement.centring import slices_first
from eroc_lightning.measurement.nps import Spectrum, Stated, doubt, read
from eroc_lightning.measurement.radial import RadialCurve

OBSERVERS = ("npw", "npwe", "prewhitening")
PROFILES = {"flat": 0.0, "parabolic": 1.0, "nodule": 1.5, "gaussian": None}
"""The n of C·(1 − r²/R²)ⁿ inside the radius R. A Gaussian's diameter is its FWHM."""
MAX_INDICES = 5000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_EYE_EXPONENT = 1.3  # as in the observer npwe

Table = tuple[ArrayLike, ArrayLike]
"""Frequencies (N) in cycles/mm, and a value (N) at each."""


class Headed(NamedTuple):
    """A table, and the `region`, `trend` and `padding` that its file states."""

    table: Table
    header: dict[str, int]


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
    region: int | None = None,
    trend: int | None = None,
    padding: int | None = None,
    centred: bool | None = None,
    slice_spacing: float | None = None,
) -> dict[str, Any]:
    """The detectability index d′ of AAPM TG-233, from a measured TTF and NPS.

    Args:
        ttf: Frequencies in cycles/mm and the TTF at each, or several such by name.
        nps: The same for the NPS, in value² · mm². It may also be a 2-D array, or a 3-D one in
            value² · mm³, of which one slice's noise is used. If the TTFs and the NPS have the same
            names, they are paired by name. Otherwise each goes with each.
        diameter: Of the lesion in mm, or several.
        contrast: Its peak, in the images' units, or several.
        profile: "flat", "parabolic", "nodule" or "gaussian".
        pixel_size: In mm. The integrals then cover the frequencies that such pixels hold. Without
            it, they end with the shorter table.
        std: Scales the NPS so that a pixel has this standard deviation.
        distance: From which the display is viewed, in mm.
        magnification: A length on the display over that in the object.
        cycles_per_degree: At which the eye filter peaks.
        as_measured: Use the NPS as it is, as TG-233 does. This is the same as a `region` of 0.
        region: The side, in pixels, of the regions on which the NPS was measured; 0 if it is exact.
        trend: The order, from 0 to 3, of the polynomial that was removed from each region.
        padding: The side to which each region was padded with zeros.
        centred: Whether an array has zero frequency in its middle. By default that is guessed.
        slice_spacing: In mm, for a 3-D NPS.

    Returns:
        What `eroc detectability --json` prints. Its `indices` hold `npw`, `npwe` and `prewhitening`
        for each lesion and each pair of curves. If there is only one, they are top-level keys too.
        An index that depends on how the NPS is read has a range, such as `npw_low` to `npw_high`.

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
    sizes = given | {"slice_spacing": slice_spacing}
    require_positive(**viewing, **{key: value for key, value in sizes.items() if value is not None})
    for size in diameters or [None]:
        require_positive(diameter=size)
    if not contrasts or not all(is_number(each) and each for each in contrasts):
        raise SettingError("contrast", f"is {contrast!r}; give finite numbers other than 0")
    if as_measured and region:
        raise SettingError("region", "asks for a correction, and as_measured for none; drop one")
    stated = Stated(0 if as_measured else region, trend, padding, centred)
    ttfs = {name: _ttf(name, own, pixel_size) for name, own in _named("ttf", ttf).items()}
    spectra = {name: _Noise(name, own, stated, **sizes) for name, own in _named("nps", nps).items()}
    pairs = [(n, n) for n in ttfs] if set(ttfs) == set(spectra) else list(product(ttfs, spectra))
    if len(pairs) * len(diameters) * len(contrasts) > MAX_INDICES:
        raise InputError(f"that is over {MAX_INDICES} combinations, the limit; ask for fewer")
    peak = cycles_per_degree * math.degrees(magnification / distance)
    rows: list[dict[str, Any]] = []
    doubted: dict[str, dict[str, None]] = {}
    for (first, second), size in product(pairs, diameters):
        found, doubts = _indices(ttfs[first], spectra[second], size, profile, peak)
        for each in doubts:
            doubted.setdefault(each, {})[f"{size:g}"] = None
        rows += (
            {"ttf": first, "nps": second, "diameter": size, "contrast": each}
            | {name: abs(each) * d for name, d in found.items()}
            for each in contrasts
        )
    keys = dict.fromkeys(key for row in rows for key in row)
    rows = [keys | row for row in rows]
    notes = [f"{name}: {note}" for name, own in spectra.items() for note in own.notes]
    notes += [f"At {', '.join(where)} mm, {each}" for each, where in doubted.items()]
    only = {key: rows[0][key] for key in keys if len(rows) == 1 and key.startswith(OBSERVERS)}
    return only | {"indices": rows, "profile": profile, **given, **viewing, "notes": notes}


def _named(setting: str, given: Any) -> Mapping[str, Any]:
    return given if isinstance(given, Mapping) else {setting: given}


@contextmanager
def _blaming(setting: str, name: str) -> Iterator[None]:
    """Name the argument and the curve, in an error that concerns the curve itself."""
    try:
        yield
    except SettingError as error:
        if error.name not in ("table", "spectrum"):
            raise
        raise SettingError(setting, f"{name} {error.problem}") from None
    except InputError as error:
        raise SettingError(setting, f"{name}: {error}") from None


def _curve(table: Any) -> RadialCurve:
    if len(table) != 2:
        raise SettingError("table", "must be a pair: the frequencies, and the values")
    return RadialCurve(*table)


def _ttf(name: str, table: Any, pixel_size: float | None) -> RadialCurve:
    with _blaming("ttf", name):
        curve = _curve(table)
        curve.require_gain()
        if pixel_size:
            curve.require_reach(pixel_size, "the pixel size")
    return curve


class _Noise:
    """An NPS. Each of its `readings` has a row of `means` over the rings at `radii`, in cycles/mm,
    and one of `harmonic` means, which prewhitening needs."""

    means: np.ndarray
    harmonic: np.ndarray

    def __init__(
        self,
        name: str,
        given: Any,
        stated: Stated,
        pixel_size: float | None,
        std: float | None,
        slice_spacing: float | None,
    ) -> None:
        given, header = given if isinstance(given, Headed) else (given, {})
        self.name, self.pixel_size, self.stated = name, pixel_size, stated.over(header)
        with _blaming("nps", name):
            if len(given) > 2 and np.ndim(given) in (2, 3) and np.shape(given)[-1] > 2:
                self._read_array(np.asarray(given, float), slice_spacing)
            else:
                self._read_table(_curve(given).unpadded(), bool(stated.region))
        if std:
            f, area = _plane(self.radii, self.radii[-1] / 200, pixel_size)
            variances = np.array([[area @ np.interp(f, self.radii, own)] for own in self.means])
            self.means, self.harmonic = (
                std**2 / variances * m for m in (self.means, self.harmonic)
            )

    def _read_table(self, table: RadialCurve, typed_region: bool) -> None:
        self.start, end = table.frequency[[0, -1]]
        if pixel := self.pixel_size:
            table.require_reach(pixel, "the pixel size")
            end = math.sqrt(0.5) / pixel
        elif self.stated.padding:
            pixel = 1 / (self.stated.padding * table.spacing())
        elif typed_region:  # a file's own title must not make it unreadable
            raise SettingError("region", "counts pixels; give their size, or the padding")
        else:
            pixel = 0.5 / end
        self.readings, self.notes = read(table.per_pixel(pixel), self.stated, "--")
        protocol = self.readings[0].protocol
        if protocol and protocol.trend is not None and not (self.pixel_size or self.stated.padding):
            self.notes.append(f"Its pixels were taken as {pixel:.3g} mm; give --pixel-size.")
        rows = table.frequency[table.frequency < end]
        self.radii = np.union1d(rows, end * np.linspace(0, 1, 400) ** 2)
        at = [np.zeros(1), self.radii * pixel]
        self.means = self.harmonic = np.array([own.spectrum(at) for own in self.readings])

    def _read_array(self, power: np.ndarray, slice_spacing: float | None) -> None:
        if self.pixel_size is None:
            raise SettingError("pixel_size", f"is not set, and the array {self.name} needs it")
        if power.ndim == 3 and slice_spacing is None:
            raise SettingError("slice_spacing", f"is not set, and the 3-D {self.name} needs it")
        power, turned = slices_first(power)
        if min(power.shape[-2:]) < 16 or max(power.shape) > 2048:
            raise SettingError("spectrum", f"is {power.shape}; give 16 to 2048 values a side")
        self.readings, self.notes = read(power, self.stated, "--")
        depth, thickness = (len(power), slice_spacing) if power.ndim == 3 else (1, 1.0)
        if power.ndim == 3:
            self.notes += [*turned, "It was summed along z, so the indices are those of one slice."]
        radii = math.sqrt(0.5) * np.linspace(0, 1, 2 * min(max(*power.shape, 128), 512)) ** 1.5
        rings = np.array([_rings(own.spectrum, radii, depth) for own in self.readings]) / thickness
        self.start, self.radii = 0.0, radii / self.pixel_size
        self.means, self.harmonic = rings.swapaxes(0, 1)


def _rings(spectrum: Spectrum, radii: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the harmonic mean, over each ring, of a spectrum's mean along z."""
    # Each ring has eight arcs within the pixels' square. Symmetry leaves four.
    first = np.arccos(0.5 / np.maximum(radii[:, None], 0.5))
    arc = first + (math.pi / 4 - first) * (np.arange(32) + 0.5) / 32
    angle = np.hstack([arc, math.pi / 2 - arc, math.pi / 2 + arc, math.pi - arc])
    z, plane = np.fft.fftfreq(depth)[:, None, None], radii[:, None] * [np.sin(angle), np.cos(angle)]
    power = spectrum([z, *plane]).reshape(-1, *angle.shape).mean(0)
    return power.mean(1), 1 / (1 / power.clip(min=1e-300)).mean(1)


def _indices(
    ttf: RadialCurve, noise: _Noise, diameter: float, profile: str, peak: float
) -> tuple[dict[str, float], list[str]]:
    """Each observer's d′ for a contrast of 1, with any range; and the doubts that concern them."""
    end = noise.radii[-1] if noise.pixel_size else min(ttf.frequency[-1], noise.radii[-1])
    if diameter * end > 1e4:
        raise SettingError("diameter", f"is {diameter:g}, far too large for these curves; give mm")
    edges = np.r_[ttf.frequency, noise.radii, end]
    step = min(0.2 / diameter, peak / 4 + end / 1e4, end / 200)
    f, area = _plane(edges[edges <= end], step, noise.pixel_size)
    power, ratio = area * (task_function(f, diameter, profile) * ttf(f)) ** 2, f / peak
    eye = (ratio**_EYE_EXPONENT * np.exp(_EYE_EXPONENT / 2 * (1 - ratio**2).clip(min=-30))) ** 2
    means, harmonic = (
        np.array([np.interp(f, noise.radii, own) for own in rows])
        for rows in (noise.means, noise.harmonic)
    )
    figures = [power @ e / np.sqrt(means @ (e**2 * power)) for e in (np.ones_like(f), eye)]
    figures.append(np.sqrt(1 / harmonic @ power))
    found = {name: float(own[0]) for name, own in zip(OBSERVERS, figures, strict=True)}
    doubts, start = [], max(ttf.frequency[0], noise.start)
    for name, own in zip(OBSERVERS, figures, strict=True):
        if ends := doubt(noise.readings, own.tolist(), noise.stated, "--"):
            found |= {f"{name}_low": ends.low, f"{name}_high": ends.high}
            doubts = [
                f"a range is given, as {noise.name} can be read in several ways. {ends.advice}"
            ]
    if (below := power[f < start].sum() / power.sum()) > 0.5:
        raise InputError(
            f"a table starts at {start:g} cycles/mm, above most of the power of a {diameter:g} "
            "mm lesion; extend it towards zero frequency"
        )
    if below > 0.05:
        doubts.append(f"over 5% of the signal's power lies below the first row, at {start:g}.")
    weight = power / harmonic[0]
    if not noise.pixel_size and weight[f > 0.9 * end].sum() > 0.01 * weight.sum():
        doubts.append(
            f"the signal has not died away at {end:g} cycles/mm, where the shorter table ends and "
            "the integrals stop. Give the pixel size, or longer tables."
        )
    return found, doubts


def task_function(f: np.ndarray, diameter: float, profile: str) -> np.ndarray:
    """W(f) in mm², for a peak contrast of 1."""
    if (n := PROFILES[profile]) is None:
        variance = diameter**2 / (8 * math.log(2))
        return 2 * math.pi * variance * np.exp(-2 * math.pi**2 * variance * f**2)
    x = math.pi * diameter * f
    return math.pi * diameter**2 / 4 * gamma(n + 1) * (2 / x) ** (n + 1) * jv(n + 1, x)


def _plane(edges: np.ndarray, step: float, pixel_size: float | None) -> tuple[np.ndarray, ...]:
    """Radii up to the last of the `edges`, and the area that each stands for."""
    edges = np.r_[edges, np.arange(0, edges.max(), step), 0.5 / pixel_size if pixel_size else 0]
    edges = np.unique(edges)
    half = np.diff(edges)[:, None] / 2
    f = (edges[:-1, None] + half * (1 + _NODES)).ravel()
    angle = 2 * math.pi
    if pixel_size:  # beyond the Nyquist limit, only a ring's corners lie in the pixels' square
        angle = angle - 8 * np.arccos(np.minimum(1, 0.5 / pixel_size / f))
    return f, angle * f * (half * _WEIGHTS).ravel()


def index_rows(results: Results) -> Rows:
    def shown(row: dict[str, Any], name: str) -> str:
        figure = f"{row[name]:#.4g}".rstrip(".")
        if row.get(f"{name}_low") is None:
            return figure
        return f"{figure} ({row[f'{name}_low']:.4g} to {row[f'{name}_high']:.4g})"

    return [["TTF", "NPS", "diameter (mm)", "contrast", *OBSERVERS]] + [
        [row["ttf"], row["nps"], f"{row['diameter']:g}", f"{row['contrast']:g}"]
        + [shown(row, name) for name in OBSERVERS]
        for row in results["indices"]
    ]


def index_caption(results: Results) -> str:
    return (
        f"Each figure is a d' for a {results['profile']} lesion. For npwe the display magnifies by "
        f"{results['magnification']:g} and is viewed from {results['distance']:g} mm, "
        f"and the eye's response peaks at {results['cycles_per_degree']:g} cycles a degree."
    )
