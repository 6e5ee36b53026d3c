"""Annealing, parallel tempering and the odds between the hypotheses, for any walk.

A rung at power β explores p(b) · p(g | b)^β · (1 + c·Λ_β(g | b)): both hypotheses, at prior odds
c that are tuned before collection until both are visited equally. On the cold rung,
Λ = mean P(H1 | b) / (c · mean P(H0 | b)). Every term is bounded, unlike the heavy-tailed mean of
Λ(g | b) along a chain under H0 alone.
"""

import math
from abc import ABC, abstractmethod

import torch
import torch.nn.functional as F
from torch import Tensor

from eroc_lightning.inference.grid import Grid
from eroc_lightning.mcmc.chains import MOVES, Draws, Random, sweeping
from eroc_lightning.mcmc.diagnostics import effective_size
from eroc_lightning.mcmc.signal import SignalDraw

# Far past this |log Λ| an image's rank is beyond doubt, so its chains need not cross between
# the hypotheses, which by then fit the background too differently for that to be cheap.
_ODDS = 8
_MOST_RUNGS = 24
_RUNG_GAP = 2.0  # in log β, times the root of the freedom; about 40% of swaps succeed


class Walk(ABC):
    """C chains over backgrounds and signals. `log_odds` (C) are those of H1, before the data."""

    grid: Grid
    random: Random
    moves: Tensor
    hottest: float
    """The power of the likelihood at which a chain forgets its background."""
    freedom: float
    """About how many numbers the data fix, which spaces the rungs."""
    glide_cost = 0.0
    """About the seconds that one chain's `glide` takes."""
    full_batch: int
    """How many chains make a step's arithmetic outweigh its overhead."""
    lean: Tensor | None = None
    """While annealing, how far (C), from 0 to 1, each chain favours a fuller background."""
    counting = False

    @property
    @abstractmethod
    def present(self) -> Tensor: ...

    @property
    @abstractmethod
    def log_likelihood(self) -> Tensor: ...

    @abstractmethod
    def move(self, beta: Tensor, log_odds: Tensor, stage: str) -> None:
        """One sweep at the powers β (C), while "annealing", "cold" or "tempered".

        Unless it is cold, it must move the signal too.
        """

    @abstractmethod
    def sweep_cost(self, stage: str) -> float:
        """About the seconds that one chain's sweep takes, in a full batch on two cores."""

    @abstractmethod
    def draw_signal(
        self, cold: int, log_odds: Tensor, power: float, mass: Tensor | None
    ) -> SignalDraw:
        """Draw the hypothesis and θ of the first chains, given their backgrounds."""

    @abstractmethod
    def select(self, chains: Tensor, afresh: bool = False) -> None:
        """Go on with these chains, in this order."""

    @abstractmethod
    def adapt(self, cold: int, chains: int) -> None:
        """Tune the proposals to the first chains, `chains` an image, never during collection."""

    def glide(self, beta: Tensor, log_odds: Tensor) -> None:  # noqa: B027
        """A dear, far-reaching step for as many of the first chains as there are powers."""

    def count(self, kind: str, accept: Tensor, among: Tensor | None = None) -> None:
        if self.counting:
            among = torch.ones_like(accept) if among is None else among
            self.moves[:, MOVES.index(kind)] += torch.stack([(accept & among).sum(), among.sum()])

    def full(self, cold: int) -> Tensor:
        """Which of the first chains have run out of room."""
        return torch.zeros_like(self.present[:cold])


