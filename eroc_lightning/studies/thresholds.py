"""Thresholds from a sweep's folder, or from a table. No torch."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from eroc_lightning.analysis.comparison import listed
from eroc_lightning.errors import InputError, SettingError, is_number
from eroc_lightning.readers.files import ratings_of_run
from eroc_lightning.storage import read_json
from eroc_lightning.studies.folders import ERROR, RESULTS, SEARCH, SWEEP, THRESHOLD, job_folders
from eroc_lightning.studies.sweeps import job_settings, swept_keys
from eroc_lightning.studies.verdict import wide_bracket
from eroc_lightning.thresholds.estimate import find
from eroc_lightning.thresholds.points import Point, Question, of_study
from eroc_lightning.thresholds.search import SEEDS, conclude
from eroc_lightning.thresholds.tables import read_points
from eroc_lightning.thresholds.text import typed

CURVE = "threshold.curve"
"""The setting that numbers the curve to which a search's job belongs."""
_TRAINING = "training.seed"
_GENERATED = "These thresholds are those of the generator's images, and not of real ones."


def find_thresholds(
    source: str | Path,
    along: str,
    level: float | None = None,
    measure: str = "aeroc",
    reference: str | None = None,
    at: float | None = None,
    confidence: float = 0.9,
    **reading: Any,
) -> dict[str, Any]:
    """The dose, contrast or other setting at which each observer or modality reaches a level.

    Args:
        source: A sweep's folder, or a table of ratings, of forced choices or of areas.
        along: The swept setting, or the table's numeric column.
        level: The performance to reach. Without it, the reference's is used.
        measure: What the level is of: "aeroc", "auc" or "d_prime". For forced choice it may be
            "correct", the share of right answers, which "aeroc" then stands for.
        reference: The observer, modality or swept value that ratios are taken against.
        at: The reference's setting that gives the level; its highest by default.
        confidence: Of the intervals.
        reading: For a table: `by`, one or more columns that part it into curves; `model`; for
            forced choice, `alternatives`; and what `read_study` takes.

    Returns:
        What `eroc threshold --json` prints. Each of its `thresholds` has a `value`, a `ci` and a
        `status`, and each of its `ratios` a `ratio` and a `ci`.
    """
    question, source = Question(along, level, measure, reference, at, confidence), Path(source)
    if source.is_dir():
        return of_sweep(source, question)
    if reading.get("alternatives") and measure == "aeroc":
        question = replace(question, measure="correct")
    points, notes = read_points(source, along, measure, **reading)
    return find(points, question, notes)


def search_of(folder: Path) -> dict[str, Any] | None:
    """The settings of the threshold search in a sweep's folder, if it holds one."""
    return read_json(folder / SWEEP).get("threshold_search")


def question_of(folder: Path) -> Question | None:
    """The last question that was put to a sweep, or else the one that it was started with."""
    stored = read_json(folder / SWEEP).get("threshold")
    if (folder / THRESHOLD).exists() and not search_of(folder):
        stored = read_json(folder / THRESHOLD)
    if not stored:
        return None
    return Question(**{field.name: stored[field.name] for field in fields(Question)})


def of_sweep(folder: Path, question: Question) -> dict[str, Any]:
    if not (folder / SWEEP).exists() or (folder / SEARCH).exists():
        raise InputError(
            f"{folder} holds no sweep of studies; name the folder that one printed, or a table"
        )
    jobs, search = job_folders(folder), search_of(folder)
    settings = list(map(job_settings, jobs))
    if search:  # which gives each point a size and a seed of its own
        settings = [s | {"seed": str(int(s["seed"]) // SEEDS), "test_size": ""} for s in settings]
    swept = [key for key in swept_keys(settings) if key not in ("observers", CURVE)]
    if search and (own_along := read_json(folder / SWEEP)["threshold"]["along"]) not in swept:
        swept.append(own_along)  # it stopped at its first point
    question = replace(question, along=swept_key(question.along, swept))
    trainings = _TRAINING in swept and not search and question.along != _TRAINING
    swept = [key for key in swept if not (trainings and key == _TRAINING)]
    points, sizes, notes = list[Point](), {}, []
    for job, own in zip(jobs, settings, strict=True):
        labels = {key: own.get(key, "") for key in swept if key != question.along}
        found = job_points(job, question.along, labels)
        points = _with_training(points, found, own[_TRAINING]) if trainings else points + found
        if (job / ERROR).exists():
            lost = "one training" if trainings else "its point"
            notes.append(f"Job {job.name} failed, so {lost} is missing.")
        else:
            stored = read_json(job / RESULTS)
            sizes[tuple(labels.values())] = _width_in_mm(stored)
            where = f"Job {job.name}, at {question.along}={own[question.along]}"
            notes += [f"{where}: {sentence}" for sentence in wide_bracket(stored)]
            if stored.get("answer", {}).get("generated") and _GENERATED not in notes:
                notes.append(_GENERATED)
    results = conclude(points, question, search["precision"]) if search else find(points, question)
    for entry in results["thresholds"]:
        width = sizes[tuple(entry["settings"].values())]
        if width and "task.signal.width" in entry["settings"]:
            entry["width_mm"] = width
    return results | {"notes": results["notes"] + notes}


def _with_training(points: list[Point], found: list[Point], seed: str) -> list[Point]:
    """Repeated trainings make one point, at which they count as random readers do."""
    joined = {(repr(point.labels), point.at): point for point in points}
    for point in found:
        known = joined.get(key := (repr(point.labels), point.at), replace(point, ratings={}))
        ratings = known.ratings | ({seed: point.ratings[""]} if point.ratings else {})
        warnings = tuple(dict.fromkeys(known.warnings + point.warnings))
        joined[key] = replace(known, ratings=ratings, warnings=warnings)
    return list(joined.values())


def swept_key(name: str, swept: list[str]) -> str:
    """The swept setting with this name, or whose name ends so."""
    name = name.lstrip("+")
    found = [name] if name in swept else [key for key in swept if key.endswith(f".{name}")]
    if len(found) != 1:
        choices = f"choose from {listed(found or swept, 20)}" if swept else "sweep it"
        raise SettingError("along", f"is {name!r}, which is not one swept setting; {choices}")
    return found[0]


def job_points(job: Path, along: str, labels: dict[str, str]) -> list[Point]:
    """A point for each of a job's observers, or one without ratings if the job failed."""
    settings = job_settings(job)
    if not is_number(at := typed(settings[along])):
        raise SettingError("along", f"is {along}, whose value {at} is no number; choose another")
    if (job / ERROR).exists():
        cause = (job / ERROR).read_text("utf-8").partition("\n")[0]
        if len(named := settings.get("observers", "").strip("[]").split(",")) == 1 and named[0]:
            labels = {"observer": named[0]} | labels
        return [Point(labels, float(at), {}, (f"the job failed: {cause}",))]
    results = read_json(job / RESULTS, "observers", "config")
    ratings = ratings_of_run(job, results)
    return [
        Point(
            {"observer": name} | labels,
            float(at),
            of_study(ratings[name]),
            (*results.get("warnings", []), *entry["warnings"]),
            results["config"]["test_size"],
        )
        for name, entry in results["observers"].items()
    ]


def _width_in_mm(results: dict[str, Any]) -> float | None:
    """A run records 1 mm for pixels of unknown size."""
    task, size = results["config"]["task"], results.get("pixel_size", 1)
    width, known = task["signal"].get("width"), size != 1 or task["system"].get("pixel_size")
    return width * size if known and is_number(width) else None
