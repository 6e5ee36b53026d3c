"""The ideal observer from chains alone."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from eroc_lightning.inference.known import ExactRatio
from eroc_lightning.mcmc.chains import MOVES
from eroc_lightning.observers.base import Observation, Observer
from eroc_lightning.observers.lab import Lab
from eroc_lightning.tasks.simulated import SimulatedTask

UNCONVERGED_SHARE_ALLOWED = 0.02


class Mcmc(Observer):
    """Λ(g) and p(θ | g, H1) from chains; θ̂ maximises U, and the rating is Λ·U. Any utility."""

    reads, family = "raw", "bound"
    task: SimulatedTask
    _first = True

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        self.method, self.chunk = (
            lab.sampler.method(self.task),
            lab.sampler.chunk(self.task, lab.device),
        )

    def fit(self) -> None:
        task = self.task
        if self.method == "exact":
            mean, power = task.offer("gaussian")
            self.mean = task.acquisition.forward(mean[None])
            self.ratio = self.lab.shared(
                "exact", lambda: ExactRatio(task.signal, task.grid, task.acquisition, power)
            )

    def rate(self, images: Tensor) -> Observation:
        return self.rate_by(images, rule_of(self, images), self.images_in_all)

    def known_without_chains(self, images: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """log Λ and θ̂, where something other than the chains supplies them."""
        return None, None

    def rate_by(
        self, data: Tensor, rule: Callable[[Tensor, Tensor], Observation], total: int | None = None
    ) -> Observation:
        """Apply a rule to log Λ (N) and the posterior (N, cells), and to their replicates."""
        lab = self.lab
        if self.method == "exact":
            logits = self.ratio(data.to(lab.device), self.mean).cpu()
            return rule(logits.logsumexp(1), logits.softmax(1).float())
        sampled = lab.sampler(
            self.task, data, lab.seed, lab.device, lab.chains, self.utility, total, self._first
        )

        self._first = False

        def observe(without: int | None = None) -> Observation:
            return rule(*sampled.pooled(without))

        replicates = [observe(without) for without in range(lab.sampler.chains)]
        details = {
            **sampled.checks._asdict(),
            "moves": sampled.moves[None],
            "reused_seconds": sampled.reused_seconds[None],
            "replicate_ratings": torch.stack([r.rating for r in replicates], 1),
            "replicate_estimates": torch.stack([r.estimate for r in replicates], 1),
        }
        return replace(observe(), details=details)

    def diagnose(self, observation: Observation) -> dict[str, Any]:
        details, grid = observation.details, self.task.grid
        warnings: list[str] = []
        report: dict[str, Any] = {"sampler": self.method, "cells": grid.cells, "warnings": warnings}
        warnings += self.task.grid_warnings(grid)
        if self.method == "exact":
            return report
        unconverged = (~(details["doubt"] <= 1)).double().mean().item()
        if unconverged > UNCONVERGED_SHARE_ALLOWED:
            warnings.append(
                f"the chains did not converge on {unconverged:.1%} of the images, so the area may "
                "fall short of the bound. Raise sampler.sweeps, sampler.burn_in and sampler.budget."
            )
        if (full := (details["full"] > 0.01).sum().item()) > 0:
            warnings.append(
                f"{full} images needed more lumps than the prior allows, so they may not come "
                "from this task. Check task.background.mean_count."
            )
        accepted, proposed = details["moves"].sum(0).tolist()
        return report | {
            "acceptance": {
                m: a / p for m, a, p in zip(MOVES, accepted, proposed, strict=True) if p
            },
            "r_hat": _quantiles(details["r_hat"], median=0.5, p99=0.99, max=1),
            "ess": _quantiles(details["ess"], median=0.5, p1=0.01, min=0),
            "log_lambda_error": _quantiles(details["log_lambda_error"], median=0.5, p99=0.99),
            "retried_share": (details["retries"] > 0).double().mean().item(),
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
