import dataclasses
import functools
import sys

import numpy as np
import pytest
import torch
from helpers import ROOT, run
from scipy.ndimage import gaussian_filter

import eroc_lightning as eroc
from eroc_lightning.identity import describe, describe_whole, keeping
from eroc_lightning.studies.provenance import provenance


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
        found = provenance(eroc.load_lab(*settings))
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
    code = "import test_identity as t; print(t.describe(t.stages()))"
    environment = {"PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}"}
    other = run("-c", code, command=[sys.executable], cwd=ROOT / "tests", env=environment)
    assert other.stdout.strip() == str(describe(stages()))
