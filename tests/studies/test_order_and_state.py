"""Order tells nothing, stored results serve their own settings alone, and callers keep theirs."""

import dataclasses
import functools
import signal
import sys

import hydra
import numpy as np
import pytest
import torch
from helpers import ROOT, bke, draw, lumpy, run, tiny_lab
from hydra.core.global_hydra import GlobalHydra
from hydra.core.utils import JobRuntime
from scipy.ndimage import gaussian_filter

import eroc_lightning as eroc
from eroc_lightning.identity import describe, describe_whole, keeping

pytestmark = pytest.mark.usefixtures("no_report")


def task(process=None, **more):
    spot = eroc.GaussianSignal(6, 2, eroc.Uniform(4, 8))
    parts = eroc.KnownBackground(), eroc.GaussianNoise(320), process
    return eroc.SimulatedTask(eroc.System((12, 12), 40, 0.5), spot, *parts, **more)


class BatchMean(eroc.Observer):
    chunk = 20

    def rate(self, images):
        return eroc.Observation(images.mean().expand(len(images)), torch.zeros(len(images), 2))


class Position(eroc.Observer):
    chunk = 10_000

    def rate(self, images):
        return eroc.Observation(torch.arange(len(images)), torch.zeros(len(images), 2))


@pytest.mark.parametrize("given", [False, True])
def test_neither_its_batch_nor_its_place_tells_a_cases_class(tmp_path, given):
    cases, path = draw(task(), 500), tmp_path / "set.npz"
    np.savez(path, images=cases.images, present=cases.present, theta=cases.theta)
    observers = {"batch": BatchMean, "place": Position}
    study = eroc.Study(eroc.Lab(task(), eroc.UnitUtility()), observers, 500, given and path)
    batch, place = study.run()["observers"].values()
    assert abs(place["auc"] - 0.5) < 3 * place["se"]
    assert batch["auc"] < 0.6 + 3 * batch["se"]  # a case is a twentieth of its own batch


@pytest.mark.parametrize("count", [1, 7, 23])
def test_everything_is_put_back_in_the_callers_order(count):
    class Echo(eroc.Observer):
        chunk = 5

        def rate(self, images):
            own = images[:, 0, 0]
            details = {"case": own.numpy(), "chunk": torch.tensor([len(own)])}
            return eroc.Observation(own, images[:, 0, :2], own, own, images, details)

    images = torch.arange(count).float().view(-1, 1, 1).expand(-1, 12, 12)
    wanted = [i for i in (0, 3, 6, 22) if i < count]
    seen = Echo(eroc.Lab(task(), eroc.UnitUtility()))(images.numpy(), wanted[::-1])
    for part in (seen.rating, seen.estimate[:, 1], seen.log_lambda, seen.details["case"]):
        assert part.tolist() == list(range(count))
    assert seen.posterior[:, 0, 0].tolist() == wanted and seen.details["chunk"].sum() == count


def test_observers_of_one_lab_still_share_their_chains():
    sampler = eroc.Sampler(chains=2, burn_in=2, sweeps=4, retries=0)
    lab = tiny_lab(lumpy(), eroc.L1Utility(), 2, sampler=sampler)
    images = draw(lab.task, 3).images
    first, second = (make(lab)(images).details for make in (eroc.Mcmc, eroc.Hybrid))
    assert first["reused_seconds"] == 0 < second["reused_seconds"]


@dataclasses.dataclass(slots=True)
class Slots:
    level: float

    def __call__(self, image):
        return np.minimum(image, self.level)


class Private:
    def __init__(self, level):
        self._level = level

    def __call__(self, image):
        return np.minimum(image, self._level)


class Layer(torch.nn.Module):
    def __init__(self, level):
        super().__init__()
        self._level = level

    def forward(self, image):
        return image.clamp(max=self._level)


class Smooth(eroc.GaussianUtility):
    def __init__(self, level):
        super().__init__(3)
        vars(self)["_level"] = level

    def __call__(self, estimate, truth):
        return super().__call__(estimate, truth) * self._level


def written(source):
    space = {"np": np, "__name__": "notebook"}
    exec(source, space)
    return space["stage"]


def closure(level):
    return lambda image: np.minimum(image, level)


