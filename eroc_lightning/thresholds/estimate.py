"""Thresholds and their ratios, with what may be claimed of each.

`find` is the entry point. Points with the same labels make a `Series`, which has a smooth curve.
Where that meets its level is a `Threshold`. Ratios and slopes compare thresholds.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from eroc_lightning.analysis.comparison import listed
from eroc_lightning.errors import InputError, SettingError
from eroc_lightning.thresholds import fit
from eroc_lightning.thresholds.fit import Crossing, Curve, Heights, Measured, Scale
from eroc_lightning.thresholds.points import Point, Question, measure

Entry = dict[str, Any]
Limits = list[float | None]
"""An interval, with None for an open side."""
_SHOWN = 4  # one in so many of a curve's steps is stored for the figure


def find(points: Sequence[Point], question: Question, notes: Sequence[str] = ()) -> Entry:
    """What threshold.json holds: the question, `thresholds`, `ratios`, `slopes` and `notes`."""
    measured = [point for point in points if point.ratings]
    if not measured:
        raise InputError("no point was measured, so there is no threshold; see why the jobs failed")
    missing = [point for point in points if not point.ratings]
    found = thresholds_of(measured, question, *measure(measured, question), missing)
    return asdict(question) | {
        "thresholds": [each.entry() | each.series.drawn() for each in found],
        "ratios": ratios(found),
        "slopes": _slopes(found) if question.level is not None else [],
        "notes": [*notes, *_notes(found)],
    }


def thresholds_of(
    points: Sequence[Point],
    question: Question,
    areas: Measured,
    scale: Scale,
    missing: Sequence[Point] = (),
) -> list["Threshold"]:
    """One for each curve through points whose `areas` were measured. Others are `missing`."""
    if (level := question.area(scale)) is not None and not scale.low < level < scale.top:
        raise SettingError(
            "level",
            f"is {level:g}, but these areas run from {scale.low:.3g} to {scale.top:.3g}; choose a "
            "level between them, or another measure, such as d_prime",
        )
    members = _members(points, question.along)
    evidence = Evidence(question, points, missing, areas, Heights(areas, scale, members))
    every = [Series(evidence, which) for which in members]
    # A flat curve is taken to go the way of the sound curves that clearly move, if they agree.
    ways = {s.curve.rises for s in every if s.curve and s.shape == "monotone" and not s.warnings()}
    usual = ways.pop() if len(ways) == 1 else None
    label = _reference_label(every, question.reference)
    return [Threshold(series, _reference_of(series, every, label), usual) for series in every]


def _members(points: Sequence[Point], along: str) -> list[np.ndarray]:
    """The points of each curve, in the order of their settings, or of their sizes if negative."""
    settings = np.array([point.at for point in points], float)
    curves: dict[tuple[str, ...], list[int]] = {}
    for index in np.argsort(abs(settings) if max(settings) <= 0 else settings):
        curves.setdefault(tuple(points[index].labels.values()), []).append(index)
    if not any(np.ptp(settings[own]) for own in curves.values()):
        raise InputError(
            f"no curve has two values of {along}, so none can cross a level; measure at two or more"
        )
    return sorted(map(np.array, curves.values()), key=min)


def _reference_label(every: list["Series"], wanted: str | None) -> dict[str, str]:
    """The one label, with its value, that marks the reference."""
    if wanted is None:
        return {}
    labels = list(dict.fromkeys(item for series in every for item in series.labels.items()))
    found = [(k, v) for k, v in labels if wanted in (v, f"{k}={v}")]
    found = found or [(k, v) for k, v in labels if wanted.casefold() == v.casefold()]
    if len(found) != 1:
        names = [f"{k}={v}" for k, v in found] or [value for _, value in labels]
        raise SettingError("reference", f"is {wanted!r}; choose from {listed(names, 20)}")
    return dict(found)


def _reference_of(
    series: "Series", every: list["Series"], label: dict[str, str]
) -> "Series | None":
    """The series that has the reference's `label`, and is otherwise like this one."""
    found = next((s for s in every if label and s.labels == series.labels | label), None)
    if found is None and series.evidence.question.level is None:
        raise InputError(
            f"the reference was not measured beside {series.identity()['name']}, so that has no "
            "level to reach; add it, or give a level"
        )
    return found


@dataclass(frozen=True)
class Evidence:
    """What all the curves share: the points, with their areas and heights in the same order."""

    question: Question
    points: Sequence[Point]
    missing: Sequence[Point]
    areas: Measured
    heights: Heights

    def shown(self, area: float) -> float | None:
        return self.question.shown(area, self.heights.scale)

    def varies(self, label: str) -> bool:
        return len({point.labels[label] for point in self.points}) > 1

    def claimed(self, limits: Limits) -> Limits:
        """No interval is claimed from errors that were only guessed."""
        return [None, None] if self.areas.guessed else limits


