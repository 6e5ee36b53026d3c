"""The reader of folders: which files hold the images, and one stack from them."""

import functools
import os
from collections import Counter
from contextlib import suppress
from fnmatch import fnmatch
from itertools import product
from pathlib import Path

import numpy as np

from eroc_lightning.images import arrays, pictures, volumes
from eroc_lightning.images.dicom import series
from eroc_lightning.images.dicom.headers import is_dicom
from eroc_lightning.images.formats import named_for
from eroc_lightning.images.sources import (
    Reader,
    Source,
    Unreadable,
    by_numbers,
    left_out,
    naming,
    require_no_axis,
    same_shape,
    shared_voxels,
    some,
)

MAX_FILES = 1_000_000
_NO_IMAGES = ("dicomdir", "thumbs.db", "desktop.ini", "__macosx")


def folder(path: Path, key: str | None, axis: int | None, by_volume: bool | None = None) -> Source:
    """The folder's own images or, if it has none, those below it.

    `key` is a pattern of names, such as *.tif, or a choice among DICOM images. `by_volume`
    says whether each file or series is a case, if the user has said.
    """
    names, by_pattern = _files(path), bool(key and "=" not in key and {"*", "?"} & set(key))
    if key and by_pattern:
        pattern, key = key.replace("\\", "/"), None
        if not (names := [name for name in names if fnmatch(name, pattern)]):
            raise Unreadable(f"no file in it matches {pattern}; check the pattern")
    if by_volume and not key and not any(is_dicom(path / name) for name in names):
        with suppress(series.NoImages):  # any pictures beside these files are previews
            return _volume_files(path, names, axis, by_volume)
    try:
        source = _of_slices(path, names, key, by_pattern, by_volume)
    except series.NoImages:
        if key or any(is_dicom(path / name) for name in names):
            raise
        return _volume_files(path, names, axis, by_volume)
    require_no_axis(axis)
    return source


def _of_slices(
    path: Path, names: list[str], key: str | None, by_pattern: bool, by_volume: bool | None
) -> Source:
    stack = functools.partial(_stack, path, by_volume=by_volume)
    if by_pattern:
        return stack(names, None, across_folders=True)
    own, below = ([name for name in names if ("/" in name) == deep] for deep in (False, True))
    # A picture on top of a DICOM export is a logo or a preview.
    if not below or not (len(own) < len(below) and _only_below(path, own, below)):
        try:
            subfolders = (name.partition("/")[0] for name in below)
            return stack(own, key).noting(*left_out("subfolders", subfolders))
        except series.NoImages:
            if not below:
                raise
    return stack(names, key)


def _only_below(path: Path, own: list[str], below: list[str]) -> bool:
    stacks = named_for(pictures.tiff, own) or any(is_dicom(path / name) for name in own)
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


def _volume_files(path: Path, names: list[str], axis: int | None, by_volume: bool | None) -> Source:
    """A file for each volume: the folder's own, or else those below it."""
    own = [name for name in names if "/" not in name]
    readers: list[Reader] = [volumes.volume, arrays.npy]
    for some_names, reader in product((own, names), readers):
        chosen = named_for(reader, some_names)
        # A folder of arrays may as well hold whole stacks, so the user must say.
        if len(chosen) > 1 and (by_volume or reader is not arrays.npy):
            source = _joined(path, chosen, reader, axis, by_volume is not False)
            return source.noting(*left_out("other files", sorted({*names} - {*chosen})))
    found = f", only {some(names)}; name a file instead" if names else "; check the path"
    raise series.NoImages(f"the folder holds no DICOM, TIFF or PNG images{found}")


def _stack(
    path: Path,
    names: list[str],
    key: str | None,
    across_folders: bool = False,
    by_volume: bool | None = None,
) -> Source:
    kinds = {reader: named_for(reader, names) for reader in (pictures.tiff, pictures.png)}
    shown = {name for files in kinds.values() for name in files}
    # A file that is named like the slices is one of them, even if it has lost its mark.
    marked = {_unnumbered(name) for name in names if name not in shown and is_dicom(path / name)}
    chosen = [name for name in names if _unnumbered(name) in marked]
    if chosen and (key or len(chosen) >= len(kinds[pictures.tiff])):
        source = series.read(path, chosen, key, by_volume)
    elif shown and key:
        raise series.NoImages(f"it holds no DICOM images for :{key} to choose from; remove that")
    elif shown:
        reader = max(kinds, key=lambda reader: len(kinds[reader]))
        chosen = kinds[reader]
        parents = {str(Path(name).parent) for name in chosen}
        if len(parents) > 1 and not (across_folders or by_volume):
            raise Unreadable(
                f"its images lie in several folders ({some(sorted(parents))}); name one, or take "
                "them all as FOLDER:*"
            )
        source = _joined(path, chosen, reader, None, bool(by_volume))
    else:
        raise series.NoImages("the folder holds no DICOM, TIFF or PNG images")
    used = set(chosen)
    return source.noting(*left_out("other files", (name for name in names if name not in used)))


def _unnumbered(name: str) -> tuple[str, ...]:
    return tuple(by_numbers(name)[::2])


def _joined(
    path: Path, names: list[str], reader: Reader, axis: int | None, by_volume: bool
) -> Source:
    """`by_volume`, a file of several images is a volume, and so is a subfolder of single ones."""

    @functools.lru_cache(maxsize=1)  # keeps few files open
    def opened(name: str) -> Source:
        with naming(name):
            return reader(path / name, None, axis)

    notes: dict[str, str] = {}
    shapes, voxels = {}, []
    for name in names:
        source = opened(name)
        shapes[name] = source.shape
        voxels.append(source._replace(read=np.zeros, origin=None))  # which lets go of its pixels
        if len(source.shape) != 3 or (by_volume and source.depth not in (None, 1)):
            raise Unreadable(f"{name} holds several volumes; save each in a file of its own")
        for note in source.notes:
            notes.setdefault(note, name)
    remedy = "choose files by a pattern, as in FOLDER:slice*"
    pixels = same_shape({name: shape[1:] for name, shape in shapes.items()}, remedy)
    depths = {name: shape[:1] for name, shape in shapes.items()}
    parents = Counter(str(Path(name).parent) for name in names)
    if by_volume and len(parents) > 1 and set(depths.values()) == {(1,)}:
        depths = {parent: (count,) for parent, count in parents.items()}
    (depth,) = same_shape(depths, "crop them to as many slices") if by_volume else (1,)
    spacing, aspect, unlike = shared_voxels(voxels)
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

    def origin(index: int) -> str:
        name, page = places[index]
        return f"{name}, page {page + 1}" if len(places) > len(names) and depth == 1 else name

    order = "by the files' names, with numbers in them taken as numbers"
    stack = Source((len(places), *pixels), read, order, tuple(remarks), spacing, origin, aspect)
    return stack._replace(depth=depth, by_volume=True).noting(*unlike) if depth > 1 else stack
