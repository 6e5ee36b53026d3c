import hydra
import pytest
from hydra.core.global_hydra import GlobalHydra
from hydra.core.utils import JobRuntime

import eroc_lightning as eroc


def test_load_lab_leaves_the_callers_hydra_as_it_was(tmp_path):
    def state():
        return GlobalHydra.instance().hydra, hydra.version.getbase(), JobRuntime().get("name")

    (tmp_path / "mine.yaml").write_text("a: 1")
    GlobalHydra.instance().clear()
    with hydra.initialize_config_dir(str(tmp_path), "mine", version_base="1.2"):
        before = state()
        eroc.load_lab("task=bke")
        with pytest.raises(eroc.InputError):
            eroc.load_lab("task.nothing=1")
        assert state() == before
        assert hydra.compose("mine").a == 1
    eroc.load_lab("task=bke")
    assert not GlobalHydra.instance().is_initialized()
