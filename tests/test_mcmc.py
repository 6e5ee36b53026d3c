import math
import warnings

import numpy as np
import pytest
import torch
from helpers import bke, draw, lumpy
from scipy import stats

import eroc_lightning as eroc
from eroc_lightning.mcmc import compiling, fast
from eroc_lightning.mcmc.diagnostics import effective_size, r_hat
from eroc_lightning.mcmc.fast import FastChains
from eroc_lightning.mcmc.moves import Lumps, move_one, move_two
from eroc_lightning.mcmc.plain import PlainChains
from eroc_lightning.seeds import stream

CPU = torch.device("cpu")


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@pytest.mark.parametrize("kind", [FastChains, PlainChains])
def test_a_flat_likelihood_returns_the_prior(kind):
    task = lumpy((12, 16), sigma=1e7, mean_count=3, location=(eroc.Uniform(4, 12), 6))
    chains = kind(task, torch.zeros(1, 12, 16), 1500, seeded())
    chains.burn_in(24)
    draws, lumps = chains.collect(4), chains.lumps
    counts = np.bincount(lumps.number.clamp(max=7).int())
    expected = np.diff([0, *stats.poisson.cdf(range(7), 3), 1]) * counts.sum()
    assert stats.chisquare(counts, expected).pvalue > 1e-3
    assert stats.kstest(lumps.x[lumps.alive], stats.uniform(0, 16).cdf).pvalue > 1e-3
    assert stats.kstest(lumps.y[lumps.alive], stats.uniform(0, 12).cdf).pvalue > 1e-3
    x = task.grid.centres[chains.cell, 0] if kind is FastChains else chains.theta[:, 0]
    assert stats.kstest(x, stats.uniform(4, 8).cdf).pvalue > 1e-3
    assert draws.log_present.logsumexp(1) == pytest.approx(draws.log_absent.logsumexp(1), abs=1e-3)


def test_splits_and_merges_alone_preserve_the_poisson_count():
    task = lumpy((12, 16), sigma=1e7, mean_count=3)
    walk = FastChains(task, torch.zeros(1, 12, 16), 2, seeded()).walk
    lumps = Lumps(
        walk.uniform(walk.capacity, 3000) * 16,
        walk.uniform(walk.capacity, 3000) * 12,
        torch.ones(3000),
    )
    for _ in range(600):
        uniform, normal = walk.numbers(3000)
        move = move_two(lumps, walk.field, torch.tensor(2.0), uniform, normal)
        lumps = move.apply(lumps, uniform[0].log() < move.log_odds)
    counts = np.bincount(lumps.number.clamp(max=7).int())[1:]
    expected = np.diff([*stats.poisson.cdf(range(7), 3), 1])
    assert stats.chisquare(counts, expected / expected.sum() * 3000).pvalue > 1e-3


@pytest.mark.parametrize(("width", "sigma"), [(1.3, 60), (4, 320), (7, 100)])
@pytest.mark.parametrize("propose", [move_one, move_two])
def test_inner_products_equal_the_likelihood_in_pixels(width, sigma, propose):
    task = lumpy(sigma=sigma, lump_width=width)
    image = draw(task, 1).images[:1]
    chains = FastChains(task, image, 300, seeded())
    chains.move_lumps(0.01)
    lumps, overlaps = chains.lumps, chains.overlaps
    move = propose(lumps, overlaps.field, torch.tensor(1.0), *chains.walk.numbers(300))
    possible = move.log_odds.isfinite()

    def in_pixels(state):
        clean = task.background.render(
            task.system, state.x.T.double(), state.y.T.double(), state.alive.T
        )
        return task.noise.log_likelihood(image, clean)

    expected = in_pixels(move.apply(lumps, possible)) - in_pixels(lumps)
    assert (overlaps.gain(lumps, move) - expected)[possible].abs().max() < 0.1


def test_the_draw_of_theta_follows_its_conditional_on_a_grid_of_four_axes():
    task = lumpy(amplitude=eroc.Uniform(2, 6), width=eroc.Uniform(1.5, 3))
    task.cells = {"x": 5, "y": 4, "amplitude": 3, "width": 2}
    image, count = draw(task, 1).images[1:], 8000
    chains = FastChains(task, image, count, seeded())
    chains.lumps.x[0], chains.lumps.y[0], chains.lumps.number[:] = 22.3, 7.6, 1
    lumps = chains.lumps.select(slice(1))
    background = task.background.render(task.system, lumps.x.T, lumps.y.T, lumps.alive.T)
    signals = task.signal.render(task.system, task.grid.centres)
    logits = task.noise.log_likelihood(image, background + signals) + task.grid.log_prior
    logits -= task.noise.log_likelihood(image, background)
    summary, exact = chains.draw_signal()[0, :, 0], logits.softmax(0)
    assert summary[0].item() == pytest.approx(logits.logsumexp(0).item(), abs=0.02)
    assert torch.allclose(summary[1:], exact @ task.grid.centres, atol=0.02)
    share = chains.cell.bincount(minlength=task.grid.size) / count
    assert exact.max() < 0.9 and ((share - exact).abs() < 4 * (exact / count).sqrt() + 5e-4).all()


