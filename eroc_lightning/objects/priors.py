"""Distributions of one signal parameter."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import SettingError, is_number, require_finite, require_positive


class Prior(ABC):
    """A density on the real line, with a `mean` and a standard deviation `std`."""

    mean: float
    std: float
    period: float | None = None
    """If values that lie this far apart are one and the same, as angles can be."""

    @property
    @abstractmethod
    def bounds(self) -> tuple[float, float]:
        """An interval that holds all but a negligible part of the mass."""

    @abstractmethod
    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def log_density(self, value: Tensor) -> Tensor: ...


class Uniform(Prior):
    """A prior under which every value from `low` to `high` is equally likely.

    Args:
        low: The least value, in the parameter's units.
        high: The greatest.
    """

    def __init__(self, low: float, high: float) -> None:
        require_finite(low=low, high=high)
        if high <= low:
            raise SettingError("high", f"is {high}; it must exceed low, {low}")
        self.low, self.high = float(low), float(high)
        self.mean, self.std = (low + high) / 2, (high - low) / math.sqrt(12)

    @property
    def bounds(self) -> tuple[float, float]:
        return self.low, self.high

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(self.low, self.high, count)

    def log_density(self, value: Tensor) -> Tensor:
        inside = (value >= self.low) & (value <= self.high)
        return torch.full_like(value, -math.log(self.high - self.low)).where(inside, -math.inf)


class Circular(Uniform):
    """A uniform prior for a parameter that wraps around, so that `high` is the same as `low`.

    Errors and posterior means then go the short way round: from 0 to 180, 179 is 2 away from 1.

    Args:
        low: Where one turn starts, in the parameter's units.
        high: Where it ends.
    """

    def __init__(self, low: float, high: float) -> None:
        super().__init__(low, high)
        self.period = self.high - self.low


class Normal(Prior):
    """A Gaussian prior.

    Args:
        mean: Its centre, in the parameter's units.
        std: Its standard deviation.
    """

    def __init__(self, mean: float, std: float) -> None:
        require_finite(mean=mean)
        require_positive(std=std)
        self.mean, self.std = float(mean), float(std)

    @property
    def bounds(self) -> tuple[float, float]:
        return self.mean - 5.75 * self.std, self.mean + 5.75 * self.std

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(self.mean, self.std, count)

    def log_density(self, value: Tensor) -> Tensor:
        z = (value - self.mean) / self.std
        return -z.square() / 2 - math.log(self.std * math.sqrt(2 * math.pi))


@dataclass(frozen=True)
class Fixed:
    """A parameter that is known, and so no part of θ."""

    mean: float

    @property
    def bounds(self) -> tuple[float, float]:
        return self.mean, self.mean


_KINDS: dict[str, Any] = {"uniform": Uniform, "normal": Normal, "circular": Circular}


def parameter(name: str, value: Any) -> Prior | Fixed:
    """Read a number, a Prior, or a prior's kind with its two numbers: ["uniform", low, high]."""
    match value:
        case Prior() | Fixed():
            return value
        case ["uniform" | "normal" | "circular" as kind, first, second]:
            try:
                return _KINDS[kind](first, second)
            except SettingError as error:
                raise SettingError(name, f"is {value!r}, whose {error}") from None
        case _ if is_number(value):
            return Fixed(float(value))
    kinds = "[uniform,low,high], [normal,mean,std] or [circular,low,high]"
    raise SettingError(name, f"is {value!r}; give a number, {kinds}")
