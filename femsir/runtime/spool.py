"""Stacks of frames that move to disk when they are large, so that memory does not grow with their number."""

import math
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from threading import Lock
from typing import IO, Any

import numpy as np

from femsir.arrays import Array
from femsir.runtime.resources import check_disk, check_memory

_IN_MEMORY = 16e6  # bytes
_REMEDY = "Use fewer output times, or a smaller model."

_scratch: ContextVar[Path | None] = ContextVar("scratch", default=None)


@contextmanager
def spooling_in(folder: Path) -> Iterator[None]:
    """Keep the files in this folder, since the system's temporary one may itself be memory."""
    token = _scratch.set(folder)
    try:
        yield
    finally:
        _scratch.reset(token)


class Spool:
    """`count` arrays of one shape, zero at first. Reading one gives a copy. Safe in any thread.

    The file has no name, so nothing is left behind if the process is killed. It is read and written, not mapped:
    mapped pages would count as the process's memory, and a full disk would be a crash instead of an error.
    """

    def __init__(self, count: int, shape: tuple[int, ...], dtype: Any = float) -> None:
        self._count = count
        self._shape = shape
        self._dtype = np.dtype(dtype)
        self._frame_bytes = math.prod(shape) * self._dtype.itemsize
        self._lock = Lock()
        self._file = self._open_file() if count * self._frame_bytes > _IN_MEMORY else None
        if self._file is None:
            check_memory(count * self._frame_bytes, _REMEDY)
        self._in_memory = np.zeros((0 if self._file else count, *shape), dtype)

    def _open_file(self) -> IO[bytes] | None:
        try:
            folder = _scratch.get() or Path(tempfile.gettempdir())
        except FileNotFoundError:  # nowhere is writable
            return None
        check_disk(folder, self._count * self._frame_bytes, _REMEDY)
        file = tempfile.TemporaryFile(dir=folder, prefix=".femsir-")  # noqa: SIM115
        weakref.finalize(self, file.close)
        file.truncate(self._count * self._frame_bytes)
        return file

    def _offset(self, k: int) -> int:
        """Where frame k starts in the file. As in a list, a negative k counts from the end."""
        return range(self._count)[k] * self._frame_bytes

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, k: int) -> Array:
        if self._file is None:
            return self._in_memory[k].copy()
        frame = np.empty(self._shape, self._dtype)
        with self._lock:
            self._file.seek(self._offset(k))
            self._file.readinto(frame.data)  # type: ignore[attr-defined]
        return frame

    def __iter__(self) -> Iterator[Array]:
        return (self[k] for k in range(self._count))

    def __setitem__(self, k: int, frame: Array) -> None:
        if self._file is None:
            self._in_memory[k] = frame
            return
        with self._lock:
            self._file.seek(self._offset(k))
            self._file.write(np.ascontiguousarray(frame, self._dtype).reshape(self._shape).data)
            self._file.flush()

    @property
    def array(self) -> Array:
        """All the frames as one read-only array. From a file, only the parts that are used are read."""
        if self._file is not None:
            with self._lock:
                return np.asarray(np.memmap(self._file, self._dtype, "r", shape=(self._count, *self._shape)))
        view = self._in_memory.view()
        view.flags.writeable = False
        return view

    def __reduce__(self) -> tuple[Any, ...]:
        return _filled, (self.array,)


def _filled(frames: Array) -> Spool:
    spool = Spool(len(frames), frames.shape[1:], frames.dtype)
    for k, frame in enumerate(frames):
        spool[k] = frame
    return spool