class Ladder:
    """`chains` independent ladders on each image, ordered (rung, image, chain), from one rung."""

    def __init__(self, walk: Walk, images: int, chains: int) -> None:
        self.walk, self.chains, self.powers = walk, chains, [1.0]
        self.log_odds = walk.grid.log_prior.new_zeros(1, images)
        self.families, self.swaps = chains, 0
        self._spread()

    @property
    def cold(self) -> int:
        return self.log_odds.shape[1] * self.chains

    def _spread(self) -> None:
        self.beta = torch.cat([self.log_odds.new_full((self.cold,), p) for p in self.powers])

    def tempered_powers(self) -> list[float]:
        """Powers down to the hottest, close enough together for swaps to succeed."""
        span = -math.log(self.walk.hottest)
        steps = min(_MOST_RUNGS - 1, math.ceil(span * math.sqrt(self.walk.freedom) / _RUNG_GAP))
        return [math.exp(-span * rung / max(steps, 1)) for rung in range(steps + 1)]

    def narrow(self, images: Tensor, copies: int = 1) -> None:
        """Go on, tempered, with some of the images and `copies` of each of the first chains,
        whose draws are pooled. New rungs start as copies of the cold one."""
        order = torch.arange(len(self.beta), device=images.device)
        order = order.view(len(self.powers), -1, self.families, self.chains // self.families)
        order = order[:, images][
            ..., torch.arange(copies, device=images.device) % order.shape[3]
        ].flatten(2)
        self.log_odds, self.chains = self.log_odds[:, images], self.families * copies
        if len(self.powers) == 1:
            self.powers = self.tempered_powers()
            order = order.expand(len(self.powers), -1, -1)
            self.log_odds = self.log_odds * self.log_odds.new_tensor(self.powers)[:, None]
        self.walk.select(order.flatten(), afresh=True)
        self._spread()

    def _swap(self, log_odds: Tensor) -> None:
        """Offer alternate pairs of neighbouring rungs each other's states."""
        self.swaps += 1
        walk, own = self.walk, torch.arange(len(self.beta), device=self.beta.device)
        partner = own + self.cold * (1 - 2 * ((own // self.cold + self.swaps) % 2))
        partner = partner.where((partner >= 0) & (partner < len(own)), own)
        fit, present = walk.log_likelihood, walk.present.float()
        gain = (self.beta - self.beta[partner]) * (fit[partner] - fit)
        gain += (log_odds - log_odds[partner]) * (present[partner] - present)
        accept = walk.random.uniform(len(own))[own.minimum(partner)].log() < gain
        walk.select(partner.where(accept, own))
        walk.count("swap", accept, partner != own)

    def sweep(self, mass: Tensor | None = None) -> SignalDraw:
        log_odds = self.log_odds[..., None].expand(-1, -1, self.chains).flatten()
        self.walk.move(self.beta, log_odds, "tempered" if len(self.powers) > 1 else "cold")
        if len(self.powers) > 1:
            self._swap(log_odds)
            self.walk.glide(self.beta[: self.cold], log_odds)
        return self.walk.draw_signal(self.cold, log_odds[: self.cold], 1.0, mass)

    def anneal(self, sweeps: int) -> None:
        """Raise the likelihood's power from the hottest to 1.

        An image's chains cool under different biases, so that they do not all freeze in the same
        wrong mode: in turn they must hold a signal and must not, and they lean to ever fuller
        backgrounds. Left free, they would all let the lumps absorb a wide signal, and agree.
        """
        chain = torch.arange(self.cold, device=self.beta.device) % self.chains
        log_odds = 60.0 * (1 - 2 * (chain % 2))
        for index in sweeping("annealing", sweeps):
            power = self.walk.hottest ** (1 - index / sweeps)
            if index % max(1, sweeps // 4) == 0 and index:
                self.walk.adapt(self.cold, self.chains)
            self.walk.lean = chain * ((1 - power) / max(self.chains - 1, 1))
            self.walk.move(self.beta * power, log_odds, "annealing")
            if index % 4 == 3:
                self.walk.draw_signal(self.cold, log_odds, power, None)
        self.walk.lean = None

    def tune(self, sweeps: int) -> None:
        """Move each rung's odds towards 1 / Λ, in steps that shrink.

        Only the first are unbounded. Chains that seldom cross between the hypotheses may all be
        on one side for a while, and a long step would then drive them to the other for good.
        """
        for index in sweeping("tuning", sweeps):
            if index in (0, sweeps // 3, 2 * sweeps // 3):
                self.walk.adapt(self.cold, self.chains)
            logit = self.sweep().log_lambda.view(-1, self.chains) + self.log_odds[0, :, None]
            share = self.walk.present.view(*self.log_odds.shape, self.chains).float().mean(2)
            excess = 4 * share - 2
            excess[0] = F.logsigmoid(logit).logsumexp(1) - F.logsigmoid(-logit).logsumexp(1)
            excess = excess if len(self.powers) == 1 and index < sweeps / 6 else excess.clamp(-2, 2)
            self.log_odds = (self.log_odds - excess * 3 / (index + 3 + sweeps / 16)).clamp(
                -_ODDS, _ODDS
            )

    def collect(self, sweeps: int) -> Draws:
        walk, shape = self.walk, (self.log_odds.shape[1], self.chains)
        mass, full = self.beta.new_zeros(self.cold, walk.grid.size), self.beta.new_zeros(self.cold)
        traces = mass.new_empty(sweeps, self.cold, 1 + len(walk.grid.names))
        fits = mass.new_empty(sweeps, self.cold)
        walk.moves.zero_()
        for index in sweeping("sampling", sweeps):
            walk.counting = index % 8 < 2  # a fair sample of the rates, at a fraction of the cost
            _, traces[index, :, 0], traces[index, :, 1:] = self.sweep(mass)
            full += walk.full(self.cold)
            fits[index] = walk.log_likelihood[: self.cold]
        traces, log_odds = (
            traces.unflatten(1, shape).permute(1, 3, 2, 0).cpu(),
            self.log_odds[0].cpu(),
        )
        logit = (traces[:, 0] + log_odds[:, None, None]).double()
        chance, by_family = logit.sigmoid(), logit.reshape(shape[0], self.families, -1)
        mean, spread = chance.mean((1, 2)), chance.std((1, 2))
        present, absent = (F.logsigmoid(side).logsumexp(2) for side in (by_family, -by_family))
        wanted = (log_odds + absent.logsumexp(1) - present.logsumexp(1)).clamp(-_ODDS, _ODDS)
        walk.counting = False
        return Draws(
            mass=mass.view(shape[0], self.families, -1, walk.grid.size).sum(2).cpu(),
            log_present=present - log_odds[:, None],
            log_absent=absent,
            traces=traces,
            log_lambda_error=spread / effective_size(chance).sqrt() / (mean * (1 - mean) + 1e-12),
            full=full.view(shape).mean(1).cpu() / sweeps,
            moves=walk.moves.cpu().clone(),
            fits=fits.T.unflatten(0, shape).cpu(),
            mistuning=(wanted - log_odds).abs().float(),
        )
