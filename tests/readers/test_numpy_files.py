import numpy as np
import pytest

import eroc_lightning as eroc

PRESENT = np.arange(60) % 2
RATING = (np.random.default_rng(0).normal(size=60) + PRESENT).astype(np.float32)
AUC = (RATING[PRESENT == 1][:, None] > RATING[PRESENT == 0]).mean()


def auc(path, **how):
    (entry,) = eroc.score_study(eroc.read_study(path, **how)[0])["observers"].values()
    return entry["auc"]


@pytest.mark.parametrize(
    "arrays",
    [
        {"present": PRESENT, "rating": RATING},
        {"Truth": PRESENT.astype(bool)[None], "score": RATING.astype(">f8")[:, None]},
        {"label": PRESENT * 1.0, "rating": RATING, "seed": 3, "images": np.zeros((60, 4, 4))},
        {
            "table": np.rec.fromarrays(
                [np.where(PRESENT, b"yes", b"no"), RATING], names="truth,score"
            )
        },
    ],
)
def test_named_arrays_are_columns(tmp_path, arrays):
    np.savez_compressed(tmp_path / "t.npz", **arrays)
    assert auc(tmp_path / "t.npz") == pytest.approx(AUC)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_matrix_has_numbered_columns_whichever_way_it_lies(tmp_path, axis):
    np.save(path := tmp_path / "t.npy", np.stack([RATING, PRESENT], axis))
    assert auc(path, columns={"rating": "1", "present": "2"}) == pytest.approx(AUC)
    with pytest.raises(eroc.InputError, match=r"NumPy.*found: 1, 2.*--column"):
        auc(path)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"utility": np.ones(30)}, r"utility has the shape \(30,\)"),
        ({"rating": np.stack([RATING] * 3)}, r"rating has the shape \(3, 60\)"),
        ({"rating": np.where(np.arange(60) == 7, np.nan, RATING)}, "row 7, column rating"),
        ({"case": np.array(list(map(str, range(60))), object)}, "never unpickled"),
    ],
)
def test_arrays_that_make_no_table_are_refused(tmp_path, more, words):
    np.savez(tmp_path / "t.npz", **{"present": PRESENT, "rating": RATING} | more)
    with pytest.raises(eroc.InputError, match=words):
        auc(tmp_path / "t.npz")


def test_a_truncated_file_is_refused(tmp_path):
    np.save(
        path := tmp_path / "t.npy", np.rec.fromarrays([PRESENT, RATING], names="present,rating")
    )
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(eroc.InputError, match="cannot read"):
        auc(path)


def test_hundreds_of_readers_have_the_error_of_a_two_way_design(tmp_path):
    rng, shape = np.random.default_rng(0), (300, 40)
    correct = rng.normal(0.9, 0.3, (300, 1)) + rng.normal(0, 0.5, 40) > rng.normal(size=shape)
    reader, case = np.indices(shape).reshape(2, -1)
    np.savez(tmp_path / "t.npz", reader=reader, case=case, correct=correct.ravel())
    (entry,) = eroc.score_choices(**eroc.read_choices(tmp_path / "t.npz", 2)[0])[
        "modalities"
    ].values()
    by_reader, by_case = correct.mean(1), correct.mean(0)
    rest = np.square(correct - by_reader[:, None] - by_case + correct.mean()).sum() / (299 * 39)
    variance = by_reader.var(ddof=1) / 300 + by_case.var(ddof=1) / 40 - rest / correct.size
    assert entry["se"] == pytest.approx(variance**0.5)
