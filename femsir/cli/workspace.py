"""What every command that computes needs: a folder, cores or a cluster, and word of what will take long."""

import math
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
from femsir.errors import warn, whole
from femsir.io.store.folder import Folder, opened
from femsir.model.run import population_of
from femsir.runtime.threads import using_workers, workers

_LEAST_OF_FLAG = {"workers": 1, "runs": 1, "paths": 1, "seed": 0}

# An exact run of a typical epidemic takes about this long for each individual.
_SECONDS_PER_INDIVIDUAL = 1e-5
_LONG_WAIT = 120  # seconds


@contextmanager
def workspace(
    arguments: Namespace, file: Path, model: Model, views: Iterable[str]
) -> Iterator[tuple[Folder, Executor | None]]:
    """Act on the shared flags, and yield the folder that these views go into and the executor, if there is one.

    Whatever can be refused is refused here, before the long work.
    """
    for flag, least in _LEAST_OF_FLAG.items():
        if getattr(arguments, flag, None) is not None:
            whole(f"--{flag}", getattr(arguments, flag), least=least)
    with ExitStack() as stack:
        stack.enter_context(using_workers(arguments.workers))
        if not arguments.quiet:
            stack.enter_context(event.install_listener("numba:compile", _CompilationNotices()))
        address = getattr(arguments, "scheduler", None)
        executor = None if address is None else stack.enter_context(cluster(address))
        folder = stack.enter_context(opened(arguments.out or Path("out", file.stem), model, views))
        yield folder, executor


def suggest_leap(model: Model, runs: int) -> None:
    """Warn if so many exact runs of the model's population are likely to take minutes or more."""
    if model.run.engine == "leap" or not runs or not model.run.population:
        return
    population = population_of(model.run)
    runs_per_worker = math.ceil(runs / workers())
    if _SECONDS_PER_INDIVIDUAL * population * runs_per_worker > _LONG_WAIT:
        warn(
            f"exact runs follow each of the {population:,} individuals, so this may take long. "
            'The leap engine costs the same for any population: set engine = "leap" under [run], '
            "or add --set run.engine=leap."
        )


class _CompilationNotices(event.Listener):
    """Says what numba is compiling, which it does only when its cache is cold."""

    def __init__(self) -> None:
        self._announced: set[str] = set()

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        module = dispatcher.py_func.__module__
        what = "the particle engine" if module.startswith("femsir.particles") else "the solver"
        is_kernel = module.startswith("femsir.") and not dispatcher.targetoptions.get("no_cpython_wrapper")
        if is_kernel and what not in self._announced:
            self._announced.add(what)
            later = "later runs skip this" if dispatcher.stats.cache_path else "set NUMBA_CACHE_DIR to keep the result"
            tqdm.write(f"femsir: compiling {what} for this machine; {later}.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass
