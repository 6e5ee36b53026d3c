"""The clustered lumpy background of Bochud, Abbey and Eckstein."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from eroc_lightning.errors import InputError, require_memory, require_positive, settings_under
from eroc_lightning.measurement.system import COLUMNS, ROWS, System
from eroc_lightning.objects.backgrounds import Background, images_in_a_block

KINDS = 16
_MARGIN_IN_SPREADS = 2.6


@dataclass(frozen=True)
class ClusteredLumpyBackground(Background):
    """The clustered lumpy background (CLB): clusters of small blobs, which imitate a mammogram.

    It is b = Σ_clusters Σ_blobs exp(−α·r^β / L), scaled to [0, 1] image by image. r is the distance
    from the blob's centre. L is the radius, in that direction, of an ellipse that is turned by the
    blob's own angle.

    A blob is drawn in the pixel in which it falls, as one of 16 kinds. Each kind has an angle and a
    place within the pixel. Simulation and chains share this model.

    Args:
        mean_clusters: The mean number of clusters in an image.
        mean_blobs: The mean number of blobs in a cluster.
        length_x: One half-axis of the ellipse, in pixels.
        length_y: The other.
        alpha: α, which sets how fast a blob falls off.
        beta: β, which sets how sharp its peak is.
        spread: The standard deviation with which blobs scatter about their cluster, in pixels.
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
        blobs = self.mean_clusters * (1 + self.mean_blobs) * images_in_a_block(system)
        larger = max("mean_clusters", "mean_blobs", key=vars(self).__getitem__)
        padded = math.prod(2 * (side + self.margin) for side in system.shape)
        with settings_under("task.background."):
            require_memory(64 * blobs, **{larger: getattr(self, larger)})
            require_memory(16 * KINDS * padded, spread=self.spread)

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
        """Blob by blob, at any angle and place: the reference for `sample`."""
        images = torch.zeros(count, *system.shape)
        for image, latents in zip(images, self.draw_latents(count, system, rng), strict=True):
            blobs = latents[:, 1:][latents[:, 1:, 0].isfinite()]
            blobs[:, 2] = torch.from_numpy(rng.uniform(0, 2 * math.pi, len(blobs)))
            for x, y, angle in (some.T for some in blobs.split(64)):
                dy, dx = system.offsets(ROWS, y), system.offsets(COLUMNS, x)
                image += self.blob(dx[:, None], dy[..., None], angle[:, None, None]).sum(0)
        return to_unit_range(images)

    def sample(self, count: int, system: System, rng: np.random.Generator) -> Tensor:
        return self.from_latents(self.draw_latents(count, system, rng), system)

    def draw_latents(self, count: int, system: System, rng: np.random.Generator) -> Tensor:
        """(count, clusters, 1 + blobs, 3): a cluster's centre and then its blobs, each as
        (x, y, kind). Empty slots hold NaN."""
        clusters = _slots(rng.poisson(self.mean_clusters, count))
        centres = rng.random((clusters.sum(), 2)) * system.shape[::-1]
        sizes = rng.poisson(self.mean_blobs, len(centres))
        places = rng.normal(centres.repeat(sizes, 0), self.spread)
        rows = np.full((len(centres), 1 + sizes.max(initial=1), 3), np.nan, np.float32)
        rows[:, 0] = np.column_stack([centres, np.zeros(len(centres))])
        rows[:, 1:][_slots(sizes)] = np.column_stack(
            [places, rng.integers(KINDS, size=len(places))]
        )
        latents = np.full((*clusters.shape, *rows.shape[1:]), np.nan, np.float32)
        latents[clusters] = rows
        return torch.from_numpy(latents)

    def from_latents(self, latents: Tensor, system: System) -> Tensor:
        blobs = latents[:, :, 1:]
        return to_unit_range(self.summed(blobs, blobs[..., 0].isfinite(), system))

    def as_clusters(self, system: System) -> "ClusteredLumpyBackground":
        return self

    @property
    def margin(self) -> int:
        """The pixels past the image's edge in which blobs lie. About one in a thousand falls
        further out, and moves in to the margin's edge."""
        return math.ceil(_MARGIN_IN_SPREADS * self.spread)

    def pixels(self, blobs: Tensor, system: System) -> tuple[Tensor, Tensor, Tensor]:
        """The kind, the row and the column (...) of blobs (..., 3)."""
        x, y, kind = blobs.floor().long().unbind(-1)
        rows, columns = (side + self.margin - 1 for side in system.shape)
        return kind, y.clamp(-self.margin, rows), x.clamp(-self.margin, columns)

    def kernels(self, dy: Tensor, dx: Tensor) -> Tensor:
        """Each kind of blob, at offsets (Y) and (X) from its pixel: (KINDS, Y, X).

        Two blobs under all flips and quarter turns make the kinds, which keeps those exact
        symmetries. The angles are evenly spaced, and the places give the spectrum of uniform ones.
        """
        angle, place = torch.tensor([1, 3]) * math.pi / 16, torch.tensor([2 + 3j, 5 - 7j]) / 16
        turns = torch.arange(4)[:, None] * math.pi / 2
        angle = (torch.cat([angle, -angle]) + turns).view(KINDS, 1, 1)
        place = (torch.cat([place, place.conj()]) * (1j * turns).exp()).view(KINDS, 1, 1)
        values = self.blob(dx - place.real, dy[:, None] - place.imag, angle)
        return values.where(values > 1e-18, 0)  # no slow denormals

    def summed(self, blobs: Tensor, alive: Tensor, system: System) -> Tensor:
        """The images (N, H, W), before their rescaling, of those `blobs` (N, ..., 3) that are
        `alive` (N, ...). Counts of each kind are convolved with its kernel, by FFT."""
        margin, (height, width) = self.margin, system.shape
        size = [next_fast_len(2 * (side + margin), real=True) for side in system.shape]

        def transform(images: Tensor) -> Tensor:  # an axis at a time spares the rows of padding
            return torch.fft.fft(torch.fft.rfft(images, size[COLUMNS]).mT, size[ROWS])

        spectra = transform(self.kernels(*(torch.fft.fftfreq(n, 1 / n) for n in size)))
        images, at_once = torch.empty(len(blobs), height, width), max(1, 2**19 // spectra.numel())
        for start in range(0, len(blobs), at_once):
            some, real, into = (p[start : start + at_once].cpu() for p in (blobs, alive, images))
            kind, row, column = self.pixels(some[real], system)
            counts = torch.zeros(len(some), KINDS, height + 2 * margin, width + 2 * margin)
            where = real.nonzero()[:, 0], kind, row + margin, column + margin
            counts.index_put_(where, torch.ones(()), accumulate=True)
            whole = torch.fft.irfft2(transform(counts).mul_(spectra).sum(1).mT, size)
            into.copy_(whole[:, margin : margin + height, margin : margin + width])
        return images


def _slots(counts: np.ndarray) -> np.ndarray:
    """Which slots (N, the most) are in use."""
    return np.arange(counts.max(initial=1)) < counts[:, None]


def to_unit_range(images: Tensor) -> Tensor:
    low, high = images.amin((1, 2), keepdim=True), images.amax((1, 2), keepdim=True)
    return (images - low) / (high - low).clamp(min=1e-12)
