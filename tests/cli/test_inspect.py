from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from eroc_lightning.cli.main import main
from eroc_lightning.display import inputs

STACK = np.random.default_rng(0).integers(0, 60000, (3, 6, 8)).astype(np.uint16)


def test_inspect_says_what_was_read_and_keeps_its_sheet_out_of_the_stack(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    Path("scan").mkdir()
    for number, image in enumerate(STACK, 1):
        Image.fromarray(image).save(f"scan/{number}.png")
    Path("scan/notes.txt").write_text("phantom")
    assert main(["inspect", "scan", "--roi", "1,2,5,4", "--list"]) == 0
    text, region = capsys.readouterr().out, STACK[:3, 2:6, 1:6]
    facts = ["Images      3", "4 rows × 5 columns", f"{region.min()} to {region.max()}"]
    assert all(fact in text for fact in [*facts, "1.png to 3.png", "2.png", "files: notes.txt"])
    assert np.asarray(Image.open("runs/inspect/scan.png")).std() > 0
    for out, cause in (
        ("scan/sheet.png", "part of the stack"),
        ("runs/inspect/scan.png", "exists"),
    ):
        assert main(["inspect", "scan", "--out", out]) == 2
        assert cause in capsys.readouterr().err


def test_the_difference_of_the_means_is_the_signal(tmp_path, monkeypatch):
    signal, drawn = np.eye(6, 8), []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(inputs, "contact_sheet", lambda *parts: drawn.extend(parts) or Figure())
    np.save(tmp_path / "absent.npy", STACK)
    np.save(tmp_path / "present.npy", STACK + signal)
    assert main(["inspect", f"{tmp_path}/present.npy", "--minus", f"{tmp_path}/absent.npy"]) == 0
    assert np.allclose(drawn[1], signal)
