"""The built-in utilities on NumPy arrays, so that scoring a table never waits for torch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from eroc_lightning.analysis.units import check_units, error_weights, unit_notes
from eroc_lightning.errors import require_choice, require_positive

PARAMETERS = {
    "gaussian": ("sigma", 3.0),
    "quadratic": ("epsilon", 200.0),
    "l1": ("epsilon", 20.0),
    "hit": ("radius", 5.0),
    "one": ("", 1.0),
}
"""Each utility's parameter and its default."""


@dataclass(frozen=True)
class ArrayUtility:
    """The utility `name`, with its one parameter set to `scale`.

    `parameters` are the ones that it scores, and each error is divided by its entry in `scales`.
    """

    name: str
    scale: float
    parameters: Sequence[str] | None = None
    scales: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        require_choice(tuple(PARAMETERS), utility=self.name)
        require_positive(**{PARAMETERS[self.name][0]: self.scale})
        check_units(self.parameters, self.scales)

    def weights(self, names: Sequence[str]) -> tuple[float, ...]:
        return error_weights(names, self.parameters, self.scales, self.name == "hit")

    def notes(self, names: Sequence[str]) -> list[str]:
        if self.name == "one":
            return []
        return unit_notes(names, self.weights(names), bool(self.scales), "--scale or --parameters")

    def __str__(self) -> str:
        return f"{self.name} ({PARAMETERS[self.name][0]} {self.scale:g})".replace(" ( 1)", "")

    def __call__(self, error: np.ndarray, names: Sequence[str] | None = None) -> np.ndarray:
        """u for errors θ̂ − θ: (N, D) → (N). `names` are θ's parameters."""
        error = error if names is None else error * self.weights(names)
        squared = (error**2).sum(1)
        match self.name:
            case "gaussian":
                return np.exp(-squared / (2 * self.scale**2))
            case "quadratic":
                return 1 - squared / self.scale
            case "l1":
                return 1 - np.abs(error).sum(1) / self.scale
            case "hit":
                return (squared <= self.scale**2).astype(float)
        return np.ones(len(error))
