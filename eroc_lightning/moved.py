"""Keeps the names of earlier releases importable, for users' programs and settings."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = "eroc_lightning."
CAME_FROM = {
    "analysis.areas": "analysis.areas analysis.intervals",
    "analysis.comparison": "analysis.comparison analysis.selection",
    "analysis.utility": "analysis.utility analysis.units analysis.array_scoring",
    "cli.parts": "cli.parts io.descriptions",
    "display.figures": "report.figures",
    "display.inputs": "report.contact_sheet",
    "display.text": "report.text",
    "identity": "imaging.identity",
    "images.arrays": "io.arrays",
    "images.dicom.headers": "io.dicom.headers",
    "images.dicom.pixels": "io.dicom.decoders io.dicom.pixels",
    "images.dicom.series": "io.dicom.choice io.dicom.order io.dicom.series",
    "images.folders": "io.scans io.folders",
    "images.matlab": "io.matlab io.arrays",
    "images.pictures": "io.scans io.pictures",
    "images.sources": "io.scans io.sources io.arrays",
    "images.stacks": "io.stacks",
    "images.volumes": "io.scans io.volumes",
    "inference.exact": "inference.gaussian inference.known",
    "inference.grid": "imaging.grid",
    "inference.spectrum": "imaging.spectrum inference.covariance",
    "inference.templates": "imaging.templates",
    "learning.data": "learning.data learning.loader",
    "learning.layers": "learning.layers learning.front",
    "mcmc.sampler": "mcmc.methods",
    "measurement.noise": "imaging.noise",
    "measurement.processing": "imaging.processing measurement.isolation",
    "measurement.system": "imaging.system",
    "objects.backgrounds": "imaging.backgrounds",
    "objects.clustered": "imaging.clustered",
    "objects.crops": "imaging.stored objects.tissue",
    "objects.priors": "imaging.priors",
    "objects.signals": "imaging.signals objects.patch",
    "objects.splits": "imaging.stored",
    "observers.cho": "observers.cho observers.channels",
    "observers.ideal": "observers.mcmc observers.analytic observers.ceiling",
    "observers.learned": "observers.learned observers.posterior observers.sub_ideal "
    "observers.hybrid",
    "observers.scanning": "observers.scanning observers.npw",
    "readers.figures": "report.reader_figures",
    "readers.files": "io.ratings io.row_names io.score_tables",
    "readers.layouts.detect": "io.layouts.detect",
    "readers.layouts.headings": "io.layouts.headings",
    "readers.layouts.imrmc": "io.layouts.imrmc",
    "readers.layouts.jafroc": "io.layouts.jafroc",
    "readers.layouts.wide": "io.layouts.wide",
    "readers.sizing": "analysis.pilot analysis.sizing",
    "readers.statistics": "analysis.random_readers analysis.non_inferiority analysis.study_scoring",
    "readers.study": "analysis.reader_study",
    "readers.text": "report.reader_text report.size_text",
    "seeds": "imaging.seeds",
    "studies.capacity": "analysis.capacity",
    "studies.folders": "io.runs",
    "studies.lab": "observers.lab",
    "studies.networks": "observers.trained",
    "studies.report": "report.html",
    "studies.scoring": "observers.outcome observers.standing",
    "studies.search": "report.search",
    "studies.study": "study",
    "studies.sweeps": "report.sweeps",
    "studies.test_sets": "io.cases",
    "studies.verdict": "analysis.verdict report.answer",
    "tables.columns": "io.cells io.tables io.typed_values",
    "tables.rows": "io.rows io.tables",
    "tasks.base": "imaging.task",
    "tasks.finished": "imaging.stack_task",
    "tasks.fitted": "tasks.fitted tasks.findings",
    "tasks.response": "tasks.response tasks.geometry",
    "tasks.simulated": "imaging.task",
    "tasks.symmetry": "imaging.symmetry",
}
"""Each module, and the released modules whose names it now holds. Checkpoints know the first."""
RENAMED: dict[str, str] = {}
"""Names in those released modules that are now called something else."""
_PACKAGES = ("imaging", "io", "io.dicom", "io.layouts", "report")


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
        for was, now in RENAMED.items():
            if was.rpartition(".")[0] == old:
                names[was.rpartition(".")[2]] = names[now]


def keep_importable() -> None:
    sys.meta_path.append(_Forwarder())


def released_name(module: str) -> str:
    """The name under which checkpoints know a module, so that moving it orphans none."""
    earlier = CAME_FROM.get(module.removeprefix(_PREFIX))
    return _PREFIX + earlier.split()[0] if earlier and module.startswith(_PREFIX) else module
