"""Tables of forced-choice trials: whether each answer was correct, who gave it, and to which case.

Programs that run such trials often save a file for each reader and session, and keep the rest in
its name. So several files can be joined, and a pattern says what the parts of their names mean.
"""

import glob
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eroc_lightning.errors import InputError
from eroc_lightning.readers.choice import check_alternatives
from eroc_lightning.readers.files import cases_and_groups, drop_gaps, observers
from eroc_lightning.readers.layouts import wide
from eroc_lightning.readers.layouts.headings import TRIAL_ROLES, Chosen, Headings, bare
from eroc_lightning.readers.study import Design
from eroc_lightning.tables.columns import (
    MAX_ROWS,
    NO,
    YES,
    Table,
    clean,
    flags,
    no_header,
    numbers,
    plain_word,
    shown,
)
from eroc_lightning.tables.rows import Source, opened

_RIGHT = YES | {"correct", "right", "hit"}
_WRONG = NO | {"incorrect", "wrong", "miss", "error"}
_NAMES = ("reader", "modality", "case", "group")
_FIELD = re.compile(r"\{(\w*)\}|\*")


def read_choices(
    paths: str | Path | Sequence[str | Path],
    alternatives: int,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    columns: Chosen | None = None,
) -> tuple[dict[str, Any], list[str]]:
    """The arguments of `score_choices` for these tables, and notes on how they were understood.

    Args:
        paths: Files, or patterns such as "{modality}/{reader}_*.csv". The text that stands in the
            place of {reader}, {modality}, {case} or {group} is added to that name in every row.
        alternatives: How many images or places each trial offers.
        decimal: The decimal mark, where a file leaves it open.
        encoding: Of text that is not Unicode.
        sheet: Of a workbook with several tables.
        columns: Gives a role its heading, as in {"correct": "Q3"}. None leaves the role unfilled.
    """
    headings = Headings(columns, TRIAL_ROLES)
    table = read_trials(paths, alternatives, headings, decimal, encoding, sheet)
    observer, _, design = observers(table)
    found = {"correct": flags(table, "correct"), "alternatives": alternatives}
    if design:
        found["reader"], found["modality"] = np.array(list(design.values()))[observer].T
    found["case"], found["group"] = cases_of_trials(table, headings, observer, design)
    return found, table.notes


def read_trials(
    paths: str | Path | Sequence[str | Path],
    alternatives: int,
    headings: Headings,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
) -> Table:
    """One table with a row for each trial, which has its names and settings, and `correct`."""
    check_alternatives(alternatives)
    tables, roles = [], (*_NAMES, *headings.settings)
    for path, fields in _files([paths] if isinstance(paths, str | Path) else paths, roles).items():
        with opened(path, encoding, sheet) as source:
            table = _find(source, headings)
        _mark(table, alternatives, decimal, roles)
        _add_names(table, fields)
        tables.append(table)
        if sum(len(own.rows) for own in tables) > MAX_ROWS:
            raise InputError(f"the files hold over {MAX_ROWS:,} trials, which is the limit")
    return _joined(tables)


def _files(paths: Sequence[str | Path], known: Sequence[str]) -> dict[Path, dict[str, str]]:
    """Each file, with what its name says of each role."""
    files: dict[Path, dict[str, str]] = {}
    for path in (Path(given).expanduser() for given in paths):
        if path.is_dir():
            raise InputError(
                f"{path} is a folder; name its files, or a pattern such as "
                f"'{path}/{{modality}}/{{reader}}.csv'"
            )
        is_pattern = _FIELD.search(str(path)) and not path.exists()
        files |= _matches(path, known) if is_pattern else {path: {}}
    if not files:
        raise InputError("paths is empty; name a table of trials")
    return files


