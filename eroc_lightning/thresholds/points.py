"""What a threshold is asked of: the question, and the points that were measured."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from eroc_lightning.analysis.areas import auc_of, d_prime_of
from eroc_lightning.analysis.covariance import estimate, estimate_means
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.analysis.student import critical_value
from eroc_lightning.errors import InputError, SettingError, require_choice, require_finite
from eroc_lightning.readers.statistics import covariances
from eroc_lightning.readers.study import MAX_OBSERVERS
from eroc_lightning.thresholds.fit import Measured, Scale, ShareScale

MEASURES = {"aeroc": "AEROC", "auc": "AUC", "d_prime": "d'", "correct": "share correct"}
MAX_POINTS = 500
_GUESSED_ERROR = 0.003  # of a stated area's height: so small that the curve follows the points


@dataclass(frozen=True)
class Question:
    """At which value of the setting `along` does the `measure` reach the `level`?

    Other curves are compared with the `reference`. With no level, the level is what the reference
    does `at` one of its settings, which is its highest by default.
    """

    along: str
    level: float | None = None
    measure: str = "aeroc"
    reference: str | None = None
    at: float | None = None
    confidence: float = 0.9

    def __post_init__(self) -> None:
        critical_value(self.confidence)
        require_choice(tuple(MEASURES), measure=self.measure)
        if not isinstance(self.along, str) or not self.along.strip():
            raise SettingError("along", "must name the setting that varies, such as the dose")
        if self.at is not None:
            require_finite(at=self.at)
        if self.level is None:
            if self.reference is None:
                raise SettingError("level", "is not set; give one, or name a reference to match")
            return
        require_finite(level=self.level)
        if self.at is not None:
            raise SettingError("at", "takes the level from the reference; drop it, or the level")
        low, high = {"auc": (0.5, 1), "d_prime": (0, 6)}.get(self.measure, (-np.inf, np.inf))
        if not low < self.level < high:
            raise SettingError(
                "level", f"is {self.level:g}; give a {self.measure} between {low} and {high}"
            )

    def area(self, scale: Scale) -> float | None:
        """The level, in the terms of the points: as an area, or as a share of right answers."""
        if self.level is None or self.measure in ("aeroc", "correct"):
            return self.level
        auc = auc_of(self.level) if self.measure == "d_prime" else self.level
        return float(scale.area(Scale().height(auc)))

    def shown(self, area: float, scale: Scale) -> float | None:
        """Such an area in the measure that was asked for, or None if that is infinite."""
        if isinstance(scale, ShareScale) and self.measure != "correct" and 0 < area < 1:
            area = float(Scale().area(scale.height(area)))
        if self.measure != "d_prime":
            return float(area)
        return d_prime_of(area) if 0 < area < 1 else None


class Trials(NamedTuple):
    """One reader's forced choices: which were `correct` (N), and each one's case or group (N)."""

    correct: np.ndarray
    unit: np.ndarray
    alternatives: int


class Stated(NamedTuple):
    """An area that was worked out elsewhere, with its standard error or else NaN."""

    area: float
    se: float
    is_auc: bool


@dataclass(frozen=True)
class Point:
    """The `ratings` of each reader, or of one observer, `at` one value of the setting.

    In place of `Ratings`, all the points may have `Trials`, or all may have `Stated` areas.
    Points with the same `labels` make one curve. The first label names the observer or modality.
    A case that has one name at two points is one case. `warnings` are those of its run,
    and a point that could not be measured has no ratings. `test_size` is what a search asked for.
    """

    labels: dict[str, str]
    at: float
    ratings: dict[str, Any]
    warnings: tuple[str, ...] = ()
    test_size: int = 0

    @property
    def is_stated(self) -> bool:
        return any(isinstance(own, Stated) for own in self.ratings.values())


def of_study(ratings: Ratings) -> dict[str, Ratings]:
    """An observer's ratings for a point. Studies of any size pair by order within each class."""
    own = ratings.in_case_order()
    rank = np.where(own.present, own.present.cumsum(), (~own.present).cumsum())
    return {"": replace(own, case=2 * rank + own.present)}


