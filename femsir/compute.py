"""Compiling kernels, and spreading them over cores.

Kernels release the interpreter's lock and are run by ordinary threads. Unlike numba's own parallel loops,
that is safe after a fork and from several threads at once, and it compiles several times faster. Work is
always cut so that the numbers do not depend on how many threads there are.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np

from femsir.errors import InputError, whole

Function = TypeVar("Function", bound=Callable[..., Any])

# Any number as a signed 64-bit integer. In compiled code `int` would keep a narrower or unsigned type.
integer: Callable[[Any], int] = np.int64  # type: ignore[assignment]

# Below this many multiply-adds, waking a thread costs more than it saves.
_WORTH_THREADS = 400_000

_workers: ContextVar[int | None] = ContextVar("workers", default=None)


# Kernels allocate nothing, so reference counting is off: it would dominate the event loops.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_cfunc_wrapper": True}


def compiled(function: Function, **options: Any) -> Function:
    """Compile on first use, and keep the machine code on disk. The function must not allocate.

    numba renews that code when the function's own file changes, and not when a file that it calls does.
    """
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS | options)(function)
    except RuntimeError:  # nowhere to write a cache
        return numba.njit(nogil=True, **_OPTIONS | options)(function)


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
    return list(_pool(os.getpid(), workers()).map(task, items))


def by_rows(kernel: Callable[..., None], rows: int, work: float, *arguments: Any) -> None:
    """Call ``kernel(first, last, *arguments)`` on ranges that cover the rows."""
    parts = threads_for(work)
    if parts == 1:
        kernel(0, rows, *arguments)
    else:
        spread(lambda k: kernel(rows * k // parts, rows * (k + 1) // parts, *arguments), range(parts), work)


def check_memory(needed: float, remedy: str) -> None:
    """Refuse work that needs more bytes than the machine has, where the system tells how many that is."""
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return
    if needed > installed:
        raise InputError(
            f"this needs about {needed / 1e9:,.1f} GB of memory, and the machine has {installed / 1e9:.1f}. {remedy}"
        )
