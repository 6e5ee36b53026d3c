"""The observer interface, and the ideal observer's rule, T = Λ·U (`Observer.decide`)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.analysis.areas import ideal_rating
from eroc_lightning.chunks import Workers, even_sizes, in_chunks
from eroc_lightning.errors import InputError
from eroc_lightning.identity import is_ours
from eroc_lightning.inference.credible import credible_limits
from eroc_lightning.inference.grid import Grid
from eroc_lightning.learning.networks import Network
from eroc_lightning.mcmc.sampler import Sampler
from eroc_lightning.seeds import stream
from eroc_lightning.storage import Stack
from eroc_lightning.tasks.base import Task
from eroc_lightning.utilities import Utility

T = TypeVar("T")


@dataclass(frozen=True)
class Observation:
    """An observer's answers for N images. Only the first two are required.

    Args:
        rating: Higher when the observer is more willing to call the signal present (N).
        estimate: Of θ (N, D).
        log_lambda: The log of the likelihood ratio (N).
        expected_utility: U, what each estimate can be expected to earn if there is a signal (N).
        posterior: p(θ | g, H1) over the grid's axes, (N, amplitudes, widths, y, x). Each
            parameter of the shape has an axis, as the width has here.
        details: Tensors for `Observer.diagnose`. Those of each chunk are joined along their first
            axis.
        utility_variance: Var[u(θ̂, θ) | g, H1], by which the calibration of U is judged (N).
        credible: The limits of each parameter's credible interval (N, D, 2).
    """

    rating: Tensor
    estimate: Tensor
    log_lambda: Tensor | None = None
    expected_utility: Tensor | None = None
    posterior: Tensor | None = None
    details: dict[str, Tensor] = field(default_factory=dict)
    utility_variance: Tensor | None = None
    credible: Tensor | None = None

    @classmethod
    def ideal(cls, log_lambda: Tensor, estimate: Tensor, expected_utility: Tensor) -> Self:
        """The ideal observer's rule: rank by T = Λ · U, here as asinh T."""
        log_lambda, expected_utility = log_lambda.cpu().double(), expected_utility.cpu().double()
        rating = torch.from_numpy(ideal_rating(log_lambda.numpy(), expected_utility.numpy()))
        return cls(rating, estimate.cpu(), log_lambda, expected_utility)

    @classmethod
    def join(cls, parts: Sequence["Observation"]) -> Self:
        def joined(tensors: list[Any]) -> Any:
            if tensors[0] is None:
                return None
            return torch.cat([torch.as_tensor(t).cpu() for t in tensors])

        names = [name for name in vars(parts[0]) if name != "details"]
        details = {name: joined([p.details[name] for p in parts]) for name in parts[0].details}
        return cls(**{n: joined([getattr(p, n) for p in parts]) for n in names}, details=details)

    def take(self, cases: np.ndarray, maps: np.ndarray) -> Self:
        """Reorder the posterior by `maps`, and all else that has a row for each case by `cases`."""

        def taken(part: Any) -> Any:
            return part[cases] if isinstance(part, Tensor) and len(part) == len(cases) else part

        fields = {name: taken(part) for name, part in vars(self).items()}
        fields["details"] = {name: taken(part) for name, part in self.details.items()}
        fields["posterior"] = None if self.posterior is None else self.posterior[maps]
        return replace(self, **fields)


class Bench(Protocol):
    """All that an observer may ask of its `Lab`. No test case is among it."""

    task: Task
    utility: Utility
    seed: int
    sampler: Sampler
    chains: Path
    """Where finished chains are kept."""

    @property
    def device(self) -> torch.device: ...

    @property
    def raw(self) -> "Bench": ...

    def shared(self, name: str, make: Callable[[], T]) -> T: ...

    def network(self, kind: str) -> Network: ...

    def notes(self, kind: str) -> list[str]: ...


