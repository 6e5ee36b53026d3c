"""Sets an observer's answers beside the truth. Truth and observer meet here and nowhere else."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.analysis.calibration import calibration, monte_carlo_error
from eroc_lightning.analysis.estimation import LEVEL, SLICE
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.errors import InputError, SettingError, require_count
from eroc_lightning.observers.base import Observation, Observer
from eroc_lightning.observers.ideal import Mcmc
from eroc_lightning.progress import notify
from eroc_lightning.storage import atomic, read_cached
from eroc_lightning.studies.folders import SAMPLES_FORMAT
from eroc_lightning.studies.lab import Lab
from eroc_lightning.studies.provenance import ratings_key
from eroc_lightning.studies.test_sets import TestSet, draw_test_set, read_test_set
from eroc_lightning.studies.verdict import beaten, bounds, share
from eroc_lightning.tasks.base import Task
from eroc_lightning.utilities import UnitUtility

Maker = Callable[[Lab], Observer]
_SAMPLES = 4
FIRST_BLOCK = 150
"""Cases of each class, which give the bound a 90% interval under 0.05 wide."""
_CLAIMS = {
    "probability": "Λ/(1+Λ) does not average ½",
    "utility": "U differs from the utility earned",
}
_REMEDIES = {
    "ceiling": "Raise task.cells.*.",
    "bound": "It is not the bound of these images; check that they match the task.",
    "learned": "It has not reached the bound; give it more training or more images.",
    "linear": "It is not the best linear observer here; it needs more training images.",
}


class Outcome(NamedTuple):
    """`summary` is what the observer adds to its entry in results.json."""

    observation: Observation
    ratings: Ratings
    summary: dict[str, Any]


def rate(
    lab: Lab, observer: Maker, test_size: int = 1000, test_set: str | Path | None = None
) -> Ratings:
    """One observer's ratings of a test set, as a `Study` would give them, but with no files.

    For example, `rate(Lab(task, utility), Npw, 500)`. The test images are held in memory, and any
    warnings go to standard error. The lab still keeps the networks and chains that it had to make.

    Args:
        lab: The task, the utility and the seed. Labs with one seed draw paired cases.
        observer: An observer's class, or any callable that makes an observer from a lab.
        test_size: How many images of each class to draw from the task.
        test_set: An .npz of images to rate instead.
    """
    name = getattr(observer, "__name__", "observer")
    panel = Panel(lab, {name: observer}, test_size, test_set)
    outcome = observe(name, panel.observers[name], panel.test_sets())
    for warning in (*lab.task.warnings(), *outcome.summary["warnings"]):
        notify(f"Warning for {name}: {warning}")
    return outcome.ratings


class Panel:
    """Observers that can all rate one test set, each with an instance for each fold of the task."""

    def __init__(
        self, lab: Lab, observers: Mapping[str, Maker], test_size: int, test_set: str | Path | None
    ) -> None:
        require_count(1, test_size=test_size)
        if not observers:
            raise InputError("observers is empty; name at least one")
        if not (lab.task.knows_truth or test_set or isinstance(lab.utility, UnitUtility)):
            raise InputError("utility needs the true θ; give task.theta, or use utility=one")
        self.lab, self.test_size, self.given = lab, test_size, None
        if test_set:
            self.given = read_test_set(Path(test_set).expanduser(), lab.task, lab.seed)
        self._make_observers(observers, holdout=bool(test_set or lab.checkpoint))
        if len(self.folds) > 1 and self.networks:
            self._make_observers(observers, holdout=True)
        self.families = {own[0].family: name for name, own in self.observers.items()}
        if self.given and "ceiling" in self.families:
            raise InputError(
                f"observers: {self.families['ceiling']} must be told the true background, which a "
                "test_set does not hold; remove it from observers=[...]"
            )

    @property
    def networks(self) -> list[str]:
        """The kinds of network that the observers use."""
        kinds = (own[0].network_kind for own in self.observers.values())
        return list(dict.fromkeys(filter(None, kinds)))

    def test_sets(self, folder: Path | None = None, backgrounds: bool = False) -> list[TestSet]:
        """One for each fold, in `folder` or in memory, with the true `backgrounds` if asked."""
        if self.given:
            return [self.given] * len(self.folds)
        others = ["raw"] if self.lab.task.transforms else []
        if backgrounds or "ceiling" in self.families:
            others.append("background")
        tests = [
            draw_test_set(
                lab.task, self.test_size, lab.seed, folder and folder / f"test-{fold}.npy", others
            )
            for fold, lab in enumerate(self.folds)
        ]
        return [replace(test, first=self._first_block(test)) for test in tests]

    def _first_block(self, test: TestSet) -> int:
        """Its size, if chains on all the cases would keep the user waiting for the bound.

        Which observers are listed does not matter, so that their ratings do not depend on it.
        """
        if self.test_size < 4 * FIRST_BLOCK or not has_chains(self.lab):
            return 0
        ideal = Mcmc(self.lab)
        return 0 if ideal.has_begun(test.view("raw", ideal.task)) else FIRST_BLOCK

    def _make_observers(self, makers: Mapping[str, Maker], holdout: bool) -> None:
        lab = self.lab
        self.folds = [
            lab if t is lab.task else replace(lab, task=t) for t in lab.task.folds(holdout)
        ]
        self.observers = {n: [_make(n, make, f) for f in self.folds] for n, make in makers.items()}


def has_chains(lab: Lab) -> bool:
    """Whether the task has an ideal observer, and that needs chains."""
    try:
        return Mcmc(lab).method != "exact"
    except InputError:
        return False


def _make(name: str, make: Maker, lab: Lab) -> Observer:
    try:
        return make(lab)
    except SettingError as error:
        raise InputError(f"observer.{name}.{error}") from None
    except InputError as error:
        raise InputError(f"observers: {name} {error}; remove it from observers=[...]") from None


def _samples(test: TestSet) -> list[int]:
    return np.flatnonzero(test.present)[:_SAMPLES].tolist()


def _rate(name: str, observer: Observer, test: TestSet) -> tuple[Observation, float]:
    """Its answers, and the seconds that they took. No block is rated twice."""
    for block in (block for block in test.blocks if id(observer) not in block.rated):
        start, images = time.perf_counter(), block.view(observer.reads, observer.task)
        answers = observer(images, _samples(block), label=name)
        block.rated[id(observer)] = answers, time.perf_counter() - start
    parts, times = zip(*(block.rated[id(observer)] for block in test.blocks), strict=True)
    if len(parts) == 1:
        return parts[0], times[0]
    order = np.concatenate([block.case for block in test.blocks]).argsort()
    return Observation.join(parts).take(order, np.arange(_SAMPLES)), sum(times)


def _stored_rating(path: Path) -> tuple[Observation, float]:
    fields, seconds = torch.load(path, weights_only=True)
    return Observation(**fields), seconds


def _rate_once(name: str, observer: Observer, test: TestSet) -> tuple[Observation, float]:
    """Rate the test images, unless an interrupted run of the same study already has."""
    lab = cast(Lab, observer.lab)
    path = lab.stages / f"rated-{ratings_key(lab, name, observer, test)}.pt"
    if stored := read_cached(path, _stored_rating):
        return stored
    observation, seconds = _rate(name, observer, test)
    with atomic(path) as partial:
        torch.save((vars(observation), seconds), partial)
    return observation, seconds


def observe(
    name: str,
    folds: Sequence[Observer],
    tests: Sequence[TestSet],
    confidence: float = 0.9,
    resumable: bool = False,
) -> Outcome:
    """Run one observer, which has an instance for each fold, and score its estimates.

    If `resumable`, its answers are kept in its lab's folder, and taken from there next time.
    """
    run = _rate_once if resumable else _rate
    for observer in folds:
        observer.credibility = confidence
    parts, times = zip(*(run(name, *pair) for pair in zip(folds, tests, strict=True)), strict=True)
    observer, observation = folds[0], Observation.join(parts)
    present = np.concatenate([test.present for test in tests])
    theta = np.concatenate([test.theta for test in tests])
    case = np.concatenate([test.case for test in tests])
    groups = [test.group for test in tests if test.group is not None]
    group = np.concatenate(groups) if groups else None
    independent = group is None or len(set(group)) == len(group)

    def scored(rating: Tensor, estimate: Tensor) -> Ratings:
        utility = observer.utility(estimate.double(), torch.from_numpy(theta).double())
        return Ratings.of(rating.numpy(), present, utility.numpy(), case, name)

    columns = _columns(observer, observation, theta)
    ratings = replace(
        scored(observation.rating, observation.estimate), columns=columns, group=group
    )

    details, summary = observation.details, observer.diagnose(observation)
    if "replicate_ratings" in details:
        pairs = (details[key].unbind(1) for key in ("replicate_ratings", "replicate_estimates"))
        summary["monte_carlo_error"] = monte_carlo_error(ratings, list(map(scored, *pairs)))
    assessed = observer.assess(observation, present, independent, confidence)
    warnings = summary.pop("warnings", []) + assessed.pop("warnings", [])
    variance, tolerance = observation.utility_variance, observer.lab.sampler.tolerance
    checks = calibration(ratings, None if variance is None else variance.numpy())
    if tolerance and summary.get("monte_carlo_error", 0) > 1.5 * tolerance:
        warnings.append(
            f"its Monte Carlo error, {summary['monte_carlo_error']:.2g}, missed sampler.tolerance. "
            "Raise sampler.budget and any sampler.max_seconds."
        )
    if failed := [_CLAIMS[check] for check, result in checks.items() if not result["passed"]]:
        warnings.append(
            f"it fails calibration: {' and '.join(failed)}, so it is not the ideal observer of "
            "these images."
        )
    checkpoints = cast(Lab, observer.lab).checkpoints
    # Shared work counts for each observer that needs it, so that times can be compared.
    trained = checkpoints.get(observer.network_kind or "", {}).get("seconds", 0)
    seconds = sum(times) + trained + float(details.get("reused_seconds", torch.zeros(())).sum())
    entry = {
        "family": observer.family,
        "reads": "images" if observer.reads == "images" and observer.task.process else "raw",
        "parameters": observer.resolved_settings(),
        "seconds": seconds,
        "calibration": checks,
        "diagnostics": summary | assessed,
        "warnings": warnings,
    }
    return Outcome(observation, ratings, entry)


def _columns(observer: Observer, observation: Observation, theta: np.ndarray) -> dict[str, Any]:
    """The further columns of ratings.csv, which hold all that judging the estimates takes."""
    signal, system, columns = observer.task.signal, observer.task.system, {}
    for i, name in enumerate(signal.names):
        columns[f"estimate_{name}"] = observation.estimate[:, i].double().numpy()
        columns[f"true_{name}"] = theta[:, i]
    for column in ("log_lambda", "expected_utility"):
        if (values := getattr(observation, column)) is not None:
            columns[column] = values.double().numpy()
    if "z" in signal.names:
        columns[SLICE] = np.full(len(theta), system.spacings[0])
    in_pixels = {"pixels": 1.0, "slices": system.spacings[0]}
    for i, name in enumerate(signal.names):
        if observation.credible is not None:
            low, high = observation.credible[:, i].double().numpy().T
            columns[LEVEL] = np.full(len(theta), observer.credibility)
            columns |= {f"credible_low_{name}": low, f"credible_high_{name}": high}
        if period := signal.periods.get(name):
            columns[f"period_{name}"] = np.full(len(theta), period)
        if system.pixel_size and (length := in_pixels.get(signal.units[name])):
            columns[f"mm_per_pixel_{name}"] = np.full(len(theta), length * system.pixel_size)
    return columns


def save_samples(path: Path, task: Task, test: TestSet, outcomes: Mapping[str, Outcome]) -> None:
    """A few present images with their truth, estimates and posteriors, for the report."""
    index = _samples(test)
    arrays: dict[str, Any] = {
        "format": SAMPLES_FORMAT,
        "names": np.array(task.signal.names, dtype=str),
        "axes": np.array(["amplitude", *task.signal.shape_names, *task.signal.axes]),
        "bounds": np.array([prior.bounds for prior in task.signal.priors.values()]),
        "images": task.geometry.to_system(torch.as_tensor(test.images[index]).float()).numpy(),
        "theta": test.theta[index],
    } | task.shown()
    if task.system.is_volume:  # the report cuts it through the signal, or where one is expected
        known, signal = torch.from_numpy(test.theta[index]), task.signal
        centres = [signal.unpack(known)[n].nan_to_num(signal.parameters[n].mean) for n in "xyz"]
        arrays |= {"centres": np.stack(centres, 1), "slice_spacing": task.system.spacings[0]}
    for number, (observation, _, summary) in enumerate(outcomes.values()):
        arrays[f"estimate_{number}"] = observation.estimate[index].numpy()
        if observation.posterior is not None and summary["family"] != "ceiling":
            arrays[f"posterior_{number}"] = observation.posterior[: len(index)].numpy()
    with atomic(path) as partial:
        np.savez_compressed(partial, **arrays)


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
    bound = next(iter(bounds(results)), None)
    if any(observer.family == "bound" for observer in observers.values()):
        for name in (n for n, o in observers.items() if o.family not in ("bound", "ceiling")):
            entries[name]["share_of_bound"] = share(results, name, bound) if bound else None
