"""An operator of each kind, and stages that are random or remember."""

import math

import numpy as np
import torch

import eroc_lightning as eroc

SHAPE = (12, 14)
RNG = np.random.default_rng(0)
MASK = RNG.random(SHAPE) < 0.5
COILS = RNG.normal(size=(3, *SHAPE)) + 1j * RNG.normal(size=(3, *SHAPE))
MTF = eroc.RadialTable(np.linspace(0, 0.8, 9), np.exp(-np.linspace(0, 2, 9)), "pixel")


class Projections:
    """Written for (N, H, W)."""

    matrix = torch.from_numpy(RNG.normal(size=(SHAPE[0] * SHAPE[1], 40))).float()

    def A(self, x):
        return x.flatten(1) @ self.matrix

    def A_adjoint(self, y):
        return (y @ self.matrix.T).view(-1, *SHAPE)


class Strided(torch.nn.Module):
    """Written for (N, channels, H, W), as DeepInverse's operators are."""

    def __init__(self, channels):
        super().__init__()
        self.kernel = torch.nn.Parameter(
            torch.from_numpy(RNG.normal(size=(1, channels, 2, 2))).float()
        )

    def A(self, x):
        return torch.nn.functional.conv2d(x, self.kernel, stride=2)

    def A_adjoint(self, y):
        return torch.nn.functional.conv_transpose2d(y, self.kernel, stride=2)


OPERATORS = {
    "mask": eroc.Mri(MASK),
    "pattern": eroc.Mri(acceleration=3, pattern="random"),
    "coils": eroc.Mri(MASK, coils=COILS),
    "ct": eroc.Ct(7),
    "mtf": eroc.Mtf(MTF),
    "own": Projections(),
    "one channel": Strided(1),
    "two channels": Strided(2),
}


def as_real(data):
    return (torch.view_as_real(data) if data.is_complex() else data).flatten(1)


def dense(acquisition):
    """H as a real matrix (data, pixels)."""
    return as_real(acquisition.forward(torch.eye(math.prod(SHAPE)).view(-1, *SHAPE).double())).T


class ScalesItsBatch(torch.nn.Module):
    def forward(self, x):
        return (x - x.min()) / (x.max() - x.min())


class Remembers(torch.nn.Module):
    seen = 0

    def forward(self, x):
        self.seen += 1
        return x + self.seen


class Dropout(torch.nn.Module):
    def forward(self, x):
        return x * (torch.rand_like(x) > 0.1)


def with_own_generator():
    rng = np.random.default_rng()
    return lambda image: image + rng.normal(size=image.shape)


STAGES = {
    "batch": ScalesItsBatch,
    "memory": Remembers,
    "dropout": Dropout,
    "own generator": with_own_generator,
    "global generator": lambda: lambda image: image + np.random.normal(size=image.shape),
    "quantiser": lambda: lambda image: np.round(image / 2) * 2,
    "halving": lambda: lambda image: image[::2, ::2],
}


def staged(amplitude, stage, location=(8, 8)):
    signal = eroc.GaussianSignal(amplitude, 2, location)
    return eroc.SimulatedTask(
        eroc.System((16, 16)), signal, eroc.KnownBackground(10), eroc.GaussianNoise(1), stage
    )
