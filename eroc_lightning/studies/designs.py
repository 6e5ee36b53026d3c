"""The verdict on a design that was searched for or learned: its numbers and its words."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from eroc_lightning.analysis.comparison import compare
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.display.text import Results, Rows, interval, level, number

_MOST_VALUES = 2**14


class Learned(NamedTuple):
    """The task at the `start` of `learn_design`, and each mini-batch's loss."""

    start: Any
    losses: list[float]


def objective_of(families: Mapping[str, str], chosen: str | None = None) -> str:
    """The observer that judges a design: the `chosen` one, or the ideal one, or the first."""
    return chosen or min(families, key=lambda name: families[name] != "bound")


def against(first: Ratings, second: Ratings, confidence: float) -> dict[str, Any]:
    """The paired `difference` of two areas, with its `se`, `ci` and `p`."""
    (entry,) = compare({"a": first, "b": second}, confidence)["differences"]
    return {key: entry[key] for key in ("difference", "se", "ci", "p")}


def verdict(best: tuple[Any, Ratings], start: tuple[Any, Any], confidence: float) -> Results:
    """From two designs' values, each with its ratings of the same fresh cases, if it has any."""

    def area(ratings: Ratings) -> Results:
        entry = compare({"": ratings}, confidence)["observers"][""]
        return {key: entry[key] for key in ("aeroc", "se", "ci", "auc", "d_prime", "present")}

    found = {"confidence": confidence, "best": best[0], **area(best[1])}
    if start[1] is None:
        return found | {"start": {"settings": start[0]}, "gain": None}
    gain = against(best[1], start[1], confidence)
    return found | {"start": {"settings": start[0], **area(start[1])}, "gain": gain}


def values_of(task: Any) -> dict[str, Any]:
    """What its operator reports, as lists. Large tensors stay in design.pt."""
    tensors = task.acquisition.operator.design().items()
    real = {name: own.abs() if own.is_complex() else own for name, own in tensors}
    return {name: own.tolist() for name, own in real.items() if own.numel() <= _MOST_VALUES}


def written(settings: Mapping[str, Any]) -> str:
    return " ".join(f"{name}={value}" for name, value in settings.items())


def sentences(design: Results) -> list[str]:
    """The answer. Only a search has `ranges`."""
    searched, gain = "ranges" in design, design["gain"]
    lines = [f"The best design found is {written(design['best'])}."] if searched else []
    lines.append(
        f"On {design['present']} fresh images of each class, {design['observer']} has an AEROC of "
        f"{design['aeroc']:.3f} ({level(design)} {interval(design['ci'], '.3f')}) with the "
        f"{'best' if searched else 'learned'} design."
    )
    if gain:
        start = f", {written(design['start']['settings'])}," if searched else ""
        low, high = gain["ci"] or (0, 0)
        finding = "better" if low > 0 else "worse" if high < 0 else "not shown to be better"
        lines.append(
            f"The starting design{start} has {design['start']['aeroc']:.3f} on the same cases. The "
            f"gain is {gain['difference']:+.3f} ({interval(gain['ci'], '+.3f')}), so the new "
            f"design is {finding}."
        )
    if ties := design.get("ties"):
        spans = [
            f"{name} from {min(own):g} to {max(own):g}"
            for name, value in design["best"].items()
            for own in [[value, *(tie[name] for tie in ties)]]
        ]
        lines.append(f"{len(ties)} other designs cannot be told from it: {', '.join(spans)}.")
    elif any(point.get("tied") is False for point in design.get("points", ())):
        lines.append("Every other design that was measured is clearly worse.")
    if failed := {written(p["settings"]) for p in design.get("points", ()) if "failure" in p}:
        lines.append(f"Nothing is known of the designs that failed, which number {len(failed)}.")
    for name in design.get("edge", ()):
        lines.append(f"{name} is at the edge of its range, so a better design may lie beyond it.")
    return lines + design["notes"]


def search_rows(design: Results) -> Rows:
    rows = [["job", *design["best"], "images", "AEROC", "below best", "SE", "told from the best"]]
    for point in design["points"]:
        figures = [number(point.get(key)) for key in ("aeroc", "below_best", "se")]
        told = "FAILED" if "failure" in point else "no" if point["tied"] else "yes"
        values = [f"{value:g}" for value in (*point["settings"].values(), point["images"])]
        rows.append([point["job"], *values, *figures, told])
    return rows
