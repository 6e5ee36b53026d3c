import math

import pytest
import torch
from helpers import draw
from known_answers import KNOWN, UTILITY, BruteForce
from scipy import stats

import eroc_lightning as eroc
from eroc_lightning.mcmc import clusters
from eroc_lightning.mcmc.chains import Random
from eroc_lightning.mcmc.sampler import walk_on
from eroc_lightning.mcmc.walk import Stage, Target
from eroc_lightning.seeds import stream


def seeded():
    return Random(torch.Generator().manual_seed(0), torch.device("cpu"))


@pytest.mark.parametrize("table", [2**25, 1])
def test_chains_and_simulation_render_the_same_blobs_alike(table, monkeypatch):
    monkeypatch.setattr(clusters, "_TABLE_VALUES", table)
    model, system = eroc.ClusteredLumpyBackground(6, 5, spread=3), eroc.System((10, 19))
    signal = eroc.GaussianSignal(0.1, eroc.Uniform(1, 2), (8, 5))
    task = eroc.SimulatedTask(system, signal, model, eroc.GaussianNoise(0.4))
    latents = model.draw_latents(4, system, stream(0))
    latents[:, 0, 1, :2] = torch.tensor([-40.0, 70.0])  # past the margin
    walk = walk_on(task, model.from_latents(latents, system), 1, seeded())
    walk.start(torch.arange(4), latents)
    assert torch.allclose(walk.backgrounds(), walk.data, atol=1e-5)
    for _ in range(9):
        walk.step(Target(torch.ones(4), torch.zeros(4)), Stage.COLD)
    moved = walk.backgrounds()
    walk.select(torch.arange(4), afresh=True)
    assert torch.allclose(walk.backgrounds(), moved, atol=1e-4)
    assert (moved - walk.data).std() > 0.05


def test_every_move_preserves_the_prior_under_a_flat_likelihood():
    task, chains = KNOWN["clusters"][0](), 1500
    walk = walk_on(task, draw(task, 1).images[:1], chains, seeded())
    for _ in range(30):
        walk.step(Target(torch.full((chains,), 1e-9), torch.zeros(chains)), Stage.COLD)
    centres, count, blobs, sizes = walk.state[:4]
    used = torch.arange(sizes.shape[1]) < count[:, None]
    for found, mean in ((count.float(), 3), (sizes[used].float(), 4)):
        assert abs(found.mean() - mean) < 4 * math.sqrt(mean / len(found))
        assert abs(found.var() - mean) < 4 * math.sqrt((mean + 2 * mean**2) / len(found))
    offsets = (blobs[..., :2] - centres[:, :, None])[
        torch.arange(blobs.shape[2]) < sizes[..., None]
    ]
    empty, chance = (sizes.sum(1) == 0).float().mean(), math.exp(3 * math.expm1(-4))
    assert abs(empty - chance) < 4 * math.sqrt(chance / chains)
    assert stats.kstest(offsets.flatten() / 1.5, "norm").pvalue > 1e-3
    assert stats.kstest((centres[used] / torch.tensor([8, 6])).flatten(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("name", ["clusters", "clusters in Poisson noise"])
def test_blind_chains_match_brute_force(name):
    lab = eroc.Lab(
        KNOWN[name][0](), UTILITY, sampler=eroc.Sampler(chains=16, burn_in=30, retries=0)
    )
    images, brute = draw(lab.task, 4).images, BruteForce(lab)
    brute.draws = 30_000
    found, exact = eroc.Mcmc(lab)(images), brute(images)
    error = found.details["log_lambda_error"]
    assert error.max() < 0.25
    assert ((found.log_lambda - exact.log_lambda).abs() < 4 * error + 0.05).all()
    assert (found.estimate - exact.estimate).abs().max() < 0.4


@pytest.mark.parametrize("name", ["clusters", "clusters in Poisson noise"])
def test_blind_chains_find_a_background_with_no_blob(name):
    task, rng = KNOWN[name][0](), stream(0)
    signals = task.signal.render(task.system, task.signal.sample(6, rng))
    images = task.noise.apply(signals * (torch.arange(6) % 2)[:, None, None], rng)
    lab = eroc.Lab(task, UTILITY, sampler=eroc.Sampler(chains=32, burn_in=45, retries=0))
    brute = BruteForce(lab)
    brute.draws = 30_000
    assert (eroc.Mcmc(lab)(images).log_lambda - brute(images).log_lambda).abs().max() < 0.5
