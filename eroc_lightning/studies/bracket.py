"""The bracket: two limits on the ideal observer's area that need no chain to have converged.

Chains that are told the truth give each test image an unbiased posterior (mcmc/truth.py). Scored
by it, the best possible answers give an upper limit, and any observer's answers a lower one
(analysis/bracket.py). Observers have finished before this begins, so none learns from it.
"""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.analysis.areas import bounded_interval
from eroc_lightning.analysis.bracket import Scored, best_possible, scored
from eroc_lightning.analysis.calibration import calibration
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.analysis.student import critical_value
from eroc_lightning.chunks import even_sizes, in_chunks
from eroc_lightning.errors import (
    InputError,
    SettingError,
    require_choice,
    require_count,
    require_positive,
)
from eroc_lightning.legacy.identity import cache_file
from eroc_lightning.mcmc.cache import cached, key_parts
from eroc_lightning.mcmc.chains import Random
from eroc_lightning.mcmc.sampler import method_for
from eroc_lightning.mcmc.signal import typical_cells
from eroc_lightning.mcmc.truth import Effort, Guide, Paths, Recorder, Truth, paths_through
from eroc_lightning.observers.base import Observation, Observer
from eroc_lightning.observers.ideal import Mcmc
from eroc_lightning.progress import progress
from eroc_lightning.seeds import stream
from eroc_lightning.storage import content_key
from eroc_lightning.studies.lab import Lab
from eroc_lightning.studies.test_sets import Derived, TestSet, draw_test_set
from eroc_lightning.studies.verdict import NARROW, is_sound
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.simulated import SimulatedTask
from eroc_lightning.utilities.base import climb

PATHS_FORMAT = 1
_BLIND = "mcmc"
_STEPS = 512
_MOST_BUDGET = 100_000  # over a day for each of hundreds of cases
_HARD = 0.45, 0.75, 1.3  # rounds after the first, for the mean image
_WIDE_VARIANCES = 0.125, 0.25, 0.5  # of the utility, given the image and a signal
_STARTS = 128
_ROUNDING = 2e-4  # of an exact area, by the search for the best estimate
_SURELY = 3.0  # standard errors


@dataclass(frozen=True)
class Bracket:
    """How a study brackets the ideal observer's area.

    Args:
        size: How many test cases of each class get a chain that starts at the truth; 0 for no
            bracket. By default 15% of them and at least 300, or fewer on a clustered background.
        budget: Nominal seconds for each such chain, as in `Sampler.budget`. By default it
            follows what the blind chains needed.
        blind: If no observer of the study is a bound, whether `mcmc` rates these cases anyway.
        gap: How near each other the limits should come. Trials on other images then choose the
            length of all the chains, within any `Sampler.max_seconds`.
    """

    size: int | None = None
    budget: float | None = None
    blind: bool = False
    gap: float | None = None

    def __post_init__(self) -> None:
        if self.size != 0 and self.size is not None:
            require_count(2, size=self.size)
        if self.budget is not None:
            require_positive(budget=self.budget)
            if self.budget > _MOST_BUDGET:
                limit = f"set it to {_MOST_BUDGET} or less"
                raise SettingError("budget", f"is {self.budget:g} seconds for each case; {limit}")
        require_choice((True, False), blind=self.blind)
        if self.gap is not None:
            require_positive(gap=self.gap)
            if self.size == 0:
                raise SettingError("gap", "needs a bracket, but bracket.size is 0; drop either")

    def size_for(self, task: Task, cases: int) -> int:
        """Out of so many `cases` of each class."""
        return min(self.size or _default_size(task, cases), cases)


def _default_size(task: Task, cases: int) -> int:
    """Scored by its posterior, an image is worth some 4 counted ones, and 25 on clusters."""
    fewest, share = (100, 0.04) if task.offer("clusters") else (300, 0.15)
    return max(fewest, round(share * cases))


class Worth(NamedTuple):
    """Each image's chance `q` (N) of H0, and the utility E[1(H1)·u(θ̂, θ)] (N) that it promises to
    the `best` estimate and to each observer's `own`."""

    q: np.ndarray
    best: np.ndarray
    own: dict[str, np.ndarray]


