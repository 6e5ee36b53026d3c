"""The summary of a sweep: its table and its plot."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import permutations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from eroc_lightning.analysis.comparison import below_best
from eroc_lightning.display.figures import legend, line_styles
from eroc_lightning.display.text import Rows, interval, label, number, p_value, printable, share
from eroc_lightning.readers.files import read_ratings, write_csv
from eroc_lightning.storage import read_json
from eroc_lightning.studies.folders import ERROR, JOB, RESULTS, job_folders
from eroc_lightning.studies.verdict import bounds, wide_bracket
from eroc_lightning.thresholds.text import typed

_BELOW_BEST = ("below_best", "below_best_se", "below_best_p")
_COLUMNS = ("observer", "status", "aeroc", "se", "ci_low", "ci_high", "auc", *_BELOW_BEST)
_SHARES = ("share_of_bound_value", "share_low", "share_high")
_NOT_NESTED = (
    "An area is higher here than at a lower acceleration. Equispaced masks are not nested, so a "
    "sparser one can keep lines of k-space that a denser one skips, and those may hold more of "
    "the signal. task.operator.pattern=random and lowpass give nested masks."
)


class Summary(NamedTuple):
    """The `swept` settings' names, and a row for each job and observer, or for each failed job."""

    swept: list[str]
    rows: list[dict[str, Any]]

    @property
    def failures(self) -> list[dict[str, Any]]:
        return [row for row in self.rows if row["status"] != "ok"]


def summarise(folder: Path) -> Summary:
    """Read the jobs' folders, and write summary.csv."""
    jobs = {job: job_settings(job) for job in job_folders(folder)}
    swept, rows = swept_keys(list(jobs.values())), []
    for job, settings in jobs.items():
        name, values = job.relative_to(folder).as_posix(), [settings.get(k, "") for k in swept]
        rows += [row | {"job": name, "settings": values} for row in _rows_of(job)]
    finished = [row for row in rows if row["status"] == "ok"]
    _compare_with_best(folder, finished)
    _explain_rises(swept, finished)
    columns = (*_COLUMNS, "seconds", "message")

    def cells(row: dict[str, Any]) -> list[Any]:
        point, notes = [row["job"], *map(typed, row["settings"])], " ".join(row["notes"])
        return [*point, *map(row.get, columns), notes, *map(row.get, _SHARES)]

    header = ["job", *swept, *columns, "notes", "share_of_bound", *_SHARES[1:]]
    write_csv(folder / "summary.csv", header, map(cells, rows))
    return Summary(swept, rows)


def _rows_of(job: Path) -> Iterator[dict[str, Any]]:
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
        if kept := entry.get("share_of_bound"):
            row |= dict(zip(_SHARES, (kept["value"], *kept["ci"]), strict=True))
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


def _explain_rises(swept: list[str], rows: list[dict[str, Any]]) -> None:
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


def _compare_with_best(folder: Path, rows: list[dict[str, Any]]) -> None:
    """Each point's shortfall from the same observer's best point, paired through shared draws."""
    jobs = {row["job"] for row in rows}
    shortfalls = below_best({job: read_ratings(folder / job / "ratings.csv")[0] for job in jobs})
    for row in rows:
        if found := shortfalls.get((row["job"], row["observer"])):
            row.update(zip(_BELOW_BEST, map(found.get, ("difference", "se", "p")), strict=True))


def summary_rows(summary: Summary) -> Rows:
    header = ["job", *summary.swept, "observer", "AEROC", "interval", "below best", "SE", "p"]
    rows = [[*header, "share of the bound"]]
    for row in summary.rows:
        cells = ["", "FAILED", "", "", "", ""]
        if row["status"] == "ok":
            cells = [label(row["observer"], row), number(row["aeroc"]), interval(row["ci"])]
            cells += [number(row.get("below_best")), number(row.get("below_best_se"))]
            cells.append(p_value(row.get("below_best_p")))
        rows.append([row["job"], *row["settings"], *cells, share(row)])
    return rows if any(map(share, summary.rows)) else [row[:-1] for row in rows]


def summary_remarks(summary: Summary) -> list[str]:
    """Each note once, with the jobs that it comes from; then the warnings and failures."""
    jobs = defaultdict(list)
    for job, notes in {row["job"]: row["notes"] for row in summary.rows}.items():
        for note in notes:
            jobs[note].append(job)
    return [f"job {', '.join(own)}: {note}" for note, own in jobs.items()] + [
        f"job {row['job']}, {row.get('observer', 'failed')}: {row['message']}"
        for row in summary.rows
        if row["message"]
    ]


def summary_figure(summary: Summary) -> Figure:
    """AEROC against the setting with the most values; a line for each observer and other value."""
    swept, rows = summary
    axis = max(range(len(swept)), key=lambda i: len({r["settings"][i] for r in rows}), default=None)

    def position(row: dict[str, Any]) -> Any:
        return row["job"] if axis is None else row["settings"][axis]

    names = list(dict.fromkeys(map(position, rows)))
    numeric = not any(isinstance(typed(name), str) for name in names)
    place = {name: float(name) if numeric else i for i, name in enumerate(names)}
    series = defaultdict(list)
    not_bounds = {row.get("observer") for row in rows if not row.get("is_bound")}
    for row in (row for row in rows if row["status"] == "ok"):
        others = [f"{key}={row['settings'][i]}" for i, key in enumerate(swept) if i != axis]
        name = row["observer"]
        own = label(name, row) if name in not_bounds else f"{name} (bound)"
        series[", ".join([own, *others])].append(row)
    panels = {"AEROC": ("aeroc", "ci_low", "ci_high")}
    panels |= {"Share of the bound": _SHARES} if any(map(share, rows)) else {}
    figure, lines = Figure((2.6 + 4 * len(panels), 3.8)), dict[str, Any]()
    for column, (title, keys) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(1, len(panels), column)
        axes.set(xlabel="job" if axis is None else swept[axis], ylabel=title)
        for (name, own_rows), style in zip(series.items(), line_styles(), strict=False):
            points = [[place[position(r)], *map(r.get, keys)] for r in own_rows if keys[0] in r]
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
