import threading
import time

import pytest
import torch
from helpers import draw, lumpy
from hypothesis import given
from hypothesis import strategies as st

import eroc_lightning as eroc
from eroc_lightning import chunks


@given(st.integers(1, 5000), st.integers(1, 1200))
def test_even_sizes_hold_every_item_and_share_well_between_two_cores(count, most):
    sizes = chunks.even_sizes(count, most)
    assert sum(sizes) == count and min(sizes) >= 1 and max(sizes) <= min(most, min(sizes) + 1)
    assert len(sizes) % 2 == 0 or count < 200 or max(sizes) == 1


def test_ratings_do_not_depend_on_how_the_chunks_are_shared(monkeypatch, set_threads):
    monkeypatch.setattr(eroc.Sampler, "chunk", lambda *_: 6)
    task, found, workers, rate = lumpy(), [], set(), eroc.Mcmc.rate
    images = draw(task, 12).images

    def recorded(observer, block):
        workers.add(threading.current_thread().name)
        return rate(observer, block)

    monkeypatch.setattr(eroc.Mcmc, "rate", recorded)
    for threads in (1, 2, 3):
        set_threads(threads)
        sampler = eroc.Sampler(chains=2, burn_in=6, sweeps=6, retries=1)
        found.append(eroc.Mcmc(eroc.Lab(task, eroc.L1Utility(), sampler=sampler))(images))
        assert torch.get_num_threads() == threads
    assert len(workers) == 4  # the main thread, and three others
    for other in found[1:]:
        assert other.rating.equal(found[0].rating) and other.estimate.equal(found[0].estimate)


def test_an_interruption_stops_the_chunks_that_are_running(set_threads):
    steps = []

    def endless():
        for step in chunks.paced(10_000):
            steps.append(step)
            time.sleep(0.001)

    def interrupted():
        yield from [(1, endless)] * 2
        raise KeyboardInterrupt

    set_threads(2)
    with pytest.raises(KeyboardInterrupt):
        chunks.in_chunks("test", 3, interrupted(), print, side_by_side=True)
    assert len(steps) < 10_000 and torch.get_num_threads() == 2
    assert not any(thread.name.startswith("eroc-") for thread in threading.enumerate())


def test_the_bar_follows_the_work_inside_a_chunk():
    stage, seen = chunks.Stage("test", 100, 1), []

    def work():
        with chunks.spanning(0.5, 1), chunks.spanning(0, 0.4):
            seen.extend(stage.bar.n for _ in chunks.paced(4))

    stage.run(60, lambda: None)
    stage.run(40, work)
    assert seen == pytest.approx([60, 82, 84, 86]) and stage.bar.n == 100
