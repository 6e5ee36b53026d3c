import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch

from eroc_lightning.errors import (
    InputError,
    NotACount,
    is_kind,
    require_count,
    require_memory,
    require_positive,
    settings_under,
)
from eroc_lightning.storage import DiskArray, WriteFailed, atomic, read_cached, write_text

WRITERS = {
    "torch": lambda path: torch.save(torch.zeros(50_000), path),
    "npz": lambda path: np.savez(path, np.zeros(50_000)),
    "text": lambda path: path.write_text("x" * 200_000),
}


@pytest.fixture
def full_disk():
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)

    def write(writer, path):
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, before[1]))
        try:
            with atomic(path) as partial:
                writer(partial)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return write


@pytest.mark.parametrize("writer", WRITERS.values(), ids=WRITERS)
def test_a_failed_write_names_its_file_and_keeps_the_one_before(tmp_path, full_disk, writer):
    write_text(path := tmp_path / "a.npz", "before")
    with pytest.raises(WriteFailed, match=r"cannot write .*/a.npz \(File too large\)"):
        full_disk(writer, path)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"a.npz": "before"}


@pytest.mark.parametrize("kind", [RuntimeError, FileNotFoundError])
def test_another_error_during_a_write_is_not_blamed_on_the_disk(tmp_path, kind):
    with pytest.raises(kind, match="^mine$"), atomic(tmp_path / "a"):
        raise kind("mine")
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_a_write_clears_what_killed_writers_left_and_spares_living_ones(tmp_path):
    killed = (
        "import os, pathlib, eroc_lightning.storage as s\n"
        f"with s.atomic(pathlib.Path({str(tmp_path)!r}, 'killed')) as partial:\n"
        "    partial.touch(), os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", killed]).returncode == -signal.SIGKILL
    assert len(list(tmp_path.iterdir())) == 1
    elsewhere, old = (tmp_path / f".partial-another-999999-{name}" for name in ("new", "old"))
    elsewhere.touch(), old.touch()
    os.utime(old, (time.time() - 2 * 86400,) * 2)
    with atomic(tmp_path / "living") as partial:
        partial.touch()
        write_text(tmp_path / "later", "")
    assert {path.name for path in tmp_path.iterdir()} == {"living", "later", elsewhere.name}


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_a_cache_that_is_cut_short_counts_as_missing(tmp_path, capsys, share):
    DiskArray.write(path := tmp_path / "a.npy", 100, [np.ones((100, 8))])
    assert len(read_cached(path, DiskArray)) == 100
    os.truncate(path, int(share * path.stat().st_size))
    assert read_cached(path, DiskArray) is None
    assert "a.npy is damaged" in capsys.readouterr().err


def test_a_reworded_error_keeps_its_kind():
    def refusal(check):
        with pytest.raises(InputError) as raised, settings_under("a."), settings_under("a.b."):
            check()
        return raised.value

    fraction = refusal(lambda: require_count(1, views=2.5))
    assert str(fraction).startswith("a.b.views is 2.5")
    assert is_kind(fraction, NotACount)
    assert not is_kind(refusal(lambda: require_positive(views=-2.5)), NotACount)


def test_a_size_that_no_machine_holds_is_refused():
    require_memory(1e6, sweeps=1000)
    with pytest.raises(InputError, match="sweeps is 1000, which needs 1,000,000 GB of memory"):
        require_memory(1e15, sweeps=1000)
