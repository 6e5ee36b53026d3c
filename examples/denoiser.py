"""Trains one small denoiser on squared error and another on the task, and judges both.

python examples/denoiser.py [FOLDER]
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor, nn

import eroc_lightning as eroc

TASK = eroc.SimulatedTask(
    eroc.System((32, 32)),
    eroc.GaussianSignal(amplitude=14, width=1, location=(16, 16)),
    eroc.PowerLawBackground(beta=4, std=10),
    eroc.GaussianNoise(sigma=10),
)


class Denoiser(LightningModule):
    """Two convolutions. `loss(images, batch)` scores what they make of a batch's images."""

    def __init__(self, loss: Callable[[Tensor, Any], Tensor]) -> None:
        super().__init__()
        self.loss = loss
        self.layers = nn.Sequential(
            nn.Conv2d(1, 4, 7, padding=3), nn.PReLU(init=0.9), nn.Conv2d(4, 1, 7, padding=3)
        )

    def forward(self, images: Tensor) -> Tensor:
        return images + self.layers(images)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self.loss(self(batch.images[:, None])[:, 0], batch)

    def configure_optimizers(self) -> Any:
        adam = torch.optim.Adam(self.parameters(), 0.01)
        decay = torch.optim.lr_scheduler.LinearLR(adam, 1, 0, self.trainer.max_steps)
        return [adam], [{"scheduler": decay, "interval": "step"}]


def squared_error(images: Tensor, batch: Any) -> Tensor:
    """As a share of the noise's variance."""
    return (images - batch.noiseless).square().mean() / TASK.noise.sigma**2


def trained(loss: Callable[[Tensor, Any], Tensor], steps: int) -> nn.Module:
    torch.manual_seed(0)
    model = Denoiser(loss)
    trainer = Trainer(
        max_steps=steps, devices=1, limit_val_batches=0, logger=False, enable_checkpointing=False
    )
    trainer.fit(model, eroc.TaskData(TASK, batch_size=32))
    model.loss = None  # the stage is known by all that it holds, so it keeps its layers alone
    return model


def main(folder: Path, steps: int = 300, test_size: int = 4000) -> dict[str, Any]:
    lab = eroc.Lab(TASK, eroc.UnitUtility())
    task_loss = eroc.TaskLoss(lab, eroc.Npw)

    def both(images: Tensor, batch: Any) -> Tensor:
        return task_loss(images, batch) + 0.3 * squared_error(images, batch)

    stages = {
        "none": None,
        "squared_error": trained(squared_error, steps),
        "task": trained(both, steps),
    }
    figure, found = Figure((7.5, 3), layout="constrained"), {}
    for axes, (name, stage) in zip(figure.subplots(1, 3), stages.items(), strict=True):
        task = replace(TASK, process=stage)
        observers = {"bound": eroc.Analytic, "npw": eroc.Npw}
        study = eroc.Study(eroc.Lab(task, lab.utility, folder=folder / name), observers, test_size)
        found[name] = {n: entry["d_prime"] for n, entry in study.run()["observers"].items()}
        title = "{name}\nNPW's d′ {npw:.2f}, bound's {bound:.2f}".format(name=name, **found[name])
        axes.imshow(
            next(iter(eroc.TaskData(task, 1).train_dataloader())).images[1].numpy(), cmap="gray"
        )
        axes.set(title=title, xticks=[], yticks=[])
        print(title.replace("\n", ": "))
    figure.savefig(folder / "denoisers.png", dpi=120)
    return found


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs/denoisers"))
