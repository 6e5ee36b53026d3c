import numpy as np
import pytest
import torch
from helpers import draw, lumpy, tiny_lab
from small_systems import STAGES, staged, with_own_generator

import eroc_lightning as eroc
from eroc_lightning.inference.spectrum import cosine_bases


def test_the_measured_transfer_is_that_of_a_linear_filter():
    task = lumpy()
    task = eroc.SimulatedTask(
        task.system, task.signal, task.background, task.noise, lambda g: g / 2
    )
    rows, columns = cosine_bases(task.system.shape)
    signal = rows @ task.signal.render(task.system, torch.tensor([[11.0, 12]])) @ columns.T
    assert (task.transfer(0) * signal - signal / 2).norm() < 1e-3 * signal.norm()


@pytest.mark.parametrize(
    "stage",
    [
        lambda g: g[4:-2, 3:],
        lambda g: np.kron(g, np.ones((2, 2))),
        lambda g: g.reshape(12, 2, 16, 2).mean((1, 3)),
    ],
    ids=["crop", "enlarge", "bin"],
)
def test_a_stage_may_change_the_shape(stage):
    signal = eroc.GaussianSignal(3, 2, (eroc.Uniform(10, 22), eroc.Uniform(9, 15)))
    task = eroc.SimulatedTask(
        eroc.System((24, 32)), signal, eroc.KnownBackground(), eroc.GaussianNoise(1), stage
    )
    lab, cases = tiny_lab(task, eroc.L1Utility(), 2), draw(task, 20)
    for make in (eroc.Npw, lambda lab: eroc.Cho(lab, samples=300), eroc.Posterior):
        assert (make(lab)(cases.images).estimate - cases.theta)[20:].abs().mean() < 0.35


def unseeded(image):
    return image + np.random.default_rng().normal(size=image.shape)


@pytest.mark.parametrize("location", [(8, 8), eroc.Uniform(6, 10)])
@pytest.mark.parametrize("stage", [unseeded, with_own_generator(), STAGES["quantiser"]()])
def test_a_noisy_stage_leaves_the_template_clean(stage, location):
    task = staged(0.5, stage, location)
    signals = eroc.Npw(eroc.Lab(task, eroc.UnitUtility())).nominal_signals()
    assert (task.expected(signals, 0) - signals).norm() < 0.2 * signals.norm()
    assert bool(task.warnings()) is (stage is unseeded)
