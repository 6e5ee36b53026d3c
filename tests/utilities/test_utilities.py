import numpy as np
import pytest
import torch
from helpers import lumpy

import eroc_lightning as eroc
from eroc_lightning.analysis.utility import ArrayUtility

UTILITIES = {
    "gaussian": eroc.GaussianUtility(1.5),
    "quadratic": eroc.QuadraticUtility(1.5),
    "l1": eroc.L1Utility(1.5),
    "hit": eroc.HitUtility(1.5),
    "one": eroc.UnitUtility(),
}
GRID = lumpy().grid


def mixture(theta):
    """Two bumps, neither on a cell's centre."""
    bumps = [(0.6, [10.37, 13.11]), (0.4, [13.9, 10.2])]
    mass = sum(w * (-(theta - torch.tensor(c)).square().sum(1) / 0.72).exp() for w, c in bumps)
    return mass / mass.sum()


@pytest.mark.parametrize("name", UTILITIES)
def test_tables_and_runs_use_the_same_utility(name):
    error = torch.from_numpy(np.random.default_rng(0).normal(size=(50, 2)))
    assert UTILITIES[name](error, 0 * error).numpy() == pytest.approx(
        ArrayUtility(name, 1.5)(error.numpy())
    )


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
