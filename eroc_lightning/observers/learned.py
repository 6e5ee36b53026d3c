"""Observers that use a network: the posterior observer, and the paper's sub-ideal and hybrid."""

from typing import Any

import torch
from torch import Tensor

from eroc_lightning.errors import InputError
from eroc_lightning.observers.base import Bench, Observation, Observer
from eroc_lightning.observers.ideal import Mcmc, rule_of
from eroc_lightning.storage import content_key

FEWEST_TRAINING_IMAGES = 50
_BLOCK = 50  # images that a network rates at once
_MOST_KEPT_CELLS = 2048


class Learned(Observer):
    network_kind: str
    family, chunk = "learned", 4 * _BLOCK
    even_chunks = False  # whole blocks, which `hybrid` is likely to ask about too

    def __init__(self, lab: Bench) -> None:
        super().__init__(lab)
        self.workers = "threads" if lab.device.type == "cpu" else None
        count = min(self.task.available("train", present) for present in (False, True))
        if count < FEWEST_TRAINING_IMAGES:
            raise InputError(
                f"has too few images to train a network: {count} of one class, where it needs "
                f"{FEWEST_TRAINING_IMAGES} (npw and cho need far fewer)"
            )
        if not self.task.knows_truth:
            raise InputError("needs the true θ of the present images (task.theta) to train")
        _ = self.task.hypotheses  # a grid that is too large is refused now

    def fit(self) -> None:
        super().fit()
        self.lab.network(self.network_kind)

    def predict(self, images: Tensor) -> Any:
        network: Any = self.lab.network(self.network_kind)
        blocks = self.task.geometry.to_system(images).split(_BLOCK)
        return [self._predicted(network, block) for block in blocks]

    def _predicted(self, network: Any, block: Tensor) -> Any:
        return network.predict(block.to(self.lab.device))

    def diagnose(self, observation: Observation) -> dict[str, Any]:
        warnings = self.lab.network(self.network_kind).warnings(self.task)
        return {"warnings": warnings + self.lab.notes(self.network_kind)}


class Posterior(Learned):
    """A network that learns the ideal observer from samples alone, for any utility.

    It gives a logit l(θ) = log Λ(g | θ)·p(θ) for each cell of the grid. Then Λ = Σ exp l, and the
    posterior p(θ | g, H1) is the softmax of l. The estimate and U follow with no chain and no
    retraining, and the rating is Λ·U.
    """

    network_kind = "posterior"
    best_of_family = True

    def _predicted(self, network: Any, block: Tensor) -> Any:
        known = self.lab.shared("inner answers", dict[Any, Tensor]).pop(
            (network, _key(block)), None
        )
        return super()._predicted(network, block) if known is None else known

    def rate(self, images: Tensor) -> Observation:
        hypotheses: Any = self.lab.network(self.network_kind).hypotheses
        weights = hypotheses.with_no_signal(torch.cat(self.predict(images)))
        return self.decide(
            hypotheses.log_lambda(weights), hypotheses.posterior(weights), hypotheses.grid
        )


def _key(block: Tensor) -> str:
    return content_key(block.numpy())


def joined(blocks: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """log Λ and θ̂, from the multi-task network's predictions for blocks of images."""
    log_lambda, estimate = (torch.cat(part).cpu() for part in zip(*blocks, strict=True))
    return log_lambda.double(), estimate


class SubIdeal(Learned):
    """The paper's sub-ideal observer: a multi-task network gives Λ and the estimate.

    It rates by Λ alone. The ideal observer would also weigh U, the estimate's expected utility.
    """

    network_kind = "multitask"

    def _predicted(self, network: Any, block: Tensor) -> Any:
        """`hybrid` asks the same network about the same blocks, and `posterior` may ask a part of
        it, so the answers are shared."""
        key, for_posterior = _key(block), self.lab.shared("inner answers", dict[Any, Tensor])

        def predicted() -> Any:
            own, inner = network.predict_all(block.to(self.lab.device))
            for part, logits in inner.items():
                if logits.shape[1] <= _MOST_KEPT_CELLS:
                    for_posterior[part, key] = logits.clone()
            return own

        return self.lab.shared(f"multitask {key}", predicted)

    def log_lambda_and_estimate(self, images: Tensor) -> tuple[Tensor, Tensor]:
        log_lambda, estimate = joined(self.predict(images))
        return log_lambda, self.task.grid.within(estimate)

    def rate(self, images: Tensor) -> Observation:
        log_lambda, estimate = self.log_lambda_and_estimate(images)
        return Observation(log_lambda, estimate, log_lambda)


class Hybrid(Observer):
    """The paper's hybrid observer, which rates by Λ·U.

    Λ and the estimate θ̂ come from the multi-task network. U = E[u(θ̂, θ) | g], the expected
    utility of that estimate, comes from Markov chains.
    """

    network_kind, reads, family = "multitask", "raw", "learned"

    def __init__(self, lab: Bench) -> None:
        super().__init__(lab)
        if self.task.process:
            raise InputError(
                "needs the likelihood of the raw image, which task.process hides (hybrid_raw reads "
                "the raw data)"
            )
        self.network, self.chains = SubIdeal(lab), Mcmc(lab)
        self.method, self.chunk = self.chains.method, self.chains.chunk
        self.workers = self.chains.workers

    def fit(self) -> None:
        self.network.fit()
        self.chains.fit()

    def rate(self, images: Tensor) -> Observation:
        return self.chains.rate_by(images, rule_of(self, images), self.images_in_all)

    def known_without_chains(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """log Λ and θ̂ of raw data, from the network."""
        return self.log_lambda_and_estimate(self.task.processed(images))

    def log_lambda_and_estimate(self, images: Tensor) -> tuple[Tensor, Tensor]:
        return self.network.log_lambda_and_estimate(images)

    def predict(self, images: Tensor) -> Any:
        return self.network.predict(images)

    def diagnose(self, observation: Observation) -> dict[str, Any]:
        report, network = self.chains.diagnose(observation), self.network.diagnose(observation)
        return report | {"warnings": list(dict.fromkeys(report["warnings"] + network["warnings"]))}
