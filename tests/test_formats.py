"""Files stored by earlier releases keep opening. Never regenerate the folders under data/."""

import csv
import json
import re
import shutil

import pytest
from helpers import ROOT, load
from hydra.utils import get_object

import eroc_lightning as eroc
from eroc_lightning.cli.main import main

pytestmark = pytest.mark.usefixtures("short_brackets")

STORED = ROOT / "tests" / "data" / "format_1"


def column(folder, name, file="ratings.csv"):
    rows = csv.DictReader((folder / file).read_text().splitlines())
    return [float(row[name]) for row in rows]


@pytest.mark.parametrize("version", ["format_1", "format_2"])
@pytest.mark.usefixtures("blank_figures")
def test_stored_checkpoints_give_the_stored_ratings(tmp_path, version):
    settings = load(STORED / "results.json")["command"].replace("'", "").split()[3:]
    checkpoint = f"checkpoint={STORED.with_name(version)}/checkpoints/last.ckpt"
    assert main([*settings, checkpoint, f"hydra.run.dir={tmp_path}"]) == 0
    assert not (tmp_path / "tensorboard" / "multitask").exists()
    for name in ("log_lambda", "estimate_x"):
        stored = column(STORED.with_name(version), name)
        assert column(tmp_path, name) == pytest.approx(stored, abs=1e-3)


@pytest.mark.parametrize(
    ("run", "figure"),
    [("format_1", "eroc"), ("format_2_run", "samples"), ("format_3_run", "bracket")],
)
def test_stored_results_are_reported_and_newer_ones_refused(tmp_path, capsys, run, figure):
    shutil.copytree(STORED.with_name(run), tmp_path, dirs_exist_ok=True)
    assert main(["report", str(tmp_path)]) == 0
    assert (tmp_path / f"{figure}.pdf").exists()
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for entry in load(tmp_path / "results.json")["observers"].values():
        assert f"{entry['aeroc']:.4f}" in page
    (tmp_path / "results.json").write_text('{"format": 99, "training": {}}')
    assert main(["report", str(tmp_path)]) == 2
    assert "upgrade eroc_lightning" in capsys.readouterr().err


@pytest.mark.usefixtures("blank_figures")
def test_a_run_that_the_first_release_left_unfinished_resumes_as_it_was_started(tmp_path):
    shutil.copytree(STORED.with_name("format_1_unfinished"), tmp_path, dirs_exist_ok=True)
    before = load(tmp_path / "run.json")["config"]
    assert main(["resume", str(tmp_path)]) == 0
    results, unbroken = load(tmp_path / "results.json"), load(tmp_path / "unbroken.json")
    assert before["sampler"].items() <= results["config"]["sampler"].items()
    history = results["training"]["posterior"]["history"]
    assert history[0] == unbroken[0]
    assert [h["step"] for h in history] == [h["step"] for h in unbroken]
    assert history[-1]["detection_loss"] == pytest.approx(unbroken[-1]["detection_loss"], abs=0.01)


@pytest.mark.usefixtures("blank_figures")
def test_a_run_that_the_second_release_left_unfinished_ends_as_its_unbroken_one(tmp_path):
    """It was stopped at step 6 of its second network's 12."""
    shutil.copytree(STORED.with_name("format_2_unfinished"), tmp_path, dirs_exist_ok=True)
    assert main(["resume", str(tmp_path)]) == 0
    unbroken = STORED.with_name("format_2_run")
    assert column(tmp_path, "rating") == pytest.approx(column(unbroken, "rating"), abs=1e-3)
    now, then = (load(run / "results.json")["training"] for run in (tmp_path, unbroken))
    assert now["posterior"]["history"] == then["posterior"]["history"]
    assert now["multitask"]["history"][:2] == then["multitask"]["history"][:2]
    assert now["multitask"]["steps_done"] == 12


