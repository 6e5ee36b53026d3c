"""Sets each observer against those that it should not beat."""

from collections.abc import Mapping
from typing import Any

from eroc_lightning.analysis.verdict import beaten, is_bound, share
from eroc_lightning.observers.base import Observer

_REMEDIES = {
    "ceiling": "Raise task.cells.*.",
    "bound": "It is not the bound of these images; check that they match the task.",
    "learned": "It has not reached the bound; give it more training or more images.",
    "linear": "It is not the best linear observer here; it needs more training images.",
}


def _should_beat(observer: Observer, rival: Observer) -> bool:
    if observer.family in ("ceiling", "bound"):
        return rival.family != "ceiling"
    same_images = observer.task.process is rival.task.process
    return observer.best_of_family and rival.family == "linear" and same_images


def add_standing(results: dict[str, Any], observers: Mapping[str, Observer]) -> None:
    """Add `share_of_bound` to the entries, and a warning to any that is wrongly beaten."""
    entries = results["observers"]
    for name, observer in observers.items():
        rivals = [
            n for n, rival in observers.items() if n != name and _should_beat(observer, rival)
        ]
        if winners := beaten(results, name, rivals):
            entries[name]["warnings"].append(
                f"it is significantly beaten by {', '.join(winners)}. {_REMEDIES[observer.family]}"
            )
    bound = next((name for name, entry in entries.items() if is_bound(entry)), None)
    if any(observer.family == "bound" for observer in observers.values()):
        for name in (n for n, o in observers.items() if o.family not in ("bound", "ceiling")):
            entries[name]["share_of_bound"] = share(results, name, bound) if bound else None
