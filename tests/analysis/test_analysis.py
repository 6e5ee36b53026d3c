from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from eroc_lightning import InputError, score
from eroc_lightning.analysis.areas import area, curve, curve_with_error, ideal_rating
from eroc_lightning.analysis.calibration import calibration, monte_carlo_error
from eroc_lightning.analysis.comparison import below_best
from eroc_lightning.analysis.covariance import area_between_groups
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.studies.capacity import choose_depth, choose_depths, improves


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


def test_intervals_and_bands_cover_at_their_stated_rate():
    rng, present, trials = np.random.default_rng(0), np.arange(600) >= 300, 1500
    truth = 0.6 * norm.cdf(np.array([1.0, 1 / np.sqrt(1.25)]) / np.sqrt(2))
    covered = np.zeros(3)
    for _ in range(trials):
        a, utility = rng.normal(present, 1), rng.uniform(0.2, 1, 600)
        results = score({"a": a, "b": a + rng.normal(0, 0.5, 600)}, present, utility)
        x, y, se = (v[100] for v in curve_with_error(a[:300], a[300:], utility[300:]))
        checks = [
            (results["observers"]["a"]["ci"], truth[0]),
            (results["differences"][0]["ci"], truth[0] - truth[1]),
            ((y - 1.645 * se, y + 1.645 * se), 0.6 * norm.cdf(1 + norm.ppf(x))),
        ]
        covered += [low <= value <= high for (low, high), value in checks]
    assert covered / trials == pytest.approx([0.9] * 3, abs=3.5 * np.sqrt(0.09 / trials))


def test_the_ideal_rating_follows_lambda_times_u_far_past_overflow():
    log_lambda = np.array([9000, 800, 2, -900, -901, 5, -2000, -900, -40, 29.9, 30.1, 800, 9000.0])
    utility = np.array([-1, -1, -0.5, -1, -1, 0, 1, 1, 0.1, 1, 1, 0.5, 0.5])
    rating = ideal_rating(log_lambda, utility)
    assert np.isfinite(rating).all() and (np.diff(rating) > 0).all()
    assert rating[2] == pytest.approx(np.arcsinh(-0.5 * np.exp(2)))


@pytest.mark.parametrize(("shift", "passes"), [(0, True), (0.5, False)])
def test_calibration_tells_a_true_lambda_from_a_false_one(shift, passes):
    rng, present = np.random.default_rng(1), np.arange(3000) >= 2500  # unbalanced on purpose
    x, expected = rng.normal(present, 1), rng.uniform(size=3000)
    ratings = Ratings.of(x, present, rng.uniform(size=3000) < expected)
    columns = {"log_lambda": x - 0.5 + shift, "expected_utility": expected + shift / 4}
    checks = calibration(replace(ratings, columns=columns))
    assert [check["passed"] for check in checks.values()] == [passes, passes]


def test_the_monte_carlo_error_predicts_the_spread_over_reruns():
    rng, present = np.random.default_rng(2), np.arange(400) >= 200
    exact, areas = rng.normal(present, 1), []
    for _ in range(300):
        chains = exact + rng.normal(0, 0.4, (4, 400))
        areas.append(area(chains.mean(0), present))
    replicates = [Ratings.of(np.delete(chains, j, 0).mean(0), present) for j in range(4)]
    error = monte_carlo_error(Ratings.of(chains.mean(0), present), replicates)
    assert error == pytest.approx(np.std(areas), rel=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, np.nan], [0, 1]), r"rating\[1\] is nan"),
        (([1, 2], [0, 1], [1, np.nan]), r"utility\[1\] is nan"),
        (([1, 2], [1, 1]), "no signal-absent cases"),
        (([1, 2], [0, 2]), "0 or 1"),
        (([1, 2, 3], [0, 1]), "one value for each case"),
    ],
)
def test_bad_arrays_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        score(*arguments)


