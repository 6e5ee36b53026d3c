"""Trains an operator's parameters by gradient, beside a posterior network that guides them.

A network's cross-entropy is at least that of the true posterior, which falls as the raw data tell
more of the signal. Gaussian noise can be drawn first and added after, so that loss has a gradient
in the operator's parameters.
"""

import signal
from pathlib import Path
from typing import Any, cast

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import SIGTERMException
from torch import Tensor, nn

from eroc_lightning.errors import InputError, Interrupted
from eroc_lightning.learning.callbacks import Decay, Progress
from eroc_lightning.learning.checkpoints import build_network, new_checkpoint
from eroc_lightning.learning.data import TaskData
from eroc_lightning.learning.fit import _our_errors, _quiet_lightning
from eroc_lightning.learning.loggers import make_logger
from eroc_lightning.learning.settings import Architecture, Training, listed
from eroc_lightning.measurement.axes import image_axes
from eroc_lightning.measurement.noise import GaussianNoise
from eroc_lightning.measurement.operators import trainable
from eroc_lightning.seeds import stream
from eroc_lightning.tasks.cases import Cases
from eroc_lightning.tasks.simulated import SimulatedTask
from eroc_lightning.utilities import UnitUtility

_GUIDE = Architecture(channels=32, shared_layers=1)
_LAYERS_RATE, _GAINS_RATE = 3e-3, 0.03


class DesignLearner(LightningModule):
    """The operator is no submodule, and stays on its own device, where the task simulates.

    The network's matched filter suits the starting system. A gain for each pixel and each
    frequency, and an offset for each cell, let it keep up as the system changes.
    """

    def __init__(self, task: SimulatedTask, rate: float, seed: int) -> None:
        super().__init__()
        self.task, self.rate, self.seed, shape = task, rate, seed, task.system.shape
        self.design, self.losses = list(trainable(task.operator).values()), list[float]()
        blank = new_checkpoint("posterior", task, UnitUtility(), _GUIDE, seed)
        self.network: Any = build_network(blank, task)
        self.network.calibrate(task, seed)
        self.pixel_gain = nn.Parameter(torch.zeros(shape))
        self.frequency_gain = nn.Parameter(torch.zeros(*shape[:-1], shape[-1] // 2 + 1))
        self.offset = nn.Parameter(torch.zeros(task.grid.size))
        count = task.block_sizes(1024)[0]
        self.mean_scene = task.backgrounds(count, stream(seed, "mean scene"), "train").mean(0)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Adam's steps are in a parameter's own units, so a large one gets a larger rate."""
        groups: list[dict[str, Any]] = [
            {"params": [own], "lr": self.rate * max(1, own.detach().abs().mean().item())}
            for own in self.design
        ]
        groups.append({"params": list(self.parameters(recurse=False)), "lr": _GAINS_RATE})
        return torch.optim.Adam([*groups, {"params": self.network.parameters()}], _LAYERS_RATE)

    def transfer_batch_to_device(self, batch: Cases, *_: Any) -> Cases:
        return batch

    def acquired(self, scenes: Tensor, step: int) -> Tensor:
        """Their noisy images (N, H, W). The mean scene is left out, as it tells nothing."""
        acquisition = self.task.acquisition
        clean = acquisition.forward((scenes - self.mean_scene).requires_grad_())
        noise = acquisition.noisy(torch.zeros_like(clean), stream(self.seed, "design", step))
        return self.task.processed(clean + noise).to(self.device)

    def training_step(self, batch: Cases, batch_idx: int) -> Tensor:
        images = self.acquired(cast(Tensor, batch.noiseless), batch_idx) * self.pixel_gain.exp()
        spectrum = torch.fft.rfftn(images, dim=image_axes(images)) * self.frequency_gain.exp()
        images = torch.fft.irfftn(spectrum, images.shape[1:]) + self.network.front.mean.float()
        cases = Cases(images, batch.present.to(self.device), batch.theta.to(self.device))
        loss = self.network.cross_entropy(self.network(images).logits + self.offset, cases).mean()
        self.log("train/posterior_loss", loss, batch_size=1)
        self.losses.append(loss.item())
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [own.grad for own in self.design if own.grad is not None]
        if not gradients:
            raise InputError(
                "task.operator gives its parameters no gradient; write A and A_adjoint in torch, "
                "with no detach(), no_grad() or NumPy"
            )
        if not all(gradient.isfinite().all() for gradient in gradients):
            raise InputError(
                f"task.operator's gradient is not finite at mini-batch {self.global_step}; keep "
                "its parameters in range, as with exp or softmax, or lower design.learning_rate"
            )


def fit_design(
    task: SimulatedTask, training: Training, steps: int, rate: float, seed: int, folder: Path
) -> list[float]:
    """Train the operator of a task that has no stage, in place. Returns each mini-batch's loss."""
    scenes = task.variant(operator=None, noise=GaussianNoise(1))
    loggers = listed(training.trainer.get("logger", True))
    with _our_errors(), _quiet_lightning():
        learner = DesignLearner(task, rate, seed)
        trainer = Trainer(
            accelerator=training.device.type,
            devices=1,
            max_steps=steps,
            limit_val_batches=0,
            callbacks=[Decay(), Progress("learning the design")],
            logger=[make_logger(each, folder, "design") for each in loggers],
            log_every_n_steps=10,
            default_root_dir=folder / "logs",
            plugins=[LightningEnvironment()],  # one process, whatever SLURM has reserved
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        try:
            trainer.fit(learner, TaskData(scenes, training.batch_size, seed))
        except SIGTERMException:  # which would pass for a clean exit
            raise Interrupted(signal.SIGTERM) from None
    return learner.losses
