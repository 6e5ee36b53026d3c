"""The reconstruction of PET and SPECT, whose raw data are line integrals in Poisson noise."""

import copy
import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from eroc_lightning.errors import InputError, SettingError, is_number, require_count
from eroc_lightning.measurement.ct import Ct
from eroc_lightning.measurement.processing import Reconstruction
from eroc_lightning.offers import offered

_FWHM = math.sqrt(8 * math.log(2))
_CASES_AT_ONCE = 32


@dataclass
class Osem(Reconstruction):
    """Ordered-subsets expectation maximisation (Hudson and Larkin), then a Gaussian filter.

    With A the projector of one subset of the views, g their data and r the noise's floor,

        f ← f · Aᵀ[(g + r) / (A·f + r)] / Aᵀ1.

    The first f is uniform, and its projections hold the counts that lie above the floor.

    Args:
        iterations: Passes through all of the views.
        subsets: Subset s holds views s, s + subsets, and so on. With one, this is MLEM.
        filter: The filter's full width at half maximum, in pixels; 0 for none.
    """

    iterations: int = 4
    subsets: int = 4
    filter: float = 0.0
    linear = False
    _floor = 0.0

    def __post_init__(self) -> None:
        require_count(1, iterations=self.iterations, subsets=self.subsets)
        if not (is_number(self.filter) and self.filter >= 0):
            raise SettingError(
                "filter",
                f"is {self.filter!r}; give a Gaussian's full width at half maximum in pixels, or 0",
            )

    def on(self, operator: Any, noise: Any, data: Tensor) -> Self:
        self._check(operator)
        if not (poisson := offered(noise, "as_poisson", "apply")):
            raise InputError(
                f"process=osem is for counts of emitted photons, and the data are in {noise}; use "
                "noise=poisson, or process=fbp"
            )
        exposure, floor = poisson()
        if data.min() < -6 * math.sqrt(floor / exposure):  # six deviations below an empty ray
            raise InputError(
                "process=osem cannot show negative activity, but rays through the background fall "
                "far below task.noise.floor; raise the background's level or mean, or use "
                "process=fbp"
            )
        ready = copy.copy(self)
        ready._floor = floor
        return ready

    def _check(self, operator: Any) -> None:
        if not isinstance(operator, Ct):
            raise InputError(
                "process=osem reconstructs a sinogram of counts; it needs a simulated task with "
                "operator=ct noise=poisson"
            )
        if self.subsets > operator.views:
            raise InputError(
                f"task.process.subsets is {self.subsets}, and each needs a view; use at most "
                f"task.operator.views, which is {operator.views}"
            )
        if self.filter > max(operator.image_shape):
            raise InputError(
                f"task.process.filter is {self.filter:g} pixels, wider than the image; lower it"
            )

    def __call__(self, data: Tensor, operator: Any) -> Tensor:
        """Sinograms (N, views, detectors) → images (N, H, W), in the object's units."""
        self._check(operator)
        blocks = [self._iterate(block, operator) for block in data.split(_CASES_AT_ONCE)]
        images = torch.cat(blocks).unflatten(1, operator.image_shape)
        if not self.filter:
            return images
        sigma = self.filter / _FWHM
        return torch.from_numpy(gaussian_filter(images.cpu().numpy(), (0, sigma, sigma))).to(data)

    def _iterate(self, data: Tensor, ct: Ct) -> Tensor:
        """Images (N, pixels). Cases are columns meanwhile, as sparse products want them."""
        subsets, total = [], 0.0
        for first in range(self.subsets):
            views = range(first, ct.views, self.subsets)
            project, adjoint = (ct.matrix(kind, views, data) for kind in ("project", "adjoint"))
            counts = (data[:, views].flatten(1).T.contiguous() + self._floor).clamp(min=0)
            sensitivity = adjoint @ torch.ones_like(counts[:, :1])
            subsets.append((project, adjoint, counts, sensitivity))
            total += sensitivity.sum().item()
        start = data.clamp(min=0).sum((1, 2)) / total
        # Empty pixels fall towards zero for ever. Stop them short of the slow denormal numbers.
        least = (1e-18 * start).clamp(min=1e-30)
        image = start.repeat(len(sensitivity), 1)
        for _ in range(self.iterations):
            for project, adjoint, counts, sensitivity in subsets:
                expected = (project @ image).add_(self._floor).clamp_(min=least)
                image.mul_(adjoint @ (counts / expected)).div_(sensitivity).clamp_(min=least)
        return image.T

    def __str__(self) -> str:
        smoothed = f", filter {self.filter:g} pixels" if self.filter else ""
        return f"OSEM (iterations {self.iterations}, subsets {self.subsets}{smoothed})"
