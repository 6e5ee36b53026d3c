"""`mcmc` on the paper's task beside an earlier release, in one run: time, area, effective samples.

    mkdir old && git archive 0033a4a | tar -x -C old && python benchmarks/against_release.py old

Each side runs in a process of its own, on the same images. Compiling is not timed.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import eroc_lightning as eroc
from eroc_lightning.mcmc.diagnostics import effective_size

IMAGES, SECONDS = 1000, 10


def under_h1(lab: eroc.Lab, images: torch.Tensor) -> Callable[[], torch.Tensor]:
    """A function that sweeps four burnt-in chains on each image, and gives their cells of θ."""
    generator = torch.Generator().manual_seed(0)
    if hasattr(lab.sampler, "walk"):
        from eroc_lightning.mcmc.chains import Random
        from eroc_lightning.mcmc.ladder import Ladder

        ladder = Ladder(
            lab.sampler.walk(lab.task, images, Random(generator, images.device)), len(images), 4
        )
        ladder.anneal(80)
        ladder.log_odds += 100
        return lambda: ladder.sweep().cell
    from eroc_lightning.mcmc.fast import FastChains

    chains = FastChains(lab.task, images, 4, generator, compile=True)
    chains.burn_in(120)
    chains.log_odds += 100
    return lambda: (chains.sweep(), chains.cell)[1]


def measure() -> None:
    lab = eroc.load_lab("task=lumpy", "utility=l1", "sampler.compile=true")
    cases, observer = (
        lab.task.draw(IMAGES, IMAGES, np.random.default_rng(0), "validation"),
        eroc.Mcmc(lab),
    )
    observer(cases.images[:16])
    start = time.perf_counter()
    found = observer(cases.images)
    seconds, worth = time.perf_counter() - start, lab.utility(found.estimate, cases.theta)
    area = eroc.score(found.rating, cases.present, worth)["observers"]["observer"]["aeroc"]
    with torch.inference_mode():
        sweep, cells = under_h1(lab, cases.images[IMAGES:]), []
        for _ in range(5):
            sweep()
        start = time.perf_counter()
        while (spent := time.perf_counter() - start) < SECONDS:
            cells.append(sweep())
    trace = lab.task.grid.centres[torch.stack(cells, 1)].view(IMAGES, 4, -1, 2).permute(0, 3, 1, 2)
    print(seconds, area, effective_size(trace).amin(1).sum().item() / spent)


def main(release: str) -> None:
    figures = []
    for folder in (Path(release), Path(__file__).parents[1]):
        environment = os.environ | {"PYTHONPATH": str(folder.resolve())}
        words = subprocess.check_output([sys.executable, __file__], env=environment).split()
        figures.append(np.array(words[-3:], float))
        print(
            "{}: {:.0f} s, AEROC {:.4f}, {:,.0f} effective samples a second".format(
                folder, *figures[-1]
            )
        )
    ratio = figures[1] / figures[0]
    print(f"{ratio[0]:.2f} of the time, and {ratio[2]:.2f} times the effective samples a second")


if __name__ == "__main__":
    main(sys.argv[1]) if sys.argv[1:] else measure()
