"""Makes a multi-task network of the user's own `nn.Module`."""

import threading
from typing import Any

import torch
from torch import Tensor, nn

from eroc_lightning.errors import InputError
from eroc_lightning.learning.compact import log_softmax, log_sum_exp, softmax
from eroc_lightning.learning.layers import interpolation
from eroc_lightning.learning.networks import Blocks, Losses, Parts, Standardised, detection_loss
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.cases import Cases

# The estimation step's share of the learning rate, where detection already teaches the places.
_BESIDE_PLACES = 0.1
_ONE_THREAD_AT_A_TIME = threading.Lock()  # a module may keep what it computes on itself


class Heads(nn.Module):
    """Turns features (N, C, …) into log Λ (N), and θ̂ (N, D) in units of its prior.

    One linear layer gives each place p of the features its evidence e, a reweighting r and an
    offset d. As an ideal observer sums over where the signal may be,

        log Λ = log Σ π·exp(e)        θ̂ = Σ softmax(log π + e + r)·(c + d)

    The chance π of each place and its coordinates c start from the task's, and are learned too.
    Features (N, F) have one place, so their heads are linear.
    """

    def __init__(self, shape: torch.Size, task: Task) -> None:
        super().__init__()
        (channels, *sides), system, signal = shape, task.system, task.signal
        columns = len(signal.names) + len(signal.closed)  # two for a direction; see `in_units`
        log_chance, places = torch.zeros(sides), torch.zeros(*sides, columns)
        self.axes: list[tuple[int | None, float, int, float]] = []
        """Each coordinate's column of θ if it is random, its mean, its places and their spacing."""
        if len(sides) == len(system.shape):  # the features are a map of the image
            for axis, (name, size) in enumerate(zip(system.axes, system.shape, strict=True)):
                prior, step = signal.parameters[name], size / sides[axis]
                std = getattr(prior, "std", 0)
                offsets = (torch.arange(sides[axis]) + 0.5) * step - prior.mean
                offsets = offsets.view(-1, *[1] * (len(sides) - axis - 1))
                log_chance -= offsets**2 / (2 * (std**2 + step**2))
                column = signal.names.index(name) if name in signal.names else None
                if column is not None:
                    places[..., column] = offsets / std
                self.axes.append((column, prior.mean, sides[axis], step))
        self.log_chance = nn.Parameter(log_chance.flatten())
        self.places = nn.Parameter(places.view(log_chance.numel(), columns))
        self.linear = nn.Linear(channels, 2 + columns)

    @property
    def locates(self) -> bool:
        return any(column is not None for column, *_ in self.axes)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """log Λ, θ̂, and log π + e (N, places)."""
        maps = self.linear(features.reshape(*features.shape[:2], -1).mT)
        evidence = maps[..., 0] + self.log_chance.log_softmax(0)
        weights = softmax(evidence + maps[..., 1])[..., None]
        estimate = (weights * (self.places + maps[..., 2:])).sum(1)
        return log_sum_exp(evidence)[:, 0], estimate, evidence

    def misplacing(self, evidence: Tensor, cases: Cases) -> Tensor:
        """The cross-entropy (N) of the signal's true place, which its nearest places share.

        It is 0 with no signal. Added to the binary one, it makes the cross-entropy over "no signal"
        and every place. That has the same best log Λ, and teaches far more from each image.
        """
        label, theta = cases.present[:, None].to(evidence), cases.theta.nan_to_num()
        for column, mean, count, step in self.axes:
            true = theta.new_full((len(theta),), mean) if column is None else theta[:, column]
            centres = (torch.arange(count, device=theta.device) + 0.5) * step
            label = (label[..., None] * interpolation(centres, true)[:, None]).flatten(1)
        return -(label * log_softmax(evidence)).sum(1)


