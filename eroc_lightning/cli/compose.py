"""Finds and composes the configuration, and explains what Hydra rejects."""

import difflib
import re
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.singleton import Singleton
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from eroc_lightning.errors import InputError

_PACKAGE = Path(__file__).parents[1]
# A wheel carries conf/ inside the package; a checkout has it beside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_ONLY_FOR_INTERPOLATION = "per_task"
_GROUPS = ("network", "training", "trainer", "sampler", "observer", "optimizer", "callbacks")
_ONE_COMPOSER = threading.RLock()
_ADDS_A_CHOICE = re.compile(r"\+(optimizer|logger|callbacks)=[^{]")
_UNC_PATH = re.compile(r"\\\\[^\\]")
_WINDOWS_PATH = re.compile(r"\\\\|[A-Za-z]:[\\/]")

OmegaConf.register_new_resolver(
    "power_law", lambda y0, x, x0, power: y0 * (x / x0) ** power, replace=True
)


@contextmanager
def _own_hydra() -> Iterator[None]:
    """Set aside what Hydra keeps for the whole process, which may be a calling program's."""
    # Its public `set_state` would scan for plugins again at each call.
    kinds, instances = (GlobalHydra, VersionBase, JobRuntime), Singleton._instances
    theirs: dict[Any, Any] = {kind: instances.pop(kind) for kind in kinds if kind in instances}
    try:
        yield
    finally:
        for kind in kinds:
            instances.pop(kind, None)
        instances.update(theirs)


@contextmanager
def _finding(flags: Mapping[str, str]) -> Iterator[Any]:
    """Hydra's loader, which finds files where its `flags` say."""
    primary = flags.get("--config-path", str(CONF))
    with _ONE_COMPOSER, _own_hydra(), hydra.initialize_config_dir(primary, version_base="1.3"):
        loader: Any = GlobalHydra.instance().config_loader()
        if "--config-dir" in flags:  # as Hydra's command line adds it
            path, own = loader.get_search_path(), f"file://{Path(flags['--config-dir']).absolute()}"
            path.prepend("command-line", own, SearchPathQuery(provider="schema"))
            loader.repository.initialize_sources(path)
        yield loader


def compose(overrides: Sequence[str], flags: Mapping[str, str] | None = None) -> DictConfig:
    """The settings under these overrides, and any of Hydra's `flags` that say where files are."""
    with _finding(flags := flags or {}):
        return hydra.compose(flags.get("--config-name", "config"), list(overrides))


def chosen_files(overrides: Sequence[str], flags: Mapping[str, str]) -> list[str]:
    """The configs that `compose` would read, such as "task/lumpy"; none if Hydra refuses."""
    with suppress(HydraException), _finding(flags) as loader:
        name = flags.get("--config-name", "config")
        found = loader.compute_defaults_list(name, list(overrides), RunMode.MULTIRUN)
        return [default.config_path for default in found.defaults]
    return []


def hidden_files(settings: Any) -> list[str]:
    """A note on each chosen file of the user's that Hydra passed over, for ours of that name."""
    if not any(source.path == str(CONF) for source in settings.runtime.config_sources):
        return []
    names = (f"{group}/{name}.yaml" for group, name in settings.runtime.choices.items())
    return [
        f"{own} was not read, since a built-in file has that name; rename yours to use it."
        for name in names
        for folder in config_folders(settings)
        if (own := folder / name).is_file() and (CONF / name).is_file()
        if own.read_bytes() != (CONF / name).read_bytes()
    ]


def preset(name: str) -> Any:
    return OmegaConf.load(CONF / f"preset/{name}.yaml")


def with_preset(cfg: DictConfig, name: str) -> Any:
    return OmegaConf.merge(cfg, preset(name))


def built_in_observers() -> list[Any]:
    """Every list of observers that our own files give."""
    files: list[Any] = [OmegaConf.load(path) for path in CONF.rglob("*.yaml")]
    plain: list[Any] = [OmegaConf.to_container(file) for file in files]
    return [file["observers"] for file in plain if "observers" in file]


