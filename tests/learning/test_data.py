import multiprocessing
import sys
from functools import partial
from itertools import islice

import numpy as np
import pytest
import torch
from helpers import draw, lumpy, tiny_lab
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader

import eroc_lightning as eroc
from eroc_lightning.learning.data import Batches, Pool, busiest_half
from eroc_lightning.seeds import stream


def test_batches_depend_on_rank_and_index_alone():
    def images(rank, start, workers=0):
        batches = Batches(eroc.TaskData(lumpy(), 2), start, rank)
        loader = DataLoader(batches, batch_size=None, num_workers=workers)
        return torch.stack([batch.images for batch in islice(loader, 4 - start)])

    whole = images(0, 0)
    assert torch.equal(whole[1:], images(0, 1, workers=2))
    assert len(torch.cat([whole, images(1, 0)]).unique(dim=0)) == 8


@pytest.mark.parametrize(
    "settings",
    [
        "task=lumpy",
        "task=bke rival=gaussian task.rival.width=[uniform,2,3]",
        "task=lumpy operator=mri process=zero_filled",
        "task=lumpy process=smooth",
    ],
)
def test_a_batchs_noiseless_images_are_its_images_as_the_noise_vanishes(settings):
    def batch(sigma):
        task = eroc.load_lab(
            *settings.split(),
            f"task.noise.sigma={sigma}",
            "task.cells.x=2" if "lumpy" in settings else "seed=0",
        ).task
        return task, next(iter(eroc.TaskData(task, 3, seed=5).train_dataloader()))

    (task, noisy), (_, quiet) = batch(100), batch(1e-3)
    torch.testing.assert_close(noisy.noiseless, quiet.images, atol=0.01, rtol=1e-4)
    torch.testing.assert_close(task.processed(noisy.raw), noisy.images)
    assert (noisy.images - noisy.noiseless).std() > 1


class Reader(LightningModule):
    def __init__(self):
        super().__init__()
        self.weight, self.seen, self.validated = torch.nn.Parameter(torch.ones(())), [], []

    def training_step(self, batch, index):
        self.seen.append(batch.noiseless)
        return self.weight * batch.raw.mean()

    def validation_step(self, batch, index):
        self.validated.append(batch.noiseless)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("whole_module", [True, False])
def test_a_users_trainer_gets_new_batches_in_each_epoch_and_after_resuming(tmp_path, whole_module):
    def trained(steps, path=None):
        data, model = eroc.TaskData(lumpy(mean_count=20), 2, validation_size=3), Reader()
        saving = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=1, save_top_k=-1)
        trainer = Trainer(max_steps=steps, limit_train_batches=3, logger=False, callbacks=saving)
        trainer.fit(model, data if whole_module else data.train_dataloader(), ckpt_path=path)
        return model

    whole = trained(8)
    assert len(torch.cat(whole.seen + whole.validated[-2:]).unique(dim=0)) == 32 + 6 * whole_module
    if whole_module:
        resumed = trained(8, tmp_path / "step=4.ckpt")
        assert torch.equal(torch.cat(resumed.seen), torch.cat(whole.seen[4:]))


def test_a_users_stage_is_never_forked(monkeypatch):
    monkeypatch.delitem(sys.modules, "jax", raising=False)
    ours, theirs = eroc.load_lab("process=smooth").task, lumpy().variant(process=lambda g: g)
    assert [eroc.TaskData(task, 2, workers=2).workers for task in (ours, theirs)] == [2, 0]


@pytest.mark.parametrize("design", ["compact", "paper"])
def test_a_pool_is_all_that_training_sees(tmp_path, design):
    class Counted(eroc.Background):
        drawn = []

        def sample(self, count, system, rng):
            self.drawn.append(count)
            return torch.tensor(rng.normal(0, 100, (count, *system.shape)))

        def identity(self):
            return "counted"

    settings = {"training": {"pool": 1}, "architecture": eroc.Architecture(design, 4, 1, 1)}
    lab = tiny_lab(
        lumpy().variant(background=Counted()), eroc.L1Utility(), cache=tmp_path, **settings
    )
    Counted.drawn.clear()
    lab.network("multitask")
    assert sum(Counted.drawn) == 2 + 2 + 16  # the pool, the sample in its key, and validation


