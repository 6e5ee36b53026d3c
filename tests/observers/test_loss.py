import pytest
import torch
from design_problems import d_prime_of_scanned
from helpers import ROOT, lumpy, tiny_lab

import eroc_lightning as eroc

pytestmark = pytest.mark.usefixtures("short_brackets")


def cloudy(location=(8, 8), **more):
    parts = eroc.PowerLawBackground(4, 10), eroc.GaussianNoise(10)
    signal = eroc.GaussianSignal(14, 1, location)
    return eroc.SimulatedTask(eroc.System((16, 16)), signal, *parts, **more)


def batch_of(task, size):
    return next(iter(eroc.TaskData(task, size, seed=1).train_dataloader()))


@pytest.mark.parametrize("location", [(8, 8), eroc.Uniform(5, 11)])
def test_the_hotelling_observers_loss_is_its_closed_form_at_any_scale(location):
    task = cloudy(location, cells={"x": 24, "y": 24} if isinstance(location, eroc.Uniform) else {})
    loss, batch = (
        eroc.TaskLoss(eroc.Lab(task, eroc.UnitUtility()), "slo_centered"),
        batch_of(task, 1000),
    )
    found = loss(batch.images, batch).item()
    assert -found == pytest.approx(d_prime_of_scanned(torch.ones(16).numpy()), abs=3 * 0.054)
    assert loss(7 * batch.images[:, None] + 3, batch).item() == pytest.approx(found, rel=1e-4)


@pytest.mark.parametrize(
    "observer", [eroc.Npw, "npwe", "cho", "slo", "posterior", "sub_ideal", "paper", "rival"]
)
def test_a_step_down_the_loss_strengthens_the_signal_and_moves_no_observer(observer):
    task = lumpy((16, 16), 100, location=eroc.Uniform(6, 10))
    more = {"architecture": eroc.Architecture("paper", 4, 1)} if observer == "paper" else {}
    if observer == "rival":
        task = cloudy(eroc.Uniform(7, 9), rival=eroc.GaussianSignal(3, 2, (8, 8)))
    lab = tiny_lab(task, eroc.L1Utility(20), 2, {"logger": False}, **more)
    made = {"paper": eroc.SubIdeal, "rival": eroc.Npw, "slo": lambda lab: eroc.Slo(lab, 200)}
    loss, batch = eroc.TaskLoss(lab, made.get(observer, observer)).train(), batch_of(task, 16)
    images = batch.images.clone().requires_grad_()
    loss(images, batch).backward()
    assert loss(images - images.grad / images.grad.std(), batch) < loss(images, batch)
    assert not list(loss.parameters())
    if observer != "paper":  # which has had two mini-batches, and knows nothing yet
        signals = task.signal.render(task.system, batch.theta[16:])
        assert (images.grad[16:] * signals).sum() < 0


def test_validation_batches_serve_and_what_cannot_is_refused():
    lab = eroc.Lab(cloudy(), eroc.UnitUtility())
    loss, data = eroc.TaskLoss(lab, eroc.Npw(lab)), eroc.TaskData(lab.task, 4, validation_size=9)
    with torch.inference_mode():
        assert all(loss(batch.images, batch).isfinite() for batch in data.val_dataloader())
    batch = batch_of(lab.task, 1)
    with pytest.raises(eroc.InputError, match="two images of each class"):
        loss(batch.images, batch)
    with pytest.raises(eroc.InputError, match=r"needs \(2, 16, 16\)"):
        loss(batch.images[:, 1:], batch)
    with pytest.raises(eroc.InputError, match="reads the raw data"):
        eroc.TaskLoss(lab, eroc.Mcmc)


@pytest.mark.usefixtures("no_report", "blank_figures")
def test_the_examples_denoiser_helps_the_npw_and_never_the_bound(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    import denoiser

    monkeypatch.setattr(denoiser, "TASK", cloudy())
    monkeypatch.setattr("eroc_lightning.tasks.response._PAIRS", 64)
    found = denoiser.main(tmp_path, steps=40, test_size=200)
    assert len({own["bound"] for own in found.values()}) == 1
    assert found["task"]["npw"] > 1.3 * found["none"]["npw"]
    assert found["squared_error"]["npw"] < found["none"]["npw"]
