import os
import signal
import sys
import threading

import pytest
import torch
from helpers import ROOT, bke, draw, lumpy, run, tiny_lab

import eroc_lightning as eroc
from eroc_lightning.learning import fit
from eroc_lightning.learning.compact import PosteriorNetwork
from eroc_lightning.learning.modules import Learner


def test_two_lanes_train_as_one_does(monkeypatch, set_threads):
    architecture = eroc.Architecture(channels=8, shared_layers=1, bfloat16=False)
    losses, outputs, pieces = PosteriorNetwork.detection_losses, [], []

    def recorded(network, cases):
        pieces.append((threading.current_thread().name.startswith("eroc-lane"), len(cases.images)))
        return losses(network, cases)

    monkeypatch.setattr(PosteriorNetwork, "detection_losses", recorded)
    for count, steps in ((1, 1), (1, 6), (2, 6)):
        set_threads(count)
        lab = tiny_lab(lumpy(), eroc.L1Utility(), steps, architecture=architecture)
        outputs.append(eroc.SubIdeal(lab)(draw(lab.task, 8).images).log_lambda)
        assert torch.get_num_threads() == count
    assert pieces == 7 * [(False, 8)] + 12 * [(True, 4)]
    start, one, two = outputs
    assert (two - one).abs().max() < min(2e-3, (one - start).abs().max() / 10)
    assert not any(thread.name.startswith("eroc-") for thread in threading.enumerate())


@pytest.mark.parametrize("kinds", [["multitask"], ["posterior", "multitask"]])
def test_training_on_two_threads_resumes_exactly(kinds, monkeypatch, set_threads, tmp_path):
    def trained(folder):
        lab = tiny_lab(lumpy(), eroc.L1Utility(), 12, {"val_check_interval": 4}, folder=folder)
        for kind in kinds:
            lab.network(kind)
        return lab.checkpoints

    def interrupt(learner, batch, index):
        if index == 4:
            assert {"eroc-lane_0", "eroc-draw_0"} <= {each.name for each in threading.enumerate()}
            signal.raise_signal(signal.SIGINT)

    set_threads(2)
    whole = trained(None)
    monkeypatch.setattr(Learner, "on_train_batch_start", interrupt)
    for name in ("posterior.ckpt", "last.ckpt")[-len(kinds) :]:
        with pytest.raises(KeyboardInterrupt):
            trained(tmp_path)
        assert torch.load(tmp_path / "checkpoints" / name, weights_only=True)["steps_done"] == 5
    resumed = trained(tmp_path)
    for kind in ("posterior", "multitask"):
        assert resumed[kind]["history"] == whole[kind]["history"]
        torch.testing.assert_close(
            resumed[kind]["state_dict"], whole[kind]["state_dict"], rtol=0, atol=0
        )


def test_training_seeds_no_gpu(monkeypatch):
    seeded = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeded.append)
    tiny_lab(bke((16, 16)), eroc.UnitUtility(), 2).network("posterior")
    assert not seeded


def test_a_wrong_world_size_stops_training(monkeypatch):
    options = fit._trainer_options
    alone = {"devices": 1, "strategy": "auto"}
    monkeypatch.setattr(sys.modules["__main__"], "__file__", "script.py", raising=False)
    monkeypatch.setattr(fit, "_trainer_options", lambda *given: options(*given) | alone)
    with pytest.raises(eroc.InputError, match="ask for 2 .* started 1"):
        tiny_lab(lumpy(), eroc.L1Utility(), trainer={"devices": 2}).network("posterior")


DISTRIBUTED = """
import os, sys, torch
from helpers import lumpy, tiny_lab
import eroc_lightning as eroc
from eroc_lightning.learning.modules import Learner

seen = []
Learner.on_train_batch_start = lambda self, batch, index: seen.append(batch.images)
lab = tiny_lab(lumpy(), eroc.L1Utility(), trainer={"devices": 2}, folder=sys.argv[1])
observers = {"sub_ideal": eroc.SubIdeal, "posterior": eroc.Posterior}
eroc.Study(lab, observers, 8, bracket=eroc.Bracket(budget=3e-4)).run(report=False)
networks = map(lab.network, ("multitask", "posterior"))
weights = [p.flatten() for network in networks for p in network.parameters()]
torch.save((torch.cat(weights), torch.cat(seen)), lab.path / f"rank{os.environ['LOCAL_RANK']}.pt")
"""


def test_two_processes_train_both_networks_on_different_batches_to_equal_weights(tmp_path):
    (tmp_path / "train.py").write_text(DISTRIBUTED)
    env = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    run(tmp_path / "train.py", tmp_path, command=[sys.executable], env=env)
    (weights, batches), (other_weights, other_batches) = (
        torch.load(tmp_path / f"rank{r}.pt") for r in (0, 1)
    )
    assert torch.equal(weights, other_weights)
    assert weights.isfinite().all()
    assert batches.shape == other_batches.shape == (48, 24, 32)
    assert not (batches == other_batches).flatten(1).all(1).any()
    assert (tmp_path / "results.json").exists()
