import numpy as np
import pytest
import torch
from helpers import draw, lumpy, tiny_lab
from small_studies import LINEAR, tiny_study
from small_systems import STAGES, staged

import eroc_lightning as eroc

pytestmark = pytest.mark.usefixtures("short_brackets", "no_report")


@pytest.mark.parametrize("stage", STAGES)
def test_with_no_signal_every_observer_guesses_under_any_stage(stage):
    observers = {"npw": eroc.Npw, "npwe": eroc.Npwe, "posterior": eroc.Posterior, "mcmc": eroc.Mcmc}
    observers |= {
        "cho": lambda lab: eroc.Cho(lab, samples=200),
        "slo": lambda lab: eroc.Slo(lab, 200),
    }
    if stage != "batch":  # the slowest observer, and no other stage treats it differently
        del observers["posterior"]
    lab = tiny_lab(staged(1e-6, STAGES[stage]()), eroc.UnitUtility(), 2)
    results = eroc.Study(lab, observers, 400).run()
    for name, entry in results["observers"].items():
        assert abs(entry["auc"] - 0.5) <= 3.5 * entry["se"] + 1e-9, name
    assert not results["warnings"]


@pytest.mark.parametrize("stage", ["dropout", "own generator", "global generator"])
def test_a_random_stage_follows_the_seed_and_leaves_the_generators_alone(stage):
    before = np.random.get_state()[1].copy(), torch.get_rng_state()
    first, again, other = (next(staged(1, STAGES[stage]()).examples(3, seed)) for seed in (0, 0, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert (before[0] == np.random.get_state()[1]).all()
    assert before[1].equal(torch.get_rng_state())


def test_processing_reaches_the_observers_and_hides_the_likelihood():
    raw = lumpy(location=(16, 12))
    flip = torch.nn.Conv2d(1, 1, 1, bias=False)
    torch.nn.init.constant_(flip.weight, -2.0)
    task = eroc.SimulatedTask(raw.system, raw.signal, raw.background, raw.noise, flip)
    assert torch.equal(draw(task, 2).images, -2 * draw(raw, 2).images)
    before, after = (
        tiny_study(t, eroc.UnitUtility(), LINEAR, 200)["observers"] for t in (raw, task)
    )
    assert [o["aeroc"] for o in before.values()] == pytest.approx(
        [o["aeroc"] for o in after.values()], abs=2e-3
    )
    with pytest.raises(eroc.InputError, match="hybrid needs the likelihood of the raw image"):
        tiny_study(task, eroc.UnitUtility(), {"hybrid": eroc.Hybrid})
