"""The rows of a CSV, TSV, xlsx, npy or npz file, however it was saved."""

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice, repeat
from pathlib import Path
from typing import IO, Any

import numpy as np

from eroc_lightning.errors import InputError
from eroc_lightning.images.sources import quietly

MAX_BYTES = 2**29
HEADER_WITHIN = 100
SPACES = ":spaces"
"""The name of a text's part in which runs of spaces are the delimiter. No sheet has it."""
NUMPY = ":numpy"
"""The name of a NumPy file's one part."""
_WORD = re.compile(
    r'"[^"]*"|(?:(?:spatial|radial|normali[sz]ed) )*(?:\s*[(\[][^)\]]*[)\]]|\S)+', re.IGNORECASE
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
Rows = Iterator[tuple[int, list[str]]]


class Number(str):
    """A cell that a workbook or an array stores as a number, so no decimal mark applies to it."""


class Unparsable(InputError):
    """Text that is no table under the delimiter tried."""


@dataclass
class Source:
    """The ways to read a file: by each delimiter if it is text, or else by each sheet."""

    path: Path
    is_text: bool
    parts: dict[str, Callable[[], Rows]]
    notes: list[str]
    unfit: dict[str, str] = field(default_factory=dict)
    """By heading, why a column cannot be read. That matters only if it is wanted."""

    def head(self, part: str) -> Rows:
        """The rows among which a header is looked for."""
        with suppress(Unparsable):  # under the wrong delimiter, anything can happen
            yield from islice(self.parts[part](), HEADER_WITHIN)


@contextmanager
def opened(
    path: Path, encoding: str | None = None, sheet: str | None = None, spaces: bool = False
) -> Iterator[Source]:
    """Rows are read on demand, so read them inside the block, which explains what goes wrong."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is over the limit of {MAX_BYTES >> 20} MB; split it")
        with path.open("rb") as file:
            start = file.read(4096)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{path} is an old or encrypted Excel file; save it as .xlsx or CSV")
        zipped = start.startswith(b"PK\x03\x04")
        members = _members(path) if zipped else []
        if start.startswith(b"\x93NUMPY") or any(name.endswith(".npy") for name in members):
            yield _arrays(path)
        elif zipped:
            with quietly():  # openpyxl warns as late as a sheet's last row
                yield Source(path, False, _sheets(path, sheet), [])
        else:
            notes: list[str] = []
            encoding = encoding or _encoding(path, start, notes)
            parts = {mark: partial(_text_rows, path, encoding, mark) for mark in ",;\t|"}
            parts |= {SPACES: partial(_spaced_rows, path, encoding)} if spaces else {}
            yield Source(path, True, dict(parts), notes)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    except (KeyError, IndexError):  # these are LookupErrors too, but no fault of the encoding
        raise
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{path} is not {encoding} text ({error}); give --encoding") from None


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


def _open_text(path: Path, encoding: str) -> IO[str]:
    # Bytes that Windows-1252 leaves undefined stay distinct, so that no two names merge.
    errors = "backslashreplace" if encoding == "cp1252" else "strict"
    return path.open(encoding=encoding, errors=errors, newline="")


def _spaced_rows(path: Path, encoding: str) -> Rows:
    """Words, each with any unit in brackets that follows it. A heading may be a comment."""
    with _open_text(path, encoding) as file:
        for number, line in enumerate(file, 1):
            yield number, [word.strip('"') for word in _WORD.findall(line.lstrip("#% \t"))]


def _text_rows(path: Path, encoding: str, delimiter: str) -> Rows:
    with _open_text(path, encoding) as file:
        reader, line = csv.reader(file, delimiter=delimiter, skipinitialspace=True), 0
        try:
            for row in reader:
                if reader.line_num > line + 1 and _swallows_rows(row, delimiter):
                    raise csv.Error("a quotation mark is never closed")
                yield line + 1, row
                line = reader.line_num
        except csv.Error as error:
            raise Unparsable(f"{path}, row {line + 1}: {error}; repair that row") from None


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    """Whether a cell that spans lines holds what look like whole rows of the table."""
    lines = (line for cell in row for line in cell.splitlines()[1:])
    return any(line.count(delimiter) >= max(1, len(row) - 1) for line in lines)


def _members(path: Path) -> list[str]:
    """The names in a zip archive, as a workbook or an .npz file is."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except Exception as error:
        raise InputError(
            f"cannot read {path} as an .xlsx workbook or as .npz ({error}); save it again"
        ) from None
    if sum(member.file_size for member in members) > MAX_BYTES:
        raise InputError(f"{path} unpacks to over the limit of {MAX_BYTES >> 20} MB; split it")
    return [member.filename for member in members]


def _cell(value: Any) -> str:
    if type(value) in (int, float):
        return Number(int(value) if value % 1 == 0 else value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if value is None else str(value)


def _arrays(path: Path) -> Source:
    """A column for each array of an .npz file, each field of records, or each column of a matrix.

    Rows have their positions as numbers, from 0.
    """
    columns: dict[str, np.ndarray] = {}
    try:
        with path.open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            arrays = {"1": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
        for name, array in arrays.items():
            array = np.squeeze(array) if array.size > 1 else array
            if array.dtype.names:
                columns |= {own: array[own] for own in array.dtype.names}
            elif len(arrays) == 1 and array.ndim == 2:  # the longer axis holds the rows
                across = array if len(array) < len(array.T) else array.T
                columns |= {str(i): column for i, column in enumerate(across, 1)}
            else:
                columns[name] = array
    except Exception as error:
        raise InputError(
            f"cannot read {path} as NumPy's format ({error}); save arrays of numbers or of str, "
            "since Python objects are never unpickled"
        ) from None
    lengths = Counter(len(array) for array in columns.values() if array.ndim == 1)
    length = max(lengths, key=lambda n: (n > 1, lengths[n], n), default=0)
    unfit = {
        name: f"has the shape {array.shape}; save one value for each of the {length} rows"
        for name, array in columns.items()
        if array.shape != (length,)
    }

    def rows() -> Rows:
        yield -1, list(columns)
        cells = (
            repeat("", length) if name in unfit else map(_cell, map(array.item, range(length)))
            for name, array in columns.items()
        )
        yield from enumerate(map(list, zip(*cells, strict=True)))

    return Source(path, False, {NUMPY: rows}, [], unfit)


def _sheets(path: Path, only: str | None) -> dict[str, Callable[[], Rows]]:
    import openpyxl  # a fifth of a second, which text files need not wait for

    def rows(sheet: Any) -> Rows:
        sheet.reset_dimensions()  # some writers record a wrong extent, which would hide rows
        try:
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                yield number, [_cell(value) for value in row]
        except Exception as error:
            raise InputError(f"{path} is a damaged workbook ({error}); save it again") from None

    try:
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
    except Exception as error:
        raise InputError(
            f"cannot read {path} as an .xlsx workbook ({error}); save it as CSV"
        ) from None
    if only is not None and only not in book.sheetnames:
        raise InputError(f"{path} has no sheet {only}; choose from {', '.join(book.sheetnames)}")
    return {s.title: partial(rows, s) for s in book.worksheets if only in (None, s.title)}
