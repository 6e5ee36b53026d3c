"""The README's first command beside an earlier release, in one run: time and areas.

mkdir old && git archive 0033a4a | tar -x -C old && python benchmarks/main_job.py old
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def measure(code: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        settings = ["task=lumpy", "utility=l1", f"hydra.run.dir={folder}"]
        start = time.perf_counter()
        # `python -m` imports from the working folder first.
        line = [sys.executable, "-m", "eroc_lightning", *settings]
        subprocess.run(line, cwd=code, check=True, stdout=subprocess.DEVNULL)
        seconds = time.perf_counter() - start
        observers = json.loads(Path(folder, "results.json").read_text("utf-8"))["observers"]
    areas = (f"{name} {o['aeroc']:.4f} ({o['seconds']:.0f} s)" for name, o in observers.items())
    print(f"{code}: {seconds:.0f} s;", ", ".join(areas), flush=True)
    return seconds


if __name__ == "__main__":
    ours, theirs = measure(Path(__file__).parents[1]), measure(Path(sys.argv[1]))
    print(f"{ours / theirs:.2f} of the time")
