"""The ceiling: the ideal observer, told each image's true background."""

from typing import Any

from torch import Tensor

from eroc_lightning.errors import InputError
from eroc_lightning.inference.known import ExactRatio
from eroc_lightning.objects.backgrounds import KnownBackground
from eroc_lightning.observers.base import Observation, Observer
from eroc_lightning.observers.lab import Lab
from eroc_lightning.tasks.simulated import SimulatedTask


class Ceiling(Observer):
    """Λ(g | b)·U(g | b). No real observer knows b, so this is above the bound, not the bound.

    It rates pairs (N, 2, ...) of raw data and their noiseless background, H·b.
    """

    reads, family = "raw and background", "ceiling"
    task: SimulatedTask

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        if not isinstance(self.task, SimulatedTask):
            raise InputError("must be told the true background, which only a simulated task knows")
        self.chunk = max(1, min(256, 2**23 // self.task.grid.size))

    def fit(self) -> None:
        self.ratio = ExactRatio(self.task.signal, self.task.grid, self.task.acquisition)

    def rate(self, images: Tensor) -> Observation:
        logits = self.ratio(*images.to(self.lab.device).unbind(1)).cpu()
        return self.decide(logits.logsumexp(1), logits.softmax(1).float(), self.task.grid)

    def diagnose(self, observation: Observation) -> dict[str, Any]:
        task = self.task
        known = task.variant(background=KnownBackground()) if task.acquisition.gaussian else task
        return {"warnings": known.grid_warnings(task.grid)}
