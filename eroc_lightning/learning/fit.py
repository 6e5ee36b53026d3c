"""Trains one network, from the start or from where its checkpoint stopped."""

import logging
import os
import signal
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment

from eroc_lightning.errors import InputError, Interrupted
from eroc_lightning.learning.checkpoints import FILE_NAMES, Checkpoint, build_network
from eroc_lightning.learning.data import Pool
from eroc_lightning.learning.lanes import Lanes
from eroc_lightning.learning.modules import MultiTaskLearner, PosteriorLearner
from eroc_lightning.learning.monitor import Monitor
from eroc_lightning.learning.networks import Network
from eroc_lightning.learning.ranks import managed_by_slurm, srun_tasks
from eroc_lightning.learning.settings import Training
from eroc_lightning.progress import duration, notify
from eroc_lightning.seeds import stream
from eroc_lightning.tasks.base import Cases, Task
from eroc_lightning.tasks.simulated import SimulatedTask
from eroc_lightning.utilities import Utility

_LEARNERS = {"multitask": MultiTaskLearner, "posterior": PosteriorLearner}


def fit(
    checkpoint: Checkpoint,
    task: Task,
    utility: Utility,
    training: Training,
    seed: int,
    folder: Path,
    cache: Path,
    shared: Network | None = None,
) -> Network:
    """Train the network that `checkpoint` describes, updating it and its file under `folder`.

    A new multi-task network may start with the weights of a trained `shared` block.
    """
    kind = checkpoint["kind"]
    with torch.random.fork_rng(devices=[]):  # torch.manual_seed would seed every GPU too
        torch.default_generator.manual_seed(int(stream(seed, "weights").integers(2**63)))
        network = build_network(checkpoint, task, utility)
    if network.as_in_paper and training.device.type == "cpu":
        _forecast(network, task, training, training.steps - checkpoint["steps_done"])
    if network.most_steps:
        limit = {"max_steps": min(training.steps, network.most_steps)}
        training = replace(training, trainer={**training.trainer, **limit})
    if shared is not None:
        network.get_submodule("shared").load_state_dict(shared.state_dict())
    elif "state_dict" not in checkpoint:
        network.calibrate(task, seed)
    source: Task | Pool = task
    if training.pool:  # the lab has refused a pool for any other task
        source = Pool(cast(SimulatedTask, task), training.pool, training.augment, seed, cache)
    learner = _LEARNERS[kind](network, utility, source, training, seed)
    learner.done = checkpoint["steps_done"]
    learner.optimizer_states = checkpoint.get("optimizer_states", [])

    classes = (task.cases("validation", c, training.validation_size, seed) for c in (False, True))
    validation = Cases.join([block for blocks in classes for block in blocks])
    monitor = Monitor(checkpoint, folder / "checkpoints" / FILE_NAMES[kind], validation)
    threads = torch.get_num_threads()
    alone = training.device.type == "cpu" and not training.distributed
    learner.lanes = Lanes(two=alone and threads > 1 and not network.micro_batch)
    try:
        torch.set_num_threads(max(1, threads // (training.devices * learner.lanes.count)))
        with _quiet_lightning():
            logger = TensorBoardLogger(folder / "tensorboard", "", kind, default_hp_metric=False)
            Trainer(**_trainer_options(training), logger=logger, callbacks=[monitor]).fit(learner)
    finally:
        if learner.loader is not None:
            learner.loader.close()
        learner.lanes.close()
        monitor.close()
        torch.set_num_threads(threads)
    if monitor.received:
        raise Interrupted(signal.Signals(monitor.received))
    if not checkpoint["finished"]:
        raise InputError("training ended before trainer.max_steps; remove the trainer.* limit")
    return network


def _trainer_options(training: Training) -> dict[str, Any]:
    options = {
        **training.trainer,
        "accelerator": training.device.type,
        "devices": training.devices,
        # The estimation step leaves the detection head without a gradient, and the reverse.
        "strategy": "ddp_find_unused_parameters_true" if training.distributed else "auto",
        # The dataset ends training. Lightning would count each optimizer's steps.
        "max_steps": -1,
        "max_epochs": 1,
        "val_check_interval": None,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    if training.distributed and srun_tasks() > 1:
        # Lightning insists on this variable, which srun --ntasks does not set.
        os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(training.devices))
        options["plugins"] = [SLURMEnvironment(auto_requeue=False)]
    elif managed_by_slurm():  # Lightning would take the reserved tasks for running ones
        options["plugins"] = [LightningEnvironment()]
    return options


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _forecast(network: Network, task: Task, training: Training, steps: int) -> None:
    """Time a few images, forward and backward, and say how long the whole training will take."""
    cases = task.draw(4, 4, stream(0, "forecast"), "train")
    for _ in range(2):  # the first pass only warms up
        start = time.perf_counter()
        network(cases.images[4:])[1].sum().backward()
        network.detection_losses(cases)["objective"].backward()
        seconds = (time.perf_counter() - start) * training.batch_size / 4
    network.zero_grad()
    notify(
        f"The paper's network takes about {seconds:.2g} s a mini-batch on this CPU, so "
        f"{steps:,} mini-batches will take about {duration(seconds * steps)}. "
        "preset=cpu takes minutes."
    )
