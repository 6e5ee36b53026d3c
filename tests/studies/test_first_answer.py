"""The bound from a first block of images, and a bracket that is closed to a gap."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from helpers import bke
from known_answers import KNOWN, UTILITY

import eroc_lightning as eroc
from eroc_lightning.mcmc import sampler
from eroc_lightning.studies import bracket, pilot, scoring
from eroc_lightning.studies.test_sets import draw_test_set

pytestmark = pytest.mark.usefixtures("short_brackets")

LUMPS = KNOWN["lumps"][0]
QUICK = eroc.Sampler(chains=2, burn_in=9, sweeps=8, retries=0)


@pytest.fixture
def work(monkeypatch):
    """For each image, the blind chains and the paths that were run on it."""
    done, chains, paths = Counter(), sampler.Sampler._schedule, bracket.paths_through

    def of_chains(self, task, data, random):
        done.update(("chains", image.numpy().tobytes()) for image in data)
        return chains(self, task, data, random)

    def of_paths(task, truth, *rest):
        done.update(("paths", image.numpy().tobytes()) for image in truth.data)
        return paths(task, truth, *rest)

    monkeypatch.setattr(sampler.Sampler, "_schedule", of_chains)
    monkeypatch.setattr(bracket, "paths_through", of_paths)
    return done


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(scoring, "FIRST_BLOCK", 10)


def run(lab, count=40, observers=None, **settings):
    study = eroc.Study(
        lab, observers or {"mcmc": eroc.Mcmc}, count, bracket=eroc.Bracket(**settings)
    )
    return study.run(report=False)


@pytest.mark.parametrize("size", [6, 25])
def test_a_first_block_gives_the_bound_and_no_work_is_repeated(size, work, small_blocks, capsys):
    results = run(eroc.Lab(LUMPS(), UTILITY, sampler=QUICK), size=size)
    said = capsys.readouterr().err
    count, said = min(size, 10), " ".join(said.split())
    first = re.search(rf"first {count} \+ {count} images: (The (bound|ideal).*)mcmc: AEROC", said)
    assert "90% interval" in first[1]
    assert ("see the warnings" in first[1]) == ("Warning:" in first[1])
    assert Counter(kind for kind, _ in work) == {"chains": 80, "paths": 2 * size}
    assert set(work.values()) == {1}
    # With no steps a path is its own case's truth, whichever block it came from.
    assert results["bracket"]["history"][0]["upper"] == pytest.approx(1)


def test_blocks_leave_every_answer_with_its_own_case(small_blocks, monkeypatch):
    lab = eroc.Lab(LUMPS(), UTILITY, sampler=QUICK)
    in_blocks = scoring.rate(lab, eroc.Npw, 40)
    limits = run(lab, observers={"npw": eroc.Npw}, size=40, budget=1e-4)["bracket"]["history"][0]
    monkeypatch.setattr(scoring, "FIRST_BLOCK", 100)
    assert in_blocks.rating == pytest.approx(scoring.rate(lab, eroc.Npw, 40).rating)
    whole = run(replace(lab), observers={"npw": eroc.Npw}, size=40, budget=1e-4)
    assert limits == pytest.approx(whole["bracket"]["history"][0])


def test_chains_that_were_kept_for_the_whole_set_are_used(tmp_path, work, small_blocks):
    lab = eroc.Lab(LUMPS(), UTILITY, sampler=QUICK, chain_cache=tmp_path)
    kept = eroc.Mcmc(lab)(draw_test_set(lab.task, 40, lab.seed).images)
    assert np.array_equal(scoring.rate(lab, eroc.Mcmc, 40).rating, kept.rating)
    assert set(work.values()) == {1}


def test_a_pilot_on_other_images_closes_the_gap(work, capsys):
    lab = eroc.Lab(LUMPS(), UTILITY, sampler=QUICK)
    before = run(lab, size=30, budget=4e-4)["bracket"]["gap"]["value"]
    tested = {image for _, image in work}
    work.clear()
    results = run(lab := replace(lab), size=30, budget=4e-4, gap=before / 3)
    found = results["bracket"]
    assert found["gap"]["value"] <= before / 3
    assert "That will take about" in capsys.readouterr().err
    assert not any("bracket.gap" in note for note in results["notes"])
    # The test images were run once, so nothing that was seen on them chose their length.
    assert {count for (_, image), count in work.items() if image in tested} == {1}
    assert len({image for _, image in work} - tested) == 2 * found["pilot"]["size"]
    assert lab.sampler == QUICK


def test_observers_of_the_raw_data_share_the_chains_that_the_pilot_chose(work):
    lab = eroc.Lab(
        LUMPS().variant(process=np.abs), UTILITY, sampler=replace(QUICK, max_seconds=0.01)
    )
    observers = {"mcmc": eroc.Mcmc, "mcmc_raw": eroc.on_raw(eroc.Mcmc)}

    found = run(lab, 20, observers, gap=1e-6)["observers"]
    assert found["mcmc_raw"]["aeroc"] == found["mcmc"]["aeroc"]
    assert set(work.values()) == {1}
    assert lab.raw.sampler == lab.sampler


def test_a_gap_that_time_does_not_allow_ends_with_both_limits():
    lab = eroc.Lab(LUMPS(), UTILITY, sampler=replace(QUICK, max_seconds=0.01))
    results = run(lab, 20, {"npw": eroc.Npw}, gap=1e-6)
    found = results["bracket"]
    assert found["pilot"]["trials"] == 1
    assert found["lower"]["aeroc"] < found["upper"]["aeroc"]
    assert found["pilot"]["blind_length"] == 1
    assert found["history"][-1]["seconds"] >= 4 * found["history"][0]["seconds"]
    (note,) = (note for note in results["notes"] if "over bracket.gap=1e-06" in note)
    assert "raise sampler.max_seconds" in note


def test_a_gap_that_three_trials_cannot_reach_names_the_settings_that_can(monkeypatch):
    monkeypatch.setattr(pilot, "_MOST_TRIALS", 1)
    results = run(eroc.Lab(LUMPS(), UTILITY, sampler=QUICK), 8, budget=1e-4, gap=1e-6)
    assert results["bracket"]["pilot"]["limited_by"] == "trials"
    assert any("larger bracket.budget" in note for note in results["notes"])


def test_two_runs_of_blind_chains_share_the_time():
    lab = eroc.Lab(LUMPS(), UTILITY, sampler=replace(QUICK, max_seconds=10_000))
    settings = eroc.Bracket(budget=1e-4, gap=1)
    once, twice = (pilot.plan(lab, settings, 8, rated).sampler for rated in ([20], [20, 8]))
    assert 9000 < once.max_seconds <= 10_000
    assert 4500 < twice.max_seconds <= 5000
    assert pilot.plan(replace(lab), settings, 8, [20]).sampler == once  # or no cache would serve


@pytest.mark.parametrize(
    ("task", "observer"), [(bke((8, 8)), eroc.Mcmc), (LUMPS(), eroc.Ceiling)], ids=["exact", "none"]
)
def test_no_pilot_runs_where_no_paths_will(task, observer, capsys):
    lab = eroc.Lab(task, eroc.UnitUtility(), sampler=replace(QUICK, kind="plain"))
    results = run(lab, 8, {"one": observer}, gap=0.01)
    assert "pilot" not in results.get("bracket", {})
    assert "other images" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        ({"kind": "plain"}, "sampler.kind=auto"),
        ({"retries": 0}, "sampler.sweeps=32"),
        ({"retries": 1, "budget": 0.01}, "sampler.budget=0.04"),
    ],
)
def test_the_advice_for_the_lower_limit_is_a_setting_that_acts(change, advice, monkeypatch):
    monkeypatch.setattr(bracket, "looseness", lambda _: (0, 1))
    results = run(eroc.Lab(LUMPS(), UTILITY, sampler=replace(QUICK, **change)), 4)
    assert advice in results["bracket"]["advice"][0]


@pytest.mark.parametrize("seconds", [1, 5, 12, 100])
def test_growth_is_cut_to_the_time_that_is_left(seconds):
    whole = pilot._Work(2, 3)
    growth = pilot._within(seconds, pilot._Work(1, 4), whole)
    assert sum(whole.times(growth)) == pytest.approx(min(seconds, 14))
    assert growth.blind == min(1, seconds / 5)


@pytest.mark.parametrize("settings", [{"gap": 0}, {"gap": "narrow"}, {"gap": 0.01, "size": 0}])
def test_a_gap_that_cannot_be_is_refused(settings):
    with pytest.raises(eroc.InputError, match="gap"):
        eroc.Bracket(**settings)
