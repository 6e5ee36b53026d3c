"""A signal given as an image."""

import math
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from eroc_lightning.errors import SettingError
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.signals import Signal

MAX_SIDE = 256
_LOBES = 4


class PatchSignal(Signal):
    """s = A · height · `patch` (h, w), centred on the location and magnified by `width`.

    Its singular vectors are the separable terms. Between pixels they are interpolated by
    Lanczos's kernel, and then they pass the system's blur.
    """

    def __init__(self, patch: ArrayLike, amplitude: Any, location: Any, width: Any = 1) -> None:
        super().__init__(amplitude, width, location)
        self.patch = np.asarray(patch, dtype=np.float64)
        if self.patch.ndim != 2 or max(self.patch.shape) > MAX_SIDE:
            raise SettingError(
                "patch", f"has shape {self.patch.shape}; give one image, up to {MAX_SIDE} a side"
            )
        if not np.isfinite(self.patch).all() or not self.patch.any():
            raise SettingError("patch", "must be finite, and not all 0")
        left, values, right = np.linalg.svd(self.patch, full_matrices=False)
        kept = values > 1e-5 * values[0]
        self._terms = [torch.from_numpy(t[kept]) for t in (left.T * values[:, None], right)]
        padded = np.pad(self.patch, 1)
        slope = sum(np.square(np.diff(padded, axis=axis)).sum() for axis in (0, 1))
        self._extent = math.sqrt(np.square(padded).sum() / slope)  # a Gaussian's would be its σ

    def extent(self, system: System, width: float) -> float:
        return math.hypot(width * self._extent, system.width)

    def factor(self, system: System, axis: int, centre: Tensor, width: Tensor) -> Tensor:
        # What lies just outside the image is blurred into it, so the patch is cut last.
        terms, margin = self._terms[axis].to(centre), math.ceil(4 * system.width)
        pixels = torch.arange(-margin, system.shape[axis] + margin).to(centre) + 0.5
        place = (pixels - centre[..., None]) / width[..., None] + (terms.shape[1] - 1) / 2
        # A patch that is made smaller needs a wider kernel, or its fine detail would alias.
        narrowing = width.clamp(max=1)[..., None]
        reach = math.ceil(_LOBES / min(1, self.parameters["width"].bounds[0]))
        padded, total, weights = F.pad(terms, (1, 1)).T, place.new_zeros(()), place.new_zeros(())
        for tap in (place.floor() + step for step in range(1 - reach, reach + 1)):
            distance = ((place - tap) * narrowing).clamp(-_LOBES, _LOBES)
            weight = (torch.sinc(distance) * torch.sinc(distance / _LOBES))[..., None]
            total = total + padded[(tap + 1).clamp(0, len(padded) - 1).long()] * weight
            weights = weights + weight
        profiles = (total / weights).mT * math.sqrt(system.height)
        if system.width == 0:
            return profiles
        blur = gaussian_filter1d(np.eye(len(pixels)), system.width, mode="constant")
        return profiles @ torch.from_numpy(blur[:, margin:-margin]).to(profiles)
