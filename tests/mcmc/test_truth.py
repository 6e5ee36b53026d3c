"""The bracket holds at every length, closes on the known answer, and a broken kernel is caught."""

from functools import cache

import numpy as np
import pytest
import torch
from known_answers import KNOWN, UTILITY, guiding

import eroc_lightning as eroc
from eroc_lightning.analysis.bracket import best_possible, scored
from eroc_lightning.mcmc import truth
from eroc_lightning.mcmc.lumps.walk import LumpWalk
from eroc_lightning.mcmc.walk import Target
from eroc_lightning.studies.bracket import Limits
from eroc_lightning.studies.test_sets import draw_test_set

pytestmark = pytest.mark.usefixtures("short_brackets")

SIZE = 300


@cache
def rated(name):
    make, ideal = KNOWN[name]
    lab = eroc.Lab(make(), UTILITY)
    test, observer = draw_test_set(lab.task, SIZE, 0), ideal(lab)
    return lab.task, test, observer, guiding(lab.task, observer(test.images))


def excesses(name, places, monkeypatch, kept=slice(None)):
    """Each limit less the known area of the same images, in standard errors, at each length;
    and the share of the first gap that is left."""
    task, test, observer, ideal = rated(name)
    limits = Limits(eroc.Lab(task, UTILITY), eroc.Bracket(SIZE), test, {"": observer}, {"": ideal})
    monkeypatch.setattr(truth, "_MOST_TUNING", 0 if name == "generator" else 6)
    monkeypatch.setattr(truth, "_TUNING_SHARE", 1)
    paths, chance, present = (
        limits.paths(truth.Effort(places, 1)),
        ideal.log_lambda.sigmoid(),
        test.present[kept],
    )
    m, q = (chance * ideal.expected_utility).numpy()[kept], (1 - chance).numpy()[kept]
    known, found, gaps = best_possible(m, q, present), [], []
    assert (m < 0).mean() > 0.1
    for length in 2 ** np.arange(places.bit_length()):
        q, best, own = limits.along(paths, length)
        upper = best_possible(best[kept], q[kept], present)
        lower = scored(ideal.rating.numpy()[kept], own[""][kept], q[kept], present)
        found.append([(d := limit.less(known)).value / d.se for limit in (upper, lower)])
        gaps.append(upper.less(lower).value)
    return *np.transpose(found), gaps[-1] / gaps[0]


@pytest.mark.parametrize("name", KNOWN)
def test_the_limits_hold_at_every_length_and_close(name, monkeypatch):
    unequal = slice(3 * SIZE // 4, None) if name == "lumps" else slice(None)
    upper, lower, left = excesses(name, 32, monkeypatch, unequal)
    assert (upper > -3.3).all()
    assert (abs(lower) < 3.3).all()
    assert upper[0] > 8
    assert left < 0.25


def too_hot(monkeypatch):
    monkeypatch.setattr(truth, "Target", lambda beta, *rest: Target(beta / 2, *rest))


def at_other_odds(monkeypatch):
    moves = LumpWalk.moves
    monkeypatch.setattr(
        LumpWalk,
        "moves",
        lambda walk, at, stage: moves(walk, Target(at.beta, at.log_odds + 1), stage),
    )


def with_no_weights(monkeypatch):
    monkeypatch.setattr(truth, "_log_weight", lambda task, walk, data, *_: torch.zeros(len(data)))


@pytest.mark.parametrize("fault", [too_hot, at_other_odds, with_no_weights])
def test_a_broken_kernel_fails(fault, monkeypatch):
    fault(monkeypatch)
    upper, lower, _ = excesses("lumps", 32, monkeypatch)
    assert abs(lower[-1]) > 3.3
