import csv
import json

import numpy as np
import pytest
from made_up_curves import even, reader_rows, write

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
    assert (tmp_path / "out/threshold.png").exists() and main(command) == 2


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