class Observer(ABC):
    """Gives each image a rating and an estimate. To write your own, subclass this and give `rate`.

    An observer sees images and the task's statistics, never a case's truth. Its constructor should
    be cheap, and raise InputError if the observer does not apply. Slow preparation belongs in
    `fit`, which runs once, before the first rating.

    Args:
        lab: Supplies `self.task` and `self.utility`, and what observers share. Every observer takes
            it as its first argument.

    Example:
        >>> import torch
        >>> import eroc_lightning as eroc
        >>> class Brightest(eroc.Observer):
        ...     def rate(self, images):
        ...         peak, place = images.flatten(1).max(1)
        ...         x, y = place % images.shape[2], place // images.shape[2]
        ...         return eroc.Observation(peak, torch.stack([x, y], 1) + 0.5)
        >>> images = torch.zeros(1, 64, 64)
        >>> images[0, 20, 30] = 1
        >>> Brightest(eroc.load_lab("task=lumpy"))(images).estimate.tolist()
        [[30.5, 20.5]]
    """

    network_kind: str | None = None
    """The lab's network that this observer uses, if any."""
    reads = "images"
    """Or "raw": the data before any processing."""
    family = "other"
    """Or "bound", "ceiling", "learned" or "linear", by which a study knows who should win."""
    best_of_family = False
    chunk = 256
    """The most images that `rate` gets at once."""
    workers: Workers = None
    """"threads" or "processes", if `rate` may run on several chunks at once and keeps no state."""
    even_chunks = True
    """Whether workers get chunks of equal size, in place of full ones."""
    images_in_all: int | None = None
    """How many images are being rated, in all the chunks."""
    credibility = 0.9
    """The share of the posterior within a credible interval. A study sets its `confidence`."""
    _fitted = False

    def __init__(self, lab: Bench) -> None:
        self.lab, self.task, self.utility = lab, lab.task, lab.utility

    def fit(self) -> None:  # noqa: B027
        """Learn from training images."""

    @abstractmethod
    def rate(self, images: Tensor) -> Observation:
        """Rate one chunk of images (N, H, W), already processed if the task has processing."""

    def diagnose(self, observation: Observation) -> dict[str, Any]:
        """Figures for results.json. A `warnings` entry is a list of sentences for the user."""
        return {}

    def assess(
        self, observation: Observation, present: np.ndarray, independent: bool, confidence: float
    ) -> dict[str, Any]:
        """More such figures, which need the cases' classes. Rating is over by then."""
        return {}

    def resolved_settings(self) -> dict[str, Any]:
        """Its settings as they were resolved, for results.json."""
        return {}

    @property
    def input_shape(self) -> tuple[int, ...]:
        if self.reads == "images":
            return self.task.image_shape
        return self.task.raw_shape if self.reads == "raw" else (2, *self.task.raw_shape)

    def __call__(
        self, images: Stack | Tensor, posterior_of: Sequence[int] = (), label: str = "rating"
    ) -> Observation:
        """Rate any number of images (N, H, W), keeping the posterior maps at `posterior_of`.

        `rate` gets them in a random order, so that neither a case's place nor its chunk tells its
        class. All the observers of a lab get the same order, and so can share chains.
        """
        if tuple(images.shape[1:]) != self.input_shape or len(images) == 0:
            sides = ", ".join(map(str, self.input_shape))
            raise InputError(f"images has shape {tuple(images.shape)}; give (N, {sides})")
        if not self._fitted:
            self.fit()
            self._fitted = True
        self.images_in_all = getattr(images, "whole", None) or len(images)
        parts: list[Observation] = []
        order = self._order(len(images))
        wanted = sorted(map(int, posterior_of))
        kept = np.isin(order, wanted)

        @torch.no_grad()
        def rated(block: Tensor, keeps_map: np.ndarray) -> Observation:
            part = self._rate_checked(block)
            if part.posterior is None:
                return part
            return replace(part, posterior=part.posterior[np.flatnonzero(keeps_map)])

        def keep(part: Observation) -> None:
            # Small tensors kept from every chunk would pin the heap, which would then grow.
            parts[:] = [Observation.join([*parts, part])]

        sizes = self._chunk_sizes(len(images))
        ends = np.cumsum(sizes)[:-1]
        chunks = (
            partial(rated, _read(images, cases), maps)
            for cases, maps in zip(np.split(order, ends), np.split(kept, ends), strict=True)
        )
        workers = self.workers if is_ours(type(self)) else None  # a subclass may keep a state
        with torch.no_grad():
            in_chunks(label, sizes, chunks, keep, workers)
        place = {case: row for row, case in enumerate(order[kept].tolist())}
        maps = np.array([place[case] for case in wanted if case in place], int)
        return parts[0].take(np.argsort(order), maps)

    def _order(self, count: int) -> np.ndarray:
        return stream(self.lab.seed, "order").permutation(count)

    def _first_chunk(self, images: Stack) -> Tensor:
        return _read(images, self._order(len(images))[: self._chunk_sizes(len(images))[0]])

    def _chunk_sizes(self, count: int) -> list[int]:
        most = max(1, min(self.chunk, 2**23 // math.prod(self.input_shape)))
        if self.workers and self.even_chunks:
            return even_sizes(count, most)
        return [min(most, count - start) for start in range(0, count, most)]

    def _rate_checked(self, images: Tensor) -> Observation:
        part, shape = self.rate(images), (len(images), len(self.task.signal.names))
        if tuple(part.rating.shape) != shape[:1] or tuple(part.estimate.shape) != shape:
            raise InputError(
                f"{type(self).__name__}.rate must return a rating {shape[:1]} and an estimate "
                f"{shape}, not {tuple(part.rating.shape)} and {tuple(part.estimate.shape)}"
            )
        return part

    def decide(
        self, log_lambda: Tensor, posterior: Tensor, grid: Grid, estimate: Tensor | None = None
    ) -> Observation:
        """Rate by T = Λ·U, from log Λ (N) and the posterior p(θ | g, H1) (N, cells).

        U = Σ p(θ | g, H1) · u(θ̂, θ), at the θ̂ that maximises it unless an `estimate` is given.
        """
        utility = self.utility.on(posterior.device)
        posterior = posterior.where(posterior > 1e-20, 0)  # denormals would slow the search for θ̂
        estimate = utility.best_estimate(posterior, grid) if estimate is None else estimate
        expected = utility.expected(estimate, posterior, grid)
        blocks = grid.blocks(estimate, expected, posterior)
        variance = [
            (p * (utility.over_cells(e, grid) - u[:, None]) ** 2).sum(1) for e, u, p in blocks
        ]
        return replace(
            Observation.ideal(log_lambda, estimate, expected),
            posterior=posterior.unflatten(1, grid.sizes),
            utility_variance=torch.cat(variance).cpu().double(),
            credible=credible_limits(posterior, grid, self.credibility, self.task.signal.periods),
        )


def _read(stack: Stack | Tensor, cases: np.ndarray) -> Tensor:
    ascending, places = np.unique(cases, return_inverse=True)  # files are read forwards
    block = stack[ascending]
    images = block if isinstance(block, Tensor) else torch.tensor(np.asarray(block))
    images = images if images.dtype == torch.float64 or images.is_complex() else images.float()
    if not (finite := images.isfinite().flatten(1).all(1)).all():
        raise InputError(
            f"image {ascending[int(finite.int().argmin())]} has NaN or infinite pixels; repair "
            "or remove it"
        )
    return images.detach().cpu()[places]


def on_raw(make: Callable[[Bench], Observer]) -> Callable[[Bench], Observer]:
    """The same observer, but reading the raw data in place of what the task's stage makes of them.

    If the raw data are no image, it reads their backprojection HᵀK⁻¹g.

    Args:
        make: An observer's class, or any callable that makes an observer from a lab.

    Returns:
        Such a callable, to put among a study's observers.
    """
    return lambda lab: make(lab.raw)
