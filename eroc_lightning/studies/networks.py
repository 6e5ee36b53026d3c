"""The bookkeeping of a lab's networks: given, resumed or trained, and matched to the study."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eroc_lightning.errors import InputError
from eroc_lightning.identity import identify
from eroc_lightning.learning.checkpoints import (
    FILE_NAMES,
    Checkpoint,
    build_network,
    load_checkpoint,
    new_checkpoint,
    save_checkpoint,
    shared_block,
)
from eroc_lightning.learning.networks import Network
from eroc_lightning.learning.ranks import is_first_process
from eroc_lightning.learning.settings import Architecture, Training
from eroc_lightning.progress import notify
from eroc_lightning.storage import default_cache
from eroc_lightning.studies.provenance import Provenance, other_settings, suits_utility
from eroc_lightning.tasks.base import Task
from eroc_lightning.utilities import Utility


@dataclass(eq=False)
class Networks:
    """The "multitask" and "posterior" networks of one task, with their files under `path`."""

    task: Task
    utility: Utility
    seed: int
    architecture: Architecture
    training: Training
    path: Path
    checkpoint: str | Path | None
    cache: str | Path | None
    provenance: Provenance

    def __post_init__(self) -> None:
        self.checkpoints: dict[str, Checkpoint] = self._given_checkpoints()
        self._ready: dict[str, Network] = {}

    def __getitem__(self, kind: str) -> Network:
        if kind not in self._ready:
            self._ready[kind] = self._obtain(kind).eval().to(self.training.device)
            if kind == "multitask":
                self._take_shared_block()
        return self._ready[kind]

    def _has(self, kind: str) -> bool:
        return kind in self.checkpoints or self._file(kind).exists()

    def _file(self, kind: str) -> Path:
        return self.path / "checkpoints" / FILE_NAMES[kind]

    def _take_shared_block(self) -> None:
        """A compact multi-task network holds a posterior one, which so needs no training."""
        if self.checkpoints.get("posterior") or "steps_before" in self.checkpoints["multitask"]:
            return
        if block := shared_block(self.checkpoints["multitask"]):
            self.checkpoints["posterior"] = block
            self["posterior"]

    def _given_checkpoints(self) -> dict[str, Checkpoint]:
        """The named checkpoint, and the other network beside it if that suits this study."""
        if self.checkpoint is None:
            return {}
        path = Path(self.checkpoint).expanduser()
        named = self._load(path)
        given = {named["kind"]: named}
        for kind, name in FILE_NAMES.items():
            if kind not in given and path.with_name(name).exists():
                try:
                    other = self._load(path.with_name(name))
                except InputError:
                    continue
                if other["finished"] and suits_utility(other, self.provenance, self.utility):
                    given[kind] = other
        if named["kind"] == "multitask" and named["finished"] and (block := shared_block(named)):
            given.setdefault("posterior", block)
        return given

    def _load(self, path: Path) -> Checkpoint:
        return load_checkpoint(path, self.task, self.provenance["task"])

    def records(self) -> dict[str, Any]:
        """The course of training, for each network that was used."""
        used = {kind: c for kind, c in self.checkpoints.items() if kind in self._ready}
        keys: tuple[str, ...] = ("architecture", "cells", "steps_done", "seconds", "history")
        keys += ("steps_before", "stalled")
        return {kind: {key: c[key] for key in keys if key in c} for kind, c in used.items()}

    def notes(self, kind: str) -> list[str]:
        """What is amiss with a network that was given."""
        checkpoint, notes = self.checkpoints[kind], []
        if not suits_utility(checkpoint, self.provenance, self.utility):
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
        path, task = self._file(kind), self.task.aligned
        utility, shared = self.utility.on(self.training.device), None
        if kind in self.checkpoints:
            if not path.exists() and is_first_process(self.training.distributed):
                save_checkpoint(self.checkpoints[kind], path)
            return build_network(self.checkpoints[kind], task, utility)
        if self.checkpoint:
            notify(f"checkpoint= gives no {kind} network for this task and utility; training one.")
        if path.exists():
            checkpoint = self._load(path)
            if changes := other_settings(checkpoint, self.provenance, self.utility):
                raise InputError(
                    f"{path} was trained with other settings: {', '.join(changes[:3])}; use "
                    "another folder, or name that file as checkpoint to use it as it is"
                )
        else:
            checkpoint = new_checkpoint(kind, task, self.utility, self.architecture)
            checkpoint |= self.provenance
            trained_before = self._has("posterior")
            if kind == "multitask" and self.architecture.kind == "compact" and trained_before:
                shared = self._build_on_posterior(checkpoint)
        self.checkpoints[kind] = checkpoint
        if checkpoint["finished"]:
            return build_network(checkpoint, task, utility)
        from eroc_lightning.learning.fit import fit  # Lightning takes seconds to import

        cache = Path(self.cache).expanduser() if self.cache else default_cache()
        try:
            network = fit(
                checkpoint, task, utility, self.training, self.seed, self.path, cache, shared
            )
        except BaseException:
            del self.checkpoints[kind]  # a second attempt resumes from the file
            raise
        # A user's part may have filled a cache by now, and is still the same part to the next lab.
        if (after := identify(self.task)) != checkpoint["task"]:
            checkpoint["task_after"] = after
            if is_first_process(self.training.distributed):
                save_checkpoint(checkpoint, path)
        return network

    def _build_on_posterior(self, checkpoint: Checkpoint) -> Network | None:
        """Fit a new multi-task checkpoint to the posterior network, and return that network.

        With a posterior network of format 1 it is of that format too, and trains on its own.
        """
        shared, source = self["posterior"], self.checkpoints["posterior"]
        if source["format"] == 1:
            checkpoint["format"] = 1
            return None
        sizes = {key: source["architecture"][key] for key in ("channels", "shared_layers")}
        checkpoint["architecture"] |= sizes
        checkpoint.update(
            cells=source["cells"], seconds=source["seconds"], steps_before=source["steps_done"]
        )
        return shared
