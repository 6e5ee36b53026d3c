"""Finds a table under its header, and holds its cells by column."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import compress, dropwhile
from pathlib import Path

from eroc_lightning.errors import InputError
from eroc_lightning.io.rows import HEADER_WITHIN, Rows, Source, opened
from eroc_lightning.io.rows import MAX_BYTES as MAX_BYTES

MAX_ROWS = 5_000_000
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
_BLANK = ("", "na", "nan", "n/a", "#n/a")


@dataclass
class Table:
    """Text cells by column, with each row's number in the file."""

    path: Path
    delimiter: str | None
    header: list[str] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    columns: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    headings: list[str] = field(default_factory=list)
    """The header as the user wrote it."""
    labels: dict[str, str | list[str]] = field(default_factory=dict)
    """What messages call a column, or each of its cells, where that is not its name."""

    def error(self, index: int, column: str, problem: str) -> InputError:
        label = self.labels.get(column, column)
        label = label if isinstance(label, str) else label[index]
        return InputError(f"{self.path}, row {self.rows[index]}, column {label}: {problem}")

    def keep(self, mask: Sequence[bool]) -> None:
        """Drop the other rows."""
        for cells in (self.rows, *self.columns.values(), *self.labels.values()):
            if isinstance(cells, list):
                cells[:] = compress(cells, mask)  # type: ignore[arg-type]

    def filled(self, column: str) -> list[bool]:
        """Whether each cell holds a value."""
        cells = self.columns[column]
        # Only a short or padded cell can be blank, and cleaning millions of others is slow.
        doubtful = {c for c in cells if len(c) < 5 or not (c[0].isdigit() or c[-1].isdigit())}
        blank = {cell for cell in doubtful if clean(cell).casefold() in _BLANK}
        return [cell not in blank for cell in cells]


def as_text(cell: str) -> str:
    """A cell that a spreadsheet will not run as a formula. `clean` reads it back."""
    return "'" + cell if cell.lstrip("' ").startswith(_FORMULA_STARTS) else cell


def clean(cell: str) -> str:
    if not cell.isascii() or "\x1a" in cell:
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE).replace("\xa0", " "))
    cell = cell.strip()
    return cell[1:] if cell[:1] == "'" and cell.lstrip("' ").startswith(_FORMULA_STARTS) else cell


def column_name(cell: str) -> str:
    return re.sub(r"[\s_-]+", "_", clean(cell).strip("\"'# ").casefold())


def read_table(
    path: Path,
    required: Callable[[list[str]], bool],
    wanted: Callable[[str], bool],
    expected: str,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read the `wanted` columns under the first row whose names satisfy `required`."""
    with opened(path, encoding, sheet) as source:
        if not (found := find_table(source, required)):
            raise no_header(source, expected, "add one")
        return fill(*found, wanted)


def find_table(
    source: Source, required: Callable[[list[str]], bool], parts: Iterable[str] | None = None
) -> tuple[Table, Rows] | None:
    """An empty table under the first row whose names satisfy `required`, and the rows below."""
    found = {}
    for part in source.parts if parts is None else parts:
        headers = (row for row in source.head(part) if required(list(map(column_name, row[1]))))
        if header := next(headers, None):
            found[part] = header
    if len(found) > 1 and not source.is_text:
        raise InputError(
            f"{source.path} has tables on sheets {', '.join(found)}; choose with --sheet"
        )
    if not found:
        return None
    part, (number, cells) = next(iter(found.items()))
    table = Table(source.path, part if source.is_text else None, list(map(column_name, cells)))
    table.notes, table.headings = source.notes, [clean(cell).strip('"# ') for cell in cells]
    return table, dropwhile(lambda row: row[0] <= number, source.parts[part]())


def no_header(source: Source, expected: str, remedy: str) -> InputError:
    """A refusal that lists the likeliest headings: the first row with the most cells."""
    rows = ([*filter(None, map(clean, row))] for p in source.parts for _, row in source.head(p))
    likeliest = max(rows, key=len, default=[])
    found = f" (found: {shown(likeliest)})" if likeliest else ""
    return InputError(
        f"{source.path} has no header with {expected} in its first {HEADER_WITHIN} rows{found}; "
        + remedy
    )


def shown(headings: Iterable[str]) -> str:
    names = [heading[:40] for heading in headings if heading]
    return ", ".join(names[:30]) + ", …" * (len(names) > 30)


def fill(table: Table, rows: Rows, wanted: Callable[[str], bool]) -> Table:
    header, path = table.header, table.path
    for name in filter(wanted, header):
        if header.count(name) > 1:
            raise InputError(
                f"{path} has two columns named {table.labels.get(name, name)}; rename one"
            )
        table.columns[name] = []
    targets = [(header.index(name), cells.append) for name, cells in table.columns.items()]
    unused = [i for i, name in enumerate(header) if name not in table.columns]
    width = max(i for i, name in enumerate(header) if name) + 1
    for number, row in rows:
        if not "".join(row).strip(" \t\xa0\x1a\ufeff"):
            continue
        if len(row) != width:
            # In a text file, surplus cells mean that a delimiter inside a value shifted the rest.
            spilled = any(row[i].strip().isdigit() for i in unused if len(row) > len(header))
            if table.delimiter and (spilled or any(map(clean, row[len(header) :]))):
                raise InputError(
                    f"{path}, row {number}: {len(row)} cells under {len(header)} headings; quote "
                    "values that contain the separator, such as decimal commas"
                )
            row += [""] * (width - len(row))
        if len(table.rows) == MAX_ROWS:
            raise InputError(f"{path} has over {MAX_ROWS:,} rows, which is the limit; split it")
        table.rows.append(number)
        for position, append in targets:
            append(row[position])
    if not table.rows:
        raise InputError(f"{path} has a header but no rows; add them")
    return table
