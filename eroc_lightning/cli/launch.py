"""Starts Hydra for a run or a sweep, and resumes either."""

import logging
import os
import sys
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from eroc_lightning.cli.compose import CONF, as_setting, explain, quoted, typed_overrides
from eroc_lightning.cli.job import (
    THREADS_VARIABLE,
    Refused,
    how_to_resume,
    invocation,
    processors,
    run_job,
)
from eroc_lightning.cli.main import folder_argument
from eroc_lightning.errors import InputError
from eroc_lightning.learning.ranks import own_process_group
from eroc_lightning.storage import read_json
from eroc_lightning.studies import folders as runs


class ClaimSweep(Callback):
    """Checks a sweep and takes its folder, before Hydra writes anything there."""

    folder: Path | None = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        from eroc_lightning.cli.search import asked  # SciPy is slow to import

        folder = Path(config.hydra.sweep.dir).absolute()
        try:
            _require_workable_launcher(config)
            record = invocation(sys.argv[1:]) | asked(config)
            runs.claim_sweep(folder, record, config.overwrite is True)
        except (InputError, OSError) as error:
            raise Refused(error) from None
        ClaimSweep.folder = folder

    def on_run_start(self, config: DictConfig, **_: Any) -> None:
        if "trial" in config:
            raise Refused(InputError("search=capacity is a sweep; put -m before it"))
        if config.threshold.along or config.hydra.runtime.choices.get("search") == "threshold":
            raise Refused(InputError("a threshold needs a sweep; put -m before the settings"))


def _require_workable_launcher(config: DictConfig) -> None:
    """DDP starts its other processes by repeating the command, which would repeat the sweep."""
    swept = [o.partition("=") for o in typed_overrides(config)]
    values = {
        str(OmegaConf.select(config, f"trainer.{key}"))
        for key in ("devices", "num_nodes", "strategy")
    }
    values |= {
        value
        for key, _, text in swept
        if key.lstrip("+") in ("trainer.devices", "trainer.num_nodes", "trainer.strategy")
        for value in text.split(",")
    }
    launcher = config.hydra.launcher
    by_slurm = "Slurm" in launcher._target_ and launcher.tasks_per_node == config.trainer.devices
    if values - {"1", "auto", "None"} and not by_slurm:
        raise InputError(
            "trainer.devices > 1 (DDP) cannot run inside this sweep; use hydra/launcher="
            "submitit_slurm with hydra.launcher.tasks_per_node equal to trainer.devices, or "
            "hydra/launcher=joblib with one device a job"
        )


def launch(arguments: list[str]) -> None:
    arguments = [quoted(argument) for argument in arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise, so that errors can be reworded
    threads = os.environ.get("OMP_NUM_THREADS", "")
    os.environ.setdefault(THREADS_VARIABLE, threads if threads.isdigit() else str(processors()))
    if "OMP_WAIT_POLICY" not in os.environ:
        # Idle OpenMP threads spin for milliseconds by default, on cores that another run's
        # threads are waiting for. torch reads this as it loads.
        os.environ.setdefault("GOMP_SPINCOUNT", "500")
    os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")  # DDP's advice is not for users
    logging.getLogger("hydra.utils").disabled = True  # it logs the errors that it also raises
    # Hydra reads the command from here, and so does DDP when it starts its other processes.
    original, sys.argv = sys.argv, [sys.argv[0], *arguments]
    ClaimSweep.folder = None
    try:
        with own_process_group():
            hydra.main(str(CONF), "config", version_base="1.3")(run_job)()
    except Refused as refusal:
        raise refusal.args[0] from None
    except (HydraException, OmegaConfBaseException) as error:
        raise explain(error, arguments) from None
    except KeyboardInterrupt as stop:
        if ClaimSweep.folder:
            stop.add_note(how_to_resume(ClaimSweep.folder))
        raise
    except Exception as error:
        if not ClaimSweep.folder:
            raise
        _summarise(ClaimSweep.folder)  # the launcher failed, but finished jobs still count
        raise InputError(f"the sweep stopped: {error}") from error
    finally:
        sys.argv = original
    if ClaimSweep.folder and not _summarise(ClaimSweep.folder):
        raise InputError("some jobs failed; error.txt in each one's folder says why")


def _summarise(folder: Path) -> bool:
    from eroc_lightning.studies.report import write_sweep_report  # Matplotlib is slow to import

    summary, succeeded = write_sweep_report(folder)
    print(f"\n{summary}\n\nResults: {folder}")
    return succeeded


def resume(arguments: list[str]) -> None:
    folder = folder_argument(
        "resume", "Finish a run or a sweep that was stopped.", arguments
    ).absolute()
    is_sweep = (folder / runs.SWEEP).exists()
    if not is_sweep and not (folder / runs.RUN).exists():
        raise InputError(f"{folder} holds no run or sweep; name the folder that has its run.json")
    if not is_sweep and runs.is_finished(folder):
        print(f"{folder} is already finished.")
        return
    record = read_json(folder / (runs.SWEEP if is_sweep else runs.RUN))
    if Path(record["cwd"]).is_dir():
        os.chdir(record["cwd"])  # its paths may be relative
    launch(
        [*record["arguments"], as_setting(f"hydra.{'sweep' if is_sweep else 'run'}.dir", folder)]
    )
