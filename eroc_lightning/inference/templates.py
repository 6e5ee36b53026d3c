"""The signal at every node of a grid, and the log-likelihood ratios that follow."""

import math
from collections.abc import Iterator, Mapping
from itertools import product

import torch
from torch import Tensor

from eroc_lightning.measurement.axes import PerAxis, inner, outer, sum_of_products
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.signals import Signal

_VALUES_AT_ONCE = 2**21
_MOST_PAIRED = 256  # terms


class Templates(PerAxis):
    """Unit-amplitude signals in shapes (V) and at places (Y, X), with one factor for each axis.

    A factor is (V, terms, nodes, pixels), for the nodes and the pixels along its axis.
    """

    factors = PerAxis.each

    @classmethod
    def at(cls, signal: Signal, system: System, nodes: Mapping[str, Tensor]) -> "Templates":
        return cls(*signal.factors(system, nodes))

    def in_basis(self, *bases: Tensor) -> "Templates":
        """The templates' coefficients on separable functions, (functions, pixels) for each axis."""
        return Templates(*(f @ basis.T for f, basis in zip(self.factors, bases, strict=True)))

    def in_frequency(self) -> "Templates":
        """Their unitary Fourier transforms."""
        return Templates(*(torch.fft.fft(factor, norm="ortho") for factor in self.factors))

    def correlate(self, images: Tensor) -> Tensor:
        """⟨s, g⟩: (N, H, W) → (N, V, Y, X)."""
        *leading, last = factors = self.factors
        nodes = [factor.shape[2] for factor in factors]
        if max(nodes[:-1]) == 1:  # with a single row, it is cheaper to sum the terms first
            row = outer([factor[:, :, 0] for factor in leading]).flatten(2)
            whole = torch.einsum("vrh,vrxw->vxhw", row, last)
            return torch.einsum("nhw,vxhw->nvx", images.flatten(1, -2), whole).unflatten(2, nodes)
        # The first pass leaves this many values for each image, which many terms make large.
        size = max(1, _VALUES_AT_ONCE // (last[..., 0].numel() * images.shape[1:-1].numel()))
        if len(images) > size:
            return torch.cat([self.correlate(block) for block in images.split(size)])
        part = torch.einsum("n...w,vrxw->vnxr...", images, last)
        for factor in leading[:0:-1]:
            part = torch.einsum("vnxr...h,vryh->vnyxr...", part, factor).flatten(2, 3)
        return torch.einsum("vnxrh,vryh->nvyx", part, leading[0]).unflatten(3, nodes[1:])

    def energy(self, weight: Tensor) -> Tensor:
        """Σ weight · |s|², for a weight (H, W): (V, Y, X)."""
        factors, total = self.factors, torch.zeros(())
        if factors[0].shape[1] > max(_MOST_PAIRED, math.prod(f.shape[2] for f in factors)):
            return self._energy_by_place(weight)
        for term in range(factors[0].shape[1]):
            first, *between, last = (f * f[:, term, None].conj() for f in factors)
            part = first @ weight.to(first).flatten(1)
            for pair in between:
                part = (pair[:, :, None] @ part.unflatten(3, (pair.shape[3], -1))).flatten(2, 3)
            total = total + torch.einsum("vryw,vrxw->vyx", part, last)
        return total.real.unflatten(1, [factor.shape[2] for factor in factors[:-1]])

    def _energy_by_place(self, weight: Tensor) -> Tensor:
        """The same from whole signals, which is cheaper than pairs if terms outnumber places."""
        nodes, energies = [factor.shape[2] for factor in self.factors], []
        for place in product(*map(range, nodes)):
            *leading, last = (f[:, :, node] for f, node in zip(self.factors, place, strict=True))
            signals = sum_of_products(leading, last, last.new_ones(len(last), 1, 1))
            energies.append(inner(signals.abs().square(), weight.to(signals.real)))
        return torch.stack(energies, 1).unflatten(1, nodes)


def log_ratio(amplitude: Tensor, correlation: Tensor, energy: Tensor) -> Tensor:
    """A·c − A²·e / 2 on the grid: (A), (N, V, Y, X), (V, Y, X) or (N, V, Y, X) → (N, cells)."""
    scale = amplitude.view(-1, *[1] * (correlation.ndim - 1))
    cost = -scale.square() / 2 * energy.unsqueeze(-correlation.ndim)
    return torch.addcmul(cost, scale, correlation[:, None]).flatten(1)


def unit_signals(signal: Signal, system: System, nodes: Mapping[str, Tensor]) -> Iterator[Tensor]:
    """Blocks (M, H, W) of the unit-amplitude signals at the nodes, in the order (V, Y, X)."""
    names = (*signal.shape_names, *system.axes)
    places = torch.cartesian_prod(*(nodes[name] for name in names))
    for block in places.split(max(16, 2**19 // system.pixels)):
        values = dict(zip(names, block.T, strict=True))
        yield signal.image(system, amplitude=torch.ones_like(block[:, 0]), **values)
