"""What finite samples do to a Hotelling observer of a known signal, in Gaussian theory."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from eroc_lightning.analysis.areas import area, auc_of, d_prime_of


def exact_d_prime(
    outputs: np.ndarray, present: np.ndarray, confidence: float
) -> dict[str, Any] | None:
    """Wunderlich and Noo's interval for the d′ of a fully trained observer of outputs (N, p).

    With D² the sample Mahalanobis distance between m and n cases and k = mn / (m + n),
    k·D²·(m + n − p − 1) / p(m + n − 2) is noncentral F with noncentrality k·d′². Inverting that
    law gives the interval. `estimate` is the root of the unbiased estimate of d′².
    """
    from scipy.optimize import brentq  # SciPy is slow to import, and `score` has no use for it
    from scipy.special import ncfdtr

    classes = outputs[~present], outputs[present]
    deviations = np.concatenate([part - part.mean(0) for part in classes])
    _, values, vectors = np.linalg.svd(deviations, full_matrices=False)
    resolved = values > 1e-5 * values[0]  # channels may be redundant on small images
    total, p = len(outputs), int(resolved.sum())
    if p == 0 or total < outputs.shape[1] + 4:
        return None
    shift = vectors[resolved] @ (classes[1].mean(0) - classes[0].mean(0)) / values[resolved]
    k, distance = len(classes[0]) * len(classes[1]) / total, (total - 2) * shift @ shift
    statistic = k * distance * (total - p - 1) / (p * (total - 2))
    if k * distance > 1e7:
        return None

    def limit(level: float) -> float:
        def excess(d: float) -> float:
            return float(np.nan_to_num(ncfdtr(p, total - p - 1, k * d**2, statistic))) - level

        return brentq(excess, 0, 4 * math.sqrt(distance) + 10) if excess(0) > 0 else 0.0

    limits = [limit((1 + side * confidence) / 2) for side in (1, -1)]
    estimate = math.sqrt(max(distance * (total - p - 3) / (total - 2) - p / k, 0))
    return {
        "estimate": estimate,
        "ci": limits,
        "auc": auc_of(estimate),
        "auc_ci": [*map(auc_of, limits)],
    }


def training_loss(
    rating: np.ndarray,
    present: np.ndarray,
    channels: int,
    counts: Sequence[float],
    measured_signal: bool,
    d_prime: float | None,
) -> tuple[float, float]:
    """The AUC expected after training on `counts` images, and after unlimited training.

    A sample covariance keeps a share 1 − p / N of d′², and a measured signal a further
    d′² / (d′² + p·Σ 1 / count). Without `d_prime`, it is inferred from the ratings.
    """
    kept = max(1 - (channels - 1) / (sum(counts) - len(counts)), 1e-3)
    noise = (channels - 1) * sum(1 / count for count in counts) * measured_signal
    if d_prime is None:
        auc = min(max(area(rating, present), 0.5), 0.9999)
        seen = d_prime_of(auc) ** 2 / kept
        d_prime = math.sqrt((seen + math.sqrt(seen**2 + 4 * seen * noise)) / 2)
    trained = d_prime**2 * math.sqrt(kept / (d_prime**2 + noise)) if d_prime else 0.0
    return auc_of(trained), auc_of(d_prime)
