"""The parts of a task whose settings name files: masks, coils, curves, patches and groups.

The files under conf/ name these functions as their `_target_`. Each is followed by its readers.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from eroc_lightning.cli.targets import call, target_of
from eroc_lightning.errors import InputError, SettingError
from eroc_lightning.images import arrays, matlab
from eroc_lightning.images.sources import quietly, real
from eroc_lightning.images.stacks import as_saved, locate, open_stack, reader_for, reading
from eroc_lightning.measurement.correlated import CorrelatedNoise
from eroc_lightning.measurement.fourier import RadialTable
from eroc_lightning.measurement.mri import Mri
from eroc_lightning.measurement.nps import Stated
from eroc_lightning.measurement.operators import Mtf
from eroc_lightning.objects.generator import GeneratorBackground, stored_reference
from eroc_lightning.objects.signals import PatchSignal
from eroc_lightning.progress import notify
from eroc_lightning.tables.columns import clean, read_table
from eroc_lightning.tables.curves import NPS, TABLES, TTF, Curve, calibrated, read_curve

_GROUP = ("group", "patient", "patient_id", "patientid", "subject", "cluster")


@contextmanager
def _file(setting: str, value: Any) -> Iterator[str]:
    if value is None:
        raise SettingError(setting, "is not set; name its file")
    try:
        yield str(value)
    except InputError as error:
        raise SettingError(setting, f"cannot be used: {error}") from None


def mri(
    mask: Any, acceleration: Any, pattern: str, centre: float, coils: Any, mask_order: str = "auto"
) -> Mri:
    if mask is not None:
        with _file("mask", mask) as name:
            mask = read_mask(name)
    if coils is not None:
        with _file("coils", coils) as name:
            coils = read_coils(name)
    return Mri(mask, acceleration, pattern, centre, coils, mask_order)


def read_mask(name: str) -> np.ndarray:
    """A sampling mask of 0 and 1, with the axes that it was saved with."""
    mask = as_saved(name)
    if np.isin(mask, (0, 255)).all():  # as a picture stores it
        return mask == 255
    # Checkpoints know a mask by its bytes, which are a small .npy's own and otherwise float64.
    own = mask.dtype.kind == "c" or (mask.ndim < 3 and reader_for(locate(name)[0]) is arrays.npy)
    return mask if own else mask.astype(np.float64)


def read_coils(name: str) -> np.ndarray:
    """Coil maps, (coils, H, W) or (H, W, coils), with their phase."""
    maps = as_saved(name).squeeze()
    if maps.ndim == 3 and len(set(maps.shape)) == 1:  # only the format's custom can tell
        last = reader_for(locate(name)[0]) in (matlab.matlab, arrays.bart)
        notify(f"{name}: its sides are equal; its {'last' if last else 'first'} axis counts coils.")
        return np.moveaxis(maps, -1 if last else 0, 0)
    return maps


def mtf(table: Any, units: str | None, column: str | int | None = None) -> Mtf:
    with _file("table", table) as name:
        gain = radial_table(name, read_curve(name, TTF, column), TTF, units)
    return Mtf(gain)


def correlated(
    spectrum: Any,
    units: str | None,
    column: str | int | None = None,
    std: float | None = None,
    region: int | None = None,
    trend: int | None = None,
    padding: int | None = None,
    centred: bool | None = None,
) -> CorrelatedNoise:
    stated = Stated(region, trend, padding, centred)
    with _file("spectrum", spectrum) as name:
        if locate(name)[0].suffix.lower() in TABLES:
            curve = read_curve(name, NPS, column)
            given = radial_table(name, curve, NPS, units, any_scale=std is not None)
            stated = stated.over(curve.stated)
        elif units is not None or column is not None:
            setting = "column" if units is None else "units"
            raise InputError(f"it is an array, and {setting} is for a table; remove {setting}")
        else:
            given = _real_images(name)
    return CorrelatedNoise(given, std, **vars(stated))


def radial_table(
    name: str, curve: Curve, quantities: tuple[str, ...], units: str | None, any_scale: bool = False
) -> RadialTable:
    """The curve of the file `name`, which is one of the `quantities`, in known units."""
    values, unit = calibrated(name, curve, quantities, units, any_scale)
    for note in curve.notes:
        notify(f"{name}: {note}")
    try:
        return RadialTable(curve.frequency, values, unit)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def patch(image: Any, amplitude: Any, width: Any, location: Any) -> PatchSignal:
    with _file("image", image) as name:
        pixels = _real_images(name)[:]
    try:
        return PatchSignal(pixels, amplitude, location, width)
    except SettingError as error:
        raise SettingError(
            "image" if error.name == "patch" else error.name, error.problem
        ) from None


def _real_images(name: str) -> Any:
    """One image (H, W), or a stack."""
    if not isinstance(images := read_array(name), np.ndarray):
        return images
    with reading(Path(name)):
        return real(images.squeeze() if images.ndim > 2 else images)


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


def generator(
    generator: Any, weights: Any, latents: int, reference: Any = None, patients: Any = None
) -> GeneratorBackground:
    """A module, or a class or function that makes one, with the `weights` of a state dict.

    `reference` names a stack of real images, and `patients` gives their groups.
    """
    path = "task.background.generator"
    if generator is None:
        raise SettingError("generator", "is not set; name a torch module, as in mine.Decoder")
    module, settings = target_of(path, generator)
    module = module if isinstance(module, torch.nn.Module) else call(path, module, **settings)
    if weights is not None:
        try:
            file = Path(str(weights)).expanduser()
            with quietly():
                module.load_state_dict(torch.load(file, map_location="cpu", weights_only=True))
        except Exception as error:
            cause = "it holds more than tensors" if "pickle" in type(error).__module__ else error
            raise SettingError(
                "weights", f"cannot be loaded ({cause}); save the generator's state_dict()"
            ) from None
    if reference is not None:
        with _file("reference", reference) as name:
            images = open_stack(os.path.join(os.getcwd(), os.path.expanduser(name)))  # read later
        reference = stored_reference(images, groups(patients))
    return GeneratorBackground(module, latents, reference)


def groups(value: Any) -> Any:
    """A run length or a list as it is, and a table's names."""
    if not isinstance(value, str):
        return value
    with _file("groups", value) as name:
        return read_groups(name)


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
