"""Cartesian MRI, the same with a scan time to share out, and its zero-filled reconstruction."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.special import rel_entr
from torch import Tensor, nn

from eroc_lightning.errors import InputError, SettingError, is_number, require_choice, require_count
from eroc_lightning.measurement.fourier import mirrored
from eroc_lightning.measurement.noise import Noise
from eroc_lightning.measurement.operators import Operator, as_input
from eroc_lightning.measurement.processing import Reconstruction
from eroc_lightning.measurement.system import System
from eroc_lightning.seeds import stream

PATTERNS = ("equispaced", "random", "lowpass")
MASK_ORDERS = ("auto", "centred", "fft")
_DOUBT = 2.0
"""The log likelihood ratio from which a mask's order gets a note."""


def _to_k_space(images: Tensor) -> Tensor:
    return torch.fft.fftshift(torch.fft.fft2(images, norm="ortho"), (-2, -1))


def _from_k_space(data: Tensor) -> Tensor:
    return torch.fft.ifft2(torch.fft.ifftshift(data, (-2, -1)), norm="ortho")


def _plane(mask: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """A mask of up to two axes, from one with more, and notes on how it was read."""
    if mask.ndim < 3:
        return mask, []
    saved, mask = mask.shape, mask.squeeze()
    if mask.ndim == 1 and saved[-1] == 1:  # as fastMRI's (1, W, 1)
        note = f"The mask {saved} was taken to choose columns. To choose rows, save it as (H, 1)."
        return mask, [note]
    if mask.ndim == 3 and mask.shape.count(min(mask.shape)) == 1:  # a copy for each coil or slice
        copies = np.moveaxis(mask, np.argmin(mask.shape), 0)
        mask = copies[0] if (copies == copies[0]).all() else mask
    if mask.ndim > 2:
        raise SettingError("mask", f"is {saved}, which holds several masks; give one")
    return mask, []


def _crowding(mask: np.ndarray) -> float:
    """The log likelihood ratio that samples crowd around the middle, against an even scatter."""
    axes = np.ix_(*(np.fft.fftshift(np.fft.fftfreq(size)) for size in mask.shape))
    outwards = np.argsort(sum(axis**2 for axis in axes), axis=None, kind="stable")
    count, hits = np.arange(1, mask.size), mask.ravel()[outwards].cumsum()[:-1]
    share = mask.mean()

    def surprise(hits: np.ndarray, count: np.ndarray) -> np.ndarray:
        return rel_entr(hits, count * share) + rel_entr(count - hits, count * (1 - share))

    ratio = surprise(hits, count) + surprise(mask.sum() - hits, mask.size - count)
    return ratio[(hits > count * share) & (count > 2)].max(initial=0)


def _centred(mask: np.ndarray, order: str) -> tuple[np.ndarray, list[str]]:
    """The mask with zero frequency in its middle, and notes on any guess of its `order`."""
    if order != "auto":
        return np.fft.fftshift(mask) if order == "fft" else mask, []
    pattern = np.atleast_2d(mask == 1)
    for axis in (0, 1):  # if whole lines are sampled, each line is one piece of evidence
        line = pattern.take([0], axis)
        pattern = line if (pattern == line).all() else pattern
    evidence = _crowding(np.fft.fftshift(pattern)) - _crowding(pattern)
    # A larger mask has more clusters by chance, and few masks lack the lowest frequencies.
    lowest = np.roll(pattern, (1, 1), (0, 1))[:3, :3]
    if evidence > max(_DOUBT, math.log(pattern.size)) * (1 if lowest.all() else 2):
        return np.fft.fftshift(mask), [
            "The mask is densest at its ends, as in the order of fft, so it was centred with "
            "fftshift. If it was centred already, set task.operator.mask_order=centred."
        ]
    rows, columns = pattern.shape
    if evidence > _DOUBT or (pattern[0, 0] and not pattern[rows // 2, columns // 2]):
        return mask, [
            "The mask was taken as centred, though it holds more of k-space's corner than of its "
            "centre. If it needs fftshift, set task.operator.mask_order=fft."
        ]
    return mask, []


def _coils_first(maps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(coils, H, W) for images of this `shape`."""
    if shape in (maps.shape, maps.shape[1:]):
        return maps.reshape(-1, *shape)
    if maps.shape[:-1] == shape:
        return np.moveaxis(maps, -1, 0).copy()
    sides = f"{shape[0]}, {shape[1]}"
    hint = ": complex numbers, for one slice and one set of maps" if maps.ndim > 3 else ""
    raise InputError(
        f"task.operator.coils is {maps.shape}; give (coils, {sides}) or ({sides}, coils){hint}"
    )


class Mri(Operator):
    """MRI: keeps part of the image's Fourier transform, which is called k-space.

    The raw data are complex, (N, H, W) or (N, coils, H, W). With a unitary DFT, they are

        g = mask · fftshift(DFT(coil · f)).

    Args:
        mask: 1 where k-space is sampled and 0 elsewhere: (H, W), (W) for whole columns, or (H, 1)
            for whole rows. Further axes of length 1 are dropped.
        acceleration: In place of a mask, keep one column in this many.
        pattern: How those columns are chosen: "equispaced", "random" or "lowpass".
        centre: The share of all columns, in the middle, that is kept whatever the pattern.
        coils: Complex sensitivity maps, (coils, H, W) or (H, W, coils).
        mask_order: Where the mask has zero frequency: "centred", or first as in "fft". "auto" tells
            by where the mask is densest.

    Example:
        >>> import torch
        >>> import eroc_lightning as eroc
        >>> mri = eroc.Mri(acceleration=4).on(eroc.System((32, 32)))
        >>> data = mri.A(torch.rand(1, 32, 32))
        >>> int((data[0] != 0).any(0).sum())  # the columns that were sampled
        8
    """

    def __init__(
        self,
        mask: ArrayLike | None = None,
        acceleration: float | None = None,
        pattern: str = "equispaced",
        centre: float = 0.08,
        coils: ArrayLike | None = None,
        mask_order: str = "auto",
    ) -> None:
        require_choice(PATTERNS, pattern=pattern)
        require_choice(MASK_ORDERS, mask_order=mask_order)
        if acceleration is not None and mask is not None:
            raise SettingError("acceleration", "is set beside a mask; give one of them")
        if acceleration is not None and not (is_number(acceleration) and acceleration >= 1):
            raise SettingError("acceleration", f"is {acceleration!r}; give a number from 1 up")
        if not (is_number(centre) and 0 <= centre <= 1):
            raise SettingError("centre", f"is {centre!r}; give a share from 0 to 1")
        self.mask = None if mask is None else np.asarray(mask)
        self._notes: list[str] = []
        if self.mask is not None:
            if not (np.isin(self.mask, (0, 1)).all() and self.mask.any()):
                raise SettingError("mask", "must hold 0 and 1 alone, with at least one 1")
            plane, on_shape = _plane(self.mask)
            self.mask, on_order = _centred(plane, mask_order)
            self._notes = on_shape + on_order
        self.coils = None if coils is None else np.asarray(coils, dtype=np.complex128)
        if self.coils is not None and not (np.isfinite(self.coils).all() and self.coils.any()):
            raise SettingError("coils", "must be finite, and not all 0")
        self.acceleration, self.pattern, self.centre = acceleration or 1, pattern, centre

    def prepare(self, system: System) -> None:
        shape = system.shape
        mask = self._columns(shape[1]) if self.mask is None else self.mask
        if mask.shape not in (shape, shape[1:], (1, shape[1]), (shape[0], 1)):
            raise InputError(
                f"task.operator.mask is {mask.shape}, but the images are {shape}; give that "
                f"shape, ({shape[1]}) for columns or ({shape[0]}, 1) for rows"
            )
        if self.coils is not None:
            self.coils = _coils_first(self.coils, shape)
        self._sampled = torch.from_numpy(np.broadcast_to(mask == 1, shape).copy())
        self._maps = None if self.coils is None else torch.from_numpy(self.coils)

    def _columns(self, count: int) -> np.ndarray:
        kept = max(1, round(count / self.acceleration))
        middle = kept if self.pattern == "lowpass" else round(self.centre * count)
        if middle > kept:
            raise InputError(
                f"task.operator.centre keeps {middle} columns, and the acceleration only {kept}; "
                "lower one of them"
            )
        mask = np.zeros(count, bool)
        mask[count // 2 - middle // 2 :][:middle] = True
        outer, extra = np.flatnonzero(~mask), kept - middle
        if self.pattern == "random":  # one order for every acceleration, so that masks are nested
            mask[stream(0, "mask").permutation(outer)[:extra]] = True
        else:
            mask[outer[np.arange(extra) * len(outer) // max(extra, 1)]] = True
        return mask

    def notes(self) -> list[str]:
        return self._notes

    def shown(self) -> dict[str, Tensor]:
        return {"mask": self._sampled} | ({} if self._maps is None else {"coils": self._maps})

    def sampled(self, data: Tensor) -> Tensor:
        return data * self._sampled.to(data.device)

    def _coils(self, like: Tensor) -> Tensor:
        assert self._maps is not None
        return self._maps.to(like.device, like.real.dtype.to_complex())

    def A(self, images: Tensor) -> Tensor:
        seen = images if self._maps is None else images[:, None] * self._coils(images)
        return self.sampled(_to_k_space(seen))

    def combined(self, data: Tensor, weighted: bool = False) -> Tensor:
        """Σ conj(coil) · IDFT(mask · g), over Σ |coil|² if `weighted`: complex (N, H, W)."""
        images = _from_k_space(self.sampled(data))
        if self._maps is None:
            return images
        coils = self._coils(images)
        weight = coils.abs().square().sum(0)
        return (images * coils.conj()).sum(1) / (weight.where(weight > 0, 1) if weighted else 1)

    def A_adjoint(self, data: Tensor) -> Tensor:
        return self.combined(data).real

    def power(self) -> Tensor | None:
        # A real image has Hermitian k-space, so a sample also tells of its mirror image.
        mask = torch.fft.ifftshift(self._sampled).double()
        return (mask + mirrored(mask)) / 2 if self._maps is None else None

    def noisy(self, clean: Tensor, noise: Noise, rng: np.random.Generator) -> Tensor:
        # White noise is white in either domain. Drawn here, it pairs with the plain task's.
        return self.sampled(_to_k_space(noise.apply(_from_k_space(clean), rng)))

    def __str__(self) -> str:
        coils = "" if self.coils is None else f" and {len(self.coils)} coils"
        return f"MRI with {self._sampled.double().mean():.0%} of k-space{coils}"


class ScanTime(Mri, nn.Module):
    """MRI in which a fixed scan time is shared among the columns of k-space, for `learn_design`.

    A column that is measured t times as long has √t times the signal, against the same noise:

        g = √t · fftshift(DFT(f)).

    The `times` t start even. They are a softmax of the parameter `logits`, so their mean stays 1.

    Args:
        columns: How many the images have.
    """

    def __init__(self, columns: int) -> None:
        require_count(1, columns=columns)
        nn.Module.__init__(self)
        Mri.__init__(self)
        self.logits = nn.Parameter(torch.zeros(columns))

    @property
    def times(self) -> Tensor:
        """t (W), with zero frequency in the middle."""
        return self.logits.softmax(0) * len(self.logits)

    def prepare(self, system: System) -> None:
        if (given := len(self.logits)) != system.shape[1]:
            raise InputError(f"task.operator.columns is {given}; the images have {system.shape[1]}")
        super().prepare(system)

    def _root(self, like: Tensor) -> Tensor:
        return as_input(self.times.clamp(min=1e-30).sqrt().to(like.device), like)

    def A(self, images: Tensor) -> Tensor:
        return super().A(images) * self._root(images)

    def combined(self, data: Tensor, weighted: bool = False) -> Tensor:
        return super().combined(data * self._root(data) ** (-1 if weighted else 1))

    def power(self) -> Tensor:
        times = torch.fft.ifftshift(self.times).cpu().double().expand(self._sampled.shape)
        return (times + mirrored(times)) / 2

    def design(self) -> dict[str, Tensor]:
        return {"times": self.times}

    def shown(self) -> dict[str, Tensor]:
        return {}

    def __str__(self) -> str:
        return f"MRI with times from {self.times.min():.2g} to {self.times.max():.2g} a column"


@dataclass
class ZeroFilled(Reconstruction):
    """The simplest reconstruction of MRI: the inverse DFT, with zeros for what was not sampled.

    Give it to a task as its `process`. Coils are combined by their maps.

    Args:
        output: The image's "real" part, or its "magnitude".
    """

    output: str = "real"

    def __post_init__(self) -> None:
        require_choice(("real", "magnitude"), output=self.output)

    @property
    def linear(self) -> bool:
        return self.output == "real"

    def __call__(self, data: Tensor, operator: object) -> Tensor:
        if not isinstance(operator, Mri):
            raise InputError("process=zero_filled reconstructs k-space; add operator=mri")
        images = operator.combined(data, weighted=True)
        return (images.real if self.linear else images.abs()).contiguous()

    def __str__(self) -> str:
        return f"zero filling ({self.output})"
