import numpy as np
import pytest
import torch
from helpers import bke, draw, lumpy
from scipy.stats import norm
from small_studies import flat, near, study

import eroc_lightning as eroc
from eroc_lightning.analysis.utility import ArrayUtility

pytestmark = pytest.mark.usefixtures("short_brackets", "no_report")

UTILITIES = {
    "gaussian": eroc.GaussianUtility(1.5),
    "quadratic": eroc.QuadraticUtility(1.5),
    "l1": eroc.L1Utility(1.5),
    "hit": eroc.HitUtility(1.5),
    "one": eroc.UnitUtility(),
}
GRID = lumpy().grid


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("gaussian", np.exp([-1 / 4.5, -25 / 4.5])),
        ("quadratic", [1 - 1 / 1.5, 1 - 25 / 1.5]),
        ("l1", [1 - 1.4 / 1.5, 1 - 7 / 1.5]),
        ("hit", [1, 0]),
        ("one", [1, 1]),
    ],
)
def test_tables_and_runs_use_the_same_utility(name, exact):
    error = torch.tensor([[0.6, -0.8], [-3, 4]], dtype=torch.float64)
    assert UTILITIES[name](error, 0 * error).numpy() == pytest.approx(exact)
    assert ArrayUtility(name, 1.5)(error.numpy(), ["x", "y"]) == pytest.approx(exact)


def mixture(theta):
    """Two bumps, neither on a cell's centre."""
    bumps = [(0.6, [10.37, 13.11]), (0.4, [13.9, 10.2])]
    mass = sum(w * (-(theta - torch.tensor(c)).square().sum(1) / 0.72).exp() for w, c in bumps)
    return mass / mass.sum()


@pytest.mark.parametrize("name", UTILITIES)
def test_the_best_estimate_matches_brute_force_on_a_finer_grid(name):
    utility, posterior = UTILITIES[name], mixture(GRID.centres)[None]
    fine = torch.cartesian_prod(*[torch.linspace(8.025, 15.975, 160)] * 2)
    estimate = utility.best_estimate(posterior, GRID)
    worth = utility(torch.cat([estimate, fine[::37]])[:, None], fine) @ mixture(fine)
    assert worth[0] > worth[1:].max() - 2e-3
    assert utility.expected(estimate, posterior, GRID).item() == pytest.approx(
        worth[0].item(), abs=0.01
    )


def test_the_general_search_refines_below_the_cell_size():
    posterior, quadratic = mixture(GRID.centres)[None], UTILITIES["quadratic"]
    searched = eroc.Utility.best_estimate(quadratic, posterior, GRID)
    assert (searched - posterior @ GRID.centres).abs().max() < GRID.steps[0] / 30


@pytest.mark.parametrize("name", UTILITIES)
def test_every_surrogate_pulls_towards_the_truth(name):
    estimate = torch.tensor([[2.0, -3.0]], requires_grad=True)
    UTILITIES[name].surrogate(estimate, torch.zeros(1, 2)).sum().backward()
    assert (estimate.grad * estimate < 0).all()


def test_a_hit_is_about_the_location_alone():
    task = flat(eroc.GaussianSignal(eroc.Uniform(20, 60), 2, eroc.Uniform(8, 24)), sigma=30)
    results = study(task, {"npw": eroc.Npw, "mcmc": eroc.Mcmc}, eroc.HitUtility(5), 400)
    assert all(near(found, 0.93, "aeroc") for found in results["observers"].values())
    assert "scores x, y alone" in str(results["notes"])
    assert results["answer"]["passed"]


def test_utilities_name_their_parameters_and_scales():
    task = flat(eroc.GaussianSignal(eroc.Uniform(20, 60), 2, eroc.Uniform(8, 24)), sigma=30)
    error = torch.tensor([3.0, 4.0, 20.0])
    for settings, value, mixed in [
        ({}, 1 - 27 / 10, True),
        ({"parameters": ["amplitude"]}, -1, False),
        ({"scales": {"amplitude": 10}}, 0.1, False),
    ]:
        utility = eroc.Lab(task, eroc.L1Utility(10, **settings)).utility
        assert utility(error, 0 * error).item() == pytest.approx(value)
        assert ("adds errors" in str(utility.notes(task.signal.names))) is mixed
    with pytest.raises(eroc.InputError, match="utility.parameters names width"):
        eroc.Lab(task, eroc.HitUtility(parameters=["width"]))


def test_a_scaled_utility_keeps_its_closed_form():
    lab = eroc.Lab(bke(), eroc.HitUtility(1, scales={"amplitude": 3}))
    images = draw(lab.task, 3).images
    exact, found = eroc.Analytic(lab)(images), eroc.Mcmc(lab)(images)
    assert torch.allclose(exact.expected_utility, found.expected_utility, atol=2e-3)


def test_a_users_lopsided_utility_moves_the_ideal_estimate_to_a_quantile():
    class Lopsided(eroc.Utility):
        def __call__(self, estimate, truth):
            error = (estimate - truth).sum(-1)
            return 1 - torch.maximum(0.1 * error, -0.9 * error)

    task = bke()
    images = draw(task, 10).images
    exact = eroc.Analytic(eroc.Lab(task, eroc.QuadraticUtility(1)))(images)
    quantile = exact.estimate[:, 0] + norm.ppf(0.9) * (1 - exact.expected_utility).sqrt()
    found = eroc.Mcmc(eroc.Lab(task, Lopsided()))(images).estimate[:, 0]
    assert (found - quantile).abs().max() < 0.55 * task.grid.steps[0]


class Box(eroc.Utility):
    """A user's own flat top, which is 0 there and falls away outside."""

    def __call__(self, estimate, truth):
        return -((estimate - truth).abs() - 2).clamp(min=0).sum(-1)


def bumps(width, *weighted):
    mass = sum(
        w * (-(GRID.centres - torch.tensor(c)).square().sum(1) / (2 * width**2)).exp()
        for w, c in weighted
    )
    return mass / mass.sum()


@pytest.mark.parametrize("utility", [eroc.HitUtility(2.5), eroc.HitUtility(50), Box()], ids=str)
def test_under_a_flat_top_the_estimate_is_the_middle_of_those_that_tie(utility):
    places = np.random.default_rng(0).uniform(10, 14, (20, 2)).astype("f4")
    posterior = torch.stack([bumps(0.3, (1, place)) for place in places])
    assert utility.best_estimate(posterior, GRID).numpy() == pytest.approx(places, abs=0.01)


def test_a_hit_aims_at_the_likelier_of_two_places_unless_it_can_have_both():
    far, close = (bumps(0.2, (0.7, [10.0, 12.0]), (0.3, [x, 12.0])) for x in (15.5, 13.0))
    estimates = eroc.HitUtility(2.3).best_estimate(torch.stack([far, close]), GRID)
    assert estimates[0].tolist() == pytest.approx([10, 12], abs=0.02)
    assert estimates[1].tolist() == pytest.approx([11.5, 12], abs=0.3)
