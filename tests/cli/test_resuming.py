"""Whatever happens to a run, its folder gives the study that was begun, or says what is amiss."""

import json
import multiprocessing
import os
import shutil
import signal
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import load

import eroc_lightning as eroc
from eroc_lightning.cli.compose import CONF
from eroc_lightning.cli.job import stored_run
from eroc_lightning.cli.main import main
from eroc_lightning.studies.folders import held

pytestmark = pytest.mark.usefixtures("short_brackets", "blank_figures")
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="forks, and sends POSIX signals")

TINY = ["preset=smoke", "task.system.shape=[12,12]", "task.signal.location=[uniform,4,8]"]
TINY += ["test_size=6", "threads=1"]
QUICK = [*TINY, "observers=[npw]", "bracket.size=0"]
WHOLE_LIFE = [*TINY, "observers=[mcmc,npw,posterior]", "bracket.size=4", "network.channels=4"]
WHOLE_LIFE += ["trainer.max_steps=6", "trainer.val_check_interval=3", "training.checkpoint_every=2"]
WHOLE_LIFE += ["training.batch_size=2", "training.validation_size=4", "sampler.burn_in=3"]


def forked(function, *arguments):
    process = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    process.start()
    return process


def files(folder):
    """TensorBoard names its files by the time."""
    found = (path for path in folder.rglob("*") if not path.name.startswith("events."))
    return {path.relative_to(folder) for path in found}


@needs_fork
def test_a_run_stopped_at_ten_points_of_its_life_resumes_to_the_same_folder(tmp_path, monkeypatch):
    """Each stop comes as a file is about to take its name, and so leaves a partial one."""
    written, replace, whole = [], os.replace, tmp_path / "whole"
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", lambda a, b: written.append(b.name) or replace(a, b))
        assert main([*WHOLE_LIFE, f"hydra.run.dir={whole}"]) == 0

    def run_until(point, number, folder):
        count = iter(range(len(written)))

        def stop_or_replace(partial, path):
            if next(count) == point:
                os.kill(os.getpid(), number)
            replace(partial, path)

        os.replace = stop_or_replace
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.exit(main([*WHOLE_LIFE, f"hydra.run.dir={folder}"]))

    points = np.linspace(1, len(written) - 1, 10).round().astype(int).tolist()
    assert {"run.json", "posterior.ckpt", "report.html"} <= {written[point] for point in points}
    assert points[-2] > written.index("results.json")
    for point, number in zip(
        points, 4 * [signal.SIGKILL, signal.SIGTERM, signal.SIGINT], strict=False
    ):
        process = forked(run_until, point, number, folder := tmp_path / str(point))
        process.join(200)
        assert process.exitcode in (-number, 128 + number), written[point]
        assert main(["resume", str(folder)]) == 0
        assert files(folder) == files(whole)
        assert (folder / "ratings.csv").read_bytes() == (whole / "ratings.csv").read_bytes()
        assert "unfinished" not in (folder / "report.html").read_text("utf-8")


@pytest.fixture
def stop_once(monkeypatch):
    """The first study stops before it does anything."""
    run = eroc.Study.run

    def stop(*_):
        monkeypatch.setattr(eroc.Study, "run", run)
        raise KeyboardInterrupt

    monkeypatch.setattr(eroc.Study, "run", stop)


MINE = """
defaults: [config, common/noise@task.noise, override task: bke, _self_]
task: {signal: {width: "${oc.decode:${oc.env:MY_WIDTH}}"}}
"""
OWN_FILES = {
    "mine.yaml": MINE,
    "common/noise.yaml": "sigma: 77",
    "observer/own.yaml": "{_target_: eroc_lightning.Npw, internal_noise: 0.25}",
    "utility/wide.yaml": "{_target_: eroc_lightning.L1Utility, epsilon: 31}",
}


