"""The paper's sampler (Appendix B): random walks over θ and the lumps, in pixel space.

One set of chains runs on p(b | g, H0) · p(θ), and the mean of Λ(g | b, θ) along it is Λ(g).
A second runs on p(b, θ | g, H1), and its θ are draws from the posterior. It needs only the
noise's likelihood, and shares no table, proposal or acceptance step with the other chains, so it
serves as a check on them.

With a rival, the first set runs on p(b, φ | g, H0), and Λ(g | b) is summed over the grids of θ and
φ. The ratio at single draws of them would be a harmonic mean, whose variance has no bound.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from eroc_lightning.chunks import paced
from eroc_lightning.inference.exact import ExactWeights
from eroc_lightning.mcmc.chains import Draws, Kind, Random, lump_capacity
from eroc_lightning.mcmc.diagnostics import effective_size
from eroc_lightning.mcmc.lumps.lattice import Lattice
from eroc_lightning.mcmc.walk import blocks
from eroc_lightning.objects.signals import Signal
from eroc_lightning.tasks.simulated import SimulatedTask

SIGNAL_STEPS = 8
_STEPS_PER_LUMP = 4
_BIRTHS, _SPLITS = 0.12, 0.3  # their shares of the proposals, and those of their reverses


class Lumps(NamedTuple):
    """Centres `x` and `y` (slots, C), of which the first `number` (C) are in use."""

    x: Tensor
    y: Tensor
    number: Tensor

    @property
    def slots(self) -> Tensor:
        return torch.arange(len(self.x), dtype=self.x.dtype, device=self.x.device)[:, None]

    @property
    def alive(self) -> Tensor:
        return self.slots < self.number

    def at(self, slot: Tensor) -> tuple[Tensor, Tensor]:
        index = slot.clamp(0, len(self.x) - 1).long()[None]
        return self.x.gather(0, index)[0], self.y.gather(0, index)[0]


class Move(NamedTuple):
    """A proposal. `log_odds` (C) is the prior ratio times q(back) / q(forth), `writes` are the
    (slot, x, y) that change, and `growth` (C) is the change in the count."""

    kind: Tensor
    log_odds: Tensor
    writes: tuple[tuple[Tensor, Tensor, Tensor], ...]
    growth: Tensor

    def apply(self, lumps: Lumps, accept: Tensor) -> Lumps:
        x, y = lumps.x, lumps.y
        for slot, new_x, new_y in self.writes:
            here = lumps.slots == slot.where(accept, -1)
            x, y = new_x.where(here, x), new_y.where(here, y)
        return Lumps(x, y, lumps.number + self.growth * accept)


class PlainWalk:
    """Random walks and reversible jumps over lumps: their proposals, scales and annealing."""

    def __init__(self, task: SimulatedTask, device: torch.device) -> None:
        self.background, self.device = task.offer("lumps"), device
        lattice = Lattice.resolving(self.background, task.acquisition)
        mean = self.background.mean_count
        self.width, self.snr, self.capacity = lattice.width, lattice.snr, lump_capacity(mean)
        self.steps = max(8, round(_STEPS_PER_LUMP * mean))
        values = torch.tensor([*task.system.shape, mean, self.width]).float().to(device)
        self.size_y, self.size_x, self.mean_count, self.lump_width = values

    def move_one(self, lumps: Lumps, step: Tensor, uniform: Tensor, normal: Tensor) -> Move:
        """Shift a lump by a Gaussian walk, add one anywhere (odds N̄ / (n + 1)), or remove one."""
        n = lumps.number
        birth, death, reach = _choose(uniform[1], _BIRTHS)
        slot = (uniform[2] * n).floor()
        (old_x, old_y), (last_x, last_y) = lumps.at(slot), lumps.at(n - 1)
        x = torch.where(birth, uniform[2] * self.size_x, old_x + reach * step * normal[0])
        y = torch.where(birth, uniform[3] * self.size_y, old_y + reach * step * normal[1])
        growth = birth.to(n.dtype) - death.to(n.dtype)
        possible = (birth & (n < len(lumps.x))) | (~birth & (n > 0) & (death | self.holds(x, y)))
        log_odds = growth * (self.mean_count / (n + birth).clamp(min=1)).log()
        write = n.where(birth, slot), last_x.where(death, x), last_y.where(death, y)
        kind = Kind.SHIFT + birth + 2 * death.long()
        return Move(kind, log_odds.where(possible, -math.inf), (write,), growth)

    def move_two(self, lumps: Lumps, step: Tensor, uniform: Tensor, normal: Tensor) -> Move:
        """Shift two lumps in opposite directions, split one in two, or merge two.

        A split takes c to c + δ ± u with Gaussian δ and u, and a merge puts one lump at the pair's
        midpoint + δ. The density of δ cancels, which leaves the odds 4·N̄ / (area·(n + 1)·q(u)).
        """
        n, width = lumps.number, self.lump_width
        split, merge, reach = _choose(uniform[1], _SPLITS)
        first, second = (uniform[2] * n).floor(), (uniform[3] * (n - 1)).floor()
        second = second + (second >= first)
        a, b, last = lumps.at(first), lumps.at(second), lumps.at(n - 1)
        new_a, new_b, squared = [], [], torch.zeros_like(n)
        for axis in range(2):
            delta, u = 0.5 * width * normal[axis], 0.6 * width * normal[2 + axis]
            walk = reach * step * normal[axis]
            joined = torch.where(merge, (a[axis] + b[axis]) / 2 + delta, a[axis] + walk)
            new_a.append(torch.where(split, a[axis] + delta + u, joined))
            new_b.append(torch.where(split, a[axis] + delta - u, b[axis] - walk))
            squared = squared + u.where(split, (a[axis] - b[axis]) / 2).square()
        variance = (0.6 * width) ** 2
        density = self.mean_count / (self.size_x * self.size_y)
        log_split = (8 * math.pi * variance * density / (n + split).clamp(min=1)).log()
        growth = split.to(n.dtype) - merge.to(n.dtype)
        possible = (split & (n > 0) & (n < len(lumps.x))) | (~split & (n > 1))
        possible = possible & self.holds(*new_a) & (merge | self.holds(*new_b))
        # A merged lump takes the lower slot, and the last lump fills the higher one.
        slot_a = first.minimum(second).where(merge, first)
        slot_b = n.where(split, first.maximum(second).where(merge, second))
        filling = last[0].where(merge, new_b[0]), last[1].where(merge, new_b[1])
        writes = (slot_a, new_a[0], new_a[1]), (slot_b, *filling)
        log_odds = growth * (log_split + squared / (2 * variance))
        kind = Kind.PAIR_SHIFT + split + 2 * merge.long()
        return Move(kind, log_odds.where(possible, -math.inf), writes, growth)

    def holds(self, x: Tensor, y: Tensor) -> Tensor:
        return (x >= 0) & (x <= self.size_x) & (y >= 0) & (y <= self.size_y)

    def annealing(self, fraction: float) -> float:
        """The likelihood's power β, from where a lump is barely felt (fraction 0) up to 1."""
        return min(1.0, 4 / self.snr**2) ** (1 - min(fraction, 1.0))

    def step_size(self, power: float) -> Tensor:
        """The standard deviation of a lone lump's centre at that power, up to a lump's width."""
        beta = torch.full((), power, device=self.device)
        return (self.width * math.sqrt(2) / self.snr * beta.rsqrt()).clamp(max=self.width)


