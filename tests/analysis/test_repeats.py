import numpy as np
import pytest
from scipy.stats import norm

from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.analysis.repeats import below_best, mean_of, pooled

PRESENT = np.arange(200) >= 100


def trainings(rng, images, spread, count=3):
    """Each training has a d′ of its own, from N(1, spread²)."""
    ratings = (images + PRESENT * rng.normal(1, spread) for _ in range(count))
    return {str(i): [Ratings.of(rating, PRESENT)] for i, rating in enumerate(ratings)}


@pytest.mark.parametrize("spread", [0.05, 0.5])
def test_the_interval_over_trainings_covers_at_its_rate(spread):
    rng, covered, trials = np.random.default_rng(0), 0, 400
    for _ in range(trials):
        low, high = pooled(trainings(rng, rng.normal(size=200), spread), 0.9)["ci"]
        covered += low <= norm.cdf(1 / np.sqrt(2 + spread**2)) <= high
    assert covered / trials == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / trials))


def test_it_covers_an_area_near_one_too():
    rng, covered, trials = np.random.default_rng(0), 0, 300
    for _ in range(trials):
        images = rng.normal(size=200) + 3 * PRESENT
        low, high = pooled(trainings(rng, images, 0.02), 0.9)["ci"]
        covered += low <= norm.cdf(4 / np.sqrt(2)) <= high
    assert covered / trials > 0.9 - 2 * np.sqrt(0.09 / trials)


def test_luck_in_training_is_not_taken_for_a_better_system():
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(100):
        images = rng.normal(size=200)
        points = {point: {"net": trainings(rng, images, 0.3)} for point in "ab"}
        alarms += min(entry["p"] for entry in below_best(points).values()) < 0.05
    assert alarms <= 11


def test_a_point_that_lost_a_training_is_compared_with_none():
    rng = np.random.default_rng(0)
    whole = trainings(rng, rng.normal(size=200), 0.5)
    worst = min(whole, key=lambda name: mean_of((1, {name: whole[name]})).value)
    assert list(below_best({"a": {"net": whole}, "b": {"net": {worst: whole[worst]}}})) == [
        ("a", "net")
    ]


def test_whole_points_are_compared_though_the_best_lost_a_training():
    rng = np.random.default_rng(0)
    one, other = (trainings(rng, rng.normal(size=200), 0.5) for _ in range(2))
    perfect = {next(iter(one)): [Ratings.of(PRESENT.astype(float), PRESENT)]}
    found = below_best({"a": {"net": perfect}, "b": {"net": one}, "c": {"net": other}})
    assert list(found) == [("b", "net"), ("c", "net")]
    assert min(entry["difference"] for entry in found.values()) == 0


def test_areas_that_agree_by_chance_keep_the_error_of_their_cases():
    rng = np.random.default_rng(0)
    rating = rng.normal(size=200) + PRESENT
    shuffled = np.r_[rng.permutation(rating[:100]), rng.permutation(rating[100:])]
    first, second = ([Ratings.of(own, PRESENT)] for own in (rating, shuffled))
    alone, both = mean_of((1, {"0": first})), mean_of((1, {"0": first, "1": second}))
    assert both.variance == pytest.approx(alone.variance / 2, rel=0.25)
