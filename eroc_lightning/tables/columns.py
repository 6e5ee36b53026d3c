"""Tables: finds one under its header, reads its cells as people type them, and writes one.

The readers of NumPy and pandas must be told the header's row and the decimal mark, and their
errors do not name the cell at fault.
"""

import csv
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence, Set
from dataclasses import dataclass, field
from itertools import dropwhile, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eroc_lightning.errors import InputError
from eroc_lightning.storage import atomic
from eroc_lightning.tables.rows import HEADER_WITHIN, NUMPY, Number, Rows, Source, opened

MAX_ROWS = 5_000_000
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
_BLANK = ("", "na", "nan", "n/a", "#n/a")
YES = {"1", "yes", "y", "true", "t", "wahr", "vrai", "verdadero", "ja", "oui", "sí"}
NO = {"0", "no", "n", "false", "f", "falsch", "faux", "falso", "nein", "non"}
_YES = YES | {"present", "positive", "diseased", "abnormal"}
_NO = NO | {"absent", "negative", "nondiseased", "non-diseased", "normal"}
_OTHER = {".": ",", ",": "."}
_PLAIN = str.maketrans("\u2212．，", "-.,")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"(?<=\d)[ '\u2019\u202f](?=\d{3}(?!\d))")


class NoHeader(InputError):
    """The file holds no table of the kind that was looked for."""


@dataclass
class Table:
    """Text cells by column, with each row's number in the file, or its number and its file."""

    path: Path
    delimiter: str | None
    header: list[str] = field(default_factory=list)
    rows: list[Any] = field(default_factory=list)
    columns: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    headings: list[str] = field(default_factory=list)
    """The header as the user wrote it."""
    labels: dict[str, str | list[str]] = field(default_factory=dict)
    """What messages call a column, or each of its cells, where that is not its name."""
    unfit: dict[str, str] = field(default_factory=dict)
    """By heading, why a column cannot be read."""

    def error(self, index: int, column: str, problem: str) -> InputError:
        label = self.labels.get(column, column)
        label = label if isinstance(label, str) else label[index]
        return InputError(f"{self.path}, row {self.rows[index]}, column {label}: {problem}")

    def refuse(self, bad: Any, column: str, problem: str) -> None:
        """Raise at the first row that the mask `bad` marks, if there is one."""
        if np.any(bad):
            raise self.error(int(np.argmax(bad)), column, problem)

    def check_spelling(self, column: str) -> None:
        """Refuse two names that differ only in letter case, since they may be meant as one."""
        cells, spellings = self.columns.get(column, []), dict[str, str]()
        for cell in dict.fromkeys(cells):
            name = clean(cell)
            if (other := spellings.setdefault(name.casefold(), name)) != name:
                problem = f"{name!r} and {other!r} differ only in letter case"
                raise self.error(cells.index(cell), column, f"{problem}; spell them alike or apart")

    def take(self, rows: Any) -> None:
        """Keep only these rows, which a mask or a list of positions gives. They may repeat."""
        positions = np.arange(len(self.rows))[rows].tolist()
        for cells in (self.rows, *self.columns.values(), *self.labels.values()):
            if isinstance(cells, list):
                cells[:] = [cells[i] for i in positions]

    def names(self, *columns: str) -> list[tuple[str, ...]]:
        """Each row's text in those of these columns that the table has."""
        cells = [map(clean, self.columns[name]) for name in columns if name in self.columns]
        return list(zip(*cells, strict=True)) or [()] * len(self.rows)

    def filled(self, column: str) -> np.ndarray:
        """Whether each cell holds a value."""
        cells = self.columns[column]
        # Only a short or padded cell can be blank, and cleaning millions of others is slow.
        doubtful = {c for c in cells if len(c) < 5 or not (c[0].isdigit() or c[-1].isdigit())}
        blank = {cell for cell in doubtful if clean(cell).casefold() in _BLANK}
        return np.array([cell not in blank for cell in cells], bool)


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


class Header(NamedTuple):
    """The `headings` of a table that may start at a `row` of one `part` of a file.

    The likeliest has the highest `rank`, and then the highest share of `numeric` cells below it.
    `title` is the text above it.
    """

    part: str
    row: int
    headings: list[str]
    rank: int = 0
    numeric: float = 0.0
    title: Sequence[str] = ()


