"""What a study makes of the bracket, and says of it."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from helpers import bke, draw, load, lumpy
from known_answers import KNOWN, UTILITY, BruteForce

import eroc_lightning as eroc
from eroc_lightning.cli.main import main
from eroc_lightning.mcmc import truth
from eroc_lightning.measurement.processing import smooth
from eroc_lightning.studies.verdict import opening, run_for_terminal

pytestmark = pytest.mark.usefixtures("short_brackets")

LUMPS = KNOWN["lumps"][0]
QUICK = eroc.Sampler(chains=2, burn_in=9, sweeps=8, retries=0)


class Ideal(BruteForce):
    family, draws = "bound", 4000


def study(task, observers, count, utility=UTILITY, lab=None, **bracket):
    lab = eroc.Lab(task, utility, **lab or {})
    return eroc.Study(lab, observers, count, bracket=eroc.Bracket(**bracket)).run()


def test_a_narrow_bracket_leads_the_answer_and_gives_every_shortfall(no_report):
    task, observers = LUMPS().variant(cells={"x": 12}), {"npw": eroc.Npw, "ideal": Ideal}
    results = study(
        task,
        observers | {"ceiling": eroc.Ceiling},
        80,
        eroc.QuadraticUtility(30),
        size=80,
        budget=0.005,
    )
    bracket, entries = results["bracket"], results["observers"]
    lower, upper, gap = bracket["lower"], bracket["upper"], bracket["gap"]
    assert bracket["observer"] == "ideal"
    assert 0 < gap["value"] < 0.01
    assert not bracket["advice"]
    assert upper["aeroc"] - lower["aeroc"] == pytest.approx(gap["value"])
    assert entries["ideal"]["shortfall"] == {"at_most": gap["value"], "se": gap["se"]}
    assert lower["se"] < 0.8 * entries["ideal"]["se"]
    assert "shortfall" not in entries["ceiling"]
    counted = next(d for d in results["differences"] if (d["a"], d["b"]) == ("npw", "ideal"))
    assert abs(entries["npw"]["shortfall"]["at_most"] + counted["difference"]) < 3 * counted["se"]
    # With no steps, the chains are told all that there is.
    assert bracket["history"][0]["lower"] == pytest.approx(entries["ideal"]["aeroc"], abs=1e-6)
    assert bracket["history"][0]["upper"] == pytest.approx(1)
    text = run_for_terminal(results)
    assert "The bound is an AEROC of" in text
    assert "known to within" in text
    assert results["answer"]["kind"] == "bound"
    assert "within this of ideal" in text


def test_a_wide_bracket_calls_nothing_the_bound_and_names_a_budget(no_report):
    results = study(LUMPS(), {"ideal": Ideal, "npw": eroc.Npw}, 40, budget=1e-4)
    text = run_for_terminal(results)
    assert results["bracket"]["gap"]["value"] > 0.02
    assert results["answer"]["kind"] != "bound"
    assert "the bound" not in text.lower()
    assert "bracket.budget=" in text


def test_where_the_bound_is_exact_the_bracket_is_a_point(no_report):
    task, utility = bke((64, 64)), eroc.GaussianUtility(3)
    results = study(task, {"analytic": eroc.Analytic, "npw": eroc.Npw}, 500, utility, size=500)
    bracket = results["bracket"]
    assert bracket["lower"] == bracket["upper"]
    assert bracket["gap"] == {"value": 0, "se": 0}
    assert abs(bracket["upper"]["aeroc"] - 0.5714) < 3 * bracket["upper"]["se"] < 0.03
    assert bracket["observer"] == "analytic"
    assert results["observers"]["analytic"]["shortfall"]["at_most"] < 1e-4
    alone = study(bke((16, 16)), {"npw": eroc.Npw}, 30, utility)
    assert "The bound is an AEROC of" in opening(alone)[1]


def test_a_test_set_has_no_bracket_and_a_note_says_why(tmp_path, no_report):
    cases, path = draw(LUMPS(), 5), tmp_path / "test.npz"
    np.savez(path, images=cases.images, present=cases.present, theta=cases.theta)
    results = eroc.Study(eroc.Lab(LUMPS(), UTILITY), {"npw": eroc.Npw}, test_set=path).run()
    assert "bracket" not in results
    assert "test_set does not hold" in str(results["notes"])


def test_the_bracket_changes_no_rating(tmp_path, no_report):
    for size in (0, 6):
        lab = {"folder": tmp_path / str(size), "sampler": QUICK}
        assert ("bracket" in study(LUMPS(), {"mcmc": eroc.Mcmc}, 8, lab=lab, size=size)) == (
            size > 0
        )
    assert len({(tmp_path / name / "ratings.csv").read_text("utf-8") for name in "06"}) == 1


class Mirrored(eroc.Background):
    """Lumps, drawn in a way of the user's own."""

    lumps = LUMPS().background

    def sample(self, count, system, rng):
        return self.lumps.sample(count, system, rng).flip(2)

    def as_lumps(self, system):
        return self.lumps


