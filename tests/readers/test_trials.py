import json

import numpy as np
import openpyxl
import pytest

import eroc_lightning as eroc
from eroc_lightning.cli.main import main

ANSWERS = np.random.default_rng(0).random((2, 3, 12)) < 0.7
MODALITY, READER, CASE = np.indices(ANSWERS.shape).reshape(3, -1)
ROWS = list(zip(MODALITY, READER, CASE, ANSWERS.ravel().astype(int), strict=True))


def figures(results):
    entries = [*results["modalities"].values(), *results["modality_differences"]]
    return [x for e in entries for x in (e.get("correct", e.get("difference")), e["se"], *e["ci"])]


def expected(case=CASE):
    return pytest.approx(figures(eroc.score_choices(ANSWERS.ravel(), 2, case, READER, MODALITY)))


def scored(paths, **options):
    return eroc.score_choices(**eroc.read_choices(paths, 2, **options)[0])


def written(path, header, lines):
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join([header, *lines]))
    return path


@pytest.mark.parametrize(
    "text",
    [
        "reader,trial,correct,confidence\nA,1,1,3\nA,2,0,1\n",
        "Observer;Trial;Is correct\nA;1;yes\nA;2;no\n",
        "trial,signal_side,chosen_side\n1,left,left\n2,left,right\n",
        "trial,truth,choice,confidence\n1,left,left,3\n2,right,left,1\n",
        "trial,truth,response,correct,confidence\n1,1,1,1,3\n2,2,1,0,1\n",
        "User,ImageID,Correctness,Confidence,Comments\nR1,3,1,4,\n",
        "dose,n_trials,n_correct\n1,50,40\n",
    ],
)
def test_a_forced_choice_table_needs_its_alternatives(tmp_path, text):
    (path := tmp_path / "trials.csv").write_text(text)
    with pytest.raises(eroc.InputError, match="forced-choice study.*--alternatives 2"):
        eroc.read_study(path)


def test_correctness_that_is_named_as_the_truth_gets_a_note(tmp_path):
    (path := tmp_path / "trials.csv").write_text("trial,correct,confidence\n1,1,3\n2,0,1\n")
    assert "forced-choice" in " ".join(eroc.read_study(path, columns={"present": "correct"})[1])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("modality,reader,case,correct", lambda m, r, c, x: f"{m},{r},{c},{x}"),
        (
            "Pilot\n\nCondition;Observer;Trial;Image;Is correct?",
            lambda m, r, c, x: f"{m};{r};{(c + r) % 12};{c}.png;{('FALSCH', 'WAHR')[x]}",
        ),
        (
            "modality,subject,pair,result,notes",
            lambda m, r, c, x: f'{m},{r},{c},{("Wrong", " correct")[x]},"hard, this"',
        ),
        (
            "modality,reader,case,signal side,response",
            lambda m, r, c, x: f"{m},{r},{c},{'LR'[c % 2]},{'lr'[(c + 1 - x) % 2]}",
        ),
        (
            "modality,reader,case,alternatives,n_trials,n_correct",
            lambda m, r, c, x: f"{m},{r},{c},2.0,1,{x}",
        ),
    ],
)
def test_long_tables_read_alike(tmp_path, header, row):
    path = written(tmp_path / "t.csv", header, (row(*cells) for cells in ROWS))
    assert figures(scored(path)) == expected()


@pytest.mark.parametrize("names", [("R1", "R2", "R3"), ("Ann", "Bo", "Cy")])
def test_a_workbook_with_a_column_for_each_reader(tmp_path, names):
    book = openpyxl.Workbook()
    book.active.append(["Image", "Modality", *names, "Total", "Seconds"])
    for m, c in np.ndindex(2, 12):
        book.active.append([c, m, *ANSWERS[m, :, c].tolist(), ANSWERS[m, :, c].sum(), 3 + c])
    book.save(path := tmp_path / "t.xlsx")
    assert figures(scored(path)) == expected()


def test_files_that_restart_their_numbers_are_joined_by_a_pattern(tmp_path):
    for m, r, part in np.ndindex(2, 3, 2):
        lines = (f"R{r},{i},{ANSWERS[m, r, 6 * part + i]:d},3," for i in (4, 2, 0, 5, 1, 3))
        header = "User,ImageID,Correctness,Confidence,Comments"
        written(tmp_path / f"m{m}" / f"R{r}_acc4_L{part}.csv", header, lines)
    for pattern in ("{modality}/*_acc4_{case}.csv", "{modality}/{reader}_{modality}_{case}.csv"):
        assert figures(found := scored(tmp_path / pattern)) == expected()
    assert list(found["modalities"]) == ["m0 acc4", "m1 acc4"]
    assert figures(scored(tmp_path / "{modality}/{case}.csv")) == expected(CASE + 12 * READER)
    with pytest.raises(eroc.InputError, match=r"row 2 of .*R0_acc4_L1.csv.*give a pattern"):
        scored(sorted(tmp_path.glob("*/*.csv")))


def test_counts_of_trials_on_new_images(tmp_path):
    lines = (f"{m},{r},12,{ANSWERS[m, r].sum()}" for m, r in np.ndindex(2, 3))
    path = written(tmp_path / "t.csv", "modality,reader,trials,correct", lines)
    assert figures(scored(path, columns={"case": None})) == expected(np.arange(72))


def test_blank_answers_are_left_out_and_repeats_can_be_grouped(tmp_path):
    path = written(tmp_path / "t.csv", "image,correct", ["a,1", "a,1", "b,0", "b,0", "c,", "d,NA"])
    entry = scored(path, columns={"group": "image"})["modalities"]["readers"]
    assert [entry["correct"], entry["trials"], entry["se"]] == pytest.approx([0.5, 4, 0.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("case,correct\n1,1\n2,2", "row 3, column correct: '2' is neither"),
        ("case,correct\n1,1\n1,0", "--column group=HEADING"),
        ("reader,correct\nA,1\nB,0", "--column case= if"),
        ("target,chosen\nleft,L\nright,R", "names 4 places"),
        ("target,chosen\nleft,left\n,right", "row 3, column target: the value is missing"),
        ("alternatives,correct\n2,1\n4,0", "'4' is not the 2"),
        ("trials,correct\n50,0.8", "0.8 of 50 trials is no count"),
        ("trials,correct\n5,8", "8 of 5 trials"),
        ("trials,correct\n1e12,8", "the limit"),
        ("trials,correct\n1,1\n2,0\n3,1", "seems to number the trials"),
        ("case,present,rating\n1,1,1\n2,0,0", "For ratings, leave out --alternatives"),
        ("case,target,R1,R2\n1,1,1,0\n2,0,0,0", "no header with a column correct"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, message):
    with pytest.raises(eroc.InputError, match=message):
        scored(written(tmp_path / "t.csv", text, []))


def test_the_command_prints_and_saves_the_same_figures(tmp_path, capsys):
    lines = (",".join(map(str, cells)) for cells in ROWS)
    path = written(tmp_path / "t.csv", "modality,reader,case,correct", lines)
    assert main(["score", str(path), "--alternatives", "2", "--out", str(tmp_path / "out")]) == 0
    assert f"{ANSWERS[1].mean():.4f}" in capsys.readouterr().out
    assert figures(json.loads((tmp_path / "out/results.json").read_text())) == expected()
    assert (tmp_path / "out/readers.png").exists()
    assert main(["score", str(path), "--alternatives", "1"]) == 2
    assert "--alternatives is 1" in capsys.readouterr().err
