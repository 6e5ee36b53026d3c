"""What a threshold is asked of: the question, and the points that were measured."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from eroc_lightning.analysis.areas import auc_of
from eroc_lightning.analysis.covariance import estimate
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.analysis.student import critical_value
from eroc_lightning.errors import InputError, SettingError, require_choice, require_finite
from eroc_lightning.readers.statistics import covariances
from eroc_lightning.thresholds.fit import Measured, Scale

MEASURES = {"aeroc": "AEROC", "auc": "AUC", "d_prime": "d'"}
MAX_POINTS, MAX_AREAS = 500, 2000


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

    @property
    def area(self) -> float | None:
        """The level as an area."""
        return auc_of(self.level) if self.level and self.measure == "d_prime" else self.level


@dataclass(frozen=True)
class Point:
    """The `ratings` of each reader, or of one observer, `at` one value of the setting.

    Points with the same `labels` make one curve. The first label names the observer or modality.
    A case that has one name at two points is one case. `warnings` are the checks that failed,
    and a point that could not be measured has no ratings. `test_size` is what a search asked for.
    """

    labels: dict[str, str]
    at: float
    ratings: dict[str, Ratings]
    warnings: tuple[str, ...] = ()
    test_size: int = 0


def of_study(ratings: Ratings) -> dict[str, Ratings]:
    """An observer's ratings for a point. Studies of any size pair by order within each class."""
    own = ratings.in_case_order()
    rank = np.where(own.present, own.present.cumsum(), (~own.present).cumsum())
    return {"": replace(own, case=2 * rank + own.present)}


def measure(points: Sequence[Point], question: Question) -> tuple[Measured, Scale]:
    """Each point's mean area over its readers, and the range that such areas can have."""
    tables: dict[str, Ratings] = {}
    panels: list[Mapping[str, int]] = []
    if len(points) > MAX_POINTS or sum(len(point.ratings) for point in points) > MAX_AREAS:
        raise InputError(
            f"there are over {MAX_POINTS} points, or {MAX_AREAS} counting each reader, which is "
            "the limit; analyse fewer curves at a time"
        )
    for point in points:
        panels.append({reader: len(tables) + i for i, reader in enumerate(point.ratings)})
        for table in point.ratings.values():
            name = f"{' '.join(point.labels.values())} at {point.at:g} (area {len(tables) + 1})"
            tables[name] = table if question.measure == "aeroc" else _for_detection(table)
    areas = estimate(tables)
    if (unknown := np.isnan(areas.covariance.diagonal())).any():
        raise InputError(
            f"{list(tables)[unknown.argmax()]} has too few cases for an interval, which needs two "
            "of each class, from different groups; add cases"
        )
    members = [list(panel.values()) for panel in panels]
    df = np.minimum(areas.df, areas.shared.diagonal() - 2).clip(min=1)
    measured = Measured(
        np.array([areas.value[own].mean() for own in members]),
        *covariances(areas, panels),
        count=np.array([areas.effective[own].min(1).mean() for own in members]),
        readers_df=np.array([len(own) - 1 or np.inf for own in members], float),
        cases_df=np.array([df[own].min() for own in members], float),
    )  # type: ignore[misc]
    worth = np.concatenate([table.utility[table.present] for table in tables.values()])
    return measured, _scale(worth, measured.value, question)


def _for_detection(table: Ratings) -> Ratings:
    """A rating of Λ·U is the best for the EROC curve, but Λ alone is the best detector."""
    rating = table.columns.get("log_lambda", table.rating)
    return replace(table, rating=rating, utility=np.ones(len(rating)))


def _scale(worth: np.ndarray, areas: np.ndarray, question: Question) -> Scale:
    scale, level = Scale(), question.area
    if (worth != 1).any():  # chance then depends on the utility, so only a floor is known
        lowest = min(areas.min(), np.inf if level is None else level)
        scale = Scale(min(0.0, lowest - 0.1) if worth.min() < 0 else 0.0, max(1.0, worth.max()))
    if level is not None and not scale.low < level < scale.top:
        raise SettingError(
            "level",
            f"is {level:g}, but these areas run from {scale.low:.3g} to {scale.top:.3g}; choose a "
            "level between them, or another measure, such as d_prime",
        )
    return scale
