"""The whole analysis of a table of ratings: observers, modalities and non-inferiority."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from eroc_lightning.analysis.comparison import listed, summarise
from eroc_lightning.analysis.covariance import estimate
from eroc_lightning.analysis.non_inferiority import check_margin, non_inferiority
from eroc_lightning.analysis.random_readers import Panel, analyse
from eroc_lightning.analysis.reader_study import ReaderStudy
from eroc_lightning.analysis.student import critical_value


def score_study(
    study: ReaderStudy,
    confidence: float = 0.9,
    margin: float | None = None,
    reference: str | None = None,
) -> dict[str, Any]:
    """What `eroc score --json` prints. A `margin` adds tests of non-inferiority to `reference`."""
    critical_value(confidence)
    check_margin(margin, reference)
    areas = estimate(study.ratings)
    results = summarise(study.ratings, areas, confidence)
    for name, (reader, modality) in study.design.items():
        results["observers"][name] |= {"reader": reader, "modality": modality}
    if panels := study.panels():
        results |= analyse(areas, panels, confidence)
        tables, observers = list(study.ratings.values()), list(results["observers"].values())
        for name, panel in panels.items():
            entry, own = results["modalities"][name], list(panel.values())
            entry["auc"] = float(np.mean([observers[i]["auc"] for i in own]))
            worth = np.concatenate([tables[i].utility[tables[i].present] for i in own])
            if len(own) == 1:
                entry["ci"] = observers[own[0]]["ci"]
            elif entry["ci"] and worth.min() >= 0 and worth.max() <= 1:
                entry["ci"] = np.clip(entry["ci"], 0, 1).tolist()
        results["notes"] += _design_notes(panels, results)
    if margin is not None:
        results["non_inferiority"] = non_inferiority(results, margin, reference)
    return results


def _design_notes(panels: Mapping[str, Panel], results: Mapping[str, Any]) -> list[str]:
    notes, random = [], [panel for panel in panels.values() if len(panel) > 1]
    if fixed := [name for name, panel in panels.items() if len(panel) == 1]:
        notes.append(
            f"{listed(fixed)}: one reader is too few for a variance over readers, so these figures "
            "hold for that reader or model alone, over random cases."
        )
    if any(len(panel) < 4 for panel in random):
        notes.append("With under four readers, the variance over readers is rough.")
    if any(panel.keys() != random[0].keys() for panel in random):
        notes.append(
            "Not every reader read every modality. Each mean is over its own readers, and "
            "modalities are paired through the readers they share."
        )
    entries = results["modalities"] | {
        f"{entry['a']} - {entry['b']}": entry for entry in results["modality_differences"]
    }
    if unknown := [name for name, entry in entries.items() if entry["se"] is None]:
        notes.append(f"{listed(unknown)}: no variance, since a reader has too few cases or groups.")
    if steady := [name for name, entry in entries.items() if entry["se"] == 0]:
        notes.append(
            f"{listed(steady)}: nothing varies between readers or cases, so the standard error is "
            "zero; it does not mean that the figure is certain."
        )
    return notes
