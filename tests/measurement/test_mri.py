import numpy as np
import pytest
from helpers import SMALL, draw, load, tiny_lab

import eroc_lightning as eroc
from eroc_lightning.cli.main import main

pytestmark = pytest.mark.usefixtures("short_brackets", "no_report")


def test_raw_data_a_mask_and_a_patch_run_from_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("mask.npy", np.arange(32) % 3 > 0)
    np.save("patch.npy", np.eye(5))
    settings = [*SMALL, "background=power_law", "operator=mri", "task.operator.mask=mask.npy"]
    settings += [
        "signal=patch",
        "task.signal.image=patch.npy",
        "task.signal.amplitude=60",
        "process=zero_filled",
    ]
    cases = draw(eroc.load_lab(*settings).task, 20)
    np.savez("raw.npz", images=cases.origin.raw, present=cases.present, theta=cases.theta)
    assert (
        main([*settings, "test_set=raw.npz", "observers=[mcmc,npw,npw_raw]", "hydra.run.dir=out"])
        == 0
    )
    results = load(tmp_path / "out" / "results.json")
    assert results["config"]["task"]["signal"]["width"] == 1
    assert "MRI with 66%" in results["task"]
    assert all(entry["aeroc"] > 0.95 for entry in results["observers"].values())


def test_a_full_mask_reproduces_the_task_with_no_operator():
    def areas(**more):
        signal = eroc.GaussianSignal(2, 1.5, eroc.Uniform(5, 11))
        parts = eroc.PowerLawBackground(3, 2), eroc.GaussianNoise(2)
        lab = tiny_lab(
            eroc.SimulatedTask(eroc.System((16, 16)), signal, *parts, **more), eroc.L1Utility()
        )
        observers = {
            "mcmc": eroc.Mcmc,
            "cho": eroc.Cho,
            "posterior": eroc.Posterior,
            "ceiling": eroc.Ceiling,
        }
        return [
            entry["aeroc"] for entry in eroc.Study(lab, observers, 100).run()["observers"].values()
        ]

    assert areas(operator=eroc.Mri(), process=eroc.ZeroFilled()) == pytest.approx(areas(), abs=1e-3)


def test_raw_data_and_their_reconstruction_are_read_in_one_run():
    signal = eroc.GaussianSignal(0.8, 1, (8, 8))
    parts = eroc.KnownBackground(), eroc.GaussianNoise(1), eroc.ZeroFilled("magnitude")
    task = eroc.SimulatedTask(
        eroc.System((16, 16)), signal, *parts, operator=eroc.Mri(acceleration=1.5)
    )
    observers = {"mcmc": eroc.Mcmc, "raw": eroc.on_raw(eroc.Posterior), "image": eroc.Posterior}
    results = eroc.Study(tiny_lab(task, eroc.UnitUtility(), 2), observers, 1000).run()
    raw, image = (results["observers"][name]["share_of_bound"] for name in ("raw", "image"))
    assert raw["value"] > 0.98
    assert image["ci"][1] < 0.9
    assert results["answer"]["kind"] == "bound"
    assert list(results["training"]) == ["posterior", "posterior_raw"]
