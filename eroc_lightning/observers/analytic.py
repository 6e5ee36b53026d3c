"""The closed-form ideal observer for a Gaussian image (Wunderlich, Goossens and Abbey)."""

import math

import torch
from torch import Tensor

from eroc_lightning import utilities
from eroc_lightning.errors import InputError
from eroc_lightning.inference.gaussian import Precision
from eroc_lightning.objects.priors import Fixed, Normal
from eroc_lightning.observers.base import Observation, Observer
from eroc_lightning.observers.lab import Lab
from eroc_lightning.tasks.simulated import SimulatedTask


class Analytic(Observer):
    """For A ~ N(μ, τ²), with c = sᵀK⁻¹(g − ḡ) and e = sᵀK⁻¹s at unit amplitude:

    Â = (τ²·c + μ) / (1 + τ²·e), with posterior variance v = τ² / (1 + τ²·e), and
    log Λ = (τ²·c² + 2μ·c − μ²·e) / 2(1 + τ²·e) − ½ log(1 + τ²·e). U is the same for every image.
    """

    task: SimulatedTask
    reads, family = "raw", "bound"

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        task, amplitude = self.task, self.task.signal.parameters["amplitude"]
        gaussian = task.offer("gaussian") if isinstance(task, SimulatedTask) else None
        if gaussian is None or not task.acquisition.gaussian:
            raise InputError("needs a known background, or a Gaussian one, and Gaussian noise")
        if set(task.signal.names) - {"amplitude"} or type(amplitude) not in (Normal, Fixed):
            raise InputError("needs a signal that is known but for a normal amplitude")
        self.level, self.mean = task.acquisition.forward(gaussian[0][None]), amplitude.mean
        self.variance = getattr(amplitude, "std", 0.0) ** 2
        values = {n: torch.tensor([p.mean]).double() for n, p in task.signal.parameters.items()}
        reference = task.signal.image(task.system, **values | {"amplitude": torch.ones(1).double()})
        precision = Precision(task.acquisition, gaussian[1])
        self.filter, self.energy = (
            precision.filters(reference).flatten(),
            precision.energy(reference).item(),
        )
        (weight,) = getattr(self.utility, "weights", None) or (1,)
        self.expected_utility = self._expected(
            weight**2 * self.variance / (1 + self.variance * self.energy)
        )

    def _expected(self, v: float) -> float:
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
        c = self.task.acquisition.statistic(images - self.level).flatten(1) @ self.filter
        mean, variance, shrink = self.mean, self.variance, 1 + self.variance * self.energy
        log_lambda = (variance * c**2 + 2 * mean * c - mean**2 * self.energy) / (2 * shrink)
        estimate = ((variance * c + mean) / shrink)[:, None][:, : len(self.task.signal.names)]
        expected = torch.full_like(c, self.expected_utility)
        return Observation.ideal(log_lambda - math.log(shrink) / 2, estimate, expected)
