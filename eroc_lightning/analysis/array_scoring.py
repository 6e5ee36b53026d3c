"""The built-in utilities on NumPy arrays, so that scoring a table never waits for torch."""

from dataclasses import dataclass

import numpy as np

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
    """The utility `name`, with its one parameter set to `scale`."""

    name: str
    scale: float

    def __post_init__(self) -> None:
        require_choice(tuple(PARAMETERS), utility=self.name)
        require_positive(**{PARAMETERS[self.name][0]: self.scale})

    def __str__(self) -> str:
        return f"{self.name} ({PARAMETERS[self.name][0]} {self.scale:g})".replace(" ( 1)", "")

    def __call__(self, error: np.ndarray) -> np.ndarray:
        """u for errors θ̂ − θ: (N, D) → (N)."""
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
