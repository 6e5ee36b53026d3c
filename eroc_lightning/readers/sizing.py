"""Readers and cases for a wanted power, from a pilot study (Hillis, Obuchowski and Berbaum)."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from eroc_lightning.analysis.comparison import listed
from eroc_lightning.analysis.covariance import estimate
from eroc_lightning.analysis.student import ROUNDING, critical_value
from eroc_lightning.errors import InputError, SettingError, is_number, require_count, require_finite
from eroc_lightning.readers.statistics import Panel, Spread, check_margin
from eroc_lightning.readers.study import ReaderStudy

_MOST_CASES, _MOST_READERS = 10**9, 1000


class Pilot:
    """The variance of each reader's difference between `a` and `b`, in three parts.

    `between` comes from readers. `own` and `common` come from cases and fall as 1 / cases; `common`
    is the covariance of two readers of the same cases. `overlap` is the mean share of their cases
    that two readers have in common. Fixed observers count as one reader, with `common` alone.
    """

    def __init__(self, study: ReaderStudy, compare: Sequence[str] | None = None) -> None:
        panels = study.panels() or {name: {name: i} for i, name in enumerate(study.ratings)}
        (a, b), self.notes = _choose(list(panels), compare)
        first, second = _pairs(panels[a], panels[b])
        areas = estimate(study.ratings)
        differences = areas.value[first] - areas.value[second]
        self.a, self.b, self.difference, self.readers = a, b, float(differences.mean()), len(first)
        blocks = [areas.covariance[np.ix_(i, j)] for i in (first, second) for j in (first, second)]
        covariance = blocks[0] - blocks[1] - blocks[2] + blocks[3]
        variance = float(covariance.diagonal().mean())
        if math.isnan(variance):
            raise InputError("the pilot has too few cases or groups for a variance; add more")
        if variance <= ROUNDING * blocks[0].diagonal().mean() + ROUNDING**2:
            raise InputError(f"{a} - {b} does not vary over the pilot's cases; use a larger pilot")
        self.between, self.own, self.common, self.overlap = 0.0, 0.0, variance, 1.0
        if self.readers > 1:
            readers = first if len(panels[a]) > 1 else second
            self._split_variance(differences, covariance, areas.shared[np.ix_(readers, readers)])
        if self.readers < max(len(panels[a]), len(panels[b])):
            self.notes.append(f"Only the {len(first)} readers who read both {a} and {b} were used.")

        tables = [own for i, own in enumerate(study.ratings.values()) if i in first + second]
        self.absent = len({case for t in tables for case in t.case[~t.present].tolist()})
        self.present = len({case for t in tables for case in t.case[t.present].tolist()})
        self.cases = self.absent + self.present
        self.cases_df = float(areas.df[first + second].min())
        groups = {g for t in tables if t.group is not None for g in t.group.tolist()}
        self.groups = len(groups) if self.cases_df < math.inf else None
        self.share = (1 + self.overlap * (self.readers - 1)) / self.readers
        """Of the cases, that each reader reads."""
        smaller = min(self.cases_df + 1, self.share * min(self.absent, self.present))
        self.fewest = math.ceil(2 * self.cases / smaller)
        """The cases that give a reader two cases or groups of each class."""

    def _split_variance(
        self, differences: np.ndarray, covariance: np.ndarray, shared: np.ndarray
    ) -> None:
        """From r readers' differences, their covariance and the cases that they share (r, r)."""
        others, counts = ~np.eye(self.readers, dtype=bool), shared.diagonal()
        self.overlap = float((shared / np.sqrt(np.outer(counts, counts)))[others].mean())
        if not self.overlap:
            raise InputError("no two of the pilot's readers share a case, which sizing needs")
        variance = float(covariance.diagonal().mean())
        self.common = min(max(float(covariance[others].mean()), 0) / self.overlap, variance)
        self.own = variance - self.common
        self.between = max(differences.var(ddof=1) - variance + self.overlap * self.common, 0)
        if not self.between:
            self.notes.append(
                "The pilot's readers differ no more than chance explains, so their variance is "
                "taken as zero. Few readers can hide it, and the power is then too high."
            )
        if self.overlap < 0.95:
            self.notes.append("Each reader reads the same share of the cases as in the pilot.")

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


def _choose(names: list[str], compare: Sequence[str] | None) -> tuple[Sequence[str], list[str]]:
    if len(names) < 2:
        raise InputError(
            "sizing needs a pilot that compares two modalities, two observers, or a panel and a "
            f"model; this one has only {names[0]}"
        )
    if compare is None:
        note = f"This is for the first two of {listed(names, 20)}; --compare names others."
        return names[:2], [note] if len(names) > 2 else []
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


