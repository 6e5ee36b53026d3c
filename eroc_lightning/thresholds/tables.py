"""The points in a table that has a numeric column, such as the dose.

Its rows are ratings, trials of forced choice, or areas that were worked out elsewhere.
"""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr

from eroc_lightning.analysis.utility import ArrayUtility
from eroc_lightning.errors import InputError, SettingError
from eroc_lightning.readers import files, trials
from eroc_lightning.readers.layouts.detect import read_long
from eroc_lightning.readers.layouts.headings import AREA_ROLES, ROLES, TRIAL_ROLES, Chosen, Headings
from eroc_lightning.readers.study import MAX_OBSERVERS, ONE_MODALITY, first_rows, rows_of, set_apart
from eroc_lightning.tables.columns import (
    MAX_ROWS,
    NoHeader,
    Table,
    clean,
    column_name,
    flags,
    numbers,
    shown,
)
from eroc_lightning.tables.rows import opened
from eroc_lightning.thresholds.fit import Scale
from eroc_lightning.thresholds.points import Point, Stated, Trials

Part = tuple[str, ...]
"""A row's values in the columns that part the table into curves."""
_BY = ". If it parts them into curves, as a lesion's size does, give --by HEADING"
_AREAS = ("aeroc", "auc", "d_prime")


def read_points(
    path: Path,
    along: str,
    measure: str = "aeroc",
    by: str | Sequence[str] | None = None,
    model: str | None = None,
    alternatives: int | None = None,
    utility: ArrayUtility | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    columns: Chosen | None = None,
) -> tuple[list[Point], list[str]]:
    """A point for each observer or modality, each value of `along` and each of `by`; and notes."""
    by = list(dict.fromkeys([by] if isinstance(by, str) else by or ()))
    parting = {"by" if i == 1 else f"by{i}": name for i, name in enumerate(by, 1)}
    # iMRMC and JAFROC files have no further columns, so their modalities serve as the settings.
    settings = ({} if column_name(along) == "modality" else {"along": along}) | parting
    if alternatives is None:
        table = _ratings_or_areas(path, settings, columns or {}, bool(utility), encoding, sheet)
    else:
        headings = Headings(columns, TRIAL_ROLES, settings=settings)
        table = trials.read_trials(path, alternatives, headings, decimal, encoding, sheet)
    if utility and "rating" not in table.columns:
        raise SettingError("utility", "applies only to a table of ratings; remove it")
    at, parts = _places(table, along, parting, decimal)
    if alternatives is None and "rating" not in table.columns:
        if model is not None:
            raise SettingError("model", "does not apply to a table of areas; remove it")
        return _stated_points(table, at, parts, by, measure, decimal), table.notes

    observer, names, design = files.observers(table)
    firsts, cell = _cells(observer, parts, at)
    found: list[Any]
    if alternatives is None:
        _part_reused_names(table, _numbered(zip(parts, at.tolist(), strict=True)))
        cells = [
            " ".join([names[observer[i]], *parts[i], f"at {along}={at[i]:.12g}"]) for i in firsts
        ]
        found = list(files.ratings_of(table, cell, cells, design, utility, decimal, _BY).values())
    else:
        case, group = trials.cases_of_trials(table, headings, cell, design, _BY)
        correct, unit = flags(table, "correct").astype(float), case if group is None else group
        found = [Trials(correct[own], unit[own], alternatives) for own in rows_of(cell)]
    if model is not None:
        design = set_apart(design or {name: (name, ONE_MODALITY) for name in names}, model)
    points: dict[tuple[str, Part, float], Point] = {}
    kind = "modality" if design else "observer"
    for row, own in zip(firsts, found, strict=True):
        reader, curve = design.get(names[observer[row]], ("", names[observer[row]]))
        point = Point({kind: curve} | dict(zip(by, parts[row], strict=True)), float(at[row]), {})
        points.setdefault((curve, parts[row], at[row]), point).ratings[reader] = own
    if any(len(point.ratings) > 1 for point in points.values()):
        table.notes.append("Readers and cases both count as random.")
    if "group" in table.columns:
        table.notes.append("Cases are clustered: the variance is over groups.")
    return list(points.values()), list(dict.fromkeys(table.notes))


