"""The user's own module, optimizer, callbacks and precision."""

import csv
import signal
from functools import partial

import numpy as np
import pytest
import torch
from helpers import bke, draw, lumpy, tiny_lab
from own_networks import Backbone, Layered, Noisy, Stop, Whole
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import (
    EarlyStopping,
    LambdaCallback,
    ModelCheckpoint,
    WeightAveraging,
)
from pytorch_lightning.loggers import CSVLogger
from test_networks import aeroc
from torch import nn

import eroc_lightning as eroc
from eroc_lightning.learning.adapter import Adapter, Heads
from eroc_lightning.learning.networks import Parts

pytestmark = pytest.mark.usefixtures("no_report")
DESIGNS = {
    "compact": eroc.Architecture(channels=8, shared_layers=1),
    "paper": eroc.Architecture("paper", 2, 1, 1),
    "module": eroc.Architecture(module=Backbone),
}
each_design = pytest.mark.parametrize("design", DESIGNS)


def lab_of(module=Backbone, steps=6, training=None, task=None, trainer=None, **settings):
    architecture = DESIGNS.get(module) or eroc.Architecture(module=module)
    task = task or lumpy()
    utility = eroc.L1Utility() if task.signal.names else eroc.UnitUtility()
    trainer = {"val_check_interval": 4, "logger": False, **(trainer or {})}
    return tiny_lab(task, utility, steps, trainer, training, architecture=architecture, **settings)


def ratings(lab):
    found = eroc.SubIdeal(lab)(draw(lab.task, 4).images)
    return torch.cat([found.rating[:, None], found.estimate], 1)


def test_a_backbone_with_our_heads_learns_to_match_the_ideal_observer():
    def backbone():
        return nn.Sequential(nn.Conv2d(1, 8, 7, padding=3), nn.BatchNorm2d(8), nn.SiLU())

    signal_ = eroc.GaussianSignal(1, 1.5, eroc.Uniform(4, 12))
    task = eroc.SimulatedTask(
        eroc.System((16, 16)), signal_, eroc.KnownBackground(), eroc.GaussianNoise(0.8)
    )
    cases, settings = draw(task, 500), {"batch_size": 32, "learning_rate": 0.02}
    first, last = (
        lab_of(backbone, steps, settings, task, {"val_check_interval": 999}) for steps in (1, 200)
    )
    bound = aeroc(eroc.Mcmc(last), cases)
    assert aeroc(eroc.SubIdeal(first), cases) < bound - 0.2
    assert aeroc(eroc.SubIdeal(last), cases) == pytest.approx(bound, abs=0.025)


VOLUME = eroc.SimulatedTask(
    eroc.System((4, 8, 6)),
    eroc.GaussianSignal(eroc.Uniform(1, 3), 1, eroc.Uniform(1, 3)),
    eroc.KnownBackground(),
    eroc.GaussianNoise(1),
)


@pytest.mark.parametrize(
    "task", [lumpy(), bke((8, 12), amplitude=9), VOLUME], ids=["2d", "known", "3d"]
)
@pytest.mark.parametrize("kind", ["whole", "maps", "vector"])
def test_any_module_trains_and_its_checkpoint_rates_alike(task, kind):
    convolution = nn.Conv3d if task is VOLUME else nn.Conv2d
    module = {
        "whole": Whole,
        "maps": partial(convolution, 1, 3, 2),
        "vector": lambda: nn.Sequential(nn.Flatten(), nn.LazyLinear(5)),
    }[kind]
    lab = lab_of(module, 2, task=task)
    found, path = ratings(lab), lab.path / "checkpoints" / "last.ckpt"
    assert found.shape == (8, 1 + len(task.signal.names))
    assert list(path.parent.iterdir()) == [path]
    assert torch.equal(ratings(lab_of(module, task=task, checkpoint=path, seed=0)), found)
    with pytest.raises(eroc.InputError, match="was trained with network.module="):
        lab_of("compact", task=task, checkpoint=path)


def while_training(layer_of, note):
    """A callback that notes each output of one layer, for as long as the network trains."""
    hooks = []

    def start(trainer, learner):
        hooks.append(layer_of(learner).register_forward_hook(lambda _, x, y: note(y)))

    return LambdaCallback(on_fit_start=start, on_fit_end=lambda *_: hooks.pop().remove())


def test_batch_norm_sees_both_classes_and_an_images_rating_is_its_own():
    sizes = set()
    watch = while_training(lambda learner: learner.network.module[1], lambda y: sizes.add(len(y)))
    lab = lab_of(trainer={"callbacks": watch})
    observer, images = eroc.SubIdeal(lab), draw(lab.task, 8).images
    together, alone = observer(images).rating, [observer(g[None]).rating for g in images]
    assert sizes == {8}
    torch.testing.assert_close(together, torch.cat(alone), atol=1e-5, rtol=0)