def test_a_pool_is_finite_with_fresh_noise_and_is_cached_by_its_settings(tmp_path):
    task = lumpy(mean_count=20)
    pool = Pool(task, 3, False, 0, tmp_path)
    batches = [pool.draw(20, 20, stream(index), "train") for index in range(2)]
    images, residual, theta = (
        torch.cat([getattr(b, n) for b in batches]) for n in ("images", "residual", "theta")
    )
    assert len(((images - residual).mean((1, 2)) / 0.1).round().unique()) == 6
    assert len(theta[theta.isfinite().all(1)].unique(dim=0)) == 3
    assert len(images.unique(dim=0)) == 80
    whole = pool.backgrounds[:]
    pool.backgrounds.path.write_bytes(pool.backgrounds.path.read_bytes()[:999])
    assert (Pool(task, 3, False, 0, tmp_path).backgrounds[:] == whole).all()
    Pool(lumpy(mean_count=20, sigma=1), 3, True, 0, tmp_path)
    assert len(list(tmp_path.iterdir())) == 1
    Pool(lumpy(mean_count=21), 3, True, 0, tmp_path)
    assert len(list(tmp_path.iterdir())) == 2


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
    assert len(chance) == 8000
    assert chosen.present.double().mean() > 0.6
    assert surprise.mean().abs() < 3.5 * surprise.std() / 8000**0.5


class Failing(eroc.TaskData):
    drawn = 0

    def draw(self, rng):
        self.drawn += 1
        if self.drawn > 1:
            raise eroc.InputError("no more")
        return 1


@pytest.mark.parametrize("fails", [False, True])
def test_a_loaders_workers_end_though_its_iterator_or_an_error_is_still_held(fails):
    before = set(multiprocessing.active_children())
    loader = Failing(lumpy(), 1, workers=1).train_dataloader()
    batches = iter(loader)
    assert next(batches) == 1
    (worker,) = set(multiprocessing.active_children()) - before
    if fails:
        with pytest.raises(eroc.InputError, match="no more") as _held:
            next(batches)
    loader.close()
    alive = worker.is_alive()
    worker.kill()
    assert not alive


def test_a_stack_gives_float32_batches_of_which_none_is_tested():
    absent, present = np.random.default_rng(0).normal(size=(2, 20, 8, 8))
    stacks = partial(eroc.StackTask, absent, present, eroc.GaussianSignal(1, 1, (4, 4)))
    with pytest.raises(eroc.InputError, match="task.folds=1"):
        eroc.TaskData(stacks(), 4).train_dataloader()
    data = eroc.TaskData(task := stacks(folds=1), 50)
    tested = torch.cat([next(task.cases("test", c, 20, 0)).images for c in (False, True)]).float()
    for batch in (
        next(iter(loader)) for loader in (data.train_dataloader(), data.val_dataloader())
    ):
        assert batch.images.dtype == batch.raw.dtype == torch.float32
        assert not torch.isin(batch.images[:, 0, 0], tested[:, 0, 0]).any()
    learned = stacks(process=torch.nn.Conv2d(1, 1, 1))
    assert any("trained on some" in note for note in learned.notes(40))


def test_a_users_workers_can_be_ended_as_python_ends_them_at_exit():
    before = set(multiprocessing.active_children())
    batches = iter(eroc.TaskData(lumpy(), 2, workers=1).train_dataloader())
    next(batches)
    (worker,) = set(multiprocessing.active_children()) - before
    worker.terminate()
    worker.join(20)
    assert not worker.is_alive()
    batches.close()
