"""Area, convergence, calibration and time of `mcmc` on a suite of tasks, or on random ones."""

import argparse
import math
import time
from typing import Any

import torch
from tasks import SUITE, lumpy, random_settings

import eroc_lightning as eroc
from eroc_lightning.analysis.calibration import calibration
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.mcmc.chains import Random
from eroc_lightning.mcmc.ladder import Ladder
from eroc_lightning.seeds import stream
from eroc_lightning.tasks.cases import Cases

RIVALS = {"cho": eroc.Cho, "slo_centered": eroc.CenteredSlo}


def from_the_truth(
    lab: eroc.Lab, lumps: tuple[torch.Tensor, ...], cases: Cases
) -> eroc.Observation:
    """Chains that start at the true lumps and signal, as only a check of the sampler may.

    The truth is a draw from the posterior, so they cannot miss the mode that matters.
    """
    task, chains, raw = lab.task, lab.sampler.chains, cases.origin.raw
    walk = lab.sampler.walk(task, raw, Random(torch.Generator().manual_seed(0), raw.device))
    (x, y, alive), nodes = lumps, walk.state.nodes.clone()
    nodes[:, : x.shape[1]] = walk.lattice.nearest(x, y).repeat_interleave(chains, 0)
    cell = task.grid.locate(cases.theta.nan_to_num()).where(cases.present, task.grid.size)
    walk.place(
        nodes, *(p.repeat_interleave(chains) for p in (alive.sum(1), cell)), walk.state.image
    )
    ladder = Ladder(walk, len(raw), chains)
    walk.adapt(ladder.cold, chains)
    ladder.narrow(torch.arange(len(raw)))
    ladder.tune(2 * lab.sampler.sweeps)
    draws = ladder.collect(3 * lab.sampler.sweeps)
    log_lambda = draws.log_present.logsumexp(1) - draws.log_absent.logsumexp(1)
    return eroc.Mcmc(lab).decide(
        log_lambda, draws.mass.sum(1) / draws.mass.sum((1, 2))[:, None], task.grid
    )


def judge(name: str, settings: dict[str, Any], options: argparse.Namespace) -> None:
    task, rng = lumpy(**settings), stream(options.seed, "suite", name)
    utility = eroc.L1Utility(20, parameters=["x", "y"])
    lab = eroc.Lab(task, utility, options.seed)
    lumps = task.background.sample_lumps(2 * options.size, task.system, rng)
    backgrounds = task.background.render(task.system, *lumps)
    cases = task.measure(backgrounds, task.signal.sample(options.size, rng), rng)
    observer, start = eroc.Mcmc(lab), time.perf_counter()
    found = {"mcmc": observer(cases.origin.raw)}
    seconds, ours = (time.perf_counter() - start) / len(cases.images), found["mcmc"]
    if options.truth:
        with torch.inference_mode():
            found["truth"] = from_the_truth(lab, lumps, cases)
    if options.rivals:
        found |= {rival: make(lab)(cases.images) for rival, make in RIVALS.items()}

    worth = {n: lab.utility(o.estimate, cases.theta).numpy() for n, o in found.items()}
    scored = eroc.score({n: o.rating for n, o in found.items()}, cases.present, worth)
    columns = {
        "log_lambda": ours.log_lambda.numpy(),
        "expected_utility": ours.expected_utility.numpy(),
    }
    ratings = Ratings.of(ours.rating, cases.present, worth["mcmc"])
    ratings.columns.update(columns)
    report, entry = observer.diagnose(ours), scored["observers"]["mcmc"]
    calibrated = all(check["passed"] for check in calibration(ratings).values())
    # A true Λ is over 1000 to 1 against the truth on at most one image in 1000.
    misled = (ours.log_lambda * (2 * cases.present - 1) < -math.log(1000)).sum()
    line = (
        f"{name}: area {entry['aeroc']:.3f} ± {entry['se']:.3f}, unconverged "
        f"{report['unconverged_share']:.1%}, {'calibrated' if calibrated else 'NOT CALIBRATED'}, "
        f"{misled} sure and wrong, {seconds:.3f} s an image, {len(report['warnings'])} warnings"
    )
    for gap in (gap for gap in scored["differences"] if gap["a"] == "mcmc"):
        line += f"; less {gap['b']} {gap['difference']:+.3f} ± {gap['se']:.3f}"
    if options.truth:
        apart = (ours.log_lambda.sigmoid() - found["truth"].log_lambda.sigmoid()).abs()
        line += (
            f"; P(present) is over 0.25 from the truth's on {(apart > 0.25).double().mean():.1%}"
        )
    print(line, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(SUITE)}; by default all")
    parser.add_argument("--random", type=int, metavar="N", help="draw N tasks instead")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--size", type=int, default=100, help="images of each class")
    parser.add_argument("--truth", action="store_true", help="compare with truth-started chains")
    parser.add_argument("--rivals", action="store_true", help="compare with linear observers")
    options = parser.parse_args()
    tasks = {name: SUITE[name] for name in options.names or SUITE}
    if options.random:
        drawn = (random_settings(stream(options.seed, "task", i)) for i in range(options.random))
        tasks = {" ".join(f"{k}={v}" for k, v in settings.items()): settings for settings in drawn}
    for name, settings in tasks.items():
        judge(name, settings, options)


if __name__ == "__main__":
    main()
