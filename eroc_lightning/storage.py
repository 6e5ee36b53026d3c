"""Writes that are whole or absent, reads that notice damage, content keys and arrays on disk."""

import errno
import hashlib
import json
import os
import platform
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np

from eroc_lightning.errors import InputError

JSON_FORMAT = 1
PARTIAL = ".partial-"
_DAY = 86400
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_RESUME = "delete it, and finish its run or sweep again with eroc resume"
T = TypeVar("T")


class WriteFailed(OSError):
    """The message names the file."""


class Damaged(InputError):
    """A file that we stored cannot be read. The message names it, and the way out."""


class Stack(Protocol):
    """Images (N, H, W) that can be indexed along N: an array, or a lazy reader."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __len__(self) -> int: ...

    def __getitem__(self, index: Any, /) -> Any: ...


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary name that replaces `path` only if the block succeeds."""
    partial = path.with_name(f"{PARTIAL}{process_name()}-{uuid.uuid4().hex[:8]}-{path.name}")
    path.parent.mkdir(parents=True, exist_ok=True)
    _clear_abandoned(path.parent)
    try:
        yield partial
        os.replace(partial, path)
    except WriteFailed:  # of another file, which the block wrote too
        raise
    except (OSError, RuntimeError) as error:  # torch.save raises the second, and names no cause
        no_room = error if isinstance(error, OSError) and error.errno in _NO_ROOM else None
        if cause := no_room or _obstacle(partial):
            raise WriteFailed(
                f"cannot write {path} ({cause.strerror}); make room, or choose another folder"
            ) from None
        raise
    finally:
        with suppress(OSError):
            partial.unlink()


def _obstacle(path: Path) -> OSError | None:
    """What keeps a file from growing, if anything does."""
    try:
        with path.open("ab") as file:
            file.write(bytes(2**20))
    except OSError as error:
        return error
    return None


def _clear_abandoned(folder: Path) -> None:
    """Remove the partial files of writers that were killed. Other runs may be writing a cache."""
    for path in folder.glob(f"{PARTIAL}*"):
        writer = path.name.removeprefix(PARTIAL).partition("-")[0]
        with suppress(OSError):
            if has_ended(writer) or time.time() - path.stat().st_mtime > _DAY:
                path.unlink()


@cache
def _machine() -> str:
    """A name for the computer, or the container, within which process ids mean something."""
    container = Path("/proc/self/ns/pid")
    return content_key(platform.node(), container.exists() and container.stat().st_ino)[:8]


def process_name() -> str:
    return f"{_machine()}_{os.getpid()}"


def has_ended(name: str) -> bool:
    """Whether the process with this `process_name` is known to have ended."""
    machine, _, number = name.partition("_")
    if machine != _machine() or sys.platform == "win32":  # on Windows, to ask would end it
        return False
    try:
        os.kill(int(number), 0)
        # It may have ended, and only wait for its parent to notice.
        return Path(f"/proc/{number}/stat").read_bytes().rpartition(b") ")[2].startswith(b"Z")
    except OSError as error:
        return isinstance(error, ProcessLookupError)


def read_cached(path: Path, read: Callable[[Path], T]) -> T | None:
    """What `read` makes of a file that can be made again. None if it is missing or damaged."""
    if not path.exists():
        return None
    try:
        return read(path)
    except MemoryError:
        raise
    except Exception:  # NumPy, zipfile and torch have a dozen kinds for a file that is cut short
        print(f"{path} is damaged, and will be made again.", file=sys.stderr)
        return None


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def to_json(content: dict[str, Any]) -> str:
    """Strict JSON, stamped with the format's version."""
    return json.dumps({"format": JSON_FORMAT, **content}, indent=1, allow_nan=False) + "\n"


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, to_json(content))


def read_json(path: Path, *keys: str, remedy: str = _RESUME) -> dict[str, Any]:
    """One of our files. If it is damaged or lacks any of the `keys`, the error has the remedy."""
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
        version = int(content["format"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise Damaged(f"{path} is missing or damaged ({error}); {remedy}") from None
    require_format(path, version, JSON_FORMAT)
    if lacking := [key for key in keys if key not in content]:
        raise Damaged(f"{path} is damaged (it lacks {lacking[0]}); {remedy}")
    return content


def require_format(path: Path, found: int, newest: int) -> None:
    if found > newest:
        raise InputError(f"{path} has format {found}, newer than {newest}; upgrade eroc_lightning")


def content_key(*parts: object) -> str:
    """A short digest of arrays and JSON-like values. A large array may come as an iterator."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray | Iterator):
            for block in part if isinstance(part, Iterator) else [part]:
                digest.update(np.ascontiguousarray(block).data)
        else:
            digest.update(json.dumps(part, sort_keys=True, default=str).encode())
    return digest.hexdigest()[:24]


def default_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "eroc_lightning"


class DiskArray:
    """A .npy file, mapped anew for each read so that its pages never pile up in memory."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.shape: tuple[int, ...] = self._map().shape

    @staticmethod
    @contextmanager
    def writing(path: Path, length: int) -> Iterator[Callable[[np.ndarray], None]]:
        """A function that stores blocks of one type, `length` rows in all."""
        with atomic(path) as partial, partial.open("wb") as file:

            def write(block: np.ndarray) -> None:
                if file.tell() == 0:
                    shape = (length, *block.shape[1:])
                    header = {"descr": block.dtype.str, "fortran_order": False, "shape": shape}
                    np.lib.format.write_array_header_1_0(file, header)
                file.write(np.ascontiguousarray(block).data)

            yield write

    @classmethod
    def write(cls, path: Path, length: int, blocks: Iterable[np.ndarray]) -> "DiskArray":
        with cls.writing(path, length) as write:
            for block in blocks:
                write(block)
        return cls(path)

    def _map(self) -> np.ndarray:
        return np.load(self.path, mmap_mode="r", allow_pickle=False)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        mapped: Any = self._map()
        if not (isinstance(index, np.ndarray) and index.ndim == 1 and mapped.flags.c_contiguous):
            return np.array(mapped[index])
        # Scattered rows are read, since the system would map megabytes around each of them.
        numbers = np.arange(len(self))[index]
        rows = np.empty((len(numbers), *self.shape[1:]), mapped.dtype)
        with self.path.open("rb") as file:
            for row, number in enumerate(numbers.tolist()):
                file.seek(mapped.offset + number * mapped.strides[0])
                file.readinto(rows[row : row + 1].data)
        return rows
