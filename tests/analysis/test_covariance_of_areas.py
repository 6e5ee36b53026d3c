"""The covariance of areas over cases and over groups, against its definition."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reader_studies import SIMULATIONS, psi, seeds
from scipy import stats

import eroc_lightning as eroc
from eroc_lightning import score
from eroc_lightning.analysis.areas import curve
from eroc_lightning.analysis.comparison import band_factor, compare
from eroc_lightning.analysis.covariance import area_between_groups
from eroc_lightning.analysis.ratings import Ratings


@given(st.integers(2, 15), st.integers(2, 15), st.integers(0, 2**30))
def test_areas_and_covariance_equal_the_definition(m, n, seed):
    rng, present = np.random.default_rng(seed), np.arange(m + n) >= m
    ratings = {name: rng.integers(0, 4, m + n).astype(float) for name in "ab"}
    utility = {name: rng.normal(size=m + n) for name in "ab"}
    psi = np.array(
        [utility[k][m:] * (np.sign(ratings[k][m:] - ratings[k][:m, None]) + 1) / 2 for k in "ab"]
    )
    results = score(ratings, present, utility)
    covariance = np.cov(psi.mean(2)) / m + np.cov(psi.mean(1)) / n
    assert [o["aeroc"] for o in results["observers"].values()] == pytest.approx(psi.mean((1, 2)))
    assert np.array(results["covariance"]) == pytest.approx(covariance)
    _, x, y = curve(ratings["a"][:m], ratings["a"][m:], utility["a"][m:])
    assert np.trapezoid(y, x) == pytest.approx(psi[0].mean())


@given(st.integers(0, 2**30))
def test_the_area_between_groups_equals_its_definition(seed):
    rng, present = np.random.default_rng(seed), np.arange(30) >= 12
    rating, utility, group = rng.integers(0, 4, 30), rng.normal(size=30), np.arange(30) % 4
    psi = utility[12:] * (np.sign(rating[12:] - rating[:12, None]) + 1) / 2
    table = replace(Ratings.of(rating, present, utility), group=group)
    assert area_between_groups(table) == pytest.approx(psi[group[12:] != group[:12, None]].mean())


@given(seeds, st.integers(3, 9))
def test_the_clustered_variance_is_obuchowskis(seed, count):
    rng, present = np.random.default_rng(seed), np.arange(24) % 2 == 1
    group = np.r_[0, 0, 1, 2, rng.integers(0, count, 20)]
    tables = {n: Ratings.of(rng.integers(0, 5, 24), present, rng.normal(size=24)) for n in "ab"}

    def variance(matrix):
        centred, ids = (matrix - matrix.mean()) / matrix.size, np.unique(group)
        a = np.array([centred[group[~present] == g].sum() for g in ids])
        b = np.array([centred[:, group[present] == g].sum() for g in ids])
        k0, k1, k = (len(set(part)) for part in (group[~present], group[present], group))
        return k0 / (k0 - 1) * a @ a + k1 / (k1 - 1) * b @ b + 2 * k / (k - 1) * a @ b

    results = compare({name: replace(table, group=group) for name, table in tables.items()})
    a, b = map(psi, tables.values())
    assert results["observers"]["a"]["se"] ** 2 == pytest.approx(variance(a))
    assert results["differences"][0]["se"] ** 2 == pytest.approx(variance(a - b))


def test_groups_of_one_change_nothing_and_copies_add_nothing():
    rng, present = np.random.default_rng(0), np.arange(60) % 2
    ratings = {name: rng.normal(present) for name in "ab"}
    plain = eroc.score(ratings, present)
    assert eroc.score(ratings, present, group=np.arange(60) * 7) == plain
    copies = {name: rating.repeat(9) for name, rating in ratings.items()}
    results = eroc.score(copies, present.repeat(9), group=np.arange(60).repeat(9))
    assert np.array(results["covariance"]) == pytest.approx(np.array(plain["covariance"]))
    entry = results["observers"]["a"]
    assert (entry["groups"], entry["df"]) == (60, pytest.approx(29))
    assert band_factor(entry, 0.9) == pytest.approx(3 * stats.t.ppf(0.95, 29), rel=0.02)


def test_pairing_survives_many_cases_in_any_order_and_groups_on_one_side():
    rng, present = np.random.default_rng(0), np.arange(20_000) % 2 == 1
    a, order = rng.normal(present), rng.permutation(20_000)
    twins = {"a": Ratings.of(a, present), "b": Ratings.of(a[order], present[order], case=order)}
    assert np.ptp(compare(twins)["covariance"]) < 1e-18
    twins["a"] = replace(twins["a"], group=np.arange(20_000) // 50)
    results = compare(twins)
    assert results["observers"]["b"]["groups"] == 400
    assert results["differences"][0]["se"] == 0


def test_test_sets_that_number_their_cases_apart_stay_independent():
    rng = np.random.default_rng(0)
    tables = {str(n): Ratings.of(rng.normal(size=2 * n), np.arange(2 * n) >= n) for n in (20, 30)}
    assert compare(tables)["covariance"][0][1] == 0
    tables["30"] = replace(tables["20"], present=~tables["20"].present)
    with pytest.raises(eroc.InputError, match="case 0 is present for one of 20 and 30"):
        compare(tables)


@pytest.mark.parametrize(
    "design",
    [
        {"groups": 20, "size": 10, "mixed": False, "shared": 0.7, "auc": 0.8},
        {"groups": 10, "size": 100, "mixed": True, "shared": 0.3, "hit": 0.8, "auc": 0.8},
        {"groups": 10, "size": 30, "mixed": True, "shared": 0.8, "auc": 0.97},
    ],
)
def test_clustered_intervals_cover(design):
    *covered, _ = SIMULATIONS["coverage_of"](np.random.default_rng(0), 300, **design)
    assert min(covered) >= 0.86
    assert covered[0] < 0.98
