import shutil
from dataclasses import replace

import pytest
import torch
from helpers import lumpy, tiny_lab
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import eroc_lightning as eroc
from eroc_lightning.learning.modules import Learner
from eroc_lightning.learning.recipes import RECIPES


@pytest.mark.tensorboard_figures
def test_each_batch_takes_an_estimation_step_then_a_detection_step(monkeypatch):
    steps, descend = [], Learner.descend

    def record(self, optimizer, losses_of, cases, **more):
        before = {name: p.clone() for name, p in self.network.named_parameters()}
        losses = descend(self, optimizer, losses_of, cases, **more)
        moved = {
            n.split(".")[0] for n, p in self.network.named_parameters() if not p.equal(before[n])
        }
        steps.append((list(losses), cases.present.tolist(), moved))
        return losses

    monkeypatch.setattr(Learner, "descend", record)
    lab = tiny_lab(lumpy(), eroc.L1Utility(), 3, architecture=eroc.Architecture("paper", 2, 1, 1))
    lab.network("multitask")
    assert steps == 3 * [
        (["estimation"], [True] * 4, {"shared", "estimation"}),
        (["detection"], [False] * 4 + [True] * 4, {"shared", "detection"}),
    ]
    events = EventAccumulator(str(lab.path / "tensorboard" / "multitask")).Reload().Tags()
    wanted = {"train/detection_loss", "train/estimation_loss", "validation/auc", "validation/aeroc"}
    assert wanted | {"validation/loss", "lr-Adam", "lr-Adam-1"} <= set(events["scalars"])
    assert len(events["images"]) == 2


def test_micro_batches_leave_the_update_unchanged(monkeypatch):
    weights = []
    for size in (3, 50):
        monkeypatch.setitem(RECIPES, "paper", replace(RECIPES["paper"], micro_batch=size))
        lab = tiny_lab(
            lumpy(), eroc.L1Utility(), 2, architecture=eroc.Architecture("paper", 2, 1, 1)
        )
        weights.append(lab.network("multitask").shared[0][0].weight)
    assert torch.allclose(*weights, atol=1e-5)


def test_a_multi_task_network_starts_from_a_trained_posterior_one_and_moves_both_blocks():
    lab = tiny_lab(lumpy(), eroc.L1Utility(), 40, training={"validation_size": 200})
    posterior, multitask = lab.network("posterior"), lab.network("multitask")
    records = lab.training_records()
    for metric in ("detection_loss", "estimation_loss"):
        before, after = records["posterior"]["history"][-1], records["multitask"]["history"][0]
        assert after[metric] == pytest.approx(before[metric], abs=1e-5)
    assert records["multitask"]["steps_before"] == 40
    assert records["multitask"]["seconds"] > records["posterior"]["seconds"]
    assert not multitask.shared.head.linear.weight.equal(posterior.head.linear.weight)
    assert multitask.estimation[-1].linear.weight.any()


def test_one_loop_trains_both_compact_networks_and_every_batch_alternates(monkeypatch):
    steps, descend = [], Learner.descend

    def record(self, optimizer, losses_of, cases, **more):
        before = {name: p.clone() for name, p in self.network.named_parameters()}
        losses = descend(self, optimizer, losses_of, cases, **more)
        moved = (n for n, p in self.network.named_parameters() if not p.equal(before[n]))
        steps.append((next(iter(losses)), {name.split(".")[0] for name in moved}))
        return losses

    monkeypatch.setattr(Learner, "descend", record)
    lab = tiny_lab(lumpy(), eroc.L1Utility(), 110)
    multitask, posterior = lab.network("multitask"), lab.network("posterior")
    assert [name for name, _ in steps] == 110 * ["estimation", "detection"]
    assert steps[-2:] == [("estimation", {"shared", "estimation"}), ("detection", {"shared"})]
    assert [path.name for path in (lab.path / "tensorboard").iterdir()] == ["multitask"]
    torch.testing.assert_close(posterior.state_dict(), multitask.shared.state_dict())

    steps.clear()
    for name in ("posterior.ckpt", "last.ckpt"):  # either file alone serves another utility
        alone = shutil.copy(lab.path / "checkpoints" / name, lab.path / "alone.ckpt")
        other = tiny_lab(lumpy(), eroc.HitUtility(2), checkpoint=alone)
        torch.testing.assert_close(other.network("posterior").state_dict(), posterior.state_dict())
    assert not steps


def test_the_depth_of_the_estimation_block_changes_what_the_shared_block_learns(monkeypatch):
    def shared(depth, estimating):
        architecture = eroc.Architecture(channels=8, shared_layers=1, estimation_layers=depth)
        fast = {"learning_rate": 0.3}  # or the nudge may be lost in rounding
        lab = tiny_lab(lumpy(), eroc.L1Utility(), 20, None, fast, architecture=architecture)
        with monkeypatch.context() as patch:
            if not estimating:
                patch.setattr(eroc.L1Utility, "surrogate", lambda _, e, t: 0 * (e - t).sum(-1))
            lab.network("multitask")
        return lab.checkpoints["multitask"]["history"][-1]["posterior_loss"]

    assert shared(1, False) == shared(2, False)
    assert shared(1, True) != shared(2, True)


class Distance(eroc.Utility):
    """It has no value, and no gradient, at the θ that an absent case is given."""

    def __call__(self, estimate, truth):
        return -(estimate / truth).log().square().sum(-1).sqrt() - (estimate / truth).sum(-1)


@pytest.mark.parametrize("utility", [eroc.L1Utility(), Distance()])
def test_a_batch_that_holds_no_signal_leaves_the_weights_finite(utility):
    # With one image of each class, one batch in six keeps two absent ones.
    lab = tiny_lab(lumpy(), utility, 30, training={"batch_size": 1})
    assert all(weight.isfinite().all() for weight in lab.network("multitask").parameters())
