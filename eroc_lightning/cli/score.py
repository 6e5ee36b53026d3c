"""`score FILE`: EROC analysis of anyone's ratings."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from eroc_lightning.analysis.areas import curve
from eroc_lightning.analysis.array_scoring import PARAMETERS, ArrayUtility
from eroc_lightning.analysis.comparison import compare, critical_value
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.errors import InputError, SettingError
from eroc_lightning.io.runs import holds_results
from eroc_lightning.io.score_tables import read_ratings, write_csv
from eroc_lightning.io.tables import column_name
from eroc_lightning.report.text import for_terminal
from eroc_lightning.storage import to_json, write_json

_OUTPUTS = ("results.json", "curves.csv", "eroc.png", "eroc.pdf")
_SCALES = ("sigma", "epsilon", "radius")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "eroc score",
        description="EROC analysis of a CSV, TSV or xlsx table with a row for each observer and "
        "case. It needs the columns present and rating; observer, case and utility are optional.",
    )
    add = parser.add_argument
    add("file", metavar="FILE", type=Path)
    add("--json", action="store_true", help="print JSON, laid out as results.json")
    add("--out", metavar="DIR", type=Path, help=f"write {', '.join(_OUTPUTS)} there")
    add("--overwrite", action="store_true", help="let --out replace those files")
    add("--confidence", type=float, default=0.9, help="of the intervals (default 0.9)")
    add("--utility", choices=PARAMETERS, help="compute it from estimate_P and true_P columns")
    for scale in _SCALES:
        users = [f"{name} (default {d:g})" for name, (s, d) in PARAMETERS.items() if s == scale]
        add(f"--{scale}", type=float, help=f"for {' and '.join(users)}")
    add("--parameters", metavar="P,P", help="the ones that the utility scores (hit: x,y)")
    add("--scale", metavar="P=SIZE", action="append", help="divide the errors in P by SIZE")
    add(
        "--decimal", choices=(".", ","), metavar="MARK", help=". or , where the file leaves it open"
    )
    add("--encoding", help="of a text file that is not Unicode (default cp1252)")
    add("--sheet", help="of a workbook with several tables")
    return parser


def _utility(options: argparse.Namespace) -> ArrayUtility | None:
    own, default = PARAMETERS.get(options.utility, ("", 1.0))
    given = {scale: value for scale in _SCALES if (value := getattr(options, scale)) is not None}
    for scale in set(given) - {own}:
        raise SettingError(scale, "needs a --utility that takes it; see score --help")
    if not options.utility:
        if options.parameters or options.scale:
            raise SettingError("parameters", "and --scale need a --utility; see score --help")
        return None
    parameters = options.parameters and [column_name(p) for p in options.parameters.split(",")]
    return ArrayUtility(options.utility, given.get(own, default), parameters, _scales(options))


def _scales(options: argparse.Namespace) -> dict[str, float]:
    pairs = (entry.partition("=") for entry in options.scale or [])
    try:
        return {column_name(name): float(size) for name, _, size in pairs}
    except ValueError:
        raise SettingError("scale", "takes a name and a number, as in amplitude=2") from None


def score(arguments: list[str]) -> None:
    options = _parser().parse_args(arguments)
    try:
        critical_value(options.confidence)
        utility = _utility(options)
    except SettingError as error:
        raise InputError(f"--{error}") from None
    if options.out and holds_results(options.out):
        raise InputError(f"--out {options.out} holds a study's results; choose another folder")
    if options.out and not options.overwrite and any((options.out / n).exists() for n in _OUTPUTS):
        raise InputError(
            f"--out {options.out} already holds results; choose another, or add --overwrite"
        )
    ratings, notes = read_ratings(
        options.file, utility, options.decimal, options.encoding, options.sheet
    )
    results = compare(ratings, options.confidence)
    results["notes"] = notes + results["notes"]
    if options.out:
        _write(options.out, ratings, results)
    if options.json:
        print(to_json(results), end="")
    else:
        where = (
            f"Written to {options.out}"
            if options.out
            else "--out DIR saves the curves and their plot."
        )
        print(f"{for_terminal(results)}\n\n{where}")


def _write(folder: Path, ratings: Mapping[str, Ratings], results: dict[str, Any]) -> None:
    from eroc_lightning.report import figures  # Matplotlib is slow to import

    rows = (
        (name, *point)
        for name, table in ratings.items()
        for point in zip(*(part.tolist() for part in curve(*table.by_class())), strict=True)
    )
    write_csv(
        folder / "curves.csv", ("observer", "threshold", "false_positive_fraction", "utility"), rows
    )
    write_json(folder / "results.json", results)
    with figures.styled():
        figures.publish(figures.eroc_figure(ratings, results), folder / "eroc", png=True)
