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


class Cases(_Fields):
    """Images (N, H, W), `present` (N) and `theta` (N, D; NaN where absent).

    A simulator also knows `residual` (N, H, W): the raw data less their true background,
    backprojected. It supervises training and is never shown to an observer. `origin` stays
    outside the tuple, so that a training batch does not carry it to the device.
    """

    origin: Origin

    def of(self, origin: Origin) -> Self:
        self.origin = origin
        return self

    @classmethod
    def join(cls, blocks: Sequence["Cases"]) -> "Cases":
        fields: Any = zip(*blocks, strict=True)
        return cls(*(torch.cat(parts) for parts in fields if all(p is not None for p in parts)))

    def take(self, index: Tensor) -> "Cases":
        return Cases(*(part[index] for part in self if part is not None))

    def split(self, size: int) -> list["Cases"]:
        pieces = (part.split(size) for part in self if part is not None)
        return [Cases(*piece) for piece in zip(*pieces, strict=True)]
