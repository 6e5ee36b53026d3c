import sys

import numpy as np
import pytest
import torch
from helpers import ROOT, load, run
from hidden_parts import ALIKE, TASKS, Private, closure, written
from scipy.ndimage import gaussian_filter

import eroc_lightning as eroc
from eroc_lightning.identity import describe, differences, without_code
from eroc_lightning.legacy import identity as legacy

PARTS = ALIKE | TASKS
RELEASED = load(ROOT / "tests/data/descriptions_release_3.json")
"""What release 2bd032a made of each part at level 100, and the `python` under which it ran."""


@pytest.mark.parametrize("make", PARTS.values(), ids=PARTS)
def test_what_is_hidden_counts(make):
    low, again, high = (describe(make(level)) for level in (100.0, 100.0, 900.0))
    assert low == again
    assert differences(low, high, "part")


@pytest.mark.parametrize(
    "pair",
    [
        (closure(np.ones((3, 5))), closure(np.ones((5, 3)))),
        (closure({"a": 1, "b": 2}), closure({"b": 2, "a": 1})),
        (closure(2**60), closure(2**60 + 1)),
        (torch.no_grad()(closure(1)), torch.no_grad()(closure(2))),
        (closure(np.max), closure(np.min)),
        (closure(torch.relu), closure(torch.tanh)),
        (torch.nn.Softplus(1), torch.nn.Softplus(2)),
        (written("stage = lambda x: x + 1"), written("stage = lambda x: x - 1")),
    ],
)
def test_near_twins_differ(pair):
    assert differences(*map(describe, pair), "part")


def test_a_difference_is_named_and_no_text_is_kept():
    def said(name):
        return differences(describe(ALIKE[name](900)), describe(ALIKE[name](100)), "part")

    assert said("private") == ["part._level (100.0, not 900.0)"]
    assert said("global") == ["part.TOP (100.0, not 900.0)"]
    assert said("code") == ["part (other code)"]
    assert "secret" not in str(describe(closure("secret")))


def test_what_cannot_change_a_result_does_not_count():
    plain = written("def stage(x):\n return 2 * x")
    commented = written('\ndef stage(x):\n "Doubles."\n\n return 2*x  # so')
    assert describe(plain) == describe(commented)
    assert describe(closure(np.nan)) == describe(closure(float("nan")))
    assert describe(torch.nn.Dropout().train()) == describe(torch.nn.Dropout().eval())
    for make in TASKS.values():
        used = make(100.0)
        used.draw(2, 2, np.random.default_rng(0), "train")
        assert describe(used) == describe(make(100.0))

    class Versioned(Private):
        def identity(self):
            return {"version": 1}

    assert describe(Versioned(1)) == describe(Versioned(2))


def test_under_another_python_the_values_still_count():
    for name, differs in (("code", False), ("global", True), ("module", True)):
        low, high = (without_code(describe(ALIKE[name](level))) for level in (100.0, 900.0))
        assert (low != high) == differs


@pytest.mark.parametrize("name", RELEASED["parts"])
def test_a_checkpoint_of_the_third_release_knows_its_own_part_alone(name):
    def changes(level):
        part, stored = PARTS[name](level), RELEASED["parts"][name]
        translated = legacy.Translator(task=part)({"python": RELEASED["python"], "task": stored})
        return differences(describe(part), translated["task"], "task")

    assert not changes(100.0)
    if RELEASED["python"] == sys.implementation.cache_tag or name not in (
        "code",
        "helper",
        "class",
    ):
        assert changes(900.0)


@pytest.mark.skipif(RELEASED["python"] != sys.implementation.cache_tag, reason="its key has code")
def test_chains_that_the_third_release_ran_on_a_users_part_are_found(tmp_path):
    def chains():
        sampler(
            TASKS["with a noise"](100.0), torch.ones(2, 12, 12), 0, torch.device("cpu"), tmp_path
        )
        return list(tmp_path.iterdir())

    sampler = eroc.Sampler(chains=2, burn_in=3, sweeps=4, retries=0)
    (own,) = chains()
    assert own.name != RELEASED["chains"]
    released = own.rename(tmp_path / RELEASED["chains"])
    assert chains() == [released]


def stages():
    rng = np.random.default_rng()
    return [
        *(make(100.0) for make in PARTS.values()),
        lambda image: gaussian_filter(image, 1) + rng.normal(),
    ]


def test_a_description_is_the_same_in_another_process():
    code = "import test_identity as t; print(t.describe(t.stages()))"
    environment = {"PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}"}
    other = run("-c", code, command=[sys.executable], cwd=ROOT / "tests", env=environment)
    assert other.stdout.strip() == str(describe(stages()))
