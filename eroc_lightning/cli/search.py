"""`search=threshold` and `search=design`, with the settings under `threshold` and `design`.

A search keeps no state of its own. Its next point follows from the jobs that are in its folder,
so it resumes by finishing those and going on.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import redirect_stderr
from dataclasses import asdict
from io import StringIO
from itertools import chain, product
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from eroc_lightning.cli.compose import config_folders, resolved, typed_overrides, types_ranges
from eroc_lightning.cli.job import Refused, invocation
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
from eroc_lightning.readers.files import ratings_of_run
from eroc_lightning.storage import read_json, write_json
from eroc_lightning.studies import folders as runs
from eroc_lightning.studies.design_search import Design, DesignSearch, Trial, half
from eroc_lightning.studies.sweeps import job_settings
from eroc_lightning.studies.thresholds import CURVE, job_points, swept_key
from eroc_lightning.thresholds.points import Point, Question
from eroc_lightning.thresholds.search import SEEDS, Range, Search

_OWN = ("test_size", "seed", "observers")
_OF_THE_SEARCH = ("search", "design.over", "design.whole", "design.images", "design.points")


def is_search(config: DictConfig) -> bool:
    return config.hydra.sweeper._target_.endswith(".ThresholdSweeper")


def _question(config: DictConfig) -> Question:
    own = config.threshold
    require_choice(("aeroc", "auc", "d_prime"), measure=own.measure)  # a run has no trials
    reference = None if own.reference is None else str(own.reference)
    return Question(own.along, own.level, own.measure, reference, own.at, config.confidence)


def asked(config: DictConfig) -> dict[str, Any]:
    """What sweep.json records of a search or a threshold, which is checked before any job."""
    if config.hydra.sweeper._target_.endswith(".DesignSweeper"):
        return {"design_search": True}
    if types_ranges(config):
        raise InputError("design.over is for a search; add search=design")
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


class _Jobs:
    """Launches a sweeper's jobs, each in a new folder."""

    def __init__(self, sweeper: Any) -> None:
        self.sweeper, self.folder = sweeper, Path(sweeper.config.hydra.sweep.dir)

    def composed(self, overrides: list[str]) -> DictConfig:
        loader = self.sweeper.hydra_context.config_loader
        return loader.load_sweep_config(self.sweeper.config, overrides)

    def records(self) -> dict[Path, dict[str, Any]]:
        return {job: read_json(job / runs.JOB) for job in runs.job_folders(self.folder)}

    def finish_stopped(self) -> None:
        for job, record in self.records().items():
            if (job / runs.ERROR).exists():
                self._launch([record["overrides"]], record["job"])

    def launch(self, batch: list[list[str]]) -> None:
        """All at once, so that a launcher can share them out."""
        before = self.records()
        self._launch(batch, 1 + max((record["job"] for record in before.values()), default=-1))
        if len(runs.job_folders(self.folder)) < len(before) + len(batch):
            raise InputError("a job left no folder of its own; leave hydra.sweep.subdir as it is")

    def _launch(self, batch: list[list[str]], first: int) -> None:
        for job in self.sweeper.launcher.launch(batch, initial_job_idx=first):
            _ = job.return_value  # raises what the launcher caught

    def folders_of(self, batch: list[list[str]]) -> list[Path]:
        """Those jobs that this sweep has not had yet are launched first."""
        batch = [invocation(overrides)["arguments"] for overrides in batch]  # as they are stored
        while True:
            known = {tuple(record["overrides"]): job for job, record in self.records().items()}
            if not (new := [own for own in dict.fromkeys(map(tuple, batch)) if own not in known]):
                return [known[tuple(overrides)] for overrides in batch]
            self.launch(list(map(list, new)))


