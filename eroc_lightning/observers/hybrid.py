"""The paper's hybrid approximation of the ideal observer."""

from typing import Any

from torch import Tensor

from eroc_lightning.errors import InputError
from eroc_lightning.observers.base import Observation, Observer
from eroc_lightning.observers.lab import Lab
from eroc_lightning.observers.mcmc import Mcmc, rule_of
from eroc_lightning.observers.sub_ideal import SubIdeal, joined


class Hybrid(Observer):
    """T = Λ·U, with Λ and θ̂ from the multi-task network and U = E[u(θ̂, θ) | g] from chains."""

    network_kind, reads, family = "multitask", "raw", "learned"

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        if self.task.process:
            raise InputError(
                "needs the likelihood of the raw image, which task.process hides (hybrid_raw reads "
                "the raw data)"
            )
        self.network, self.chains = SubIdeal(lab), Mcmc(lab)
        self.method, self.chunk = self.chains.method, self.chains.chunk

    def fit(self) -> None:
        self.network.fit()
        self.chains.fit()

    def rate(self, images: Tensor) -> Observation:
        return self.chains.rate_by(images, rule_of(self, images), self.images_in_all)

    def known_without_chains(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """log Λ and θ̂ of raw data, from the network."""
        return self.log_lambda_and_estimate(self.task.processed(images))

    def log_lambda_and_estimate(self, images: Tensor) -> tuple[Tensor, Tensor]:
        return joined(self.predict(images))

    def predict(self, images: Tensor) -> Any:
        return self.network.predict(images)

    def diagnose(self, observation: Observation) -> dict[str, Any]:
        report, network = self.chains.diagnose(observation), self.network.diagnose(observation)
        return report | {"warnings": list(dict.fromkeys(report["warnings"] + network["warnings"]))}
