import signal
import subprocess
import time

import pytest
import torch
from helpers import COMMAND, SMALL, run

from eroc_lightning.cli.main import main

SETTINGS = [
    *SMALL,
    "observers=[hybrid]",
    "trainer.max_steps=120",
    "trainer.val_check_interval=50",
    "training.keep_best=true",
    "sampler.sweeps=30",
]


def stop_when(process, condition, number):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.005)
    process.send_signal(number)
    return process.communicate()[1]


def start(*arguments):
    return subprocess.Popen([*COMMAND, *map(str, arguments)], stderr=subprocess.PIPE, text=True)


def state(folder):
    path = folder / "checkpoints" / "last.ckpt"
    return (
        torch.load(path, weights_only=True)
        if path.exists()
        else {"steps_done": 0, "finished": False}
    )


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_a_run_stopped_in_every_way_ends_as_an_unbroken_one(tmp_path):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    assert main([*SETTINGS, f"hydra.run.dir={whole}"]) == 0

    process = start(*SETTINGS, f"hydra.run.dir={broken}")
    stop_when(process, lambda: state(broken)["steps_done"], signal.SIGKILL)
    for number in (signal.SIGTERM, signal.SIGINT):
        before, process = state(broken)["steps_done"], start("resume", broken)
        message = stop_when(process, lambda n=before: state(broken)["steps_done"] > n, number)
        assert process.returncode == 128 + number and not state(broken)["finished"]
        assert "resume" in message and "Traceback" not in message
    stop_when(start("resume", broken), lambda: state(broken)["finished"], signal.SIGKILL)
    assert not (broken / "results.json").exists()  # killed while sampling

    logs = set((broken / "tensorboard").rglob("*"))
    run("resume", broken)
    assert set((broken / "tensorboard").rglob("*")) == logs
    for name, weights in state(whole)["state_dict"].items():
        assert torch.equal(weights, state(broken)["state_dict"][name])
    assert (whole / "ratings.csv").read_bytes() == (broken / "ratings.csv").read_bytes()
