"""The exact bound in volumes of 32³, against 2-D images with as many pixels. Linux only.

Name a number of cases of each class to change the larger study's, which is 5000.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

SETTINGS = ["background=power_law", "utility=hit", "observers=[mcmc]", "task.signal.width=2"]
# The two grids have about as many cells.
VOLUME = ["task.system.shape=[32,32,32]", "task.signal.location=[uniform,8,24]"]
VOLUME += ["task.signal.amplitude=6"]
PLANE = ["task.system.shape=[128,256]", "task.signal.location=[[uniform,110,146],[uniform,46,82]]"]
PLANE += ["task.signal.amplitude=11.3"]


def study(name: str, settings: list[str], cases: int) -> tuple[float, float, float]:
    """The whole command's CPU seconds, the observer's own seconds, and the peak gigabytes."""
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, "-m", "eroc_lightning", *SETTINGS, *settings, "threads=1"]
        line += [f"test_size={cases}", f"hydra.run.dir={folder}"]
        process = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"{line} failed")
        found = json.loads(Path(folder, "results.json").read_text())["observers"]["mcmc"]
    seconds, gigabytes = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20
    print(
        f"{name}, {cases} + {cases}: {seconds:.1f} s of CPU, {found['seconds']:.1f} s of rating, "
        f"{gigabytes:.2f} GB; cells {found['diagnostics']['cells']}; AEROC {found['aeroc']:.3f}"
    )
    return seconds, found["seconds"], gigabytes


if __name__ == "__main__":
    plane, volume = study("128 × 256", PLANE, 500), study("32³", VOLUME, 500)
    print(f"Volumes take {volume[0] / plane[0]:.2f} times the CPU time of images.")
    more = study("32³", VOLUME, int(sys.argv[1]) if sys.argv[1:] else 5000)
    print(f"The larger study takes {more[2] / volume[2]:.2f} times the memory.")
