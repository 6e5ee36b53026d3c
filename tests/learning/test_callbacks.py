import signal

import numpy as np
import pytest
from helpers import bke, lumpy, tiny_lab

import eroc_lightning as eroc
from eroc_lightning.display.text import training
from eroc_lightning.learning.callbacks import Saving, has_stalled


def test_a_loss_that_turns_nan_stops_training():
    class Broken(eroc.Utility):
        def __call__(self, estimate, truth):
            return (-(estimate - truth).abs().sum(-1)).sqrt()

    with pytest.raises(eroc.InputError, match="estimation loss became NaN"):
        tiny_lab(lumpy(), Broken()).network("multitask")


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
        return next(
            (n - 1 for n in range(2, 14) if has_stalled(history[:n], "posterior_loss", 3)), None
        )

    falling, rng = 0.1 * (np.arange(13) + 0.01) ** -0.4, np.random.default_rng(0)
    assert all(stop(falling + 0.003 * rng.standard_normal(13)) is None for _ in range(200))
    assert stop((np.arange(13) - 2) ** 2) == 6
    assert stop([2.63, *(2.65 - 0.008 * np.arange(12))]) is None  # a setback, then steady gains


def test_a_training_too_short_to_recover_ends_no_worse_than_it_began():
    lab = tiny_lab(bke(), eroc.GaussianUtility(3), 4, training={"learning_rate": 3.0})
    network, (first, last) = lab.network("posterior"), lab.checkpoints["posterior"]["history"]
    assert last["posterior_loss"] > first["posterior_loss"] + 0.1
    assert not network.head.linear.weight.any()


def test_a_handler_that_python_did_not_install_is_not_restored(monkeypatch, tmp_path):
    installed = {}
    with monkeypatch.context() as patch:
        patch.setattr(signal, "getsignal", lambda number: None)
        patch.setattr(signal, "signal", installed.__setitem__)
        Saving({"seconds": 0}, tmp_path, 1).close()
    assert installed == {signal.SIGTERM: signal.SIG_DFL}
