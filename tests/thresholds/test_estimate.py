import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up_curves import curve, even
from scipy.stats import norm

from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.errors import InputError
from eroc_lightning.storage import to_json
from eroc_lightning.thresholds.estimate import find
from eroc_lightning.thresholds.points import Point, Question
from eroc_lightning.thresholds.text import for_terminal, sentences

DOSES = (1, 2, 4, 8, 16)


def ask(points, level=1.5, **more):
    return find(points, Question("dose", level, "d_prime", **more))


def only(d_prime, settings=DOSES, **more):
    results = ask(curve(d_prime, settings, **more))
    return results["thresholds"][0], sentences(results)[0]


@pytest.mark.parametrize(
    ("d_prime", "settings", "exact"),
    [
        (lambda x: 0.3 * x, DOSES, 5),
        (lambda x: 0.6 * x**0.5, (1, 16), 6.25),
        (lambda x: 9 / x, DOSES, 6),
        (lambda x: -0.3 * x, (-16, -8, -4, -2), -5),
        (lambda x: 0.3 * x, (0, 2, 4, 8), 5),
        (lambda x: 10 ** (x / 20), (-6, -3, 0, 3, 6), 20 * math.log10(1.5)),
        (lambda x: (2 / x + 0.1) ** -0.5, DOSES, 2 / (1 / 2.25 - 0.1)),
    ],
    ids=["amplitude", "dose", "noise", "dark", "zero", "decibels", "bent"],
)
def test_thresholds_match_closed_forms(d_prime, settings, exact):
    entry, _ = only(d_prime, settings)
    assert entry["value"] == pytest.approx(exact, rel=0.02)
    assert entry["ci"][0] < exact < entry["ci"][1]


@pytest.mark.parametrize("settings", [(0.2, 1, 5), (0.3, 3), (0.03, 0.3, 3), (0.1, 0.5, 2.5)])
def test_an_interval_allows_for_a_bend_that_distant_points_do_not_show(settings):
    def d_prime(x):
        """A power law at x = 0.2, 1 and 5, and up to 6% off it between them."""
        return x**0.5 * 0.94 ** math.sin(math.pi * math.log(x, 5))

    results = ask(curve(d_prime, settings, cases=20_000), level=d_prime(1.5))
    low, high = results["thresholds"][0]["ci"]
    assert low < 1.5 < (high or math.inf)
    assert "unknown bend" in results["notes"][-1]


def test_close_points_leave_only_their_own_error():
    results = ask(curve(lambda x: 0.3 * x, (2.5, 3.5, 4.5, 5.5, 7, 10), cases=20_000))
    low, high = results["thresholds"][0]["ci"]
    # One point's d' has the standard error √((2 + d'²/4) / n), and six share the work.
    assert math.log(high / low) < 2 * 1.645 * math.sqrt((2 + 1.5**2 / 4) / 20_000) / 1.5
    assert not results["notes"]


def test_with_shared_cases_the_interval_is_that_of_one_area_over_the_slope():
    entry, _ = only(lambda x: 0.3 * x, (4, 5, 6), seed=0)
    point = entry["points"][1]
    assert np.divide(entry["ci"], 5) == pytest.approx(1.5 / np.array(point["ci"][::-1]), rel=0.005)


def test_pairing_narrows_a_ratio_and_leaves_its_value():
    def ratio(seed):
        points = curve(lambda x: 0.6 * x**0.5, DOSES, "old", seed=seed)
        points += curve(lambda x: 0.6 * (x / 0.59) ** 0.5, DOSES, "denoised", seed=seed)
        return ask(points, reference="old")

    (paired,), (apart,) = ratio(0)["ratios"], ratio(None)["ratios"]
    assert (paired["a"], paired["b"]) == ("denoised", "old")
    assert [paired["ratio"], apart["ratio"]] == pytest.approx([0.59, 0.59], rel=0.005)
    assert np.ptp(paired["ci"]) < np.ptp(apart["ci"]) / 3
    assert "denoised needs 0.59 of the dose (0.5" in sentences(ratio(None))[-1]


