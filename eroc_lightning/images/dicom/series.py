"""One stack from DICOM files: which frames, and in what order. The user settles any doubt."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from eroc_lightning.images.dicom.headers import CONTRASTS, KINDS, Frame, frames_of
from eroc_lightning.images.sources import (
    Source,
    Spacing,
    Unreadable,
    by_numbers,
    from_array,
    left_out,
    library,
    naming,
    require_small,
    same_shape,
    shared_voxels,
    some,
)

SERIES, EVERYTHING, PLANE = "SeriesInstanceUID", "all", "Plane"
_FEWEST_CASES = 4  # fewer series are more likely one patient's scans
_CAPTURE = "1.2.840.10008.5.1.4.1.1.7."  # the Secondary Capture classes
_IDENTITY = (
    *(SERIES, "ImagePositionPatient", "ImageOrientationPatient", "InstanceNumber"),
    *("AcquisitionNumber", "AcquisitionTime", "TemporalPositionIdentifier", "EchoTime"),
)
_NUMBERS = ("TemporalPositionIdentifier", "AcquisitionNumber", "InstanceNumber")
_TIME = ("AcquisitionDate", "AcquisitionTime")
_COUNTERS = (*_NUMBERS, *_TIME)
_BY_NAMES = (
    "its headers do not settle the order, so the numbers in the files' names did; check it with "
    "eroc inspect."
)
_REMARKS = {
    "it is MONOCHROME1: its values were not inverted, so what a viewer shows as bright is low, "
    "and a bright signal has a negative amplitude.": (
        lambda frame: frame["PhotometricInterpretation"] == "MONOCHROME1"
    ),
    "it is a mosaic, and each tiled frame was read as one image.": (
        lambda frame: "MOSAIC" in frame["ImageType"]
    ),
    "its values are as stored, before DoseGridScaling.": lambda frame: frame["DoseGridScaling"],
    "its RealWorldValueMapping was not applied.": (
        lambda frame: frame["RealWorldValueSlope"] not in ("", "1")
    ),
    "it has been through lossy compression, which changes the noise.": (
        lambda frame: frame["LossyImageCompression"] == "01"
    ),
}


class NoImages(Unreadable):
    """These files hold nothing of what was asked for, though others may."""


def dicom_file(path: Path, key: str | None, axis: int | None) -> Source:
    source = read(path.parent, [path.name], key)
    if not axis:
        return source
    require_small(8 * math.prod(source.shape))
    volume = np.stack([source.read(index) for index in range(source.shape[0])])
    sides = None
    if source.spacing and source.aspect:
        sides = source.aspect * source.spacing[1], *source.spacing
    return from_array(volume, axis, sides)._replace(spacing=None).noting(*source.notes)


def read(folder: Path, names: list[str], key: str | None, by_volume: bool | None = False) -> Source:
    """Read the files' headers, choose the frames that `key` asks for, and put them in order.

    `by_volume` makes each series a case. If it is None, many series that are alike are cases.
    """
    choice, frames, reports = Choice(key), [], []
    also = [keyword for keyword in choice.values if keyword != PLANE]
    for name in names:
        with naming(name):
            found = frames_of(folder / name, name, also)
        frames += found
        if not found:
            reports.append(name)
    if not frames:
        raise NoImages(f"it holds DICOM objects with no image ({some(reports)}), such as reports")
    frames, notes = choice.wanted(choice.matching(frames))
    series = grouped(frames, lambda frame: frame[SERIES])
    if by_volume or (by_volume is None and not choice.names_series and _are_cases(series)):
        source = _volumes(series, choice)
    else:
        source = _slices(frames, choice)
    return source.noting(*notes, *left_out("DICOM objects with no image", reports))


def _are_cases(series: list[list[Frame]]) -> bool:
    alike = ("Rows", "Columns", *KINDS, *CONTRASTS)
    kinds = {(len(frames), *map(frames[0].__getitem__, alike)) for frames in series}
    deep = all(_places(frames) == len(frames) > 1 for frames in series)
    return len(series) >= _FEWEST_CASES and len(kinds) == 1 and deep


def _volumes(series: list[list[Frame]], choice: "Choice") -> Source:
    """A volume from each series. One whose places repeat has a volume in each folder or file."""

    def home(frame: Frame) -> str:
        return frame.name if frame.stored.count > 1 else frame.name.rpartition("/")[0]

    def parts(frames: list[Frame]) -> list[list[Frame]]:
        return grouped(frames, home) if _places(frames) < len(frames) else [frames]

    cases = [part for frames in series for part in parts(frames)]
    cases.sort(key=lambda frames: (by_numbers(home(frames[0])), _series_key(frames)))
    volumes = {}
    for frames in cases:
        with naming(name := str(frames[0])):
            volumes[name] = _slices(frames, choice)
            if 0 < _places(frames) < len(frames):
                raise Unreadable("its series repeats slice positions, so it is not one volume")
    depth, *pixels = same_shape({n: v.shape for n, v in volumes.items()}, "crop them to one shape")
    each, (spacing, aspect, notes) = list(volumes.values()), shared_voxels(volumes.values())
    if differing := [k for k in (*CONTRASTS, *KINDS) if len({c[0][k] for c in cases}) > 1]:
        notes.append(f"its series differ in {some(differing)}; check that they belong together.")
    return Source(
        (len(each) * depth, *pixels),
        lambda i: each[i // depth].read(i % depth),
        f"series by their folders' names, then by SeriesNumber; slices {each[0].order}",
        (*notes, *list(dict.fromkeys(note for volume in each for note in volume.notes))[:5]),
        spacing,
        lambda i: each[i // depth].origin(i % depth),  # type: ignore[misc]
        aspect,
        depth,
        by_volume=True,
    )


def _slices(frames: list[Frame], choice: "Choice") -> Source:
    frames, notes = choice.one_stack(frames)
    for first, *_ in grouped(frames, lambda frame: frame.name):
        with naming(first.name):
            first.stored.require_whole()
            if first["PhotometricInterpretation"] == "PALETTE COLOR":
                raise Unreadable("it has colour pixels; give grey images")
    frames, order, remarks = ordered(frames)
    shapes = {str(frame): (int(frame["Rows"]), int(frame["Columns"])) for frame in frames}
    shape = same_shape(shapes, f"choose by ending the path with :Rows={frames[0]['Rows']}")
    notes += remarks
    notes += [remark for remark, applies in _REMARKS.items() if any(map(applies, frames))]
    spacings = {_spacing(frame) for frame in frames}
    if len(spacings) > 1:
        notes.append("its images differ in pixel size.")
    spacing = spacings.pop() if len(spacings) == 1 else None
    steps = np.diff(list(_heights(frames).values()))
    step = abs(float(np.median(steps))) if len(steps) else 0
    return Source(
        (len(frames), *shape),
        lambda i: frames[i].read(),
        order,
        tuple(notes),
        spacing,
        lambda i: str(frames[i]),
        step / spacing[1] if step and spacing and spacing[1] else None,
    )


def _spacing(frame: Frame) -> Spacing:
    sides = frame.numbers("PixelSpacing") or frame.numbers("ImagerPixelSpacing")
    return tuple(round(side, 6) for side in sides) if len(sides) == 2 else None


def grouped(frames: Iterable[Frame], key: Callable[[Frame], Hashable]) -> list[list[Frame]]:
    groups = defaultdict(list)
    for frame in frames:
        groups[key(frame)].append(frame)
    return list(groups.values())


class Choice:
    """What follows the colon in FOLDER:..., as terms joined by +: UIDs, Keyword=value, or all."""

    def __init__(self, key: str | None) -> None:
        self.key, self.everything = key, False
        self.values: dict[str, list[str]] = defaultdict(list)
        for term in key.split("+") if key else []:
            keyword, equals, value = term.partition("=")
            if term == EVERYTHING:
                self.everything = True
            elif not equals:
                self.values[SERIES].append(term)
            elif keyword == PLANE or library("pydicom.datadict").tag_for_keyword(keyword):
                self.values[keyword].append(value)
            else:
                raise Unreadable(f"{keyword} is not a DICOM keyword; write one such as EchoTime")

    def matching(self, frames: list[Frame]) -> list[Frame]:
        for keyword in sorted(self.values, key=PLANE.__eq__):
            if keyword == PLANE:
                number_planes(frames)
            wanted: set[Frame] = set()
            for value in self.values[keyword]:
                if not (found := {frame for frame in frames if _equal(frame, keyword, value)}):
                    has = some((_shown(frame[keyword]) or "none" for frame in frames), 6)
                    raise NoImages(f"it has no image whose {keyword} is {value}; it has {has}")
                wanted |= found
            frames = [frame for frame in frames if frame in wanted]
        return frames

    @property
    def names_series(self) -> bool:
        return self.everything or bool({SERIES, "SeriesNumber"} & set(self.values))

    def wanted(self, frames: list[Frame]) -> tuple[list[Frame], list[str]]:
        """Without what a scanner exports beside its images."""
        frames, notes = _without(
            frames, "localizers", lambda f: any(w in f["ImageType"] for w in ("LOCALIZER", "SCOUT"))
        )
        if not self.everything and SERIES not in self.values:
            frames, more = _without(
                frames, "screen captures", lambda f: f"{f['SOPClassUID']}.".startswith(_CAPTURE)
            )
            notes += more
        return frames, notes

    def one_stack(self, frames: list[Frame]) -> tuple[list[Frame], list[str]]:
        frames, notes = _without(frames, "copies", _copies(frames).__contains__)
        series = grouped(frames, lambda frame: frame[SERIES])
        if len(series) > 1 and not self.names_series:
            if len(series) < len(frames):
                raise Unreadable(_several(series, self.key))
            notes.append(f"its {len(series)} series of one image each were read as one stack.")
        if self.everything:
            return frames, notes
        if PLANE not in self.values:
            number_planes(frames)
            main = max(grouped(frames, lambda frame: frame[PLANE]), key=len)
            if 2 * len(main) > len(frames):
                frames, more = _without(
                    frames, "images in another plane", lambda f: f[PLANE] != main[0][PLANE]
                )
                notes += more
        turning = len({frame[PLANE] for frame in frames}) == len(frames) > 3
        if turning:
            notes.append("each of its images lies in a plane of its own, as in a rotation.")
        places = {frame["ImagePositionPatient"] for frame in frames}
        contrasts = CONTRASTS if len(places) < len(frames) else ()
        for keyword in (*contrasts, *KINDS, *([] if turning else [PLANE])):
            values = list(dict.fromkeys(_shown(frame[keyword]) for frame in frames))
            if len(values) > 1 and keyword not in self.values:
                raise Unreadable(
                    f"its images differ in {keyword} ({some((v or 'none' for v in values), 6)}); "
                    f"choose by ending the path with {_then(self.key, f'{keyword}={values[0]}')}, "
                    f"or take them together with {_then(self.key, EVERYTHING)}"
                )
        return frames, notes


def _without(
    frames: list[Frame], what: str, unwanted: Callable[[Frame], bool]
) -> tuple[list[Frame], list[str]]:
    """The other frames, if there are any, and a note."""
    kept = [frame for frame in frames if not unwanted(frame)]
    return (kept, left_out(what, [f for f in frames if unwanted(f)])) if kept else (frames, [])


def number_planes(frames: list[Frame]) -> None:
    """Tag each frame with its orientation's number from 1, allowing for rounding."""
    planes: list[tuple[float, ...]] = []
    for alike in grouped(frames, lambda frame: frame["ImageOrientationPatient"]):
        own = alike[0].numbers("ImageOrientationPatient")
        near = [len(p) == len(own) and np.allclose(p, own, atol=0.01) for p in planes]
        if not any(near):
            planes.append(own)
        for frame in alike:
            frame.tags[PLANE] = str([*near, True].index(True) + 1)


