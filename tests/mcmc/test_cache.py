"""Cached chunks: those of earlier releases are used, and damaged ones are made again."""

import pickle
import shutil

import numpy as np
import pytest
import torch
from helpers import ROOT
from known_answers import KNOWN

import eroc_lightning as eroc
from eroc_lightning.mcmc.truth import Effort, Guide, Truth
from eroc_lightning.studies import bracket
from eroc_lightning.studies.test_sets import draw_test_set

CPU, TASK = torch.device("cpu"), KNOWN["lumps"][0]()
IMAGES = 100 * torch.arange(96.0).view(2, 6, 8).remainder(7)
RELEASED = ROOT / "tests/data/chain_cache"
"""What release 2bd032a stored for `chains`, with either tolerance, and for `paths`. Release 6276bee
had no paths, and stored the same chains under the same names."""


def chains(folder, tolerance=None):
    sampler = eroc.Sampler(chains=2, burn_in=3, sweeps=4, retries=0, tolerance=tolerance)
    found = sampler(TASK, IMAGES, 0, CPU, folder, eroc.L1Utility(20))
    return [*found[:4], *found.checks], float(found.reused_seconds)


def paths(folder):
    cases, nothing = torch.tensor([False, True]), torch.empty(2, 0)
    lumps, theta = torch.full((2, 1, 2), 3.0), torch.tensor([[torch.nan], [4.0]])
    background = TASK.background.from_latents(lumps, TASK.system)
    truth = Truth(IMAGES, lumps, background, cases, theta, nothing)
    guide = Guide(torch.tensor([-1.0, 1.0]).double(), torch.tensor([[0, 1], [1, 2]]).int())
    return bracket._chunk_of_paths(TASK, 0, CPU, folder, Effort(4, 1.0), truth, guide)


def to_a_tolerance(folder):
    return chains(folder, 0.1)


@pytest.mark.parametrize("run", [chains, to_a_tolerance, paths])
def test_chunks_of_earlier_releases_are_found_and_read_whole(run, tmp_path):
    run(tmp_path / "new")
    (name,) = (path.name for path in (tmp_path / "new").iterdir())
    tensors, saved = run(shutil.copytree(RELEASED, tmp_path / "old"))
    with np.load(RELEASED / name) as file:
        *stored, seconds = file.values()
    assert saved == pytest.approx(seconds)
    np.testing.assert_equal([tensor.numpy() for tensor in tensors], stored)


def cut(share):
    return lambda path: path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[content.index(b"PK\x03\x04", 4) - 1] ^= 1  # in the first array's last value
    path.write_bytes(content)


def rewritten(change, prefix="arr"):
    def damage(path):
        with np.load(path) as file:
            arrays = change(*file.values())
        np.savez(path, **{f"{prefix}_{index}": array for index, array in enumerate(arrays)})

    return damage


DAMAGE = {
    "empty": cut(0),
    "cut short": cut(0.5),
    "a flipped bit": flip_a_bit,
    "other keys": rewritten(lambda *arrays: arrays, "other"),
    "too few arrays": rewritten(lambda *arrays: arrays[:-1]),
    "too many arrays": rewritten(lambda *arrays: (*arrays, arrays[-1])),
    "too few images": rewritten(lambda *arrays: [a[:1] if a.ndim else a for a in arrays]),
    "one array narrower": rewritten(lambda first, *rest: (first[:, :1], *rest)),
    "one array flat": rewritten(lambda first, *rest: (first[:, 0], *rest)),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
@pytest.mark.parametrize("run", [chains, paths])
def test_a_damaged_chunk_is_named_and_made_again(run, damage, tmp_path, capsys):
    whole, _ = run(tmp_path)
    (path,) = tmp_path.iterdir()
    damage(path)
    again, saved = run(tmp_path)
    assert saved == 0
    assert path.name in capsys.readouterr().err
    assert all(map(torch.equal, whole, again))
    assert run(tmp_path)[1] > 0


def test_a_chunk_of_paths_can_be_sent_to_a_spawned_worker(monkeypatch, tmp_path):
    def elsewhere(label, sizes, chunks, keep, workers):
        for work in chunks:
            keep(pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(work))())))

    def run(folder):
        lab = eroc.Lab(TASK, eroc.L1Utility(), chain_cache=folder)
        test, npw = draw_test_set(TASK, 3, 0), eroc.Npw(lab)
        limits = bracket.Limits(lab, eroc.Bracket(3), test, {"": npw}, {"": npw(test.images)})
        return limits.paths(Effort(4, 1))

    here = run(tmp_path / "here")
    monkeypatch.setattr(bracket, "in_chunks", elsewhere)
    assert all(map(torch.equal, here, run(tmp_path / "there")))


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (eroc.Sampler, "chains"),
        (eroc.Sampler, "burn_in"),
        (eroc.Sampler, "sweeps"),
        (eroc.Bracket, "budget"),
    ],
)
def test_an_absurd_size_is_refused_by_name(make, name):
    with pytest.raises(eroc.InputError, match=f"^{name} is 1"):
        make(**{name: 10**9})


def test_traces_that_memory_cannot_hold_are_refused_before_any_sweep():
    with pytest.raises(eroc.InputError, match="^sampler.sweeps is 10000000, which needs"):
        eroc.Sampler(chains=10**4, sweeps=10**7)(TASK, IMAGES, 0, CPU)


def test_limits_that_are_never_reached_may_be_of_any_size():
    settings = {"burn_in": 9, "sweeps": 8, "tolerance": 0.02}
    ample = eroc.Sampler(**settings, retries=20, budget=1e3)(TASK, IMAGES, 0, CPU)
    endless = eroc.Sampler(**settings, retries=10**30, budget=1e308, max_seconds=1e308)
    assert ample.checks.retries.max() > 0
    assert torch.equal(endless(TASK, IMAGES, 0, CPU).mass, ample.mass)
