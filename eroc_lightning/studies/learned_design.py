"""`learn_design`: a lab for the system that gradient descent finds, and its stored parameters."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from eroc_lightning.errors import InputError, require_count, require_positive, settings_under
from eroc_lightning.measurement.operators import trainable
from eroc_lightning.storage import atomic, content_key, read_cached, require_format
from eroc_lightning.studies.designs import Learned
from eroc_lightning.studies.folders import WEIGHTS
from eroc_lightning.studies.lab import Lab

_FORMAT = 1
_USUAL_STEPS = 1000


def learn_design(
    lab: Lab,
    steps: int | None = None,
    learning_rate: float = 0.03,
    folder: str | Path | None = None,
) -> Lab:
    """Train the torch parameters of the task's operator, in place, beside a small network.

    The operator is an `nn.Module`, or holds tensors that require a gradient. It must keep to its
    own budget, as `ScanTime` does by a softmax, or its gain will only grow. The noise must be
    Gaussian.

    Args:
        lab: The starting system. It too has the trained operator afterwards, and forgets what it
            had computed. Its `training` gives the batches, the device and the logger.
        steps: How many mini-batches; by default as many as the lab's networks get, up to 1000.
        learning_rate: Adam's, for the operator. It is scaled up for parameters larger than 1.
        folder: The new lab's, which gets design.pt. By default it is "learned" in the old lab's.

    Returns:
        A new lab, for the trained system. The network only guided the training. A `Study` of this
        lab judges it: its results have `design`, with the bound's gain over the starting system.
    """
    task: Any = lab.task
    steps = check_learnable(lab, steps, learning_rate)
    parameters, start = trainable(task.operator), with_own_operator(task)
    folder = folder or (lab.folder and lab.path / "learned")
    # A run that was stopped after this training need not repeat it.
    training, seed = lab.training, lab.training_seed
    images = training.batch_size, training.pool and (training.pool, training.augment, lab.seed)
    key = content_key(task.identity(), seed, images, steps, learning_rate)
    path = Path(folder or lab.path).expanduser() / WEIGHTS
    if (stored := read_cached(path, _read)) and stored["key"] == key:
        _assign(parameters, stored["parameters"])
    else:
        from eroc_lightning.learning.data import Pool  # Lightning takes seconds to import
        from eroc_lightning.learning.design import fit_design

        plain = task.unprocessed()
        if training.pool:
            pool = Pool(plain, training.pool, training.augment, lab.seed, lab.pools)
            plain = plain.variant(background=pool)
        try:
            losses = fit_design(plain, training, steps, learning_rate, seed, path.parent)
        except BaseException:  # half a training would leave the lab at odds with its operator
            _assign(parameters, trainable(start.operator))
            raise
        values = {name: own.detach().cpu() for name, own in parameters.items()}
        stored = {"format": _FORMAT, "key": key, "parameters": values, "losses": losses}
    renewed = vars(task.variant(operator=task.operator))
    vars(task).clear()
    vars(task).update(renewed)
    lab.checkpoint = None
    lab.forget(lab.stages / key)  # its own checkpoints are the old system's
    trained = replace(lab, task=task.variant(operator=task.operator), folder=folder)
    trained.learned = Learned(start, stored["losses"])
    with atomic(trained.path / WEIGHTS) as partial:
        torch.save(stored, partial)
    return trained


def check_learnable(lab: Lab, steps: int | None, learning_rate: float) -> int:
    """Refuse what cannot be learned. Returns the number of mini-batches."""
    acquisition = lab.task.offer("acquisition")
    steps = min(lab.training.steps, _USUAL_STEPS) if steps is None else steps
    with settings_under("design."):
        require_count(1, steps=steps)
        require_positive(learning_rate=learning_rate)
    if acquisition and not acquisition.gaussian:
        raise InputError(
            f"task.noise is {acquisition.noise} ({type(acquisition.noise).__name__}), whose draws "
            "have no gradient; learn with noise=gaussian or correlated, or use search=design"
        )
    if not trainable(getattr(lab.task, "operator", None)):
        raise InputError(
            "task.operator has no torch parameters to learn; use operator=scan_time or an "
            "nn.Module of your own, or search plain settings with search=design"
        )
    if lab.training.distributed:
        raise InputError("a design is learned in one process; set trainer.devices=1")
    return steps


def with_own_operator(task: Any, weights: Path | None = None) -> Any:
    """The task with a copy of its operator, which takes any `weights` from a design.pt."""
    operator = copy.deepcopy(getattr(task, "operator", None))
    if weights:
        ours, theirs = trainable(operator), _read(weights)["parameters"]
        shapes = [{name: tuple(own.shape) for name, own in side.items()} for side in (theirs, ours)]
        if shapes[0] != shapes[1]:
            raise InputError(f"{weights} holds {shapes[0]}, but task.operator has {shapes[1]}")
        _assign(ours, theirs)
    return task if operator is None else task.variant(operator=operator)


@torch.no_grad()
def _assign(parameters: dict[str, Tensor], values: dict[str, Tensor]) -> None:
    for name, own in parameters.items():
        own.copy_(values[name])


def _read(path: Path) -> dict[str, Any]:
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        version, _ = int(stored["format"]), stored["parameters"]
    except Exception:
        raise InputError(f"{path} is missing or damaged; name a run's {WEIGHTS}") from None
    require_format(path, version, _FORMAT)
    return stored