@pytest.mark.parametrize("doses", [DOSES, (16,)], ids=["a curve", "one point"])
def test_with_no_level_the_reference_sets_it_at_its_highest_setting(doses):
    points = curve(lambda x: 0.5 * x**0.5, doses, "old")
    points += curve(lambda x: 0.5 * (x / 0.4) ** 0.5, DOSES, "new")
    results = ask(points, None, reference="old")
    old, new = results["thresholds"]
    assert (old["value"], old["level"]) == (16, pytest.approx(2, abs=0.01))
    assert results["ratios"][0]["ratio"] == pytest.approx(0.4, rel=0.01)
    # The level is itself measured, which widens the interval.
    fixed = ask(points, old["level"])["thresholds"][1]
    assert np.ptp(new["ci"]) > 1.5 * np.ptp(fixed["ci"])


def test_falling_curves_allow_more():
    points = curve(lambda x: 3 / x**0.5, DOSES, "old") + curve(
        lambda x: 4.243 / x**0.5, DOSES, "new"
    )
    results = ask(points, None, reference="old", at=4)
    assert results["ratios"][0]["ratio"] == pytest.approx(2, rel=0.01)
    assert "new allows 2 times the dose" in sentences(results)[-1]


@pytest.mark.parametrize(
    ("d_prime", "status", "ci", "words"),
    [
        (lambda x: 0.05 * x, "not reached", [16, None], "at least 16"),
        (lambda x: 1.8 * x**0.2, "exceeded", [None, 1], "at most 1"),
        (lambda x: 1.2 / x, "not reached", [None, 1], "at most 1"),
        (lambda x: 1.2 * math.tanh(x / 4), "not reached", [16, None], "levels off"),
        (lambda x: 2.2 - abs(math.log(x / 4)), "not monotone", [None, None], "near dose=1.9"),
        (lambda x: 1.5 + 0.002 * (x - 5), "unresolved", [None, None], "cannot be told"),
        (lambda x: 0.0, "not reached", [None, None], "no clear change"),
        (lambda x: 20.0, "exceeded", [None, None], "no limit"),
    ],
)
def test_no_crossing_is_invented(d_prime, status, ci, words):
    entry, sentence = only(d_prime)
    assert (entry["value"], entry["status"]) == (None, status)
    assert entry["ci"] == pytest.approx(ci)
    assert words in sentence


def test_an_interval_that_leaves_the_range_is_open():
    entry, sentence = only(lambda x: 1.5 * (x / 15.5) ** 0.5)
    assert entry["value"] == pytest.approx(15.5, rel=0.01)
    assert entry["ci"][1] is None
    assert "open above" in sentence


def test_a_ratio_beyond_the_range_is_a_limit():
    points = curve(lambda x: 0.6 * x**0.5, DOSES, "old") + curve(lambda x: 2 * x**0.2, DOSES, "new")
    (ratio,) = ask(points, reference="old")["ratios"]
    assert ratio["ratio"] is None
    assert ratio["ci"][0] is None
    assert 1 / 6.25 < ratio["ci"][1] < 1.15 / 6.25


@pytest.mark.parametrize(
    ("old", "status"), [(lambda x: 1.5, "reference flat"), (lambda x: 2.0 * x, "unresolved")]
)
def test_a_flat_or_perfect_reference_gives_no_saving(old, status):
    points = curve(old, DOSES, "old") + curve(lambda x: x**0.5, DOSES, "new")
    (ratio,) = ask(points, None, reference="old")["ratios"]
    assert (ratio["ratio"], ratio["ci"], ratio["status"]) == (None, [None, None], status)


def test_a_failed_check_taints_its_curve_and_its_ratio_alone():
    points = [p for name in "abc" for p in curve(lambda x: 0.3 * x, DOSES, name)]
    points[6] = replace(points[6], warnings=("the chains did not converge.",))
    results = ask(points, reference="a")
    assert [e["passed"] for e in results["thresholds"] + results["ratios"]] == [1, 0, 1, 0, 1]
    assert for_terminal(results).count("IT HAS WARNINGS") == 2
    assert "b, at dose=2: the chains did not" in for_terminal(results)


