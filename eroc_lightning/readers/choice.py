"""The analysis of a forced-choice study, whose result is the share of trials answered correctly.

A share is a mean over cases, so it takes an area's place in the analysis of a reader study. But
answers are 0 or 1, and near a share of 0 or 1 they often do not vary at all, between cases or
between readers. So the analysis is made twice, and each interval and p is the more cautious of
the two: once with the readers random, and once with these very readers, allowing for the misses
that a small study happens not to show.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eroc_lightning.analysis.areas import auc_of, bounded_interval, d_prime_of
from eroc_lightning.analysis.covariance import Areas, effective_count, estimate_means
from eroc_lightning.analysis.ratings import name_codes
from eroc_lightning.analysis.student import critical_value, upper_tail
from eroc_lightning.errors import InputError, SettingError, require_count
from eroc_lightning.readers.statistics import (
    Panel,
    analyse,
    check_margin,
    design_notes,
    non_inferiority,
)
from eroc_lightning.readers.study import arrange, panels_of, rows_of, set_apart

MAX_ALTERNATIVES = 10**6


def score_choices(
    correct: ArrayLike,
    alternatives: int,
    case: ArrayLike | None = None,
    reader: ArrayLike | None = None,
    modality: ArrayLike | None = None,
    group: ArrayLike | None = None,
    confidence: float = 0.9,
    margin: float | None = None,
    reference: str | None = None,
    model: str | None = None,
) -> dict[str, Any]:
    """Analyse a forced-choice study: each modality's share of right answers, and its d′.

    Args:
        correct: For each trial, whether the signal was picked, as 1 or 0 (N).
        alternatives: How many images or places each trial offers.
        case: Names the images that a trial shows, alike for all who see them (N). Several readers
            need it. Without it, every trial has new images.
        reader: Who answered (N). Readers are a sample of a population.
        modality: What is compared (N).
        group: Names trials that are not independent, such as those of one patient (N).
        confidence: Of the intervals.
        margin: A tolerated loss of share, which adds tests of non-inferiority.
        reference: The modality that those tests are against; the first by default.
        model: A reader to take out of the panel, and compare with it.

    Returns:
        What `eroc score --alternatives M --json` prints.

    Example:
        >>> import eroc_lightning as eroc
        >>> eroc.score_choices([1, 1, 0, 1], 2)["modalities"]["readers"]["correct"]
        0.75
    """
    check_alternatives(alternatives)
    critical_value(confidence)
    check_margin(margin, reference)
    answers = _answers(correct)
    count = len(answers)
    groups = None if group is None else name_codes(group, "group", count)[0]
    remedy = "name different cases apart, or for repeated trials give the cases as group"
    observer, design, cases = arrange(count, case, reader, modality, None, groups, remedy)
    if case is None and group is None and len({own for own, _ in design.values()}) > 1:
        raise InputError(
            "there are several readers but no case, and the variance depends on who saw the same "
            "images; give case, with a name of its own for each trial if none did"
        )
    unit = cases if groups is None else groups
    rows = list(rows_of(observer))
    shares = estimate_means([answers[own] for own in rows], [unit[own] for own in rows])
    panels = panels_of(design if model is None else set_apart(design, model), design)
    trials = {
        name: np.concatenate([rows[i] for i in panel.values()]) for name, panel in panels.items()
    }
    units = {name: effective_count(np.bincount(unit[own])) for name, own in trials.items()}

    random = analyse(shares, panels, confidence)
    notes = design_notes(panels, random)
    means = _means_of_these_readers(shares, panels, [len(own) for own in trials.values()])
    fixed = analyse(means, {name: {"": i} for i, name in enumerate(panels)}, confidence)
    results: dict[str, Any] = {"confidence": confidence, "alternatives": alternatives} | random
    _cautious_differences(results, fixed, margin, reference)
    _cautious_test(results, means)
    for i, (name, entry) in enumerate(random["modalities"].items()):
        own = {"correct": entry.pop("aeroc")} | entry | {"trials": len(trials[name])}
        weights = _weights(shares, panels[name])
        among_these = float(weights @ np.nan_to_num(shares.covariance) @ weights)
        own["ci"] = own["ci"] and _interval(own, among_these, units[name], means.df[i], confidence)
        results["modalities"][name] = own | _detectability(own, alternatives)
    return results | {"notes": notes + _notes(results, shares, group is not None)}


def check_alternatives(alternatives: int) -> None:
    require_count(2, alternatives=alternatives)
    if alternatives > MAX_ALTERNATIVES:
        raise SettingError("alternatives", f"is {alternatives}; the limit is {MAX_ALTERNATIVES:,}")


def _answers(correct: ArrayLike) -> np.ndarray:
    answers = np.asarray(correct)
    if answers.ndim != 1 or not len(answers):
        raise InputError(f"correct has shape {answers.shape}; give one value for each trial")
    for i, answer in enumerate(answers.tolist()):
        if not isinstance(answer, int | float | np.number | np.bool_) or answer not in (0, 1):
            raise InputError(f"correct[{i}] is {answer!r}; give 1 or 0, or leave the trial out")
    return answers.astype(float)


def _weights(shares: Areas, panel: Panel) -> np.ndarray:
    return np.isin(np.arange(len(shares.value)), list(panel.values())) / len(panel)


def _means_of_these_readers(shares: Areas, panels: Mapping[str, Panel], trials: list[int]) -> Areas:
    """Each modality as one fixed observer, with the variance of one more miss."""
    weights = np.array([_weights(shares, panel) for panel in panels.values()])
    covariance = weights @ np.nan_to_num(shares.covariance) @ weights.T
    covariance += np.diag(1 / np.square(trials, dtype=float))
    df = np.array([shares.df[list(panel.values())].min() for panel in panels.values()])
    unused = np.empty(0)
    return Areas(weights @ shares.value, covariance, unused, unused, unused, df)


def _interval(
    entry: Mapping[str, Any], among_these: float, units: float, df: float, confidence: float
) -> list[float]:
    """Both analyses' score intervals, joined."""
    share, trials, limits = entry["correct"], entry["trials"], []
    for variance, own_df in ((entry["se"] ** 2, entry["df"] or math.inf), (among_these, df)):
        limits += bounded_interval(
            share, variance, critical_value(confidence, own_df), units, False
        )
    # With a few misses, or a few hits, the score interval stops short of 1 or of 0.
    for end in (0, 1):
        if 0 < (rare := abs(end - share) * trials) < 3.5:
            from scipy.special import gammaincinv

            limits.append(abs(end - float(gammaincinv(rare, (1 - confidence) / 2)) / trials))
    return [min(limits), max(limits)]


