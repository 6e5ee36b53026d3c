import numpy as np
import pytest
import torch
from torch import nn

import eroc_lightning as eroc
from eroc_lightning.cli.parts import generator
from eroc_lightning.studies.realism import realism
from eroc_lightning.studies.verdict import opening

SYSTEM = eroc.System((12, 12))


class Blobs(nn.Module):
    """Smooth, skewed images from 9 latents."""

    def forward(self, latents):
        coarse = nn.functional.softplus(3 * latents).view(-1, 1, 3, 3)
        return nn.functional.interpolate(coarse, SYSTEM.shape, mode="bilinear")


def own_images(count, seed=0):
    rng = np.random.default_rng(seed)
    return eroc.GeneratorBackground(Blobs(), 9).sample(count, SYSTEM, rng).numpy()


def lab_with(reference, seed=0):
    signal = eroc.GaussianSignal(1, 1.5, eroc.Uniform(4, 8))
    background = eroc.GeneratorBackground(Blobs(), 9, reference)
    task = eroc.SimulatedTask(SYSTEM, signal, background, eroc.GaussianNoise(1))
    return eroc.Lab(task, eroc.L1Utility(), seed)


def test_a_generator_is_like_its_own_images():
    passed = [realism(lab_with(own_images(60, seed), seed), 0.9)["passed"] for seed in range(3)]
    assert all(passed)


def test_each_comparison_finds_its_own_kind_of_fault():
    images = own_images(400)
    grain = np.random.default_rng(1).normal(size=images.shape).astype(np.float32)
    rough = realism(lab_with(images + grain), 0.9)
    assert not rough["area"]["passed"]
    assert not rough["spectrum"]["passed"]
    assert rough["spectrum"]["bands"][-1]["ratio"] == pytest.approx(0.5, abs=0.03)
    # Turned about their mean, they keep their spectrum.
    mirrored = realism(lab_with(2 * images.mean(0) - images), 0.9)
    assert mirrored["spectrum"]["passed"]
    assert not mirrored["classifier"]["passed"]


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize(
    ("count", "passed", "words"),
    [(0, True, "set task.background.reference"), (3, False, "FAILED"), (200, True, "Even so")],
)
def test_the_bound_is_never_said_to_be_that_of_real_images(count, passed, words):
    lab = lab_with(own_images(count) if count else None)
    results = eroc.Study(lab, {"npw": eroc.Npw}, 20, bracket=eroc.Bracket(0)).run()
    _, claim, caveat, *_ = opening(results)
    assert claim.startswith("For the generator's images, and not for real ones")
    assert words in caveat
    assert results["answer"]["passed"] == passed
    assert results.get("realism", {"passed": True})["passed"] == passed


def test_a_reference_comes_from_a_file_and_must_fit(tmp_path):
    np.save(tmp_path / "real.npy", torch.rand(12, 8, 8).numpy())
    background = generator({"_target_": f"{__name__}.Blobs"}, None, 9, tmp_path / "real.npy", 2)
    assert background.reference.groups.max() == 5
    with pytest.raises(eroc.InputError, match="reference does not fit"):
        background.check(SYSTEM)
