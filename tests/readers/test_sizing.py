"""Study size, against Hillis's formulae and by simulation."""

from functools import partial

import numpy as np
import pytest
from reader_studies import roe_metz, simulate, study_of
from scipy import stats

import eroc_lightning as eroc
from eroc_lightning.analysis.comparison import compare
from eroc_lightning.readers.sizing import Pilot, predicted_power


@pytest.mark.parametrize("design", [{"readers": 5, "cases": 80}, {"cases": 120, "blocks": 2}])
def test_size_and_power_are_as_stated(design):
    rng, trials = np.random.default_rng(0), 300
    rate, _ = simulate(partial(roe_metz, rng, **design), trials)
    assert rate == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / trials))
    draw = partial(roe_metz, rng, gain=1.3, **design)
    rate, effect = simulate(draw, trials)
    pilots = [Pilot(draw()) for _ in range(60)]
    predicted = [predicted_power(p, effect, p.readers, p.cases) for p in pilots]
    error = np.sqrt(rate * (1 - rate) / trials + np.var(predicted) / len(pilots))
    assert np.mean(predicted) == pytest.approx(rate, abs=3 * error)


def test_sizing_follows_hillis_and_gives_the_fewest_cases():
    study = study_of(3, readers=5, cases=100, spread=0.056)
    parts = eroc.score_study(study)["variance_components"]
    common = parts["cov2"] - parts["cov3"]
    assert common > 0
    assert parts["modality_reader"] > 0

    def power(r, cases):
        own, scale = parts["error"] - parts["cov1"], 100 / cases
        total = parts["modality_reader"] + scale * (own + (r - 1) * common)
        df = (r - 1) * (total / (parts["modality_reader"] + scale * (own - common))) ** 2
        return stats.ncf.sf(stats.f.isf(0.05, 1, df), 1, df, r * 0.15**2 / 2 / total)

    plan = eroc.size_study(study, 0.15, readers=12)
    assert power(12, plan["cases"] - 1) < 0.8 <= plan["power"]
    assert plan["power"] == pytest.approx(power(12, plan["cases"]))
    hopeless = eroc.size_study(study, 0.05, readers=3)
    assert hopeless["cases"] is None
    assert "readers or more" in hopeless["notes"][-1]


@pytest.mark.parametrize(("effect", "margin", "level"), [(0.02, None, 0.025), (0, 0.02, 0.05)])
def test_fixed_observers_are_sized_by_the_normal_formula(effect, margin, level):
    study = eroc.ReaderStudy(study_of(0, readers=1, cases=200).ratings)
    se = compare(study.ratings)["differences"][0]["se"]
    expected = 200 * (se * (stats.norm.isf(level) + stats.norm.ppf(0.9)) / 0.02) ** 2
    plan = eroc.size_study(study, effect, power=0.9, margin=margin)
    assert plan["cases"] == pytest.approx(expected, abs=1.5)


@pytest.mark.parametrize("name", ["readers", "cases"])
def test_a_study_that_nobody_could_run_is_refused(name):
    with pytest.raises(eroc.InputError, match=f"{name} is over the limit"):
        eroc.size_study(study_of(0), 0.05, **{name: 10**400})
