"""The folders of runs and sweeps: who owns them, and what they hold."""

import json
import platform
import shutil
import subprocess
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from eroc_lightning import __version__
from eroc_lightning.errors import InputError
from eroc_lightning.storage import PARTIAL, Damaged, read_json, write_json, write_text

RESULTS = "results.json"
RUN = "run.json"
TRIAL = "trial.json"
SWEEP = "sweep.json"
SEARCH = "search.json"
THRESHOLD = "threshold.json"
THRESHOLD_FILES = (THRESHOLD, "threshold.csv", "threshold.png", "threshold.pdf")
DESIGN = "design.json"
DESIGN_FILES = (DESIGN, "design.png", "design.pdf")
WEIGHTS = "design.pt"
JOB = "job.json"
ERROR = "error.txt"
STAGES = "stages"
SAMPLES_FORMAT = 1
DEFAULTS = 5
"""Rises with each release that adds a setting or changes a default."""
_WORK = (
    RESULTS,
    TRIAL,
    "ratings.csv",
    "checkpoints/last.ckpt",
    "checkpoints/posterior.ckpt",
    "raw/checkpoints",
    WEIGHTS,
    STAGES,
)
_DERIVED = (
    "report.html",
    "eroc.png",
    "eroc.pdf",
    "bracket.pdf",
    "estimates.pdf",
    "priors.pdf",
    "rival.pdf",
    "samples.npz",
    "samples.pdf",
    "system.pdf",
    "training.pdf",
    *DESIGN_FILES,
)
_LOGS = (
    "tensorboard/multitask",
    "tensorboard/posterior",
    "tensorboard/results",
    "tensorboard/design",
    "logs/design",
    "logs/multitask",
    "logs/posterior",
    "raw/tensorboard",
    "raw/logs",
)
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


@contextmanager
def held(folder: Path, wait: bool = False) -> Iterator[None]:
    """Keep other processes and threads out of a folder. The lock ends with its process."""
    from filelock import FileLock, Timeout  # slow to import, and `score` has no use for it

    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder.resolve() / ".lock", is_singleton=True)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        in_use = f"{folder} is in use by a run that is still going"
        if not wait:
            raise InputError(f"{in_use}; let that end, or choose another folder") from None
        print(f"{in_use}; waiting for it.", file=sys.stderr)
        lock.acquire()
    except OSError:  # this file system has no locks
        pass
    try:
        for inner in ("", "checkpoints", "raw/checkpoints"):  # what a killed run left
            _remove(folder / inner, [path.name for path in (folder / inner).glob(f"{PARTIAL}*")])
        yield
    finally:
        if lock.lock_counter <= 1:
            with suppress(OSError):  # on Windows, to release the lock removes its file
                Path(lock.lock_file).unlink()
        lock.release()


def _remove(folder: Path, names: Iterable[str], keep: Path | None = None) -> None:
    """Remove only what a run writes; anything else in the folder is the user's."""
    for path in (folder / name for name in names):
        if keep is not None and keep.resolve().is_relative_to(path.resolve()):
            continue
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def clear_stages(folder: Path) -> None:
    _remove(folder, (STAGES, f"raw/{STAGES}"))


def stages_of_sweep(folder: Path) -> Path | None:
    """Where a sweep's jobs can share work until it ends; None if this folder is no job's."""
    sweeps = (parent for parent in folder.absolute().parents if (parent / SWEEP).exists())
    return next((sweep / STAGES for sweep in sweeps), None) if (folder / JOB).exists() else None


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


def read_run(folder: Path) -> dict[str, Any]:
    remedy = f"repeat the run's command with hydra.run.dir={folder}, which keeps its work"
    return read_json(folder / RUN, "config", "overrides", "arguments", "cwd", remedy=remedy)


def read_sweep(folder: Path) -> dict[str, Any]:
    remedy = f"repeat the sweep's command with hydra.sweep.dir={folder}, which keeps its jobs"
    return read_json(folder / SWEEP, "id", "arguments", "cwd", remedy=remedy)


