"""iMRMC text: free lines, BEGIN DATA, then rows of reader, case, modality and score.

A row whose reader is -1 or "truth" gives a case's truth as its score.
"""

import re
from collections import Counter
from itertools import takewhile

from eroc_lightning.errors import InputError
from eroc_lightning.tables.columns import Table, clean, column_name, fill, find_table, flags
from eroc_lightning.tables.rows import Source

COLUMNS = ("reader", "case", "modality", "rating")
_TRUTH = re.compile(r"[-\u2212]1([.,]0+)?|truth", re.IGNORECASE)
_COUNT = re.compile(r"(N[01RM])\s*:\W*(\d{1,9})\W*", re.IGNORECASE)


def read(source: Source) -> Table | None:
    parts = [part for part in source.parts if find_table(source, _begins, [part])]
    if source.is_text:  # BEGIN DATA holds no delimiter, so the rows below it must choose one
        parts = sorted(parts, key=lambda part: -_first_width(source, part))[:1]
    if not (found := find_table(source, _begins, parts)):
        return None
    table, rows = found
    table.header, table.headings = list(COLUMNS), []
    fill(table, rows, bool)
    for column in COLUMNS[:3]:
        table.columns[column] = _respelled(table.columns[column])
    if not take_truth(table):
        raise InputError(
            f"{table.path} has no rows of truth after BEGIN DATA; add one such as -1,CASE,truth,0 "
            "for each case"
        )
    _check_counts(source, parts[0], table)
    return table


def take_truth(table: Table) -> bool:
    """Turn the rows of truth into a column. False if there are none."""
    readers = table.columns["reader"]
    marks = {cell for cell in set(readers) if _TRUTH.fullmatch(clean(cell))}
    if not marks:
        return False
    is_truth = [cell in marks for cell in readers]
    if all(is_truth):
        raise InputError(f"{table.path} has rows of truth but no ratings; add them")
    columns = {name: list(table.columns[name]) for name in ("case", "rating")}
    truth = Table(table.path, table.delimiter, rows=list(table.rows), columns=columns)
    truth.labels = {"rating": "truth"}
    truth.take(is_truth)
    table.take([not mark for mark in is_truth])
    add_truth(table, truth, flags(truth, "rating").tolist())
    return True


def add_truth(table: Table, truth: Table, present: list[bool]) -> None:
    """Give `table` the column `present`, from a list of cases and their labels."""
    known: dict[str, bool] = {}
    for i, (case, label) in enumerate(zip(truth.columns["case"], present, strict=True)):
        if known.setdefault(clean(case), label) != label:
            raise truth.error(i, "case", f"{clean(case)!r} is both present and absent; correct one")
    cells, labels = table.columns["case"], {}
    for cell in dict.fromkeys(cells):
        if (case := clean(cell)) not in known:
            problem = f"{case!r} has no truth; add it, or correct the name"
            problem = problem if case else "the name is missing; fill it in"
            raise table.error(cells.index(cell), "case", problem)
        labels[cell] = "1" if known[case] else "0"
    table.columns["present"] = [labels[cell] for cell in cells]
    if unread := len(known.keys() - set(map(clean, labels))):
        table.notes.append(f"Cases with a truth but no rating: {unread}.")


def _begins(names: list[str]) -> bool:
    return bool(names) and names[0].strip(":_") == "begin_data" and not any(names[1:])


def _first_width(source: Source, part: str) -> int:
    found = find_table(source, _begins, [part])
    try:
        return next((len(row) for _, row in found[1] if any(map(clean, row))), 0) if found else 0
    except InputError:
        return 0


def _respelled(cells: list[str]) -> list[str]:
    """Spaces do not tell names apart: "reader 1" is "reader1". The commoner spelling stays."""
    usual: dict[str, str] = {}
    commonest_first = (cell for cell, _ in Counter(cells).most_common())
    spelling = {c: usual.setdefault("".join(clean(c).split()), c) for c in commonest_first}
    return [spelling[cell] for cell in cells]


def _check_counts(source: Source, part: str, table: Table) -> None:
    """The lines N0, N1, NR and NM show whether part of the file was lost."""
    labels = list(dict(zip(table.columns["case"], table.columns["present"], strict=True)).values())
    found = {"N0": labels.count("0"), "N1": labels.count("1")}
    found |= {"NR": len(set(table.columns["reader"])), "NM": len(set(table.columns["modality"]))}
    rows = (row for _, row in source.head(part))
    for row in takewhile(lambda row: not _begins(list(map(column_name, row))), rows):
        line = _COUNT.fullmatch(clean(" ".join(row)))
        if line and (count := found[line[1].upper()]) != int(line[2]):
            table.notes.append(f"The file says {line[1]}: {line[2]}, but its ratings have {count}.")
