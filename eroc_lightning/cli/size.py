"""`size PILOT`: readers and cases for a wanted power."""

import argparse
from pathlib import Path
from typing import Any

from eroc_lightning.cli import table_options
from eroc_lightning.errors import SettingError
from eroc_lightning.readers.sizing import check_goal, size_study
from eroc_lightning.readers.text import size_for_terminal
from eroc_lightning.storage import write_json
from eroc_lightning.tables.columns import write_csv

_OUTPUTS = ("size.json", "power.csv", "power.png", "power.pdf")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "eroc size",
        description="How many cases a comparison needs, from a pilot: any table that score reads, "
        "or a run's folder.",
    )
    add = parser.add_argument
    add("pilot", metavar="PILOT", type=Path)
    add("--effect", type=float, help="the true difference of areas (with --margin, default 0)")
    add("--readers", type=int, help="in the planned study (default: as in the pilot)")
    add("--power", type=float, help="the wanted power (default 0.8)")
    add("--cases", type=int, help="give the power of this many, both classes together")
    add("--alpha", type=float, default=0.05, help="the test's level (default 0.05)")
    add("--margin", type=float, help="plan a one-sided test that B is non-inferior to A")
    add("--compare", nargs=2, metavar=("A", "B"), help="modalities or observers (the first two)")
    table_options.add_options(parser, ", ".join(_OUTPUTS))
    return parser


def size(arguments: list[str]) -> None:
    options = _parser().parse_args(arguments)
    with table_options.as_flags():
        if options.effect is None and options.margin is None:
            raise SettingError("effect", "is needed: the difference of areas to find, such as 0.05")
        if options.cases is not None and options.power is not None:
            raise SettingError("cases", "and --power each decide the other; give one")
        power = 0.8 if options.power is None else options.power
        goal = options.effect or 0.0, options.readers, power, options.cases
        check_goal(*goal, options.alpha, options.margin)
        table_options.check_out(options, _OUTPUTS)
        study, notes = table_options.read(options.pilot, options)
        plan = size_study(study, *goal, options.alpha, options.margin, options.compare)
    plan["notes"] = notes + plan["notes"]
    if options.out:
        _write(options.out, plan)
    table_options.tell(options, plan, size_for_terminal(plan), "the power curve")


def _write(folder: Path, plan: dict[str, Any]) -> None:
    from eroc_lightning.display import figures
    from eroc_lightning.readers import figures as reader_figures  # Matplotlib is slow to import

    write_json(folder / "size.json", plan)
    points = ((point["cases"], point["power"]) for point in plan["power_curve"])
    write_csv(folder / "power.csv", ("cases", "power"), points)
    with figures.styled():
        figures.publish(reader_figures.power_figure(plan), folder / "power", png=True)
