"""Tasks so small that the ideal observer can be had with no chain, for the bracket to hold."""

from dataclasses import replace

import numpy as np
import torch
from helpers import lumpy

import eroc_lightning as eroc
from eroc_lightning.measurement.fourier import convolved
from eroc_lightning.seeds import stream

TEXTURE = eroc.PowerLawBackground(3, 3)
_PLACE = eroc.Uniform(1, 7), 3


class Linear(torch.nn.Module):
    """A generator whose images are the power-law background's, exactly."""

    def __init__(self, background, system):
        super().__init__()
        self.register_buffer("gain", background.as_gaussian(system)[1].sqrt().float())

    def forward(self, z):
        return convolved(z.view(-1, *self.gain.shape), self.gain)


class Exact(eroc.Observer):
    """The closed form for the Gaussian background that a `Linear` generator draws."""

    def rate(self, images):
        task = self.task.variant(background=TEXTURE, cells={"x": 96})
        return eroc.Mcmc(eroc.Lab(task, self.utility))(images)


class BruteForce(eroc.Observer):
    """Averages the likelihood over many draws from the prior. For the quadratic utility."""

    draws = 8000

    def fit(self):
        task, rng = self.task, stream(7, "brute force")
        absent = task.backgrounds(self.draws, rng, "train").repeat(3, 1, 1)
        self.theta = task.signal.sample(len(absent), rng)
        present = absent + task.signal.render(task.system, self.theta)
        if task.rival:
            absent = absent + task.rival.render(task.system, task.rival.sample(len(absent), rng))
        self.clean = (absent if task.rival else absent[: self.draws]).flatten(1), present.flatten(1)

    def _log_likelihoods(self, images, clean):
        noise = self.task.noise
        if isinstance(noise, eroc.PoissonNoise):
            rate = noise.counts(clean)
            return noise.counts(images.flatten(1)) @ rate.log().T - rate.sum(1)
        return (images.flatten(1) @ clean.T - clean.square().sum(1) / 2) / noise.sigma**2

    def rate(self, images):
        absent, present = (self._log_likelihoods(images, clean) for clean in self.clean)
        weights = (present - present.amax(1, keepdim=True)).clamp_(min=-40).softmax(1)
        mean = weights @ self.theta
        variance = (weights @ self.theta.square() - mean.square()).sum(1)
        log_lambda = present.logsumexp(1) - np.log(present.shape[1] / absent.shape[1])
        log_lambda -= absent.logsumexp(1)
        return eroc.Observation.ideal(log_lambda, mean, 1 - variance / self.utility.epsilon)


def guiding(task, answers):
    """These answers as a guide to the bracket's paths, and a crude one: the cells nearest θ̂."""
    nearest = torch.cdist(answers.estimate.float(), task.grid.centres.float()).argsort(1)
    return replace(answers, details={"typical_cells": nearest[:, : task.grid.size // 2]})


def _lumps(**noise):
    task = lumpy(
        (6, 8), mean_count=1.5, lump_width=2, amplitude=14, width=1.2, **noise, location=_PLACE
    )
    return task.variant(cells={"x": 3})  # so coarse that only exact weights can mend it


def _generator():
    system, signal = eroc.System((6, 8)), eroc.GaussianSignal(4, 1, _PLACE)
    background = eroc.GeneratorBackground(Linear(TEXTURE, system), 48)
    return eroc.SimulatedTask(system, signal, background, eroc.GaussianNoise(1.5), cells={"x": 6})


def _clusters(noise):
    background = eroc.ClusteredLumpyBackground(3, 4, 2, 1, spread=1.5)
    signal = eroc.GaussianSignal(0.8, 1, _PLACE)
    return eroc.SimulatedTask(eroc.System((6, 8)), signal, background, noise, cells={"x": 12})


KNOWN = {
    "generator": (_generator, Exact),
    "lumps": (lambda: _lumps(sigma=550), BruteForce),
    "lumps in Poisson noise": (lambda: _lumps(noise=eroc.PoissonNoise(0.002, 300)), BruteForce),
    "clusters": (lambda: _clusters(eroc.GaussianNoise(0.6)), BruteForce),
    "clusters in Poisson noise": (lambda: _clusters(eroc.PoissonNoise(4, 1)), BruteForce),
}
"""Makers of a task, and its ideal observer."""
UTILITY = eroc.QuadraticUtility(2.5)
"""It often goes below zero on them."""
