"""The ideal observer, T = Λ·U: from chains, in closed form, and told the true background."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from eroc_lightning import utilities
from eroc_lightning.analysis.student import critical_value
from eroc_lightning.errors import InputError
from eroc_lightning.inference.exact import ExactWeights, Precision
from eroc_lightning.inference.hypotheses import Hypotheses
from eroc_lightning.mcmc.chains import Checks, Kind
from eroc_lightning.mcmc.signal import typical_cells
from eroc_lightning.objects.backgrounds import KnownBackground
from eroc_lightning.objects.priors import Fixed, Normal
from eroc_lightning.objects.signals import Signal
from eroc_lightning.observers.base import Bench, Observation, Observer
from eroc_lightning.storage import Stack
from eroc_lightning.tasks.simulated import SimulatedTask

UNCONVERGED_SHARE_ALLOWED = 0.02
_KEYS_OF_CHECKS = "r_hat", "ess", "log_lambda_error", "doubt", "full", "retries", "risk"
"""Under which an observation's `details` hold the fields of `Checks`."""


class Mcmc(Observer):
    """The ideal observer, for any utility. It rates by Λ·U, at the estimate that maximises U.

    Λ and the posterior of θ are exact on a known background, and on a Gaussian one in Gaussian
    noise. On a lumpy, clustered or generated one they come from Markov chains, which the lab's
    `Sampler` controls. It reads the raw data, before any stage.
    """

    reads, family = "raw", "bound"
    task: SimulatedTask

    def __init__(self, lab: Bench) -> None:
        super().__init__(lab)
        self.method = lab.sampler.method(self.task)
        self.chunk = lab.sampler.chunk(self.task, lab.device)
        self.workers = lab.sampler.workers(self.task, lab.device)

    def fit(self) -> None:
        task = self.task
        self.lab.sampler.prepare(task, self.lab.device)
        if self.method == "exact":
            mean, power = task.offer("gaussian")
            self.mean = task.acquisition.forward(mean[None])
            make = partial(ExactWeights, task.signals, task.hypotheses, task.acquisition, power)
            self.ratio = self.lab.shared("exact", make)

    def rate(self, images: Tensor) -> Observation:
        return self.rate_by(images, rule_of(self, images), self.images_in_all)

    def has_begun(self, data: Stack) -> bool:
        """Whether the lab holds chains from rating all these raw data (N, ...) in one call."""
        lab, chunk = self.lab, self._first_chunk(data)
        file = lab.sampler.file(self.task, chunk, lab.seed, lab.chains, self.utility, len(data))
        return file.exists()

    def known_without_chains(self, images: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """log Λ and θ̂, where something other than the chains supplies them."""
        return None, None

    def rate_by(
        self, data: Tensor, rule: Callable[[Tensor, Tensor], Observation], total: int | None = None
    ) -> Observation:
        """Apply a rule to log Λ (N) and the posterior (N, cells), and to their replicates."""
        lab = self.lab
        if self.method == "exact":
            logits = self.ratio.against_absent(data.to(lab.device), self.mean).cpu()
            return rule(logits.logsumexp(1), logits.softmax(1).float())
        sampled = lab.sampler(
            self.task, data, lab.seed, lab.device, lab.chains, self.utility, total
        )
        log_lambda, posterior = sampled.pooled()
        # For a jackknife, the answers again with each chain left out.
        replicates = [rule(*sampled.pooled(without)) for without in range(lab.sampler.chains)]
        details = {
            **dict(zip(_KEYS_OF_CHECKS, sampled.checks, strict=True)),
            "moves": sampled.moves[None],
            "typical_cells": typical_cells(posterior),
            "reused_seconds": sampled.reused_seconds[None],
            "replicate_ratings": torch.stack([r.rating for r in replicates], 1),
            "replicate_estimates": torch.stack([r.estimate for r in replicates], 1),
        }
        return replace(rule(log_lambda, posterior), details=details)

    def diagnose(self, observation: Observation) -> dict[str, Any]:
        warnings, cells = self.task.grid_warnings(self.task.grid), self.task.hypotheses.cells
        report: dict[str, Any] = {"sampler": self.method, "cells": cells, "warnings": warnings}
        if self.method == "exact":
            return report
        checks = Checks._make(observation.details[key] for key in _KEYS_OF_CHECKS)
        if (unconverged := checks.failed.double().mean().item()) > UNCONVERGED_SHARE_ALLOWED:
            warnings.append(
                f"the chains did not converge on {unconverged:.1%} of the images, so the area may "
                "fall short of the bound. Raise sampler.sweeps, sampler.burn_in and sampler.budget."
            )
        if (full := (checks.full > 0.01).sum().item()) > 0:
            warnings.append(
                f"{full} images needed more lumps than the prior allows, so they may not come "
                "from this task. Check task.background.mean_count."
            )
        accepted, proposed = observation.details["moves"].sum(0).tolist()
        return report | {
            "acceptance": {k.name.lower(): accepted[k] / proposed[k] for k in Kind if proposed[k]},
            "r_hat": _quantiles(checks.r_hat, median=0.5, p99=0.99, max=1),
            "ess": _quantiles(checks.ess, median=0.5, p1=0.01, min=0),
            "log_lambda_error": _quantiles(checks.log_lambda_error, median=0.5, p99=0.99),
            "retried_share": (checks.retries > 0).double().mean().item(),
            "unconverged_share": unconverged,
            "tolerance": self.lab.sampler.tolerance_for(len(observation.rating)),
        }


def rule_of(observer: Any, images: Tensor) -> Callable[[Tensor, Tensor], Observation]:
    """Λ·U from the chains' log Λ and posterior, but for what the observer knows without them."""
    known, estimate = observer.known_without_chains(images)
    return lambda log_lambda, posterior: observer.decide(
        log_lambda if known is None else known, posterior, observer.task.grid, estimate
    )


def _quantiles(values: Tensor, **levels: float) -> dict[str, float]:
    values = values.double().nan_to_num(1e12, 1e12)
    return {name: values.quantile(level).item() for name, level in levels.items()}


class _Normal(NamedTuple):
    """A signal that is known but for its amplitude ~ N(`mean`, `variance`)."""

    mean: float
    variance: float
    filter: Tensor
    energy: float

    @classmethod
    def of(cls, name: str, signal: Signal, precision: Precision) -> "_Normal":
        amplitude = signal.parameters["amplitude"]
        if set(signal.names) - {"amplitude"} or type(amplitude) not in (Normal, Fixed):
            raise InputError(f"needs a {name} that is known but for a normal amplitude")
        values = {n: torch.tensor([p.mean]).double() for n, p in signal.parameters.items()}
        values["amplitude"] = torch.ones(1).double()
        unit = signal.image(precision.acquisition.system, **values)
        moments = amplitude.mean, getattr(amplitude, "std", 0.0) ** 2
        return cls(*moments, precision.filters(unit).flatten(), precision.energy(unit).item())

    def weigh(self, statistic: Tensor) -> tuple[Tensor, Tensor]:
        """log Λ against no signal, and Â: (N) each."""
        c, mean, variance = statistic @ self.filter, self.mean, self.variance
        shrink = 1 + variance * self.energy
        exponent = (variance * c**2 + 2 * mean * c - mean**2 * self.energy) / (2 * shrink)
        return exponent - math.log(shrink) / 2, (variance * c + mean) / shrink


class Analytic(Observer):
    """The ideal observer in closed form, for a signal that is known but for a normal amplitude.

    It needs a known or Gaussian background, Gaussian noise and a built-in utility. Let the
    amplitude be A ~ N(μ, τ²). At unit amplitude, let c = sᵀK⁻¹(g − ḡ) and e = sᵀK⁻¹s. Then

        Â = (τ²·c + μ) / (1 + τ²·e)

        log Λ = (τ²·c² + 2μ·c − μ²·e) / 2(1 + τ²·e) − ½ log(1 + τ²·e).

    A's posterior variance is τ² / (1 + τ²·e) in every image, so U is the same for all. A rival's
    own log Λ is subtracted.
    """

    task: SimulatedTask
    reads, family = "raw", "bound"

    def __init__(self, lab: Bench) -> None:
        super().__init__(lab)
        task, gaussian = self.task, self.task.offer("gaussian")
        if gaussian is None or not task.acquisition.gaussian:
            raise InputError("needs a known background, or a Gaussian one, and Gaussian noise")
        self.level = task.acquisition.forward(gaussian[0][None])
        precision = Precision(task.acquisition, gaussian[1])
        self.signal = _Normal.of("signal", task.signal, precision)
        self.rival = task.rival and _Normal.of("rival", task.rival, precision)
        self.mean, self.variance, self.filter, self.energy = self.signal
        (weight,) = getattr(self.utility, "weights", None) or (1,)
        posterior_variance = weight**2 * self.variance / (1 + self.variance * self.energy)
        self.expected_utility = self._expected(posterior_variance)

    def _expected(self, v: float) -> float:
        """U, if the estimate's error is normal with the variance v."""
        utility = self.utility
        if type(utility) is utilities.GaussianUtility:
            return utility.sigma / math.sqrt(utility.sigma**2 + v)
        if type(utility) is utilities.QuadraticUtility:
            return 1 - v / utility.epsilon
        if type(utility) is utilities.L1Utility:
            return 1 - math.sqrt(2 * v / math.pi) / utility.epsilon
        if type(utility) is utilities.HitUtility:
            return math.erf(utility.radius / math.sqrt(2 * v))
        if type(utility) is utilities.UnitUtility:
            return 1.0
        raise InputError("has closed forms for the built-in utilities only (mcmc takes any)")

    def rate(self, images: Tensor) -> Observation:
        statistic = self.task.acquisition.statistic(images - self.level).flatten(1)
        log_lambda, amplitude = self.signal.weigh(statistic)
        if self.rival:
            log_lambda = log_lambda - self.rival.weigh(statistic)[0]
        estimate = amplitude[:, None][:, : len(self.task.signal.names)]
        expected = torch.full_like(log_lambda, self.expected_utility)
        spread = math.sqrt(self.variance / (1 + self.variance * self.energy))
        ends = estimate.new_tensor([-1, 1]) * critical_value(self.credibility) * spread
        observation = Observation.ideal(log_lambda, estimate, expected)
        return replace(observation, credible=observation.estimate[..., None] + ends.cpu())


class Ceiling(Observer):
    """The ideal observer, if it were told each image's true background b.

    It rates by Λ(g | b)·U(g | b). No real observer knows b, so its area lies above the bound. It
    takes pairs (N, 2, ...) of raw data and their noiseless background, H·b.
    """

    reads, family = "raw and background", "ceiling"
    task: SimulatedTask

    def __init__(self, lab: Bench) -> None:
        super().__init__(lab)
        if not self.task.offer("acquisition"):
            raise InputError("must be told the true background, which only a simulated task knows")
        self._use(self.task.hypotheses)

    def _use(self, hypotheses: Hypotheses) -> None:
        self.hypotheses, self.grid = hypotheses, hypotheses.grid
        self.chunk = max(1, min(256, 2**23 // hypotheses.filled))

    @classmethod
    def on_own_grid(cls, lab: Bench) -> Self:
        """On a finer grid if the task's will not do, since a known background sharpens θ."""
        ceiling = cls(lab)
        if ceiling._known().grid_warnings(*ceiling.hypotheses.grids):
            with suppress(InputError):  # it would be too large
                ceiling._use(ceiling._known().variant(cells={}).hypotheses)
        return ceiling

    def _known(self) -> SimulatedTask:
        task = self.task
        return task.variant(background=KnownBackground()) if task.acquisition.gaussian else task

    def fit(self) -> None:
        self.ratio = ExactWeights(self.task.signals, self.hypotheses, self.task.acquisition)

    def rate(self, images: Tensor) -> Observation:
        logits = self.ratio.against_absent(*images.to(self.lab.device).unbind(1)).cpu()
        return self.decide(logits.logsumexp(1), logits.softmax(1).float(), self.grid)

    def diagnose(self, observation: Observation) -> dict[str, Any]:
        return {"warnings": self._known().grid_warnings(*self.hypotheses.grids)}
