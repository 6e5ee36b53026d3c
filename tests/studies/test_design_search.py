import math
import pickle

import numpy as np
import pytest
from design_problems import PROBLEMS
from helpers import image_of, load
from omegaconf import OmegaConf
from scipy.stats import norm

import eroc_lightning as eroc
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.cli.job import JobResults
from eroc_lightning.cli.main import main
from eroc_lightning.errors import is_kind
from eroc_lightning.studies.design_search import DesignSearch, Trial, half
from eroc_lightning.studies.designs import sentences
from eroc_lightning.thresholds.search import Range

pytestmark = pytest.mark.usefixtures("short_brackets")

SPOT = ["task=bke", "task.system.shape=[8,8]", "task.system.height=1", "task.system.width=0"]
SPOT += ["task.signal.location=[4,4]", "task.signal.amplitude=30", "utility=one"]
SPOT += ["observers=[npw,analytic]", "test_size=200", "bracket.size=0"]
SEARCH = ["-m", "search=design", *SPOT]


def searched(d_prime, ranges, seed=0, own_noise=0.05):
    """Ratings whose noise all designs share, but for `own_noise`. A d′ of None fails."""
    asked = []

    def trial(design, size, fresh):
        asked.append((design, size, fresh))
        if (found := d_prime(*design.values())) is None:
            return Trial(None, ["it broke."])
        shared = np.random.default_rng([seed, fresh]).normal(size=2 * size)
        own = np.random.default_rng([seed, len(asked), 2]).normal(size=2 * size)
        present = np.arange(2 * size) >= size
        noise = shared * math.sqrt(1 - own_noise**2) + own * own_noise
        return Trial(Ratings.of(noise + found * present, present))

    start = {name: own.ends[0] for name, own in ranges.items()}
    search = DesignSearch(ranges, start, lambda ds, *more: [trial(d, *more) for d in ds], 200)
    return search.run(400, 0.9) | {"observer": "a", "notes": []}, asked


def test_it_reaches_the_closed_form_and_reports_the_true_area():
    problem = PROBLEMS["blur"]
    found = problem.search(0)
    d_prime = problem.d_prime(*found["best"].values())
    assert d_prime > 0.99 * problem.best_d_prime()
    assert found["aeroc"] == pytest.approx(norm.cdf(d_prime / 2**0.5), abs=3 * found["se"])
    assert found["gain"]["ci"][0] > 0
    assert found["edge"] == []


def test_three_settings_one_of_them_whole():
    def d_prime(x, y, n):
        assert isinstance(n, int)
        return 2 * math.exp(-(math.log(x / 3) ** 2 + (y + 0.5) ** 2 + math.log(n / 4) ** 2) / 2)

    ranges = {"x": Range((0.5, 8)), "y": Range((-2, 1)), "n": Range((1, 9), whole=True)}
    found, asked = searched(d_prime, ranges)
    assert d_prime(*found["best"].values()) > 0.97 * 2
    poor = [size for design, size, fresh in asked if d_prime(*design.values()) < 0.5 and not fresh]
    assert set(poor) == {50}
    assert all(d_prime(*tie.values()) > 1.5 for tie in found["ties"])


def test_the_winners_luck_is_not_in_its_reported_area():
    """All designs are equal, so the best of them is best by luck alone."""
    found = [searched(lambda x: 1, {"x": Range((1, 9))}, seed, 1)[0] for seed in range(10)]
    fresh = np.array([own["aeroc"] for own in found]) - norm.cdf(2**-0.5)
    lucky = [max(p["aeroc"] for p in own["points"] if p["images"] == 200) for own in found]
    error = found[0]["se"] / math.sqrt(len(found))
    assert abs(fresh.mean()) < 3 * error
    assert np.mean(lucky) - norm.cdf(2**-0.5) > 3 * error
    tied = [p["tied"] for own in found for p in own["points"]]
    assert np.mean(tied) > 0.9


def test_it_passes_failures_and_tells_the_edge():
    found, _ = searched(lambda x: None if x < 2 else x / 5, {"x": Range((1, 9))})
    assert found["best"]["x"] > 8.5
    assert (found["edge"], found["gain"]) == (["x"], None)
    assert "x is at the edge of its range" in sentences(found)[-1]
    assert "it broke." in found["warnings"][-1]
    with pytest.raises(eroc.InputError, match="every design failed: it broke"):
        searched(lambda x: None, {"x": Range((1, 9))})


def test_designs_that_failed_are_not_called_worse():
    design = {"ranges": {}, "best": {"a": 1}, "gain": None, "ties": [], "notes": []}
    design |= {"present": 9, "observer": "npw", "aeroc": 0.5, "ci": [0, 1], "confidence": 0.9}
    points = [{"settings": {"a": 1}, "tied": True}, {"settings": {"a": 2}, "failure": "memory"}]
    said = " ".join(sentences(design | {"points": points}))
    assert "worse" not in said
    assert "failed, which number 1" in said


def test_halves_share_no_patient_and_each_has_both_classes():
    group = np.arange(40) // 5
    ratings = Ratings.of(np.arange(40), group % 2, group=group)
    first, second = half(ratings, False), half(ratings, True)
    assert not set(first.group) & set(second.group)
    assert [(len(own.case), own.present.sum()) for own in (first, second)] == [(20, 10)] * 2


