"""Ratings tables, read and written. No torch."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eroc_lightning.analysis.array_scoring import ArrayUtility
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.errors import InputError
from eroc_lightning.io.tables import Table, as_text, clean, read_table
from eroc_lightning.io.typed_values import flags, numbers
from eroc_lightning.storage import atomic

MAX_OBSERVERS = 200
_COLUMNS = ("observer", "case", "present", "rating", "utility")
_LAMBDA = "log_lambda"
_BLANK = ("", "na", "nan", "n/a")
_ORDER = ("case", "image", "index", "slice")
_OF_THETA = ("estimate", "true", "truth")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Numbers at full precision, text that stays text, and blanks for None and NaN."""

    def cell(value: Any) -> Any:
        return as_text(value) if isinstance(value, str) else None if value != value else value

    with atomic(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(cell, header))
        writer.writerows(map(cell, row) for row in rows)


def write_ratings(path: Path, ratings: Mapping[str, Ratings]) -> None:
    extras = list(dict.fromkeys(name for table in ratings.values() for name in table.columns))

    def rows(name: str, table: Ratings) -> Iterable[Sequence[Any]]:
        blank, utility = (
            np.full(len(table.case), np.nan),
            np.where(table.present, table.utility, np.nan),
        )
        columns = [table.case, table.present.astype(int), table.rating, utility]
        columns += [table.columns.get(extra, blank) for extra in extras]
        return ((name, *row) for row in zip(*(column.tolist() for column in columns), strict=True))

    write_csv(path, [*_COLUMNS, *extras], (row for item in ratings.items() for row in rows(*item)))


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

    def wanted(name: str) -> bool:
        of_theta = utility is not None and name.split("_")[0] in _OF_THETA
        return name in (*_COLUMNS, _LAMBDA) or of_theta

    def required(names: list[str]) -> bool:
        return "present" in names and "rating" in names

    table = read_table(Path(path), required, wanted, "columns present and rating", encoding, sheet)
    present = flags(table, "present")
    pairs = _estimate_columns(table) if utility else []
    needed = {"rating": np.ones_like(present)} | {name: present for pair in pairs for name in pair}
    if "utility" in table.columns and not utility:
        needed["utility"] = present
    if _LAMBDA in table.columns:
        needed[_LAMBDA] = np.array(
            [clean(c).casefold() not in _BLANK for c in table.columns[_LAMBDA]]
        )
    values = numbers(table, needed, decimal)
    for name in set(values) - {"rating", _LAMBDA}:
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
    if unused := [n for n in table.header if n and n not in table.columns and not _is_ours(n)]:
        table.notes.append(f"Columns not used: {', '.join(unused)}.")

    observer, names = _observers(table)
    case = _cases(table, observer, present, len(names))
    ratings = {}
    for code, name in enumerate(names):
        own = observer == code
        if len(set(present[own].tolist())) == 1:
            lacking, first = "absent" if present[own][0] else "present", int(own.argmax())
            problem = f"{name!r} has no signal-{lacking} cases, and an area needs both classes"
            raise table.error(first, "present", f"{problem}; add some, or correct the name")
        ratings[name] = Ratings.of(values["rating"][own], present[own], worth[own], case[own], name)
        if _LAMBDA in values and not np.isnan(values[_LAMBDA][own]).any():
            ratings[name] = replace(ratings[name], columns={_LAMBDA: values[_LAMBDA][own]})
    return ratings, table.notes


def _is_ours(column: str) -> bool:
    return column in ("log_lambda", "expected_utility") or column.split("_")[0] in _OF_THETA


def _estimate_columns(table: Table) -> list[tuple[str, str]]:
    pairs = []
    for name in (name for name in table.columns if name.split("_")[0] == "estimate"):
        options = [truth + name.removeprefix("estimate") for truth in _OF_THETA[1:]]
        pairs.append((name, next((o for o in options if o in table.columns), options[0])))
    paired = {name for pair in pairs for name in pair}
    lone = paired ^ (set(table.columns) - {*_COLUMNS, _LAMBDA})
    if lone or not pairs:
        raise InputError(
            f"{table.path}: --utility needs pairs of columns such as estimate_x and true_x"
            + (f"; check {', '.join(sorted(lone))}" if lone else "; add them")
        )
    return pairs


def _codes(table: Table, column: str) -> tuple[np.ndarray, list[str]]:
    """A number for each row's name, and the names in order of appearance."""
    cells, names, spellings = table.columns[column], {}, {}  # type: ignore[var-annotated]
    code = {}
    for cell in dict.fromkeys(cells):
        if not (name := clean(cell)):
            raise table.error(cells.index(cell), column, "the name is missing; fill it in")
        if (other := spellings.setdefault(name.casefold(), name)) != name and column == "observer":
            raise table.error(
                cells.index(cell),
                column,
                f"{name!r} and {other!r} differ only in letter case; spell them alike, or apart",
            )
        code[cell] = names.setdefault(name, len(names))
    return np.fromiter(map(code.__getitem__, cells), np.int64, len(cells)), list(names)


def _observers(table: Table) -> tuple[np.ndarray, list[str]]:
    if "observer" not in table.columns:
        return np.zeros(len(table.rows), np.int64), ["observer"]
    codes, names = _codes(table, "observer")
    if len(names) > MAX_OBSERVERS:
        raise InputError(f"{table.path} names {len(names)} observers; the limit is {MAX_OBSERVERS}")
    return codes, names


def _cases(table: Table, observer: np.ndarray, present: np.ndarray, observers: int) -> np.ndarray:
    if "case" not in table.columns:
        if observers > 1:
            table.notes.append("There is no case column, so the observers cannot be paired.")
        return np.arange(len(present))
    case, names = _codes(table, "case")
    earlier = _first_rows(case * observers + observer)
    if (repeated := earlier != np.arange(len(case))).any():
        i = int(repeated.argmax())
        raise table.error(
            i,
            "case",
            f"this observer already rated {names[case[i]]!r} in row {table.rows[earlier[i]]}; give "
            "every case its own name, once",
        )
    earlier = _first_rows(case)
    if (clash := present != present[earlier]).any():
        i = int(clash.argmax())
        raise table.error(
            i,
            "present",
            f"case {names[case[i]]!r} has the opposite label in row {table.rows[earlier[i]]}; "
            "correct one, or name different cases apart",
        )
    return case


def _first_rows(keys: np.ndarray) -> np.ndarray:
    """For each row, the first row with the same key."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first[inverse]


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
