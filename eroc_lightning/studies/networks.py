"""The bookkeeping of a lab's networks: given, resumed or trained, and matched to the study."""

from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from eroc_lightning.errors import InputError
from eroc_lightning.identity import describe
from eroc_lightning.learning.checkpoints import (
    FILE_NAMES,
    Checkpoint,
    build_network,
    load_checkpoint,
    new_checkpoint,
    recipe_of,
    save_checkpoint,
    shared_block,
)
from eroc_lightning.learning.networks import Network
from eroc_lightning.learning.ranks import is_first_process
from eroc_lightning.legacy.identity import Translator
from eroc_lightning.progress import notify
from eroc_lightning.studies.provenance import Setup, other_settings, provenance, suits_utility


class Networks:
    """The "multitask" and "posterior" networks of one task, with their files under `path`."""

    def __init__(self, setup: Setup, path: Path) -> None:
        self.setup, self.path, self.provenance = setup, path, provenance(setup)
        stored = setup.checkpoint or (path / "checkpoints").exists()
        self._translator = Translator(task=setup.task, utility=setup.utility) if stored else None
        self.checkpoints: dict[str, Checkpoint] = self._given_checkpoints()
        self._ready: dict[str, Network] = {}

    def __getitem__(self, kind: str) -> Network:
        if kind not in self._ready:
            if kind not in self.checkpoints:
                self.checkpoints[kind] = self._finished(kind)
            elif not self._file(kind).exists():
                self._save(self.checkpoints[kind])
            device = self.setup.training.device
            self._ready[kind] = self._built(self.checkpoints[kind]).eval().to(device)
            if kind == "multitask":
                self._take_shared_block()
        return self._ready[kind]

    def _file(self, kind: str) -> Path:
        return self.path / "checkpoints" / FILE_NAMES[kind]

    def _take_shared_block(self) -> None:
        """A compact multi-task network holds a posterior one, which so needs no training."""
        if self.checkpoints.get("posterior") or "steps_before" in self.checkpoints["multitask"]:
            return
        if block := shared_block(self.checkpoints["multitask"]):
            self.checkpoints["posterior"] = block
            self._save(block)
            self._ready["posterior"] = cast(Network, self._ready["multitask"].shared)

    def _given_checkpoints(self) -> dict[str, Checkpoint]:
        """The named checkpoint, and the other network beside it if that suits this study."""
        if self.setup.checkpoint is None:
            return {}
        path = Path(self.setup.checkpoint).expanduser()
        named = self._load_given(path)
        given = {named["kind"]: named}
        for kind, name in FILE_NAMES.items():
            if kind not in given and path.with_name(name).exists():
                try:
                    other = self._load_given(path.with_name(name))
                except InputError:
                    continue
                if other["finished"] and self._suits(other):
                    given[kind] = other
        if named["kind"] == "multitask" and named["finished"] and (block := shared_block(named)):
            given.setdefault("posterior", block)
        return given

    def _load(self, path: Path) -> Checkpoint:
        return load_checkpoint(path, self.setup.task, self.provenance["task"], self._translator)

    def _load_given(self, path: Path) -> Checkpoint:
        """A file only names the user's module, and what it names is never imported or called."""
        checkpoint = self._load(path)
        theirs, ours = checkpoint["architecture"].get("module"), self.setup.architecture.module_name
        # The class may have moved, as from a notebook to a file.
        if checkpoint["kind"] == "multitask" and len({_last(theirs), _last(ours)}) > 1:
            raise InputError(
                f"checkpoint {path} was trained with network.module={theirs or 'null'}, not "
                f"{ours or 'null'}; repeat that setting, or set checkpoint=null to train anew"
            )
        return checkpoint

    def _suits(self, checkpoint: Checkpoint) -> bool:
        return suits_utility(checkpoint, self.provenance, self.setup.utility)

    def _save(self, checkpoint: Checkpoint) -> None:
        if is_first_process(self.setup.training.distributed):
            save_checkpoint(checkpoint, self._file(checkpoint["kind"]))

    def _built(self, checkpoint: Checkpoint, half: Any = None) -> Network:
        setup, device = self.setup, self.setup.training.device
        utility, module = setup.utility, setup.architecture.module
        return build_network(checkpoint, setup.task.aligned, utility, module, half, device)

    def records(self) -> dict[str, Any]:
        """The course of training, for each network that was used."""
        used = {kind: c for kind, c in self.checkpoints.items() if kind in self._ready}
        keys: tuple[str, ...] = ("architecture", "cells", "steps_done", "seconds", "history")
        keys += ("steps_before", "stalled")
        return {kind: {key: c[key] for key in keys if key in c} for kind, c in used.items()}

    def notes(self, kind: str) -> list[str]:
        """What is amiss with a network that was given."""
        checkpoint, notes = self.checkpoints[kind], []
        if not self._suits(checkpoint):
            notes.append(
                "its network was trained for another utility, so its estimates may not be the "
                "best for this one."
            )
        if self.setup.training.seed not in (None, checkpoint["seed"]):
            notes.append("its network came from checkpoint=, so training.seed had no effect.")
        if not checkpoint["finished"]:
            notes.append(
                f"its network's training stopped early, at mini-batch {checkpoint['steps_done']}."
            )
        return notes

    def _finished(self, kind: str) -> Checkpoint:
        """This folder's own network, after whatever training it still needs."""
        setup, path = self.setup, self._file(kind)
        if setup.checkpoint:
            notify(f"checkpoint= gives no {kind} network for this task and utility; training one.")
        checkpoint = self._load(path) if path.exists() else self._new(kind)
        if changes := other_settings(checkpoint, self.provenance, setup.utility):
            raise InputError(
                f"{path} was trained with other settings: {', '.join(changes[:3])}; use "
                "another folder, or name that file as checkpoint to use it as it is"
            )
        if not checkpoint["finished"]:
            checkpoint = self._trained(checkpoint)
            # A user's part may have filled a cache by now, and is still the same to the next lab.
            if (after := describe(setup.task)) != checkpoint["task"]:
                self._save(checkpoint := checkpoint | {"task_after": after})
        return checkpoint

    def _new(self, kind: str) -> Checkpoint:
        """A compact multi-task network builds on any posterior network that came before it."""
        setup, architecture = self.setup, self.setup.architecture
        if kind == "posterior":
            architecture = replace(architecture, module=None, depth=None)
        if "precision" in setup.training.choices():
            architecture = replace(architecture, bfloat16=False)
        task, seed = setup.task.aligned, setup.training_seed
        new = new_checkpoint(kind, task, setup.utility, architecture, seed)
        new |= self.provenance
        earlier = "posterior" in self.checkpoints or self._file("posterior").exists()
        if new["design"] == "compact" and earlier:
            self["posterior"]
            if (source := self.checkpoints["posterior"])["design"] == "posterior":
                sizes = {key: source["architecture"][key] for key in ("channels", "shared_layers")}
                new |= {"design": "refined", "architecture": new["architecture"] | sizes}
                new |= {key: source[key] for key in ("cells", "seconds")}
                new["steps_before"] = source["steps_done"]
        return new

    def _trained(self, checkpoint: Checkpoint) -> Checkpoint:
        from eroc_lightning.learning.data import TrainingData  # Lightning takes seconds to import
        from eroc_lightning.learning.fit import fit

        setup, training, half = self.setup, self.setup.training, self.setup.training.half
        on_cpu = training.device.type == "cpu"
        if half and on_cpu and checkpoint["design"] == "module" and setup.task.system.is_volume:
            notify("Training in float32: on a CPU, torch's 16-bit 3-D convolutions can give NaN.")
            half = None
        recipe = recipe_of(checkpoint).under(training)
        data = TrainingData(setup.task.aligned, training, recipe, setup.seed, setup.pools)
        network = self._built(checkpoint, half)
        if "state_dict" not in checkpoint and "steps_before" in checkpoint:
            network.get_submodule("shared").load_state_dict(self["posterior"].state_dict())
        elif "state_dict" not in checkpoint:
            network.calibrate(data.seen, setup.training_seed)
        logged = setup.settings or self.provenance["protocol"]
        return fit(checkpoint, network, setup.utility, data, self.path, logged)


def _last(name: str | None) -> str:
    return (name or "").rpartition(".")[2]
