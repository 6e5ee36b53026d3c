import os
import sys

import pytest
import torch
from helpers import ROOT, bke, draw, lumpy, run, tiny_lab
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

import eroc_lightning as eroc
from eroc_lightning.analysis.areas import area
from eroc_lightning.learning.checkpoints import build_network, load_checkpoint, new_checkpoint
from eroc_lightning.learning.data import Batches, Pool
from eroc_lightning.learning.modules import Learner
from eroc_lightning.learning.networks import PaperNetwork


def aeroc(observer, cases):
    found = observer(cases.images)
    utility = observer.utility(found.estimate, cases.theta)
    return area(found.rating.numpy(), cases.present.numpy(), utility.numpy())


def test_each_batch_takes_an_estimation_step_then_a_detection_step(monkeypatch):
    steps, descend = [], Learner.descend

    def record(self, losses_of, cases, optimizers):
        before = {name: p.clone() for name, p in self.network.named_parameters()}
        losses = descend(self, losses_of, cases, optimizers)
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
    assert wanted <= set(events["scalars"]) and len(events["images"]) == 2


def test_micro_batches_leave_the_update_unchanged(monkeypatch):
    weights = []
    for size in (3, 50):
        monkeypatch.setattr(PaperNetwork, "micro_batch", size)
        lab = tiny_lab(
            lumpy(), eroc.L1Utility(), 2, architecture=eroc.Architecture("paper", 2, 1, 1)
        )
        weights.append(lab.network("multitask").shared[0][0].weight)
    assert torch.allclose(*weights, atol=1e-5)


@pytest.mark.parametrize(
    ("task", "shared", "estimation", "pool"),
    [("bke", 3, 2, None), ("lumpy", 7, 3, 150_000), ("clb", 8, 3, 200_000)],
)
def test_the_paper_preset_is_the_papers(task, shared, estimation, pool):
    lab = eroc.load_lab(f"task={task}", "preset=paper")
    network = build_network(
        new_checkpoint("multitask", lab.task, lab.utility, lab.architecture), lab.task
    )
    for block, layers in ((network.shared, shared), (network.estimation, estimation)):
        convolutions = [m for m in block.modules() if isinstance(m, torch.nn.Conv2d)]
        assert [(m.out_channels, m.kernel_size) for m in convolutions] == [(64, (5, 5))] * layers
    training = lab.training
    assert (training.steps, training.batch_size, training.learning_rate) == (200_000, 200, 1e-5)
    assert (training.pool, training.augment, training.validation_size) == (pool, False, 1000)


def test_batches_depend_on_rank_and_index_alone():
    def images(rank, indices, workers=0):
        loader = DataLoader(
            Batches(lumpy(), 2, 0, rank, indices), batch_size=None, num_workers=workers
        )
        return torch.stack([batch.images for batch in loader])

    whole = images(0, range(4))
    assert torch.equal(whole[1:], images(0, range(1, 4), workers=2))
    assert len(torch.cat([whole, images(1, range(4))]).unique(dim=0)) == 8


def test_a_pool_is_finite_with_fresh_noise_and_is_cached_by_its_settings(tmp_path):
    task = lumpy(mean_count=20)
    batches = list(Batches(Pool(task, 3, False, 0, tmp_path), 20, 0, 0, range(2)))
    images, residual, theta = (
        torch.cat([getattr(b, n) for b in batches]) for n in ("images", "residual", "theta")
    )
    assert len(((images - residual).mean((1, 2)) / 0.1).round().unique()) == 6
    assert (
        len(theta[theta.isfinite().all(1)].unique(dim=0)) == 3 and len(images.unique(dim=0)) == 80
    )
    Pool(lumpy(mean_count=20, sigma=1), 3, True, 0, tmp_path)
    assert len(list(tmp_path.iterdir())) == 1
    Pool(lumpy(mean_count=21), 3, True, 0, tmp_path)
    assert len(list(tmp_path.iterdir())) == 2


def test_learned_observers_reach_the_analytic_one():
    lab = tiny_lab(bke(), eroc.GaussianUtility(3), 150, training={"batch_size": 32})
    cases = draw(lab.task, 500)
    bound = aeroc(eroc.Analytic(lab), cases)
    assert bound == pytest.approx(0.5714, abs=0.045)  # three standard errors
    for observer in (eroc.Posterior, eroc.Hybrid, eroc.SubIdeal):
        assert aeroc(observer(lab), cases) == pytest.approx(bound, abs=0.01)


def test_the_posterior_network_beats_the_best_linear_observer_and_serves_any_utility():
    task, architecture = (
        lumpy((24, 24), sigma=200, mean_count=2, lump_width=3),
        eroc.Architecture(channels=32, shared_layers=2),
    )
    lab = tiny_lab(
        task, eroc.UnitUtility(), 300, training={"batch_size": 16}, architecture=architecture
    )
    lab.network("posterior")
    other = eroc.Lab(
        task, eroc.HitUtility(2), checkpoint=lab.path / "checkpoints" / "posterior.ckpt"
    )
    cases = draw(task, 500)
    assert aeroc(eroc.Posterior(other), cases) > aeroc(eroc.CenteredSlo(other), cases) + 0.05


def test_a_loss_that_turns_nan_stops_training():
    class Broken(eroc.Utility):
        def __call__(self, estimate, truth):
            return (-(estimate - truth).abs().sum(-1)).sqrt()

    with pytest.raises(eroc.InputError, match="estimation loss became NaN"):
        tiny_lab(lumpy(), Broken()).network("multitask")


def test_a_checkpoint_is_never_unpickled(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"format": 1, "task": Payload()}, tmp_path / "x.ckpt")
    with pytest.raises(eroc.InputError, match="not written by eroc_lightning"):
        load_checkpoint(tmp_path / "x.ckpt", lumpy())
    assert not (tmp_path / "ran").exists()


DISTRIBUTED = """
import os, sys, torch
from helpers import lumpy, tiny_lab
import eroc_lightning as eroc
from eroc_lightning.learning.modules import Learner

seen = []
Learner.on_train_batch_start = lambda self, batch, index: seen.append(batch.images)
lab = tiny_lab(lumpy(), eroc.L1Utility(), trainer={"devices": 2}, folder=sys.argv[1])
eroc.Study(lab, {"sub_ideal": eroc.SubIdeal, "posterior": eroc.Posterior}, test_size=8).run()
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
    assert torch.equal(weights, other_weights) and weights.isfinite().all()
    assert batches.shape == other_batches.shape == (96, 24, 32)
    assert not (batches == other_batches).flatten(1).all(1).any()
    assert (tmp_path / "results.json").exists()
