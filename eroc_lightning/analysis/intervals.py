"""An interval for an area that cannot leave [0, 1]."""

import math


def bounded_interval(
    area: float, variance: float, z: float, fewer: float, plain_roc: bool
) -> list[float]:
    """The score interval {A: (area − A)² ≤ z² · V(A)}, where V(A) is the variance if A were true.

    The measured variance vanishes as the area nears 0 or 1, so V carries it to A along a model
    M: V(A) = max(variance · M(A) / M(area), variance + M(A) − M(area)). For an ROC area M is
    Hanley and McNeil's, made symmetric; with utilities it is binomial, the largest possible.
    With many cases this is the normal interval. `fewer` counts the independent cases of the
    smaller class.
    """

    def model(a: float) -> float:
        shape = (1 - a) / (2 - a) + a / (1 + a) if plain_roc else 1
        return a * (1 - a) * (1 + (fewer - 1) * shape) / fewer**2

    area = min(max(area, 0.0), 1.0)
    own = model(area)

    def holds(a: float) -> bool:
        scaled = variance * model(a) / own if own > 0 else 0.0
        return abs(area - a) <= z * math.sqrt(max(scaled, variance + model(a) - own))

    def limit(outside: float) -> float:
        inside = area
        for _ in range(50):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if holds(middle) else (inside, middle)
        return inside

    return [limit(0.0), limit(1.0)]