def _ratings_or_areas(
    path: Path,
    settings: dict[str, str],
    columns: Chosen,
    with_theta: bool,
    encoding: str | None,
    sheet: str | None,
) -> Table:
    """Its ratings; or its areas, if it has no ratings or the user named a column of areas."""
    headings, refusal = Headings(columns, ROLES | AREA_ROLES, settings=settings), None
    if not set(headings.chosen) & set(AREA_ROLES):
        try:
            return read_long(path, Headings(columns, ROLES, with_theta, settings), encoding, sheet)
        except NoHeader as error:
            refusal = error
    with opened(path, encoding, sheet) as source:
        table = headings.long_table(
            source, lambda names: any(headings.has([a], names) for a in _AREAS)
        )
    if not table or "rating" in table.columns:
        remedy = "A table of areas needs a column auc, aeroc or d_prime, or --column auc=HEADING"
        raise InputError(f"{refusal or f'{path} lacks a heading that --column names'}. {remedy}")
    return table


def _places(
    table: Table, along: str, parting: dict[str, str], decimal: str | None
) -> tuple[np.ndarray, list[Part]]:
    """Each row's setting and part. `parting` has the roles and headings of the parts' columns."""
    if column_name(along) == "modality" and "modality" in table.columns:
        table.columns["along"], table.labels["along"] = table.columns.pop("modality"), along
    for role, name in ({"along": along} | parting).items():
        if role not in table.columns:
            flag = "along" if role == "along" else "by"
            raise SettingError(flag, f"is {name!r}; choose from {shown(table.headings)}")
    if "rating" in table.columns and {"reader", "modality"} & set(table.columns):
        files.drop_gaps(table)
    for role in ("observer", "modality", *parting):
        table.check_spelling(role)
    at, parts = _settings(table, decimal), table.names(*parting)
    if "rating" in table.columns:
        return _share_absent_cases(table, at, parts, along)
    return at, parts


def _cells(observer: np.ndarray, parts: list[Part], at: np.ndarray) -> list[np.ndarray]:
    """Each cell's first row, and each row's cell. A cell is one observer at one point."""
    part, rank = _numbered(parts), np.unique(at, return_inverse=True)[1]
    order = (observer * (part.max() + 1) + part) * len(at) + rank
    _, firsts, cell = np.unique(order, return_index=True, return_inverse=True)
    if len(firsts) > MAX_OBSERVERS:
        problem = f"makes {len(firsts)} areas, over the limit of {MAX_OBSERVERS}; round its values"
        raise SettingError("along", problem)
    return [firsts, cell]


def _numbered(keys: Iterable[Any]) -> np.ndarray:
    """A number for each key, in order of appearance."""
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


def _settings(table: Table, decimal: str | None) -> np.ndarray:
    """Each row's setting. It is NaN for the absent cases, if none of them has one."""
    cells, every = table.columns["along"], np.ones(len(table.rows), bool)
    needed = every
    if "rating" in table.columns:
        present = flags(table, "present")
        needed = present | table.filled("along")[~present].any()
    if 0 < sum("%" in cell for cell in cells) == needed.sum():  # 25% stays 25
        table.columns["along"] = [cell.replace("%", "") for cell in cells]
    # The ratings or the areas help to settle the decimal mark, as in a dose of 1,250.
    values = [role for role in ("rating", *_AREAS) if role in table.columns][:1]
    masks = dict.fromkeys(values, every) | {"along": needed}
    at = numbers(table, masks, decimal, sure=True)["along"]
    table.refuse(np.isinf(at), "along", "the value is infinite; correct it")
    return at


def _share_absent_cases(
    table: Table, at: np.ndarray, parts: list[Part], along: str
) -> tuple[np.ndarray, list[Part]]:
    """If no absent case has a setting, copy them to every setting; return the rows' new places.

    A lesion's contrast or size, say, is blank or 0 where there is no lesion.
    """
    present = flags(table, "present")
    absent, values = ~present, np.unique(at[present])
    if np.nan_to_num(at[absent]).any() or present.all() or 0 in values and not np.isnan(at).any():
        return at, parts
    most_rows = len(at) + absent.sum() * len(values) * len(set(parts))
    if most_rows > MAX_ROWS or len(values) > MAX_OBSERVERS:
        raise InputError(f"{table.path} has {len(values)} values of {along}, too many; round them")
    table.notes.append(f"The absent cases have no {along}, so they serve every {along}.")
    owner = table.names("observer", "reader", "modality")
    used: dict[Part, dict[tuple[float, Part], None]] = {}
    for row in np.flatnonzero(present):
        used.setdefault(owner[row], {})[at[row], parts[row]] = None
    known = {item for row in np.flatnonzero(present) for item in enumerate(parts[row])}

    def served(row: int) -> list[tuple[float, Part]]:
        """An absent case serves the parts that match those of its values that present ones have."""
        own = known.intersection(enumerate(parts[row]))
        places = used.get(owner[row], ()) if absent[row] else ()
        found = [(x, part) for x, part in places if own.issubset(enumerate(part))]
        return found or [(np.nan_to_num(at[row]), parts[row])]

    copies = [(row, *place) for row in range(len(at)) for place in served(row)]
    table.columns.setdefault("case", [str(row) for row in table.rows])  # copies are one case
    table.take([row for row, *_ in copies])
    return np.array([x for _, x, _ in copies], float), [part for *_, part in copies]


