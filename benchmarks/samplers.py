"""Steps and effective samples of θ per second, on p(b, θ | g, H1) of the paper's lumpy task.

Every sampler starts from the same burnt-in states, and compiling is not timed. A step is one
Metropolis-Hastings proposal; our updates of θ count in the time but not in the steps.
"""

import math
import time
from collections.abc import Callable

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax.scipy.special import gammaln
from torch import Tensor

import eroc_lightning as eroc
from eroc_lightning.display.text import table
from eroc_lightning.mcmc.chains import Random
from eroc_lightning.mcmc.diagnostics import effective_size
from eroc_lightning.mcmc.ladder import Ladder
from eroc_lightning.mcmc.plain import SIGNAL_STEPS, Lumps, PlainChains
from eroc_lightning.mcmc.walk import Stage
from eroc_lightning.seeds import stream

IMAGES, CHAINS, SECONDS = 50, 4, 10
TASK = eroc.load_lab("task=lumpy").task
Sweep = Callable[[], tuple[int, Tensor]]
"""Advances every chain. Returns the number of steps taken, and θ (images · chains, 2)."""


def ours(images: Tensor, start: Lumps, copies: int = 20) -> Sweep:
    """Copies of the images make up the sampler's usual batch of 4000 chains."""
    images, random = (
        images.repeat(copies, 1, 1),
        Random(torch.Generator().manual_seed(1), images.device),
    )
    walk = eroc.Sampler(chains=CHAINS).walk(TASK, images, random)
    nodes, lumps = walk.lattice.nearest(start.x.T, start.y.T), start.number.long()
    walk.state = walk.state_at(
        nodes.repeat(copies, 1), lumps.repeat(copies), walk.state.cell, walk.state.image
    )
    ladder = Ladder(walk, len(images), CHAINS)
    ladder.log_odds += 100  # H1 alone
    ones, twos, jumps = walk.steps(Stage.COLD)

    def sweep() -> tuple[int, Tensor]:
        return (ones + twos + 2 * jumps) * ladder.per_rung, walk.grid.centres[ladder.sweep().cell]

    return sweep


