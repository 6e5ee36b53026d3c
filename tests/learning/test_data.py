import multiprocessing

import pytest
import torch
from helpers import draw, lumpy
from torch.utils.data import DataLoader

import eroc_lightning as eroc
from eroc_lightning.learning.data import Batches, Loader, Pool, busiest_half
from eroc_lightning.seeds import stream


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


class Failing(torch.utils.data.IterableDataset):
    def __iter__(self):
        yield 1
        raise eroc.InputError("no more")


@pytest.mark.parametrize("fails", [False, True])
def test_a_loaders_workers_end_though_its_iterator_or_an_error_is_still_held(fails):
    before, loader = set(multiprocessing.active_children()), Loader(Failing(), workers=1)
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
