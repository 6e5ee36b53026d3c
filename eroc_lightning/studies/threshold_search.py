"""The search for a threshold, from Python."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from eroc_lightning.studies.lab import Lab
from eroc_lightning.studies.scoring import Maker, Panel, observe
from eroc_lightning.thresholds.points import Point, Question, of_study
from eroc_lightning.thresholds.search import SEEDS, Search, conclude


def search_threshold(
    lab_at: Callable[[Any], Lab],
    observer: Maker,
    level: float,
    range: Sequence[float],
    measure: str = "aeroc",
    precision: float = 0.05,
    images: int = 4000,
    whole: bool = False,
    confidence: float = 0.9,
    along: str = "setting",
) -> dict[str, Any]:
    """The setting at which an observer reaches a level, as `search=threshold` finds it.

    The result has the layout of threshold.json, so the answer is `["thresholds"][0]["value"]`.
    No files are kept.

    Args:
        lab_at: Makes the lab for one value of the setting. Each point gets a seed of its own.
        observer: An observer's class, or any callable that makes an observer from a lab.
        level: The performance to reach.
        range: The lowest and the highest value to try.
        measure: What the level is of: "aeroc", "auc" or "d_prime".
        precision: Stop when the interval is within this share of the threshold.
        images: The most test images of each class, over all the points.
        whole: Whether the setting takes only whole numbers.
        confidence: Of the interval.
        along: What the result calls the setting.
    """
    question = Question(along, level, measure, confidence=confidence)
    search = Search(question, range, precision, images, whole)
    name = getattr(observer, "__name__", "observer")
    points: list[Point] = []
    while step := search.next(points):
        setting, size = step
        lab = lab_at(setting)
        lab = replace(lab, seed=SEEDS * lab.seed + len(points), folder=None)
        panel = Panel(lab, {name: observer}, size, None)
        outcome = observe(name, panel.observers[name], panel.test_sets(), confidence)
        warnings = (*lab.task.warnings(), *outcome.summary["warnings"])
        points.append(Point({"observer": name}, setting, of_study(outcome.ratings), warnings, size))
    return conclude(points, question, precision)
