"""Writing safely: a file appears whole or not at all, and one process at a time writes into a folder."""

import os
import secrets
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from femsir.errors import InputError

# How the name of a file starts while it is being written. A killed process may leave one behind.
UNFINISHED = ".femsir-unfinished-"

_CAN_LOCK_A_FOLDER = sys.platform != "win32"
_LOCK_FILE = ".femsir-lock"  # which is locked in its place otherwise

# Windows refuses to replace a file that is open, and a virus scanner or a reader may have it open for a moment.
_WAITS = (0.02, 0.1, 0.4)  # seconds


@contextmanager
def replacing(path: Path, suffix: str | None = None) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and move that file into place if the block succeeds.

    The name ends as `path` does, for writers that go by that, unless another `suffix` is given.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(UNFINISHED + secrets.token_hex(4) + (suffix or "".join(path.suffixes)))
    try:
        yield temporary
        _move(temporary, path)
    except OSError as error:
        if error.errno and error.filename in (None, str(temporary)):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        temporary.unlink(missing_ok=True)


def _move(source: Path, target: Path) -> None:
    for wait in _WAITS:
        try:
            source.replace(target)
            return
        except PermissionError:
            time.sleep(wait)
    source.replace(target)


def check_writable(folder: Path) -> None:
    """Raise OSError unless a file can be made in the folder.

    It is tried once. On Windows, `tempfile` takes a refusal for a clash of names, and tries billions of others.
    """
    probe = folder / (UNFINISHED + secrets.token_hex(8))
    probe.touch(exist_ok=False)
    probe.unlink(missing_ok=True)


def write_bytes(path: Path, parts: Iterable[bytes], durable: bool = True) -> None:
    """A `durable` file is on the disk before it replaces the old one, so that a power cut leaves one of the two."""
    with replacing(path, ".tmp") as temporary, temporary.open("wb") as file:
        file.writelines(parts)
        if durable:
            file.flush()
            os.fsync(file.fileno())


def write_text(path: Path, text: str) -> None:
    write_bytes(path, [utf8(text)])


def utf8(text: str) -> bytes:
    """The text's bytes. What is not valid text, as a file's name may not be, is written with backslashes."""
    return text.encode("utf-8", "backslashreplace")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other processes out of a folder. The system lets go when this one ends, however that is."""
    lock = _lock_on_folder if _CAN_LOCK_A_FOLDER else _lock_on_file
    with lock(folder) as is_taken:
        if is_taken:
            raise InputError(f"another femsir is writing into {folder}. Wait, or choose another folder.")
        yield


@contextmanager
def _lock_on_folder(folder: Path) -> Iterator[bool]:
    """Yield whether another process has the lock. This kind leaves no file behind."""
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        is_taken = False
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # any other error is from a file system without locks
            is_taken = isinstance(error, BlockingIOError)
        yield is_taken
    finally:
        with suppress(OSError):  # a forked child may still have the handle
            fcntl.flock(handle, fcntl.LOCK_UN)
        os.close(handle)


@contextmanager
def _lock_on_file(folder: Path) -> Iterator[bool]:
    """Yield whether another process has the lock."""
    from filelock import FileLock, Timeout

    lock = FileLock(folder / _LOCK_FILE)
    with suppress(Timeout):
        lock.acquire(timeout=0)
    try:
        yield not lock.is_locked
    finally:
        lock.release()
