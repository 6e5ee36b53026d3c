"""What observers share: the task, the settings, trained networks and finished chains."""

import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, TypeVar

import torch

from eroc_lightning.errors import InputError, require_count, require_memory, settings_under
from eroc_lightning.learning.checkpoints import saved_networks
from eroc_lightning.learning.networks import Network
from eroc_lightning.studies.folders import stages_of_sweep
from eroc_lightning.studies.networks import Networks
from eroc_lightning.studies.provenance import Setup

T = TypeVar("T")

_BYTES_A_PROCESS = 2**24


@dataclass(eq=False)
class Lab(Setup):
    """A task and a utility, with the settings for whatever must be trained or sampled.

    Observers are made from a lab. Those of one lab share its networks and chains, so that each is
    computed once.

    Args:
        task: The images: a `SimulatedTask` or a `StackTask`.
        utility: What an estimate is worth.
        seed: Fixes all the random numbers.
        architecture: The networks' kind and size.
        training: How they are trained.
        sampler: How long the chains run.
        folder: Receives checkpoints, logs and results. By default it is a temporary folder, which
            lives as long as the lab.
        checkpoint: A trained network's file, to use in place of training.
        cache: The folder for pools of backgrounds.
        chain_cache: A folder that keeps finished chains for other runs to reuse.
        settings: What loggers record as hyperparameters. `load_lab` gives it all of its settings.

    Example:
        >>> import numpy as np
        >>> import eroc_lightning as eroc
        >>> signal = eroc.GaussianSignal(amplitude=2, width=2, location=eroc.Uniform(8, 24))
        >>> task = eroc.SimulatedTask(
        ...     eroc.System((32, 32)), signal, eroc.KnownBackground(), eroc.GaussianNoise(1)
        ... )
        >>> lab = eroc.Lab(task, eroc.HitUtility(radius=3))
        >>> cases = task.draw(3, 3, np.random.default_rng(0), "test")
        >>> found = eroc.Mcmc(lab)(cases.images)
        >>> (found.log_lambda > 0).tolist()
        [False, False, False, True, True, True]
    """

    def __post_init__(self) -> None:
        require_count(0, seed=self.seed)
        self._check_utility()
        self._check_utility_on_device()
        if self.training.pool and not self.task.offer("acquisition"):
            raise InputError("training.pool needs a simulated task; set it to null")
        if self.architecture.design == "paper" and self.task.system.is_volume:
            raise InputError("network.kind=paper is two-dimensional; a volume takes compact")
        self._check_sizes()
        self._scratch = None if self.folder else tempfile.TemporaryDirectory(prefix="eroc-")
        self.path = Path(self._scratch.name if self._scratch else str(self.folder)).expanduser()
        self.stages = self.path / "stages"
        # The jobs of a sweep that differ only in their training need the same chains.
        self.common = None if self.training.seed is None else stages_of_sweep(self.path)
        self.chains = Path(self.chain_cache or self.common or self.stages).expanduser()
        self.learned: Any = None
        """Of a lab from `learn_design`: the starting task, and the course of the training."""
        self.forget()

    def forget(self, folder: Path | None = None) -> None:
        """Begin anew, with nothing that observers shared. Networks go to any other `folder`."""
        setup = Setup(**{each.name: getattr(self, each.name) for each in fields(Setup)})
        self.networks = Networks(setup, folder or self.path)
        self.checkpoints = self.networks.checkpoints
        self._shared: dict[str, Any] = {}

    def _check_sizes(self) -> None:
        """Lower limits on the memory, which only sizes that no machine could hold will pass."""
        training, network, image = self.training, self.architecture, 4 * self.task.system.pixels
        with settings_under("trainer."):
            require_memory(training.devices * _BYTES_A_PROCESS, devices=training.devices)
        with settings_under("training."):
            require_memory(training.workers * _BYTES_A_PROCESS, workers=training.workers)
            require_memory(2 * training.batch_size * image, batch_size=training.batch_size)
            if math.isinf(self.task.available("validation", False)):
                size = training.validation_size
                require_memory(2 * size * image, validation_size=size)
        with settings_under("network."):
            layer = 16 * network.channels**2 + 2**16
            require_memory(layer, channels=network.channels)
            for name in ("shared_layers", "estimation_layers"):
                require_memory(layer * vars(network)[name], **{name: vars(network)[name]})

    def _check_utility(self) -> None:
        self.utility.check(self.task.signal.names)
        with settings_under("utility."):
            self.utility = self.utility.over(self.task.signal)
        self.utility = self.utility.spaced(self.task.signal.names, self.task.system.spacings[0])
        theta = torch.tensor([[p.mean for p in self.task.signal.priors.values()]]).repeat(5, 1)
        try:
            valid = self.utility(theta[:3, None], theta).isfinite().sum(1).tolist() == [5] * 3
            problem = "" if valid else "gave a wrong shape or a value that is not finite"
        except Exception as error:
            problem = f"failed with {type(error).__name__}: {error}"
        if problem:
            raise InputError(
                f"utility {problem}; it must map torch tensors (..., D) and (..., D) to (...), "
                f"where θ is {list(self.task.signal.names)}"
            )

    def _check_utility_on_device(self) -> None:
        theta = torch.ones(2, len(self.task.signal.names), device=self.device)
        try:
            utility = self.utility.on(self.device)
            utility(theta, theta), utility.surrogate(theta, theta)
        except Exception as error:
            raise InputError(
                f"utility fails on {self.device} with {type(error).__name__}: {error}; make its "
                "tensors attributes, or move them with .to(estimate.device)"
            ) from None

    @property
    def device(self) -> torch.device:
        return self.training.device

    def shared(self, name: str, make: Callable[[], T]) -> T:
        """Compute something once for all the observers in this lab."""
        if name not in self._shared:
            self._shared[name] = make()
        return self._shared[name]

    def network(self, kind: str) -> Network:
        """The "multitask" or "posterior" network: given, resumed or trained, once."""
        return self.networks[kind]

    def training_records(self) -> dict[str, Any]:
        """The course of training, for each network that was used."""
        raw = self._shared["raw"].networks.records() if "raw" in self._shared else {}
        return self.networks.records() | {f"{kind}_raw": record for kind, record in raw.items()}

    def notes(self, kind: str) -> list[str]:
        return self.networks.notes(kind)

    @property
    def raw(self) -> "Lab":
        """This lab without the task's stage. Its networks have a folder of their own."""
        if not self.task.process:
            return self
        changes: dict[str, Any] = {"folder": self.path / "raw", "chain_cache": self.chains}
        changes |= {"task": self.task.unprocessed(), "checkpoint": None}
        if self.checkpoint:
            given = Path(self.checkpoint).expanduser().absolute()
            own = saved_networks(given.parents[1] / "raw")
            changes["checkpoint"] = next(
                (p for p in own if p.name == given.name), own[0] if own else None
            )
        return self.shared("raw", lambda: replace(self, **changes))
