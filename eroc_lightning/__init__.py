"""Ideal and model observers for joint detection and estimation, scored by the EROC curve.

Names load on first use, so that `score` never waits for torch.
"""

from importlib import import_module
from typing import Any

from eroc_lightning import moved

moved.keep_importable()

_MODULES = {
    "analysis.comparison": ["score"],
    "analysis.reader_study": ["ReaderStudy"],
    "analysis.sizing": ["size_study"],
    "analysis.study_scoring": ["score_study"],
    "io.score_tables": ["read_study"],
    "cli.library": ["load_lab"],
    "errors": ["InputError"],
    "measurement.correlated": ["CorrelatedNoise"],
    "measurement.ct": ["Ct", "Fbp"],
    "measurement.fourier": ["RadialTable"],
    "measurement.mri": ["Mri", "ZeroFilled"],
    "measurement.operators": ["Mtf", "Operator"],
    "objects.backgrounds": [
        "Background",
        "KnownBackground",
        "LumpyBackground",
        "PowerLawBackground",
    ],
    "objects.generator": ["GeneratorBackground"],
    "objects.patch": ["PatchSignal"],
    "objects.clustered": ["ClusteredLumpyBackground"],
    "measurement.noise": ["GaussianNoise", "PoissonNoise", "TransmissionNoise"],
    "objects.priors": ["Normal", "Uniform"],
    "objects.signals": ["DiskSignal", "GaussianSignal"],
    "tasks.finished": ["StackTask"],
    "objects.crops": ["StoredBackground"],
    "measurement.system": ["System"],
    "tasks.simulated": ["SimulatedTask"],
    "io.stacks": ["open_stack"],
    "learning.settings": ["Architecture", "Training"],
    "mcmc.sampler": ["Sampler"],
    "observers.analytic": ["Analytic"],
    "observers.base": ["Observation", "Observer", "on_raw"],
    "observers.ceiling": ["Ceiling"],
    "observers.cho": ["Cho"],
    "observers.hybrid": ["Hybrid"],
    "observers.lab": ["Lab"],
    "observers.mcmc": ["Mcmc"],
    "observers.npw": ["Npw", "Npwe"],
    "observers.posterior": ["Posterior"],
    "observers.slo": ["CenteredSlo", "Slo"],
    "observers.sub_ideal": ["SubIdeal"],
    "study": ["Study"],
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
