import math
from functools import partial

import numpy as np
import pytest
from helpers import lumpy
from hypothesis import given, settings
from hypothesis import strategies as st
from small_studies import patients, study, tiny_study

import eroc_lightning as eroc
from eroc_lightning.objects.crops import Tissue
from eroc_lightning.readers.files import read_ratings
from eroc_lightning.seeds import stream

pytestmark = pytest.mark.usefixtures("short_brackets", "no_report")

SYSTEM = eroc.System((4, 6), 1, 0)


def test_crops_are_grouped_by_their_source_image(tmp_path):
    stored = eroc.StoredBackground(np.random.default_rng(0).normal(size=(40, 48, 48)))
    signal = eroc.GaussianSignal(1, 2, (6, 6))
    task = eroc.SimulatedTask(eroc.System((12, 12)), signal, stored, eroc.GaussianNoise(0.1))
    results = study(task, {"npw": eroc.Npw}, size=50, folder=tmp_path)
    assert "about 12 distinct backgrounds" in str(results["notes"])
    assert len(set(read_ratings(tmp_path / "ratings.csv")[0]["npw"].group)) == 12


def test_neighbouring_backgrounds_are_warned_of_until_they_are_grouped():
    images, signal = patients(np.random.default_rng(0), 20)[0], eroc.GaussianSignal(0.4, 2, (6, 6))
    for groups in (None, 10):
        stored = eroc.StoredBackground(images, groups=groups)
        task = eroc.SimulatedTask(eroc.System((12, 12)), signal, stored, eroc.GaussianNoise(0.1))
        assert bool(study(task, {"npw": eroc.Npw}, size=300)["warnings"]) is (groups is None)


def test_stored_backgrounds_are_split_before_cropping():
    stored = eroc.StoredBackground(np.arange(20.0)[:, None, None] * np.ones((16, 16)))
    seen = [
        set(stored.split(name).sample(300, eroc.System((4, 6)), stream(0)).unique().tolist())
        for name in ("train", "validation", "test")
    ]
    assert sum(map(len, seen)) == len(set().union(*seen)) == 20


def test_inserting_into_saved_lumpy_backgrounds_agrees_with_the_lumpy_task():
    task, observers = (
        lumpy(),
        {"cho": eroc.Cho, "slo_centered": partial(eroc.CenteredSlo, samples=3000)},
    )
    saved = eroc.StoredBackground(task.backgrounds(10_000, stream(9), "train").numpy())
    inserted = eroc.SimulatedTask(task.system, task.signal, saved, task.noise)
    first, second = (
        tiny_study(t, eroc.L1Utility(), observers)["observers"] for t in (task, inserted)
    )
    for a, b in zip(first.values(), second.values(), strict=True):
        assert abs(a["aeroc"] - b["aeroc"]) < 3 * math.hypot(a["se"], b["se"])


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(0, 999), st.integers(1, 7), st.integers(1, 9), st.floats(0.05, 1))
def test_the_allowed_corners_are_those_of_brute_force(seed, rows, columns, coverage):
    images, mask = np.random.default_rng(seed).random((2, 1, 7, 9))
    inside = (images[0] > 0.2) & (mask[0] > 0.1)
    expected = {
        (y, x)
        for y, x in np.ndindex(8 - rows, 10 - columns)
        if inside[y : y + rows, x : x + columns].mean() >= coverage
    }
    (found,) = Tissue(images, mask > 0.1, 0.2, coverage).corners((rows, columns))
    assert set(map(tuple, found.sample.tolist())) == expected
    assert found.total == len(expected)


def numbered(count=10):
    """A pixel's value says where it is."""
    return np.arange(count * 12 * 14, dtype=float).reshape(count, 12, 14)


def test_crops_are_drawn_evenly_from_the_tissue_of_their_own_split():
    images, mask = numbered(), np.zeros((10, 12, 14))
    mask[1:, 2:6, 3:9], mask[2, 2:7, 3:10] = 1, 1  # none in image 0, four in image 2, else one
    background = eroc.StoredBackground(images, mask=mask, coverage=1).split("train")
    corners, counts = background.sample(4000, SYSTEM, stream(0))[:, 0, 0].unique(return_counts=True)
    assert corners.tolist() == sorted({*images[1:6, 2, 3], *images[2, 2:4, 3:5].flat})
    assert (counts - 500).abs().max() < 4 * (500 * 7 / 8) ** 0.5
    assert background.distinct(SYSTEM) == 5


def test_scarce_training_crops_are_fixed_and_nested_and_leave_the_test_images_alone():
    def corners(limit, split, seed=0):
        background = eroc.StoredBackground(numbered(), training_crops=limit).split(split)
        return set(background.sample(400, SYSTEM, stream(seed))[:, 0, 0].tolist())

    few = corners(5, "train")
    assert len(few) == 5
    assert few == corners(5, "train", seed=1)
    assert few < corners(12, "train")
    assert corners(5, "test") == corners(None, "test")


@pytest.mark.parametrize(("shape", "views"), [((4, 4), 8), ((4, 6), 4)])
def test_symmetric_training_crops_come_in_every_view_and_test_crops_in_their_own(shape, views):
    def crops(split, symmetric):
        background = eroc.StoredBackground(numbered(), training_crops=2, symmetric=symmetric)
        return background.split(split).sample(400, eroc.System(shape, 1, 0), stream(0))

    turned, plain = crops("train", True), crops("train", False)
    assert len(turned.unique(dim=0)) == 2 * views
    assert turned.flatten(1).sort().values.equal(plain.flatten(1))
    assert crops("test", True).equal(crops("test", False))


def test_fixed_symmetric_crops_shift_by_up_to_an_eighth():
    images = np.zeros((10, 16, 24))
    images[:, 7:9, 11:13] = 1
    background = eroc.StoredBackground(images, symmetric=True).split("train")
    crops = background.sample(600, eroc.System((16, 24), 1, 0), stream(0))
    corners = {divmod(index, 24) for index in crops.flatten(1).argmax(1).tolist()}
    assert corners == {(y, x) for y in range(5, 10) for x in range(8, 15)}


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("threshold=1400", "no .* crop of the train images lies within tissue"),
        ("threshold=high", "task.background.threshold"),
        ("coverage=95", "task.background.coverage is 95"),
        ("mask={}/other.npy", r"task.background.mask has shape \(3, 12, 14\)"),
        ("training_crops=0", "task.background.training_crops"),
    ],
)
def test_bad_tissue_settings_are_refused_by_name(tmp_path, setting, cause):
    np.save(tmp_path / "images.npy", numbered())
    np.save(tmp_path / "other.npy", numbered(3))
    with pytest.raises(eroc.InputError, match=cause):
        eroc.load_lab(
            "task=inserted",
            f"task.background.images={tmp_path}/images.npy",
            "task.system.shape=[4,6]",
            "task.signal.location=[2,2]",
            "task.background.threshold=0",
            f"task.background.{setting.format(tmp_path)}",
        )
