"""The executors that the commands make: a Dask cluster's, or processes on this machine."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ProcessPoolExecutor
from contextlib import contextmanager
from threading import Thread
from typing import Any

from femsir.errors import InputError, shown, warn

_PATIENCE = 10  # seconds to wait for a scheduler
_MOST_ON_WINDOWS = 61  # Python refuses a larger pool of processes there


@contextmanager
def cluster(address: str) -> Iterator[Executor]:
    """The executor of the Dask scheduler at this address."""
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import CommClosedError
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'femsir[dask]'.") from None
    try:
        client = Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"no Dask scheduler answers at {shown(address)}: {str(error).splitlines()[0]}") from None
    with client:
        if not client.nthreads():
            warn(f"the scheduler at {address} has no workers yet; waiting for them.")
        try:
            yield client.get_executor(pure=False)
        except KilledWorker:
            raise BrokenExecutor from None
        except (CancelledError, CommClosedError):
            raise ConnectionError(0, "the scheduler was lost; go on with --resume", address) from None


class _Pool(ProcessPoolExecutor):
    """Its work is stopped by ending the workers. Python 3.11's pool would then hang if some had been cancelled."""

    def submit(self, *arguments: Any, **keywords: Any) -> Any:
        future = super().submit(*arguments, **keywords)
        future.cancel = lambda: False  # type: ignore[method-assign]
        return future


@contextmanager
def processes(count: int) -> Iterator[Executor]:
    """Worker processes that end at once if this one fails or is killed."""
    if sys.platform == "win32":
        count = min(count, _MOST_ON_WINDOWS)
    context = multiprocessing.get_context("spawn")
    workers_end, our_end = context.Pipe(duplex=False)
    with our_end, workers_end, _Pool(count, context, _end_with_parent, (workers_end,)) as pool:
        try:
            yield pool
        except BaseException:
            our_end.close()
            raise


def _end_with_parent(pipe: Any) -> None:
    """Runs in each worker. Nothing is ever sent down the pipe, so reading it ends only when the parent closes it."""

    def wait() -> None:
        try:
            pipe.recv()
        finally:
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    Thread(target=wait, daemon=True).start()
