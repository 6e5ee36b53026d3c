"""The paper's rule for choosing the depths of the two blocks."""

from collections.abc import Callable, Mapping

Losses = Mapping[str, float]


def improves(before: float, after: float, threshold: float) -> bool:
    """Whether a loss fell by at least this fraction of its size. The loss may be negative."""
    return after < before and before - after >= threshold * abs(before)


def choose_depth(loss_at: Callable[[int], float], threshold: float, most: int) -> int:
    """Add layers while each one improves the loss, and return the last depth that did."""
    depth, loss = 1, loss_at(1)
    while depth < most and improves(loss, deeper := loss_at(depth + 1), threshold):
        depth, loss = depth + 1, deeper
    return depth


def choose_depths(
    trial: Callable[[int, int], Losses], threshold: float, most: int, both: bool = True
) -> tuple[int, int]:
    """The Shared Conv depth by cross-entropy, then the Estimation Conv depth by its own loss.

    Unless a network has `both` blocks, the second depth is 1.
    """
    shared = choose_depth(lambda depth: trial(depth, 1)["detection_loss"], threshold, most)
    return shared, choose_depth(
        lambda depth: trial(shared, depth)["estimation_loss"], threshold, most if both else 1
    )
