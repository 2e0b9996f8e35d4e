"""Spreading work over cores.

Kernels release the interpreter's lock and are run by ordinary threads. Unlike numba's own parallel loops,
that is safe after a fork and from several threads at once, and it compiles several times faster. Work is
always cut so that the numbers do not depend on how many threads there are.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from femsir.errors import whole
from femsir.runtime.resources import available_cores

# Below this many multiply-adds, waking a thread costs more than it saves.
_WORTH_THREADS = 400_000

_workers: ContextVar[int | None] = ContextVar("workers", default=None)


def workers() -> int:
    """How many threads the current computation may use."""
    return _workers.get() or available_cores()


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
    results = [None] * len(items)
    waiting = deque(enumerate(items))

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
    threads = min(workers(), len(items))
    pool = _pool(os.getpid(), workers() - 1)
    helpers = [pool.submit(serve) for _ in range(threads - 1)]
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
        return
    bounds = [rows * part // parts for part in range(parts + 1)]
    spread(lambda part: kernel(bounds[part], bounds[part + 1], *arguments), range(parts), work)
