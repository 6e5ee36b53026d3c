"""The folders of runs and sweeps: who owns them, and what they hold."""

import json
import platform
import shutil
import subprocess
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from eroc_lightning import __version__
from eroc_lightning.errors import InputError
from eroc_lightning.storage import read_json, write_json, write_text

RESULTS = "results.json"
RUN = "run.json"
TRIAL = "trial.json"
SWEEP = "sweep.json"
SEARCH = "search.json"
THRESHOLD = "threshold.json"
THRESHOLD_FILES = (THRESHOLD, "threshold.csv", "threshold.png", "threshold.pdf")
JOB = "job.json"
ERROR = "error.txt"
SAMPLES_FORMAT = 1
DEFAULTS = 4
"""Rises with each release that adds a setting or changes a default."""
_WORK = (
    RESULTS,
    TRIAL,
    "ratings.csv",
    "checkpoints/last.ckpt",
    "checkpoints/posterior.ckpt",
    "raw/checkpoints",
    "stages",
)
_DERIVED = (
    "report.html",
    "eroc.png",
    "eroc.pdf",
    "bracket.pdf",
    "samples.npz",
    "samples.pdf",
    "system.pdf",
    "training.pdf",
)
_LOGS = ("tensorboard/multitask", "tensorboard/posterior", "raw/tensorboard")
_LIBRARIES = ("torch", "pytorch-lightning", "hydra-core", "numpy", "scipy")


@cache
def commit(home: Path = Path(__file__).parents[2]) -> str | None:
    """The git commit of the package that lies in the folder `home`, or None if it is unknown.

    It is known in a checkout, where "-dirty" marks edits that are not committed, and after an
    install from a git URL.
    """
    with suppress(OSError, subprocess.SubprocessError, ValueError, KeyError):
        for record in home.glob("eroc_lightning-*.dist-info/direct_url.json"):
            return json.loads(record.read_bytes())["vcs_info"]["commit_id"]
        if (home / ".git").exists():
            describe = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
            done = subprocess.run(describe, cwd=home, capture_output=True, text=True, timeout=10)
            return done.stdout.strip() or None
    return None


def versions() -> dict[str, str]:
    """The versions of Python, this package and its libraries, and the commit if it is known."""
    from importlib import metadata  # slow to import, and `score` has no use for it

    found = {"python": platform.python_version(), "eroc_lightning": __version__}
    if known := commit():
        found["commit"] = known
    for name in _LIBRARIES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found


def _remove(folder: Path, names: tuple[str, ...], keep: Path | None = None) -> None:
    """Remove only what a run writes; anything else in the folder is the user's."""
    for path in (folder / name for name in names):
        if keep is not None and keep.resolve().is_relative_to(path.resolve()):
            continue
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def clear_stages(folder: Path) -> None:
    _remove(folder, ("stages", "raw/stages"))


def holds_results(folder: Path) -> bool:
    """Whether a study finished here. `score` writes a results.json too, with no `training`."""
    try:
        return "training" in read_json(folder / RESULTS)
    except InputError:
        return False


def _holds_any(folder: Path, names: tuple[str, ...]) -> bool:
    return any((folder / name).exists() for name in names)


def is_finished(folder: Path) -> bool:
    return _holds_any(folder, (RESULTS, TRIAL))


def is_same_run(folder: Path, config: dict[str, Any]) -> bool:
    stored: Any = read_json(folder / RUN) if (folder / RUN).exists() else {"config": None}
    if stored.get("defaults", 1) < DEFAULTS and stored["config"]:
        return _overlaid(config, stored["config"]) == config
    return stored["config"] == config


def as_it_was_started(
    folder: Path, record: dict[str, Any], config: dict[str, Any]
) -> dict[str, Any]:
    """The `config` and `defaults` of a run. One that an earlier release began keeps its own."""
    stored = read_json(folder / RUN) if (folder / RUN).exists() else {}
    if stored.get("defaults", 1) < DEFAULTS and stored.get("overrides") == record["overrides"]:
        return {
            "config": _overlaid(config, stored["config"]),
            "defaults": stored.get("defaults", 1),
        }
    return {"config": config, "defaults": DEFAULTS}


def _overlaid(new: Any, old: Any) -> Any:
    if isinstance(new, dict) and isinstance(old, dict):
        return new | {key: _overlaid(new.get(key), value) for key, value in old.items()}
    return old


def claim_run(folder: Path, record: dict[str, Any], overwrite: bool, keep: Path | None) -> None:
    """Take the folder for a run. An unfinished run with the same settings is left to resume."""
    ours = (folder / RUN).exists() or holds_results(folder)
    if (folder / SWEEP).exists() or (not ours and _holds_any(folder, _WORK + _DERIVED)):
        raise InputError(
            f"hydra.run.dir: {folder} holds files that a run would replace but did not write; "
            "choose another folder"
        )
    if overwrite:
        _remove(folder, _WORK + _DERIVED + _LOGS, keep)
    elif is_finished(folder) or (
        _holds_any(folder, _WORK) and not is_same_run(folder, record["config"])
    ):
        raise _occupied(folder, "hydra.run.dir")
    write_json(folder / RUN, record)


def claim_sweep(folder: Path, record: dict[str, Any], overwrite: bool) -> None:
    """Take the folder for a sweep. The same sweep again runs only its unfinished jobs.

    Nothing of an earlier sweep's jobs is removed here: each new job does that, once it has
    checked its own settings.
    """
    earlier = read_json(folder / SWEEP) if (folder / SWEEP).exists() else None
    if earlier is None and _holds_any(folder, (*_WORK, "report.html", "summary.csv")):
        raise InputError(
            f"hydra.sweep.dir: {folder} holds files that no sweep wrote; choose another folder"
        )
    if earlier and not overwrite and job_folders(folder):
        if earlier["arguments"] != record["arguments"]:
            raise _occupied(folder, "hydra.sweep.dir")
        return
    if earlier:
        _remove(folder, (SEARCH, *THRESHOLD_FILES))
    own = {"id": uuid.uuid4().hex, "overwrite": overwrite, "defaults": DEFAULTS}
    write_json(folder / SWEEP, record | own)


def sweep_of(job: Path) -> dict[str, Any]:
    """The record of the sweep that holds a job's folder."""
    return next(read_json(p / SWEEP) for p in job.parents if (p / SWEEP).exists())


def enlist_job(folder: Path, number: int, overrides: list[str]) -> bool:
    """Enter a job in its sweep, as failed until it succeeds. Returns whether it may overwrite."""
    sweep = sweep_of(folder)
    returning = (folder / JOB).exists() and read_json(folder / JOB)["sweep"] == sweep["id"]
    write_text(folder / ERROR, "stopped before its end\n")
    write_json(folder / JOB, {"sweep": sweep["id"], "job": number, "overrides": overrides})
    return sweep["overwrite"] and not returning


def _occupied(folder: Path, setting: str) -> InputError:
    return InputError(
        f"{setting}: {folder} already holds another run's work; choose another folder, or add "
        "overwrite=true to replace it"
    )


def job_folders(sweep: Path) -> list[Path]:
    """The folders of this sweep's own jobs, in the order in which they were launched."""
    jobs, own = (
        {path.parent: read_json(path) for path in sweep.rglob(JOB)},
        read_json(sweep / SWEEP)["id"],
    )
    return sorted(
        (f for f, job in jobs.items() if job["sweep"] == own), key=lambda f: jobs[f]["job"]
    )
