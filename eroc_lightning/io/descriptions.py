"""Small files that describe a scanner or a study: masks, patches, radial curves and groups."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from eroc_lightning.errors import InputError
from eroc_lightning.io import arrays, matlab
from eroc_lightning.io.sources import joined, require_small
from eroc_lightning.io.stacks import locate, open_stack, reader_for, reading
from eroc_lightning.io.tables import clean, read_table
from eroc_lightning.io.typed_values import numbers
from eroc_lightning.measurement.fourier import MILLIMETRES, RadialTable
from eroc_lightning.progress import notify

TABLES = (".csv", ".tsv", ".txt", ".xlsx")
_FREQUENCY = re.compile(r"freq|^f(?![a-z])|^(cycles|lp|cy)(?![a-z])")
_UNIT = re.compile(r"(?<![a-zµμ])(mm|cm|pixel|px)s?(?![a-z])")
_NOT_A_PLAIN_CURVE = re.compile(
    r"nnps|normali[sz]ed_(nps|noise|power)|log|(?<![a-z])(db|[uµμn]?m)(?![a-z])|[3³]"
)
_AS_SAVED = {
    arrays.npy: arrays.in_npy,
    arrays.npz: arrays.in_npz,
    arrays.hdf5: arrays.in_hdf5,
    arrays.bart: arrays.in_bart,
    matlab.matlab: matlab.in_matlab,
}
_GROUP = ("group", "patient", "patient_id", "patientid", "subject", "cluster")


def read_array(name: str) -> Any:
    """A .npy file as it is, complex or not; or any image stack, a single image as (H, W)."""
    path, key = locate(name)
    if path.suffix.lower() == ".npy" and key is None:
        with reading(path):
            array = np.lib.format.open_memmap(path, mode="r")
        if array.dtype.kind not in "biufc":
            raise InputError(f"{path} holds {array.dtype} values; save numbers")
        if array.ndim < 3 or array.dtype.kind == "c":
            return np.array(array)
    stack = open_stack(name)
    return stack[0] if len(stack) == 1 else stack


def _as_saved(name: str) -> np.ndarray:
    """A whole array of any shape, complex or not. Pictures and volumes come as (N, H, W)."""
    path, key = locate(name)
    if (find := _AS_SAVED.get(reader_for(path))) is None:
        return open_stack(name)[:]
    with reading(path):
        array, notes = find(path, key)
        require_small(8 * math.prod(array.shape))
        values = joined(np.asarray(array[(slice(None),) * len(array.shape)]))
    if values.dtype.kind not in "biufc":
        raise InputError(f"{path} holds {values.dtype} values; save numbers")
    for note in notes:
        notify(f"{name}: {note}")
    return values


def read_mask(name: str) -> np.ndarray:
    """A sampling mask of 0 and 1, with the axes that it was saved with."""
    mask = _as_saved(name)
    if np.isin(mask, (0, 255)).all():  # as a picture stores it
        return mask == 255
    # Checkpoints know a mask by its bytes, which are a small .npy's own and otherwise float64.
    own = mask.dtype.kind == "c" or (mask.ndim < 3 and reader_for(locate(name)[0]) is arrays.npy)
    return mask if own else mask.astype(np.float64)


def read_coils(name: str) -> np.ndarray:
    """Coil maps, (coils, H, W) or (H, W, coils), with their phase."""
    maps = _as_saved(name).squeeze()
    if maps.ndim == 3 and len(set(maps.shape)) == 1:  # only the format's custom can tell
        last = reader_for(locate(name)[0]) in (matlab.matlab, arrays.bart)
        notify(f"{name}: its sides are equal; its {'last' if last else 'first'} axis counts coils.")
        return np.moveaxis(maps, -1 if last else 0, 0)
    return maps


def _unit(text: str) -> str | None:
    found = _UNIT.findall(text) if "rad" not in text.replace("radial", "") else []
    return found[0].replace("px", "pixel") if len(found) == 1 else None


def _area_scale(name: str, heading: str, unit: str) -> float:
    """A spectrum may give its area in another length than its frequency, as mm² against 1/cm."""
    own = _unit(heading) or unit
    if _NOT_A_PLAIN_CURVE.search(heading) or (own != unit and "pixel" in (own, unit)):
        raise InputError(
            f"{name} has values in unknown units ({heading}); give linear values, and a spectrum "
            f"in the images' own units squared, times {unit}²"
        )
    return 1.0 if own == unit else (MILLIMETRES[own] / MILLIMETRES[unit]) ** 2


def read_radial_table(name: str, quantities: tuple[str, ...], units: str | None) -> RadialTable:
    """A column of frequencies, and one whose heading names one of the `quantities`.

    The frequency's unit comes from its heading or from `units`, such as "cycles/mm".
    """

    def is_value(heading: str) -> bool:
        return any(word in heading for word in quantities) and not _FREQUENCY.search(heading)

    table = read_table(
        Path(name).expanduser(),
        required=lambda names: any(map(_FREQUENCY.search, names)) and any(map(is_value, names)),
        wanted=lambda heading: is_value(heading) or bool(_FREQUENCY.search(heading)),
        expected=f"columns such as 'frequency (cycles/mm)' and '{quantities[0]}'",
    )
    if len(table.columns) != 2:
        raise InputError(f"{name} has the columns {', '.join(table.columns)}; keep one curve")
    frequency, value = sorted(table.columns, key=is_value)
    stated, given = _unit(frequency), _unit(str(units).casefold()) if units else None
    if (units and not given) or not (stated or given) or (stated and given and stated != given):
        raise InputError(
            f"{name} has frequencies in unknown or conflicting units ({units or frequency}); head "
            "the column, or set units, with cycles/mm, cycles/cm or cycles/pixel"
        )
    unit = stated or given or ""
    everywhere = np.ones(len(table.rows), bool)
    try:
        columns = numbers(table, dict.fromkeys(table.columns, everywhere))
    except InputError as error:  # only `score` has that flag
        raise InputError(re.sub("give --decimal.*", "add or drop a digit", str(error))) from None
    in_percent = "%" in value and "%" not in "".join(table.columns[value])
    scale = 0.01 if in_percent else _area_scale(name, value, unit)
    try:
        return RadialTable(columns[frequency], columns[value] * scale, unit)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def read_groups(name: str) -> np.ndarray:
    """The name of each image's group, from a table with a row for each image in order."""
    table = read_table(
        Path(name).expanduser(),
        required=lambda names: bool(set(names) & set(_GROUP)),
        wanted=_GROUP.__contains__,
        expected="a column group or patient",
    )
    if len(table.columns) > 1:
        raise InputError(f"{name} has the columns {' and '.join(table.columns)}; keep one of them")
    (column,) = table.columns
    for note in table.notes:
        notify(f"{name}: {note}")
    names = [clean(cell) for cell in table.columns[column]]
    if "" in names:
        raise table.error(names.index(""), column, "the name is missing; fill it in")
    return np.array(names)
