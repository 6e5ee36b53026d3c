"""Errors whose message is meant for the user, and the checks that raise them."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral, Real


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy in one line."""


class SettingError(InputError):
    """The argument `name` has a `problem`. `settings_under` puts its path before the message."""

    def __init__(self, name: str, problem: str) -> None:
        super().__init__(name, problem)
        self.name, self.problem = name, problem

    def __str__(self) -> str:
        return f"{self.name} {self.problem}"


class NotACount(SettingError):
    """The argument must be a whole number, and is none, or too small a one."""


class Interrupted(KeyboardInterrupt):
    """The work stopped on a signal, which is the first argument."""


@contextmanager
def settings_under(prefix: str) -> Iterator[None]:
    """Name a wrong argument as the user knows it: under "task.noise.", sigma is task.noise.sigma.

    The innermost prefix is the only one.
    """
    try:
        yield
    except SettingError as error:
        raise InputError(f"{prefix}{error}") from None


def is_kind(error: BaseException | None, kind: type[Exception]) -> bool:
    """Whether an error is of this kind, or rewords one that is."""
    if error is None:
        return False
    return isinstance(error, kind) or is_kind(error.__cause__ or error.__context__, kind)


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def require_finite(**values: float) -> None:
    for name, value in values.items():
        if not is_number(value):
            raise SettingError(name, f"is {value!r}; set it to a finite number")


def require_positive(**values: float) -> None:
    for name, value in values.items():
        if not is_number(value) or value <= 0:
            raise SettingError(name, f"is {value!r}; set it to a positive number")


def require_non_negative(**values: float) -> None:
    for name, value in values.items():
        if not is_number(value) or value < 0:
            raise SettingError(name, f"is {value!r}; set it to zero or a positive number")


def require_count(minimum: int, /, **values: int) -> None:
    for name, value in values.items():
        if not isinstance(value, Integral) or isinstance(value, bool) or value < minimum:
            raise NotACount(name, f"is {value!r}; set it to a whole number from {minimum} up")


def require_choice(choices: tuple[object, ...], /, **values: object) -> None:
    for name, value in values.items():
        if value not in choices:
            raise SettingError(name, f"is {value!r}; choose from {', '.join(map(str, choices))}")


def require_memory(size: float, /, **setting: object) -> None:
    """Refuse the one `setting` that asks for `size` bytes at once, if the machine has fewer."""
    memory = 2**40  # Windows has no `sysconf`
    if hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if size > memory:
        ((name, value),) = setting.items()
        need = f"{size / 1e9:,.0f} GB of memory, and this machine has {memory / 1e9:,.0f}"
        raise SettingError(name, f"is {value!r}, which needs {need}; lower it")
