"""Ratings, with who gave them and in which modality."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from eroc_lightning.analysis.areas import curve, mean_curve
from eroc_lightning.analysis.comparison import listed
from eroc_lightning.analysis.ratings import Ratings, lacking_class, name_codes
from eroc_lightning.errors import InputError, SettingError
from eroc_lightning.tables.columns import Table

MAX_OBSERVERS = 4000
"""In a table, counting a reader once in each modality. Their covariance grows as its square."""
ONE_READER, ONE_MODALITY = "reader", "readers"
"""The names that stand in when a study names no readers, or no modalities."""
_APART = "name different cases apart"
Coded = tuple[np.ndarray, Sequence[str]]
"""A number for each row, and the name of each number."""
Design = dict[str, tuple[str, str]]
"""Each observer's reader and modality."""


@dataclass(frozen=True)
class ReaderStudy:
    """Who gave which ratings, under which modality. Make one with `of`, or with `read_study`.

    Args:
        ratings: The ratings of each observer, by name. An observer is one reader in one modality.
        design: Each observer's reader and modality. Readers count as a sample of a population. With
            no design the observers are fixed, as model observers are.
    """

    ratings: dict[str, Ratings]
    design: Design = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        rating: ArrayLike,
        present: ArrayLike,
        case: ArrayLike,
        reader: ArrayLike,
        modality: ArrayLike | None = None,
        utility: ArrayLike | None = None,
        group: ArrayLike | None = None,
    ) -> "ReaderStudy":
        """Make a study from the columns of a table that has a row for each rating.

        Args:
            rating: Higher when a signal seems more likely (N).
            present: Whether the case holds a signal (N).
            case: The case's name, the same for every reader (N).
            reader: Who gave the rating (N).
            modality: What is compared (N). Without it there is one, called "readers".
            utility: What a present case's estimate was worth (N). Without it, the areas are ROC's.
            group: The case's patient, if patients give several cases (N).
        """
        whole = Ratings.of(rating, present, utility, name="the study", group=group)
        truth = whole.present, whole.group
        observer, design, code = arrange(len(whole.rating), case, reader, modality, *truth)
        return cls(by_observer(replace(whole, case=code), observer, design), design)

    def panels(self) -> dict[str, dict[str, int]]:
        """For each modality and each of its readers, the observer's position in `ratings`."""
        return panels_of(self.design, self.ratings)

    def mean_curves(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each modality's curve (x, y): its readers' mean height at each x."""
        curves = [curve(*table.by_class())[1:] for table in self.ratings.values()]
        panels = self.panels().items()
        return {name: mean_curve([curves[i] for i in panel.values()]) for name, panel in panels}

    def with_model(self, model: str) -> "ReaderStudy":
        """Take the reader `model` out of the panel, as a fixed observer to compare with it.

        A table of observers becomes one panel and the model.
        """
        design = self.design or {name: (name, ONE_MODALITY) for name in self.ratings}
        return ReaderStudy(self.ratings, set_apart(design, model))


def panels_of(design: Design, observers: Iterable[str]) -> dict[str, dict[str, int]]:
    panels: dict[str, dict[str, int]] = {modality: {} for _, modality in design.values()}
    position = {name: i for i, name in enumerate(observers)}
    for name, (reader, modality) in design.items():
        panels[modality][reader] = position[name]
    return panels


def set_apart(design: Design, model: str) -> Design:
    """The design in which the reader `model` has modalities of its own."""
    readers = list(dict.fromkeys(reader for reader, _ in design.values()))
    if model not in readers or len(readers) == 1:
        raise SettingError(
            "model", f"is {model!r}; name one of several readers, here {listed(readers, 20)}"
        )
    own = {name: modality for name, (reader, modality) in design.items() if reader == model}
    panel = {name: cell for name, cell in design.items() if name not in own}
    taken = {modality for _, modality in panel.values()}
    for name, modality in own.items():
        label = f"model {model}" if model in taken or model.isdecimal() else model
        panel[name] = model, label if len(own) == 1 else f"{label} ({modality})"
    return panel


def arrange(
    count: int,
    case: ArrayLike | None,
    reader: ArrayLike | None,
    modality: ArrayLike | None,
    present: np.ndarray | None,
    group: np.ndarray | None,
    remedy: str = _APART,
) -> tuple[np.ndarray, Design, np.ndarray]:
    """From columns (N) of names, each row's observer, their design, and each row's case.

    Any column may be None; without `case`, each row is one. The rest are for `check_cases`.
    """
    case = np.arange(count) if case is None else case
    given = {"case": case, "reader": reader, "modality": modality}
    coded = {role: name_codes(own, role, count) for role, own in given.items() if own is not None}
    observer, design = cross(coded.get("reader"), coded.get("modality"), count)
    check_cases(coded["case"], observer, present, group, remedy=remedy)
    return observer, design, coded["case"][0]


def by_observer(
    whole: Ratings, observer: np.ndarray, names: Iterable[str], table: Table | None = None
) -> dict[str, Ratings]:
    """The ratings under each of the `names`, among which `observer` numbers each row's."""
    ratings = {}
    for name, rows in zip(names, rows_of(observer), strict=True):
        if problem := lacking_class(whole.present[rows], repr(name)):
            raise table.error(rows[0], "present", problem) if table else InputError(problem)
        own = whole.take(rows)
        kept = {key: cells for key, cells in own.columns.items() if not np.isnan(cells).all()}
        if np.isnan(kept.get("log_lambda", 0)).any():  # it stands in for every rating, or for none
            del kept["log_lambda"]
        ratings[name] = replace(own, columns=kept)
    return ratings


def cross(reader: Coded | None, modality: Coded | None, count: int) -> tuple[np.ndarray, Design]:
    """Each row's observer, and their design. An observer is one reader in one modality."""
    row_reader, readers = reader or (np.zeros(count, int), [ONE_READER])
    row_modality, modalities = modality or (np.zeros(count, int), [ONE_MODALITY])
    firsts, observer = np.unique(
        first_rows(row_reader * len(modalities) + row_modality), return_inverse=True
    )
    design = {}
    for row in firsts.tolist():
        cell = readers[row_reader[row]], modalities[row_modality[row]]
        name = " / ".join(cell) if reader and modality else cell[0 if reader else 1]
        if name in design:
            raise InputError(f"two pairs of a reader and a modality spell {name!r}; rename one")
        design[name] = cell
    return observer, design


def check_cases(
    cases: Coded,
    observer: np.ndarray,
    present: np.ndarray | None,
    group: np.ndarray | None,
    table: Table | None = None,
    remedy: str = _APART,
) -> None:
    """Refuse a case that one observer has twice, or that has two labels or two groups.

    The message names the rows of the `table`, or else positions, and the `remedy` for a repeat.
    """
    case, names = cases
    first = first_rows(case)
    again = first_rows(case * (observer.max() + 1) + observer)
    for column, values, earlier, problem in (
        ("case", np.arange(len(case)), again, "was already rated by this observer"),
        ("present", present, first, "has the opposite label"),
        ("group", group, first, "is in another group"),
    ):
        if values is not None and (clash := values != values[earlier]).any():
            i = int(clash.argmax())
            row = f"in row {table.rows[earlier[i]]}" if table else f"at position {earlier[i]}"
            text = f"case {names[case[i]]!r} {problem} {row}; "
            text += remedy if column == "case" else f"correct one, or {_APART}"
            raise table.error(i, column, text) if table else InputError(f"{column}[{i}]: {text}")


def first_rows(keys: np.ndarray) -> np.ndarray:
    """For each row, the first row with the same key."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first[inverse]


def rows_of(codes: np.ndarray) -> Iterator[np.ndarray]:
    """The rows that hold 0, then those that hold 1, and so on."""
    return iter(np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1]))
