"""The processing stage: a denoiser or reconstruction between the detector and the observer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor, nn

from eroc_lightning.errors import InputError


@dataclass(frozen=True)
class Processing:
    """Applies the user's callable, and checks what comes back.

    A torch module gets float32 batches (N, 1, H, W), in evaluation mode. Any other callable
    gets one NumPy image (H, W) at a time, so that a filter cannot mix neighbouring cases.
    """

    function: Callable[..., Any]

    def __call__(self, images: Tensor) -> Tensor:
        if len(images) == 0:
            return images
        try:
            if isinstance(self.function, nn.Module):
                device = next(self.function.parameters(), images).device
                with torch.no_grad():
                    batch = images[:, None].to(device, torch.float32, copy=True)
                    result = self.function.eval()(batch).squeeze(1).cpu()
            else:
                each = [np.asarray(self.function(image.copy())) for image in images.numpy()]
                result = torch.from_numpy(np.stack(each))
        except Exception as error:
            raise InputError(
                f"task.process failed with {type(error).__name__}: {error}; a function gets one "
                "NumPy image (H, W), and a torch module a batch (N, 1, H, W)"
            ) from error
        if result.shape != images.shape or not result.isfinite().all():
            raise InputError(
                f"task.process turned images {tuple(images.shape[1:])} into "
                f"{tuple(result.shape[1:])} or non-finite pixels; keep the shape, and finite values"
            )
        return result.to(images.dtype)


def smooth(image: np.ndarray, sigma: float) -> np.ndarray:
    """A Gaussian filter, `sigma` pixels wide: the simplest denoiser."""
    return gaussian_filter(image, sigma)
