"""Tells the layouts apart by their content, whatever the file is called."""

import re
from functools import partial
from pathlib import Path

from eroc_lightning.errors import InputError, SettingError
from eroc_lightning.readers.layouts import imrmc, jafroc, wide
from eroc_lightning.readers.layouts.headings import Headings, bare
from eroc_lightning.tables.columns import Table, clean, column_name, no_header, shown
from eroc_lightning.tables.rows import Source, opened

_CHOICE = re.compile(
    r"(is|was|n|num|percent|proportion)?correct(ness|answer|response|choice|side|interval)?|pc"
    r"|(response|answer)correct|choice|(chosen|selected)(side|interval|image)?|alternatives"
    r"|(\d+|m|n)?[ai]fc"
)
_NO_AREA = "whose result is the share of correct trials, and no area under a curve"


def read_long(path: Path, headings: Headings, encoding: str | None, sheet: str | None) -> Table:
    """A table with a row for each rating, whose columns are named by role."""
    with opened(path, encoding, sheet) as source:
        if table := imrmc.read(source) or jafroc.read(source):
            if headings.chosen:
                raise SettingError("column", "does not apply to iMRMC or JAFROC files; remove it")
            if headings.settings:
                problem = "must be modality for an iMRMC or JAFROC file, which has no other columns"
                raise SettingError("along", problem)
            return table
        table = _long(source, headings) or wide.read(
            source, headings, partial(headings.has, ["present"]), wide.ratings_by_content
        )
        _mind_forced_choice(source, table)
        if table:
            return table
        named = f", and the heading {shown(headings.taken)}," if headings.taken else ""
        raise no_header(
            source,
            f"columns present and rating{named}",
            "add one, or name yours with --column present=HEADING --column rating=HEADING",
        )


def _mind_forced_choice(source: Source, table: Table | None) -> None:
    """Refuse a table of trials. One that also reads as ratings gets a note, since it may be."""

    def signs(row: list[str]) -> str:
        return shown(clean(cell) for cell in row if _CHOICE.fullmatch(bare(column_name(cell))))

    if table:
        rows = [table.headings]
    else:
        rows = [row for part in source.parts for _, row in source.head(part) if len(row) > 1]
    if not (columns := next(filter(None, map(signs, rows)), "")):
        return
    if table is None or not _has_classes(table):
        raise InputError(
            f"{source.path} looks like a forced-choice study (it has {columns}), {_NO_AREA}; "
            "give the number of images in a trial, as in --alternatives 2. If each row is "
            "instead one case, present or absent, with its rating, name those with "
            "--column present=HEADING --column rating=HEADING"
        )
    if "utility" not in table.columns:
        table.notes.append(
            f"The table has {columns}. If it is a forced-choice study, {_NO_AREA}, these figures "
            "do not apply; give --alternatives."
        )


def _has_classes(table: Table) -> bool:
    """Whether the truth is yes or no, and not the side or the interval that held the signal."""
    words = {clean(cell).casefold() for cell in set(table.columns["present"])}
    return not words & {"left", "right", "l", "r", "a", "b", "first", "second", "2"}


def _long(source: Source, headings: Headings) -> Table | None:
    if len(headings.chosen.get("rating", ())) > 1:
        return None
    # iMRMC's R package saves no truth column, but rows of truth among the ratings.
    for roles in (("present", "rating"), imrmc.COLUMNS):
        if table := headings.long_table(source, partial(headings.has, roles)):
            return table if "present" in table.columns or imrmc.take_truth(table) else None
    return None