def brute_force(task, images, samples=600_000):
    """log Λ and E[θ | g, H1], by plain averaging over backgrounds drawn from the prior."""
    signals = (
        task.signal.render(task.system, task.grid.centres).flatten(1).double() / task.noise.sigma
    )
    backgrounds = (
        task.backgrounds(samples, stream(5), "train").flatten(1).double() / task.noise.sigma
    )
    g = images.flatten(1).double() / task.noise.sigma
    weights = (g @ backgrounds.T - backgrounds.square().sum(1) / 2).softmax(1)
    assert weights.square().sum(1).max() < 1 / 8000  # over 8000 effective samples
    ratio = (g @ signals.T - signals.square().sum(1) / 2).exp() * (
        weights @ (-backgrounds @ signals.T).exp()
    )
    return ratio.mean(1).log(), ratio @ task.grid.centres.double() / ratio.sum(1, keepdim=True)


@pytest.fixture(scope="module")
def tiny():
    task = lumpy(
        (8, 10),
        sigma=700,
        mean_count=1.5,
        lump_width=2.5,
        amplitude=14,
        width=1.2,
        location=(eroc.Uniform(2, 8), 4),
    )
    task.cells = {"x": 24}
    images = draw(task, 3).images
    return task, images, *brute_force(task, images)


@pytest.mark.parametrize("kind", ["fast", "tempered", "plain"])
def test_chains_match_brute_force_on_a_tiny_lumpy_problem(tiny, kind):
    task, images, log_lambda, mean = tiny
    if kind == "plain":
        chains = PlainChains(task, images, 64, seeded())
    else:
        chains = FastChains(task, images, 64, seeded(), tempered=kind == "tempered")
    chains.burn_in(30)
    draws = chains.collect(60)
    # Eight independent groups of chains give the standard errors.
    present, absent = (part.view(6, 8, 8).logsumexp(2) for part in draws[1:3])
    mass = draws.mass.view(6, 8, 8, -1).sum(2)
    means = (mass @ task.grid.centres)[..., 0] / mass.sum(2)
    for groups, exact in ((present - absent, log_lambda), (means, mean[:, 0])):
        se = groups.std(1) / math.sqrt(8)
        assert (se < 0.08).all() and ((groups.mean(1) - exact).abs() < 4 * se + 0.01).all()


def test_blind_chains_agree_with_chains_started_at_the_truth():
    task, rng = lumpy(), stream(3)
    x, y, alive = task.background.sample_lumps(24, task.system, rng)
    backgrounds = task.background.render(task.system, x, y, alive)
    images = task.measure(backgrounds, task.signal.sample(12, rng), rng).images
    blind, informed = (FastChains(task, images, 8, seeded(seed)) for seed in (1, 2))
    informed.lumps.x[: x.shape[1]] = x.repeat_interleave(8, 0).T
    informed.lumps.y[: x.shape[1]] = y.repeat_interleave(8, 0).T
    informed.lumps.number[:] = alive.sum(1).repeat_interleave(8)
    blind.burn_in(60)
    informed.burn_in(30, anneal=False)
    a, b = blind.collect(80), informed.collect(80)
    gap = (a.log_present.logsumexp(1) - a.log_absent.logsumexp(1)) - (
        b.log_present.logsumexp(1) - b.log_absent.logsumexp(1)
    )
    assert (gap.abs() < 4 * a.log_lambda_error.hypot(b.log_lambda_error) + 1e-3).all()
    assert gap.abs().median() < 0.1


@pytest.mark.parametrize(
    "utility",
    [
        eroc.GaussianUtility(3),
        eroc.QuadraticUtility(5),
        eroc.L1Utility(20),
        eroc.HitUtility(2),
        eroc.UnitUtility(),
    ],
)
def test_mcmc_equals_the_closed_form_on_a_known_background(utility):
    lab = eroc.Lab(bke(), utility)
    images = draw(lab.task, 50).images
    found, exact = eroc.Mcmc(lab)(images), eroc.Analytic(lab)(images)
    assert torch.allclose(found.log_lambda, exact.log_lambda, atol=1e-3)
    assert torch.allclose(found.expected_utility, exact.expected_utility, atol=2e-3)
    assert torch.allclose(
        found.estimate.double(),
        exact.estimate,
        atol=0.16 if type(utility) is eroc.HitUtility else 0.02,
    )


def test_the_plain_sampler_returns_the_closed_form_posterior():
    sampler = eroc.Sampler("plain", chains=8, burn_in=10, sweeps=100, retries=0, signal_step=3)
    lab = eroc.Lab(bke((16, 16)), eroc.QuadraticUtility(20), sampler=sampler)
    images = draw(lab.task, 5).images
    found, exact = eroc.Mcmc(lab)(images), eroc.Analytic(lab)(images)
    variance, ess = 20 * (1 - exact.expected_utility), found.details["ess"]
    assert (
        (found.log_lambda - exact.log_lambda).abs() < 4 * found.details["log_lambda_error"]
    ).all()
    assert ((found.estimate - exact.estimate)[:, 0].abs() < 4 * (variance / ess).sqrt()).all()
    assert ((20 * (1 - found.expected_utility) / variance - 1).abs() < 4 * (2 / ess).sqrt()).all()