def _copies(frames: list[Frame]) -> set[Frame]:
    """Frames that repeat another's place and pixels. Scripts reuse UIDs, so those prove little."""

    def identity(frame: Frame) -> Hashable:
        placed = frame["ImagePositionPatient"] or frame["InstanceNumber"]
        return (
            frame.index,
            placed or frame["SOPInstanceUID"] or frame.name,
            *map(frame.__getitem__, _IDENTITY),
        )

    def pixels(frame: Frame) -> bytes:
        return hashlib.sha256(frame.read().tobytes()).digest()

    suspects = (group for group in grouped(frames, identity) if len(group) > 1)
    return {copy for group in suspects for same in grouped(group, pixels) for copy in same[1:]}


def _shown(value: str) -> str:
    return value.replace("\\", "/")  # shells and Hydra take a backslash for an escape


def _equal(frame: Frame, keyword: str, value: str) -> bool:
    with suppress(ValueError):
        if not keyword.endswith("UID") and frame.numbers(keyword) == (float(value),):
            return True
    return _shown(frame[keyword]).casefold() == _shown(value).casefold()


def _then(key: str | None, term: str) -> str:
    return f":{key}+{term}" if key else f":{term}"


def _several(series: list[list[Frame]], key: str | None) -> str:
    def described(frames: list[Frame]) -> str:
        first, number = frames[0], frames[0]["SeriesNumber"]
        folder = first.name.rpartition("/")[0]
        facts = [number and f"SeriesNumber={number}", first["SeriesDescription"], folder]
        return f"{first[SERIES]} ({', '.join(filter(None, [*facts, f'{len(frames)} images']))})"

    return (
        f"it holds {len(series)} DICOM series: {some(map(described, series), 12)}; name one as "
        f"FOLDER:UID, take them together as FOLDER{_then(key, EVERYTHING)}, or make each a case "
        "with task.volumes=true"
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
    keywords = ("SeriesNumber", *_TIME, *_NUMBERS)
    return min((_counts(frame, keywords), by_numbers(frame.name)) for frame in frames)


def _within_series(frames: list[Frame]) -> tuple[list[Frame], str, list[str]]:
    heights = _heights(frames)
    instance = {frame: frame.numbers("InstanceNumber") for frame in frames}
    numbered = all(instance.values()) and len(set(instance.values())) == len(frames)
    if len(set(heights.values())) == len(frames):
        frames = sorted(frames, key=heights.__getitem__)
        notes = _against_numbers([instance[frame] for frame in frames]) if numbered else []
        return frames, "by rising position", notes + _gaps(frames, heights)
    notes, several_places = [], len(set(heights.values())) > 1
    if numbered:
        frames, rule = sorted(frames, key=instance.__getitem__), "by InstanceNumber"
    else:
        key = {f: (_counts(f, _COUNTERS), heights.get(f, 0)) for f in frames}
        frames = sorted(frames, key=lambda frame: (key[frame], by_numbers(frame.name)))
        used = [keyword for keyword in _COUNTERS if len({f[keyword] for f in frames}) > 1]
        if several_places:
            used.append("rising position")
        if len(set(key.values())) < len(frames):
            used.append("the numbers in the files' names")
            notes.append(_BY_NAMES)
        rule = f"by {', then '.join(used)}"
    if several_places:
        notes.append(f"its slice positions repeat, so its images are ordered {rule}.")
    return frames, rule, notes


def _places(frames: list[Frame]) -> int:
    """How many different positions the frames have; 0 if those are not known."""
    return len(set(_heights(frames).values()))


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


def normal(frame: Frame) -> np.ndarray | None:
    cosines = frame.numbers("ImageOrientationPatient")
    return np.cross(cosines[:3], cosines[3:]) if len(cosines) == 6 else None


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
