"""Divides images between training, validation and test, keeping each patient's together."""

from typing import Any

import numpy as np

from eroc_lightning.errors import SettingError, is_number, require_count

SPLITS = ("train", "validation", "test")


def group_numbers(groups: Any, sizes: tuple[int, ...]) -> np.ndarray:
    """A number for each image of the stacks in turn, rising in order of first appearance.

    `groups` is a name for each image, or the length of a run within a stack, or None.
    """
    total = sum(sizes)
    if groups is None or np.ndim(groups) == 0:
        length = 1 if groups is None else groups
        require_count(1, groups=length)
        if any(size % length for size in sizes):
            counts = " and ".join(map(str, sizes))
            raise SettingError("groups", f"is {length}, which does not divide {counts} images")
        return np.arange(total) // length
    if np.shape(groups) != (total,):
        raise SettingError(
            "groups", f"has {len(groups)} rows for {total} images; give one for each, absent first"
        )
    _, first, numbers = np.unique(groups, return_index=True, return_inverse=True)
    return first.argsort().argsort()[numbers]


def divide(count: int, shares: tuple[float, ...]) -> dict[str, np.ndarray]:
    """Consecutive runs of indices, since neighbouring slices tend to resemble each other."""
    valid = isinstance(shares, list | tuple) and len(shares) == 3
    if not valid or not all(is_number(s) and s > 0 for s in shares) or abs(sum(shares) - 1) > 1e-6:
        raise SettingError("shares", f"is {shares}; give [train,validation,test], summing to 1")
    validation, test = (max(1, round(count * share)) for share in shares[1:])
    edges = np.maximum([count - validation - test, count - test], 0)
    return dict(zip(SPLITS, np.split(np.arange(count), edges), strict=True))
