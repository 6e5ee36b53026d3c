"""One job: a study, a point of a sweep, or a trial of the capacity search.

Hydra's part ends when the job's record is made. That record, which run.json stores, is all that
the work needs, so a run resumes without being composed again.
"""

import argparse
import math
import os
import shlex
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from eroc_lightning.cli.compose import as_setting, config_folders, hidden_files, preset, resolved
from eroc_lightning.cli.frozen import conf_of
from eroc_lightning.cli.main import one_line
from eroc_lightning.cli.processes import default_threads, end_with_command, is_slurm
from eroc_lightning.errors import InputError, require_choice, require_count, require_memory
from eroc_lightning.learning.ranks import is_first_process
from eroc_lightning.legacy import runs as legacy
from eroc_lightning.legacy.groups import WITHOUT_OURS
from eroc_lightning.progress import notify
from eroc_lightning.storage import (
    Damaged,
    WriteFailed,
    content_key,
    read_json,
    write_json,
    write_text,
)
from eroc_lightning.studies import folders as runs
from eroc_lightning.studies.designs import objective_of, sentences
from eroc_lightning.studies.verdict import run_for_terminal

Record = dict[str, Any]
_BYTES_A_THREAD = 2**23  # its stack


class Refused(BaseException):
    """Carries an InputError past Hydra, which adds to an Exception or reduces it to a warning."""


class JobResults(dict):
    """What a job returns: its results, of which `float()` is the area that a sweeper is to raise.

    A job that failed has none, and the `worst` of all numbers, since NaN would stop Optuna.
    """

    objective: str | None = None
    worst = -math.inf

    def __float__(self) -> float:
        if not (entries := self.get("observers")):
            return self.worst
        families = {name: entry.get("family") for name, entry in entries.items()}
        return float(entries[objective_of(families, self.objective)]["aeroc"])


def invocation(arguments: list[str]) -> Record:
    """How to start a run or a sweep again."""
    kept = [
        a
        for a in arguments
        if not a.lstrip("+").startswith(("hydra.run.dir=", "hydra.sweep.dir=", "overwrite="))
        and a not in WITHOUT_OURS
    ]
    command = shlex.join(["python", "-m", "eroc_lightning", *kept])
    return {"arguments": kept, "command": command, "cwd": os.getcwd()}


def split_arguments(arguments: list[str]) -> tuple[dict[str, str], list[str]]:
    """Hydra's flags that say where the config files are, and the settings."""
    parser = argparse.ArgumentParser(add_help=False)
    for name in ("path", "dir", "name"):
        parser.add_argument(f"--config-{name}", f"-c{name[0]}", dest=f"--config-{name}")
    known, rest = parser.parse_known_args(arguments)
    flags = {flag: value for flag, value in vars(known).items() if value is not None}
    return flags, [argument for argument in rest if not argument.startswith("-")]


def how_to_resume(folder: Path) -> str:
    return f"To go on: python -m eroc_lightning resume {shlex.quote(str(folder))}"


def stored_run(folder: Path) -> Record:
    """The record of the run in a folder, whichever release wrote it.

    Its `config` is ready to build from, and any relative paths in that start at its `cwd`.
    """
    return legacy.updated_run(_as_stored(folder))


def _as_stored(folder: Path) -> Record:
    try:
        return runs.read_run(folder)
    except Damaged:
        if not runs.holds_results(folder):
            raise
    results = read_json(folder / runs.RESULTS)
    if "config" not in results:
        raise Damaged(f"{folder} stores no settings, because its study was run from Python")
    return invocation([]) | {key: results[key] for key in ("config", "command")} | {"overrides": []}


def run_job(cfg: DictConfig) -> JobResults | None:
    """The function that Hydra calls."""
    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    for note in hidden_files(hydra):
        notify(note)
    if hydra.mode == RunMode.MULTIRUN:
        results = JobResults(_run_in_sweep(cfg, folder, hydra) or {})
        results.objective = results.get("config", {}).get("objective")
        results.worst = math.inf if minimises(hydra.sweeper) else -math.inf
        return results
    try:
        record = _record(cfg, hydra, sys.argv[1:], hydra.runtime.cwd)
        run_alone(folder, record, cfg.overwrite)
    except (InputError, OSError) as error:
        raise Refused(error) from None
    finally:
        if not any(folder.iterdir()) and folder != Path.cwd():
            folder.rmdir()  # Hydra made it for a run that was refused
    return None


