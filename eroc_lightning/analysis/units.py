"""Which parameters of θ a utility scores, and in what units."""

from collections.abc import Mapping, Sequence

from eroc_lightning.errors import SettingError, is_number

_LOCATION = ("x", "y")
_LENGTHS = (*_LOCATION, "z", "width", "size", "radius", "diameter")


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
    notes = [f"The utility scores {', '.join(scored)} alone."] * (len(scored) < len(names))
    lengths = [name for name in scored if name in _LENGTHS]
    others = [name for name in scored if name not in _LENGTHS]
    if lengths and others and not scaled:
        notes.append(
            f"The utility adds errors in {', '.join(lengths)} (pixels) to errors in "
            f"{', '.join(others)} (other units), so the area depends on the units; set {how}."
        )
    return notes
