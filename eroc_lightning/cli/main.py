"""Picks the command, and turns errors into one line."""

import argparse
import atexit
import gc
import io
import signal
import sys
from importlib import import_module
from pathlib import Path

from eroc_lightning.display.text import printable
from eroc_lightning.errors import InputError, Interrupted

# Imported on demand, so that `score` and `report` never load torch.
_COMMANDS = {
    "score": "eroc_lightning.cli.score:score",
    "size": "eroc_lightning.cli.size:size",
    "threshold": "eroc_lightning.cli.threshold:threshold",
    "detectability": "eroc_lightning.cli.detectability:detectability",
    "inspect": "eroc_lightning.cli.inspect:inspect",
    "report": "eroc_lightning.cli.main:report",
    "resume": "eroc_lightning.cli.launch:resume",
    "reproduce": "eroc_lightning.cli.reproduce:reproduce",
}


def folder_argument(command: str, description: str, arguments: list[str]) -> Path:
    parser = argparse.ArgumentParser(f"eroc {command}", description=description)
    parser.add_argument("folder", metavar="DIR", type=Path)
    return parser.parse_args(arguments).folder


def report(arguments: list[str]) -> None:
    folder = folder_argument("report", "Rebuild the report of a run or a sweep.", arguments)
    from eroc_lightning.studies.report import write_report

    write_report(folder)
    print(folder / "report.html")


def one_line(error: BaseException) -> str:
    return " ".join(printable(str(error)).split())


def _collect_less() -> None:
    """torch and Lightning make a million objects as they load. Python's collector would spend
    seconds going over them, again and again, and once more on the way out."""
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    atexit.register(gc.collect)  # which runs first, so that no file is left unflushed


def main(arguments: list[str] | None = None) -> int:
    if arguments is None:  # the process is ours
        arguments = sys.argv[1:]
        _collect_less()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a legacy console has no Λ
    target = "eroc_lightning.cli.launch:launch"
    if arguments and arguments[0] in _COMMANDS:
        target, arguments = _COMMANDS[arguments[0]], arguments[1:]
    module, function = target.split(":")
    try:
        getattr(import_module(module), function)(arguments)
    except BrokenPipeError:
        return 1
    except (InputError, OSError) as error:
        print(f"error: {one_line(error)}", file=sys.stderr)
        return 2
    except MemoryError:
        print("error: out of memory; use fewer or smaller images", file=sys.stderr)
        return 2
    except KeyboardInterrupt as stop:
        print("\n".join(["stopped", *getattr(stop, "__notes__", [])]), file=sys.stderr)
        return 128 + (stop.args[0] if isinstance(stop, Interrupted) else signal.SIGINT)
    return 0