class _Difference(NamedTuple):
    """A difference of two shares, with each analysis' (variance, df).

    Shares vary more as they near ½. So were the truth h away from the `value`, the variances would
    be larger by the factor 1 + `growth` · h; we never take them to be smaller.
    """

    value: float
    growth: float
    analyses: list[tuple[float, float]]

    @classmethod
    def of(cls, a: float, b: float, entries: Sequence[Mapping[str, Any]]) -> "_Difference":
        # Each share takes a part of h in proportion to its binomial variance.
        of_a, of_b = a * (1 - a), b * (1 - b)
        growth = (of_a * (1 - 2 * a) - of_b * (1 - 2 * b)) / ((of_a + of_b) ** 2 or 1)
        return cls(a - b, growth, [(e["se"] ** 2, e["df"] or math.inf) for e in entries if e["se"]])

    def p_above(self, truth: float) -> float:
        """The one-sided p for a difference above `truth`."""
        factor = max(1, 1 + self.growth * (truth - self.value))
        t = (self.value - truth) / math.sqrt(factor)
        return max(upper_tail(t / math.sqrt(variance), df) for variance, df in self.analyses)

    def lower(self, confidence: float) -> float:
        """The truth at which `p_above` is (1 − confidence) / 2."""
        square = max(critical_value(confidence, df) ** 2 * own for own, df in self.analyses)
        shift = max(-self.growth, 0) * square / 2
        return max(self.value - shift - math.sqrt(shift**2 + square), -1.0)

    def turned(self) -> "_Difference":
        return _Difference(-self.value, -self.growth, self.analyses)


