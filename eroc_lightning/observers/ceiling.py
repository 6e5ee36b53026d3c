"""The ceiling: the ideal observer, told each image's true background."""

from contextlib import suppress
from typing import Any, Self

from torch import Tensor

from eroc_lightning.errors import InputError
from eroc_lightning.inference.grid import Grid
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
        self._use(self.task.grid)

    def _use(self, grid: Grid) -> None:
        self.grid, self.chunk = grid, max(1, min(256, 2**23 // grid.size))

    @classmethod
    def on_own_grid(cls, lab: Lab) -> Self:
        """On a finer grid if the task's will not do, since a known background sharpens θ."""
        ceiling = cls(lab)
        if ceiling._known().grid_warnings(ceiling.grid):
            with suppress(InputError):  # it would be too large
                ceiling._use(ceiling._known().variant(cells={}).grid)
        return ceiling

    def _known(self) -> SimulatedTask:
        task = self.task
        return task.variant(background=KnownBackground()) if task.acquisition.gaussian else task

    def fit(self) -> None:
        self.ratio = ExactRatio(self.task.signal, self.grid, self.task.acquisition)

    def rate(self, images: Tensor) -> Observation:
        logits = self.ratio(*images.to(self.lab.device).unbind(1)).cpu()
        return self.decide(logits.logsumexp(1), logits.softmax(1).float(), self.grid)

    def diagnose(self, observation: Observation) -> dict[str, Any]:
        return {"warnings": self._known().grid_warnings(self.grid)}