@contextmanager
def announced(folder: Path, record: dict[str, Any]) -> Iterator[None]:
    """Let a new run be resumed even while it checks its settings. One that fails leaves nothing."""
    vacant = not _holds_any(folder, (RUN, SWEEP, *_WORK, *_DERIVED))
    if vacant:
        with suppress(ValueError):  # JSON has no NaN, and the checks will name that setting
            write_json(folder / RUN, record)
    try:
        yield
    except Exception:
        if vacant:
            (folder / RUN).unlink(missing_ok=True)
        raise


def claim_run(
    folder: Path, record: dict[str, Any], same: bool, overwrite: bool, keep: Path | None
) -> None:
    """Take the folder for a run. Any unfinished work in it is kept, if the run is the `same`."""
    ours = (folder / RUN).exists() or holds_results(folder)
    if (folder / SWEEP).exists() or (not ours and _holds_any(folder, _WORK + _DERIVED)):
        raise InputError(
            f"hydra.run.dir: {folder} holds files that a run would replace but did not write; "
            "choose another folder"
        )
    if overwrite:
        _remove(folder, _WORK + _DERIVED + _LOGS, keep)
    elif is_finished(folder) or (_holds_any(folder, _WORK) and not same):
        raise _occupied(folder, "hydra.run.dir")
    write_json(folder / RUN, record)
    if overwrite and (folder / JOB).exists():
        write_json(folder / JOB, read_json(folder / JOB) | {"overwrite": False})


def claim_sweep(folder: Path, record: dict[str, Any], overwrite: bool) -> None:
    """Take the folder for a sweep. The same sweep again runs only its unfinished jobs.

    Nothing of an earlier sweep's jobs is removed here: each new job does that, once it has
    checked its own settings.
    """
    if not (folder / SWEEP).exists():
        if _holds_any(folder, (RUN, *_WORK, "report.html", "summary.csv")):
            raise InputError(
                f"hydra.sweep.dir: {folder} holds files that no sweep wrote; choose another folder"
            )
    else:
        with suppress(Damaged):  # then each job still knows whether its own work is the same
            earlier = read_sweep(folder)
            if not overwrite and job_folders(folder):
                if earlier["arguments"] != record["arguments"]:
                    raise _occupied(folder, "hydra.sweep.dir")
                write_json(folder / SWEEP, earlier | {"frozen": record["frozen"]})
                return
        _remove(folder, (SEARCH, *THRESHOLD_FILES, *DESIGN_FILES))
    own = {"id": uuid.uuid4().hex, "overwrite": overwrite, "defaults": DEFAULTS}
    write_json(folder / SWEEP, record | own)


def enlist_job(folder: Path, sweep: dict[str, Any], number: int, overrides: list[str]) -> bool:
    """Enter a job in its sweep, as failed until it succeeds. Returns whether it is to overwrite."""
    overwrite = sweep["overwrite"]
    with suppress(Damaged):
        if (earlier := read_json(folder / JOB, "sweep"))["sweep"] == sweep["id"]:
            overwrite = earlier.get("overwrite", False)  # it does so only once
    write_text(folder / ERROR, "stopped before its end\n")
    job = {"sweep": sweep["id"], "job": number, "overrides": overrides, "overwrite": overwrite}
    write_json(folder / JOB, job)
    return overwrite


def _occupied(folder: Path, setting: str) -> InputError:
    return InputError(
        f"{setting}: {folder} already holds another run's work; choose another folder, or add "
        "overwrite=true to replace it"
    )


def job_folders(sweep: Path) -> list[Path]:
    """The folders of this sweep's own jobs, in the order in which they were launched."""
    own = read_sweep(sweep)["id"]
    jobs = {path.parent: read_json(path, "sweep", "job") for path in sweep.rglob(JOB)}
    numbers = {folder: job["job"] for folder, job in jobs.items() if job["sweep"] == own}
    return sorted(numbers, key=numbers.__getitem__)
