"""Writing a file so that it appears whole or not at all."""

import os
import secrets
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

# How the name of a file starts while it is being written. A killed process may leave one behind.
UNFINISHED = ".femsir-unfinished-"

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
