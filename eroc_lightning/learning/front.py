"""The fixed front end of the compact networks: matched filters, plain and prewhitened."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from eroc_lightning.inference.grid import Grid
from eroc_lightning.inference.spectrum import cosine_bases, mean_and_power
from eroc_lightning.inference.templates import Templates
from eroc_lightning.measurement.system import COLUMNS, ROWS, bell
from eroc_lightning.tasks.base import Task

SAMPLES_PER_PATCH = 4
_PATCH_IN_SIGNAL_EXTENTS = 2.6
_CALIBRATION_IMAGES = 4000


class Filtered(NamedTuple):
    """`maps` (N, channels, h, w) cover the image; `correlation` (N, V, Y, X) covers the grid."""

    maps: Tensor
    correlation: Tensor


class MatchedFilters(nn.Module):
    """c(θ) = sᵀK⁻¹(g − ḡ) and e(θ) = sᵀK⁻¹s, with K diagonal in the cosine basis.

    These give log Λ(g | θ) = A·c − A²·e / 2 for a Gaussian background, so a network starts as
    a good linear observer and learns only what is not Gaussian. All lengths follow the signal's
    size and all scales follow the images, so nothing is tied to one task.
    """

    mean: Tensor
    gain: Tensor
    energy: Tensor
    scale: Tensor
    rows: Tensor
    columns: Tensor

    def __init__(self, task: Task, grid: Grid) -> None:
        super().__init__()
        signal, system = task.signal, task.system
        width = signal.parameters["width"]
        patch = max(_PATCH_IN_SIGNAL_EXTENTS * signal.extent(system, width.mean), SAMPLES_PER_PATCH)
        self.nodes = {"width": torch.tensor([width.mean])}
        if "width" in signal.names:
            self.nodes["width"] = torch.linspace(*width.bounds, 4)
        # Gaussians of the signal's extent stand in for it here, since they are separable.
        extents = torch.tensor([signal.extent(system, w) for w in self.nodes["width"].tolist()])
        blur, probes = [], []
        for name, axis in (("y", ROWS), ("x", COLUMNS)):
            size = system.shape[axis]
            samples = SAMPLES_PER_PATCH * max(1, math.ceil(size / patch - 0.2))
            self.nodes[name] = (torch.arange(samples) + 0.5) * size / samples
            offsets = system.offsets(axis, self.nodes[name])[None, None]
            blur.append(bell(offsets, (0.6 * size / samples) ** 2))
            probes.append(bell(offsets, extents.clamp(min=0.5).view(-1, 1, 1, 1) ** 2))
        rows, columns = cosine_bases(system.shape)
        self.blur, self.plain = Templates(*blur), Templates(*probes)
        self.white = self.plain.in_basis(rows, columns)
        self.on_grid = Templates.at(signal, system, grid.nodes).in_basis(rows, columns)
        self.widths = len(self.nodes["width"])
        self.channels = 2 * self.widths + 1
        self.register_buffer("rows", rows, persistent=False)
        self.register_buffer("columns", columns, persistent=False)
        self.register_buffer("mean", torch.zeros(system.shape, dtype=torch.float64))
        self.register_buffer("gain", torch.ones(system.shape))
        self.register_buffer("energy", torch.ones(grid.shape[1:]))
        self.register_buffer("scale", torch.ones(self.channels, 1, 1))

    def calibrate(self, task: Task, seed: int) -> None:
        """Measure the mean, the power spectrum and the maps' scales on training images."""
        self.mean, power = mean_and_power(task.examples(_CALIBRATION_IMAGES, seed))
        passed = task.transfer(seed)
        self.gain = passed / power
        self.energy = self.on_grid.energy(passed.square() / power)
        maps = torch.cat([self(images).maps for images in task.examples(256, seed)])
        self.scale = self.scale * maps.std((0, 2, 3)).clamp(min=1e-30)[:, None, None]

    def forward(self, images: Tensor) -> Filtered:
        centred = (images - self.mean.to(images.dtype)).float()
        whitened = self.rows @ (centred @ self.columns.T) * self.gain
        maps = [
            self.white.correlate(whitened),
            self.plain.correlate(centred),
            self.blur.correlate(centred),
        ]
        return Filtered(torch.cat(maps, 1) / self.scale, self.on_grid.correlate(whitened))
