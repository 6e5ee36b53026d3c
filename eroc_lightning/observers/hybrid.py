"""The paper's hybrid approximation of the ideal observer."""

from torch import Tensor

from eroc_lightning.observers.mcmc import Mcmc
from eroc_lightning.observers.sub_ideal import SubIdeal


class Hybrid(SubIdeal, Mcmc):
    """T = Λ·U, with Λ and θ̂ from the multi-task network and U = E[u(θ̂, θ) | g] from chains."""

    rate = Mcmc.rate

    def known_without_chains(self, images: Tensor) -> tuple[Tensor, Tensor]:
        return self.log_lambda_and_estimate(images)
