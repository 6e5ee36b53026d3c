"""The covariance of areas over cases, which may be clustered or only partly shared.

A unit is what was sampled: a group of cases, or else one case. Summing ψ's centred row means
over a unit gives A, and its column means B. With k₀ units that hold absent cases, k₁ that hold
present ones and k in all (Obuchowski),

    Var = k₀/(k₀−1) · ΣA²/m² + k₁/(k₁−1) · ΣB²/n² + 2k/(k−1) · ΣAB/(mn).

A covariance sums the same products over the units that two observers share. When each unit is
one case and all are shared, this is DeLong's Cov(a)/m + Cov(b)/n.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from eroc_lightning.analysis.areas import placements
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.errors import InputError

_UNITS_AT_ONCE = 2**13


@dataclass(frozen=True)
class Areas:
    """The areas of K observers. What too few units leave unknown is NaN."""

    value: np.ndarray
    """(K)"""
    covariance: np.ndarray
    """(K, K)"""
    shared: np.ndarray
    """The number of units that both observers rated (K, K)."""
    independent: np.ndarray
    """The variance that independent cases would give (K)."""
    effective: np.ndarray
    """How many units of equal size each class is worth (K, 2)."""
    df: np.ndarray
    """The variance's degrees of freedom: infinite unless cases are clustered (K)."""


def estimate(ratings: Mapping[str, Ratings]) -> Areas:
    tables = with_groups(list(ratings.values()))
    rows = [_observer(*pair) for pair in zip(tables, _units(tables, list(ratings)), strict=True)]
    return _joined(rows, lambda a, b, both, a_only, b_only: a + b + (both - a_only - b_only))


def estimate_means(values: Sequence[np.ndarray], unit: Sequence[np.ndarray]) -> Areas:
    """As `estimate`, for each observer's plain mean of values (N), whose units (N) are numbered.

    There is one class, so Var = k/(k−1) · ΣB²/n², and `effective` is (K, 1).
    """
    rows = []
    for own, codes in zip(values, _codes(unit), strict=True):
        units, index, size = np.unique(codes, return_inverse=True, return_counts=True)
        centred = (own - own.mean()) / len(own)
        terms = np.stack([_unbiased(len(units)) * np.bincount(index, centred), np.ones(len(units))])
        worth = effective_count(size)
        df = max(worth - 1, 1) if len(units) < len(own) else math.inf
        independent = _unbiased(len(own)) ** 2 * (centred**2).sum()
        rows.append((units, terms, own.mean(), independent, [worth], df))
    return _joined(rows, lambda b: b)


def _joined(rows: Sequence[tuple], combine: Callable[..., np.ndarray]) -> Areas:
    """From each observer's units, terms and figures. The last term counts the units."""
    units, terms, *figures = zip(*rows, strict=True)
    value, independent, effective, df = map(np.array, figures)
    *sums, shared = _products(units, terms)
    covariance = combine(*sums)
    unknown = effective.min(1) == 1
    covariance[(unknown | unknown[:, None]) & (shared > 0)] = np.nan
    return Areas(value, covariance, shared.astype(int), independent, effective, df)


def design_effect_of_ranks(table: Ratings) -> float:
    """The clustered variance over the independent one, were the classes shifted to overlap.

    Near an area of 1, few cases add to the variance, and they understate how alike a group is.
    """
    rank = np.empty(len(table.rating))
    for own in (table.present, ~table.present):
        rank[own] = placements(table.rating[own], table.rating[own], np.ones(own.sum()))[1]
    overlapping = estimate({"": replace(table, rating=rank, utility=np.ones(len(rank)))})
    independent = overlapping.independent[0]
    return float(overlapping.covariance[0, 0] / independent) if independent > 0 else 0.0


def area_between_groups(table: Ratings) -> float | None:
    """The mean of ψ over pairs of cases from different groups; None if no pair is left out.

    Pairs within a group share its background, which biases the area by one part in the groups.
    """
    if table.group is None:
        return None
    group, rank = (np.unique(a, return_inverse=True)[1] for a in (table.group, table.rating))
    absent, present, utility = replace(table, rating=group * (rank.max() + 1.0) + rank).by_class()
    counts = np.bincount(group[~table.present], minlength=group.max() + 1)
    own = group[table.present]
    pairs, inside = len(absent) * len(present), counts[own].sum()
    if inside in (0, pairs):
        return None
    in_lower_groups = utility @ (counts.cumsum() - counts)[own]
    within = placements(absent, present, utility)[1].sum() * len(absent) - in_lower_groups
    return float((placements(*table.by_class())[1].mean() * pairs - within) / (pairs - inside))


