"""The LightningModules: what one mini-batch does to a network.

`MultiTaskLearner.training_step` alternates between estimation and detection.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer

from eroc_lightning.learning.compact import CompactMultiTask, PosteriorNetwork, softmax
from eroc_lightning.learning.data import Batches, Loader, Pool
from eroc_lightning.learning.lanes import Lanes
from eroc_lightning.learning.networks import MultiTask, Network
from eroc_lightning.learning.optimizers import muon_and_adam
from eroc_lightning.learning.settings import Training
from eroc_lightning.tasks.base import Cases, Task
from eroc_lightning.utilities import Utility

Losses = dict[str, Tensor]
_WARM_UP_STEPS = 30
_DECAY_SHARE = 0.7
_REFINING_SHARE = 0.02  # of the learning rate, for a network whose shared block is trained
_ESTIMATED_SHARE = 1 / 8  # of a batch's present images, in a compact network's estimation step


class Prediction(NamedTuple):
    """log Λ (N) and θ̂ (N, D); from a posterior, also U (N) and its cross-entropy (N)."""

    log_lambda: Tensor
    estimate: Tensor
    expected_utility: Tensor | None = None
    cross_entropy: Tensor | None = None


class Learner(LightningModule):
    """Manual optimization over a stream of batches. `done` counts mini-batches.

    Compact networks use Muon for their convolutions and Adam for the rest, with a rate that
    warms up, holds, then falls linearly to 0. The paper's uses Adam at a constant rate.
    """

    network: Network

    def __init__(
        self, network: Network, utility: Utility, source: Task | Pool, training: Training, seed: int
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network, self.utility, self.source = network, utility, source
        self.task = source.task if isinstance(source, Pool) else source
        self.settings, self.seed, self.done = training, seed, 0
        self.optimizer_states: list[dict[str, Any]] = []
        self.loader: Loader | None = None
        self.lanes = Lanes()

    def predict(self, cases: Cases) -> Prediction:
        raise NotImplementedError

    def make_optimizers(self) -> list[Optimizer]:
        raise NotImplementedError

    def is_selective(self) -> bool:
        """Whether to draw twice the cases and keep the hard ones.

        A Gaussian background has no hard cases, and a stage may cost more than the network.
        """
        task = self.task
        worthwhile = task.offer("acquisition") and not (task.offer("gaussian") or task.process)
        return bool(worthwhile) and self.learns_posterior

    @property
    def learns_posterior(self) -> bool:
        """Whether a compact posterior network is being trained from its start."""
        return not (self.network.plain_training or self.network.most_steps)

    def judged(self, logits: Tensor, cases: Cases, estimate: Tensor) -> tuple[Tensor, Tensor]:
        """U (N) of the `estimate`, and the cross-entropy (N), by a posterior network's logits."""
        network: Any = getattr(self.network, "shared", self.network)
        expected = self.utility.expected(estimate, softmax(logits), network.grid)
        return expected, network.cross_entropy(logits, cases)

    def train_dataloader(self) -> Loader:
        indices = range(self.done, self.settings.steps)
        size, selective = self.settings.batch_size, self.is_selective()
        batches = Batches(self.source, size, self.seed, self.global_rank, indices, selective)
        # A user's stage stays on the main thread, as it may not be made for another.
        ahead = self.lanes.count > 1 and not self.task.process
        self.loader = Loader(batches, self.settings.workers, ahead)
        return self.loader

    def configure_optimizers(self) -> list[Optimizer]:
        optimizers = self.make_optimizers()
        for optimizer in optimizers:
            for group in optimizer.param_groups:
                group["peak_lr"] = group["lr"]
        for optimizer, state in zip(optimizers, self.optimizer_states, strict=False):
            optimizer.load_state_dict(state)
        return optimizers

    def descend(
        self, losses_of: Callable[[Cases], Losses], cases: Cases, optimizers: list[Optimizer]
    ) -> Losses:
        """zero_grad, backward and step, on the `objective`. Returns the other losses."""
        self.network.zero_grad()
        count = len(cases.images)

        def backward(piece: Cases) -> Losses:
            share, losses = len(piece.images) / count, losses_of(piece)
            # Only DDP needs Lightning's hooks, which are not made for threads.
            propagate = self.manual_backward if self.settings.distributed else Tensor.backward
            propagate(share * losses.pop("objective"))
            return {name: share * loss.detach() for name, loss in losses.items()}

        size = self.network.micro_batch or math.ceil(count / self.lanes.count)
        if count < self.settings.batch_size:  # too few to share; the next batch is being drawn
            size = count
        pieces = self.lanes.map(backward, cases.split(size))
        if not self.network.as_in_paper:
            nn.utils.clip_grad_norm_(self.network.parameters(), 1.0, foreach=True)
            left = (1 - self.done / self.settings.steps) / _DECAY_SHARE
            for group in (group for optimizer in optimizers for group in optimizer.param_groups):
                group["lr"] = group["peak_lr"] * min((self.done + 1) / _WARM_UP_STEPS, 1, left)
        for optimizer in optimizers:
            optimizer.step()
        return {name: torch.stack([p[name] for p in pieces]).sum() for name in pieces[0]}


