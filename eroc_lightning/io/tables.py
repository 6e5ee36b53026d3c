"""Finds and reads a table in a CSV, TSV or xlsx file, however it was saved."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from eroc_lightning.errors import InputError

MAX_BYTES = 2**29
MAX_ROWS = 5_000_000
_HEADER_WITHIN = 100
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))

Rows = Iterator[tuple[int, list[str]]]


class Number(str):
    """A cell that a workbook stores as a number, so that no decimal mark applies to it."""


@dataclass
class Table:
    """Text cells by column, with each row's number in the file."""

    path: Path
    delimiter: str | None
    header: list[str] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    columns: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def error(self, index: int, column: str, problem: str) -> InputError:
        return InputError(f"{self.path}, row {self.rows[index]}, column {column}: {problem}")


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
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is over the limit of {MAX_BYTES >> 20} MB; split it")
        with path.open("rb") as file:
            start = file.read(4096)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{path} is an old or encrypted Excel file; save it as .xlsx or CSV")
        notes: list[str] = []
        if start.startswith(b"PK\x03\x04"):
            candidates = _sheets(path, sheet)
        else:
            encoding = encoding or _encoding(path, start, notes)
            candidates = {d: _text_rows(path, encoding, d) for d in ",;\t|"}
        found = {key: head for key, rows in candidates.items() if (head := _header(rows, required))}
        if not found:
            raise InputError(
                f"{path} has no header with {expected} in its first {_HEADER_WITHIN} rows; add one"
            )
        is_text = not start.startswith(b"PK\x03\x04")
        if len(found) > 1 and not is_text:
            raise InputError(f"{path} has tables on sheets {', '.join(found)}; choose with --sheet")
        key = next(iter(found))
        table = Table(path, key if is_text else None, found[key], notes=notes)
        _fill(table, candidates[key], wanted)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{path} is not {encoding} text ({error}); give --encoding") from None
    return table


def _encoding(path: Path, start: bytes, notes: list[str]) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        with path.open("rb") as file:
            while block := file.read(2**20):
                decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        notes.append(
            "The file is not UTF-8 and was read as Windows-1252; if names look wrong, give "
            "--encoding."
        )
        return "cp1252"
    return "utf-8"


def _text_rows(path: Path, encoding: str, delimiter: str) -> Rows:
    # Bytes that Windows-1252 leaves undefined stay distinct, so that no two names merge.
    errors = "backslashreplace" if encoding == "cp1252" else "strict"
    with path.open(encoding=encoding, errors=errors, newline="") as file:
        reader, line = csv.reader(file, delimiter=delimiter, skipinitialspace=True), 0
        try:
            for row in reader:
                if reader.line_num > line + 1 and _swallows_rows(row, delimiter):
                    raise csv.Error("a quotation mark is never closed")
                yield line + 1, row
                line = reader.line_num
        except csv.Error as error:
            raise _Unparsable(f"{path}, row {line + 1}: {error}; repair that row") from None


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    """Whether a cell that spans lines holds what look like whole rows of the table."""
    lines = (line for cell in row for line in cell.splitlines()[1:])
    return any(line.count(delimiter) >= max(1, len(row) - 1) for line in lines)


class _Unparsable(InputError):
    pass


def _sheets(path: Path, only: str | None) -> dict[str, Rows]:
    import openpyxl  # a fifth of a second, which text files need not wait for

    def text(value: Any) -> str:
        if type(value) in (int, float):
            return Number(int(value) if value % 1 == 0 else value)
        return "" if value is None else str(value)

    def rows(sheet: Any) -> Rows:
        sheet.reset_dimensions()  # some writers record a wrong extent, which would hide rows
        try:
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                yield number, [text(value) for value in row]
        except Exception as error:
            raise InputError(f"{path} is a damaged workbook ({error}); save it again") from None

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_BYTES:
            raise ValueError(f"it unpacks to over the limit of {MAX_BYTES >> 20} MB")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(
                io.BytesIO(path.read_bytes()), read_only=True, data_only=True
            )
    except Exception as error:
        raise InputError(
            f"cannot read {path} as an .xlsx workbook ({error}); save it as CSV"
        ) from None
    if only is not None and only not in book.sheetnames:
        raise InputError(f"{path} has no sheet {only}; choose from {', '.join(book.sheetnames)}")
    return {sheet.title: rows(sheet) for sheet in book.worksheets if only in (None, sheet.title)}


def _header(rows: Rows, required: Callable[[list[str]], bool]) -> list[str] | None:
    try:
        names = ([column_name(cell) for cell in row] for _, row in islice(rows, _HEADER_WITHIN))
        return next(filter(required, names), None)
    except _Unparsable:  # under the wrong delimiter, anything can happen
        return None


def _fill(table: Table, rows: Rows, wanted: Callable[[str], bool]) -> None:
    header, path = table.header, table.path
    for name in filter(wanted, header):
        if header.count(name) > 1:
            raise InputError(f"{path} has two columns named {name}; rename one")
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
        raise InputError(f"{path} has a header but no rows; add the cases")
