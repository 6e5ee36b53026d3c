import csv
import os
import sys
import zipfile

import pytest
from helpers import ROOT, SMALL, load, run

from eroc_lightning.cli.main import main

pytestmark = pytest.mark.usefixtures("short_brackets")

COMMON = ["-m", *SMALL, "observers=[posterior,npw]", "trainer.max_steps=4", "report=false"]
SWEEP, LAST_POINT = ([*COMMON, f"task.noise.sigma={values}"] for values in ("200,260", "260"))


def summary(folder):
    rows = csv.DictReader((folder / "summary.csv").read_text(encoding="utf-8").splitlines())
    return [{key: value for key, value in row.items() if key != "seconds"} for row in rows]


@pytest.fixture(scope="module")
def basic(tmp_path_factory):
    folder = tmp_path_factory.mktemp("basic")
    assert main([*SWEEP, f"hydra.sweep.dir={folder}"]) == 0
    return folder


def test_points_are_paired_through_shared_draws(basic):
    (other,) = (
        row for row in summary(basic) if row["observer"] == "npw" and float(row["below_best"])
    )
    assert 0 < float(other["below_best_se"]) < float(other["se"]) / 2
    assert (basic / "summary.png").exists()
    assert (basic / "report.html").exists()


def test_jobs_side_by_side_give_the_same_numbers(basic, tmp_path):
    run(*SWEEP, "cluster=local", f"hydra.sweep.dir={tmp_path}", cwd=tmp_path)
    assert summary(tmp_path) == summary(basic)


def repeats_the_last_point(folder, basic):
    same = (folder / "0/ratings.csv").read_bytes() == (basic / "1/ratings.csv").read_bytes()
    return same and [row["aeroc"] for row in summary(folder)] == [
        row["aeroc"] for row in summary(basic)[2:]
    ]


def test_a_submitted_job_gives_the_same_numbers(basic, tmp_path):
    run(*LAST_POINT, "hydra/launcher=submitit_local", f"hydra.sweep.dir={tmp_path}", cwd=tmp_path)
    assert repeats_the_last_point(tmp_path, basic)


def test_a_wheel_gives_the_same_numbers_outside_the_checkout(basic, tmp_path):
    run(
        "-m",
        "hatchling",
        "build",
        "-t",
        "wheel",
        "-d",
        tmp_path,
        cwd=ROOT,
        command=[sys.executable],
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    env = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    run(*LAST_POINT, "hydra.sweep.dir=out", cwd=tmp_path, env=env)
    assert (
        str(tmp_path / "site" / "eroc_lightning" / "conf")
        in (tmp_path / "out" / "multirun.yaml").read_text()
    )
    assert repeats_the_last_point(tmp_path / "out", basic)
    assert (tmp_path / "site" / "hydra_plugins" / "eroc_capacity.py").exists()


@pytest.mark.usefixtures("blank_figures")
def test_a_failed_job_loses_no_other_and_a_second_sweep_overwrites_nothing(tmp_path):
    settings = ["-m", *SMALL, "observers=[npw]", f"hydra.sweep.dir={tmp_path}"]
    assert main([*settings, "task.noise.sigma=100,-1,300"]) == 2
    rows = summary(tmp_path)
    assert [row["status"] for row in rows] == ["ok", "failed", "ok"]
    assert "task.noise.sigma is -1" in rows[1]["message"]
    assert main([*settings, "task.noise.sigma=5,6"]) == 2
    assert summary(tmp_path) == rows
    assert main([*settings, "task.noise.sigma=5,6", "overwrite=true"]) == 0
    assert [row["task.noise.sigma"] for row in summary(tmp_path)] == ["5", "6"]


def test_ddp_inside_a_sweep_is_refused_with_what_works(tmp_path, capsys):
    assert main([*SWEEP, "trainer.devices=2", f"hydra.sweep.dir={tmp_path}"]) == 2
    assert "submitit_slurm" in capsys.readouterr().err


def test_the_search_never_tests_and_resumes_without_repeating_trials(tmp_path, monkeypatch):
    from eroc_lightning.learning import fit
    from eroc_lightning.tasks.base import Task

    splits, fitted, cases, real_fit = set(), [], Task.cases, fit.fit

    def fit_but_stop_once(checkpoint, *rest):
        if checkpoint["kind"] == "multitask":
            fitted.append(
                tuple(checkpoint["architecture"][f"{n}_layers"] for n in ("shared", "estimation"))
            )
            if len(fitted) == 2:
                raise KeyboardInterrupt
        return real_fit(checkpoint, *rest)

    monkeypatch.setattr(fit, "fit", fit_but_stop_once)
    monkeypatch.setattr(
        Task, "cases", lambda task, split, *rest: splits.add(split) or cases(task, split, *rest)
    )
    monkeypatch.chdir(tmp_path)
    settings = [
        "-m",
        "search=capacity",
        *SMALL,
        "trainer.max_steps=2",
        "hydra.sweeper.threshold=0.5",
    ]
    assert main([*settings, "hydra.sweep.dir=out"]) == 130
    assert main(["resume", "out"]) == 0
    search = load(tmp_path / "out" / "search.json")
    assert fitted == [(1, 1), (2, 1), (2, 1), (1, 2)]
    assert splits == {"train", "validation"}
    assert (search["shared_layers"], search["estimation_layers"], len(search["trials"])) == (
        1,
        1,
        3,
    )
    assert (tmp_path / "out" / "search.png").exists()


@pytest.mark.usefixtures("blank_figures")
def test_overwriting_touches_only_the_sweeps_own_valid_jobs(tmp_path):
    settings = [*SMALL, "observers=[npw]"]
    sweep = ["-m", *settings, f"hydra.sweep.dir={tmp_path}", "overwrite=true"]
    assert main([*settings, f"hydra.run.dir={tmp_path}/earlier"]) == 0
    assert main([*sweep, "seed=1,2"]) == 0
    kept = {path: path.read_bytes() for path in tmp_path.glob("*/results.json")}
    assert main([*sweep, "seed=-1,-2"]) == 2
    assert [row["status"] for row in summary(tmp_path)] == ["failed", "failed"]
    assert len(kept) == 3
    assert all(path.read_bytes() == content for path, content in kept.items())
