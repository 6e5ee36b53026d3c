"""`make test-gpu`: chains, bracket and training on a CUDA device, against the CPU.

Both devices rate the same images, with other random numbers. With EROC_TEST_DEVICE=cpu these
tests compare two seeds of training and two lengths of chains, which checks the tests themselves.
"""

import math
import os

import pytest
from helpers import lumpy, tiny_lab
from known_answers import KNOWN, UTILITY

import eroc_lightning as eroc

DEVICE = os.environ.get("EROC_TEST_DEVICE")
pytestmark = pytest.mark.skipif(not DEVICE, reason="run make test-gpu")
SIDES = [("cpu", 0), (DEVICE, 1)]


@pytest.mark.parametrize("name", KNOWN)
def test_chains_and_bracket_agree_with_the_cpus(name):
    def results(accelerator, other):
        sampler, trainer = eroc.Sampler(sweeps=70 + other, retries=0), {"accelerator": accelerator}
        lab = tiny_lab(KNOWN[name][0](), UTILITY, trainer=trainer, sampler=sampler)
        bracket = eroc.Bracket(100, 0.002)
        return eroc.Study(lab, {"mcmc": eroc.Mcmc}, 100, bracket=bracket).run(report=False)

    cpu, gpu = (results(*side) for side in SIDES)
    ours, theirs = (side["observers"]["mcmc"] for side in (gpu, cpu))
    error = math.hypot(*(own["diagnostics"]["monte_carlo_error"] for own in (ours, theirs)))
    assert ours["aeroc"] == pytest.approx(theirs["aeroc"], abs=4 * error + 0.002)
    assert all(check["passed"] for check in gpu["bracket"]["calibration"].values())
    for limit in ("lower", "upper"):  # the same images share most of their sampling error
        expected = cpu["bracket"][limit]
        assert gpu["bracket"][limit]["aeroc"] == pytest.approx(
            expected["aeroc"], abs=expected["se"]
        )


def test_training_comes_as_near_the_ideal_as_on_the_cpu():
    def shortfall(accelerator, seed):
        training = {"batch_size": 32, "validation_size": 100, "seed": seed}
        network = eroc.Architecture(channels=16, shared_layers=2)
        trainer = {"accelerator": accelerator}
        lab = tiny_lab(lumpy(), eroc.L1Utility(), 300, trainer, training, architecture=network)
        bracket = eroc.Bracket(300, 0.004)
        found = eroc.Study(lab, {"net": eroc.SubIdeal}, 300, bracket=bracket).run(report=False)
        return found["observers"]["net"]["shortfall"]

    cpu, gpu = (shortfall(*side) for side in SIDES)
    assert gpu["at_most"] < cpu["at_most"] + 3 * math.hypot(cpu["se"], gpu["se"])
