"""Many independent runs: on this machine's threads, or on an executor."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.layout import NOBODY
from femsir.compiled.model import Model
from femsir.errors import collected_warnings, warn, whole
from femsir.model.run import Run, population_of, seed_of
from femsir.particles import timetable
from femsir.particles.engine import Engine, Frame
from femsir.particles.free import engine as free
from femsir.particles.free.refusals import suits as suits_free_engine
from femsir.particles.lattice import engine as mesh
from femsir.particles.leap import engine as leap
from femsir.particles.leap.reactions import MAX_POPULATION as MAX_LEAP_POPULATION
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
# An executor does not say how many workers it has. Leaping runs are cut into at least so many batches for it.
_LEAST_REMOTE_BATCHES = 16

# Is told of each frame as it is made: the run, the frame's index and the frame.
FrameListener = Callable[[int, int, Frame], None]


class Settings(NamedTuple):
    """With the model and the output times, these decide every run."""

    population: int
    start: str
    engine: str
    seed: int


class Individuals:
    """The positions and the rows of up to `capacity` individuals, at each output time."""

    def __init__(self, frames: int, capacity: int, dimension: int) -> None:
        self.capacity = capacity
        self._counts = np.zeros(frames, int)
        self._points = Spool(frames, (capacity, dimension))
        self._rows = Spool(frames, (capacity,), np.int32)

    def __getitem__(self, index: int) -> tuple[Array, Array]:
        count = self._counts[index]
        return self._points[index][:count], self._rows[index][:count]

    def __setitem__(self, index: int, shown: tuple[Array, Array]) -> None:
        points, rows = shown
        spare = self.capacity - len(rows)
        self._counts[index] = len(rows)
        self._points[index] = np.pad(points, [(0, spare), (0, 0)]) if spare else points
        self._rows[index] = np.pad(rows, (0, spare)) if spare else rows


class Outcomes(NamedTuple):
    """What a batch of runs gives, as in `Ensemble`. Only the batch with run 0 has a `first`."""

    shares: Array
    events: Array
    arrival_times: Array
    first: Individuals | None


class Watcher:
    """Is told of an ensemble's results as they come, in order."""

    def individuals(self, frame: int, points: Array, compartments: Array) -> None:
        """One frame of the first run."""

    def runs(self) -> None:
        """More runs are done."""


