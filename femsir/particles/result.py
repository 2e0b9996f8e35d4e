"""`simulate` and its result."""

import secrets
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from femsir import compute
from femsir.arrays import Array
from femsir.errors import choice, located, whole
from femsir.model.model import Model, checked_model
from femsir.model.run import frame_at, output_times, overridden, population_of
from femsir.particles import free, mesh, timetable
from femsir.particles.draws import generator
from femsir.particles.engine import Engine, Frame
from femsir.particles.start import Placement
from femsir.progress import Advance, progress_bar
from femsir.space.domain import in_space

MAX_RUNS = 10_000_000

# The first run's individuals are kept for pictures: at most so many of them, and so many over all frames.
_MOST_SHOWN = 1_000_000
_MOST_SHOWN_IN_ALL = 30_000_000


class Runs:
    """Independent runs of a finite population. Made by `simulate`.

    Attributes:
        model, times, population, start, engine: what was run.
        seed: repeats these runs when it is given to `simulate`.
        series: each observable as (run, time), as a share of the population.
        events: the number of transitions, and of hops in the mesh engine, in each run.
    """

    def __init__(self, model: Model, times: Array, settings: tuple[int, str, str, int], results: "_Results") -> None:
        self.model, self.times = model, times
        self.population, self.start, self.engine, self.seed = settings
        self.series = {name: results.shares[:, :, k] for k, name in enumerate(model.observables)}
        self.events, self._first = results.events, results.first

    def mean(self, observable: str) -> Array:
        """The mean over the runs, at each output time."""
        return self.series[choice("observable", observable, self.series)].mean(axis=0)

    def std(self, observable: str) -> Array:
        """The sample standard deviation over the runs, at each output time. It needs two runs or more."""
        whole("the number of runs", len(self), least=2)
        return self.series[choice("observable", observable, self.series)].std(axis=0, ddof=1)

    def individuals(self, time: float | None = None) -> tuple[Array, Array]:
        """The first run's positions and compartment numbers at an output time: by default the last.

        Above a million individuals, or 30 million over all output times, they are an even sample.
        """
        frame = self._first[frame_at(self.times, time)]
        return frame.points, frame.compartments

    def to_pyvista(self, time: float | None = None) -> Any:
        """`individuals` as pyvista points, with the array "compartment"."""
        import pyvista

        points, compartments = self.individuals(time)
        cloud = pyvista.PolyData(in_space(points))
        cloud.point_data["compartment"] = compartments.copy()
        return cloud

    def __len__(self) -> int:
        return len(self.events)

    def __repr__(self) -> str:
        return f"<{len(self):,} runs of {self.population:,} individuals, {self.engine} engine, seed {self.seed}>"


def simulate(
    model: Model,
    times: Iterable[float] | None = None,
    *,
    population: int | None = None,
    runs: int = 1,
    seed: int | None = None,
    start: str | None = None,
    engine: str | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Runs:
    """Simulate individuals, from time 0.

    Args:
        model: the epidemic. Its `run` gives the defaults for `times`, `population`, `start` and `engine`.
        times: when to observe.
        population: the number of individuals.
        runs: how many independent runs.
        seed: run k depends on this and k only, not on `runs` or `workers`. By default a fresh one is drawn.
        start: "random", "fixed-counts" or "fixed"; see `Run`.
        engine: "free" for continuous positions, "mesh" for hops between the nodes of the order-1 mesh.
            By default "free", unless an infection is local or normalised at the target.
        workers: how many cores to use; by default all.
        progress: whether to show a progress bar.
    """
    with located(checked_model(model)._file), compute.using_workers(workers):
        run = overridden(model.run, population=population, start=start, engine=engine)
        outputs, population = output_times(run, times), population_of(run)
        runs = whole("runs", runs, most=MAX_RUNS)
        seed = secrets.randbits(48) if seed is None else whole("seed", seed, least=0)
        name = run.engine or ("mesh" if any(c.at_target for c in model._contagions) else "free")
        threads = min(compute.workers(), runs)
        compute.check_memory(8 * runs * len(outputs) * len(model.observables), "Use fewer runs or output times.")

        each = free.BYTES_PER_INDIVIDUAL * (name == "free") + timetable.BYTES_PER_INDIVIDUAL * bool(model._stays)
        compute.check_memory(threads * population * each, "Use fewer individuals or workers.")

        placement = Placement(model, population, run.start)
        if name == "free":
            free.check_free(model)
            whole("population", population, most=free.MAX_POPULATION)
            machine: Engine = free.FreeEngine(model, outputs, placement, population)
        else:
            whole("population", population, most=mesh.MAX_POPULATION)
            machine = mesh.MeshEngine(model, outputs, placement, population)

        results = _Results(runs, len(outputs), len(model.observables))
        shown = min(population, _MOST_SHOWN, _MOST_SHOWN_IN_ALL // len(outputs))
        with progress_bar("particles", runs * len(outputs), progress) as advance:
            results.fill(machine, seed, shown, threads, advance)
        return Runs(model, outputs, (population, run.start, name, seed), results)


class _Results:
    """The numbers of all runs, and the frames of the first."""

    def __init__(self, runs: int, times: int, observables: int) -> None:
        self.shares = np.empty((runs, times, observables))
        self.events = np.zeros(runs, np.int64)
        self.first: list[Frame] = []

    def fill(self, engine: Engine, seed: int, shown: int, threads: int, advance: Advance) -> None:
        waiting = iter(range(len(self.events)))

        def work() -> None:
            try:
                for run in waiting:
                    for k, frame in enumerate(engine.frames(generator(seed, run), 0 if run else shown)):
                        engine.oracle.check()
                        self.shares[run, k] = frame.shares
                        self.events[run] += frame.events
                        if run == 0:
                            self.first.append(frame)
                        advance(1)
            except BaseException as failure:
                engine.oracle.stop(failure)

        # The main thread only waits, so that an interrupt reaches it and it can halt the compiled loops.
        with ThreadPoolExecutor(threads) as pool:
            try:
                for future in [pool.submit(work) for _ in range(threads)]:
                    future.result()
            except BaseException as interruption:
                engine.oracle.stop(interruption)
        engine.oracle.check()