class MultiTaskLearner(Learner):
    """The paper's training, in which the two tasks take turns on every mini-batch."""

    network: MultiTask

    def training_step(self, batch: Cases, batch_idx: int) -> Losses:
        """A step on −utility for the present images, then one on cross-entropy for all of them."""
        for_estimation, *for_detection = self.trainer.optimizers
        losses: Losses = {}
        if self.network.grid.names:  # a signal that is known exactly leaves nothing to estimate
            present = self._to_estimate(batch)
            self.toggle_optimizer(for_estimation)  # no gradient for weights that it does not move
            losses = self.descend(self.estimation_losses, present, [for_estimation])
            self.untoggle_optimizer(for_estimation)
        losses |= self.descend(self.network.detection_losses, batch, for_detection)
        self.done += 1
        return losses

    def _to_estimate(self, batch: Cases) -> Cases:
        """The present images, which come last. A posterior teaches far more than one utility for
        each image does, so while it is being learnt a few of them are enough."""
        share = _ESTIMATED_SHARE if self.learns_posterior else 1
        return batch.take(torch.arange(-math.ceil(share * self.settings.batch_size), 0))

    def estimation_losses(self, cases: Cases) -> Losses:
        estimate = self.network(cases.images)[1]
        present = cases.present  # a selective batch may hold very few
        worth = self.utility.surrogate(estimate[present], cases.theta[present])
        loss = -worth.sum() / len(estimate)
        return {"estimation": loss, "objective": loss}

    def make_optimizers(self) -> list[Optimizer]:
        """One for the estimation step, then those of the detection step."""
        network, rate = self.network, self.settings.learning_rate
        if network.as_in_paper:
            heads = network.estimation, network.get_submodule("detection")
            return [
                torch.optim.Adam([*network.shared.parameters(), *head.parameters()], rate)
                for head in heads
            ]
        # One utility per image is a noisy signal, so it only nudges the shared block.
        share = _REFINING_SHARE if network.most_steps else 1
        own = 1 / 10 if network.plain_training else _REFINING_SHARE
        # Beside a posterior that is being learnt, the last layer is all that is worth the time.
        nudged = network.shared.trunk[-2:] if self.learns_posterior else network.shared
        groups = [
            {"params": network.estimation.parameters(), "lr": rate * own},
            {"params": nudged.parameters(), "lr": rate * share / 300},
        ]
        return [torch.optim.Adam(groups, fused=True), *muon_and_adam(network.shared, share * rate)]

    def predict(self, cases: Cases) -> Prediction:
        if not (isinstance(self.network, CompactMultiTask) and self.learns_posterior):
            return Prediction(*self.network(cases.images))
        log_lambda, estimate, logits = self.network.with_logits(cases.images)
        return Prediction(log_lambda, estimate, *self.judged(logits, cases, estimate))


class PosteriorLearner(Learner):
    """One cross-entropy over the hypotheses. No utility enters the loss."""

    network: PosteriorNetwork

    def training_step(self, batch: Cases, batch_idx: int) -> Losses:
        losses = self.descend(self.network.detection_losses, batch, self.trainer.optimizers)
        self.done += 1
        return losses

    def make_optimizers(self) -> list[Optimizer]:
        return muon_and_adam(self.network, self.settings.learning_rate)

    def predict(self, cases: Cases) -> Prediction:
        logits = self.network(cases.images).logits
        estimate = self.utility.best_estimate(softmax(logits), self.network.grid)
        log_lambda = self.network.log_lambda(logits)
        return Prediction(log_lambda, estimate, *self.judged(logits, cases, estimate))
