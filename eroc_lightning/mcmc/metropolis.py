"""The Metropolis-Hastings test, and the odds of a reversible jump between n and n + 1 objects.

A chain aims at prior · likelihood^β. A proposal that adds `gain` to the log-likelihood passes if

    log u < β · gain + log_hastings,    with u uniform on (0, 1).

`log_hastings` is the log of the prior ratio times q(back) / q(forth), where q is the proposal's
density. It is −∞ for a proposal that is impossible.
"""

import math
from typing import Any

from torch import Tensor


def gain_needed(uniform: Tensor, log_hastings: Tensor | float, beta: Tensor | float) -> Tensor:
    """The test, solved for the gain. In this form, one call prepares a whole run of steps."""
    return (uniform.log() - log_hastings) / beta


def accepted(uniform: Tensor, log_ratio: Tensor) -> Tensor:
    """The test for one step, whose `log_ratio` is the whole right-hand side."""
    return log_ratio > gain_needed(uniform, 0, 1)


def chosen(accept: Tensor, new: Any, old: Any) -> Any:
    """The new state in the chains that `accept` (C), and the old one in the others."""
    pairs = zip(new, old, strict=True)
    return new._make(a.where(accept.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs)


def birth_odds(
    birth: Tensor, count: Tensor, slots: int, mean: float, log_q: Tensor | float = 0
) -> tuple[Tensor, Tensor]:
    """The change in the `count` of objects (±1), and `log_hastings`, for a `birth` or else a death.

    The count is Poisson with this `mean`, and at most `slots`. Going from n to n + 1 has the odds
    mean / ((n + 1) · q), where q is 1 if the new object is drawn from its prior (Green 1995).
    A death has the inverse of the odds of the birth that would undo it.
    """
    growth, possible = 2 * birth.long() - 1, (count < slots).where(birth, count > 0)
    log_hastings = growth * ((mean / (count + birth).clamp(min=1)).log() - log_q)
    return growth, log_hastings.where(possible, -math.inf)