def best_header(
    source: Source, candidates: Iterable[Header], remedy: str = "choose with --sheet"
) -> Header | None:
    """The likeliest of each part's first best. Sheets that rank alike are refused."""
    found: dict[str, Header] = {}
    for header in candidates:
        if header.part not in found or header.rank > found[header.part].rank:
            found[header.part] = header
    if not found:
        return None
    best = max(found.values(), key=lambda header: (header.rank, header.numeric))
    sheets = [part for part, header in found.items() if header.rank == best.rank]
    if len(sheets) > 1 and not source.is_text:
        raise InputError(f"{source.path} has tables on sheets {shown(sheets)}; {remedy}")
    return best


def table_under(source: Source, header: Header, names: list[str]) -> tuple[Table, Rows]:
    """An empty table whose columns have these `names`, and the rows to `fill` it with."""
    table = Table(source.path, header.part if source.is_text else None, names)
    table.notes, table.headings, table.unfit = source.notes, header.headings, source.unfit
    return table, dropwhile(lambda row: row[0] < header.row, source.parts[header.part]())


def find_table(
    source: Source, required: Callable[[list[str]], bool], parts: Iterable[str] | None = None
) -> tuple[Table, Rows] | None:
    """The table under the first row whose names satisfy `required`."""

    def headers(part: str) -> Iterable[Header]:
        for number, row in source.head(part):
            if required(list(map(column_name, row))):
                yield Header(part, number + 1, [clean(cell).strip('"# ') for cell in row])

    parts = source.parts if parts is None else parts
    header = best_header(source, (first for part in parts for first in islice(headers(part), 1)))
    return header and table_under(source, header, list(map(column_name, header.headings)))


def no_header(source: Source, expected: str, remedy: str) -> InputError:
    """A refusal that lists the likeliest headings: the first row with the most cells."""
    rows = ([*filter(None, map(clean, row))] for p in source.parts for _, row in source.head(p))
    likeliest = max(rows, key=len, default=[])
    found = f" (found: {shown(likeliest)})" if likeliest else ""
    where = f"no header with {expected} in its first {HEADER_WITHIN} rows"
    if NUMPY in source.parts:
        where = f"no {expected} among its NumPy arrays, fields or numbered columns"
    return NoHeader(f"{source.path} has {where}{found}; {remedy}")


def shown(headings: Iterable[str]) -> str:
    names = [heading[:40] for heading in headings if heading]
    return ", ".join([*names[:30], "…"] if len(names) > 30 else names)


def fill(table: Table, rows: Rows, wanted: Callable[[str], bool]) -> Table:
    header, path = table.header, table.path
    for name in filter(wanted, header):
        if header.count(name) > 1:
            raise InputError(
                f"{path} has two columns named {table.labels.get(name, name)}; rename one"
            )
        if table.unfit and (heading := table.headings[header.index(name)]) in table.unfit:
            raise InputError(f"{path}: {heading} {table.unfit[heading]}")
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


def plain_word(cell: str) -> str:
    """A word in lower case, or a whole number without the zeros that a spreadsheet adds."""
    return re.sub(r"([.,]0+)?(e[+-]0+)?$", "", clean(cell).casefold())


def flags(table: Table, column: str, yes: Set[str] = _YES, no: Set[str] = _NO) -> np.ndarray:
    cells, meaning = table.columns[column], {}
    for cell in dict.fromkeys(cells):
        if (word := plain_word(cell)) not in yes | no:
            found = f"{cell[:40]!r} is neither yes nor no" if word else "the value is missing"
            raise table.error(cells.index(cell), column, f"{found}; write 1 or 0")
        meaning[cell] = word in yes
    return np.fromiter(map(meaning.__getitem__, cells), bool, len(cells))


