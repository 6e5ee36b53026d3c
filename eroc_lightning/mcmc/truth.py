"""Chains that start at the truth. They give the bracket's upper limit, and are no observer.

A walk aims at a convenient stand-in π̃ for the posterior π: its lumps lie on a lattice, its θ on a
grid, its odds are tuned, and its likelihood may be truncated. A reversible walk is run forwards and
backwards from the truth, so that the truth is equally likely to be at any place in the path. Given
the path, the chance that it is at a place x is then in proportion to π(x) / π̃(x), with π worked
out exactly as the simulator draws. Those chances are the posterior of someone who is told the path
as well as the image, so their mean is π, at any length. docs/methods.md has the proof.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from eroc_lightning.chunks import paced
from eroc_lightning.inference.grid import Grid
from eroc_lightning.inference.hypotheses import Span
from eroc_lightning.mcmc.chains import Random
from eroc_lightning.mcmc.ladder import MOST_LOG_ODDS, Ladder
from eroc_lightning.mcmc.metropolis import chosen
from eroc_lightning.mcmc.sampler import sampling, walk_on
from eroc_lightning.mcmc.schedules import phases
from eroc_lightning.mcmc.walk import Stage, Target, Walk, blocks, likelihood_cost
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.backgrounds import Background
from eroc_lightning.objects.generator import in_batches, normal_latents
from eroc_lightning.tasks.simulated import SimulatedTask

MOST_PLACES = 1024
"""A longer path keeps this many places, further apart."""
_MOST_TUNING = 90
_TUNING_SHARE = 0.03
_AFRESH_EVERY = 256


class Recorder(Background):
    """Draws from the model that a task offers to its chains, and keeps the last `latents`."""

    def __init__(self, task: SimulatedTask) -> None:
        self.model, self.map = task.offer("lumps") or task.offer("clusters"), task.offer("latent")

    def sample(self, count: int, system: System, rng: np.random.Generator) -> Tensor:
        if self.model:
            self.latents = self.model.draw_latents(count, system, rng)
            return self.model.from_latents(self.latents, system)
        self.latents = normal_latents(count, self.map.size, rng)
        return in_batches(self.map, self.latents)


class Truth(NamedTuple):
    """N cases: their raw `data`, and the `latents`, the `background` (N, H, W), the class,
    the `theta` (N, D; NaN where absent) and the `rival`'s (N, D′; NaN where present) that made
    them."""

    data: Tensor
    latents: Tensor
    background: Tensor
    present: Tensor
    theta: Tensor
    rival: Tensor

    @classmethod
    def join(cls, parts: Sequence["Truth"]) -> "Truth":
        """Latents are filled out with NaN to the same shape."""
        shape = np.max([part.latents.shape[1:] for part in parts], 0)

        def filled(part: Truth) -> Truth:
            room = [n for extra in (shape - part.latents.shape[1:])[::-1] for n in (0, extra)]
            return part._replace(latents=F.pad(part.latents, room, value=torch.nan))

        return cls(*map(torch.cat, zip(*map(filled, parts), strict=True)))


class Paths(NamedTuple):
    """T places on each of N paths: `present` and `log_weight` (N, T), and `theta` (N, T, D).

    The first is the truth, and the first 2, 4, 8... are each a valid path. `cost` is the nominal
    seconds that one place took.
    """

    present: Tensor
    theta: Tensor
    log_weight: Tensor
    cost: Tensor

    @classmethod
    def join(cls, parts: Sequence["Paths"]) -> "Paths":
        """A shorter path is filled out with places that have no weight."""
        longest = max(parts, key=lambda part: part.present.shape[1])

        def filled(part: Paths) -> tuple[Tensor, ...]:
            room = 0, longest.present.shape[1] - part.present.shape[1]
            weights = F.pad(part.log_weight, room, value=-math.inf)
            return F.pad(part.present, room), F.pad(part.theta, (0, 0, *room)), weights

        return cls._make([*map(torch.cat, zip(*map(filled, parts), strict=True)), longest.cost])


class Effort(NamedTuple):
    """A path ends after so many `steps` or nominal `seconds`, but has at least one step."""

    steps: float
    seconds: float


class Guide(NamedTuple):
    """What blind chains found on N images: `log_lambda` (N), and θ's `typical_cells` (N, K)."""

    log_lambda: Tensor
    typical_cells: Tensor


