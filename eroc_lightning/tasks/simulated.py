"""The task whose images are simulated."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import InputError
from eroc_lightning.identity import describe
from eroc_lightning.measurement.noise import Noise
from eroc_lightning.measurement.processing import Processing
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.backgrounds import Background
from eroc_lightning.objects.signals import Signal
from eroc_lightning.seeds import stream
from eroc_lightning.tasks.base import Cases, Task
from eroc_lightning.tasks.symmetry import Symmetry, signal_symmetries


@dataclass(eq=False)
class SimulatedTask(Task):
    """A task whose images are simulated: background, signal, noise, then any processing."""

    system: System
    signal: Signal
    background: Background
    noise: Noise
    process: Processing | Callable[..., Any] | None = None  # type: ignore[assignment]
    cells: Mapping[str, int | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.background.check(self.system)
        self._validate()

    def backgrounds(self, count: int, rng: np.random.Generator, split: str) -> Tensor:
        images = torch.as_tensor(self.background.split(split).sample(count, self.system, rng))
        if images.shape != (count, *self.system.shape) or not images.sum().isfinite():
            raise InputError(
                f"task.background gave {tuple(images.shape)} images or non-finite pixels; its "
                f"sample() must return finite values of shape {(count, *self.system.shape)}"
            )
        return images.float()

    def draw(self, absent: int, present: int, rng: np.random.Generator, split: str) -> Cases:
        # A stream each, so that systems compared under one seed share whatever they can.
        for_background, for_signal, for_noise = rng.spawn(3)
        backgrounds = self.backgrounds(absent + present, for_background, split)
        return self.measure(backgrounds, self.signal.sample(present, for_signal), for_noise)

    def measure(self, backgrounds: Tensor, theta: Tensor, rng: np.random.Generator) -> Cases:
        """Add signals θ (n, D) to the last n of the backgrounds (N, H, W), then noise."""
        absent = len(backgrounds) - len(theta)
        clean = backgrounds.clone()
        clean[absent:] += self.signal.render(self.system, theta)
        raw = self.noise.apply(clean, rng)
        truth = torch.cat([theta.new_full((absent, theta.shape[1]), torch.nan), theta])
        residual = raw - backgrounds
        return Cases(self.processed(raw), torch.arange(len(raw)) >= absent, truth, residual)

    def noise_level(self) -> float:
        sample = self.backgrounds(16, stream(0, "noise level"), "train")
        self.noise.apply(sample, stream(0, "noise level"))  # refuses a mean that it cannot have
        return self.noise.variance(sample).median().sqrt().item()

    def symmetries(self) -> list[Symmetry]:
        if self.background.symmetric and not self.process:
            return signal_symmetries(self.signal, self.system.shape)
        return super().symmetries()

    def notes(self, cases: int) -> list[str]:
        distinct = self.background.split("test").distinct(self.system)
        if distinct >= cases:
            return []
        return [
            f"The {cases} test cases reuse about {distinct:.0f} distinct backgrounds, so the "
            "intervals leave out much of the variation between backgrounds."
        ]

    def identity(self) -> dict[str, Any]:
        parts = ("system", "signal", "background", "noise", "process")
        return {part: describe(getattr(self, part)) for part in parts}
