"""Runs and sweeps that an earlier release began. Each goes on with the settings that it had."""

from pathlib import Path
from typing import Any

from eroc_lightning.cli.compose import CONF, compose, resolved, with_preset
from eroc_lightning.studies.folders import DEFAULTS

Record = dict[str, Any]


def _is_old(record: Record) -> bool:
    return record.get("defaults", 1) < DEFAULTS


def updated_run(record: Record) -> Record:
    """A run's record with all of today's keys. Settings that it lacks get their defaults."""
    if not _is_old(record):
        return record
    overrides = record.get("overrides", [])
    presets = {f"preset={file.stem}" for file in CONF.glob("preset/*.yaml")}
    today = resolved(compose([setting for setting in overrides if setting in presets]))
    del today["overwrite"]
    trial = "search=capacity" in overrides
    lacking = {"defaults": 1, "trial": trial, "choices": {}, "environment": {}}
    return lacking | record | {"config": _completed(record["config"], today)}


def _completed(stored: Any, today: Any) -> Any:
    """What a `_target_` names has defaults of its own, and may not be today's default part."""
    if not (isinstance(stored, dict) and isinstance(today, dict)) or "_target_" in stored:
        return stored
    return today | {key: _completed(value, today.get(key)) for key, value in stored.items()}


def is_repeated(stored: Record, record: Record) -> bool:
    """Whether today's command repeats an earlier release's run, though their defaults differ."""
    return _is_old(stored) and (
        stored.get("overrides") == record["overrides"] or _holds(record["config"], stored["config"])
    )


def _holds(today: Any, stored: Any) -> bool:
    if isinstance(stored, dict) and isinstance(today, dict):
        return all(key in today and _holds(today[key], value) for key, value in stored.items())
    return today == stored


def job_of_sweep(cfg: Any, sweep: Record) -> Any:
    """All of a sweep's jobs train alike, and the first two releases did as `preset=standard`."""
    return cfg if "defaults" in sweep else with_preset(cfg, "standard")


def lab_in(cfg: Any, folder: Path) -> Any:
    """So does a lab whose folder has a network that they began."""
    from eroc_lightning.legacy.checkpoints import holds_earlier_format  # it imports torch

    return with_preset(cfg, "standard") if holds_earlier_format(folder) else cfg