def test_poisson_noise_falls_back_on_the_plain_sampler_and_matches_quadrature():
    task = bke((12, 12), eroc.PoissonNoise(0.1, 160))
    images, sampler = (
        draw(task, 3).images,
        eroc.Sampler(chains=8, burn_in=10, sweeps=100, retries=0),
    )
    signals = task.signal.render(task.system, task.grid.centres)
    ratio = (
        task.noise.log_likelihood(images[:, None], signals)
        - task.noise.log_likelihood(images, 0 * images)[:, None]
    )
    sampled = sampler(task, images, 0, CPU)
    assert sampler.method(task) == "plain"
    gap = sampled.pooled()[0] - (ratio + task.grid.log_prior).logsumexp(1)
    assert (gap.abs() < 4 * sampled.checks.log_lambda_error).all()


def test_a_clear_case_stays_with_its_hypothesis_and_converges():
    task = lumpy(sigma=60, mean_count=1)
    sampled = eroc.Sampler(burn_in=60, sweeps=40, retries=0)(task, draw(task, 6).images, 0, CPU)
    assert (sampled.pooled()[0][:6] < -25).all() and (sampled.pooled()[0][6:] > 25).all()
    assert sampled.checks.r_hat.median() < 1.1


def test_r_hat_and_ess_equal_arviz():
    with warnings.catch_warnings(action="ignore"):
        import arviz
    rng, trace = np.random.default_rng(0), np.zeros((3, 4, 600))
    for t in range(1, 600):
        trace[..., t] = np.array([[0.1], [0.6], [0.9]]) * trace[..., t - 1] + rng.normal(
            size=(3, 4)
        )
    trace[1, 0] += 1
    tensor = torch.from_numpy(trace)
    assert r_hat(tensor).numpy() == pytest.approx([arviz.rhat(t, method="split") for t in trace])
    assert effective_size(tensor).numpy() == pytest.approx(
        [arviz.ess(t, method="mean") for t in trace], rel=0.02
    )


@pytest.mark.parametrize(("sweeps", "warns"), [(4, True), (120, False)])
def test_only_short_chains_trigger_the_warning(sweeps, warns):
    sampler = eroc.Sampler(burn_in=sweeps // 2, sweeps=sweeps, retries=0 if warns else 2)
    observer = eroc.Mcmc(eroc.Lab(lumpy(sigma=500), eroc.L1Utility(), sampler=sampler))
    report = observer.diagnose(observer(draw(observer.task, 6).images))
    assert any("Raise sampler.sweeps" in warning for warning in report["warnings"]) is warns


def test_capacity_follows_the_prior_and_running_out_is_reported():
    task = lumpy((32, 32), sigma=600, mean_count=50, lump_width=3)
    x, y, alive = task.background.sample_lumps(1, task.system, stream(0))
    image = task.noise.apply(task.background.render(task.system, x, y, alive), stream(1))
    chains = FastChains(task, image, 4, seeded())
    chains.burn_in(6)
    assert (chains.lumps.number - alive.sum()).abs().max() < 8
    lab = eroc.Lab(
        lumpy((32, 32)), eroc.L1Utility(), sampler=eroc.Sampler(burn_in=9, sweeps=4, retries=0)
    )
    observer = eroc.Mcmc(lab)
    assert "more lumps than the prior allows" in observer.diagnose(observer(image))["warnings"][-1]


def test_finished_chains_are_reused_only_for_the_same_settings(tmp_path):
    task, sampler = lumpy(), eroc.Sampler(burn_in=3, sweeps=4, retries=0)
    images = draw(task, 2).images
    first, again, other = (sampler(task, images, seed, CPU, tmp_path) for seed in (0, 0, 1))
    assert torch.equal(first.mass, again.mass) and again.reused_seconds > 0 == other.reused_seconds
    assert torch.equal(first.mass, sampler(task, images, 0, CPU).mass)
    assert not torch.equal(first.mass, other.mass)


def test_inlined_functions_equal_the_library(monkeypatch):
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    x = torch.linspace(0, 60, 5000)
    assert (compiling.decay(x) - (-x).exp()).abs().max() < 2e-6
    assert (compiling.erf(x) - x.erf()).abs().max() < 2e-6


def test_a_compiled_step_equals_the_eager_one():
    if not compiling.compiler_works(CPU):
        pytest.skip("there is no compiler")
    chains = FastChains(lumpy(), draw(lumpy(), 25).images, 4, seeded())
    chains.move_lumps(0.05)
    arguments = (
        chains.lumps,
        chains.overlaps,
        chains.beta / 20,
        chains.beta * 2,
        *chains.walk.numbers(200, 2),
    )
    (eager, outcome), (found, same) = (
        f(*arguments) for f in (fast.step_one, compiling.compiled(fast.step_one))
    )
    assert 20 < outcome[1].sum() < 180 and torch.equal(outcome, same)
    assert all(torch.allclose(a, b, atol=1e-4) for a, b in zip(eager, found, strict=True))