@pytest.fixture
def own_settings(tmp_path, monkeypatch):
    """The flags and settings of a user's study. `spoil` then changes all that they came from."""
    for name, text in OWN_FILES.items():
        (tmp_path / "conf" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "conf" / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MY_WIDTH", "1.5")

    def spoil():
        shutil.rmtree(tmp_path / "conf")
        (tmp_path / "elsewhere").mkdir()
        monkeypatch.chdir(tmp_path / "elsewhere")
        monkeypatch.setenv("MY_WIDTH", "3")

    return spoil


def own_values(folder):
    results = load(folder / "results.json")
    task, noise = results["config"]["task"], results["observers"]["own"]["parameters"]
    return task["noise"]["sigma"], task["signal"]["width"], noise["internal_noise"]


def test_a_run_resumes_as_it_was_composed(tmp_path, own_settings, stop_once):
    flags = ["--config-dir", "conf", "-cn", "mine"]
    assert main([*flags, *QUICK, "observers=[own]", "hydra.run.dir=run"]) == 130
    own_settings()
    assert main(["resume", "../run"]) == 0
    assert own_values(tmp_path / "run") == (77, 1.5, 0.25)
    assert "--config-name mine" in load(tmp_path / "run" / "results.json")["command"]


@pytest.mark.parametrize("flag", ["--config-dir", "--config-path"])
def test_a_sweeps_later_jobs_are_composed_as_its_first(tmp_path, own_settings, stop_once, flag):
    settings = [*QUICK, "observers=[own]", "utility=l1,wide", "hydra.sweep.dir=sweep"]
    settings += [f"hydra.searchpath=[file://{CONF}]"] if flag == "--config-path" else []
    assert main([*settings, flag, str(tmp_path / "conf"), "--config-name=mine", "-m"]) == 130
    own_settings()
    assert main(["resume", "../sweep"]) == 0
    assert [own_values(tmp_path / "sweep" / job) for job in "01"] == [(77, 1.5, 0.25)] * 2
    assert stored_run(tmp_path / "sweep" / "1")["config"]["utility"]["epsilon"] == 31
    assert not (tmp_path / "sweep" / "stages").exists()


def test_an_edit_during_a_sweep_changes_none_of_its_jobs(tmp_path, own_settings, monkeypatch):
    run, edited = eroc.Study.run, tmp_path / "conf" / "common" / "noise.yaml"
    monkeypatch.setattr(eroc.Study, "run", lambda *a: edited.write_text("sigma: 5") and run(*a))
    settings = [*QUICK, "observers=[own]", "seed=1,2", "hydra.sweep.dir=sweep"]
    assert main(["-m", "-cd", "conf", "-cn", "mine", *settings]) == 0
    assert own_values(tmp_path / "sweep" / "1")[0] == 77


@pytest.fixture
def finished(tmp_path):
    assert main([*QUICK, "rival=gaussian", "task.rival.width=1", f"hydra.run.dir={tmp_path}"]) == 0
    return tmp_path


def test_a_damaged_file_is_named_with_a_way_out_that_works(finished, capsys):
    whole = {path.name: path.read_bytes() for path in finished.glob("*.*")}
    after_a_row = b"".join(whole["ratings.csv"].splitlines(keepends=True)[:-1])
    damages = [("ratings.csv", after_a_row), ("results.json", b'{"format": 1, "training": {}}')]
    for name in ("samples.npz", "ratings.csv", "results.json"):
        damages += [(name, b""), (name, whole[name][: len(whole[name]) // 2])]
    for name, content in damages:
        (finished / name).write_bytes(content)
        for command in ("report", "resume"):
            capsys.readouterr()
            assert main([command, str(finished)]) == 2
            (line,) = capsys.readouterr().err.splitlines()
            assert f"{name} is " in line
            assert "delete" in line
        (finished / name).write_bytes(whole[name])
    (finished / "ratings.csv").write_bytes(after_a_row)
    (finished / "results.json").unlink()
    assert main(["resume", str(finished)]) == 0
    assert (finished / "ratings.csv").read_bytes() == whole["ratings.csv"]


def test_damaged_stages_are_made_again_and_a_damaged_record_loses_no_work(tmp_path, capsys):
    def stop(*_):
        raise KeyboardInterrupt

    command = [*QUICK, "observers=[npw,npwe]", f"hydra.run.dir={tmp_path}"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(eroc.Study, "_results", stop)
        assert main(command) == 130
    damaged, spared = tmp_path.glob("stages/rated-*")
    for path in (damaged, tmp_path / "run.json", *tmp_path.glob("stages/test-*")):
        os.truncate(path, path.stat().st_size // 2)
    assert main(["resume", str(tmp_path)]) == 2
    assert "run.json is missing or damaged" in capsys.readouterr().err
    assert main(command) == 0
    said = capsys.readouterr().err
    assert f"{damaged.name} is damaged" in said
    assert spared.name not in said


def test_overwriting_leaves_nothing_of_the_run_before_and_all_of_the_users(finished):
    ours = ["logs/multitask/a", "logs/posterior/a", "raw/logs/a", "tensorboard/results/a"]
    for name in (*ours, "logs/notes.txt"):
        (finished / name).parent.mkdir(parents=True, exist_ok=True)
        (finished / name).touch()
    assert (finished / "rival.pdf").exists()
    assert main([*QUICK, "overwrite=true", f"hydra.run.dir={finished}"]) == 0
    assert [name for name in (*ours, "rival.pdf") if (finished / name).exists()] == []
    assert (finished / "logs/notes.txt").exists()


def test_an_overwriting_job_that_is_stopped_at_once_still_overwrites(tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    sweep = ["-m", *QUICK, f"hydra.sweep.dir={tmp_path}"]
    assert main([*sweep, "seed=1"]) == 0
    with monkeypatch.context() as patch:
        patch.setattr("eroc_lightning.cli.job._build", stop)
        assert main([*sweep, "seed=2", "overwrite=true"]) == 130
    assert main(["resume", str(tmp_path)]) == 0
    assert load(tmp_path / "0" / "results.json")["config"]["seed"] == 2


def test_a_job_waits_for_its_folder(tmp_path):
    def second():
        with held(tmp_path, wait=True):
            order.append("second")

    order, waiting = [], threading.Thread(target=second)
    with held(tmp_path):
        waiting.start()
        with held(tmp_path):  # as a study does, within its job
            pass
        waiting.join(0.3)
        order.append("first")
    waiting.join(60)
    assert order == ["first", "second"]
    assert not list(tmp_path.iterdir())


@needs_fork
def test_a_folder_has_one_run_at_a_time_until_that_is_killed(tmp_path, capsys):
    holding = multiprocessing.Event()

    def hold():
        with held(tmp_path):
            holding.set()
            signal.pause()

    other = forked(hold)
    try:
        assert holding.wait(60)
        assert main([*QUICK, "overwrite=true", f"hydra.run.dir={tmp_path}"]) == 2
        assert main(["-m", *QUICK, f"hydra.sweep.dir={tmp_path}"]) == 2
        assert capsys.readouterr().err.count("is in use") == 2
        with pytest.raises(eroc.InputError, match="is in use"):
            eroc.Study(eroc.load_lab(*TINY, folder=tmp_path), {"npw": eroc.Npw}, 4).run()
    finally:
        other.kill()
        other.join()
    with held(tmp_path):
        second = threading.Thread(target=main, args=[["resume", str(tmp_path)]])
        (tmp_path / "sweep.json").write_text(
            json.dumps({"format": 1, "id": "", "arguments": [], "cwd": "."})
        )
        second.start(), second.join()
    assert "is in use" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["test_size=1000000000000"], "test_size is 1000000000000, which needs"),
        (["test_size=1000000"], "test_size is 1000000, which needs 2.3 GB in"),
        (["threads=1000000000"], "threads is 1000000000, which needs"),
        (["training.workers=1000000000"], "training.workers is 1000000000, which needs"),
        (["observers=[posterior]", "training.pool=1000000000000"], "training.pool needs"),
        (["task.noise.sigma=nan"], "task.noise.sigma is nan"),
        (["seed=range(1000000000)", "-m"], "sweeping seed makes over 100,000 jobs"),
    ],
)
def test_an_absurd_size_is_refused_by_name(tmp_path, monkeypatch, capsys, settings, words):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1e9))
    assert main([*QUICK, *settings]) == 2
    assert words in capsys.readouterr().err.splitlines()[-1]
