"""`threshold SOURCE`: where each observer or modality reaches a level."""

import argparse
from pathlib import Path

from eroc_lightning.cli import table_options
from eroc_lightning.errors import InputError
from eroc_lightning.progress import notify
from eroc_lightning.storage import write_json
from eroc_lightning.studies.folders import SWEEP, THRESHOLD, THRESHOLD_FILES
from eroc_lightning.studies.thresholds import find_thresholds, search_of
from eroc_lightning.thresholds.points import MEASURES
from eroc_lightning.thresholds.text import for_terminal


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "eroc threshold",
        description="The dose, contrast or other setting at which each observer or modality "
        "reaches a level, and its ratio to a reference's, with intervals. A sweep's folder gets "
        "the figure and the CSV file, and its report gets the answer.",
    )
    add = parser.add_argument
    add(
        "source",
        metavar="SOURCE",
        type=Path,
        help="a sweep's folder, or a table of ratings, trials or AUCs",
    )
    # Scripts may abbreviate this as --al, which --alternatives would make ambiguous.
    add("--along", "--al", metavar="NAME", required=True, help="the swept setting, or the column")
    add("--level", type=float, help="the performance to reach (default: the reference's)")
    add("--measure", choices=MEASURES, default="aeroc", help="of the level (default aeroc)")
    add("--reference", metavar="NAME", help="an observer, a modality or a swept value")
    add("--at", type=float, help="the reference's setting to match (default: its highest)")
    add("--by", metavar="NAME", action="append", help="a column that parts a table into curves")
    add("--alternatives", metavar="M", type=int, help="forced choice: the images in a trial")
    add("--confidence", type=float, default=0.9, help="of the intervals (default 0.9)")
    table_options.add_options(parser, "threshold.json and .csv, the figure and a report")
    return parser


def threshold(arguments: list[str]) -> None:
    options = _parser().parse_args(arguments)
    source, out = options.source, options.out
    if not source.exists() and options.alternatives is None:  # trials may be a pattern of files
        raise InputError(f"{source} does not exist; check the path")
    question = {key: getattr(options, key) for key in ("level", "measure", "reference", "at")}
    with table_options.as_flags():
        reading = table_options.reading(options) | {"by": options.by, "model": options.model}
        reading = {key: value for key, value in reading.items() if value not in (None, {})}
        if source.is_dir() and reading:
            raise InputError(f"{source} is a folder; drop the flags that are for reading a table")
        if out and (out / SWEEP).exists():
            raise InputError(f"--out {out} holds a sweep; choose another folder, or drop --out")
        table_options.check_out(options, (*THRESHOLD_FILES, "report.html"))
        results = find_thresholds(
            source, options.along, **question, confidence=options.confidence, **reading
        )
    # A search's folder keeps the answer to its own question.
    in_place = not out and source.is_dir() and not search_of(source)
    if out or in_place:
        from eroc_lightning.studies import report  # Matplotlib is slow to import

        try:
            if out:
                report.write_threshold_report(out, results)
            else:
                write_json(source / THRESHOLD, results)
                report.write_sweep_report(source)
                options.out = source
        except OSError as error:
            if out:
                raise
            notify(f"Nothing was saved in {source} ({error.strerror}).")
    table_options.tell(options, results, for_terminal(results), "a figure, a CSV file and a report")
