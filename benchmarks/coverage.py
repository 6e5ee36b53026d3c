"""How often the 90% intervals of whole runs cover the true AUC, when cases are clustered."""

import math
from collections.abc import Callable
from unittest.mock import patch

import numpy as np
import torch
from scipy.stats import norm

import eroc_lightning as eroc
from eroc_lightning.tasks.base import Task

STUDIES, SIDE = 200, 8
SIGNAL, SYSTEM = eroc.GaussianSignal(0.5, 1.5, (4, 4)), eroc.System((SIDE, SIDE))
IMAGE = SIGNAL.render(SYSTEM, torch.empty(1, 0))[0].numpy()
AUC = norm.cdf(np.linalg.norm(IMAGE) / math.sqrt(2))
"""Of the matched filter. In every design, its response has the variance of unit white noise."""


def slices(rng: np.random.Generator, patients: int, each: int) -> np.ndarray:
    own = 0.8 * rng.normal(size=(patients, 1, SIDE, SIDE))
    return (own + 0.6 * rng.normal(size=(patients, each, SIDE, SIDE))).reshape(-1, SIDE, SIDE)


def finished(rng: np.random.Generator) -> Task:
    """task=images, 10 patients a class with 10 slices each"""
    return eroc.StackTask(slices(rng, 10, 10), slices(rng, 10, 10) + IMAGE, SIGNAL, groups=10)


def inserted(rng: np.random.Generator) -> Task:
    """task=inserted, 10 test patients with 5 slices each"""
    stored = eroc.StoredBackground(0.96 * slices(rng, 33, 5), groups=5)
    return eroc.SimulatedTask(SYSTEM, SIGNAL, stored, eroc.GaussianNoise(0.28))


def cropped(rng: np.random.Generator) -> Task:
    """task=inserted, crops of 10 test images that differ in level"""
    level = 0.8 * np.linalg.norm(IMAGE) / IMAGE.sum() * rng.normal(size=(33, 1, 1))
    stored = eroc.StoredBackground(level + 0.48 * rng.normal(size=(33, 32, 32)))
    return eroc.SimulatedTask(SYSTEM, SIGNAL, stored, eroc.GaussianNoise(0.36))


def covers(design: Callable[[np.random.Generator], Task], seed: int) -> bool:
    lab = eroc.Lab(design(np.random.default_rng(seed)), eroc.UnitUtility(), seed)
    low, high = eroc.Study(lab, {"npw": eroc.Npw}, 200).run()["observers"]["npw"]["ci"]
    return low <= AUC <= high


if __name__ == "__main__":
    with patch("eroc_lightning.studies.study.write_run_report"):  # it would take most of the time
        for design in (finished, inserted, cropped):
            print(f"{design.__doc__}: {np.mean([covers(design, s) for s in range(STUDIES)]):.1%}")
