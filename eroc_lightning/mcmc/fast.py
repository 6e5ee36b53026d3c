"""The inner-product sampler, for lumpy backgrounds in Gaussian noise.

Chains explore p(b | g, H0) · (1 + c·Λ(g | b)): a mixture of the two hypotheses whose prior odds
c are tuned during burn-in so that both are visited equally. A sweep moves the lumps, then
computes Λ(g | θ, b) on the whole grid and draws the hypothesis and θ from it. Averaging those
conditional probabilities gives p(θ | g, H1) and Λ = mean P(H1 | b) / (c · mean P(H0 | b)).
Every term is bounded, unlike the heavy-tailed mean of Λ(g | b) along a chain under H0 alone.
"""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from eroc_lightning.inference.gaussian import GaussianRatio
from eroc_lightning.mcmc.chains import MOVES, Draws, LumpWalk, sweeping
from eroc_lightning.mcmc.compiling import compiled
from eroc_lightning.mcmc.diagnostics import effective_size
from eroc_lightning.mcmc.moves import KINDS, Lumps, Move, move_one, move_two, tally
from eroc_lightning.mcmc.overlaps import Overlaps, knot_spacing, spline_basis, spline_weights
from eroc_lightning.measurement.system import COLUMNS, ROWS
from eroc_lightning.tasks.simulated import SimulatedTask

_STEPS_PER_LUMP = 6
_PAIR_MOVE_EVERY = 5
_MOST_RUNGS = 6
# Past |log Λ| = 25 the two hypotheses fit the lumps too differently for a chain to cross between
# them, and the decision is beyond doubt. Such chains stay with the hypothesis that holds.
_ODDS = 25
_CELLS_AT_ONCE = 2**19


def _step(
    move: Move, lumps: Lumps, overlaps: Overlaps, beta: Tensor, uniform: Tensor
) -> tuple[Lumps, Tensor]:
    accept = uniform[0].log() < beta * overlaps.gain(lumps, move) + move.log_odds
    return move.apply(lumps, accept), torch.stack([move.kind, accept.to(beta.dtype)])


def step_one(
    lumps: Lumps, overlaps: Overlaps, beta: Tensor, size: Tensor, uniform: Tensor, normal: Tensor
) -> tuple[Lumps, Tensor]:
    move = move_one(lumps, overlaps.field, size, uniform, normal)
    return _step(move, lumps, overlaps, beta, uniform)


def step_two(
    lumps: Lumps, overlaps: Overlaps, beta: Tensor, size: Tensor, uniform: Tensor, normal: Tensor
) -> tuple[Lumps, Tensor]:
    move = move_two(lumps, overlaps.field, size, uniform, normal)
    return _step(move, lumps, overlaps, beta, uniform)


def _interpolate(templates: Tensor, knots: Tensor, weights: Tensor) -> Tensor:
    """One axis of ⟨s, lump⟩: (V, R, nodes, knots), (C, slots, 4) → (C, V, slots · R, nodes)."""
    table = templates.flatten(0, 2).T.contiguous()
    values = F.embedding_bag(
        knots.flatten(0, 1), table, per_sample_weights=weights.flatten(0, 1), mode="sum"
    )
    return values.view(*knots.shape[:2], *templates.shape[:3]).transpose(1, 2).flatten(2, 3)


def _pick(weights: Tensor, uniform: Tensor) -> Tensor:
    """An index in proportion to its weight: (C, n), (C) → (C)."""
    cumulative = weights.cumsum(1)
    return (cumulative[:, :-1] < uniform[:, None] * cumulative[:, -1:]).sum(1)


