"""The sampler's settings, the chains that suit a task, and a run of them on a chunk of images."""

import math
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from eroc_lightning.chunks import Workers, at_once, one_thread
from eroc_lightning.devices import without_tf32
from eroc_lightning.errors import (
    InputError,
    SettingError,
    require_choice,
    require_count,
    require_memory,
    require_positive,
    settings_under,
)
from eroc_lightning.identity import is_ours
from eroc_lightning.legacy.identity import cache_file
from eroc_lightning.mcmc.cache import Shape, cached, key_parts
from eroc_lightning.mcmc.chains import Checks, Kind, Random, Sampled, lump_capacity
from eroc_lightning.mcmc.clusters import ClusterWalk
from eroc_lightning.mcmc.convergence import AreaTerms
from eroc_lightning.mcmc.ladder import Ladder
from eroc_lightning.mcmc.latent import LatentWalk
from eroc_lightning.mcmc.lumps.lattice import Lattice
from eroc_lightning.mcmc.lumps.likelihood import Likelihood, lump_target
from eroc_lightning.mcmc.lumps.walk import LumpWalk
from eroc_lightning.mcmc.plain import PlainChains
from eroc_lightning.mcmc.rounds import Stop, in_rounds
from eroc_lightning.mcmc.schedules import Restarting, Schedule, Tempering
from eroc_lightning.mcmc.walk import Walk
from eroc_lightning.measurement.operators import OwnOperator
from eroc_lightning.storage import content_key
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.simulated import SimulatedTask
from eroc_lightning.utilities import UnitUtility, Utility

