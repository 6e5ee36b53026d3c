"""The LightningModules: what one mini-batch does to a network."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer

from eroc_lightning.learning.compact import PosteriorNetwork, softmax
from eroc_lightning.learning.data import Batches, Loader, Pool
from eroc_lightning.learning.lanes import Lanes
from eroc_lightning.learning.networks import MultiTask, Network, PaperNetwork
from eroc_lightning.learning.optimizers import Muon
from eroc_lightning.learning.settings import Training
from eroc_lightning.tasks.base import Cases, Task
from eroc_lightning.tasks.simulated import SimulatedTask
from eroc_lightning.utilities import Utility

Losses = dict[str, Tensor]
_WARM_UP_STEPS = 30
_DECAY_SHARE = 0.7
_REFINING_SHARE = 0.02  # of the learning rate, for a network whose shared block is trained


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
    selective = False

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
        self.as_in_paper = isinstance(network, PaperNetwork)

    def predict(self, cases: Cases) -> Prediction:
        raise NotImplementedError

    def make_optimizers(self) -> list[Optimizer]:
        raise NotImplementedError

    def train_dataloader(self) -> Loader:
        indices = range(self.done, self.settings.steps)
        size = self.settings.batch_size
        batches = Batches(self.source, size, self.seed, self.global_rank, indices, self.selective)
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

    def optimizers_for(self, *blocks: nn.Module, share: float = 1) -> list[Optimizer]:
        named = [pair for block in blocks for pair in block.named_parameters()]
        rate = share * self.settings.learning_rate
        if self.as_in_paper:
            return [torch.optim.Adam([p for _, p in named], rate)]
        matrices = [p for name, p in named if name.endswith("matrix")]
        others = [p for name, p in named if not name.endswith("matrix")]
        return [
            Muon(matrices, rate, weight_decay=0.03, momentum=0.9, ns_steps=4),
            torch.optim.Adam(others, rate, betas=(0.9, 0.99), fused=True),
        ]

    def descend(
        self, losses_of: Callable[[Cases], Losses], cases: Cases, optimizers: list[Optimizer]
    ) -> Losses:
        """One step down the `objective`. Returns the other losses."""
        self.network.zero_grad()
        count = len(cases.images)

        def backward(piece: Cases) -> Losses:
            share, losses = len(piece.images) / count, losses_of(piece)
            # Only DDP needs Lightning's hooks, which are not made for threads.
            propagate = self.manual_backward if self.settings.distributed else Tensor.backward
            propagate(share * losses.pop("objective"))
            return {name: share * loss.detach() for name, loss in losses.items()}

        size = self.network.micro_batch or math.ceil(count / self.lanes.count)
        pieces = self.lanes.map(backward, cases.split(size))
        if not self.as_in_paper:
            nn.utils.clip_grad_norm_(self.network.parameters(), 1.0, foreach=True)
            left = (1 - self.done / self.settings.steps) / _DECAY_SHARE
            for group in (group for optimizer in optimizers for group in optimizer.param_groups):
                group["lr"] = group["peak_lr"] * min((self.done + 1) / _WARM_UP_STEPS, 1, left)
        for optimizer in optimizers:
            optimizer.step()
        return {name: torch.stack([p[name] for p in pieces]).sum() for name in pieces[0]}


class PosteriorLearner(Learner):
    """One cross-entropy over the hypotheses. No utility enters the loss."""

    network: PosteriorNetwork

    @property
    def selective(self) -> bool:  # type: ignore[override]
        """Whether to draw twice the cases and keep the hard ones.

        A Gaussian background has none, and a stage may cost more than the network does.
        """
        task = self.task
        if self.network.plain_training or not isinstance(task, SimulatedTask):
            return False
        return not (task.offer("gaussian") or task.process)

    def make_optimizers(self) -> list[Optimizer]:
        return self.optimizers_for(self.network)

    def predict(self, cases: Cases) -> Prediction:
        logits, grid = self.network(cases.images).logits, self.network.grid
        posterior = softmax(logits)
        estimate = self.utility.best_estimate(posterior, grid)
        return Prediction(
            self.network.log_lambda(logits),
            estimate,
            self.utility.expected(estimate, posterior, grid),
            self.network.cross_entropy(logits, cases),
        )

    def training_step(self, cases: Cases, index: int) -> Losses:
        losses = self.descend(self.network.detection_losses, cases, self.trainer.optimizers)
        self.done += 1
        return losses


class MultiTaskLearner(Learner):
    """On each batch: an estimation step on the present images, then a detection step on all."""

    network: MultiTask

    def make_optimizers(self) -> list[Optimizer]:
        shared, own, rate = (
            self.network.shared,
            self.network.estimation,
            self.settings.learning_rate,
        )
        if isinstance(self.network, PaperNetwork):
            return self.optimizers_for(shared, own) + self.optimizers_for(
                shared, self.network.detection
            )
        # One utility per image is a noisy signal, so it only nudges the shared block.
        share = 1 if self.network.plain_training else _REFINING_SHARE
        groups = [
            {"params": own.parameters(), "lr": rate * min(share, 1 / 10)},
            {"params": shared.parameters(), "lr": rate * share / 300},
        ]
        return [torch.optim.Adam(groups, fused=True), *self.optimizers_for(shared, share=share)]

    def predict(self, cases: Cases) -> Prediction:
        return Prediction(*self.network(cases.images))

    def estimation_losses(self, cases: Cases) -> Losses:
        loss = -self.utility.surrogate(self.network(cases.images)[1], cases.theta).mean()
        return {"estimation": loss, "objective": loss}

    def training_step(self, cases: Cases, index: int) -> Losses:
        for_estimation, *for_detection = self.trainer.optimizers
        losses: Losses = {}
        if self.network.grid.names:
            _, present = cases.split(self.settings.batch_size)
            losses = self.descend(self.estimation_losses, present, [for_estimation])
        losses |= self.descend(self.network.detection_losses, cases, for_detection)
        self.done += 1
        return losses
