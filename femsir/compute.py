"""Compiling kernels, and spreading them over cores.

Kernels release the interpreter's lock and are run by ordinary threads. Unlike numba's own parallel loops,
that is safe after a fork and from several threads at once, and it compiles several times faster. Work is
always cut so that the numbers do not depend on how many threads there are.
"""

import math
import os
import shutil
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache

from femsir.caches import source_stamp, spare_folder
from femsir.errors import InputError, whole

Function = TypeVar("Function", bound=Callable[..., Any])

# Any number as a signed 64-bit integer. In compiled code `int` would keep a narrower or unsigned type.
integer: Callable[[Any], int] = np.int64  # type: ignore[assignment]
# As an unsigned one. That spares an index the test for being negative, which keeps loops from vector instructions.
unsigned: Callable[[Any], int] = np.uint64  # type: ignore[assignment]

# Below this many multiply-adds, waking a thread costs more than it saves.
_WORTH_THREADS = 400_000

_workers: ContextVar[int | None] = ContextVar("workers", default=None)


# Kernels allocate nothing, so reference counting is off: it would dominate the event loops.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_cfunc_wrapper": True}


class _Cache(FunctionCache):
    """numba's cache, which by itself notices a change only in the function's own file."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = source_stamp(function.__code__.co_filename)

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):  # a full disk should cost the cache, and not the run
            super().save_overload(*arguments)


def compiled(function: Function, **options: Any) -> Function:
    """Compile on first use, and keep the machine code on disk. The function must not allocate."""
    dispatcher, usual = numba.njit(nogil=True, **_OPTIONS | options)(function), numba.config.CACHE_DIR
    with suppress(RuntimeError):  # nowhere to write a cache
        try:
            dispatcher._cache = _Cache(function)
        except RuntimeError:
            numba.config.CACHE_DIR = str(spare_folder() or "")
            dispatcher._cache = _Cache(function)
        finally:
            numba.config.CACHE_DIR = usual
    return dispatcher


def is_cold(kernel: Any) -> bool:
    """Whether a `compiled` function has a place on disk, and no code there yet."""
    return isinstance(kernel._cache, _Cache) and not kernel._cache._cache_file._load_index()


def summing(function: Function) -> Function:
    """As `compiled`, with leave to reorder sums so that they use vector instructions."""
    return compiled(function, fastmath={"contract", "reassoc"})


def subroutine(function: Function) -> Function:
    """A function that only compiled code may call. Having no entry from Python, it compiles faster."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """A `subroutine` of an inner loop."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def workers() -> int:
    """How many threads the current computation may use."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return _workers.get() or available or 1


@contextmanager
def using_workers(count: int | None) -> Iterator[None]:
    """Use `count` threads inside the block; None keeps the present number."""
    token = _workers.set(workers() if count is None else whole("workers", count, most=1024))
    try:
        yield
    finally:
        _workers.reset(token)


def threads_for(work: float) -> int:
    """How many threads are worth waking for about `work` multiply-adds."""
    return 1 if work < _WORTH_THREADS else min(workers(), int(2 * work / _WORTH_THREADS))


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(threads, "femsir")


def spread(task: Callable[[Any], Any], items: Iterable[Any], work: float) -> list[Any]:
    """`task` of every item, on several threads if the whole `work` is large. Tasks must not spread."""
    items = list(items)
    if len(items) < 2 or threads_for(work) == 1:
        return [task(item) for item in items]
    results, waiting = [None] * len(items), deque(enumerate(items))

    def serve() -> None:
        while waiting:
            try:
                k, item = waiting.popleft()
            except IndexError:  # another thread took the last
                return
            try:
                results[k] = task(item)
            except BaseException:
                waiting.clear()
                raise

    # The caller works too: it is awake already, and has the data in its cache.
    helpers = [_pool(os.getpid(), workers() - 1).submit(serve) for _ in range(min(workers(), len(items)) - 1)]
    serve()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


def by_rows(kernel: Callable[..., None], rows: int, work: float, *arguments: Any) -> None:
    """Call ``kernel(first, last, *arguments)`` on ranges that cover the rows."""
    parts = threads_for(work)
    if parts == 1:
        kernel(0, rows, *arguments)
    else:
        spread(lambda k: kernel(rows * k // parts, rows * (k + 1) // parts, *arguments), range(parts), work)


def check_memory(needed: float, remedy: str) -> None:
    """Refuse work that needs more bytes than the process may have, where the system tells how many that is."""
    if needed > _memory():
        raise InputError(f"this needs about {_size(needed)} of memory, and there is {_size(_memory())}. {remedy}")


def check_disk(folder: Path, needed: float, remedy: str, freed: float = 0) -> None:
    """Refuse to write more bytes than there will be room for, once some have been `freed`."""
    usage = shutil.disk_usage(folder)
    room = usage.free + freed
    if usage.total and needed > room:  # some network file systems report no size
        raise InputError(f"this needs about {_size(needed)} in {folder}, which has room for {_size(room)}. {remedy}")


@cache
def _memory() -> float:
    """The least of the machine's memory, its container's and the process's own limit."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError, ImportError):
        import resource

        limits += [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return min(limit for limit in limits if limit > 0)


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
