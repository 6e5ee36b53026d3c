"""Whole studies on a mock GPU: nothing is left on the wrong device, and steps stay cheap."""

from collections import Counter
from dataclasses import replace

import pytest
import torch
from helpers import draw, lumpy, tiny_lab
from known_answers import KNOWN
from mock_gpu import mock_gpu
from pytorch_lightning.callbacks import LambdaCallback

import eroc_lightning as eroc
from eroc_lightning.devices import without_tf32
from eroc_lightning.measurement.noise import Noise

pytestmark = pytest.mark.usefixtures("short_brackets")

GPU = {"accelerator": "gpu"}
BRIEF = eroc.Sampler(chains=2, burn_in=3, sweeps=4, retries=0)


def test_the_mock_refuses_and_counts_as_a_gpu_would():
    with mock_gpu() as counts:
        ones = torch.ones(3, device="cuda")
        with pytest.raises(RuntimeError, match="on the GPU and on the CPU"):
            ones + torch.ones(3)
        with pytest.raises(TypeError):
            ones[1:].numpy()
        counts.clear()
        assert (ones + 1).sum().item() == 6
        assert ones[ones > 0].cpu().is_cpu
    assert counts["waits"] == 3
    assert counts["launches"] == 5


class Uneven(Noise):
    def __init__(self):
        self.sigmas = [torch.linspace(200, 400, 32).expand(24, 32)]

    def apply(self, clean, rng):
        return clean + self.sigmas[0] * torch.from_numpy(rng.standard_normal(clean.shape)).float()

    def log_likelihood(self, images, clean):
        return ((images - clean) / self.sigmas[0]).square().sum((-2, -1)) / -2

    def variance(self, clean):
        return self.sigmas[0].square() * torch.ones_like(clean)


class Shading(eroc.Operator):
    gives_images = True

    def __init__(self):
        self.gain = torch.linspace(0.5, 1.5, 32)

    def A(self, images):
        return images * self.gain.to(images.dtype)

    A_adjoint = A


class Weighted(eroc.Utility):
    def __init__(self):
        self.weights = torch.tensor([0.1, 0.2])

    def __call__(self, estimate, truth):
        return 1 / (1 + ((estimate - truth).square() * self.weights).sum(-1))


class Ripples(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.waves = 100 * (torch.arange(3.0)[:, None] * torch.arange(768.0) / 99).cos()
        self.tf32 = type("Seen", (set,), {"__deepcopy__": lambda seen, _: seen})()

    def forward(self, z):
        if z.is_cuda:
            self.tf32.add(torch.backends.cudnn.allow_tf32)
        return (z.tanh() @ self.waves).view(-1, 24, 32)


SPREAD = torch.tensor([8.0])


def spot(x, y):
    return (-(x**2 + y**2) / SPREAD).exp()


def generated(generator):
    return replace(lumpy(), background=eroc.GeneratorBackground(generator, 3))


TASKS = {
    "noise": lambda: lumpy(noise=Uneven()),
    "operator": lambda: replace(lumpy(), operator=Shading()),
    "signal": lambda: replace(lumpy(), signal=eroc.CustomSignal(spot, 6, eroc.Uniform(8, 16))),
    "generator": lambda: replace(generated(Ripples()), operator=Shading(), noise=Uneven()),
    "clusters": lambda: KNOWN["clusters"][0](),
    "exact": lambda: replace(lumpy(), background=eroc.KnownBackground(), operator=Shading()),
}


@pytest.mark.parametrize("name", TASKS)
def test_parts_that_hold_tensors_follow_the_device(name):
    """The mock has the CPU's arithmetic and random numbers, so the answers must be the CPU's."""

    def results(trainer):
        task = TASKS[name]().variant(cells={"x": 6})
        lab = tiny_lab(task, Weighted(), 2, trainer, sampler=BRIEF)
        observers = {"mcmc": eroc.Mcmc}
        if name in ("operator", "exact"):
            observers["hybrid"] = eroc.Hybrid
        found = eroc.Study(lab, observers, 3).run(report=False)
        assert ("bracket" in found) or name == "exact"
        return found["device"], [entry["aeroc"] for entry in found["observers"].values()]

    _, expected = results({})
    with mock_gpu():
        device, areas = results(GPU)
    assert device == "cuda (mock)"
    assert areas == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("settings", [["task=bke"], ["task=lumpy", "utility=l1"]])
def test_a_training_step_launches_few_kernels_and_never_waits(settings):
    small = ["task.system.shape=[40,48]", "training.batch_size=2", "training.validation_size=2"]
    seen = []
    with mock_gpu() as counts:
        lab = eroc.load_lab(*settings, *small, "trainer.max_steps=4", "trainer.accelerator=gpu")
        watch = LambdaCallback(on_train_batch_start=lambda *_: seen.append(Counter(counts)))
        lab.training.trainer["callbacks"] = [watch]
        lab.network("multitask")
    step = seen[3] - seen[2]
    assert 300 < step["launches"] <= 1000
    assert step["waits"] == 0


def test_a_generators_chains_take_all_images_at_once_and_without_tf32():
    launches, generator = [], Ripples()
    with mock_gpu() as counts:
        for count in (1, 2, 6):  # the first also makes the tables
            lab = tiny_lab(generated(generator), eroc.L1Utility(), trainer=GPU, sampler=BRIEF)
            counts.clear()
            eroc.Mcmc(lab)(draw(lab.task, count).images)
            launches.append(counts["launches"])
    assert launches[1] == launches[2]
    assert generator.tf32 == {False}
    assert torch.backends.cudnn.allow_tf32


def test_tf32_is_put_back_as_the_user_had_it():
    torch.set_float32_matmul_precision("high")
    try:
        with without_tf32():
            assert not torch.backends.cuda.matmul.allow_tf32
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_a_mac_user_is_told_what_to_do():
    with pytest.raises(eroc.InputError, match="Mac's GPU.*set it to cpu"):
        eroc.Training(trainer={"accelerator": "mps"})