def measure(points: Sequence[Point], question: Question) -> tuple[Measured, Scale]:
    """Each point's mean area over its readers, and the range that such areas can have."""
    if len(points) > MAX_POINTS or sum(len(point.ratings) for point in points) > MAX_OBSERVERS:
        raise InputError(
            f"there are over {MAX_POINTS} points, or {MAX_OBSERVERS} counting each reader, which "
            "is the limit; analyse fewer curves at a time"
        )
    tables: dict[str, Any] = {}
    panels: list[Mapping[str, int]] = []
    for point in points:
        panels.append({reader: len(tables) + i for i, reader in enumerate(point.ratings)})
        for table in point.ratings.values():
            name = f"{' '.join(point.labels.values())} at {point.at:g} (area {len(tables) + 1})"
            tables[name] = table
    first = next(iter(tables.values()))
    if question.measure == "correct" and not isinstance(first, Trials):
        raise SettingError("measure", "is correct, which is for forced choice; give --alternatives")
    if isinstance(first, Stated):
        return _as_stated(points, first.is_auc, question)
    if isinstance(first, Trials):
        corrects, units, _ = zip(*tables.values(), strict=True)
        areas, worth = estimate_means(corrects, units), None
    else:
        if question.measure != "aeroc":
            tables = {name: table.for_detection() for name, table in tables.items()}
        areas = estimate(tables)
        worth = np.concatenate([table.utility[table.present] for table in tables.values()])
    if (unknown := np.isnan(areas.covariance.diagonal())).any():
        raise InputError(
            f"{list(tables)[unknown.argmax()]} has too few cases for an interval, which needs two "
            "of each class (or two trials), from different groups; add cases, or round the setting"
        )
    members = [list(panel.values()) for panel in panels]
    df = np.minimum(areas.df, areas.shared.diagonal() - 2).clip(min=1)
    readers, cases = covariances(areas, panels)
    measured = Measured(
        np.array([areas.value[own].mean() for own in members]),
        readers,
        cases,
        count=np.array([areas.effective[own].min(1).mean() for own in members]),
        readers_df=np.array([len(own) - 1 or np.inf for own in members], float),
        cases_df=np.array([df[own].min() for own in members], float),
    )
    if worth is not None:
        return measured, _scale(worth, measured.value, question)
    return measured, Scale() if first.alternatives == 2 else ShareScale(first.alternatives)


def _as_stated(points: Sequence[Point], is_auc: bool, question: Question) -> tuple[Measured, Scale]:
    """A point's rows may be readers or resamples of the same cases, so no error averages out."""
    rows = [np.array(list(point.ratings.values())).T for point in points]
    value = np.array([areas.mean() for areas, *_ in rows])
    scale = Scale() if is_auc else _scale(value, value, question)
    stated = np.array([np.mean(errors**2) for _, errors, _ in rows])
    spread = np.array([areas.var() / max(len(areas) - 1, 1) for areas, *_ in rows])
    least = (_GUESSED_ERROR * scale.slope(scale.height(value))) ** 2
    # So many cases would tell the highest imperfect area from a perfect one.
    count = max(100, 1 / (scale.top - value[value < scale.top].max(initial=0)))
    readers_df = np.array([len(areas) - 1 or math.inf for areas, *_ in rows])
    counts, exact = np.full(len(rows), count), np.full(len(rows), math.inf)
    variances = np.diag(spread), np.diag(np.fmax(stated, least))
    return Measured(value, *variances, counts, readers_df, exact, np.isnan(stated).any()), scale


def _scale(worth: np.ndarray, areas: np.ndarray, question: Question) -> Scale:
    """With utilities, chance depends on them, so only a floor is known."""
    if (worth == 1).all():
        return Scale()
    lowest = min(areas.min(), np.inf if question.level is None else question.level)
    return Scale(min(0.0, lowest - 0.1) if worth.min() < 0 else 0.0, max(1.0, worth.max()))
