"""A case's place tells nothing, and observers share work but not results."""

import numpy as np
import pytest
import torch
from helpers import draw, load, lumpy, tiny_lab
from small_studies import flat, study

import eroc_lightning as eroc
from eroc_lightning.studies.verdict import run_for_terminal

pytestmark = pytest.mark.usefixtures("short_brackets", "no_report")


class BatchMean(eroc.Observer):
    chunk = 20

    def rate(self, images):
        return eroc.Observation(images.mean().expand(len(images)), torch.zeros(len(images), 2))


class Position(eroc.Observer):
    chunk = 10_000

    def rate(self, images):
        return eroc.Observation(torch.arange(len(images)), torch.zeros(len(images), 2))


def task():
    return lumpy((12, 12), location=eroc.Uniform(4, 8)).variant(background=eroc.KnownBackground())


@pytest.mark.parametrize("given", [False, True])
def test_neither_its_batch_nor_its_place_tells_a_cases_class(tmp_path, given):
    cases, path = draw(task(), 500), tmp_path / "set.npz"
    np.savez(path, images=cases.images, present=cases.present, theta=cases.theta)
    observers = {"batch": BatchMean, "place": Position}
    study = eroc.Study(eroc.Lab(task(), eroc.UnitUtility()), observers, 500, given and path)
    batch, place = study.run()["observers"].values()
    assert abs(place["auc"] - 0.5) < 3 * place["se"]
    assert batch["auc"] < 0.6 + 3 * batch["se"]  # a case is a twentieth of its own batch


@pytest.mark.parametrize("count", [1, 7, 23])
def test_everything_is_put_back_in_the_callers_order(count):
    class Echo(eroc.Observer):
        chunk = 5

        def rate(self, images):
            own = images[:, 0, 0]
            details = {"case": own.numpy(), "chunk": torch.tensor([len(own)])}
            return eroc.Observation(own, images[:, 0, :2], own, own, images, details)

    images = torch.arange(count).float().view(-1, 1, 1).expand(-1, 12, 12)
    wanted = [i for i in (0, 3, 6, 22) if i < count]
    seen = Echo(eroc.Lab(task(), eroc.UnitUtility()))(images.numpy(), wanted[::-1])
    for part in (seen.rating, seen.estimate[:, 1], seen.log_lambda, seen.details["case"]):
        assert part.tolist() == list(range(count))
    assert seen.posterior[:, 0, 0].tolist() == wanted
    assert seen.details["chunk"].sum() == count


def test_observers_of_one_lab_still_share_their_chains():
    sampler = eroc.Sampler(chains=2, burn_in=2, sweeps=4, retries=0)
    lab = tiny_lab(lumpy(), eroc.L1Utility(), 2, sampler=sampler)
    images = draw(lab.task, 3).images
    first, second = (make(lab)(images).details for make in (eroc.Mcmc, eroc.Hybrid))
    assert first["reused_seconds"] == 0 < second["reused_seconds"]


@pytest.mark.usefixtures("short_brackets")
def test_an_observers_ratings_do_not_depend_on_which_others_are_listed():
    def ratings(**observers):
        lab = tiny_lab(lumpy(), eroc.L1Utility(), sampler=eroc.Sampler(burn_in=9, sweeps=8))
        eroc.Study(lab, observers, test_size=8).run()
        return set((lab.path / "ratings.csv").read_text().splitlines())

    observers = {"posterior": eroc.Posterior, "mcmc": eroc.Mcmc, "hybrid": eroc.Hybrid}
    together = ratings(**observers, sub_ideal=eroc.SubIdeal)
    for name in ("posterior", "hybrid"):
        alone = ratings(**{name: observers[name]})
        assert len(alone) == 17
        assert alone <= together


pytestmark = pytest.mark.usefixtures("no_report")


def test_an_observer_that_should_be_best_is_told_when_it_is_not():
    class Blunt(eroc.CenteredSlo):
        def design(self, signals):
            return super().design(signals.roll(3, -1))

    task = flat(eroc.GaussianSignal(0.5, 2, (8, 8)), side=16)
    found = study(task, {"blunt": Blunt, "sound": eroc.CenteredSlo, "npw": eroc.Npw})["observers"]
    assert "beaten by sound, npw" in found["blunt"]["warnings"][0]
    assert not found["sound"]["warnings"]


def test_a_study_with_no_bound_states_its_bracket():
    lab = eroc.Lab(lumpy(), eroc.L1Utility())
    alone = eroc.Study(lab, {"npw": eroc.Npw}, 100).run()["answer"]
    listed = eroc.Study(
        eroc.Lab(lumpy(), eroc.L1Utility()), {"top": eroc.Ceiling, "npw": eroc.Npw}, 100
    )
    assert listed.run()["answer"]["ceiling"]["ci"] == pytest.approx(alone["ceiling"]["ci"])
    assert alone["kind"] == "bracket"
    assert alone["aeroc"] < alone["ceiling"]["aeroc"]
    assert "top (ceiling)" in run_for_terminal(load(listed.lab.path / "results.json"))


def test_a_resumed_study_rates_changed_images_afresh(tmp_path):
    class Interrupting(eroc.Npw):
        def fit(self):
            raise KeyboardInterrupt

    task, path = lumpy(location=(16, 12)), tmp_path / "test.npz"
    cases, lab = draw(task, 20), eroc.Lab(task, eroc.UnitUtility())
    np.savez(path, images=cases.images, present=cases.present)
    with pytest.raises(KeyboardInterrupt):
        eroc.Study(lab, {"npw": eroc.Npw, "stop": Interrupting}, test_set=path).run()
    np.savez(path, images=cases.images - 1e5 * cases.present[:, None, None], present=cases.present)
    assert eroc.Study(lab, {"npw": eroc.Npw}, test_set=path).run()["observers"]["npw"]["auc"] == 0


def test_a_study_states_the_share_that_its_observers_get_in_2afc_trials(tmp_path):
    lab = eroc.Lab(task(), eroc.HitUtility(1), folder=tmp_path)
    entry = eroc.Study(lab, {"mcmc": eroc.Mcmc}, 150).run()["observers"]["mcmc"]
    table = eroc.read_study(tmp_path / "ratings.csv")[0].ratings["mcmc"]
    evidence = table.columns["log_lambda"]
    won = evidence[table.present][:, None] > evidence[~table.present]
    own = entry["2afc"]
    assert own["correct"] == pytest.approx(won.mean())
    assert own["correct"] > entry["aeroc"] + 0.05
    assert own["se"] ** 2 == pytest.approx(sum(won.mean(a).var(ddof=1) / 150 for a in (0, 1)))
    assert own["ci"][0] < own["correct"] < own["ci"][1]
