"""Progress bars and notices, on standard error."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

tqdm.monitor_interval = 0  # its thread would draw bars that are meant to stay hidden


class _Bar(tqdm):
    def display(self, *arguments: Any, **options: Any) -> Any:
        """A notice redraws every bar, but one that is still hidden must stay so."""
        return self.format_dict["elapsed"] >= self.delay and super().display(*arguments, **options)


def progress(label: str, steps: Iterable[Any] | None = None, **options: Any) -> Any:
    """A bar with the time left. It stays hidden for short stages and is sparing in a log file."""
    usual = {
        "delay": 2 if sys.stderr.isatty() else 20,
        "mininterval": 0.3 if sys.stderr.isatty() else 30,
        "miniters": 1,
        "smoothing": 0.05,
        "bar_format": "{desc:<20}{percentage:3.0f}%|{bar:24}| {elapsed}, {remaining} left{postfix}",
    }
    return _Bar(steps, desc=label, **usual | options)


def notify(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} seconds"
