"""Runs chains on a batch of images, checks them, and runs the doubtful ones again."""

import math
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import InputError, require_choice, require_count, require_positive
from eroc_lightning.mcmc.chains import Draws
from eroc_lightning.mcmc.compiling import compiler_works
from eroc_lightning.mcmc.diagnostics import effective_size, r_hat
from eroc_lightning.mcmc.fast import FastChains
from eroc_lightning.mcmc.overlaps import NARROWEST_LUMP, lump_width
from eroc_lightning.mcmc.plain import PlainChains
from eroc_lightning.seeds import stream
from eroc_lightning.storage import atomic, content_key
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.simulated import SimulatedTask

CACHE_FORMAT = 1
R_HAT_LIMIT = 1.1
LOG_LAMBDA_TOLERANCE = 0.25
_RETRY_SHARE = 0.25
_ALWAYS_RETRIED = 8
_STEPS_WORTH_COMPILING = 2e7


class Checks(NamedTuple):
    """Per-image diagnostics (N), the worst over log Λ(g | b) and θ. `doubt` over 1 fails."""

    r_hat: Tensor
    ess: Tensor
    log_lambda_error: Tensor
    doubt: Tensor
    full: Tensor
    retries: Tensor


class Sampled(NamedTuple):
    """Fields of Draws with their checks, and the time saved if they came from the cache."""

    mass: Tensor
    log_present: Tensor
    log_absent: Tensor
    moves: Tensor
    checks: Checks
    reused_seconds: Tensor = torch.zeros(())

    def pooled(self, without: int | None = None) -> tuple[Tensor, Tensor]:
        """log Λ (N) and p(θ | g, H1) (N, cells) from all chains, or from all but one."""
        chains = [j for j in range(self.mass.shape[1]) if j != without]
        mass = self.mass[:, chains].sum(1)
        log_lambda = self.log_present[:, chains].logsumexp(1)
        return log_lambda - self.log_absent[:, chains].logsumexp(1), mass / mass.sum(1, True)