def size_study(
    study: ReaderStudy,
    effect: float,
    readers: int | None = None,
    power: float = 0.8,
    cases: int | None = None,
    alpha: float = 0.05,
    margin: float | None = None,
    compare: Sequence[str] | None = None,
) -> dict[str, Any]:
    """How many cases a comparison needs, or what power a given number would have.

    Args:
        study: A pilot study, from which the variances are taken.
        effect: The true difference of areas that should be found. With a `margin`, it is the
            second's area minus the first's.
        readers: In the planned study; by default as many as in the pilot.
        power: The wanted chance of finding the effect.
        cases: Of both classes together. If given, their power is computed instead.
        alpha: The level of the test, which is two-sided unless there is a `margin`.
        margin: A tolerated loss of area. The plan is then for a one-sided test of non-inferiority.
        compare: Two modalities or observers; by default the first two.

    Returns:
        What `eroc size --json` prints, with the keys `cases`, `power` and `readers` among others.
    """
    check_goal(effect, readers, power, cases, alpha, margin)
    pilot = Pilot(study, compare)
    if pilot.readers == 1 and readers not in (None, 1):
        raise SettingError(
            "readers", "needs a pilot with two or more readers; for fixed observers, leave it out"
        )
    if pilot.readers > 1 and readers == 1:
        raise SettingError("readers", "is 1; a variance over readers needs two or more")
    readers, notes = readers or pilot.readers, list(pilot.notes)
    if cases is not None and cases < pilot.fewest:
        raise SettingError("cases", f"is {cases}; a variance needs {pilot.fewest} or more")

    def power_of(readers: int, cases: int) -> float:
        return predicted_power(pilot, effect, readers, cases, alpha, margin)

    def needed(readers: int) -> int | None:
        return _first(partial(power_of, readers), power, pilot.fewest, _MOST_CASES)

    wanted = power if cases is None else None
    if (cases := cases or needed(readers)) is None:
        enough = _first(lambda r: power_of(r, _MOST_CASES), power, readers, _MOST_READERS)
        remedy = f"it takes {enough} readers or more" if enough else "the effect is too small"
        notes.append(f"No number of cases gives a power of {power:g}; {remedy}.")
    elif min(pilot.absent, pilot.present, *pilot.by_class(cases)) < 20:
        notes.append("With under 20 cases in a class, in pilot or plan, the power is rough.")
    centre = cases or 4 * pilot.cases
    counts = sorted({max(round(centre * 2 ** (k / 4)), pilot.fewest) for k in range(-12, 9)})
    panels = sorted({max(readers + more, 2) for more in (-2, -1, 0, 1, 2, 4, 8)})
    absent, present = pilot.by_class(cases) if cases else (None, None)
    return {
        "cases": cases,
        "power": power_of(readers, cases) if cases else None,
        "readers": readers if pilot.readers > 1 else None,
        "absent": absent,
        "present": present,
        "groups": math.ceil(cases * pilot.groups / pilot.cases) if cases and pilot.groups else None,
        **{"effect": effect, "alpha": alpha, "margin": margin, "wanted_power": wanted},
        "pilot": pilot.summary(),
        "power_curve": [{"cases": count, "power": power_of(readers, count)} for count in counts],
        "by_readers": [
            {"readers": r, "cases": needed(r)} for r in panels if wanted and pilot.readers > 1
        ],
        "notes": notes,
    }


def check_goal(
    effect: float,
    readers: int | None,
    power: float,
    cases: int | None,
    alpha: float,
    margin: float | None,
) -> None:
    require_finite(effect=effect)
    check_margin(margin)
    for name, count in (("readers", readers), ("cases", cases)):
        if count is not None:
            require_count(1, **{name: count})
            if count > _MOST_CASES:
                raise SettingError(name, f"is over the limit of {_MOST_CASES:,}; lower it")
    if not is_number(alpha) or not 0 < alpha < 0.5:
        raise SettingError("alpha", f"is {alpha!r}; give a fraction under 0.5, such as 0.05")
    if not is_number(power) or not alpha < power < 1:
        raise SettingError("power", f"is {power!r}; give a fraction above alpha, such as 0.8")
    if abs(effect) >= 1:
        raise SettingError("effect", f"is {effect:g}; give a difference of areas, such as 0.05")
    if margin is None and effect == 0:
        raise SettingError("effect", "is 0, which no study detects; give another, or a margin")
    if margin is not None and effect <= -margin:
        raise SettingError("effect", "is a loss of the margin or more, so it is truly inferior")


def predicted_power(
    pilot: Pilot,
    effect: float,
    readers: int,
    cases: int,
    alpha: float = 0.05,
    margin: float | None = None,
) -> float:
    """The chance that a t with noncentrality effect / SE passes its critical value."""
    from scipy.stats import nct

    spread = pilot.spread(readers, cases)
    df, se = min(spread.df, 1e6), math.sqrt(spread.variance)
    shifts = np.array([effect, -effect] if margin is None else [effect + margin]) / se
    critical = critical_value(1 - 2 * alpha / len(shifts), df)
    # Far in a tail, where the chance is 0 or 1, SciPy can give NaN.
    chances = nct.sf(critical, df, shifts.clip(-8, 1000))
    return min(float(np.where(np.isnan(chances), shifts > critical, chances).sum()), 1.0)


def _first(power: Callable[[int], float], wanted: float, low: int, most: int) -> int | None:
    """The smallest count from `low` that reaches the power.

    Doubling comes first, since more cases cost degrees of freedom and power can fall again.
    """
    high = low
    while power(high) < wanted:
        if high >= most:
            return None
        low, high = high, min(2 * high, most)
    return low + bisect_left(range(low, high), wanted, key=power)