class Series:
    """One observer or modality along the setting: the points `which`, their curve and its shape."""

    def __init__(self, evidence: Evidence, which: np.ndarray) -> None:
        self.evidence, self.which, self.labels = evidence, which, evidence.points[which[0]].labels
        self.settings = np.array([evidence.points[i].at for i in which], float)
        self.curve, self.shape = None, "one point"
        if np.ptp(self.settings):
            self.curve = Curve(evidence.heights, which, self.settings)
            moves = self.curve.moves(evidence.question.confidence)
            self.shape = "not monotone" if self.curve.turns else "monotone" if moves else "flat"

    def identity(self, without: str = "") -> Entry:
        """Its `name`, its observer or modality, and its other `settings`."""
        (kind, own), *rest = ((key, v) for key, v in self.labels.items() if key != without)
        plain = [v[:1].isalpha() and v not in ("true", "false", "null") for _, v in rest]
        words = ", ".join(v if ok else f"{k}={v}" for (k, v), ok in zip(rest, plain, strict=True))
        name = f"{own} ({words})" if rest else own
        if rest and all(plain) and not self.evidence.varies(kind):
            name = words
        return {"name": name, kind: own, "settings": dict(rest)}

    def point_at(self, setting: float | None) -> int:
        """The point at this setting, or else at the highest."""
        if setting is None:
            return int(self.which[-1])
        if not (near := np.isclose(self.settings, setting, 1e-6, 0)).any():
            measured = listed([f"{value:g}" for value in self.settings], 20)
            raise SettingError("at", f"is {setting:g}; choose from the reference's {measured}")
        return int(self.which[near.argmax()])

    def warnings(self, used: Sequence[int] | None = None) -> list[str]:
        """Those of its missing points, and of the points `used`, which are its own by default."""
        evidence, labels = self.evidence, self.labels.items()
        points = [evidence.points[i] for i in (self.which if used is None else used)]
        points += [point for point in evidence.missing if point.labels.items() <= labels]
        return [
            f"{'' if point.labels.items() <= labels else 'the reference '}at "
            f"{evidence.question.along}={point.at:g}: {warning}"
            for point in points
            for warning in point.warnings
        ]

    def drawn(self) -> Entry:
        """The points with their intervals, and the curve, in the measure that was asked for."""
        evidence, heights, points = self.evidence, self.evidence.heights, []
        scale, own = heights.scale, np.eye(len(evidence.points))[self.which]
        margins = heights.measured.margin(own, evidence.question.confidence)
        for index, margin in zip(self.which, margins, strict=True):
            area, point = evidence.areas.value[index], evidence.points[index]
            z = min(scale.height(area), heights.z[index])
            limits = min(scale.area(z - margin), area), max(scale.area(z + margin), area)
            ci = evidence.claimed([evidence.shown(float(limit)) for limit in limits])
            cases = None if point.is_stated else round(evidence.areas.count[index])
            entry = {"at": point.at, "value": evidence.shown(area), "ci": ci, "cases": cases}
            points.append(entry | {"passed": not point.warnings})
        curve = None
        if self.curve:
            curve = {"at": self.curve.axis.setting(self.curve.grid[::_SHOWN]).tolist()}
            curve["value"] = list(map(evidence.shown, scale.area(self.curve.z[::_SHOWN])))
        return {"points": points, "curve": curve}


