import csv
import json
import runpy
import shlex
import shutil
import sys

import numpy as np
import pytest
from helpers import ROOT, SMALL, draw, load, run

import eroc_lightning as eroc
from eroc_lightning.cli.main import main

pytestmark = pytest.mark.usefixtures("short_brackets")

OBSERVERS = ["hybrid", "sub_ideal", "mcmc", "posterior", "slo", "slo_centered"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("étude (1)") / "run"
    assert main([*SMALL, "utility=l1", f"hydra.run.dir={folder}"]) == 0
    return folder


def areas(results):
    return {name: entry["aeroc"] for name, entry in results["observers"].items()}


def test_a_run_writes_its_files_and_score_reads_them_back(finished, capsys):
    results = load(finished / "results.json")
    assert results["format"] == 1
    assert list(results["observers"]) == OBSERVERS
    assert results["config"]["utility"]["epsilon"] == 20
    assert "torch" in results["versions"]
    for name in ("eroc.png", "eroc.pdf", "report.html", "checkpoints/last.ckpt", "tensorboard"):
        assert (finished / name).exists()
    first = next(csv.DictReader((finished / "ratings.csv").read_text().splitlines()))
    assert list(first)[5:] == [
        "estimate_x",
        "true_x",
        "estimate_y",
        "true_y",
        "log_lambda",
        "expected_utility",
        "credible_level",
        *(f"credible_{end}_{name}" for name in "xy" for end in ("low", "high")),
    ]
    for flags in ([], ["--utility", "l1"]):
        capsys.readouterr()
        assert main(["score", str(finished / "ratings.csv"), "--json", *flags]) == 0
        assert areas(json.loads(capsys.readouterr().out)) == pytest.approx(
            areas(results), abs=1e-12
        )


@pytest.mark.parametrize(("setting", "same"), [("seed=0", True), ("seed=1", False)])
@pytest.mark.usefixtures("blank_figures")
def test_one_seed_gives_one_result(finished, tmp_path, setting, same):
    assert main([*SMALL, "utility=l1", setting, f"hydra.run.dir={tmp_path}"]) == 0
    assert (
        (tmp_path / "ratings.csv").read_bytes() == (finished / "ratings.csv").read_bytes()
    ) is same


@pytest.mark.usefixtures("blank_figures")
def test_a_checkpoint_skips_training_and_an_observer_never_sees_the_truth(finished, tmp_path):
    cases, found = draw(eroc.load_lab(*SMALL).task, 8), []
    for name, theta in (("true", cases.theta), ("shuffled", cases.theta.flip(1))):
        np.savez(tmp_path / name, images=cases.images.short(), present=cases.present, theta=theta)
        given = [f"test_set={tmp_path / name}.npz", f"checkpoint={finished}/checkpoints/last.ckpt"]
        assert main([*SMALL, "utility=l1", *given, f"hydra.run.dir={tmp_path / name}"]) == 0
        rows = csv.DictReader((tmp_path / name / "ratings.csv").read_text().splitlines())
        found.append([(row["rating"], row["estimate_x"]) for row in rows])
        assert not (tmp_path / name / "tensorboard" / "multitask").exists()
    assert found[0] == found[1]
    assert len(found[0]) == 16 * 6


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["task=lumpi"], "task=lumpi is unknown; choose from bke, clb"),
        (["utility=l2"], "utility=l2 is unknown"),
        (["task.noise.sigm=3"], "did you mean task.noise.sigma?"),
        (["task.noise.sigma=-3"], "task.noise.sigma is -3; set it to a positive number"),
        (["task.noise.sigma=1,2"], "add -m"),
        (["utility.epsilon=0"], "utility.epsilon is 0"),
        (["task.signal.width=[uniform,3,1]"], "task.signal.width is"),
        (["task.signal.location=[90,5]"], "task.signal.location has x around 90"),
        (["task.signal.location=[9,5]"], "use utility=one"),
        (["observers=[hybird]"], "did you mean hybrid?"),
        (["observers=[posterior,analytic]"], "analytic needs a known background"),
        (["task=clb", "observers=[hybrid]", "sampler.kind=plain"], "hybrid cannot use sampler"),
        (["task=clb", "task.system.width=1"], "no PRF"),
        (
            ["noise=poisson", "background=power_law", "task.background.mean=9999"],
            "needs Gaussian noise",
        ),
        (["noise=poisson", "task.signal.amplitude=-50"], "raise task.noise.floor"),
        (["process=smooth"], "which task.process hides"),
        (["task.process=no.such"], "task.process: cannot import no.such"),
        (["observers=[cho]", "observer.cho.channels=x"], "observer.cho.channels is 'x'"),
        (["task.cells.x=999", "task.cells.y=999"], "lower task.cells"),
        (["trainer.max_steps=0"], "trainer.max_steps is 0"),
        (["+trainer.max_epoch=3"], "trainer.max_epoch is not an argument"),
        (["seed=-1"], "seed is -1"),
        (["task=images"], "task.absent is not set"),
        (["search=capacity"], "put -m before it"),
        (["lumpy"], "write settings as key=value"),
        (["checkpoint=missing.ckpt"], "checkpoint missing.ckpt is not a file"),
        (["checkpoint=CHECKPOINT", "task.noise.sigma=99"], "task.noise.sigma (320.0, not 99.0)"),
        (["test_set=shape.npz"], "images is (4, 8, 8), but the task needs (N, 24, 32)"),
        (["test_set=nan.npz"], "image 0 has NaN"),
    ],
)
def test_bad_input_gets_one_line_before_any_training(
    finished, tmp_path, monkeypatch, capsys, settings, words
):
    monkeypatch.chdir(tmp_path)
    labels = {"present": [0, 0, 1, 1], "theta": np.full((4, 2), 10)}
    np.savez("shape", images=np.zeros((4, 8, 8)), **labels)
    np.savez("nan", images=np.full((4, 24, 32), np.nan), **labels)
    settings = [s.replace("CHECKPOINT", f"{finished}/checkpoints/last.ckpt") for s in settings]
    capsys.readouterr()
    assert main([*SMALL, *settings, "hydra.run.dir=out"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
    assert not (tmp_path / "out" / "tensorboard").exists()


@pytest.mark.usefixtures("blank_figures")
def test_results_are_replaced_only_on_request(tmp_path, capsys):
    settings = [*SMALL, "observers=[npw]", f"hydra.run.dir={tmp_path}"]
    (tmp_path / "notes.txt").write_text("mine")
    assert main(settings) == 0
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert main([*settings, "seed=1"]) == main(settings) == 2
    assert "overwrite=true" in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert main([*settings, "seed=1", "overwrite=true"]) == 0
    assert load(tmp_path / "results.json")["config"]["seed"] == 1
    assert (tmp_path / "notes.txt").exists()


def test_files_that_no_run_wrote_are_never_replaced(finished, tmp_path):
    (tmp_path / "ratings.csv").write_text("mine")
    assert main([*SMALL, "observers=[npw]", "overwrite=true", f"hydra.run.dir={tmp_path}"]) == 2
    assert (tmp_path / "ratings.csv").read_text() == "mine"
    assert main(["score", f"{finished}/ratings.csv", "--out", str(finished), "--overwrite"]) == 2


def test_the_report_is_rebuilt_offline_and_text_stays_text(tmp_path):
    name = "<script>alert(1)</script>"
    lab = eroc.load_lab(*SMALL, folder=tmp_path)
    eroc.Study(lab, {name: eroc.Npw, "=cmd()": eroc.Cho}, 8).run({"command": "x <img src=y>"})
    (tmp_path / "report.html").unlink()
    assert main(["report", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    assert "<img src=y" not in page
    assert page.count(' src="') == page.count(' src="data:') > 0
    assert "\n'=cmd()," in (tmp_path / "ratings.csv").read_text()


@pytest.mark.usefixtures("blank_figures")
def test_the_users_stacks_run_from_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cases = draw(eroc.load_lab(*SMALL).task, 120)
    np.save("absent.npy", cases.images[:120])
    np.save("présent 1.npy", cases.images[120:])
    rows = [f"{y};{x}".replace(".", ",") for x, y in cases.theta[120:].tolist()]
    (tmp_path / "truth.csv").write_text("\n".join(["Y;X", *rows]))
    common = [*SMALL, "utility=l1", "observers=[sub_ideal,posterior,slo,npw]"]
    files = ["task.absent=absent.npy", "task.present=présent 1.npy", "task.theta=truth.csv"]
    assert (
        main(["task=images", *files, *common, "task.signal.amplitude=240", "hydra.run.dir=a"]) == 0
    )
    last = list(csv.DictReader((tmp_path / "a" / "ratings.csv").read_text().splitlines()))[-1]
    assert (last["case"], float(last["true_x"])) == ("239", cases.theta[-1, 0].item())
    assert (
        main(
            [
                "task=inserted",
                "task.background.images=absent.npy",
                *common,
                "process=smooth",
                "hydra.run.dir=b",
            ]
        )
        == 0
    )
    assert (
        "reuse about 36 distinct backgrounds" in load(tmp_path / "b" / "results.json")["notes"][-1]
    )


def test_the_extension_example_runs_outside_the_checkout(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path, dirs_exist_ok=True)
    choices = ["background=ripples", "utility=cauchy", "observers=[brightest,posterior]"]
    run("--config-dir", "conf", *choices, *SMALL, "hydra.run.dir=out", cwd=tmp_path)
    results = load(tmp_path / "out" / "results.json")
    assert list(results["observers"]) == ["brightest", "posterior"]
    assert results["config"]["task"]["background"]["_target_"] == "extensions.Ripples"


@pytest.mark.usefixtures("blank_figures")
def test_reproduce_shares_networks_and_tabulates_every_study(tmp_path):
    small = [
        *SMALL[:2],
        "task.signal.location=[[uniform,8,16],12]",
        "observers=[sub_ideal,posterior]",
    ]
    assert main(["reproduce", "--out", str(tmp_path), *small, "trainer.max_steps=2"]) == 0
    logs = (log for log in tmp_path.glob("lumpy*/tensorboard/*") if log.name != "results")
    trained = {f"{log.parents[1].name}/{log.name}" for log in logs}
    assert trained == {"lumpy_quadratic200/multitask", "lumpy_l1/multitask"}
    assert "preset=standard" not in load(tmp_path / "clb" / "run.json")["overrides"]
    ours = load(tmp_path / "clb" / "results.json")["observers"]["sub_ideal"]["aeroc"]
    assert f"| clb | `sub_ideal` | 0.601 | {ours:.3f} |" in (tmp_path / "results.md").read_text(
        "utf-8"
    )
    assert len(list(tmp_path.glob("*.png"))) == 5


@pytest.mark.usefixtures("blank_figures")
def test_the_generator_example_trains_and_gives_a_bound(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    np.save(
        "backgrounds.npy", eroc.load_lab().task.backgrounds(20, np.random.default_rng(0), "train")
    )
    monkeypatch.setattr(sys, "argv", ["generator.py", "backgrounds.npy", "--steps", "20"])
    runpy.run_path("generator.py", run_name="__main__")
    settings = ["experiment=generated", "preset=smoke", "test_size=4", "observers=[mcmc,hybrid]"]
    assert main(["--config-dir", "conf", *settings, "hydra.run.dir=out"]) == 0
    results = load(tmp_path / "out" / "results.json")
    assert results["observers"]["hybrid"]["diagnostics"]["sampler"] == "latent"
    assert "those of the generator's images" in str(results["notes"])


@pytest.mark.usefixtures("no_report")
def test_the_closing_command_reuses_the_network_for_another_utility(tmp_path, capsys):
    settings = [*SMALL, "utility=l1", "observers=[posterior]", "trainer.max_steps=2"]
    assert main([*settings, f"hydra.run.dir={tmp_path}/first"]) == 0
    *_, closer, other = capsys.readouterr().out.splitlines()
    assert closer.endswith("preset=cpu")
    assert "max_steps" not in closer
    again = shlex.split(other.partition("python -m eroc_lightning")[2])
    assert main([*again, f"hydra.run.dir={tmp_path}/second"]) == 0
    assert "quadratic" in load(tmp_path / "second" / "results.json")["task"]
    assert not (tmp_path / "second" / "tensorboard").exists()
