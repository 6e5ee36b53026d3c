"""Ratings tables, read and written. No torch."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eroc_lightning.analysis.array_scoring import ArrayUtility
from eroc_lightning.analysis.covariance import with_groups
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.analysis.reader_study import ReaderStudy, rows_of
from eroc_lightning.errors import InputError
from eroc_lightning.io.layouts.detect import read_long
from eroc_lightning.io.layouts.headings import LAMBDA, OF_THETA, ROLES, Chosen, Headings
from eroc_lightning.io.row_names import MAX_OBSERVERS as MAX_OBSERVERS
from eroc_lightning.io.row_names import cases_and_groups, observers
from eroc_lightning.io.tables import Table, as_text, clean, read_table
from eroc_lightning.io.typed_values import flags, numbers
from eroc_lightning.storage import atomic

_COLUMNS = ("observer", "case", "present", "rating", "utility")
_ORDER = ("case", "image", "index", "slice")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Numbers at full precision, text that stays text, and blanks for None and NaN."""

    def cell(value: Any) -> Any:
        return as_text(value) if isinstance(value, str) else None if value != value else value

    with atomic(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(cell, header))
        writer.writerows(map(cell, row) for row in rows)


def write_ratings(path: Path, ratings: Mapping[str, Ratings]) -> None:
    tables = with_groups(list(ratings.values()))
    extras = list(dict.fromkeys(name for table in tables for name in table.columns))
    grouped = any(table.group is not None for table in tables)

    def rows(name: str, table: Ratings) -> Iterable[Sequence[Any]]:
        blank, utility = (
            np.full(len(table.case), np.nan),
            np.where(table.present, table.utility, np.nan),
        )
        columns = [table.case, table.present.astype(int), table.rating, utility]
        columns += [table.columns.get(extra, blank) for extra in extras]
        columns += [] if table.group is None else [table.group]
        return ((name, *row) for row in zip(*(column.tolist() for column in columns), strict=True))

    every = (row for item in zip(ratings, tables, strict=True) for row in rows(*item))
    write_csv(path, [*_COLUMNS, *extras, *["group"] * grouped], every)


def read_ratings(
    path: str | Path,
    utility: ArrayUtility | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> tuple[dict[str, Ratings], list[str]]:
    """Each observer's ratings, and notes on how the file was understood.

    `utility` computes the utilities from the estimate_P and true_P columns.
    """
    study, notes = read_study(path, utility, decimal, encoding, sheet)
    return study.ratings, notes


def read_study(
    path: str | Path,
    utility: ArrayUtility | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    columns: Chosen | None = None,
) -> tuple[ReaderStudy, list[str]]:
    """As `read_ratings`, with each observer's reader and modality.

    `columns` gives a role its heading, as in {"rating": "Q3"}. None leaves the role unfilled.
    """
    table = read_long(Path(path), Headings(columns, utility is not None), encoding, sheet)
    if {"reader", "modality"} & set(table.columns):
        _drop_gaps(table)
    present = flags(table, "present")
    rating, worth, log_lambda = _values(table, present, utility, decimal)
    observer, names, design = observers(table)
    case, group = cases_and_groups(table, observer, present, design)
    ratings = {}
    for name, own in zip(names, rows_of(observer), strict=True):
        if present[own].all() or not present[own].any():
            lacking = "absent" if present[own[0]] else "present"
            problem = f"{name!r} has no signal-{lacking} cases, and an area needs both classes"
            raise table.error(int(own[0]), "present", f"{problem}; add some, or correct the name")
        known = log_lambda is not None and not np.isnan(log_lambda[own]).any()
        ratings[name] = replace(
            Ratings.of(rating[own], present[own], worth[own], case[own], name),
            columns={LAMBDA: log_lambda[own]} if log_lambda is not None and known else {},
            group=None if group is None else group[own],
        )
    return ReaderStudy(ratings, design), table.notes


def _drop_gaps(table: Table) -> None:
    given = table.filled("rating")
    if not any(given):
        raise table.error(0, "rating", "every rating is blank; fill them in")
    if gaps := given.count(False):
        table.notes.append(
            f"Blank ratings count as not read: {gaps}, the first in row "
            f"{table.rows[given.index(False)]}."
        )
        table.keep(given)


def _values(
    table: Table, present: np.ndarray, utility: ArrayUtility | None, decimal: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Each row's rating, utility and log Λ."""
    pairs = _estimate_columns(table) if utility else []
    needed = {"rating": np.ones_like(present)} | {name: present for pair in pairs for name in pair}
    if "utility" in table.columns and not utility:
        needed["utility"] = present
    if LAMBDA in table.columns:
        needed[LAMBDA] = np.array(table.filled(LAMBDA))
    values = numbers(table, needed, decimal)
    for name in set(values) - {"rating", LAMBDA}:
        if (bad := np.isinf(values[name])).any():
            raise table.error(int(bad.argmax()), name, "the value is infinite; correct it")
    if infinite := np.isinf(values["rating"]).sum():
        table.notes.append(f"{infinite} ratings are infinite, and rank beyond all finite ones.")
    worth = values.get("utility", np.ones(len(present)))
    if utility:
        parameters = [estimate.removeprefix("estimate").lstrip("_") for estimate, _ in pairs]
        errors = np.stack([values[estimate] - values[true] for estimate, true in pairs], 1)
        worth = utility(errors, parameters)
        table.notes += utility.notes(parameters)
        table.notes.append(
            f"Utilities were computed as {utility} from {', '.join(e for e, _ in pairs)}."
        )
    elif "utility" not in values:
        table.notes.append(
            "There is no utility column, so this is plain ROC analysis: AEROC = AUC."
        )
    return values["rating"], worth, values.get(LAMBDA)


def _estimate_columns(table: Table) -> list[tuple[str, str]]:
    pairs = []
    for name in (name for name in table.columns if name.split("_")[0] == "estimate"):
        options = [truth + name.removeprefix("estimate") for truth in OF_THETA[1:]]
        pairs.append((name, next((o for o in options if o in table.columns), options[0])))
    paired = {name for pair in pairs for name in pair}
    lone = paired ^ (set(table.columns) - {*ROLES, LAMBDA})
    if lone or not pairs:
        raise InputError(
            f"{table.path}: --utility needs pairs of columns such as estimate_x and true_x"
            + (f"; check {', '.join(sorted(lone))}" if lone else "; add them")
        )
    return pairs


def read_truth(path: Path, names: Sequence[str]) -> np.ndarray:
    """True θ (N, D), a row for each present image in order, from columns P or true_P."""

    def parameter(column: str) -> str:
        return column.removeprefix("true_")

    table = read_table(
        path,
        required=lambda header: set(names) <= set(map(parameter, header)),
        wanted=lambda column: parameter(column) in names or column in _ORDER,
        expected=f"columns {', '.join(names)}",
    )
    for column in set(_ORDER) & set(table.columns):
        cells = [clean(cell) for cell in table.columns.pop(column)]
        if all(map(str.isdecimal, cells)) and cells != sorted(cells, key=int):
            raise InputError(f"{path}: {column} is out of order; sort the rows as the images are")
    if len(table.columns) > len(names):
        raise InputError(f"{path} has both P and true_P for one parameter; remove one")
    values = numbers(table, dict.fromkeys(table.columns, np.ones(len(table.rows), bool)))
    by_name = {parameter(column): value for column, value in values.items()}
    return np.stack([by_name[name] for name in names], 1)