def test_a_module_that_was_left_in_eval_mode_still_trains_its_batch_norm():
    norm = lab_of(lambda: Backbone().eval(), 2).network("multitask").module[1]
    assert norm.num_batches_tracked == 4


def test_a_utility_with_no_gradient_trains_on_two_threads(set_threads):
    class Near(eroc.Utility):
        def __call__(self, estimate, truth):
            return ((estimate - truth).norm(dim=-1) < 3).float()

    set_threads(2)
    lab = tiny_lab(lumpy(), Near(), 2, {"logger": False})
    lab.network("posterior")
    assert ratings(lab).isfinite().all()


def test_our_heads_can_turn_an_angle_all_the_way_round_with_no_jump():
    line = eroc.LineSignal(5, 1, (8, 8), length=6, angle=eroc.Circular(0, 180))
    task = eroc.SimulatedTask(
        eroc.System((16, 16)), line, eroc.KnownBackground(), eroc.GaussianNoise(1)
    )
    two_features = eroc.Architecture(module=lambda: nn.Sequential(nn.Flatten(), nn.Linear(256, 2)))
    network = Adapter(Parts(task, task.grid, two_features, eroc.UnitUtility(), None))
    with torch.no_grad():
        network.heads.linear.bias.zero_()
        network.heads.linear.weight[2:] = 10 * torch.eye(2)
    angles = torch.linspace(1, 179, 90)
    turns = (angles - 90) / 180 * 2 * torch.pi
    _, estimate, _ = network.heads(torch.stack([turns.sin(), turns.cos()], 1))
    torch.testing.assert_close(network.in_units(estimate)[:, 0], angles, atol=0.1, rtol=0)


def test_our_heads_learn_the_place_that_lies_between_their_own():
    task = lumpy()
    heads, cases = Heads(torch.Size([1, 3, 4]), task), draw(task, 4)
    evidence = torch.zeros(8, 12, requires_grad=True)
    heads.misplacing(evidence, cases).sum().backward()
    labels = (1 / 12 - evidence.grad[4:]).view(4, 3, 4)  # the gradient is softmax − label
    x, y = labels.sum(1) @ torch.arange(4.0, 32, 8), labels.sum(2) @ torch.arange(4.0, 24, 8)
    torch.testing.assert_close(torch.stack([x, y], 1), cases.theta[4:].float())
    assert not evidence.grad[:4].any()


class Returns(nn.Module):
    def __init__(self, output):
        super().__init__()
        self.weight, self.output = nn.Parameter(torch.ones(())), output

    def forward(self, images):
        return self.output(self.weight * images.flatten(1))


@pytest.mark.parametrize(
    ("output", "complaint"),
    [
        (lambda g: (g[:, 0], g[:, :3]), r"returned \(5,\) and \(5, 3\) .* estimate \(5, 2\)"),
        (lambda g: (g[:, :2], g[:, 0]), r"a logit \(5,\)"),
        (lambda g: g[:, 0], r"features, \(N, C, …\)"),
        (lambda g: g.mean(0, keepdim=True), r"returned \(1, 768\)"),
        (lambda g: {"logit": g}, "returned dict"),
        (lambda g: g.view(7), r"failed on images \(5, 1, 24, 32\)"),
        (lambda g: g - g.mean(0), "on the other images"),
        (lambda g: g + torch.arange(len(g))[:, None], "on the other images"),
        (nn.functional.dropout, "depends on chance"),
    ],
)
def test_a_faulty_module_is_refused_before_training(output, complaint):
    with pytest.raises(eroc.InputError, match=complaint):
        lab_of(partial(Returns, output))


def test_a_module_that_hides_its_dependence_on_the_batch_until_trained_is_refused():
    def module():
        last = nn.Conv2d(1, 1, 1)
        nn.init.zeros_(last.weight)
        return nn.Sequential(nn.BatchNorm2d(1, track_running_stats=False), last)

    with pytest.raises(eroc.InputError, match="on the other images"):
        ratings(lab_of(module))


