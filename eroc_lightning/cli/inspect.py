"""`inspect STACK`: what is read from a stack, in words and on a contact sheet."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from eroc_lightning.errors import InputError
from eroc_lightning.io.stacks import ImageStack, locate, open_stack
from eroc_lightning.progress import progress

_SHOWN = 24


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "eroc inspect",
        description="Say what is read from a stack of images, and save a contact sheet on which "
        "to check their order and find a signal's coordinates.",
    )
    add = parser.add_argument
    add("stack", metavar="STACK", help="FILE, FILE:NAME or a folder, as in task.absent")
    add("--roi", metavar="X,Y,W,H", type=region, help="crop as task.roi does")
    add("--axis", type=int, help="the axis that counts the images, as task.axis")
    add("--minus", metavar="STACK", help="subtract this stack's mean, to show a faint signal")
    add("--window", nargs=2, type=float, metavar=("LOW", "HIGH"), help="the tiles' grey scale")
    add("--list", action="store_true", help="print each image's origin, range and mean")
    add("--out", metavar="FILE", type=Path, help="the sheet (default: runs/inspect/NAME.png)")
    add("--overwrite", action="store_true", help="let --out replace a file")
    return parser


def region(text: str) -> list[int]:
    return [int(part) for part in text.strip("[]").split(",")]


def inspect(arguments: list[str]) -> None:
    options = _parser().parse_args(arguments)
    path, key = locate(options.stack)
    sheet = _sheet_path(path, options.out, options.overwrite)
    stack = ImageStack(path, key, options.axis, options.roi)
    count, rows, columns = stack.shape
    if options.window and not options.window[0] < options.window[1]:
        raise InputError("--window needs LOW below HIGH; swap them")
    background = _mean_of(options.minus, options, (rows, columns)) if options.minus else 0
    total, facts = np.zeros((rows, columns)), []
    for index in progress("reading", range(count)):
        total += (image := stack[index])
        facts.append((image.min(), image.max(), image.mean()))
    lows, highs, means = np.transpose(facts)
    ends = f", from {stack.origin(0)} to {stack.origin(count - 1)}" if stack.origin(0) else ""
    lines = {
        "Images": count,
        "Shape": f"{rows} rows × {columns} columns",
        "Range": f"{lows.min():.7g} to {highs.max():.7g}, mean {means.mean():.7g}",
        "Pixel size": f"{stack.pixel_size:g} mm" if stack.pixel_size else "unknown",
        "Order": stack.order + ends,
    }
    for label, text in [*lines.items(), *(("Note", note) for note in stack.notes)]:
        print(f"{label:<12}{text}")
    if options.list:
        print(f"\n{'Image':>6}{'Minimum':>14}{'Maximum':>14}{'Mean':>14}  Origin")
        for index, values in enumerate(facts):
            print(
                f"{index:>6}{''.join(f'{v:>14.7g}' for v in values)}  {stack.origin(index) or ''}"
            )

    from eroc_lightning.report.contact_sheet import save_contact_sheet  # Matplotlib is slow

    shown = np.linspace(0, count - 1, min(count, _SHOWN)).round().astype(int).tolist()
    tiles = ((f"{index}  {(stack.origin(index) or '')[-20:]}", stack[index]) for index in shown)
    caption = "Mean of all images" + (", less the other stack's" if options.minus else "")
    save_contact_sheet(sheet, tiles, total / count - background, caption, options.window)
    print(f"\nContact sheet: {sheet}")


def _mean_of(name: str, options: argparse.Namespace, shape: tuple[int, int]) -> np.ndarray:
    stack = open_stack(name, options.roi, options.axis)
    if stack.shape[1:] != shape:
        raise InputError(f"--minus has images of {stack.shape[1:]}, not {shape}; name another")
    return sum(map(stack.__getitem__, range(len(stack))), np.zeros(shape)) / len(stack)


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
