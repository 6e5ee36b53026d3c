"""The operator interface, a measured transfer function, and the user's own operator."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import InputError
from eroc_lightning.measurement.fourier import RadialTable, convolved
from eroc_lightning.measurement.noise import Noise
from eroc_lightning.measurement.system import System

_ADJOINT_TOLERANCE = 1e-3


class Operator(ABC):
    """A linear map H from real images (N, H, W) to raw data (N, ...), on the input's device.

    To write your own, give `A` and `A_adjoint`. Any object with those two methods serves, even if
    it is no subclass. A task refuses one that is not linear, or whose adjoint is wrong.

    Example:
        >>> import torch
        >>> import eroc_lightning as eroc
        >>> class EveryOtherRow(eroc.Operator):
        ...     def A(self, images):
        ...         return images[:, ::2]
        ...
        ...     def A_adjoint(self, data):
        ...         return torch.stack([data, 0 * data], 2).flatten(1, 2)
        >>> eroc.SimulatedTask(
        ...     eroc.System((32, 32)),
        ...     eroc.GaussianSignal(amplitude=1, width=2, location=(16, 16)),
        ...     eroc.KnownBackground(),
        ...     eroc.GaussianNoise(1),
        ...     operator=EveryOtherRow(),
        ... ).raw_shape
        (16, 32)
    """

    gives_images = False
    """Whether the raw data lie on the image's own pixels."""
    takes_volumes = False
    """Whether it also maps volumes (N, slices, H, W)."""

    @abstractmethod
    def A(self, images: Tensor) -> Tensor:
        """The raw data H·f of images f: (N, H, W) → (N, ...)."""

    @abstractmethod
    def A_adjoint(self, data: Tensor) -> Tensor:
        """Hᵀ, with Re⟨H·f, g⟩ = ⟨f, Hᵀ·g⟩."""

    def on(self, system: System) -> Self:
        """A copy that is ready for this system's images."""
        if system.is_volume and not self.takes_volumes:
            raise InputError(
                f"task.operator ({type(self).__name__}) is two-dimensional. A volume takes the "
                "blur of task.system.width and .slice_width, any noise, and an operator of your "
                "own (a subclass of Operator must set takes_volumes)"
            )
        bound = copy.copy(self)
        bound.prepare(system)
        return bound

    def prepare(self, system: System) -> None:  # noqa: B027
        """Build what depends on the system, or raise InputError if it does not fit."""

    def power(self) -> Tensor | None:
        """The eigenvalues (H, W) of HᵀH, if the Fourier transform diagonalises it."""
        return None

    def notes(self) -> list[str]:
        """What a reader of results should know of it, once it is ready for a system."""
        return []

    def shown(self) -> dict[str, Tensor]:
        """What was read of it, for a reader to see: "mtf", "mask" or "coils", all centred."""
        return {}

    def design(self) -> dict[str, Tensor]:
        """What to report of it once it has been trained: by default, its parameters."""
        return trainable(getattr(self, "own", self))

    def noisy(self, clean: Tensor, noise: Noise, rng: np.random.Generator) -> Tensor:
        return noise.apply(clean, rng)

    def __str__(self) -> str:
        return type(self).__name__


class Mtf(Operator):
    """Blur by a measured modulation transfer function (MTF) or task transfer function (TTF).

    The blur is the same in every direction, and wraps around the edges. The raw data are images (N,
    H, W).

    Args:
        table: The gain at each spatial frequency. It is used as given, and must start near 1.
    """

    gives_images = True

    def __init__(self, table: RadialTable) -> None:
        table.require_gain()
        self.table = table

    def prepare(self, system: System) -> None:
        self.gain = self.table.on(system.shape, system.millimetres)
        self._notes = self.table.notes(system.pixel_size)

    def notes(self) -> list[str]:
        return self._notes

    def A(self, images: Tensor) -> Tensor:
        return convolved(images, self.gain)

    def A_adjoint(self, data: Tensor) -> Tensor:
        return self.A(data)

    def power(self) -> Tensor:
        return self.gain.square()

    def shown(self) -> dict[str, Tensor]:
        return {"mtf": torch.fft.fftshift(self.gain)}

    def __str__(self) -> str:
        return "a measured MTF"


