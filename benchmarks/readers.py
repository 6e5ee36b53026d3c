"""Simulated reader studies and clustered cases: the test's size, power, coverage and speed.

Name some of size, power, coverage and speed to run only those.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import ndtr, ndtri

import eroc_lightning as eroc
from eroc_lightning.analysis.covariance import estimate
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.readers.sizing import Pilot, predicted_power
from eroc_lightning.readers.statistics import analyse

Rng = np.random.Generator
TRIALS = 2000


def roe_metz(
    rng: Rng,
    readers: int = 6,
    cases: int = 120,
    blocks: int = 1,
    gain: float = 0.0,
    spread: float = 0.011,
    gaps: float = 0.0,
    hits: bool = False,
    nested: bool = False,
    model: bool = False,
    modalities: int = 2,
    slices: int = 1,
) -> eroc.ReaderStudy:
    """Roe and Metz's model, with a utility drawn from the same model and tied to the rating.

    `spread` is the variance of readers, and of modality × reader. The last modality separates the
    classes by `gain` more. Each of the `blocks` has its own readers and cases.
    """
    present, shape = np.arange(cases) // slices % 2 == 1, (modalities, readers)

    def latent() -> np.ndarray:
        def effect(*size: int) -> np.ndarray:
            shared = rng.normal(size=(*size, cases // slices)).repeat(slices, -1)
            return (shared + rng.normal(size=(*size, cases))) / np.sqrt(2)

        skill = rng.normal(size=(readers, 2)) + rng.normal(size=(*shape, 2))
        skill[:, 0] *= not model  # the model is the population's typical reader
        by_case = np.sqrt(0.3) * (effect() + effect(modalities, 1))
        by_reading = np.sqrt(0.2) * (effect(readers) + effect(*shape))
        return np.sqrt(spread) * skill[..., present.astype(int)] + by_case + by_reading

    noise = latent()
    rating = (
        noise + present * (1.5 + gain * (np.arange(modalities) == modalities - 1))[:, None, None]
    )
    accuracy = 0.8 + 0.6 * noise + 0.8 * latent()
    utility = (accuracy > 0).astype(float) if hits else ndtr(accuracy)
    case, block = np.arange(cases), np.arange(cases) * blocks // cases
    ratings, design = {}, {}
    for m, r in np.ndindex(shape):
        if nested and r % modalities != m:
            continue
        own = (block == r % blocks) & (rng.random(cases) >= gaps)
        parts = case[own], present[own], rating[m, r, own], utility[m, r, own]
        ratings[f"{r} {m}"] = Ratings(*parts, group=case[own] // slices if slices > 1 else None)
        design[f"{r} {m}"] = str(r), str(m)
    study = eroc.ReaderStudy(ratings, design)
    return study.with_model("0") if model else study


def simulate(draw: Callable[[], eroc.ReaderStudy], trials: int) -> tuple[float, float]:
    """How often the global test rejects at 5%, and the mean difference."""
    found = []
    for _ in range(trials):
        study = draw()
        results = analyse(estimate(study.ratings), study.panels(), 0.95)
        difference = results["modality_differences"][0]["difference"]
        found.append([results["global_test"]["p"] < 0.05, difference])
    rejected, difference = np.mean(found, 0)
    return rejected, difference


def clustered(
    rng: Rng, groups: int, size: int, auc: float, shared: float, mixed: bool, uneven: bool = False
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """Two equal observers' ratings, the labels and the groups.

    `shared` of the variance comes from the group. Half of that moves both classes alike.
    """
    sizes = np.ceil(rng.exponential(size, groups)).astype(int) if uneven else size
    cell = np.arange(groups).repeat(sizes)
    if mixed:
        group, present = np.tile(cell, 2), np.arange(2 * len(cell)) >= len(cell)
    else:
        group, present = cell, cell % 2 == 1

    def noise() -> np.ndarray:
        effect = (rng.normal(size=(groups, 1)) + rng.normal(size=(groups, 2))) / np.sqrt(2)
        own = rng.normal(size=len(group))
        return np.sqrt(shared) * effect[group, present.astype(int)] + np.sqrt(1 - shared) * own

    common, shift = noise(), np.sqrt(2) * ndtri(auc) * present
    return {name: shift + (common + noise()) / np.sqrt(2) for name in "ab"}, present, group


def coverage_of(rng: Rng, trials: int, auc: float, hit: float = 1, **design: object) -> np.ndarray:
    """Of 90% intervals: for an area, and for a difference. Then the first one's mean width."""
    found = []
    for _ in range(trials):
        rating, present, group = clustered(rng, auc=auc, **design)
        chance = rng.beta(4 * hit, 4 - 4 * hit, group.max() + 1)[group] if hit < 1 else 1
        results = eroc.score(rating, present, rng.random(len(group)) < chance, group=group)
        (low, high), (below, above) = (
            results["observers"]["a"]["ci"],
            results["differences"][0]["ci"],
        )
        found.append([low <= auc * hit <= high, below <= 0 <= above, high - low])
    return np.mean(found, 0)