def _matches(pattern: Path, known: Sequence[str]) -> dict[Path, dict[str, str]]:
    parts = _FIELD.split(pattern.as_posix())
    texts, roles = parts[::2], parts[1::2]
    if unknown := set(roles) - {*known, None}:
        fields = ", ".join(f"{{{role}}}" for role in known)
        raise InputError(f"{pattern} has {{{unknown.pop()}}}; a pattern takes {fields} and *")
    expression, files = re.compile("([^/]*?)".join(map(re.escape, texts))), {}
    for path in map(Path, sorted(glob.glob("*".join(map(glob.escape, texts))))):
        match = expression.fullmatch(path.as_posix())
        if match and not path.name.startswith("~$"):  # Excel's lock on an open workbook
            found = list(zip(roles, match.groups(), strict=True))
            files[path] = {r: " ".join(t for own, t in found if own == r) for r in roles if r}
    if not files:
        raise InputError(f"no file matches {pattern}; check the path")
    return files


def _find(source: Source, headings: Headings) -> Table:
    """A table with a row for each trial, or for each count of trials."""

    def is_long(names: list[str]) -> bool:
        return headings.has(["correct"], names) or headings.has(["target", "chosen"], names)

    def is_wide(names: list[str]) -> bool:
        """Beside a truth the readers' columns are ratings, and beside a target they are places."""
        if Headings().has(["present"], names) and not headings.chosen.get("correct"):
            return False
        return not any(headings.has([role], names) for role in ("target", "chosen"))

    several = len(headings.chosen.get("correct", ())) > 1
    table = None if several else headings.long_table(source, is_long)
    if table := table or wide.read(source, headings, is_wide, _answers_by_content):
        return table
    named = f"the heading {shown(headings.taken)} and " if headings.taken else ""
    raise no_header(
        source,
        f"{named}a column correct",
        "name yours with --column correct=HEADING, or with --column target=HEADING --column "
        "chosen=HEADING. For ratings, leave out --alternatives",
    )


def _answers_by_content(table: Table, others: list[str]) -> list[str]:
    """Those that mostly hold answers, so that a slip in one is reported and hides no reader."""

    def holds_answers(column: str) -> bool:
        cells = np.array(table.columns[column])[table.filled(column)].tolist()
        return sum(plain_word(cell) in _RIGHT | _WRONG for cell in cells) > 0.8 * len(cells)

    return list(filter(holds_answers, others))


def _mark(table: Table, alternatives: int, decimal: str | None, roles: Sequence[str]) -> None:
    """Leave a row for each trial, with these `roles` and with `correct` as "1" or "0"."""
    drop_gaps(table, "correct" if "correct" in table.columns else "chosen", "answer")
    for i, cell in enumerate(table.columns.get("alternatives", ())):
        if plain_word(cell) != str(alternatives):
            problem = f"{cell[:40]!r} is not the {alternatives} of --alternatives"
            raise table.error(i, "alternatives", f"{problem}; score each number of them apart")
    if "correct" not in table.columns:
        correct = _compared(table, alternatives)
    elif "trials" in table.columns:
        correct = _spelled_out(table, decimal)
    else:
        correct = flags(table, "correct", _RIGHT, _WRONG)
        if "chosen" in table.columns and "target" not in table.columns:
            table.notes.append(
                "The column correct was taken to say whether the answer was right. If it says "
                "where the signal was, give --column target=HEADING."
            )
    table.columns = {role: cells for role, cells in table.columns.items() if role in roles}
    table.columns["correct"] = np.where(correct, "1", "0").tolist()


def _compared(table: Table, alternatives: int) -> np.ndarray:
    """Whether the place that was chosen is the one that held the signal."""
    table.refuse(~table.filled("target"), "target", "the value is missing; fill it in")
    target, chosen = (list(map(plain_word, table.columns[c])) for c in ("target", "chosen"))
    if len(places := list(dict.fromkeys(target + chosen))) > alternatives:
        raise InputError(
            f"{table.path} names {len(places)} places ({shown(places)}) for {alternatives} "
            "alternatives; spell the target and the chosen one alike, or correct --alternatives"
        )
    table.notes.append("A trial counts as correct where the chosen place is the target.")
    return np.array(target) == np.array(chosen)


