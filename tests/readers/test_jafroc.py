"""RJafroc's LROC workbooks."""

import numpy as np
import pytest
from layouts import save

import eroc_lightning as eroc

NAMES = ["ReaderID", "ModalityID", "CaseID"]
ABSENT, PRESENT = [1, 2, 3], [70, 71, 72, 73, 74]


def workbook(path, marks, readers="0, 1,2", modalities="0,1", paradigm="LROC"):
    """From marks (reader, modality, case, rating, hit). `readers` may be by case."""
    truth = [["CaseID", "LesionID", "Weight", "ReaderID", "ModalityID", "Paradigm"]]
    for case, word in zip(ABSENT + PRESENT, [paradigm, "FCTRL", *[None] * 6], strict=True):
        own = readers(case) if callable(readers) else readers
        truth.append([case, int(case in PRESENT), 0, own, modalities, word])
    true = [[*NAMES, "LesionID", "TP_Rating"], *([*m[:3], 1, m[3]] for m in marks if m[4])]
    false = [[*NAMES, "FP_Rating"], *(m[:4] for m in marks if not m[4])]
    return save(path / "lroc.xlsx", {"TP": true, "FP": false, "Truth": truth})


def made_up(marked=1.0):
    rng = np.random.default_rng(0)
    return [
        (r, m, c, int(rng.integers(5)) + (c in PRESENT), c in PRESENT and rng.random() < 0.6)
        for r in range(3)
        for m in range(2)
        for c in ABSENT + PRESENT
        if rng.random() < marked
    ]


def trapezoids(marks):
    """The area under correct localisations against false positives, carried level to FPF 1."""
    levels = sorted({mark[3] for mark in marks}, reverse=True)
    false = [sum(m[3] >= t and m[2] in ABSENT for m in marks) / 3 for t in levels]
    correct = [sum(m[3] >= t and m[4] for m in marks) / 5 for t in levels]
    return np.trapezoid([0, *correct, correct[-1]], [0, *false, 1])


@pytest.mark.parametrize("marked", [1.0, 0.7])
@pytest.mark.parametrize("modalities", ["0,1", 0.1, None])
def test_an_lroc_workbook_gives_the_area_under_the_lroc_curve(tmp_path, marked, modalities):
    marks = made_up(marked)
    study, notes = eroc.read_study(workbook(tmp_path, marks, modalities=modalities))
    found = eroc.score_study(study)["observers"]
    assert len(found) == 6
    assert ("no mark" in " ".join(notes)) == (marked < 1)
    for name, entry in found.items():
        own = [mark for mark in marks if f"{mark[0]} / {mark[1]}" == name]
        assert entry["aeroc"] == pytest.approx(trapezoids(own))


def test_a_case_that_a_reader_was_not_given_is_no_miss(tmp_path):
    def readers(case):
        return "0,1" if case == 74 else "0,1,2"

    marks = [mark for mark in made_up() if (mark[0], mark[2]) != (2, 74)]
    study, _ = eroc.read_study(workbook(tmp_path, marks, readers))
    assert [len(study.ratings[f"{r} / 0"].case) for r in range(3)] == [8, 8, 7]
    with pytest.raises(eroc.InputError, match="does not list this reader"):
        eroc.read_study(workbook(tmp_path, made_up(), readers))


@pytest.mark.parametrize(
    ("extra", "paradigm", "words"),
    [
        ([(0, 0, 70, 1, False), (0, 0, 70, 2, True)], "LROC", "marked it twice"),
        ([(0, 0, 1, 2, True)], "LROC", "other class"),
        ([(3, 0, 70, None, True)], "LROC", "has no rating"),
        ([], "FROC", "this is FROC data"),
        ([], "ROC", "write LROC"),
    ],
)
def test_a_workbook_that_breaks_its_paradigm_is_refused(tmp_path, extra, paradigm, words):
    with pytest.raises(eroc.InputError, match=words):
        eroc.read_study(workbook(tmp_path, made_up() + extra, paradigm=paradigm))
