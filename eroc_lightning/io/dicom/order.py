"""The order of a stack's frames, from their headers."""

from itertools import pairwise
from typing import Any

import numpy as np

from eroc_lightning.io.dicom.choice import SERIES, grouped, normal
from eroc_lightning.io.dicom.headers import Frame
from eroc_lightning.io.sources import by_numbers

_COUNTERS = (
    "TemporalPositionIdentifier",
    "AcquisitionNumber",
    "InstanceNumber",
    "AcquisitionDate",
    "AcquisitionTime",
)
_BY_NAMES = (
    "its headers do not settle the order, so the numbers in the files' names did; check it with "
    "eroc inspect."
)


def ordered(frames: list[Frame]) -> tuple[list[Frame], str, list[str]]:
    """Series by series, then file by file, then as stored. Returns the rule used, and notes."""
    files = {group[0]: group for group in grouped(frames, lambda frame: frame.name)}
    series = grouped(files, lambda frame: frame[SERIES])
    keys = [_series_key(group) for group in series]
    result, rules, notes = [], [], []
    if len(series) > 1:
        rules.append("series by SeriesNumber and time")
        if len({key[:-1] for key in keys}) < len(keys):
            notes.append(_BY_NAMES)
    for _, group in sorted(zip(keys, series, strict=True), key=lambda pair: pair[0]):
        if len(group) > 1:
            group, rule, remarks = _within_series(group)
            rules.append(rule)
            notes += remarks
        result += [frame for first in group for frame in files[first]]
    if len(files) < len(frames) or not rules:
        rules.append("frames as stored")
    return result, "; ".join(dict.fromkeys(rules)), list(dict.fromkeys(notes))


def _counts(frame: Frame, keywords: tuple[str, ...]) -> tuple[tuple[float, ...], ...]:
    return tuple(frame.numbers(keyword) for keyword in keywords)


def _series_key(frames: list[Frame]) -> tuple[Any, ...]:
    keywords = ("SeriesNumber", "AcquisitionDate", "AcquisitionTime", *_COUNTERS[:3])
    return min((_counts(frame, keywords), by_numbers(frame.name)) for frame in frames)


def _heights(frames: list[Frame]) -> dict[Frame, float]:
    """Each position in mm along the slices' normal, if they all have one and are parallel."""
    normals = [
        normal(alike[0]) for alike in grouped(frames, lambda f: f["ImageOrientationPatient"])
    ]
    positions = [frame.numbers("ImagePositionPatient") for frame in frames]
    known = [np.array([0, 0, 1]) if n is None else n for n in normals]
    if any(len(p) != 3 for p in positions) or not np.allclose(known, known[0], atol=0.02):
        return {}
    return dict(zip(frames, (np.array(positions) @ known[0]).round(3).tolist(), strict=True))


def _within_series(frames: list[Frame]) -> tuple[list[Frame], str, list[str]]:
    heights = _heights(frames)
    instance = {frame: frame.numbers("InstanceNumber") for frame in frames}
    numbered = all(instance.values()) and len(set(instance.values())) == len(frames)
    if len(set(heights.values())) == len(frames):
        frames = sorted(frames, key=heights.__getitem__)
        notes = _against_numbers([instance[frame] for frame in frames]) if numbered else []
        return frames, "by rising position", notes + _gaps(frames, heights)
    notes = []
    if numbered:
        frames, rule = sorted(frames, key=instance.__getitem__), "by InstanceNumber"
    else:
        key = {f: (_counts(f, _COUNTERS), heights.get(f, 0)) for f in frames}
        frames = sorted(frames, key=lambda frame: (key[frame], by_numbers(frame.name)))
        used = [keyword for keyword in _COUNTERS if len({f[keyword] for f in frames}) > 1]
        used += ["rising position"] * (len(set(heights.values())) > 1)
        if len(set(key.values())) < len(frames):
            used.append("the numbers in the files' names")
            notes.append(_BY_NAMES)
        rule = f"by {', then '.join(used)}"
    if len(set(heights.values())) > 1:
        notes.append(f"its slice positions repeat, so its images are ordered {rule}.")
    return frames, rule, notes


def _against_numbers(numbers: list[tuple[float, ...]]) -> list[str]:
    if numbers == sorted(numbers):
        return []
    relation = "the reverse of" if numbers == sorted(numbers, reverse=True) else "not"
    return [
        f"its images are ordered by rising position, which is {relation} the order of their "
        "InstanceNumbers, as a viewer counts them; the rows of task.theta must follow position."
    ]


def _gaps(frames: list[Frame], heights: dict[Frame, float]) -> list[str]:
    steps = {(a, b): heights[b] - heights[a] for a, b in pairwise(frames)}
    usual = sorted(steps.values())[(len(steps) - 1) // 2]
    (before, after), widest = max(steps.items(), key=lambda item: item[1])
    if widest < 1.5 * usual:
        return []
    return [f"{before} and {after} are {widest:g} mm apart, not {usual:g}; slices may be missing."]
