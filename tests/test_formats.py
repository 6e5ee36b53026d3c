"""Files stored by earlier releases keep opening. Never regenerate the folders under data/."""

import csv
import shutil

import pytest
from helpers import ROOT, load

from eroc_lightning.cli.main import main

STORED = ROOT / "tests" / "data" / "format_1"


def log_lambdas(folder):
    rows = csv.DictReader((folder / "ratings.csv").read_text().splitlines())
    return [float(row["log_lambda"]) for row in rows]


def test_stored_checkpoints_give_the_stored_ratings(tmp_path):
    settings = load(STORED / "results.json")["command"].replace("'", "").split()[3:]
    checkpoint = f"checkpoint={STORED}/checkpoints/last.ckpt"
    assert main([*settings, checkpoint, f"hydra.run.dir={tmp_path}"]) == 0
    assert not (tmp_path / "tensorboard").exists()
    assert log_lambdas(tmp_path) == pytest.approx(log_lambdas(STORED), abs=1e-3)


def test_stored_results_are_reported_and_newer_ones_refused(tmp_path, capsys):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    assert main(["report", str(tmp_path)]) == 0
    area = load(STORED / "results.json")["observers"]["posterior"]["aeroc"]
    assert f"{area:.4f}" in (tmp_path / "report.html").read_text(encoding="utf-8")
    (tmp_path / "results.json").write_text('{"format": 99, "training": {}}')
    assert main(["report", str(tmp_path)]) == 2
    assert "upgrade eroc_lightning" in capsys.readouterr().err