def resolved(cfg: DictConfig) -> dict[str, Any]:
    try:
        config: Any = OmegaConf.to_container(cfg, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise InputError(
            f"{error.full_key}: {str(error).splitlines()[0]}; correct that setting"
        ) from None
    del config[_ONLY_FOR_INTERPOLATION]
    config.pop("threshold", None)  # a question about a sweep, which changes none of its jobs
    for group in _GROUPS:
        if not isinstance(config.get(group, {}), dict):
            raise InputError(
                f"{group} is a group of settings; set one of {group}.* (--cfg job lists them)"
            )
    typed: Any = OmegaConf.to_container(cfg.training)
    users = config["network"].get("module") or (config.get("optimizer") or {}).get("_target_")
    if users and typed["learning_rate"] == "${per_task.rate}":
        config["training"]["usual_rate"] = True
    return config


def typed_overrides(config: DictConfig) -> list[str]:
    """The command's settings, with any ${...} as it was typed: it may name a swept one."""
    overrides: Any = OmegaConf.to_container(config.hydra.overrides.task)
    return overrides


def types_ranges(config: DictConfig) -> bool:
    """Whether the command gives `design.over`, which only `search=design` reads."""
    return any(own.lstrip("+").startswith("design.over") for own in typed_overrides(config))


def config_folders(settings: Any) -> list[Path]:
    """The folders that the user added with --config-dir."""
    sources = settings.runtime.config_sources
    return [Path(source.path) for source in sources if source.provider == "command-line"]


def as_setting(key: str, text: str | Path) -> str:
    """key=text, quoted so that Hydra takes the text literally."""
    if re.fullmatch(r"/[\w/.-]*", str(text), re.ASCII):
        return f"{key}={text}"
    return f"{key}={QuotedString(str(text), Quote.single).with_quotes()}"


def quoted(argument: str) -> str:
    """Quote a value that Hydra's grammar would reject, such as a path with accents."""
    key, equals, value = argument.partition("=")
    if argument.startswith("-") or not equals or value.startswith(("[", "{", "'", '"')):
        return argument
    if any(map(_UNC_PATH.match, parts := value.split(","))):
        # Hydra would read the leading \\ as one backslash. Commas between such paths are a sweep.
        paths = parts if all(map(_WINDOWS_PATH.match, parts)) else [value]
        return f"{key}=" + ",".join(QuotedString(p, Quote.single).with_quotes() for p in paths)
    try:
        OverridesParser.create().parse_override(argument)
    except HydraException:
        return as_setting(key, value)
    return argument


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    for key, value in node.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")


def explain(error: Exception, arguments: Sequence[str]) -> InputError:
    """Hydra's complaint as one line, with the remedy."""
    message = str(error).strip()
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        return InputError(
            f"{group}={name} is unknown; choose from {', '.join(error.options or [])}"
        )
    if isinstance(error, OverrideParseException):
        return InputError(
            f"cannot read {error.override!r}; write settings as key=value, or see --help"
        )
    if "Ambiguous value" in message:
        return InputError(f"{message.splitlines()[0]}; add -m to sweep, or write a list as [a,b]")
    if added := next((own for own in arguments if _ADDS_A_CHOICE.match(own)), None):
        return InputError(f"{added} adds to a group that already has a choice; drop the +")
    if found := re.match(r"Could not override '([^']+)'", message):
        key, groups = found[1], {path.name for path in CONF.iterdir()}
        try:
            choices = [
                a for a in arguments if a.partition("=")[0] in groups - {key} and "," not in a
            ]
            known = [*_keys(OmegaConf.to_container(compose(choices))), *groups]
        except HydraException:
            known = []
        close = difflib.get_close_matches(key, [k for k in known if k != key], 1, 0.75)
        hint = f"did you mean {close[0]}?" if close else "--cfg job lists them"
        if key.startswith("trainer."):
            hint += f" Other Lightning arguments need a +, as in +{key}"
        return InputError(f"{key} is not a setting of this task; {hint}")
    cause = f" ({str(error.__cause__).splitlines()[0]})" if error.__cause__ else ""
    return InputError(f"{message.splitlines()[0]}{cause}; see --help")
