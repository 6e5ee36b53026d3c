"""Parallel-beam CT, and filtered backprojection."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from eroc_lightning.errors import InputError, SettingError, is_number, require_choice, require_count
from eroc_lightning.measurement.operators import Operator
from eroc_lightning.measurement.processing import Reconstruction
from eroc_lightning.measurement.system import System

MAX_VIEWS_TIMES_PIXELS = 2**26
WINDOWS: dict[str, Callable[[Tensor], Tensor]] = {
    "ramp": torch.ones_like,
    "shepp-logan": lambda f: torch.sinc(f / 2),
    "cosine": lambda f: (math.pi * f / 2).cos(),
    "hamming": lambda f: 0.54 + 0.46 * (math.pi * f).cos(),
    "hann": lambda f: 0.5 + 0.5 * (math.pi * f).cos(),
}
"""What multiplies the ramp, at frequencies from 0 to 1 times the cutoff."""


class Ct(Operator):
    """Parallel-beam CT: line integrals through the image, in pixel lengths, by Joseph's method.

    The raw data are sinograms (N, views, detectors). Detectors are a pixel apart and span the
    diagonal. Detector d lies at x·cos φ − y·sin φ = d − (detectors − 1) / 2 from the image's
    centre.

    The geometry is that of scikit-image's `radon`, which we cannot use because it has no exact
    adjoint, no batches and no gradients.

    Args:
        views: How many angles. View k is at φ = k·π / views.
    """

    def __init__(self, views: int = 60) -> None:
        require_count(1, views=views)
        self.views = views

    def prepare(self, system: System) -> None:
        if self.views * system.pixels > MAX_VIEWS_TIMES_PIXELS:
            raise InputError(
                f"task.operator.views times the pixels is over the limit of "
                f"{MAX_VIEWS_TIMES_PIXELS:,}; use fewer views or a smaller task.system.shape"
            )
        self._shape, detectors = system.shape, math.ceil(math.hypot(*system.shape)) + 2
        self._sinogram = self.views, detectors + (detectors - system.shape[1]) % 2
        self._matrices: dict[tuple[Any, ...], Tensor] = {}

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self._shape

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_matrices": {}}

    def _weights(self, joseph: bool, chosen: range) -> sparse.csr_array:
        """Each pixel's share in its two nearest rays of the chosen views: sparse (pixels, rays)."""
        views, detectors = len(chosen), self._sinogram[1]
        y, x = (np.arange(size) + (1 - size) / 2 for size in self._shape)
        rays = np.empty((len(y) * len(x), views, 2), np.int32)
        weights = np.empty(rays.shape, np.float32)
        for view, angle in enumerate(np.array(chosen) * math.pi / self.views):
            cos, sin = math.cos(angle), math.sin(angle)
            place = (x * cos - y[:, None] * sin).reshape(-1, 1) + (detectors - 1) / 2
            nearest, reach = np.floor(place) + (0, 1), max(abs(cos), abs(sin)) if joseph else 1
            rays[:, view] = view * detectors + nearest
            weights[:, view] = (1 - np.abs(place - nearest) / reach).clip(min=0) / reach
        starts = np.arange(len(rays) + 1, dtype=np.int32) * 2 * views
        parts = weights.ravel(), rays.ravel(), starts
        return sparse.csr_array(parts, shape=(len(rays), views * detectors))

    def matrix(self, kind: str, views: range, like: Tensor) -> Tensor:
        """For some views, the sparse "project" (rays, pixels), or its "adjoint" or "smear"."""
        key = kind, views, like.device, like.dtype
        if key not in self._matrices:
            weights = self._weights(kind != "smear", views)
            weights = weights.T.tocsr() if kind == "project" else weights
            parts = weights.indptr, weights.indices, weights.data
            starts, columns, entries = map(torch.from_numpy, parts)
            with warnings.catch_warnings(action="ignore"), torch.inference_mode(False):
                matrix = torch.sparse_csr_tensor(starts, columns, entries, weights.shape)
                self._matrices[key] = matrix.to(like)
        return self._matrices[key]

    def _apply(self, kind: str, values: Tensor, shape: tuple[int, ...]) -> Tensor:
        result = self.matrix(kind, range(self.views), values) @ values.flatten(1).T.contiguous()
        return result.T.reshape(len(values), *shape)

    def A(self, images: Tensor) -> Tensor:
        return self._apply("project", images, self._sinogram)

    def A_adjoint(self, data: Tensor) -> Tensor:
        return self._apply("adjoint", data, self._shape)

    def smeared(self, data: Tensor) -> Tensor:
        """Backprojection with linear interpolation, which has none of the adjoint's moiré."""
        return self._apply("smear", data, self._shape)

    def __str__(self) -> str:
        return f"tomography with {self.views} views"


@dataclass
class Fbp(Reconstruction):
    """Filtered backprojection, the classic reconstruction of CT. Give it to a task as `process`.

    Args:
        filter: "ramp", or a smoother one: "shepp-logan", "cosine", "hamming" or "hann".
        cutoff: The frequency at which the filter ends, as a share of the Nyquist limit.
    """

    filter: str = "ramp"
    cutoff: float = 1.0
    linear = True

    def __post_init__(self) -> None:
        require_choice(tuple(WINDOWS), filter=self.filter)
        if not (is_number(self.cutoff) and 0 < self.cutoff <= 1):
            raise SettingError("cutoff", f"is {self.cutoff!r}; give a share above 0, up to 1")

    def __call__(self, data: Tensor, operator: object) -> Tensor:
        if not isinstance(operator, Ct):
            raise InputError("process=fbp reconstructs a sinogram; add operator=ct")
        size = 2 ** math.ceil(math.log2(2 * data.shape[-1]))
        # The ramp's kernel, sampled in space: sampling |f| itself would shift the mean level.
        offset = torch.fft.fftfreq(size, 1 / size, dtype=torch.float64).round()
        kernel = (-(offset % 2) / (math.pi * offset) ** 2).where(offset != 0, 0.25)
        frequency = 2 * torch.fft.rfftfreq(size, dtype=torch.float64) / self.cutoff
        gain = torch.fft.rfft(kernel).real * WINDOWS[self.filter](frequency) * (frequency <= 1)
        filtered = torch.fft.irfft(torch.fft.rfft(data, size) * gain.to(data))
        return operator.smeared(filtered[..., : data.shape[-1]]) * (math.pi / operator.views)

    def __str__(self) -> str:
        return f"filtered backprojection ({self.filter})"
