import csv
import io
import random
from dataclasses import replace

import numpy as np
import openpyxl
import pytest
from helpers import ROOT, load
from hypothesis import given
from hypothesis import strategies as st

import eroc_lightning as eroc
from eroc_lightning.analysis.comparison import compare
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.errors import InputError
from eroc_lightning.readers.files import read_ratings, write_ratings

DATA = ROOT / "tests" / "data"  # the .json files hold FDA's IQmodelo's results for the tables
TABLES = ["ratings_five_point", "ratings_negative_utility"]
HEADER = "observer,case,present,rating,utility\n"
MAPPED = ("reader=who", "case=What", "truth=sick", "rating=mark")


def rows_of(name):
    return list(csv.reader((DATA / f"{name}.csv").read_text().splitlines()))


def assert_matches_iqmodelo(path, name):
    results, expected = compare(read_ratings(path)[0]), load(DATA / f"{name}.json")
    found = [observer.split()[0] for observer in results["observers"]]
    order = [found.index(observer) for observer in expected["observers"]]
    areas = np.array([entry["aeroc"] for entry in results["observers"].values()])
    assert areas[order] == pytest.approx(expected["aeroc"], abs=1e-10)
    covariance = np.array(results["covariance"])[np.ix_(order, order)]
    assert covariance == pytest.approx(np.array(expected["covariance"]), abs=1e-10)


@pytest.mark.parametrize("name", TABLES)
def test_clean_tables_match_iqmodelo(name):
    assert_matches_iqmodelo(DATA / f"{name}.csv", name)


