import csv
import json

import numpy as np
import pytest
from made_up_curves import even, reader_rows, write
from scipy.stats import norm

import eroc_lightning as eroc
from eroc_lightning.cli.main import main
from eroc_lightning.thresholds.points import Question, measure
from eroc_lightning.thresholds.tables import read_points

HEADER, ROWS = "reader,modality,dose,case,present,rating", reader_rows()


def figures(path, along="dose", **more):
    results = eroc.find_thresholds(path, along, 0.8, **more)
    return np.array([[e["value"], *e["ci"]] for e in results["thresholds"]], float)


def test_points_vary_and_covary_as_in_a_reader_study(tmp_path):
    points = read_points(write(tmp_path / "all.csv", HEADER, ROWS), "dose")[0]
    areas = measure(points, Question("dose", 0.8))[0]
    reader, modality, _, case, present, rating = zip(*(r for r in ROWS if r[2] == 5), strict=True)
    study = eroc.score_study(eroc.ReaderStudy.of(rating, present, case, reader, modality))
    weights = np.array([(p.at == 5) * (1 - 2 * (p.labels["modality"] == "new")) for p in points])
    (difference,) = study["modality_differences"]
    assert weights @ areas.value == pytest.approx(difference["difference"])
    assert areas.error(weights) == pytest.approx(difference["se"])
    assert areas.error(weights.clip(min=0)) == pytest.approx(study["modalities"]["old"]["se"])


def test_untidy_and_wide_tables_read_like_the_clean_one(tmp_path):
    clean = figures(write(tmp_path / "clean.csv", HEADER, ROWS))
    commas = [[str(cell).replace(".", ",") for cell in row] for row in ROWS]
    percent = [(*row[:2], f"{row[2]}%", *row[3:]) for row in ROWS]
    wide = {}
    for _, modality, dose, case, present, rating in ROWS:
        wide.setdefault((modality, dose, case, present), []).append(rating)
    for header, rows, delimiter in (
        ("Rater,Treatment,Dose (mGy),Case ID,Truth,Score", commas, ";"),
        (HEADER, percent, "\t"),
        ("modality,dose,case,present,R1,R2,R3,R4,R5", [(*k, *v) for k, v in wide.items()], ","),
    ):
        found = figures(write(tmp_path / "other.csv", header, rows, delimiter))
        assert found == pytest.approx(clean, nan_ok=True)
    as_modality = [(row[0], *row[2:]) for row in ROWS if row[1] == "old"]
    path = write(tmp_path / "one.csv", "reader,modality,case,present,rating", as_modality)
    assert figures(path, "modality") == pytest.approx(clean[:1], nan_ok=True)


@pytest.mark.parametrize("nothing", ["", 0])
def test_absent_cases_without_a_contrast_serve_every_contrast_and_size(tmp_path, nothing):
    rows = [(nothing, nothing, 0, r) for r in even(0, 300).rating[:300]]
    for size in (2, 4):
        for contrast in (1, 2, 4, 8):
            rows += [(contrast, size, 1, r) for r in even(0.1 * size * contrast, 300).rating[300:]]
    path = write(tmp_path / "t.csv", "contrast,size,present,rating", rows)
    assert figures(path, "contrast", by="size")[:, 0] == pytest.approx([5.95, 2.98], rel=0.01)


def test_each_dose_may_number_its_own_cases(tmp_path):
    rows, rng = [], np.random.default_rng(0)
    for dose in (1, 4, 16):
        table = even(0.6 * dose**0.5, 100)
        names = rng.permutation(200)
        rows += zip([dose] * 200, names, table.present, table.rating, strict=True)
    found = figures(write(tmp_path / "t.csv", "dose,case,present,rating", rows))
    assert found[0, 0] == pytest.approx((1.19 / 0.6) ** 2, rel=0.02)


