"""The formulas of the built-in utilities, and the units in which they score θ. No torch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from eroc_lightning.errors import SettingError, is_number, require_choice, require_positive
from eroc_lightning.units import unit_of

_LOCATION = ("x", "y", "z")
PARAMETERS = {
    "gaussian": ("sigma", 3.0),
    "quadratic": ("epsilon", 200.0),
    "l1": ("epsilon", 20.0),
    "hit": ("radius", 5.0),
    "one": ("", 1.0),
}
"""Each utility's parameter and its default."""


def worth(name: str, size: Any, scale: float, library: ModuleType = np) -> Any:
    """The utility `name` of errors of this `size`, an array of NumPy or of torch, the `library`.

    The size is the sum of the errors' squares, or for "l1" of their absolute values.
    """
    match name:
        case "gaussian":
            return library.exp((size / (-2 * scale**2)).clip(min=-60))
        case "quadratic" | "l1":
            return 1 - size / scale
        case "hit":
            return library.ones_like(size) * (size <= scale**2)
    return library.ones_like(size)


def check_units(parameters: Sequence[str] | None, scales: Mapping[str, float] | None) -> None:
    if parameters is not None and not (isinstance(parameters, list | tuple) and parameters):
        raise SettingError("parameters", f"is {parameters!r}; give a list such as [x,y]")
    if not isinstance(scales or {}, Mapping):
        raise SettingError("scales", f"is {scales!r}; give names and sizes, as in {{amplitude:2}}")
    for name, scale in (scales or {}).items():
        if scale is not None and not (is_number(scale) and scale > 0):
            raise SettingError("scales", f"has {name} at {scale!r}; set it to a positive number")


def error_weights(
    names: Sequence[str],
    parameters: Sequence[str] | None,
    scales: Mapping[str, float] | None,
    prefer_location: bool,
) -> tuple[float, ...]:
    """What each error in `names` is multiplied by: 1 / its scale, or 0 if it is not scored."""
    scales = {name: scale for name, scale in (scales or {}).items() if scale is not None}
    location = [name for name in names if name in _LOCATION]
    scored = parameters or (location if prefer_location and location else names)
    if unknown := [str(name) for name in scored if name not in names]:
        raise SettingError(
            "parameters", f"names {', '.join(unknown)}, but θ is {', '.join(names)}; use those"
        )
    if unused := [str(name) for name in scales if name not in scored]:
        raise SettingError(
            "scales", f"names {', '.join(unused)}, but only {', '.join(scored)} are scored"
        )
    return tuple((name in scored) / scales.get(name, 1.0) for name in names)


def unit_notes(names: Sequence[str], weights: Sequence[float], scaled: bool, how: str) -> list[str]:
    """What a reader should know of the errors that were added. `how` names the settings."""
    scored = [name for name, weight in zip(names, weights, strict=True) if weight]
    notes = [f"The utility scores {', '.join(scored)} alone."] if len(scored) < len(names) else []
    lengths = [name for name in scored if name in _LOCATION or unit_of(name) == "pixels"]
    kinds = [f"{', '.join(lengths)} (pixels)"] if lengths else []
    kinds += [f"{name} (other units)" for name in scored if name not in lengths]
    if len(kinds) > 1 and not scaled:
        notes.append(
            f"The utility adds errors in {kinds[0]} to errors in {' and '.join(kinds[1:])}, so the "
            f"area depends on the units; set {how}."
        )
    return notes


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
        parameter = PARAMETERS[self.name][0]
        return f"{self.name} ({parameter} {self.scale:g})" if parameter else self.name

    def __call__(self, error: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """u for errors θ̂ − θ: (N, D) → (N). `names` are θ's parameters."""
        sizes = abs(error * self.weights(names)) ** (1 if self.name == "l1" else 2)
        return worth(self.name, sizes.sum(1), self.scale)
