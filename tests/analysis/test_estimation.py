import json

import numpy as np
import pytest

import eroc_lightning as eroc
from eroc_lightning.analysis.estimation import estimation
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.cli.main import main


@pytest.mark.parametrize(("patients", "each"), [(100, 1), (30, 5)])
def test_intervals_cover_at_their_rate(patients, each):
    """Errors are N(0.5, 1), and the limits hold 90% of them. A patient's errors are alike."""
    rng, count, trials, covered = np.random.default_rng(0), patients * each, 400, np.zeros(3)
    present, group = np.arange(count + 1) > 0, np.r_[-1, np.arange(count) // each]
    table = Ratings.of(present, present, group=group)
    for _ in range(trials):
        error = 0.8 * rng.normal(size=patients + 1)[group] + 0.6 * rng.normal(size=count + 1)
        table.columns.update(estimate_x=error + 0.5, true_x=0 * error)
        table.columns.update(credible_low_x=error - 1.645, credible_high_x=error + 1.645)
        found = estimation(table, 0.9)["x"]
        truth = {"bias": 0.5, "rmse": 1.25**0.5, "coverage": 0.9}
        covered += [
            found[key]["ci"][0] <= true <= found[key]["ci"][1] for key, true in truth.items()
        ]
    assert covered / trials == pytest.approx([0.9] * 3, abs=3 * np.sqrt(0.09 / trials))


def test_score_wraps_an_angle_and_counts_only_present_cases():
    truth, present = {"angle": [np.nan, 179, 1, 90]}, [0, 1, 1, 1]
    estimate = {"ann": {"angle": [50, 1, 5, 93]}}
    ratings = dict.fromkeys(("ann", "bob"), (1, 2, 3, 4))
    found = eroc.score(ratings, present, estimate=estimate, truth=truth, period={"angle": 180})
    angle = found["observers"]["ann"]["estimation"]["angle"]
    assert (angle["cases"], angle["bias"]["value"]) == (3, pytest.approx(3))
    assert angle["rmse"]["value"] == pytest.approx((29 / 3) ** 0.5)
    assert found["observers"]["bob"]["estimation"] == {}


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"estimate": {"x": [1, 2]}}, "truth lacks x"),
        ({"estimate": np.ones(2), "truth": {"x": [1, 2]}}, "dictionary by parameter"),
        ({"estimate": {"x": [1]}, "truth": {"x": [1, 2]}}, "one value for each case"),
    ],
)
def test_score_refuses_estimates_that_do_not_fit(given, words):
    with pytest.raises(eroc.InputError, match=words):
        eroc.score([1, 2], [0, 1], **given)


def scored(tmp_path, capsys, text, *flags):
    (tmp_path / "table.csv").write_text(text)
    assert main(["score", str(tmp_path / "table.csv"), "--json", *flags]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_table_needs_no_utility_and_may_leave_estimates_blank(tmp_path, capsys, blank_figures):
    text = "present,rating,estimate_w,truth_w\n0,1,,\n1,2,2,3\n1,3,,2\n1,4,1,3\n"
    results = scored(tmp_path, capsys, text, "--out", str(tmp_path / "out"))
    width = results["observers"]["observer"]["estimation"]["w"]
    assert (width["cases"], width["bias"]["value"]) == (2, -1.5)
    assert (tmp_path / "out" / "estimates.png").exists()


def test_estimates_that_are_no_numbers_leave_the_area_as_it_was(tmp_path, capsys):
    results = scored(tmp_path, capsys, "present,rating,estimate,true\n0,1,,\n1,2,big,small\n")
    assert results["observers"]["observer"]["aeroc"] == 1
    assert "The estimates were left out" in str(results["notes"])


def test_a_credible_interval_may_run_round_the_end_of_the_period(tmp_path, capsys):
    text = "present,rating,estimate_a,true_a,credible_low_a,credible_high_a,period_a\n0,0,,,,,\n"
    text += "1,1,0,175,170,10,180\n1,1,0,175,-10,10,180\n1,1,0,5,170,190,180\n1,1,0,20,170,10,180\n"
    found = scored(tmp_path, capsys, text)["observers"]["observer"]["estimation"]["a"]["coverage"]
    assert (found["value"], found["nominal"]) == (0.75, None)


def test_a_period_wraps_both_the_errors_and_the_utility(tmp_path, capsys):
    text = "present,rating,estimate_angle,true_angle\n0,0,,\n1,1,179,1\n"
    results = scored(tmp_path, capsys, text, "--period", "angle=180", "--utility", "l1")
    entry = results["observers"]["observer"]
    assert (entry["estimation"]["angle"]["bias"]["value"], entry["aeroc"]) == (-2, 0.9)


def test_score_says_when_cases_have_no_estimate(tmp_path, capsys):
    rows = ["present,rating,estimate_x,true_x", "0,1,,", "0,2,,", "1,1,,4", "1,3,5,4", "1,4,2,3"]
    (tmp_path / "t.csv").write_text("\n".join(rows))
    assert main(["score", str(tmp_path / "t.csv")]) == 0
    assert "no estimate, up to 1 of 3" in capsys.readouterr().out
