"""The clustered lumpy background of Bochud, Abbey and Eckstein."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from eroc_lightning.errors import InputError, require_positive
from eroc_lightning.measurement.system import COLUMNS, ROWS, System
from eroc_lightning.objects.backgrounds import Background

_KERNELS = 8
_IMAGES_PER_DRAW_OF_KERNELS = 16
_MARGIN_IN_SPREADS = 2.6


@dataclass(frozen=True)
class ClusteredLumpyBackground(Background):
    """b = Σ_clusters Σ_blobs exp(−α·r^β / L), scaled to [0, 1] image by image.

    L is the radius, in the pixel's direction, of an ellipse with half-axes `length_x` and
    `length_y` turned by the blob's own angle. Blobs scatter about their cluster by `spread`.
    """

    mean_clusters: float = 70.0
    mean_blobs: float = 20.0
    length_x: float = 5.0
    length_y: float = 2.0
    alpha: float = 2.1
    beta: float = 0.5
    spread: float = 12.0
    symmetric = True

    def __post_init__(self) -> None:
        require_positive(**vars(self))

    def check(self, system: System) -> None:
        if system.is_volume:
            raise InputError(
                "the clustered lumpy background is two-dimensional; in a volume, use "
                "background=known, power_law or lumpy, or your own"
            )
        if (system.height, system.width) != (1, 0):
            raise InputError(
                "the clustered lumpy background is defined on pixels, with no PRF; "
                "keep task.system.height=1 and task.system.width=0"
            )

    def __str__(self) -> str:
        return "a clustered lumpy background"

    def blob(self, dx: Tensor, dy: Tensor, angle: Tensor) -> Tensor:
        """The blob at offsets (dx, dy) from its centre; the arguments broadcast."""
        along = (dx * angle.cos() + dy * angle.sin()) / self.length_x
        across = (dy * angle.cos() - dx * angle.sin()) / self.length_y
        squared = (dx.square() + dy.square()).clamp(min=1e-12)
        # r / L is the length of (along, across).
        return (-self.alpha * along.hypot(across) * squared ** ((self.beta - 1) / 2)).exp()

    def sample_direct(self, count: int, system: System, rng: np.random.Generator) -> Tensor:
        """The definition, blob by blob: the reference for `sample`."""
        images = torch.zeros(count, *system.shape)
        for image in images:
            _, centres = self._centres(1, system, rng)
            blobs = np.column_stack([centres, rng.uniform(0, 2 * math.pi, len(centres))])
            for some in torch.from_numpy(blobs).float().split(64):
                dy, dx = system.offsets(ROWS, some[:, 0]), system.offsets(COLUMNS, some[:, 1])
                image += self.blob(dx[:, None], dy[..., None], some[:, 2, None, None]).sum(0)
        return _to_unit_range(images)

    def sample(self, count: int, system: System, rng: np.random.Generator) -> Tensor:
        """Convolve blob counts with a few kernels by FFT.

        Each kernel takes a random angle from its own sector and a random sub-pixel offset, so
        angles and positions stay continuous and the blob's cusp is not pinned to pixel centres.
        """
        images = torch.empty(count, *system.shape)
        for block in images.split(_IMAGES_PER_DRAW_OF_KERNELS) if count else ():
            block.copy_(self._convolve(len(block), system, rng))
        return _to_unit_range(images)

    def _centres(
        self, count: int, system: System, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each blob's image (blobs) and its centre as (y, x) (blobs, 2)."""
        owner = np.repeat(np.arange(count), rng.poisson(self.mean_clusters, count))
        blobs = rng.poisson(self.mean_blobs, len(owner))
        centres = np.repeat(rng.random((len(owner), 2)) * system.shape, blobs, axis=0)
        return np.repeat(owner, blobs), centres + rng.normal(0, self.spread, centres.shape)

    def _convolve(self, count: int, system: System, rng: np.random.Generator) -> Tensor:
        margin = math.ceil(_MARGIN_IN_SPREADS * self.spread)
        size = [next_fast_len(2 * (side + margin), real=True) for side in system.shape]
        angle = (np.arange(_KERNELS) + rng.random(_KERNELS)) * math.pi / _KERNELS
        draws = np.stack([angle, *rng.uniform(-0.5, 0.5, (2, _KERNELS))])
        turn, shift_y, shift_x = torch.from_numpy(draws).float()[..., None, None]
        dy, dx = (torch.fft.fftfreq(side, 1 / side) for side in size)
        spectra = torch.fft.rfft2(self.blob(dx - shift_x, dy[:, None] - shift_y, turn))

        owner, centres = self._centres(count, system, rng)
        # About one blob in a thousand lies past the margin; it moves in to the margin's edge.
        pixel = np.floor(centres).astype(int).clip(-margin, np.add(system.shape, margin - 1)) % size
        kernel = rng.integers(_KERNELS, size=len(owner))
        cell = torch.from_numpy((kernel * size[0] + pixel[:, 0]) * size[1] + pixel[:, 1])
        images = []
        for cells in cell.split(np.bincount(owner, minlength=count).tolist()):
            counts = torch.zeros(_KERNELS * size[0] * size[1])
            counts.index_add_(0, cells, torch.ones(len(cells)))
            product = torch.fft.rfft2(counts.view(_KERNELS, *size)).mul_(spectra).sum(0)
            images.append(torch.fft.irfft2(product, size)[: system.shape[0], : system.shape[1]])
        return torch.stack(images)


def _to_unit_range(images: Tensor) -> Tensor:
    low, high = images.amin((1, 2), keepdim=True), images.amax((1, 2), keepdim=True)
    return (images - low) / (high - low).clamp(min=1e-12)