def add_bracket(
    results: dict[str, Any],
    lab: Lab,
    settings: Bracket,
    test: TestSet | None,
    observers: Mapping[str, Observer],
    observations: Mapping[str, Observation],
) -> None:
    """Add `bracket` and each observer's `shortfall` to the results, where the task allows.

    `test` is None if the test cases were not simulated here.
    """
    task, blind = lab.task, {n: o for n, o in observers.items() if o.family != "ceiling"}
    try:
        exact = method_for(task, "auto") == "exact"
    except InputError as error:  # the background has no density
        if settings.size:
            results["notes"].append(f"No bracket was computed: it {error}.")
        return
    if settings.size == 0 or not blind:
        return
    try:
        if test is None:
            raise InputError("it needs the true backgrounds, which a test_set does not hold")
        if test.present.sum() < 2:
            raise InputError("it needs two cases of each class")
        if exact and task.grid_warnings(task.grid):
            raise InputError("the grid over θ is too coarse; raise task.cells.*")
        limits = Limits(lab, settings, test, blind, observations)
        results["bracket"], shortfalls = limits.results(results["confidence"])
    except InputError as error:  # the observers' results stand without it
        results["notes"].append(f"No bracket was computed: {error}.")
        return
    for name in blind:
        results["observers"][name]["shortfall"] = shortfalls[name]
    # An exact bound among the observers has had the same checks.
    if not (is_sound(results["bracket"]) or (exact and limits.bounds)):
        results["warnings"].append(
            "The bracket fails calibration, as a sound one does about once in 200 runs. If it "
            "fails with another seed too, the likelihood does not match how the images are drawn, "
            "and the shortfalls are wrong."
        )