def test_the_command_writes_its_files_and_keeps_text_as_text(tmp_path, capsys):
    rows = [(r[0], r[1].replace("new", "=<b>$x$"), *r[2:]) for r in ROWS]
    command = ["threshold", str(write(tmp_path / "t.csv", HEADER, rows)), "--along", "dose"]
    command += ["--reference", "old", "--json", "--out", str(tmp_path / "out")]
    assert main(command) == 0
    (ratio,) = json.loads(capsys.readouterr().out)["ratios"]
    assert ratio["ci"][0] < 0.6 < ratio["ci"][1]
    row = list(csv.DictReader((tmp_path / "out/threshold.csv").read_text("utf-8").splitlines()))[1]
    assert (row["modality"], float(row["ratio"])) == ("'=<b>$x$", ratio["ratio"])
    assert "<b>" not in (tmp_path / "out/report.html").read_text("utf-8")
    assert (tmp_path / "out/threshold.png").exists()
    assert main(command) == 2


@pytest.mark.parametrize(
    ("along", "rows", "words"),
    [
        ("mAs", ROWS, "choose from reader, modality, dose"),
        ("dose", [(*ROWS[0][:2], "low", *ROWS[0][3:]), *ROWS[1:]], "row 2, column dose: 'low'"),
        ("dose", [row for row in ROWS if row[2] == 5], "two values of dose"),
        ("dose", [(*ROWS[0][:2], "", *ROWS[0][3:]), *ROWS[1:]], "row 2, column dose: the value is"),
        ("dose", ROWS + ROWS[:1], "--by"),
    ],
)
def test_a_table_without_a_curve_is_refused(tmp_path, along, rows, words):
    with pytest.raises(eroc.InputError, match=words):
        figures(write(tmp_path / "t.csv", HEADER, rows), along)


@pytest.mark.parametrize(("alternatives", "share"), [(2, 0.921350), (4, 0.822793), (8, 0.710998)])
def test_forced_choice_reaches_a_share_where_its_d_prime_does(tmp_path, alternatives, share):
    """These shares are those of d' = 2, which is reached at a contrast of 8."""
    rng, rows = np.random.default_rng(0), []
    for contrast in (0, 2, 4, 7, 10, 14):
        seen = rng.normal(size=(alternatives, 4000))
        rows.append((contrast, (seen[0] + contrast / 4 > seen[1:].max(0)).sum(), 4000))
    path = write(tmp_path / "counts.csv", "contrast,correct,trials", rows)
    found = [
        eroc.find_thresholds(path, "contrast", *level, alternatives=alternatives)["thresholds"][0]
        for level in ((share,), (2, "d_prime"), (0.921350, "auc"))
    ]
    assert [entry["value"] for entry in found] == pytest.approx([found[0]["value"]] * 3, rel=1e-3)
    assert found[0]["value"] == pytest.approx(8, rel=0.04)
    assert found[1]["points"][3]["value"] == pytest.approx(7 / 4, abs=0.1)


def test_trials_read_alike_from_long_wide_and_named_files(tmp_path):
    rng, contrasts = np.random.default_rng(0), (1, 3, 9)
    right = 1 * (rng.random((3, 40, 4)) < norm.cdf(np.array(contrasts) / 5)[:, None, None])
    long = [(contrasts[i], case, f"R{r}", own) for (i, case, r), own in np.ndenumerate(right)]
    wide = [(x, case, *right[i, case]) for i, x in enumerate(contrasts) for case in range(40)]
    for x in contrasts:
        write(tmp_path / f"at_{x}.csv", "case,reader,correct", [r[1:] for r in long if r[0] == x])
    first = write(tmp_path / "long.csv", "contrast,case,reader,correct", long)
    for path in (
        write(tmp_path / "wide.csv", "Contrast (HU),case,R0,R1,R2,R3", wide),
        tmp_path / "at_{along}.csv",
    ):
        found = figures(path, "contrast", alternatives=2)
        assert found == pytest.approx(figures(first, "contrast", alternatives=2))
    points = read_points(first, "contrast", alternatives=2)[0]
    areas = measure(points, Question("contrast", 0.8))[0]
    case, reader, correct = zip(*(row[1:] for row in long if row[0] == 3), strict=True)
    alone = eroc.score_choices(correct, 2, case, reader)["modalities"]["readers"]
    assert areas.error(np.eye(3)[1]) == pytest.approx(alone["se"])


