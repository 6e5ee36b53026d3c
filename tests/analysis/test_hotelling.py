import numpy as np
import pytest

from eroc_lightning.analysis.hotelling import exact_d_prime


def test_the_exact_interval_covers_at_its_level():
    rng, present = np.random.default_rng(0), np.arange(35) >= 20
    shift = np.outer(present, [1.5, 0, 0, 0, 0, 0])
    limits = np.array([exact_d_prime(rng.normal(shift), present, 0.9)["ci"] for _ in range(1000)])
    assert (limits[:, 0] > 1.5).mean() == pytest.approx(0.05, abs=0.022)
    assert (limits[:, 1] < 1.5).mean() == pytest.approx(0.05, abs=0.022)