def run_search(sweeper: Any, params: Mapping[str, Any], arguments: list[str]) -> None:
    """Launch jobs in rounds, one for each curve that is not done."""
    jobs, along = _Jobs(sweeper), sweeper.config.threshold.along
    try:
        with settings_under("threshold."):
            curves = list(_curves(jobs, along, params, arguments))
    except InputError as error:
        raise Refused(error) from None
    notify(f"Thresholds to find: {len(curves)}, with about eight jobs for each.")
    jobs.finish_stopped()
    points: list[list[Point]] = [[] for _ in curves]
    read: set[Path] = set()
    while True:
        for job in (job for job in runs.job_folders(jobs.folder) if job not in read):
            read.add(job)
            points[int(job_settings(job)[CURVE])].append(job_points(job, along, {})[0])
        with settings_under("threshold."):
            batch = [new for i, curve in enumerate(curves) if (new := curve.job(i, points[i]))]
        if not batch:
            return
        jobs.launch(batch)


def _curves(
    jobs: _Jobs, along: str, params: Mapping[str, Any], arguments: list[str]
) -> Iterator[_Curve]:
    if along in _OWN:
        raise SettingError("along", f"is {along}, which the search sets itself; choose another")
    swept = _swept({key: values for key, values in params.items() if key != along}, arguments)
    for key, values in swept.items():
        if len(values) > 1 and (
            key.lstrip("+") in (along, "test_size") or key.startswith("threshold.")
        ):
            raise InputError(f"search=threshold cannot sweep {key}; give it one value, or none")
    for combination in (list(each) for each in product(*swept.values())):
        config = jobs.composed(combination)
        refused = _refuses_fractions(jobs, combination, along, _search(config).range)
        search = _search(
            config, refused if config.threshold.whole is None else config.threshold.whole
        )
        with settings_under(""):
            require_count(0, seed=config.seed)
        observers = [config.observers] if isinstance(config.observers, str) else config.observers
        kept = [own for own in combination if not own.startswith(("observers=", "test_size="))]
        for name in dict.fromkeys(observers):
            yield _Curve([*kept, f"observers=[{name}]"], search, config.seed)


def _study(config: DictConfig) -> Any:
    """What a job with these settings would run. Building it checks them."""
    from eroc_lightning.cli.build import build_study

    chosen = any(own.lstrip("+").startswith("observers=") for own in typed_overrides(config))
    settings = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    with redirect_stderr(StringIO()):
        return build_study(resolved(settings), None, config_folders(config.hydra), chosen)


def _refuses_fractions(jobs: _Jobs, overrides: list[str], name: str, ends: Any) -> bool:
    """Whether a study with a fraction in the setting is refused for it. Jobs tell other faults."""
    config = jobs.composed([*overrides, f"{name}={(ends[0] + ends[1]) // 2 + 0.5}"])
    try:
        _study(config)
    except Exception as error:  # a TypeError is what `range` or a layer makes of a fraction
        return is_kind(error, NotACount) or (
            is_kind(error, TypeError) and not any(e % 1 for e in ends)
        )
    return False


def run_design_search(sweeper: Any, arguments: list[str]) -> None:
    """Search, measure the winner and the start on fresh images, and write design.json."""
    jobs = _Jobs(sweeper)
    try:
        designs = _Designs(jobs, arguments)
        own, study = sweeper.config.design, designs.study
        images = max(round(0.3 * study.test_size), 16) if own.images is None else own.images
        with settings_under("design."):
            search = DesignSearch(
                designs.ranges, designs.start, designs.measure, images, own.points
            )
    except InputError as error:
        raise Refused(error) from None
    if designs.finite:  # every design gets the same half of the cases
        search.few = search.images
    jobs.finish_stopped()
    found = search.run(study.test_size, study.confidence)
    write_json(
        jobs.folder / runs.DESIGN, found | {"observer": study.objective, "notes": designs.notes}
    )


