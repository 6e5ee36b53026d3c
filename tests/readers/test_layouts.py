"""Reader studies in every layout, through `score` and `size`."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, run
from hypothesis import given, settings
from hypothesis import strategies as st
from layouts import imrmc, imrmc_from_r, jafroc, long, save, wide, widest

import eroc_lightning as eroc
from eroc_lightning.analysis.comparison import compare
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.cli.main import main
from eroc_lightning.readers.files import write_ratings

STUDY = ROOT / "tests" / "data" / "reader_study.csv"  # made up
MAPPED = ("reader=who", "case=What", "truth=sick", "rating=mark")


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


@pytest.fixture
def command(tmp_path, capsys):
    """Runs a command on a table, and gives its JSON or its error."""

    def call(table, *flags, name="score"):
        path = table
        if isinstance(table, str):
            (path := tmp_path / "t.csv").write_text(table)
        elif isinstance(table, list | dict):
            path = save(tmp_path / "t.xlsx", table, "xlsx")
        failed = main([name, str(path), "--json", *map(str, flags)])
        printed = capsys.readouterr()
        return printed.err if failed else json.loads(printed.out)

    return call


def test_patients_with_eight_near_copies_have_the_error_of_patients(command):
    rng, y = np.random.default_rng(0), np.arange(40) % 2
    x = (rng.normal(size=40) + y)[:, None] + 0.1 * rng.normal(size=(40, 8))
    expected = eroc.score(x.mean(1), y)["observers"]["observer"]["se"]
    for case in ("{p}-{s}", "{s}"):
        rows = [[f"P{p}", case.format(p=p, s=s), int(y[p]), x[p, s]] for p, s in np.ndindex(40, 8)]
        results = command([["patient", "case", "present", "rating"], *rows])
        assert results["observers"]["observer"]["se"] == pytest.approx(expected, rel=0.03)


def test_one_missing_rating_leaves_two_observers_paired(command):
    rng, y = np.random.default_rng(0), np.arange(200) % 2
    a = rng.normal(size=200) + y
    both = {"a": a, "b": a + 0.2 * y + 0.1 * rng.normal(size=200)}
    (expected,) = eroc.score({n: x[:-1] for n, x in both.items()}, y[:-1])["differences"]
    rows = [f"{n},{c},{y[c]},{x[c]}" for n, x in both.items() for c in range(200)]
    (found,) = command("\n".join(["observer,case,present,rating", *rows[:-1]]))["differences"]
    assert found["paired"] and found["se"] == pytest.approx(expected["se"], rel=0.1)


def test_five_identical_readers_are_worth_one(command):
    y = np.arange(100) % 2
    rating = np.random.default_rng(0).normal(y)
    rows = "".join(f"{r},{c},{y[c]},{rating[c]}\n" for r in range(5) for c in range(100))
    expected = eroc.score(rating, y)["observers"]["observer"]["se"]
    named = command("who,what,sick,mark\n" + rows, *(f"--column={pair}" for pair in MAPPED))
    for results in (command("readerID,caseID,present,rating\n" + rows), named):
        assert results["modalities"]["readers"]["se"] == pytest.approx(expected)
    assert "already rated" in command("who,caseID,present,rating\n" + rows)
    assert "counts as an independent case" in str(command("who,what,present,rating\n" + rows))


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
    assert "modalities" not in results and results["observers"]["observer"]["se"] == 0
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


def test_a_runs_groups_are_written_read_and_sized(tmp_path, command):
    rng, y, group = np.random.default_rng(0), np.arange(240) % 2, np.arange(240) // 20 * 7
    shared = rng.normal(size=100)[group] * y
    ratings = {n: replace(Ratings.of(rng.normal(y + shared), y), group=group) for n in "ab"}
    write_ratings(tmp_path / "ratings.csv", ratings)
    expected, found = compare(ratings), command(tmp_path / "ratings.csv")
    assert (found["observers"], found["differences"]) == (
        expected["observers"],
        expected["differences"],
    )
    plan = command(tmp_path, "--effect", 0.05, "--cases", 480, name="size")
    assert plan["groups"] == 24 and plan["absent"] == 240
    assert plan["pilot"]["se"] == pytest.approx(expected["differences"][0]["se"])
    assert "--readers needs" in command(tmp_path, "--effect", 0.05, "--readers", 5, name="size")


def test_the_commands_print_modalities_and_write_their_figures(tmp_path, capsys):
    assert main(["score", str(STUDY), "--margin", "0.1", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert "new is non-inferior to standard" in printed and "R1 / " not in printed
    flags = ["--effect", "0.1", "--readers", "6", "--out", str(tmp_path)]
    assert main(["size", str(STUDY), *flags]) == 0
    plan = json.loads((tmp_path / "size.json").read_text())
    assert f"6 readers and {plan['cases']} cases" in capsys.readouterr().out
    written = {path.name for path in tmp_path.iterdir()}
    assert {"eroc.pdf", "readers.png", "modality_curves.csv", "power.png", "power.csv"} <= written


def test_reader_studies_from_python_need_no_torch():
    code = (
        "import sys, eroc_lightning as e; study = e.read_study(sys.argv[1])[0];"
        "e.score_study(study); e.size_study(study, 0.1); print(*sys.modules)"
    )
    words = run(STUDY, command=[sys.executable, "-c", code]).stdout.split()
    assert "numpy" in words and not {"torch", "hydra", "matplotlib"} & set(words)
