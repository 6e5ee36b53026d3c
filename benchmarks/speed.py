"""Ratios of time and memory, each from one run. Name parts to run only those."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import eroc_lightning as eroc
from eroc_lightning.seeds import stream


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def command(*arguments: object) -> tuple[float, float]:
    """The seconds and peak gigabytes of one command (Linux)."""
    start, line = (
        time.perf_counter(),
        [sys.executable, "-m", "eroc_lightning", *map(str, arguments)],
    )
    process = subprocess.Popen(line, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{line} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def score(folder: Path) -> None:
    for cases in (10, 250_000):
        rng, path = stream(0), folder / f"{cases}.csv"
        with path.open("w") as file:
            file.write("observer,case,present,rating,utility\n")
            for name in "abcd":
                for i, (t, u) in enumerate(rng.normal(size=(cases, 2)).tolist()):
                    file.write(f"{name},case{i},{i % 2},{t + i % 2},{u}\n")
        print(f"score, {4 * cases:,} rows: %.2f s, %.2f GB" % command("score", path))


def scaling(folder: Path) -> None:
    """The first round of chains alone keeps this part short."""
    settings = [
        "observers=[mcmc]",
        "sampler.retries=0",
    ]
    small, large = (
        command(*settings, f"test_size={size}", f"hydra.run.dir={folder / str(size)}")
        for size in (500, 5000)
    )
    time_ratio, memory_ratio = np.divide(large, small)
    print(
        f"mcmc, 10,000 images against 1000: {time_ratio:.1f} times the time and "
        f"{memory_ratio:.2f} times the memory ({large[1]:.2f} GB)"
    )


def exact(folder: Path) -> None:
    """The bound on 1000 + 1000 MRI images of a power-law background, at two sizes."""

    def study(side: int) -> tuple[float, float]:
        settings = ["background=power_law", "operator=mri", "task.operator.acceleration=4"]
        settings += [f"task.system.shape=[{side},{side}]", "observers=[mcmc]", "utility=hit"]
        settings += [f"task.signal.location=[uniform,{side // 4},{3 * side // 4}]"]
        return command(*settings, f"hydra.run.dir={folder / str(side)}")

    small, large = study(128), study(256)
    print(
        f"exact, 256² pixels: {large[0]:.0f} s and {large[1]:.2f} GB, {large[0] / small[0]:.1f} "
        "times the time of 128²"
    )


def clb(folder: Path) -> None:
    background, system = eroc.ClusteredLumpyBackground(), eroc.System()
    background.sample(16, system, stream(0))
    direct = seconds(lambda: background.sample_direct(100, system, stream(0))) / 100
    fast = seconds(lambda: background.sample(2000, system, stream(0))) / 2000
    print(f"CLB: {1e3 * fast:.2f} ms an image, {direct / fast:.0f} times as fast as the direct sum")


def posterior(folder: Path) -> None:
    """Rating takes the same time however long the network was trained."""
    lab = eroc.load_lab("task=lumpy", "utility=l1", "trainer.max_steps=10")
    warm_up, images = (lab.task.draw(n, n, stream(n), "validation").images for n in (250, 500))
    times = []
    for observer in (eroc.Posterior(lab), eroc.Mcmc(lab)):
        observer(warm_up)
        times.append(seconds(lambda rate=observer: rate(images)) / len(images))
    print(
        f"posterior: {1e3 * times[0]:.2f} ms an image, {times[1] / times[0]:.0f} times as fast as "
        "mcmc"
    )


if __name__ == "__main__":
    # Commands come first: a child's peak memory includes its parent's at the time of the fork.
    for part in (score, scaling, exact, clb, posterior):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
