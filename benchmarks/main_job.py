"""The README's first command beside an earlier release, in one run: time, memory and areas.

    mkdir old && git archive 2bd032a | tar -x -C old && python benchmarks/main_job.py old

Both are limited to AVX2, as most laptops are. Settings after the folder go to both commands.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

AVX2 = {
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ATEN_CPU_CAPABILITY": "avx2",
}


class Measured(NamedTuple):
    """Seconds until the first line that gives the bound, and until the end."""

    first: float
    seconds: float


def measure(code: Path, settings: list[str]) -> Measured:
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, "-m", "eroc_lightning", "task=lumpy", "utility=l1", *settings]
        start, first = time.perf_counter(), None
        job = subprocess.Popen(
            [*line, f"hydra.run.dir={folder}"],
            cwd=code,  # `python -m` imports from the working folder first
            env=os.environ | AVX2,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for text in job.stdout:
            now = time.perf_counter() - start
            first = first or (now if "The bound is" in text else None)
            print(f"{now:5.0f} s  {text.rstrip()}", flush=True)
        _, status, usage = os.wait4(job.pid, 0)
        seconds = time.perf_counter() - start
        assert status == 0
        assert first
        observers = json.loads(Path(folder, "results.json").read_text("utf-8"))["observers"]
    areas = ", ".join(f"{name} {entry['aeroc']:.4f}" for name, entry in observers.items())
    busy = usage.ru_utime + usage.ru_stime
    print(
        f"{code}: {seconds:.0f} s ({busy:.0f} of CPU), {usage.ru_maxrss / 1e6:.2f} GB; {areas}",
        flush=True,
    )
    return Measured(first, seconds)


if __name__ == "__main__":
    ours, theirs = (
        measure(p, sys.argv[2:]) for p in (Path(__file__).parents[1], Path(sys.argv[1]))
    )
    print(f"The bound comes after {ours.first / theirs.first:.3f} of the release's time.")
    print(f"The command ends after {ours.seconds / theirs.seconds:.3f} of its time.")
