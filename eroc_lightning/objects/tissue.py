"""Where in a stack a crop lies within tissue."""

from typing import NamedTuple

import numpy as np

from eroc_lightning.errors import SettingError, is_number, require_finite
from eroc_lightning.storage import Stack

_MOST_CORNERS = 4096  # kept for each image, which bounds the memory


class Corners(NamedTuple):
    """Top-left corners (M, 2) that stand for all `total` of an image's allowed ones."""

    sample: np.ndarray
    total: int


class Tissue:
    """Pixels above `threshold` and non-zero in `mask`; a crop needs the share `coverage` of them.

    The mask has an image for each of the stack's, or one for all.
    """

    def __init__(
        self, images: Stack, mask: Stack | None, threshold: float | None, coverage: float
    ) -> None:
        if threshold is not None:
            require_finite(threshold=threshold)
        if not (is_number(coverage) and 0 < coverage <= 1):
            raise SettingError("coverage", f"is {coverage!r}; give a share above 0 and up to 1")
        if mask is not None and tuple(mask.shape) not in (images.shape, (1, *images.shape[1:])):
            raise SettingError(
                "mask",
                f"has shape {tuple(mask.shape)}; give the backgrounds' {tuple(images.shape)}, or "
                "one such image",
            )
        self.images, self.mask, self.threshold, self.coverage = images, mask, threshold, coverage
        self._found: dict[tuple[int, ...], list[Corners]] = {}

    def corners(self, shape: tuple[int, int]) -> list[Corners]:
        """For each image, where a crop of this shape may lie."""
        if shape not in self._found:
            self._found[shape] = [self._scan(i, *shape) for i in range(len(self.images))]
        return self._found[shape]

    def _scan(self, index: int, rows: int, columns: int) -> Corners:
        inside = np.ones(self.images.shape[1:], bool)
        if self.threshold is not None:
            inside &= np.asarray(self.images[index]) > self.threshold
        if self.mask is not None:
            inside &= np.asarray(self.mask[index % len(self.mask)]) != 0
        sums = np.pad(inside.cumsum(0).cumsum(1), ((1, 0), (1, 0)))
        sums = sums[rows:] - sums[:-rows]
        covered = (sums[:, columns:] - sums[:, :-columns]) / (rows * columns)
        allowed = np.argwhere(covered >= self.coverage).astype(np.int32)
        kept = np.random.default_rng(index).permutation(len(allowed))[:_MOST_CORNERS]
        return Corners(allowed[kept], len(allowed))
