import os

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)  # the tests themselves run in parallel


@pytest.fixture
def no_report(monkeypatch):
    """Drawing a report takes longer than most of the studies in these tests."""
    monkeypatch.setattr("eroc_lightning.studies.study.write_run_report", lambda folder: None)


@pytest.fixture(autouse=True, scope="session")
def _own_environment(tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")
    os.environ.update(XDG_CACHE_HOME=str(cache), OMP_NUM_THREADS="1", EROC_THREADS="1")
