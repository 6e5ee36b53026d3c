"""Trains one network with Lightning's Trainer, from the start or from where it stopped."""

import copy
import logging
import os
import signal
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytorch_lightning as lightning
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import LearningRateMonitor, ProgressBar
from pytorch_lightning.plugins import TorchCheckpointIO
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from eroc_lightning.errors import InputError, Interrupted
from eroc_lightning.learning import callbacks as ours
from eroc_lightning.learning.checkpoints import (
    FILE_NAMES,
    Checkpoint,
    recipe_of,
    record_of,
    save_checkpoint,
)
from eroc_lightning.learning.data import TrainingData
from eroc_lightning.learning.lanes import Lanes
from eroc_lightning.learning.loggers import Figures, make_logger
from eroc_lightning.learning.modules import MultiTaskLearner, PosteriorLearner
from eroc_lightning.learning.networks import Network
from eroc_lightning.learning.ranks import managed_by_slurm, srun_tasks
from eroc_lightning.learning.recipes import Recipe
from eroc_lightning.learning.settings import Training, listed
from eroc_lightning.measurement.processing import Randomness
from eroc_lightning.progress import duration, notify
from eroc_lightning.seeds import stream
from eroc_lightning.utilities import Utility

_LOG_EVERY = {"cpu": 10, "cuda": 200}  # to log a loss waits for the device
_LEARNERS = {"multitask": MultiTaskLearner, "posterior": PosteriorLearner}


