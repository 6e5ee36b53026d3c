"""Chooses how long the chains must run for the bracket to close to `Bracket.gap`.

A path that stopped when the gap looked small would bias the upper limit. So the choice rests on a
pilot set of other images, which the limits then leave out. Each trial on it lengthens the work
behind whichever limit is loose: the blind chains for the lower, and the paths for the upper.
"""

import math
import time
from dataclasses import asdict, replace
from typing import Any, NamedTuple, cast

import torch

from eroc_lightning.chunks import even_sizes
from eroc_lightning.mcmc.sampler import Sampler
from eroc_lightning.observers.ideal import Mcmc
from eroc_lightning.progress import duration, notify
from eroc_lightning.seeds import stream
from eroc_lightning.storage import content_key, read_cached, read_json, write_json
from eroc_lightning.studies.bracket import Bracket, Limits, looseness
from eroc_lightning.studies.lab import Lab
from eroc_lightning.studies.test_sets import draw_test_set
from eroc_lightning.tasks.simulated import SimulatedTask

_FORMAT = 1
_SIZE_SHARE, _FEWEST, _MOST = 0.25, 16, 100  # the pilot's cases of each class
_MOST_TRIALS, _MOST_GROWTH = 3, 4
_RARITY = 10  # a pilot of n cases seldom holds the hardest image, so its gap counts 1 + 10/√n times
_FIRST_TRIAL_SHARE = 0.05  # of the time, for each limit
_FEWEST_STEPS = 64  # of a path, however little time is left; they cost less than a first round
_WHY_MISSED = {
    "time": "Time ran short, so raise sampler.max_seconds.",
    "trials": "The pilot's trials ended first, so start from a larger bracket.budget and "
    "sampler.sweeps.",
    None: "These images are harder than the pilot's, so ask for a smaller gap.",
}


class Plan(NamedTuple):
    """The settings to run with, and the entry `pilot` of the bracket in results.json."""

    sampler: Sampler
    bracket: Bracket
    record: dict[str, Any]


class _Work(NamedTuple):
    """Something of the `blind` chains, and the same of the `paths`."""

    blind: float
    paths: float

    def times(self, other: "_Work") -> "_Work":
        return _Work(self.blind * other.blind, self.paths * other.paths)


def plan(lab: Lab, bracket: Bracket, size: int, rated: list[int]) -> Plan:
    """For a bracket of `size` cases of each class, where runs of blind chains rate `rated` of each.

    It is kept in the lab's folder, since a plan that heeds the clock would differ on resuming.
    """
    key = content_key(lab.networks.provenance, asdict(lab.sampler), asdict(bracket), size, rated)
    path = lab.stages / f"plan-{_FORMAT}-{key}.json"
    if not (found := read_cached(path, read_json)):
        write_json(path, found := _Pilot(lab, bracket, size, rated).chosen())
    sampler = Sampler(**found.pop("sampler"))
    notify(
        f"For a gap of {bracket.gap:g}, the blind chains get {found['blind_length']:.3g} times "
        f"their length, and bracket.budget={found['budget']:.2g}. That will take about "
        f"{duration(found['forecast'])}."
    )
    return Plan(sampler, replace(bracket, budget=found["budget"], blind=True), found)


def missed(bracket: Bracket, entry: dict[str, Any]) -> list[str]:
    """A note, if the `entry` of results.json is wider than was asked."""
    if (gap := entry["gap"]["value"]) <= (bracket.gap or math.inf):
        return []
    why = _WHY_MISSED[entry.get("pilot", {}).get("limited_by")]
    return [
        f"The bracket's gap is {gap:.2g}, over bracket.gap={bracket.gap:g}. Both limits hold. {why}"
    ]