@dataclass(frozen=True)
class Sampler:
    """How to sample. A sweep is a few moves for each lump, then an update of θ.

    `kind` is "fast" (inner products), "plain" (the paper's) or "auto". Up to `retries` times,
    the most doubtful quarter of the last round is run again, with parallel
    tempering and for longer. `compile` None compiles when the job is long enough to repay it.
    """

    kind: str = "auto"
    chains: int = 4
    burn_in: int = 120
    sweeps: int = 200
    retries: int = 2
    signal_step: float | None = None
    compile: bool | None = None

    def __post_init__(self) -> None:
        require_choice(("auto", "fast", "plain"), kind=self.kind)
        require_choice((None, True, False), compile=self.compile)
        require_count(2, chains=self.chains)
        require_count(4, sweeps=self.sweeps)
        require_count(1, burn_in=self.burn_in)
        require_count(0, retries=self.retries)
        if self.signal_step is not None:
            require_positive(signal_step=self.signal_step)

    def method(self, task: Task) -> str:
        """ "exact", "fast" or "plain". Raises InputError if no chain applies to the task."""
        gaussian = task.offer("gaussian") if isinstance(task, SimulatedTask) else None
        lumps = task.offer("lumps") if isinstance(task, SimulatedTask) else None
        if not isinstance(task, SimulatedTask) or not (gaussian or lumps):
            raise InputError(
                "needs a known or lumpy background, or a Gaussian one, for its density"
            )
        known = gaussian is not None and gaussian[1] is None
        if gaussian and not (known or task.acquisition.gaussian):
            raise InputError("needs Gaussian noise on a Gaussian background")
        if gaussian and not (known and self.kind == "plain"):
            return "exact"
        applies = (
            lumps and task.acquisition.plain and lump_width(lumps, task.system) >= NARROWEST_LUMP
        )
        return "fast" if applies and self.kind != "plain" else "plain"

    def chunk(self, task: Task) -> int:
        """How many images to sample at once: enough to fill the processor, in bounded memory."""
        if self.method(task) == "plain":
            return max(1, 2**20 // (2 * self.chains * task.system.pixels))
        lumps = getattr(getattr(task, "background", None), "mean_count", 1)
        chains = min(4000, 2**25 // task.grid.size, int(80_000 / lumps))
        return max(1, min(chains // self.chains, 2**23 // task.system.pixels))

    def __call__(
        self,
        task: Task,
        images: Tensor,
        seed: int,
        device: torch.device,
        cache: Path | None = None,
    ) -> Sampled:
        """Sample one chunk of images (N, H, W). Results in `cache` are reused."""
        images = images.float()
        assert isinstance(task, SimulatedTask)
        key = content_key(asdict(self), task.identity(), task.grid.cells, seed, images.numpy())
        path = cache and cache / f"chains-{CACHE_FORMAT}-{key}.npz"
        if path and path.exists():
            return _load(path)
        generator = torch.Generator(device)
        generator.manual_seed(
            int(stream(seed, "chains", content_key(images.numpy())).integers(2**63))
        )
        start = time.perf_counter()
        with torch.inference_mode():
            sampled = self._with_retries(task, images.to(device), generator)
        if path:
            _save(sampled, time.perf_counter() - start, path)
        return sampled

    def _with_retries(
        self, task: SimulatedTask, images: Tensor, generator: torch.Generator
    ) -> Sampled:
        steps = 30 * len(images) * self.chains * (self.burn_in + self.sweeps)
        compile = steps > _STEPS_WORTH_COMPILING if self.compile is None else self.compile
        result = self._run(task, images, generator, 0, compile)
        budget = float(len(images))
        for retry in range(1, self.retries + 1):
            budget *= _RETRY_SHARE
            doubt = result.checks.doubt
            count = min(int((doubt > 1).sum()), max(math.ceil(budget), _ALWAYS_RETRIED))
            if count == 0:
                break
            worst = doubt.topk(count).indices
            again = self._run(task, images[worst.to(images.device)], generator, retry, compile)
            for old, new in zip(
                (*result[:3], *result.checks), (*again[:3], *again.checks), strict=True
            ):
                old[worst] = new
            result.moves.add_(again.moves)
        return result

    def _run(
        self,
        task: SimulatedTask,
        images: Tensor,
        generator: torch.Generator,
        retry: int,
        compile: bool,
    ) -> Sampled:
        chains: FastChains | PlainChains
        longer = 3**retry
        if self.method(task) == "fast":
            compile = compile and compiler_works(images.device)
            chains = FastChains(task, images, self.chains, generator, retry > 0, compile)
            longer = max(1, longer // 3)  # the first retry spends its effort on tempering
        else:
            chains = PlainChains(task, images, self.chains, generator, self.signal_step)
        chains.burn_in(self.burn_in * longer)
        return _checked(chains.collect(self.sweeps * longer), retry)


def _checked(draws: Draws, retry: int) -> Sampled:
    log_lambda = draws.log_present.logsumexp(1) - draws.log_absent.logsumexp(1)
    worst = r_hat(draws.traces).amax(1)
    # Far out in the tails, only the relative error of log Λ can change an image's rank.
    tolerance = LOG_LAMBDA_TOLERANCE * (log_lambda.abs() / 10).clamp(min=1)
    doubt = torch.maximum((worst - 1) / (R_HAT_LIMIT - 1), draws.log_lambda_error / tolerance)
    ess, retries = effective_size(draws.traces).amin(1), torch.full_like(worst, retry)
    checks = Checks(worst, ess, draws.log_lambda_error, doubt, draws.full, retries)
    return Sampled(draws.mass, draws.log_present, draws.log_absent, draws.moves, checks)


def _save(sampled: Sampled, seconds: float, path: Path) -> None:
    with atomic(path) as partial:
        np.savez(
            partial,
            *(part.numpy() for part in (*sampled[:4], *sampled.checks)),
            np.float32(seconds),
        )


def _load(path: Path) -> Sampled:
    with np.load(path, allow_pickle=False) as file:
        parts: Any = [torch.from_numpy(part) for part in file.values()]
    return Sampled(*parts[:4], Checks(*parts[4:-1]), parts[-1])  # type: ignore[call-arg]
