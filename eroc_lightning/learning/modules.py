"""The LightningModules. `MultiTaskLearner.training_step` is the paper's algorithm."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor, nn
from torch.optim import Optimizer

from eroc_lightning.analysis.areas import area, ideal_rating
from eroc_lightning.errors import InputError
from eroc_lightning.learning.lanes import Lanes
from eroc_lightning.learning.networks import Losses, Network, Prediction, detection_loss
from eroc_lightning.learning.optimizers import make_optimizer
from eroc_lightning.learning.recipes import Recipe
from eroc_lightning.learning.settings import Training
from eroc_lightning.tasks.cases import Cases
from eroc_lightning.utilities import Utility

_VALIDATED_AT_ONCE = {"cpu": 128, "cuda": 1024}


class Learner(LightningModule):
    """Trains a `network` by manual optimization, with an optimizer for each of its steps.

    The Trainer's `global_step` counts mini-batches.
    """

    def __init__(
        self, network: Network, utility: Utility, recipe: Recipe, training: Training, lanes: Lanes
    ) -> None:
        super().__init__()
        self.automatic_optimization, self.strict_loading = False, False
        self.network, self.recipe, self.lanes = network, recipe, lanes
        self.utility, self.weights = utility.following(), list(network.parameters())
        self.batch_size, self.rate = training.batch_size, training.rate(own=recipe.user_supplied)

    def configure_optimizers(self) -> list[Optimizer]:
        """Any schedule of their rates is a callback, `Decay`."""
        return [
            make_optimizer(getattr(self.recipe, step), blocks, self.rate)
            for step, blocks in self.network.blocks().items()
        ]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """The weights are the network's, so that any checkpoint can be given as `checkpoint=`."""
        named = [(name.partition("."), weight) for name, weight in checkpoint["state_dict"].items()]
        checkpoint["state_dict"] = {n[2]: weight for n, weight in named if n[0] == "network"}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"] = {f"network.{n}": w for n, w in checkpoint["state_dict"].items()}

    def descend(
        self, optimizer: Any, losses_of: Callable[[Cases], Losses], cases: Cases, last: bool = True
    ) -> Losses:
        """One step down the `objective` among the losses. Logs and returns the others."""
        losses: Losses = {}
        # A few images are not worth two threads, one of which is drawing the next batch.
        if len(cases.images) >= self.batch_size:
            losses_of = partial(self.lanes.mean, losses_of, self.weights)

        def closure() -> Tensor:
            for weight in self.weights:  # `zero_grad` would search all the layers for them
                weight.grad = None
            losses.clear()
            for piece in cases.split(self.recipe.micro_batch or len(cases.images)):
                share, own = len(piece.images) / len(cases.images), losses_of(piece)
                if own["objective"].requires_grad:  # an estimate by argmax has no gradient
                    self.manual_backward(share * own["objective"])
                losses.update({n: losses.get(n, 0) + share * v.detach() for n, v in own.items()})
            return losses["objective"]

        with self.toggled_optimizer(optimizer), self._full_precision():
            if last:
                optimizer.step(closure)
            else:  # Lightning would count this step too
                self.trainer.strategy.optimizer_step(optimizer.optimizer, closure)
        if losses.pop("objective", None) is None:
            raise InputError("optimizer: its step() must call the closure that it is given")
        self.log_dict({f"train/{name}_loss": loss for name, loss in losses.items()})
        if last:
            self.log("step", torch.tensor(float(self.global_step)))
        return losses

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        """Lightning leaves clipping to a module that optimizes manually."""
        by_norm = self.recipe.gradient_clip_algorithm == "norm"
        clip = nn.utils.clip_grad_norm_ if by_norm else nn.utils.clip_grad_value_
        moved = [weight for weight in self.weights if weight.grad is not None]
        if self.recipe.gradient_clip_val and moved:
            clip(moved, self.recipe.gradient_clip_val, foreach=True)

    def validation_step(self, cases: Cases, batch_idx: int) -> dict[str, Any]:
        """An area needs all the cases, so they come as one batch, which is still on the CPU."""

        @torch.no_grad()  # each thread has its own mode
        def validated(block: Cases) -> Prediction:
            block = move_data_to_device(block, self.device)
            return self.network.validated(block, self.utility(block.images))

        size = _VALIDATED_AT_ONCE[self.device.type]
        size = size if self.recipe.lanes else 2 * self.batch_size
        with self._full_precision():
            blocks = self.lanes.map(validated, cases.split(self.recipe.micro_batch or size))
            prediction = _on_cpu(blocks)
            earned = self.utility(cases.theta)(prediction.estimate, cases.theta)
            metrics = self._metrics(prediction, earned, cases)
        logged = {f"validation/{name}": value for name, value in metrics.items()}
        logged |= {"validation/loss": metrics[self.recipe.loss], "step": float(self.global_step)}
        # Lightning would send plain numbers to the device, and wait to read each one back.
        self.log_dict({name: torch.tensor(value) for name, value in logged.items()}, batch_size=1)
        return {"metrics": metrics, "log_lambda": prediction.log_lambda, "utility": earned}

    def _metrics(self, prediction: Prediction, earned: Tensor, cases: Cases) -> dict[str, float]:
        """The losses, the AUC and the AEROC of ranking by Λ. A posterior network also gets its own
        loss, and the AEROC of ranking by Λ·U."""
        log_lambda, estimate, expected, cross_entropy = prediction
        rating, present, utility = log_lambda.numpy(), cases.present.numpy(), earned.numpy()
        classes = (detection_loss(log_lambda[c], cases.present[c]) for c in (present, ~present))
        worth = self.utility(estimate).surrogate(estimate, cases.theta)[present]
        metrics = {
            "detection_loss": sum(loss.item() for loss in classes) / 2,
            "estimation_loss": -worth.mean().item(),
            "auc": area(rating, present),
            "aeroc": area(rating, present, utility),
        }
        if expected is not None and cross_entropy is not None:
            by_class = (cross_entropy[c].mean().item() for c in (present, ~present))
            rating = ideal_rating(log_lambda.double().numpy(), expected.double().numpy())
            metrics["posterior_loss"] = sum(by_class) / 2
            metrics["posterior_aeroc"] = area(rating, present, utility)
        return metrics

    def _full_precision(self) -> torch.autocast:
        """The network applies the Trainer's precision itself, to its learned layers."""
        return torch.autocast(self.device.type, enabled=False)


