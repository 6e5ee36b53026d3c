"""Asks a part of a task what it offers, such as a Gaussian covariance or a set of lumps."""

from collections.abc import Callable
from typing import Any


def offered(part: object, name: str, draws: str) -> Callable[..., Any] | None:
    """The part's method `name`, unless a subclass has since replaced the method that `draws`.

    Such a subclass draws something else than its parent describes, so it must make the offer anew.
    """
    for kind in type(part).__mro__:
        if name in vars(kind):
            return getattr(part, name)
        if draws in vars(kind):
            break
    return None