class Ensemble:
    """Runs that are being made.

    Attributes:
        model: the one given, at the population of the runs.
        shares: the observables as (run, time, observable).
        events: how many each run had.
        arrival_times: (run, region), of the first infection; None if the domain has no regions.
        done: the runs before this one are finished.
        first: the first run's individuals, by frame.
    """

    def __init__(self, model: Model, times: Array, run: Run, runs: int, seed: int | None, executor: Any) -> None:
        runs = whole("runs", runs, most=MAX_RUNS)
        population = population_of(run)
        self.model = model.with_population(population)
        self.times = times
        engine = run.engine or ("free" if suits_free_engine(self.model.compiled) else "mesh")
        self.settings = Settings(population, run.start, engine, seed_of(seed))
        self._executor = checked_executor(executor)
        self._threads = min(workers(), runs)
        _check_population(self.model, self.settings, self._threads if executor is None else 0)
        _warn_of_few_first_cases(self.model.compiled, population)

        regions = len(model.domain.regions)
        numbers_per_run = len(times) * len(self.model.observables) + regions
        check_memory(8 * runs * numbers_per_run, "Use fewer runs or output times.")
        self.shares = np.empty((runs, len(times), len(self.model.observables)))
        self.events = np.zeros(runs, np.int64)
        self.arrival_times = np.full((runs, regions), np.nan) if regions else None
        self.done = 0
        self.first: Any = None

    def adopt(self, shares: Array, events: Array, first: Any, arrival_times: Array | None = None) -> None:
        """Begin with these runs, made earlier with the same settings."""
        self.done = len(events)
        self.first = first
        self.shares[: self.done] = shares
        self.events[: self.done] = events
        if arrival_times is None or self.arrival_times is None:
            self.arrival_times = None  # a NaN would say that those runs had no infection
        else:
            self.arrival_times[: self.done] = arrival_times

    def fill(self, progress: bool, watcher: Watcher | None = None) -> None:
        """Make the runs that are missing. If one fails, those before it are kept."""
        watcher = watcher or Watcher()
        missing = len(self.events) - self.done
        if not missing:
            return
        # Made even for an executor, so that whatever is wrong with the model is said here and at once.
        engine = make_engine(self.model, self.times, self.settings)
        waiting = self._batches(engine)
        prepare = partial(_prepare, self.model, self.times, self.settings)
        with ExitStack() as stack:
            advance_bar = stack.enter_context(progress_bar("particles", missing * len(self.times), progress))

            def report_frame(run: int, index: int, frame: Frame) -> None:
                if run == 0:
                    watcher.individuals(index, frame.points, frame.compartments)
                advance_bar(1)

            pool: Executor | None = self._executor
            if pool is None:
                # The main thread only waits, so that an interrupt reaches it and it can halt the compiled loops.
                pool = stack.enter_context(ThreadPoolExecutor(self._threads))
                stack.callback(engine.stop, KeyboardInterrupt())
                prepare = partial(prepare, engine, report_frame)
            results = stack.enter_context(distributed(prepare, waiting, pool))
            for batch, outcomes in zip(waiting, results, strict=True):
                if self._executor is not None:  # its workers could not report as they went
                    for index in range(len(self.times) if outcomes.first else 0):
                        watcher.individuals(index, *outcomes.first[index])
                    advance_bar(len(batch) * len(self.times))
                self._keep(batch, outcomes)
                watcher.runs()

    def _batches(self, engine: Engine | leap.LeapEngine) -> list[range]:
        """The missing runs, as the engine is to make them together."""
        total = len(self.events)
        if not isinstance(engine, leap.LeapEngine):
            return batches(self.done, total)
        missing = total - self.done
        hands = self._threads if self._executor is None else _LEAST_REMOTE_BATCHES
        count = min(hands * math.ceil(missing / (hands * engine.batch_size)), missing)  # as many for each hand
        return [range(self.done + missing * k // count, self.done + missing * (k + 1) // count) for k in range(count)]

    def _keep(self, batch: range, outcomes: Outcomes) -> None:
        self.shares[batch] = outcomes.shares
        self.events[batch] = outcomes.events
        if self.arrival_times is not None:
            self.arrival_times[batch] = outcomes.arrival_times
        self.first = outcomes.first or self.first
        self.done = batch.stop


def make_engine(model: Model, times: Array, settings: Settings) -> Engine | leap.LeapEngine:
    placement = Placement(model.compiled, settings.population, settings.start)
    if settings.engine == "leap":
        return leap.LeapEngine(model.compiled, times, placement, settings.population)
    if settings.engine == "mesh":
        return mesh.MeshEngine(model.compiled, times, placement, settings.population)
    return free.FreeEngine(model.compiled, times, placement, settings.population)


def _check_population(model: Model, settings: Settings, copies: int) -> None:
    """Refuse a population that the engine cannot hold, or that would not fit in memory this many times over."""
    bytes_each = 0
    if settings.engine == "free":
        bytes_each += free.BYTES_PER_INDIVIDUAL
    if settings.engine != "leap" and model.compiled.stays:
        bytes_each += timetable.BYTES_PER_INDIVIDUAL
    check_memory(copies * settings.population * bytes_each, 'Use fewer individuals or workers, or engine = "leap".')
    most = {"free": free.MAX_POPULATION, "mesh": mesh.MAX_POPULATION, "leap": MAX_LEAP_POPULATION}
    whole("population", settings.population, most=most[settings.engine])


def _warn_of_few_first_cases(model: CompiledModel, population: int) -> None:
    """Initial densities are rescaled to N, so head counts typed as densities can leave less than one case."""
    # Cases are those who infect, and those who will come to by the events that are no infections.
    cases = {int(row) for event in model.events if event.force for row in np.flatnonzero(event.force.by.any(axis=0))}
    moves = [(event.origin, event.to) for event in model.events if not event.force and event.leaves]
    moves += [(stay.compartment, stay.to) for stay in model.stays]
    susceptible = {event.origin for event in model.infections}
    for _ in range(model.layout.densities):
        cases |= {origin for origin, to in moves if to in cases and origin not in susceptible}

    are_imported = any(event.origin == NOBODY and event.to in cases for event in model.events)
    share = model.start.shares[sorted(cases)].sum()
    if 0 < share * population < 0.99 and not are_imported:
        warn(
            f"fewer than one first case is expected: {share * population:.2g} among {population:,} individuals, so "
            "runs will often start with none. The initial values are densities, which are scaled to the population. "
            f'Raise the population to {math.ceil(1 / share - 1e-6):,} or more (engine = "leap" takes any size), or '
            "give a head count with [[seed]]."
        )


def _shown_count(model: Model, frames: int, settings: Settings) -> int:
    """How many of the first run's individuals to make room for."""
    may_grow = any(not event.leaves for event in model.compiled.events)
    expected = max(10 * settings.population, 10_000) if may_grow else settings.population
    most = leap.MOST_SHOWN if settings.engine == "leap" else _MOST_SHOWN
    return min(expected, most, _MOST_SHOWN_IN_ALL // frames)


def _prepare(
    model: Model,
    times: Array,
    settings: Settings,
    engine: Engine | leap.LeapEngine | None = None,
    listener: FrameListener = lambda run, index, frame: None,
) -> Task:
    """A function that makes a batch of runs. In an executor's worker there is no engine yet."""
    if engine is None:
        _check_population(model, settings, 1)
        with collected_warnings():  # the caller has had them
            engine = make_engine(model, times, settings)
    return partial(_make_runs, model, times, settings, engine, listener)


def _make_runs(
    model: Model,
    times: Array,
    settings: Settings,
    engine: Engine | leap.LeapEngine,
    listener: FrameListener,
    batch: range,
) -> Outcomes:
    shares = np.empty((len(batch), len(times), len(model.observables)))
    events = np.zeros(len(batch), np.int64)
    arrival_times = np.full((len(batch), len(model.domain.regions)), np.nan)
    first = None
    if 0 in batch:
        first = Individuals(len(times), _shown_count(model, len(times), settings), model.domain.dimension)
    for run, index, frame in _frames(engine, settings.seed, batch, first.capacity if first else 0):
        place = run - batch.start
        shares[place, index] = frame.shares
        events[place] += frame.events
        if len(frame.arrivals):
            arrival_times[place] = frame.arrivals
        if first and run == 0:
            first[index] = frame.points, frame.compartments
        listener(run, index, frame)
    return Outcomes(shares, events, arrival_times, first)


def _frames(engine: Engine | leap.LeapEngine, seed: int, batch: range, shown: int) -> Iterator[tuple[int, int, Frame]]:
    """Each frame with its run and its index. The batch's first run shows up to this many individuals."""
    if isinstance(engine, leap.LeapEngine):
        for index, frames in enumerate(engine.frames([generator(seed, run) for run in batch], shown)):
            yield from ((run, index, frame) for run, frame in zip(batch, frames, strict=True))
        return
    for run in batch:
        for index, frame in enumerate(engine.frames(generator(seed, run), shown if run == batch.start else 0)):
            yield run, index, frame
