"""The options with which `score`, `size` and `threshold` read a table and write a folder."""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from eroc_lightning.analysis.utility import PARAMETERS, ArrayUtility
from eroc_lightning.display.text import Results
from eroc_lightning.errors import InputError, SettingError
from eroc_lightning.readers.files import read_study
from eroc_lightning.readers.layouts.headings import ROLES
from eroc_lightning.readers.study import ReaderStudy
from eroc_lightning.storage import to_json
from eroc_lightning.studies.folders import holds_results
from eroc_lightning.tables.columns import column_name

_SCALES = ("sigma", "epsilon", "radius")


def add_options(parser: argparse.ArgumentParser, outputs: str) -> None:
    add = parser.add_argument
    add("--json", action="store_true", help="print JSON")
    add("--out", metavar="DIR", type=Path, help=f"write {outputs} there")
    add("--overwrite", action="store_true", help="let --out replace those files")

    add = parser.add_argument_group("reading the table").add_argument
    add(
        "--column",
        metavar="ROLE=HEADING",
        action="append",
        help=f"the column of {', '.join(ROLES)}; ROLE= alone ignores it",
    )
    add("--model", metavar="READER", help="a model observer, to compare with the other readers")
    add(
        "--decimal", choices=(".", ","), metavar="MARK", help=". or , where the file leaves it open"
    )
    add("--encoding", help="of a text file that is not Unicode (default cp1252)")
    add("--sheet", help="of a workbook with several tables")

    add = parser.add_argument_group("computing utilities").add_argument
    add("--utility", choices=PARAMETERS, help="compute it from estimate_P and true_P columns")
    for scale in _SCALES:
        users = [f"{name} (default {d:g})" for name, (s, d) in PARAMETERS.items() if s == scale]
        add(f"--{scale}", type=float, help=f"for {' and '.join(users)}")
    add("--parameters", metavar="P,P", help="the ones that the utility scores (hit: x,y)")
    add("--scale", metavar="P=SIZE", action="append", help="divide the errors in P by SIZE")


@contextmanager
def as_flags() -> Iterator[None]:
    """Name a wrong argument by its flag. Only `scales` is spelled otherwise there."""
    try:
        yield
    except SettingError as error:
        flag = "scale" if error.name == "scales" else error.name
        raise InputError(f"--{flag} {error.problem}") from None


def check_out(options: argparse.Namespace, outputs: Sequence[str]) -> None:
    if options.out and holds_results(options.out):
        raise InputError(f"--out {options.out} holds a study's results; choose another folder")
    if options.out and not options.overwrite and any((options.out / n).exists() for n in outputs):
        raise InputError(
            f"--out {options.out} already holds results; choose another, or add --overwrite"
        )


def read(path: Path, options: argparse.Namespace) -> tuple[ReaderStudy, list[str]]:
    """The study in a table, or in the ratings.csv of a run's folder."""
    if path.is_dir() and not (path := path / "ratings.csv").exists():
        raise InputError(f"{path.parent} holds no ratings.csv; name a table or one finished run")
    study, notes = read_study(path, **reading(options), periods=_sizes(options, "period"))
    return study if options.model is None else study.with_model(options.model), notes


def _columns(options: argparse.Namespace) -> dict[str, list[str]]:
    columns: dict[str, list[str]] = {}
    for role, equals, heading in (entry.partition("=") for entry in options.column or []):
        if not equals:
            raise SettingError("column", "takes a role and a heading, as in rating=Score")
        columns.setdefault(role, []).append(heading)
    return columns


def reading(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `read_study`, or with --alternatives those of `read_choices`."""
    how = {name: getattr(options, name) for name in ("decimal", "encoding", "sheet")}
    how["columns"], utility = _columns(options), _utility(options)
    if (alternatives := getattr(options, "alternatives", None)) is None:
        return how | {"utility": utility}
    if utility:
        raise SettingError("utility", "does not apply to forced choice; remove it")
    return how | {"alternatives": alternatives}


def tell(options: argparse.Namespace, results: Results, text: str, saves: str) -> None:
    """Print the results as JSON, or else their `text` and what --out saved or would save."""
    where = f"Written to {options.out}" if options.out else f"--out DIR saves {saves}."
    print(to_json(results) if options.json else f"{text}\n\n{where}\n", end="")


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
    return ArrayUtility(
        options.utility, given.get(own, default), parameters, _sizes(options, "scale")
    )


def _sizes(options: argparse.Namespace, flag: str) -> dict[str, float]:
    pairs = (entry.partition("=") for entry in getattr(options, flag, None) or [])
    try:
        return {column_name(name): float(size) for name, _, size in pairs}
    except ValueError:
        raise SettingError(
            flag, "takes a name and a number, as in amplitude=2 or angle=180"
        ) from None
