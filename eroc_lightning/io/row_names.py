"""Who gave each rating of a long table, and to which case and group."""

from collections import Counter

import numpy as np

from eroc_lightning.analysis.reader_study import cross, first_rows
from eroc_lightning.errors import InputError
from eroc_lightning.io.tables import Table, clean, shown

MAX_OBSERVERS = 200
Design = dict[str, tuple[str, str]]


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
    if len(names) > MAX_OBSERVERS:
        raise InputError(f"{table.path} names {len(names)} observers; the limit is {MAX_OBSERVERS}")
    return observer, names, design


def cases_and_groups(
    table: Table, observer: np.ndarray, present: np.ndarray, design: Design
) -> tuple[np.ndarray, np.ndarray | None]:
    """A number for each row's case, and for its group if the table has groups."""
    count, group = observer.max() + 1, _groups(table) if "group" in table.columns else None
    if "case" in table.columns:
        case, names = _codes(table, "case")
    elif group is not None and not _repeats(group, observer, count).any():
        case, names = _codes(table, "group")
    else:
        if group is None:
            _without_cases(table, count, design)
        return np.arange(len(present)), group

    def refuse(bad: np.ndarray, earlier: np.ndarray, column: str, problem: str) -> None:
        if bad.any():
            i = int(bad.argmax())
            text = problem.replace("ROW", str(table.rows[earlier[i]]), 1)
            raise table.error(i, column, text.replace("CASE", repr(names[name[i]]), 1))

    name, repeated = case, _repeats(case, observer, count)
    if group is not None and repeated.any():
        case = first_rows(first_rows(group) * len(names) + name)
        repeated = _repeats(case, observer, count)
        table.notes.append("Case names repeat between groups, and were taken as different cases.")
    refuse(
        repeated,
        first_rows(case * count + observer) if repeated.any() else case,
        "case",
        "this observer already rated CASE in row ROW; give every case its own name, or name the "
        "column that tells the rows apart, as in --column reader=HEADING or modality=HEADING"
        + (f" (found: {shown(table.headings)})" if table.headings else ""),
    )
    first, remedy = first_rows(case), "in row ROW; correct one, or name different cases apart"
    refuse(
        present != present[first], first, "present", f"case CASE has the opposite label {remedy}"
    )
    if group is not None:
        refuse(group != group[first], first, "group", f"case CASE is in another group {remedy}")
    return case, group


def _repeats(case: np.ndarray, observer: np.ndarray, count: int) -> np.ndarray:
    return first_rows(case * count + observer) != np.arange(len(case))


def _without_cases(table: Table, count: int, design: Design) -> None:
    if max(Counter(modality for _, modality in design.values()).values(), default=0) > 1:
        raise InputError(
            f"{table.path} has readers but no case column, and the variance depends on who read "
            f"the same cases; name one with --column case=HEADING (found: {shown(table.headings)})"
        )
    if count > 1:
        table.notes.append("There is no case column, so the observers cannot be paired.")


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
    spellings: dict[str, str] = {}
    for cell in dict.fromkeys(cells):
        if not (name := clean(cell)):
            raise table.error(cells.index(cell), column, "the name is missing; fill it in")
        if column != "case" and (other := spellings.setdefault(name.casefold(), name)) != name:
            raise table.error(
                cells.index(cell),
                column,
                f"{name!r} and {other!r} differ only in letter case; spell them alike, or apart",
            )
        code[cell] = names.setdefault(name, len(names))
    return np.fromiter(map(code.__getitem__, cells), np.int64, len(cells)), list(names)
