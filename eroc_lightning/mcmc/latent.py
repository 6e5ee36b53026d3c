"""Hamiltonian chains in the latent space of a generator, b = generator(z) with z ~ N(0, I).

Each image has a Gauss-Newton model of its posterior, from the generator's Jacobian J where its
chains are. That model only shapes proposals: it is the mass matrix of the gradient steps, and it
says how z should give way when the signal changes. Every proposal is accepted or not exactly.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from eroc_lightning.inference.exact import ExactWeights
from eroc_lightning.mcmc.chains import Random
from eroc_lightning.mcmc.lumps.likelihood import cell_parts, placed_signals
from eroc_lightning.mcmc.signal import Proposal, SignalDraw, conditional
from eroc_lightning.mcmc.walk import Conditions, Walk, chosen
from eroc_lightning.objects.generator import LatentMap
from eroc_lightning.tasks.simulated import SimulatedTask

_LEAPFROGS = 3
_ACCEPTANCE = 0.75
_VALUES_AT_ONCE = 2**20


class LatentState(NamedTuple):
    """Latents `z` (C, L), with `fit` = log p(g | z, θ) (C) and its gradient `slope` (C, L)."""

    z: Tensor
    cell: Tensor
    image: Tensor
    fit: Tensor
    slope: Tensor


class LatentWalk(Walk):
    """Chains on raw data (N, ...). Blind ones start from draws of the prior."""

    state: LatentState

    def __init__(
        self, task: SimulatedTask, latent: LatentMap, data: Tensor, image: Tensor, random: Random
    ) -> None:
        device, hypotheses = data.device, task.hypotheses
        self.acquisition, self.latent = task.acquisition, latent
        self.data, self.random = data, random
        self.hypotheses = hypotheses.on(device)
        self.ratio = ExactWeights(task.signals, hypotheses, task.acquisition)
        signals = torch.cat(list(placed_signals(task)))
        self.signals = task.acquisition.forward(signals.to(device))
        self.place, self.amplitude = (part.to(device) for part in cell_parts(hypotheses))
        self.log_prior = self.hypotheses.log_prior
        self.proposal = Proposal(self.hypotheses, len(data))
        self.stride = torch.full_like(image, 0.4, dtype=torch.float32)
        self.axes = torch.eye(latent.size, device=device).repeat(len(data), 1, 1)
        self.curvature = self.axes.new_zeros(len(data), latent.size)
        self.yielding = self.axes.new_zeros(len(data), hypotheses.places, latent.size)
        self.start(image)
        self._linearise(len(image))
        self.hottest = min(1.0, 4 / self.curvature.amax(1).median().item())
        self.full_batch = 32
        self.freedom = (self.curvature / (1 + self.curvature)).sum(1).median().item() + 1

    def start(
        self, image: Tensor, latents: Tensor | None = None, cell: Tensor | None = None
    ) -> None:
        z = self.random.normal(len(image), self.latent.size) if latents is None else latents
        cell = torch.full_like(image, self.grid.size) if cell is None else cell.clone()
        self.state = self._evaluate(z, cell, image)

    def backgrounds(self) -> Tensor:
        return self.latent(self.state.z)

    def sweep_cost(self, stage: str) -> float:
        return (_LEAPFROGS + 2) * 1.5e-8 * math.prod(self.acquisition.system.shape)

    def _signal(self, cell: Tensor) -> Tensor:
        signals = self.signals[self.place[cell]]
        return signals * self.amplitude[cell].view(-1, *[1] * (signals.ndim - 1))

    def _evaluate(self, z: Tensor, cell: Tensor, image: Tensor) -> LatentState:
        size, fits, slopes = max(1, _VALUES_AT_ONCE // self.signals[0].numel()), [], []
        for part, cells, images in zip(*(t.split(size) for t in (z, cell, image)), strict=True):
            with torch.enable_grad():
                part = part.detach().requires_grad_()
                background = self.latent(part)
            fit, slope = self.acquisition.score(
                self.data[images], background.detach(), self._signal(cells)
            )
            fits.append(fit)
            slopes.append(torch.autograd.grad(background, part, slope)[0])
        return LatentState(z, cell, image, torch.cat(fits), torch.cat(slopes))

    def _linearise(self, cold: int) -> None:
        """JᵀGJ = axes · curvature · axesᵀ, and JᵀG·s on the axes, at two chains of each image."""
        acquisition, state = self.acquisition, self.state
        nudges = 0.05 * torch.eye(self.latent.size, device=state.z.device)
        images, counts = state.image[:cold].unique_consecutive(return_counts=True)
        for image, chains in zip(
            images.tolist(), state.z[:cold].split(counts.tolist()), strict=True
        ):
            gram, cross = torch.zeros_like(self.axes[0]), torch.zeros_like(self.yielding[0])
            for z in chains[:2]:
                clean = acquisition.forward(self.latent(torch.cat([z[None], z + nudges])))
                columns = (clean[1:] - clean[0]) / 0.05
                weighted = acquisition.weighted(columns, clean[:1]).flatten(1).conj() / len(
                    chains[:2]
                )
                gram = gram + (columns.flatten(1) @ weighted.T).real
                cross = cross + (self.signals.flatten(1) @ weighted.T).real
            values, self.axes[image] = torch.linalg.eigh(gram)
            self.curvature[image], self.yielding[image] = (
                values.clamp(min=0),
                cross @ self.axes[image],
            )

    def select(self, chains: Tensor, afresh: bool = False) -> None:
        super().select(chains)
        if afresh:  # in a swap, a stride stays with its rung
            self.stride = self.stride[chains]

    def moves(self, at: Conditions) -> list[Callable[[], Any]]:
        spread = (1 + at.beta[:, None] * self.curvature[self.state.image]).rsqrt()
        root = self.axes[self.state.image] * spread[:, None]  # z = root · u makes u white
        moves: list[Callable[[], Any]] = [
            partial(self._hamiltonian, at, root),
            partial(self._jump, at, root, spread),
        ]
        return moves + [partial(self.draw_signal, at)] * (at.stage == "alone")

    def _try(self, at: Conditions, kind: str, new: LatentState, log_odds: Tensor) -> Tensor:
        """Accept each chain's new state or not, and return the log of its odds."""
        old = self.state
        gain = at.beta * (new.fit - old.fit) - (new.z.square() - old.z.square()).sum(1) / 2
        log_ratio = (gain + log_odds).nan_to_num(-math.inf)
        accept = self.random.uniform(len(log_ratio)).log() < log_ratio
        self.state = chosen(accept, new, old)
        at.record(kind, accept)
        return log_ratio

    def _hamiltonian(self, at: Conditions, root: Tensor) -> None:
        def force(state: LatentState) -> Tensor:
            return ((at.beta[:, None] * state.slope - state.z)[:, None] @ root)[:, 0]

        state = self.state
        momentum = first = self.random.normal(*state.z.shape)
        step = (self.stride * (0.7 + 0.6 * self.random.uniform(len(first))))[:, None]
        for _ in range(_LEAPFROGS):
            momentum = momentum + step / 2 * force(state)
            z = (state.z + step * (root @ momentum[..., None])[..., 0]).nan_to_num().clamp(-50, 50)
            state = self._evaluate(z, state.cell, state.image)
            momentum = momentum + step / 2 * force(state)
        log_ratio = self._try(
            at, "gradient", state, (first.square() - momentum.square()).sum(1) / 2
        )
        if at.tuning:
            excess = log_ratio.clamp(max=0).exp() - _ACCEPTANCE
            self.stride = (self.stride * (0.3 * excess).exp()).clamp(max=0.6)

    def _jump(self, at: Conditions, root: Tensor, spread: Tensor) -> None:
        """Change the signal, while z gives way as the model says that it should."""
        z, old, image = self.state[:3]
        cell, odds = self.proposal.jump(old, image, self.random)
        before, after = (
            self.yielding[image, self.place[c]] * self.amplitude[c, None] for c in (old, cell)
        )
        z = z + (root @ (at.beta[:, None] * spread * (before - after))[..., None])[..., 0]
        odds = odds + self.log_prior[cell] - self.log_prior[old]
        odds = odds + ((cell < self.grid.size).float() - self.present.float()) * at.log_odds
        self._try(at, "signal", self._evaluate(z, cell, image), odds)

    def _ratios(self, cold: int) -> Tensor:
        """log p(g | b, cell) / p(g | b), (C, filled cells)."""
        size, state = max(1, _VALUES_AT_ONCE // self.signals[0].numel()), self.state
        blocks = zip(state.z[:cold].split(size), state.image[:cold].split(size), strict=True)
        found = [
            self.ratio(self.data[i], self.acquisition.forward(self.latent(z))) for z, i in blocks
        ]
        return torch.cat(found).float() - self.log_prior[: self.hypotheses.filled]

    def draw_signal(self, at: Conditions, mass: Tensor | None = None) -> SignalDraw:
        cold, state = len(at.beta), self.state
        logits = self._ratios(cold) * at.beta[:, None] + self.log_prior[: self.hypotheses.filled]
        found = conditional(logits, None, at.log_odds, self.hypotheses, self.random, mass)
        new = self._evaluate(state.z[:cold], found.cell, state.image[:cold])
        state.cell[:cold], state.fit[:cold], state.slope[:cold] = new.cell, new.fit, new.slope
        return found

    def adapt(self, cold: int, chains: int) -> None:
        """Aim θ's proposal at the model's posterior with z integrated out, not held fixed."""
        self._linearise(cold)
        z, image = self.state.z[:cold], self.state.image[:cold]
        bare = self._evaluate(z, torch.full_like(image, self.hypotheses.filled), image).slope
        spread = (1 + self.curvature[image]).rsqrt()
        pull = ((bare - z)[:, None] @ self.axes[image]) * spread[:, None]
        ratios, amplitude, place = self._ratios(cold), self.amplitude[:-1], self.place[:-1]
        for row, own, force, scale in zip(ratios, image.tolist(), pull, spread, strict=True):
            yielding = self.yielding[own] * scale
            energy, push = yielding.square().sum(1)[place], (yielding @ force[0])[place]
            row += amplitude**2 * energy / 2 - amplitude * push
        self.proposal.adapt(ratios, image)
