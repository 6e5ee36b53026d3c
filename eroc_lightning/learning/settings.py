"""The settings of a network and of its training."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from eroc_lightning.devices import best_device, kernel_failure
from eroc_lightning.errors import (
    InputError,
    SettingError,
    require_choice,
    require_count,
    require_non_negative,
    require_positive,
)
from eroc_lightning.learning.ranks import require_matching_tasks

_OURS_TO_SET = {
    "max_epochs": "the stream of batches has no epochs; use trainer.max_steps",
    "limit_train_batches": "use trainer.max_steps",
    "accumulate_grad_batches": "use training.batch_size",
    "fast_dev_run": "use preset=smoke",
    **dict.fromkeys(("plugins", "enable_checkpointing", "enable_progress_bar"), "remove it"),
}
# Lightning's "16-true" and "bf16-true" would round the images and θ themselves.
_PRECISIONS = {"32": "32-true", "64": "64-true", "bf16": "bf16-mixed", "16": "16-mixed"}
_USERS_RATE = 1e-3
_DEPTHS = ("depth", "layers", "num_layers")


class UsualRate(float):
    """A learning rate that nobody chose. It suits our networks, under their own optimizers."""


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value] if value else []


@dataclass(frozen=True)
class Architecture:
    """The kind and size of the networks.

    Args:
        kind: "compact" for ours, or "paper" for the paper's. `Posterior` always uses a compact one.
        channels: The filters in each layer.
        shared_layers: The depth of the Shared Conv block, which serves detection and estimation.
        estimation_layers: The depth of the Estimation Conv block.
        bfloat16: Whether a compact network computes in 16 bits, on hardware that has them.
        module: Your own network, for `SubIdeal` and `Hybrid`: an `nn.Module`'s class, or a function
            that builds one. It is called on standardised images (N, 1, H, W). It returns a logit
            (N) and an estimate (N, D), or else features (N, C, …) or (N, F), which get our heads.
            If it takes `shared_layers` or `estimation_layers`, or needs the `task`, it gets them.
        depth: Is given to a `module` that takes `depth`, `layers` or `num_layers`.
    """

    kind: str = "compact"
    channels: int = 64
    shared_layers: int = 8
    estimation_layers: int = 1
    bfloat16: bool = True
    module: Callable[..., nn.Module] | None = None
    depth: int | None = None

    def __post_init__(self) -> None:
        require_choice(("compact", "paper"), kind=self.kind)
        require_choice((True, False), bfloat16=self.bfloat16)
        require_count(1, channels=self.channels, shared_layers=self.shared_layers)
        require_count(1, estimation_layers=self.estimation_layers)
        if self.module is not None and not callable(self.module):
            raise SettingError("module", f"is {self.module!r}; give a class or a function")
        if self.depth is not None:
            require_count(1, depth=self.depth)

    @property
    def design(self) -> str:
        """Of the multi-task network."""
        return self.kind if self.module is None else "module"

    @property
    def module_name(self) -> str | None:
        made: Any = getattr(self.module, "func", self.module)
        made = made if hasattr(made, "__qualname__") else type(made)
        return None if self.module is None else f"{made.__module__}.{made.__qualname__}"

    def depth_arguments(self) -> dict[str, str]:
        """Which of these settings can change the `module`'s depth, and by which argument."""
        if self.module is None or isinstance(self.module, nn.Module):
            return {}
        taken = inspect.signature(self.module).parameters
        fixed = getattr(self.module, "keywords", {})
        blocks = {"shared_layers", "estimation_layers"} & taken.keys() - fixed.keys()
        depth = next((name for name in _DEPTHS if name in taken), None)
        return {name: name for name in blocks} | ({"depth": depth} if depth else {})

    def build(self, task: Any) -> nn.Module:
        """A new instance of the `module`."""
        if isinstance(make := self.module, nn.Module):
            return copy.deepcopy(make)
        assert make is not None
        depths, taken = self.depth_arguments(), inspect.signature(make).parameters
        if self.depth and "depth" not in depths:
            raise InputError(f"network.depth is set, but {self.module_name} takes no depth")
        given = {argument: value for n, argument in depths.items() if (value := getattr(self, n))}
        needed = {"task": task, "channels": self.channels} | dict.fromkeys(
            _DEPTHS, self.shared_layers
        )
        for name, value in needed.items():
            if name in taken and taken[name].default is inspect.Parameter.empty:
                given.setdefault(name, value)
        try:
            module = make(**given)
        except (TypeError, ValueError) as error:
            raise InputError(f"network.module: cannot build {self.module_name}: {error}") from error
        if not isinstance(module, nn.Module):
            raise InputError(f"network.module gave a {type(module).__name__}, not an nn.Module")
        return module


