import csv

import numpy as np
import pytest
import torch
from helpers import SMALL, bke, load, tiny_lab

import eroc_lightning as eroc
from eroc_lightning.cli.main import main
from eroc_lightning.mcmc import sampler
from eroc_lightning.studies.provenance import provenance


@pytest.fixture(autouse=True)
def _no_pages_of_jobs(monkeypatch, no_report, blank_figures):
    monkeypatch.setattr("eroc_lightning.studies.report._run_sections", lambda *_: [])


def sweep(folder, *settings):
    assert main(["-m", *settings, "bracket.size=0", f"hydra.sweep.dir={folder}"]) == 0
    return list(csv.DictReader((folder / "summary.csv").read_text("utf-8").splitlines()))


def test_the_trainings_seed_stands_for_the_labs_and_joins_the_protocol(tmp_path):
    def lab(seed, **more):
        return tiny_lab(bke((12, 12)), eroc.L1Utility(), 2, training={"seed": seed}, seed=3, **more)

    labs = lab(None, folder=tmp_path), lab(3), lab(4)
    usual, same, other = (
        torch.cat([weight.flatten() for weight in own.network("posterior").parameters()])
        for own in labs
    )
    assert torch.equal(usual, same)
    assert not torch.equal(usual, other)
    assert provenance(labs[0]) == provenance(labs[1])
    with pytest.raises(eroc.InputError, match=r"other settings: training\.seed"):
        lab(4, folder=tmp_path).network("posterior")


def test_repeats_share_their_chains_and_are_no_rivals(tmp_path, monkeypatch, capsys):
    rounds, real = [], sampler.in_rounds
    monkeypatch.setattr(sampler, "in_rounds", lambda *given: rounds.append(1) or real(*given))
    settings = [*SMALL, "observers=[posterior,mcmc]", "trainer.max_steps=2", "test_size=8"]
    rows = sweep(tmp_path, *settings, "training.seed=0,1")
    assert len(rounds) == 1
    learned, ideal = rows[::2], rows[1::2]
    areas = [float(row["aeroc"]) for row in learned]
    assert float(learned[0]["mean_aeroc"]) == pytest.approx(np.mean(areas))
    assert float(learned[0]["spread"]) == pytest.approx(np.std(areas, ddof=1))
    assert areas[0] != areas[1]
    assert (ideal[0]["spread"], ideal[0]["mean_ci_low"]) == ("0.0", ideal[1]["ci_low"])
    assert not any(row["below_best_p"] for row in rows)
    assert "below best" not in capsys.readouterr().out
    assert not (tmp_path / "stages").exists()


def test_seeds_combine_with_another_setting(tmp_path):
    settings = ["task=bke", "task.system.shape=[16,16]", "task.signal.location=[8,8]"]
    settings += ["observers=[analytic,npw]", "test_size=100", "task.noise.sigma=20,60", "seed=0,1"]
    ideal = sweep(tmp_path, *settings)[::2]
    means = np.reshape([float(row["aeroc"]) for row in ideal], (2, 2)).mean(1)
    assert [float(row["below_best"]) for row in ideal] == pytest.approx(
        np.repeat(means[0] - means, 2)
    )
    # Two independent test sets halve the variance.
    errors = [load(tmp_path / job / "results.json")["observers"]["analytic"]["se"] for job in "01"]
    assert float(ideal[0]["mean_se"]) == pytest.approx(np.hypot(*errors) / 2, rel=0.15)