class Threshold:
    """Where a series reaches its level: the `status`, and the `value` and `ci` that this allows.

    With no level in the question, the level is the area at the reference's point `source`.
    `limited` is the crossing if it has a direction, without which no side can be ruled out.
    `usual` says whether a flat curve is taken to rise.
    """

    def __init__(self, series: Series, reference: Series | None, usual: bool | None) -> None:
        self.series, self.reference, evidence = series, reference, series.evidence
        question, heights = evidence.question, evidence.heights
        self.source, self.area = None, question.area(heights.scale) or 0.0
        if reference and question.level is None:
            self.source = reference.point_at(question.at)
            self.area = float(evidence.areas.value[self.source])
        self.sets_level = self.source is not None and reference is series
        self.crossing: Crossing | None = None
        self.limited: Crossing | None = None
        self.value: float | None = None
        self.ci: Limits = [None, None]
        if self.source is not None and (limit := heights.limit[self.source]):
            self.status = "reference perfect" if limit > 0 else "reference at chance"
        elif self.source is not None and self.sets_level:
            self.status, self.value = "reference", float(evidence.points[self.source].at)
            self.ci = [self.value, self.value]
        elif series.curve:
            self._cross(series.curve, usual if series.shape == "flat" else None)
        else:
            self.status = "one point"

    def _cross(self, curve: Curve, rises: bool | None) -> None:
        level = float(curve.heights.scale.height(self.area))
        self.crossing = crossing = Crossing(curve, level, self.source, rises)
        places = crossing.interval(self.series.evidence.question.confidence)
        self.status = self._status(crossing, bool(np.isfinite(places).any()))
        lent = rises is not None and self.status in ("exceeded", "not reached")
        if self.status == "found" or self.series.shape == "monotone" or lent:
            self.limited, self.ci = crossing, curve.axis.limits(places)
        if self.status == "found":
            self.value = float(curve.axis.setting(crossing.place))

    def _status(self, crossing: Crossing, has_a_limit: bool) -> str:
        if not len(crossing.places):
            limit = crossing.curve.heights.limit[self.series.which]
            if (limit == (-1 if crossing.above[0] else 1)).all():
                return "unresolved"  # these cases cannot tell the level from chance, or from 1
            return "exceeded" if crossing.above[0] else "not reached"
        if self.series.shape == "not monotone":
            return "found" if len(crossing.places) == 1 else "not monotone"
        placed = self.series.shape == "monotone" and crossing.place is not None
        return "found" if placed and has_a_limit else "unresolved"

    @property
    def rises(self) -> bool | None:
        if self.limited:
            return self.limited.rises
        curve = self.series.curve
        return curve.rises if curve and self.series.shape == "monotone" else None

    @property
    def shape(self) -> str:
        curve, confidence = self.series.curve, self.series.evidence.question.confidence
        if curve and self.series.shape == "monotone" and curve.levels_off(confidence):
            return "levels off"
        return self.series.shape

    def warnings(self) -> list[str]:
        source = [] if self.source is None else [self.source]
        return self.series.warnings(source if self.sets_level else [*self.series.which, *source])

    def entry(self) -> Entry:
        series, evidence, crossings = self.series, self.series.evidence, []
        if self.crossing and self.status in ("found", "not monotone"):
            crossings = sorted(self.crossing.curve.axis.setting(self.crossing.places).tolist())
        return series.identity() | {
            "value": self.value,
            "ci": evidence.claimed(self.ci),
            "status": self.status,
            "shape": self.shape,
            "rises": self.rises,
            "level": evidence.question.level or evidence.shown(self.area),
            "crossings": crossings,
            "range": [float(series.settings.min()), float(series.settings.max())],
            "passed": not self.warnings(),
            "warnings": self.warnings(),
        }


def ratios(found: Sequence[Threshold]) -> list[Entry]:
    """Each threshold over its reference's."""
    of = {each.series: each for each in found}
    return [
        _ratio(t, of[t.reference]) for t in found if t.reference and t.reference is not t.series
    ]


def _ratio(own: Threshold, reference: Threshold) -> Entry:
    labels, others = own.series.labels, reference.series.labels
    key = next(key for key in labels if labels[key] != others[key])
    ci: Limits = [None, None]
    ratio, status = None, _obstacle(own, reference)
    if not status:
        if own.value is not None and reference.value is not None:
            ratio = own.value / reference.value
        ci = _ratio_limits(own, reference, local=ratio is not None)
        if ci == [None, None]:
            ratio = None
        ci = own.series.evidence.claimed(ci)
        status = "found" if ratio is not None else "unresolved" if ci == [None, None] else "limit"
    return own.series.identity() | {
        "a": labels[key],
        "b": others[key],
        "reference": reference.series.identity()["name"],
        "ratio": ratio,
        "ci": ci,
        "status": status,
        "rises": own.rises,
        "passed": not own.warnings() and not reference.warnings(),
    }


def _obstacle(own: Threshold, reference: Threshold) -> str:
    """Why no ratio can be formed, or "" if one can."""
    if not fit.Axis(own.series.settings).has_ratios or reference.value == 0:
        return "no scale"
    way, other = (each.limited.rises if each.limited else None for each in (own, reference))
    if reference.sets_level:
        # Matching such a reference at a high dose is no saving: it may do as well at a low one.
        generous = way is False and own.source == reference.series.which[-1]
        if reference.series.shape in ("flat", "not monotone") and not generous:
            return "reference flat"
        other = way if reference.rises is None else reference.rises
    return "unresolved" if None in (way, other) else "opposed" if way != other else ""


