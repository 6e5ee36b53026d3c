"""The capacity search as a Hydra sweeper. Hydra imports this at every start, so it stays light."""

from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig

from eroc_lightning.errors import InputError, require_count, require_non_negative

_DEPTHS = ("network.shared_layers", "network.estimation_layers", "network.depth")


class CapacitySweeper(Sweeper):
    """Trains one network for each trial, and judges it on validation images alone."""

    def __init__(self, threshold: float, max_layers: int) -> None:
        self.threshold, self.max_layers = threshold, max_layers

    def setup(
        self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig
    ) -> None:
        self.config = config
        self.launcher = Plugins.instance().instantiate_launcher(
            hydra_context=hydra_context, task_function=task_function, config=config
        )

    def _check(self, arguments: list[str]) -> None:
        require_non_negative(threshold=self.threshold)
        require_count(1, max_layers=self.max_layers)
        for override in OverridesParser.create().parse_overrides(arguments):
            if override.is_sweep_override() or override.key_or_group in _DEPTHS:
                raise InputError(
                    f"search=capacity sweeps the depths alone; remove {override.input_line}"
                )

    def sweep(self, arguments: list[str]) -> None:
        from eroc_lightning.cli.build import depth_settings
        from eroc_lightning.cli.job import Refused
        from eroc_lightning.storage import read_json, write_json
        from eroc_lightning.studies.capacity import choose_depths
        from eroc_lightning.studies.folders import SEARCH

        assert self.config is not None
        assert self.launcher is not None
        launcher, path = self.launcher, Path(self.config.hydra.sweep.dir) / SEARCH
        try:
            self._check(arguments)
            settings = depth_settings(self.config)
        except InputError as error:
            raise Refused(error) from None
        trials: list[dict[str, Any]] = read_json(path)["trials"] if path.exists() else []

        def record(shared: int | None = None, estimation: int | None = None) -> None:
            choice = {"shared_layers": shared, "estimation_layers": estimation}
            rule = {"threshold": self.threshold, "max_layers": self.max_layers}
            write_json(path, choice | rule | {"settings": settings, "trials": trials})

        def trial(shared: int, estimation: int) -> dict[str, Any]:
            depths = {"shared_layers": shared, "estimation_layers": estimation}
            if done := [t for t in trials if depths.items() <= t.items()]:
                return done[0]
            overrides = [*arguments, *(f"{key}={depths[name]}" for name, key in settings.items())]
            losses = launcher.launch([overrides], initial_job_idx=len(trials))[0].return_value
            if not losses:
                raise InputError(f"trial {len(trials)} failed; error.txt in its folder says why")
            trials.append(
                depths | {name: losses[name] for name in ("detection_loss", "estimation_loss")}
            )
            record()
            return trials[-1]

        record()
        record(*choose_depths(trial, self.threshold, self.max_layers, len(settings) == 2))
