"""`search=threshold`, and the settings under `threshold`.

A search keeps no state of its own. Its next point follows from the jobs that are in its folder,
so it resumes by finishing those and going on.
"""

from collections.abc import Iterator, Mapping
from contextlib import redirect_stderr
from dataclasses import asdict
from io import StringIO
from itertools import chain, product
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from eroc_lightning.cli.compose import config_folders, resolved, typed_overrides
from eroc_lightning.cli.job import Refused
from eroc_lightning.errors import (
    InputError,
    NotACount,
    SettingError,
    is_kind,
    require_choice,
    require_count,
    settings_under,
)
from eroc_lightning.progress import notify
from eroc_lightning.storage import read_json
from eroc_lightning.studies import folders as runs
from eroc_lightning.studies.sweeps import job_settings
from eroc_lightning.studies.thresholds import CURVE, job_points, swept_key
from eroc_lightning.thresholds.points import Point, Question
from eroc_lightning.thresholds.search import SEEDS, Search

_OWN = ("test_size", "seed", "observers")


def is_search(config: DictConfig) -> bool:
    return config.hydra.sweeper._target_.endswith(".ThresholdSweeper")


def _question(config: DictConfig) -> Question:
    own = config.threshold
    require_choice(("aeroc", "auc", "d_prime"), measure=own.measure)  # a run has no trials
    reference = None if own.reference is None else str(own.reference)
    return Question(own.along, own.level, own.measure, reference, own.at, config.confidence)


def asked(config: DictConfig) -> dict[str, Any]:
    """What sweep.json records of the `threshold` settings, which are checked before any job."""
    own, searches = config.threshold, is_search(config)
    if not searches and own.range is not None:
        raise InputError("threshold.range is for a search; add search=threshold")
    if not searches and (own.along, own.level, own.reference) == (None, None, None):
        return {}
    with settings_under("threshold."):
        question = _question(config)
        swept = _swept(config.hydra.sweeper.get("params") or {}, typed_overrides(config))
        lists = {key.lstrip("+"): values for key, values in swept.items() if len(values) > 1}
        names = " ".join(chain([str(config.observers)], *lists.values())).casefold()
        if (question.reference or "").rpartition("=")[2].casefold() not in names:
            raise SettingError(
                "reference", f"is {own.reference!r}, neither an observer nor a swept value"
            )
        if not searches:
            swept_key(question.along, list(lists))
            return {"threshold": asdict(question)}
        _search(config)
    return {"threshold": asdict(question), "threshold_search": {"precision": own.precision}}


def _swept(params: Mapping[str, Any], arguments: list[str]) -> dict[str, list[str]]:
    """Each setting's overrides, one for each of its values."""
    found = {}
    for own in OverridesParser.create().parse_overrides(
        [*(f"{key}={values}" for key, values in params.items()), *arguments]
    ):
        key = own.get_key_element()
        if own.is_sweep_override() and not own.is_discrete_sweep():
            raise InputError(f"{own.input_line} lists no values; write them as {key}=1,2,4")
        values = own.sweep_string_iterator() if own.is_sweep_override() else ()
        found[key] = [f"{key}={value}" for value in values] or [
            f"{key}={own.get_value_element_as_str()}"
        ]
    return found


def _search(config: DictConfig, whole: bool = False) -> Search:
    own: Any = OmegaConf.to_container(config.threshold, resolve=True)
    require_choice((None, True, False), whole=own["whole"])
    images = own["images"]
    if images is None:
        with settings_under(""):
            require_count(1, test_size=config.test_size)
        images = max(4 * config.test_size, 128)
    return Search(_question(config), own["range"], own["precision"], images, whole)


class _Curve(NamedTuple):
    """One observer under one combination of the swept settings."""

    overrides: list[str]
    search: Search
    seed: int

    def job(self, number: int, points: list[Point]) -> list[str] | None:
        failed = any(not point.ratings for point in points)
        if failed or not (step := self.search.next(points)):
            return None
        own = {self.search.question.along: step[0], "test_size": step[1]}
        own |= {"seed": SEEDS * self.seed + len(points), f"+{CURVE}": number}
        return [*self.overrides, *(f"{key}={value}" for key, value in own.items())]


def run_search(sweeper: Any, params: Mapping[str, Any], arguments: list[str]) -> None:
    """Launch jobs in rounds, one for each curve that is not done, so that launchers share them."""
    folder, along = Path(sweeper.config.hydra.sweep.dir), sweeper.config.threshold.along
    try:
        with settings_under("threshold."):
            curves = list(_curves(sweeper, params, arguments))
    except InputError as error:
        raise Refused(error) from None

    notify(f"Thresholds to find: {len(curves)}, with about eight jobs for each.")

    def launch(batch: list[list[str]], first: int) -> None:
        for job in sweeper.launcher.launch(batch, initial_job_idx=first):
            _ = job.return_value  # raises what the launcher caught

    for job in (job for job in runs.job_folders(folder) if (job / runs.ERROR).exists()):
        record = read_json(job / runs.JOB)
        launch([record["overrides"]], record["job"])
    points: list[list[Point]] = [[] for _ in curves]
    read: set[Path] = set()
    while True:
        for job in (job for job in runs.job_folders(folder) if job not in read):
            read.add(job)
            points[int(job_settings(job)[CURVE])].append(job_points(job, along, {})[0])
        with settings_under("threshold."):
            jobs = [curve.job(i, points[i]) for i, curve in enumerate(curves)]
        if not (batch := list(filter(None, jobs))):
            return
        launch(batch, 1 + max((read_json(job / runs.JOB)["job"] for job in read), default=-1))
        if len(runs.job_folders(folder)) < len(read) + len(batch):
            raise InputError("a job left no folder of its own; leave hydra.sweep.subdir as it is")


def _curves(sweeper: Any, params: Mapping[str, Any], arguments: list[str]) -> Iterator[_Curve]:
    def composed(overrides: list[str]) -> DictConfig:
        loader = sweeper.hydra_context.config_loader
        return loader.load_sweep_config(sweeper.config, overrides)

    along = sweeper.config.threshold.along
    if along in _OWN:
        raise SettingError("along", f"is {along}, which the search sets itself; choose another")
    swept = _swept({key: values for key, values in params.items() if key != along}, arguments)
    for key, values in swept.items():
        if len(values) > 1 and (
            key.lstrip("+") in (along, "test_size") or key.startswith("threshold.")
        ):
            raise InputError(f"search=threshold cannot sweep {key}; give it one value, or none")
    for combination in (list(each) for each in product(*swept.values())):
        config = composed(combination)
        ends = _search(config).range
        middle = composed([*combination, f"{along}={(ends[0] + ends[1]) // 2 + 0.5}"])
        whole = config.threshold.whole
        search = _search(config, _refuses_fractions(middle) if whole is None else whole)
        with settings_under(""):
            require_count(0, seed=config.seed)
        observers = [config.observers] if isinstance(config.observers, str) else config.observers
        kept = [own for own in combination if not own.startswith(("observers=", "test_size="))]
        for name in dict.fromkeys(observers):
            yield _Curve([*kept, f"observers=[{name}]"], search, config.seed)


def _refuses_fractions(config: DictConfig) -> bool:
    """Whether a study with a fraction in the setting is refused for it. Jobs tell other faults."""
    from eroc_lightning.cli.build import build_study

    folders = config_folders(config.hydra)
    study = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    try:
        with redirect_stderr(StringIO()):
            build_study(resolved(study), None, folders)
    except Exception as error:
        return is_kind(error, NotACount)
    return False
