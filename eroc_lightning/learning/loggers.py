"""Where a network's training is logged, and the pictures that TensorBoard gets."""

import inspect
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.loggers import Logger, TensorBoardLogger

from eroc_lightning.analysis.areas import curve


class _InFolder(TensorBoardLogger):
    @property
    def log_dir(self) -> str:
        """Lightning's would expand a $ in the folder's name."""
        return str(Path(self.root_dir, str(self.version)))


def make_logger(logger: Any, folder: Path, kind: str) -> Logger:
    """A logger as it is. One that is yet to be made writes in the run's `folder`, under the `kind`
    of network, unless it was given a `save_dir`."""
    logger = TensorBoardLogger if logger is True else logger
    if isinstance(logger, Logger):
        return logger
    make = logger if isinstance(logger, partial) else partial(logger)
    if "save_dir" in make.keywords:
        return make()
    if make.func is TensorBoardLogger:
        own: dict[str, Any] = {"name": "", "version": kind, "default_hp_metric": False}
        return type(make)(_InFolder, folder / "tensorboard", **own | make.keywords)()
    usual, taken = {"save_dir": str(folder / "logs"), "name": kind}, inspect.signature(make)
    return make(**{n: usual[n] for n in (usual.keys() - make.keywords) & taken.parameters.keys()})


class Figures(Callback):
    """Draws each validation's EROC curve, and some of its images."""

    def on_validation_batch_end(  # type: ignore[override]
        self, trainer: Trainer, learner: Any, found: Any, cases: Any, batch_idx: int
    ) -> None:
        for logger in (each for each in trainer.loggers if isinstance(each, TensorBoardLogger)):
            writer, done, present = logger.experiment, trainer.global_step, cases.present.numpy()
            if trainer.sanity_checking:  # Lightning logs nothing before the first mini-batch
                logger.log_metrics({f"validation/{n}": v for n, v in found["metrics"].items()}, 0)
            rating, utility = found["log_lambda"].numpy(), found["utility"].numpy()
            figure = Figure(figsize=(4, 3.5), layout="constrained")
            axes = figure.add_subplot(xlabel="False-positive fraction", ylabel="Expected utility")
            axes.plot(*curve(rating[~present], rating[present], utility[present])[1:])
            writer.add_figure("validation/eroc", figure, done, close=False)
            samples = torch.cat([cases.images[:4], cases.images[-4:]])
            slices = samples.view(len(samples), -1, *samples.shape[-2:])
            samples = slices[:, slices.shape[1] // 2, None]  # of a volume, the middle one
            samples = (samples - samples.min()) / (samples.max() - samples.min() + 1e-30)
            writer.add_images("validation/four_absent_four_present", samples, done)
