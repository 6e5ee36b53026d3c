"""Stored results serve their own settings alone."""

import functools

import pytest
import torch
from helpers import ROOT, draw, load, tiny_lab
from hidden_parts import Private, Smooth, closure, task

import eroc_lightning as eroc
from eroc_lightning.legacy.identity import describe, keeping

pytestmark = pytest.mark.usefixtures("short_brackets", "no_report")


RELEASED = load(ROOT / "tests" / "data" / "provenance_release_2.json")


@pytest.mark.parametrize("settings", RELEASED)
def test_a_task_is_known_as_the_release_knew_it(settings):
    lab = eroc.load_lab(*settings.split())
    found = {part: keeping(describe(getattr(lab, part))) for part in ("task", "utility")}
    assert found == RELEASED[settings]


class Counts(Private):
    _calls = 0

    def __call__(self, image):
        self._calls += 1
        return super().__call__(image)


def test_a_checkpoint_serves_its_own_stage_whatever_state_that_gathers(tmp_path):
    used, path = task(Counts(100)), tmp_path / "checkpoints" / "posterior.ckpt"
    tiny_lab(used, eroc.UnitUtility(), 2, folder=tmp_path).network("posterior")
    for same in (used, task(Counts(100))):
        tiny_lab(same, eroc.UnitUtility(), checkpoint=path)
    with pytest.raises(eroc.InputError, match=r"task\.process\.function\._level \(100.0, not 900"):
        tiny_lab(task(Counts(900)), eroc.UnitUtility(), checkpoint=path)

    stored = torch.load(path, weights_only=True)
    stored["task"]["process"]["function"]["__code__"] = "compiled otherwise"
    torch.save(stored | {"python": "another"}, path)
    tiny_lab(task(Counts(100)), eroc.UnitUtility(), checkpoint=path)


def test_a_released_checkpoint_in_the_folder_is_matched_as_the_lab_was_made(tmp_path):
    path, before = tmp_path / "checkpoints" / "posterior.ckpt", describe(task(Counts(100)))
    tiny_lab(task(Counts(100)), eroc.UnitUtility(), 2, folder=tmp_path).network("posterior")
    stored = torch.load(path, weights_only=True) | {"format": 3, "task": before}
    del stored["task_after"]
    first_two = {key: value for key, value in stored.items() if key != "python"}
    for old in (first_two | {"format": 2, "task": keeping(before)}, stored):
        torch.save(old, path)
        lab = tiny_lab(task(Counts(100)), eroc.UnitUtility(), 2, folder=tmp_path)
        draw(lab.task, 2)
        lab.network("posterior")
    with pytest.raises(eroc.InputError, match=r"task\.process \(other code or values"):
        tiny_lab(task(Counts(900)), eroc.UnitUtility(), checkpoint=path)


def test_a_folders_network_serves_its_own_protocol_alone(tmp_path):
    def network(cells=None, utility=None, **settings):
        own = task(cells=cells or {}), utility or eroc.L1Utility(4)
        return tiny_lab(*own, 2, folder=tmp_path, **settings).network("multitask")

    network()
    network(utility=eroc.L1Utility(8), training={"checkpoint_every": 7})
    changes = {"augment": False, "keep_best": True, "patience": None, "validation_size": 9}
    others = {name: {"training": {name: value}} for name, value in changes.items()} | {
        "validate_every": {"trainer": {"val_check_interval": 1}},
        "processes": {"trainer": {"devices": 2}},
        "cells": {"cells": {"x": 5}},
        "utility": {"utility": eroc.L1Utility(4, parameters=["x"])},
    }
    for name, settings in others.items():
        with pytest.raises(eroc.InputError, match=f"other settings: {name}"):
            network(**settings)


class Stop(eroc.Observer):
    def rate(self, images):
        raise KeyboardInterrupt


class Staged(eroc.Observer):
    def __init__(self, lab, level):
        super().__init__(lab)
        self._stages = [closure(level)]

    def rate(self, images):
        rating = self._stages[0](images.numpy()).sum((1, 2))
        return eroc.Observation(torch.from_numpy(rating), torch.zeros(len(images), 2))


@pytest.mark.parametrize("change", [{}, {"cells": 30}, {"level": 900}, {"worth": 0.5}])
def test_a_stopped_study_leaves_ratings_for_its_own_settings_alone(tmp_path, change):
    def results(folder, cells=2, level=100, worth=1.0, **more):
        lab = eroc.Lab(task(cells={"x": cells, "y": cells}), Smooth(worth), folder=folder)
        observers = {"mcmc": eroc.Mcmc, "own": functools.partial(Staged, level=level)}
        found = eroc.Study(lab, observers | more, 40).run()["observers"]
        return [(entry["aeroc"], entry["calibration"]) for entry in found.values()], found

    with pytest.raises(KeyboardInterrupt):
        results(tmp_path, stop=Stop)
    stored = {torch.load(path, weights_only=True)[1] for path in tmp_path.glob("stages/rated-*")}
    figures, found = results(tmp_path, **change)
    assert figures == results(None, **change)[0]
    assert ({entry["seconds"] for entry in found.values()} == stored) == (not change)
