"""Thresholds and their ratios, with what may be claimed of each."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np

from eroc_lightning.analysis.areas import d_prime_of
from eroc_lightning.analysis.comparison import listed
from eroc_lightning.errors import InputError, SettingError
from eroc_lightning.thresholds.fit import (
    Crossing,
    Curve,
    Heights,
    Measured,
    Scale,
    correlation,
    joint_places,
)
from eroc_lightning.thresholds.points import Point, Question, measure

Entry = dict[str, Any]
_SHOWN = 4  # one in so many of a curve's steps is stored for the figure


def find(points: Sequence[Point], question: Question, notes: Sequence[str] = ()) -> dict[str, Any]:
    """What threshold.json holds: the question, `thresholds`, `ratios`, `slopes` and `notes`."""
    measured = [point for point in points if point.ratings]
    if not measured:
        raise InputError("no point was measured, so there is no threshold; see why the jobs failed")
    analysis = Analysis(measured, question, *measure(measured, question))
    analysis.missing = [point for point in points if not point.ratings]
    return asdict(question) | {
        "thresholds": [series.entry() | series.shown() for series in analysis.series],
        "ratios": analysis.ratios(),
        "slopes": analysis.slopes(),
        "notes": [*notes, *analysis.notes()],
    }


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


class Analysis:
    """The curves through points whose `areas` have been measured. Others are `missing`."""

    missing: Sequence[Point] = ()

    def __init__(
        self, points: Sequence[Point], question: Question, areas: Measured, scale: Scale
    ) -> None:
        self.points, self.question, self.areas, self.scale = points, question, areas, scale
        self.settings = np.array([point.at for point in points], float)
        curves: dict[tuple[str, ...], list[int]] = {}
        for index in np.argsort(abs(self.settings) if max(self.settings) <= 0 else self.settings):
            curves.setdefault(tuple(points[index].labels.values()), []).append(index)
        members = sorted(map(np.array, curves.values()), key=min)
        if not any(np.ptp(self.settings[own]) for own in members):
            raise InputError(
                f"no curve has two values of {question.along}, so none can cross a level; "
                "measure at two or more"
            )
        self.heights = Heights(areas, scale, members)
        self.varied = [key for key in points[0].labels if len({p.labels[key] for p in points}) > 1]
        self.series = [Series(self, own) for own in members]
        self.compared = self._compared()
        for series in self.series:
            series.cross(self._reference_of(series))

    @cached_property
    def rises(self) -> bool | None:
        """The way in which all the sound curves that clearly move do so, if they agree."""
        sound = (s for s in self.series if s.shape == "monotone" and not s.warnings())
        ways = {series.curve.rises for series in sound if series.curve}
        return ways.pop() if len(ways) == 1 else None

    def _compared(self) -> tuple[str, str] | None:
        """The label, and its value, that mark the reference."""
        if (wanted := self.question.reference) is None:
            return None
        labels = list(dict.fromkeys(item for s in self.series for item in s.labels.items()))
        found = [(k, v) for k, v in labels if wanted in (v, f"{k}={v}")]
        found = found or [(k, v) for k, v in labels if wanted.casefold() == v.casefold()]
        if len(found) != 1:
            names = [f"{k}={v}" for k, v in found] or [value for _, value in labels]
            raise SettingError("reference", f"is {wanted!r}; choose from {listed(names, 20)}")
        return found[0]

    def _reference_of(self, series: "Series") -> "Series | None":
        if not self.compared:
            return None
        wanted = series.labels | dict([self.compared])
        found = next((other for other in self.series if other.labels == wanted), None)
        if found is None and self.question.level is None:
            raise InputError(
                f"the reference was not measured beside {series.name}, so that has no level to "
                "reach; add it, or give a level"
            )
        return found

    def shown(self, area: float) -> float | None:
        """An area in the measure that was asked for."""
        if self.question.measure != "d_prime":
            return float(area)
        return d_prime_of(area) if 0 < area < 1 else None

    def ratios(self) -> list[Entry]:
        return [s.ratio(s.reference) for s in self.series if s.reference and s.reference is not s]

    def slopes(self) -> list[Entry]:
        """Of log threshold against the log of another numeric setting, as in contrast-detail."""
        keys = [
            key
            for key in self.varied
            if key not in ("observer", "modality", "seed")
            and all(positive(series.labels[key]) for series in self.series)
        ]
        found = []
        for key in keys[:1] if self.question.level is not None else ():
            families: dict[tuple[str, ...], list[Series]] = {}
            for series in (s for s in self.series if s.log_error is not None):
                rest = tuple(value for name, value in series.labels.items() if name != key)
                families.setdefault(rest, []).append(series)
            found += [self._slope(key, own) for own in families.values() if len(own) > 1]
        return found

    def _slope(self, key: str, family: list["Series"]) -> Entry:
        x = np.log([float(series.labels[key]) for series in family])
        weights = (x - x.mean()) / np.square(x - x.mean()).sum()
        y = np.log([abs(series.entry()["value"]) for series in family])
        slope = float(weights @ y)
        misses = abs(y - y.mean() - slope * (x - x.mean()))
        errors = weights * np.array([series.log_error for series in family])
        crossings = [series.crossing for series in family if series.crossing]
        alike = np.array([[correlation(a, b) for b in crossings] for a in crossings])
        t = max(crossing.quantile(self.question.confidence) for crossing in crossings)
        margin = t * math.sqrt(max(errors @ alike @ errors, 0))
        return family[0].identity(without=key) | {
            "against": key,
            "over": [float(series.labels[key]) for series in family],
            "slope": slope,
            "straight": bool((misses < 0.03 + 3 * np.array([s.log_error for s in family])).all()),
            "ci": [slope - margin, slope + margin],
            "passed": not any(series.warnings() for series in family),
        }

    def notes(self) -> list[str]:
        notes, areas, along = [], self.areas, self.question.along
        if two := [s.name for s in self.series if len(set(s.settings)) == 2]:
            notes.append(
                f"{listed(two)}: two values of {along} cannot show a bend, so a power law was "
                "assumed between them, and the intervals leave out its error."
            )
        setters = [s for s in self.series if s.sets_level and s.entry()["shape"] == "levels off"]
        if plateaus := [s.name for s in setters if s.source == s.which[-1] and s.entry()["rises"]]:
            notes.append(
                f"{listed(plateaus)}: the reference levels off, so it does nearly as well at a "
                f"lower {along}, and a ratio to its highest flatters the others."
            )
        if areas.count.min() < 20:
            notes.append("With under 20 independent cases in a class, the intervals are rough.")
        if (areas.readers_df < 3).any():
            notes.append("With under four readers, the variance over readers is rough.")
        errors = areas.error(np.eye(len(self.points)))
        if self.scale == Scale() and (areas.value < 0.5 - 3.5 * errors).any():
            notes.append(
                "An AUC is well under 0.5, so the scale or the truth may be reversed; a higher "
                "rating must mean that a signal is more likely."
            )
        return notes


def _no_limits() -> list[float | None]:
    return [None, None]


def positive(label: str) -> bool:
    try:
        return 0 < float(label) < math.inf
    except ValueError:
        return False


class Series:
    """One observer or modality along the setting: the points `which`, in the order of places."""

    def __init__(self, analysis: Analysis, which: np.ndarray) -> None:
        self.analysis, self.which = analysis, which
        self.labels, self.settings = analysis.points[which[0]].labels, analysis.settings[which]
        self.name, self.axis = self.identity()["name"], Axis(analysis.settings)
        self.curve, self.shape = None, "one point"
        if np.ptp(self.settings):
            if self.axis.has_ratios:
                # At chance, zero is the end of a power law. Otherwise it is one more setting.
                ends_law = analysis.heights.limit[which[self.settings == 0]].any()
                self.axis = Axis(self.settings, 32 if ends_law else 4)
            self.curve = Curve(analysis.heights, which, self.axis.place(self.settings))
            moves = self.curve.moves(analysis.question.confidence)
            self.shape = "not monotone" if self.curve.turns else "monotone" if moves else "flat"

    def identity(self, without: str = "") -> Entry:
        (kind, own), *rest = ((key, v) for key, v in self.labels.items() if key != without)
        plain = [v[:1].isalpha() and v not in ("true", "false", "null") for _, v in rest]
        words = ", ".join(v if ok else f"{k}={v}" for (k, v), ok in zip(rest, plain, strict=True))
        name = f"{own} ({words})" if rest else own
        if rest and all(plain) and kind not in self.analysis.varied:
            name = words
        return {"name": name, kind: own, "settings": dict(rest)}

    def cross(self, reference: "Series | None") -> None:
        """Take the level from the question, or else from one of the reference's points."""
        analysis, self.reference, self.source = self.analysis, reference, None
        if (area := analysis.question.area) is None:
            assert reference is not None
            self.source = reference.point_at(analysis.question.at)
            area = float(analysis.areas.value[self.source])
        self.area, self.crossing = area, None
        self.has_level = self.source is None or not analysis.heights.limit[self.source]
        self.sets_level = self.source is not None and reference is self
        if self.curve and self.has_level and not self.sets_level:
            self.crossing = Crossing(self.curve, float(analysis.scale.height(area)), self.source)

    def point_at(self, setting: float | None) -> int:
        if setting is None:
            return int(self.which[-1])
        if not (near := np.isclose(self.settings, setting, 1e-6, 0)).any():
            measured = listed([f"{value:g}" for value in self.settings], 20)
            raise SettingError("at", f"is {setting:g}; choose from the reference's {measured}")
        return int(self.which[near.argmax()])

    @cached_property
    def status(self) -> str:
        if not self.has_level:
            perfect = self.analysis.heights.limit[self.source] > 0
            return "reference perfect" if perfect else "reference at chance"
        if not (crossing := self.crossing):
            return "reference" if self.sets_level else "one point"
        if not len(crossing.places):
            limit = self.analysis.heights.limit[self.which]
            if (limit == (-1 if crossing.above[0] else 1)).all():
                return "unresolved"  # these cases cannot tell the level from chance, or from 1
            return "exceeded" if crossing.above[0] else "not reached"
        if self.shape == "not monotone":
            return "found" if len(crossing.places) == 1 else "not monotone"
        closed = np.isfinite(crossing.interval(self.analysis.question.confidence)).any()
        placed = self.shape == "monotone" and crossing.place is not None
        return "found" if placed and closed else "unresolved"

    @property
    def limited(self) -> Crossing | None:
        """The crossing, if the curve has a direction, without which no side can be ruled out."""
        crossing, status = self.crossing, self.status
        if crossing and self.shape == "flat" and status in ("exceeded", "not reached"):
            if self.analysis.rises is None:
                return None
            crossing.rises = self.analysis.rises
            return crossing
        return crossing if status == "found" or self.shape == "monotone" else None

    @property
    def log_error(self) -> float | None:
        """The standard error of the threshold's logarithm, if its interval is closed."""
        if self.status != "found" or not self.crossing or not self.axis.logarithmic:
            return None
        low, high = self.crossing.shifted(np.array([-1.0, 1.0]))
        return None if None in self.entry()["ci"] else float(high - low) / 2

    def warnings(self) -> list[str]:
        analysis = self.analysis
        used = [self.source] if self.sets_level else [*self.which, self.source]
        points = [analysis.points[i] for i in used if i is not None]
        points += [p for p in analysis.missing if p.labels.items() <= self.labels.items()]
        return [
            f"{'' if p.labels.items() <= self.labels.items() else 'the reference '}at "
            f"{analysis.question.along}={p.at:g}: {warning}"
            for p in points
            for warning in p.warnings
        ]

    def entry(self) -> Entry:
        analysis, status, confidence = self.analysis, self.status, self.analysis.question.confidence
        value, ci = None, _no_limits()
        if status == "reference":
            value = float(analysis.settings[self.source])
            ci = [value, value]
        elif crossing := self.limited:
            value = float(self.axis.setting(crossing.place)) if status == "found" else None
            ci = self.axis.limits(crossing.interval(confidence))
        shape, rises = self.shape, self.limited.rises if self.limited else None
        if shape == "monotone" and self.curve:
            rises = self.curve.rises if rises is None else rises
            shape = "levels off" if self.curve.levels_off(confidence) else shape
        crossings = self.axis.setting(self.crossing.places).tolist() if self.crossing else []
        return self.identity() | {
            "value": value,
            "ci": ci,
            "status": status,
            "shape": shape,
            "rises": rises,
            "level": analysis.question.level or analysis.shown(self.area),
            "crossings": sorted(crossings) if status in ("found", "not monotone") else [],
            "range": [float(self.settings.min()), float(self.settings.max())],
            "passed": not self.warnings(),
            "warnings": self.warnings(),
        }

    def shown(self) -> Entry:
        """The points with their intervals, and the curve, in the measure that was asked for."""
        analysis, points = self.analysis, []
        scale, own = analysis.scale, np.eye(len(analysis.points))[self.which]
        margins = analysis.heights.measured.margin(own, analysis.question.confidence)
        for index, margin in zip(self.which, margins, strict=True):
            area, point = analysis.areas.value[index], analysis.points[index]
            z = min(scale.height(area), analysis.heights.z[index])
            limits = min(scale.area(z - margin), area), max(scale.area(z + margin), area)
            points.append(
                {"at": point.at, "value": analysis.shown(area)}
                | {"ci": [analysis.shown(float(limit)) for limit in limits]}
                | {"cases": round(analysis.areas.count[index]), "passed": not point.warnings}
            )
        curve = None
        if self.curve:
            curve = {"at": self.axis.setting(self.curve.grid[::_SHOWN]).tolist()}
            curve["value"] = list(map(analysis.shown, scale.area(self.curve.z[::_SHOWN])))
        return {"points": points, "curve": curve}

    def ratio(self, reference: "Series") -> Entry:
        """This threshold over the reference's."""
        assert self.analysis.compared
        key, own, other = self.analysis.compared[0], self.entry(), reference.entry()
        ratio, ci, status = None, _no_limits(), self._obstacle(reference)
        if not status:
            if own["value"] is not None and other["value"] is not None:
                ratio = own["value"] / other["value"]
            if reference.sets_level:
                ci = [end and end / other["value"] for end in own["ci"]][:: int(self.axis.sign)]
            else:
                ci = self._ratio_limits(reference, local=ratio is not None)
            status = "found" if ratio is not None else "limit"
            if ci == [None, None]:
                ratio, status = None, "unresolved"
        return self.identity() | {
            "a": self.labels[key],
            "b": reference.labels[key],
            "reference": other["name"],
            "ratio": ratio,
            "ci": ci,
            "status": status,
            "rises": own["rises"],
            "passed": own["passed"] and other["passed"],
        }

    def _obstacle(self, reference: "Series") -> str:
        """Why no ratio can be formed, or "" if one can."""
        if not self.axis.has_ratios or reference.entry()["value"] == 0:
            return "no scale"
        ways = [self.limited and self.limited.rises, reference.limited and reference.limited.rises]
        if reference.sets_level:
            # Matching such a reference at a high dose is no saving: it may do as well at a low one.
            generous = ways[0] is False and self.source == reference.which[-1]
            if reference.shape in ("flat", "not monotone") and not generous:
                return "reference flat"
            ways[1] = (
                reference.curve.rises
                if reference.curve and reference.shape == "monotone"
                else ways[0]
            )
        return "unresolved" if None in ways else "opposed" if ways[0] != ways[1] else ""

    def _ratio_limits(self, reference: "Series", local: bool) -> list[float | None]:
        """The ratio's extremes around the two crossings' joint ellipse.

        Paired crossings move together, so the ellipse may leave the measured range far from where
        their ratio is extreme. If `local`, a side is open only if its own extreme lies outside.
        """
        assert self.limited and reference.limited
        places = joint_places(self.limited, reference.limited, self.analysis.question.confidence)
        (a, a_beyond), (b, b_beyond) = self._inside(places[0]), reference._inside(places[1])
        ratio, limits = a / np.maximum(b, 1e-300), []
        for side in (-1, 1):
            extreme = (side * ratio).argmax()
            beyond = (a_beyond == side) | (b_beyond == -side) | (b == 0) & (side > 0)
            is_open = beyond[extreme] if local else beyond.any()
            limits.append(None if is_open else float(ratio[extreme]))
        return limits

    def _inside(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sizes of the nearest measured settings, and −1 or 1 where a place is beyond them."""
        assert self.curve
        nearest = places.clip(self.curve.grid[0], self.curve.grid[-1])
        return abs(self.axis.setting(nearest)), np.sign(places) * np.isinf(places)
