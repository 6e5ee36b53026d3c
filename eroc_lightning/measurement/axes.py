"""Arithmetic on images (N, *shape) that holds for any number of axes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce

import torch
from torch import Tensor, nn

DIMENSIONS = (2, 3)
"""How many axes a user's images may have."""
COORDINATES = ("x", "y", "z")
"""The order of a location. Arrays have the opposite one, so x runs along their last axis."""
_VALUES_AT_ONCE = 2**21


class PerAxis(nn.Module):
    """A fixed tensor for `each` axis. They follow a network to its device, and are not saved."""

    def __init__(self, *tensors: Tensor) -> None:
        super().__init__()
        for axis, tensor in enumerate(tensors):
            self.register_buffer(f"axis_{axis}", tensor.contiguous(), persistent=False)

    @property
    def each(self) -> list[Tensor]:
        return [tensor for _, tensor in self.named_buffers(remove_duplicate=False)]


def image_axes(images: Tensor) -> tuple[int, ...]:
    return tuple(range(1, images.ndim))


def inner(first: Tensor, second: Tensor, keepdim: bool = False) -> Tensor:
    """⟨first, second⟩ for each image: (N)."""
    product = first * second
    return product.sum(image_axes(product), keepdim)


def combinations(values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Every combination of the values (n) under each name, with the last varying fastest."""
    mesh = torch.meshgrid(*values.values(), indexing="ij") if values else ()
    return {name: own.flatten() for name, own in zip(values, mesh, strict=True)}


def outer(factors: Sequence[Tensor]) -> Tensor:
    """The outer product of (..., pixels) for each axis: (..., *shape)."""
    flat = reduce(lambda a, b: (a[..., None] * b[..., None, :]).flatten(-2), factors)
    return flat.unflatten(-1, [factor.shape[-1] for factor in factors])


def sum_of_products(leading: Sequence[Tensor], last: Tensor, weights: Tensor) -> Tensor:
    """Σ_r weight_r · the outer product of factors (N, terms, pixels), one for each axis.

    `weights` is (N, terms or 1, 1), and the result (N, *shape).
    """
    sides = [factor.shape[-1] for factor in leading]
    size = max(1, _VALUES_AT_ONCE // (last.shape[1] * math.prod(sides)))
    blocks = zip(*(part.split(size) for part in (weights, last, *leading)), strict=True)
    images = [(outer(first).flatten(2) * weight).mT @ end for weight, end, *first in blocks]
    return (images[0] if len(images) == 1 else torch.cat(images)).unflatten(1, sides)


def transformed(images: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Apply a matrix (new, old) along each axis."""
    images = images @ matrices[-1].T
    for axis in reversed(range(1, len(matrices))):
        later = images.shape[axis + 1 :]
        images = (matrices[axis - 1] @ images.flatten(axis + 1)).unflatten(-1, later)
    return images


def unit_images(shape: Sequence[int], block: int = 512) -> Iterator[Tensor]:
    """The columns of the identity, in blocks (M, *shape) of float64."""
    for pixels in torch.arange(count := math.prod(shape)).split(block):
        yield torch.nn.functional.one_hot(pixels, count).double().view(-1, *shape)
