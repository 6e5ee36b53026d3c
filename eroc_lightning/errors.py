"""Errors whose message is meant for the user, and the checks that raise them."""

import math
from numbers import Integral, Real


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy in one line."""


class SettingError(InputError):
    """One argument is wrong. The command line prefixes the message with the setting's path."""

    def __init__(self, name: str, problem: str) -> None:
        super().__init__(name, problem)

    def __str__(self) -> str:
        return " ".join(self.args)


class Interrupted(KeyboardInterrupt):
    """Training stopped on a signal, the first argument, after saving its checkpoint."""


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
            raise SettingError(name, f"is {value!r}; set it to a whole number from {minimum} up")


def require_choice(choices: tuple[object, ...], /, **values: object) -> None:
    for name, value in values.items():
        if value not in choices:
            raise SettingError(name, f"is {value!r}; choose from {', '.join(map(str, choices))}")