@pytest.mark.parametrize(
    ("design", "at", "how"),
    [
        ("module", 4, "signal"),
        ("module", 5, "signal"),
        ("module", 8, "crash"),
        ("compact", 4, "signal"),
    ],
)
def test_a_stopped_training_resumes_to_the_same_bits(tmp_path, design, at, how):
    def lab(folder, *more, optimizer=torch.optim.AdamW, module=design, **trainer):
        training = {"optimizer": optimizer, "checkpoint_every": 3}
        trainer["callbacks"] = [Noisy(), EarlyStopping("validation/loss", patience=9), *more]
        return lab_of(module, 10, training, trainer=trainer, folder=folder)

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        ratings(lab(tmp_path, Stop(at, how)))
    assert signal.getsignal(signal.SIGINT) is handler
    others = {
        "optimizer": {"optimizer": partial(torch.optim.AdamW, weight_decay=0.5)},
        "network": {"module": partial(Backbone, dropout=0.5)},
        "precision": {"precision": "bf16-mixed"},
        "gradient_clip_val": {"gradient_clip_val": 3},
    }
    for name, change in others.items():
        with pytest.raises(eroc.InputError, match=f"other settings: .*{name}"):
            ratings(lab(tmp_path, **change))
    resumed, whole = lab(tmp_path), lab(None)
    assert torch.equal(ratings(resumed), ratings(whole))
    assert resumed.checkpoints["multitask"]["history"] == whole.checkpoints["multitask"]["history"]


@each_design
def test_lightnings_own_callbacks_count_mini_batches_and_may_end_training(tmp_path, design):
    every = ModelCheckpoint(tmp_path / "every", "{step}", every_n_train_steps=5, save_top_k=-1)
    best = ModelCheckpoint(tmp_path / "best", monitor="validation/loss")
    stopping = EarlyStopping("validation/aeroc", min_delta=9, patience=2, mode="max")
    trainer = {"callbacks": [every, best, stopping], "logger": CSVLogger(tmp_path)}
    lab = lab_of(design, 99, {"patience": None}, trainer=trainer | {"log_every_n_steps": 2})
    results = eroc.Study(lab, {"own": eroc.SubIdeal}, 4, bracket=eroc.Bracket(0)).run()
    record = results["training"]["multitask"]
    assert record["steps_done"] == 12
    assert not [w for w in results["observers"]["own"]["warnings"] if "stopped" in w]
    assert {path.name for path in (tmp_path / "every").iterdir()} == {"step=5.ckpt", "step=10.ckpt"}

    losses = {e["step"]: e.get("posterior_loss", e["detection_loss"]) for e in record["history"]}
    rows = list(csv.DictReader((tmp_path / "lightning_logs/version_0/metrics.csv").open()))
    logged = {int(r["step"]): float(r["validation/loss"]) for r in rows if r["validation/loss"]}
    assert logged == pytest.approx({step: losses[step] for step in (4, 8, 12)})
    assert any(name.startswith("lr-") for name in rows[0])

    again = lab_of(design, checkpoint=best.best_model_path)
    classes = [again.task.cases("validation", c, 8, 0) for c in (False, True)]
    absent, present = (again.network("multitask")(next(c).images)[0] for c in classes)
    step = again.checkpoints["multitask"]["steps_done"]
    (entry,) = (e for e in record["history"] if e["step"] == step)
    assert losses[step] == pytest.approx(min(logged.values()))
    loss = nn.functional.softplus(torch.cat([absent, -present])).mean().item()
    assert loss == pytest.approx(entry["detection_loss"], abs=1e-3)

    lab_of(design, 99, {"patience": None}, trainer={"callbacks": stopping}).network("multitask")
    assert stopping.wait_count == 2  # it began afresh, or it would have counted on to 3


def test_a_callback_that_ends_training_between_validations_gives_a_finished_network():
    lab = lab_of(trainer={"callbacks": [Stop(3, "ask"), WeightAveraging()]})
    lab.network("multitask")
    assert lab.checkpoints["multitask"]["finished"]
    assert [entry["step"] for entry in lab.checkpoints["multitask"]["history"]] == [3]


def test_a_callbacks_state_never_makes_a_checkpoint_unreadable(tmp_path, capsys):
    class Odd(Callback):
        def state_dict(self):
            return {"losses": np.ones(3)}

    with pytest.raises(KeyboardInterrupt):
        ratings(lab_of(trainer={"callbacks": [Odd(), Stop(2, "signal")]}, folder=tmp_path))
    assert "Odd would resume afresh" in capsys.readouterr().err
    assert torch.equal(ratings(lab_of(folder=tmp_path)), ratings(lab_of()))


