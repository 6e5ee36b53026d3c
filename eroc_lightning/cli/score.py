"""`score FILE`: EROC analysis of anyone's ratings."""

import argparse
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eroc_lightning.analysis.areas import curve
from eroc_lightning.analysis.student import critical_value
from eroc_lightning.cli import table_options
from eroc_lightning.display.text import estimation_rows
from eroc_lightning.errors import InputError
from eroc_lightning.readers.choice import score_choices
from eroc_lightning.readers.statistics import check_margin, score_study
from eroc_lightning.readers.study import ReaderStudy
from eroc_lightning.readers.text import study_for_terminal
from eroc_lightning.readers.trials import read_choices
from eroc_lightning.storage import write_json
from eroc_lightning.tables.columns import write_csv

_OUTPUTS = ("results.json", "curves.csv", "eroc.png", "eroc.pdf")
_OF_READERS = ("modality_curves.csv", "readers.png", "readers.pdf")
_OF_ESTIMATES = ("estimates.png", "estimates.pdf")
_AXES = ("false_positive_fraction", "utility")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "eroc score",
        description="ROC, LROC and EROC analysis of ratings: a long or wide table (CSV, TSV, "
        "xlsx, npy, npz), iMRMC text or a JAFROC workbook. A long table needs the columns present "
        "and rating. With reader, readers are random too; with group, cases are clustered. With "
        "estimate_P and true_P, it gives each parameter P's bias and RMSE. With "
        "--alternatives, it scores a forced-choice study, whose table needs the column correct.",
    )
    add = parser.add_argument
    add(
        "files",
        metavar="FILE",
        type=Path,
        nargs="+",
        help="with --alternatives, also several, or a pattern such as '{modality}/{reader}.csv'",
    )
    add("--alternatives", metavar="M", type=int, help="forced choice: the images in a trial")
    add("--confidence", type=float, default=0.9, help="of the intervals (default 0.9)")
    add("--margin", type=float, help="test non-inferiority: the loss of area that is tolerated")
    add("--reference", metavar="NAME", help="what --margin tests against (default: the first)")
    add("--period", metavar="P=SIZE", action="append", help="P wraps around, as in angle=180")
    table_options.add_options(parser, "results.json, the curves and their plots")
    # Abbreviations that scripts may use, which later flags would make ambiguous.
    add("--p", dest="parameters", help=argparse.SUPPRESS)
    add("--c", "--co", dest="confidence", type=float, help=argparse.SUPPRESS)
    add("--r", dest="radius", type=float, help=argparse.SUPPRESS)
    return parser


def score(arguments: list[str]) -> None:
    options = _parser().parse_args(arguments)
    of_trials = options.alternatives is not None
    if len(options.files) > 1 and not of_trials:
        raise InputError("score reads one table of ratings; only --alternatives joins several")
    goal = {key: getattr(options, key) for key in ("confidence", "margin", "reference")}
    with table_options.as_flags():
        critical_value(options.confidence)
        check_margin(options.margin, options.reference)
        if of_trials:
            table_options.check_out(options, ("results.json", *_OF_READERS[1:]))
            trials, notes = read_choices(options.files, **table_options.reading(options))
            study, results = None, score_choices(**trials, **goal, model=options.model)
        else:
            table_options.check_out(options, _OUTPUTS)
            study, notes = table_options.read(options.files[0], options)
            table_options.check_out(options, _OF_READERS if study.design else ())
            results = score_study(study, **goal)
            table_options.check_out(options, _OF_ESTIMATES if estimation_rows(results) else ())
    results["notes"] = notes + results["notes"]
    if options.out:
        _write(options.out, study, results)
    saves = "these and their plot" if of_trials else "the curves and their plot"
    table_options.tell(options, results, study_for_terminal(results), saves)


def _points(curves: Mapping[str, Sequence[np.ndarray]]) -> Iterator[tuple[Any, ...]]:
    for name, parts in curves.items():
        yield from ((name, *point) for point in zip(*(p.tolist() for p in parts), strict=True))


def _write(folder: Path, study: ReaderStudy | None, results: dict[str, Any]) -> None:
    """Forced choice has no `study`, and no curves."""
    from eroc_lightning.display import figures
    from eroc_lightning.readers import figures as reader_figures  # Matplotlib is slow to import

    write_json(folder / "results.json", results)
    with figures.styled():
        if "modalities" in results:
            figures.publish(reader_figures.areas_figure(results), folder / "readers", png=True)
        if study is None:
            return
        curves = {name: curve(*table.by_class()) for name, table in study.ratings.items()}
        write_csv(folder / "curves.csv", ("observer", "threshold", *_AXES), _points(curves))
        if study.design:
            means = study.mean_curves()
            write_csv(folder / "modality_curves.csv", ("modality", *_AXES), _points(means))
            figure = reader_figures.curves_figure(means, results)
        else:
            figure = figures.eroc_figure(study.ratings, results)
        figures.publish(figure, folder / "eroc", png=True)
        if estimation_rows(results):
            figures.publish(figures.estimates_figure(study.ratings), folder / "estimates", png=True)