def test_degenerate_intervals_are_explained():
    few, apart = score([1, 2, 3], [0, 1, 1]), score([1, 2, 3, 4], [0, 0, 1, 1])
    assert few["observers"]["observer"]["se"] is None and "too few cases" in few["notes"][0]
    assert apart["observers"]["observer"]["se"] == 0 and "perfect separation" in apart["notes"][0]


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [(1, 0.98, True), (1, 0.995, False), (1, 1.2, False), (0, 0, False)]
    + [(-0.5, -0.51, True), (-0.5, -0.501, False), (-0.5, -0.498, False), (0.1, -0.1, True)],
)
def test_a_layer_must_lower_the_loss_by_one_percent_of_its_size(before, after, expected):
    assert improves(before, after, 0.01) is expected


def test_the_search_grows_the_shared_block_first_and_stops_at_the_first_small_gain():
    detection, estimation, tried = [0.6, 0.5, 0.45, 0.449, 0.1], [-0.5, -0.6, -0.601, -0.9], []

    def trial(shared, own):
        tried.append((shared, own))
        return {"detection_loss": detection[shared - 1], "estimation_loss": estimation[own - 1]}

    assert choose_depths(trial, 0.01, 10) == (3, 2)
    assert list(dict.fromkeys(tried)) == [(1, 1), (2, 1), (3, 1), (4, 1), (3, 2), (3, 3)]
    assert choose_depth(lambda depth: 1 / depth, 0.01, 4) == 4


@pytest.mark.parametrize(
    ("absent", "present", "auc", "spread", "hits"),
    [
        (30, 30, 0.98, 1, 1),
        (50, 50, 0.98, 1, 1),
        (30, 30, 0.7, 1, 1),
        (120, 30, 0.93, 2, 1),
        (30, 30, 0.98, 1, 0.9),
    ],
)
@pytest.mark.parametrize("confidence", [0.9, 0.95])
def test_bounded_intervals_stay_in_range_and_cover(absent, present, auc, spread, hits, confidence):
    rng, labels = np.random.default_rng(0), np.arange(absent + present) >= absent
    shift, limits = np.hypot(1, spread) * norm.ppf(auc), []
    for _ in range(800):
        rating = rng.normal(shift * labels, np.where(labels, spread, 1))
        utility = rng.random(len(labels)) < hits
        limits.append(score(rating, labels, utility, confidence)["observers"]["observer"]["ci"])
    low, high = np.transpose(limits)
    assert low.min() >= 0 and high.max() <= 1 and np.mean(high - low) < 0.3
    assert np.mean((low <= auc * hits) & (auc * hits <= high)) > confidence - 0.03


@pytest.mark.parametrize(("observers", "shared"), [("a", 0), ("a", 0.9), ("abc", 0.5)])
def test_equal_systems_are_rarely_called_below_best(observers, shared):
    rng, present = np.random.default_rng(0), np.arange(200) >= 100

    def sweep(loss):
        common = shared * rng.normal(size=200)
        points = {
            str(i): {
                name: Ratings.of(common + rng.normal(present * (1 - loss * (i == 0))), present)
                for name in observers
            }
            for i in range(5)
        }
        return min(entry["p"] for entry in below_best(points).values())

    assert np.mean([sweep(0) < 0.05 for _ in range(400)]) <= 0.06
    assert sweep(1) < 0.05


@given(st.integers(0, 2**30))
def test_the_area_between_groups_equals_its_definition(seed):
    rng, present = np.random.default_rng(seed), np.arange(30) >= 12
    rating, utility, group = rng.integers(0, 4, 30), rng.normal(size=30), np.arange(30) % 4
    psi = utility[12:] * (np.sign(rating[12:] - rating[:12, None]) + 1) / 2
    table = replace(Ratings.of(rating, present, utility), group=group)
    assert area_between_groups(table) == pytest.approx(psi[group[12:] != group[:12, None]].mean())