@dataclass(frozen=True)
class Training:
    """How the networks are trained. Sizes count the images of each class.

    Args:
        batch_size: Of a mini-batch.
        learning_rate: At its peak. By default 0.01, or 0.001 for your own module or optimizer.
        pool: Draw only this many noiseless images, and add fresh noise to them each time. By
            default every image is new.
        augment: Also give the pool's backgrounds new signals, and the task's flips and transposes.
        validation_size: Of the validation set.
        keep_best: End on the weights with the lowest validation loss.
        checkpoint_every: The mini-batches between checkpoints.
        workers: Processes that draw the batches; 0 for none.
        trainer: Arguments for Lightning's Trainer, whose steps are mini-batches. Among `callbacks`
            and as `logger`, a function that makes one gives each network its own.
        patience: A compact network may stop once this many validations in a row have brought no
            gain; None for never.
        optimizer: Makes an optimizer from parameters, as `torch.optim.AdamW` or a `partial` of it
            does. Each of the two steps gets one. By default each network has its own kind.
        schedule: "decay", in which the rate warms up, holds and falls to 0, or "constant". By
            default only the paper's network has a constant one.
        average: Whether to end on a running mean of the weights; by default compact networks do.
        seed: Of the first weights and the batches alone, so that a training can be repeated on the
            same pool, validation and test images. By default it is the lab's.
    """

    batch_size: int = 32
    learning_rate: float = UsualRate(0.01)
    pool: int | None = None
    augment: bool = True
    validation_size: int = 500
    keep_best: bool = False
    checkpoint_every: int = 200
    workers: int = 0
    trainer: Mapping[str, Any] = field(default_factory=dict)
    patience: int | None = 3
    optimizer: Callable[..., torch.optim.Optimizer] | None = None
    schedule: str | None = None
    average: bool | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        require_count(1, batch_size=self.batch_size, checkpoint_every=self.checkpoint_every)
        require_count(2, validation_size=self.validation_size)
        require_count(0, workers=self.workers, seed=0 if self.seed is None else self.seed)
        require_positive(learning_rate=self.learning_rate)
        require_choice((True, False), augment=self.augment, keep_best=self.keep_best)
        require_count(1, **{n: v for n in ("pool", "patience") if (v := vars(self)[n]) is not None})
        require_choice((None, "decay", "constant"), schedule=self.schedule)
        require_choice((None, True, False), average=self.average)
        if self.optimizer is not None and not callable(self.optimizer):
            raise SettingError("optimizer", "must make an optimizer; give its class, or a partial")
        try:
            self._check_trainer()
        except InputError as error:
            raise InputError(f"trainer.{error}") from None

    def _check_trainer(self) -> None:
        require_count(1, max_steps=self.steps, val_check_interval=self.validate_every)
        if self._option("accelerator") == "mps":
            raise InputError(
                "accelerator is mps, a Mac's GPU, which lacks the 64-bit numbers that likelihoods "
                "need; set it to cpu, where a Mac runs every study with the same accuracy"
            )
        require_choice(("auto", "cpu", "gpu", "cuda"), accelerator=self._option("accelerator"))
        require_choice(("auto", "ddp"), strategy=self._option("strategy"))
        chosen = self.choices()
        require_choice(tuple(_PRECISIONS.values()), precision=chosen.get("precision", "32-true"))
        require_non_negative(gradient_clip_val=chosen.get("gradient_clip_val", 0))
        algorithm = chosen.get("gradient_clip_algorithm", "norm")
        require_choice(("norm", "value"), gradient_clip_algorithm=algorithm)
        devices, nodes = self.devices, self.trainer.get("num_nodes", 1)
        require_count(1, devices=devices, num_nodes=nodes)
        if self.distributed:
            require_matching_tasks(devices, nodes)
        if self._option("accelerator") in ("gpu", "cuda"):
            if not torch.cuda.is_available():
                raise InputError(
                    "accelerator asks for a GPU, but torch finds none that runs CUDA (a Mac's does "
                    "not); set it to cpu"
                )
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
        known |= {"logger", "callbacks"}
        for name in {name for name, value in self.trainer.items() if value is not None} - known:
            from pytorch_lightning import Trainer  # slow to import, and rarely needed here

            if name in _OURS_TO_SET:
                raise InputError(f"{name} cannot be set: {_OURS_TO_SET[name]}")
            if name not in inspect.signature(Trainer).parameters:
                raise InputError(f"{name} is not an argument of Lightning's Trainer; remove it")

    def choices(self) -> dict[str, Any]:
        """What was chosen, in place of each network's own way to train."""
        chosen = {name: vars(self)[name] for name in ("optimizer", "schedule", "average")}
        chosen |= {n: self.trainer.get(n) for n in ("gradient_clip_val", "gradient_clip_algorithm")}
        precision = self.trainer.get("precision")
        chosen["precision"] = _PRECISIONS.get(str(precision), precision)
        return {name: value for name, value in chosen.items() if value is not None}

    def rate(self, own: bool) -> float:
        """The peak learning rate, for our networks or with the user's `own` module or optimizer."""
        usual = isinstance(self.learning_rate, UsualRate)
        return _USERS_RATE if own and usual else float(self.learning_rate)

    @property
    def half(self) -> torch.dtype | None:
        """The 16-bit type that `precision` asks for. As in Lightning, a CPU takes bfloat16."""
        precision = self.choices().get("precision", "")
        if precision == "16-mixed" and self.device.type == "cuda":
            return torch.float16
        return torch.bfloat16 if precision.endswith("mixed") else None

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
