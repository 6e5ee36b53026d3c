"""The analysis of a reader study: modalities over random readers and cases (Obuchowski, Rockette
and Hillis), and non-inferiority.

The mean areas of the modalities have the covariance R + C. R is the readers' sample covariance
over their number, and C is the mean covariance over cases between *different* readers. A
contrast w has

    Var = w'Rw + max(w'Cw, 0),    df = Var² / ((w'Rw)² / (readers − 1)).

In a crossed study this is Hillis's MS(T×R) + r · max(Cov2 − Cov3, 0). Readers who share no case
add zeros to C, so split plots and gaps need nothing more. A modality with one reader is fixed:
it has no R, and all of its variance is in C.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from eroc_lightning.analysis.comparison import listed, summarise
from eroc_lightning.analysis.covariance import Areas, estimate
from eroc_lightning.analysis.student import (
    ROUNDING,
    contrast,
    critical_value,
    finite,
    interval,
    satterthwaite,
    upper_tail,
)
from eroc_lightning.errors import SettingError, require_positive
from eroc_lightning.readers.study import ReaderStudy

_MOST_IN_PAIRS = 500  # every pair of more readers than this would make a huge result
Panel = Mapping[str, int]
"""A modality's readers, and their positions among the areas."""


def score_study(
    study: ReaderStudy,
    confidence: float = 0.9,
    margin: float | None = None,
    reference: str | None = None,
) -> dict[str, Any]:
    """Compare the modalities of a reader study, allowing for random readers and random cases.

    The method is that of Obuchowski, Rockette and Hillis, with DeLong's covariances.

    Args:
        study: The ratings, from `read_study` or `ReaderStudy.of`.
        confidence: Of the intervals.
        margin: A tolerated loss of area, which adds tests of non-inferiority.
        reference: The modality that those tests are against; the first by default.

    Returns:
        What `eroc score --json` prints. Each reader's area is under `observers`, their means under
        `modalities`, and the comparisons under `modality_differences`.

    Example:
        Ann ranks four cases perfectly, and Bob gets one of the four pairs wrong.

        >>> import eroc_lightning as eroc
        >>> study = eroc.ReaderStudy.of(
        ...     rating=[1, 2, 3, 4, 1, 3, 2, 4],
        ...     present=[0, 0, 1, 1] * 2,
        ...     case=[1, 2, 3, 4] * 2,
        ...     reader=["ann"] * 4 + ["bob"] * 4,
        ...     modality=["ct"] * 8,
        ... )
        >>> eroc.score_study(study)["modalities"]["ct"]["aeroc"]
        0.875
    """
    critical_value(confidence)
    check_margin(margin, reference)
    areas = estimate(study.ratings)
    in_pairs = not study.design or len(study.ratings) <= _MOST_IN_PAIRS
    results = summarise(study.ratings, areas, confidence, in_pairs)
    for name, (reader, modality) in study.design.items():
        results["observers"][name] |= {"reader": reader, "modality": modality}
    if panels := study.panels():
        results |= analyse(areas, panels, confidence)
        tables, observers = list(study.ratings.values()), list(results["observers"].values())
        for name, panel in panels.items():
            entry, own = results["modalities"][name], list(panel.values())
            entry["auc"] = float(np.mean([observers[i]["auc"] for i in own]))
            worth = np.concatenate([tables[i].utility[tables[i].present] for i in own])
            if len(own) == 1:
                entry["ci"] = observers[own[0]]["ci"]
            elif entry["ci"] and worth.min() >= 0 and worth.max() <= 1:
                entry["ci"] = np.clip(entry["ci"], 0, 1).tolist()
        results["notes"] += design_notes(panels, results)
    if margin is not None:
        results["non_inferiority"] = non_inferiority(results, margin, reference)
    return results


def design_notes(panels: Mapping[str, Panel], results: Mapping[str, Any]) -> list[str]:
    notes, random = [], [panel for panel in panels.values() if len(panel) > 1]
    if fixed := [name for name, panel in panels.items() if len(panel) == 1]:
        notes.append(
            f"{listed(fixed)}: one reader is too few for a variance over readers, so these figures "
            "hold for that reader or model alone, over random cases."
        )
    if any(len(panel) < 4 for panel in random):
        notes.append("With under four readers, the variance over readers is rough.")
    if any(panel.keys() != random[0].keys() for panel in random):
        notes.append(
            "Not every reader read every modality. Each mean is over its own readers, and "
            "modalities are paired through the readers they share."
        )
    entries = results["modalities"] | {
        f"{entry['a']} - {entry['b']}": entry for entry in results["modality_differences"]
    }
    if unknown := [name for name, entry in entries.items() if entry["se"] is None]:
        notes.append(f"{listed(unknown)}: no variance, since a reader has too few cases or groups.")
    if steady := [name for name, entry in entries.items() if entry["se"] == 0]:
        notes.append(
            f"{listed(steady)}: nothing varies between readers or cases, so the standard error is "
            "zero; it does not mean that the figure is certain."
        )
    return notes


