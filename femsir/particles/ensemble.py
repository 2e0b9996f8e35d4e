"""Many independent runs: on this machine's threads, or on an executor."""

from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model
from femsir.errors import collected_warnings, whole
from femsir.model.run import Run, population_of, seed_of
from femsir.particles import timetable
from femsir.particles.engine import Engine, Frame
from femsir.particles.free import engine as free
from femsir.particles.lattice import engine as mesh
from femsir.particles.start import Placement
from femsir.runtime.executors import Task, batches, checked_executor, distributed
from femsir.runtime.progress import progress_bar
from femsir.runtime.random_numbers import generator
from femsir.runtime.resources import check_memory
from femsir.runtime.spool import Spool
from femsir.runtime.threads import workers

MAX_RUNS = 10_000_000

# The first run's individuals are kept for pictures: at most so many of them, and so many over all frames.
_MOST_SHOWN = 1_000_000
_MOST_SHOWN_IN_ALL = 30_000_000


class Settings(NamedTuple):
    """With the model and the output times, these decide every run."""

    population: int
    start: str
    engine: str
    seed: int


def make_engine(model: Model, times: Array, settings: Settings) -> Engine:
    population, is_free = settings.population, settings.engine == "free"
    placement = Placement(model, population, settings.start)
    if is_free:
        free.check_free(model)
        return free.FreeEngine(model, times, placement, population)
    return mesh.MeshEngine(model, times, placement, population)


def _check_population(model: Model, settings: Settings, copies: int) -> None:
    """Refuse a population that the engine cannot hold, or that would not fit in memory this many times over."""
    population, is_free = settings.population, settings.engine == "free"
    each = free.BYTES_PER_INDIVIDUAL * is_free + timetable.BYTES_PER_INDIVIDUAL * bool(model._stays)
    check_memory(copies * population * each, "Use fewer individuals or workers.")
    whole("population", population, most=free.MAX_POPULATION if is_free else mesh.MAX_POPULATION)


class Individuals:
    """The positions and compartments of those who are shown, at each output time."""

    def __init__(self, frames: int, population: int, dimension: int) -> None:
        self.count = min(population, _MOST_SHOWN, _MOST_SHOWN_IN_ALL // frames)
        self._points = Spool(frames, (self.count, dimension))
        self._compartments = Spool(frames, (self.count,), np.int32)

    def __getitem__(self, k: int) -> tuple[Array, Array]:
        return self._points[k], self._compartments[k]

    def __setitem__(self, k: int, shown: tuple[Array, Array]) -> None:
        self._points[k], self._compartments[k] = shown


class Watcher:
    """Is told of an ensemble's results as they come, in order."""

    def individuals(self, frame: int, points: Array, compartments: Array) -> None:
        """One frame of the first run."""

    def runs(self) -> None:
        """More runs are done."""


class Ensemble:
    """Runs that are being made.

    Attributes:
        shares: the observables as (run, time, observable).
        events: how many each run had.
        done: the runs before this one are finished.
        first: the first run's individuals, by frame.
    """

    def __init__(self, model: Model, times: Array, run: Run, runs: int, seed: int | None, executor: Any) -> None:
        runs = whole("runs", runs, most=MAX_RUNS)
        self.model, self.times, self.done = model, times, 0
        self.settings = self._settings = Settings(
            population_of(run),
            run.start,
            run.engine or ("mesh" if any(c.at_target for c in model._contagions) else "free"),
            seed_of(seed),
        )
        self._executor, self._threads = checked_executor(executor), min(workers(), runs)
        _check_population(model, self.settings, self._threads if executor is None else 0)
        check_memory(8 * runs * len(times) * len(model.observables), "Use fewer runs or output times.")
        self.shares = np.empty((runs, len(times), len(model.observables)))
        self.events = np.zeros(runs, np.int64)
        self.first: Any = None
        self.arrival_times: Array | None = None

    def adopt(self, shares: Array, events: Array, first: Any, arrival_times: Array | None = None) -> None:
        """Begin with these runs, made earlier with the same settings."""
        self.done, self.first = len(events), first
        self.shares[: self.done], self.events[: self.done] = shares, events

    def fill(self, progress: bool, watcher: Watcher | None = None) -> None:
        """Make the runs that are missing."""
        watcher, executor = watcher or Watcher(), self._executor
        waiting, frames = batches(self.done, len(self.events)), len(self.times)
        if not waiting:
            return
        # Made even for an executor, so that whatever is wrong with the model is said here and at once.
        engine = make_engine(self.model, self.times, self.settings)
        with ExitStack() as stack:
            advance = stack.enter_context(progress_bar("particles", (len(self.events) - self.done) * frames, progress))

            def seen(run: int, k: int, frame: Frame) -> None:
                if run == 0:
                    watcher.individuals(k, frame.points, frame.compartments)
                advance(1)

            if executor is None:
                # The main thread only waits, so that an interrupt reaches it and it can halt the compiled loops.
                pool: Executor = stack.enter_context(ThreadPoolExecutor(self._threads))
                stack.callback(engine.oracle.stop, KeyboardInterrupt())
                prepare = partial(_task, self.model, self.times, self.settings, engine, seen)
            else:
                pool, prepare = executor, partial(_task, self.model, self.times, self.settings)
            results = stack.enter_context(distributed(prepare, waiting, pool))
            for batch, (shares, events, first) in zip(waiting, results, strict=True):
                if executor is not None:
                    for k in range(frames if first else 0):
                        watcher.individuals(k, *first[k])
                    advance(len(batch) * frames)
                self.shares[batch], self.events[batch] = shares, events
                self.done, self.first = batch.stop, first or self.first
                watcher.runs()


def _task(
    model: Model,
    times: Array,
    settings: Settings,
    engine: Engine | None = None,
    seen: Callable[[int, int, Frame], None] = lambda run, k, frame: None,
) -> Task:
    """A function that makes a batch of runs."""
    if engine is None:
        _check_population(model, settings, 1)
    with collected_warnings():  # the caller has had them
        machine = engine or make_engine(model, times, settings)

    def make(batch: range) -> tuple[Array, Array, Individuals | None]:
        shares, events = np.empty((len(batch), len(times), len(model.observables))), np.zeros(len(batch), np.int64)
        first = Individuals(len(times), settings.population, model.domain.dimension) if 0 in batch else None
        for row, run in enumerate(batch):
            kept = first if run == 0 else None
            for k, frame in enumerate(machine.frames(generator(settings.seed, run), kept.count if kept else 0)):
                machine.oracle.check()
                shares[row, k] = frame.shares
                events[row] += frame.events
                if kept:
                    kept[k] = frame.points, frame.compartments
                seen(run, k, frame)
        return shares, events, first

    return make
