"""The shared acceptance step and birth odds, against their definitions."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import poisson

from eroc_lightning.mcmc.metropolis import accepted, birth_odds, gain_needed

EVENLY = (torch.arange(10_000).double() + 0.5) / 10_000


@given(st.floats(-6, 3), st.floats(-3, 3), st.floats(1e-3, 1))
def test_both_forms_accept_with_the_metropolis_hastings_chance(gain, log_hastings, beta):
    log_ratio = torch.tensor(beta * gain + log_hastings)
    chance = pytest.approx(min(1, log_ratio.exp().item()), abs=1e-4)
    assert accepted(EVENLY, log_ratio).double().mean().item() == chance
    assert (gain > gain_needed(EVENLY, log_hastings, beta)).double().mean().item() == chance


@pytest.mark.parametrize("log_ratio", [-torch.inf, torch.nan])
def test_an_impossible_proposal_is_refused_even_by_a_uniform_number_of_zero(log_ratio):
    assert not accepted(torch.zeros(1), torch.tensor([log_ratio]))


@given(st.floats(0.1, 30), st.integers(1, 40))
def test_births_and_deaths_are_in_detailed_balance_with_a_truncated_poisson_count(mean, slots):
    count = torch.arange(slots + 1)
    prior = torch.from_numpy(poisson.pmf(count, mean))
    births, deaths = (
        prior * birth_odds(torch.tensor(birth), count, slots, mean)[1].double().exp().clamp(max=1)
        for birth in (True, False)
    )
    assert torch.allclose(births[:-1], deaths[1:], rtol=1e-5, atol=0)
    assert births[-1] == deaths[0] == 0
