"""The ideal observer from chains alone."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from eroc_lightning.mcmc.chains import MOVES
from eroc_lightning.observers.base import Observation, Observer
from eroc_lightning.observers.lab import Lab
from eroc_lightning.progress import notify

UNCONVERGED_SHARE_ALLOWED = 0.02
_COARSEST_GRID = 2.5
_PLAIN_NOTICE = (
    "Inner products do not apply to this task, so chains run in pixel space, which can take "
    "seconds an image. Lower test_size, or use the posterior observer, if that is too slow."
)


class Mcmc(Observer):
    """Λ(g) and p(θ | g, H1) from chains; θ̂ maximises U, and the rating is Λ·U. Any utility."""

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        self.method, self.chunk = lab.sampler.method(self.task), lab.sampler.chunk(self.task)

    def fit(self) -> None:
        if self.method == "plain" and self.lab.sampler.kind == "auto":
            self.lab.shared("plain notice", lambda: notify(_PLAIN_NOTICE))

    def known_without_chains(self, images: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """log Λ and θ̂, where something other than the chains supplies them."""
        return None, None

    def rate(self, images: Tensor) -> Observation:
        lab = self.lab
        sampled = lab.sampler(self.task, images, lab.seed, lab.device, lab.chains)
        given_log_lambda, estimate = self.known_without_chains(images)

        def observe(without: int | None = None) -> Observation:
            log_lambda, posterior = sampled.pooled(without)
            log_lambda = log_lambda if given_log_lambda is None else given_log_lambda
            return self.decide(log_lambda, posterior, self.task.grid, estimate)

        if self.method == "exact":
            return observe()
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
        if grid.coarseness > _COARSEST_GRID and self.method != "plain":
            warnings.append(
                f"the grid's cells are up to {grid.coarseness:.1f} posterior standard deviations "
                "wide, so log Λ and θ̂ are approximate. Raise task.cells.*."
            )
        if self.method == "exact":
            return report
        unconverged = (~(details["doubt"] <= 1)).double().mean().item()
        if unconverged > UNCONVERGED_SHARE_ALLOWED:
            warnings.append(
                f"the chains did not converge on {unconverged:.1%} of the images, so the area may "
                "fall short of the bound. Raise sampler.sweeps and sampler.burn_in."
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
        }


def _quantiles(values: Tensor, **levels: float) -> dict[str, float]:
    values = values.double().nan_to_num(1e12, 1e12)
    return {name: values.quantile(level).item() for name, level in levels.items()}
