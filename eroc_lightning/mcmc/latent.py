"""Hamiltonian chains in the latent space of a generator, b = generator(z) with z ~ N(0, I).

Each image has a Gauss-Newton model of its posterior, from the generator's Jacobian J where its
chains are. That model only shapes proposals: it is the mass matrix of the gradient steps, and it
says how z should give way when the signal changes. Every proposal is accepted or not exactly.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from eroc_lightning.inference.exact import ExactRatio
from eroc_lightning.inference.templates import unit_signals
from eroc_lightning.mcmc.chains import MOVES, Random
from eroc_lightning.mcmc.ladder import Walk
from eroc_lightning.mcmc.lumps.likelihood import cell_parts
from eroc_lightning.mcmc.signal import Proposal, SignalDraw, conditional
from eroc_lightning.objects.generator import LatentMap
from eroc_lightning.tasks.simulated import SimulatedTask

_LEAPFROGS = 3
_ACCEPTANCE = 0.75
_VALUES_AT_ONCE = 2**20


class LatentWalk(Walk):
    """Chains on raw data (N, ...), from draws of the prior."""

    def __init__(
        self, task: SimulatedTask, latent: LatentMap, data: Tensor, image: Tensor, random: Random
    ) -> None:
        device, grid = data.device, task.grid
        self.acquisition, self.latent, self.data, self.random = (
            task.acquisition,
            latent,
            data,
            random,
        )
        self.grid, self.ratio = grid.on(device), ExactRatio(task.signal, grid, task.acquisition)
        signals = torch.cat(list(unit_signals(task.signal, task.system, grid.nodes)))
        self.signals = task.acquisition.forward(signals.to(device))
        self.place, self.amplitude = (
            p.to(device) for p in cell_parts(grid.nodes["amplitude"], grid.places)
        )
        self.log_prior, self.proposal = (
            F.pad(self.grid.log_prior, (0, 1)),
            Proposal(self.grid, len(data)),
        )
        self.moves = torch.zeros(2, len(MOVES), dtype=torch.long, device=device)
        self.image, self.cell = image, torch.full_like(image, grid.size)
        self.z, self.step = (
            random.normal(len(image), latent.size),
            torch.full_like(image, 0.4, dtype=torch.float32),
        )
        self.axes = torch.eye(latent.size, device=device).repeat(len(data), 1, 1)
        self.curvature = self.z.new_zeros(len(data), latent.size)
        self.yielding = self.z.new_zeros(len(data), grid.places, latent.size)
        self.adapting = True
        self._linearise(len(image))
        self._evaluate_state()
        self.hottest = min(1.0, 4 / self.curvature.amax(1).median().item())
        self.full_batch = 32
        self.freedom = (self.curvature / (1 + self.curvature)).sum(1).median().item() + 1

    def sweep_cost(self, stage: str) -> float:
        return (_LEAPFROGS + 2) * 1.5e-8 * math.prod(self.acquisition.system.shape)

    def _signal(self, cell: Tensor) -> Tensor:
        signals = self.signals[self.place[cell]]
        return signals * self.amplitude[cell].view(-1, *[1] * (signals.ndim - 1))

    def _evaluate(self, z: Tensor, cell: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
        """log p(g | z, θ) (C) and its gradient in z (C, L)."""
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
        return torch.cat(fits), torch.cat(slopes)

    def _evaluate_state(self) -> None:
        self.fit, self.slope = self._evaluate(self.z, self.cell, self.image)

    def _linearise(self, cold: int) -> None:
        """JᵀGJ = axes · curvature · axesᵀ, and JᵀG·s on the axes, at two chains of each image."""
        acquisition, nudges = (
            self.acquisition,
            0.05 * torch.eye(self.latent.size, device=self.z.device),
        )
        images, counts = self.image[:cold].unique_consecutive(return_counts=True)
        for image, chains in zip(
            images.tolist(), self.z[:cold].split(counts.tolist()), strict=True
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

    @property
    def present(self) -> Tensor:
        return self.cell < self.grid.size

    @property
    def log_likelihood(self) -> Tensor:
        return self.fit

    def select(self, chains: Tensor, afresh: bool = False) -> None:
        names = ["z", "cell", "image", "fit", "slope"] + [
            "step"
        ] * afresh  # a step belongs to its rung
        vars(self).update({name: getattr(self, name)[chains] for name in names})

    def _accept(self, kind: str, log_ratio: Tensor, **proposed: Tensor) -> None:
        accept = self.random.uniform(len(log_ratio)).log() < log_ratio
        for name, new in proposed.items():
            setattr(
                self, name, new.where(accept.view(-1, *[1] * (new.ndim - 1)), getattr(self, name))
            )
        self.count(kind, accept)

    def move(self, beta: Tensor, log_odds: Tensor, stage: str) -> None:
        power, random = beta[:, None], self.random
        spread = (1 + power * self.curvature[self.image]).rsqrt()
        root = self.axes[self.image] * spread[:, None]  # z = root · u makes the model's u white

        def force(z: Tensor, slope: Tensor) -> Tensor:
            return ((power * slope - z)[:, None] @ root)[:, 0]

        def gain(z: Tensor, fit: Tensor) -> Tensor:
            return beta * (fit - self.fit) - (z.square() - self.z.square()).sum(1) / 2

        first = random.normal(*self.z.shape)
        step = (self.step * (0.7 + 0.6 * random.uniform(len(beta))))[:, None]
        z, momentum, slope = self.z, first, self.slope
        for _ in range(_LEAPFROGS):
            momentum = momentum + step / 2 * force(z, slope)
            z = (z + step * (root @ momentum[..., None])[..., 0]).nan_to_num().clamp(-50, 50)
            fit, slope = self._evaluate(z, self.cell, self.image)
            momentum = momentum + step / 2 * force(z, slope)
        log_ratio = (gain(z, fit) - (momentum.square() - first.square()).sum(1) / 2).nan_to_num(
            -math.inf
        )
        self._accept("gradient", log_ratio, z=z, fit=fit, slope=slope)
        if self.adapting:
            self.step = (
                self.step * (0.3 * (log_ratio.clamp(max=0).exp() - _ACCEPTANCE)).exp()
            ).clamp(max=0.6)

        cell, odds = self.proposal.jump(self.cell, self.image, random)
        before, after = (
            self.yielding[self.image, self.place[c]] * self.amplitude[c, None]
            for c in (self.cell, cell)
        )
        z = self.z + (root @ (power * spread * (before - after))[..., None])[..., 0]
        fit, slope = self._evaluate(z, cell, self.image)
        odds = odds + self.log_prior[cell] - self.log_prior[self.cell]
        odds = odds + ((cell < self.grid.size).float() - self.present.float()) * log_odds
        self._accept("signal", gain(z, fit) + odds, z=z, cell=cell, fit=fit, slope=slope)

    def _ratios(self, cold: int) -> Tensor:
        """log Λ(g | θ, b) (C, cells)."""
        size = max(1, _VALUES_AT_ONCE // self.signals[0].numel())
        blocks = zip(self.z[:cold].split(size), self.image[:cold].split(size), strict=True)
        found = [
            self.ratio(self.data[i], self.acquisition.forward(self.latent(z))) for z, i in blocks
        ]
        return torch.cat(found).float() - self.grid.log_prior

    def draw_signal(
        self, cold: int, log_odds: Tensor, power: float, mass: Tensor | None
    ) -> SignalDraw:
        self.adapting = mass is None
        logits = self._ratios(cold) * power + self.grid.log_prior
        found = conditional(logits, None, log_odds, self.grid, self.random, mass)
        self.cell[:cold] = found.cell
        self.fit[:cold], self.slope[:cold] = self._evaluate(
            self.z[:cold], found.cell, self.image[:cold]
        )
        return found

    def adapt(self, cold: int, chains: int) -> None:
        """Aim θ's proposal at the model's posterior with z integrated out, not held fixed."""
        self._linearise(cold)
        image, places = self.image[:cold], self.grid.places
        bare = self._evaluate(self.z[:cold], torch.full_like(image, self.grid.size), image)[1]
        spread = (1 + self.curvature[image]).rsqrt()
        pull = ((bare - self.z[:cold])[:, None] @ self.axes[image]) * spread[:, None]
        ratios, amplitudes = self._ratios(cold), self.amplitude[:-1:places, None]
        for row, own, force, scale in zip(ratios, image.tolist(), pull, spread, strict=True):
            yielding = self.yielding[own] * scale
            row += (
                amplitudes**2 * yielding.square().sum(1) / 2 - amplitudes * (yielding @ force[0])
            ).flatten()
        self.proposal.adapt(ratios, image)
