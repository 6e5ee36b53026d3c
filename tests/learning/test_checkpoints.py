import os

import pytest
import torch
from helpers import lumpy

import eroc_lightning as eroc
from eroc_lightning.learning.checkpoints import load_checkpoint


def test_a_checkpoint_is_never_unpickled(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"format": 1, "task": Payload()}, tmp_path / "x.ckpt")
    with pytest.raises(eroc.InputError, match="not written by eroc_lightning"):
        load_checkpoint(tmp_path / "x.ckpt", lumpy())
    assert not (tmp_path / "ran").exists()