class _Designs:
    """The settings that a design search varies, and the job that measures one design.

    Each job is a plain run of the objective alone, so its command can be repeated by itself.
    """

    def __init__(self, jobs: _Jobs, arguments: list[str]) -> None:
        self.jobs, self.typed, self.notes = jobs, dict[str, str](), list[str]()
        for own in OverridesParser.create().parse_overrides(arguments):
            if own.is_sweep_override():
                raise InputError(f"search=design cannot sweep {own.key_or_group}; give one value")
            if not own.key_or_group.startswith(_OF_THE_SEARCH):
                self.typed[own.get_key_element()] = str(own.input_line)
        config = jobs.composed(list(self.typed.values()))
        self.study = _study(config)
        task, self.seed = self.study.lab.task, config.seed
        self.typed |= {"observers": f"observers=[{self.study.objective}]"}
        self.ranges = dict(self._ranges(jobs.sweeper.config.design))
        self.start = {name: OmegaConf.select(config, name) for name in self.ranges}
        for name, value in self.start.items():
            if OmegaConf.is_config(value):
                raise InputError(f"design.over has {name}, which is no number; give it one first")
        self.notes += task.notes(0) if task.offer("acquisition") else []
        self.finite = bool(self.study.given or not task.offer("acquisition"))
        if self.finite:
            self.notes.append("The search scored half of your test cases, and the answer the rest.")
        elif task.background.split("test").distinct(task.system) < math.inf:
            self.notes.append(
                "The fresh images have new noise and signals, but their backgrounds come from the "
                "same test images as the search's, which may flatter the best design a little."
            )

    def _ranges(self, own: DictConfig) -> Iterator[tuple[str, Range]]:
        settings: Any = OmegaConf.to_container(own, resolve=True)
        if not isinstance(settings["over"], dict) or not (over := dict(_flat(settings["over"]))):
            raise InputError(
                "design.over must give each setting's range, as in "
                "'+design.over={task.system.width:[0.5,8]}'"
            )
        whole = settings["whole"]
        if whole is not None and not (isinstance(whole, list) and set(whole) <= over.keys()):
            raise InputError(f"design.whole is {whole!r}; list some of {', '.join(over)}")
        for name, ends in over.items():
            if name in _OWN:
                raise InputError(f"design.over has {name}, which the search sets itself; remove it")
            Range(ends, name=f"design.over.{name}")
            refused = _refuses_fractions(self.jobs, list(self.typed.values()), name, ends)
            if refused and whole is None:
                notify(f"{name} takes whole numbers, as it refused a fraction (see design.whole).")
            yield name, Range(ends, refused if whole is None else name in whole)

    def measure(self, designs: list[Design], size: int, fresh: bool) -> list[Trial]:
        """Fresh images are those of the user's own seed. The search has another."""
        own: dict[str, Any] = {} if fresh else {"report": "false"}
        if not (fresh and any(key.startswith("bracket.") for key in self.typed)):
            own |= {"bracket.size": 0, "bracket.gap": "null"}
        if not (fresh or self.finite):
            own |= {"test_size": size, "seed": SEEDS * (self.seed + 1)}
        if not fresh and self.study.lab.sampler.retries > 1 and "sampler.retries" not in self.typed:
            own["sampler.retries"] = 1  # later rounds take most of the time, and move few images
        changes = (own | ({} if design == self.start else design) for design in designs)
        batch = [self.typed | {key: f"{key}={v}" for key, v in each.items()} for each in changes]
        folders = self.jobs.folders_of([list(each.values()) for each in batch])
        return [self._trial(job, fresh) for job in folders]

    def _trial(self, job: Path, fresh: bool) -> Trial:
        name = job.relative_to(self.jobs.folder).as_posix()
        if (job / runs.ERROR).exists():
            return Trial(None, (job / runs.ERROR).read_text("utf-8").splitlines()[:1], name)
        results, observer = read_json(job / runs.RESULTS, "observers"), self.study.objective
        ratings = ratings_of_run(job, results)[observer]
        warnings = results["warnings"] + results["observers"][observer]["warnings"]
        return Trial(half(ratings, fresh) if self.finite else ratings, warnings, name)


def _flat(node: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in node.items():
        name = f"{prefix}{key}"
        yield from _flat(value, f"{name}.") if isinstance(value, dict) else [(name, value)]