def size() -> None:
    print(f"Rejections at 5% of equal modalities, in {TRIALS} studies")
    for design in (
        {},
        {"hits": True},
        {"spread": 0.056},
        {"readers": 4, "cases": 60},
        {"modalities": 3},
        {"gaps": 0.2},
        {"readers": 9, "cases": 180, "blocks": 3},
        {"readers": 8, "cases": 160, "blocks": 2, "hits": True, "spread": 0.056},
        {"readers": 10, "nested": True},
        {"modalities": 1, "model": True},
        {"cases": 100, "slices": 5},
    ):
        rate = simulate(partial(roe_metz, np.random.default_rng(0), **design), TRIALS)[0]
        print(f"  {rate:.3f}  {design}", flush=True)


def power() -> None:
    print(f"Power in {TRIALS} studies; mean, 10th and 90th percentile of 200 pilots' predictions")
    for pilot, readers, cases in (
        ({"gain": 0.6}, 8, 200),
        ({"gain": 0.6, "hits": True}, 6, 240),
        ({"gain": 0.9, "spread": 0.056}, 10, 160),
        ({"gain": 0.6, "readers": 9, "cases": 180, "blocks": 3}, 12, 300),
        ({"gain": 0.9, "readers": 8, "cases": 160, "blocks": 2, "spread": 0.056}, 10, 240),
        ({"gain": 1.2}, 8, 240),
        ({"gain": 1.2, "readers": 9, "cases": 180, "blocks": 3}, 12, 240),
    ):
        rng, planned = np.random.default_rng(0), pilot | {"readers": readers, "cases": cases}
        rate, effect = simulate(partial(roe_metz, rng, **planned), TRIALS)
        pilots = (Pilot(roe_metz(rng, **pilot)) for _ in range(200))
        predicted = [predicted_power(one, effect, readers, cases) for one in pilots]
        low, high = np.percentile(predicted, [10, 90])
        summary = f"{rate:.3f}  {np.mean(predicted):.3f} ({low:.2f} to {high:.2f})"
        print(f"  {summary}  {readers} readers, {cases} cases from {pilot}", flush=True)


def coverage() -> None:
    print(f"Coverage of 90% intervals in {TRIALS // 2} studies: area, difference; the area's width")
    apart, both = {"groups": 20, "size": 10, "mixed": False}, {"groups": 10, "mixed": True}
    for design in (
        apart | {"auc": 0.76, "shared": 0.5},
        apart | {"auc": 0.76, "shared": 0.95},
        apart | {"auc": 0.95, "shared": 0.5},
        apart | {"auc": 0.95, "shared": 0.95},
        apart | {"auc": 0.99, "shared": 0.8},
        apart | {"auc": 0.85, "shared": 0.8, "uneven": True},
        apart | {"auc": 0.85, "shared": 0.5, "hit": 0.8},
        both | {"size": 200, "auc": 0.76, "shared": 0.0},
        both | {"size": 200, "auc": 0.76, "shared": 0.3},
        both | {"size": 200, "auc": 0.97, "shared": 0.3},
        both | {"size": 100, "auc": 0.97, "shared": 0.8},
        both | {"size": 200, "auc": 0.85, "shared": 0.3, "hit": 0.8},
        both | {"size": 100, "auc": 0.85, "shared": 0.5, "uneven": True},
        both | {"groups": 40, "size": 100, "auc": 0.9, "shared": 0.3},
    ):
        found = coverage_of(np.random.default_rng(0), TRIALS // 2, **design)
        print("  {:.3f}  {:.3f}  {:.3f}".format(*found), design, flush=True)


def speed() -> None:
    rng = np.random.default_rng(0)
    modality, reader, case = np.indices((2, 10, 50_000)).reshape(3, -1)
    columns = [modality, reader, case, case // 10, case % 2, rng.normal(case % 2).round(4)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ratings.csv"
        rows = (",".join(map(str, row)) for row in zip(*(c.tolist() for c in columns), strict=True))
        path.write_text("\n".join(["modality,reader,case,patient,truth,score", *rows]))
        start, cpu = time.perf_counter(), time.process_time()
        eroc.score_study(eroc.read_study(path)[0])
    wall, cpu = time.perf_counter() - start, time.process_time() - cpu
    print(f"A million rows, read and analysed: {wall:.1f} s ({cpu:.1f} s of CPU)")


if __name__ == "__main__":
    for part in (size, power, coverage, speed):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
