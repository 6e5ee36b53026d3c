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
from eroc_lightning.measurement.radial import MILLIMETRES
from eroc_lightning.tables.curves import NPS, TABLES, TTF, Names, calibrated, read_all
from eroc_lightning.thresholds import detectability as index

_OUTPUTS = (*(f"detectability.{kind}" for kind in ("json", "csv", "png", "pdf")), "report.html")
_SETTINGS = (
    *("profile", "pixel_size", "std", "slice_spacing"),
    *("region", "trend", "padding", "centred", "as_measured"),
    *("distance", "magnification", "cycles_per_degree"),
)
_BESIDE = re.compile(
    r"\.(csv|tsv|txt|dat|xlsx|npy)\b|[(（\[][^)\]]*(mm|cm|%|\^2|²)[^)\]]*[)）\]]|(?i:[mt]tf|n?nps)"
)
"""What a curve's name says beside its condition: a file's type, a unit, or the quantity."""


def _numbers(given: str) -> list[float]:
    try:
        return [float(part) for part in given.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{given!r} is not a number, or a list of them") from None


def _truth(given: str) -> bool:
    if given.lower() not in ("true", "false"):
        raise argparse.ArgumentTypeError(f"{given!r} is neither true nor false")
    return given.lower() == "true"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "eroc detectability",
        description="The detectability index d' of AAPM TG-233, from a measured TTF and NPS: "
        "without prewhitening (npw), with an eye filter (npwe), and with prewhitening.",
    )
    add = parser.add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "required": True}
    add("--ttf", metavar="FILE", help="tables with a column for each TTF or MTF", **several)
    add(
        "--nps",
        metavar="FILE",
        help="the same for the radial NPS, or 2-D or 3-D spectra",
        **several,
    )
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
    add("--slice-spacing", metavar="MM", type=float, help="of a 3-D NPS")

    add = parser.add_argument_group("how the NPS was made; by default that is judged").add_argument
    add("--region", metavar="PIXELS", type=int, help="the regions' side, or 0 if it is exact")
    add("--trend", metavar="ORDER", type=int, help="removed from each region: 0 (its mean) to 3")
    add("--padding", metavar="PIXELS", type=int, help="the side after padding with zeros")
    add("--centred", metavar="true|false", type=_truth, help="whether an array had fftshift")
    add("--as-measured", action="store_true", help="use it as it is, like --region 0")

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
        raise InputError(f"--{error.name.replace('_', '-')} {error.problem}") from None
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
    say = Names("give --units", f"set --{kind}-column", "set --std")
    for file in files:
        try:
            if locate(file)[0].suffix.lower() not in TABLES:
                found[_short(file, files)] = _spectrum(kind, file)
                continue
            curves = read_all(file, quantities, columns, say)
            for heading, curve in curves.items():
                values, unit = calibrated(
                    file, curve, quantities, options.units, bool(options.std), say
                )
                if not (size := MILLIMETRES.get(unit, options.pixel_size)):
                    raise InputError(f"{file} is in cycles/pixel; give --pixel-size")
                label = heading if len(files) == 1 else _short(file, files)
                if len(files) > 1 and len(curves) > 1:
                    label += f" {heading}"
                found[label] = curve.frequency / size, values
                if kind == "nps":
                    found[label] = index.Headed((found[label][0], values * size**2), curve.stated)
                notes += [n for note in curve.notes if (n := f"{file}: {note}") not in notes]
        except InputError as error:
            raise SettingError(kind, f"cannot be used: {error}") from None
    return found


def _spectrum(kind: str, file: str) -> np.ndarray:
    """An NPS in any image format."""
    if kind == "nps":
        power = as_saved(file).squeeze()
        if power.ndim in (2, 3) and power.dtype.kind != "c":
            return power
    also = ", nor one real 2-D or 3-D spectrum" if kind == "nps" else ""
    raise InputError(f"{file} is not a table ({', '.join(TABLES)}){also}; save it as one")


def _short(file: str, files: list[str]) -> str:
    """The file's name, with as much of its path as tells it from the others."""
    names = [os.path.basename(each) for each in files]
    return os.path.basename(file) if len(set(names)) == len(names) else file


def _paired(ttf: dict[str, Any], nps: dict[str, Any], notes: list[str]) -> list[dict[str, Any]]:
    """Curves such as TTF_fbp and NPS_fbp go together, if each has exactly one such partner."""
    conditions = [_conditions(own) for own in (ttf, nps)]
    short = [{_key(condition): name for name, condition in own.items()} for own in conditions]
    named = not all(key.isdecimal() for key in short[0])  # columns' numbers say nothing
    if named and len(ttf) == len(nps) == len(short[0]) > 1 and short[0].keys() == short[1].keys():
        notes.append("Each TTF was paired with the NPS of the same name.")
        return [
            {conditions[0][short[0][key]] or key: own[name] for key, name in names.items()}
            for own, names in zip((ttf, nps), short, strict=True)
        ]
    if len(ttf) > 1 and ttf.keys() == nps.keys():  # these are not to be paired by name
        ttf = {f"column {name}": curve for name, curve in ttf.items()}
    return [ttf, nps]


def _conditions(curves: dict[str, Any]) -> dict[str, str]:
    """What is left of "TTF_-95 HU (%)" or "nps-soft.csv": "-95 HU" and "soft".

    A hyphen straight after the quantity is a minus sign, unless every name has one there.
    """
    joined = all(re.search(r"(?i)([mt]tf|nps)-", name) for name in curves)
    found = {}
    for name in curves:
        rest = re.sub(r"[\s_]+", " ", _BESIDE.sub(" ", name)).lstrip(" :,").rstrip(" :,-")
        found[name] = rest.removeprefix("-") if joined else re.sub(r"^-(?=[^\d.])", "", rest)
    return found


def _key(condition: str) -> str:
    """Its words and numbers. Of its marks, only those in a number count."""
    condition = condition.casefold().replace("\u2212", "-")
    return " ".join(re.findall(r"(?<!\w)-?\d+(?:[.,]\d+)?|\d+(?:[.,]\d+)?|[^\W\d]+", condition))
