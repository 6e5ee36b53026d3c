"""Tells the layouts apart by their content, whatever the file is called."""

from functools import partial
from pathlib import Path

from eroc_lightning.errors import SettingError
from eroc_lightning.io.layouts import imrmc, jafroc, wide
from eroc_lightning.io.layouts.headings import Headings, note_unused
from eroc_lightning.io.rows import Source, opened
from eroc_lightning.io.tables import Table, fill, find_table, no_header, shown


def read_long(path: Path, headings: Headings, encoding: str | None, sheet: str | None) -> Table:
    """A table with a row for each rating, whose columns are named by role."""
    with opened(path, encoding, sheet) as source:
        if table := imrmc.read(source) or jafroc.read(source):
            if headings.chosen:
                raise SettingError("column", "does not apply to iMRMC or JAFROC files; remove it")
            return table
        if table := _long(source, headings) or wide.read(source, headings):
            return table
        named = f", and the heading {shown(headings.taken)}," if headings.taken else ""
        raise no_header(
            source,
            f"columns present and rating{named}",
            "add one, or name yours with --column present=HEADING --column rating=HEADING",
        )


def _long(source: Source, headings: Headings) -> Table | None:
    if len(headings.chosen.get("rating", ())) > 1:
        return None
    # iMRMC's R package saves no truth column, but rows of truth among the ratings.
    for roles in (("present", "rating"), imrmc.COLUMNS):
        if found := find_table(source, partial(headings.has, roles)):
            table, rows = found
            headings.assign(table)
            note_unused(fill(table, rows, headings.wanted))
            return table if "present" in table.columns or imrmc.take_truth(table) else None
    return None
