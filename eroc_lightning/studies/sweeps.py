"""The summary of a sweep: its table and its plot."""

import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import permutations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from eroc_lightning.analysis import student
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.analysis.repeats import Repeats, below_best, mean_of, pooled
from eroc_lightning.display.figures import legend, line_styles
from eroc_lightning.display.text import Rows, interval, label, number, p_value, printable, share
from eroc_lightning.legacy.answers import stored_answer
from eroc_lightning.readers.files import read_ratings, write_csv
from eroc_lightning.storage import read_json
from eroc_lightning.studies.folders import ERROR, JOB, RESULTS, job_folders
from eroc_lightning.studies.verdict import bounds, wide_bracket
from eroc_lightning.thresholds.text import typed

Row = dict[str, Any]
_SEEDS = ("seed", "training.seed")
"""Jobs that differ only in these are repeats of one point, and no rivals."""
_UNTRAINED = ("bound", "ceiling", "linear")
_BELOW_BEST = ("below_best", "below_best_se", "below_best_p")
_COLUMNS = ("observer", "status", "aeroc", "se", "ci_low", "ci_high", "auc", *_BELOW_BEST)
_SHARES = ("share_of_bound", "share_low", "share_high")
_OF_REPEATS = ("repeats", "mean_aeroc", "spread", "mean_se", "mean_ci_low", "mean_ci_high")
_HEADINGS = (
    "observer",
    "AEROC",
    "spread (SD)",
    "interval",
    "below best",
    "SE",
    "p",
    "share of the bound",
)
_REPEATED = (
    "Jobs that differ only in seed or training.seed are repeats. AEROC is their mean, and the "
    "spread is the standard deviation of their areas. The interval and any comparison allow for "
    "both the trainings and the test images. summary.csv has each job's own area."
)
_NOT_NESTED = (
    "An area is higher here than at a lower acceleration. Equispaced masks are not nested, so a "
    "sparser one can keep lines of k-space that a denser one skips, and those may hold more of "
    "the signal. task.operator.pattern=random and lowpass give nested masks."
)


class Summary(NamedTuple):
    """The `swept` settings' names, and a row for each point and observer, or each failed job.

    Seeds are not among those settings: a row has the mean over them. `jobs` has each job's rows.
    """

    swept: list[str]
    rows: list[Row]
    jobs: Sequence[Row] = ()

    @property
    def failures(self) -> list[Row]:
        return [row for row in self.rows if row["status"] != "ok"]


def summarise(folder: Path) -> Summary:
    """Read the jobs' folders, and write summary.csv."""
    jobs = {job: job_settings(job) for job in job_folders(folder)}
    swept, rows = swept_keys(list(jobs.values())), []
    for job, settings in jobs.items():
        name, values = job.relative_to(folder).as_posix(), [settings.get(k, "") for k in swept]
        title = " ".join(map("{}={}".format, swept, values))
        rows += [row | {"job": name, "settings": values, "title": title} for row in _rows_of(job)]
    _explain_rises(swept, [row for row in rows if row["status"] == "ok"])
    means = _over_repeats(folder, swept, rows)
    columns = (*_COLUMNS, "seconds", "message")

    def cells(row: Row) -> list[Any]:
        point, notes = [row["job"], *map(typed, row["settings"])], " ".join(row["notes"])
        return [*point, *map(row.get, columns), notes, *_shares(row), *map(row.get, _OF_REPEATS)]

    header = ["job", *swept, *columns, "notes", *_SHARES, *_OF_REPEATS]
    write_csv(folder / "summary.csv", header, map(cells, rows))
    return Summary([key for key in swept if key not in _SEEDS], means, rows)


def _rows_of(job: Path) -> Iterator[Row]:
    """One for each observer, or one that says why the job failed. They share the list `notes`."""
    if (job / ERROR).exists():
        cause = (job / ERROR).read_text("utf-8").partition("\n")[0]
        yield {"status": "failed", "message": cause, "notes": []}
        return
    results = read_json(job / RESULTS)
    notes = results["notes"] + results.get("warnings", []) + wide_bracket(results)
    acceleration = _equispaced_acceleration(results.get("config", {}))
    for name, entry in results["observers"].items():
        low, high = entry["ci"] or (None, None)
        row = {"observer": name, "status": "ok", "ci_low": low, "ci_high": high, "notes": notes}
        row |= {"acceleration": acceleration, "is_bound": name in bounds(results)}
        row |= {"bound": next(iter(bounds(results)), None), "confidence": results["confidence"]}
        row["learns"] = "design" in results or entry.get("family") not in _UNTRAINED
        row["generated"] = (stored_answer(results) or {}).get("generated")
        yield entry | row | {"message": " Also, ".join(entry["warnings"])}


