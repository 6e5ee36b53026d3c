"""The posterior observer: the ideal rule, applied to a learned posterior."""

import torch
from torch import Tensor

from eroc_lightning.observers.base import Observation
from eroc_lightning.observers.learned import Learned


class Posterior(Learned):
    """From logits l(θ) = log Λ(g | θ)·p(θ): Λ = Σ exp l, and p(θ | g, H1) = softmax l.

    θ̂ and U follow for any utility, with no chain and no retraining.
    """

    network_kind = "posterior"
    best_of_family = True

    def rate(self, images: Tensor) -> Observation:
        logits = torch.cat(self.predict(images))
        grid = self.lab.network(self.network_kind).grid
        return self.decide(logits.logsumexp(1), logits.softmax(1), grid)