class FastChains:
    """`chains` chains on each image (N, H, W), each with hotter companions if `tempered`.

    Replicas are ordered (rung, image, chain). The first C = N · chains are the cold ones, and
    only they carry a signal.
    """

    def __init__(
        self,
        task: SimulatedTask,
        images: Tensor,
        chains: int,
        generator: torch.Generator | None,
        tempered: bool = False,
        compile: bool = False,
    ) -> None:
        device, sigma = images.device, task.noise_level()
        self.grid = grid = task.grid.on(device)
        self.shape, self.cold = (len(images), chains), len(images) * chains
        self.walk = walk = LumpWalk(task, generator, device)
        self.steps = max(20, round(_STEPS_PER_LUMP * walk.background.mean_count))
        self.kernel: Callable[..., Callable] = compiled if compile else lambda function: function

        spacing = knot_spacing(walk.width, walk.snr)
        bases = [spline_basis(walk.background, task.system, a, spacing) for a in (ROWS, COLUMNS)]
        ratio = GaussianRatio(task.signal, task.grid, task.acquisition).float()
        self.on_knots = ratio.templates.in_basis(bases[0] / sigma, bases[1] / sigma).to(device)
        self.ratio = ratio.to(device)
        self.correlation = self.ratio.correlate(images)
        self.image_tables = bases[0].to(device) @ images @ bases[1].T.to(device) / sigma**2

        self.ladder = self._ladder() if tempered else [1.0]
        self.image = torch.arange(len(images), device=device).repeat_interleave(chains)
        hot = [self.cold + self.image] * (len(self.ladder) - 1)
        self.overlaps = Overlaps(
            walk.field,
            walk.scalar(walk.snr**2),
            walk.scalar(0.25 / walk.width**2),
            # Less a pixel's own variance, the width turns the integral into a sum over pixels.
            walk.scalar(0.5 / math.sqrt(walk.width**2 - 1 / 6)),
            walk.scalar(spacing),
            tables=torch.cat([self.image_tables[self.image], self.image_tables]),
            table=torch.cat([torch.arange(self.cold, device=device), *hot]).int(),
        )
        self.beta = torch.cat([walk.scalar(beta).expand(self.cold) for beta in self.ladder])
        self.lumps = walk.blind_start(len(self.beta))
        self.log_odds = images.new_zeros(len(images))
        self.moves = torch.zeros(2, len(MOVES), dtype=torch.long, device=device)
        self.mass = images.new_zeros(self.cold, grid.size)
        self.cell = torch.zeros_like(self.image)
        self.sweeps = 0

    def _ladder(self) -> list[float]:
        """Powers down to where lumps melt, close enough together for swaps to succeed."""
        lowest = min(0.5, 16 / self.walk.snr**2)
        ratio = math.exp(-1.3 / math.sqrt(self.walk.background.mean_count + 1))
        rungs = min(_MOST_RUNGS, 1 + math.ceil(math.log(lowest) / math.log(ratio)))
        return [ratio**rung for rung in range(rungs)]

    def move_lumps(self, power: float = 1.0) -> None:
        beta = self.beta.clamp(max=power)
        size, outcomes = self.walk.step_size(beta), []
        for index in range(self.steps):
            pair = index % _PAIR_MOVE_EVERY == _PAIR_MOVE_EVERY - 1
            numbers = self.walk.numbers(len(beta), 4 if pair else 2)
            step = self.kernel(step_two if pair else step_one)
            self.lumps, outcome = step(self.lumps, self.overlaps, beta, size, *numbers)
            outcomes.append(outcome[:, : self.cold])
        # One round of the moves is a fair sample of the rates, at a fraction of the cost.
        self.moves[:, : len(KINDS)] += tally(*torch.cat(outcomes[:_PAIR_MOVE_EVERY], 1))

    def swap_rungs(self) -> None:
        """Offer alternate pairs of neighbouring rungs each other's lumps."""
        self.sweeps += 1
        own = torch.arange(len(self.beta), device=self.beta.device)
        partner = own + self.cold * (1 - 2 * ((own // self.cold + self.sweeps) % 2))
        partner = partner.where((partner >= 0) & (partner < len(own)), own)
        log_likelihood = self.kernel(Overlaps.log_likelihood)
        offered = log_likelihood(self.overlaps, self.lumps.select(partner))
        gain = self.beta * (offered - log_likelihood(self.overlaps, self.lumps))
        uniform = self.walk.uniform(len(own))[own.minimum(partner)]
        accept = (uniform.log() < gain + gain[partner]) & (partner != own)
        self.lumps = self.lumps.select(partner.where(accept, own))
        self.moves[:, MOVES.index("swap")] += torch.stack([accept.sum(), (partner != own).sum()])

    def draw_signal(self) -> Tensor:
        """Draw the hypothesis and θ given the lumps, and add p(H1, θ | g, b) to `mass`.

        Returns log Λ(g | b) and E[θ | g, b, H1]: (N, 1 + D, chains).
        """
        cold, knots = self.lumps.select(slice(self.cold)), self.on_knots
        uniform, size = self.walk.uniform(3, self.cold), max(16, _CELLS_AT_ONCE // self.grid.size)
        at_y, at_x = (spline_weights(c.T / self.overlaps.spacing) for c in (cold.y, cold.x))
        splines = [
            p.permute(1, 2, 0).contiguous() for p in (at_y[0], at_y[1] * cold.alive.T, *at_x)
        ]
        blocks = zip(
            *(p.split(size) for p in (self.image, self.mass, uniform.T, *splines)), strict=True
        )
        summary, line, column, present = map(
            torch.cat, zip(*(self._draw(*b) for b in blocks), strict=True)
        )

        _, widths, ys, xs = self.grid.shape
        self.cell, width = line * xs + column, line // ys % widths
        amplitude = self.ratio.amplitudes[line // (widths * ys)] * present
        rows = knots.rows[width, :, line % ys] * -amplitude[:, None, None]
        tables = self.overlaps.tables[: self.cold].unflatten(0, self.shape)
        torch.bmm(rows.mT, knots.columns[width, :, column], out=tables.flatten(0, 1))
        tables += self.image_tables[:, None]
        return summary.view(*self.shape, -1).mT

    def _draw(
        self, image: Tensor, mass: Tensor, uniform: Tensor, *splines: Tensor
    ) -> tuple[Tensor, ...]:
        """For a block of chains whose maps fit in the processor's cache."""
        rows = _interpolate(self.on_knots.rows, *splines[:2])
        columns = _interpolate(self.on_knots.columns, *splines[2:])
        correlation = self.correlation.index_select(0, image).sub_(rows.mT @ columns)
        weight = self.ratio.from_correlation(correlation)
        peak = weight.amax(1, keepdim=True)
        # Choosing a line of the grid and then a column avoids a running sum over every cell.
        lines = weight.sub_(peak).clamp_(min=-40).exp_().unflatten(1, (-1, self.grid.shape[-1]))
        by_line, by_column = lines.sum(2), lines.sum(1)
        total = by_line.sum(1, keepdim=True)
        log_lambda = peak + total.log()
        chance = (log_lambda + self.log_odds[image, None]).clamp(min=-30).sigmoid()
        mass.addcmul_(weight, chance / total)

        line = _pick(by_line, uniform[:, 0])
        column = _pick(lines[torch.arange(len(line), device=line.device), line], uniform[:, 1])
        centres = self.grid.centres.unflatten(0, lines.shape[1:])
        mean = (by_line @ centres[:, 0] + by_column @ (centres[0] - centres[0, 0])) / total
        return torch.cat([log_lambda, mean], 1), line, column, uniform[:, 2] < chance[:, 0]

    def sweep(self) -> Tensor:
        self.move_lumps()
        if len(self.ladder) > 1:
            self.swap_rungs()
        return self.draw_signal()

    def burn_in(self, sweeps: int, anneal: bool = True) -> None:
        """Anneal for two thirds of the sweeps, then tune the odds c towards 1 / Λ."""
        cooling = 2 * sweeps // 3
        for index in sweeping("annealing", cooling):
            self.move_lumps(self.walk.annealing(index / cooling) if anneal else 1.0)
        for index in range(sweeps - cooling):
            logit = self.sweep()[:, 0] + self.log_odds[:, None]
            excess = F.logsigmoid(logit).logsumexp(1) - F.logsigmoid(-logit).logsumexp(1)
            self.log_odds = (self.log_odds - excess * 3 / (index + 3)).clamp(-_ODDS, _ODDS)

    def collect(self, sweeps: int) -> Draws:
        self.mass.zero_()
        self.moves.zero_()
        traces = self.mass.new_empty(self.shape[0], 1 + len(self.grid.names), self.shape[1], sweeps)
        full = torch.zeros_like(self.beta[: self.cold])
        for index in sweeping("sampling", sweeps):
            traces[..., index] = self.sweep()
            full += self.lumps.number[: self.cold] == self.walk.capacity
        logit = (traces[:, 0] + self.log_odds[:, None, None]).cpu().double()
        chance = logit.sigmoid()
        mean, spread = chance.mean((1, 2)), chance.std((1, 2))
        return Draws(
            mass=self.mass.view(*self.shape, -1).cpu(),
            log_present=F.logsigmoid(logit).logsumexp(2) - self.log_odds[:, None].cpu(),
            log_absent=F.logsigmoid(-logit).logsumexp(2),
            traces=traces.cpu(),
            log_lambda_error=spread / effective_size(chance).sqrt() / (mean * (1 - mean) + 1e-12),
            full=full.view(self.shape).mean(1).cpu() / sweeps,
            moves=self.moves.cpu(),
        )
