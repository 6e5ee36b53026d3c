import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

import eroc_lightning as eroc
from eroc_lightning.measurement.fourier import convolved
from eroc_lightning.measurement.noise import Noise
from eroc_lightning.seeds import stream

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "eroc_lightning"]
SMALL = ["preset=smoke", "task.system.shape=[24,32]", "task.signal.location=[uniform,8,16]"]


def bke(shape=(32, 32), noise=None, **signal):
    defaults = {
        "amplitude": eroc.Normal(9, 4),
        "width": 1,
        "location": (shape[1] / 2, shape[0] / 2),
    }
    return eroc.SimulatedTask(
        eroc.System(shape, 16, 3.87),
        eroc.GaussianSignal(**defaults | signal),
        eroc.KnownBackground(),
        noise or eroc.GaussianNoise(40),
    )


def lumpy(shape=(24, 32), sigma=320, mean_count=2, lump_width=4, noise=None, **signal):
    defaults = {"amplitude": 6, "width": 2, "location": eroc.Uniform(8, 16)}
    return eroc.SimulatedTask(
        eroc.System(shape, 40, 0.5),
        eroc.GaussianSignal(**defaults | signal),
        eroc.LumpyBackground(mean_count, 10, lump_width),
        noise or eroc.GaussianNoise(sigma),
    )


def draw(task, count, seed=0):
    return task.draw(count, count, stream(seed, "tests"), "test")


def tiny_lab(task, utility, steps=6, trainer=None, training=None, **settings):
    defaults = {"batch_size": 4, "validation_size": 8}
    trainer = {"max_steps": steps, "accelerator": "cpu", **(trainer or {})}
    settings.setdefault("architecture", eroc.Architecture(channels=8, shared_layers=1))
    return eroc.Lab(
        task,
        utility,
        training=eroc.Training(**defaults | (training or {}), trainer=trainer),
        **settings,
    )


def run(*arguments, cwd=None, command=COMMAND, env=None):
    done = subprocess.run(
        [*command, *map(str, arguments)],
        cwd=cwd,
        env=env,
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert done.returncode == 0, done.stderr
    return done


def load(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))


def frequency(side):
    return np.hypot(np.fft.fftfreq(side)[:, None], np.fft.fftfreq(side))


def filtered(images, gain):
    return np.fft.ifft2(np.fft.fft2(images) * gain).real


def image_of(signal, side):
    return signal.render(eroc.System((side, side)), torch.empty(1, 0))[0].double().numpy()


class PeriodicNoise(Noise):
    """A user's own Gaussian noise, whose closed forms are sums over frequencies."""

    def __init__(self, power):
        self.power = torch.as_tensor(power)

    def apply(self, clean, rng):
        return clean + convolved(torch.tensor(rng.normal(size=clean.shape)), self.power.sqrt())

    def as_gaussian(self):
        return self.power

    def log_likelihood(self, images, clean):
        return convolved(images - clean, self.power.rsqrt()).square().sum((-2, -1)) / -2

    def variance(self, clean):
        return torch.full_like(clean, self.power.mean().item())
