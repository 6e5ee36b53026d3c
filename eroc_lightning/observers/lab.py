"""What observers share: the task, the settings, trained networks and finished chains."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import torch

from eroc_lightning.errors import InputError, require_count
from eroc_lightning.identity import describe
from eroc_lightning.learning.checkpoints import (
    FILE_NAMES,
    Checkpoint,
    build_network,
    load_checkpoint,
    new_checkpoint,
    save_checkpoint,
)
from eroc_lightning.learning.networks import Network
from eroc_lightning.learning.settings import Architecture, Training
from eroc_lightning.mcmc.sampler import Sampler
from eroc_lightning.progress import notify
from eroc_lightning.storage import default_cache
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.simulated import SimulatedTask
from eroc_lightning.utilities import Utility

T = TypeVar("T")


@dataclass(eq=False)
class Lab:
    """A task and a utility, with the settings for whatever must be trained or sampled.

    `folder` receives checkpoints, logs and results; without it they go to a temporary folder
    that lives as long as the lab. `checkpoint` names a trained network to use. `cache` holds
    pools of backgrounds, and `chain_cache` keeps finished chains for other runs to reuse.
    """

    task: Task
    utility: Utility
    seed: int = 0
    architecture: Architecture = field(default_factory=Architecture)
    training: Training = field(default_factory=Training)
    sampler: Sampler = field(default_factory=Sampler)
    folder: str | Path | None = None
    checkpoint: str | Path | None = None
    cache: str | Path | None = None
    chain_cache: str | Path | None = None

    def __post_init__(self) -> None:
        require_count(0, seed=self.seed)
        self._check_utility()
        if self.training.pool and not isinstance(self.task, SimulatedTask):
            raise InputError("training.pool needs a simulated task; set it to null")
        self._scratch = None if self.folder else tempfile.TemporaryDirectory(prefix="eroc-")
        self.path = Path(self._scratch.name if self._scratch else str(self.folder)).expanduser()
        self.stages = self.path / "stages"
        self.chains = Path(self.chain_cache).expanduser() if self.chain_cache else self.stages
        self.checkpoints: dict[str, Checkpoint] = self._given_checkpoints()
        self._shared: dict[str, Any] = {}

    def _check_utility(self) -> None:
        self.utility.check(self.task.signal.names)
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

    def _given_checkpoints(self) -> dict[str, Checkpoint]:
        """The named checkpoint, and the other network beside it if that suits this study."""
        if self.checkpoint is None:
            return {}
        path = Path(self.checkpoint).expanduser()
        named = load_checkpoint(path, self.task)
        given = {named["kind"]: named}
        for kind, name in FILE_NAMES.items():
            if kind not in given and path.with_name(name).exists():
                try:
                    other = load_checkpoint(path.with_name(name), self.task)
                except InputError:
                    continue
                if other["finished"] and self._suits_utility(other):
                    given[kind] = other
        return given

    def _suits_utility(self, checkpoint: Checkpoint) -> bool:
        ours, theirs = describe(self.utility), checkpoint["utility"]
        # ε only scales these two losses, which leaves the best estimate as it is.
        scaled = ours["class"] == theirs["class"] and ours["class"] in (
            "QuadraticUtility",
            "L1Utility",
        )
        return checkpoint["kind"] == "posterior" or scaled or ours == theirs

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
        return self.shared(kind, lambda: self._obtain(kind).eval().to(self.device))

    def training_records(self) -> dict[str, Any]:
        """The course of training, for each network that was used."""
        used = {kind: c for kind, c in self.checkpoints.items() if kind in self._shared}
        keys = ("architecture", "cells", "steps_done", "seconds", "history")
        return {kind: {key: c[key] for key in keys} for kind, c in used.items()}

    def notes(self, kind: str) -> list[str]:
        """What is amiss with a network that was given."""
        checkpoint, notes = self.checkpoints[kind], []
        if not self._suits_utility(checkpoint):
            notes.append(
                "its network was trained for another utility, so its estimates may not be the "
                "best for this one."
            )
        if not checkpoint["finished"]:
            notes.append(
                f"its network's training stopped early, at mini-batch {checkpoint['steps_done']}."
            )
        return notes

    def _obtain(self, kind: str) -> Network:
        path = self.path / "checkpoints" / FILE_NAMES[kind]
        if kind in self.checkpoints:
            if not path.exists():
                save_checkpoint(self.checkpoints[kind], path)
            return build_network(self.checkpoints[kind], self.task)
        if self.checkpoint:
            notify(f"checkpoint= gives no {kind} network for this task and utility; training one.")
        if path.exists():
            checkpoint = load_checkpoint(path, self.task)
            self._require_same_training(checkpoint, path)
        else:
            checkpoint = new_checkpoint(kind, self.task, self.utility, self.architecture)
            checkpoint["protocol"] = self._protocol()
        self.checkpoints[kind] = checkpoint
        if checkpoint["finished"]:
            return build_network(checkpoint, self.task)
        from eroc_lightning.learning.fit import fit  # Lightning takes seconds to import

        cache = Path(self.cache).expanduser() if self.cache else default_cache()
        try:
            return fit(
                checkpoint, self.task, self.utility, self.training, self.seed, self.path, cache
            )
        except BaseException:
            del self.checkpoints[kind]  # a second attempt resumes from the file
            raise

    def _protocol(self) -> Any:
        training = self.training
        settings = (training.steps, training.batch_size, training.learning_rate, training.pool)
        return describe([self.seed, self.architecture, *settings])

    def _require_same_training(self, checkpoint: Checkpoint, path: Path) -> None:
        if checkpoint["protocol"] != self._protocol() or not self._suits_utility(checkpoint):
            raise InputError(
                f"{path} was trained with other settings; use another folder, or name that file "
                "as checkpoint to use it as it is"
            )
