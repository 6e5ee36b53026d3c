"""The covariance K of stationary Gaussian noise: white, periodic, or a region of a larger field."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.measurement.fourier import convolved


class Covariance(ABC):
    """K, acting on data (..., H, W)."""

    spectrum: Tensor | None
    """K's eigenvalues, if the Fourier transform diagonalises it: (H, W), or one for all."""

    @property
    @abstractmethod
    def variance(self) -> float: ...

    @abstractmethod
    def times(self, data: Tensor) -> Tensor:
        """K · data."""

    @abstractmethod
    def solve(self, data: Tensor) -> Tensor:
        """K⁻¹ · data."""

    @abstractmethod
    def plus(self, power: Tensor) -> "Covariance":
        """The covariance once periodic noise of the spectrum `power` (H, W) is added."""


@dataclass(frozen=True)
class Periodic(Covariance):
    """Noise that wraps around the image's edges. With one eigenvalue for all, it is white."""

    spectrum: Tensor

    @property
    def variance(self) -> float:
        return self.spectrum.mean().item()

    def times(self, data: Tensor) -> Tensor:
        return convolved(data, self.spectrum) if self.spectrum.ndim else data * self.variance

    def solve(self, data: Tensor) -> Tensor:
        return convolved(data, 1 / self.spectrum) if self.spectrum.ndim else data / self.variance

    def plus(self, power: Tensor) -> "Periodic":
        return Periodic(self.spectrum + power)


class Region(Covariance):
    """An image of `shape` (H, W), cut from a periodic field with the spectrum `field`.

    The field is at least twice the image's size, so that opposite edges are not neighbours.
    K is then block Toeplitz: the block between two rows depends on their distance alone.
    """

    spectrum = None

    def __init__(self, field: Tensor, shape: tuple[int, ...]) -> None:
        self.field, self.shape = field, shape

    @property
    def variance(self) -> float:
        return self.field.mean().item()

    def times(self, data: Tensor) -> Tensor:
        padded = data.new_zeros(*data.shape[:-2], *self.field.shape)
        padded[..., : self.shape[0], : self.shape[1]] = data
        return convolved(padded, self.field)[..., : self.shape[0], : self.shape[1]]

    def plus(self, power: Tensor) -> "Region":
        repeats = [whole // part for whole, part in zip(self.field.shape, self.shape, strict=True)]
        field = self.field.clone()
        field[:: repeats[0], :: repeats[1]] += power.view(self.shape) * math.prod(repeats)
        return Region(field, self.shape)

    @cached_property
    def _generators(self) -> Tensor:
        """K⁻¹ = U·Uᵀ − V·Vᵀ, where U and V are block triangular and block Toeplitz (Gohberg and
        Heinig). This is [U, V]'s first block column, transformed along the rows: (H + 1, W, 2W).
        """
        rows, columns = self.shape
        with torch.inference_mode(False):
            lags = torch.arange(columns)[:, None] - torch.arange(columns)
            first = _predictor(torch.fft.ifft2(self.field).real[:rows][:, lags])
            last = torch.cat([torch.zeros_like(first[:1]), first.flip(0, 1)[:-1]])
            return torch.fft.rfft(torch.cat([first, last], 2), 2 * rows, dim=0).contiguous()

    def solve(self, data: Tensor) -> Tensor:
        if data.numel() == 0:
            return data
        (rows, columns), generators = self.shape, self._generators.to(data.device)
        solved = []
        for block in data.reshape(-1, rows, columns).split(max(16, 2**19 // (rows * columns))):
            along = torch.fft.rfft(block.double().transpose(0, 1), 2 * rows, dim=0)
            half = torch.fft.irfft((along.conj() @ generators).conj(), dim=0)[:rows]
            half[..., columns:] *= -1
            whole = torch.fft.rfft(half, 2 * rows, dim=0) @ generators.mT
            solved.append(torch.fft.irfft(whole, dim=0)[:rows].transpose(0, 1).to(data.dtype))
        return torch.cat(solved).reshape(data.shape)


def _predictor(blocks: Tensor) -> Tensor:
    """The filter (H, W, W) that leaves of an image's first row what the other rows cannot predict,
    with unit variance. `blocks` (H, W, W) are K's first block column.

    This is Levinson's recursion. K is unchanged by a half turn of the image, so the predictor of
    the last row is that of the first, reversed.
    """
    rows, columns, _ = blocks.shape
    filter_, error = torch.zeros_like(blocks), blocks[0]
    filter_[0] = torch.eye(columns)
    reversed_blocks = blocks.flip(0).transpose(0, 1).reshape(columns, -1)
    for order in range(1, rows):
        known = filter_[:order].flatten(0, 1)
        missed = reversed_blocks[:, (rows - 1 - order) * columns : -columns] @ known
        reflection = torch.linalg.solve(error.flip(0, 1), missed)
        filter_[1 : order + 1] -= (known.flip(0) @ reflection.flip(0)).view(order, columns, -1)
        error = error - missed.T @ reflection
    root = torch.linalg.cholesky((error + error.T) / 2)
    return filter_ @ torch.linalg.inv(root).T


def correlated_draw(field: Tensor, shape: tuple[int, ...], rng: np.random.Generator) -> Tensor:
    """Noise of `shape` (..., H, W), cut from periodic fields of the spectrum `field`."""
    # The image's own pixels are drawn as white noise draws them, so that the two are paired.
    inside = torch.from_numpy(rng.standard_normal(shape, dtype=np.float32))
    if field.shape == shape[-field.ndim :] or inside.numel() == 0:
        return convolved(inside, field.sqrt())
    (rows, columns), gain, around = shape[-2:], field.sqrt().float(), rng.spawn(1)[0]
    for block in inside.view(-1, rows, columns).split(max(1, 2**20 // field.numel())):
        white = torch.from_numpy(around.standard_normal((len(block), *field.shape), np.float32))
        white[:, :rows, :columns] = block
        block.copy_(convolved(white, gain)[:, :rows, :columns])
    return inside
