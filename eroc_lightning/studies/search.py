"""The summary of a capacity search: its table and its plot."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from eroc_lightning.display.figures import COLOURS
from eroc_lightning.display.text import Rows, number
from eroc_lightning.readers.files import write_csv


def search_rows(search: dict[str, Any]) -> Rows:
    rows = [["shared layers", "estimation layers", "cross-entropy", "estimation loss"]]
    for trial in search["trials"]:
        depths = [str(trial["shared_layers"]), str(trial["estimation_layers"])]
        rows.append([*depths, number(trial["detection_loss"]), number(trial["estimation_loss"])])
    return rows


def search_verdict(search: dict[str, Any]) -> str:
    if search["shared_layers"] is None:
        return "The search has not finished."
    ours = {key: f"network.{key}" for key in ("shared_layers", "estimation_layers")}
    settings = search.get("settings", ours)
    verdict = "Chosen: " + " ".join(f"{name}={search[key]}" for key, name in settings.items())
    if search["max_layers"] in map(search.get, settings):
        return f"{verdict} (at the limit, hydra.sweeper.max_layers)"
    return verdict


def search_figure(search: dict[str, Any]) -> Figure:
    figure = Figure((6.6, 2.8))
    panels = (
        ("shared_layers", "detection_loss", "estimation_layers", 1),
        ("estimation_layers", "estimation_loss", "shared_layers", search["shared_layers"]),
    )
    for axes, (depth, loss, held, value) in zip(figure.subplots(1, 2), panels, strict=True):
        points = [(trial[depth], trial[loss]) for trial in search["trials"] if trial[held] == value]
        axes.plot(*np.reshape(points, (-1, 2)).T, marker="o", color=COLOURS[0])
        if search[depth]:
            axes.axvline(search[depth], color=COLOURS[1], linestyle="--")
        axes.set(xlabel=depth.replace("_", " "), ylabel=f"validation {loss.replace('_', ' ')}")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def write_trials(folder: Path, search: dict[str, Any]) -> None:
    columns = ("shared_layers", "estimation_layers", "detection_loss", "estimation_loss")
    write_csv(folder / "summary.csv", columns, ([t[c] for c in columns] for t in search["trials"]))
