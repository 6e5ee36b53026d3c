"""Ratings along a setting whose true curve is known."""

import numpy as np
from scipy.special import ndtri

from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.thresholds.points import Point


def even(d_prime, cases=1000, seed=0):
    """Normal quantiles in a random order: the AUC is the true one, with the usual variance."""
    rng, scores = np.random.default_rng(seed), ndtri((np.arange(cases) + 0.5) / cases)
    rating = np.r_[rng.permutation(scores), rng.permutation(scores) + d_prime]
    return Ratings.of(rating, np.arange(2 * cases) >= cases)


def curve(d_prime, settings, name="a", cases=1000, seed=None, **labels):
    """Points with the same cases if there is a `seed`, and otherwise unrelated ones."""
    seeds = [seed if seed is not None else [i, *name.encode()] for i in range(len(settings))]
    return [
        Point({"observer": name} | labels, x, {"": even(d_prime(x), cases, own)})
        for x, own in zip(settings, seeds, strict=True)
    ]


def reader_rows(readers=5, cases=40, doses=(2.5, 5, 10, 20), seed=0):
    """(reader, modality, dose, case, present, rating). `new` needs 0.6 of the dose."""
    rng, present = np.random.default_rng(seed), np.arange(2 * cases) >= cases
    of_case, skill, rows = rng.normal(size=2 * cases), rng.normal(0, 0.15, readers), []
    for modality, gain in (("old", 1), ("new", 1 / 0.6)):
        for dose in doses:
            for reader in range(readers):
                shift = 0.45 * (gain * dose) ** 0.5 + skill[reader]
                rating = 0.8 * of_case + 0.6 * rng.normal(size=2 * cases) + shift * present
                rows += [
                    (f"R{reader}", modality, dose, case, int(present[case]), round(rating[case], 3))
                    for case in range(2 * cases)
                ]
    return rows


def write(path, header, rows, delimiter=","):
    lines = (delimiter.join(map(str, row)) for row in [header.split(","), *rows])
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path