class Adapter(Standardised):
    """The user's `module`, with `heads` if it gives features alone. Both steps move all of it."""

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self.module, self.shape = parts.architecture.build(parts.task), parts.task.system.shape
        if not self.module.training:  # single layers that the user froze stay so
            self.module.train()
        output = self._tried()
        self.heads = Heads(output[0].shape[1:], parts.task) if len(output) == 1 else None
        if not any(weight.requires_grad for weight in self.parameters()):
            raise InputError("network.module has no weights to train; write an Observer instead")
        # An untrained module may hide its faults, as when its last layer starts at 0.
        self.register_load_state_dict_post_hook(Adapter._tried_again)

    def blocks(self) -> Blocks:
        if self.heads is not None and self.heads.locates:
            estimation = [(self.heads, 1), (self.module, _BESIDE_PLACES)]
            return {"estimation": estimation, "detection": [(self, 1)]}
        return {"estimation": [(self, 1)], "detection": [(self, 1)]}

    def _outputs(self, images: Tensor) -> list[Tensor]:
        """log Λ, θ̂, and from our heads the evidence of each place."""
        with self.autocast(images):
            output = self._checked(self.module(self.standardised(images)), len(images))
        if self.heads is None:
            return output
        logit, estimate, evidence = self.heads(output[0])
        return [logit, self.in_units(estimate), evidence]

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        logit, estimate, *_ = self._outputs(images)
        return logit, estimate

    def detection_losses(self, cases: Cases) -> Losses:
        if self.heads is None or not self.heads.locates:
            return super().detection_losses(cases)
        logit, _, evidence = self._outputs(cases.images)
        loss, place = detection_loss(logit, cases.present), self.heads.misplacing(evidence, cases)
        return {"detection": loss, "objective": loss + place.mean()}

    def predict(self, images: Tensor) -> tuple[Tensor, Tensor]:
        with _ONE_THREAD_AT_A_TIME:
            return self(images)

    def probe(self) -> Tensor:
        values = torch.cat([part[0].flatten() for part in self._tried()])
        return values[:: len(values) // 1000 + 1].float().cpu().clone()

    def _checked(self, output: Any, count: int) -> list[Tensor]:
        """The features, or the logit and the estimate. An axis of length 1 may come or go."""
        parts = list(output) if isinstance(output, tuple | list) else [output]
        shapes = [tuple(p.shape) if isinstance(p, Tensor) else type(p).__name__ for p in parts]
        wanted = [(count,), (count, self.theta_scale.shape[1])]
        if len(parts) == 2 and not wanted[1][1] and isinstance(parts[0], Tensor):
            parts[1] = parts[0].new_zeros(wanted[1])  # there is nothing to estimate
        if all(isinstance(part, Tensor) and part.shape[:1] == (count,) for part in parts):
            parts = [part.to(self.image_scale.dtype) for part in parts]
            if len(parts) == 1 and parts[0].ndim > 1:
                return parts
            if [part.shape[1:].numel() for part in parts] == [1, wanted[1][1]]:
                return [part.reshape(shape) for part, shape in zip(parts, wanted, strict=True)]
        raise InputError(
            f"network.module returned {' and '.join(map(str, shapes))} for {count} images; it must "
            f"return a logit {wanted[0]} and an estimate {wanted[1]}, that is (N) and (N, "
            f"{wanted[1][1]}), or one tensor of features, (N, C, …) or (N, F)"
        )

    @torch.no_grad()
    def _tried(self) -> list[Tensor]:
        """The module's output for 5 images, of which the first must fare alike among others."""
        noise = torch.randn(10, 1, *self.shape, generator=torch.Generator().manual_seed(0))
        batch, other = noise.to(self.image_scale).split(5)
        other = torch.cat([3 * other[1:] + 1, batch[:1]])
        modes = {layer: layer.training for layer in self.module.modules()}
        try:
            outputs = [self.module.eval()(images) for images in (batch, other)]
        except Exception as error:
            raise InputError(
                f"network.module failed on images {tuple(batch.shape)} with "
                f"{type(error).__name__}: {error}"
            ) from error
        for layer, training in modes.items():
            layer.training = training
        first, second = (self._checked(output, 5) for output in outputs)
        for one, again in zip(first, second, strict=True):
            if (one[0] - again[-1]).norm() > 1e-3 * one.norm():
                raise InputError(
                    "network.module's answer for an image depends on chance or on the other images"
                    ", even after .eval(); use nn.Dropout, and batch norm with running statistics"
                )
        return first

    def _tried_again(self, incompatible_keys: Any) -> None:
        self._tried()
