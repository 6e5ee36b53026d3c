"""Cartesian MRI, and its zero-filled reconstruction."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from eroc_lightning.errors import InputError, SettingError, is_number, require_choice
from eroc_lightning.measurement.fourier import mirrored
from eroc_lightning.measurement.noise import Noise
from eroc_lightning.measurement.operators import Operator
from eroc_lightning.measurement.processing import Reconstruction
from eroc_lightning.measurement.system import System
from eroc_lightning.seeds import stream

PATTERNS = ("equispaced", "random", "lowpass")


def _to_k_space(images: Tensor) -> Tensor:
    return torch.fft.fftshift(torch.fft.fft2(images, norm="ortho"), (-2, -1))


def _from_k_space(data: Tensor) -> Tensor:
    return torch.fft.ifft2(torch.fft.ifftshift(data, (-2, -1)), norm="ortho")


class Mri(Operator):
    """g = mask · fftshift(DFT(coil · f)), with a unitary DFT: complex (N, [coils,] H, W).

    `mask` is centred: (H, W), or (W) for whole columns. Without it, one column in
    `acceleration` is kept: the middle `centre` share of all columns, and the rest by `pattern`.
    `coils` is complex (coils, H, W).
    """

    def __init__(
        self,
        mask: ArrayLike | None = None,
        acceleration: float | None = None,
        pattern: str = "equispaced",
        centre: float = 0.08,
        coils: ArrayLike | None = None,
    ) -> None:
        require_choice(PATTERNS, pattern=pattern)
        if acceleration is not None and mask is not None:
            raise SettingError("acceleration", "is set beside a mask; give one of them")
        if acceleration is not None and not (is_number(acceleration) and acceleration >= 1):
            raise SettingError("acceleration", f"is {acceleration!r}; give a number from 1 up")
        if not (is_number(centre) and 0 <= centre <= 1):
            raise SettingError("centre", f"is {centre!r}; give a share from 0 to 1")
        self.mask = None if mask is None else np.asarray(mask)
        if self.mask is not None and not (np.isin(self.mask, (0, 1)).all() and self.mask.any()):
            raise SettingError("mask", "must hold 0 and 1 alone, with at least one 1")
        self.coils = None if coils is None else np.asarray(coils, dtype=np.complex128)
        if self.coils is not None and not (np.isfinite(self.coils).all() and self.coils.any()):
            raise SettingError("coils", "must be finite, and not all 0")
        self.acceleration, self.pattern, self.centre = acceleration or 1, pattern, centre

    def prepare(self, system: System) -> None:
        shape = system.shape
        mask = self._columns(shape[1]) if self.mask is None else self.mask
        if mask.shape not in (shape, shape[1:], (1, shape[1]), (shape[0], 1)):
            raise InputError(f"task.operator.mask is {mask.shape}, but the images are {shape}")
        if self.coils is not None and self.coils.shape[1:] != shape:
            raise InputError(
                f"task.operator.coils is {self.coils.shape}; give (coils, {shape[0]}, {shape[1]})"
            )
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
        rows, columns = self._sampled.shape
        return [
            "The mask leaves out the centre of k-space and holds its corner. If it is not centred, "
            "apply fftshift."
        ] * bool(self._sampled[0, 0] and not self._sampled[rows // 2, columns // 2])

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


@dataclass
class ZeroFilled(Reconstruction):
    """The inverse DFT with zeros for what was not sampled: its "real" part or its "magnitude"."""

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
