"""Tables of curves against spatial frequency, such as an MTF or an NPS. No torch."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eroc_lightning.errors import InputError
from eroc_lightning.images.stacks import locate
from eroc_lightning.measurement.radial import MILLIMETRES
from eroc_lightning.tables.columns import (
    Header,
    best_header,
    clean,
    column_name,
    fill,
    no_header,
    numbers,
    shown,
    table_under,
)
from eroc_lightning.tables.rows import SPACES, Source, opened

_NUMBER = re.compile(r"[-+\u2212]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)? ?%?", re.IGNORECASE)
_CYCLES = r"cycles?|cyc?|lp|line_?pairs?"
_PER_LENGTH = rf"(1|c|{_CYCLES})_?(/|per)_?(mm|cm|p[ix])|(mm|cm)\^?[{{(]?(_1|⁻¹)"
_FREQUENCY = re.compile(
    rf"freq|^f(?![a-z]|\d\d)|^({_CYCLES})(?![a-z])|^(x_?)?[(\[]?({_PER_LENGTH})"
)
_X = re.compile(r"x_?\d*")
_UNIT = re.compile(r"(?<![a-zµμ])(mm|cm|pixel|pix|px)s?(?![a-z])")
_SPELLED = re.compile(r"([mc])(?:illi|enti)met(?:er|re)s?")
_QUANTITY = re.compile(r"mtf|ttf|nps|(?<![a-z])(dqe|neq|[elp]sf)(?![a-z])")
_ERRORS = {"std", "sd", "stdev", "stddev", "dev", "deviation", "se", "sem", "stderr", "sigma"}
_ERRORS |= {"err", "error", "errors", "uncertainty", "ci", "lower", "upper", "±"}
TABLES = (".csv", ".tsv", ".txt", ".dat", ".xlsx")
_FILLERS = {"mean", "avg", "average", "standard", "of", "mm", "cm", "hu"}
_NORMALISED = re.compile(
    r"nnps|normali[sz]|norm(ed)?(?![a-z])|/_?(max|peak|var)"
    r"|(?<![a-z])(a[._]*u|arb(itrary)?|rel(ative)?)(?![a-z])"
)
_LOGARITHM = re.compile(r"(?<![a-z])(log|(db|ln)(?![a-z]))")
_NO_AREA = re.compile(r"(?<![a-z])[uµμn]?m(?![a-z])|(mm|cm|pixel)s?\W{0,3}3|³")
_THICKNESS = re.compile(r"(?<![\^*\d.a-z])[\d.]+_?[mc]m(?!\)?[\^*²³\d])")
"""As in "NPS 5 mm", which names a slice and no unit."""
TTF, NPS = ("mtf", "ttf", "value"), ("nps", "power", "spectrum", "value")
"""The words that head each quantity."""
_STATED = re.compile(
    r"(?<![a-z])(region|trend|padding) *= *(\d+)(?![.,]?\d| *[mc]m)", re.IGNORECASE
)


class Names(NamedTuple):
    """How an error tells the user to change each setting."""

    units: str = "set units"
    column: str = "set column"
    std: str = "set task.noise.std"


IN_A_STUDY = Names()


@dataclass(frozen=True)
class Curve:
    """`values` (N) at each `frequency` (N), in the file's order and units, without padding.

    `unit` is "mm", "cm" or "pixel" if the frequency's heading says in cycles for which.
    `heading` is that of the values, less any % that their cells have applied already, and
    `title` is the text above the table.
    """

    frequency: np.ndarray
    values: np.ndarray
    unit: str | None
    frequency_heading: str
    heading: str
    title: str
    notes: tuple[str, ...]

    @property
    def stated(self) -> dict[str, int]:
        """How a spectrum was measured, from a title such as "# region=64 trend=2"."""
        return {name.lower(): int(value) for name, value in _STATED.findall(self.title)}


def read_curves(name: str | Path) -> dict[str, Curve]:
    """Every curve of FILE or FILE:SHEET by its heading, or by its column's number from 1.

    Columns of errors are left out.
    """
    table = _CurveTable(name)
    return {curve: table.curve(curve) for curve in table.without_errors(table.names())}


def read_curve(name: str | Path, quantities: Sequence[str], column: str | int | None) -> Curve:
    """The curve that `column` names or counts. Without it, the only one of these `quantities`."""
    table = _CurveTable(name)
    found, *more = table.matching(quantities, column)
    if more:
        raise table.undecided("holds several curves")
    return table.curve(found, [n for n in table.names() if n != found])


def read_all(
    name: str | Path,
    quantities: Sequence[str],
    columns: Sequence[str | int | None] | None,
    say: Names,
) -> dict[str, Curve]:
    """The curves that `columns` name or count. Without them, all those of these `quantities`."""
    table = _CurveTable(name, say)
    found = [n for column in columns or [None] for n in table.matching(quantities, column)]
    others = [n for n in table.names() if n not in found and len(found) == 1]
    return {curve: table.curve(curve, others) for curve in found}


def calibrated(
    name: str,
    curve: Curve,
    quantities: Sequence[str],
    units: str | None,
    any_scale: bool,
    say: Names = IN_A_STUDY,
) -> tuple[np.ndarray, str]:
    """The curve's values as plain numbers, and the length in which its frequencies count cycles.

    That unit comes from their heading or from `units`, such as "cycles/mm". A spectrum is in
    value² · unit². It must be absolute, unless the caller rescales it and so takes `any_scale`.
    """
    stated, given = curve.unit, length_unit(str(units)) if units else None
    if (units and not given) or not (stated or given) or (stated and given and stated != given):
        found = units or curve.frequency_heading or "no heading"
        raise InputError(
            f"{name} has frequencies in unknown or conflicting units ({found}); head the column, "
            f"or {say.units}, with cycles/mm, cycles/cm or cycles/pixel"
        )
    unit = stated or given or ""
    if _LOGARITHM.search(column_name(curve.heading)):
        raise InputError(f"{name} has values in unknown units ({curve.heading}); give linear ones")
    if "nps" in quantities and not any_scale:
        scale = _spectrum_scale(name, curve, unit, say)
    else:
        scale = 0.01 if "%" in curve.heading else 1.0
    return curve.values * scale, unit


def _spectrum_scale(name: str, curve: Curve, unit: str, say: Names) -> float:
    """To value² · unit². A spectrum may give its area in another length, as mm² against 1/cm."""
    heading = _THICKNESS.sub("", column_name(curve.heading))
    unnamed = "nps" not in heading and _NORMALISED.search(column_name(curve.title))
    if "%" in heading or _NORMALISED.search(heading) or unnamed:
        raise InputError(
            f"{name} has values in unknown units: its spectrum is normalised "
            f"({curve.title if unnamed else curve.heading}), so it gives the noise's texture but "
            f"not its size; {say.std} to a pixel's standard deviation"
        )
    own = length_unit(heading) or unit
    if _NO_AREA.search(heading) or (own != unit and "pixel" in (own, unit)):
        raise InputError(
            f"{name} has values in unknown units ({curve.heading}); give a spectrum in the images' "
            f"own units squared, times {unit}², or {say.std}"
        )
    return 1.0 if own == unit else (MILLIMETRES[own] / MILLIMETRES[unit]) ** 2


def length_unit(text: str) -> str | None:
    """The one length that a heading names, unless it counts radians or line widths."""
    text = _SPELLED.sub(r"\1m", column_name(text))
    found = [] if re.search(r"rad(?!ial)|lw/", text) else _UNIT.findall(text)
    return re.sub("^p.*", "pixel", found[0]) if len(set(found)) == 1 else None


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(clean(cell)))


def _frequencies(headings: Sequence[str]) -> list[int]:
    """The columns that are headed as frequencies, or else as X."""
    names = list(enumerate(map(column_name, headings)))
    named = [i for i, name in names if _FREQUENCY.search(name)]
    return named or [i for i, name in names if _X.fullmatch(name)]


def _starts(source: Source, part: str) -> Iterator[Header]:
    """The rows of numbers under a frequency's heading, and the first under none.

    The rank is 2 for headings of a frequency and a known quantity, and 1 for a frequency alone.
    """
    stripped = ((n, [clean(cell).strip('"# ') for cell in row]) for n, row in source.head(part))
    rows = [(number, row) for number, row in stripped if any(row)]
    begun = False
    for i, (number, row) in enumerate(rows):
        headings, title = _headings([cells for _, cells in rows[:i]])
        below_number, below = rows[i + 1] if i + 1 < len(rows) else (0, [])
        if _is_text(row) or (_frequencies(below) and _is_text(below)):
            continue
        # A first row with a bad cell still starts the table, so that it is refused and not lost.
        axes = [axis for axis in _frequencies(headings) if axis < len(row)]
        adjoins = (below_number, len(below)) == (number + 1, len(row)) and _is_data(below)
        if axes and (_is_number(row[axes[0]]) or not _frequencies(row)):
            headed = 1 + any(_QUANTITY.search(column_name(heading)) for heading in headings)
        elif not begun and (_is_data(row) or adjoins and not _frequencies(row)):
            headed = 0
        else:
            continue
        begun = True
        too_few = not headed and len(headings) < sum(map(bool, row))
        if headings and (too_few or (part == SPACES and len(headings) != len(row))):
            headed, headings, title = 0, [], [*title, " ".join(headings)]
        numeric = [_is_number(cell) for _, cells in rows[i : i + 5] for cell in cells if cell]
        headings = headings or [""] * len(row)
        yield Header(part, number, headings, headed, sum(numeric) / len(numeric), title)


def _is_data(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    return len(filled) > 1 and _is_number(filled[0])


def _is_text(row: list[str]) -> bool:
    return not any(map(_is_number, row))


def _headings(above: list[list[str]]) -> tuple[list[str], list[str]]:
    """The headings that end these rows, joined with any row of units, and the lines of title."""
    lines = [" ".join(row).strip() for row in above]
    before, last = [[], [], *above][-2:]
    axes = _frequencies(before) if sum(map(bool, before)) > 1 else []
    if axes and len(last) == len(before) and _is_text(last):
        is_unit = re.match(rf"\W*({_PER_LENGTH})", column_name(last[axes[0]]))
        if is_unit or not _frequencies(last):
            return [f"{a} {b}".strip() for a, b in zip(before, last, strict=True)], lines[:-2]
    is_title = sum(map(bool, last)) < 2 or _STATED.search(lines[-1])
    if not is_title and (_is_text(last) or _frequencies(last)):
        return last, lines[:-1]
    return [], lines


def _start(source: Source) -> Header:
    found: list[Header] = []
    for part in source.parts:
        # Spaces also stand inside the cells of other tables, so they are the last resort.
        if part != SPACES or not any(start.rank or start.numeric == 1 for start in found):
            found += _starts(source, part)
    if not (best := best_header(source, found, "name one as FILE:SHEET")):
        raise no_header(source, "a frequency and values", "give two or more columns of numbers")
    # Such a line may state units, which must not be lost.
    if not best.rank and re.search(_PER_LENGTH, column_name("".join(best.title[-1:]))):
        raise InputError(
            f"{source.path}: cannot tell which words of {best.title[-1]!r} head which column; part "
            "the headings as the numbers are, and quote those that hold spaces"
        )
    return best


class _CurveTable:
    """A table's cells. Only the curves that are asked for need to be sound."""

    def __init__(self, name: str | Path, say: Names = IN_A_STUDY) -> None:
        self.name, self.say, (path, sheet) = name, say, locate(name)
        with opened(path, sheet=sheet, spaces=True) as source:
            if sheet and source.is_text:
                raise InputError(f"{path} has no sheets; remove :{sheet}, or set it as column")
            self.start = start = _start(source)
            counts = Counter(start.headings)
            self.header = [
                heading if heading and counts[heading] == 1 else f"{heading} {i}".strip()
                for i, heading in enumerate(start.headings, 1)
            ]
            table, below = table_under(source, start, self.header)
            rows = list(below)
        for number, row in rows if table.delimiter == SPACES else ():
            if 1 < len(row) != len(self.header):
                raise InputError(
                    f"{path}, row {number}: {len(row)} cells in {len(self.header)} columns, and "
                    "spaces do not show which is which; write NaN in each gap, or use commas"
                )
        self.table = fill(table, iter(rows), bool)
        self.axes = _frequencies(start.headings) or [self._first_column()]

    def _first_column(self) -> int:
        return next(i for i, name in enumerate(self.header) if any(self.table.filled(name)))

    def names(self) -> list[str]:
        """The columns of values. Beside headed ones, a column with no heading is an index."""
        headings = self.start.headings
        names = [
            name
            for i, name in enumerate(self.header)
            if i not in self.axes and (headings[i] or not any(headings))
            if any(map(_is_number, self.table.columns[name]))
        ]
        if not names:
            raise InputError(f"{self.table.path} has frequencies but no values; add a column")
        return names

    def matching(self, quantities: Sequence[str], column: str | int | None) -> list[str]:
        """The curve that `column` names or counts, or else those of these `quantities`."""
        names = self.names()
        if column is not None:
            wanted = column_name(str(column))
            named = [n for n in names if column_name(n) == wanted]
            # A unit in brackets may be left out.
            named = named or [n for n in names if column_name(re.split(r"[(\[]", n)[0]) == wanted]
            found = named or [n for n in names if self.header.index(n) + 1 == column]
            if len(found) != 1:
                raise self.undecided(f"has no curve {column}")
            return found
        named = [n for n in names if any(word in column_name(n) for word in quantities)]
        found = self.without_errors(named or names)
        if not named and any(_QUANTITY.search(column_name(n)) for n in found):
            raise self.undecided(f"has no column headed {quantities[0]}")
        return found

    def undecided(self, problem: str) -> InputError:
        return InputError(
            f"{self.name} {problem}; {self.say.column} to one of {shown(self.names())}"
        )

    @staticmethod
    def without_errors(names: list[str]) -> list[str]:
        """Less those such as MTF_std beside MTF. Beside MTF_bone, that would name a kernel."""
        words = {n: set(re.findall(r"[a-z]+|±", column_name(n))) - _FILLERS for n in names}
        plain = [own for own in words.values() if not own & _ERRORS]

        def is_error(own: set[str]) -> bool:
            bare = own <= _ERRORS and own != {"std"}
            return bool(own & _ERRORS and plain) and (bare or own - _ERRORS in plain)

        return [name for name in names if not is_error(words[name])]

    def curve(self, name: str, others: Sequence[str] = ()) -> Curve:
        """The column `name`, against the nearest frequencies on its left."""
        table, headings, place = self.table, self.start.headings, self.header.index(name)
        axis = max((i for i in self.axes if i < place), default=self.axes[0])
        frequency, values = self._numbers(self.header[axis], name)
        if not np.isfinite([frequency, values]).all():
            raise InputError(f"{table.path}: the curve {name} has an infinite entry; correct it")
        if axis != self.axes[0] and (np.diff(frequency) <= 0).any():
            raise InputError(
                f"{table.path}: {headings[axis]} is headed as the frequency of {name}, but does "
                "not rise; rename or sort it"
            )
        notes = [f"read {name}, and left out {shown(others)}."] if others else []
        if not _frequencies(headings):
            self._require_no_index(frequency, axis)
            notes.append(f"column {axis + 1} was taken as the frequency.")
        unit = length_unit(headings[axis]) if _frequencies(headings) else None
        heading = headings[place]
        heading = heading.replace("%", "") if "%" in "".join(table.columns[name]) else heading
        title = " ".join(self.start.title)
        return Curve(frequency, values, unit, headings[axis], heading, title, tuple(notes))

    def _numbers(self, axis: str, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Without the blanks, or the rows of zeros, that pad a curve to its table's length."""
        given = np.logical_or.accumulate(self.table.filled(name)[::-1])[::-1]
        try:
            columns = numbers(self.table, {axis: given, name: given})
        except InputError as error:  # only `score` has that flag
            message = re.sub("give --decimal.*", "add or drop a digit", str(error))
            raise InputError(message) from None
        frequency, values = columns[axis][given], columns[name][given]
        end = np.flatnonzero((frequency != 0) | (values != 0)).max(initial=0) + 1
        if frequency[0] > frequency[end - 1] > 0:  # a falling table may itself end at (0, 0)
            end += 1
        return frequency[:end], values[:end]

    def _require_no_index(self, frequency: np.ndarray, axis: int) -> None:
        """Row numbers look like frequencies, but for a second column that also rises evenly."""
        names = self.names()
        if len(names) > 1 and len(frequency) > 2 and (np.diff(frequency) == 1).all():
            steps = np.diff(self._numbers(self.header[axis], names[0])[1])
            if len(steps) and 0 < steps.max() < 1.5 * steps.min():
                raise InputError(
                    f"{self.table.path}: either of its first two columns could be the frequency; "
                    "head that one 'frequency'"
                )
