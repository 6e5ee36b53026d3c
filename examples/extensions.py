"""A background, a utility and an observer of your own. conf/ beside this file names them."""

import numpy as np
import torch
from torch import Tensor

import eroc_lightning as eroc


class Ripples(eroc.Background):
    """A plane wave of random direction and phase."""

    symmetric = True  # flips and transposes leave the distribution as it is

    def __init__(self, amplitude: float, wavelength: float) -> None:
        self.amplitude, self.wavelength = amplitude, wavelength

    def sample(self, count: int, system: eroc.System, rng: np.random.Generator) -> Tensor:
        y, x = np.indices(system.shape) + 0.5
        angle, phase = rng.uniform(0, 2 * np.pi, (2, count, 1, 1))
        along = x * np.cos(angle) + y * np.sin(angle)
        return torch.from_numpy(
            self.amplitude * np.sin(2 * np.pi * along / self.wavelength + phase)
        )


class Cauchy(eroc.Utility):
    """u = 1 / (1 + |θ̂ − θ|² / scale²)."""

    def __init__(self, scale: float) -> None:
        self.scale = scale

    def __call__(self, estimate: Tensor, truth: Tensor) -> Tensor:
        return 1 / (1 + (estimate - truth).square().sum(-1) / self.scale**2)


class Brightest(eroc.Observer):
    """Rates by the brightest spot after smoothing, and reports its place as (x, y)."""

    def __init__(self, lab: eroc.Lab, size: int) -> None:
        super().__init__(lab)
        if lab.task.signal.names != ("x", "y"):
            raise eroc.InputError("estimates a location and nothing else")
        self.size = size

    def rate(self, images: Tensor) -> eroc.Observation:
        smooth = torch.nn.functional.avg_pool2d(images, self.size, stride=1)
        rating, index = smooth.flatten(1).max(1)
        corner = torch.stack([index % smooth.shape[2], index // smooth.shape[2]], 1)
        return eroc.Observation(rating, corner + self.size / 2)