def _cautious_differences(
    results: dict[str, Any], fixed: Mapping[str, Any], margin: float | None, reference: str | None
) -> None:
    """Replace the differences' intervals and p, and add any tests of non-inferiority."""
    confidence, means, pairs = results["confidence"], results["modalities"], {}
    for both in zip(results["modality_differences"], fixed["modality_differences"], strict=True):
        if (entry := both[0])["se"] is not None:
            a, b = entry["a"], entry["b"]
            pairs[a, b] = _Difference.of(means[a]["aeroc"], means[b]["aeroc"], both)
            pairs[b, a] = pairs[a, b].turned()
            entry["ci"] = [pairs[a, b].lower(confidence), -pairs[b, a].lower(confidence)]
            entry["p"] = min(2 * pairs[a, b].p_above(0), 2 * pairs[b, a].p_above(0), 1.0)
    if margin is not None:
        results["non_inferiority"] = non_inferiority(results, margin, reference)
        for test in results["non_inferiority"]:
            if pair := pairs.get((test["new"], test["reference"])):
                lower = pair.lower(confidence)
                test |= {"lower": lower, "p": pair.p_above(-margin)}
                test["non_inferior"] = lower > -margin


def _cautious_test(results: dict[str, Any], means: Areas) -> None:
    test, entries = results["global_test"], results["modalities"]
    if test and all(entries[name]["se"] is not None for name in test["modalities"]):
        tested = {name: {"": list(entries).index(name)} for name in test["modalities"]}
        other = analyse(means, tested, results["confidence"])["global_test"]
        if other["p"] > (test["p"] or 0):
            test |= other


def _detectability(entry: Mapping[str, Any], alternatives: int) -> dict[str, Any]:
    """d′ and its interval, which are None where infinite, and the 2AFC share of the same d′."""

    def d_prime(share: float) -> float | None:
        return d_prime_of(share, alternatives) if 1e-12 < share < 1 - 1e-12 else None

    share = entry["correct"]
    value, limits = d_prime(share), entry["ci"] and list(map(d_prime, entry["ci"]))
    auc = share if value is None or alternatives == 2 else auc_of(value)
    return {"d_prime": value, "d_prime_ci": limits, "auc": auc}


def _notes(results: Mapping[str, Any], shares: Areas, grouped: bool) -> list[str]:
    notes, chance = [], 1 / results["alternatives"]
    for name, entry in results["modalities"].items():
        if entry["d_prime"] is None:
            notes.append(
                f"{name}: every answer is {'right' if entry['correct'] > 0.5 else 'wrong'}, so d' "
                "has only one limit."
            )
        if entry["ci"] and entry["ci"][1] < chance:
            notes.append(
                f"{name}: the share is under the {chance:.3g} that guessing gives. Check the "
                "number of alternatives, and that 1 means correct."
            )
    panels = [e for e in results["modalities"].values() if 1 < len(e["readers"]) < 10]
    if results["modality_differences"] and any(not 0.1 < e["correct"] < 0.9 for e in panels):
        notes.append(
            "Near a share of 0 or 1, a small panel can lack the odd reader who moves the mean "
            "most. If readers differ widely, a difference's interval is then somewhat short."
        )
    if grouped and np.isfinite(shares.df).any():
        notes.append("Trials are clustered: the variance is over groups.")
    if (shares.shared < shares.shared.diagonal()).any():
        notes.append(
            "Not everyone saw every case. Each reader's share uses all of that reader's trials, "
            "and trials are paired only through the cases that they share."
        )
    return notes
