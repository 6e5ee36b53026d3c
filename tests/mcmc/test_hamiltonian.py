import math

import pytest
import torch
import torch.nn.functional as F
from helpers import lumpy

import eroc_lightning as eroc
from eroc_lightning.mcmc.chains import Random
from eroc_lightning.mcmc.lumps.lattice import Lattice
from eroc_lightning.mcmc.walk import Target
from eroc_lightning.seeds import stream

CHAINS = 1500


def at_the_truth(noise, operator):
    """One chain on each of many images. A truth drawn from the prior is a posterior draw."""
    base, rng = lumpy((20, 28), mean_count=4, width=3), stream(1)
    task = eroc.SimulatedTask(base.system, base.signal, base.background, noise, operator=operator)
    lattice, grid = Lattice.resolving(task.background, task.acquisition), task.grid
    x, y, alive = task.background.sample_lumps(CHAINS, task.system, rng)
    nodes = lattice.nearest(x, y)
    y, x = (lattice.centres(axis)[i] for axis, i in enumerate(lattice.split(nodes)))
    cell = torch.from_numpy(rng.integers(2 * grid.size, size=CHAINS)).clamp(max=grid.size)
    signals = F.pad(task.signal.render(task.system, grid.centres), (0, 0, 0, 0, 0, 1))
    objects = task.background.render(task.system, x, y, alive).float() + signals[cell]
    data = task.acquisition.noisy(task.acquisition.forward(objects), rng)
    random = Random(torch.Generator().manual_seed(0), data.device)
    walk = eroc.Sampler(chains=2).walk(task, data, random)
    slots = F.pad(nodes, (0, walk.state.nodes.shape[1] - nodes.shape[1]))
    walk.state = walk.state_at(slots, alive.sum(1), cell, torch.arange(CHAINS))
    return walk


@pytest.mark.parametrize(
    ("noise", "operator"),
    [
        (eroc.GaussianNoise(320), None),
        (eroc.GaussianNoise(320), eroc.Mri(acceleration=2)),
        (eroc.PoissonNoise(0.005, 100), None),
    ],
)
def test_hamiltonian_moves_alone_go_far_and_preserve_the_posterior(noise, operator):
    walk = at_the_truth(noise, operator)

    def summary():
        row, _ = walk.lattice.split(walk.state.nodes)
        inner = (row > 0) & (row < walk.lattice.shape[0] - 1)
        at_an_edge = (~inner & walk.state.alive).sum(1)
        return torch.stack([walk.log_likelihood, walk.present, at_an_edge]).double()

    before, nodes = summary(), walk.state.nodes.clone()
    for _ in range(20):
        walk.cold_rung_move(Target(torch.ones(CHAINS), torch.zeros(CHAINS)))
    change = summary() - before
    assert (change.mean(1).abs() < 4 * change.std(1) / math.sqrt(CHAINS)).all()
    # With a wrong force they would be as valid, but never accepted.
    assert (walk.state.nodes != nodes)[walk.state.alive].float().mean() > 0.7
    assert change[1].abs().mean() > 0.05