@each_design
@pytest.mark.parametrize(("algorithm", "order"), [("norm", 2), ("value", np.inf)])
def test_each_step_of_sgd_is_as_long_as_the_clipped_gradient(design, algorithm, order, set_threads):
    lengths = []

    class Watched(torch.optim.SGD):
        def step(self, closure):
            super().step(closure)
            weights = [w for group in self.param_groups for w in group["params"]]
            gradient = torch.cat([w.grad.flatten() for w in weights if w.grad is not None])
            lengths.append((gradient.norm(order).item(), self.param_groups[0]["lr"]))

    set_threads(2)
    trainer = {"gradient_clip_val": 1e-3, "gradient_clip_algorithm": algorithm}
    training = {"optimizer": Watched, "schedule": "constant", "learning_rate": 0.05}
    lab_of(design, 2, training, trainer=trainer).network("multitask")
    assert [length for length, _ in lengths] == pytest.approx([1e-3] * 4, rel=0.01)
    assert lengths[-1][1] == 0.05


@pytest.mark.parametrize(
    ("design", "training", "rate"),
    [
        ("compact", {}, 0.01),
        ("module", {}, 0.001),
        ("module", {"learning_rate": 0.01}, 0.01),
        ("compact", {"optimizer": torch.optim.RMSprop}, 0.001),
        ("module", {"optimizer": partial(torch.optim.SGD, lr=0.3), "learning_rate": 0.1}, 0.3),
        ("module", {"optimizer": lambda w, **k: torch.optim.SGD(w, **k), "learning_rate": 2}, 2),
        ("module", {"optimizer": lambda weights: torch.optim.LBFGS(weights, 0.2, 2)}, 0.2),
    ],
)
def test_the_learning_rate_is_the_one_that_was_chosen(design, training, rate):
    seen = []
    watch = LambdaCallback(on_train_end=lambda t, _: seen.append(t.optimizers[1].param_groups[0]))
    training = training | {"schedule": "constant"}
    lab_of(design, 1, training, trainer={"callbacks": watch}).network("multitask")
    assert seen[0]["lr"] == rate


@pytest.mark.parametrize(
    ("design", "precision", "wanted"),
    [
        *((design, "bf16-mixed", torch.bfloat16) for design in DESIGNS),
        ("compact", 32, torch.float32),
        ("module", None, torch.float32),
        ("module", 64, torch.float64),
    ],
)
def test_the_layers_compute_in_the_trainers_precision(design, precision, wanted, set_threads):
    types = set()

    def first_convolution(learner):
        return next(m for m in learner.modules() if isinstance(m, nn.Conv2d))

    set_threads(2)
    watch = while_training(first_convolution, lambda y: types.add(y.dtype))
    trainer = {"precision": precision, "callbacks": watch}
    assert ratings(lab_of(design, 2, trainer=trainer)).isfinite().all()
    assert types == {wanted}


def test_two_devices_in_a_notebook_are_refused_with_the_way_out(monkeypatch):
    monkeypatch.setattr("sys.ps1", ">>>", raising=False)
    with pytest.raises(eroc.InputError, match="set trainer.devices=1"):
        ratings(lab_of(trainer={"devices": 2}))


def test_weights_are_refused_by_a_module_that_now_computes_something_else():
    lab = lab_of(Layered)
    lab.network("multitask")
    file = lab.path / "checkpoints" / "last.ckpt"
    assert ratings(lab_of(partial(Layered, activation=nn.ReLU), checkpoint=file)).equal(
        ratings(lab)
    )
    with pytest.raises(eroc.InputError, match="no longer computes"):
        ratings(lab_of(partial(Layered, activation=nn.Tanh), checkpoint=file))


def test_a_scheduler_in_a_callback_is_never_undone_in_silence():
    def halve(trainer, *_):
        trainer.optimizers[1].param_groups[0]["lr"] /= 2
        rates.append(trainer.optimizers[1].param_groups[0]["lr"])

    rates, trainer = [], {"callbacks": [LambdaCallback(on_train_batch_end=halve)]}
    ratings(lab_of(steps=3, training={"schedule": "constant"}, trainer=trainer))
    assert rates == [5e-4, 2.5e-4, 1.25e-4]
    with pytest.raises(eroc.InputError, match="set training.schedule=constant"):
        ratings(lab_of(trainer=trainer))


def test_an_optimizers_maker_may_look_at_each_parameter():
    def make(weights, lr):
        return torch.optim.AdamW([weight for weight in weights if weight.ndim > 1], lr)

    assert ratings(lab_of(training={"optimizer": make})).isfinite().all()


def test_a_checkpoint_of_the_weights_alone_can_be_given(tmp_path):
    saver = ModelCheckpoint(tmp_path, "mine", every_n_train_steps=6, save_weights_only=True)
    trained = ratings(lab_of(trainer={"callbacks": [saver]}))
    assert ratings(lab_of(checkpoint=tmp_path / "mine.ckpt")).equal(trained)
