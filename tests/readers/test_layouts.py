"""Reader studies in every layout."""

import numpy as np
import pytest
from helpers import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from layouts import imrmc, imrmc_from_r, jafroc, long, save, wide, widest

import eroc_lightning as eroc

STUDY = ROOT / "tests" / "data" / "reader_study.csv"  # made up


def figures(results):
    entries = [*results["modalities"].values(), *results["modality_differences"]]
    return [entry.get(key) for entry in entries for key in ("aeroc", "difference", "se", "df")]


@pytest.mark.parametrize("layout", [long, imrmc, imrmc_from_r, wide, widest, jafroc])
@settings(max_examples=16)
@given(
    seed=st.integers(0, 2**30),
    delimiter=st.sampled_from([",", ";", "\t", "xlsx"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_every_layout_reads_like_the_arrays(tmp_path_factory, layout, seed, delimiter, encoding):
    rng = np.random.default_rng(seed)
    rows = [
        (f"reader{r}", m, f"é{c}", c % 2, round(rng.normal(c % 2), 2))
        for m in ("CT", "MR")
        for r in range(3)
        for c in range(8)
        if c < 4 or rng.random() < 0.8
    ]
    reader, modality, case, truth, rating = zip(*rows, strict=True)
    expected = eroc.score_study(eroc.ReaderStudy.of(rating, truth, case, reader, modality))
    name = "a.xlsx" if delimiter == "xlsx" or layout is jafroc else "a.csv"
    path = save(tmp_path_factory.mktemp("study") / name, layout(rows), delimiter, encoding)
    found = eroc.score_study(eroc.read_study(path)[0])
    assert set(found["observers"]) == set(expected["observers"])
    assert figures(found) == pytest.approx(figures(expected))


def test_the_usual_headings_are_understood_and_a_reversed_scale_is_noted(command):
    rows = [(r, t, c, c % 2, c % 2 + 1) for r in (1, 2) for t in (1, 2) for c in range(40)]
    header = ["reader", "treatment", "case", "truth", "rating"]
    results = command([header, *rows])
    assert [entry["auc"] for entry in results["observers"].values()] == [1] * 4
    assert "reversed" not in str(results["notes"])
    assert "reversed" in str(command([header, *((*row[:4], -row[4]) for row in rows)])["notes"])


def test_tables_of_observers_keep_their_meaning(command):
    table = "present,rating,truth,score,group\n0,1,1,9,a\n0,2,1,8,a\n1,3,0,7,b\n1,4,0,6,b\n"
    results = command(table, "--column", "group=")
    assert "modalities" not in results
    assert results["observers"]["observer"]["se"] == 0
    assert results["observers"]["observer"]["aeroc"] == 1


def test_wide_tables_take_any_names_but_no_covariates(command):
    table = "case,truth,Age,Ann,Bo,note\n1,0,3,1,3,x\n2,0,4,2,1,\n3,1,1,3,2,y\n4,1,2,4,5,\n"
    for flags in ([], ["--column", "rating=ann", "--column", "rating=bo"]):
        assert command(table, *flags)["modalities"]["readers"]["readers"] == {"Ann": 1, "Bo": 0.75}


ROWS = [("r", "m", c, c % 2, c) for c in range(4)]
BEGIN = "BEGIN DATA:\n-1,1,truth,0\n-1,2,truth,1\n"


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        ("reader,truth,rating\n1,0,1\n1,1,2\n2,0,1\n2,1,2\n", "", "no case column"),
        ("truth,score,confidence\n0,1,2\n", "", "choose with --column rating="),
        ("truth,score\n0,1\n", "--column case=id", "the heading id, in its first 100 rows (found"),
        ("truth,score\n0,1\n", "--column colour=id", "--column has no role 'colour'"),
        ("truth,score\n0,1\n1,2\n", "--margin 0.1", "there is only one"),
        ("truth,score\n0,1\n1,2\n", "--margin 5", "give it as an area"),
        ("reader,case,patient,truth,score\na,1,p,0,1\nb,1,q,0,1\n", "", "another group in row 2"),
        ("case,truth,R1,R2\n1,0,1,2\n2,1,3,x\n", "", "row 3, column R2: 'x' is not a number"),
        ("case,truth,R1,R2,utility\n1,0,1,2,1\n", "", "a row for each rating"),
        ("case,truth,R1_score,R1_time\n1,0,1,2\n", "", "seem to be ratings"),
        ("case,truth,Al_CT,Al_MR,Bo_CT,Bo_MR\n1,0,1,1,1,1\n", "", "both readers and modalities"),
        ("case,truth,kVp,grade\n1,0,80,1\n2,1,120,4\n", "", "not on one scale"),
        (BEGIN + "a,1,m,1\na,3,m,2\n", "", "row 5, column case: '3' has no truth"),
        (BEGIN + "-1,1,truth,1\na,1,m,1\n", "", "row 4, column case: '1' is both"),
        (BEGIN + "a,1,m,0,5\n", "", "row 4: 5 cells"),
        ("BEGIN DATA:\na,1,m,1\n", "", "no rows of truth"),
        (jafroc([*ROWS, ROWS[0]]), "", "CaseID of sheet NL: this reader marked it twice"),
        (jafroc([("r", "m", 1, 0, 2), *ROWS]), "", "write LROC in a column Paradigm"),
        (STUDY, "--model CAD", "--model is 'CAD'; name one of several readers, here R1"),
        (STUDY, "--margin 0.1 --reference old", "choose from standard, new"),
    ],
)
def test_what_cannot_be_analysed_is_refused_with_its_cause(command, table, flags, message):
    assert message in command(table, *flags.split())


def test_an_imrmc_file_that_lost_a_reader_says_so(command):
    results = command("NR: 2\n" + BEGIN + "reader 1,1,m,1\n reader1 ,2,m,2\n")
    assert "The file says NR: 2, but its ratings have 1." in results["notes"]
