"""`inspect`: what is read from a stack, a table or a study's settings, in words and a picture."""

import argparse
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from eroc_lightning.display.text import printable
from eroc_lightning.errors import InputError
from eroc_lightning.images.stacks import ImageStack, locate, open_stack
from eroc_lightning.progress import progress
from eroc_lightning.storage import atomic
from eroc_lightning.tables.curves import TABLES, read_curves

_SHOWN = 24


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "eroc inspect",
        description="Say what is read from a stack of images, and save a contact sheet on which "
        "to check their order and find a signal's coordinates. Given a table of curves, plot it. "
        "Given a study's settings, draw its noise spectrum, MTF, mask, coils and rival signal as "
        "it uses them.",
    )
    add = parser.add_argument
    add("stack", metavar="STACK", help="FILE, FILE:NAME or a folder, as in task.absent")
    add("settings", metavar="NAME=VALUE", nargs="*", help="in place of STACK, as for a study")
    add("--roi", metavar="X,Y,W,H", type=region, help="crop as task.roi does")
    add("--axis", type=int, help="the axis that counts the images, as task.axis")
    add("--volumes", metavar="true|false|K", type=volumes, help="what a case is, as task.volumes")
    add("--minus", metavar="STACK", help="subtract this stack's mean, to show a faint signal")
    add("--window", nargs=2, type=float, metavar=("LOW", "HIGH"), help="the tiles' grey scale")
    add("--list", action="store_true", help="print each image's origin, range and mean")
    add("--out", metavar="FILE", type=Path, help="the sheet (default: runs/inspect/NAME.png)")
    add("--overwrite", action="store_true", help="let --out replace a file")
    return parser


def region(text: str) -> list[int]:
    return [int(part) for part in text.strip("[]").split(",")]


def volumes(text: str) -> bool | int:
    return text.lower() == "true" if text.lower() in ("true", "false") else int(text)


def inspect(arguments: list[str]) -> None:
    options = _parser().parse_intermixed_args(arguments)
    is_setting = "=" in options.stack and not Path(options.stack.split(":")[0]).exists()
    if options.settings or is_setting:
        sheet = _sheet_path(Path("system"), options.out, options.overwrite)
        return _inspect_system([options.stack, *options.settings], sheet, options)
    path, key = locate(options.stack)
    sheet = _sheet_path(path, options.out, options.overwrite)
    if path.suffix.lower() in TABLES:
        return _inspect_curves(options.stack, sheet)
    stack = ImageStack(path, key, options.axis, options.roi, options.volumes)
    _inspect_stack(stack, options, sheet)


def _sheet_path(stack: Path, out: Path | None, overwrite: bool) -> Path:
    """Never inside the stack, where it would later be read as one of the images."""
    sheet = out or Path("runs", "inspect", f"{stack.resolve().name}.png")
    if out and out.suffix.lower() not in (".png", ".pdf"):
        raise InputError(f"--out is {out}; name a .png or a .pdf file")
    if sheet.resolve().is_relative_to(stack.resolve()):
        if out:
            raise InputError(f"--out {out} would become part of the stack; name another place")
        return Path(tempfile.mkdtemp(prefix="eroc-"), sheet.name)
    if out and out.exists() and not overwrite:
        raise InputError(f"{out} exists; name another file, or add --overwrite")
    return sheet


