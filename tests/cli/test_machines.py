"""Machines as users have them: SLURM, a GPU or a compiler that fails, the wrong Python."""

import copy
import os
import shutil
import socket
import subprocess
import sys

import pytest
import torch
from helpers import COMMAND, ROOT, SMALL, draw, lumpy, run, tiny_lab
from hypothesis import given
from hypothesis import strategies as st

import eroc_lightning as eroc
from eroc_lightning import devices
from eroc_lightning.learning import fit
from eroc_lightning.learning.optimizers import Muon, orthogonalise

COEFFICIENTS = (3.4445, -4.775, 2.0315)
TRAIN = ["trainer.max_steps=2", "trainer.accelerator=cpu", "test_size=4", "observers=[posterior]"]


@given(rows=st.integers(1, 64), columns=st.integers(1, 200), decades=st.integers(0, 6))
def test_orthogonalising_maps_each_singular_value_by_the_quintic(rows, columns, decades):
    noise = torch.randn(rows, columns, generator=torch.Generator().manual_seed(0)).double()
    u, values, v = torch.linalg.svd(noise, full_matrices=False)
    values = torch.logspace(0, -decades, len(values)).double()
    found = orthogonalise((u * values @ v).float()[None], COEFFICIENTS, 4, 1e-7)[0]
    values = values / values.norm()
    for _ in range(4):
        values = sum(c * values**power for c, power in zip(COEFFICIENTS, (1, 3, 5), strict=True))
    assert (found - u * values @ v).abs().max() < 3e-3  # under one rounding in bfloat16


def test_muon_goes_on_from_the_state_of_torchs_own():
    torch.manual_seed(0)
    theirs = [torch.randn(shape, requires_grad=True) for shape in [(8, 24), (8, 24), (24, 8)]]
    released = torch.optim.Muon(theirs, 0.1, weight_decay=0.03, momentum=0.9, ns_steps=4)
    for _ in range(4):
        start, state = [m.detach().clone() for m in theirs], copy.deepcopy(released.state_dict())
        for matrix in theirs:
            matrix.grad = torch.randn_like(matrix)
        released.step()
    ours = [matrix.clone().requires_grad_() for matrix in start]
    for matrix, other in zip(ours, theirs, strict=True):
        matrix.grad = other.grad
    (resumed := Muon(ours)).load_state_dict(state)
    resumed.step()
    for matrix, other, before in zip(ours, theirs, start, strict=True):
        assert (matrix - other).norm() < 0.05 * (other - before).norm()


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


def test_chains_need_no_compiler(monkeypatch):
    def no_compiler(*arguments, **options):
        raise OSError("the C++ compiler ran out of memory")

    def sampled(compile):
        sampler = eroc.Sampler(burn_in=3, sweeps=4, retries=0, compile=compile)
        return sampler(lumpy(), draw(lumpy(), 1).images, 0, torch.device("cpu")).mass

    monkeypatch.setattr(torch, "compile", no_compiler)
    assert torch.equal(sampled(True), sampled(False))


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
    assert expected.any() and torch.equal(weights(), expected)


@pytest.mark.parametrize(
    ("variables", "trainer"),
    [(allocation(4, rank=0), {"devices": 2}), (allocation(2), {"num_nodes": 2})],
)
def test_processes_that_would_never_start_are_refused(enter, variables, trainer):
    enter(variables)
    with pytest.raises(eroc.InputError, match="srun --nodes=. --ntasks-per-node=."):
        eroc.Training(trainer=trainer)


def test_a_wrong_world_size_stops_training(monkeypatch):
    options = fit._trainer_options
    alone = {"devices": 1, "strategy": "auto"}
    monkeypatch.setattr(fit, "_trainer_options", lambda training: options(training) | alone)
    with pytest.raises(eroc.InputError, match="ask for 2 .* started 1"):
        tiny_lab(lumpy(), eroc.L1Utility(), trainer={"devices": 2}).network("posterior")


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
    line = [*COMMAND, *SMALL, *TRAIN, "trainer.devices=2", f"hydra.run.dir={tmp_path}"]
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
    def make(*arguments, minor=12, **variables):
        env = {"PATH": os.environ["PATH"], "MINOR": str(minor), "REAL": sys.executable, **variables}
        line = ["make", "run", "PYTHON=./python", *arguments]
        done = subprocess.run(line, cwd=tmp_path, env=env, capture_output=True, text=True)
        return done.stdout + done.stderr

    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy2(ROOT / name, tmp_path)
    (tmp_path / "python").write_text(FAKE_PYTHON)
    (tmp_path / "python").chmod(0o755)
    venv, calls = tmp_path / ".venv", tmp_path / "calls"
    assert "is Python 3.14.0" in make(minor=14) and not venv.exists()
    assert "python3-venv" in make(VENV_STATUS="1") and not venv.exists()
    assert "TORCH=cpu" in make() and "TORCH=cpu" not in make()
    assert calls.read_text().count("pip install") == 1 and "--quiet" not in calls.read_text()
    (venv / "bin" / "python").unlink()
    assert "Creating .venv" in make("TORCH=cpu")
    torch_first, project, study = calls.read_text().splitlines()[-3:]
    assert torch_first.endswith("/whl/cpu torch") and "--editable" in project and "lumpy" in study
