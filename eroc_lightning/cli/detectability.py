"""`detectability`: TG-233's d′ from tables of the TTF and the NPS."""

import argparse
import os
import re
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from eroc_lightning.cli import table_options
from eroc_lightning.display import text
from eroc_lightning.errors import InputError, SettingError
from eroc_lightning.images.stacks import as_saved, locate
from eroc_lightning.measurement.centring import is_cornered
from eroc_lightning.tables.curves import MILLIMETRES, NPS, TABLES, TTF, calibrated, read_all
from eroc_lightning.thresholds import detectability as index

_OUTPUTS = (*(f"detectability.{kind}" for kind in ("json", "csv", "png", "pdf")), "report.html")
_SETTINGS = (
    "profile",
    "pixel_size",
    "std",
    "distance",
    "magnification",
    "cycles_per_degree",
    "as_measured",
)


def _numbers(given: str) -> list[float]:
    try:
        return [float(part) for part in given.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{given!r} is not a number, or a list of them") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "eroc detectability",
        description="The detectability index d' of AAPM TG-233, from a measured TTF and NPS: "
        "without prewhitening (npw), with an eye filter (npwe), and with prewhitening.",
    )
    add = parser.add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "required": True}
    add("--ttf", metavar="FILE", help="tables with a column for each TTF or MTF", **several)
    add("--nps", metavar="FILE", help="the same for the radial NPS, or 2-D spectra", **several)
    add("--diameter", metavar="MM", type=_numbers, help="of the lesion", **several)
    add("--contrast", metavar="C", type=_numbers, help="its peak, such as HU", **several)
    add(
        "--profile",
        choices=index.PROFILES,
        default="flat",
        help="flat (default); parabolic, which is imQuest's; nodule; or gaussian",
    )
    add("--pixel-size", metavar="MM", type=float, help="integrate over what such pixels hold")
    add("--json", action="store_true", help="print JSON")
    add("--out", metavar="DIR", type=Path, help="write a CSV file, a plot and a report there")
    add("--overwrite", action="store_true", help="let --out replace those files")

    add = parser.add_argument_group("reading the tables").add_argument
    add("--units", help="of frequencies whose heading does not say, such as cycles/mm")
    add("--ttf-column", metavar="NAME", nargs="+", help="headings, or numbers from 1, to read")
    add("--nps-column", metavar="NAME", nargs="+", help="the same for the NPS")
    add("--std", type=float, help="scale the NPS to this standard deviation of a pixel")
    add("--as-measured", action="store_true", help="keep a dip at zero frequency for prewhitening")

    add = parser.add_argument_group("the eye filter").add_argument
    add("--distance", metavar="MM", type=float, default=500, help="of viewing (default 500)")
    add("--magnification", type=float, default=1, help="of the display (default 1, life size)")
    add("--cycles-per-degree", type=float, default=4, help="at its peak (default 4)")
    return parser


def detectability(arguments: list[str]) -> None:
    options = _parser().parse_args(arguments)
    table_options.check_out(options, _OUTPUTS)
    notes: list[str] = []
    try:
        ttf, nps = _paired(_tables("ttf", options, notes), _tables("nps", options, notes), notes)
        diameters, contrasts = (list(chain(*own)) for own in (options.diameter, options.contrast))
        settings = {name: getattr(options, name) for name in _SETTINGS}
        results = index.detectability(ttf, nps, diameters, contrasts, **settings)
    except SettingError as error:
        raise InputError(f"--{error.args[0].replace('_', '-')} {error.args[1]}") from None
    results["notes"] = notes + results["notes"]
    if options.out:
        from eroc_lightning.studies.report import write_index_report  # Matplotlib is slow to import

        write_index_report(options.out, results)
    remarks = text.sentences([index.index_caption(results), *results["notes"]], "Note: ")
    shown = text.paragraphs(text.table(index.index_rows(results)), remarks)
    table_options.tell(options, results, shown, "a CSV file, a plot and a report")


def _tables(kind: str, options: argparse.Namespace, notes: list[str]) -> dict[str, Any]:
    """Each curve in cycles/mm, by its heading. With several files, names start with the file's."""
    files = list(dict.fromkeys(getattr(options, kind)))
    found: dict[str, Any] = {}
    quantities, columns = TTF if kind == "ttf" else NPS, getattr(options, f"{kind}_column")
    columns = columns and [int(column) if column.isdecimal() else column for column in columns]
    for file in files:
        try:
            if locate(file)[0].suffix.lower() not in TABLES:
                found[_short(file, files)] = _spectrum(kind, file, notes)
                continue
            curves = read_all(file, quantities, columns)
            for heading, curve in curves.items():
                values, unit = calibrated(file, curve, quantities, options.units, bool(options.std))
                if not (size := MILLIMETRES.get(unit, options.pixel_size)):
                    raise InputError(f"{file} is in cycles/pixel; give --pixel-size")
                parts = [_short(file, files)] * (len(files) > 1)
                parts += [heading] * (len(curves) > 1 or not parts)
                scale = size**2 if kind == "nps" else 1
                found[" ".join(parts)] = curve.frequency / size, values * scale
                notes += [n for note in curve.notes if (n := f"{file}: {note}") not in notes]
        except InputError as error:
            message = str(error).replace("set task.noise.std", "set --std")
            message = message.replace("set units", "give --units")
            message = message.replace("set column", f"set --{kind}-column")
            raise SettingError(kind, f"cannot be used: {message}") from None
    return found


def _spectrum(kind: str, file: str, notes: list[str]) -> np.ndarray:
    """A 2-D NPS in any image format, centred."""
    if kind == "ttf" or (power := as_saved(file).squeeze()).ndim != 2 or power.dtype.kind == "c":
        also = ", nor one real 2-D spectrum" * (kind == "nps")
        raise InputError(f"{file} is not a table ({', '.join(TABLES)}){also}; save it as one")
    if not is_cornered(power := power.astype(float)):
        return power
    notes.append(f"{file} was not centred, so fftshift was applied to it.")
    return np.fft.fftshift(power)


def _short(file: str, files: list[str]) -> str:
    """The file's name, with as much of its path as tells it from the others."""
    names = [os.path.basename(each) for each in files]
    return os.path.basename(file) if len(set(names)) == len(names) else file


def _paired(ttf: dict[str, Any], nps: dict[str, Any], notes: list[str]) -> list[dict[str, Any]]:
    """Curves such as TTF_fbp and NPS_fbp go together, if each has exactly one such partner."""

    def bare(name: str) -> str:
        name = re.sub(
            r"\.(csv|tsv|txt|dat|xlsx)\b|[(（\[][^)\]]*(mm|cm|%|\^2|²)[^)\]]*[)）\]]", "", name
        )
        return re.sub(r"[\W_]+", " ", re.sub(r"(?i)[mt]tf|n?nps", "", name)).strip()

    short = [{bare(name).casefold(): name for name in own} for own in (ttf, nps)]
    named = not all(key.isdecimal() for key in short[0])  # columns' numbers say nothing
    if named and len(ttf) == len(nps) == len(short[0]) > 1 and short[0].keys() == short[1].keys():
        notes.append("Each TTF was paired with the NPS of the same name.")
        return [
            {bare(short[0][key]) or key: own[name] for key, name in names.items()}
            for own, names in zip((ttf, nps), short, strict=True)
        ]
    if len(ttf) > 1 and ttf.keys() == nps.keys():  # these are not to be paired by name
        ttf = {f"column {name}": curve for name, curve in ttf.items()}
    return [ttf, nps]
