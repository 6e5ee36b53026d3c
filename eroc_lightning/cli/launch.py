"""Starts Hydra for a run or a sweep, and resumes either."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from eroc_lightning.cli.compose import (
    CONF,
    as_setting,
    explain,
    quoted,
    typed_overrides,
    types_ranges,
)
from eroc_lightning.cli.frozen import compose_jobs_from, freeze, thaw
from eroc_lightning.cli.job import (
    Refused,
    how_to_resume,
    invocation,
    minimises,
    run_alone,
    run_job,
    split_arguments,
    stored_run,
)
from eroc_lightning.cli.main import folder_argument
from eroc_lightning.cli.processes import as_command, environment, is_slurm, tie_joblib_workers
from eroc_lightning.errors import InputError
from eroc_lightning.learning.ranks import own_process_group
from eroc_lightning.legacy.groups import making_room
from eroc_lightning.progress import notify
from eroc_lightning.storage import write_json
from eroc_lightning.studies import folders as runs


class ClaimSweep(Callback):
    """Checks a sweep and takes its folder, before Hydra writes anything there.

    Hydra makes the instances, so `launch` and this share their state through the class.
    """

    folder: Path | None = None
    resuming = False
    until_the_end = ExitStack()

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        try:
            _require_workable_launcher(config)
            ClaimSweep.folder = self._claim(config)
        except (InputError, OSError) as error:
            raise Refused(error) from None
        except (HydraException, OmegaConfBaseException) as error:
            raise Refused(explain(error, sys.argv[1:])) from None
        _prepare_optuna(config)
        if "Joblib" in config.hydra.launcher._target_:
            tie_joblib_workers()

    def _claim(self, config: DictConfig) -> Path:
        from eroc_lightning.cli.search import asked  # SciPy is slow to import

        folder = Path(config.hydra.sweep.dir).absolute()
        record = invocation(sys.argv[1:]) | {"frozen": freeze(config)} | asked(config)
        self.until_the_end.enter_context(runs.held(folder))
        if self.resuming:
            write_json(folder / runs.SWEEP, record | runs.read_sweep(folder))
        else:
            runs.claim_sweep(folder, record, config.overwrite is True)
        compose_jobs_from(record["frozen"], folder)
        return folder

    def on_run_start(self, config: DictConfig, **_: Any) -> None:
        if "trial" in config:
            raise Refused(InputError("search=capacity is a sweep; put -m before it"))
        if config.threshold.along or config.hydra.runtime.choices.get("search") == "threshold":
            raise Refused(InputError("a threshold needs a sweep; put -m before the settings"))
        if config.hydra.runtime.choices.get("search") == "design" or types_ranges(config):
            raise Refused(InputError("a design is searched by a sweep; add -m and search=design"))


def _prepare_optuna(config: DictConfig) -> None:
    """With no seed, a resumed sweep would propose other trials than its folders hold."""
    sweeper = config.hydra.sweeper
    if OmegaConf.select(sweeper, "sampler.seed", default=0) is None:
        sweeper.sampler.seed = config.seed
    if minimises(sweeper):
        notify(
            "This sweep seeks the lowest area; add hydra.sweeper.direction=maximize for the best."
        )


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
    by_slurm = is_slurm(launcher) and launcher.tasks_per_node == config.trainer.devices
    if values - {"1", "auto", "None"} and not by_slurm:
        raise InputError(
            "trainer.devices > 1 (DDP) cannot run inside this sweep; use hydra/launcher="
            "submitit_slurm with hydra.launcher.tasks_per_node equal to trainer.devices, or "
            "hydra/launcher=joblib with one device a job"
        )


@contextmanager
def _command(arguments: list[str]) -> Iterator[None]:
    """Hydra reads the command from `sys.argv`, and so does DDP to start its other processes."""
    logging.getLogger("hydra.utils").disabled = True  # it logs the errors that it also raises
    original, sys.argv = sys.argv, [sys.argv[0], *arguments]
    try:
        with as_command(), own_process_group():
            yield
    finally:
        sys.argv = original


def launch(arguments: list[str], resuming: bool = False) -> None:
    """Carry out a command line. A sweep that is `resuming` already has its folder."""
    arguments = [quoted(argument) for argument in arguments]
    flags, words = split_arguments(arguments)
    if settings := [word for word in words if "=" in word]:
        first = arguments.index(settings[0])  # Hydra wants all the settings side by side
        arguments[first:first] = making_room(settings, flags)
    ClaimSweep.folder, ClaimSweep.resuming = None, resuming
    with ClaimSweep.until_the_end, _command(arguments):
        try:
            _run_hydra(arguments)
            if ClaimSweep.folder and not _summarise(ClaimSweep.folder):
                raise InputError("some jobs failed; error.txt in each one's folder says why")
        except KeyboardInterrupt as stop:
            if ClaimSweep.folder:
                stop.add_note(how_to_resume(ClaimSweep.folder))
            raise


def _run_hydra(arguments: list[str]) -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise, so that errors can be reworded
    try:
        hydra.main(str(CONF), "config", version_base="1.3")(run_job)()
    except Refused as refusal:
        raise refusal.args[0] from None
    except (HydraException, OmegaConfBaseException) as error:
        raise explain(error, arguments) from None
    except Exception as error:
        if not ClaimSweep.folder:
            raise
        _summarise(ClaimSweep.folder)  # the launcher failed, but finished jobs still count
        raise InputError(f"the sweep stopped: {error}") from error
    if ClaimSweep.folder:
        runs.clear_stages(ClaimSweep.folder)


def _summarise(folder: Path) -> bool:
    from eroc_lightning.studies.report import write_sweep_report  # Matplotlib is slow to import

    summary, succeeded = write_sweep_report(folder)
    print(f"\n{summary}\n\nResults: {folder}")
    return succeeded


def resume(arguments: list[str]) -> None:
    folder = folder_argument(
        "resume", "Finish a run or a sweep that was stopped.", arguments
    ).absolute()
    if (folder / runs.SWEEP).exists():
        _resume_sweep(folder)
    elif (folder / runs.RUN).exists() or runs.holds_results(folder):
        resume_run(folder)
    else:
        raise InputError(f"{folder} holds no run or sweep; name the folder that has its run.json")


def where_it_began(record: dict[str, Any]) -> "chdir[str]":
    """Its paths may be relative. If that folder is gone, they start at this one."""
    return chdir(record["cwd"] if Path(record["cwd"]).is_dir() else ".")


def resume_run(folder: Path) -> None:
    if runs.is_finished(folder):
        from eroc_lightning.studies.report import finish_run

        print(f"Results: {folder}" if finish_run(folder) else f"{folder} is already finished.")
        return
    record = stored_run(folder)
    variables = environment(record["environment"])
    with _command(["resume", str(folder)]), where_it_began(record), variables:
        run_alone(folder, record)


def _resume_sweep(folder: Path) -> None:
    record = runs.read_sweep(folder)
    flags, settings = split_arguments(record["arguments"])
    with runs.held(folder), where_it_began(record), ExitStack() as stack:
        if frozen := record.get("frozen"):
            flags |= dict.fromkeys(("--config-path", "--config-dir"), str(thaw(frozen, folder)))
            stack.enter_context(environment(frozen["environment"]))
        where = [word for flag in flags.items() for word in flag]
        launch(["-m", *where, *settings, as_setting("hydra.sweep.dir", folder)], resuming=True)
