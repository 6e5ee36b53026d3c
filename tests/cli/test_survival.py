import functools
import multiprocessing
import os
import signal
import subprocess
import sys
import time

import pytest
import torch
from helpers import SMALL, run

from eroc_lightning.cli.main import main

pytestmark = pytest.mark.usefixtures("short_brackets")

SETTINGS = [
    *SMALL,
    "observers=[hybrid]",
    "trainer.max_steps=120",
    "trainer.val_check_interval=50",
    "training.keep_best=true",
    "sampler.sweeps=30",
    "report=false",
]
PRELOADED = ["eroc_lightning.cli.build", "eroc_lightning.learning.fit", "torch._dynamo"]


def logged_main(arguments, log, environment):
    os.environ.update(environment)
    os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 2)
    sys.exit(main(arguments))


def stopped(arguments, condition, number, log):
    """The exit code of a command that gets a signal once the condition holds.

    Its process is forked from one that has done nothing but the slow imports.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    process = context.Process(target=logged_main, args=(arguments, log, dict(os.environ)))
    process.start()
    try:
        deadline = time.monotonic() + 200
        while not condition():
            assert process.is_alive()
            assert time.monotonic() < deadline
            time.sleep(0.005)
        os.kill(process.pid, number)
        process.join(200)
        return process.exitcode
    finally:
        process.kill()


def state(folder, name="last.ckpt"):
    path = folder / "checkpoints" / name
    if not path.exists():
        return {"steps_done": 0, "finished": False}
    return loaded(path, path.stat().st_ino, path.stat().st_mtime_ns)


@functools.cache
def loaded(path, *version):
    return torch.load(path, weights_only=True)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_a_run_stopped_in_every_way_ends_as_an_unbroken_one(tmp_path):
    whole, broken, log = tmp_path / "whole", tmp_path / "broken", tmp_path / "log"
    assert main([*SETTINGS, f"hydra.run.dir={whole}"]) == 0

    start, resume = [*SETTINGS, f"hydra.run.dir={broken}"], ["resume", str(broken)]
    stopped(start, lambda: state(broken)["steps_done"], signal.SIGKILL, log)
    for number in (signal.SIGTERM, signal.SIGINT):
        before = state(broken)["steps_done"]
        code = stopped(resume, lambda n=before: state(broken)["steps_done"] > n, number, log)
        assert code == 128 + number
        assert not state(broken)["finished"]
        assert "resume" in log.read_text()
        assert "Traceback" not in log.read_text()
    stopped(resume, lambda: state(broken)["finished"], signal.SIGKILL, log)
    assert not (broken / "results.json").exists()  # killed while sampling

    logs = set(broken.glob("tensorboard/[mp]*/**/*"))  # of the two networks
    run("resume", broken)
    assert logs
    assert set(broken.glob("tensorboard/[mp]*/**/*")) == logs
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
    assert done.returncode == 128 + signal.SIGTERM
    assert "Traceback" not in done.stderr
    assert state(tmp_path / "run")["steps_done"] == 7
