"""Steps run on the meta device, where reading a value back raises, and make no CPU tensor."""

import pytest
import torch
from helpers import bke, draw, lumpy
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import eroc_lightning as eroc
from eroc_lightning.learning.checkpoints import build_network, new_checkpoint
from eroc_lightning.mcmc.fast import FastChains
from eroc_lightning.mcmc.plain import PlainChains
from eroc_lightning.tasks.base import Cases


class OnlyMeta(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        tensors = [t for t in tree_leaves([args, kwargs, result]) if isinstance(t, torch.Tensor)]
        assert all(tensor.is_meta for tensor in tensors), f"{function} used a CPU tensor"
        return result


def test_the_guard_catches_both_faults():
    with OnlyMeta():
        with pytest.raises(AssertionError):
            torch.zeros(2)
        with pytest.raises(RuntimeError):
            torch.zeros((), device="meta").item()


@pytest.mark.parametrize(
    "make",
    [
        lambda images: FastChains(
            lumpy(amplitude=eroc.Normal(6, 1)), images, 2, None, tempered=True
        ),
        lambda images: PlainChains(lumpy(noise=eroc.PoissonNoise(0.005, 100)), images, 2, None),
        lambda images: PlainChains(bke((24, 32)), images, 2, None),
    ],
)
def test_a_sweep_stays_on_its_device(make):
    chains = make(torch.empty(3, 24, 32, device="meta"))
    chains.steps = 5
    with OnlyMeta():
        assert chains.sweep().shape == (3, 1 + len(chains.grid.names), 2)


@pytest.mark.parametrize("kind", ["compact", "paper"])
@pytest.mark.parametrize("noise", [None, eroc.PoissonNoise(0.005, 100)])
def test_both_losses_and_their_gradients_stay_on_their_device(kind, noise):
    task, utility = lumpy(noise=noise), eroc.L1Utility()
    checkpoint = new_checkpoint("multitask", task, utility, eroc.Architecture(kind, 4, 1, 1))
    network = build_network(checkpoint, task).to("meta")
    cases = Cases(*(part.to("meta") for part in draw(task, 2)))
    with OnlyMeta():
        estimation = -utility.surrogate(network(cases.images)[1], cases.theta).mean()
        (estimation + network.detection_losses(cases)["objective"]).backward()
    assert all(parameter.grad.is_meta for parameter in network.parameters())
