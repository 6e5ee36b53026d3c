"""Keeps the module paths of earlier releases importable, for users' programs and settings."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = "eroc_lightning."
MOVED: dict[str, tuple[str, ...]] = {
    "imaging": (),
    "imaging.signals": ("objects.signals",),
    "imaging.priors": ("objects.priors",),
    "imaging.backgrounds": ("objects.backgrounds",),
    "imaging.clustered": ("objects.clustered",),
    "imaging.stored": ("objects.crops", "objects.splits"),
    "imaging.system": ("measurement.system",),
    "imaging.noise": ("measurement.noise",),
    "imaging.processing": ("measurement.processing",),
    "imaging.task": ("tasks.base", "tasks.simulated"),
    "imaging.stack_task": ("tasks.finished",),
    "imaging.symmetry": ("tasks.symmetry",),
    "imaging.spectrum": ("inference.spectrum",),
    "imaging.grid": ("inference.grid",),
    "imaging.templates": ("inference.templates",),
    "imaging.seeds": ("seeds",),
    "imaging.identity": ("identity",),
    "mcmc.moves": ("mcmc.plain_moves",),
    "io.cells": ("io.typed_values",),
    "io.scans": ("io.sources", "io.pictures", "io.volumes", "io.folders"),
    "io.ratings": ("io.score_tables",),
    "analysis.utility": ("analysis.array_scoring",),
}
"""Each released module, and the modules that now hold its names."""


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        old = name.removeprefix(_PREFIX)
        if old == name or old not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=not MOVED[old])

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__.removeprefix(_PREFIX)]:
            names = vars(import_module(_PREFIX + home)).items()
            vars(module).update({name: value for name, value in names if name[:2] != "__"})


def keep_importable() -> None:
    sys.meta_path.append(_Forwarder())


def released_name(module: str) -> str:
    """The name under which checkpoints know a module, so that moving it orphans none."""
    earlier = (old for old, homes in MOVED.items() if module in (_PREFIX + h for h in homes))
    return next((_PREFIX + old for old in earlier), module)
