"""The reader of folders: which files hold the images, and one stack from them."""

import functools
import os
from collections.abc import Callable
from fnmatch import fnmatch
from pathlib import Path

import numpy as np

from eroc_lightning.images import pictures
from eroc_lightning.images.dicom import series
from eroc_lightning.images.dicom.headers import is_dicom
from eroc_lightning.images.sources import (
    Source,
    Unreadable,
    by_numbers,
    left_out,
    naming,
    require_no_axis,
    same_shape,
    some,
)

MAX_FILES = 1_000_000
_PICTURES = {(".tif", ".tiff"): pictures.tiff, (".png",): pictures.png}
_NO_IMAGES = ("dicomdir", "thumbs.db", "desktop.ini", "__macosx")


def folder(path: Path, key: str | None, axis: int | None) -> Source:
    """The folder's own images or, if it has none, those below it.

    `key` is a pattern of names, such as *.tif, or a choice among DICOM images.
    """
    require_no_axis(axis)
    names = _files(path)
    if key and "=" not in key and {"*", "?"} & set(key):
        pattern, key = key.replace("\\", "/"), None
        if not (names := [name for name in names if fnmatch(name, pattern)]):
            raise Unreadable(f"no file in it matches {pattern}; check the pattern")
        return _stack(path, names, None, across_folders=True)
    own, below = ([name for name in names if ("/" in name) == deep] for deep in (False, True))
    # A picture on top of a DICOM export is a logo or a preview.
    if not below or not (len(own) < len(below) and _only_below(path, own, below)):
        try:
            subfolders = (name.partition("/")[0] for name in below)
            return _stack(path, own, key).noting(*left_out("subfolders", subfolders))
        except series.NoImages:
            if not below:
                raise
    return _stack(path, names, key)


def _only_below(path: Path, own: list[str], below: list[str]) -> bool:
    stacks = any(n.lower().endswith((".tif", ".tiff")) or is_dicom(path / n) for n in own)
    return not stacks and any(is_dicom(path / name) for name in below)


def _files(path: Path) -> list[str]:
    """Every file's name below `path`, less what operating systems and archives add."""

    def shown(name: str) -> bool:
        return not name.startswith(".") and name.lower() not in _NO_IMAGES

    def refuse(error: OSError) -> None:
        if not os.access(path, os.R_OK) or Path(error.filename).name != "lost+found":
            raise Unreadable(f"{error.filename}: {error.strerror}")

    names: list[str] = []
    seen = set()
    for parent, folders, files in os.walk(path, onerror=refuse, followlinks=True):
        seen.add(os.path.realpath(parent))  # a link may lead back up
        folders[:] = [
            f for f in folders if shown(f) and os.path.realpath(f"{parent}/{f}") not in seen
        ]
        prefix = Path(parent).relative_to(path)
        names += [(prefix / name).as_posix() for name in filter(shown, files)]
        if len(names) > MAX_FILES:
            raise Unreadable(f"it holds over the limit of {MAX_FILES:,} files; name a subfolder")
    return sorted(names, key=by_numbers)


def _stack(path: Path, names: list[str], key: str | None, across_folders: bool = False) -> Source:
    kinds = {r: [n for n in names if n.lower().endswith(ends)] for ends, r in _PICTURES.items()}
    shown = {name for files in kinds.values() for name in files}
    # A file that is named like the slices is one of them, even if it has lost its mark.
    marked = {_unnumbered(name) for name in names if name not in shown and is_dicom(path / name)}
    chosen = [name for name in names if _unnumbered(name) in marked]
    if chosen and (key or len(chosen) >= len(kinds[pictures.tiff])):
        source = series.read(path, chosen, key)
    elif shown and key:
        raise series.NoImages(f"it holds no DICOM images for :{key} to choose from; remove that")
    elif shown:
        reader = max(kinds, key=lambda reader: len(kinds[reader]))
        chosen = kinds[reader]
        parents = {str(Path(name).parent) for name in chosen}
        if len(parents) > 1 and not across_folders:
            raise Unreadable(
                f"its images lie in several folders ({some(sorted(parents))}); name one, or take "
                "them all as FOLDER:*"
            )
        source = _joined(path, chosen, reader)
    else:
        found = f", only {some(names)}; name a file instead" if names else "; check the path"
        raise series.NoImages(f"the folder holds no DICOM, TIFF or PNG images{found}")
    used = set(chosen)
    return source.noting(*left_out("other files", (name for name in names if name not in used)))


def _unnumbered(name: str) -> tuple[str, ...]:
    return tuple(by_numbers(name)[::2])


def _joined(path: Path, names: list[str], reader: Callable[..., Source]) -> Source:
    @functools.lru_cache(maxsize=1)  # keeps few files open
    def opened(name: str) -> Source:
        with naming(name):
            return reader(path / name, None, None)

    notes: dict[str, str] = {}
    shapes, spacings = {}, set()
    for name in names:
        source = opened(name)
        shapes[name] = source.shape
        spacings.add(source.spacing)
        for note in source.notes:
            notes.setdefault(note, name)
    remedy = "choose files by a pattern, as in FOLDER:slice*"
    pixels = same_shape({name: shape[1:] for name, shape in shapes.items()}, remedy)
    places = [(name, page) for name, shape in shapes.items() for page in range(shape[0])]
    remarks = [f"in {name}, {note}" for note, name in notes.items()]
    if len({shape[0] for shape in shapes.values()}) > 1:
        remarks.append("its files hold different numbers of images, and all were read.")
    if len(examples := {_unnumbered(name): name for name in reversed(names)}) > 1:
        remarks.append(
            f"files with {len(examples)} kinds of name were read together, such as "
            f"{some(sorted(examples.values()))}; to read fewer, {remedy}."
        )

    def read(index: int) -> np.ndarray:
        name, page = places[index]
        source = opened(name)
        with naming(name):
            return source.read(page)

    return Source(
        (len(places), *pixels),
        read,
        "by the files' names, with numbers in them taken as numbers",
        tuple(remarks),
        spacings.pop() if len(spacings) == 1 else None,
        lambda i: places[i][0] + (f", page {places[i][1] + 1}" if len(places) > len(names) else ""),
    )