class _Pilot:
    def __init__(self, lab: Lab, bracket: Bracket, size: int, rated: list[int]) -> None:
        self.started, self.gap, self.budget = time.monotonic(), bracket.gap or 0, bracket.budget
        self.sampler, self.limit = lab.sampler, lab.sampler.max_seconds or math.inf
        self.size = min(max(round(_SIZE_SHARE * size), _FEWEST), _MOST, size)
        seed = int(stream(lab.seed, "pilot").integers(2**31))
        self.lab = replace(lab, seed=seed, folder=lab.stages / "pilot", checkpoint=None)
        self.task = cast(SimulatedTask, lab.task)
        self.test = draw_test_set(lab.task, self.size, seed, None, ["raw"])
        self.runs, turns = len(rated), (sum(map(self._turns, rated)), self._turns(size))
        self.in_full = _Work(*(each / self._turns(self.size) for each in turns))
        """How many times as long as on the pilot set the work takes on the test set."""
        self.length, self.answers, self.blind_seconds = 1.0, dict[str, Any](), 0.0
        self.steps = 1  # of the last trial's paths

    def chosen(self) -> dict[str, Any]:
        for trials in range(1, _MOST_TRIALS + 1):
            (upper, lower), seconds = self._trial()
            needed = _Work(self._needed(lower), self._needed(upper))
            growth = _Work(*(min(each, _MOST_GROWTH) for each in needed))
            again = seconds.times(growth)
            time_for_more = sum(again) + 2 * sum(again.times(self.in_full)) < self._left()
            if max(growth) <= 2 or trials == _MOST_TRIALS or not time_for_more:
                break
            self._lengthen(growth)
        whole = seconds.times(self.in_full)
        shortest = _Work(1 / self.length, min(_FEWEST_STEPS / self.steps, growth.paths))
        granted = _Work(*map(max, _within(self._left(), growth, whole), shortest))
        self._lengthen(granted)
        forecast, limited_by = whole.times(granted), None
        if any(got < 0.99 * wanted for got, wanted in zip(granted, needed, strict=True)):
            limited_by = "trials" if time_for_more else "time"
        # The blind chains can stop by the clock, once their first round is over. The paths may not.
        deadline = max(self._left() - forecast.paths, self._left() / 3)
        return {
            "sampler": asdict(self._sampler(deadline / self.runs)),
            "limited_by": limited_by,
            "size": self.size,
            "trials": trials,
            "blind_length": self.length,
            "budget": self.budget,
            "seconds": time.monotonic() - self.started,
            "forecast": sum(forecast),
        }

    def _trial(self) -> tuple[tuple[float, float], _Work]:
        """How loose the upper and the lower limit are, and the seconds that each took."""
        lab, first = self.lab, self.blind_seconds == 0
        lab.sampler = self._sampler(self._left() * (_FIRST_TRIAL_SHARE if first else 0.5))
        ideal = Mcmc(lab)
        if not self.answers:
            ideal.fit()
            start = time.perf_counter()
            self.answers = {"mcmc": ideal(self.test.view("raw", lab.task), label="pilot")}
            reused = float(self.answers["mcmc"].details["reused_seconds"].sum())
            self.blind_seconds = time.perf_counter() - start + reused
        lab.sampler.prepare(self.task, lab.device, fine=True)
        settings = Bracket(self.size, self.budget)
        limits = Limits(lab, settings, self.test, {"mcmc": ideal}, self.answers)
        limits.most_seconds = min(limits.most_seconds, _FIRST_TRIAL_SHARE * self.limit / self.size)
        found, _ = limits.results(0.9)
        self.budget = found["history"][-1]["seconds"] * 1.001  # lest rounding lose a step
        self.steps = 2 ** (len(found["history"]) - 1)
        notify(
            f"On {self.size} + {self.size} other images, the gap is {found['gap']['value']:.4f}."
        )
        return looseness(found["history"]), _Work(self.blind_seconds, found["seconds"])

    def _needed(self, looseness: float) -> float:
        """The growth, a power of two. Each limit may take half of the gap, and its distance from
        the ideal area falls about as its work grows."""
        feared = looseness * (1 + _RARITY / math.sqrt(self.size))
        return 2 ** math.ceil(math.log2(max(feared / (self.gap / 2), 1)))

    def _lengthen(self, growth: _Work) -> None:
        self.length, self.budget = self.length * growth.blind, (self.budget or 0) * growth.paths
        if growth.blind != 1:
            self.answers = {}

    def _sampler(self, seconds: float) -> Sampler:
        own, length = self.sampler, self.length
        longer: dict[str, Any] = {}
        if math.isfinite(seconds):  # in coarse steps, so that a second run finds cached chains
            longer["max_seconds"] = 1.1 ** math.floor(math.log(seconds, 1.1))
        if length != 1:
            # The budget grows faster, since later rounds spend it on the hardest images alone.
            longer["budget"] = length**1.5 * own.budget_for(self.task)
            longer["burn_in"] = math.ceil(length * own.burn_in)
            longer["sweeps"] = max(4, math.ceil(length * own.sweeps))
        return replace(own, **longer)

    def _left(self) -> float:
        """A little is always left, since both limits must be given."""
        return max(self.limit - (time.monotonic() - self.started), 1e-3)

    def _turns(self, size: int) -> float:
        """How many images each core has to take in turn, for `size` of each class."""
        lab = self.lab
        chunks = even_sizes(2 * size, lab.sampler.chunk(self.task, lab.device))
        cores = torch.get_num_threads() if lab.sampler.workers(self.task, lab.device) else 1
        return chunks[0] * math.ceil(len(chunks) / cores)


def _within(seconds: float, growth: _Work, whole: _Work) -> _Work:
    """As much of the `growth` as fits, where the work as it stands takes the `whole` seconds."""
    if sum(whole) >= seconds:
        return _Work(*[seconds / sum(whole)] * 2)
    more = sum(whole.times(growth)) - sum(whole)
    share = min(1, (seconds - sum(whole)) / more) if more else 0
    return _Work(*(1 + share * (each - 1) for each in growth))
