"""Ideal and model observers for joint detection and estimation, scored by the EROC curve.

Names load on first use, so that `score` never waits for torch.
"""

from importlib import import_module
from typing import Any

from eroc_lightning.legacy.names import keep_importable

__version__ = "0.4.0"

keep_importable()

_MODULES = {
    "analysis.comparison": ["score"],
    "cli.library": ["load_lab", "load_run"],
    "errors": ["InputError"],
    "images.stacks": ["open_stack"],
    "learning.data": ["TaskData"],
    "learning.settings": ["Architecture", "Training"],
    "mcmc.sampler": ["Sampler"],
    "measurement.correlated": ["CorrelatedNoise"],
    "measurement.ct": ["Ct", "Fbp"],
    "measurement.emission": ["Osem"],
    "measurement.fourier": ["RadialTable"],
    "measurement.mri": ["Mri", "ScanTime", "ZeroFilled"],
    "measurement.noise": ["GaussianNoise", "PoissonNoise", "TransmissionNoise"],
    "measurement.operators": ["Mtf", "Operator"],
    "measurement.system": ["System"],
    "objects.backgrounds": [
        "Background",
        "KnownBackground",
        "LumpyBackground",
        "PowerLawBackground",
    ],
    "objects.clustered": ["ClusteredLumpyBackground"],
    "objects.crops": ["StoredBackground"],
    "objects.custom": ["CustomSignal", "EllipseSignal"],
    "objects.generator": ["GeneratorBackground"],
    "objects.priors": ["Circular", "Normal", "Uniform"],
    "objects.signals": [
        "DiskSignal",
        "DoubletSignal",
        "GaussianSignal",
        "LineSignal",
        "PatchSignal",
    ],
    "observers.base": ["Observation", "Observer", "on_raw"],
    "observers.cho": ["Cho"],
    "observers.ideal": ["Analytic", "Ceiling", "Mcmc"],
    "observers.learned": ["Hybrid", "Posterior", "SubIdeal"],
    "observers.loss": ["TaskLoss"],
    "observers.scanning": ["Npw", "Npwe"],
    "observers.slo": ["CenteredSlo", "Slo"],
    "readers.choice": ["score_choices"],
    "readers.files": ["read_study"],
    "readers.sizing": ["size_study"],
    "readers.statistics": ["score_study"],
    "readers.study": ["ReaderStudy"],
    "readers.trials": ["read_choices"],
    "studies.bracket": ["Bracket"],
    "studies.lab": ["Lab"],
    "studies.learned_design": ["learn_design"],
    "studies.study": ["Study"],
    "studies.threshold_search": ["search_threshold"],
    "studies.thresholds": ["find_thresholds"],
    "tasks.finished": ["StackTask"],
    "tasks.simulated": ["SimulatedTask"],
    "thresholds.detectability": ["detectability"],
    "utilities": [
        "GaussianUtility",
        "HitUtility",
        "L1Utility",
        "QuadraticUtility",
        "UnitUtility",
        "Utility",
    ],
}
_HOME = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return __all__