def analyse(areas: Areas, panels: Mapping[str, Panel], confidence: float) -> dict[str, Any]:
    """`modalities`, `modality_differences`, `global_test` and `variance_components`."""
    means = {name: float(_values(areas, panel).mean()) for name, panel in panels.items()}
    modalities = {}
    for name, panel in panels.items():
        own = _spread(areas, panel)
        modalities[name] = {
            "aeroc": means[name],
            **interval(means[name], own.variance, confidence, own.df),
            "df": finite(own.df),
            "readers": {reader: float(areas.value[i]) for reader, i in panel.items()},
        }

    spreads = {(a, b): _spread(areas, panels[a], panels[b]) for a, b in combinations(panels, 2)}
    random = [name for name, panel in panels.items() if len(panel) > 1]
    tested = list(panels) if len(panels) == 2 or not random else random
    pairs, test = list(combinations(tested, 2)), None
    if pairs:
        pooled = _pool([spreads[pair] for pair in pairs], [panels[name] for name in tested])
        square = float(np.mean([(means[a] - means[b]) ** 2 for a, b in pairs]))
        test = _f_test(square, pooled, len(tested) - 1) | {"modalities": tested}
        if random and all(panels[name].keys() == panels[tested[0]].keys() for name in tested):
            spreads |= dict.fromkeys(pairs, pooled)  # as in the analysis of variance
    return {
        "modalities": modalities,
        "modality_differences": [
            {"a": a, "b": b, **contrast(means[a] - means[b], own.variance, confidence, own.df)}
            | {"df": finite(own.df)}
            for (a, b), own in spreads.items()
        ],
        "global_test": test,
        "variance_components": _components(areas, [panels[name] for name in random]),
    }


class Spread(NamedTuple):
    """The two parts of a variance, and their degrees of freedom."""

    readers: float
    cases: float
    readers_df: float
    cases_df: float

    @property
    def variance(self) -> float:
        total = float(self.readers + np.maximum(self.cases, 0))
        return 0.0 if total < ROUNDING**2 else total

    @property
    def df(self) -> float:
        """The part from cases counts as exact, unless they are clustered."""
        parts, dfs = (self.readers, max(self.cases, 0)), (self.readers_df, self.cases_df)
        return float(satterthwaite(parts, dfs)) if self.variance > 0 else math.inf


def _values(areas: Areas, panel: Panel) -> np.ndarray:
    return areas.value[list(panel.values())]


def _over_readers(areas: Areas, a: Panel, b: Panel) -> float:
    """An entry of R."""
    if min(len(a), len(b)) == 1:
        return 0.0
    mean_a, mean_b = _values(areas, a).mean(), _values(areas, b).mean()
    total = sum((areas.value[a[r]] - mean_a) * (areas.value[b[r]] - mean_b) for r in a if r in b)
    return total / math.sqrt(len(a) * (len(a) - 1) * len(b) * (len(b) - 1))


def _over_cases(areas: Areas, a: Panel, b: Panel) -> float:
    """An entry of C."""
    block = areas.covariance[np.ix_(list(a.values()), list(b.values()))]
    different = np.array(list(a))[:, None] != np.array(list(b))
    return float((block if 1 in block.shape else block[different]).mean())


def covariances(areas: Areas, panels: Sequence[Panel]) -> list[np.ndarray]:
    """R and C, for the mean areas of these panels."""
    entries = _over_readers, _over_cases
    return [np.array([[entry(areas, a, b) for b in panels] for a in panels]) for entry in entries]


def _spread(areas: Areas, a: Panel, b: Panel | None = None) -> Spread:
    """Of one modality's mean area, or of the difference between two."""
    panels = [a] if b is None else [a, b]
    parts = []
    for entry in (_over_readers, _over_cases):
        own = sum(entry(areas, panel, panel) for panel in panels)
        part = own if b is None else own - 2 * entry(areas, a, b)
        parts.append(0.0 if abs(part) < ROUNDING * own else part)
    random = [panel for panel in panels if len(panel) > 1]
    df = min((len(panel) - 1 for panel in random), default=math.inf)
    if len(random) == 2 and not random[0].keys() & random[1].keys() and parts[0] > 0:
        apart = [_over_readers(areas, panel, panel) for panel in random]
        df = float(satterthwaite(apart, [len(panel) - 1 for panel in random]))
    cases_df = min(areas.df[i] for panel in panels for i in panel.values())
    return Spread(parts[0], parts[1], df, cases_df)


