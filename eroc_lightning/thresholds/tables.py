"""The points in a table of ratings that has a numeric column, such as the dose."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from eroc_lightning.analysis.utility import ArrayUtility
from eroc_lightning.errors import InputError, SettingError
from eroc_lightning.readers import files
from eroc_lightning.readers.layouts.detect import read_long
from eroc_lightning.readers.layouts.headings import Chosen, Headings, bare
from eroc_lightning.readers.study import ReaderStudy, first_rows
from eroc_lightning.tables.columns import MAX_ROWS, Table, clean, column_name, flags, numbers, shown
from eroc_lightning.thresholds.points import MAX_AREAS, Point


class _Headings(Headings):
    """With roles for the `settings`. "dose" also names a column headed "Dose (mGy)"."""

    def __init__(self, settings: dict[str, str], chosen: Chosen | None, with_theta: bool) -> None:
        super().__init__(chosen, with_theta)
        self.settings = {role: column_name(name) for role, name in settings.items()}
        self.chosen |= {role: [] for role in settings}

    def candidates(self, header: Sequence[str], role: str) -> list[str]:
        if role not in self.settings:
            own = [name for role in self.settings for name in self.candidates(header, role)]
            return super().candidates([name for name in header if name not in own], role)
        wanted = self.settings[role]
        found = (
            [wanted] if wanted in header else [n for n in header if n and bare(n) == bare(wanted)]
        )
        return found if len(found) == 1 else []

    def wanted(self, name: str) -> bool:
        return name in self.settings or super().wanted(name)


def read_points(
    path: Path,
    along: str,
    by: str | None = None,
    model: str | None = None,
    utility: ArrayUtility | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    columns: Chosen | None = None,
) -> tuple[list[Point], list[str]]:
    """A point for each observer or modality, each value of `along` and each of `by`; and notes."""
    # iMRMC and JAFROC files have no further columns, so their modalities serve as the settings.
    settings = {"along": along} if column_name(along) != "modality" else {}
    settings |= {"by": by} if by else {}
    try:
        table = read_long(path, _Headings(settings, columns, bool(utility)), encoding, sheet)
    except SettingError as error:
        if error.args[0] == "column" and not columns:
            problem = "must be modality for an iMRMC or JAFROC file, which has no other columns"
            raise SettingError("along", problem) from None
        raise
    if "along" not in settings and "modality" in table.columns:
        table.columns["along"], table.labels["along"] = table.columns.pop("modality"), along
    for role, name in ({"along": along} | settings).items():
        if role not in table.columns:
            raise SettingError(role, f"is {name!r}; choose from {shown(table.headings)}")
    if {"reader", "modality"} & set(table.columns):
        files.drop_gaps(table)
    at = _settings(table, along, decimal)
    parts = [clean(cell) for cell in table.columns.pop("by", [" "] * len(at))]
    del table.columns["along"]
    observer, names, design = files.observers(table)
    part = np.unique(first_rows(np.array(parts)), return_inverse=True)[1]
    value = np.unique(at, return_inverse=True)[1]
    cell = (observer * (part.max() + 1) + part) * (value.max() + 1) + value
    _, firsts, cell = np.unique(cell, return_index=True, return_inverse=True)
    if len(firsts) > MAX_AREAS:
        raise SettingError(
            "along", f"makes {len(firsts)} areas, over the limit of {MAX_AREAS}; round its values"
        )
    _part_reused_names(table, value * (part.max() + 1) + part)
    cells = [
        f"{names[observer[i]]} {parts[i]}".strip() + f" at {along}={at[i]:.12g}" for i in firsts
    ]
    hint = ". If it parts them into curves, as a lesion's size does, give --by HEADING"
    ratings = files.ratings_of(table, cell, cells, design, utility, decimal, hint)
    if model is not None:
        design = ReaderStudy(dict.fromkeys(names), design).with_model(model).design  # type: ignore[arg-type]
    points: dict[tuple[str, str, float], Point] = {}
    for row, name in zip(firsts, cells, strict=True):
        reader, curve = design.get(names[observer[row]], ("", names[observer[row]]))
        labels = {"modality" if design else "observer": curve} | ({by: parts[row]} if by else {})
        point = Point(labels, float(at[row]), {})
        points.setdefault((curve, parts[row], at[row]), point).ratings[reader] = ratings[name]
    notes = [note for note in dict.fromkeys(table.notes) if "plain ROC" not in note]
    if any(len(point.ratings) > 1 for point in points.values()):
        notes.append("Readers and cases both count as random.")
    if "group" in table.columns:
        notes.append("Cases are clustered: the variance is over groups.")
    return list(points.values()), notes


def _settings(table: Table, along: str, decimal: str | None) -> np.ndarray:
    """Each row's setting. If no absent case has one, they are copied to every setting.

    A lesion's contrast or size, say, is blank or 0 where there is no lesion.
    """
    present = flags(table, "present")
    cells, filled = table.columns["along"], np.array(table.filled("along"))
    needed = present | filled[~present].any()
    if 0 < sum("%" in cell for cell in cells) == needed.sum():  # 25% stays 25
        table.columns["along"] = [cell.replace("%", "") for cell in cells]
    # The ratings help to settle the decimal mark, as in a dose of 1,250.
    at = numbers(table, {"rating": np.ones_like(present), "along": needed}, decimal)["along"]
    if np.isinf(at).any():
        raise table.error(int(np.isinf(at).argmax()), "along", "the value is infinite; correct it")
    shared, values = ~present, np.unique(at[present])
    if np.nan_to_num(at[shared]).any() or not shared.any() or needed.all() and 0 in values:
        return at
    if (
        len(at) + shared.sum() * len(values) * len(set(table.columns.get("by", " "))) > MAX_ROWS
        or len(values) > MAX_AREAS
    ):
        raise InputError(f"{table.path} has {len(values)} values of {along}, too many; round them")
    table.notes.append(f"The absent cases have no {along}, so they serve every {along}.")
    roles = [role for role in ("observer", "reader", "modality") if role in table.columns]
    owner = list(zip(*(map(clean, table.columns[role]) for role in roles), strict=True))
    owner = owner or [()] * len(at)
    parts = [clean(cell) for cell in table.columns.get("by", [""] * len(at))]
    used: dict[tuple[str, ...], dict[tuple[float, str], None]] = {}
    for row in np.flatnonzero(present):
        used.setdefault(owner[row], {})[at[row], parts[row]] = None
    known = {parts[row] for row in np.flatnonzero(present)}

    def served(row: int) -> list[tuple[float, str]]:
        places = used.get(owner[row], ()) if shared[row] else ()
        own = [(x, part) for x, part in places if part == parts[row] or parts[row] not in known]
        return own or [(np.nan_to_num(at[row]), parts[row])]

    copies = [(row, *place) for row in range(len(at)) for place in served(row)]
    table.columns.setdefault("case", [str(row) for row in table.rows])  # copies are one case
    for each in (table.rows, *table.columns.values(), *table.labels.values()):
        if isinstance(each, list):
            each[:] = [each[row] for row, *_ in copies]
    if "by" in table.columns:
        table.columns["by"] = [part for *_, part in copies]
    return np.array([x for _, x, _ in copies], float)


def _part_reused_names(table: Table, setting: np.ndarray) -> None:
    """Name cases apart if each setting numbers its own, as many opposite labels show."""
    if "case" not in table.columns or "group" in table.columns:
        return
    names, present = np.array([clean(c) for c in table.columns["case"]]), flags(table, "present")
    first = first_rows(names)
    again = setting != setting[first]
    if again.any() and (present != present[first])[again].mean() > 0.1:
        table.columns["case"] = [
            f"{name} ({s + 1})" for name, s in zip(names, setting, strict=True)
        ]
        table.notes.append(
            "Case names repeat between settings with other labels, so each setting was taken to "
            "have its own cases."
        )
