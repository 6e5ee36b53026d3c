"""The bracket, and the convergence and time of `mcmc`, on a suite of tasks or on random ones."""

import argparse
import os
from typing import Any

from tasks import SUITE, lumpy, random_settings

import eroc_lightning as eroc
from eroc_lightning.seeds import stream
from eroc_lightning.studies.verdict import is_sound

RIVALS = {"cho": eroc.Cho, "slo_centered": eroc.CenteredSlo}


def spent() -> float:
    """CPU seconds, with those of the workers."""
    return sum(os.times()[:4])


def judge(name: str, settings: dict[str, Any], options: argparse.Namespace) -> None:
    utility, images, began = eroc.L1Utility(20, parameters=["x", "y"]), 2 * options.size, spent()
    limit = options.seconds and options.seconds * images
    sampler = eroc.Sampler(budget=options.blind, max_seconds=limit)
    lab = eroc.Lab(lumpy(**settings), utility, options.seed, sampler=sampler)
    observers = {"mcmc": eroc.Mcmc, **(RIVALS if options.rivals else {})}
    bracket = eroc.Bracket(options.size, options.budget, gap=options.gap)
    results = eroc.Study(lab, observers, options.size, bracket=bracket).run(report=False)
    ours, found = results["observers"]["mcmc"], results["bracket"]
    print(
        f"{name}: {found['lower']['aeroc']:.3f} ({found['observer']}) to "
        f"{found['upper']['aeroc']:.3f} ± {found['upper']['se']:.3f}, gap "
        f"{found['gap']['value']:.4f} ± {found['gap']['se']:.4f}; counted {ours['aeroc']:.3f} ± "
        f"{ours['se']:.3f}; unconverged {ours['diagnostics']['unconverged_share']:.1%}; "
        f"{'calibrated' if is_sound(ours) and is_sound(found) else 'NOT CALIBRATED'}; seconds an "
        f"image {ours['seconds'] / images:.2f} + {found['seconds'] / images:.2f}; CPU seconds "
        f"an image, in all, {(spent() - began) / images:.2f}",
        *found["advice"],
        sep="; ",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(SUITE)}; by default all")
    parser.add_argument("--random", type=int, metavar="N", help="draw N tasks instead")
    parser.add_argument("--first", type=int, default=0, help="the first of those to run")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--size", type=int, default=100, help="images of each class")
    parser.add_argument("--blind", type=float, metavar="S", help="sampler.budget")
    parser.add_argument("--budget", type=float, metavar="S", help="bracket.budget")
    parser.add_argument("--gap", type=float, help="bracket.gap")
    parser.add_argument("--seconds", type=float, help="sampler.max_seconds, for each image")
    parser.add_argument("--rivals", action="store_true", help="add linear observers")
    options = parser.parse_args()
    tasks = {name: SUITE[name] for name in options.names or SUITE}
    if options.random:
        numbers = range(options.first, options.random)
        drawn = (random_settings(stream(options.seed, "task", i)) for i in numbers)
        tasks = {" ".join(f"{k}={v}" for k, v in settings.items()): settings for settings in drawn}
    for name, settings in tasks.items():
        judge(name, settings, options)


if __name__ == "__main__":
    main()
