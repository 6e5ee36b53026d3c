"""A sweep's copy of all that its settings come from: config files, and environment variables.

Hydra composes each job as it starts, perhaps days after the command. From the copy, that gives
the job that was asked for, whatever has been edited, removed or upgraded since.
"""

import math
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import suppress
from importlib import resources
from itertools import islice, product
from pathlib import Path
from typing import Any

from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from eroc_lightning.errors import InputError
from eroc_lightning.storage import write_text
from eroc_lightning.studies.folders import DEFAULTS, STAGES

_MOST_JOBS = 100_000
_VARIABLE = re.compile(r"oc\.env:\s*['\"]?(\w+)")


def freeze(config: DictConfig) -> dict[str, Any]:
    """The text of the `files` that a sweep can use, and the `environment` that they read."""
    hydra: Any = OmegaConf.to_container(config.hydra)
    roots = list(_roots(hydra["runtime"]["config_sources"]))
    names = {f"{name.removesuffix('.yaml')}.yaml" for name in _composed_from(hydra, roots)}
    names |= {f"observer/{file.name}" for root in roots for file in root.glob("observer/*.yaml")}
    files = {
        name: (root / name).read_text("utf-8")
        for root in reversed(roots)  # the first that has a file wins
        for name in sorted(names)
        if (root / name).is_file() and not (Path(name).is_absolute() or ".." in Path(name).parts)
    }
    read = _VARIABLE.findall(" ".join([*files.values(), str(hydra["overrides"])]))
    variables = {name: os.environ.get(name) for name in sorted(read)}
    return {"files": files, "environment": variables, "defaults": DEFAULTS}


def _roots(sources: list[dict[str, str]]) -> Iterator[Any]:
    """The folders in which Hydra looks for config files, other than its own."""
    for source in sources:
        if path := source["provider"] not in ("hydra", "schema") and source["path"]:
            with suppress(ImportError):  # Hydra has warned of it
                is_folder = source["schema"] == "file"
                yield Path(path) if is_folder else resources.files(path.replace("/", "."))


def _composed_from(hydra: dict[str, Any], roots: list[Any]) -> Iterator[str]:
    """The configs in the defaults list of the sweep itself, and in that of any of its jobs."""
    loader: Any = GlobalHydra.instance().config_loader()
    name, overrides = hydra["job"]["config_name"], hydra["overrides"]
    groups = [
        values
        for key, values in _values(hydra, loader).items()
        if any((root / key.lstrip("+~").partition("@")[0]).is_dir() for root in roots)
    ]
    jobs = [(choices, RunMode.RUN) for choices in product(*groups)]
    for settings, mode in [(overrides["task"], RunMode.MULTIRUN), *jobs]:
        with suppress(HydraException):  # the sweeper will say what is wrong
            found = loader.compute_defaults_list(name, [*overrides["hydra"], *settings], mode)
            yield from (default.config_path for default in found.defaults)


def _values(hydra: dict[str, Any], loader: Any) -> dict[str, list[str]]:
    """Each setting's overrides, one for each value that is listed for it."""
    params = [f"{key}={values}" for key, values in (hydra["sweeper"].get("params") or {}).items()]
    found = {}
    for line in params + hydra["overrides"]["task"]:
        with suppress(HydraException):  # another sweeper may have a grammar of its own
            override = OverridesParser.create(loader).parse_override(line)
            key = override.get_key_element()
            listed = override.sweep_string_iterator() if override.is_discrete_sweep() else ()
            found[key] = [f"{key}={value}" for value in islice(listed, _MOST_JOBS + 1)] or [line]
    is_grid = hydra["sweeper"]["_target_"].endswith(("BasicSweeper", "ThresholdSweeper"))
    if is_grid and math.prod(map(len, found.values())) > _MOST_JOBS:
        swept = ", ".join(key for key, values in found.items() if len(values) > 1)
        raise InputError(f"sweeping {swept} makes over {_MOST_JOBS:,} jobs; list fewer values")
    return found


def conf_of(sweep: Path) -> Path:
    """Where the copy lies while the sweep runs. Jobs on other nodes read it there too."""
    return sweep / STAGES / "conf"


def thaw(frozen: dict[str, Any], sweep: Path) -> Path:
    shutil.rmtree(conf_of(sweep), ignore_errors=True)
    for name, text in frozen["files"].items():
        write_text(conf_of(sweep) / name, text)
    return conf_of(sweep)


def compose_jobs_from(frozen: dict[str, Any], sweep: Path) -> None:
    """Put the copy first on the search path of the Hydra that is running."""
    loader: Any = GlobalHydra.instance().config_loader()
    path = loader.get_search_path()
    path.prepend("sweep", f"file://{thaw(frozen, sweep)}", SearchPathQuery(provider="main"))
    loader.repository.initialize_sources(path)
