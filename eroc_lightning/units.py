"""The units of θ's parameters, and the errors of those that wrap around. No torch."""

from typing import Any

_LENGTHS = ("x", "y", "width", "length", "separation", "size", "radius", "diameter")
_UNITS = dict.fromkeys(_LENGTHS, "pixels") | {"z": "slices", "angle": "degrees"}


def unit_of(name: str) -> str:
    """Of the parameter with this name, or "" if the name does not tell."""
    return _UNITS.get(name, "")


def wrapped(error: Any, period: Any) -> Any:
    """An array of NumPy or of torch, less whole periods: within ± period / 2. None has no wrap."""
    return error if period is None else error - period * (error / period).round()