class Limits:
    """The bracket of one test set, from the `blind` observers' `observations` of it, by name."""

    most_seconds = 1.0
    """The nominal seconds of a chain that has no `budget`."""

    def __init__(
        self,
        lab: Lab,
        settings: Bracket,
        test: TestSet,
        blind: Mapping[str, Observer],
        observations: Mapping[str, Observation],
    ) -> None:
        self.lab, self.settings, self.started = lab, settings, time.perf_counter()
        self.task = cast(SimulatedTask, lab.task)
        self.exact = method_for(lab.task, "auto") == "exact"
        self.size = settings.size_for(lab.task, int(test.present.sum()))
        # Those that should be best come first.
        self.order = sorted(
            blind, key=lambda n: (blind[n].family != "bound", not blind[n].best_of_family)
        )
        if not self.exact:
            self.recorder = Recorder(self.task)
            self.told = self.task.variant(background=self.recorder)
            probes = (t.backgrounds(3, stream(0, "probe"), "test") for t in (self.task, self.told))
            if not torch.equal(*probes):  # its own draws keep no latents, so cases are drawn anew
                test = draw_test_set(self.told, self.size, lab.seed, None, ["raw"])
                observations = {}
        classes = [np.flatnonzero(test.present == c)[: self.size] for c in (False, True)]
        self.test, self.cases = test, np.concatenate(classes)
        self.present = test.present[self.cases]
        early = np.isin(test.case[self.cases], test.blocks[0].case)
        self.blocks = [np.flatnonzero(rows) for rows in (early, ~early) if rows.any()]
        """Which of the `cases` belong to each of the test set's blocks."""
        self.answers = {
            name: _part(observations[name], self.cases) if observations else self._rated(name, own)
            for name, own in blind.items()
        }
        self.bounds = [name for name, observer in blind.items() if observer.family == "bound"]
        if settings.blind and not (self.bounds or self.exact or _BLIND in blind):
            with suppress(InputError):  # the sampler's settings do not suit the task
                self.answers[_BLIND] = self._rated(_BLIND, Mcmc(lab))
                self.order, self.bounds = [_BLIND, *self.order], [_BLIND]
        self.strong = bool(self.bounds) or any(o.family == "learned" for o in blind.values())

    @torch.no_grad()
    def results(self, confidence: float) -> tuple[dict[str, Any], dict[str, Any]]:
        """The entry `bracket` of results.json, and each observer's `shortfall`."""
        more: dict[str, Any] = {}
        if self.exact:
            worth, claims = self._exactly()
            upper, lowers = self._areas(worth)
            name = _first_unbeaten(lowers)
            name, lower = name if upper.less(lowers[name]).value < _ROUNDING else _BLIND, upper
        else:
            paths = self.paths(self._effort())
            lengths = [2**n for n in range(paths.present.shape[1].bit_length())]
            areas = [self._areas(self.along(paths, length)) for length in lengths]
            upper, lowers = areas[-1]
            name = _first_unbeaten(lowers)
            lower, claims = lowers[name], self._claims(paths, self.answers[name].estimate)
            history = [
                {"seconds": n * float(paths.cost), "lower": own[name].value, "upper": limit.value}
                for n, (limit, own) in zip(lengths, areas, strict=True)
            ]
            more = {"history": history, "advice": self._advice(name, history)}
        gap = _shortfall(upper, lower)
        entry = {
            "lower": self._limit(lower, confidence),
            "upper": self._limit(upper, confidence),
            "gap": {"value": gap["at_most"], "se": gap["se"]},
            "observer": name,
            "size": self.size,
            "exact": self.exact,
            "calibration": self._calibration(claims),
            "seconds": time.perf_counter() - self.started,
        }
        return entry | more, {n: _shortfall(upper, area) for n, area in lowers.items()}

    def _rated(self, name: str, observer: Observer) -> Observation:
        stack = self.test.view(observer.reads, observer.task)
        return observer(Derived.part(stack, self.cases), label=name)

    def _data(self, cases: np.ndarray) -> Tensor:
        return torch.as_tensor(self.test.view("raw", self.task)[cases])

    def _effort(self) -> Effort:
        """By default, few steps beside a weak lower limit, and more where the blind chains needed
        more or the utility varies widely. The images alone decide, since a rule that watched the
        paths would bias them."""
        if self.settings.budget:
            return Effort(math.inf, self.settings.budget)
        steps = _STEPS * (1 if self.task.offer("lumps") else 2) / (1 if self.strong else 4)
        first = _part(self.answers[self.order[0]], self.blocks[0])  # or its paths would not serve
        if "retries" in first.details:
            rounds = first.details["retries"].mean().item()
            steps *= 2 ** sum(rounds > limit for limit in _HARD)
        if first.log_lambda is not None and first.utility_variance is not None:
            chance = first.log_lambda.sigmoid()
            variance = (chance * first.utility_variance).sum() / chance.sum()
            steps *= 2 ** sum(variance.item() > limit for limit in _WIDE_VARIANCES)
        return Effort(steps, self.most_seconds)

    def paths(self, effort: Effort) -> Paths:
        """Through the truth of every case. Each block is cut into chunks of about equal size."""
        lab, found = self.lab, list[tuple[Paths, float]]()
        sampler = replace(lab.sampler, kind="auto", chains=2)
        most, order = sampler.chunk(self.task, lab.device), np.concatenate(self.blocks)
        sizes = [size for block in self.blocks for size in even_sizes(len(block), most)]
        run = partial(_chunk_of_paths, self.task, lab.seed, lab.device, lab.chains)
        early = len(even_sizes(len(self.blocks[0]), most))
        efforts = [self._at_first(effort)] * early + [effort] * (len(sizes) - early)
        truths = _regrouped(chain.from_iterable(map(self._truths, self.blocks)), sizes)
        chunks = zip(efforts, truths, self._guides(order, sizes), strict=True)
        work = (partial(run, *chunk) for chunk in chunks)
        sampler.prepare(self.task, lab.device, fine=True)
        in_chunks("bracket", sizes, work, found.append, sampler.workers(self.task, lab.device))
        parts, saved = zip(*found, strict=True)
        self.started -= sum(saved)  # work that is reused still counts
        *each, cost = Paths.join(parts)
        return Paths._make([*(part[order.argsort()] for part in each), cost])

    def _at_first(self, effort: Effort) -> Effort:
        """On an easy task, the first answer's paths are half as long, if others will follow."""
        followed = 0 < self.test.first < (self.settings.size or math.inf)
        return effort._replace(steps=_STEPS / 2) if followed and effort.steps == _STEPS else effort

    def _truths(self, block: np.ndarray) -> Iterator[Truth]:
        """A block's cases in order, a few at a time. Their latents come from drawing them again."""
        task, test = self.told.unprocessed(), self.test
        for present, wanted in zip((False, True), np.split(block, 2), strict=True):
            numbers = wanted % self.size  # within their class
            for drawn in task.cases("test", present, test.drawn, self.lab.seed):
                count, origin = len(drawn.images), drawn.origin
                if (here := (numbers >= 0) & (numbers < count)).any():
                    made: Any = origin.background, drawn.present, drawn.theta, origin.rival
                    parts = (part[numbers[here]] for part in (self.recorder.latents, *made))
                    yield Truth(self._data(self.cases[wanted[here]]), *parts)
                if (numbers := numbers - count)[-1] < 0:
                    break

    def _guides(self, order: np.ndarray, sizes: list[int]) -> list[Guide | None]:
        """For each chunk of the cases in this `order`, what the blind chains found."""
        blind: Any = self.answers[self.order[0]]
        cells = blind.details.get("typical_cells")
        if cells is None or cells.max() >= self.task.grid.size:  # none ran, or on a finer grid
            return [None] * len(sizes)
        return list(map(Guide, *(part[order].split(sizes) for part in (blind.log_lambda, cells))))

    def along(self, paths: Paths, length: int) -> Worth:
        """By the first `length` places of each path."""
        weight, theta = paths.log_weight[:, :length].softmax(1), paths.theta[:, :length]
        mass, utility = (weight * paths.present[:, :length]).float(), self.lab.utility

        def worth_of(estimate: Tensor) -> Tensor:
            return (utility(estimate.float()[:, None], theta) * mass).sum(1)

        # The search starts from the best of the observers' estimates and of some places.
        places = typical_cells(mass, min(length, _STARTS))
        rows, estimates = torch.arange(len(mass)), [a.estimate for a in self.answers.values()]
        starts = torch.cat([*(e.float()[None] for e in estimates), theta[rows, places.T]])
        worths = torch.stack([worth_of(start) for start in starts])
        value, first = worths.max(0)
        best = climb(worth_of, starts[first, rows], value, self.task.grid.steps, 3)[1]
        q = (weight * ~paths.present[:, :length]).sum(1)
        own = dict(zip(self.answers, worths.double().numpy(), strict=False))
        return Worth(q.numpy(), best.double().numpy(), own)

    def _exactly(self) -> tuple[Worth, Observation]:
        """By the exact posterior, with the ideal observer's own answers."""
        lab, grid, parts, ideal = self.lab, self.task.grid, [], []
        observer = Mcmc(replace(lab, sampler=replace(lab.sampler, kind="auto")))
        observer.lab = lab  # to share the work of the study's own
        observer.fit()
        size = max(1, min(observer.chunk, 2**22 // math.prod(observer.input_shape)))
        for rows in progress("bracket", torch.arange(len(self.cases)).split(size)):
            found: Any = observer.rate(self._data(self.cases[rows.numpy()]))
            posterior, chance = found.posterior.flatten(1), found.log_lambda.sigmoid()
            estimates = (answer.estimate[rows].float() for answer in self.answers.values())
            theirs = (lab.utility.expected(estimate, posterior, grid) for estimate in estimates)
            worths = (chance * expected for expected in (found.expected_utility, *theirs))
            parts.append(torch.stack([(-found.log_lambda).sigmoid(), *worths]))
            ideal.append(replace(found, posterior=None))
        q, *m = torch.cat(parts, 1).numpy()
        own = dict(zip(self.answers, m[1:], strict=True))
        return Worth(q, np.max(m, 0), own), Observation.join(ideal)

    def _areas(self, worth: Worth) -> tuple[Scored, dict[str, Scored]]:
        """The upper limit, and the lower limit that each observer gives."""
        ratings = {name: self.answers[name].rating.double().numpy() for name in self.order}
        lower = {n: scored(t, worth.own[n], worth.q, self.present) for n, t in ratings.items()}
        return best_possible(worth.best, worth.q, self.present), lower

    def _advice(self, name: str, history: list[dict[str, float]]) -> list[str]:
        """What would narrow a wide bracket."""
        left, rest = looseness(history)
        if left + rest <= NARROW:
            return []
        advice = []
        if left > NARROW / 2 or left > rest:
            budget = history[-1]["seconds"] * max(2, 3 * left / NARROW)
            advice.append(f"bracket.budget={budget:.2g} should bring the upper limit down")
        if rest > NARROW / 2 or name not in self.bounds:
            remedy = self._better_chains() if name in self.bounds else "bracket.blind=true"
            advice.append(f"{remedy} should bring the lower limit up")
        return advice

    def _better_chains(self) -> str:
        sampler = self.lab.sampler
        if sampler.kind == "plain":
            return "sampler.kind=auto"
        if sampler.retries == 0:  # only later rounds spend the budget
            return f"sampler.burn_in={4 * sampler.burn_in} sampler.sweeps={4 * sampler.sweeps}"
        more_time = " with a larger sampler.max_seconds" if sampler.max_seconds else ""
        return f"sampler.budget={4 * sampler.budget_for(self.task):.2g}{more_time}"

    def _limit(self, area: Scored, confidence: float) -> dict[str, Any]:
        z, value = critical_value(confidence, area.df), area.value
        ci = [value - z * area.se, value + z * area.se]
        # Near 1 the error rests on a few ambiguous images, of which a sample may hold none.
        if max(1 - 3 / self.size, 0.5) < value and area.share.max() <= 1 + 3 / self.size:
            ci = bounded_interval(value, area.se**2, z, self.size, plain_roc=True)
        return {"aeroc": value, "se": area.se, "ci": ci}

    def _claims(self, paths: Paths, estimate: Tensor) -> Observation:
        """The paths' Λ, and what they expect of a blind `estimate` (N, D)."""
        worth = self.lab.utility(estimate.float()[:, None], paths.theta).double()
        present, absent = (paths.log_weight.where(paths.present == c, -1e30) for c in (True, False))
        expected = (present.softmax(1) * worth).sum(1)
        variance = (present.softmax(1) * (worth - expected[:, None]).square()).sum(1)
        log_lambda = present.logsumexp(1) - absent.logsumexp(1)
        return Observation(log_lambda, estimate, log_lambda, expected, utility_variance=variance)

    def _calibration(self, claims: Any) -> dict[str, Any]:
        """A true posterior foretells the class, and the utility that an estimate earns."""
        theta = torch.from_numpy(self.test.theta[self.cases])
        earned = self.lab.utility(claims.estimate.double(), theta).numpy()
        ratings = Ratings.of(claims.rating.numpy(), self.present, earned)
        for column in ("log_lambda", "expected_utility"):
            ratings.columns[column] = getattr(claims, column).numpy()
        return calibration(ratings, claims.utility_variance.numpy())


def looseness(history: list[dict[str, float]]) -> tuple[float, float]:
    """How much of the gap is due to the upper limit, and how much to the lower.

    The first falls about as fast as the paths grow, so their last doublings show what is left.
    """
    gaps = [max(point["upper"] - point["lower"], 0) for point in history]
    upper = min(gaps[-1], max(gaps[-3] - gaps[-1], 0) / 2) if len(gaps) > 5 else gaps[-1]
    return upper, gaps[-1] - upper


def _regrouped(blocks: Iterator[Truth], sizes: list[int]) -> Iterator[Truth]:
    """The same cases in chunks of these sizes, with few of them in memory at once."""
    waiting: list[Truth] = []
    for size in sizes:
        while sum(len(block.data) for block in waiting) < size:
            waiting.append(next(blocks))
        whole = Truth.join(waiting)
        waiting = [Truth(*(part[size:] for part in whole))]
        yield Truth(*(part[:size] for part in whole))


def _chunk_of_paths(
    task: SimulatedTask,
    seed: int,
    device: torch.device,
    folder: Path,
    effort: Effort,
    truth: Truth,
    guide: Guide | None,
) -> tuple[Paths, float]:
    """With the seconds saved if they were in the `folder`. They serve every utility."""
    hints = [content_key(truth.data.numpy()), *(part.numpy() for part in guide or ())]

    def name(describe: Callable[[Any], Any]) -> str:
        key = content_key(*key_parts(task, seed, describe), effort, *hints)
        return f"paths-{PATHS_FORMAT}-{key}.npz"

    random, each = Random.for_chunk(seed, "paths", truth.data, device), (len(truth.data), "places")
    parts, saved = cached(
        cache_file(folder, name),
        [each, (*each, len(task.grid.names)), each, ()],
        partial(paths_through, task, truth, effort, random, guide),
    )
    return Paths._make(parts), saved


def _part(whole: Observation, cases: np.ndarray) -> Observation:
    """The answers for some cases, with the details that set the paths' length and guide them."""
    kept = {"retries", "typical_cells"} & set(whole.details)
    fields = vars(replace(whole, posterior=None)).items()
    tensors = {name: value[cases] for name, value in fields if isinstance(value, Tensor)}
    return Observation(**tensors, details={name: whole.details[name][cases] for name in kept})


def _shortfall(upper: Scored, area: Scored) -> dict[str, float]:
    gap = upper.less(area)
    return {"at_most": max(gap.value, 0.0), "se": gap.se}


def _first_unbeaten(areas: Mapping[str, Scored]) -> str:
    """The first that no other surely beats. The highest of several would be too high on average."""

    def beaten(area: Scored) -> bool:
        leads = (other.less(area) for other in areas.values())
        return any(lead.value > _SURELY * lead.se + 1e-12 for lead in leads)

    return next(name for name, area in areas.items() if not beaten(area))
