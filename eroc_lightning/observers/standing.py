"""Sets each observer against those that it should not beat."""

from collections.abc import Mapping
from typing import Any

from eroc_lightning.analysis.verdict import beaten, share
from eroc_lightning.observers.base import Observer

_REMEDIES = {
    "ceiling": "Raise task.cells.*.",
    "bound": "It is not the bound of these images; check that they match the task.",
    "learned": "It has not reached the bound; give it more training or more images.",
    "linear": "It is not the best linear observer here; it needs more training images.",
}


def _should_beat(observer: Observer, rival: Observer) -> bool:
    if observer.family in ("ceiling", "bound"):
        return rival.family not in ("ceiling", observer.family)
    same_images = observer.task.process is rival.task.process
    return observer.best_of_family and rival.family == "linear" and same_images


def add_standing(results: dict[str, Any], observers: Mapping[str, Observer]) -> None:
    """Add `share_of_bound` to the entries, and a warning to any that is wrongly beaten."""
    bound = next((name for name, o in observers.items() if o.family == "bound"), None)
    for name, observer in observers.items():
        entry = results["observers"][name]
        rivals = [
            n for n, rival in observers.items() if n != name and _should_beat(observer, rival)
        ]
        if winners := beaten(results, name, rivals):
            entry["warnings"].append(
                f"it is significantly beaten by {', '.join(winners)}. {_REMEDIES[observer.family]}"
            )
        if bound and observer.family not in ("bound", "ceiling"):
            entry["share_of_bound"] = share(results, name, bound)