def _inspect_stack(stack: ImageStack, options: argparse.Namespace, sheet: Path) -> None:
    count, *slices, rows, columns = stack.shape
    if options.window and not options.window[0] < options.window[1]:
        raise InputError("--window needs LOW below HIGH; swap them")
    background = _mean_of(options.minus, options, stack.shape[1:]) if options.minus else 0
    total, facts = np.zeros(stack.shape[1:]), []
    for index in progress("reading", range(count)):
        total += (image := stack[index])
        facts.append((image.min(), image.max(), image.mean()))
    lows, highs, means = np.transpose(facts)
    ends = f", from {stack.origin(0)} to {stack.origin(count - 1)}" if stack.origin(0) else ""
    taken = "each volume is one case" if slices else "each 2-D image is one case (see --volumes)"
    lines = {
        "Volumes" if slices else "Images": count,
        "Shape": "".join(f"{n} slices × " for n in slices) + f"{rows} rows × {columns} columns",
        "Taken as": taken,
        "Range": f"{lows.min():.7g} to {highs.max():.7g}, mean {means.mean():.7g}",
        "Pixel size": f"{stack.pixel_size:g} mm" if stack.pixel_size else "unknown",
        **({"Slices": _apart(stack.aspect, stack.pixel_size)} if slices else {}),
        "Order": stack.order + ends,
    }
    _say(lines.items(), stack.notes)
    if options.list:
        print(f"\n{'Image':>6}{'Minimum':>14}{'Maximum':>14}{'Mean':>14}  Origin")
        for index, values in enumerate(facts):
            figures = "".join(f"{value:>14.7g}" for value in values)
            print(f"{index:>6}{figures}  {stack.origin(index) or ''}")
    shown = np.linspace(0, count - 1, min(count, _SHOWN)).round().astype(int).tolist()
    tiles = ((f"{index}  {(stack.origin(index) or '')[-20:]}", stack[index]) for index in shown)
    caption = "Mean of all images" + (", less the other stack's" if options.minus else "")
    mean, window = total / count - background, options.window
    _save(sheet, lambda plots: plots.contact_sheet(tiles, mean, caption, window), "Contact sheet")


def _apart(aspect: float | None, pixel_size: float | None) -> str:
    if aspect is None:
        return "an unknown distance apart, so voxels count as cubes; set task.system.slice_spacing"
    return f"{aspect:g} pixels apart" + (f", {aspect * pixel_size:g} mm" if pixel_size else "")


def _mean_of(name: str, options: argparse.Namespace, shape: tuple[int, ...]) -> np.ndarray:
    stack = open_stack(name, options.roi, options.axis, options.volumes)
    if stack.shape[1:] != shape:
        raise InputError(f"--minus has images of {stack.shape[1:]}, not {shape}; name another")
    return sum(map(stack.__getitem__, range(len(stack))), np.zeros(shape)) / len(stack)


def _inspect_system(settings: list[str], sheet: Path, options: argparse.Namespace) -> None:
    from eroc_lightning.cli.library import load_lab  # torch is slow

    task = load_lab(*settings).task
    facts = {
        "Task": f"Find {task}",
        "Noise": f"a standard deviation of {task.noise_level():.4g} in each raw value",
        "Pixel size": f"{task.system.pixel_size:g} mm" if task.system.pixel_size else "unknown",
    }
    if task.system.is_volume:
        facts["Volumes"] = " × ".join(map(str, task.system.shape)) + " (slices, rows, columns)"
        facts["Slices"] = _apart(task.system.spacings[0], task.system.pixel_size)
    _say(facts.items(), task.notes(0) + task.warnings())
    if "noise_std" in (shown := task.shown()):
        _save(sheet, lambda plots: plots.system_figure(shown))
    if "rival" in shown:
        beside = sheet.with_stem(f"{sheet.stem}-rival") if "noise_std" in shown else sheet
        if options.out:
            _sheet_path(Path("system"), beside, options.overwrite)
        _save(beside, lambda plots: plots.rival_figure(shown))


def _inspect_curves(name: str, sheet: Path) -> None:
    curves = read_curves(name)
    for heading, curve in curves.items():
        f, values, unit = curve.frequency, curve.values, curve.unit or "(no unit stated)"
        span = f"{len(f)} rows, from {f.min():g} to {f.max():g} cycles/{unit}"
        facts = f"{heading}: {span}; {values.min():.4g} to {values.max():.4g}"
        _say([("Curve", facts)], curve.notes)
    points = {heading: (curve.frequency, curve.values) for heading, curve in curves.items()}
    _save(sheet, lambda plots: plots.curves_figure(points, "Frequency, in the table's unit"))


def _say(facts: Iterable[tuple[str, object]], notes: Iterable[str]) -> None:
    for label, text in [*facts, *(("Note", note) for note in notes)]:
        print(f"{label:<12}{printable(str(text))}")


def _save(sheet: Path, draw: Callable[[Any], Any], kind: str = "Picture") -> None:
    """`draw` makes a figure with display/inputs.py, which loads last since Matplotlib is slow."""
    from eroc_lightning.display import figures, inputs

    with figures.styled(), atomic(sheet) as file:
        draw(inputs).savefig(file, dpi=130)
    print(f"\n{kind}: {sheet}")