def paths_through(
    task: SimulatedTask, truth: Truth, effort: Effort, random: Random, guide: Guide | None = None
) -> Paths:
    """A path through each case's truth. Nothing about the walk is chosen by looking at it."""
    truth = Truth(*(part.to(random.device) for part in truth))
    with sampling(task):
        walk = walk_on(task, truth.data, 2, random, fine=True)
        step = 2 * walk.sweep_cost(Stage.ALONE) + walk.cold_rung_cost
        weighing = 2 * likelihood_cost(task.acquisition)
        length, repeats = _schedule(effort, step, weighing)
        cost, each = repeats * step + weighing, walk.sweep_cost(Stage.ANNEALING)
        affordable = int(_TUNING_SHARE * (length * cost) / each)
        sweeps = min(_MOST_TUNING, affordable) if walk.adapts else 0
        # Each phase of tuning adapts the proposals about three times.
        work = [2 * n * each + min(n, 3) * walk.adapt_cost for n in (2 * sweeps // 3, sweeps // 3)]
        *tuning, walking = phases(*work, length * cost)
        target = _tune(walk, len(truth.data), sweeps, guide, tuning)
        with walking:
            found = _from_the_truth(task, walk, target, truth, length, repeats)
    return Paths._make([*(part.cpu() for part in found), torch.tensor(cost)])


def _tune(walk: Walk, images: int, sweeps: int, guide: Guide | None, spans: list[Any]) -> Target:
    """Let two blind chains on each image tune the proposals, and then keep room for one. This
    settles the target too, before the truth is used."""
    ladder, (annealing, tuning) = Ladder(walk, images, 2), spans
    with annealing:
        ladder.anneal(2 * sweeps // 3)
    with tuning:
        ladder.tune(sweeps // 3)
    walk.select(torch.arange(0, 2 * images, 2, device=walk.random.device), afresh=True)
    beta = torch.ones(images, device=walk.random.device)
    if guide is None:
        return Target(beta, torch.zeros_like(beta))
    walk.proposal.follow(guide.typical_cells.to(beta.device))
    # θ's modes are joined through H0, so even a plain signal should often be given up.
    return Target(beta, -guide.log_lambda.clamp(0, MOST_LOG_ODDS).to(beta))


def _from_the_truth(
    task: SimulatedTask, walk: Walk, target: Target, truth: Truth, length: int, repeats: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The class, θ and log weight at `length` places, which lie `repeats` steps apart."""
    spans, random = walk.hypotheses.spans, walk.random
    cell = walk.hypotheses.locate(truth.present, truth.theta, truth.rival)
    walk.start(walk.state.image, truth.latents, cell)
    moves = walk.moves(target, Stage.ALONE)
    moves += moves[-2::-1]  # in one order and then in the other, which makes a step reversible

    true = list(zip(spans, (truth.theta, truth.rival), strict=False))
    drawn = [own.where(span.holds(cell)[:, None], span.grid.centres[0]) for span, own in true]
    first = _log_weight(task, walk, truth.data, truth.background, drawn)
    stays = ~(walk.holds(truth.latents) & first.isfinite())
    for span, own in true:
        stays |= _off_grid(span.grid, own)
    # Filled in place, since a list of small tensors would pin the memory of large ones.
    present, log_weight = (part[:, None].repeat(1, length) for part in (truth.present, first))
    theta = truth.theta.nan_to_num()[:, None].repeat(1, length, 1)
    other_end = walk.state._make(part.clone() for part in walk.state)
    for place, _ in enumerate(paced(length - 1), 1):
        if place.bit_count() == 1:  # at a power of two the path doubles, at one end or the other
            turn, end = random.uniform(len(cell)) < 0.5, walk.state
            walk.state, other_end = chosen(turn, other_end, end), chosen(turn, end, other_end)
        if place % _AFRESH_EVERY == 0:
            walk.select(torch.arange(len(cell), device=cell.device), afresh=True)
        for _ in range(repeats):
            for move in moves:
                move()
        drawn = [_within_cell(span, walk.state.cell, random) for span in spans]
        theta[:, place], present[:, place] = drawn[0], walk.present
        log_weight[:, place] = _log_weight(task, walk, truth.data, walk.backgrounds(), drawn)
    log_weight -= target.log_odds[:, None] * present
    # A truth that the walk cannot hold, as very few are, stays where it is.
    log_weight[stays, 0], log_weight[stays, 1:] = 0, -math.inf
    return present, theta, log_weight


def _schedule(effort: Effort, step: float, weighing: float) -> tuple[int, int]:
    """How many places the effort buys, a power of two, and how many steps lie between them."""
    most = min(effort.steps, effort.seconds / (step + weighing), MOST_PLACES)
    length = 2 ** int(math.log2(max(most, 2)))
    repeats = min(effort.steps / length, (effort.seconds / length - weighing) / step)
    return length, max(1, int(repeats))


def _off_grid(grid: Grid, theta: Tensor) -> Tensor:
    first, last, half = grid.centres[0], grid.centres[-1], grid.steps / 2
    return ((theta < first - half) | (theta > last + half)).any(1)


def _within_cell(span: Span, cell: Tensor, random: Random) -> Tensor:
    """Parameters (C, D), uniform within each cell (C) that the span holds."""
    grid = span.grid
    within = random.uniform(len(cell), len(grid.names)) - 0.5
    return grid.centres[span.local(cell)] + within * grid.steps


def _log_weight(
    task: SimulatedTask, walk: Walk, data: Tensor, backgrounds: Tensor, theta: list[Tensor]
) -> Tensor:
    """log π − log π̃ (C), up to a constant for each image, where the walk's state stands for these
    `backgrounds` (C, H, W) and, if it holds a span's signal, for that span's `theta` (C, D)."""
    acquisition, cell, log_liks = task.acquisition, walk.state.cell, []
    for part in blocks(data, 4 * task.system.pixels):
        images = walk.rendered(task, cell[part], [own[part] for own in theta]) + backgrounds[part]
        log_liks.append(acquisition.log_likelihood(data[part], acquisition.forward(images)))
    log_weight = torch.cat(log_liks).double() - walk.log_likelihood
    for signal, span, own in zip(task.signals, walk.hypotheses.spans, theta, strict=True):
        in_cell = span.grid.log_prior[span.local(cell)] - span.grid.steps.log().sum()
        log_weight += (signal.log_prior(own) - in_cell).where(span.holds(cell), 0)
    return log_weight
