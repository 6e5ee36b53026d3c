"""Numbers and yes/no answers, as people type them into tables."""

import math
import re

import numpy as np

from eroc_lightning.io.rows import Number
from eroc_lightning.io.tables import Table, clean

_YES = {"1", "yes", "y", "true", "t", "present", "wahr", "vrai", "verdadero", "ja", "oui", "sí"}
_NO = {"0", "no", "n", "false", "f", "absent", "falsch", "faux", "falso", "nein", "non"}
_YES |= {"positive", "diseased", "abnormal"}
_NO |= {"negative", "nondiseased", "non-diseased", "normal"}
_OTHER = {".": ",", ",": "."}
_PLAIN = str.maketrans("\u2212．，", "-.,")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"(?<=\d)[ '\u2019\u202f](?=\d{3}(?!\d))")


def flags(table: Table, column: str) -> np.ndarray:
    cells, meaning = table.columns[column], {}
    for cell in dict.fromkeys(cells):
        word = re.sub(r"([.,]0+)?(e[+-]0+)?$", "", clean(cell).casefold())
        if word not in _YES | _NO:
            found = f"{cell[:40]!r} is neither yes nor no" if word else "the value is missing"
            raise table.error(cells.index(cell), column, f"{found}; write 1 or 0")
        meaning[cell] = word in _YES
    return np.fromiter(map(meaning.__getitem__, cells), bool, len(cells))


def numbers(
    table: Table, needed: dict[str, np.ndarray], decimal: str | None = None
) -> dict[str, np.ndarray]:
    """Read each column where its mask (rows) is true; it is NaN elsewhere.

    The decimal mark is the same in all of them. Unless it is given, the cells must settle it.
    It concerns only text: what a workbook stores as a number is that number.
    """
    cells = {
        column: [(table.columns[column][i]) for i in np.flatnonzero(mask).tolist()]
        for column, mask in needed.items()
    }
    mark, result = decimal or _decimal_mark(table, cells, needed), {}
    for column, mask in needed.items():
        texts = cells[column]
        if table.delimiter is None:
            texts = [_respelled(cell, mark) for cell in texts]
        values = _parse(texts, mark, grouping=decimal is not None)
        if (bad := np.isnan(values)).any():
            position = int(bad.argmax())
            problem = _problem(clean(cells[column][position]), mark)
            raise table.error(int(np.flatnonzero(mask)[position]), column, problem)
        if 0 < "".join(cells[column]).count("%") < len(values):
            position = next(i for i, cell in enumerate(cells[column]) if "%" not in cell)
            problem = "other cells are percentages and this one is not; write them alike"
            raise table.error(int(np.flatnonzero(mask)[position]), column, problem)
        result[column] = np.full(len(mask), np.nan)
        result[column][mask] = values
    return result


def _decimal_mark(table: Table, cells: dict[str, list[str]], needed: dict[str, np.ndarray]) -> str:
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
    if all(mark in t and not isinstance(t, Number) for texts in cells.values() for t in texts):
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
        return float(whole + "." * bool(separator) + fraction) / (100 if text.endswith("%") else 1)
    except ValueError:
        return math.nan


def _problem(text: str, mark: str) -> str:
    if not text:
        return "the value is missing; fill it in, or remove the row"
    if _GROUPED[_OTHER[mark]].fullmatch(text):
        return f"{text!r} could be thousands or decimals; give --decimal . or --decimal ,"
    if not math.isnan(_number(text, _OTHER[mark], False)):
        return f"{text!r} does not use the decimal mark {mark!r} of the other cells; use one mark"
    return f"{text[:40]!r} is not a number; correct it, or remove the row"