@given(
    name=st.sampled_from(TABLES),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    delimiter=st.sampled_from(",;\t"),
    decimal=st.sampled_from(".,"),
    flags=st.sampled_from([("0", "1"), ("no", "Yes"), ("FALSE", "TRUE"), ("0.0", "1.0")]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    style=st.sampled_from([str, str.upper, " {} ".format]),
    title=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_a_table_as_people_save_it_reads_like_the_clean_one(
    tmp_path_factory, name, encoding, delimiter, decimal, flags, newline, style, title, seed
):
    (header, *body), rng = rows_of(name), random.Random(seed)
    rng.shuffle(body)
    rows = [[*map(style, header), "Comment"]]
    for observer, case, present, *values in body:
        numbers = [value.replace(".", decimal) for value in values]
        rows.append([f"{observer} Müller", case, flags[int(present)], *numbers, "seen; twice"])
    columns = rng.sample(range(6), 6)
    rows = [[row[column] for column in columns] for row in rows]
    rows.insert(rng.randrange(1, len(rows)), rng.choice([[], [""] * 6]))
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=newline)
    writer.writerows([["Reader study, round 2"], []] * title + rows)
    path = tmp_path_factory.mktemp("résumé des lectures") / "ratings.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    assert_matches_iqmodelo(path, name)


def test_a_workbook_reads_like_the_clean_table(tmp_path):
    book, (header, *body) = openpyxl.Workbook(), rows_of(TABLES[1])
    book.active.append(["Notes only"])
    sheet = book.create_sheet("ratings")
    for row in [["Title"], [], header]:
        sheet.append(row)
    for observer, case, present, *values in body:
        sheet.append([observer, case, present == "1", *(float(v) if v else None for v in values)])
    book.save(tmp_path / "ratings.xlsx")
    assert_matches_iqmodelo(tmp_path / "ratings.xlsx", TABLES[1])


@pytest.mark.parametrize("decimal", [None, ".", ","])
def test_a_workbooks_numbers_stay_numbers_whatever_the_decimal_mark(tmp_path, decimal):
    book, ratings = openpyxl.Workbook(), [1.125, 2.375, 1, 3, 1.5e-7, 2.625]
    for row in [("present", "rating"), *zip([0, 0, 0, 1, 1, 1], ratings, strict=True)]:
        book.active.append(row)
    book.active.append((1, "4.5" if decimal == "." else "4,5"))  # typed as text
    book.save(tmp_path / "a.xlsx")
    tables, notes = read_ratings(tmp_path / "a.xlsx", decimal=decimal)
    assert tables["observer"].rating.tolist() == [*ratings, 4.5]
    assert not any("thousands" in note for note in notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "a,1,0,1,\na,2,1,,1\n", "row 3, column rating: the value is missing"),
        (HEADER + "a,1,0,NaN,\na,2,1,2,1\n", "row 2, column rating: 'NaN' is not a number"),
        (HEADER + "a,1,0,1,\n\na,2,1,2,\n", "row 4, column utility: the value is missing"),
        (HEADER + "a,1,0,1,\na,2,1,2,inf\n", "row 3, column utility: the value is infinite"),
        (HEADER + "a,1,maybe,1,\n", "row 2, column present: 'maybe'"),
        (HEADER + "a,1,0,1,\na,2,1,2,1\na,1,0,3,\n", "row 4, column case: .* in row 2"),
        (HEADER + "a,1,0,1,\nb,1,1,2,1\n", "row 3, column present: .* opposite label in row 2"),
        (HEADER + "a,1,0,1,\nA,2,1,2,1\n", "row 3, column observer: .* letter case"),
        (HEADER + "a,1,0,1,\n,2,1,2,1\n", "row 3, column observer: the name is missing"),
        (HEADER + "a,1,1,0,5,0,7\n", "row 2: 7 cells under 5 headings"),
        (HEADER + "a,1,0,1_0,\n", "'1_0' is not a number"),
        (HEADER + "a,1,0,1,\na,2,0,2,\n", "row 2, .* no signal-present cases"),
        ('present,rating,note\n0,1,"oops\n1,2,x\n1,3,y\n', "row 2: a quotation mark"),
        ('present,rating\n0,950\n1,"1,234"\n', "row 3, column rating: .* thousands or decimals"),
        ("present;rating\n0;0,5\n1;0.75\n", "row 3, column rating: .* decimal mark"),
        ("present,rating,Rating\n0,1,2\n", "two columns named rating"),
        ("present,rating,comment\n1,0,53,\n", "row 2: 4 cells under 3 headings"),
        ("present,rating\n1,80%\n0,60\n", "row 3, column rating: other cells are percentages"),
        ("sick,mark\n0,1\n", "no header with columns present and rating .*found: sick, mark"),
        (HEADER, "no rows"),
        ("", "no header"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_row_and_column(tmp_path, text, message):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_ratings(tmp_path / "bad.csv")


def test_observers_of_different_cases_are_not_paired(tmp_path):
    lines = (DATA / f"{TABLES[0]}.csv").read_text().splitlines()
    last = lines[-1].split(",")[0] + ","
    (tmp_path / "t.csv").write_text("\n".join(lines).replace(last, last + "other "))
    results = compare(read_ratings(tmp_path / "t.csv")[0])
    assert results["covariance"][0][1] == 0
    assert not results["differences"][0]["paired"]


@given(
    st.sampled_from(["=1+1", "+x", "-x", "@SUM(A1)", "'=x", '<b>"a, b"</b>']), st.integers(0, 99)
)
def test_written_ratings_read_back_exactly_and_hold_no_formula(tmp_path_factory, name, seed):
    path, rng = tmp_path_factory.mktemp("out") / "ratings.csv", np.random.default_rng(seed)
    rating = rng.normal(size=6) * 10.0 ** rng.integers(-300, 300, 6)
    write_ratings(path, {name: Ratings.of(rating, np.arange(6) % 2, rng.normal(size=6))})
    assert (read_ratings(path)[0][name].rating == rating).all()
    assert not any(row[0][0] in "=+-@" for row in csv.reader(path.read_text().splitlines()))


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
    assert found["paired"]
    assert found["se"] == pytest.approx(expected["se"], rel=0.1)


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
    assert plan["groups"] == 24
    assert plan["absent"] == 240
    assert plan["pilot"]["se"] == pytest.approx(expected["differences"][0]["se"])
    assert "--readers needs" in command(tmp_path, "--effect", 0.05, "--readers", 5, name="size")
