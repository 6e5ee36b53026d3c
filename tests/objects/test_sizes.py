"""Sizes that no machine could hold, and generators that give no images, are refused by name."""

import numpy as np
import pytest
import torch

import eroc_lightning as eroc
from eroc_lightning.cli.main import main

INSERTED = "task=inserted task.background.images=stack.npy"


@pytest.mark.parametrize(
    "settings",
    [
        "task=lumpy task.background.mean_count=1e12",
        "task=clb task.background.mean_clusters=1e12",
        "task=clb task.background.mean_blobs=1e12",
        "task=clb task.background.spread=1e9",
        "task=lumpy signal=disk task.signal.width=1e9",
        "task=lumpy signal=patch task.signal.image=patch.npy task.signal.width=1e-9",
        "task=lumpy observers=[cho] observer.cho.count=1000000000",
        "task=lumpy observers=[slo] observer.slo.samples=1000000000000",
        f"{INSERTED} task.background.training_crops=1000000000000",
    ],
)
def test_an_absurd_size_is_refused_in_one_line(settings, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("stack.npy", np.random.default_rng(0).normal(size=(10, 64, 64)))
    np.save("patch.npy", np.ones((3, 3)))
    assert main(settings.split()) == 2
    (line,) = capsys.readouterr().err.strip().splitlines()
    assert settings.split()[-1].partition("=")[0] in line


def test_a_generator_of_nan_is_refused():
    generator = torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Unflatten(1, (4, 4)))
    torch.nn.init.constant_(generator[0].bias, torch.nan)
    with pytest.raises(eroc.InputError, match="gives NaN.*check its weights"):
        eroc.GeneratorBackground(generator, 2).check(eroc.System((4, 4)))
