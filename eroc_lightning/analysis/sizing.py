"""Readers and cases for a wanted power, from a pilot (Hillis, Obuchowski and Berbaum)."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from eroc_lightning.analysis.non_inferiority import check_margin
from eroc_lightning.analysis.pilot import Pilot
from eroc_lightning.analysis.reader_study import ReaderStudy
from eroc_lightning.analysis.student import critical_value
from eroc_lightning.errors import SettingError, is_number, require_count, require_finite

_MOST_CASES, _MOST_READERS = 10**9, 1000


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
    """What `eroc size --json` prints: the `cases` that reach `power`, or the power of `cases`.

    `effect` is the true difference between the two modalities or observers in `compare`. The
    test is two-sided at `alpha`. With a `margin` it is one-sided, of non-inferiority, and `effect`
    is the second's area minus the first's.
    """
    check_goal(effect, readers, power, cases, alpha, margin)
    pilot = Pilot.of(study, compare)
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
    given = {"readers": readers, "cases": cases}
    require_count(1, **{name: count for name, count in given.items() if count is not None})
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
