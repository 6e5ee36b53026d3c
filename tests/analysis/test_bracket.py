import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, ndtr

from eroc_lightning.analysis.areas import area
from eroc_lightning.analysis.bracket import Scored, best_possible, scored

CASES = st.tuples(st.integers(0, 10**6), st.integers(2, 9), st.integers(2, 9))


def posteriors(seed, absent, present):
    """With ties, certainties and negative utilities."""
    rng, count = np.random.default_rng(seed), absent + present
    q = rng.choice([0, 0.2, 0.5, 0.9, 1], count)
    m = (1 - q) * rng.choice([-2, 0, 0.3, 1], count)
    return rng.integers(4, size=count), m, q, np.arange(count) >= absent


def over_pairs(values, present):
    values = values + np.diag(np.full(len(values), np.nan))
    classes = present, ~present
    return np.mean([np.nanmean(values[np.ix_(a, b)]) for a in classes for b in classes])


@given(CASES)
def test_both_limits_equal_their_sums_over_all_pairs(case):
    rating, m, q, present = posteriors(*case)
    wins, both = (np.sign(rating[:, None] - rating) + 1) / 2, np.outer(m, q)
    lower, upper = scored(rating, m, q, present), best_possible(m, q, present)
    assert lower.value == pytest.approx(4 * over_pairs(both * wins, present))
    assert upper.value == pytest.approx(2 * over_pairs(np.maximum(both, both.T), present))
    assert (upper.less(lower).share > -1e-12).all()


@given(CASES)
def test_a_posterior_that_is_the_truth_gives_the_counted_area(case):
    rating, worth, _, present = posteriors(*case)
    found = scored(rating, worth * present, 1.0 * ~present, present)
    assert found.value == pytest.approx(area(rating, present, worth))


@pytest.mark.parametrize("counts", [(60, 60), (150, 40)])
def test_the_area_is_unbiased_and_its_interval_covers(counts):
    rng, present, runs = np.random.default_rng(0), np.repeat([False, True], counts), 1000
    chances = expit(1.2 * rng.normal(1.2 * present, size=(runs, len(present))) - 1.2**2 / 2)
    found = [best_possible(p, 1 - p, present) for p in chances]
    error, se = np.transpose([(f.value - ndtr(1.2 / 2**0.5), f.se) for f in found])
    assert abs(error.mean()) < 3.5 * error.std() / runs**0.5
    assert abs((abs(error) < 1.645 * se).mean() - 0.9) < 3.5 * (0.09 / runs) ** 0.5


def test_an_error_that_rests_on_one_case_has_few_degrees_of_freedom():
    present, even = np.arange(60) >= 30, np.tile([-1.0, 1.0], 30)
    assert Scored(even, present).df == pytest.approx(58)  # as in Student's test
    assert Scored(even + 50 * (np.arange(60) == 0), present).df < 3
    assert Scored(0 * even, present).df == np.inf
