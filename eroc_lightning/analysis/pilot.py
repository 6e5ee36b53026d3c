"""What a pilot study says about the variance of a larger one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eroc_lightning.analysis.comparison import listed
from eroc_lightning.analysis.covariance import estimate
from eroc_lightning.analysis.random_readers import Panel, Spread
from eroc_lightning.analysis.reader_study import ReaderStudy
from eroc_lightning.analysis.student import ROUNDING
from eroc_lightning.errors import InputError, SettingError


@dataclass(frozen=True)
class Pilot:
    """The variance of each reader's difference between `a` and `b`, in three parts.

    `between` comes from readers. `own` and `common` come from cases and fall as 1 / cases; `common`
    is the covariance of two readers of the same cases. `overlap` is the mean share of their cases
    that two readers have in common. Fixed observers count as one reader, with `common` alone.
    """

    a: str
    b: str
    difference: float
    readers: int
    absent: int
    present: int
    groups: int | None
    between: float
    own: float
    common: float
    overlap: float
    cases_df: float
    notes: Sequence[str]

    @classmethod
    def of(cls, study: ReaderStudy, compare: Sequence[str] | None = None) -> "Pilot":
        panels = study.panels() or {name: {name: i} for i, name in enumerate(study.ratings)}
        (a, b), notes = _choose(list(panels), compare)
        first, second = _pairs(panels[a], panels[b])
        areas, r = estimate(study.ratings), len(first)
        differences = areas.value[first] - areas.value[second]
        blocks = [areas.covariance[np.ix_(i, j)] for i in (first, second) for j in (first, second)]
        covariance = blocks[0] - blocks[1] - blocks[2] + blocks[3]
        variance = float(covariance.diagonal().mean())
        if math.isnan(variance):
            raise InputError("the pilot has too few cases or groups for a variance; add more")
        if variance <= ROUNDING * blocks[0].diagonal().mean() + ROUNDING**2:
            raise InputError(f"{a} - {b} does not vary over the pilot's cases; use a larger pilot")
        between, own, common, overlap = 0.0, 0.0, variance, 1.0
        if r > 1:
            readers, others = first if len(panels[a]) > 1 else second, ~np.eye(r, dtype=bool)
            shared = areas.shared[np.ix_(readers, readers)]
            counts = shared.diagonal()
            if not (overlap := float((shared / np.sqrt(np.outer(counts, counts)))[others].mean())):
                raise InputError("no two of the pilot's readers share a case, which sizing needs")
            common = min(max(float(covariance[others].mean()), 0) / overlap, variance)
            own = variance - common
            between = float(differences.var(ddof=1)) - variance + overlap * common
            if between <= 0:
                notes.append(
                    "The pilot's readers differ no more than chance explains, so their variance "
                    "is taken as zero. Few readers can hide it, and the power is then too high."
                )
            if overlap < 0.95:
                notes.append("Each reader reads the same share of the cases as in the pilot.")
        if r < max(len(panels[a]), len(panels[b])):
            notes.append(f"Only the {r} readers who read both {a} and {b} were used.")

        every = list(study.ratings.values())
        tables = [every[i] for i in {*first, *second}]
        case, present = (np.concatenate([getattr(t, k) for t in tables]) for k in _COUNTED)
        classes = [len(np.unique(case[side])) for side in (~present, present)]
        df, groups = float(areas.df[first + second].min()), None
        if df < math.inf:
            groups = len(
                np.unique(np.concatenate([t.group for t in tables if t.group is not None]))
            )
        sizes = (r, classes[0], classes[1], groups)
        parts = (max(between, 0), own, common, overlap)
        return cls(a, b, float(differences.mean()), *sizes, *parts, df, notes)

    @property
    def cases(self) -> int:
        return self.absent + self.present

    @property
    def share(self) -> float:
        """Of the cases, that each reader reads."""
        return (1 + self.overlap * (self.readers - 1)) / self.readers

    @property
    def fewest(self) -> int:
        """The cases that give a reader two cases or groups of each class."""
        smaller = min(self.cases_df + 1, self.share * min(self.absent, self.present))
        return math.ceil(2 * self.cases / smaller)

    def by_class(self, cases: int) -> tuple[int, int]:
        """Absent and present cases, in the pilot's proportion."""
        present = round(cases * self.present / self.cases)
        return cases - present, present

    def spread(self, readers: int, cases: int) -> Spread:
        """Of the mean difference, in a study that is laid out as the pilot is."""
        scale = self.cases / cases
        cases_df = max((self.cases_df + 1) / scale - 1, 1)
        if self.readers == 1:
            return Spread(0, scale * self.common, math.inf, cases_df)
        overlap = max(readers * self.share - 1, 0) / (readers - 1)
        apart = self.between + scale * (self.own + (1 - overlap) * self.common)
        return Spread(apart / readers, scale * overlap * self.common, readers - 1, cases_df)

    def summary(self) -> dict[str, Any]:
        keys = ("a", "b", "difference", "readers", "cases", "absent", "present", "groups")
        se = math.sqrt(self.spread(self.readers, self.cases).variance)
        return {key: getattr(self, key) for key in keys} | {"se": se}


_COUNTED = ("case", "present")


def _choose(names: list[str], compare: Sequence[str] | None) -> tuple[Sequence[str], list[str]]:
    if len(names) < 2:
        raise InputError(
            "sizing needs a pilot that compares two modalities, two observers, or a panel and a "
            f"model; this one has only {names[0]}"
        )
    if compare is None:
        note = f"This is for the first two of {listed(names, 20)}; --compare names others."
        return names[:2], [note] * (len(names) > 2)
    if len(compare) != 2 or len(set(compare) & set(names)) != 2:
        raise SettingError("compare", f"takes two of {listed(names, 20)}")
    return compare, []


def _pairs(a: Panel, b: Panel) -> tuple[list[int], list[int]]:
    """The two areas of each reader's difference. A fixed observer is in every one."""
    if min(len(a), len(b)) == 1:
        return list(a.values()) * len(b), list(b.values()) * len(a)
    if len(both := [reader for reader in a if reader in b]) < 2:
        raise InputError("sizing needs two or more readers who read both modalities in the pilot")
    return [a[reader] for reader in both], [b[reader] for reader in both]
