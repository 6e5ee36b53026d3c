"""The paper's sampler (Appendix B): random walks over θ and the lumps, in pixel space.

One set of chains runs on p(b | g, H0) · p(θ), and the mean of Λ(g | b, θ) along it is Λ(g).
A second runs on p(b, θ | g, H1), and its θ are draws from the posterior. It needs only the
noise's likelihood and no table, so it serves as a check on the other chains.
"""

import math

import torch
from torch import Tensor

from eroc_lightning.mcmc.chains import MOVES, Draws, lump_capacity, sweeping
from eroc_lightning.mcmc.diagnostics import effective_size
from eroc_lightning.mcmc.lumps.lattice import Lattice
from eroc_lightning.mcmc.plain_moves import (
    KINDS,
    NORMALS,
    UNIFORMS,
    Field,
    Lumps,
    move_one,
    move_two,
    tally,
)
from eroc_lightning.tasks.simulated import SimulatedTask

SIGNAL_STEPS = 8
_STEPS_PER_LUMP = 4


class PlainWalk:
    """The scales, annealing schedule, start and random numbers of a walk over lumps."""

    def __init__(
        self, task: SimulatedTask, generator: torch.Generator | None, device: torch.device
    ) -> None:
        self.background, self.generator, self.device = task.offer("lumps"), generator, device
        lattice, mean = (
            Lattice.resolving(self.background, task.acquisition),
            self.background.mean_count,
        )
        self.width, self.snr, self.capacity = lattice.width, lattice.snr, lump_capacity(mean)
        values = (*reversed(task.system.shape), mean, self.width)
        self.field = Field(*(self.scalar(value) for value in values))

    def scalar(self, value: float) -> Tensor:
        return torch.full((), float(value), device=self.device)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, device=self.device)

    def numbers(self, chains: int, normals: int = NORMALS) -> tuple[Tensor, Tensor]:
        """The random numbers of one step: uniform[0] decides acceptance, the rest propose."""
        normal = torch.randn(normals, chains, generator=self.generator, device=self.device)
        return self.uniform(UNIFORMS, chains), normal

    def blind_start(self, chains: int) -> Lumps:
        """No lumps. Births fill the image while the likelihood is still tempered."""
        x, y = torch.zeros(2, self.capacity, chains, device=self.device)
        return Lumps(x.clone(), y.clone(), torch.zeros(chains, device=self.device))

    def annealing(self, fraction: float) -> float:
        """The likelihood's power β, from where a lump is barely felt (fraction 0) up to 1."""
        return min(1.0, 4 / self.snr**2) ** (1 - min(fraction, 1.0))

    def step_size(self, beta: Tensor) -> Tensor:
        """The standard deviation of a lone lump's centre at power β, up to a lump's width."""
        return (self.width * math.sqrt(2) / self.snr * beta.rsqrt()).clamp(max=self.width)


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
        generator: torch.Generator | None,
        signal_step: float | None = None,
    ) -> None:
        self.task, self.generator, self.signal_step = task, generator, signal_step
        self.grid, self.images, device = task.grid.on(images.device), images, images.device
        self.shape, count = (len(images), chains), 2 * len(images) * chains
        self.present = torch.arange(count, device=device) >= count // 2
        self.spread = torch.tensor([p.std for p in task.signal.priors.values()]).to(device)
        uniform = torch.rand(count, generator=generator, device=device)
        cell = torch.searchsorted(self.grid.log_prior.exp().cumsum(0), uniform)
        self.theta = self.grid.centres[cell.clamp(max=self.grid.size - 1)]
        self.moves = torch.zeros(2, len(MOVES), dtype=torch.long, device=device)
        self.mass = self.spread.new_zeros(count // 2, self.grid.size)
        self.walk: PlainWalk | None = None
        if known := task.offer("gaussian"):
            self.background = known[0][None].float().to(device)
        else:
            self.walk = PlainWalk(task, generator, device)
            self.lumps = self.walk.blind_start(count)

    def _log_likelihood(self, clean: Tensor) -> Tensor:
        grouped = self.task.acquisition.forward(clean).unflatten(0, (2, *self.shape))
        return self.task.acquisition.log_likelihood(self.images[:, None], grouped).flatten()

    def _signal(self, theta: Tensor) -> Tensor:
        return self.task.signal.render(self.task.system, theta)

    def _render(self, walk: PlainWalk, lumps: Lumps) -> Tensor:
        return walk.background.render(self.task.system, lumps.x.T, lumps.y.T, lumps.alive.T)

    def lump_steps(self) -> int:
        return max(8, round(_STEPS_PER_LUMP * self.walk.background.mean_count)) if self.walk else 0

    def move_lumps(self, walk: PlainWalk, power: float) -> None:
        signal = self._signal(self.theta).mul_(self.present[:, None, None])
        current = self._log_likelihood(self._render(walk, self.lumps).add_(signal))
        size = walk.step_size(walk.scalar(power))
        for index in range(self.lump_steps()):
            uniform, normal = walk.numbers(len(current))
            propose = move_two if index % 4 == 3 else move_one
            move = propose(self.lumps, walk.field, size, uniform, normal)
            proposed = move.apply(self.lumps, move.log_odds > -math.inf)
            offered = self._log_likelihood(self._render(walk, proposed).add_(signal))
            accept = uniform[0].log() < power * (offered - current) + move.log_odds
            self.lumps, current = move.apply(self.lumps, accept), offered.where(accept, current)
            self.moves[:, : len(KINDS)] += tally(move.kind, accept)
        self.background = self._render(walk, self.lumps)

    def move_signal(self, power: float) -> Tensor:
        """Walk θ. Returns the log of the mean Λ(g | b, θ) along the H0 chains: (N · chains)."""
        signal, half = self.task.signal, len(self.mass)
        empty = self._log_likelihood(self.background.expand(2 * half, *self.task.system.shape))
        current = self._log_likelihood(self._signal(self.theta).add_(self.background))
        ratios = []
        for _ in range(SIGNAL_STEPS):
            uniform = torch.rand(2, 2 * half, generator=self.generator, device=empty.device)
            normal = torch.randn(self.theta.shape, generator=self.generator, device=empty.device)
            size = self.signal_step or self.spread * 0.1 ** uniform[1, :, None]
            theta = self.theta + size * normal
            log_odds = signal.log_prior(theta) - signal.log_prior(self.theta)
            theta = theta.where(log_odds[:, None] > -math.inf, self.theta)
            offered = self._log_likelihood(self._signal(theta).add_(self.background))
            accept = uniform[0].log() < power * self.present * (offered - current) + log_odds
            self.theta = theta.where(accept[:, None], self.theta)
            current = offered.where(accept, current)
            counts = torch.stack([(accept & self.present).sum(), self.present.sum()])
            self.moves[:, MOVES.index("signal")] += counts
            ratios.append((current - empty)[:half])
            cell = self.grid.locate(self.theta[half:])[:, None]
            self.mass.scatter_add_(1, cell, torch.ones_like(cell, dtype=self.mass.dtype))
        return torch.stack(ratios).logsumexp(0) - math.log(SIGNAL_STEPS)

    def sweep(self, power: float = 1.0) -> Tensor:
        """Returns log Λ from the H0 chains and θ from the H1 chains: (N, 1 + D, chains)."""
        if self.walk:
            self.move_lumps(self.walk, power)
        log_lambda = self.move_signal(power)
        summary = torch.cat([log_lambda[:, None], self.theta[len(self.mass) :]], 1)
        return summary.view(*self.shape, -1).mT

    def burn_in(self, sweeps: int) -> None:
        for index in sweeping("annealing", sweeps):
            self.sweep(self.walk.annealing(1.3 * index / sweeps) if self.walk else 1.0)

    def collect(self, sweeps: int) -> Draws:
        self.mass.zero_()
        self.moves.zero_()
        full, summaries = torch.zeros_like(self.present, dtype=self.mass.dtype), []
        for _ in sweeping("sampling", sweeps):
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
