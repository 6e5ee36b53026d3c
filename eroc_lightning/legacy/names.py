"""Keeps importable what earlier releases exported, documented or named as a `_target_`."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = "eroc_lightning."
CAME_FROM = {
    "display.text": "report.text",
    "identity": "imaging.identity",
    "images.stacks": "io.stacks",
    "inference.grid": "imaging.grid",
    "inference.spectrum": "imaging.spectrum",
    "inference.templates": "imaging.templates",
    "measurement.noise": "imaging.noise",
    "measurement.processing": "imaging.processing",
    "measurement.system": "imaging.system",
    "objects.backgrounds": "imaging.backgrounds",
    "objects.clustered": "imaging.clustered",
    "objects.crops": "imaging.stored",
    "objects.priors": "imaging.priors",
    "objects.signals": "imaging.signals objects.patch",
    "objects.splits": "imaging.stored",
    "observers.ideal": "observers.mcmc observers.analytic observers.ceiling",
    "observers.learned": "observers.posterior observers.sub_ideal observers.hybrid",
    "observers.scanning": "observers.npw",
    "readers.files": "io.score_tables",
    "readers.sizing": "analysis.sizing",
    "readers.statistics": "analysis.study_scoring",
    "readers.study": "analysis.reader_study",
    "seeds": "imaging.seeds",
    "studies.lab": "observers.lab",
    "studies.study": "study",
    "studies.verdict": "report.answer",
    "tasks.base": "imaging.task",
    "tasks.finished": "imaging.stack_task",
    "tasks.simulated": "imaging.task",
    "tasks.symmetry": "imaging.symmetry",
}
"""Each module, and the released modules whose names it now holds. Checkpoints know the first."""
_PACKAGES = ("imaging", "io", "report")


def _homes(old: str) -> list[str]:
    return [home for home, earlier in CAME_FROM.items() if old in earlier.split()]


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        old = name.removeprefix(_PREFIX)
        known = old != name and (old in _PACKAGES or _homes(old))
        return ModuleSpec(name, self, is_package=old in _PACKAGES) if known else None

    def exec_module(self, module: ModuleType) -> None:
        old, names = module.__name__.removeprefix(_PREFIX), vars(module)
        for home in _homes(old):
            held = vars(import_module(_PREFIX + home)).items()
            names.update({name: value for name, value in held if name[:2] != "__"})


def keep_importable() -> None:
    sys.meta_path.append(_Forwarder())


def released_name(module: str) -> str:
    """The name under which checkpoints know a module, so that moving it orphans none."""
    earlier = CAME_FROM.get(module.removeprefix(_PREFIX))
    return _PREFIX + earlier.split()[0] if earlier and module.startswith(_PREFIX) else module
