"""The command line's settings, and its finished runs, for use from Python."""

import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.errors import HydraException
from omegaconf import DictConfig

from eroc_lightning.cli.build import build_lab
from eroc_lightning.cli.compose import compose, explain, quoted, resolved
from eroc_lightning.cli.job import how_to_resume, split_arguments, stored_run
from eroc_lightning.cli.launch import where_it_began
from eroc_lightning.errors import InputError
from eroc_lightning.learning.checkpoints import saved_networks
from eroc_lightning.legacy import runs as legacy
from eroc_lightning.legacy.groups import making_room
from eroc_lightning.studies import folders as runs
from eroc_lightning.studies.lab import Lab

_OF_THE_MACHINE = {"accelerator": "auto", "devices": 1, "num_nodes": 1, "strategy": "auto"}


def load_lab(*settings: str, folder: str | Path | None = None) -> Lab:
    """Make a `Lab` from the settings that the command line takes.

    Args:
        settings: Each is one `name=value`. Those that belong to a `Study`, such as `observers` and
            `test_size`, have no effect on the lab.
        folder: Where checkpoints and results go. By default it is a temporary one.

    Example:
        >>> import eroc_lightning as eroc
        >>> lab = eroc.load_lab("task=lumpy", "utility=l1", "task.noise.sigma=200")
        >>> lab.task.signal.names, lab.task.noise.sigma
        (('x', 'y'), 200)
    """
    cfg = _composed(settings)
    if folder:
        cfg = legacy.lab_in(cfg, Path(folder).expanduser())
    return build_lab(resolved(cfg), Path(folder) if folder else None)


def load_run(folder: str | Path, *overrides: str) -> Lab:
    """The `Lab` of a finished run, with its settings and its trained networks.

    The run's folder is only read: anything new goes to a temporary one. The lab uses one device of
    this machine, wherever the run trained.

    Args:
        folder: A run's, or that of one job of a sweep.
        overrides: Settings to change, as on the command line, such as "utility=l1".
    """
    folder = Path(folder).expanduser().absolute()
    if (folder / runs.SWEEP).exists():
        raise InputError(f"{folder} holds a sweep; name the folder of one of its jobs")
    if not ((folder / runs.RUN).exists() or runs.holds_results(folder)):
        raise InputError(f"{folder} holds no run; name the folder that has its results.json")
    if not runs.is_finished(folder):
        raise InputError(f"{folder} is not finished. {how_to_resume(folder)}")
    record = stored_run(folder)
    config = record["config"] | {"trainer": record["config"]["trainer"] | _OF_THE_MACHINE}
    # posterior.ckpt serves any utility, and brings the other network along if that suits.
    saved = saved_networks(folder)
    config["checkpoint"] = str(saved[-1]) if saved else None
    if (folder / runs.WEIGHTS).exists():
        config["design"] = config["design"] | {"weights": str(folder / runs.WEIGHTS)}
    with where_it_began(record):
        if overrides:
            config = _overridden(config, record["arguments"], overrides)
        lab = build_lab(config, None)
    if not saved and (raw := folder / "raw" / "checkpoints").is_dir():
        shutil.copytree(raw, lab.path / "raw" / "checkpoints")
    return lab


def _composed(settings: Sequence[str], flags: Mapping[str, str] | None = None) -> DictConfig:
    try:
        typed = [quoted(setting) for setting in settings]
        return compose([*making_room(typed, flags or {}), *typed], flags)
    except HydraException as error:
        raise explain(error, settings) from None


def _overridden(stored: dict[str, Any], arguments: list[str], overrides: Sequence[str]) -> Any:
    """The `stored` settings, with whatever the overrides change in the run's own command.

    The rest stays as it was stored, though its config files may have been edited since.
    """
    flags, typed = split_arguments(arguments)
    names = [setting.partition("=")[0].lstrip("+~") for setting in overrides]
    # Choosing another utility, say, drops the values that were given for the run's own.
    replaced = tuple(f"{at}{name}{end}" for name in names for at in ("", "task.") for end in ".=")
    kept = [setting for setting in typed if not setting.lstrip("+").startswith(replaced)]
    added = {setting.partition("=")[0] for setting in typed if setting.startswith("+")}
    again = [f"+{new}" if f"+{new.partition('=')[0]}" in added else new for new in overrides]
    before, after = (resolved(_composed(s, flags)) for s in (typed, [*kept, *again]))
    if "checkpoint" in names:
        stored = stored | {"checkpoint": after["checkpoint"]}
    if "design.weights" in names:
        stored = stored | {"design": stored["design"] | {"weights": after["design"]["weights"]}}
    return _changed(stored, before, after)


def _changed(stored: Any, before: Any, after: Any) -> Any:
    if before == after:
        return stored
    if not all(isinstance(node, dict) for node in (stored, before, after)):
        return after
    if before.get("_target_") != after.get("_target_"):
        return after
    known = (key for key in stored if key in after)  # in their order, which may be that of θ
    kept = {key: _changed(stored[key], before.get(key), after[key]) for key in known}
    return kept | {key: value for key, value in after.items() if key not in kept}