def numbers(
    table: Table, needed: dict[str, np.ndarray], decimal: str | None = None, sure: bool = False
) -> dict[str, np.ndarray]:
    """Read each column where its mask (rows) is true; it is NaN elsewhere.

    The decimal mark is the same in all of them. Unless it is given, the cells must settle it.
    It concerns only text: what a workbook stores as a number is that number. A mark that
    every cell has counts as decimal, unless one must be `sure` of the numbers' sizes.
    """
    cells = {
        column: [table.columns[column][i] for i in np.flatnonzero(mask).tolist()]
        for column, mask in needed.items()
    }
    mark, result = decimal or _decimal_mark(table, cells, needed, sure), {}
    for column, mask in needed.items():
        texts = cells[column]
        if table.delimiter is None:
            texts = [_respelled(cell, mark) for cell in texts]
        result[column] = values = np.full(len(mask), np.nan)
        values[mask] = _parse(texts, mark, grouping=decimal is not None)
        if (bad := mask & np.isnan(values)).any():
            table.refuse(bad, column, _problem(clean(table.columns[column][bad.argmax()]), mark))
        if 0 < "".join(texts).count("%") < len(texts):
            plain = mask & ["%" not in cell for cell in table.columns[column]]
            problem = "other cells are percentages and this one is not; write them alike"
            table.refuse(plain, column, problem)
    return result


def _decimal_mark(
    table: Table, cells: dict[str, list[str]], needed: dict[str, np.ndarray], sure: bool
) -> str:
    """The mark of the first cell that can be read only one way."""
    doubtful = None
    for column, texts in cells.items():
        for position, text in enumerate(texts):
            if not isinstance(text, Number) and (marks := [m for m in ".," if m in text]):
                last = max(marks, key=text.rfind)
                if not _GROUPED[last].fullmatch(_tidy(text)):
                    return last
                doubtful = doubtful or (column, position, last)
    if doubtful is None:
        return "."
    column, position, mark = doubtful
    usual = "," if table.delimiter == ";" else "."
    # If every cell has the mark, both readings put the ratings in the same order.
    marked = (mark in t and not isinstance(t, Number) for texts in cells.values() for t in texts)
    if not sure and all(marked):
        return mark
    if mark == usual:
        example = clean(cells[column][position])
        table.notes.append(f"{example} was read as a decimal; if it is thousands, give --decimal.")
        return mark
    index = int(np.flatnonzero(needed[column])[position])
    raise table.error(index, column, _problem(clean(cells[column][position]), _OTHER[mark]))


def _respelled(cell: str, mark: str) -> str:
    return cell.replace(".", mark) if isinstance(cell, Number) else cell


def _tidy(text: str) -> str:
    return _SPACED.sub("", clean(text).translate(_PLAIN))


def _parse(cells: list[str], mark: str, grouping: bool) -> np.ndarray:
    joined = "".join(cells)
    if "_" not in joined and _OTHER[mark] not in joined:
        try:
            plain = cells if mark == "." else (cell.replace(",", ".") for cell in cells)
            return np.fromiter(map(float, plain), float, len(cells))
        except ValueError:
            pass
    return np.array([_number(cell, mark, grouping) for cell in cells], dtype=float)


def _number(cell: str, mark: str, grouping: bool) -> float:
    """NaN if it is no number. A bare 1,234 counts as thousands only when `grouping` is certain."""
    text, other = _tidy(cell), _OTHER[mark]
    whole, separator, fraction = text.removesuffix("%").partition(mark)
    if (separator or grouping) and _GROUPED[other].fullmatch(whole):
        whole = whole.replace(other, "")
    if other in whole + fraction or "_" in text:
        return math.nan
    try:
        value = float(f"{whole}.{fraction}" if separator else whole)
    except ValueError:
        return math.nan
    return value / 100 if text.endswith("%") else value


def _problem(text: str, mark: str) -> str:
    if not text:
        return "the value is missing; fill it in, or remove the row"
    if _GROUPED[_OTHER[mark]].fullmatch(text):
        return f"{text!r} could be thousands or decimals; give --decimal . or --decimal ,"
    if not math.isnan(_number(text, _OTHER[mark], False)):
        return f"{text!r} does not use the decimal mark {mark!r} of the other cells; use one mark"
    return f"{text[:40]!r} is not a number; correct it, or remove the row"


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Numbers at full precision, text that stays text, and blanks for None and NaN."""

    def cell(value: Any) -> Any:
        return as_text(value) if isinstance(value, str) else None if value != value else value

    with atomic(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(cell, header))
        writer.writerows(map(cell, row) for row in rows)


def as_text(cell: str) -> str:
    """A cell that a spreadsheet will not run as a formula. `clean` reads it back."""
    return "'" + cell if cell.lstrip("' ").startswith(_FORMULA_STARTS) else cell
