"""Which frames of an export make one stack. What cannot be settled is put to the user."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable

import numpy as np

from eroc_lightning.io.dicom.headers import CONTRASTS, KINDS, Frame
from eroc_lightning.io.sources import Unreadable, left_out, library, some

SERIES, EVERYTHING, PLANE = "SeriesInstanceUID", "all", "Plane"
_CAPTURE = "1.2.840.10008.5.1.4.1.1.7."  # the Secondary Capture classes
_IDENTITY = (
    *(SERIES, "ImagePositionPatient", "ImageOrientationPatient", "InstanceNumber"),
    *("AcquisitionNumber", "AcquisitionTime", "TemporalPositionIdentifier", "EchoTime"),
)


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

    def matching(self, frames: list[Frame]) -> tuple[list[Frame], str]:
        """The frames asked for, or none and why."""
        for keyword in sorted(self.values, key=PLANE.__eq__):
            if keyword == PLANE:
                number_planes(frames)
            found = [[f for f in frames if _equal(f, keyword, v)] for v in self.values[keyword]]
            for value, matches in zip(self.values[keyword], found, strict=True):
                if not matches:
                    options = some((_shown(f[keyword]) or "none" for f in frames), 6)
                    return [], f"it has no image whose {keyword} is {value}; it has {options}"
            wanted = {frame for matches in found for frame in matches}
            frames = [frame for frame in frames if frame in wanted]
        return frames, ""

    def one_stack(self, frames: list[Frame]) -> tuple[list[Frame], list[str]]:
        notes: list[str] = []

        def leave_out(what: str, unwanted: Callable[[Frame], bool]) -> None:
            nonlocal frames
            if kept := [frame for frame in frames if not unwanted(frame)]:
                notes.extend(left_out(what, (frame for frame in frames if unwanted(frame))))
                frames = kept

        leave_out("localizers", lambda f: any(w in f["ImageType"] for w in ("LOCALIZER", "SCOUT")))
        if not self.everything and SERIES not in self.values:
            leave_out("screen captures", lambda f: f"{f['SOPClassUID']}.".startswith(_CAPTURE))
        leave_out("copies", _copies(frames).__contains__)
        series = grouped(frames, lambda frame: frame[SERIES])
        if len(series) > 1 and not (self.everything or {SERIES, "SeriesNumber"} & set(self.values)):
            if len(series) < len(frames):
                raise Unreadable(_several(series, self.key))
            notes.append(f"its {len(series)} series of one image each were read as one stack.")
        if self.everything:
            return frames, notes
        if PLANE not in self.values:
            number_planes(frames)
            main = max(grouped(frames, lambda frame: frame[PLANE]), key=len)
            if 2 * len(main) > len(frames):
                leave_out("images in another plane", lambda frame: frame[PLANE] != main[0][PLANE])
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


def grouped(frames: Iterable[Frame], key: Callable[[Frame], Hashable]) -> list[list[Frame]]:
    groups = defaultdict(list)
    for frame in frames:
        groups[key(frame)].append(frame)
    return list(groups.values())


def normal(frame: Frame) -> np.ndarray | None:
    cosines = frame.numbers("ImageOrientationPatient")
    return np.cross(cosines[:3], cosines[3:]) if len(cosines) == 6 else None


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
    try:
        if not keyword.endswith("UID") and frame.numbers(keyword) == (float(value),):
            return True
    except ValueError:
        pass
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
        f"FOLDER:UID, or take them together as FOLDER{_then(key, EVERYTHING)}"
    )
