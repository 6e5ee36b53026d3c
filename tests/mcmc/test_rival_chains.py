"""Chains and the bracket, where H0 holds a rival signal."""

import math

import pytest
import torch
from helpers import draw, lumpy
from known_answers import KNOWN, UTILITY, BruteForce
from scipy import stats

import eroc_lightning as eroc
from eroc_lightning.analysis.bracket import best_possible, scored
from eroc_lightning.mcmc import truth
from eroc_lightning.mcmc.chains import Random
from eroc_lightning.mcmc.lumps.lattice import Lattice
from eroc_lightning.mcmc.lumps.likelihood import Direct, Features, Pairs, PoissonNodes
from eroc_lightning.mcmc.lumps.walk import LumpWalk
from eroc_lightning.mcmc.sampler import walk_on
from eroc_lightning.mcmc.walk import Stage, Target
from eroc_lightning.studies.bracket import Limits
from eroc_lightning.studies.test_sets import draw_test_set

pytestmark = pytest.mark.usefixtures("short_brackets")


def seeded():
    return Random(torch.Generator().manual_seed(0), torch.device("cpu"))


def rivalled(name, **cells):
    """The rival is brighter and wider than the signal, and varies along the other axis."""
    task = KNOWN[name][0]()
    rival = eroc.GaussianSignal(1.1 * task.signal.typical_amplitude, 1.6, (3, eroc.Uniform(1, 5)))
    return task.variant(rival=rival, cells=cells)


def test_every_move_preserves_the_prior_under_a_flat_likelihood():
    task = lumpy((12, 16), 1e7, 3, location=eroc.Uniform(2, 9), amplitude=eroc.Uniform(-1, 2))
    rival = eroc.GaussianSignal(-1, eroc.Uniform(1, 3), (eroc.Uniform(4, 12), 6))
    task = task.variant(rival=rival, cells={"x": 3, "y": 2, "amplitude": 2, "width": 3})
    walk = walk_on(task, torch.zeros(1, 12, 16), 3000, seeded())
    walk.proposal.adapt(2 * walk.random.normal(1, 21), torch.zeros(1).long())  # far from the prior
    for _ in range(50):  # with no exact draw of the signal, which would hide a wrong jump
        walk.step(Target(torch.ones(3000), torch.full((3000,), math.log(2))), Stage.ANNEALING)
    expected = torch.tensor([2 / 3 / 12] * 12 + [1 / 3 / 9] * 9, dtype=torch.float64) * 3000
    assert stats.chisquare(walk.state.cell.bincount(), expected).pvalue > 1e-3
    for lumps in (walk.state.lumps[walk.present], walk.state.lumps[~walk.present]):
        assert abs(lumps.float().mean() - 3) < 3.5 * math.sqrt(3 / len(lumps))


@pytest.mark.parametrize("form", [Features, Pairs, PoissonNodes, Direct])
def test_every_form_equals_the_likelihood_of_the_data(form):
    noise = eroc.PoissonNoise(0.005, 100) if issubclass(form, Direct) else None
    task = lumpy((16, 20), mean_count=3, noise=noise, location=eroc.Uniform(5, 11))
    rival = eroc.LineSignal(eroc.Uniform(3, 9), 1.5, (eroc.Uniform(6, 14), 8), 6, 30)
    task = task.variant(rival=rival, cells={"x": 4, "y": 3, "amplitude": 2})
    data, lattice = draw(task, 1).images[:1], Lattice.resolving(task.background, task.acquisition)
    image, random = torch.zeros(20).long(), seeded()
    walk = LumpWalk(form(task, lattice).of(data), task.hypotheses, image, random)
    nodes = (random.uniform(1, walk.state.nodes.shape[1]) * lattice.size).long().repeat(20, 1)
    walk.state = walk.state_at(nodes, image + 2, torch.arange(20), image)
    y, x = (lattice.centres(axis)[i] for axis, i in enumerate(lattice.split(nodes)))
    background = task.background.render(task.system, x, y, walk.state.alive)[:1].double()
    pairs = zip(task.signals, task.hypotheses.grids, strict=True)
    signals = torch.cat([own.render(task.system, grid.centres) for own, grid in pairs])
    every, bare = (task.noise.log_likelihood(data, background + s) for s in (signals, 0))
    assert (walk.log_likelihood - every).std() < 0.08 < 1 < every.std()
    assert torch.allclose(walk.log_ratios(walk.state)[0].double(), every - bare, 0.01, 0.25)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *((name, "auto") for name in KNOWN),
        ("lumps", "plain"),
    ],
)
def test_blind_chains_match_brute_force(name, kind, monkeypatch):
    monkeypatch.setattr(BruteForce, "draws", 30_000)
    sampler = eroc.Sampler(kind, chains=48, burn_in=30, sweeps=50, retries=0)
    lab = eroc.Lab(rivalled(name, x=12, y=10), UTILITY, sampler=sampler)
    images, ideal = draw(lab.task, 3).images, KNOWN[name][1](lab)
    found, exact = eroc.Mcmc(lab)(images), ideal(images)
    variance = found.details["log_lambda_error"].square()
    for clean in getattr(ideal, "clean", ()):  # brute force has a sampling error of its own
        variance += ideal._log_likelihoods(images, clean).softmax(1).square().sum(1)
    error = variance.sqrt()
    assert error.max() < 0.25 < exact.log_lambda.std()
    assert ((found.log_lambda - exact.log_lambda).abs() < 4 * error + 0.05).all()
    assert (found.estimate - exact.estimate).abs().max() < 0.4


@pytest.mark.parametrize("name", ["lumps", "clusters", "generator"])
def test_the_bracket_holds_and_closes_on_brute_force(name, monkeypatch):
    monkeypatch.setattr(truth, "_MOST_TUNING", 0 if name == "generator" else 6)
    lab = eroc.Lab(rivalled(name, x=6, y=2), UTILITY)  # only exact weights can mend these grids
    test, observer = draw_test_set(lab.task, 200, 0), KNOWN[name][1](lab)
    ideal, present = observer(test.images), test.present
    limits = Limits(lab, eroc.Bracket(200), test, {"": observer}, {"": ideal})
    paths, chance, gaps = limits.paths(truth.Effort(32, 1)), ideal.log_lambda.sigmoid(), []
    known = best_possible((chance * ideal.expected_utility).numpy(), 1 - chance.numpy(), present)
    for length in (1, 4, 32):
        q, best, own = limits.along(paths, length)
        upper = best_possible(best, q, present)
        lower = scored(ideal.rating.numpy(), own[""], q, present)
        above, off = upper.less(known), lower.less(known)
        assert above.value > -3.3 * above.se
        assert abs(off.value) < 3.3 * off.se
        gaps.append(upper.less(lower).value)
    assert gaps[-1] < 0.25 * gaps[0]