def _on_cpu(blocks: list[Prediction]) -> Prediction:
    """Joined, in one copy from the device."""
    fields = [torch.cat(parts) for parts in zip(*blocks, strict=True) if parts[0] is not None]
    copied = torch.cat([field.flatten() for field in fields]).cpu()
    pairs = zip(copied.split([field.numel() for field in fields]), fields, strict=True)
    return Prediction(*(own.view(like.shape).to(like.dtype) for own, like in pairs))


class MultiTaskLearner(Learner):
    """The paper's training, in which the two tasks take turns on every mini-batch."""

    def training_step(self, batch: Cases, batch_idx: int) -> Losses:
        """A step on −utility for present images, then one on cross-entropy for all the images.

        The present images come last, and the recipe says how many the first step reads: all of them
        in the paper, and 4 by default. The second step's loss is the network's own. The paper's is
        binary, and `PosteriorNetwork.detection_losses` explains the default network's.
        """
        for_estimation, for_detection = self.optimizers()  # type: ignore[attr-defined]
        losses: Losses = {}
        if batch.theta.shape[1]:  # a signal that is known exactly leaves nothing to estimate
            count = math.ceil(self.recipe.estimation_share * self.batch_size)
            present = batch.take(slice(-count, None))
            losses = self.descend(for_estimation, self.estimation_losses, present, last=False)
        return losses | self.descend(for_detection, self.network.detection_losses, batch)

    def estimation_losses(self, cases: Cases) -> Losses:
        """−u(θ̂, θ), to which any absent image among the cases adds 0."""
        estimate, present = self.network(cases.images)[1], cases.present
        # Picking the present cases would wait for the device. So the absent ones are scored too,
        # and masked on both sides, in case the utility or its gradient is NaN there.
        estimate = estimate.where(present[:, None], estimate.detach())
        worth = self.utility(estimate).surrogate(estimate, cases.theta.nan_to_num())
        loss = -worth.where(present, 0).sum() / (
            len(estimate) / max(1, self.recipe.estimation_share)
        )
        return {"estimation": loss, "objective": loss}


class PosteriorLearner(Learner):
    """One cross-entropy over the hypotheses. No utility enters the loss."""

    def training_step(self, batch: Cases, batch_idx: int) -> Losses:
        return self.descend(self.optimizers(), self.network.detection_losses, batch)
