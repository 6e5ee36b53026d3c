"""Whether a generator's backgrounds are like the real ones that it stands for.

Both kinds get the task's signal and noise first, because the bound depends on nothing but the
measured images. A difference that the noise hides is no fault here.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.analysis.comparison import compare
from eroc_lightning.analysis.covariance import estimate_means
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.analysis.student import contrast
from eroc_lightning.errors import InputError
from eroc_lightning.inference.spectrum import COSINE
from eroc_lightning.observers.slo import CenteredSlo
from eroc_lightning.seeds import stream
from eroc_lightning.studies.lab import Lab
from eroc_lightning.studies.verdict import FEWEST_REAL_IMAGES, SAME_POWER

_FALSE_ALARMS = 0.015  # for each of the three comparisons
_SIDES = ("generator", "reference")
_PLAIN_COEFFICIENTS = 16


@torch.no_grad()
def realism(lab: Lab, confidence: float) -> dict[str, Any]:
    """The entry `realism` of results.json, for a task that offers a "reference"."""
    lab, rng = lab.raw, stream(lab.seed, "realism")
    task: Any = lab.task
    count, reference = min(1000, max(100, 2**22 // task.system.pixels)), task.offer("reference")
    real, sources = reference.sample_with_groups(2 * count, task.system, rng)
    backgrounds = task.backgrounds(2 * count, rng, "test"), real
    try:
        cases = [task.measure(own, task.signal.sample(count, rng), rng) for own in backgrounds]
        observer = CenteredSlo(lab)
    except InputError as error:
        raise InputError(f"task.background.reference cannot be compared: {error}") from None
    # Each generated image is a group of its own. Crops of one real image, or patient, are one.
    group = np.stack([-1 - np.arange(2 * count), sources.unique(return_inverse=True)[1].numpy()])
    ratings = {}
    for side, own, groups in zip(_SIDES, cases, group, strict=True):
        answers = observer(own.images, label="realism")
        worth = lab.utility(answers.estimate.double(), own.theta.double()).numpy()
        table = Ratings.of(answers.rating.numpy(), own.present.numpy(), worth)
        ratings[side] = replace(table, group=groups)
    bands, features = _features(torch.cat([own.images for own in cases]))
    powers = features[:, : len(bands)].reshape(2, 2 * count, -1)
    found = {
        "area": _areas(ratings, confidence),
        "spectrum": _spectra(bands, powers[:, :count], group[:, :count], confidence),
        "classifier": _classifier(features, group.ravel(), confidence),
    }
    images = int(group[1].max() + 1)
    passed = images >= FEWEST_REAL_IMAGES and all(own["passed"] for own in found.values())
    return {"passed": passed, "images": images} | found


def _areas(ratings: dict[str, Ratings], confidence: float) -> dict[str, Any]:
    """One template, fitted to the generator, rates both. So few real images cost it nothing."""
    results = compare(ratings, confidence)
    p = results["differences"][0]["p"]
    areas = {side: {k: results["observers"][side][k] for k in ("aeroc", "ci")} for side in _SIDES}
    passed = p is not None and p >= _FALSE_ALARMS
    return {"observer": "slo_centered", **areas, "p": p, "passed": passed}


def _features(images: Tensor) -> tuple[list[float], np.ndarray]:
    """The lowest frequency of each octave, and for each image (N, H, W) its features (N, F).

    They are each octave's log power, then its skewness and log kurtosis, which show edges and
    vessels, and the coarsest cosine coefficients, which show the level and the shading.
    """
    frequency, side = COSINE.frequencies(images.shape[1:]), max(images.shape[1:])
    octave = (2 * side * frequency + 1e-6).clamp(1, side - 1).log2().floor()
    coefficients = COSINE.forward(images - images.mean(0))
    bands, moments = [], []
    for band in (octave == number for number in octave.unique()):
        passed = COSINE.inverse(coefficients * band).flatten(1)
        power = passed.square().mean(1).clamp(min=1e-30)
        scaled = passed / power.sqrt()[:, None]
        bands.append(frequency[band].min().item())
        moments.append([power.log(), (scaled**3).mean(1), (scaled**4).mean(1).log1p()])
    coarse = coefficients.flatten(1)[:, frequency.flatten().argsort()[:_PLAIN_COEFFICIENTS]]
    columns = [column for kind in zip(*moments, strict=True) for column in kind]
    return bands, torch.column_stack([*columns, coarse]).double().numpy()


def _spectra(
    bands: list[float], powers: np.ndarray, group: np.ndarray, confidence: float
) -> dict[str, Any]:
    """The generator's power over the reference's in each band, from log powers (2, N, bands)."""
    found, passed = [], True
    for frequency, own in zip(bands, np.moveaxis(powers, 2, 0), strict=True):
        means = estimate_means(list(own), list(group))
        gap = contrast(means.value @ [1, -1], means.covariance.trace(), confidence, means.df.min())
        ratio, limits = float(np.exp(gap["difference"])), gap["ci"] and np.exp(gap["ci"]).tolist()
        found.append({"frequency": frequency, "ratio": ratio, "ci": limits, "p": gap["p"]})
        by_chance = (gap["p"] or 0) >= _FALSE_ALARMS / len(bands)
        passed &= by_chance or abs(ratio - 1) <= SAME_POWER
    return {"bands": found, "passed": passed}


def _classifier(features: np.ndarray, group: np.ndarray, confidence: float) -> dict[str, Any]:
    """Ridge regression on the features and their squares. It learns from every second group, and
    its AUC is that on the others."""
    is_real, learns = group >= 0, group % 2 == 1
    scores = (features - features[learns].mean(0)) / (features[learns].std(0) + 1e-9)
    terms = np.column_stack([scores, scores.clip(-4, 4) ** 2 / 2])
    terms -= terms[learns].mean(0)
    known = terms[learns]
    ridge = 0.01 * len(known) * np.eye(known.shape[1])
    rating = terms @ np.linalg.solve(known.T @ known + ridge, known.T @ is_real[learns])
    table = {"": Ratings.of(rating[~learns], is_real[~learns], group=group[~learns])}
    levels = confidence, 1 - 2 * _FALSE_ALARMS
    entry, strict = (compare(table, level)["observers"][""] for level in levels)
    passed = strict["ci"] is not None and strict["ci"][0] <= 0.5
    return {"auc": entry["auc"], "ci": entry["ci"], "passed": passed}
