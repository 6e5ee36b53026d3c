"""The command line's settings, for use from Python."""

from pathlib import Path

from hydra.errors import HydraException

from eroc_lightning.cli.build import build_lab
from eroc_lightning.cli.compose import compose, explain, quoted, resolved
from eroc_lightning.studies.lab import Lab


def load_lab(*settings: str, folder: str | Path | None = None) -> Lab:
    """The lab that these settings describe, as in load_lab("task=lumpy", "utility=l1")."""
    try:
        cfg = compose([quoted(setting) for setting in settings])
    except HydraException as error:
        raise explain(error, settings) from None
    return build_lab(resolved(cfg), Path(folder) if folder else None)
