"""Tables of ratings, read and written: each rating's value, who gave it, and to which case."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from eroc_lightning.analysis.covariance import with_groups
from eroc_lightning.analysis.estimation import ABOUT_A_PARAMETER, LEVEL, SLICE, shortest
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.analysis.utility import ArrayUtility
from eroc_lightning.errors import InputError, SettingError, require_positive
from eroc_lightning.readers.layouts.detect import read_long
from eroc_lightning.readers.layouts.headings import LAMBDA, OF_THETA, Chosen, Headings
from eroc_lightning.readers.study import (
    MAX_OBSERVERS,
    Design,
    ReaderStudy,
    by_observer,
    check_cases,
    cross,
    first_rows,
)
from eroc_lightning.storage import Damaged
from eroc_lightning.tables.columns import (
    Table,
    clean,
    column_name,
    flags,
    numbers,
    read_table,
    shown,
    write_csv,
)

_MOST_COMPARED = 200  # fixed observers or modalities, since every pair of them is compared
_COLUMNS = ("observer", "case", "present", "rating", "utility")
_ORDER = ("case", "image", "index", "slice")


def read_study(
    path: str | Path,
    utility: ArrayUtility | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    columns: Chosen | None = None,
    periods: Mapping[str, float] | None = None,
) -> tuple[ReaderStudy, list[str]]:
    """Read a table of ratings: long, wide, iMRMC or JAFROC, as text, a workbook or NumPy's.

    Args:
        path: The file. Its layout is told from its content.
        utility: Computes each case's utility from the columns estimate_P and true_P, for each
            parameter P. Without it the column `utility` is used, or else 1.
        decimal: The decimal mark, where the file leaves it open.
        encoding: Of text that is not Unicode.
        sheet: Of a workbook with several tables.
        columns: Gives a role its heading, as in {"rating": "Q3"}. None leaves the role unfilled.
        periods: Of the parameters that wrap around, where no column period_P gives them.

    Returns:
        The `ReaderStudy`, and a list of notes on how the file was understood.
    """
    table = read_long(Path(path), Headings(columns, with_theta=bool(utility)), encoding, sheet)
    if {"reader", "modality"} & set(table.columns):
        drop_gaps(table)
    observer, names, design = observers(table)
    ratings = ratings_of(table, observer, names, design, utility, decimal, periods=periods)
    if not utility and "utility" not in table.columns:
        table.notes.append(
            "There is no utility column, so this is plain ROC analysis: AEROC = AUC."
        )
    return ReaderStudy(ratings, design), table.notes


def ratings_of(
    table: Table,
    observer: np.ndarray,
    names: Sequence[str],
    design: Design,
    utility: ArrayUtility | None,
    decimal: str | None,
    hint: str = "",
    periods: Mapping[str, float] | None = None,
) -> dict[str, Ratings]:
    """The ratings under each of the `names`, among which `observer` numbers each row's."""
    present = flags(table, "present")
    rating, worth, columns = _values(table, present, utility, decimal, periods or {})
    case, group = cases_and_groups(table, observer, present, design, hint)
    whole = Ratings(case, present, rating, worth, columns, group)
    return by_observer(whole, observer, names, table)


def read_ratings(path: str | Path, *how: Any, **more: Any) -> tuple[dict[str, Ratings], list[str]]:
    """As `read_study`, with only each observer's ratings."""
    study, notes = read_study(path, *how, **more)
    return study.ratings, notes


def ratings_of_run(folder: Path, results: Mapping[str, Any]) -> dict[str, Ratings]:
    """A file that is cut short after a row still reads, so its cases are counted."""
    cases = sum(entry["absent"] + entry["present"] for entry in results["observers"].values())
    with suppress(InputError, OSError):
        ratings = read_study(folder / "ratings.csv")[0].ratings
        if sum(len(own.case) for own in ratings.values()) == cases:
            return ratings
    raise damaged_in_run(folder / "ratings.csv")


def damaged_in_run(path: Path) -> Damaged:
    return Damaged(
        f"{path} is missing or damaged; to make it again, delete results.json beside it and run "
        "eroc resume, which keeps the trained networks"
    )


def drop_gaps(table: Table, column: str = "rating", cell: str = "rating") -> None:
    given = table.filled(column)
    table.refuse(not given.any(), column, f"every {cell} is blank; fill them in")
    if gaps := np.sum(~given):
        first = table.rows[given.argmin()]
        table.notes.append(f"Blank {cell}s count as not read: {gaps}, the first in row {first}.")
        table.take(given)


def _values(
    table: Table,
    present: np.ndarray,
    utility: ArrayUtility | None,
    decimal: str | None,
    periods: Mapping[str, float],
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Each row's rating and utility, and the other columns that `Ratings` may have."""
    pairs = _pairs_for_utility(table) if utility else []
    needed = {"rating": np.ones_like(present)} | {name: present for pair in pairs for name in pair}
    if "utility" in table.columns and not utility:
        needed["utility"] = present
    if LAMBDA in table.columns:
        needed[LAMBDA] = table.filled(LAMBDA)
    values = numbers(table, needed, decimal)
    for name in set(values) - {"rating", LAMBDA}:
        table.refuse(np.isinf(values[name]), name, "the value is infinite; correct it")
    if infinite := np.isinf(values["rating"]).sum():
        table.notes.append(f"{infinite} ratings are infinite, and rank beyond all finite ones.")
    worth = values.get("utility", np.ones(len(present)))
    columns = {LAMBDA: values[LAMBDA]} if LAMBDA in values else {}
    try:
        columns |= _about_estimates(table, present, decimal)
    except InputError as error:
        if utility:
            raise
        table.notes.append(f"The estimates were left out: {error}.")
    for parameter, period in periods.items():
        if f"estimate_{parameter}" not in columns:
            raise SettingError(
                "period", f"needs the columns estimate_{parameter} and true_{parameter}"
            )
        require_positive(period=period)
        columns[f"period_{parameter}"] = np.full(len(present), period)
    if utility:
        parameters = [estimate.removeprefix("estimate").lstrip("_") for estimate, _ in pairs]
        errors = [
            shortest(values[estimate] - values[true], columns.get(f"period_{parameter}"))
            for parameter, (estimate, true) in zip(parameters, pairs, strict=True)
        ]
        if SLICE in columns and "z" in parameters and "z" not in (utility.scales or {}):
            errors[parameters.index("z")] *= columns[SLICE]  # in pixels, as in a run
        worth = utility(np.stack(errors, 1), parameters)
        table.notes += utility.notes(parameters)
        table.notes.append(
            f"Utilities were computed as {utility} from {', '.join(e for e, _ in pairs)}."
        )
    table.refuse(present & ~(abs(worth) < 1e100), "utility", "it must be a finite number")
    return values["rating"], worth, columns


def _about_estimates(
    table: Table, present: np.ndarray, decimal: str | None
) -> dict[str, np.ndarray]:
    """The estimates and what goes with them, under a run's names. Blank cells are NaN."""
    names = {n: n for n in table.columns if n in (LEVEL, SLICE) or n.startswith(ABOUT_A_PARAMETER)}
    for estimate, true in _estimate_columns(table):
        if true in table.columns:
            parameter = estimate.removeprefix("estimate").lstrip("_") or "theta"
            names |= {estimate: f"estimate_{parameter}", true: f"true_{parameter}"}
    needed = {name: present & table.filled(name) for name in names}
    if "expected_utility" in table.columns:
        needed["expected_utility"] = table.filled("expected_utility")
    if not needed:
        return {}
    values = numbers(table, {"rating": np.ones_like(present)} | needed, decimal)  # one decimal mark
    table.notes[:] = dict.fromkeys(table.notes)
    return {names.get(name, name): values[name] for name in needed}


def _estimate_columns(table: Table) -> list[tuple[str, str]]:
    pairs = []
    for name in (name for name in table.columns if name.split("_")[0] == "estimate"):
        options = [truth + name.removeprefix("estimate") for truth in OF_THETA[1:]]
        pairs.append((name, next((o for o in options if o in table.columns), options[0])))
    return pairs


def _pairs_for_utility(table: Table) -> list[tuple[str, str]]:
    pairs = _estimate_columns(table)
    paired = {name for pair in pairs for name in pair}
    lone = paired ^ {name for name in table.columns if name.split("_")[0] in OF_THETA}
    if lone or not pairs:
        raise InputError(
            f"{table.path}: --utility needs pairs of columns such as estimate_x and true_x"
            + (f"; check {', '.join(sorted(lone))}" if lone else "; add them")
        )
    return pairs


def observers(table: Table) -> tuple[np.ndarray, list[str], Design]:
    """Each row's observer, their names, and in a reader study their readers and modalities."""
    named, reader, modality = (
        _codes(table, column) if column in table.columns else None
        for column in ("observer", "reader", "modality")
    )
    observer, names = named or (np.zeros(len(table.rows), np.int64), ["observer"])
    design: Design = {}
    if reader or modality:
        pair, design = cross(reader or named, modality, len(table.rows))
        if named and np.array_equal(pair, observer):
            design = dict(zip(names, design.values(), strict=True))
        elif named and reader:
            table.notes.append("The observer column was used, and readers and modalities were not.")
            design = {}
        else:
            observer, names = pair, list(design)
        if named and not reader:
            table.notes.append("The observers were taken as a sample of readers.")
    compared = len({modality for _, modality in design.values()} or names)
    for count, most, what in (
        (compared, _MOST_COMPARED, "modalities" if design else "observers"),
        (len(names), MAX_OBSERVERS, "readers, counting each once in each modality"),
    ):
        if count > most:
            raise InputError(f"{table.path} names {count} {what}; the limit is {most}")
    return observer, names, design


def cases_and_groups(
    table: Table, observer: np.ndarray, present: np.ndarray | None, design: Design, hint: str = ""
) -> tuple[np.ndarray, np.ndarray | None]:
    """A number for each row's case, and for its group if the table has groups.

    The `hint` ends the refusal of a repeated case.
    """

    def repeats(case: np.ndarray) -> bool:
        return len(np.unique(case * (observer.max() + 1) + observer)) < len(case)

    group = _groups(table) if "group" in table.columns else None
    if "case" in table.columns:
        case, names = _codes(table, "case")
    elif group is not None and not repeats(group):
        case, names = _codes(table, "group")
    else:
        if group is None:
            _without_cases(table, observer.max() + 1, design)
        return np.arange(len(observer)), group
    if group is not None and repeats(case):
        case, names = first_rows(first_rows(group) * len(names) + case), [names[c] for c in case]
        table.notes.append("Case names repeat between groups, and were taken as different cases.")
    found = f" (found: {shown(table.headings)})" if table.headings else ""
    remedy = (
        "give every case its own name, or name the column that tells the rows apart, as in "
        f"--column reader=HEADING or modality=HEADING{found}{hint}"
    )
    check_cases((case, names), observer, present, group, table, remedy)
    return case, group


def _without_cases(table: Table, count: int, design: Design) -> None:
    if max(Counter(modality for _, modality in design.values()).values(), default=0) > 1:
        raise InputError(
            f"{table.path} has readers but no case column, and the variance depends on who read "
            f"the same cases; name one with --column case=HEADING (found: {shown(table.headings)})"
        )
    if count > 1:
        table.notes.append("There is no case column, so observers or settings cannot be paired.")


def _groups(table: Table) -> np.ndarray:
    """Whole numbers stay as they are, so that the groups of two runs still match."""
    codes, names = _codes(table, "group")
    if all(name.isdecimal() and len(name) < 13 and str(int(name)) == name for name in names):
        return np.array(names, np.int64)[codes]
    return codes


def _codes(table: Table, column: str) -> tuple[np.ndarray, list[str]]:
    """A number for each row's name, and the names in order of appearance."""
    cells, code = table.columns[column], {}
    names: dict[str, int] = {}
    if column != "case":
        table.check_spelling(column)
    for cell in dict.fromkeys(cells):
        if not (name := clean(cell)):
            raise table.error(cells.index(cell), column, "the name is missing; fill it in")
        code[cell] = names.setdefault(name, len(names))
    return np.fromiter(map(code.__getitem__, cells), np.int64, len(cells)), list(names)


def write_ratings(path: Path, ratings: Mapping[str, Ratings]) -> None:
    tables = with_groups(list(ratings.values()))
    extras = list(dict.fromkeys(name for table in tables for name in table.columns))
    group = ["group"] if any(table.group is not None for table in tables) else []

    def rows(name: str, table: Ratings) -> Iterable[Sequence[Any]]:
        blank = np.full(len(table.case), np.nan)
        utility = np.where(table.present, table.utility, np.nan)
        columns = [table.case, table.present.astype(int), table.rating, utility]
        columns += [table.columns.get(extra, blank) for extra in extras]
        columns += [] if table.group is None else [table.group]
        return ((name, *row) for row in zip(*(column.tolist() for column in columns), strict=True))

    every = (row for item in zip(ratings, tables, strict=True) for row in rows(*item))
    write_csv(path, [*_COLUMNS, *extras, *group], every)


def read_truth(path: Path, names: Sequence[str]) -> np.ndarray:
    """True θ (N, D), a row for each present image in order, from columns P or true_P."""

    def parameter(column: str) -> str:
        return column.removeprefix("true_")

    names = [column_name(name) for name in names]
    table = read_table(
        path,
        required=lambda header: set(names) <= set(map(parameter, header)),
        wanted=lambda column: parameter(column) in names or column in _ORDER,
        expected=f"columns {', '.join(names)}",
    )
    for column in set(_ORDER) & set(table.columns) - set(names):
        cells = [clean(cell) for cell in table.columns.pop(column)]
        if all(map(str.isdecimal, cells)) and cells != sorted(cells, key=int):
            raise InputError(f"{path}: {column} is out of order; sort the rows as the images are")
    if len(table.columns) > len(names):
        raise InputError(f"{path} has both P and true_P for one parameter; remove one")
    values = numbers(table, dict.fromkeys(table.columns, np.ones(len(table.rows), bool)))
    by_name = {parameter(column): value for column, value in values.items()}
    return np.stack([by_name[name] for name in names], 1)