@pytest.mark.usefixtures("blank_figures")
def test_a_run_that_the_third_release_left_unfinished_ends_as_its_unbroken_one(tmp_path):
    """It was stopped at step 6 of 12, after its chains and its bracket."""
    shutil.copytree(STORED.with_name("format_3_unfinished"), tmp_path, dirs_exist_ok=True)
    assert main(["resume", str(tmp_path)]) == 0
    unbroken = STORED.with_name("format_3_run")
    assert column(tmp_path, "rating") == pytest.approx(column(unbroken, "rating"), abs=1e-3)
    now, then = (load(run / "results.json") for run in (tmp_path, unbroken))
    for kind in ("multitask", "posterior"):
        ours, theirs = (run["training"][kind]["history"] for run in (now, then))
        assert ours[:2] == theirs[:2]
        assert ours[2:] == [pytest.approx(entry, abs=1e-4) for entry in theirs[2:]]
    assert now["bracket"]["upper"]["aeroc"] == pytest.approx(then["bracket"]["upper"]["aeroc"])


@pytest.mark.usefixtures("blank_figures")
def test_the_papers_network_that_the_third_release_left_unfinished_ends_alike(tmp_path):
    shutil.copytree(STORED.with_name("format_3_paper_unfinished"), tmp_path, dirs_exist_ok=True)
    assert main(["resume", str(tmp_path)]) == 0
    unbroken = column(tmp_path, "rating", "unbroken.csv")
    assert column(tmp_path, "rating") == pytest.approx(unbroken, abs=1e-3)


@pytest.mark.usefixtures("no_report")
def test_checkpoints_of_format_3_give_the_stored_ratings(tmp_path):
    run = STORED.with_name("format_3_run")
    settings = [*load(run / "run.json")["arguments"], f"checkpoint={run}/checkpoints/last.ckpt"]
    assert main([*settings, "bracket.size=0", f"hydra.run.dir={tmp_path}"]) == 0
    for name in ("log_lambda", "estimate_x"):
        assert column(tmp_path, name) == pytest.approx(column(run, name), abs=1e-3)


def test_the_targets_in_stored_settings_resolve():
    text = "".join(path.read_text("utf-8") for path in STORED.parent.glob("format_*/*.json"))
    targets = set(re.findall(r'"_target_": "(.*)"', text))
    assert len(targets) > 15
    assert all(callable(get_object(name)) for name in targets)


@pytest.mark.usefixtures("blank_figures")
def test_a_posterior_network_of_format_1_serves_beside_a_new_multi_task_one(tmp_path):
    shutil.copy(STORED / "checkpoints" / "posterior.ckpt", tmp_path)
    settings = load(STORED / "results.json")["command"].replace("'", "").split()[3:]
    settings += [f"checkpoint={tmp_path}/posterior.ckpt", "observers=[sub_ideal,posterior]"]
    assert main([*settings, f"hydra.run.dir={tmp_path}/run"]) == 0
    now, then = (load(f / "results.json")["observers"] for f in (tmp_path / "run", STORED))
    assert now["posterior"]["aeroc"] == pytest.approx(then["posterior"]["aeroc"], abs=1e-4)


def test_a_lab_on_an_earlier_releases_folder_keeps_that_releases_training(tmp_path):
    def training(folder):
        lab = eroc.load_lab("task=lumpy", folder=folder)
        return lab.training.steps, lab.training.learning_rate, lab.architecture.shared_layers

    shutil.copytree(STORED.with_name("format_2_unfinished"), tmp_path / "old")
    assert training(tmp_path / "old") == (3000, 0.01, 8) != training(tmp_path / "new")


@pytest.mark.usefixtures("no_report", "blank_figures")
def test_the_jobs_that_an_earlier_releases_sweep_never_began_get_that_releases_training(tmp_path):
    def trainings():
        jobs = sorted(tmp_path.glob("*/run.json"))
        return [load(job)["config"]["trainer"]["max_steps"] for job in jobs]

    settings = ["task=lumpy", "observers=[npw]", "test_size=4", "bracket.size=0", "seed=1,2"]
    assert main(["-m", *settings, f"hydra.sweep.dir={tmp_path}"]) == 0
    assert max(trainings()) < 3000
    for path in (tmp_path / "sweep.json", tmp_path / "0" / "run.json"):
        path.write_text(json.dumps({k: v for k, v in load(path).items() if k != "defaults"}))
    shutil.rmtree(tmp_path / "1")
    assert main(["resume", str(tmp_path)]) == 0
    assert trainings()[1] == 3000
