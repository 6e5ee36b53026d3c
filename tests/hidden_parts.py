"""Parts whose `level` no public attribute shows.

data/descriptions_release_3.json has what that release made of them, so their code must stay.
"""

import dataclasses
import functools

import numpy as np
import torch

import eroc_lightning as eroc


@dataclasses.dataclass(slots=True)
class Slots:
    level: float

    def __call__(self, image):
        return np.minimum(image, self.level)


class Private:
    def __init__(self, level):
        self._level = level

    def __call__(self, image):
        return np.minimum(image, self._level)


class Layer(torch.nn.Module):
    def __init__(self, level):
        super().__init__()
        self._level = level

    def forward(self, image):
        return image.clamp(max=self._level)


class Smooth(eroc.GaussianUtility):
    def __init__(self, level):
        super().__init__(3)
        vars(self)["_level"] = level

    def __call__(self, estimate, truth):
        return super().__call__(estimate, truth) * self._level


def written(source):
    space = {"np": np, "__name__": "notebook"}
    exec(source, space)
    return space["stage"]


def closure(level):
    return lambda image: np.minimum(image, level)


ALIKE = {
    "closure": closure,
    "array in a closure": lambda level: closure(np.full((12, 12), level)),
    "default": lambda level: lambda image, top=level: np.minimum(image, top),
    "keyword": lambda level: lambda image, *, top=level: np.minimum(image, top),
    "slots": Slots,
    "private": Private,
    "method": lambda level: Private(level).__call__,
    "partial": lambda level: functools.partial(closure(level)),
    "module": lambda level: torch.nn.Sequential(torch.nn.ReLU(), Layer(level)),
    "utility": Smooth,
    "library object": lambda level: closure(np.poly1d([level, 1])),
    "set": lambda level: closure({level, "a", "b"}),
    "code": lambda level: written(f"def stage(x): return np.minimum(x, {level})"),
    "global": lambda level: written(f"TOP = {level}\ndef stage(x): return np.minimum(x, TOP)"),
    "helper": lambda level: written(f"def top(): return {level}\nstage = lambda x: x * top()"),
    "class": lambda level: written(f"class S:\n def __call__(_, x): return {level}\nstage = S()"),
    "row or column": lambda level: eroc.Mri(
        np.eye(4)[0].reshape((1, 4) if level < 500 else (4, 1))
    ),
}


class Louder(eroc.GaussianNoise):
    def __init__(self, level):
        super().__init__(320)
        self._level = level

    def apply(self, clean, rng):
        return super().apply(clean, rng) + self._level


class Scaled(torch.nn.Module):
    def __init__(self, level):
        super().__init__()
        self._level, self.pad = level, torch.nn.ZeroPad2d(0)

    def A(self, images):
        return images * self._level

    A_adjoint = A

    def forward(self, latents):
        return self.A(latents.view(-1, 12, 12))


class OwnTask(eroc.SimulatedTask):
    def __str__(self):
        return "mine"

    def noise_level(self):
        return self._level


def task(process=None, kind=eroc.SimulatedTask, **parts):
    parts = {"background": eroc.KnownBackground(), "noise": eroc.GaussianNoise(320)} | parts
    spot = eroc.GaussianSignal(6, 2, eroc.Uniform(4, 8))
    return kind(eroc.System((12, 12), 40, 0.5), spot, process=process, **parts)


def own_task(level):
    own = task(closure(1), OwnTask)
    own._level = level
    return own


def finished(level):
    images = np.arange(40 * 144, dtype=np.float32).reshape(40, 12, 12) ** 2 % 101
    spot = eroc.GaussianSignal(eroc.Uniform(1, 1000), 2, (6, 6))
    theta = np.full((40, 1), level)
    return eroc.StackTask(images, images + 1, spot, eroc.System((12, 12)), theta=theta)


TASKS = {
    "with a stage": lambda level: task(closure(level)),
    "with a network": lambda level: task(torch.nn.Sequential(Layer(level))),
    "with a noise": lambda level: task(
        noise=Louder(level), background=eroc.LumpyBackground(2, 10, 4)
    ),
    "with an operator": lambda level: task(operator=Scaled(level)),
    "with a generator": lambda level: task(background=eroc.GeneratorBackground(Scaled(level), 144)),
    "of a subclass": own_task,
    "of finished images": finished,
}