def minimises(sweeper: DictConfig) -> bool:
    """Whether Optuna's sweeper seeks the lowest area, as it does by default."""
    return str(sweeper.get("direction")).endswith("minimize")


def _record(cfg: DictConfig, hydra: Any, typed: list[str], cwd: str) -> Record:
    """All that a job is, from its settings and the command that was `typed` in the folder `cwd`."""
    config, (flags, settings) = resolved(cfg), split_arguments(typed)
    require_choice((True, False), overwrite=config.pop("overwrite"))
    if "--config-dir" in flags:
        flags["--config-dir"] = os.path.abspath(Path(cwd, flags["--config-dir"]))
    sources = [word for flag in flags.items() for word in flag]
    sources += [setting for setting in settings if setting.startswith("hydra.searchpath=")]
    overrides = invocation(list(hydra.overrides.task))["arguments"]
    choices = {g: hydra.runtime.choices.get(g) for g in ("task", "experiment", "preset", "utility")}
    brief = config["trainer"].get("max_steps") == OmegaConf.select(cfg, "per_task.brief.steps")
    return invocation([*sources, *overrides]) | {
        "overrides": overrides,
        "trial": config.pop("trial", False),
        "config": config,
        "defaults": runs.DEFAULTS,
        "choices": choices | {"brief": brief},
        "environment": {n: v for n, v in hydra.job.env_set.items() if n not in hydra.job.env_copy},
        "config_folders": [str(folder) for folder in config_folders(hydra)],
    }


def _leads(trainer: Any) -> bool:
    """Whether this process owns the folder. The other processes of DDP only train."""
    own = trainer if isinstance(trainer, Mapping) else {}  # a wrong one is refused later
    return is_first_process(distributed=any(own.get(n, 1) != 1 for n in ("devices", "num_nodes")))


def run_alone(folder: Path, record: Record, overwrite: bool = False) -> None:
    """Carry out a run that is no part of a sweep, and print its answer."""
    leads = _leads(record["config"]["trainer"])
    try:
        with runs.held(folder) if leads else nullcontext():
            results = _work(folder, record, default_threads(), overwrite, leads=leads)
    except KeyboardInterrupt as stop:
        if (folder / runs.RUN).exists():
            stop.add_note(how_to_resume(folder))
        raise
    if results and not record["trial"]:
        print(f"\n{run_for_terminal(results)}\n")
        if "design" in results:
            print(*sentences(results["design"]), sep="\n", end="\n\n")
        print(f"Results: {folder}")
        for line in _next_commands(folder, record, results):
            print(line)


def _next_commands(folder: Path, record: Record, results: Record) -> Iterator[str]:
    """How to train a closer network, and how to use this one again."""
    arguments = record["arguments"]

    def changed(without: tuple[str, ...], *settings: str) -> str:
        kept = [a for a in arguments if not a.lstrip("+").startswith((*without, "checkpoint="))]
        return invocation([*kept, *settings])["command"]

    network, choices = results["training"].get("posterior"), record["choices"]
    if not network or not choices:
        return
    steps, plain = network["steps_done"], not choices.get("experiment")
    brief = choices["brief"] or (plain and choices.get("task") == "lumpy")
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


