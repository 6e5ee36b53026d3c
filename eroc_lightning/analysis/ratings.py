"""One observer's ratings, checked."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from eroc_lightning.errors import InputError


@dataclass(frozen=True)
class Ratings:
    """Arrays (N), one entry a case. `utility` matters only where `present`.

    `columns` holds further numeric columns of a ratings table, such as `estimate_x`. Cases with
    the same `group` are not independent, as slices of one patient are not.
    """

    case: np.ndarray
    present: np.ndarray
    rating: np.ndarray
    utility: np.ndarray
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    group: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        rating: ArrayLike,
        present: ArrayLike,
        utility: ArrayLike | None = None,
        case: ArrayLike | None = None,
        name: str = "observer",
        group: ArrayLike | None = None,
    ) -> "Ratings":
        """Check the arrays. Without `utility` it is 1, and without `case` the position."""
        rating = numbers(rating, "rating", name)
        labels = numbers(present, "present", name, len(rating))
        _require(np.isin(labels, (0, 1)), labels, "present", name, "0 or 1")
        _require(~np.isnan(rating), rating, "rating", name, "a number")
        present = labels == 1
        if problem := lacking_class(present, name):
            raise InputError(problem)
        worth = np.ones(len(rating)) if utility is None else utility
        worth = numbers(worth, "utility", name, len(rating))
        _require((np.abs(worth) < 1e100) | ~present, worth, "utility", name, "a finite number")
        case = np.arange(len(rating)) if case is None else np.asarray(case)
        if case.shape != rating.shape or len(np.unique(case)) != len(case):
            raise InputError(f"{name}: case must name each of the {len(rating)} cases once")
        group = None if group is None else name_codes(group, "group", len(rating))[0]
        return cls(case, present, rating, worth, group=group)

    def by_class(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Absent ratings (m), present ratings (n) and their utilities (n)."""
        return self.rating[~self.present], self.rating[self.present], self.utility[self.present]

    def for_detection(self) -> "Ratings":
        """With no utilities, and rated by Λ if that is known: Λ·U is not the best detector."""
        rating = self.columns.get("log_lambda", self.rating)
        return replace(self, rating=rating, utility=np.ones(len(rating)))

    def take(self, rows: np.ndarray) -> "Ratings":
        """The cases at these positions."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        group = None if self.group is None else self.group[rows]
        parts = self.case[rows], self.present[rows], self.rating[rows], self.utility[rows]
        return Ratings(*parts, columns, group)

    def in_case_order(self) -> "Ratings":
        return self.take(np.argsort(self.case, kind="stable"))


def lacking_class(present: np.ndarray, name: str) -> str:
    """What to tell an observer whose cases (N) are all of one class, or "" if it has both."""
    if present.any() and not present.all():
        return ""
    return (
        f"{name} has no signal-{'absent' if present.any() else 'present'} cases, and an area "
        "compares the two classes; add some, or correct the labels or the name"
    )


def name_codes(names: ArrayLike, column: str, length: int) -> tuple[np.ndarray, list[str]]:
    """A number for each of the names (N), and the distinct ones as text, in sorted order."""
    array = np.asarray(names)
    if array.shape != (length,):
        raise InputError(f"{column} has shape {array.shape}; give one value for each rating")
    if array.dtype.kind in "fO" and any(name is None or name != name for name in array.tolist()):
        raise InputError(f"{column} has missing values; fill them in")
    distinct, codes = np.unique(
        array.astype(str) if array.dtype == object else array, return_inverse=True
    )
    return codes, list(map(str, distinct.tolist()))


def numbers(values: ArrayLike, column: str, name: str, length: int | None = None) -> np.ndarray:
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: {column} must hold numbers ({error})") from None
    if array.ndim != 1 or length not in (None, len(array)):
        raise InputError(f"{name}: {column} has shape {array.shape}; give one value for each case")
    return array


def _require(valid: np.ndarray, values: np.ndarray, column: str, name: str, wanted: str) -> None:
    if not valid.all():
        index = int(np.argmin(valid))
        raise InputError(f"{name}: {column}[{index}] is {values[index]}; it must be {wanted}")