ALIKE = {
    "closure": closure,
    "array in a closure": lambda level: closure(np.full((12, 12), level)),
    "default": lambda level: lambda image, top=level: np.minimum(image, top),
    "keyword": lambda level: lambda image, *, top=level: np.minimum(image, top),
    "slots": Slots,
    "private": Private,
    "method": lambda level: Private(level).__call__,
    "partial": lambda level: functools.partial(closure(level)),
    "module": lambda level: torch.nn.Sequential(torch.nn.ReLU(), Layer(level)),
    "utility": Smooth,
    "library object": lambda level: closure(np.poly1d([level, 1])),
    "set": lambda level: closure({level, "a", "b"}),
    "code": lambda level: written(f"def stage(x): return np.minimum(x, {level})"),
    "global": lambda level: written(f"TOP = {level}\ndef stage(x): return np.minimum(x, TOP)"),
    "helper": lambda level: written(f"def top(): return {level}\nstage = lambda x: x * top()"),
    "class": lambda level: written(f"class S:\n def __call__(_, x): return {level}\nstage = S()"),
    "row or column": lambda level: eroc.Mri(
        np.eye(4)[0].reshape((1, 4) if level < 500 else (4, 1))
    ),
}


@pytest.mark.parametrize("make", ALIKE.values(), ids=ALIKE)
def test_what_is_hidden_counts(make):
    for how in (describe, describe_whole):
        low, again, high = (how(make(level)) for level in (100.0, 100.0, 900.0))
        assert low == again != high


def test_comments_libraries_and_our_own_parts_hide_nothing():
    plain = written("def stage(x):\n return 2 * x")
    assert describe(plain) == describe(written('\ndef stage(x):\n "Doubles."\n\n return 2*x  # so'))
    assert keeping(describe(plain)) == "notebook.stage"
    for settings in (["task=clb"], ["task=lumpy", "process=smooth"], ["operator=mri"]):
        found = eroc.load_lab(*settings).identity()
        assert keeping(found) == found

    class Versioned(Private):
        def identity(self):
            return {"version": 1}

    assert describe(Versioned(1)) == describe(Versioned(2))


def stages():
    rng = np.random.default_rng()
    return [
        *(make(100.0) for make in ALIKE.values()),
        lambda image: gaussian_filter(image, 1) + rng.normal(),
    ]


def test_a_description_is_the_same_in_another_process():
    code = "import test_order_and_state as t; print(t.describe(t.stages()))"
    environment = {"PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}"}
    other = run(
        "-c", code, command=[sys.executable], cwd=ROOT / "tests" / "studies", env=environment
    )
    assert other.stdout.strip() == str(describe(stages()))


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
    with pytest.raises(eroc.InputError, match=r"task\.process \(other code, or other private"):
        tiny_lab(task(Counts(900)), eroc.UnitUtility(), checkpoint=path)

    stored = torch.load(path, weights_only=True)
    stored["task"]["process"]["hidden"]["code"] = "compiled otherwise"
    torch.save(stored | {"python": "another"}, path)
    tiny_lab(task(Counts(100)), eroc.UnitUtility(), checkpoint=path)
    del stored["python"], stored["task_after"]
    torch.save(stored | {"format": 2, "task": keeping(stored["task"])}, path)
    tiny_lab(task(Counts(100)), eroc.UnitUtility(), checkpoint=path)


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


def test_load_lab_leaves_the_callers_hydra_as_it_was(tmp_path):
    def state():
        return GlobalHydra.instance().hydra, hydra.version.getbase(), JobRuntime().get("name")

    (tmp_path / "mine.yaml").write_text("a: 1")
    GlobalHydra.instance().clear()
    with hydra.initialize_config_dir(str(tmp_path), "mine", version_base="1.2"):
        before = state()
        eroc.load_lab("task=bke")
        with pytest.raises(eroc.InputError):
            eroc.load_lab("task.nothing=1")
        assert state() == before and hydra.compose("mine").a == 1
    eroc.load_lab("task=bke")
    assert not GlobalHydra.instance().is_initialized()


def test_training_seeds_no_gpu(monkeypatch):
    seeded = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeded.append)
    tiny_lab(bke((16, 16)), eroc.UnitUtility(), 2).network("posterior")
    assert not seeded


def test_a_handler_that_python_did_not_install_is_not_restored(monkeypatch, tmp_path):
    from eroc_lightning.learning.monitor import Monitor  # Lightning is slow to import

    installed = {}
    with monkeypatch.context() as patch:
        patch.setattr(signal, "getsignal", lambda number: None)
        patch.setattr(signal, "signal", installed.__setitem__)
        Monitor({}, tmp_path, None).close()
    assert installed == {signal.SIGTERM: signal.SIG_DFL}
