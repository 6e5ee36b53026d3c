import multiprocessing
import sys
import threading
import time
from functools import partial

import pytest
import torch
from helpers import draw, lumpy
from hypothesis import given
from hypothesis import strategies as st

import eroc_lightning as eroc
from eroc_lightning import chunks
from eroc_lightning.progress import progress


@given(st.integers(1, 5000), st.integers(1, 1200))
def test_even_sizes_hold_every_item_and_share_well_between_two_cores(count, most):
    sizes = chunks.even_sizes(count, most)
    assert sum(sizes) == count
    assert min(sizes) >= 1
    assert max(sizes) <= min(most, min(sizes) + 1)
    assert len(sizes) % 2 == 0 or count < 200 or max(sizes) == 1


@pytest.mark.parametrize("forks", [True, False])
def test_ratings_do_not_depend_on_how_the_chunks_are_shared(forks, monkeypatch, set_threads):
    monkeypatch.setattr(eroc.Sampler, "chunk", lambda *_: 6)
    monkeypatch.setattr(chunks, "_can_fork", lambda: forks and sys.platform == "linux")
    task, found = lumpy(), []
    images = draw(task, 12).images
    for threads in (1, 2, 3):
        set_threads(threads)
        sampler = eroc.Sampler(chains=2, burn_in=6, sweeps=6, retries=1)
        found.append(eroc.Mcmc(eroc.Lab(task, eroc.L1Utility(), sampler=sampler))(images))
        assert torch.get_num_threads() == threads
    for other in found[1:]:
        assert other.rating.equal(found[0].rating)
        assert other.estimate.equal(found[0].estimate)


each_kind = pytest.mark.parametrize("workers", ["threads", "processes"])


def nobody_is_left():
    threads = [thread for thread in threading.enumerate() if thread.name.startswith("eroc-")]
    forked = [p for p in multiprocessing.active_children() if p.name.startswith("eroc-")]
    return not threads + forked


@each_kind
def test_chunks_run_at_once_and_are_kept_in_order(workers, set_threads):
    second_has_run, kept = multiprocessing.Event(), []
    work = [lambda: second_has_run.wait(20), second_has_run.set, chunks.at_once]
    set_threads(2)
    chunks.in_chunks("test", [1] * 3, work, kept.append, workers)
    assert kept == [True, None, 1.5]
    assert nobody_is_left()


def endless():
    for _ in chunks.paced(10**9):
        time.sleep(0.001)


@each_kind
def test_an_interruption_stops_the_chunks_that_are_running(workers, set_threads):
    def interrupted():
        yield from [endless] * 2
        raise KeyboardInterrupt

    set_threads(2)
    with pytest.raises(KeyboardInterrupt):
        chunks.in_chunks("test", [1] * 3, interrupted(), print, workers)
    assert torch.get_num_threads() == 2
    assert nobody_is_left()


@each_kind
def test_an_error_in_a_worker_reaches_the_caller(workers, set_threads):
    class Local(Exception):
        pass

    def fail(error):
        raise error

    set_threads(2)
    for error, kind in ((eroc.InputError("bad"), eroc.InputError), (Local("bad"), RuntimeError)):
        with pytest.raises(kind, match="bad"):
            chunks.in_chunks("test", [1, 1], [endless, partial(fail, error)], print, workers)
        assert nobody_is_left()


def test_the_bar_follows_the_work_inside_a_chunk(monkeypatch):
    bar, seen = progress("test", total=100), []
    monkeypatch.setattr(chunks, "progress", lambda *_, **__: bar)

    def work():
        with chunks.spanning(0.5, 1), chunks.spanning(0, 0.4):
            seen.extend(bar.n for _ in chunks.paced(4))

    chunks.in_chunks("test", [60, 40], [chunks.reused, work], print, None)
    assert seen == pytest.approx([60, 82, 84, 86])
    assert (bar.n, bar.initial) == (100, 60)


def test_a_reused_chunk_needs_no_bar(monkeypatch):
    monkeypatch.setattr(chunks, "progress", partial(progress, disable=True))
    kept = []
    chunks.in_chunks("test", [1], [chunks.reused], kept.append, None)
    assert kept == [None]
