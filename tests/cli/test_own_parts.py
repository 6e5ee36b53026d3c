"""The user's network, optimizer, callbacks and logger from the command line, and `load_run`."""

import csv
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import yaml
from helpers import ROOT, SMALL, draw, load
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata
from torch import nn

import eroc_lightning as eroc
from eroc_lightning.cli.main import main
from eroc_lightning.studies.scoring import rate

pytestmark = pytest.mark.usefixtures("blank_figures")
TINY = [*SMALL, "trainer.max_steps=4", "trainer.val_check_interval=2", "test_size=8"]
TINY += ["bracket.size=0", "network.channels=4", "network.shared_layers=1"]
MINE = {
    "network/mine.yaml": "module: {_target_: own_networks.Backbone, activation: "
    "{_target_: torch.nn.LeakyReLU, negative_slope: 0.3}}",
    "optimizer/mine.yaml": "{_target_: torch.optim.RMSprop, _partial_: true, lr: 0.003}",
    "callbacks/mine.yaml": "stop: {_target_: own_networks.Stop, at: 3, how: ask}",
}


def rated(folder, observer):
    rows = csv.DictReader((folder / "ratings.csv").read_text().splitlines())
    return [float(row["rating"]) for row in rows if row["observer"] == observer]


def rates_as_the_run(lab, folder, name, observer):
    images = [next(lab.task.cases("test", c, 8, lab.seed)).images for c in (False, True)]
    found = observer(lab)(torch.cat(images)).rating.tolist()
    return found == pytest.approx(rated(folder, name), abs=1e-5)


@pytest.fixture
def own_groups(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"network/tiny": "channels: 7", "trainer/short": "max_steps: 3", "trainer/cpu": "a: 1"}
    for name, verb in ("added", ""), ("chosen", "override "):
        listed = f"[{verb}/network: tiny, {verb}/trainer: short]"
        files[f"experiment/{name}"] = f"# @package _global_\ndefaults: {listed}"
    for name, text in files.items():
        (tmp_path / "conf" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "conf" / f"{name}.yaml").write_text(text)
    return ["--config-dir", "conf", "task=bke", "observers=[npw]", "test_size=4", "report=false"]


@pytest.mark.parametrize(
    "choice",
    ["+network=tiny +trainer=short preset=smoke", "experiment=added", "experiment=chosen"],
)
def test_groups_that_a_user_added_before_we_had_them_still_apply(choice, own_groups, tmp_path):
    assert main(["-m", *own_groups, *choice.split(), "seed=0,1", "hydra.sweep.dir=out"]) == 0
    assert main(["resume", "out"]) == 0
    stored = load(tmp_path / "out" / "1" / "run.json")
    assert stored["config"]["network"]["channels"] == 7
    assert stored["config"]["trainer"]["max_steps"] == 3
    assert "~" not in stored["command"]
    assert eroc.load_run(tmp_path / "out" / "1", "seed=5").architecture.channels == 7


def test_a_file_that_ours_hides_is_named_and_a_needless_plus_is_explained(own_groups, capsys):
    assert main([*own_groups, "trainer=cpu", "hydra.run.dir=out"]) == 0
    assert "cpu.yaml was not read" in " ".join(capsys.readouterr().err.split())
    assert main([*own_groups, "+logger=csv"]) == 2
    assert "drop the +" in capsys.readouterr().err