def _spelled_out(table: Table, decimal: str | None) -> np.ndarray:
    """Turn rows that count their trials, and the correct ones, into a row for each trial."""
    every = dict.fromkeys(("trials", "correct"), np.ones(len(table.rows), bool))
    trials, right = numbers(table, every, decimal).values()
    if not trials.sum() <= MAX_ROWS:
        raise InputError(f"{table.path} counts over {MAX_ROWS:,} trials, which is the limit")
    if right.max() <= 1 and len(set(trials)) > 2:
        problem = "this seems to number the trials, and not to count them"
        raise table.error(0, "trials", f"{problem}; if so, give --column trials=")
    bad = (trials < 1) | (trials != trials.round()) | (right != right.round().clip(0, trials))
    if bad.any():
        i = int(bad.argmax())
        problem = f"{right[i]:g} of {trials[i]:g} trials is no count; give whole numbers"
        raise table.error(i, "correct", problem)
    row = np.arange(len(trials)).repeat(trials.astype(int))
    table.take(row)
    if "case" in table.columns:  # the trials of one case are not independent
        table.columns.setdefault("group", table.columns.pop("case"))
    table.notes.append(f"Each row counts trials, of which there are {len(row)} in all.")
    return np.arange(len(row)) - np.searchsorted(row, row) < right[row]


def _add_names(table: Table, fields: dict[str, str]) -> None:
    for role, text in fields.items():
        if role == "case" and role not in table.columns:
            raise InputError(f"{table.path} has no case column, to which {{case}} would be added")
        cells = map(clean, table.columns.get(role, [text] * len(table.rows)))
        same = role != "case" and text.casefold()
        table.columns[role] = [c if not c or c.casefold() == same else f"{text} {c}" for c in cells]


def _joined(tables: Sequence[Table]) -> Table:
    first = tables[0]
    if len(tables) == 1:
        return first
    for table in tables:
        if lacking := set(table.columns) ^ set(first.columns):
            raise InputError(
                f"only one of {first.path} and {table.path} has a {lacking.pop()} column; give "
                "every file the same ones"
            )
    notes = [f"{len(tables)} files were joined into one table."]
    for note in dict.fromkeys(note for table in tables for note in table.notes):
        own = [table.path for table in tables if note in table.notes]
        notes += [note] if len(own) > 1 else [f"{own[0]}: {note}"]
    return Table(
        Path(f"{len(tables)} files"),
        None,
        rows=[f"{row} of {table.path}" for table in tables for row in table.rows],
        columns={r: [c for table in tables for c in table.columns[r]] for r in first.columns},
        notes=notes,
        headings=first.headings,
    )


def cases_of_trials(
    table: Table, headings: Headings, observer: np.ndarray, design: Design, hint: str = ""
) -> tuple[np.ndarray, np.ndarray | None]:
    """As `cases_and_groups`, for a table of trials."""
    if headings.chosen.get("case") == [] and "group" not in table.columns:
        table.notes.append("Every trial was taken to have images of its own.")
        return np.arange(len(observer)), None
    several = len({reader for reader, _ in design.values()}) > 1
    if several and not {"case", "group"} & set(table.columns):
        raise InputError(
            f"{table.path} has readers but no case column, and the variance depends on who saw the "
            f"same images; name one with --column case=HEADING (found: {shown(table.headings)}), "
            "or give --column case= if no two trials share their images"
        )
    if isinstance(table.rows[0], str):  # a row of one of several files
        hint += ". If files' names do, give a pattern such as '{modality}/*_{case}.csv'"
    hint += ". If trials were repeated, name the cases' column with --column group=HEADING"
    case, group = cases_and_groups(table, observer, None, design, hint)
    label = table.labels.get("case")
    if isinstance(label, str) and bare(label.casefold()) == "trial" and len(design) > 1:
        table.notes.append(
            "Trials of the same number were taken to show the same images. If their order was "
            "shuffled, name the images' column with --column case=HEADING."
        )
    return case, group