@pytest.mark.usefixtures("no_report", "blank_figures")
def test_a_search_resumes_and_its_answer_is_a_plain_runs(tmp_path, monkeypatch):
    ran, run = [], eroc.Study.run

    def run_but_stop_once(study, *arguments):
        ran.append((study.lab.path.name, study.lab.seed, list(study.observers)))
        if len(ran) == 5:
            raise KeyboardInterrupt
        return run(study, *arguments)

    monkeypatch.setattr(eroc.Study, "run", run_but_stop_once)
    settings = ["+design.over={task.noise.sigma:[30,90]}", "design.points=1", "overwrite=true"]
    assert main([*SEARCH, *settings, f"hydra.sweep.dir={tmp_path}"]) == 130
    assert main(["resume", str(tmp_path)]) == 0
    assert len(ran) == len({name for name, *_ in ran}) + 1
    assert [seed for _, seed, _ in ran] == [1000] * (len(ran) - 2) + [0, 0]
    assert all(observers == ["analytic"] for *_, observers in ran)
    found = load(tmp_path / "design.json")
    assert found["best"]["task.noise.sigma"] < 34
    assert found["start"]["settings"] == {"task.noise.sigma": 40}
    lab = eroc.load_lab(*SPOT, f"task.noise.sigma={found['best']['task.noise.sigma']}")
    assert run(eroc.Study(lab, {"a": eroc.Analytic}, 200))["answer"]["aeroc"] == found["aeroc"]
    (tmp_path / "report.html").unlink()
    assert main(["report", str(tmp_path)]) == 0
    assert "The best design found is" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.usefixtures("no_report", "blank_figures")
def test_finished_images_are_halved_and_a_count_is_found_to_be_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    absent, present = np.random.default_rng(0).normal(size=(2, 60, 8, 8))
    np.savez("a.npz", a=absent, p=present + image_of(eroc.GaussianSignal(1, 1, (4, 4)), 8))
    settings = ["-m", "search=design", "task=images", "task.absent=a.npz:a", "task.present=a.npz:p"]
    settings += ["task.signal.width=1", "objective=cho", "observers=[npw]", "test_size=16"]
    assert main([*settings, "design.over={observer.cho.count:[1,2]}", "hydra.sweep.dir=out"]) == 0
    found = load("out/design.json")
    assert (found["observer"], found["present"]) == ("cho", 30)
    assert [point["images"] for point in found["points"]] == [30, 30]
    assert {point["settings"]["observer.cho.count"] for point in found["points"]} == {1, 2}


def test_a_users_operator_that_fails_on_a_fraction_shows_that_as_the_cause():
    class Thinned:
        def A(self, images):  # noqa: N802
            return images[..., ::1.5]

        A_adjoint = A

    parts = eroc.GaussianSignal(1, 1, (4, 4)), eroc.KnownBackground(), eroc.GaussianNoise(1)
    with pytest.raises(eroc.InputError) as refusal:
        eroc.SimulatedTask(eroc.System((8, 8)), *parts, operator=Thinned())
    assert is_kind(refusal.value, TypeError)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ([*SEARCH, "+design.over={task.noise.sigm:[1,9]}"], "task.noise.sigma?"),
        ([*SEARCH, "+design.over={task.noise.sigma:[9,1]}"], "give [low,high]"),
        ([*SEARCH, "+design.over={task.noise.sigma:[1,9]}", "seed=1,2"], "cannot sweep seed"),
        (["-m", *SPOT, "+design.over={task.noise.sigma:[1,9]}"], "add search=design"),
        (SEARCH[1:], "add -m"),
    ],
)
def test_a_search_that_cannot_work_is_refused_before_any_job(tmp_path, capsys, settings, words):
    assert main([*settings, f"hydra.sweep.dir={tmp_path}"]) == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "0").exists()


def test_a_jobs_value_is_its_objectives_area_even_after_pickling():
    entries = {"npw": {"aeroc": 0.6}, "mcmc": {"aeroc": 0.8, "family": "bound"}}
    results = JobResults(observers=entries)
    assert float(results) == 0.8
    assert float(JobResults(observers={"npw": entries["npw"], "cho": {"aeroc": 0.7}})) == 0.6
    results.objective = "npw"
    again = pickle.loads(pickle.dumps(results))
    assert (float(again), again) == (0.6, {"observers": entries})


@pytest.mark.usefixtures("no_report", "blank_figures")
def test_optuna_goes_on_past_failed_jobs_and_resumes(tmp_path, monkeypatch):
    pytest.importorskip("optuna")
    monkeypatch.setattr("eroc_lightning.studies.report._run_sections", lambda *_: [])
    settings = ["hydra/sweeper=optuna", "hydra.sweeper.direction=maximize", "objective=npw"]
    settings += ["hydra.sweeper.n_trials=3", "task.noise.sigma=interval(-90,60)"]
    for command in (["-m", *SPOT, *settings, f"hydra.sweep.dir={tmp_path}"], ["resume", tmp_path]):
        assert main(list(map(str, command))) == 2  # as for any sweep in which a job failed
        done = [load(path) for path in tmp_path.glob("*/results.json")]
        assert 0 < len(done) == 3 - len(list(tmp_path.glob("*/error.txt"))) < 3
        best = OmegaConf.load(tmp_path / "optimization_results.yaml").best_value
        assert best == max(results["observers"]["npw"]["aeroc"] for results in done)
