"""How many threads a job gets, what its workers are sent, and that they end with the command."""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import SMALL, draw

import eroc_lightning as eroc
from eroc_lightning.cli import processes

SLURM = {"_target_": "hydra_plugins.hydra_submitit_launcher.submitit_launcher.SlurmLauncher"}
JOBLIB = {"_target_": "hydra_plugins.hydra_joblib_launcher.joblib_launcher.JoblibLauncher"}


@pytest.fixture
def host(tmp_path, monkeypatch):
    """A machine of 64 processors, whose control groups lie in a folder of the test's."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(processes, "_CGROUPS", tmp_path)
    monkeypatch.setattr(processes, "_OWN_CGROUP", tmp_path / "own")
    for name in ("EROC_THREADS", "OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path


@pytest.mark.parametrize(
    ("files", "count"),
    [
        ({}, 64),
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu.max": "150000 100000"}, 2),
        ({"cpu.max": "20000000 100000"}, 64),
        ({"own": "0::/a b/c", "a b/cpu.max": "300000 100000", "a b/c/cpu.max": "max 100000"}, 3),
        (
            {
                "own": "4:cpu:/x",
                "cpu/cpu.cfs_quota_us": "400000",
                "cpu/cpu.cfs_period_us": "100000",
            },
            4,
        ),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_threads_follow_a_containers_quota(host, files, count):
    for name, text in files.items():
        (host / name).parent.mkdir(parents=True, exist_ok=True)
        (host / name).write_text(f"{text}\n")
    assert processes.default_threads() == count


@pytest.mark.parametrize(
    ("launcher", "shell", "count"),
    [
        (JOBLIB, {}, 64),
        (JOBLIB, {"OMP_NUM_THREADS": "3"}, 3),
        (None, {"SLURM_CPUS_PER_TASK": "6"}, 6),
        (SLURM | {"cpus_per_task": 4}, {"OMP_NUM_THREADS": "1"}, 4),
        (SLURM | {"cpus_per_task": None}, {"OMP_NUM_THREADS": "1"}, 64),
    ],
)
def test_a_job_has_its_own_processors(host, monkeypatch, launcher, shell, count):
    with processes.environment(shell):
        with monkeypatch.context() as login_node:
            login_node.setattr(os, "sched_getaffinity", lambda _: range(1))
            with processes.as_command():
                inherited = dict(os.environ)
        with processes.environment(inherited | {"OMP_NUM_THREADS": "2"}):  # set by the launcher
            assert processes.default_threads(launcher) == count


@pytest.mark.parametrize(
    "settings",
    [
        "task=clb process=smooth rival=doublet utility=one",
        "background=power_law noise=poisson task.background.mean=9999",
        "operator=mri process=zero_filled",
        "operator=ct process=fbp",
        "task=inserted task.background.images=a.npy",
        "task=images task.absent=a.npy task.present=a.npz task.signal.location=[9,9] utility=one",
    ],
)
def test_a_task_survives_the_way_to_a_spawned_worker(tmp_path, monkeypatch, settings):
    monkeypatch.chdir(tmp_path)
    images = np.random.default_rng(0).normal(size=(40, 24, 24)).astype(np.float32)
    np.save("a.npy", images), np.savez("a.npz", images + 1)
    task = eroc.load_lab(*SMALL, "task.system.shape=[24,24]", *settings.split()).task.aligned
    used = draw(task, 2)
    assert torch.equal(draw(pickle.loads(pickle.dumps(task)), 2).images, used.images)


def test_a_spawned_worker_draws_the_batches_of_an_unaided_training():
    """macOS and Windows start every worker so."""

    def weights(workers):
        settings = ["training.pool=20", "optimizer=adamw", "callbacks=early_stopping"]
        lab = eroc.load_lab(*SMALL, *settings, "trainer.max_steps=3", f"training.workers={workers}")
        return list(lab.network("posterior").parameters())

    usual = multiprocessing.get_start_method(allow_none=True)
    multiprocessing.set_start_method("spawn", force=True)
    try:
        assert all(map(torch.equal, weights(0), weights(1)))
    finally:
        multiprocessing.set_start_method(usual, force=True)


def living(group):
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            state, _, own = stat.read_text().rpartition(")")[2].split()[:3]
            found += [stat.parent.name] if int(own) == group and state != "Z" else []
    return found


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("launcher", ["cluster=local", "hydra/launcher=submitit_local"])
def test_a_killed_sweep_leaves_no_process_busy_or_idle(tmp_path, launcher):
    """Its job never ends, and has no need of torch."""
    (tmp_path / "endless.py").write_text(
        "import pathlib, time\n"
        "from omegaconf import OmegaConf\n"
        "from eroc_lightning.cli.main import main\n"
        "def never():\n"
        "    pathlib.Path('begun').touch(), time.sleep(300)\n"
        "OmegaConf.register_new_resolver('never', never)\n"
        "main()\n"
    )
    line = [sys.executable, "endless.py", "-m", launcher, "seed=${never:}", "hydra.sweep.dir=out"]
    sweep = subprocess.Popen(line, cwd=tmp_path, start_new_session=True)
    try:
        deadline = time.monotonic() + 200
        while not (tmp_path / "begun").exists():
            assert sweep.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.05)
        assert len(living(sweep.pid)) >= 3
        sweep.kill()
        deadline = time.monotonic() + 30
        while living(sweep.pid) and time.monotonic() < deadline:
            time.sleep(0.05)
        assert not living(sweep.pid)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(sweep.pid, signal.SIGKILL)
        sweep.wait()
