"""Hamiltonian Monte Carlo in the latent space of a generator, b = generator(z) with z ~ N(0, I).

Each image has a Gauss-Newton model of its posterior, from the generator's Jacobian J where its
chains are. That model only shapes proposals: it is the mass matrix of the leapfrog steps, and it
says how z should give way when the signal changes. Every proposal is accepted or not exactly.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from eroc_lightning.inference.exact import ExactWeights
from eroc_lightning.mcmc.chains import Kind, Random
from eroc_lightning.mcmc.lumps.likelihood import cell_parts, placed_signals
from eroc_lightning.mcmc.metropolis import accepted, chosen
from eroc_lightning.mcmc.walk import Kernel, Stage, Target, Walk, part_of
from eroc_lightning.objects.generator import LatentMap
from eroc_lightning.tasks.simulated import SimulatedTask

_LEAPFROG_STEPS = 3
_ACCEPTANCE = 0.75
_NUDGE = 0.05
_VALUES_AT_ONCE = {"cpu": 2**20, "cuda": 2**26}


class LatentState(NamedTuple):
    """Latents `z` (C, L), with `log_lik` = log p(g | z, θ) (C) and its `gradient` in z (C, L)."""

    z: Tensor
    cell: Tensor
    image: Tensor
    log_lik: Tensor
    gradient: Tensor


class LatentWalk(Walk):
    """Chains on raw data (N, ...). Blind ones start from draws of the prior."""

    state: LatentState
    full_batch = 32

    def __init__(
        self, task: SimulatedTask, latent: LatentMap, data: Tensor, image: Tensor, random: Random
    ) -> None:
        device, hypotheses = data.device, task.hypotheses
        super().__init__(hypotheses.on(device), len(data), random)
        self.acquisition, self.latent, self.data = task.acquisition, latent, data
        self.ratio = ExactWeights(task.signals, hypotheses, task.acquisition)
        signals = torch.cat(list(placed_signals(task)))
        self.signals = task.acquisition.forward(signals.to(device))
        self.place, self.amplitude = (part.to(device) for part in cell_parts(hypotheses))
        self.at_once = max(1, _VALUES_AT_ONCE[device.type] // self.signals[0].numel())
        self.step_size = torch.full_like(image, 0.4, dtype=torch.float32)
        self.axes = torch.eye(latent.size, device=device).repeat(len(data), 1, 1)
        self.curvature = self.axes.new_zeros(len(data), latent.size)
        self.coupling = self.axes.new_zeros(len(data), hypotheses.places, latent.size)
        self.start(image)
        self._linearise(len(image))
        self.hottest = min(1.0, 4 / self.curvature.amax(1).median().item())
        fixed = (self.curvature / (1 + self.curvature)).sum(1)
        self.degrees_of_freedom = fixed.median().item() + 1

    def moves(self, target: Target, stage: Stage) -> list[Kernel]:
        spread = (1 + target.beta[:, None] * self.curvature[self.state.image]).rsqrt()
        root = self.axes[self.state.image] * spread[:, None]  # z = root · u makes u white
        moves: list[Kernel] = [partial(self._hamiltonian, target, root)]
        moves.append(partial(self._move_signal, target, root, spread))
        return [*moves, partial(self.draw_signal, target)] if stage is Stage.ALONE else moves

    def _hamiltonian(self, target: Target, root: Tensor) -> None:
        """Leapfrog steps in u. While tuning, their size adapts to the rate of acceptance."""

        def force(state: LatentState) -> Tensor:
            return ((target.beta[:, None] * state.gradient - state.z)[:, None] @ root)[:, 0]

        state = self.state
        momentum = first = self.random.normal(*state.z.shape)
        step = (self.step_size * (0.7 + 0.6 * self.random.uniform(len(first))))[:, None]
        for _ in range(_LEAPFROG_STEPS):
            momentum = momentum + step / 2 * force(state)
            z = (state.z + step * (root @ momentum[..., None])[..., 0]).nan_to_num().clamp(-50, 50)
            state = self._evaluate(z, state.cell, state.image)
            momentum = momentum + step / 2 * force(state)
        kinetic = (first.square() - momentum.square()).sum(1) / 2
        log_ratio = self._decide(target, Kind.GRADIENT, state, kinetic)
        if target.tuning:
            excess = log_ratio.clamp(max=0).exp() - _ACCEPTANCE
            self.step_size = (self.step_size * (0.3 * excess).exp()).clamp(max=0.6)

    def _move_signal(self, target: Target, root: Tensor, spread: Tensor) -> None:
        """An independence proposal for the signal, while z gives way as the model predicts."""
        z, old, image = self.state[:3]
        cell, log_hastings = self.proposal.independent(old, image)
        old_pull = self.coupling[image, self.place[old]] * self.amplitude[old, None]
        change = old_pull - self.coupling[image, self.place[cell]] * self.amplitude[cell, None]
        z = z + (root @ (target.beta[:, None] * spread * change)[..., None])[..., 0]
        log_hastings = self.with_signal_prior(log_hastings, old, cell, target)
        self._decide(target, Kind.SIGNAL, self._evaluate(z, cell, image), log_hastings)

    def _decide(self, target: Target, kind: Kind, new: LatentState, log_hastings: Tensor) -> Tensor:
        """Accept each chain's new state or not, and return the log ratio. z's prior joins here."""
        old = self.state
        prior = (old.z.square() - new.z.square()).sum(1) / 2
        log_ratio = target.beta * (new.log_lik - old.log_lik) + prior + log_hastings
        log_ratio = log_ratio.nan_to_num(-math.inf)
        accept = accepted(self.random.uniform(len(log_ratio)), log_ratio)
        self.state = chosen(accept, new, old)
        target.record(kind, accept)
        return log_ratio

    def _evaluate(self, z: Tensor, cell: Tensor, image: Tensor) -> LatentState:
        log_liks, gradients, parts = [], [], (t.split(self.at_once) for t in (z, cell, image))
        for part, cells, images in zip(*parts, strict=True):
            with torch.enable_grad():
                part = part.detach().requires_grad_()
                background = self.latent(part)
            signal = self.signals[self.place[cells]]
            signal = signal * self.amplitude[cells].view(-1, *[1] * (signal.ndim - 1))
            log_lik, score = self.acquisition.score(self.data[images], background.detach(), signal)
            log_liks.append(log_lik)
            gradients.append(torch.autograd.grad(background, part, score)[0])
        return LatentState(z, cell, image, torch.cat(log_liks), torch.cat(gradients))

    def log_ratios(self, state: LatentState, cells: Tensor | None = None) -> Tensor:
        parts = zip(state.z.split(self.at_once), state.image.split(self.at_once), strict=True)
        forward = self.acquisition.forward
        found = [self.ratio(self.data[i], forward(self.latent(z))) for z, i in parts]
        return torch.cat(found).float() - self.log_prior[: self.hypotheses.filled]

    def put_signal(self, state: LatentState, cell: Tensor) -> None:
        new = self._evaluate(state.z, cell, state.image)
        state.cell[:], state.log_lik[:], state.gradient[:] = new.cell, new.log_lik, new.gradient

    def adapt(self, cold: int, chains: int) -> None:
        """Aim θ's proposal at the model's posterior with z integrated out, not held fixed."""
        self._linearise(cold)
        state = part_of(self.state, slice(cold))
        z, image, log_ratios = state.z, state.image, self.log_ratios(state)
        bare = self._evaluate(z, torch.full_like(image, self.hypotheses.filled), image).gradient
        spread = (1 + self.curvature[image]).rsqrt()
        pull = ((bare - z)[:, None] @ self.axes[image]) * spread[:, None]
        amplitude, place = self.amplitude[:-1], self.place[:-1]
        size = max(1, _VALUES_AT_ONCE[z.device.type] // self.coupling[0].numel())
        blocks = (part.split(size) for part in (log_ratios, image, pull, spread))
        for rows, own, force, scale in zip(*blocks, strict=True):
            coupling = self.coupling[own] * scale[:, None]
            energy, push = coupling.square().sum(2), (coupling @ force.mT)[..., 0]
            rows += amplitude**2 * energy[:, place] / 2 - amplitude * push[:, place]
        self.proposal.adapt(log_ratios, image)

    def _linearise(self, cold: int) -> None:
        """At two chains of each image, fit JᵀGJ = axes · curvature · axesᵀ, with G the noise's
        precision. The `coupling` of each signal s is JᵀG·s, on those axes."""
        acquisition, state, size = self.acquisition, self.state, self.latent.size
        nudges = F.pad(_NUDGE * torch.eye(size, device=state.z.device), (0, 0, 1, 0))
        images = state.image[:cold].unique_consecutive()
        chains = state.z[:cold].unflatten(0, (len(images), -1))[:, :2]
        at_once = max(1, self.at_once // (2 * len(nudges)))
        for image, z in zip(images.split(at_once), chains.split(at_once), strict=True):
            clean = acquisition.forward(self.latent((z[:, :, None] + nudges).flatten(0, 2)))
            clean = clean.unflatten(0, (-1, len(nudges)))
            level = clean[:, :1].expand_as(clean[:, 1:]).flatten(0, 1)
            columns = (clean[:, 1:].flatten(0, 1) - level) / _NUDGE
            weighted = acquisition.weighted(columns, level).conj()
            columns, weighted = (part.reshape(*z.shape, -1) for part in (columns, weighted))
            values, axes = torch.linalg.eigh((columns @ weighted.mT).real.mean(1))
            self.axes[image], self.curvature[image] = axes, values.clamp(min=0)
            cross = (weighted.mean(1) @ self.signals.flatten(1).T).real.mT
            self.coupling[image] = cross @ axes

    def init(self, image: Tensor, latents: Tensor | None, cell: Tensor) -> LatentState:
        z = self.random.normal(len(image), self.latent.size) if latents is None else latents
        return self._evaluate(z, cell, image)

    def select(self, chains: Tensor, afresh: bool = False) -> None:
        super().select(chains)
        if afresh:  # in a swap, a step size stays with its rung
            self.step_size = self.step_size[chains]

    def backgrounds(self) -> Tensor:
        return self.latent(self.state.z)

    def sweep_cost(self, stage: Stage) -> float:
        return (_LEAPFROG_STEPS + 2) * 1.5e-8 * math.prod(self.acquisition.system.shape)
