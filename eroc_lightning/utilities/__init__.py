"""Utilities u(θ̂, θ): the interface, and the built-in ones."""

from eroc_lightning.utilities.base import Utility
from eroc_lightning.utilities.built_in import (
    GaussianUtility,
    HitUtility,
    L1Utility,
    QuadraticUtility,
    UnitUtility,
)

__all__ = [
    "GaussianUtility",
    "HitUtility",
    "L1Utility",
    "QuadraticUtility",
    "UnitUtility",
    "Utility",
]
