"""The whole flow: check, draw the test images, train, observe, compare, report."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from eroc_lightning.analysis.comparison import compare, critical_value
from eroc_lightning.errors import InputError, SettingError, require_count
from eroc_lightning.io.cases import TestSet, draw_test_set, read_test_set
from eroc_lightning.io.runs import RESULTS, clear_stages, versions
from eroc_lightning.io.score_tables import write_ratings
from eroc_lightning.learning.ranks import is_first_process
from eroc_lightning.observers.base import Observer
from eroc_lightning.observers.lab import Lab
from eroc_lightning.observers.outcome import observe, save_samples
from eroc_lightning.report.html import write_run_report
from eroc_lightning.storage import write_json
from eroc_lightning.utilities import UnitUtility


class Study:
    """Observers compared on one test set. The constructor refuses what cannot work; `run` works.

    `observers` maps names to observer classes, or to any callable that makes one from a lab.
    The test set is the .npz `test_set`, or else `test_size` images of each class from the task.
    """

    def __init__(
        self,
        lab: Lab,
        observers: Mapping[str, Callable[[Lab], Observer]],
        test_size: int = 1000,
        test_set: str | Path | None = None,
        confidence: float = 0.9,
    ) -> None:
        require_count(1, test_size=test_size)
        critical_value(confidence)
        if not observers:
            raise InputError("observers is empty; name at least one")
        if not (lab.task.knows_truth or test_set or isinstance(lab.utility, UnitUtility)):
            raise InputError("utility needs the true θ; give task.theta, or use utility=one")
        self.lab, self.test_size, self.confidence = lab, test_size, confidence
        self.given = read_test_set(Path(test_set).expanduser(), lab.task) if test_set else None
        self._make_observers(observers, holdout=bool(test_set))
        kinds = (folds[0].network_kind for folds in self.observers.values())
        self.networks = list(dict.fromkeys(filter(None, kinds)))
        if self.networks and len(self.folds) > 1:
            self._make_observers(observers, holdout=True)

    def _make_observers(
        self, makers: Mapping[str, Callable[[Lab], Observer]], holdout: bool
    ) -> None:
        lab = self.lab
        self.folds = [
            lab if t is lab.task else replace(lab, task=t) for t in lab.task.folds(holdout)
        ]
        self.observers = {n: [_make(n, make, f) for f in self.folds] for n, make in makers.items()}

    def run(self, record: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Write the lab's folder and return its results.json, to which `record` is added."""
        lab, first = self.lab, is_first_process(self.lab.training.distributed)
        if (lab.path / RESULTS).exists():
            raise InputError(f"{lab.path} already holds results; use another folder")
        tests = [self._test_set(index) for index in range(len(self.folds))] if first else []
        for kind in self.networks:
            lab.network(kind)
        if not first:  # the other DDP processes are there only to train
            return {}

        outcomes = {name: observe(name, folds, tests) for name, folds in self.observers.items()}
        ratings = {name: outcome.ratings for name, outcome in outcomes.items()}
        results = compare(ratings, self.confidence)
        for name, outcome in outcomes.items():
            results["observers"][name] |= outcome.summary
        if not self.given:
            results["notes"] += lab.task.notes(sum(len(test.case) for test in tests))
        if len(self.folds) > 1:
            results["notes"].append(
                f"Observers that learn were cross-validated over {len(self.folds)} folds."
            )
        results |= {"training": lab.training_records(), "versions": versions(), **(record or {})}

        write_ratings(lab.path / "ratings.csv", ratings)
        save_samples(lab.path / "samples.npz", lab.task, tests[0], outcomes)
        write_json(lab.path / RESULTS, results)
        clear_stages(lab.path)
        write_run_report(lab.path)
        return results

    def _test_set(self, fold: int) -> TestSet:
        lab = self.folds[fold]
        path = self.lab.stages / f"test-{fold}.npy"
        return self.given or draw_test_set(lab.task, self.test_size, lab.seed, path)


def _make(name: str, make: Callable[[Lab], Observer], lab: Lab) -> Observer:
    try:
        return make(lab)
    except SettingError as error:
        raise InputError(f"observer.{name}.{error}") from None
    except InputError as error:
        raise InputError(f"observers: {name} {error}; remove it from observers=[...]") from None
