"""Files stored by earlier releases keep opening. Never regenerate the folders under data/."""

import csv
import re
import shutil
from importlib import import_module

import pytest
from helpers import ROOT, load
from hydra.utils import get_object

from eroc_lightning.cli.main import main
from eroc_lightning.moved import MOVED

STORED = ROOT / "tests" / "data" / "format_1"


def column(folder, name):
    rows = csv.DictReader((folder / "ratings.csv").read_text().splitlines())
    return [float(row[name]) for row in rows]


@pytest.mark.parametrize("version", ["format_1", "format_2"])
def test_stored_checkpoints_give_the_stored_ratings(tmp_path, version):
    settings = load(STORED / "results.json")["command"].replace("'", "").split()[3:]
    checkpoint = f"checkpoint={STORED.with_name(version)}/checkpoints/last.ckpt"
    assert main([*settings, checkpoint, f"hydra.run.dir={tmp_path}"]) == 0
    assert not (tmp_path / "tensorboard").exists()
    for name in ("log_lambda", "estimate_x"):
        stored = column(STORED.with_name(version), name)
        assert column(tmp_path, name) == pytest.approx(stored, abs=1e-3)


def test_stored_results_are_reported_and_newer_ones_refused(tmp_path, capsys):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    assert main(["report", str(tmp_path)]) == 0
    area = load(STORED / "results.json")["observers"]["posterior"]["aeroc"]
    assert f"{area:.4f}" in (tmp_path / "report.html").read_text(encoding="utf-8")
    (tmp_path / "results.json").write_text('{"format": 99, "training": {}}')
    assert main(["report", str(tmp_path)]) == 2
    assert "upgrade eroc_lightning" in capsys.readouterr().err


def test_a_run_that_a_release_left_unfinished_resumes_as_it_was_started(tmp_path):
    shutil.copytree(STORED.with_name("format_1_unfinished"), tmp_path, dirs_exist_ok=True)
    before = load(tmp_path / "run.json")["config"]
    assert main(["resume", str(tmp_path)]) == 0
    results, unbroken = load(tmp_path / "results.json"), load(tmp_path / "unbroken.json")
    assert before["sampler"].items() <= results["config"]["sampler"].items()
    history = results["training"]["posterior"]["history"]
    assert history[0] == unbroken[0] and [h["step"] for h in history] == [
        h["step"] for h in unbroken
    ]
    assert history[-1]["detection_loss"] == pytest.approx(unbroken[-1]["detection_loss"], abs=0.01)


def test_the_releases_dotted_paths_keep_importing():
    for stored in (STORED / "results.json", STORED.with_name("format_1_unfinished") / "run.json"):
        for name in re.findall(r'"_target_": "(.*)"', stored.read_text(encoding="utf-8")):
            assert callable(get_object(name))
    for old, homes in MOVED.items():
        module = import_module(f"eroc_lightning.{old}")
        assert not homes or any(callable(value) for value in vars(module).values())


def test_a_posterior_network_of_format_1_serves_beside_a_new_multi_task_one(tmp_path):
    shutil.copy(STORED / "checkpoints" / "posterior.ckpt", tmp_path)
    settings = load(STORED / "results.json")["command"].replace("'", "").split()[3:]
    settings += [f"checkpoint={tmp_path}/posterior.ckpt", "observers=[sub_ideal,posterior]"]
    assert main([*settings, f"hydra.run.dir={tmp_path}/run"]) == 0
    now, then = (load(f / "results.json")["observers"] for f in (tmp_path / "run", STORED))
    assert now["posterior"]["aeroc"] == pytest.approx(then["posterior"]["aeroc"], abs=1e-4)