def _choose(uniform: Tensor, share: float) -> tuple[Tensor, Tensor, Tensor]:
    """Grow or shrink with equal chances; else shift, by 0.7 to 5 times the base step."""
    grow, shrink = uniform < share, (uniform >= share) & (uniform < 2 * share)
    return grow, shrink, 0.7 * (2 * (uniform - 2 * share) / (1 - 2 * share)).exp()


class PlainChains:
    """`chains` chains under each hypothesis on each image, ordered (hypothesis, image, chain).

    `signal_step` is the standard deviation of θ's proposal; by default it varies from step to
    step, between a tenth of the prior's and the whole of it.
    """

    def __init__(
        self,
        task: SimulatedTask,
        images: Tensor,
        chains: int,
        random: Random,
        signal_step: float | None = None,
    ) -> None:
        self.task, self.random, self.signal_step = task, random, signal_step
        self.grid, self.images, device = task.grid.on(images.device), images, images.device
        self.shape, count = (len(images), chains), 2 * len(images) * chains
        self.present = torch.arange(count, device=device) >= count // 2
        self.spread = torch.tensor([p.std for p in task.signal.priors.values()]).to(device)
        cell = torch.searchsorted(self.grid.log_prior.exp().cumsum(0), random.uniform(count))
        self.theta = self.grid.centres[cell.clamp(max=self.grid.size - 1)]
        self.moves = torch.zeros(2, len(Kind), dtype=torch.long, device=device)
        self.mass = self.spread.new_zeros(count // 2, self.grid.size)
        self.walk: PlainWalk | None = None
        self.rivals: Tensor | None = None
        """The images (N · chains, H, W) of the rivals that the H0 chains hold."""
        if task.rival:
            self.hypotheses = task.hypotheses.on(device)
            self.weights = ExactWeights(task.signals, task.hypotheses, task.acquisition)
        if known := task.offer("gaussian"):
            self.background = known[0][None].float().to(device)
        else:  # no lumps at first: births fill the image while the likelihood is still tempered
            self.walk = PlainWalk(task, device)
            x = torch.zeros(self.walk.capacity, count, device=device)
            self.lumps = Lumps(x, x.clone(), x.new_zeros(count))

    def _log_likelihood(self, clean: Tensor) -> Tensor:
        grouped = self.task.acquisition.forward(clean).unflatten(0, (2, *self.shape))
        return self.task.acquisition.log_likelihood(self.images[:, None], grouped).flatten()

    def _signal(self, theta: Tensor) -> Tensor:
        return self.task.signal.render(self.task.system, theta)

    def _render(self, walk: PlainWalk, lumps: Lumps) -> Tensor:
        return walk.background.render(self.task.system, lumps.x.T, lumps.y.T, lumps.alive.T)

    def _tally(self, kind: Tensor, accept: Tensor) -> None:
        proposed = kind == torch.arange(len(Kind), device=kind.device)[:, None]
        self.moves += torch.stack([(proposed & accept).sum(1), proposed.sum(1)])

    def move_lumps(self, walk: PlainWalk, power: float) -> None:
        signal = self._signal(self.theta).mul_(self.present[:, None, None])
        if self.rivals is not None:
            signal[: len(self.rivals)] = self.rivals
        current = self._log_likelihood(self._render(walk, self.lumps).add_(signal))
        size = walk.step_size(power)
        for index in range(walk.steps):
            normal = self.random.normal(4, len(current))
            uniform = self.random.uniform(4, len(current))  # the first is for the test
            propose = walk.move_two if index % 4 == 3 else walk.move_one
            move = propose(self.lumps, size, uniform, normal)
            proposed = move.apply(self.lumps, move.log_odds > -math.inf)
            offered = self._log_likelihood(self._render(walk, proposed).add_(signal))
            accept = uniform[0].log() < power * (offered - current) + move.log_odds
            self.lumps, current = move.apply(self.lumps, accept), offered.where(accept, current)
            self._tally(move.kind, accept)
        self.background = self._render(walk, self.lumps)

    def move_signal(self, power: float) -> Tensor:
        """A random walk of θ. Returns log mean Λ(g | b, θ) along the H0 chains: (N · chains)."""
        signal, half = self.task.signal, len(self.mass)
        empty = self._log_likelihood(self.background.expand(2 * half, *self.task.system.shape))
        current = self._log_likelihood(self._signal(self.theta).add_(self.background))
        ratios = []
        for _ in range(SIGNAL_STEPS):
            uniform = self.random.uniform(2, 2 * half)
            normal = self.random.normal(*self.theta.shape)
            size = self.signal_step or self.spread * 0.1 ** uniform[1, :, None]
            theta = self.grid.within(self.theta + size * normal)
            log_odds = signal.log_prior(theta) - signal.log_prior(self.theta)
            theta = theta.where(log_odds[:, None] > -math.inf, self.theta)
            offered = self._log_likelihood(self._signal(theta).add_(self.background))
            accept = uniform[0].log() < power * self.present * (offered - current) + log_odds
            self.theta = theta.where(accept[:, None], self.theta)
            current = offered.where(accept, current)
            counts = torch.stack([(accept & self.present).sum(), self.present.sum()])
            self.moves[:, Kind.SIGNAL] += counts
            ratios.append((current - empty)[:half])
            cell = self.grid.locate(self.theta[half:])[:, None]
            self.mass.scatter_add_(1, cell, torch.ones_like(cell, dtype=self.mass.dtype))
        return torch.stack(ratios).logsumexp(0) - math.log(SIGNAL_STEPS)

    def move_rival(self, rival: Signal, power: float) -> Tensor:
        """A Gibbs draw of each H0 chain's rival. Returns log Λ(g | b): (N · chains)."""
        task, hypotheses, span = self.task, self.hypotheses, self.hypotheses.spans[1]
        image = torch.arange(len(self.mass), device=self.mass.device) // self.shape[1]
        cells, log_lambda, prior = [], [], span.grid.log_prior
        for part in blocks(image, hypotheses.size):
            mean = task.acquisition.forward(self.background[part] if self.walk else self.background)
            weights = self.weights(self.images[image[part]], mean)
            chances = (prior + power * (weights[:, span.cells] - prior)).softmax(1)
            cells.append(torch.multinomial(chances, 1, generator=self.random.generator)[:, 0])
            log_lambda.append(hypotheses.log_lambda(weights).float())
        self.rivals = rival.render(task.system, span.grid.centres[torch.cat(cells)])
        return torch.cat(log_lambda)

    def sweep(self, power: float = 1.0) -> Tensor:
        """Returns log Λ from the H0 chains and θ from the H1 chains: (N, 1 + D, chains)."""
        if self.walk:
            self.move_lumps(self.walk, power)
        log_lambda = self.move_signal(power)
        if self.task.rival:
            log_lambda = self.move_rival(self.task.rival, power)
        summary = torch.cat([log_lambda[:, None], self.theta[len(self.mass) :]], 1)
        return summary.view(*self.shape, -1).mT

    def burn_in(self, sweeps: int) -> None:
        for index in paced(sweeps):
            self.sweep(self.walk.annealing(1.3 * index / sweeps) if self.walk else 1.0)

    def collect(self, sweeps: int) -> Draws:
        self.mass.zero_()
        self.moves.zero_()
        full, summaries = torch.zeros_like(self.present, dtype=self.mass.dtype), []
        for _ in paced(sweeps):
            summaries.append(self.sweep())
            if self.walk:
                full += self.lumps.number == self.walk.capacity
        traces = torch.stack(summaries, -1).cpu()
        log_lambda = traces[:, 0].double()
        ratio = (log_lambda - log_lambda.amax((1, 2), keepdim=True)).exp()
        return Draws(
            mass=self.mass.view(*self.shape, -1).cpu(),
            log_present=log_lambda.logsumexp(2),
            log_absent=log_lambda.new_full(self.shape, math.log(sweeps)),
            traces=traces,
            log_lambda_error=ratio.std((1, 2)) / ratio.mean((1, 2)) / effective_size(ratio).sqrt(),
            full=full.view(2, *self.shape).mean((0, 2)).cpu() / sweeps,
            moves=self.moves.cpu(),
        )