class OwnOperator(Operator):
    """Any object with `A` and `A_adjoint`, in the first layout in which it is a sound operator.

    The layouts are (N, H, W), and DeepInverse's (N, 1, H, W) and (N, 2, H, W), the last with a
    zero imaginary part. It is called in float32, on the device of its own tensors.
    """

    takes_volumes = True

    def __init__(self, own: Any) -> None:
        if not all(callable(getattr(own, name, None)) for name in ("A", "A_adjoint")):
            raise InputError(f"task.operator is {own!r}; it needs the methods A and A_adjoint")
        self.own = own

    def prepare(self, system: System) -> None:
        problems, causes = list[str](), list[Exception]()
        for self._channels in (0, 1, 2):
            try:
                self._squeezed = False
                data = self.A(torch.ones(3, *system.shape))
                channel = data.ndim == 2 + len(system.shape) and data.shape[1] == 1
                self._squeezed = bool(self._channels) and channel
                self.gives_images = not data.is_complex() and data.shape[1:] in (
                    system.shape,
                    (1, *system.shape) if self._squeezed else None,
                )
                if not (problem := unsoundness(self, system)):
                    return
                problems.insert(0, problem)
            except Exception as error:
                problems.append(f"failed on images (N, H, W) with {type(error).__name__}: {error}")
                causes.append(error)
        cause = causes[0] if len(causes) == len(problems) else None
        raise InputError(f"task.operator {problems[0]}; correct its A or A_adjoint") from cause

    def _call(self, method: Callable[[Tensor], Any], given: Tensor) -> Tensor:
        held = self.own.state_dict() if isinstance(self.own, torch.nn.Module) else vars(self.own)
        device = next((t.device for t in held.values() if isinstance(t, Tensor)), "cpu")
        single = torch.complex64 if given.is_complex() else torch.float32
        result = as_input(torch.as_tensor(method(given.to(device, single, copy=True))), given)
        real = given.real.dtype
        return result.to(given.device, real.to_complex() if result.is_complex() else real)

    def A(self, images: Tensor) -> Tensor:
        if self._channels:
            images = torch.stack([images, torch.zeros_like(images)][: self._channels], 1)
        data = self._call(self.own.A, images)
        return data[:, 0] if self._squeezed else data

    def A_adjoint(self, data: Tensor) -> Tensor:
        images = self._call(self.own.A_adjoint, data[:, None] if self._squeezed else data).real
        return images[:, 0] if self._channels else images

    def __str__(self) -> str:
        return type(self.own).__name__


def as_input(result: Tensor, given: Tensor) -> Tensor:
    """The result keeps its gradient only if the input has one: to simulate is not to train."""
    return result if given.requires_grad else result.detach()


def trainable(operator: Any) -> dict[str, Tensor]:
    """By name, the tensors that require a gradient in an operator, or in modules that it holds."""
    found: dict[str, Tensor] = {}
    if isinstance(operator, torch.nn.Module):
        found |= dict(operator.named_parameters())
    for name, part in getattr(operator, "__dict__", {}).items():
        if isinstance(part, torch.nn.Module):
            found |= dict(part.named_parameters(name))
        elif isinstance(part, Tensor) and not part.is_leaf:
            raise InputError(
                f"task.operator keeps {name}, which would not follow its parameters as they "
                "train; compute it inside A and A_adjoint"
            )
        elif isinstance(part, Tensor):
            found[name] = part
    return {name: own for name, own in found.items() if own.requires_grad}


def unsoundness(operator: Operator, system: System) -> str:
    """Why the operator is not a linear map with its adjoint, or "" if it is one."""
    generator = torch.Generator().manual_seed(0)
    images = torch.randn(3, *system.shape, generator=generator)
    data = operator.A(images)
    if len(data) != 3 or data.ndim < 2 or not data.isfinite().all() or not data.any():
        return f"turns images {tuple(images.shape)} into {tuple(data.shape)}, zeros or NaN"
    mixed = operator.A(2 * images[:1] - images[1:2])
    if (mixed - (2 * data[:1] - data[1:2])).norm() > _ADJOINT_TOLERANCE * data.norm():
        return "is not linear, is random, or mixes the images of a batch"
    other = data + data.std() * torch.randn(data.shape, dtype=data.dtype, generator=generator)
    back = operator.A_adjoint(other)
    if back.shape != images.shape:
        return f"has an adjoint that gives {tuple(back.shape)} for {tuple(images.shape)}"
    forth = (data.flatten(1).conj() @ other.flatten(1).T).real
    gap = (forth - images.flatten(1) @ back.flatten(1).T).abs().max() / forth.abs().max()
    if not gap <= _ADJOINT_TOLERANCE:
        return f"fails the adjoint test: ⟨A·f, g⟩ and ⟨f, A_adjoint·g⟩ differ by {gap:.1%}"
    return ""