def fit(
    checkpoint: Checkpoint,
    network: Network,
    utility: Utility,
    data: TrainingData,
    folder: Path,
    hyperparameters: Mapping[str, Any],
) -> Checkpoint:
    """Train the `network` that a checkpoint describes, saving its progress under `folder`.

    Returns the finished checkpoint.
    """
    training, kind, record = data.training, checkpoint["kind"], record_of(checkpoint)
    recipe, threads = recipe_of(checkpoint).under(training), torch.get_num_threads()
    two = recipe.lanes and threads > 1 and training.device.type == "cpu"
    two = two and not training.distributed
    path, randomness = folder / "checkpoints" / FILE_NAMES[kind], Randomness(network)
    saving = ours.Saving(record, path, training.checkpoint_every)
    options = _trainer_options(training, recipe, folder, kind)
    options["plugins"].append(_Files(path, checkpoint, training.validate_every))
    options["callbacks"] = [
        ours.Seeding(randomness, data.seed),
        *_callbacks(record, recipe, training, bool(options["logger"])),
        saving,
    ]
    options["enable_progress_bar"] = any(isinstance(c, ProgressBar) for c in options["callbacks"])
    if recipe.micro_batch and training.device.type == "cpu":
        _forecast(network, data, training.steps - record["steps_done"])
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, threads)
        for context in closing(saving), closing(data), randomness.borrowed(), _our_errors():
            stack.enter_context(context)
        lanes = stack.enter_context(closing(Lanes(two)))
        torch.set_num_threads(max(1, threads // (training.devices * (2 if two else 1))))
        stack.enter_context(_quiet_lightning())
        trainer = Trainer(**options)
        if trainer.world_size != training.processes:
            raise InputError(
                f"trainer.devices and num_nodes ask for {training.processes} process(es), "
                f"but the launcher started {trainer.world_size}; make the two agree"
            )
        for logger in trainer.loggers:
            logger.log_hyperparams(copy.deepcopy(dict(hyperparameters)))
        learner = _LEARNERS[kind](network, utility, recipe, training, lanes)
        trainer.fit(learner, data, ckpt_path=path if record["steps_done"] else None)
        record = {key: value for key, value in record.items() if key not in ("average", "best")}
        record |= {"state_dict": network.state_dict(), "optimizer_states": [], "finished": True}
        record["probe"] = network.probe()
        if trainer.is_global_zero:
            save_checkpoint(record, path)
        trainer.strategy.barrier()
    if saving.received:
        raise Interrupted(signal.Signals(saving.received))
    return record


def _callbacks(record: Checkpoint, recipe: Recipe, training: Training, logs: bool) -> list[Any]:
    """In the order in which they must run."""
    found: list[Any] = [ours.History(record, training.checkpoint_every), Figures()]
    if recipe.schedule == "decay":
        found.append(ours.Decay())
    if _selects(recipe, training):
        patience = training.patience if recipe.stops_early else None
        found.append(ours.Selection(record, recipe.loss, patience, training.keep_best))
    found += map(_fresh, listed(training.trainer.get("callbacks")))
    if logs and not any(isinstance(each, LearningRateMonitor) for each in found):
        found.append(LearningRateMonitor())
    if not any(isinstance(each, ProgressBar) for each in found):
        found.append(ours.Progress(f"training {record['kind']}"))
    return [*found, ours.Averaging(record)] if recipe.average else found


def _selects(recipe: Recipe, training: Training) -> bool:
    return training.keep_best or recipe.average or recipe.stops_early


def _fresh(callback: Any) -> Callback:
    """The user's callback, or what makes one, without what it learnt from another network."""
    callback = callback() if callable(callback) and not isinstance(callback, Callback) else callback
    if not isinstance(callback, Callback):
        raise InputError(f"callbacks: {callback!r} is not a pytorch_lightning.Callback")
    if first := vars(callback).setdefault("_first_state", copy.deepcopy(callback.state_dict())):
        callback.load_state_dict(copy.deepcopy(first))
    return callback


def _trainer_options(training: Training, recipe: Recipe, folder: Path, kind: str) -> dict[str, Any]:
    given = {name: value for name, value in training.trainer.items() if value is not None}
    steps = min(training.steps, recipe.most_steps or training.steps)
    # Under SLURM, Lightning would resume from any hpc_ckpt_* in its root folder.
    options: dict[str, Any] = {"default_root_dir": folder / "logs"}
    options |= {"log_every_n_steps": _LOG_EVERY[training.device.type]} | given
    options |= {
        "accelerator": training.device.type,
        "devices": training.devices,
        # The estimation step leaves the detection head without a gradient, and the reverse.
        "strategy": "ddp_find_unused_parameters_true" if training.distributed else "auto",
        "max_steps": steps,
        "min_steps": min(given.get("min_steps", 0), steps),
        "min_epochs": 0,
        "val_check_interval": training.validate_every,
        "num_sanity_val_steps": int(_selects(recipe, training)),  # the start may be the best
        "logger": [make_logger(each, folder, kind) for each in listed(given.get("logger", True))],
        "plugins": [],
        "enable_model_summary": False,
        "use_distributed_sampler": False,
    }
    # There is one endless epoch, and the module clips its own gradients.
    options |= dict.fromkeys(("check_val_every_n_epoch", "limit_val_batches"))
    options |= dict.fromkeys(("gradient_clip_val", "gradient_clip_algorithm"))
    if training.distributed:
        if not hasattr(sys.modules["__main__"], "__file__") or hasattr(sys, "ps1"):
            raise InputError(
                "trainer.devices > 1 starts the other processes by running your script again, and "
                "a notebook has none; set trainer.devices=1, or train with the eroc command and "
                "open its folder with load_run"
            )
        # Lightning would otherwise choose the number of threads.
        os.environ.setdefault("OMP_NUM_THREADS", str(torch.get_num_threads()))
    if training.distributed and srun_tasks() > 1:
        # Lightning insists on this variable, which srun --ntasks does not set.
        os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(training.devices))
        options["plugins"] = [SLURMEnvironment(auto_requeue=False)]
    elif managed_by_slurm():  # Lightning would take the reserved tasks for running ones
        options["plugins"] = [LightningEnvironment()]
    return options


@dataclass
class _Files(TorchCheckpointIO):
    """Saves our checkpoint at `path` whole or not at all, and resumes from the one at hand."""

    path: Path
    checkpoint: Checkpoint
    validate_every: int

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        if Path(path) == self.path:
            save_checkpoint(checkpoint, self.path)
        else:  # with `save_weights_only`, no callback has added our record
            record = record_of(self.checkpoint) | {"steps_done": checkpoint["global_step"]}
            super().save_checkpoint(record | checkpoint, path, storage_options)

    def load_checkpoint(self, *_: Any, **__: Any) -> Checkpoint:
        """Lightning's counts were taken inside a mini-batch, which is now over."""
        done = self.checkpoint["steps_done"]
        counts = dict.fromkeys(("ready", "started", "processed", "completed"), done)
        counted = {"total": counts, "current": counts, "is_last_batch": False}
        # Lightning counts one more for the validation that it skips.
        logged = {"_batches_that_stepped": done - (done % self.validate_every == 0)}
        loop = {
            "epoch_loop.state_dict": logged,
            "epoch_loop.batch_progress": counted,
            "epoch_loop.manual_optimization.optim_step_progress": counted,
        }
        usual = {"lr_schedulers": [], "pytorch-lightning_version": lightning.__version__}
        return usual | self.checkpoint | {"loops": {"fit_loop": loop}}


@contextmanager
def _our_errors() -> Iterator[None]:
    try:
        yield
    except ours.Signalled:
        pass  # `fit` says which signal, once all is put away
    except MisconfigurationException as error:
        raise InputError(f"trainer: {error}") from None
    except SystemExit as stop:  # Lightning's answer to a KeyboardInterrupt
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Its banner and advice are for whoever wrote the module. Callbacks may still speak."""
    names = "utilities", "trainer", "accelerators", "strategies"
    loggers = [logging.getLogger(f"pytorch_lightning.{name}") for name in names]
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        for logger in (*loggers, logging.getLogger("lightning_fabric")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        yield


def _forecast(network: Network, data: TrainingData, steps: int) -> None:
    """Time a few images, forward and backward, and say how long the whole training will take."""
    cases = data.source.draw(4, 4, stream(0, "forecast"), "train")
    for _ in range(2):  # the first pass only warms up
        start = time.perf_counter()
        network(cases.images[4:])[1].sum().backward()
        network.detection_losses(cases)["objective"].backward()
        seconds = (time.perf_counter() - start) * data.batch_size / 4
    notify(
        f"The paper's network takes about {seconds:.2g} s a mini-batch on this CPU, so "
        f"{steps:,} mini-batches will take about {duration(seconds * steps)}. "
        "preset=cpu takes minutes."
    )
