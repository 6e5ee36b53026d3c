"""The folders of runs and sweeps: who owns them, and what they hold."""

import platform
import shutil
from importlib import metadata
from pathlib import Path
from typing import Any

from eroc_lightning.errors import InputError
from eroc_lightning.storage import read_json, write_json

RESULTS, RUN, SWEEP, SEARCH, TRIAL, ERROR = (
    "results.json",
    "run.json",
    "sweep.json",
    "search.json",
    "trial.json",
    "error.txt",
)
_REPORTS = ("report.html", "eroc.png", "eroc.pdf", "samples.pdf", "training.pdf")
_OF_A_RUN = (RESULTS, TRIAL, "ratings.csv", "samples.npz", "checkpoints", "stages")
_OF_A_SWEEP = (
    SWEEP,
    SEARCH,
    "summary.csv",
    "summary.png",
    "summary.pdf",
    "search.png",
    "search.pdf",
)
_LIBRARIES = ("eroc_lightning", "torch", "pytorch-lightning", "hydra-core", "numpy", "scipy")


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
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
    _remove(folder, ("stages",))


def _clear_run(folder: Path, keep: Path | None = None) -> None:
    _remove(folder, (*_OF_A_RUN, *_REPORTS, "tensorboard", RUN, ERROR), keep)


def holds_work(folder: Path) -> bool:
    return any((folder / name).exists() for name in (*_OF_A_RUN, SWEEP))


def is_finished(folder: Path) -> bool:
    return (folder / RESULTS).exists() or (folder / TRIAL).exists()


def is_same_run(folder: Path, config: dict[str, Any]) -> bool:
    return (folder / RUN).exists() and read_json(folder / RUN)["config"] == config


def claim_run(
    folder: Path, record: dict[str, Any], overwrite: bool, keep: Path | None = None
) -> None:
    """Take the folder for a run. An unfinished run with the same settings is left to resume."""
    resuming = is_same_run(folder, record["config"]) and not is_finished(folder)
    if overwrite and not (folder / SWEEP).exists():
        _clear_run(folder, keep)
    elif holds_work(folder) and not resuming:
        raise _occupied(folder, "hydra.run.dir")
    _remove(folder, (ERROR,))
    write_json(folder / RUN, record)


def claim_sweep(folder: Path, record: dict[str, Any], overwrite: bool) -> None:
    """Take the folder for a sweep. The same sweep again runs only its unfinished jobs."""
    same = (folder / SWEEP).exists() and read_json(folder / SWEEP)["arguments"] == record[
        "arguments"
    ]
    if overwrite:
        for job in job_folders(folder) if (folder / SWEEP).exists() else ():
            _clear_run(job)
        _remove(folder, _OF_A_SWEEP)
        _clear_run(folder)
    elif holds_work(folder) and not same:
        raise _occupied(folder, "hydra.sweep.dir")
    write_json(folder / SWEEP, record)


def _occupied(folder: Path, setting: str) -> InputError:
    return InputError(
        f"{setting}: {folder} already holds another run's work; choose another folder, or add "
        "overwrite=true to replace it"
    )


def job_folders(sweep: Path) -> list[Path]:
    """The folders of a sweep's jobs, in the order in which they were launched."""
    folders = [path.parent for path in sweep.rglob(RUN) if path.parent != sweep]
    return sorted(folders, key=lambda folder: (read_json(folder / RUN).get("job") or 0, folder))
