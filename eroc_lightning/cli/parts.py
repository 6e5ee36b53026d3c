"""The parts of a task whose settings name files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from eroc_lightning.cli.targets import call, target_of
from eroc_lightning.errors import InputError, SettingError
from eroc_lightning.io.curves import TABLES
from eroc_lightning.io.descriptions import (
    read_array,
    read_coils,
    read_groups,
    read_mask,
    read_radial_table,
)
from eroc_lightning.io.sources import quietly, real
from eroc_lightning.io.stacks import locate, reading
from eroc_lightning.measurement.correlated import CorrelatedNoise
from eroc_lightning.measurement.mri import Mri
from eroc_lightning.measurement.operators import Mtf
from eroc_lightning.objects.generator import GeneratorBackground
from eroc_lightning.objects.patch import PatchSignal


@contextmanager
def _file(setting: str, value: Any) -> Iterator[str]:
    if value is None:
        raise SettingError(setting, "is not set; name its file")
    try:
        yield str(value)
    except InputError as error:
        raise SettingError(setting, f"cannot be used: {error}") from None


def _real_images(name: str) -> Any:
    """One image (H, W), or a stack."""
    if not isinstance(images := read_array(name), np.ndarray):
        return images
    with reading(Path(name)):
        return real(images.squeeze() if images.ndim > 2 else images)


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


def mtf(table: Any, units: str | None, column: str | int | None = None) -> Mtf:
    with _file("table", table) as name:
        curve = read_radial_table(name, ("mtf", "ttf", "value"), units, column)
    return Mtf(curve)


def correlated(
    spectrum: Any,
    units: str | None,
    column: str | int | None = None,
    std: float | None = None,
    region: int | None = None,
) -> CorrelatedNoise:
    with _file("spectrum", spectrum) as name:
        if locate(name)[0].suffix.lower() in TABLES:
            quantities = ("nps", "power", "spectrum", "value")
            given = read_radial_table(name, quantities, units, column, any_scale=std is not None)
        elif units is not None or column is not None:
            setting = "column" if units is None else "units"
            raise InputError(f"it is an array, and {setting} is for a table; remove {setting}")
        else:
            given = _real_images(name)
    return CorrelatedNoise(given, std, region)


def patch(image: Any, amplitude: Any, width: Any, location: Any) -> PatchSignal:
    with _file("image", image) as name:
        pixels = _real_images(name)[:]
    try:
        return PatchSignal(pixels, amplitude, location, width)
    except SettingError as error:
        raise SettingError(error.args[0].replace("patch", "image"), error.args[1]) from None


def generator(generator: Any, weights: Any, latents: int) -> GeneratorBackground:
    """A module, or a class or function that makes one, with the `weights` of a state dict."""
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
    return GeneratorBackground(module, latents)


def groups(value: Any) -> Any:
    """A run length or a list as it is, and a table's names."""
    if not isinstance(value, str):
        return value
    with _file("groups", value) as name:
        return read_groups(name)