def _part_reused_names(table: Table, setting: np.ndarray) -> None:
    """Name cases apart if each setting numbers its own, as many opposite labels show."""
    if "case" not in table.columns or "group" in table.columns:
        return
    names, present = np.array([clean(c) for c in table.columns["case"]]), flags(table, "present")
    first = first_rows(names)
    again = setting != setting[first]
    if again.any() and (present != present[first])[again].mean() > 0.1:
        table.columns["case"] = [f"{n} ({s + 1})" for n, s in zip(names, setting, strict=True)]
        table.notes.append(
            "Case names repeat between settings with other labels, so each setting was taken to "
            "have its own cases."
        )


def _stated_points(
    table: Table,
    at: np.ndarray,
    parts: list[Part],
    by: list[str],
    measure: str,
    decimal: str | None,
) -> list[Point]:
    """The rows of one curve and setting are averaged, if each has a `reader` of its own."""
    kinds = [role for role in ("observer", "modality") if role in table.columns]
    curves, readers = table.names(*kinds), table.names("reader")
    points: dict[tuple[Part, Part, float], Point] = {}
    for row, stated in enumerate(_stated(table, measure, decimal)):
        labels = dict(zip(kinds, curves[row], strict=True)) or {"observer": "observer"}
        point = Point(labels | dict(zip(by, parts[row], strict=True)), float(at[row]), {})
        point = points.setdefault((curves[row], parts[row], at[row]), point)
        if (reader := "".join(readers[row])) in point.ratings:
            problem = (
                "an earlier row has this curve and setting; give --by HEADING for a column that "
                "parts curves, or --column reader=HEADING for one that numbers repeats"
            )
            raise table.error(row, "along", f"{problem} (found: {shown(table.headings)})")
        point.ratings[reader] = stated
    return list(points.values())


def _stated(table: Table, measure: str, decimal: str | None) -> list[Stated]:
    """Each row's area, from the column that suits the measure. `se` is that of the one that its
    heading names, or else of the first there."""
    given = [role for role in _AREAS if role in table.columns]
    if not (column := next((role for role in given if measure == "aeroc" or role != "aeroc"), "")):
        raise SettingError("measure", f"is {measure}, but {table.path} has only AEROCs; use aeroc")
    heading = column_name(str(table.labels.get("se", "")))
    with_se = next((role for role in given if role in heading), given[0])
    roles = [column, "se"] if "se" in table.columns and column == with_se else [column]
    values = numbers(table, dict.fromkeys(roles, np.ones(len(table.rows), bool)), decimal)
    area, se = values[column], values.get("se", np.full(len(table.rows), np.nan))
    if column == "d_prime":
        area, se = ndtr(area / 2**0.5), se / 2**0.5 * Scale().slope(area / 2**0.5)
    bad = (area > 1) | (area < (-1e6 if column == "aeroc" else 0))
    table.refuse(bad, column, "this is out of range; give one such as 0.85 or 85%")
    table.refuse((se < 0) | (se > 1), "se", "this is out of range; give one such as 0.02")
    if "se" in values:
        table.notes.append(
            "The table's points were taken as independent. If they share their cases, a "
            "threshold's interval may be too narrow, and a ratio's too wide."
        )
    else:
        table.notes.append(
            f"The table has no ratings, nor the standard errors of its {column}, so there are no "
            "intervals. Repeats on the same images do not show how other images would differ."
        )
    return [Stated(*pair, column != "aeroc") for pair in zip(area, se, strict=True)]
