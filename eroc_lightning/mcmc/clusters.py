"""Chains over the clusters and blobs of a clustered lumpy background.

Each blob is a window onto one of a few large images. So a step adds some windows to the sum of all
the blobs, rescales that to [0, 1] as the simulator does, and asks the noise for its likelihood.
A blob is faint beside the noise, so proposals come from the prior, a few blobs at a time. Blobs
and clusters come and go by reversible jumps, and the clusters' centres move by Gibbs draws.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.special import ndtr, ndtri

from eroc_lightning.errors import InputError
from eroc_lightning.inference.exact import ExactWeights
from eroc_lightning.mcmc.chains import Kind, Random, lump_capacity
from eroc_lightning.mcmc.metropolis import accepted, birth_odds, chosen, gain_needed
from eroc_lightning.mcmc.walk import Kernel, Stage, Target, Walk, blocks, likelihood_cost, part_of
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.clustered import KINDS, ClusteredLumpyBackground, to_unit_range
from eroc_lightning.objects.signals import Signal
from eroc_lightning.seeds import stream
from eroc_lightning.tasks.simulated import SimulatedTask

# In a sweep: the share of all blobs that are redrawn, and of those near the signal; and how many
# times each cluster may gain or lose a blob.
_SHARES = {
    Stage.ANNEALING: (0.06, 0, 0.4),
    Stage.COLD: (0.04, 0.5, 0.25),
    Stage.TEMPERED: (0.04, 0.5, 0.25),
    Stage.ALONE: (0.015, 0.2, 0.1),
}
_STEP_ENERGY = 0.8  # the d′² of the blobs that one step adds and removes
_MOST_AT_ONCE = 6
_NEAR_IN_EXTENTS = 2.5
_SWEEPS_FOR_A_CLUSTER = 3
_SPARSE = 12  # with more clusters that hold a blob, an image is all but never empty
_TABLE_VALUES = 2**25
_MOST_VALUES = 2**28
_PROBES = 16


class Windows:
    """Sums blobs. A blob is a window onto the image of its kind, whose rows are gathered in runs
    of up to a whole row. The table holds every such run, so longer ones take more memory."""

    def __init__(
        self, model: ClusteredLumpyBackground, system: System, device: torch.device
    ) -> None:
        (self.height, self.width), self.model, self.system = system.shape, model, system
        self.reach = [side + model.margin - 1 for side in system.shape]
        values = KINDS * math.prod(2 * r + 1 for r in self.reach)
        runs = math.ceil(self.width / max(8, _TABLE_VALUES // values * 3 // 2))
        run = math.ceil(self.width / runs)
        if values * run > _MOST_VALUES:
            advice = "use a smaller task.system.shape"
            raise InputError(f"would need too large a table of blobs; {advice}")
        ends = zip(self.reach, (0, runs), strict=True)
        offsets = (torch.arange(-reach, reach + 1.0 + more) for reach, more in ends)
        table = model.kernels(*offsets).to(device).unfold(2, run, 1).transpose(1, 2)
        self.table, (self.columns, self.rows) = table.flatten(0, 2).contiguous(), table.shape[1:3]
        within = torch.arange(self.height)[:, None] + torch.arange(runs) * run * self.rows
        self.within = within.view(-1, 1).int().to(device)

    def first(self, blobs: Tensor) -> Tensor:
        """Where in the table each of the blobs (..., 3) begins: (...)."""
        kind, row, column = self.model.pixels(blobs, self.system)
        line = kind * self.columns + self.reach[1] - column
        return (line * self.rows + self.reach[0] - row).int()

    def summed(self, first: Tensor, signs: Tensor) -> Tensor:
        """(C, P) each → (C, H·W)."""
        index = (first[:, None] + self.within).flatten(0, 1)
        weights = signs[:, None].expand(-1, len(self.within), -1).flatten(0, 1)
        runs = F.embedding_bag(index, self.table, per_sample_weights=weights, mode="sum")
        return runs.view(len(first), self.height, -1)[..., : self.width].flatten(1)


class ClusterState(NamedTuple):
    """The first `clusters` (C) of `centres` (C, K, 2) are in use, and the first `sizes` (C, K) of
    their `blobs` (C, K, B, 3). `total` (C, H·W) sums the blobs, `rest` (C, ...) is what the
    likelihood needs of the signal, and `log_lik` (C) is log p(g | b, θ).
    """

    centres: Tensor
    clusters: Tensor
    blobs: Tensor
    sizes: Tensor
    cell: Tensor
    image: Tensor
    total: Tensor
    rest: Tensor
    log_lik: Tensor


class ClusterWalk(Walk):
    """Chains on raw data (N, ...). Blind ones start from draws of the prior."""

    state: ClusterState
    degrees_of_freedom = 0.0  # the posterior has no barriers, so a ladder needs no more rungs
    full_batch = 64

    def __init__(
        self,
        task: SimulatedTask,
        model: ClusteredLumpyBackground,
        data: Tensor,
        image: Tensor,
        random: Random,
    ) -> None:
        super().__init__(task.hypotheses.on(data.device), len(data), random)
        self.task, self.model, self.data, self.system = task, model, data, task.system
        self.size = torch.tensor(self.system.shape[::-1], device=data.device).float()
        self.windows, self.sweeps = Windows(model, self.system, data.device), 0
        self.ratio = ExactWeights(task.signals, task.hypotheses, task.acquisition)
        # In any noise but Gaussian, weighing a cell costs as much as a step.
        self.adapts = self.by_candidates = not task.acquisition.gaussian
        energy = self._blob_energy()
        self.at_once = min(_MOST_AT_ONCE, max(1, round(_STEP_ENERGY / energy / 2)))
        boxes = torch.cat([self._box_about(signal) for signal in task.signals])
        near = torch.stack(boxes.aminmax(dim=0))
        self.near_share = min(1.0, near.diff(dim=0).prod().item() / self.system.pixels)
        self.near = near.to(data.device)
        self.everywhere = self.near.new_tensor([[-math.inf] * 2, [math.inf] * 2])
        self.hottest = min(1.0, 1 / (energy * model.mean_blobs))
        self.occupied = -model.mean_clusters * math.expm1(-model.mean_blobs)
        self.start(image)

    def moves(self, target: Target, stage: Stage) -> list[Kernel]:
        anywhere, near, turns = self._counts(stage)
        passes = math.ceil(turns / self.model.mean_clusters)
        blobs: list[Kernel] = [partial(self._redraw, target, self.near, near)] if near else []
        blobs.append(partial(self._redraw, target, self.everywhere, anywhere))
        blobs += [partial(self._add_or_remove_blobs, target, turns / passes)] * passes
        self.sweeps += 1
        # Among many clusters, which one a blob belongs to hardly matters.
        whole, clusters = partial(self._add_or_remove_cluster, target), list[Kernel]()
        if self.occupied < _SPARSE:
            clusters = [whole, partial(self._empty_or_fill, target)]
        elif stage is not Stage.ALONE and self.sweeps % _SWEEPS_FOR_A_CLUSTER == 0:
            clusters = [whole]
        if stage is Stage.ALONE:
            return [*clusters, self._draw_centres, *blobs, partial(self.draw_signal, target)]
        return [*blobs, self._draw_centres, *clusters]

    def _counts(self, stage: Stage) -> tuple[float, float, float]:
        """How many blobs a sweep redraws anywhere and near the signal, and adds or removes."""
        model, (anywhere, near, turns) = self.model, _SHARES[stage]
        blobs = model.mean_clusters * model.mean_blobs
        return anywhere * blobs, near * self.near_share * blobs, turns * model.mean_clusters

    def _redraw(self, target: Target, box: Tensor, count: float) -> None:
        """Independence proposals: some of the blobs in a box are drawn again from their prior."""
        state, most = self.state, self.state.blobs.shape[2]
        blobs, (x, y, _) = state.blobs.flatten(1, 2), state.blobs.unbind(3)
        inside = (x >= box[0, 0]) & (x <= box[1, 0]) & (y >= box[0, 1]) & (y <= box[1, 1])
        slots, real = self._some((_first(state.sizes, most) & inside).flatten(1), count)
        own = torch.arange(len(slots), device=slots.device)[:, None]
        old, new = blobs[own, slots], self._new_blobs(state.centres[own, slots // most], box)
        signs = torch.stack([-real.float(), real.float()], 2)
        accept = self._in_groups(target, torch.stack([old, new], 2), signs, 0 * signs[..., 0])
        blobs[own, slots] = new.where((accept & real)[..., None], old)
        target.record(Kind.SHIFT, accept, real)

    def _add_or_remove_blobs(self, target: Target, count: float) -> None:
        """A reversible jump in each of some clusters: a blob is born, or one dies."""
        state, uniform, most = self.state, self.random.uniform, self.state.blobs.shape[2]
        cluster, real = self._some(_first(state.clusters, state.sizes.shape[1]), count)
        own = torch.arange(len(cluster), device=cluster.device)[:, None]
        n, birth = state.sizes[own, cluster], uniform(*cluster.shape) < 0.5
        growth, log_hastings = birth_odds(birth, n, most, self.model.mean_blobs)
        possible = real & log_hastings.isfinite()  # the others must not hold up their group
        growth, log_hastings = growth * possible, log_hastings.where(possible, 0)
        slot = n.clamp(max=most - 1).where(birth, (uniform(*n.shape) * n).long())
        old, last = state.blobs[own, cluster, slot], state.blobs[own, cluster, n - 1]
        new = self._new_blobs(state.centres[own, cluster], self.everywhere)
        changed, signs = new.where(birth[..., None], old)[:, :, None], growth[..., None].float()
        accept = self._in_groups(target, changed, signs, log_hastings) & possible
        filling = new.where(birth[..., None], last)
        state.blobs[own, cluster, slot] = filling.where(accept[..., None], old)
        state.sizes[own, cluster] = n + growth * accept
        target.record(Kind.BIRTH, accept, growth > 0)
        target.record(Kind.DEATH, accept, growth < 0)

    def _draw_centres(self) -> None:
        """A Gibbs draw: given its blobs, a centre is normal about their mean, cut to the image."""
        state, box = self.state, torch.stack([0 * self.size, self.size])
        alive, n = _first(state.sizes, state.blobs.shape[2]), state.sizes[..., None].clamp(min=1)
        mean = (alive[:, :, None].float() @ state.blobs)[:, :, 0, :2] / n
        drawn = self._normal(mean, self.model.spread / n.sqrt(), box)
        anywhere = self.random.uniform(*mean.shape) * self.size
        state.centres.copy_(drawn.where(alive[..., :1], anywhere))

    def _add_or_remove_cluster(self, target: Target) -> None:
        """A reversible jump: a whole cluster is born from the prior, or one dies."""
        state, uniform = self.state, self.random.uniform
        n, (chains, slots, most, _) = state.clusters, state.blobs.shape
        own, birth = torch.arange(chains, device=n.device), uniform(chains) < 0.5
        victim, last = (uniform(chains) * n).long(), (n - 1).clamp(min=0)
        centre = uniform(chains, 2) * self.size
        rate = torch.full_like(state.log_lik, self.model.mean_blobs)
        size = torch.poisson(rate, self.random.generator).long()
        size = size.where(birth, state.sizes[own, victim])
        blobs = self._new_blobs(centre[:, None].expand(-1, most, -1), self.everywhere)
        blobs = blobs.where(birth[:, None, None], state.blobs[own, victim])
        growth, log_hastings = birth_odds(birth, n, slots, self.model.mean_clusters)
        used = min(most, max(1, int(size.max()))) if size.is_cpu else most
        signs = (_first(size, used) * growth[:, None]).float()
        proposed = blobs[:, :used], signs, log_hastings.where(size <= most, -math.inf)
        accept = self._decide(target, *(part[:, None] for part in proposed))[:, 0]
        slot = n.clamp(max=slots - 1).where(birth, victim)
        for part, new in ((state.centres, centre), (state.blobs, blobs), (state.sizes, size)):
            born, taken = (flag.view(-1, *[1] * (new.ndim - 1)) for flag in (birth, accept))
            part[own, slot] = new.where(born, part[own, last]).where(taken, part[own, slot])
        n.add_(growth * accept)
        state.sizes.mul_(_first(n, slots))

    def _empty_or_fill(self, target: Target) -> None:
        """Remove every blob, or give an empty background a draw of the prior; and move the signal.

        Rescaling makes the last blob as bright as any image, so no small step leads to none. On
        average `occupied` clusters hold a blob, so the prior chance of none is exp(−`occupied`).
        """
        old = self.state
        cell, log_hastings = self.proposal.independent(old.cell, old.image)
        latents, held = self._from_prior(len(cell)), old.sizes.any(1)
        latents[held[:, None] & latents[:, :, 1, 0].isfinite()] = torch.nan
        in_use_first = latents[:, :, :1, :1].isnan().argsort(dim=1, stable=True)
        new = self.init(old.image, latents.take_along_dim(in_use_first, 1), cell)
        log_hastings += self.occupied * (new.sizes.any(1).float() - held.float())
        log_hastings += self.log_prior[cell] - self.log_prior[old.cell]
        log_hastings += target.log_odds * ((cell < self.grid.size).float() - self.present.float())
        log_ratio = target.beta * (new.log_lik - old.log_lik) + log_hastings
        self.state = chosen(accepted(self.random.uniform(len(cell)), log_ratio), new, old)

    def _decide(self, target: Target, blobs: Tensor, signs: Tensor, log_hastings: Tensor) -> Tensor:
        """Metropolis-Hastings steps in turn, and which were accepted (C, steps). Each adds `signs`
        (C, steps, P) times the `blobs` (C, steps, P, 3), at its `log_hastings` (C, steps)."""
        state, first = self.state, self.windows.first(blobs)
        uniform = self.random.uniform(*log_hastings.shape)
        needed = gain_needed(uniform, log_hastings, target.beta[:, None])
        accepts = torch.empty_like(log_hastings, dtype=torch.bool)
        for part in blocks(state.cell, 6 * state.total.shape[1]):
            *_, image, total, rest, log_lik = part_of(state, part)
            for step in range(first.shape[1]):
                new = self.windows.summed(first[part, step], signs[part, step]).add_(total)
                new_log_lik = self._log_lik(new, rest, image)
                accepts[part, step] = accept = new_log_lik - log_lik > needed[part, step]
                total.lerp_(new, accept.to(new.dtype)[:, None])
                torch.where(accept, new_log_lik, log_lik, out=log_lik)
        return accepts

    def _in_groups(
        self, target: Target, blobs: Tensor, signs: Tensor, log_hastings: Tensor
    ) -> Tensor:
        """The same for edits (C, E, ...) that share no blob, tried `at_once`: (C, E)."""
        blobs, signs = (p.unflatten(1, (-1, self.at_once)).flatten(2, 3) for p in (blobs, signs))
        log_hastings = log_hastings.unflatten(1, (-1, self.at_once)).sum(2)
        return self._decide(target, blobs, signs, log_hastings).repeat_interleave(self.at_once, 1)

    def _some(self, eligible: Tensor, count: float) -> tuple[Tensor, Tensor]:
        """About `count` distinct slots (C, E) in a random order, and which are `eligible`."""
        groups = min(math.ceil(count / self.at_once), eligible.shape[1] // self.at_once)
        keys = self.random.uniform(*eligible.shape).add_(eligible)
        slots = keys.topk(groups * self.at_once, sorted=False).indices
        slots = slots.gather(1, self.random.uniform(*slots.shape).argsort(1))
        return slots, eligible.gather(1, slots)

    def _normal(self, mean: Tensor, deviation: Any, box: Tensor) -> Tensor:
        """Places (..., 2) about their `mean` (..., 2), cut to a `box` (2, 2)."""
        low, high = (ndtr((corner - mean).double() / deviation) for corner in box)
        level = low.lerp(high, self.random.uniform(*mean.shape).double().clamp_(min=1e-9))
        return (mean + deviation * ndtri(level)).float().clamp(*box)

    def _new_blobs(self, centres: Tensor, box: Tensor) -> Tensor:
        """Draws from the prior within a box: (..., 2) → (..., 3)."""
        kinds = (self.random.uniform(*centres.shape[:-1], 1) * KINDS).floor_()
        return torch.cat([self._normal(centres, self.model.spread, box), kinds], -1)

    def log_ratios(self, state: ClusterState, cells: Tensor | None = None) -> Tensor:
        acquisition, found = self.task.acquisition, []
        for part in blocks(state.cell, 4 * state.total.shape[1]):
            total, image = state.total[part], state.image[part]
            if cells is None:
                clean = acquisition.forward(to_unit_range(total.unflatten(1, self.system.shape)))
                weights = self.ratio(self.data[image], clean).float()
                found.append(weights - self.log_prior[: self.hypotheses.filled])
            else:
                both = F.pad(cells[part], (0, 1), value=self.hypotheses.filled).T
                rests = (self._rest(cell, image) for cell in both)
                each = torch.stack([self._log_lik(total, rest, image) for rest in rests], 1)
                found.append(each[:, :-1] - each[:, -1:])
        return torch.cat(found)

    def put_signal(self, state: ClusterState, cell: Tensor) -> None:
        state.cell.copy_(cell)
        for part in blocks(cell, 4 * state.total.shape[1]):
            state.rest[part] = rest = self._rest(cell[part], state.image[part])
            state.log_lik[part] = self._log_lik(state.total[part], rest, state.image[part])

    def _box_about(self, signal: Signal) -> Tensor:
        """The corners (2, 2) of the region whose blobs can pass for the signal, as (x, y)."""
        extent = signal.extent(self.system, signal.widths(self.system).most)
        reach = _NEAR_IN_EXTENTS * max(extent, self.model.length_x, self.model.length_y)
        box = torch.tensor([signal.parameters[name].bounds for name in "xy"]).T.float()
        return box + torch.tensor([[-reach], [reach]])

    def _blob_energy(self) -> float:
        """The d′² of a typical blob, once the image is rescaled."""
        model, system, rng = self.model, self.system, stream(0, "blobs")
        latents = model.draw_latents(_PROBES, system, rng)
        fewer = latents.clone()
        fewer[:, :, 1] = torch.nan
        removed = latents[:, :, 1, 0].isfinite().sum(1)
        change = model.from_latents(latents, system) - model.from_latents(fewer, system)
        energy = self.task.information(change.double()).sum() / removed.sum().clamp(min=1)
        return max(energy.item(), 1e-6)

    def _from_prior(self, count: int) -> Tensor:
        rng = stream(int(self.random.uniform(1).item() * 2**24), "clusters")
        return self.model.draw_latents(count, self.system, rng).to(self.random.device)

    def init(self, image: Tensor, latents: Tensor | None, cell: Tensor) -> ClusterState:
        model, latents = self.model, self._from_prior(len(image)) if latents is None else latents
        slots = lump_capacity(model.mean_clusters), 1 + lump_capacity(model.mean_blobs)
        room = (0, 0, 0, slots[1] - latents.shape[2], 0, slots[0] - latents.shape[1])
        latents = F.pad(latents.to(image.device), room, value=torch.nan)
        used, latents = latents[..., 0].isfinite(), latents.nan_to_num()
        parts = latents[:, :, 0, :2].clone(), used[:, :, 0].sum(1), latents[:, :, 1:].clone()
        return self._state_at(*parts, used[:, :, 1:].sum(2), cell, image)

    def holds(self, latents: Tensor) -> Tensor:
        (slots, most), used = self.state.blobs.shape[1:3], latents[..., 0].isfinite()
        return (used[:, :, 0].sum(1) <= slots) & (used.sum(2).amax(1) <= 1 + most)

    def _state_at(self, *parts: Tensor) -> ClusterState:
        """From its first six parts, with the rest computed afresh."""
        _, _, blobs, sizes, cell, image = parts
        total = self.model.summed(blobs, _first(sizes, blobs.shape[2]), self.system)
        total = total.flatten(1).to(image.device)
        rest = self._rest(cell, image)
        return ClusterState._make([*parts, total, rest, self._log_lik(total, rest, image)])

    def select(self, chains: Tensor, afresh: bool = False) -> None:
        super().select(chains)
        if afresh:  # rounding errors pile up in the sum
            self.state = self._state_at(*self.state[:6])

    def backgrounds(self) -> Tensor:
        return to_unit_range(self.state.total.unflatten(1, self.system.shape))

    def full(self, cold: int) -> Tensor:
        return self.state.clusters[:cold] == self.state.sizes.shape[1]

    def _rest(self, cell: Tensor, image: Tensor) -> Tensor:
        """The signals (C, H·W) in these cells (C); or, in white noise, the data less them."""
        theta = [span.grid.centres[span.local(cell)] for span in self.hypotheses.spans]
        signals = self.rendered(self.task, cell, theta).flatten(1)
        return self.data[image].flatten(1) - signals if self.task.acquisition.plain else signals

    def _log_lik(self, total: Tensor, rest: Tensor, image: Tensor) -> Tensor:
        """log p(g | b, θ) (C)."""
        acquisition, low = self.task.acquisition, total.amin(1, keepdim=True)
        scale = total.amax(1, keepdim=True).sub_(low).clamp_(min=1e-12).reciprocal_()
        if acquisition.plain:
            misfit = torch.addcmul(rest, total - low, scale, value=-1)
            return torch.linalg.vector_norm(misfit, dim=1).square_().div_(-2 * acquisition.variance)
        images = torch.addcmul(rest, total - low, scale).unflatten(1, self.system.shape)
        return acquisition.log_likelihood(self.data[image], acquisition.forward(images))

    def sweep_cost(self, stage: Stage) -> float:
        anywhere, near, turns = self._counts(stage)
        windows = 2 * (anywhere + near) + turns + 150
        steps = (anywhere + near + turns) / self.at_once
        each = likelihood_cost(self.task.acquisition)
        return 2.5e-10 * self.system.pixels * windows + 2 * each * steps


def _first(counts: Tensor, slots: int) -> Tensor:
    """Which slots are in use: (...) → (..., slots)."""
    return torch.arange(slots, device=counts.device) < counts[..., None]
