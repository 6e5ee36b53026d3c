"""JAFROC workbooks of ROC data: a sheet of truth, and one of ratings for each class."""

import re
from functools import partial

from eroc_lightning.errors import InputError
from eroc_lightning.io.layouts.headings import bare
from eroc_lightning.io.layouts.imrmc import COLUMNS, add_truth
from eroc_lightning.io.rows import Source
from eroc_lightning.io.tables import Table, clean, column_name, fill, find_table, no_header

_SHEETS = (("truth",), ("fp", "nl"), ("tp", "ll"))
_NAMES = {"readerid": "reader", "modalityid": "modality", "caseid": "case", "lesionid": "lesion"}
_NAMES |= {f"{kind}rating": "rating" for kind in ("", "fp", "nl", "tp", "ll")}
_ONLY_ROC = "only ROC workbooks are read, so save one rating for each case"


def read(source: Source) -> Table | None:
    sheets = [[part for part in source.parts if column_name(part) in own] for own in _SHEETS]
    if not all(sheets):
        return None
    truth = _sheet(source, sheets[0][0], ("case", "lesion"))
    absent, present = (_sheet(source, names[0], COLUMNS) for names in sheets[1:])
    labels = _labels(truth)

    table = Table(source.path, None, rows=absent.rows + present.rows, notes=source.notes)
    for column in COLUMNS:
        table.columns[column] = absent.columns[column] + present.columns[column]
        table.labels[column] = [str(t.labels[column]) for t in (absent, present) for _ in t.rows]
    add_truth(table, truth, labels)
    for i, label in enumerate(table.columns["present"]):
        if (label == "1") != (i >= len(absent.rows)):
            problem = f"the truth sheet puts this case in the other class; {_ONLY_ROC}"
            raise table.error(i, "case", problem)
    names = (map(clean, table.columns[column]) for column in COLUMNS[:3])
    seen: set[tuple[str, ...]] = set()
    for i, cell in enumerate(zip(*names, strict=True)):
        if cell in seen:
            raise table.error(i, "case", f"this reader marked it twice; {_ONLY_ROC}")
        seen.add(cell)
    readings = len({(reader, modality) for reader, _, modality in seen})
    if lacking := readings * len(labels) - len(seen):
        table.notes.append(
            f"Ratings that the workbook lacks count as not read: {lacking}. If readers saw those "
            "cases and marked nothing, give them the lowest rating."
        )
    return table


def _role(name: str) -> str:
    return _NAMES.get(bare(name), name)


def _holds(roles: tuple[str, ...], names: list[str]) -> bool:
    return set(roles) <= set(map(_role, names))


def _sheet(source: Source, sheet: str, roles: tuple[str, ...]) -> Table:
    if not (found := find_table(source, partial(_holds, roles), [sheet])):
        alone = Source(source.path, False, {sheet: source.parts[sheet]}, [])
        raise no_header(alone, f"{', '.join(roles)} on sheet {sheet}", "use JAFROC's headings")
    table, rows = found
    table.header = list(map(_role, table.header))
    pairs = zip(table.header, table.headings, strict=True)
    table.labels = {role: f"{heading} of sheet {sheet}" for role, heading in pairs}
    return fill(table, rows, lambda name: name in (*roles, "paradigm"))


def _labels(truth: Table) -> list[bool]:
    """Lesion 0 marks an absent case, and lesion 1 a present one."""
    for i, cell in enumerate(truth.columns.get("paradigm", ())):
        if (paradigm := clean(cell).upper()) in ("FROC", "LROC", "ROI"):
            raise truth.error(i, "paradigm", f"this is {paradigm} data; {_ONLY_ROC}")
    truth.keep([a or b for a, b in zip(truth.filled("case"), truth.filled("lesion"), strict=True)])
    lesions = [re.sub(r"[.,]0+$", "", clean(cell)) for cell in truth.columns["lesion"]]
    for i, lesion in enumerate(lesions):
        if lesion not in ("0", "1"):
            raise truth.error(i, "lesion", f"{lesion!r} is neither 0 nor 1; {_ONLY_ROC}")
    if not lesions:
        raise InputError(f"{truth.path} lists no cases on its truth sheet; add them")
    return [lesion == "1" for lesion in lesions]
