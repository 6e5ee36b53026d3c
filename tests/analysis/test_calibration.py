from dataclasses import replace

import numpy as np
import pytest

from eroc_lightning.analysis.areas import area
from eroc_lightning.analysis.calibration import calibration, monte_carlo_error
from eroc_lightning.analysis.ratings import Ratings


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