def _pool(spreads: Sequence[Spread], panels: Sequence[Panel]) -> Spread:
    """The mean over pairs. With t modalities and r readers its df is (t − 1)(r − 1)."""
    readers, cases, df, cases_df = np.mean(spreads, 0)
    most = sum(len(panel) - 1 for panel in panels) or math.inf
    return Spread(readers, cases, min((len(panels) - 1) * df, most), cases_df)


def _f_test(square: float, pooled: Spread, df: int) -> dict[str, Any]:
    """F is the mean squared difference between modalities over its variance."""
    from scipy.special import chdtrc, fdtrc

    if not pooled.variance > 0:
        p = 1.0 if pooled.variance == 0 and square < ROUNDING**2 else None
        return {"f": None, "df": [df, None], "p": p}
    f = square / pooled.variance
    p = chdtrc(df, df * f) if math.isinf(pooled.df) else fdtrc(df, pooled.df, f)
    return {"f": f, "df": [df, finite(pooled.df)], "p": float(p)}


def _components(areas: Areas, panels: Sequence[Panel]) -> dict[str, float | None] | None:
    """Unbiased estimates, which can be negative, from the readers of every modality.

    `error` is an area's variance over cases. It covaries by `cov1` with the same reader's in
    another modality, `cov2` with another reader's, and `cov3` when both differ.
    """
    readers = [r for r in panels[0] if all(r in panel for panel in panels)] if panels else []
    if len(readers) < 2:
        return None
    index = np.array([[panel[reader] for reader in readers] for panel in panels])
    (t, r), value = index.shape, areas.value[index]
    covariance = areas.covariance[np.ix_(index.ravel(), index.ravel())]
    same_modality, same_reader = (
        np.equal.outer(side, side) for side in np.indices(index.shape).reshape(2, -1)
    )
    error, cov2 = covariance.diagonal().mean(), covariance[same_modality & ~same_reader].mean()
    between = value.mean(0).var(ddof=1)
    cov1 = cov3 = interaction = math.nan
    reader = between - error + cov2
    if t > 1:
        cov1 = covariance[~same_modality & same_reader].mean()
        cov3 = covariance[~same_modality & ~same_reader].mean()
        residual = value - value.mean(0) - value.mean(1, keepdims=True) + value.mean()
        mean_square = (residual**2).sum() / ((t - 1) * (r - 1))
        interaction = mean_square - error + cov1 + cov2 - cov3
        reader = between - mean_square / t - cov1 + cov3
    found = {"reader": reader, "modality_reader": interaction, "error": error}
    return {k: finite(v) for k, v in (found | {"cov1": cov1, "cov2": cov2, "cov3": cov3}).items()}


def check_margin(margin: float | None, reference: str | None = None) -> None:
    if margin is not None:
        require_positive(margin=margin)
        if margin >= 1:
            raise SettingError("margin", f"is {margin:g}; give it as an area, such as 0.05")
    elif reference is not None:
        raise SettingError("reference", "needs a margin, such as 0.05")


def non_inferiority(
    results: Mapping[str, Any], margin: float, reference: str | None = None
) -> list[dict[str, Any]]:
    """Each modality, or else each observer, against `reference`, which is the first by default.

    The hypothesis new − reference ≤ −margin is rejected when the interval's lower limit is above
    −margin, so the test is one-sided at (1 − confidence) / 2.
    """
    check_margin(margin)
    study = "modalities" in results
    names = list(results["modalities" if study else "observers"])
    if len(names) < 2:
        raise SettingError("margin", "compares two modalities or observers, and there is only one")
    if (reference := names[0] if reference is None else reference) not in names:
        raise SettingError("reference", f"is {reference!r}; choose from {listed(names, 20)}")
    tests = []
    for entry in results["modality_differences" if study else "differences"]:
        if reference not in (entry["a"], entry["b"]):
            continue
        new, sign = (entry["a"], 1) if entry["b"] == reference else (entry["b"], -1)
        difference, lower, p = sign * entry["difference"], None, None
        if entry["se"]:
            lower = min(sign * limit for limit in entry["ci"])
            p = upper_tail((difference + margin) / entry["se"], entry.get("df") or math.inf)
        tests.append(
            {"new": new, "reference": reference, "margin": margin, "difference": difference}
            | {"lower": lower, "p": p, "alpha": round((1 - results["confidence"]) / 2, 12)}
            | {"non_inferior": None if lower is None else lower > -margin}
        )
    return tests
