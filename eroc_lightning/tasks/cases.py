"""A block of cases."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor


class Origin(NamedTuple):
    """The `raw` data (N, ...), any true `background` (N, H, W), and each case's `group` (N).

    A simulator also knows the `rival`'s random parameters (N, D′; NaN where present).
    """

    raw: Tensor
    background: Tensor | None = None
    group: Tensor | None = None
    rival: Tensor | None = None


class _Fields(NamedTuple):
    images: Tensor
    present: Tensor
    theta: Tensor
    residual: Tensor | None = None
    raw: Tensor | None = None
    noiseless: Tensor | None = None


class Cases(_Fields):
    """Images (N, H, W), `present` (N) and `theta` (N, D; NaN where absent).

    A simulator also knows `residual` (N, H, W): the raw data less their true background,
    backprojected. It supervises training and is never shown to an observer. `TaskData` adds the
    `raw` data (N, ...), and `noiseless` (N, H, W): what `images` would be with no noise. `origin`
    stays outside the tuple, so that a training batch does not carry it to the device.
    """

    origin: Origin

    def of(self, origin: Origin) -> Self:
        self.origin = origin
        return self

    @classmethod
    def join(cls, blocks: Sequence["Cases"]) -> "Cases":
        fields: Any = zip(*blocks, strict=True)
        whole: Any = (None if any(p is None for p in f) else torch.cat(f) for f in fields)
        return cls(*whole)

    def take(self, index: Tensor | slice) -> "Cases":
        taken: Any = (None if part is None else part[index] for part in self)
        return Cases(*taken)

    def split(self, size: int) -> list["Cases"]:
        return [self.take(slice(start, start + size)) for start in range(0, len(self.images), size)]