def job_settings(job: Path) -> dict[str, str]:
    """The settings that a job was given, as they were typed."""
    return dict(o.lstrip("+").partition("=")[::2] for o in read_json(job / JOB)["overrides"])


def swept_keys(settings: list[dict[str, str]]) -> list[str]:
    keys = dict.fromkeys(key for setting in settings for key in setting)
    return [key for key in keys if len({setting.get(key) for setting in settings}) > 1]


def _equispaced_acceleration(config: dict[str, Any]) -> float:
    """1 where there is no such mask, or it holds every line."""
    operator = config.get("task", {}).get("operator")
    equispaced = isinstance(operator, dict) and operator.get("pattern") == "equispaced"
    return (equispaced and operator.get("acceleration")) or 1


def _explain_rises(swept: list[str], rows: list[Row]) -> None:
    """Add a note to each job that does better with fewer lines, all else being equal."""
    others = [i for i, key in enumerate(swept) if not key.endswith("acceleration")]
    for denser, sparser in permutations(rows, 2):
        if (
            1 < denser["acceleration"] < sparser["acceleration"]
            and denser["observer"] == sparser["observer"]
            and all(denser["settings"][i] == sparser["settings"][i] for i in others)
            and denser["aeroc"] < sparser["aeroc"]
            and _NOT_NESTED not in sparser["notes"]
        ):
            sparser["notes"].append(_NOT_NESTED)


def _over_repeats(folder: Path, swept: list[str], rows: list[Row]) -> list[Row]:
    """A row for each point and observer, with the mean over its seeds, or for each failed job.

    Each has its shortfall from that observer's best point, which is paired through shared draws.
    The jobs' own `rows` get that too.
    """
    means, together = [], defaultdict[tuple[str, Any], list[Row]](list)
    learners = {row["observer"] for row in rows if row.get("learns")}
    for row in rows:
        values = dict(zip(swept, row["settings"], strict=True))
        settings = [value for key, value in values.items() if key not in _SEEDS]
        seed = values.get("training.seed", values.get("seed", ""))
        # To an observer that learns nothing, seeds only give more test images.
        row["training"] = seed if row.get("observer") in learners else ""
        key = repr(settings), row.get("observer", row["job"])
        together[key].append(row | {"settings": settings})
    jobs = {row["job"] for row in rows if row["status"] == "ok"}
    ratings = {job: read_ratings(folder / job / "ratings.csv")[0] for job in jobs}
    points: dict[str, dict[str, Repeats]] = defaultdict(dict)
    for (point, name), own in together.items():
        if own[0]["status"] == "ok":
            points[point][name] = _repeats(own, ratings, name)
    only_seeds = bool(swept) and set(swept) <= set(_SEEDS)
    shortfalls = {} if only_seeds else below_best(points)
    of_job: dict[tuple[str, Any], Row] = {}
    for (point, name), own in together.items():
        found = shortfalls.get((point, name), {})
        common = dict(zip(_BELOW_BEST, map(found.get, ("difference", "se", "p")), strict=True))
        mean = own[0] | _mean(own, ratings) if len(own) > 1 else own[0]
        means.append(mean | common | {"job": ",".join(row["job"] for row in own)})
        if len(own) > 1:
            common |= {column: mean[column.removeprefix("mean_")] for column in _OF_REPEATS}
        of_job |= {(row["job"], name): common for row in own}
    for row in rows:
        row |= of_job[row["job"], row.get("observer", row["job"])]
    return means


def _repeats(rows: list[Row], ratings: dict[str, dict[str, Ratings]], observer: str) -> Repeats:
    found = defaultdict(list)
    for row in rows:
        found[row["training"]].append(ratings[row["job"]][observer])
    return found


def _mean(rows: list[Row], ratings: dict[str, dict[str, Ratings]]) -> Row:
    """The figures that replace one job's, for an observer's `rows` at one point."""
    first, areas = rows[0], [row["aeroc"] for row in rows]
    found: Row = {"repeats": len(rows), "spread": statistics.stdev(areas)}
    found["is_bound"] = all(row["is_bound"] for row in rows)
    if not found["spread"]:  # the seeds changed nothing
        return found
    own, confidence = _repeats(rows, ratings, first["observer"]), first["confidence"]
    found |= pooled(own, confidence)
    found["ci_low"], found["ci_high"] = found["ci"] or (None, None)
    found["share_of_bound"] = None
    if all(row.get("share_of_bound") for row in rows):
        bound = _repeats(rows, ratings, first["bound"])
        whole = mean_of((1, bound)).value
        ratio = found["aeroc"] / whole
        rest = mean_of((1 / whole, own), (-ratio / whole, bound))  # the ratio, to first order
        limits = student.interval(ratio, rest.variance, confidence, rest.df)
        found["share_of_bound"] = {"value": ratio} | limits
    return found