def areas(value=lambda d_prime: norm.cdf(d_prime / 2**0.5)):
    """(recon, insert, dose, reader, value), where `new` needs half the dose."""
    return [
        (recon, insert, dose, repeat, value(insert * (gain * dose) ** 0.5 / 25))
        for recon, gain in (("old", 1), ("new", 2))
        for insert in (5, 7)
        for dose in (10, 20, 40, 100)
        for repeat in range(3)
    ]


@pytest.mark.parametrize(("heading", "rows"), [("AUC", areas()), ("d'", areas(float))])
def test_a_table_of_areas_gives_values_and_claims_no_interval(tmp_path, capsys, heading, rows):
    path = write(tmp_path / "t.csv", f"recon,insert,dose,reader,{heading}", rows)
    command = ["threshold", str(path), "--along", "dose", "--level", "1.5", "--measure", "d_prime"]
    assert main(command) == 2  # its curves are not to be averaged in silence
    command += ["--by", "recon", "--by", "insert", "--reference", "old"]
    assert main([*command, "--json"]) == 0
    results = json.loads(capsys.readouterr().out)
    exact = [(1.5 * 25 / insert) ** 2 / gain for gain in (1, 2) for insert in (5, 7)]
    assert [entry["value"] for entry in results["thresholds"]] == pytest.approx(exact, rel=1e-3)
    assert [entry["ratio"] for entry in results["ratios"]] == pytest.approx([0.5] * 2, rel=1e-3)
    entries = [entry for kind in ("thresholds", "ratios", "slopes") for entry in results[kind]]
    assert {tuple(entry["ci"]) for entry in entries} == {(None, None)}
    assert main(command) == 0
    assert "0.5 of the dose (no interval)" in capsys.readouterr().out


def test_areas_with_their_errors_give_the_interval_of_their_ratings(tmp_path):
    ratings, stated = [], []
    for dose in (2, 3, 5, 8):
        table = even(0.6 * dose**0.5, 500, dose)
        ratings += zip([dose] * 1000, table.present, table.rating, strict=True)
        (own,) = eroc.score(table.rating, table.present)["observers"].values()
        stated.append((dose, own["auc"], own["se"]))
    found = figures(write(tmp_path / "areas.csv", "dose,auc,se", stated))
    exact = figures(write(tmp_path / "ratings.csv", "dose,present,rating", ratings))
    assert found == pytest.approx(exact, rel=1e-3)


def test_records_that_numpy_saved_read_like_the_text(tmp_path):
    np.save(tmp_path / "t.npy", np.rec.fromrecords(ROWS, names=HEADER))
    clean = figures(write(tmp_path / "t.csv", HEADER, ROWS))
    assert figures(tmp_path / "t.npy") == pytest.approx(clean, nan_ok=True)


def test_a_dose_that_may_be_thousands_is_not_guessed(tmp_path):
    rows = [("1,000", 60, 100), ("2,000", 75, 100), ("4,000", 90, 100)]
    path = write(tmp_path / "t.tsv", "dose,correct,trials", rows, "\t")
    with pytest.raises(eroc.InputError, match="'1,000' could be thousands"):
        figures(path, alternatives=2)
    assert 2000 < figures(path, alternatives=2, decimal=".")[0, 0] < 4000


def test_a_slip_in_letter_case_does_not_part_a_curve(tmp_path):
    rows = [("FBP", 1, 0.6), ("fbp", 2, 0.75), ("fbp", 4, 0.9)]
    with pytest.raises(eroc.InputError, match="row 3, column recon: .* only in letter case"):
        figures(write(tmp_path / "t.csv", "recon,dose,auc", rows), by="recon")


def test_a_standard_error_serves_the_area_that_its_heading_names(tmp_path):
    rows = [(dose, auc - 0.3, auc, 0.01) for dose, auc in ((1, 0.7), (2, 0.8), (4, 0.9))]
    table = write(tmp_path / "t.csv", "dose,aeroc,auc,auc_se", rows)
    of_auc, of_aeroc = (
        eroc.find_thresholds(table, "dose", level, measure)["thresholds"][0]
        for level, measure in ((0.8, "auc"), (0.5, "aeroc"))
    )
    assert of_auc["ci"][0] < 2 < of_auc["ci"][1]
    assert not any(of_aeroc["ci"] or ())
