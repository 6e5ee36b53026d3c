"""Machines as users have them: SLURM, a GPU that fails, no compiler, the wrong Python."""

import os
import shutil
import socket
import subprocess
import sys

import pytest
import torch
from helpers import COMMAND, ROOT, SMALL, draw, lumpy, run, tiny_lab

import eroc_lightning as eroc
from eroc_lightning import devices

TRAIN = ["trainer.max_steps=2", "trainer.accelerator=cpu", "test_size=4", "observers=[posterior]"]


def test_a_gpu_that_runs_no_kernel_is_not_trusted(monkeypatch, capsys):
    def no_kernel(*arguments, **options):
        raise RuntimeError("CUDA error: no kernel image is available")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "ones", no_kernel)
    devices.kernel_failure.cache_clear()
    try:
        assert eroc.Training().device == eroc.Training().device == torch.device("cpu")
        assert capsys.readouterr().err.count("no kernel image") == 1
        with pytest.raises(eroc.InputError, match="accelerator .* no kernel image"):
            eroc.Training(trainer={"accelerator": "gpu"})
    finally:
        devices.kernel_failure.cache_clear()


def test_nothing_is_compiled_even_on_request(monkeypatch):
    compiled = []
    monkeypatch.setattr(torch, "compile", lambda code, **options: compiled.append(code) or code)
    sampler = eroc.Sampler(burn_in=3, sweeps=4, retries=0, compile=True)
    lab = tiny_lab(lumpy(), eroc.L1Utility(), 2, sampler=sampler)
    assert eroc.Hybrid(lab)(draw(lab.task, 1).images).rating.isfinite().all()
    assert not compiled


def allocation(tasks, rank=None):
    """What SLURM sets in a batch script or, with a rank, in a task that srun started."""
    names = {"JOB_ID": 71, "JOB_NAME": "study", "NODELIST": "127.0.0.1", "NNODES": 1, "NODEID": 0}
    names |= {"NTASKS": tasks, "PROCID": rank or 0, "LOCALID": rank or 0}
    names |= {} if rank is None else {"STEP_ID": 0, "STEP_NUM_TASKS": tasks}
    return {f"SLURM_{name}": str(value) for name, value in names.items()}


@pytest.fixture
def enter(monkeypatch):
    return lambda variables: monkeypatch.setattr(os, "environ", os.environ | variables)


def test_one_device_trains_among_four_reserved_tasks(enter):
    def weights():
        return tiny_lab(lumpy(), eroc.L1Utility(), steps=2).network("posterior").head.linear.weight

    expected = weights()
    enter(allocation(4))
    assert expected.any()
    assert torch.equal(weights(), expected)


@pytest.mark.parametrize(
    ("variables", "trainer"),
    [(allocation(4, rank=0), {"devices": 2}), (allocation(2), {"num_nodes": 2})],
)
def test_processes_that_would_never_start_are_refused(enter, variables, trainer):
    enter(variables)
    with pytest.raises(eroc.InputError, match="srun --nodes=. --ntasks-per-node=."):
        eroc.Training(trainer=trainer)


def test_reproduce_trains_on_two_devices_in_a_batch_script_of_one_task(tmp_path):
    """Two studies do. Training asserts its world size, so their success shows that it was 2."""
    (tmp_path / "two.py").write_text(
        "from eroc_lightning.cli import main, reproduce\n"
        "reproduce._STUDIES = dict.fromkeys(['lumpy_l1', 'lumpy_quadratic200'])\n"
        "raise SystemExit(main.main())\n"
    )
    arguments = ["reproduce", *SMALL, *TRAIN, "trainer.devices=2", "--out", tmp_path / "out"]
    env = os.environ | allocation(1)
    done = run(tmp_path / "two.py", *arguments, command=[sys.executable], env=env)
    assert done.stderr.count("Device: cpu") == done.stderr.count("in 2 processes") == 2
    assert (tmp_path / "out" / "results.md").read_text("utf-8").count("`posterior`") == 2


def test_tasks_that_srun_started_train_together(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        env = os.environ | {"MASTER_PORT": str(free.getsockname()[1])}
    line = [*COMMAND, *SMALL, *TRAIN, "trainer.devices=2", "report=false"]
    line.append(f"hydra.run.dir={tmp_path}")
    tasks = [
        subprocess.Popen(line, env=env | allocation(2, rank), stdout=subprocess.PIPE, text=True)
        for rank in (0, 1)
    ]
    try:
        assert ["Results" in task.communicate(timeout=200)[0] for task in tasks] == [True, False]
        assert [task.returncode for task in tasks] == [0, 0]
    finally:
        for task in tasks:
            task.kill()


# A Python that makes environments of itself, and logs what pip is asked.
FAKE_PYTHON = """#!/bin/sh
case "$*" in
  --version) echo "Python 3.$MINOR.0";;
  -c*) exec "$REAL" -c "import sys; sys.version_info = (3, $MINOR); ${2#import pip; }";;
  "-m venv .venv") mkdir -p .venv/bin; cp "$0" .venv/bin/python; exit "${VENV_STATUS:-0}";;
  "-m pip show"*) exit 1;;
  *) echo "$*" >> calls;;
esac
"""


@pytest.mark.skipif(not shutil.which("make") or sys.platform != "linux", reason="needs GNU make")
def test_make_checks_python_and_keeps_no_broken_environment(tmp_path):
    def make(*arguments, goal="run", minor=12, **variables):
        env = {"PATH": os.environ["PATH"], "MINOR": str(minor), "REAL": sys.executable, **variables}
        line = ["make", goal, "PYTHON=./python", *arguments]
        done = subprocess.run(line, cwd=tmp_path, env=env, capture_output=True, text=True)
        return done.stdout + done.stderr

    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy2(ROOT / name, tmp_path)
    (tmp_path / "python").write_text(FAKE_PYTHON)
    (tmp_path / "python").chmod(0o755)
    venv, calls = tmp_path / ".venv", tmp_path / "calls"
    assert "is Python 3.14.0" in make(minor=14)
    assert not venv.exists()
    assert "python3-venv" in make(VENV_STATUS="1")
    assert not venv.exists()
    assert "TORCH=cpu" in make()
    assert "TORCH=cpu" not in make()
    assert calls.read_text().count("pip install") == 1
    assert "--quiet" not in calls.read_text()
    (venv / "bin" / "python").unlink()
    assert "Creating .venv" in make("TORCH=cpu")
    torch_first, project, study = calls.read_text().splitlines()[-3:]
    assert torch_first.endswith("/whl/cpu torch")
    assert "--editable" in project
    assert "lumpy" in study
    shutil.rmtree(venv)
    make(goal="test")
    calls.unlink()
    make()
    assert "pip" not in calls.read_text()