def _run_in_sweep(cfg: DictConfig, folder: Path, hydra: Any) -> Record | None:
    """A failure is recorded in the job's folder, and costs no other job."""
    if not is_slurm(hydra.launcher):  # those jobs belong to the scheduler
        end_with_command()
    number, overrides = hydra.job.num, invocation(list(hydra.overrides.task))["arguments"]
    notify(f"job {number}: {' '.join(overrides)}")
    home = next(parent for parent in folder.parents if (parent / runs.SWEEP).exists())
    with ExitStack() as stack:
        try:
            sweep, overwrite = runs.read_sweep(home), False
            if leads := _leads(cfg.get("trainer")):
                # The same job may still be running for the command before this one.
                stack.enter_context(runs.held(folder, wait=True))
                overwrite = runs.enlist_job(folder, sweep, number, overrides)
            cfg = legacy.job_of_sweep(cfg, sweep)
            record = _record(cfg, hydra, sweep["arguments"], sweep["cwd"]) | {
                "defaults": sweep["frozen"]["defaults"],
                "config_folders": [str(conf_of(home))],
                "frozen": content_key(sweep["frozen"], overrides),
            }
            threads = default_threads(hydra.launcher)
            results = _work(folder, legacy.updated_run(record), threads, overwrite, leads, True)
            if leads:
                (folder / runs.ERROR).unlink()
            return results
        except Exception as error:
            message, details = one_line(error), ""
            if not isinstance(error, InputError | WriteFailed):
                message, details = f"{type(error).__name__}: {message}", traceback.format_exc()
            notify(f"job {number} failed: {message}")
            write_text(folder / runs.ERROR, f"{message}\n{details}")
            return None


def _work(
    folder: Path, record: Record, threads: int, overwrite: bool, leads: bool, reuse: bool = False
) -> Record:
    """Begin or continue a job. If it has already finished, its results may serve to `reuse`."""
    begun = None
    if not overwrite:
        with suppress(Damaged):  # checkpoints and stages still know whether they suit this run
            stored = _as_stored(folder)
            begun = legacy.updated_run(stored)
            same_sweep = "frozen" in record and stored.get("frozen") == record["frozen"]
            if same_sweep or legacy.is_repeated(stored, record):
                record = begun
    config = record["config"]
    with runs.announced(folder, record) if leads else nullcontext():
        lab, study = _build(folder, record, threads)
    record.pop("config_folders", None)  # the observers' files have now been read into the config

    from eroc_lightning.cli.build import after_learning
    from eroc_lightning.devices import device_name

    same = not begun or begun["config"] == config
    if begun and same and runs.is_finished(folder):
        from eroc_lightning.studies.report import finish_run

        lacked_its_report = leads and finish_run(folder)
        if lacked_its_report or reuse:
            return read_json(folder / (runs.RESULTS if study else runs.TRIAL))
    if is_first_process(lab.training.distributed):
        keep = Path(lab.checkpoint) if lab.checkpoint else None
        runs.claim_run(folder, record, same, overwrite, keep)
        device = device_name(lab.training.device)
        if lab.training.distributed:
            device += f", training in {lab.training.processes} processes"
        notify(f"Device: {device}")
    if study:
        study, stored = (
            after_learning(study, config),
            {"command": record["command"], "config": config},
        )
        return study.run(stored, config.get("report", True))
    lab.network("multitask")
    history = lab.checkpoints["multitask"]["history"]
    best = min(history, key=lambda entry: entry["detection_loss"])
    losses = best if lab.training.keep_best else history[-1]
    write_json(folder / runs.TRIAL, losses)
    return losses


def _build(folder: Path, record: Record, threads: int) -> tuple[Any, Any]:
    """A job's lab, and its study unless it is a trial. This checks all its settings."""
    config = record["config"]
    if record["trial"] and config["checkpoint"]:
        raise InputError("checkpoint= would skip the training that the search compares; drop it")
    require_choice((True, False), report=config.get("report", True))
    threads = config["threads"] or threads
    require_count(1, threads=threads)
    require_memory(threads * _BYTES_A_THREAD, threads=threads)
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # for the user's own modules, as under python -m
    import torch  # deferred, so that --help and mistyped settings answer at once

    from eroc_lightning.cli.build import build_lab, build_study

    torch.set_num_threads(threads)
    if record["trial"]:
        return build_lab(config, folder), None
    chosen = any(setting.lstrip("+").startswith("observers=") for setting in record["overrides"])
    folders = [Path(name) for name in record.get("config_folders", [])]
    study = build_study(config, folder, folders, chosen)
    return study.lab, study
