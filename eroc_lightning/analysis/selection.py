"""Shortfalls from the best of several systems, allowing for the best having been picked."""

import math
from collections.abc import Mapping
from typing import Any

from eroc_lightning.analysis.areas import area
from eroc_lightning.analysis.comparison import compare
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.errors import InputError


def below_best(points: Mapping[str, Mapping[str, Ratings]]) -> dict[tuple[str, str], Any]:
    """`difference`, `se` and `p` by (point, observer), against that observer's best point.

    Any two points might have come out as the best and the worst, so p has Šidák's correction
    for every pair of points and every observer. Equal systems then show a p under α in at most
    a share α of sweeps.
    """
    by_observer: dict[str, dict[str, Ratings]] = {}
    for point, observers in points.items():
        for name, ratings in observers.items():
            by_observer.setdefault(name, {})[point] = ratings
    tests, found = max(1, sum(math.comb(len(own), 2) for own in by_observer.values())), {}
    for name, own in by_observer.items():
        best = max(own.values(), key=lambda r: area(r.rating, r.present, r.utility))
        for point, ratings in own.items():
            try:
                entry = compare({"best": best, "this": ratings})["differences"][0]
            except InputError:  # the two test sets number their cases differently
                continue
            p = entry["p"]
            p = p if p in (None, 1) else -math.expm1(tests * math.log1p(-p))
            found[point, name] = {"difference": entry["difference"], "se": entry["se"], "p": p}
    return found
