import math
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import bke, draw, lumpy
from known_answers import Linear
from scipy import stats

import eroc_lightning as eroc
from eroc_lightning.mcmc.chains import Draws, Random
from eroc_lightning.mcmc.convergence import AreaTerms, checked
from eroc_lightning.mcmc.diagnostics import effective_size, in_families, r_hat
from eroc_lightning.mcmc.ladder import Ladder
from eroc_lightning.mcmc.lumps.lattice import Lattice
from eroc_lightning.mcmc.lumps.likelihood import Direct, Features, Pairs, PoissonNodes
from eroc_lightning.mcmc.lumps.moves import split_or_merge
from eroc_lightning.mcmc.lumps.walk import LumpWalk
from eroc_lightning.mcmc.plain import PlainChains
from eroc_lightning.mcmc.walk import Stage, Target
from eroc_lightning.measurement.fourier import frequencies
from eroc_lightning.seeds import stream

CPU = torch.device("cpu")


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def seeded_on_cpu(seed=0):
    return Random(seeded(seed), CPU)


def ladder_on(task, data, chains, seed=0, form=None):
    if form is None:
        walk = eroc.Sampler(chains=chains).walk(task, data, seeded_on_cpu(seed))
    else:
        lattice = Lattice.resolving(task.background, task.acquisition)
        image = torch.arange(len(data)).repeat_interleave(chains)
        likelihood = form(task, lattice).of(data)
        walk = LumpWalk(likelihood, task.hypotheses, image, seeded_on_cpu(seed))
    return Ladder(walk, len(data), chains)


def is_poisson(counts, least=0):
    found = np.bincount(counts.clamp(max=7).int(), minlength=8)[least:]
    expected = np.diff([0, *stats.poisson.cdf(range(7), 3), 1])[least:]
    return stats.chisquare(found, expected / expected.sum() * found.sum()).pvalue > 1e-3


def is_even(values, count):
    return stats.chisquare(np.bincount(values, minlength=count)).pvalue > 1e-3


def test_a_flat_likelihood_returns_the_prior_to_plain_chains():
    task = lumpy((12, 16), sigma=1e7, mean_count=3, location=(eroc.Uniform(4, 12), 6))
    chains = PlainChains(task, torch.zeros(1, 12, 16), 1000, seeded_on_cpu())
    chains.burn_in(24)
    lumps = chains.lumps
    assert is_poisson(lumps.number)
    assert stats.kstest(lumps.x[lumps.alive], stats.uniform(0, 16).cdf).pvalue > 1e-3
    assert stats.kstest(lumps.y[lumps.alive], stats.uniform(0, 12).cdf).pvalue > 1e-3
    assert stats.kstest(chains.theta[:, 0], stats.uniform(4, 8).cdf).pvalue > 1e-3


@pytest.mark.parametrize("location", [(6, 5), (eroc.Uniform(4, 12), 6), eroc.Uniform(2, 9)])
def test_every_move_preserves_the_prior_under_a_flat_likelihood(location):
    task = lumpy((12, 16), 1e7, 3, location=location, amplitude=eroc.Uniform(1, 2))
    task.cells = dict.fromkeys(task.signal.names, 3)
    walk = ladder_on(task, torch.zeros(1, 12, 16), 4000).walk
    for _ in range(70):  # with no exact draw of the signal, which would hide a wrong jump
        walk.step(Target(torch.ones(4000), torch.full((4000,), math.log(3))), Stage.ANNEALING)
    state = walk.state
    assert is_poisson(state.lumps[walk.present])
    assert is_poisson(state.lumps[~walk.present])
    assert is_even(state.nodes[state.alive], walk.lattice.size)
    assert is_even(state.cell[walk.present], task.grid.size)
    assert walk.present.float().mean() == pytest.approx(0.75, abs=0.025)


def test_splits_and_merges_alone_preserve_the_poisson_count():
    walk = ladder_on(lumpy((12, 16), sigma=1e7, mean_count=3), torch.zeros(1, 12, 16), 3000).walk
    random, ones = walk.random, torch.ones(3000)
    nodes = (random.uniform(*walk.state.nodes.shape) * walk.lattice.size).long()
    walk.state = walk.state_at(nodes, ones.long(), walk.state.cell, walk.state.image)
    for _ in range(400):
        walk.metropolis_hastings(Target(ones, ones), partial(split_or_merge, walk.lattice, random))
    assert is_poisson(walk.state.lumps, least=1)


