import os
import signal
import subprocess
import sys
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


def state(folder, name="last.ckpt"):
    path = folder / "checkpoints" / name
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
    stop_when(process, lambda: state(broken, "posterior.ckpt")["steps_done"], signal.SIGKILL)
    stop_when(start("resume", broken), lambda: state(broken)["steps_done"], signal.SIGKILL)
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


@pytest.mark.skipif(not hasattr(os, "killpg"), reason="needs POSIX process groups")
def test_a_signal_to_the_whole_group_saves_a_checkpoint_and_leaves_no_worker(tmp_path):
    (tmp_path / "stopping.py").write_text(
        "import os, time\n"
        "from eroc_lightning.cli.main import main\n"
        "from eroc_lightning.learning.modules import Learner\n"
        "def stop(learner, batch, index):\n"
        "    if index == 6:\n"
        "        os.system('kill -TERM 0')  # from outside: workers obey their parent quietly\n"
        "        time.sleep(0.5)  # a long mini-batch, in which a worker's death would show\n"
        "Learner.on_train_batch_start = stop\n"
        "if __name__ == '__main__':\n"
        "    raise SystemExit(main())\n"
    )
    settings = [*SETTINGS, "training.workers=2", f"hydra.run.dir={tmp_path}/run"]
    line = [sys.executable, tmp_path / "stopping.py", *settings]
    # Its pipes close only when the workers have ended too.
    done = subprocess.run(line, capture_output=True, text=True, start_new_session=True, timeout=200)
    assert done.returncode == 128 + signal.SIGTERM and "Traceback" not in done.stderr
    assert state(tmp_path / "run", "posterior.ckpt")["steps_done"] == 7
