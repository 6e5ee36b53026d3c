import gc
import os
from unittest.mock import Mock

import pytest
import torch
import yaml
from hypothesis import settings
from matplotlib.figure import Figure

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)  # the tests themselves run in parallel
# Hydra parses dozens of config files for each command, and libyaml does so far faster.
yaml.SafeLoader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def pytest_collection_finish():
    gc.freeze()  # or every full collection would visit all that the libraries' imports made


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def no_report(monkeypatch):
    """Drawing a report takes longer than most of the studies in these tests."""
    monkeypatch.setattr("eroc_lightning.studies.study._reports", Mock)


@pytest.fixture
def blank_figures(monkeypatch):
    """Reports are written and their figures built, but not rendered: each file is empty."""

    def save(figure, file, **options):
        if isinstance(file, os.PathLike):
            file.touch()

    monkeypatch.setattr(Figure, "savefig", save)


@pytest.fixture(autouse=True)
def _no_tensorboard_figures(monkeypatch, request):
    """Rendering them takes longer than most of the trainings in these tests."""
    if not request.node.get_closest_marker("tensorboard_figures"):
        monkeypatch.setattr("torch.utils.tensorboard.SummaryWriter.add_figure", lambda *_, **__: 0)


@pytest.fixture
def short_brackets(monkeypatch):
    """Studies still get their bracket, but a default one is far too long for a test."""
    monkeypatch.setattr("eroc_lightning.studies.bracket._STEPS", 4)
    monkeypatch.setattr("eroc_lightning.studies.bracket._default_size", lambda *_: 30)


@pytest.fixture(autouse=True, scope="session")
def _own_environment(tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")
    os.environ.update(XDG_CACHE_HOME=str(cache), OMP_NUM_THREADS="1", EROC_THREADS="1")