def pixel_space(images: Tensor, start: Lumps, theta: Tensor) -> Sweep:
    random = Random(torch.Generator().manual_seed(2), images.device)
    chains = PlainChains(TASK, images, CHAINS // 2, random)
    order = torch.arange(IMAGES * CHAINS).view(IMAGES, 2, -1).transpose(0, 1).flatten()
    chains.lumps, chains.theta = Lumps(*(part[..., order] for part in start)), theta[order]
    chains.present[:] = True  # H1 alone

    def sweep() -> tuple[int, Tensor]:
        chains.sweep()
        return (chains.walk.steps + SIGNAL_STEPS) * len(order), chains.theta[order.argsort()]

    return sweep


def with_blackjax(images: Tensor, start: Lumps, theta: Tensor, steps: int = 28) -> Sweep:
    """Slots that are on or off, with a symmetric proposal: shift a lump, toggle one, or walk θ."""
    slots, pixels = len(start.x), jnp.arange(64) + 0.5
    lump_variance, signal_variance = 7**2 + 0.5**2, 3**2 + 0.5**2
    variance = jnp.array([lump_variance] * slots + [signal_variance])[:, None, None]
    peak = jnp.array([400 * 7**2 / lump_variance] * slots + [240 * 3**2 / signal_variance])

    def log_density(image: jax.Array, state: dict) -> jax.Array:
        centres, n = jnp.vstack([state["lumps"], state["theta"]]), state["on"].sum()
        profile = jnp.exp(jnp.maximum(-((pixels - centres[..., None]) ** 2) / (2 * variance), -36))
        clean = (profile[:, 1] * (peak * jnp.append(state["on"], 1))[:, None]).T @ profile[:, 0]
        inside = (jnp.abs(state["lumps"] - 32) <= 32).all() & (
            jnp.abs(state["theta"] - 32) <= 16
        ).all()
        prior = n * math.log(5) + gammaln(slots - n + 1)  # Poisson(n) / C(slots, n)
        return jnp.where(inside, prior - ((image - clean) ** 2).sum() / (2 * 320**2), -jnp.inf)

    def propose(key: jax.Array, state: dict) -> dict:
        first, second = jax.random.split(key)
        u, normal = jax.random.uniform(first, (4,)), jax.random.normal(second, (2,))
        walk, toggle = u[0] < 0.29, u[0] > 0.85
        alive = jnp.argmax(jnp.cumsum(state["on"]) > u[1] * state["on"].sum())
        here = (jnp.arange(slots) == jnp.where(toggle, (u[1] * slots).astype(int), alive)) & ~walk
        moved = jnp.where(toggle, 64 * u[2:], state["lumps"] + 0.45 * jnp.exp(2 * u[2]) * normal)
        return {
            "lumps": jnp.where(here[:, None], moved, state["lumps"]),
            "on": jnp.where(here & toggle, 1 - state["on"], state["on"]),
            "theta": state["theta"] + walk * 9.2 * 0.1 ** u[2] * normal,
        }

    def advance(key: jax.Array, image: jax.Array, position: dict) -> dict:
        kernel = blackjax.rmh(lambda state: log_density(image, state), propose)
        keys = jax.random.split(key, steps)
        return jax.lax.scan(lambda s, k: (kernel.step(k, s)[0], None), kernel.init(position), keys)[
            0
        ].position

    compiled, data = jax.jit(jax.vmap(advance)), jnp.array(images.repeat_interleave(CHAINS, 0))
    parts = {
        "lumps": torch.stack([start.x.T, start.y.T], 2),
        "on": start.alive.T.float(),
        "theta": theta,
    }
    position, seeds = {name: jnp.array(part) for name, part in parts.items()}, iter(range(10**9))

    def sweep() -> tuple[int, Tensor]:
        nonlocal position
        position = compiled(
            jax.random.split(jax.random.key(next(seeds)), len(data)), data, position
        )
        return steps * len(data), torch.from_numpy(np.array(position["theta"]))

    return sweep


def measure(sweep: Sweep) -> tuple[float, float, Tensor]:
    """Steps per second, effective samples per second, and each image's mean θ."""
    for _ in range(5):
        sweep()
    steps, draws, start = 0, [], time.perf_counter()
    while (seconds := time.perf_counter() - start) < SECONDS:
        taken, theta = sweep()
        steps += taken
        draws.append(theta)
    trace = torch.stack(draws, -1).view(-1, CHAINS, 2, len(draws)).transpose(1, 2)
    effective = effective_size(trace).amin(1).sum().item()
    return steps / seconds, effective / seconds, trace.mean((2, 3)).view(-1, IMAGES, 2).mean(0)


@torch.inference_mode()
def main() -> None:
    images = TASK.draw(0, IMAGES, stream(0, "benchmark"), "validation").images
    warm = eroc.Sampler(chains=CHAINS).walk(
        TASK, images, Random(torch.Generator().manual_seed(0), images.device)
    )
    ladder = Ladder(warm, IMAGES, CHAINS)
    ladder.anneal(150)
    y, x = (
        warm.lattice.centres(a).float()[i].T
        for a, i in enumerate(warm.lattice.split(warm.state.nodes))
    )
    start = Lumps(x.contiguous(), y.contiguous(), warm.state.lumps.float())
    ladder.log_odds += 100
    theta = warm.grid.centres[ladder.sweep().cell]
    results = {
        "tabulated lumps": measure(ours(images, start)),
        "pixel space, torch": measure(pixel_space(images, start, theta)),
        "pixel space, BlackJAX": measure(with_blackjax(images, start, theta)),
    }
    (*_, reference), *_, (base_steps, base_effective, _) = results.values()
    rows = [["sampler", "steps/s", "x BlackJAX", "ESS/s", "x BlackJAX", "median gap in mean θ"]]
    for name, (steps, effective, mean) in results.items():
        ratios = f"{steps / base_steps:.1f}", f"{effective / base_effective:.1f}"
        gap = f"{(mean - reference).abs().median():.2f}"
        rows.append([name, f"{steps:,.0f}", ratios[0], f"{effective:,.0f}", ratios[1], gap])
    print(table(rows))


if __name__ == "__main__":
    main()