RAMP = eroc.CorrelatedNoise(np.fft.fftshift(1e5 * (0.3 + 8 * frequencies((24, 32)).numpy())))
FORMS = {
    "white": (Features, {}),
    "splines": (Features, {"noise": eroc.GaussianNoise(60)}),
    "pairs": (Pairs, {}),
    "correlated": (Features, {"noise": RAMP}),
    "mri": (
        Features,
        {
            "operator": eroc.Mri(
                acceleration=3, coils=np.stack([np.ones((24, 32)), 1j * np.eye(24, 32)])
            )
        },
    ),
    "ct": (Features, {"operator": eroc.Ct(5), "noise": eroc.GaussianNoise(3000)}),
    "poisson": (PoissonNodes, {"noise": eroc.PoissonNoise(0.005, 100)}),
    "transmission": (Direct, {"operator": eroc.Ct(5), "noise": eroc.TransmissionNoise(50, 1e-4)}),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_equals_the_likelihood_of_the_data(name, monkeypatch):
    if name == "splines":
        monkeypatch.setattr("eroc_lightning.mcmc.lumps.likelihood.DIRECT_VALUES", 0)
    base, (form, parts) = lumpy(mean_count=5), FORMS[name]
    signal = eroc.DiskSignal(eroc.Uniform(2, 6), eroc.Uniform(2, 4), eroc.Uniform(8, 16))
    parts = {"noise": base.noise, "cells": {"x": 5, "y": 4, "amplitude": 3, "width": 2}} | parts
    task = eroc.SimulatedTask(base.system, signal, base.background, **parts)
    data = draw(task, 1, seed=3).origin.raw[1:]
    ladder = ladder_on(task, data, 60, form=form)
    ladder.anneal(40)
    walk, state = ladder.walk, ladder.walk.state
    y, x = (walk.lattice.centres(axis)[i] for axis, i in enumerate(walk.lattice.split(state.nodes)))
    backgrounds = task.background.render(task.system, x, y, state.alive)
    signals = F.pad(task.signal.render(task.system, task.grid.centres.double()), (0, 0, 0, 0, 0, 1))

    def exact(images):
        return task.acquisition.log_likelihood(data, task.acquisition.forward(images))

    assert state.lumps.sum() > 60
    assert walk.present.any()
    assert (walk.log_likelihood - exact(backgrounds + signals[state.cell])).std() < 0.08
    every, some = exact(backgrounds[0] + signals), torch.tensor([5, 119, 40]).expand(60, -1)
    assert torch.allclose(walk.log_ratios(state)[0].double(), every[:-1] - every[-1], 0.01, 0.25)
    if form is not Pairs:
        assert torch.allclose(
            walk.log_ratios(state, some), walk.log_ratios(state)[:, some[0]], 1e-3, 1e-2
        )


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


@pytest.mark.parametrize("kind", ["cold", "tempered", "candidates", "plain"])
def test_chains_match_brute_force_on_a_tiny_lumpy_problem(tiny, kind):
    task, images, log_lambda, mean = tiny
    if kind == "plain":
        chains = PlainChains(task, images, 64, seeded_on_cpu())
        chains.burn_in(30)
    else:
        chains = ladder_on(task, images, 64, form=Direct if kind == "candidates" else None)
        chains.anneal(20)
        if kind == "tempered":
            chains.walk.hottest = 0.1
            chains.narrow(torch.arange(6))
        chains.tune(20)
    draws = chains.collect(60)
    # Eight independent groups of chains give the standard errors.
    present, absent = (part.view(6, 8, 8).logsumexp(2) for part in draws[1:3])
    mass = draws.mass.view(6, 8, 8, -1).sum(2)
    means = (mass @ task.grid.centres)[..., 0] / mass.sum(2)
    for groups, exact in ((present - absent, log_lambda), (means, mean[:, 0])):
        se = groups.std(1) / math.sqrt(8)
        assert (se < 0.08).all()
        assert ((groups.mean(1) - exact).abs() < 4 * se + 0.01).all()


@pytest.mark.parametrize("width", [2, 3.6])
def test_blind_chains_agree_with_chains_started_at_the_truth(width):
    task, rng = lumpy(width=width), stream(3)
    x, y, alive = task.background.sample_lumps(24, task.system, rng)
    backgrounds = task.background.render(task.system, x, y, alive)
    cases = task.measure(backgrounds, task.signal.sample(12, rng), rng)
    blind = eroc.Sampler()(task, cases.images, 0, CPU)
    informed = ladder_on(task, cases.images, 4)
    walk, cell = informed.walk, task.grid.locate(cases.theta.nan_to_num())
    latents = torch.stack([x, y], 2).where(alive[..., None], torch.nan)
    image = walk.state.image
    walk.start(image, latents[image], cell.where(cases.present, task.grid.size)[image])
    informed.narrow(torch.arange(24))
    informed.tune(60)
    draws = informed.collect(150)
    theirs = draws.log_present.logsumexp(1) - draws.log_absent.logsumexp(1)
    gap = blind.pooled()[0].clamp(-6, 6) - theirs.clamp(-6, 6)
    assert (gap.abs() < 4 * blind.checks.log_lambda_error.hypot(draws.log_lambda_error) + 0.1).all()
    assert gap.abs().median() < 0.15


@pytest.mark.parametrize(
    ("sigma", "lump_width", "amplitude", "width", "count"),
    [(220, 6, -9, 4.5, 150), (130, 4, eroc.Uniform(2, 11), 4, 300)],
    ids=["dark and wide", "at times like a lump"],
)
def test_a_signal_that_lumps_can_absorb_is_found_or_else_fails_its_checks(
    sigma, lump_width, amplitude, width, count
):
    signal = {"amplitude": amplitude, "width": width, "location": eroc.Uniform(10, 22)}
    task = lumpy((32, 32), sigma, 3, lump_width, **signal)
    images = task.draw(0, count, stream(0), "test").images
    sampled = eroc.Sampler(retries=0)(task, images, 0, CPU)
    # P(Λ < ε | H1) ≤ ε, whatever the task.
    assert not ((sampled.pooled()[0] < -9) & (sampled.checks.worst_check <= 1)).any()


@pytest.mark.parametrize(("apart", "fails"), [(1, False), (-1, True)])
def test_one_chain_with_a_signal_of_its_own_fails_the_checks(apart, fails):
    grid, noise = lumpy().grid, torch.randn(1, 4, 4, 50, generator=seeded())
    cells = torch.tensor([0, 0, 0, apart % grid.size])
    mass = torch.nn.functional.one_hot(cells, grid.size).float()[None]
    traces = 0.01 * noise[:, :3]
    traces[:, 1:] += grid.centres[cells].T[..., None]
    zero, sure = torch.zeros(1), torch.full((1, 4), 8.0).double()
    draws = Draws(
        mass=mass,
        log_present=sure,
        log_absent=0 * sure,
        traces=traces,
        log_lambda_error=zero.double(),
        full=zero,
        moves=zero,
        log_lik=noise[:, 3],
    )
    terms = AreaTerms(eroc.L1Utility(20), grid, 1)
    checks = checked(draws, 0, torch.arange(1), terms).checks
    assert checks.r_hat > 2
    assert (checks.worst_check > 1).item() is fails


def test_chains_kept_to_one_hypothesis_fail_the_checks(monkeypatch):
    task = lumpy(sigma=900)
    images, sampler = draw(task, 5).images, eroc.Sampler(burn_in=30, sweeps=20, retries=0)
    assert sampler(task, images, 0, CPU).checks.worst_check.min() <= 1
    monkeypatch.setattr(Ladder, "tune", lambda ladder, _: ladder.log_odds.fill_(-8))
    assert sampler(task, images, 0, CPU).checks.worst_check.min() > 1


def test_a_tighter_tolerance_is_met_and_the_error_is_not_understated():
    task, errors = lumpy(sigma=450), []
    cases, utility = draw(task, 40), eroc.QuadraticUtility(20)
    for tolerance in (0.05, 0.002):
        lab = eroc.Lab(
            task, utility, sampler=eroc.Sampler(burn_in=30, sweeps=20, tolerance=tolerance)
        )
        found = eroc.Mcmc(lab)(cases.images)
        errors.append(2 * found.details["risk"].sum().sqrt().item() / 80)
    assert errors[1] < 0.002 < errors[0]
    again = eroc.Mcmc(replace(lab, seed=1))(cases.images)
    assert (again.log_lambda - found.log_lambda).square().mean().sqrt() < 1.5 * math.sqrt(
        2
    ) * found.details["log_lambda_error"].square().mean().sqrt()


@pytest.mark.parametrize("operator", [None, eroc.Mri(acceleration=2)])
def test_a_linear_generator_gives_the_exact_gaussian_observer(operator):
    system, texture = eroc.System((8, 8)), eroc.PowerLawBackground(3, 3)
    signal, noise = eroc.GaussianSignal(4, 1, eroc.Uniform(2, 6)), eroc.GaussianNoise(1)
    labs = [
        eroc.Lab(
            eroc.SimulatedTask(system, signal, b, noise, None, {"x": 8, "y": 8}, operator),
            eroc.QuadraticUtility(9),
        )
        for b in (texture, eroc.GeneratorBackground(Linear(texture, system), 64))
    ]
    data = draw(labs[1].task, 6).origin.raw
    exact, found = (eroc.Mcmc(lab)(data) for lab in labs)
    assert (
        (found.log_lambda - exact.log_lambda).abs() < 4 * found.details["log_lambda_error"]
    ).all()
    assert found.details["log_lambda_error"].max() < 0.25
    assert (found.estimate - exact.estimate).abs().max() < 0.35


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


def test_plain_chains_in_poisson_noise_match_quadrature():
    task = bke((12, 12), eroc.PoissonNoise(0.1, 160))
    images, sampler = (
        draw(task, 3).images,
        eroc.Sampler("plain", chains=8, burn_in=10, sweeps=100, retries=0),
    )
    signals = task.signal.render(task.system, task.grid.centres)
    ratio = (
        task.noise.log_likelihood(images[:, None], signals)
        - task.noise.log_likelihood(images, 0 * images)[:, None]
    )
    sampled = sampler(task, images, 0, CPU)
    exact = eroc.Mcmc(eroc.Lab(task, eroc.UnitUtility()))(images).log_lambda
    assert torch.allclose(exact.float(), (ratio + task.grid.log_prior).logsumexp(1), atol=1e-3)
    gap = sampled.pooled()[0] - (ratio + task.grid.log_prior).logsumexp(1)
    assert (gap.abs() < 4 * sampled.checks.log_lambda_error).all()


def test_a_clear_case_stays_with_its_hypothesis_and_converges():
    task = lumpy(sigma=60, mean_count=1)
    sampled = eroc.Sampler(burn_in=60, sweeps=40)(task, draw(task, 6).images, 0, CPU)
    assert (sampled.pooled()[0][:6] < -25).all()
    assert (sampled.pooled()[0][6:] > 25).all()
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


def test_copies_of_short_chains_pass_together_unless_their_families_differ():
    slow = torch.randn(4 * 50, 1, generator=seeded()) + torch.randn(200, 30, generator=seeded(1))
    assert r_hat(slow) > 1.3
    assert r_hat(in_families(slow, 4)) < 1.03
    slow[:50] += 2
    assert r_hat(in_families(slow, 4)) > 1.1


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
    ladder = ladder_on(task, image, 4)
    ladder.anneal(10)
    assert (ladder.walk.state.lumps - alive.sum()).abs().max() < 8
    lab = eroc.Lab(
        lumpy((32, 32)), eroc.L1Utility(), sampler=eroc.Sampler(burn_in=45, sweeps=4, retries=0)
    )
    observer = eroc.Mcmc(lab)
    assert "more lumps than the prior allows" in observer.diagnose(observer(image))["warnings"][-1]


def test_finished_chains_are_reused_only_for_the_same_settings(tmp_path):
    task, sampler = lumpy(), eroc.Sampler(burn_in=3, sweeps=4, retries=0, tolerance=0.1)
    images, utility = draw(task, 2).images, eroc.L1Utility(20)

    def sample(sampler=sampler, task=task, images=images, seed=0, utility=utility, cache=tmp_path):
        return sampler(task, images, seed, CPU, cache, utility)

    first, again = sample(), sample()
    assert torch.equal(first.mass, again.mass)
    assert again.reused_seconds > 0 == first.reused_seconds
    assert torch.equal(first.mass, sample(cache=None).mass)
    others = [
        {"seed": 1},
        {"images": images + 1},
        {"utility": eroc.L1Utility(5)},
        {"sampler": replace(sampler, sweeps=5)},
        {"task": lumpy(sigma=321)},
        {"task": lumpy(mean_count=2.1)},
        {"task": lumpy(amplitude=6.1)},
        {"task": task.variant(cells={"x": 7})},
        {"task": task.variant(operator=eroc.Mtf(eroc.RadialTable([0, 1], [1, 0.5], "pixel")))},
    ]
    assert [other for other in others if sample(**other).reused_seconds > 0] == []
    # The chains read the raw data, so a later stage cannot matter to them.
    assert sample(task=task.variant(process=np.tanh)).reused_seconds > 0


def test_two_walks_on_one_task_leave_each_other_alone():
    task, at = lumpy(), Target(torch.ones(8), torch.zeros(8))
    ours, theirs = draw(task, 2).images, draw(task, 2, seed=1).images
    alone = ladder_on(task, ours, 2).walk
    for _ in range(3):
        alone.step(at, Stage.ANNEALING)
    together = [ladder_on(task, images, 2).walk for images in (ours, theirs)]
    for walk in together * 3:
        walk.step(at, Stage.ANNEALING)
    assert all(map(torch.equal, alone.state, together[0].state))
    assert not torch.equal(alone.state.log_lik, together[1].state.log_lik)