CACHE_FORMAT = 2
_TOLERANCE_FOR_ONE_IMAGE = 0.12
_FEWEST_BUDGETED = 40  # a batch of few images may spend as much as one of this many
_GPU_FACTOR = 32
_MOST_ROUNDS = 40  # no run could finish so many, and the cost of far more would overflow
_MOST = {"chains": 10**4, "burn_in": 10**7, "sweeps": 10**7}  # more would take months
_BYTES_FOR_A_DRAW = 36  # most of them while its effective sample size is worked out
_LUMPS_IN_A_BUDGET = 12
_tables: weakref.WeakKeyDictionary[Task, dict[Any, Likelihood]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Sampler:
    """How long the Markov chains run. A sweep is a few moves of the background, then a draw of θ.

    Every image gets a first round. Longer ones follow on the images that need them, until the area
    is precise enough or the budget is spent.

    Args:
        kind: "auto" or "fast" for our chains, or "plain" for the paper's.
        chains: Independent chains for each image.
        burn_in: The first round's sweeps that are discarded.
        sweeps: And those that are kept.
        retries: The most rounds after the first.
        signal_step: The standard deviation of the plain sampler's steps in θ.
        compile: Has no effect, since these chains are no faster compiled.
        tolerance: The area's Monte Carlo error at which to stop; by default 0.12 / √images.
        budget: The most work for an image, on average. It is counted in steps, so that results
            repeat, and stated in the seconds that they take on two cores.
        max_seconds: A limit by the clock, for all the images.
    """

    kind: str = "auto"
    chains: int = 4
    burn_in: int = 90
    sweeps: int = 70
    retries: int = 6
    signal_step: float | None = None
    compile: bool | None = None
    tolerance: float | None = None
    budget: float | None = None
    max_seconds: float | None = None

    def __post_init__(self) -> None:
        require_choice(("auto", "fast", "plain"), kind=self.kind)
        require_choice((None, True, False), compile=self.compile)
        require_count(2, chains=self.chains)
        require_count(4, sweeps=self.sweeps)
        require_count(1, burn_in=self.burn_in)
        require_count(0, retries=self.retries)
        for name, most in _MOST.items():
            if (value := getattr(self, name)) > most:
                raise SettingError(name, f"is {value}; set it to {most} or less")
        optional = ("signal_step", "tolerance", "budget", "max_seconds")
        require_positive(**{n: getattr(self, n) for n in optional if getattr(self, n) is not None})

    def __call__(
        self,
        task: SimulatedTask,
        images: Tensor,
        seed: int,
        device: torch.device,
        cache: Path | None = None,
        utility: Utility | None = None,
        total: int | None = None,
        first: bool = False,
    ) -> Sampled:
        """Sample raw data (N, ...), one chunk of `total` images. Results in `cache` are reused.

        `first` has no effect.
        """
        data, utility, total = _single(images), utility or UnitUtility(), total or len(images)
        path = cache and self.file(task, data, seed, cache, utility, total)

        def sample() -> list[Tensor]:
            self._require_memory(task, len(data))
            stop = self._stop(task, len(data), total)
            random = Random.for_chunk(seed, "chains", data, device)
            with sampling(task):
                schedule = self._schedule(task, data.to(device), random)
                sampled = in_rounds(schedule, AreaTerms(utility, task.grid, len(data)), stop)
            return [*sampled[:4], *sampled.checks]

        each = len(data), self.chains
        shapes: list[Shape] = [(*each, task.grid.size), each, each, (2, len(Kind))]
        shapes += [each[:1]] * len(Checks._fields)
        (mass, present, absent, moves, *checks), saved = cached(path, shapes, sample)
        return Sampled(mass, present, absent, moves, Checks(*checks), torch.tensor(saved))

    def file(
        self, task: Task, data: Tensor, seed: int, cache: Path, utility: Utility, total: int
    ) -> Path:
        """Where a chunk's chains are kept."""

        def name(describe: Callable[[Any], Any]) -> str:
            # The default tolerance is loose enough for one utility's chains to serve another.
            aim = [describe(utility), total] if self.tolerance or self.max_seconds else []
            parts = *key_parts(task, seed, describe), aim, _single(data).numpy()
            return f"chains-{CACHE_FORMAT}-{content_key(asdict(self), *parts)}.npz"

        return cache_file(cache, name)

    def _schedule(self, task: SimulatedTask, data: Tensor, random: Random) -> Schedule:
        if self.method(task) != "plain":
            ladder = Ladder(self.walk(task, data, random), len(data), self.chains)
            return Tempering(ladder, self.burn_in, self.sweeps)

        def plain(images: Tensor) -> PlainChains:
            return PlainChains(task, images, self.chains, random, self.signal_step)

        return Restarting(plain, data, self.burn_in, self.sweeps)

    def _stop(self, task: SimulatedTask, images: int, total: int) -> Stop:
        """For a chunk of so many `images`, out of the `total`, that starts now."""
        # Plain chains count their work in first rounds, and may spend as much again on retries.
        each = 2.3 if self.method(task) == "plain" else self.budget_for(task)
        share = min(1, images * at_once() / total)  # of the time, which is this chunk's
        return Stop(
            variance=self.tolerance_for(total) ** 2 * total / 4,
            work=each * max(images, _FEWEST_BUDGETED),
            rounds=min(self.retries, _MOST_ROUNDS),
            deadline=time.monotonic() + (self.max_seconds or math.inf) * share,
        )

    def _require_memory(self, task: SimulatedTask, images: int) -> None:
        """A chain keeps a posterior over the cells, and a trace of log Λ and θ at every sweep."""
        chains, traces = at_once() * images * self.chains, 1 + len(task.grid.names)
        with settings_under("sampler."):
            require_memory(8 * chains * task.grid.size, chains=self.chains)
            require_memory(_BYTES_FOR_A_DRAW * chains * traces * self.sweeps, sweeps=self.sweeps)

    def method(self, task: Task) -> str:
        return method_for(task, self.kind)

    def tolerance_for(self, images: int) -> float:
        """By default it falls as the sampling error does, and is about a fifth of it."""
        return self.tolerance or _TOLERANCE_FOR_ONE_IMAGE / math.sqrt(images)

    def budget_for(self, task: SimulatedTask) -> float:
        """By default it grows with the lumps, since a sweep and a ladder both do."""
        lumps = task.offer("lumps")
        crowding = min(4, max(1, lumps.mean_count / _LUMPS_IN_A_BUDGET)) if lumps else 1
        return self.budget or crowding * (0.25 if lumps and task.acquisition.gaussian else 0.8)

    def chunk(self, task: SimulatedTask, device: torch.device | None = None) -> int:
        """How many images to sample at once: enough to fill the device, in bounded memory."""
        method, values = self.method(task), math.prod(task.raw_shape)
        images = min(1000, 2**25 // (self.chains * task.hypotheses.filled), 2**23 // values)
        if method == "plain":
            images = 2**20 // (2 * self.chains * values)
        elif method == "latent":
            size, places = task.offer("latent").size, task.hypotheses.places
            with settings_under("task."):  # these chains keep the signal's data at every place
                require_memory(8 * places * values, cells=task.hypotheses.cells)
            images = min(250, images, 2**22 // (self.chains * size**2), 2**26 // (size * places))
        elif method == "clusters":
            model = task.offer("clusters")
            blobs = lump_capacity(model.mean_clusters) * lump_capacity(model.mean_blobs)
            images = min(images, 2**24 // (self.chains * (3 * blobs + values)))
        elif method == "fast":  # overlaps in pairs keep a number for each image and node
            lattice = Lattice.resolving(task.offer("lumps"), task.acquisition)
            images = min(images, 2**27 // lattice.size * 16)
        if device is not None and device.type == "cuda":
            images *= _GPU_FACTOR if method == "plain" else 4
        return max(1, images)

    def workers(self, task: SimulatedTask, device: torch.device) -> Workers:
        """Who shares the chunks. The user's own operator, noise or generator may call a library
        that survives neither a fork nor a second thread, so chains on those run one at a time."""
        parts = [part for part in (task.acquisition.operator, task.noise) if part is not None]
        ours = all(is_ours(type(part)) and not isinstance(part, OwnOperator) for part in parts)
        shared = ours and device.type == "cpu" and self.method(task) not in ("exact", "latent")
        return "processes" if shared else None

    def prepare(self, task: SimulatedTask, device: torch.device, fine: bool = False) -> None:
        """Make the tables that all the chunks share, before any worker would make its own."""
        if self.method(task) == "fast":
            with sampling(task):
                _lump_likelihood(task, device, fine)

    def walk(self, task: SimulatedTask, data: Tensor, random: Random) -> Walk:
        """`chains` chains on each of the raw data (N, ...)."""
        return walk_on(task, data, self.chains, random)


def _single(data: Tensor) -> Tensor:
    return data.to(torch.complex64 if data.is_complex() else torch.float32)


def method_for(task: Task, kind: str) -> str:
    """Which of "exact", "fast" (lumps), "clusters", "latent" and "plain" suits the task."""
    offers = {name: task.offer(name) for name in ("gaussian", "lumps", "clusters", "latent")}
    if not any(offers.values()):
        raise InputError(
            "needs a known, lumpy or clustered background, a Gaussian one or a generator, whose "
            "density it can follow"
        )
    known = offers["gaussian"] and offers["gaussian"][1] is None
    if task.system.is_volume and (kind == "plain" or not offers["gaussian"]):
        raise InputError(
            "needs chains, which are two-dimensional. A volume has an exact bound on a known or "
            "power-law background, with sampler.kind=auto; on any other, it lies between "
            "posterior and ceiling"
        )
    if kind == "plain" and not (known or offers["lumps"]):
        raise InputError("cannot use sampler.kind=plain, which needs a known or lumpy background")
    if kind == "plain":
        return "plain"
    if offers["gaussian"]:
        if not (known or task.offer("acquisition").gaussian):
            raise InputError("needs Gaussian noise on a Gaussian background (ceiling does not)")
        return "exact"
    return "fast" if offers["lumps"] else "clusters" if offers["clusters"] else "latent"


def _lump_likelihood(task: SimulatedTask, device: torch.device, fine: bool) -> Likelihood:
    """Its tables are slow to make and large, so those of the last task alone are kept."""
    device = torch.empty(0, device=device).device  # "cuda" and "cuda:0" are unequal
    if task not in _tables:
        _tables.clear()
    kept, key = _tables.setdefault(task, {}), (*task.grid.cells.items(), device, fine)
    if key not in kept:
        with one_thread():
            lattice = Lattice.resolving(task.offer("lumps"), task.acquisition, fine)
            kept[key] = lump_target(task, lattice).to(device)
    return kept[key]


def walk_on(
    task: SimulatedTask, data: Tensor, chains: int, random: Random, fine: bool = False
) -> Walk:
    """Blind `chains` on each of the raw data (N, ...), with any lumps on a `fine` lattice."""
    image = torch.arange(len(data), device=data.device).repeat_interleave(chains)
    if (method := method_for(task, "auto")) == "latent":
        return LatentWalk(task, task.offer("latent"), data, image, random)
    if method == "clusters":
        return ClusterWalk(task, task.offer("clusters"), data, image, random)
    likelihood = _lump_likelihood(task, data.device, fine).of(data)
    return LumpWalk(likelihood, task.hypotheses.on(data.device), image, random)


@contextmanager
def sampling(task: Task) -> Iterator[None]:
    """The fastest exact mode for chains. Those of a generator ask for gradients themselves."""
    with without_tf32(), torch.no_grad() if task.offer("latent") else torch.inference_mode():
        yield
