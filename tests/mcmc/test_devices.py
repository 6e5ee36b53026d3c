"""Steps run on the meta device, where reading a value back raises, and make no CPU tensor."""

import pytest
import torch
from helpers import bke, draw, lumpy
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import eroc_lightning as eroc
from eroc_lightning.learning.checkpoints import build_network, new_checkpoint
from eroc_lightning.mcmc.chains import Random
from eroc_lightning.mcmc.ladder import Ladder
from eroc_lightning.mcmc.lumps.lattice import Lattice
from eroc_lightning.mcmc.lumps.likelihood import Features, Pairs, PoissonNodes
from eroc_lightning.mcmc.lumps.walk import LumpWalk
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


@pytest.mark.parametrize("task", [lumpy(noise=eroc.PoissonNoise(0.005, 100)), bke((24, 32))])
def test_a_plain_sweep_stays_on_its_device(task):
    chains = PlainChains(
        task, torch.empty(3, 24, 32, device="meta"), 2, Random(None, torch.device("meta"))
    )
    with OnlyMeta():
        assert chains.sweep().shape == (3, 1 + len(chains.grid.names), 2)


@pytest.mark.parametrize("target", [Features, Pairs, PoissonNodes])
def test_a_tempered_sweep_stays_on_its_device(target):
    noise = eroc.PoissonNoise(0.005, 100) if target is PoissonNodes else None
    task, meta = lumpy(noise=noise, amplitude=eroc.Uniform(4, 8)), torch.device("meta")
    lattice = Lattice.resolving(task.background, task.acquisition)
    target = target(task, lattice).to(meta).of(torch.empty(3, 24, 32, device=meta))
    image = torch.arange(6, device=meta) // 2
    ladder = Ladder(LumpWalk(target, task.hypotheses.on(meta), image, Random(None, meta)), 3, 2)
    ladder.narrow(torch.arange(3, device=meta))
    with OnlyMeta():
        assert [ladder.sweep().mean.shape for _ in range(2)] == [(6, 3)] * 2


@pytest.mark.parametrize(
    "operator", [eroc.Mri(acceleration=2, coils=torch.ones(2, 24, 32)), eroc.Mri()]
)
def test_an_operator_follows_its_input(operator):
    operator = operator.on(eroc.System((24, 32)))
    assert operator.A_adjoint(operator.A(torch.empty(2, 24, 32, device="meta"))).is_meta


def test_a_utilitys_tensors_are_moved_or_named_before_training(monkeypatch):
    weights = torch.tensor([1.0, 2.0])

    class Holds(eroc.Utility):
        def __init__(self):
            self.weights = weights

        def __call__(self, estimate, truth):
            return 1 - ((estimate - truth).abs() * self.weights).sum(-1)

    class Hides(eroc.Utility):
        def __call__(self, estimate, truth):
            return 1 - ((estimate - truth).abs() * weights).sum(-1)

    monkeypatch.setattr(eroc.Lab, "device", torch.device("meta"))
    lab = eroc.Lab(lumpy(), Holds())
    assert lab.utility.on(lab.device).weights.is_meta
    assert lab.utility.weights.is_cpu
    with pytest.raises(eroc.InputError, match="utility fails on meta"):
        eroc.Lab(lumpy(), Hides())


def test_chunks_of_chains_grow_on_a_gpu():
    lab = eroc.load_lab("task=lumpy", "preset=paper")
    assert [lab.sampler.chunk(lab.task, torch.device(d)) for d in ("cpu", "cuda")] == [32, 1024]


@pytest.mark.parametrize("kind", ["compact", "paper"])
@pytest.mark.parametrize("noise", [None, eroc.PoissonNoise(0.005, 100)])
def test_both_losses_and_their_gradients_stay_on_their_device(kind, noise):
    task, utility = lumpy(noise=noise), eroc.L1Utility()
    checkpoint = new_checkpoint("multitask", task, utility, eroc.Architecture(kind, 4, 1, 1))
    network = build_network(checkpoint, task).to("meta")
    cases = Cases(*(part.to("meta") for part in draw(task, 2)[:4]))
    with OnlyMeta():
        estimation = -utility.surrogate(network(cases.images)[1], cases.theta).mean()
        (estimation + network.detection_losses(cases)["objective"]).backward()
    assert all(parameter.grad.is_meta for parameter in network.parameters())
