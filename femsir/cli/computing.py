"""What every command that computes needs: a folder, cores or a cluster, and word of any compiling."""

import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from numba.core import event
from tqdm import tqdm

from femsir.cli.pools import cluster
from femsir.compiled.model import Model
from femsir.errors import whole
from femsir.io.store.folder import Folder, opened
from femsir.runtime.threads import using_workers


@contextmanager
def working(
    arguments: Namespace, file: Path, model: Model, views: Iterable[str]
) -> Iterator[tuple[Folder, Executor | None]]:
    """Act on the shared flags, and yield the folder that these views go into and the executor, if there is one.

    Whatever can be refused is refused here, before the long work.
    """
    for flag, least in (("workers", 1), ("runs", 1), ("paths", 1), ("seed", 0)):
        if getattr(arguments, flag, None) is not None:
            whole(f"--{flag}", getattr(arguments, flag), least=least)
    with ExitStack() as stack:
        stack.enter_context(using_workers(arguments.workers))
        stack.enter_context(announcing_compilation(not arguments.quiet))
        address = getattr(arguments, "scheduler", None)
        executor = None if address is None else stack.enter_context(cluster(address))
        yield stack.enter_context(opened(arguments.out or Path("out", file.stem), model, views)), executor


class _Announcer(event.Listener):
    """Says what numba is compiling, which it does only when its cache is cold."""

    def __init__(self) -> None:
        self._told: set[str] = set()

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        module = dispatcher.py_func.__module__
        what = "the particle engine" if module.startswith("femsir.particles") else "the solver"
        is_kernel = module.startswith("femsir.") and not dispatcher.targetoptions.get("no_cpython_wrapper")
        if is_kernel and what not in self._told:
            self._told.add(what)
            later = "later runs skip this" if dispatcher.stats.cache_path else "set NUMBA_CACHE_DIR to keep the result"
            tqdm.write(f"femsir: compiling {what} for this machine; {later}.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


@contextmanager
def announcing_compilation(show: bool) -> Iterator[None]:
    with event.install_listener("numba:compile", _Announcer()) if show else ExitStack():
        yield
