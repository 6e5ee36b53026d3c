import json
import math

import numpy as np
import pytest
from helpers import image_of, load
from made_up_curves import even

import eroc_lightning as eroc
from eroc_lightning.cli.main import main
from eroc_lightning.thresholds.points import Point, Question, of_study
from eroc_lightning.thresholds.search import Search, conclude, spread

SPOT = ["task=bke", "task.system.shape=[8,8]", "task.system.height=1", "task.system.width=0"]
SPOT += ["task.signal.location=[4,4]", "task.signal.amplitude=30", "utility=one"]
SPOT += ["observers=[analytic]", "threshold.measure=d_prime", "threshold.level=1.5"]
SEARCH = ["-m", "search=threshold", *SPOT]


def norm_of(width):
    return np.linalg.norm(image_of(eroc.GaussianSignal(1, width, (4, 4)), 8))


def searched(d_prime, ends=(0.1, 10), fails=lambda x: False, **more):
    search, points = Search(Question("x", 1.5, "d_prime"), ends, **more), []
    while step := search.next(points):
        x, size = step
        ratings = of_study(even(d_prime(x), size, len(points)))
        points.append(Point({"observer": "a"}, x, ratings, ("it failed.",) * fails(x), size))
    return conclude(points, search.question, search.precision), points


@pytest.mark.parametrize(
    ("d_prime", "exact"), [(lambda x: 5 * x, 0.3), (lambda x: 12 / x, 8), (lambda x: x**3, 1.145)]
)
def test_the_search_reaches_its_precision_with_few_images_far_away(d_prime, exact):
    results, points = searched(d_prime)
    (entry,) = results["thresholds"]
    assert entry["value"] == pytest.approx(exact, rel=0.02)
    assert spread(entry["value"], entry["ci"]) <= 0.05
    far = sum(p.test_size for p in points if abs(math.log(p.at / exact)) > 0.3)
    assert far <= 8 * 62
    assert entry["images"] <= 4000


def test_it_gives_up_cheaply_and_says_when_it_ran_out():
    never, short = searched(lambda x: x / (1 + x))[0], searched(lambda x: x, images=500)[0]
    entry = never["thresholds"][0]
    assert (entry["status"], entry["ci"][0]) == ("not reached", pytest.approx(10))
    assert entry["images"] < 1000
    assert short["thresholds"][0]["images"] <= 500
    assert "short of ±5%" in short["notes"][-1]


def test_whole_settings_get_whole_points():
    results, points = searched(lambda x: 0.43 * x, (1, 64), whole=True)
    assert all(isinstance(point.at, int) for point in points)
    assert results["thresholds"][0]["value"] == pytest.approx(1.5 / 0.43, rel=0.02)


def test_a_failed_scout_is_left_out_and_a_failed_large_point_taints():
    far, near = (
        searched(lambda x: x, fails=fails)[0] for fails in (lambda x: x > 9, lambda x: x < 9)
    )
    assert far["thresholds"][0]["passed"]
    assert "x=10 failed" in far["notes"][-1]
    assert not near["thresholds"][0]["passed"]


def test_from_python_the_noise_threshold_matches_its_closed_form():
    def lab_at(sigma):
        parts = eroc.KnownBackground(), eroc.GaussianNoise(sigma)
        task = eroc.SimulatedTask(eroc.System((8, 8)), eroc.GaussianSignal(3, 1, (4, 4)), *parts)
        return eroc.Lab(task, eroc.UnitUtility())

    (entry,) = eroc.search_threshold(lab_at, eroc.Npw, 1.5, (0.5, 50), "d_prime")["thresholds"]
    assert entry["value"] == pytest.approx(3 * norm_of(1) / 1.5, rel=3 * 0.05 / 1.645)


@pytest.mark.usefixtures("no_report", "blank_figures")
def test_a_crossed_search_resumes_and_gives_contrast_against_detail(tmp_path, monkeypatch, capsys):
    ran, run = [], eroc.Study.run

    def run_but_stop_once(study, *arguments):
        ran.append(study.lab.path.name)
        if len(ran) == 8:
            raise KeyboardInterrupt
        return run(study, *arguments)

    monkeypatch.setattr(eroc.Study, "run", run_but_stop_once)
    settings = ["threshold.along=task.signal.amplitude", "threshold.range=[3,300]"]
    settings += [
        "task.signal.width=0.75,1.5",
        "task.system.pixel_size=0.2",
        "threshold.precision=0.2",
    ]
    assert main([*SEARCH, *settings, f"hydra.sweep.dir={tmp_path}"]) == 130
    assert main(["resume", str(tmp_path)]) == 0
    assert len(ran) == len(set(ran)) + 1
    stored = load(tmp_path / "threshold.json")
    for entry, width in zip(stored["thresholds"], (0.75, 1.5), strict=True):
        assert entry["value"] == pytest.approx(1.5 * 40 / norm_of(width), rel=3 * 0.2 / 1.645)
        assert entry["width_mm"] == pytest.approx(0.2 * width)
    capsys.readouterr()
    question = ["--along", "amplitude", "--measure", "d_prime", "--level", "1.5", "--json"]
    assert main(["threshold", str(tmp_path), *question]) == 0
    assert json.loads(capsys.readouterr().out)["thresholds"] == stored["thresholds"]


@pytest.mark.usefixtures("no_report", "blank_figures")
def test_stacks_at_several_doses_give_a_ratio_in_one_command(tmp_path, monkeypatch):
    monkeypatch.setattr("eroc_lightning.studies.report._run_sections", lambda *_: [])
    monkeypatch.chdir(tmp_path)
    noise = np.random.default_rng(0).normal(size=(2, 300, 8, 8))
    noise[1] *= noise[0].std() / noise[1].std()
    spot = image_of(eroc.GaussianSignal(1, 1, (4, 4)), 8)
    for name, gain in (("old", 1), ("new", 2)):
        for dose in (10, 40):
            absent, present = noise * 5 / math.sqrt(gain * dose)
            np.savez(f"{name}_{dose:03}.npz", absent=absent, present=present + spot)
    settings = ["-m", "task=images", "+recon=old,new", "+dose=010,040", "observers=[npw]"]
    settings += [f"task.{c}=${{recon}}_${{dose}}.npz:{c}" for c in ("absent", "present")]
    settings += ["task.signal.width=1", "threshold.along=dose", "threshold.reference=old"]
    assert main([*settings, "hydra.sweep.dir=out"]) == 0
    (ratio,) = load("out/threshold.json")["ratios"]
    assert (ratio["a"], ratio["b"], ratio["ratio"]) == ("new", "old", pytest.approx(0.5, rel=0.05))
    assert "new needs 0.5" in (tmp_path / "out/report.html").read_text("utf-8")
    assert main(["threshold", "out", "--along", "dose", "--level", "0.9"]) == 0
    assert main(["report", "out"]) == 0
    assert "new reaches AEROC 0.9" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["threshold.along=task.noise.sigma"], "threshold.range is None"),
        (["threshold.along=task.noise.sigm", "threshold.range=[1,9]"], "task.noise.sigma?"),
        (["threshold.along=task.noise.sigma", "threshold.measure=correct"], "threshold.measure is"),
        (["threshold.along=seed", "threshold.range=[1,9]"], "the search sets itself"),
        (["threshold.along=task.noise.sigma", "threshold.reference=fbp"], "neither an observer"),
    ],
)
def test_a_search_that_cannot_work_is_refused_before_any_job(tmp_path, capsys, settings, words):
    assert main([*SEARCH, *settings, f"hydra.sweep.dir={tmp_path}"]) == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "0").exists()
