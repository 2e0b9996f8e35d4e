"""Handing independent pieces of work to any `concurrent.futures` executor, or to a Dask cluster.

The work is described once, by a function that prepares a task. That travels by cloudpickle, so a model may hold
lambdas, and each worker process calls it once. Results come back in order, so nothing depends on who did what.
"""

import pickle
import secrets
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import Context, copy_context
from functools import partial
from threading import Lock
from typing import Any, NamedTuple

from femsir.errors import InputError, collected_warnings, shown, warn
from femsir.runtime.threads import using_workers
from femsir.version import __version__

Task = Callable[[Any], Any]

_MOST_BATCHES = 1024
_BYTES_IN_FLIGHT = 1e9
_FEWEST_IN_FLIGHT = 16  # tasks, however large they are
_OVERHEAD = 5e5  # the bytes that a task is reckoned to take besides its pickles

# In a worker: the tasks of its latest jobs.
_prepared: dict[str, Task] = {}
_preparing = Lock()


class _Shared(NamedTuple):
    """What a thread is given in place of a pickle: the value itself, and the caller's context variables."""

    context: Context
    value: Any


def batches(first: int, count: int) -> list[range]:
    """The numbers from `first` up to `count`, singly or, if they are very many, in consecutive ranges."""
    size = count // _MOST_BATCHES + 1
    return [range(start, min(start + size, count)) for start in range(first, count, size)]


def checked_executor(executor: Any) -> Executor | None:
    """The executor itself, or that of a Dask client."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures executor or a Dask client, not {shown(executor)}.")
    return executor


@contextmanager
def distributed(prepare: Callable[[], Task], items: Iterable[Any], executor: Any) -> Iterator[Iterator[Any]]:
    """Yield ``prepare()(item)`` for each item, in order. Leaving the block cancels what has not begun.

    With no executor the items are done here, one after another. In an executor each has one core.
    """
    pool = checked_executor(executor)
    if pool is None:
        yield map(prepare(), items)
        return
    # Threads share the caller's objects, and its context.
    wrap: Callable[[Any], Any] = partial(_Shared, copy_context()) if isinstance(pool, ThreadPoolExecutor) else packed
    job = wrap(prepare)
    job_id = secrets.token_hex(16)
    warned: set[str] = set()
    pending: deque[Future[Any]] = deque()

    def oldest() -> Any:
        result, warnings = pending[0].result()
        pending.popleft()
        for message in warnings:
            if message not in warned:
                warned.add(message)
                warn(message)
        return result

    def results() -> Iterator[Any]:
        for item in map(wrap, items):
            pending.append(pool.submit(_perform, __version__, job_id, job, item))
            pickled_bytes = len(job) + len(item) if isinstance(job, bytes) else 0
            most_pending = max(_BYTES_IN_FLIGHT / (pickled_bytes + _OVERHEAD), _FEWEST_IN_FLIGHT)
            while pending and (pending[0].done() or len(pending) > most_pending):
                yield oldest()
        while pending:
            yield oldest()

    try:
        yield results()
    finally:
        for future in pending:
            future.cancel()
        _prepared.pop(job_id, None)


def packed(value: Any) -> bytes:
    """A pickle of the value, which may hold lambdas."""
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"the model cannot be sent to another process: {error}. "
            "Keep open files and locks out of its functions, or use threads."
        ) from None


def _perform(version: str, job_id: str, job: Any, item: Any) -> tuple[Any, list[str]]:
    """Runs in the worker. Returns the result for one item, and the warnings that it gave."""
    if version != __version__:
        raise InputError(f"a worker has femsir {__version__} and this is {version}. Install the same on both.")

    def work() -> tuple[Any, list[str]]:
        with using_workers(1), collected_warnings() as warnings:
            with _preparing:
                if job_id not in _prepared:
                    for old in list(_prepared)[:-1]:
                        _prepared.pop(old, None)
                    _prepared[job_id] = _unwrapped(job)()
                task = _prepared[job_id]
            return task(_unwrapped(item)), warnings

    return work() if isinstance(job, bytes) else job.context.copy().run(work)


def _unwrapped(wrapped: bytes | _Shared) -> Any:
    with collected_warnings():  # a model gave its warnings when it was first made
        return pickle.loads(wrapped) if isinstance(wrapped, bytes) else wrapped.value