def test_a_folder_of_configs_extends_each_group_and_the_run_reopens(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in MINE.items():
        (tmp_path / "conf" / name).parent.mkdir(parents=True)
        (tmp_path / "conf" / name).write_text(text)
    groups = ["+network=mine", "optimizer=mine", "callbacks=mine", "logger=csv"]
    more = ["observers=[sub_ideal]", "+trainer.log_every_n_steps=1", "training.schedule=constant"]
    assert main(["--config-dir", "conf", *TINY, *groups, *more, "hydra.run.dir=run"]) == 0
    folder = tmp_path / "run"
    assert load(folder / "results.json")["training"]["multitask"]["steps_done"] == 3
    assert [path.name for path in (folder / "checkpoints").iterdir()] == ["last.ckpt"]
    assert not (folder / "tensorboard").exists()
    (metrics,) = folder.glob("logs/multitask/*/metrics.csv")
    assert {row["lr-RMSprop-1"] for row in csv.DictReader(metrics.open())} - {""} == {"0.003"}

    monkeypatch.chdir(ROOT)
    assert eroc.load_run(folder, "task.noise.sigma=9", "checkpoint=null").task.noise.sigma == 9
    shutil.rmtree(tmp_path / "conf")
    lab = eroc.load_run(folder)
    assert rates_as_the_run(lab, folder, "sub_ideal", eroc.SubIdeal)
    (activation,) = (m for m in lab.network("multitask").modules() if isinstance(m, nn.LeakyReLU))
    assert activation.negative_slope == 0.3


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    settings = ["task.noise.sigma=200,300", "utility.epsilon=50", "observers=[posterior,sub_ideal]"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("eroc_lightning.studies.report._run_sections", lambda *_: [])
        patch.setattr(
            "eroc_lightning.learning.loggers.Figures.on_validation_batch_end", lambda *_: 0
        )
        assert main(["-m", *TINY, *settings, f"hydra.sweep.dir={folder}"]) == 0
    return folder


@pytest.mark.parametrize(("job", "sigma"), [("0", 200), ("1", 300)])
def test_tensorboard_gets_each_jobs_settings_and_final_areas(sweep, job, sigma):
    logs = sweep / job / "tensorboard"
    events = EventAccumulator(str(logs / "results")).Reload()
    content = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    settings = metadata.parse_session_start_info_plugin_data(content).hparams
    assert settings["task.noise.sigma"].number_value == sigma
    area = load(sweep / job / "results.json")["observers"]["posterior"]["aeroc"]
    assert events.Scalars("aeroc/posterior")[0].value == pytest.approx(area)
    saved = yaml.safe_load((logs / "multitask" / "hparams.yaml").read_text())
    assert saved["task"]["noise"]["sigma"] == sigma


def test_load_run_needs_no_training_and_writes_nothing_in_the_run(sweep, monkeypatch):
    before = sorted(sweep.rglob("*"))
    other = eroc.load_run(sweep / "1", "utility=l1", "sampler.chains=3")
    assert (type(other.utility), other.utility.epsilon) == (eroc.L1Utility, 20)
    assert (other.task.noise.sigma, other.sampler.chains) == (300, 3)
    other.network("multitask")
    assert other.checkpoints["multitask"]["steps_before"] == 4  # fitted to the new utility

    monkeypatch.setattr("eroc_lightning.learning.fit.fit", None)
    lab = eroc.load_run(sweep / "1")
    assert lab.utility.epsilon == 50
    assert rates_as_the_run(lab, sweep / "1", "posterior", eroc.Posterior)
    assert rates_as_the_run(lab, sweep / "1", "sub_ideal", eroc.SubIdeal)
    assert sorted(sweep.rglob("*")) == before


def test_load_run_says_what_is_wrong_with_a_folder(sweep, tmp_path):
    unfinished = ROOT / "tests/data/format_3_unfinished"
    for folder, words in (sweep, "one of its jobs"), (tmp_path, "no run"), (unfinished, "resume"):
        with pytest.raises(eroc.InputError, match=words):
            eroc.load_run(folder)
    with pytest.raises(eroc.InputError, match="another task.*checkpoint=null"):
        eroc.load_run(sweep / "0", "task.noise.sigma=9")


@pytest.mark.parametrize("name", ["format_1", "format_3_run"])
def test_load_run_opens_the_runs_of_earlier_releases(name):
    lab = eroc.load_run(ROOT / "tests/data" / name)
    assert eroc.Posterior(lab)(draw(lab.task, 2).images).rating.isfinite().all()
    assert not lab.path.joinpath("tensorboard").exists()


def test_load_run_finds_a_stack_that_was_named_from_another_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("b.npy", np.random.default_rng(0).normal(size=(60, 16, 16)))
    stack = ["task=inserted", "task.background.images=b.npy", "task.signal.location=[8,8]"]
    assert main([*stack, "observers=[npw]", "utility=one", "test_size=8", "hydra.run.dir=run"]) == 0
    monkeypatch.chdir(ROOT)
    assert draw(eroc.load_run(tmp_path / "run").task, 2).images.shape == (4, 16, 16)


def test_the_capacity_search_varies_the_depth_of_the_users_module(tmp_path, capsys):
    search = ["-m", "search=capacity", "hydra.sweeper.max_layers=2", *TINY[:-1], "logger=none"]
    own = "network.module=own_networks.Backbone"
    assert main([*search, own, f"hydra.sweep.dir={tmp_path}"]) == 0
    assert "Chosen: network.depth=" in capsys.readouterr().out
    saved = [torch.load(path)["state_dict"] for path in sorted(tmp_path.glob("*/*/last.ckpt"))]
    assert len(saved[1]) == len(saved[0]) + 2
    assert main([*search, "network.module=own_networks.Whole", f"hydra.sweep.dir={tmp_path}/w"])
    assert "no depth to search" in capsys.readouterr().err


def test_the_arguments_in_a_target_block_stand(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = "network.module={_target_:own_networks.Layered,shared_layers:3}"
    logs = ["logger=csv", "+logger.save_dir=mine", "+logger.name=trial"]
    assert len(eroc.load_lab(*TINY, module, *logs).network("multitask").module) == 3
    assert list(tmp_path.glob("mine/trial/*/metrics.csv"))
    lab = eroc.load_lab(*TINY, module, "+logger.log_graph=false")
    lab.network("multitask")
    assert list(lab.path.glob("tensorboard/multitask/events*"))


def test_load_run_passes_over_the_checkpoints_of_a_users_callback(tmp_path):
    mine = ["callbacks=model_checkpoint", "+callbacks.model_checkpoint.filename=zz"]
    mine += [f"callbacks.model_checkpoint.dirpath={tmp_path / 'checkpoints'}"]
    assert main([*TINY, *mine, "observers=[sub_ideal]", f"hydra.run.dir={tmp_path}"]) == 0
    assert (tmp_path / "checkpoints" / "zz.ckpt").exists()
    assert eroc.load_run(tmp_path).checkpoint.name == "posterior.ckpt"


def test_a_network_of_a_stack_serves_again_and_no_override_reorders_theta(tmp_path):
    for name, images in zip(
        "ap", np.random.default_rng(0).normal(size=(2, 100, 16, 16)), strict=True
    ):
        np.save(tmp_path / f"{name}.npy", images)
    stacks = ["task=images", f"task.absent={tmp_path}/a.npy", f"task.present={tmp_path}/p.npy"]
    common = ["preset=smoke", "trainer.max_steps=2", "report=false"]
    run = tmp_path / "run"
    assert main([*stacks, *common, "observers=[posterior]", f"hydra.run.dir={run}"]) == 0
    again = rate(eroc.load_run(run), eroc.Posterior)
    assert again.rating.tolist() == pytest.approx(rated(run, "posterior"), abs=1e-5)

    shape = ["signal=custom", "task.signal.profile=own_networks.blob", "observers=[npw]"]
    shape += ["+task.signal.b=[uniform,1,2]", "+task.signal.a=[uniform,1,2]", "test_size=4"]
    shape += ["task.signal.amplitude=3", "task.signal.location=[4,4]", "task.system.shape=[8,8]"]
    assert main(["task=bke", *common, *shape, f"hydra.run.dir={tmp_path}/shape"]) == 0
    lab = eroc.load_run(tmp_path / "shape", "task.signal.b=[uniform,1,3]")
    assert lab.task.signal.names == ("b", "a")


def test_load_lab_works_from_threads():
    def sigma(value):
        return eroc.load_lab("task=bke", f"task.noise.sigma={value}").task.noise.sigma

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(sigma, range(1, 5))) == [1, 2, 3, 4]