def _shares(row: Row) -> list[float | None]:
    kept = row.get("share_of_bound")
    return [kept["value"], *kept["ci"]] if kept else [None] * 3


def summary_rows(summary: Summary) -> Rows:
    def cells(row: Row) -> dict[str, str]:
        if row["status"] != "ok":
            return {"AEROC": "FAILED"}
        found = {"observer": label(row["observer"], row), "AEROC": number(row["aeroc"])}
        found |= {"interval": interval(row["ci"]), "share of the bound": share(row)}
        if "spread" in row:
            found["spread (SD)"] = number(row["spread"])
        if row["below_best"] is not None:
            found |= {"below best": number(row["below_best"]), "SE": number(row["below_best_se"])}
            found["p"] = p_value(row["below_best_p"])
        return found

    shown = [(row, cells(row)) for row in summary.rows]
    headings = [heading for heading in _HEADINGS if any(own.get(heading) for _, own in shown)]
    rows = [[r["job"], *r["settings"], *(own.get(h, "") for h in headings)] for r, own in shown]
    return [["job", *summary.swept, *headings], *rows]


def summary_remarks(summary: Summary) -> list[str]:
    """Each note once, with the jobs that it comes from; then the warnings and failures."""
    jobs = defaultdict(list)
    for job, notes in {row["job"]: row["notes"] for row in summary.jobs}.items():
        for note in notes:
            jobs[note].append(job)
    lines = [_REPEATED] if any("spread" in row for row in summary.rows) else []
    lines += [f"job {', '.join(own)}: {note}" for note, own in jobs.items()]
    return lines + [
        f"job {row['job']}, {row.get('observer', 'failed')}: {row['message']}"
        for row in summary.jobs
        if row["message"]
    ]


def summary_figure(summary: Summary) -> Figure:
    """AEROC against the setting with the most values; a line for each observer and other value."""
    swept, rows, _ = summary
    axis = max(range(len(swept)), key=lambda i: len({r["settings"][i] for r in rows}), default=None)

    def position(row: Row) -> Any:
        return row["job"] if axis is None else row["settings"][axis]

    names = list(dict.fromkeys(map(position, rows)))
    numeric = not any(isinstance(typed(name), str) for name in names)
    place = {name: float(name) if numeric else i for i, name in enumerate(names)}
    series = defaultdict(list)
    not_bounds = {row.get("observer") for row in rows if not row.get("is_bound")}
    for row in (row for row in rows if row["status"] == "ok"):
        others = [f"{key}={row['settings'][i]}" for i, key in enumerate(swept) if i != axis]
        name = row["observer"]
        bound = "the model's bound" if row["generated"] else "bound"
        own = label(name, row) if name in not_bounds else f"{name} ({bound})"
        # An observer whose area no setting changes needs only one line.
        unmoved = len({r["aeroc"] for r in rows if r.get("observer") == name}) == 1 < len(names)
        series[own if unmoved else ", ".join([own, *others])].append(row)
    panels = {"AEROC": lambda row: [row["aeroc"], row["ci_low"], row["ci_high"]]}
    panels |= {"Share of the bound": _shares} if any(map(share, rows)) else {}
    figure, lines = Figure((2.6 + 4 * len(panels), 3.8)), dict[str, Any]()
    for column, (title, figures) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(1, len(panels), column)
        axes.set(xlabel="job" if axis is None else swept[axis], ylabel=title)
        for (name, own_rows), style in zip(series.items(), line_styles(), strict=False):
            points = [
                [place[position(r)], *figures(r)] for r in own_rows if figures(r)[0] is not None
            ]
            if points:
                table = np.array(points, float)
                x, y, *limits = table[table[:, 0].argsort()].T
                errors = np.nan_to_num(np.abs(limits - y))
                lines[name] = axes.errorbar(x, y, errors, marker="o", ms=3, capsize=2, **style)
        for row in summary.failures:
            lines["failed"] = axes.axvline(place[position(row)], color="red", alpha=0.3)
        if numeric and 0 < 50 * min(place.values(), default=0) <= max(place.values()):
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:,g}")  # the usual labels need math text
        if not numeric:
            ticks = [printable(name)[-24:] for name in names]
            axes.set_xticks(range(len(names)), ticks, rotation=20, ha="right")
    if lines:
        legend(figure, list(lines.values()), list(lines), loc="outside right center")
    return figure
