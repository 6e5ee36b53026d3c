"""The design search as a Hydra sweeper. Hydra imports this at every start, so it stays light."""

from hydra_plugins import eroc_threshold


class DesignSweeper(eroc_threshold.ThresholdSweeper):
    """Searches the settings in `design.over` for the highest area."""

    def sweep(self, arguments: list[str]) -> None:
        from eroc_lightning.cli.search import run_design_search

        run_design_search(self, arguments)
