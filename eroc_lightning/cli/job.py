"""One Hydra job: a study, a point of a sweep, or a trial of the capacity search."""

import os
import shlex
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from eroc_lightning.cli.compose import (
    as_setting,
    config_folders,
    preset,
    resolved,
    with_standard_training,
)
from eroc_lightning.cli.main import one_line
from eroc_lightning.errors import InputError, require_choice, require_count
from eroc_lightning.learning.ranks import is_first_process
from eroc_lightning.progress import notify
from eroc_lightning.storage import read_json, write_json, write_text
from eroc_lightning.studies import folders as runs
from eroc_lightning.studies.verdict import run_for_terminal

THREADS_VARIABLE = "EROC_THREADS"


class Refused(BaseException):
    """Carries an InputError past Hydra, which adds to an Exception or reduces it to a warning."""


def processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_distributed(cfg: DictConfig) -> bool:
    return any(cfg.get("trainer", {}).get(key, 1) != 1 for key in ("devices", "num_nodes"))


def invocation(arguments: list[str]) -> dict[str, Any]:
    """How to start a run or a sweep again."""
    kept = [
        a
        for a in arguments
        if not a.startswith(("hydra.run.dir=", "hydra.sweep.dir=", "overwrite="))
    ]
    command = shlex.join(["python", "-m", "eroc_lightning", *kept])
    return {"arguments": kept, "command": command, "cwd": os.getcwd()}


def how_to_resume(folder: Path) -> str:
    return f"To go on: python -m eroc_lightning resume {shlex.quote(str(folder))}"


def run_job(cfg: DictConfig) -> dict[str, Any] | None:
    hydra = HydraConfig.get()
    flags = [flag for path in config_folders(hydra) for flag in ("--config-dir", str(path))]
    record = invocation([*flags, *hydra.overrides.task])
    record["overrides"] = record["arguments"][len(flags) :]
    if hydra.mode == RunMode.MULTIRUN:
        return _run_in_sweep(cfg, Path(hydra.runtime.output_dir), record, hydra.job.num)
    _run_alone(cfg, Path(hydra.runtime.output_dir), record)
    return None


def _run_alone(cfg: DictConfig, folder: Path, record: dict[str, Any]) -> None:
    try:
        if results := _work(cfg, folder, record, cfg.overwrite, reuse=False):
            print(f"\n{run_for_terminal(results)}\n\nResults: {folder}")
            for line in _next_commands(cfg, folder, record["arguments"], results):
                print(line)
    except (InputError, OSError) as error:
        raise Refused(error) from None
    except KeyboardInterrupt as stop:
        if (folder / runs.RUN).exists():
            stop.add_note(how_to_resume(folder))
        raise
    finally:
        if not any(folder.iterdir()) and folder != Path.cwd():
            folder.rmdir()  # Hydra made it for a run that was refused


def _next_commands(
    cfg: DictConfig, folder: Path, arguments: list[str], results: dict[str, Any]
) -> Iterator[str]:
    """How to train a closer network, and how to use this one again."""

    def changed(without: tuple[str, ...], *settings: str) -> str:
        kept = [a for a in arguments if not a.lstrip("+").startswith((*without, "checkpoint="))]
        return invocation([*kept, *settings])["command"]

    network, choices = results["training"].get("posterior"), HydraConfig.get().runtime.choices
    if not network:
        return
    steps, plain = network["steps_done"], not choices.get("experiment")
    brief = steps == cfg.per_task.brief.steps or (plain and choices.get("task") == "lumpy")
    if steps < preset("thorough").trainer.max_steps and not network.get("stalled"):
        below_standard = brief and steps < preset("standard").per_task.brief.steps
        longer = "standard" if below_standard else "thorough"
        longer = "cpu" if choices.get("preset") == "smoke" else longer
        command = changed(("preset=", "trainer.max_steps="), f"preset={longer}")
        yield f"For a closer network: {command}"
    if choices.get("utility") != "one":
        other = "utility=quadratic" if choices.get("utility") == "l1" else "utility=l1"
        given = as_setting("checkpoint", folder / "checkpoints" / "posterior.ckpt")
        # An experiment may hold settings that only its own utility takes.
        command = changed(("utility=", "utility."), other, given) if plain else f"add {given}"
        yield f"For another utility, with this network: {command}"


def _run_in_sweep(
    cfg: DictConfig, folder: Path, record: dict[str, Any], number: int
) -> dict[str, Any] | None:
    """A failure is recorded in the job's folder, and costs no other job."""
    notify(f"job {number}: {' '.join(record['overrides'])}")
    try:
        leads = is_first_process(distributed=is_distributed(cfg))
        overwrite = leads and runs.enlist_job(folder, number, record["overrides"])
        if "defaults" not in runs.sweep_of(folder):  # all its jobs must train alike
            cfg = with_standard_training(cfg)
        results = _work(cfg, folder, record, overwrite, reuse=not overwrite)
        if leads:
            (folder / runs.ERROR).unlink()
        return results
    except Exception as error:
        message, details = one_line(error), ""
        if not isinstance(error, InputError):
            message, details = f"{type(error).__name__}: {message}", traceback.format_exc()
        notify(f"job {number} failed: {message}")
        write_text(folder / runs.ERROR, f"{message}\n{details}")
        return None


def _work(
    cfg: DictConfig, folder: Path, record: dict[str, Any], overwrite: bool, reuse: bool
) -> dict[str, Any]:
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # for the user's own modules, as under python -m
    import torch  # deferred, so that --help and mistyped settings answer at once

    from eroc_lightning.cli.build import build_lab, build_study
    from eroc_lightning.devices import device_name

    config = resolved(cfg)
    require_choice((True, False), overwrite=config.pop("overwrite"))
    is_trial = config.pop("trial", False)
    record |= {"config": config, "defaults": runs.DEFAULTS}
    if not overwrite:
        record |= runs.as_it_was_started(folder, record, config)
    config = record["config"]
    if is_trial and config["checkpoint"]:
        raise InputError("checkpoint= would skip the training that the search compares; drop it")
    # Launchers set their workers' thread counts, and sums depend on the count in the last digits.
    threads = config["threads"] or min(
        int(os.environ.get(THREADS_VARIABLE, processors())), processors()
    )
    require_count(1, threads=threads)
    torch.set_num_threads(threads)

    chosen = any(setting.lstrip("+").startswith("observers=") for setting in record["overrides"])
    folders = config_folders(HydraConfig.get())
    study = None if is_trial else build_study(config, folder, folders, chosen)
    lab = study.lab if study else build_lab(config, folder)
    if reuse and runs.is_finished(folder) and runs.is_same_run(folder, config):
        return read_json(folder / (runs.TRIAL if is_trial else runs.RESULTS))
    if is_first_process(lab.training.distributed):
        keep = Path(lab.checkpoint) if lab.checkpoint else None
        runs.claim_run(folder, record, overwrite, keep)
        shared = f", training in {lab.training.processes} processes" * lab.training.distributed
        notify(f"Device: {device_name(lab.training.device)}{shared}")
    if study:
        return study.run({"command": record["command"], "config": config})
    lab.network("multitask")
    history = lab.checkpoints["multitask"]["history"]
    best = min(history, key=lambda entry: entry["detection_loss"])
    losses = best if lab.training.keep_best else history[-1]
    write_json(folder / runs.TRIAL, losses)
    return losses
