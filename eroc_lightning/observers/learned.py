"""What the observers that use a network have in common."""

from typing import Any

from torch import Tensor

from eroc_lightning.errors import InputError
from eroc_lightning.learning.networks import PaperNetwork
from eroc_lightning.observers.base import Observation, Observer
from eroc_lightning.observers.lab import Lab

FEWEST_TRAINING_IMAGES = 50


class Learned(Observer):
    network_kind: str
    family, chunk = "learned", 128

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        count = min(self.task.available("train", present) for present in (False, True))
        if count < FEWEST_TRAINING_IMAGES:
            raise InputError(
                f"has too few images to train a network: {count} of one class, where it needs "
                f"{FEWEST_TRAINING_IMAGES} (npw and cho need far fewer)"
            )
        if not self.task.knows_truth:
            raise InputError("needs the true θ of the present images (task.theta) to train")

    def fit(self) -> None:
        super().fit()
        self.lab.network(self.network_kind)

    def predict(self, images: Tensor) -> Any:
        network: Any = self.lab.network(self.network_kind)
        blocks = self.task.geometry.to_system(images).split(network.micro_batch or Learned.chunk)
        return [network.predict(block.to(self.lab.device)) for block in blocks]

    def diagnose(self, observation: Observation) -> dict[str, Any]:
        grid = self.lab.network(self.network_kind).grid
        paper = isinstance(self.lab.network(self.network_kind), PaperNetwork)  # it has no grid
        warnings = [] if paper else self.task.grid_warnings(grid)
        return {"warnings": warnings + self.lab.notes(self.network_kind)}
