import pytest

from eroc_lightning.studies.capacity import choose_depth, choose_depths, improves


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
