"""Evidence that `mcmc` reaches the bound: two seeds, and chains started at the truth."""

from dataclasses import replace

import torch

import eroc_lightning as eroc
from eroc_lightning.analysis.areas import area
from eroc_lightning.mcmc.fast import FastChains
from eroc_lightning.seeds import stream

IMAGES = 1000


def main() -> None:
    lab, rng = eroc.load_lab("task=lumpy", "utility=l1"), stream(0, "convergence")
    task, sampler = lab.task, lab.sampler
    x, y, alive = task.background.sample_lumps(IMAGES, task.system, rng)
    backgrounds = task.background.render(task.system, x, y, alive)
    cases = task.measure(backgrounds, task.signal.sample(IMAGES // 2, rng), rng)
    found = {f"blind, seed {s}": eroc.Mcmc(replace(lab, seed=s))(cases.images) for s in (0, 1)}

    with torch.inference_mode():  # only a check of the sampler may start from the truth
        generator = torch.Generator().manual_seed(0)
        chains = FastChains(task, cases.images, sampler.chains, generator, compile=True)
        chains.lumps.x[: x.shape[1]] = x.repeat_interleave(sampler.chains, 0).T
        chains.lumps.y[: x.shape[1]] = y.repeat_interleave(sampler.chains, 0).T
        chains.lumps.number[:] = alive.sum(1).repeat_interleave(sampler.chains)
        chains.burn_in(sampler.burn_in, anneal=False)
        draws = chains.collect(2 * sampler.sweeps)
    log_lambda = draws.log_present.logsumexp(1) - draws.log_absent.logsumexp(1)
    posterior = draws.mass.sum(1) / draws.mass.sum((1, 2))[:, None]
    found["from the truth"] = eroc.Mcmc(lab).decide(log_lambda, posterior, task.grid)

    first = found["blind, seed 0"]
    for name, other in found.items():
        utility = lab.utility(other.estimate, cases.theta).numpy()
        line = f"{name}: AEROC {area(other.rating.numpy(), cases.present.numpy(), utility):.4f}"
        if other is not first:
            gap = (other.log_lambda - first.log_lambda).abs()
            errors = other.details.get("log_lambda_error", draws.log_lambda_error)
            z = gap / errors.hypot(first.details["log_lambda_error"])
            line += (
                f"; against seed 0, log Λ differs by {gap.median():.3f} (median), by over 1 on "
                f"{(gap > 1).double().mean():.1%} of images, and by over two Monte Carlo errors "
                f"on {(z > 2).double().mean():.1%}"
            )
        print(line)


if __name__ == "__main__":
    main()
