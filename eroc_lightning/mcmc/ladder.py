"""Annealing, parallel tempering and the odds between the hypotheses, for any walk.

A rung is the chains at one inverse temperature β, the power of their likelihood. β = 1 is cold.
Each explores p(b) · p(g | b)^β · (1 + c·Λ_β(g | b)): both hypotheses, at prior odds c that are
tuned before collection until both are visited equally. On the cold rung,

    Λ = mean P(H1 | b) / (c · mean P(H0 | b)).

Every term is bounded, unlike the heavy-tailed mean of Λ(g | b) along a chain under H0 alone.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from eroc_lightning.chunks import paced
from eroc_lightning.mcmc.chains import Draws, Kind
from eroc_lightning.mcmc.diagnostics import effective_size
from eroc_lightning.mcmc.metropolis import accepted
from eroc_lightning.mcmc.signal import SignalDraw
from eroc_lightning.mcmc.walk import Stage, Target, Walk

# Far past this |log Λ| an image's rank is certain, so its chains need not cross between
# the hypotheses, which by then fit the background too differently for that to be cheap.
MOST_LOG_ODDS = 8
_MOST_RUNGS = 24
_RUNG_GAP = 2.0  # in log β, times √(degrees of freedom); about 40% of swaps succeed


class Ladder:
    """`chains` independent ladders on each image, ordered (rung, image, chain). Each begins as
    the cold rung alone, at β = 1, and founds a family of the copies that later rounds make."""

    def __init__(self, walk: Walk, images: int, chains: int) -> None:
        self.walk, self.chains, self.powers = walk, chains, [1.0]
        self.log_odds = walk.grid.log_prior.new_zeros(1, images)
        self.families, self.swaps = chains, 0
        self._spread()

    @property
    def per_rung(self) -> int:
        """How many chains a rung has."""
        return self.log_odds.shape[1] * self.chains

    def sweep(self, mass: Tensor | None = None, tally: Tensor | None = None) -> SignalDraw:
        """Move every chain, swap between rungs, and end with a Gibbs draw of the cold signals.

        That adds their posteriors to `mass` (C, cells). With none, this is a sweep for tuning.
        """
        log_odds = self.log_odds[..., None].expand(-1, -1, self.chains).flatten()
        target = Target(self.beta, log_odds, tuning=mass is None, tally=tally)
        cold = target.part(slice(self.per_rung))
        if len(self.powers) == 1:
            self.walk.step(target, Stage.COLD)
        else:
            self.walk.step(target, Stage.TEMPERED)
            self._swap(target)
            self.walk.cold_rung_move(cold)  # for lumps, the Hamiltonian move
        return self.walk.draw_signal(cold, mass)

    def _swap(self, target: Target) -> None:
        """Replica exchange: offer alternate pairs of neighbouring rungs each other's states."""
        self.swaps += 1
        walk, own = self.walk, torch.arange(len(self.beta), device=self.beta.device)
        partner = own + self.per_rung * (1 - 2 * ((own // self.per_rung + self.swaps) % 2))
        partner = partner.where((partner >= 0) & (partner < len(own)), own)
        log_lik, present = walk.log_likelihood, walk.present.float()
        log_ratio = (self.beta - self.beta[partner]) * (log_lik[partner] - log_lik)
        log_ratio += (target.log_odds - target.log_odds[partner]) * (present[partner] - present)
        accept = accepted(walk.random.uniform(len(own))[own.minimum(partner)], log_ratio)
        walk.select(partner.where(accept, own))
        target.record(Kind.SWAP, accept, partner != own)

    def _spread(self) -> None:
        self.beta = torch.cat([self.log_odds.new_full((self.per_rung,), p) for p in self.powers])

    def tempered_powers(self) -> list[float]:
        """Powers down to the hottest, close enough together for swaps to succeed."""
        span = -math.log(self.walk.hottest)
        needed = span * math.sqrt(self.walk.degrees_of_freedom) / _RUNG_GAP
        steps = min(_MOST_RUNGS - 1, math.ceil(needed))
        return [math.exp(-span * rung / max(steps, 1)) for rung in range(steps + 1)]

    def narrow(self, images: Tensor, copies: int = 1) -> None:
        """Go on, tempered, with some of the images and `copies` of each of the first chains,
        whose draws are pooled. New rungs start as copies of the cold one."""
        order = torch.arange(len(self.beta), device=images.device)
        order = order.view(len(self.powers), -1, self.families, self.chains // self.families)
        copied = torch.arange(copies, device=images.device) % order.shape[3]
        order = order[:, images][..., copied].flatten(2)
        self.log_odds, self.chains = self.log_odds[:, images], self.families * copies
        if len(self.powers) == 1:
            self.powers = self.tempered_powers()
            order = order.expand(len(self.powers), -1, -1)
            self.log_odds = self.log_odds * self.log_odds.new_tensor(self.powers)[:, None]
        self.walk.select(order.flatten(), afresh=True)
        self._spread()

    def anneal(self, sweeps: int) -> None:
        """Raise the likelihood's power from the hottest to 1.

        An image's chains cool under different biases, so that they do not all freeze in the same
        wrong mode: in turn they must hold a signal and must not, and they favour ever fuller
        backgrounds. Left free, they would all let the lumps absorb a wide signal, and agree.
        """
        chain = torch.arange(self.per_rung, device=self.beta.device) % self.chains
        log_odds = 60.0 * (1 - 2 * (chain % 2))  # so large as to decide the hypothesis
        for index in paced(sweeps):
            power = self.walk.hottest ** (1 - index / sweeps)
            if index % max(1, sweeps // 4) == 0 and index:
                self.walk.adapt(self.per_rung, self.chains)
            bias = chain * ((1 - power) / max(self.chains - 1, 1))
            target = Target(self.beta * power, log_odds, bias, tuning=True)
            self.walk.step(target, Stage.ANNEALING)
            if index % 4 == 3:
                self.walk.draw_signal(target)

    def tune(self, sweeps: int) -> None:
        """Move each rung's odds towards 1 / Λ, in steps that shrink.

        Only the first are unbounded. Chains that seldom cross between the hypotheses may all be
        on one side for a while, and a long step would then drive them to the other for good.
        """
        for index in paced(sweeps):
            if index in (0, sweeps // 3, 2 * sweeps // 3):
                self.walk.adapt(self.per_rung, self.chains)
            logit = self.sweep().log_lambda.view(-1, self.chains) + self.log_odds[0, :, None]
            share = self.walk.present.view(*self.log_odds.shape, self.chains).float().mean(2)
            excess = 4 * share - 2  # about each rung's posterior log odds of H1
            excess[0] = F.logsigmoid(logit).logsumexp(1) - F.logsigmoid(-logit).logsumexp(1)
            if len(self.powers) > 1 or index >= sweeps / 6:
                excess = excess.clamp(-2, 2)
            step = excess * 3 / (index + 3 + sweeps / 16)
            self.log_odds = (self.log_odds - step).clamp(-MOST_LOG_ODDS, MOST_LOG_ODDS)

    def collect(self, sweeps: int) -> Draws:
        """`log_present` and `log_absent` sum the two sides of Λ's ratio, which `pooled` takes."""
        walk, shape = self.walk, (self.log_odds.shape[1], self.chains)
        mass, full = (
            self.beta.new_zeros(self.per_rung, walk.grid.size),
            self.beta.new_zeros(self.per_rung),
        )
        traces = mass.new_empty(sweeps, self.per_rung, 1 + len(walk.grid.names))
        log_lik = mass.new_empty(sweeps, self.per_rung)
        moves = mass.new_zeros(2, len(Kind), dtype=torch.long)
        for index in paced(sweeps):
            # A fair sample of the acceptance rates, at a fraction of the cost.
            tally = moves if index % 8 < 2 else None
            _, traces[index, :, 0], traces[index, :, 1:] = self.sweep(mass, tally)
            full += walk.full(self.per_rung)
            log_lik[index] = walk.log_likelihood[: self.per_rung]
        traces = traces.unflatten(1, shape).permute(1, 3, 2, 0).cpu()
        log_odds = self.log_odds[0].cpu()
        logit = (traces[:, 0] + log_odds[:, None, None]).double()  # of P(H1 | b) at each draw
        chance, by_family = logit.sigmoid(), logit.reshape(shape[0], self.families, -1)
        mean, spread = chance.mean((1, 2)), chance.std((1, 2))
        present, absent = (F.logsigmoid(side).logsumexp(2) for side in (by_family, -by_family))
        wanted = log_odds + absent.logsumexp(1) - present.logsumexp(1)
        return Draws(
            mass=mass.view(shape[0], self.families, -1, walk.grid.size).sum(2).cpu(),
            log_present=present - log_odds[:, None],
            log_absent=absent,
            traces=traces,
            log_lambda_error=spread / effective_size(chance).sqrt() / (mean * (1 - mean) + 1e-12),
            full=full.view(shape).mean(1).cpu() / sweeps,
            moves=moves.cpu(),
            log_lik=log_lik.T.unflatten(0, shape).cpu(),
            odds_error=(wanted.clamp(-MOST_LOG_ODDS, MOST_LOG_ODDS) - log_odds).abs().float(),
        )
