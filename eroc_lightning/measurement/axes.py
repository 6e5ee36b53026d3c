"""Arithmetic on images (N, *shape) that holds for any number of axes."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import torch
from torch import Tensor

DIMENSIONS = (2,)
"""How many axes a user's images may have."""
COORDINATES = ("x", "y", "z")
"""The order of a location. Arrays have the opposite one, so x runs along their last axis."""


def image_axes(images: Tensor) -> tuple[int, ...]:
    return tuple(range(1, images.ndim))


def inner(first: Tensor, second: Tensor, keepdim: bool = False) -> Tensor:
    """⟨first, second⟩ for each image: (N)."""
    product = first * second
    return product.sum(image_axes(product), keepdim)


def outer(factors: Sequence[Tensor]) -> Tensor:
    """The outer product of (..., pixels) for each axis: (..., *shape)."""
    flat = reduce(lambda a, b: (a[..., None] * b[..., None, :]).flatten(-2), factors)
    return flat.unflatten(-1, [factor.shape[-1] for factor in factors])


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
