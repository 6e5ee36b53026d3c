import pytest
from helpers import bke, tiny_lab

import eroc_lightning as eroc

pytestmark = pytest.mark.usefixtures("short_brackets")


def test_the_bound_is_said_and_reported_before_any_training(
    tmp_path, monkeypatch, capsys, blank_figures
):
    def stopped(lab, kind):
        raise KeyboardInterrupt

    observers = {"posterior": eroc.Posterior, "npw": eroc.Npw, "mcmc": eroc.Mcmc}
    lab = tiny_lab(bke((16, 16)), eroc.GaussianUtility(3), folder=tmp_path)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as stop:
        patch.setattr(eroc.Lab, "network", stopped)
        eroc.Study(lab, observers, 40).run()
    said = capsys.readouterr().err
    assert said.index("mcmc: AEROC") < said.index("npw: AEROC") < said.index("The bound is")
    assert "mcmc: AEROC" in stop.value.__notes__[0]
    assert not (tmp_path / "results.json").exists()
    assert "unfinished" in (tmp_path / "report.html").read_text("utf-8")
    assert list(eroc.Study(lab, observers, 40).run()["observers"]) == list(observers)
    assert "unfinished" not in (tmp_path / "report.html").read_text("utf-8")