def test_aeroc_counts_utilities_and_auc_does_not():
    def halved(point):
        table = point.ratings[""]
        return replace(point, ratings={"": replace(table, utility=table.utility / 2)})

    points, auc = list(map(halved, curve(lambda x: 0.3 * x, DOSES))), norm.cdf(1.5 / 2**0.5)
    for level, measure in ((auc / 2, "aeroc"), (auc, "auc")):
        found = find(points, Question("dose", level, measure))["thresholds"][0]["value"]
        assert found == pytest.approx(5, rel=0.03)


def test_copies_of_a_patient_add_no_precision():
    def tripled(point):
        table = point.ratings[""]
        copies = [np.repeat(part, 3) for part in (table.rating, table.present, table.case)]
        return replace(point, ratings={"": Ratings.of(*copies[:2], group=copies[2])})

    points = curve(lambda x: 0.3 * x, DOSES, cases=200)
    one, three = (ask(own)["thresholds"][0]["ci"] for own in (points, list(map(tripled, points))))
    assert three == pytest.approx(one, rel=0.002)


def test_the_slope_against_size_is_given_only_for_a_power_law():
    def slope(threshold):
        sizes = ((size, threshold(size)) for size in (1, 2, 4))
        points = [
            p for s, t in sizes for p in curve(lambda x, t=t: 1.5 * x / t, DOSES, size=str(s))
        ]
        return ask(points)["slopes"][0]

    straight, bent = slope(lambda size: 3 * size**0.5), slope(lambda size: 6 - 3 * (size == 2))
    assert straight["slope"] == pytest.approx(0.5, abs=0.01)
    assert straight["straight"]
    assert not bent["straight"]


def test_intervals_cover_as_often_as_they_say():
    rng, trials, held = np.random.default_rng(0), 200, []
    present = np.arange(200) >= 100
    for _ in range(trials):
        shared, points = rng.normal(size=200), []
        for name, gain in (("old", 1), ("new", 1.5)):
            for dose in (1, 4, 16):
                shift = (2 / (gain * dose) + 0.1) ** -0.5 * present
                rating = 0.8 * shared + 0.6 * rng.normal(size=200) + shift
                points.append(Point({"observer": name}, dose, {"": Ratings.of(rating, present)}))
        results = ask(points, reference="old")
        pairs = (results["thresholds"][0], 2 / (1 / 2.25 - 0.1)), (results["ratios"][0], 1 / 1.5)
        held.append([(e["ci"][0] or 0) < truth < (e["ci"][1] or math.inf) for e, truth in pairs])
    assert np.mean(held, 0) == pytest.approx([0.9, 0.9], abs=3 * math.sqrt(0.09 / trials))


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from([-1, 0, 0.5, 1.4, 1.6, 2.5, 9]), min_size=8, max_size=8),
    st.sampled_from([(1, 2, 4, 8), (0, 1, 2, 50), (-3, 0, 1, 2), (-8, -4, -2, 0), (1, 1, 2, 2)]),
    st.sampled_from([3, 10, 300]),
    st.sampled_from([None, 1.5]),
)
def test_any_curves_give_strict_json_and_figures_within_the_range(values, doses, cases, level):
    points = [
        Point({"observer": "ab"[i // 4]}, doses[i % 4], {"": even(value, cases, i)})
        for i, value in enumerate(values)
    ]
    results = ask(points, level, reference="a")
    assert to_json(results)
    assert for_terminal(results)
    for entry in results["thresholds"]:
        figures = [f for f in (entry["ci"][0], entry["value"], entry["ci"][1]) if f is not None]
        assert (np.diff([min(doses), *figures, max(doses)]) > -1e-9).all()
    for entry in results["ratios"]:
        figures = [f for f in (entry["ci"][0], entry["ratio"], entry["ci"][1]) if f is not None]
        assert (np.diff([0, *figures]) > -1e-9).all()


@pytest.mark.parametrize(
    ("question", "words"),
    [
        ({"level": 2}, "d_prime"),
        ({"level": 0.4, "measure": "auc"}, "between 0.5 and 1"),
        ({}, "level is not set"),
        ({"reference": "c"}, "choose from a"),
        ({"reference": "a", "at": 3}, "1, 2, 4"),
    ],
)
def test_a_question_without_an_answer_is_refused(question, words):
    with pytest.raises(InputError, match=words):
        find(curve(lambda x: 0.3 * x, DOSES, cases=20), Question("dose", **question))
