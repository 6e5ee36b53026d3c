"""An observer as a loss, to train a denoiser or a reconstruction on the task."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from eroc_lightning.errors import InputError, require_choice
from eroc_lightning.learning.compact import CompactMultiTask, PosteriorNetwork, softmax
from eroc_lightning.learning.networks import detection_loss
from eroc_lightning.observers.base import Bench, Observer
from eroc_lightning.observers.cho import Cho
from eroc_lightning.observers.ideal import Analytic, Ceiling, Mcmc
from eroc_lightning.observers.learned import Hybrid, Posterior, SubIdeal
from eroc_lightning.observers.scanning import Npw, Npwe, ScanningObserver
from eroc_lightning.observers.slo import CenteredSlo, Slo
from eroc_lightning.tasks.cases import Cases

_BY_NAME: dict[str, Callable[..., Observer]] = {
    kind.__name__.lower(): kind
    for kind in (Npw, Npwe, Cho, Slo, Posterior, Hybrid, Mcmc, Analytic, Ceiling)
} | {"slo_centered": CenteredSlo, "sub_ideal": SubIdeal}


class TaskLoss(nn.Module):
    """`loss(images, batch)` is a scalar that falls as an observer does better on the `images`.

    The images (N, H, W) or (N, 1, H, W) are what your model made of a `batch` from `TaskData`, and
    the loss is differentiable in them. For a linear observer it is −d′ over the batch. For a
    network it is the cross-entropy, less the mean utility of its estimates.

    The observer is fitted or trained here, once, on the lab's own images. It then stays fixed, and
    adds no parameters to your model. To judge the model, give it to a task as its `process`.

    Args:
        lab: The task and the utility.
        observer: A name such as "npw", an observer, or a class or callable that makes one from a
            lab. One of your own serves by its d′, if its `rate` is written in torch.

    Example:
        >>> import eroc_lightning as eroc
        >>> lab = eroc.load_lab("task=bke", "task.signal.amplitude=9", "utility=one")
        >>> loss = eroc.TaskLoss(lab, eroc.Npw)
        >>> batch = next(iter(eroc.TaskData(lab.task, batch_size=32).train_dataloader()))
        >>> bool(loss((batch.images + batch.noiseless) / 2, batch) < loss(batch.images, batch))
        True
    """

    def __init__(self, lab: Bench, observer: str | Observer | Callable[[Any], Observer]) -> None:
        super().__init__()
        made = observer if isinstance(observer, Observer) else _made(lab, observer)
        if made.family in ("bound", "ceiling"):
            raise InputError(
                f"TaskLoss: {type(made).__name__} reads the raw data, so nothing that is done to "
                "the images can help it; choose a linear observer or a network"
            )
        self.observer, self.task, self._loss = made, made.task, self._minus_d_prime
        if made.network_kind:
            network = made.lab.network(made.network_kind)
            network = network.shared if isinstance(network, CompactMultiTask) else network
            # Held outside the module, so that a Trainer can neither train it nor change its mode.
            vars(self)["_network"] = copy.deepcopy(network).requires_grad_(False)
            self._loss = self._of_network
        else:
            made.fit()

    def forward(self, images: Tensor, batch: Cases) -> Tensor:
        shape = (len(batch.present), *self.task.image_shape)
        if tuple(images.shape) not in (shape, (shape[0], 1, *shape[1:])):
            raise InputError(f"TaskLoss: images is {tuple(images.shape)}; this batch needs {shape}")
        with torch.autocast(images.device.type, enabled=False):
            loss = self._loss(images.reshape(shape), batch)
        if images.requires_grad and torch.is_grad_enabled() and not loss.requires_grad:
            raise InputError(f"TaskLoss: {type(self.observer).__name__}.rate has no gradient")
        return loss.to(images.device, torch.promote_types(images.dtype, torch.float32))

    def _minus_d_prime(self, images: Tensor, batch: Cases) -> Tensor:
        """d′ = (mean t₁ − mean t₀) / √((Var t₁ + Var t₀) / 2). No change of scale can raise it."""
        observer, task = self.observer, self.task
        images, present = images.cpu(), batch.present.cpu()
        if min(present.sum(), (~present).sum()) < 2:
            raise InputError("TaskLoss: d′ needs two images of each class; raise batch_size")
        alone = task.knows_truth and not task.rival
        if isinstance(observer, ScanningObserver) and observer.scans and alone:
            # The scan's highest peak is often noise, and would teach little. So each signal meets
            # its own template, and the absent images meet all of those.
            theta = batch.theta.cpu().float()[present]
            place = observer.grid.locate(theta) % observer.grid.places
            sign = task.signal.unpack(theta)["amplitude"].sign()
            responses = observer.responses(images)[:, place] * sign
            absent, found = responses[~present], responses[present].diagonal()
        else:
            rating = observer.rate(images).rating
            absent, found = rating[~present, None], rating[present]
        excess = found - absent.mean(0)
        variance = (excess.var() + absent.var(0).mean()) / 2
        return -excess.mean() / variance.clamp(min=1e-30).sqrt()

    def _of_network(self, images: Tensor, batch: Cases) -> Tensor:
        network: Any = self._network
        device = self.observer.lab.device
        images = self.task.geometry.to_system(images.float()).to(device)
        cases = Cases(images, batch.present.to(device), batch.theta.to(device, torch.float32))
        utility, truth = self.observer.utility.on(device), cases.theta[cases.present]
        if isinstance(network, PosteriorNetwork):
            # Its best estimate has no gradient, so take the utility of a draw from its posterior.
            logits = network(images).logits
            cross_entropy = network.cross_entropy(logits, cases).mean()
            each = utility.surrogate(network.grid.centres, truth[:, None])
            worth = (softmax(logits[cases.present]) * each).sum(1)
        else:
            log_lambda, estimate = network(images)
            cross_entropy = detection_loss(log_lambda, cases.present)
            worth = utility.surrogate(estimate[cases.present], truth)
        return cross_entropy - worth.sum() / max(1, len(worth))


def _made(lab: Any, make: str | Callable[[Any], Observer]) -> Observer:
    """An observer that is named has the settings that the lab was loaded with."""
    if not isinstance(make, str):
        return make(lab)
    require_choice(tuple(_BY_NAME), observer=make)
    settings = lab.settings.get("observer", {}).get(make, {})
    return _BY_NAME[make](lab, **{n: value for n, value in settings.items() if n[0] != "_"})
