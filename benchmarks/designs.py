"""The design search and the learned scan time, against closed forms.

python benchmarks/designs.py [--seeds 40] [--only search|scan]
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from scipy.stats import norm

import eroc_lightning as eroc

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from design_problems import PROBLEMS, d_prime_of_scanned, water_filling  # noqa: E402


def search(seeds: int) -> None:
    """The share of the best d′ that it reaches, and whether its reported area is true."""
    for name, problem in PROBLEMS.items():
        found = [problem.search(seed) for seed in range(seeds)]
        d_prime = np.array([problem.d_prime(*own["best"].values()) for own in found])
        share, true = d_prime / problem.best_d_prime(), norm.cdf(d_prime / 2**0.5)
        error = np.array([own["aeroc"] for own in found]) - true
        covered = sum(own["ci"][0] <= t <= own["ci"][1] for own, t in zip(found, true, strict=True))
        print(
            f"{name}: {share.mean():.4f} of the best d′ (least {share.min():.4f}), in "
            f"{np.mean([len(own['points']) + 2 for own in found]):.0f} jobs. Bias "
            f"{error.mean():+.4f} ± {error.std(ddof=1) / seeds**0.5:.4f}; the 90% interval covered "
            f"{covered} of {seeds}."
        )


def scan() -> None:
    began, lab = time.process_time(), eroc.learn_design(eroc.load_lab("experiment=scan_time"))
    times = np.ones(32), lab.task.operator.times.detach().numpy(), water_filling(32)
    even, learned, best = map(d_prime_of_scanned, times)
    print(
        f"Scan time: d′ {even:.3f} even, {learned:.3f} learned, {best:.3f} at best; "
        f"{(learned - even) / (best - even):.1%} of the way in {time.process_time() - began:.0f} s."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--only", choices=("search", "scan"))
    arguments = parser.parse_args()
    if arguments.only != "scan":
        search(arguments.seeds)
    if arguments.only != "search":
        scan()
