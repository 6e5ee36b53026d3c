import numpy as np
import pytest
import torch
from helpers import tiny_lab
from small_systems import OPERATORS, SHAPE, Strided, as_real, dense

import eroc_lightning as eroc
from eroc_lightning.measurement.acquisition import Acquisition

pytestmark = pytest.mark.usefixtures("short_brackets", "no_report")


@pytest.mark.parametrize("name", OPERATORS)
def test_every_operator_has_its_adjoint(name):
    acquisition = Acquisition(eroc.System(SHAPE), OPERATORS[name], eroc.GaussianNoise(1))
    data = acquisition.noisy(acquisition.forward(torch.zeros(3, *SHAPE)), np.random.default_rng(1))
    back = acquisition.operator.A_adjoint(data).flatten(1).double()
    assert torch.allclose(back, as_real(data).double() @ dense(acquisition), atol=1e-4)


def test_a_checkpoint_brings_the_raw_network_too_and_knows_a_modules_attributes():
    class Dim(Strided):
        gain = 1

    def task(gain):
        (operator := Dim(1)).kernel.data.fill_(1)
        operator.gain = gain
        parts = eroc.KnownBackground(), eroc.GaussianNoise(1), np.abs
        return eroc.SimulatedTask(
            eroc.System(SHAPE), eroc.GaussianSignal(1, 2, (6, 6)), *parts, operator=operator
        )

    observers = {"image": eroc.Posterior, "raw": eroc.on_raw(eroc.Posterior)}
    eroc.Study(first := tiny_lab(task(1), eroc.UnitUtility(), 2), observers, 4).run()
    path = first.path / "checkpoints" / "posterior.ckpt"
    again = eroc.Study(
        tiny_lab(task(1), eroc.UnitUtility(), 1, checkpoint=path), observers, 4
    ).run()
    assert [record["steps_done"] for record in again["training"].values()] == [2, 2]
    with pytest.raises(eroc.InputError, match="another task"):
        tiny_lab(task(2), eroc.UnitUtility(), checkpoint=path)
