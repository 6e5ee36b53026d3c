"""JAFROC workbooks of ROC or LROC data: a sheet of truth, one of false marks and one of true.

In LROC data, a false mark on a present case is an incorrect localisation.
"""

import re
from itertools import product

from eroc_lightning.errors import InputError
from eroc_lightning.readers.layouts.headings import bare
from eroc_lightning.readers.layouts.imrmc import COLUMNS, add_truth
from eroc_lightning.tables.columns import Table, clean, column_name, fill, find_table, no_header
from eroc_lightning.tables.rows import Number, Source

_SHEETS = (("truth",), ("fp", "nl"), ("tp", "ll"))
_NAMES = {"readerid": "reader", "modalityid": "modality", "caseid": "case", "lesionid": "lesion"}
_NAMES |= {f"{kind}rating": "rating" for kind in ("", "fp", "nl", "tp", "ll")}
_ONE_MARK = "only ROC and LROC workbooks are read, so save at most one mark for each case"
_IF_LROC = "if it is an incorrect localisation, write LROC in a column Paradigm of that sheet"

Mark = tuple[str, ...]
"""A reader, a case and a modality."""


def read(source: Source) -> Table | None:
    sheets = [[part for part in source.parts if column_name(part) in own] for own in _SHEETS]
    if not all(sheets):
        return None
    truth = _sheet(source, sheets[0][0], ("case", "lesion"), ("paradigm", "reader", "modality"))
    false, true = (_sheet(source, names[0], COLUMNS) for names in sheets[1:])
    localised, labels = _is_lroc(truth), _labels(truth)

    table = Table(source.path, None, rows=false.rows + true.rows, notes=source.notes)
    for column in COLUMNS:
        table.columns[column] = false.columns[column] + true.columns[column]
        table.labels[column] = [str(t.labels[column]) for t in (false, true) for _ in t.rows]
    add_truth(table, truth, labels)
    hits = ["0"] * len(false.rows) + ["1"] * len(true.rows)
    for i, (label, hit) in enumerate(zip(table.columns["present"], hits, strict=True)):
        if label != hit and not (localised and label == "1"):
            remedy = _IF_LROC if label == "1" else _ONE_MARK
            raise table.error(i, "case", f"the truth sheet puts it in the other class; {remedy}")
    seen: dict[Mark, int] = {}
    again = [seen.setdefault(mark, i) != i for i, mark in enumerate(table.names(*COLUMNS[:3]))]
    table.refuse(again, "case", f"this reader marked it twice; {_ONE_MARK}")
    readings = list(dict.fromkeys((reader, modality) for reader, _, modality in seen))
    if localised:
        # To drop such a mark would bias the area.
        table.refuse(~table.filled("rating"), "rating", "the mark has no rating; fill it in")
        table.columns["utility"] = hits
        table.notes.append("This is LROC data: a correct localisation has utility 1, and others 0.")
        _add_unmarked(table, truth, labels, readings, seen)
    elif lacking := len(readings) * len(labels) - len(seen):
        table.notes.append(
            f"Ratings that the workbook lacks count as not read: {lacking}. If readers saw those "
            "cases and marked nothing, give them the lowest rating."
        )
    return table


def _add_unmarked(
    table: Table,
    truth: Table,
    labels: list[bool],
    readings: list[tuple[str, str]],
    seen: dict[Mark, int],
) -> None:
    """Where a mark is not forced, a case that was read and not marked is on neither sheet."""
    unmarked = 0
    cases = {clean(case): i for i, case in enumerate(truth.columns["case"])}
    for (case, i), (reader, modality) in product(cases.items(), readings):
        meant = _lists(truth, i, "reader", reader) and _lists(truth, i, "modality", modality)
        if (row := seen.get((reader, case, modality))) is not None and not meant:
            problem = "the truth sheet does not list this reader and modality for it; add them"
            raise table.error(row, "case", problem)
        if meant and row is None:
            unmarked += 1
            table.rows.append(truth.rows[i])
            cells = (reader, case, modality, "-inf", str(int(labels[i])), "0")
            for column, cell in zip((*COLUMNS, "present", "utility"), cells, strict=True):
                table.columns[column].append(cell)
    for column in COLUMNS:
        table.labels[column] = [*table.labels[column], *[str(truth.labels["case"])] * unmarked]
    if unmarked:
        table.notes.append(f"Cases with no mark count as read, with a rating of -inf: {unmarked}.")


def _lists(truth: Table, index: int, column: str, name: str) -> bool:
    """Whether a cell such as "0, 1, 2" holds this name. A blank or missing one holds all."""
    cell = clean(truth.columns[column][index]) if column in truth.columns else ""
    # Excel makes a number of "0,1" where the comma is the decimal mark.
    marks = r"[,.]" if cell and isinstance(truth.columns[column][index], Number) else r"[,;()]"
    return cell in ("", name) or name in map(str.strip, re.split(marks, cell))


def _role(name: str) -> str:
    return _NAMES.get(bare(name), name)


def _sheet(source: Source, sheet: str, roles: tuple[str, ...], more: tuple[str, ...] = ()) -> Table:
    found = find_table(source, lambda names: set(roles) <= set(map(_role, names)), [sheet])
    if not found:
        alone = Source(source.path, False, {sheet: source.parts[sheet]}, [])
        raise no_header(alone, f"{', '.join(roles)} on sheet {sheet}", "use JAFROC's headings")
    table, rows = found
    table.header = list(map(_role, table.header))
    pairs = zip(table.header, table.headings, strict=True)
    table.labels = {role: f"{heading} of sheet {sheet}" for role, heading in pairs}
    return fill(table, rows, lambda name: name in (*roles, *more))


def _is_lroc(truth: Table) -> bool:
    words = [clean(cell).upper() for cell in truth.columns.get("paradigm", ())]
    for i, word in enumerate(words):
        if word in ("FROC", "ROI"):
            raise truth.error(i, "paradigm", f"this is {word} data; {_ONE_MARK}")
    return "LROC" in words


def _labels(truth: Table) -> list[bool]:
    """Lesion 0 marks an absent case, and lesion 1 a present one."""
    truth.take(truth.filled("case") | truth.filled("lesion"))
    lesions = [re.sub(r"[.,]0+$", "", clean(cell)) for cell in truth.columns["lesion"]]
    for i, lesion in enumerate(lesions):
        if lesion not in ("0", "1"):
            raise truth.error(i, "lesion", f"{lesion!r} is neither 0 nor 1; {_ONE_MARK}")
    if not lesions:
        raise InputError(f"{truth.path} lists no cases on its truth sheet; add them")
    return [lesion == "1" for lesion in lesions]
