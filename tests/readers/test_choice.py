import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import eroc_lightning as eroc
from benchmarks.choices import coverage, trials
from eroc_lightning.analysis.areas import d_prime_of, share_correct
from eroc_lightning.storage import to_json


def one_reader(right, count, alternatives=2):
    return eroc.score_choices(np.arange(count) < right, alternatives)["modalities"]["readers"]


@pytest.mark.parametrize(
    ("d_prime", "shares"),
    [(1, [0.760250, 0.552031, 0.385481]), (2, [0.921350, 0.822793, 0.710998])],
)
def test_shares_and_d_prime_have_their_tabulated_values(d_prime, shares):
    for alternatives, share in zip((2, 4, 8), shares, strict=True):
        assert share_correct(d_prime, alternatives) == pytest.approx(share, abs=1e-6)
        assert d_prime_of(share, alternatives) == pytest.approx(d_prime, abs=1e-5)
        found = one_reader(round(share * 10**4), 10**4, alternatives)
        assert [found["d_prime"], found["auc"]] == pytest.approx([d_prime, shares[0]], abs=5e-4)


@pytest.mark.parametrize("alternatives", [2, 3, 25, 10**6])
def test_guessing_has_a_d_prime_of_zero(alternatives):
    assert d_prime_of(1 / alternatives, alternatives) == pytest.approx(0, abs=1e-6)


def test_a_crossed_study_has_the_variance_of_a_two_way_analysis():
    columns = trials(np.random.default_rng(1))
    found = eroc.score_choices(alternatives=2, **columns)
    first, second = columns["correct"].reshape(2, 5, 100).astype(float)
    entries = found["modalities"]["0"], found["modality_differences"][0]
    for entry, table in zip(entries, (first, first - second), strict=True):
        readers, cases = 100 * table.mean(1).var(ddof=1), 5 * table.mean(0).var(ddof=1)
        rest = ((table - table.mean(0) - table.mean(1)[:, None] + table.mean()) ** 2).sum() / 396
        assert cases > rest
        assert entry["se"] ** 2 == pytest.approx((readers + cases - rest) / 500)
        assert entry["df"] == pytest.approx(4 * (1 + (cases - rest) / readers) ** 2)
    assert entries[0]["correct"] == pytest.approx(first.mean())


def test_one_readers_two_modalities_are_paired_as_in_mcnemars_test():
    pairs = np.repeat([[1, 1], [1, 0], [0, 1], [0, 0]], [700, 90, 60, 150], 0)
    case, modality = np.indices(pairs.shape).reshape(2, -1)
    found = eroc.score_choices(pairs.ravel(), 2, case, modality=modality)
    assert found["modality_differences"][0]["p"] == pytest.approx(stats.chi2.sf(6, 1), rel=0.1)
    wilson = stats.binomtest(790, 1000).proportion_ci(0.9, "wilson")
    assert found["modalities"]["0"]["ci"] == pytest.approx(wilson, abs=1e-4)


@pytest.mark.parametrize("count", [10, 40, 150])
def test_one_readers_interval_covers_every_share_by_exact_summation(count):
    low, high = np.transpose([one_reader(right, count)["ci"] for right in range(count + 1)])
    truth = np.linspace(0.0005, 0.9995, 1000)[:, None]
    chance = stats.binom.pmf(np.arange(count + 1), count, truth)
    covered = (chance * ((low <= truth) & (truth <= high))).sum(1)
    assert covered.min() > 0.86
    assert 0.9 < covered.mean() < 0.95


@pytest.mark.parametrize("design", [{"gaps": 0.3}, {"shares": (0.95, 0.99), "cases": 50}])
def test_a_panels_intervals_cover(design):
    assert coverage(250, **design).min() > 0.9 - 2.5 * math.sqrt(0.09 / 250)


def test_repeating_a_trial_adds_no_certainty():
    answers = np.arange(60) % 4 > 0
    found = eroc.score_choices(answers.repeat(5), 2, group=np.arange(60).repeat(5))
    assert found["modalities"]["readers"]["se"] == pytest.approx(one_reader(45, 60)["se"])


def test_a_perfect_panel_is_not_certain():
    modality, reader, case = np.indices((2, 3, 20)).reshape(3, -1)
    found = eroc.score_choices(np.ones(120), 4, case, reader, modality, margin=0.01)
    entry, difference = found["modalities"]["0"], found["modality_differences"][0]
    assert entry["ci"] == pytest.approx(stats.binomtest(20, 20).proportion_ci(0.9, "wilson"))
    assert entry["d_prime"] is None
    assert entry["d_prime_ci"][0] > 2
    assert difference["p"] == 1
    assert difference["ci"][0] < -0.03
    assert found["non_inferiority"][0]["non_inferior"] is False


def test_a_model_is_set_against_the_panel():
    columns = trials(np.random.default_rng(2))
    found = eroc.score_choices(alternatives=2, model="4", **columns)["modalities"]
    assert list(found) == ["0", "1", "model 4 (0)", "model 4 (1)"]
    means = columns["correct"].reshape(2, 5, 100).mean(2)
    expected = [*means[:, :4].mean(1), *means[:, 4]]
    assert [entry["correct"] for entry in found.values()] == pytest.approx(expected)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.tuples(st.integers(2, 3), st.integers(1, 4), st.integers(1, 12)),
    st.sampled_from([0, 0.1, 0.5, 0.9, 1]),
    st.sampled_from([0.6, 1]),
)
def test_any_study_gives_consistent_figures_in_any_order(seed, shape, share, kept):
    rng, index = np.random.default_rng(seed), np.indices(shape).reshape(3, -1)
    index = index[:, (rng.random(index.shape[1]) < kept) | (index[1:] == 0).all(0)]
    rows = np.vstack([rng.random(index.shape[1]) < share, index[::-1]])
    found, shuffled = (
        eroc.score_choices(own[0], 3, *own[1:], margin=0.2, reference="0")
        for own in (rows, rng.permutation(rows, axis=1))
    )
    to_json(found)
    for name, entry in found["modalities"].items():
        if entry["ci"]:
            assert 0 <= entry["ci"][0] <= entry["correct"] <= entry["ci"][1] <= 1
            assert entry["ci"] == pytest.approx(shuffled["modalities"][name]["ci"], abs=1e-7)
    for entry in (entry for entry in found["modality_differences"] if entry["ci"]):
        assert (entry["p"] < 0.1) == (entry["ci"][0] * entry["ci"][1] > 0)
    for test in (test for test in found["non_inferiority"] if test["p"] is not None):
        assert (test["p"] < 0.05) == test["non_inferior"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], 2), r"correct\[1\] is 2"),
        (([1, np.nan], 2), "is nan"),
        ((["yes"], 2), "give 1 or 0"),
        (([], 2), "one value for each trial"),
        (([1, 0], 1), "alternatives is 1"),
        (([1, 0], 2, ["a", "a"]), "'a' was already rated"),
        (([1, 0], 2, None, ["A", "B"]), "several readers but no case"),
        (([1, 0], 2, [1, 1], ["A", "B"], None, [1, 2]), "in another group"),
    ],
)
def test_bad_columns_are_refused(arguments, message):
    with pytest.raises(eroc.InputError, match=message):
        eroc.score_choices(*arguments)
