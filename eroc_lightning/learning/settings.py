"""The settings of a network and of its training."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch

from eroc_lightning.devices import best_device, kernel_failure
from eroc_lightning.errors import InputError, require_choice, require_count, require_positive
from eroc_lightning.learning.ranks import require_matching_tasks

_OURS_TO_SET = {
    "precision": "use network.bfloat16",
    "max_epochs": "the stream of batches has no epochs; use trainer.max_steps",
    "max_time": "use trainer.max_steps, which the learning rate's schedule follows",
    "limit_train_batches": "use trainer.max_steps",
    "accumulate_grad_batches": "use training.batch_size",
    "gradient_clip_val": "compact networks already clip their gradients",
    **dict.fromkeys(
        ("logger", "callbacks", "plugins", "enable_checkpointing", "enable_progress_bar"),
        "remove it",
    ),
}


@dataclass(frozen=True)
class Architecture:
    """The kind and size of the networks.

    Args:
        kind: "compact" for ours, or "paper" for the paper's. `Posterior` always uses a compact one.
        channels: The filters in each layer.
        shared_layers: The depth of the Shared Conv block, which serves detection and estimation.
        estimation_layers: The depth of the Estimation Conv block.
        bfloat16: Whether a compact network computes in 16 bits, on hardware that has them.
    """

    kind: str = "compact"
    channels: int = 64
    shared_layers: int = 8
    estimation_layers: int = 1
    bfloat16: bool = True

    def __post_init__(self) -> None:
        require_choice(("compact", "paper"), kind=self.kind)
        require_choice((True, False), bfloat16=self.bfloat16)
        require_count(1, channels=self.channels, shared_layers=self.shared_layers)
        require_count(1, estimation_layers=self.estimation_layers)


@dataclass(frozen=True)
class Training:
    """How the networks are trained. Sizes count the images of each class.

    Args:
        batch_size: Of a mini-batch.
        learning_rate: At its peak.
        pool: Draw only this many noiseless images, and add fresh noise to them each time. By
            default every image is new.
        augment: Also give the pool's backgrounds new signals, and the task's flips and transposes.
        validation_size: Of the validation set.
        keep_best: End on the weights with the lowest validation loss.
        checkpoint_every: The mini-batches between checkpoints.
        workers: Processes that draw the batches; 0 for none.
        trainer: Arguments for Lightning's Trainer. Its `max_steps` and `val_check_interval` count
            mini-batches.
        patience: Training may stop once this many validations in a row have brought no gain; None
            for never.
    """

    batch_size: int = 32
    learning_rate: float = 0.01
    pool: int | None = None
    augment: bool = True
    validation_size: int = 500
    keep_best: bool = False
    checkpoint_every: int = 200
    workers: int = 0
    trainer: Mapping[str, Any] = field(default_factory=dict)
    patience: int | None = 3

    def __post_init__(self) -> None:
        require_count(1, batch_size=self.batch_size, checkpoint_every=self.checkpoint_every)
        require_count(2, validation_size=self.validation_size)
        require_count(0, workers=self.workers)
        require_positive(learning_rate=self.learning_rate)
        require_choice((True, False), augment=self.augment, keep_best=self.keep_best)
        if self.pool is not None:
            require_count(1, pool=self.pool)
        if self.patience is not None:
            require_count(1, patience=self.patience)
        try:
            self._check_trainer()
        except InputError as error:
            raise InputError(f"trainer.{error}") from None

    def _check_trainer(self) -> None:
        require_count(1, max_steps=self.steps, val_check_interval=self.validate_every)
        require_choice(("auto", "cpu", "gpu", "cuda"), accelerator=self._option("accelerator"))
        require_choice(("auto", "ddp"), strategy=self._option("strategy"))
        devices, nodes = self.devices, self.trainer.get("num_nodes", 1)
        require_count(1, devices=devices, num_nodes=nodes)
        if self.distributed:
            require_matching_tasks(devices, nodes)
        if self._option("accelerator") in ("gpu", "cuda"):
            if not torch.cuda.is_available():
                raise InputError("accelerator asks for a GPU, but torch finds none; set it to cpu")
            if failure := kernel_failure():
                raise InputError(
                    f"accelerator asks for a GPU, but torch cannot compute on it ({failure}); "
                    "install a torch built for it, or set it to cpu"
                )
        if devices > 1 and self.device.type == "cuda" and devices > torch.cuda.device_count():
            raise InputError(
                f"devices is {devices}, but torch finds {torch.cuda.device_count()} GPU(s); "
                "lower it, or set trainer.accelerator=cpu"
            )
        known = {"max_steps", "val_check_interval", "accelerator", "strategy", "devices"}
        for name in set(self.trainer) - known:
            from pytorch_lightning import Trainer  # slow to import, and rarely needed here

            if name in _OURS_TO_SET:
                raise InputError(f"{name} cannot be set: {_OURS_TO_SET[name]}")
            if name not in inspect.signature(Trainer).parameters:
                raise InputError(f"{name} is not an argument of Lightning's Trainer; remove it")

    def _option(self, name: str) -> str:
        return self.trainer.get(name, "auto")

    @property
    def steps(self) -> int:
        return self.trainer.get("max_steps", 3000)

    @property
    def validate_every(self) -> int:
        return self.trainer.get("val_check_interval", 250)

    @property
    def devices(self) -> int:
        return self.trainer.get("devices", 1)

    @property
    def processes(self) -> int:
        return self.devices * self.trainer.get("num_nodes", 1)

    @property
    def distributed(self) -> bool:
        return self.processes > 1 or self._option("strategy") == "ddp"

    @property
    def device(self) -> torch.device:
        return torch.device("cpu") if self._option("accelerator") == "cpu" else best_device()