def with_groups(tables: Sequence[Ratings]) -> list[Ratings]:
    """If only some observers have groups, the others take theirs, case by case."""
    known = [(table.case, table.group) for table in tables if table.group is not None]
    if len(known) in (0, len(tables)):
        return list(tables)
    cases, groups = (np.concatenate(part) for part in zip(*known, strict=True))
    every = np.unique(np.concatenate([table.case for table in tables]))
    group = groups.max() + 1 + np.arange(len(every))
    group[np.searchsorted(every, cases)] = groups
    return [
        replace(t, group=group[np.searchsorted(every, t.case)]) if t.group is None else t
        for t in tables
    ]


def _codes(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    codes = np.unique(np.concatenate(arrays), return_inverse=True)[1]
    return np.split(codes, np.cumsum([len(array) for array in arrays])[:-1])


def _units(tables: Sequence[Ratings], names: Sequence[str]) -> list[np.ndarray]:
    """Each case's unit, in one numbering for all observers."""
    cases = _codes([table.case for table in tables])
    count = max(case.max() for case in cases) + 1
    # Test sets that give one name opposite labels number their cases apart, and share none.
    labels: list[np.ndarray] = []
    units = []
    for i, (table, case) in enumerate(zip(tables, cases, strict=True)):
        own = np.where(table.present, 1, -1)
        first = next((k for k, seen in enumerate(labels) if (seen[case] != -own).all()), None)
        if first != 0:
            _refuse_relabelled(tables[: i + 1], names)
        if first is None:
            first = len(labels)
            labels.append(np.zeros(count, np.int8))
        labels[first][case] = own
        units.append(first * count + case)
    groups = [table.group for table in tables if table.group is not None]
    return _codes(groups) if groups else units


def _refuse_relabelled(tables: Sequence[Ratings], names: Sequence[str]) -> None:
    """Raise if the last observer rated the very cases of an earlier one, under other labels."""
    for name, table in zip(names, tables[:-1], strict=False):
        one, last = table.in_case_order(), tables[-1].in_case_order()
        if np.array_equal(one.case, last.case) and (clash := one.present != last.present).any():
            raise InputError(
                f"case {one.case[clash][0]} is present for one of {name} and "
                f"{names[len(tables) - 1]} and absent for the other; correct the labels, or name "
                "different cases apart"
            )


def _observer(table: Ratings, unit: np.ndarray) -> tuple:
    """Its units (U), its terms in the six sums of `estimate` (6, U), and its own figures."""
    units, index = np.unique(unit, return_inverse=True)
    means = placements(*table.by_class())
    sums, sizes, independent = [], [], 0.0
    for own, side in zip((~table.present, table.present), means, strict=True):
        centred = (side - side.mean()) / len(side)
        sums.append(np.bincount(index[own], centred, len(units)))
        sizes.append(np.bincount(index[own], minlength=len(units)))
        independent += _unbiased(len(side)) ** 2 * (centred**2).sum()
    a, b = sums
    (c0, c1), c = (_unbiased(int(np.count_nonzero(size))) for size in sizes), _unbiased(len(units))
    terms = np.stack([c0 * a, c1 * b, c * (a + b), c * a, c * b, np.ones(len(units))])
    effective = list(map(effective_count, sizes))
    df = max(min(effective) - 1, 1) if len(units) < len(unit) else math.inf
    return units, terms, means[1].mean(), independent, effective, df


def effective_count(sizes: np.ndarray) -> float:
    """How many units of equal size these are worth, 1 / Σ share²."""
    return float(sizes.sum() ** 2 / (sizes**2).sum())


def _unbiased(count: int) -> float:
    return math.sqrt(count / max(count - 1, 1))


def _products(units: Sequence[np.ndarray], terms: Sequence[np.ndarray]) -> np.ndarray:
    """Each term's products, summed over shared units (6, K, K). Blocks keep the memory small."""
    total = np.zeros((len(terms[0]), len(units), len(units)))
    for start in range(0, max(own[-1] for own in units) + 1, _UNITS_AT_ONCE):
        spans = [slice(*np.searchsorted(own, (start, start + _UNITS_AT_ONCE))) for own in units]
        active = np.flatnonzero([span.stop > span.start for span in spans])
        width = max((units[k][spans[k]][-1] - start + 1 for k in active.tolist()), default=0)
        for own, term in zip(total, zip(*terms, strict=True), strict=True):
            block = np.zeros((len(active), width))
            for row, k in enumerate(active.tolist()):
                block[row, units[k][spans[k]] - start] = term[k][spans[k]]
            own[np.ix_(active, active)] += block @ block.T
    return total
