"""The mean area over repeated trainings, and how far each point of a sweep lies below the best.

Trainings are random, as readers are in the method of Obuchowski and Rockette. With r of them,

    Var = R + max(C, 0),    1 / df = (R / (r − 1) + C / the cases' df) / Var,

where R is their areas' sample variance over r, and C the mean covariance over cases between
different trainings. Satterthwaite's df would make the interval too narrow when r is 2 or 3.
Where a few areas agree by chance, C is raised until Var is what the cases alone would give.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from eroc_lightning.analysis.areas import area, bounded_interval
from eroc_lightning.analysis.covariance import estimate
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.analysis.student import ROUNDING, contrast, critical_value, interval
from eroc_lightning.errors import InputError

Repeats = Mapping[str, Sequence[Ratings]]
"""By the name of each training, its ratings of one test set or more."""


class Mean(NamedTuple):
    value: float
    variance: float
    df: float


def mean_of(*terms: tuple[float, Repeats]) -> Mean:
    """Of a sum of areas, each with its factor. They must have the same trainings."""
    trainings = [[repeats[name] for _, repeats in terms] for name in terms[0][1]]
    entries = [
        (row, factor / len(tests), table)
        for row, training in enumerate(trainings)
        for (factor, _), tests in zip(terms, training, strict=True)
        for table in tests
    ]
    rows, factors, tables = zip(*entries, strict=True)
    areas, count = estimate({str(i): table for i, table in enumerate(tables)}), len(trainings)
    weights = np.equal.outer(np.arange(count), rows) * np.array(factors)
    values = np.array([math.fsum(own * areas.value) for own in weights])
    covariance = weights @ areas.covariance @ weights.T
    if count == 1:
        between, cases = 0.0, covariance[0, 0]
    else:
        between = values.var(ddof=1) / count
        cases = np.maximum(covariance[~np.eye(count, dtype=bool)].mean(), 0)
        cases = max(cases, covariance.mean() - between)
    if (variance := float(between + cases)) <= ROUNDING * areas.covariance.diagonal().max():
        return Mean(float(values.mean()), 0.0, math.inf)
    noise = (between / max(count - 1, 1) + cases / areas.df.min()) / variance
    return Mean(float(values.mean()), variance, float(1 / noise) if noise > ROUNDING else math.inf)


def pooled(repeats: Repeats, confidence: float) -> dict[str, Any]:
    """The mean `aeroc`, its `se`, and a `ci` that heeds the limits 0 and 1, as one job's does."""
    mean, tables = mean_of((1, repeats)), [t for tests in repeats.values() for t in tests]
    found = {"aeroc": mean.value} | interval(mean.value, mean.variance, confidence, mean.df)
    worth = np.concatenate([table.utility[table.present] for table in tables])
    if found["ci"] and worth.min() >= 0 and worth.max() <= 1:
        one_training = next(iter(repeats.values()))
        cases = sum(estimate({"": table}).effective.min() for table in one_training)
        z = critical_value(confidence, mean.df)
        found["ci"] = bounded_interval(mean.value, mean.variance, z, cases, worth.min() == 1)
    return found


def below_best(points: Mapping[str, Mapping[str, Repeats]]) -> dict[tuple[str, str], Any]:
    """`difference`, `se` and `p` by (point, observer), against that observer's best point.

    Any two points might have come out as the best and the worst, so p has Šidák's correction
    for every pair of points and every observer. Equal systems then show a p under α in at most
    a share α of sweeps.
    """
    by_observer: dict[str, dict[str, Repeats]] = {}
    for point, observers in points.items():
        for name, repeats in observers.items():
            by_observer.setdefault(name, {})[point] = repeats
    tests, found = max(1, sum(math.comb(len(own), 2) for own in by_observer.values())), {}
    for name, own in by_observer.items():
        # After a failed job, a paired difference would not be that of the two means.
        trainings = max(own.values(), key=len).keys()
        whole = {point: repeats for point, repeats in own.items() if repeats.keys() == trainings}
        best = max(whole.values(), key=_mean_area)
        for point, repeats in whole.items():
            try:
                gap = mean_of((1, best), (-1, repeats))
            except InputError:  # the two test sets number their cases differently
                continue
            entry = contrast(gap.value, gap.variance, 0.9, gap.df)
            p = entry["p"]
            p = p if p in (None, 1) else -math.expm1(tests * math.log1p(-p))
            found[point, name] = {"difference": entry["difference"], "se": entry["se"], "p": p}
    return found


def _mean_area(repeats: Repeats) -> float:
    tables = (table for tests in repeats.values() for table in tests)
    return float(np.mean([area(t.rating, t.present, t.utility) for t in tables]))
