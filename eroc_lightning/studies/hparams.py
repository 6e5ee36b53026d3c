"""A finished run's row in TensorBoard's HParams tab."""

import shlex
import shutil
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.event_file_writer import EventFileWriter


def write_hparams(folder: Path, results: dict[str, Any]) -> None:
    """The settings that the run's command named, and each observer's final areas.

    No list of columns is written. TensorBoard would show only the first that it found, whereas
    with none it shows those of all the runs.
    """
    settings = {"seed": results["config"]["seed"]}
    for word in (word for word in shlex.split(results["command"]) if "=" in word):
        name, _, typed = word.lstrip("+~").partition("=")
        value = results["config"]
        for key in name.split("."):
            value = value.get(key) if isinstance(value, dict) else None
        settings[name] = value if isinstance(value, bool | int | float) else typed
    areas = [
        Summary.Value(tag=f"{area}/{name}", simple_value=entry[area])
        for name, entry in results["observers"].items()
        for area in ("aeroc", "auc")
    ]
    shutil.rmtree(logs := folder / "tensorboard" / "results", ignore_errors=True)
    writer = EventFileWriter(str(logs))
    for summary in hparams_pb(settings, trial_id=str(folder)), Summary(value=areas):
        writer.add_event(Event(summary=summary))
    writer.close()