def _ratio_limits(own: Threshold, reference: Threshold, local: bool) -> list[Any]:
    """The ratio's extremes around the two crossings' joint ellipse.

    Paired crossings move together, so the ellipse may leave the measured range far from where
    their ratio is extreme. If `local`, a side is open only if its own extreme lies outside.
    """
    assert own.limited
    if not reference.limited:  # it sets the level, at a setting that is exact
        assert reference.value
        ends = [end and end / reference.value for end in own.ci]
        return ends if reference.value > 0 else ends[::-1]
    places = fit.joint_places(
        own.limited, reference.limited, own.series.evidence.question.confidence
    )
    a, a_beyond = _inside(own.limited.curve, places[0])
    b, b_beyond = _inside(reference.limited.curve, places[1])
    ratio, limits = a / np.maximum(b, 1e-300), []
    for side in (-1, 1):
        extreme = (side * ratio).argmax()
        beyond = (a_beyond == side) | (b_beyond == -side) | (b == 0) & (side > 0)
        is_open = beyond[extreme] if local else beyond.any()
        limits.append(None if is_open else float(ratio[extreme]))
    return limits


def _inside(curve: Curve, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sizes of the nearest measured settings, and −1 or 1 where a place is beyond them."""
    nearest = places.clip(curve.grid[0], curve.grid[-1])
    return abs(curve.axis.setting(nearest)), np.sign(places) * np.isinf(places)


def other_number(labels: Sequence[dict[str, str]]) -> str | None:
    """The first setting, such as a lesion's size, that is a positive number and parts curves."""
    for key in (key for key in labels[0] if key not in ("observer", "modality", "seed")):
        try:
            values = {float(own[key]) for own in labels}
        except ValueError:
            continue
        if len(values) > 1 and all(0 < value < math.inf for value in values):
            return key
    return None


def _slopes(found: Sequence[Threshold]) -> list[Entry]:
    """Of log threshold against the log of another setting, as in a contrast-detail curve."""
    if not (key := other_number([each.series.labels for each in found])):
        return []
    families: dict[tuple[str, ...], list[Threshold]] = {}
    for each in found:
        if each.crossing and each.crossing.curve.axis.logarithmic and each.value and all(each.ci):
            rest = tuple(value for name, value in each.series.labels.items() if name != key)
            families.setdefault(rest, []).append(each)
    return [_slope(key, family) for family in families.values() if len(family) > 1]


def _slope(key: str, family: list[Threshold]) -> Entry:
    evidence, crossings = family[0].series.evidence, [t.crossing for t in family if t.crossing]
    over = [float(each.series.labels[key]) for each in family]
    x, y = np.log(over), np.array([crossing.place for crossing in crossings])
    errors = np.array([np.ptp(crossing.shifted(np.array([-1, 1]))) / 2 for crossing in crossings])
    weights = (x - x.mean()) / np.square(x - x.mean()).sum()
    slope, misses = float(weights @ y), abs(y - y.mean() - (weights @ y) * (x - x.mean()))
    alike = np.array([[fit.correlation(a, b) for b in crossings] for a in crossings])
    t = max(crossing.quantile(evidence.question.confidence) for crossing in crossings)
    margin = t * math.sqrt(max((weights * errors) @ alike @ (weights * errors), 0))
    return family[0].series.identity(without=key) | {
        "against": key,
        "over": over,
        "slope": slope,
        "straight": bool((misses < 0.03 + 3 * errors).all()),
        "ci": evidence.claimed([slope - margin, slope + margin]),
        "passed": not any(each.warnings() for each in family),
    }


def _notes(found: Sequence[Threshold]) -> list[str]:
    evidence, notes = found[0].series.evidence, []
    areas, scale, along = evidence.areas, evidence.heights.scale, evidence.question.along

    def note(those: list[Threshold], text: str) -> None:
        if those:
            notes.append(f"{listed([t.series.identity()['name'] for t in those])}: {text}")

    note(
        [t for t in found if len(set(t.series.settings)) == 2],
        f"two values of {along} cannot show a bend, so a power law was assumed between them.",
    )
    placed = [] if areas.guessed else [t for t in found if t.value is not None]
    note(
        [t for t in placed if t.limited and t.limited.is_unseen],
        f"the points are so far apart that the curve's unknown bend makes most of the error. "
        f"Measure at a {along} near the threshold; more cases will not help.",
    )
    at_highest = (t for t in found if t.sets_level and t.source == t.series.which[-1])
    note(
        [t for t in at_highest if t.shape == "levels off" and t.rises],
        f"the reference levels off, so it does nearly as well at a lower {along}, and a ratio to "
        "its highest flatters the others.",
    )
    if areas.count.min() < 20:
        notes.append("With under 20 independent cases in a class, the intervals are rough.")
    if (areas.readers_df < 3).any() and not areas.guessed:
        notes.append("With under four readers, the variance over readers is rough.")
    errors = areas.error(np.eye(len(areas.value)))
    if scale.is_roc and (areas.value < scale.low - 3.5 * errors).any() and not areas.guessed:
        notes.append(
            f"An AUC or a share is well under the {scale.low:.3g} of chance, so the scale or the "
            "truth may be reversed; a higher rating must mean that a signal is more likely."
        )
    return notes
