import numpy as np
import pytest
from scipy.stats import norm

from eroc_lightning import score
from eroc_lightning.analysis.areas import curve_with_error
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.analysis.repeats import below_best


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


def test_degenerate_intervals_are_explained():
    few, apart = score([1, 2, 3], [0, 1, 1]), score([1, 2, 3, 4], [0, 0, 1, 1])
    assert few["observers"]["observer"]["se"] is None
    assert "too few cases" in few["notes"][0]
    assert apart["observers"]["observer"]["se"] == 0
    assert "perfect separation" in apart["notes"][0]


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
    assert low.min() >= 0
    assert high.max() <= 1
    assert np.mean(high - low) < 0.3
    assert np.mean((low <= auc * hits) & (auc * hits <= high)) > confidence - 0.03


@pytest.mark.parametrize(("observers", "shared"), [("a", 0), ("a", 0.9), ("abc", 0.5)])
def test_equal_systems_are_rarely_called_below_best(observers, shared):
    rng, present = np.random.default_rng(0), np.arange(200) >= 100

    def sweep(loss):
        common, shifts = shared * rng.normal(size=200), [1 - loss, 1, 1, 1, 1]
        points = {
            str(i): {
                name: {"": [Ratings.of(common + rng.normal(present * shifts[i]), present)]}
                for name in observers
            }
            for i in range(5)
        }
        return min(entry["p"] for entry in below_best(points).values())

    assert np.mean([sweep(0) < 0.05 for _ in range(400)]) <= 0.06
    assert sweep(1) < 0.05
