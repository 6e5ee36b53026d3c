"""The command line's settings, for use from Python."""

from pathlib import Path

from hydra.errors import HydraException

from eroc_lightning.cli.build import build_lab
from eroc_lightning.cli.compose import compose, explain, quoted, resolved, with_standard_training
from eroc_lightning.learning.checkpoints import holds_earlier_format
from eroc_lightning.studies.lab import Lab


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
    try:
        cfg = compose([quoted(setting) for setting in settings])
    except HydraException as error:
        raise explain(error, settings) from None
    if folder and holds_earlier_format(Path(folder).expanduser()):
        cfg = with_standard_training(cfg)
    return build_lab(resolved(cfg), Path(folder) if folder else None)