@pytest.mark.parametrize(
    "changes",
    [
        {"background": Mirrored()},
        {"operator": eroc.Mri(acceleration=2), "process": eroc.ZeroFilled()},
        {"operator": eroc.Ct(6), "noise": eroc.TransmissionNoise(30, 2e-4)},
        {
            "noise": eroc.CorrelatedNoise(500**2 * (0.3 + torch.ones(6, 8).numpy())),
            "process": partial(smooth, sigma=1),
        },
        {
            "background": KNOWN["clusters"][0]().background,
            "operator": eroc.Mri(acceleration=2),
            "system": eroc.System((6, 8)),
            "signal": KNOWN["clusters"][0]().signal,
            "noise": eroc.GaussianNoise(0.6),
        },
    ],
    ids=["own draws", "MRI", "CT", "correlated", "clusters through MRI"],
)
def test_paths_foretell_the_truth_in_any_system(changes, no_report):
    results = study(replace(LUMPS(), **changes), {"npw": eroc.Npw}, 120, size=100, budget=3e-4)
    bracket, counted = results["bracket"], results["observers"]["npw"]
    assert len(bracket["history"]) > 2
    assert not results["warnings"]
    assert abs(bracket["lower"]["aeroc"] - counted["aeroc"]) < 4 * counted["se"]
    assert counted["aeroc"] < bracket["upper"]["aeroc"] < 0.97


def test_a_likelihood_that_is_not_the_simulators_is_caught(no_report):
    class Biased(eroc.GaussianNoise):
        def apply(self, clean, rng):
            return super().apply(clean, rng) + 60 * (torch.arange(6)[:, None] - 2.5).abs().lt(1) * 9

        def as_gaussian(self):
            return super().as_gaussian()

    task = replace(LUMPS(), noise=Biased(550))
    results = study(task, {"npw": eroc.Npw}, 100, size=100, budget=4e-4)
    assert "bracket fails calibration" in str(results["warnings"])
    assert "start at the truth" not in str(opening(results))


def test_a_truth_with_no_room_stays_where_it_is(monkeypatch, no_report):
    monkeypatch.setattr("eroc_lightning.mcmc.lumps.walk.lump_capacity", lambda _: 2)
    task = lumpy((6, 8), mean_count=30, location=(eroc.Uniform(1, 7), 3), width=1)
    found = study(task, {"npw": eroc.Npw}, 10, budget=1e-3)["bracket"]
    assert found["upper"]["aeroc"] == pytest.approx(1)


def test_paths_serve_another_utility_from_the_cache(tmp_path, monkeypatch, no_report):
    settings = {"lab": {"chain_cache": tmp_path}, "budget": 1e-4}
    first = study(LUMPS(), {"npw": eroc.Npw}, 10, **settings)["bracket"]
    monkeypatch.setattr(truth, "walk_on", None)
    assert study(LUMPS(), {"npw": eroc.Npw}, 10, **settings)["bracket"]["upper"] == first["upper"]
    other = study(LUMPS(), {"npw": eroc.Npw}, 10, eroc.HitUtility(1), **settings)["bracket"]
    assert other["upper"]["aeroc"] != first["upper"]["aeroc"]


def test_clusters_get_blind_chains_and_a_figure_from_the_command_line(tmp_path, capsys):
    settings = ["task=clb", "preset=smoke", "task.system.shape=[12,16]", "observers=[npw]"]
    settings += ["task.signal.location=[8,6]", "task.background.mean_clusters=4", "test_size=8"]
    assert main([*settings, "task.background.spread=3", f"hydra.run.dir={tmp_path}"]) == 0
    assert load(tmp_path / "results.json")["bracket"]["observer"] == "mcmc"
    assert "The bracket" in (tmp_path / "report.html").read_text("utf-8")
    assert (tmp_path / "bracket.pdf").exists()
    assert "start at the truth" in capsys.readouterr().out


@pytest.mark.parametrize("setting", [{"size": 1}, {"size": -3}, {"budget": 0}, {"blind": "no"}])
def test_bad_settings_are_refused(setting):
    with pytest.raises(eroc.InputError, match=next(iter(setting))):
        eroc.Bracket(**setting)
