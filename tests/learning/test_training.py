"""What makes the compact networks' training short: shared work, hard cases, lanes, stopping."""

import threading

import numpy as np
import pytest
import torch
from helpers import bke, draw, lumpy, tiny_lab

import eroc_lightning as eroc
from eroc_lightning.display.text import training
from eroc_lightning.learning.data import busiest_half
from eroc_lightning.learning.monitor import has_stalled
from eroc_lightning.seeds import stream


def test_an_observers_ratings_do_not_depend_on_which_others_are_listed():
    def ratings(**observers):
        lab = tiny_lab(lumpy(), eroc.L1Utility(), sampler=eroc.Sampler(burn_in=9, sweeps=8))
        eroc.Study(lab, observers, test_size=8).run()
        return set((lab.path / "ratings.csv").read_text().splitlines())

    observers = {"posterior": eroc.Posterior, "mcmc": eroc.Mcmc, "hybrid": eroc.Hybrid}
    together = ratings(**observers, sub_ideal=eroc.SubIdeal)
    for name in ("posterior", "hybrid"):
        alone = ratings(**{name: observers[name]})
        assert len(alone) == 17 and alone <= together


def test_the_multi_task_network_starts_from_the_posterior_one_and_moves_both_blocks():
    lab = tiny_lab(lumpy(), eroc.L1Utility(), 40, training={"validation_size": 200})
    multitask, posterior = lab.network("multitask"), lab.network("posterior")
    records = lab.training_records()
    for metric in ("detection_loss", "estimation_loss"):
        before, after = records["posterior"]["history"][-1], records["multitask"]["history"][0]
        assert after[metric] == pytest.approx(before[metric], abs=1e-5)
    assert records["multitask"]["steps_before"] == 40
    assert records["multitask"]["seconds"] > records["posterior"]["seconds"]
    assert not multitask.shared.head.linear.weight.equal(posterior.head.linear.weight)
    assert multitask.estimation[-1].linear.weight.any()


def test_choosing_the_busiest_images_leaves_the_posterior_as_it_was():
    # The signal is all the structure here, so the choice favours present images.
    task = eroc.SimulatedTask(
        eroc.System((16, 16), 1, 0),
        eroc.GaussianSignal(eroc.Normal(0, 1), 3, (8, 8)),
        eroc.KnownBackground(),
        eroc.GaussianNoise(1),
    )
    chosen = busiest_half(draw(task, 8000), stream(0))
    chance = eroc.Analytic(eroc.Lab(task, eroc.UnitUtility()))(chosen.images).log_lambda.sigmoid()
    surprise = chosen.present.double() - chance
    assert len(chance) == 8000 and chosen.present.double().mean() > 0.6
    assert surprise.mean().abs() < 3.5 * surprise.std() / 8000**0.5


def test_two_lanes_train_as_one_does():
    threads, outputs = torch.get_num_threads(), []
    architecture = eroc.Architecture(channels=8, shared_layers=1, bfloat16=False)
    try:
        for count, steps in ((1, 1), (1, 6), (2, 6)):
            torch.set_num_threads(count)
            lab = tiny_lab(lumpy(), eroc.L1Utility(), steps, architecture=architecture)
            outputs.append(eroc.SubIdeal(lab)(draw(lab.task, 8).images).log_lambda)
            assert torch.get_num_threads() == count
    finally:
        torch.set_num_threads(threads)
    start, one, two = outputs
    assert (two - one).abs().max() < min(2e-3, (one - start).abs().max() / 10)
    assert not any(thread.name.startswith("eroc-") for thread in threading.enumerate())


@pytest.mark.parametrize(("patience", "steps"), [(3, 30), (None, 60)])
def test_training_stops_where_it_starts_at_the_ideal(patience, steps):
    settings = {"patience": patience, "validation_size": 200}
    lab = tiny_lab(bke(), eroc.GaussianUtility(3), 60, {"val_check_interval": 10}, settings)
    lab.network("posterior")
    assert lab.checkpoints["posterior"]["steps_done"] == steps
    assert ("stopped improving" in training(lab.training_records())) == bool(patience)


def test_a_loss_that_falls_slowly_under_noise_is_no_stall_and_one_that_has_turned_is():
    def stop(losses):
        history = [{"step": 250 * i, "posterior_loss": loss} for i, loss in enumerate(losses)]
        return next((n - 1 for n in range(2, 14) if has_stalled(history[:n], 3)), None)

    falling, rng = 0.1 * (np.arange(13) + 0.01) ** -0.4, np.random.default_rng(0)
    assert all(stop(falling + 0.003 * rng.standard_normal(13)) is None for _ in range(200))
    assert stop((np.arange(13) - 2) ** 2) == 6
    assert stop([2.63, *(2.65 - 0.008 * np.arange(12))]) is None  # a setback, then steady gains


def test_a_training_too_short_to_recover_ends_no_worse_than_it_began():
    lab = tiny_lab(bke(), eroc.GaussianUtility(3), 4, training={"learning_rate": 3.0})
    network, (first, last) = lab.network("posterior"), lab.checkpoints["posterior"]["history"]
    assert last["posterior_loss"] > first["posterior_loss"] + 0.1
    assert not network.head.linear.weight.any()
