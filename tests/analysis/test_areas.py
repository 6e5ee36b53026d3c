import numpy as np
import pytest

from eroc_lightning.analysis.areas import ideal_rating


def test_the_ideal_rating_follows_lambda_times_u_far_past_overflow():
    log_lambda = np.array([9000, 800, 2, -900, -901, 5, -2000, -900, -40, 29.9, 30.1, 800, 9000.0])
    utility = np.array([-1, -1, -0.5, -1, -1, 0, 1, 1, 0.1, 1, 1, 0.5, 0.5])
    rating = ideal_rating(log_lambda, utility)
    assert np.isfinite(rating).all()
    assert (np.diff(rating) > 0).all()
    assert rating[2] == pytest.approx(np.arcsinh(-0.5 * np.exp(2)))
