"""Wide tables: a row for each case, and a column of ratings or answers for each reader."""

import re
from collections import Counter
from collections.abc import Callable
from itertools import compress

import numpy as np

from eroc_lightning.errors import InputError
from eroc_lightning.readers.layouts.headings import Headings, note_unused
from eroc_lightning.tables.columns import MAX_ROWS, Table, clean, fill, find_table, shown
from eroc_lightning.tables.rows import Source

_READER = re.compile(
    r"(?<![^\W_])((reader|rater|radiologist|observer)([\s_.#-]*\d+|[\s_.-]*[a-z])"
    r"|(r|rdr|rad|obs)[\s_.-]*\d+)(?![^\W_])",
    re.IGNORECASE,
)
_NOT_RATINGS = re.compile(
    r"(?<![^\W_])(age|sex|gender|weight|bmi|dose|size|density|site|year|date|time|seconds|id|index"
    r"|slice|unnamed|utility|hit|correct|x|y|mean|average|median|sum|total|consensus)(?![^\W_])",
    re.IGNORECASE,
)
_SEPARATORS = " _-.:/,()[]"
_REMEDY = "name each column of ratings with --column rating=HEADING"


def read(
    source: Source,
    headings: Headings,
    fits: Callable[[list[str]], bool],
    by_content: Callable[[Table, list[str]], list[str]],
) -> Table | None:
    """Stack the readers' columns into one, under the first header that `fits` and has such.

    They are those that the user chose, or that are headed as readers, or else that `by_content`
    picks from the columns with no role.
    """
    chosen = [f"?{name}" for name in headings.chosen.get(headings.value, ())]

    def has(names: list[str], *roles: str) -> bool:
        return any(headings.has([role], names) for role in roles if role in headings.roles)

    def required(names: list[str]) -> bool:
        if chosen:
            return has(names, headings.value) and fits(names)
        # With names of no known form, only a list of cases shows that each row is one case.
        listed = has(names, "case", "group") and sum(map(bool, names)) > 2
        several = listed or sum(1 for name in names if _READER.search(name)) > 1
        return several and fits(names) and not has(names, "reader", "observer")

    if not (found := find_table(source, required)):
        return None
    table, rows = found
    headings.assign(table)
    others = {n: h for n, h in zip(table.header, table.headings, strict=True) if n[:1] == "?"}
    table.labels |= others
    named = chosen or [name for name in others if _READER.search(others[name])]
    of_rows = {"case", "group", "present", "modality", "reader", *headings.settings}
    fill(table, rows, lambda name: name in of_rows or name in (named or others))
    if len(columns := named or by_content(table, list(others))) < 2:
        return None
    extra = {name for name in table.header if headings.wanted(name)} - of_rows
    if extra and headings.value == "rating":
        raise InputError(
            f"{table.path} has a column of ratings for each reader, but one of "
            f"{shown(sorted(extra))}; save it with a row for each rating"
        )
    note_unused(table, columns)
    return _stacked(table, {name: others[name] for name in columns}, headings.value)


def ratings_by_content(table: Table, others: list[str]) -> list[str]:
    """The columns of numbers that are no usual covariate. They must be on one scale."""
    numeric = {}
    for name in (name for name in others if not _NOT_RATINGS.search(name)):
        cells = list(compress(table.columns[name], table.filled(name)))
        values = np.array([_rough(cell) for cell in cells[:: len(cells) // 1000 + 1]])
        if 2 * np.isfinite(values).sum() > len(values):
            numeric[name] = np.percentile(values[np.isfinite(values)], [0, 50, 100])
    if len(numeric) > 1:
        low, middle, high = np.transpose(list(numeric.values()))
        if middle.min() < low.max() or middle.max() > high.min():
            raise InputError(
                f"{table.path} has no rating column, and {shown(name[1:] for name in numeric)} are "
                f"not on one scale, as readers would be; {_REMEDY}"
            )
    return list(numeric)


def _rough(cell: str) -> float:
    try:
        return float(clean(cell).replace(",", ".").replace("\u2212", "-").rstrip("%"))
    except ValueError:
        return np.nan


def _readers(table: Table, titles: list[str]) -> dict[str, list[str]]:
    """Each column's reader, and its modality if headings such as reader1_CT hold both."""
    matches = [match for title in titles if (match := _READER.search(title))]
    if len(matches) < len(titles):
        words = [re.split(r"[\s_./:-]+", title.casefold()) for title in titles]
        counts = [Counter(own[end] for own in words) for end in (0, -1)]
        if all(1 < len(count) < len(titles) for count in counts):
            raise InputError(
                f"{table.path}: {shown(titles)} seem to name both readers and modalities; write "
                "them as reader1_CT, or add a modality column"
            )
        return {"reader": titles}
    readers = [match[0] for match in matches]
    if len({reader.casefold() for reader in readers}) == len(readers):
        return {"reader": titles}
    rest = [_READER.sub("", title, 1).strip(_SEPARATORS) for title in titles]
    if not all(rest) or any(map(_NOT_RATINGS.fullmatch, rest)):
        raise InputError(f"{table.path}: not all of {shown(titles)} seem to be ratings; {_REMEDY}")
    return {"reader": readers, "modality": rest}


def _stacked(table: Table, columns: dict[str, str], value: str) -> Table:
    """Stack the `columns` into one, named `value`. Their headings name readers, or modalities."""
    titles = list(columns.values())
    names = {"modality": titles} if "reader" in table.columns else _readers(table, titles)
    if clash := set(names) & set(table.columns):
        raise InputError(
            f"{table.path} names the {clash.pop()} both in a column and in {shown(titles)}; save "
            "it with a row for each rating"
        )
    table.notes.append(
        f"Each of these columns was read as one {' and '.join(names)}: {shown(titles)}."
    )
    count = len(table.rows)
    if count * len(columns) > MAX_ROWS:
        raise InputError(f"{table.path} has over {MAX_ROWS:,} ratings, which is the limit")

    def down(values: list[str]) -> list[str]:
        return [value for value in values for _ in range(count)]

    shared = {name: cells for name, cells in table.columns.items() if name[0] != "?"}
    if not {"case", "modality", "reader"} & set(shared):
        shared["case"] = list(map(str, table.rows))
    rating = [cell for name in columns for cell in table.columns[name]]
    table.columns = {name: cells * len(columns) for name, cells in shared.items()}
    table.columns |= {role: down(own) for role, own in names.items()} | {value: rating}
    table.labels |= {role: down(titles) for role in (value, *names)}
    table.rows *= len(columns)
    return table
